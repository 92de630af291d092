"""A scenario's subjects: who enters when, and what a model gets to see of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import fold, match
from seqmixed.model.discrete import DiscreteTruth
from seqmixed.model.formula import column_of
from seqmixed.model.frame import Roles
from seqmixed.model.model import Model
from seqmixed.model.planned import PlannedDesign, by_arm
from seqmixed.model.truth import Draws, Truth
from seqmixed.monitor.export.recipe import Baseline as Declared
from seqmixed.planning.assumptions import Assumptions, truth_of
from seqmixed.planning.baseline import Baseline, baseline_of, check_has_values
from seqmixed.planning.dropout import OutcomeDropout
from seqmixed.planning.scales import Scale, drawing_scale
from seqmixed.result import Array

_Scenario = TypeVar("_Scenario", bound=Assumptions)
SAME_DAY = 1e-9  # a visit this long after a look is on its day, but for rounding


@dataclass(frozen=True, eq=False)
class PlannedSubjects:
    """The planned subjects, arm by arm, with the rows and columns that a model gives them.

    In the methods, "visits" are those that give rows, and ``arm`` is trials by subjects or has one
    row for all trials.

    Attributes
    ----------
    arms, design, truth
        The arms' labels, their sizes and losses, and the distribution of their outcomes. These
        have every visit, including those that the design skips.
    dropout_odds
        As in `Scenario`.
    arm, entry
        By subject, the arm's code and the calendar time of entry.
    roles, coefficients, baseline
        The columns, the true coefficient of each covariate, and the role of the first visit.
    scales
        By covariate, what turns its column into the values that are drawn.
    plain_outcome
        Whether the formula's left side can be written as columns.
    linked
        Whether the model analyses log odds or log rates.
    """

    arms: tuple[str, ...]
    design: PlannedDesign
    truth: Truth
    dropout_odds: float
    arm: Array
    entry: Array
    roles: Roles
    coefficients: Array
    baseline: Baseline
    scales: tuple[Scale, ...]
    plain_outcome: bool
    linked: bool

    @classmethod
    def of(
        cls,
        scenario: Assumptions,
        arms: Sequence[str],
        model: Model | None,
        declared: Declared | None = None,
    ) -> "PlannedSubjects":
        """The scenario's subjects as this model sees them, with the arms in this order.

        ``declared`` is the plan's ``data.baseline``.
        """
        scenario = for_model(scenario, model)
        roles = _roles(scenario, model)
        known = _coefficients(scenario, roles)
        baseline = baseline_of(scenario, model, roles, declared)
        design, truth = scenario.design, truth_of(scenario, arms)
        coefficients = np.array([known.get(name, 0.0) for name in roles.covariates])
        if isinstance(truth, DiscreteTruth):
            _check_discrete(scenario, model, baseline)
            binary = np.array([name in roles.categorical for name in roles.covariates], bool)
            truth = replace(truth, coefficients=coefficients, binary=binary)
        if scenario.repeated and model and roles.time is None and not model.mixed:
            design = replace(design, skip=len(truth.visits) - 1)  # the last visit alone
        elif not baseline.gives_rows:
            design = replace(design, skip=1)
        _check_visits(roles, design, truth, baseline)
        check_has_values(baseline, truth.means[:, 0], np.sqrt(truth.covariance()[:, 0, 0]))
        sizes = by_arm("subjects", scenario.sizes, arms).astype(int)
        plain = model is None or column_of(model.left.trees()[0]) is not None
        return cls(
            arms=tuple(arms),
            design=design,
            truth=truth,
            dropout_odds=scenario.dropout_odds,
            arm=np.repeat(np.arange(len(arms)), sizes),
            entry=np.concatenate([scenario.entry_times(size) for size in sizes]),
            roles=roles,
            coefficients=coefficients,
            baseline=baseline,
            scales=_scales(model, roles, baseline),
            plain_outcome=plain or baseline.outcome_scale is not None,
            linked=model is not None and model.family != "normal",
        )

    @property
    def analysed(self) -> slice:
        """The visits that give rows, among all."""
        return slice(self.design.skip, None)

    @property
    def visits(self) -> Array:
        """The times since entry."""
        return self.truth.visits[self.analysed]

    @property
    def times(self) -> Array:
        """The visits as the model numbers them: by position, if they have labels."""
        if self.roles.visit_labels is None:
            return self.visits
        return np.arange(float(len(self.roles.visit_labels)))[-len(self.visits) :]

    @property
    def date(self) -> Array:
        """Visits by subjects: the calendar time."""
        return self.visits[:, None] + self.entry

    @property
    def means(self) -> Array:
        """Arms by visits: the true means of what the model analyses, apart from covariates."""
        means = self.all_means
        return (means - means[:, :1] if self.baseline.change else means)[:, self.analysed]

    @property
    def all_means(self) -> Array:
        """Arms by all visits, on the scale of the model's predictor and without its offset."""
        truth = self.truth
        if not (self.linked and isinstance(truth, DiscreteTruth)):
            return truth.means
        return truth.predictor if self.roles.exposure else truth.predictor + truth.offset

    @property
    def offset(self) -> Array:
        """By visit, the logarithm of the exposure that the model is given."""
        if self.roles.exposure and isinstance(self.truth, DiscreteTruth):
            return self.truth.offset[self.analysed]
        return np.zeros(len(self.visits))

    def due(self, date: float) -> Array:
        """Arms by all visits: how many subjects have had 1, 2, ... visits due by this date."""
        every = len(self.truth.visits)
        counts = self.visits_due(date)
        due = np.bincount(self.arm * (every + 1) + counts, minlength=len(self.arms) * (every + 1))
        return due.reshape(len(self.arms), -1)[:, 1:].astype(float)

    def visits_due(self, date: float) -> Array:
        """By subject, how many of all the visits are due by this date."""
        return np.asarray((self.truth.visits[:, None] + self.entry <= date).sum(axis=0))

    def entered(self, date: float) -> Array:
        """By arm, the subjects who have entered by this date."""
        return np.bincount(self.arm[self.entry <= date], minlength=len(self.arms))

    def draw(self, rng: np.random.Generator, trials: int) -> Draws:
        """The random parts of a batch of trials."""
        shape = trials, len(self.arm)
        return self.truth.draw(rng, shape, self.design.missed, len(self.coefficients))

    @cached_property
    def _outcome_dropout(self) -> OutcomeDropout:
        retention = self.design.retention(self.arms)
        return OutcomeDropout.calibrated(
            self.truth, self.dropout_odds, retention, self.design.missed
        )

    @property
    def dropout_is_informative(self) -> bool:
        """Whether leaving depends on an outcome that the model is not given.

        The data are then not missing at random. A change from baseline hides the values
        themselves, unless the baseline is a covariate too.
        """
        if self.dropout_odds == 1 or not self.design.skip:
            return False
        # By visit, whether anybody leaves between it and the next.
        leaving = np.diff(self.design.retention(self.arms)).min(axis=0) < 0
        if not self.baseline.adjusted:
            return bool(leaving.any())
        return bool(leaving[1 : self.design.skip].any())

    def attended(self, draws: Draws, arm: Array) -> Array:
        """Trials by visits by subjects."""
        if self.dropout_odds == 1:
            retention = self.design.retention(self.arms)[arm].swapaxes(1, 2)
        else:
            retention = self._outcome_dropout.retention(draws, arm)
        return (draws.attends & (draws.persistence < retention))[:, self.analysed]

    def measured(self, draws: Draws, arm: Array) -> tuple[Array, Array]:
        """What the model is given, whether or not a visit is attended.

        That is its outcome as trials by visits by subjects, and trials by covariates by subjects.
        """
        outcomes = self.truth.outcomes(draws, arm)
        if isinstance(self.truth, DiscreteTruth):  # they hold the covariates' effects already
            return outcomes[:, self.analysed], self._covariates(draws.covariates)
        return self.as_analysed(outcomes, draws.covariates)

    def _covariates(self, normals: Array) -> Array:
        binary = np.array([name in self.roles.categorical for name in self.roles.covariates], bool)
        return np.where(binary[:, None], normals > 0, normals)

    def as_analysed(self, outcomes: Array, normals: Array) -> tuple[Array, Array]:
        """`measured`, from outcomes at all visits without the covariates' effects.

        ``normals`` are the covariates' standard normal draws. ``outcomes`` is overwritten.
        """
        covariates = self._covariates(normals)
        for column in np.flatnonzero(self.coefficients):
            outcomes += self.coefficients[column] * covariates[:, column, None]
        if self.baseline.adjusted:
            covariates[:, self.baseline_position] = outcomes[:, 0]
        if self.baseline.change:
            outcomes = outcomes - outcomes[:, :1]
        return outcomes[:, self.analysed], covariates

    @property
    def baseline_position(self) -> int:
        """Where a baseline that is adjusted for stands among the covariates."""
        return self.roles.covariates.index(str(self.baseline.column))

    def predictors(self, arm: Array, time: Array, covariates: Sequence[Array]) -> pd.DataFrame:
        """A frame of the model's predictors, from arrays that broadcast to one shape.

        ``covariates`` are as they were drawn, and become the columns that the formula transforms.
        """
        arm, time, *values = (a.ravel() for a in np.broadcast_arrays(arm, time, *covariates))
        roles = self.roles
        columns: dict[str, Any] = {roles.arm: _categorical(arm, self.arms)}
        if roles.time:
            columns[roles.time] = (
                _categorical(time, roles.visit_labels) if roles.visit_labels else time
            )
        for name, scale, value in zip(roles.covariates, self.scales, values, strict=True):
            if name in roles.categorical:
                columns[name] = _categorical(value, ("0", "1"))
            else:
                columns[name] = scale.undo(value)
        if roles.exposure:
            columns[roles.exposure] = np.exp(self.offset)[np.searchsorted(self.times, time)].round(
                12
            )
        return pd.DataFrame(columns)

    def frame(
        self, draws: Draws, arm: Array, seen: Array, looks: Array | None = None
    ) -> pd.DataFrame:
        """The rows ``seen`` (visits by subjects) of a batch of one trial.

        A date that misses one of ``looks`` by rounding error alone is moved to it.
        """
        if not self.plain_outcome:
            raise SeqmixedError(
                "A scenario is on the scale of the formula's left side, so it can only generate "
                "data for a model whose outcome is a plain column."
            )
        subject, visit = np.nonzero(seen.T)
        y, covariates = (part[0] for part in self.measured(draws, arm[None]))
        frame = self.predictors(arm[subject], self.times[visit], list(covariates[:, subject]))
        frame.insert(0, self.roles.subject or "subject", subject + 1)
        if self.baseline.column is not None:
            first = self._first_outcomes(draws, arm)
            frame[self.baseline.column] = self.baseline.column_scale.undo(first[subject])
            if self.baseline.subtracted_by_formula:
                y = y + first
        if self.baseline.outcome_scale is not None:
            y = self.baseline.outcome_scale.undo(y)
        frame[self.roles.outcomes[0]] = y[visit, subject]
        date = self.date[visit, subject]
        for look in () if looks is None else looks:
            date[(look < date) & (date <= look + SAME_DAY)] = look
        for name, values in (("entry", self.entry[subject]), ("date", date)):
            frame[f"calendar_{name}" if name in frame else name] = values
        return frame

    def _first_outcomes(self, draws: Draws, arm: Array) -> Array:
        """By subject of one trial, the outcome at the very first visit."""
        unchanged = replace(self, baseline=Baseline(), design=replace(self.design, skip=0))
        return unchanged.measured(draws, arm[None])[0][0, 0]


