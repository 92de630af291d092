"""Draw cohorts of a two-arm growth trial, and fit them side by side."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmixed.errors import SeqmixedError, check_number
from seqmixed.model.draw import check_cov_re, draw
from seqmixed.model.planned import PlannedDesign
from seqmixed.model.random_coefficients.kenward_roger import estimate
from seqmixed.model.random_coefficients.moments import Moments
from seqmixed.model.random_coefficients.reml import optimise
from seqmixed.result import Array

_BATCH_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class Growth:
    """Straight lines. ``retention`` is the probability of reaching each visit."""

    effect: float
    visits: Array
    cov_re: Array
    scale: float
    retention: Array

    @classmethod
    def checked(cls, effect: Any, visits: Any, cov_re: Any, scale: Any, dropout: Any) -> "Growth":
        """From a user's arguments. Everyone has two visits, so small cohorts can be fitted."""
        design = PlannedDesign(1, visits, check_number("dropout", dropout, 0, 0.9, closed=True))
        times, retention = np.array(design.visits), design.retention(["any"])[0]
        if len(times) < 3:
            raise SeqmixedError(f"visits must be at least 3 rising times, not {times.tolist()}.")
        retention[:2] = 1
        spread = np.array(check_cov_re(cov_re)), check_number("scale", scale, 0)
        return cls(check_number("effect", effect), times, *spread, retention)

    def draw(self, trials: int, subjects: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Outcomes and whether each is seen: trials by visits by subjects, the controls first."""
        draws = draw(rng, (trials, 2 * subjects), self.visits, self.cov_re, 0, 0)
        outcomes = draws.curves + self.scale**0.5 * draws.errors
        outcomes[..., subjects:] += self.effect * self.visits[:, None]
        return outcomes, draws.persistence < self.retention[:, None]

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
