"""Tests with a statistic of their own: fully sequential, adaptive and delayed-response."""
