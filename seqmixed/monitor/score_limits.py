"""The repeated intervals of a score test: the values of each contrast that it would not reject."""

import numpy as np
from scipy.optimize import brentq

from seqmixed.monitor.evidence import Scores, Statistics
from seqmixed.result import Array

_REACH = np.array([0.5, 1, 1.5, 2, 3, 4, 6])  # where to seek a limit, in Wald half-widths


def score_limits(found: Statistics, boundary: Array, null: float) -> Array:
    """One trial's lower limits, then its upper ones. ``boundary`` is by contrast, on the t scale.

    With few events, no value on one side may be rejected. That limit is infinite.
    """
    assert found.scores is not None
    limits = np.outer([-1, 1], np.full(len(boundary), np.inf))
    for contrast in np.flatnonzero(found.scores.estimable & np.isfinite(boundary)).tolist():
        wald = found.estimate[0, contrast], found.se[0, contrast], boundary[contrast]
        limits[:, contrast] = [
            _limit(found.scores, contrast, side, null, *wald) for side in (-1, 1)
        ]
    return limits


def _limit(
    scores: Scores,
    contrast: int,
    side: int,
    null: float,
    estimate: float,
    se: float,
    boundary: float,
) -> float:
    def excess(distance: float) -> float:
        """Above zero where the value at this distance from the estimate is rejected."""
        statistic = scores.statistic(contrast, estimate + side * distance)[0]
        return float(-side * statistic - boundary)

    if boundary <= 0 or excess(0.0) >= 0:  # binding futility can hold a boundary near zero
        return estimate
    accepted, distances = 0.0, _REACH * boundary * se
    if (to_null := side * (null - estimate)) > 0:  # the interval must agree with the decision
        distances = np.sort(np.append(distances, to_null))
        accepted = to_null if excess(to_null) < 0 else 0.0
    for distance in distances[distances > accepted]:
        if excess(distance) >= 0:
            return float(estimate + side * brentq(excess, accepted, distance, rtol=1e-9))
        accepted = distance
    return side * np.inf
