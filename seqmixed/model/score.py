"""The robust score test of binary and count outcomes, after Boos (1992).

The Wald test linearises the model at the estimate, so its variance moves with the estimate's
error. This test linearises it at the nearest coefficients that satisfy the hypothesis, takes one
step of Fisher scoring from there, and divides that step by its CR2 standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from seqmixed.model.estimates import Estimates
from seqmixed.model.families import mean_of, variance_of
from seqmixed.result import Array

_FARTHEST = 20.0  # a linear predictor beyond which a variance would be lost in rounding


@dataclass(frozen=True, eq=False)
class ScoreEstimates(Estimates):
    """Its ``effects`` are the steps away from the hypothesis, as trials by contrasts.

    ``skewness`` is that of each step under the hypothesis.
    """

    skewness: Array

    @classmethod
    def of(cls, steps: Array, scores: Array, own: Array, weights: Array) -> "ScoreEstimates":
        """From arrays as trials by contrasts by subjects.

        ``scores`` are the subjects' contributions, and may have further columns of
        `seqmixed.model.sandwich.lone_scores`. ``own`` is their variance under the model, and
        ``weights`` the contrast's weight on their arm.
        """
        plain = Estimates.exact(steps, scores @ scores.swapaxes(1, 2))
        skewness = _skewness(scores[..., : own.shape[2]], own, np.sign(weights))
        return cls(**vars(plain), skewness=skewness)

    def statistics(self) -> Array:
        """The t statistics, less their skew by the monotone cubic of Hall (1992)."""
        t, skewness = self.effects / np.sqrt(np.einsum("tmm->tm", self.cov)), self.skewness
        return np.asarray(t + skewness * t**2 / 3 + skewness**2 * t**3 / 27 + skewness / 6)


# Takes contrasts by arms, and the values that one hypothesis gives them all.
ScoreTest: TypeAlias = Callable[[Array, Array], ScoreEstimates]


def _skewness(scores: Array, own: Array, side: Array) -> Array:
    """Trials by contrasts. It is zero if the contrast's two sides have the same design.

    The arms share one estimate of the outcomes' skewness, and the model says how much of it
    cancels between the sides. An estimate for each arm would be noisy, and move with the statistic.
    """
    variance = np.maximum((scores**2).sum(axis=2), 1e-200)
    if_none_cancelled = (side * scores**3).sum(axis=2) / variance**1.5
    cubes = side * np.maximum(own, 0) ** 1.5
    return np.asarray(if_none_cancelled * cubes.sum(axis=2) / np.abs(cubes).sum(axis=2))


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
