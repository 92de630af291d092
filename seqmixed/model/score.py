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
    def of(cls, steps: Array, scores: Array, arm: Array, weights: Array) -> "ScoreEstimates":
        """From the subjects' contributions, as trials by contrasts by subjects.

        ``arm`` is trials by subjects, with -1 for one who has no rows. ``scores`` may have further
        columns, of `seqmixed.model.sandwich.lone_scores`.
        """
        plain = Estimates.exact(steps, scores @ scores.swapaxes(1, 2))
        return cls(**vars(plain), skewness=_skewness(scores[..., : arm.shape[1]], arm, weights))

    def statistics(self) -> Array:
        """The t statistics, less their skew by the monotone cubic of Hall (1992)."""
        t, skewness = self.effects / np.sqrt(np.einsum("tmm->tm", self.cov)), self.skewness
        return np.asarray(t + skewness * t**2 / 3 + skewness**2 * t**3 / 27 + skewness / 6)


# Takes contrasts by arms, and the values that one hypothesis gives them all.
ScoreTest: TypeAlias = Callable[[Array, Array], ScoreEstimates]


def _skewness(scores: Array, arm: Array, weights: Array) -> Array:
    """Trials by contrasts. It is zero between two arms of one size.

    The arms share one estimate of the outcomes' skewness. An estimate for each would be too noisy,
    and would move with the statistic.
    """
    member = (arm[..., None] == np.arange(weights.shape[1])).astype(float)  # trials, subjects, arms
    sizes = np.maximum(member.sum(axis=1), 1)[:, None]  # trials, 1, arms
    per_subject = weights / sizes  # trials, contrasts, arms: a subject's weight in a contrast
    own = per_subject @ member.swapaxes(1, 2)
    deviations = np.divide(scores, own, out=np.zeros(own.shape), where=own != 0)
    subjects = np.count_nonzero(own, axis=2)
    second, third = ((deviations**power).sum(axis=2) / subjects for power in (2, 3))
    squares, cubes = ((sizes * per_subject**power).sum(axis=2) for power in (2, 3))
    return np.asarray(third * cubes / np.maximum(second * squares, 1e-200) ** 1.5)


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
