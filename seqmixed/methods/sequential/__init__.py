"""Fully sequential tests of equal means (Yang 2008)."""
