"""Tests that look after every subject depend on the order of the rows."""

import numpy as np
from scipy.special import gammaln

from seqmixed.errors import SeqmixedError
from seqmixed.result import Array

_COINCIDENCE = 1e-9


def check_not_sorted(arm: Array, outcome: Array, interleaved: bool, remedy: str) -> None:
    """Refuse rows sorted by outcome or, if the arms must be ``interleaved``, by arm."""
    keys = {"outcome": [outcome[arm == code] for code in np.unique(arm)]}
    if interleaved:
        keys["arm"] = [arm]
    for name, series in keys.items():
        if sum(map(_log_chance_sorted, series)) < np.log(_COINCIDENCE):
            raise SeqmixedError(
                f"The rows are sorted by {name}, but where the trial stops depends on their "
                f"order. {remedy}"
            )


def _log_chance_sorted(values: Array) -> float:
    """The log chance that shuffling would sort these values as they are; 0 if they are not."""
    steps = np.diff(values.astype(float))
    if (steps > 0).any() and (steps < 0).any():
        return 0.0
    ties = np.unique(values, return_counts=True)[1]
    return float(gammaln(ties + 1).sum() - gammaln(len(values) + 1))
