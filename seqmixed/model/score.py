"""The robust score test of binary and count outcomes: Neyman's C(alpha) test, as in Boos (1992).

The Wald test linearises the model at the estimate, so its variance moves with the estimate's
error. This test linearises it at the nearest coefficients that satisfy the hypothesis, takes one
step of Fisher scoring from there, and divides that step by its CR2 standard error.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from seqmixed.model.estimates import Estimates
from seqmixed.model.families import mean_of, variance_of
from seqmixed.result import Array

# Takes contrasts by arms, and the values that one hypothesis gives them all. The answer's effects
# are the steps away from those values, as trials by contrasts.
ScoreTest: TypeAlias = Callable[[Array, Array], Estimates]

_FARTHEST = 20.0  # a linear predictor beyond which a variance would be lost in rounding


def nearest_null(coefficients: Array, cov: Array, functions: Array, values: Array) -> Array:
    """The coefficients with ``functions @ coefficients == values`` that lose the least fit.

    The first axis of ``coefficients`` and of their model covariance ``cov`` is trials.
    """
    with_contrasts = cov @ functions.T  # trials by coefficients by contrasts
    gap = coefficients @ functions.T - values
    moves = with_contrasts @ np.linalg.solve(functions @ with_contrasts, gap[..., None])
    return np.asarray(coefficients - moves[..., 0])


def bounded(predictor: Array) -> Array:
    """A linear predictor whose means keep some variance."""
    return np.asarray(np.clip(predictor, -_FARTHEST, _FARTHEST))


def mean_and_variance(family: str, predictor: Array) -> tuple[Array, Array]:
    """At the `bounded` predictor."""
    mean = mean_of(family, bounded(predictor))
    return mean, variance_of(family, mean)
