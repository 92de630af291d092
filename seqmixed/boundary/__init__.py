"""Spending functions, boundary shapes and integrals. Nothing here knows of data or formulas."""
