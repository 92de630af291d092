"""Combination tests whose stages are sized from the data (Hartung and Knapp)."""
