"""The true distribution of the outcomes, which need not be the one that a model assumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class Draws:
    """Everything random about each subject, whichever arm the subject joins.

    The axes are trials, then level and slope, visits or covariates, then subjects. ``lines``,
    ``errors`` and ``covariates`` are standard normal. ``persistence`` is uniform: a subject is
    still there while it is below the chance of having stayed so long.
    """

    lines: Array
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
    """Mean curves, with a random level and slope about them, and errors.

    Attributes
    ----------
    visits
        The times since entry.
    means
        Arms by visits.
    cov_re
        The 2 by 2 covariance of a subject's level and slope, or one for each arm.
    scale
        Each arm's residual variance; its mean over the visits if there are ``errors``.
    errors
        Arms by visits by visits: the errors' covariance. None if they are independent, with the
        variance ``scale``.
    skewness
        Of the independent parts from which the level, the slope and the errors are made.
    """

    visits: Array
    means: Array
    cov_re: Array
    scale: Array
    errors: Array | None = None
    skewness: float = 0.0

    @classmethod
    def of_covariance(cls, visits: Array, means: Array, covariance: Array) -> "Truth":
        """The truth with this covariance, which is arms by visits by visits."""
        scale = np.einsum("avv->av", covariance).mean(axis=1)
        return cls(visits, means, np.zeros((2, 2)), scale, covariance)

    @property
    def symmetric(self) -> bool:
        """Whether a deviation from the mean is as likely as its opposite."""
        return not self.skewness

    @property
    def _level_and_time(self) -> Array:
        return np.column_stack([np.ones(len(self.visits)), self.visits])

    def covariance(self) -> Array:
        """Arms by visits by visits: the covariance of one subject's outcomes."""
        errors = self.errors
        if errors is None:
            errors = self.scale[:, None, None] * np.eye(len(self.visits))
        return self._level_and_time @ self.cov_re @ self._level_and_time.T + errors

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, int], missed: float, covariates: int
    ) -> Draws:
        """Draw ``shape``, trials by subjects, who each miss a later visit with ``missed``."""
        trials, subjects = shape
        lines = rng.standard_normal((trials, 2, subjects))
        errors = rng.standard_normal((trials, len(self.visits), subjects))
        attends = rng.random(errors.shape) >= missed if missed else np.ones((trials, 1, 1), bool)
        attends[:, 0] = True
        persistence = rng.random((trials, 1, subjects))
        values = rng.standard_normal((trials, covariates, subjects))
        return Draws(lines, errors, persistence, attends, values)

    def deviations(self, draws: Draws, arm: Array) -> Array:
        """Trials by visits by subjects: the outcomes less their means.

        ``arm`` is trials by subjects, or has one row for all.
        """
        lines, errors = (_skewed(part, self.skewness) for part in (draws.lines, draws.errors))
        found = each_arms(self._level_and_time @ _root(self.cov_re), lines, arm)
        if self.errors is None:
            found += np.sqrt(self.scale)[arm][:, None] * errors
        else:
            found += each_arms(_root(self.errors), errors, arm)
        return found

    def outcomes(self, draws: Draws, arm: Array) -> Array:
        """Trials by visits by subjects, with ``arm`` as in `deviations`."""
        found = self.deviations(draws, arm)
        found += self.means[arm].swapaxes(1, 2)
        return found


def _skewed(normals: Array, skewness: float) -> Array:
    """Lognormal variables with this skewness, shifted and scaled to mean 0 and variance 1."""
    if abs(skewness) < 1e-6:
        return normals
    spread = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)  # solves spread^3 + 3 spread = skewness
    variance = np.log1p(spread**2)
    return np.asarray(
        np.expm1(np.sign(spread) * np.sqrt(variance) * normals - variance / 2) / spread
    )


def _root(covariance: Array) -> Array:
    """The symmetric square root of a matrix, or of each in a stack."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.swapaxes(-1, -2)


def each_arms(matrices: Array, normals: Array, arm: Array) -> Array:
    """Each subject's ``normals`` times its arm's matrix. One matrix may serve all arms."""
    first, *others = matrices.reshape(-1, *matrices.shape[-2:])
    found = first @ normals
    for code, matrix in enumerate(others, 1):
        if not np.array_equal(matrix, first):
            np.copyto(found, matrix @ normals, where=(arm == code)[:, None])
    return found
