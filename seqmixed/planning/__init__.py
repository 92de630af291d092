"""Scenarios, power, sample size and simulation."""
