"""Robust inference for simulated trials, around the batch fitter of any normal model."""

import numpy as np

from seqmixed.model.batch_sandwich import Weighted, across_looks, joined
from seqmixed.model.cells import Cells, Enrolled, of_trials
from seqmixed.model.estimates import Estimates
from seqmixed.model.estimator import BatchFitter, BatchLook, Estimator, Fitted, VisitGrid
from seqmixed.model.rows import PlannedRows, Rows, SubjectArrays
from seqmixed.model.sandwich import KnownSandwich
from seqmixed.model.truth import Truth
from seqmixed.result import Array


class WithSandwich:
    """An estimator whose simulated looks are robust. See `Estimator`."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self.refuses_other_truths = estimator.refuses_other_truths

    def fit(self, rows: Rows, functions: Array) -> Fitted:
        """The working model's fit."""
        return self._estimator.fit(rows, functions)

    def batch(self, grid: VisitGrid) -> "RobustBatch":
        """A fitter for one batch of simulated trials."""
        return RobustBatch(self._estimator.batch(grid), grid)

    def at_truth(self, truth: Truth, population: Rows, planned: PlannedRows) -> Estimates:
        """The working model's covariance."""
        return self._estimator.at_truth(truth, population, planned)


class RobustBatch:
    """Puts the sandwich in place of another fitter's covariances. See `BatchFitter`.

    If the variances are known, so is the sandwich: it has the true covariance in its middle.
    """

    def __init__(self, fitter: BatchFitter, grid: VisitGrid) -> None:
        self._fitter, self._known, self._tested = fitter, grid.known, grid.tested
        self._population, self._functions = grid.population
        self._history: list[Cells] = []

    def enrol(self, subjects: SubjectArrays) -> None:
        """Take the subjects of the trials still going."""
        self._fitter.enrol(subjects)
        self._enrolled = Enrolled.of(subjects, self._population)

    def keep(self, trials: Array) -> None:
        """Go on with these trials only."""
        self._fitter.keep(trials)
        self._keep_own(trials)

    def _keep_own(self, trials: Array) -> None:
        self._enrolled = self._enrolled.take(trials)
        self._history = [cells.take(trials) for cells in self._history]

    def look(self, last_look: Array, eligible: Array) -> BatchLook | None:
        """Fit the ``eligible`` trials; None if all fits fail."""
        if (found := self._fitter.look(last_look, eligible)) is None:
            return None
        if len(found.fitted) < len(eligible):
            self._keep_own(found.fitted)
        self._history.append(self._enrolled.cells(last_look[found.fitted]))
        parts = [self._sandwich(found, trials) for trials in self._history[-1].chunks()]
        estimates, joint = zip(*parts, strict=True)
        return found._replace(estimates=joined(estimates), joint=np.concatenate(joint))

    def _sandwich(self, found: BatchLook, trials: Array) -> tuple[Estimates, Array]:
        subjects = self._enrolled.subjects.take(trials)
        covariance, stratum = _whole(found.errors[trials], found.cov_re[trials], subjects)
        every = of_trials(self._history, trials)
        looks = [Weighted(c, c.precision(covariance, stratum), self._functions) for c in every]
        effects, last = found.effects[trials, -1], looks[-1]
        if self._known is not None:
            return _at_known_covariance(looks, effects, self._known, subjects.arm)
        means = last.cells.times(last.coefficients(subjects.y)[:, None])[:, 0]
        estimates, joint = across_looks(looks, effects, subjects.y - last.cells.spread(means))
        return estimates.only_for(self._tested), joint


def _whole(errors: Array, cov_re: Array, subjects: SubjectArrays) -> tuple[Array, Array | None]:
    """The arguments of `Cells.precision`. Subjects are strata if their ``z`` differ."""
    if not cov_re.size:
        return errors, None
    z = subjects.z.transpose(0, 3, 2, 1)  # trials, subjects, visits, random effects
    if z.shape[1] == 1:
        return errors + z @ cov_re @ z.swapaxes(2, 3), None
    return errors + z @ cov_re @ z.swapaxes(2, 3), np.arange(z.shape[1])[None]


def _at_known_covariance(
    looks: list[Weighted], effects: Array, truth: Truth, arm: Array
) -> tuple[Estimates, Array]:
    weights = np.concatenate([look.weights() for look in looks], axis=1)
    roots = np.linalg.cholesky(truth.covariance())[arm]  # trials, subjects, visits, visits
    half = (weights.transpose(0, 3, 1, 2) @ roots).swapaxes(1, 2).reshape(*weights.shape[:2], -1)
    shape = len(looks), effects.shape[1]
    joint = (half @ half.swapaxes(1, 2)).reshape(-1, *shape, *shape)
    return KnownSandwich.of(effects, joint[:, -1, :, -1], looks[-1].cov), joint
