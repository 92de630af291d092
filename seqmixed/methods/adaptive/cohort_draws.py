"""Draw cohorts of a two-arm growth trial, and fit them side by side."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmixed.errors import SeqmixedError, check_number
from seqmixed.model.choice import estimator_of
from seqmixed.model.estimator import VisitGrid
from seqmixed.model.model import Model
from seqmixed.model.planned import PlannedDesign
from seqmixed.model.rows import PlannedRows, Rows, SubjectArrays
from seqmixed.model.truth import Truth, check_cov_re
from seqmixed.result import Array

_BATCH_ROWS = 200_000
_MODEL = Model("y ~ arm * time", "arm", "time", "subject")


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
        means = np.outer([0, self.effect], self.visits)
        truth = Truth(self.visits, means, self.cov_re, np.full(2, self.scale))
        draws = truth.draw(rng, (trials, 2 * subjects), missed=0, covariates=0)
        outcomes = truth.outcomes(draws, np.repeat([0, 1], subjects)[None])
        return outcomes, draws.persistence < self.retention[:, None]

    def fit(self, outcomes: Array, seen: Array) -> Array:
        """The difference of slopes, its standard error and its degrees of freedom, by trial."""
        trials, visits, people = outcomes.shape
        centred = self.visits - self.visits.mean()
        spread = np.linalg.norm(centred)
        line = np.array([np.full(visits, visits**-0.5), centred / spread])  # orthonormal
        arm = np.repeat([0, 1], people // 2)
        z = line[None, :, :, None]
        x = np.concatenate([z * np.ones(people), z * (2.0 * arm - 1)], axis=1) / np.sqrt(people)
        slopes = np.array([[0, 1, 0, -1], [0, 1, 0, 1]]) / spread / np.sqrt(people)
        one_each = np.repeat([0, 1], visits)  # a subject of each arm
        typical = Rows(
            x=np.vstack([x[0, :, :, 0].T, x[0, :, :, -1].T]),
            z=np.tile(line.T, (2, 1)),
            y=np.zeros(2 * visits),
            subject=one_each,
            arm=one_each,
            time=np.tile(self.visits, 2),
            visits=self.visits,
        )
        fitter = estimator_of(_MODEL).batch(VisitGrid(PlannedRows(typical, slopes)))
        due = np.zeros((visits, people), int)
        fitter.enrol(SubjectArrays(x, z, outcomes, seen, arm[None], due, alike=False))
        found = fitter.look(np.zeros((trials, 2), int), np.ones(trials, bool))
        if found is None or len(found.fitted) < trials:
            raise SeqmixedError(
                f"A simulated cohort of {people // 2} per arm left no residual variance to fit. "
                "Raise subjects, min_subjects or scale, or lower dropout."
            )
        difference = np.array([[-1.0, 1.0]])
        se, df = found.estimates.standard_errors(difference)
        return np.array([found.estimates.effects @ difference[0], se[:, 0], df[:, 0]])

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
