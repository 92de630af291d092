"""Where pickles saved by release 0.1.0 look for these classes."""

from seqmixed.methods.adaptive.combination import Combination

__all__ = ["Combination"]
