"""The true distribution of the outcomes, which need not be the one that a model assumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class Draws:
    """Everything random about each subject, whichever arm the subject joins.

    The axes are trials, then visits or covariates where there are any, then subjects.
    ``persistence`` is uniform: a subject is still there while it is below the arm's retention.
    """

    curves: Array
    errors: Array
    persistence: Array
    attends: Array
    covariates: Array

    def take(self, trials: Array) -> "Draws":
        """The draws of some of the trials."""
        return Draws(*(part[trials] for part in vars(self).values()))


def check_cov_re(cov_re: Any) -> tuple[tuple[float, ...], ...]:
    """The covariance of level and slope, from that or from the variance of the level alone."""
    try:
        matrix = np.atleast_2d(np.asarray(cov_re, dtype=float))
    except (TypeError, ValueError, OverflowError):
        matrix = np.full((2, 2), np.nan)
    if matrix.shape == (1, 1):
        matrix = np.pad(matrix, (0, 1))
    valid = (
        matrix.shape == (2, 2)
        and np.all(np.abs(matrix) < 1e100)
        and np.all(np.diagonal(matrix) >= 0)
    )
    if (
        not valid
        or not np.allclose(matrix, matrix.T, atol=0)
        or matrix[0, 1] ** 2 > np.diagonal(matrix).prod() * (1 + 1e-8)
    ):
        raise SeqmixedError(
            "cov_re must be the variance of the level, or a symmetric 2 by 2 covariance of level "
            f"and slope with a correlation from -1 to 1, not {cov_re!r}."
        )
    return tuple(map(tuple, matrix.tolist()))


@dataclass(frozen=True, eq=False)
class Truth:
    """Mean curves, with a random level and slope about them and independent errors.

    Attributes
    ----------
    visits
        The times since entry.
    means
        Arms by visits.
    cov_re
        The 2 by 2 covariance of a subject's level and slope.
    scale
        Each arm's residual variance.
    """

    visits: Array
    means: Array
    cov_re: Array
    scale: Array

    def covariance(self) -> Array:
        """Arms by visits by visits: the covariance of one subject's outcomes."""
        lines = np.column_stack([np.ones(len(self.visits)), self.visits])
        return lines @ self.cov_re @ lines.T + self.scale[:, None, None] * np.eye(len(lines))

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, int], missed: float, covariates: int
    ) -> Draws:
        """Draw ``shape``, trials by subjects, who each miss a later visit with ``missed``."""
        trials, subjects = shape
        values, vectors = np.linalg.eigh(self.cov_re)
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        lines = np.column_stack([np.ones(len(self.visits)), self.visits]) @ root
        curves = lines @ rng.standard_normal((trials, 2, subjects))
        errors = rng.standard_normal(curves.shape)
        attends = rng.random(curves.shape) >= missed if missed else np.ones((trials, 1, 1), bool)
        attends[:, 0] = True
        persistence = rng.random((trials, 1, subjects))
        baseline = rng.standard_normal((trials, covariates, subjects))
        return Draws(curves, errors, persistence, attends, baseline)

    def outcomes(self, draws: Draws, arm: Array) -> Array:
        """Trials by visits by subjects. ``arm`` is trials by subjects, or has one row for all."""
        outcomes = self.means[arm].swapaxes(1, 2) + draws.curves
        outcomes += np.sqrt(self.scale)[arm][:, None] * draws.errors
        return outcomes