def _categorical(codes: Array, labels: Sequence[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes.astype(int), pd.Index(labels, dtype=object))


def for_model(scenario: _Scenario, model: Model | None) -> _Scenario:
    """The scenario with the model's family, if it names none itself."""
    family: Any = "normal" if model is None else model.family
    if scenario.family is None:
        if family == "normal" and scenario.exposure is None and not scenario.dispersion:
            return scenario
        return replace(scenario, family=family)
    if family not in ("normal", scenario.family):
        raise SeqmixedError(
            f"The model is for {family} outcomes, but the scenario's are {scenario.family}. Give "
            "both the same family."
        )
    return scenario


def _check_discrete(scenario: Assumptions, model: Model | None, baseline: Baseline) -> None:
    if not baseline.gives_rows:
        raise SeqmixedError(
            f"A scenario of {scenario.family} outcomes cannot adjust for its first visit, or take "
            "the change from it. Leave out baseline and set change=False, and give a baseline "
            "covariate its coefficient in covariates."
        )
    on_the_link = scenario.slopes is not None or any((scenario.covariates or {}).values())
    if model is not None and model.family == "normal" and on_the_link:
        raise SeqmixedError(
            f"The slopes and covariates of {scenario.family} outcomes act on log odds or log "
            f"rates, which a normal model does not estimate. Give a model with "
            f"family={scenario.family!r}, or the scenario means alone."
        )


def _roles(scenario: Assumptions, model: Model | None) -> Roles:
    if model is None:
        time = "time" if scenario.repeated else None
        roles = Roles(("y",), "arm", time, "subject", tuple(scenario.covariates or ()))
        return roles if scenario.exposure is None else replace(roles, exposure="exposure")
    needs_visits = model.time is not None or model.mixed
    if needs_visits != scenario.repeated and not scenario.by_visit:
        raise SeqmixedError(
            "A model with a time column needs a scenario with slopes or with means by visit, and "
            "one without time or random effects needs a scenario with means."
        )
    return model.roles()


def _coefficients(scenario: Assumptions, roles: Roles) -> dict[str, float]:
    """By the model's spelling. A covariate without effect need not be in the model."""
    in_model = set(map(fold, roles.covariates))
    for name, coefficient in (scenario.covariates or {}).items():
        if scenario.family == "binomial" and coefficient and fold(name) not in in_model:
            raise SeqmixedError(
                f"The scenario's odds ratios are adjusted for {name!r}, and there is no covariate "
                "in the model of that name, so it would estimate other odds ratios. Add it to the "
                "formula, or take the scenario from a pilot that was fitted without it."
            )
    return {
        match("covariate in the model", name, roles.covariates): coefficient
        for name, coefficient in (scenario.covariates or {}).items()
        if coefficient or fold(name) in in_model
    }


def _scales(model: Model | None, roles: Roles, baseline: Baseline) -> tuple[Scale, ...]:
    factors = [] if model is None else [*model.right.trees(), *model.random_side.trees()]
    return tuple(
        baseline.column_scale if name == baseline.column else drawing_scale(factors, name)
        for name in roles.covariates
    )


def _check_visits(roles: Roles, design: PlannedDesign, truth: Truth, baseline: Baseline) -> None:
    labels, every = roles.visit_labels, len(design.visits)
    if labels is not None and len(labels) not in (every, every - design.skip):
        raise SeqmixedError(
            f"The model's visits are labels, and it lists {len(labels)} of them. To plan it, give "
            f"the model visits=[...] with a label for each of the scenario's {every - design.skip} "
            "visits that give rows, in order."
        )
    if baseline.adjusted and np.ptp(truth.means[:, 0]) > 1e-9 * np.sqrt(truth.scale.min()):
        raise SeqmixedError(
            f"The model adjusts for the baseline {baseline.column!r}, and randomised arms share "
            "its mean. Give every arm the same mean at the first visit."
        )
