"""Random effects by subject with independent errors, or none: statsmodels' `MixedLM`."""
