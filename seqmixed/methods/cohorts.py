"""Where pickles saved by release 0.1.0 look for these classes."""

from seqmixed.methods.adaptive.cohorts import CohortTest, _Record

__all__ = ["CohortTest", "_Record"]
