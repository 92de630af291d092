"""What monitoring, planning and reports may ask of a way of fitting a model.

Each subpackage of `seqmixed.model` is one estimator, and `seqmixed.model.choice` picks a model's.
Throughout, ``functions`` is a matrix whose rows turn the coefficients of ``x`` into effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.model.estimates import Estimates
from seqmixed.model.rows import PlannedRows, Rows, SubjectArrays
from seqmixed.model.score import ScoreTest
from seqmixed.model.truth import Truth
from seqmixed.model.whitening import log_determinant
from seqmixed.notes import Note
from seqmixed.result import Array


class Separation(SeqmixedError):
    """The formula predicts some outcomes perfectly. ``rows`` marks them among the fitted rows."""

    def __init__(self, message: str, rows: Array) -> None:
        super().__init__(message)
        self.rows = rows

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.rows)


class Unfitted(SeqmixedError):
    """None of the model's covariances can be fitted. The ``remedy`` may be to change the model."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause} {remedy}")
        self.cause, self.remedy = cause, remedy

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cause, self.remedy)


@dataclass(frozen=True, eq=False)
class Variances:
    """A fit's variance components, in the outcome's units.

    The first axis of each array is strata: one, or the arms if each has its own variances.

    Attributes
    ----------
    llf, parameters
        The restricted log-likelihood for the columns of ``x`` as they are, and the number of
        variance parameters.
    scale
        By stratum, the residual variance; its mean over the visits if it differs between them.
    cov_re
        Strata by random effects by random effects.
    singular
        Whether a ``cov_re`` is singular.
    structure
        The covariance structure that was used, or None for independent errors.
    visits, by_visit
        The times of a structure's visits, and the errors' covariance as strata by visits by visits.
    correlation
        The parameter of a working correlation.
    """

    llf: float
    parameters: int
    scale: Array
    cov_re: Array
    singular: bool
    structure: str | None = None
    visits: Array | None = None
    by_visit: Array | None = None
    correlation: float | None = None


class UsersDesign(NamedTuple):
    """The fitted rows as the user knows them: in their order, with the formula's own columns.

    Row ``i`` here is row ``order[i]`` of the fitted `Rows`, whose ``x`` is ``fixed @ to_x``.
    """

    outcome: pd.Series
    fixed: pd.DataFrame
    random: pd.DataFrame
    groups: Array | None
    order: Array
    to_x: Array

    @property
    def llf_shift(self) -> float:
        """What the restricted log-likelihood gains from ``x`` to the formula's own columns."""
        return log_determinant(self.to_x)


class Fitted(Protocol):
    """One real fit. ``coefficients`` belong to the columns of ``x``."""

    coefficients: Array
    variances: Variances
    notes: Sequence[Note]

    def estimates(self, functions: Array) -> Estimates:
        """The effects, as a batch of one trial."""

    def products(self, rows: Rows) -> Array:
        """``D' V^-1 D`` with ``D = [x y]``, for any rows of the trial, at the fitted variances.

        Subjects count by their weights. The rows may be planned ones, with other ``x`` columns.
        """

    def covariance(self, rows: Rows, positions: Array) -> Array:
        """Subjects by rows by rows: the fitted ``V`` of one part of ``rows.by_subject()``."""

    def random_effects(self) -> Array:
        """Subject codes by random effects: their predicted values."""

    def result(self, design: UsersDesign) -> Any:
        """The fit as a statsmodels result."""


class VisitGrid(NamedTuple):
    """What all batches of a simulation share.

    ``population`` holds typical subjects of each arm at every visit, with the ``x`` columns of the
    batches. ``end`` is the planned end, if the rules need its information. ``known`` is the truth,
    if its variances are to be used in place of estimated ones. ``tested`` holds the only contrasts
    (by arms) whose standard errors will be asked for, if no joint test will be.
    """

    population: PlannedRows
    end: PlannedRows | None = None
    known: Truth | None = None
    tested: Array | None = None


class BatchLook(NamedTuple):
    """The fits of one look. Each array's first axis is the ``fitted`` trials.

    Attributes
    ----------
    fitted
        The positions of the trials that could be fitted.
    estimates
        This look's arm effects.
    effects, joint
        Trials by looks by arms, and the covariance across looks and arms, at this look's variances.
    planned
        The arm effects' covariance at the planned end, if that was asked for.
    singular, fell_back
        Whether the random effects' covariance is singular, and whether a fallback was used.
    errors, cov_re
        Trials by strata by a square matrix: a subject's fitted covariance at the visits is
        ``errors + z @ cov_re @ z.T``. A ``cov_re`` without columns is within ``errors`` already.
    score
        The score test, if the model has a link.
    """

    fitted: Array
    estimates: Estimates
    effects: Array
    joint: Array
    planned: Array | None
    singular: Array
    fell_back: Array
    errors: Array
    cov_re: Array
    score: ScoreTest | None = None


class BatchFitter(Protocol):
    """Fits the looks of one batch of trials in turn, and remembers the earlier ones."""

    def enrol(self, subjects: SubjectArrays) -> None:
        """Take the subjects of the trials still going: at the start, and whenever arms are set."""

    def look(self, last_look: Array, eligible: Array) -> BatchLook | None:
        """Fit the ``eligible`` trials to ``subjects.seen(last_look)``; None if all fits fail.

        From then on the batch holds the fitted trials only.
        """

    def keep(self, trials: Array) -> None:
        """Go on with these trials only."""


class Working(NamedTuple):
    """What a model's fits of one look tend to, beside the truth, on the scale of its predictor.

    Apart from the ``coefficients``, the axes are arms, covariate profiles (or 1), and visits.

    Attributes
    ----------
    covariance
        The fitted one, with the visits twice.
    misfit, noise
        The residuals' true mean, and a root of their true covariance.
    """

    coefficients: Array
    covariance: Array
    misfit: Array
    noise: Array


class Estimator(Protocol):
    """A way of fitting one model: to real rows, to simulated trials, and in expectation.

    Set ``refuses_other_truths`` only if `at_truth` raises `SeqmixedError` for every covariance that
    the model cannot represent. A design then need not check that for itself, which can be slow.
    """

    refuses_other_truths: bool

    def fit(self, rows: Rows, functions: Array) -> Fitted:
        """Fit real rows, or raise `SeqmixedError` if the variance of these effects is arbitrary."""

    def batch(self, grid: VisitGrid) -> BatchFitter:
        """A fitter for one batch of simulated trials."""

    def at_truth(self, truth: Truth, population: Rows, planned: PlannedRows) -> Estimates:
        """The covariance and degrees of freedom that a fit of ``planned`` has on average.

        ``population`` is as in `VisitGrid`. The effects in the answer mean nothing.
        """


class EstimatorWithLink(Estimator, Protocol):
    """An estimator whose variances depend on the means, so that a design cannot assume them."""

    def working_model(
        self, truth: Truth, population: Rows, patterns: Array, counts: Array
    ) -> Working:
        """The limit of fits to `PlannedDesign.patterns`. ``population`` has the true predictor."""
