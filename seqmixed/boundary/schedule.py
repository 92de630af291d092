"""The fractions at which looks fall."""

from typing import Any

import numpy as np

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_numbers
from seqmixed.result import Array


def check_rising(name: str, values: Any, low: float = -np.inf) -> Array:
    """One rising number per look, as an array."""
    checked = np.array(check_numbers(name, values, low))
    if len(checked) > limits.LOOKS:
        raise SeqmixedError(f"{name} has {len(checked)} looks; the limit is {limits.LOOKS}.")
    if np.any(np.diff(checked) <= 0):
        raise SeqmixedError(f"{name} must rise from look to look, not {checked.tolist()}.")
    return checked


def check_fractions(fractions: Any) -> Array:
    """Rising positive fractions, of which only the last may reach or pass 1."""
    t = check_rising("fractions", fractions, 0)
    t[np.abs(t - 1) < 1e-12] = 1.0
    if np.any(t[:-1] >= 1):
        raise SeqmixedError(
            f"Only the last of the fractions may reach 1, but they are {t.tolist()}. Divide "
            "counts by their planned total."
        )
    return t


def complete_schedule(actual: Array, planned: Array) -> Array:
    """Information fractions so far, then the planned looks still to come, spread over the rest."""
    if actual[-1] >= 1 or len(actual) >= len(planned):
        return actual / actual[-1]
    done = planned[len(actual) - 1]
    rest = (planned[len(actual) :] - done) / (planned[-1] - done)
    return np.concatenate([actual, 1 - (1 - actual[-1]) * (1 - rest)])
