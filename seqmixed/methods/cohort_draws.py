"""Draw cohorts of a two-arm growth trial, and fit them side by side."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_number, check_numbers
from seqmixed.model.kenward_roger import estimate
from seqmixed.model.moments import Moments
from seqmixed.model.reml import optimise
from seqmixed.result import Array

_BATCH_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class Growth:
    """Straight lines whose random level and slope have the covariance ``root @ root.T``."""

    effect: float
    visits: Array
    root: Array
    scale: float
    dropout: float

    @classmethod
    def checked(cls, effect: Any, visits: Any, cov_re: Any, scale: Any, dropout: Any) -> "Growth":
        """From a user's arguments."""
        times = np.array(check_numbers("visits", visits))
        if not 3 <= len(times) <= limits.VISITS or np.any(np.diff(times) <= 0):
            raise SeqmixedError(
                f"visits must be 3 to {limits.VISITS} rising times, not {times.tolist()}."
            )
        scale = check_number("scale", scale, 0)
        dropout = check_number("dropout", dropout, 0, 0.5, closed=True)
        return cls(check_number("effect", effect), times, _root(cov_re), scale, dropout)

    def draw(self, trials: int, subjects: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Outcomes and whether each is seen: trials by visits by subjects, the controls first."""
        shape = trials, len(self.visits), 2 * subjects
        lines = self.root @ rng.standard_normal((trials, 2, 2 * subjects))
        lines[:, 1, subjects:] += self.effect
        outcomes = rng.normal(
            lines[:, :1] + lines[:, 1:] * self.visits[:, None], self.scale**0.5, shape
        )
        stays = rng.random(shape) >= self.dropout
        stays[:, :2] = True
        return outcomes, np.logical_and.accumulate(stays, axis=1)

    def fit(self, outcomes: Array, seen: Array) -> Array:
        """The difference of slopes, its standard error and its degrees of freedom, by trial."""
        trials, visits, people = outcomes.shape
        centred = self.visits - self.visits.mean()
        spread = np.linalg.norm(centred)
        line = np.array([np.full(visits, visits**-0.5), centred / spread])
        z = np.broadcast_to(line[None, :, :, None], (trials, 2, visits, people))
        side = np.repeat([-1.0, 1.0], people // 2)
        d = np.concatenate([z, z * side, outcomes[:, None]], axis=1) / np.sqrt(people)
        d[:, -1] = outcomes
        moments = Moments.from_visits(seen, z, d, np.ones(1), None, 1)
        components, converged = optimise(moments)
        if not converged.all():
            raise SeqmixedError(
                f"A simulated cohort of {people // 2} per arm left no residual variance to fit. "
                "Raise subjects, min_subjects or scale, or lower dropout."
            )
        found = estimate(moments, components, np.array([[0, 0, 0, 2 / spread / np.sqrt(people)]]))
        se, df = found.standard_errors(np.ones((1, 1)))
        return np.array([found.effects[:, 0], se[:, 0], df[:, 0]])

    def cohorts(self, sizes: Array, rng: np.random.Generator) -> Array:
        """The fields of `CohortStages`, for one cohort of each size per arm."""
        numbers = np.tile(sizes.astype(float), (5, 1))
        for subjects in np.unique(sizes):
            same = np.flatnonzero(sizes == subjects)
            batch = max(_BATCH_ROWS // (2 * subjects * len(self.visits)), 1)
            for start in range(0, len(same), batch):
                rows = same[start : start + batch]
                numbers[:3, rows] = self.fit(*self.draw(len(rows), subjects, rng))
        return numbers


def _root(cov_re: Any) -> Array:
    try:
        matrix = np.asarray(cov_re, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape == (2, 2) and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T):
        values, vectors = np.linalg.eigh(matrix)
        if values[0] >= -1e-12 * values[1]:
            return vectors * np.sqrt(np.maximum(values, 0))
    raise SeqmixedError(
        "cov_re must be the symmetric, positive semidefinite 2 by 2 covariance of the random "
        f"level and slope, not {cov_re!r}."
    )
