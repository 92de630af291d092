"""Marginal models: a covariance of the visits, alone or beside random effects, fitted by REML."""
