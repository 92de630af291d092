"""A plan, a scenario and a schedule of looks, put together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from seqmixed.boundary.genz import sobol
from seqmixed.boundary.schedule import check_rising
from seqmixed.errors import SeqmixedError
from seqmixed.model.choice import estimator_of
from seqmixed.model.estimates import Estimates
from seqmixed.model.matrices import Matrices
from seqmixed.model.planned import planned_rows
from seqmixed.model.population import Population
from seqmixed.model.rows import PlannedRows, Rows
from seqmixed.model.sample import estimable
from seqmixed.model.solution import check_not_zero
from seqmixed.model.whitening import whitening
from seqmixed.monitor.alpha_spent import check_can_spend
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.timing import planned_counts
from seqmixed.notes import Note, warning
from seqmixed.planning.scenario import Scenario
from seqmixed.result import Array

_PROFILES = 32  # covariate values that stand for the population


class PlannedTrial:
    """The design matrices and the calendar of a planned trial. ``plan`` has its total filled in."""

    def __init__(self, plan: Plan, scenario: Scenario, looks: Sequence[float]) -> None:
        if not isinstance(plan, Plan) or not isinstance(scenario, Scenario):
            raise SeqmixedError("Give a seqmixed.Plan, then a seqmixed.Scenario, then the looks.")
        if plan.model is None:
            raise SeqmixedError(
                "Planning needs a plan with a model. For a statistic made elsewhere, plan with "
                "Model('y ~ arm', arm='arm', variance=...) and a scenario of means."
            )
        check_can_spend(plan)
        self.model, self.scenario = plan.model, scenario
        self.estimator = estimator_of(plan.model)
        self.subjects = planned = scenario._planned_subjects(plan.arms or scenario.arms, plan.model)
        self.family = plan.family(planned.arms)
        self.looks = check_rising("looks", looks)
        plan.check_looks(len(self.looks))
        self.dates = look_dates(scenario, self.looks) + 1e-9  # a visit on the day counts
        self.due = [self._due(date) for date in self.dates]
        if any(
            due.sum(axis=1).min() < 2 or (scenario.repeated and not due[:, 1:].any(axis=1).all())
            for due in self.due
        ):
            raise SeqmixedError(
                f"At the first look ({self.looks[0]:g}) an arm has fewer than two subjects"
                f"{', or no second visit' * scenario.repeated}. Look later."
            )
        self._build_matrices()
        self.plan = plan if plan.total is not None else self._with_total(plan)

    def _due(self, date: float) -> Array:
        """By arm, how many subjects have had 1, 2, ... visits due."""
        planned = self.subjects
        due = np.zeros((len(planned.arms), len(planned.visits) + 1))
        np.add.at(due, (planned.arm, (planned.date <= date).sum(axis=0)), 1)
        return due[:, 1:]

    def _build_matrices(self) -> None:
        """The design of typical subjects in each arm, in columns that suit the whole trial."""
        planned, roles = self.subjects, replace(self.subjects.roles, subject=None)
        half = np.empty((0, 1))
        if roles.covariates:
            half = ndtri(sobol(len(roles.covariates), _PROFILES // 2))
        values = np.hstack([half, -half])[:, None, :, None]  # covariates, arms, profiles, visits
        arms = np.arange(len(planned.arms))[:, None, None]
        frame = planned.predictors(arms, planned.visits, list(values))
        matrices = Matrices(self.model, roles, frame)
        self.population = Population(matrices)
        x, z = matrices.both(frame)
        whitened, typical = whitening(x), len(frame) // len(planned.visits)
        self._to_x = whitened.transform * np.sqrt(typical / len(planned.arm))
        effects = self.population.functions(self.model.target)
        functions, blind = effects @ self._to_x, whitened.blind(effects)
        if not estimable(self.family.weights, blind).all():
            raise SeqmixedError(
                "The scenario's visits cannot estimate the contrasts under "
                f"{self.model.formula!r}: columns that they need are aliased with others, or "
                "empty. Add visits, or take a term out of the formula."
            )
        names, weights = self.family.names, self.family.weights
        check_not_zero(self.model, names, weights, functions @ functions.T, blind)
        rows = Rows(
            x=x @ self._to_x,
            z=z,
            y=np.zeros(len(frame)),
            subject=np.repeat(np.arange(typical), len(planned.visits)),
            arm=frame[roles.arm].array.codes.astype(np.intp),
            time=np.resize(planned.visits, len(frame)),
            visits=np.union1d(matrices.visits, planned.visits),
        )
        self.population_rows = PlannedRows(rows, functions)

    def counts(self, look: int) -> tuple[Array, Array]:
        """The expected rows, and the subjects, of each arm at a look."""
        due = self.due[look]
        return self.subjects.design.observations(self.subjects.arms, due), due.sum(axis=1)

    def _with_total(self, plan: Plan) -> Plan:
        """The total and the shares as the last look has them."""
        if plan.timing == "calendar":
            return plan.replace(total=float(self.looks[-1]))
        rows, subjects = self.counts(-1)
        complete = subjects.sum() == self.due[-1][:, -1].sum() == len(self.subjects.arm)
        if complete and needs_information(plan):
            return plan.replace(total=self.subjects.design.to_dict())
        planned = rows if plan.timing == "observations" else subjects
        uneven = dict(zip(self.subjects.arms, planned, strict=True)) if np.ptp(planned) else None
        total = None if plan.timing == "information" else planned.sum()
        return plan.replace(total=total, shares=plan.shares or uneven)

    def notes(self) -> tuple[Note, ...]:
        """What a reader would not expect: a total or looks that do not fit the scenario."""
        plan, notes = self.plan, []
        counts = np.array([self.counts(look) for look in range(len(self.due))]).sum(axis=2)
        if plan.timing in ("observations", "subjects"):
            counted = counts[:, 0 if plan.timing == "observations" else 1]
            reached = counted / planned_counts(plan, self.subjects.arms).sum() > 1 - 1e-9
            if reached[:-1].any():
                text = (
                    f"the plan's total of {plan.timing} is reached at look {reached.argmax() + 1}, "
                    "which is therefore final. Later looks do not happen."
                )
                notes.append(warning("early-total", text, masked=True))
        entered, completed = counts[-1, 1], self.due[-1][:, -1].sum()
        if self.scenario.repeated and (entered < len(self.subjects.arm) or not completed):
            text = (
                f"looks are calendar times, not fractions. By the last, at {self.looks[-1]:g}, "
                f"{entered:.0f} of {len(self.subjects.arm)} subjects have entered and "
                f"{completed:.0f} have reached their last visit; the last visit of all is at "
                f"{self.subjects.date.max():g}."
            )
            notes.append(warning("looks-end-early", text, masked=True))
        return (*self.model.faults, *plan.faults, *notes)

    def expected_rows(self, look: int | None = None) -> PlannedRows:
        """The expected rows at a look; by default at the plan's end."""
        if look is None and self.plan.design is not None:
            return planned_rows(self.population, self.plan.design)
        due = self.due[-1 if look is None else look]
        return planned_rows(self.population, self.subjects.design, due)

    def at_truth(self, look: int | None = None) -> Estimates:
        """The covariance and degrees of freedom of `expected_rows`, at the true variances."""
        population = self.population_rows.rows
        return self.estimator.at_truth(self.subjects.truth, population, self.expected_rows(look))

    def designs(self, arm: Array, covariates: Array) -> tuple[Array, Array]:
        """``x`` and ``z`` of `SubjectArrays`, for subjects with these arms and covariates."""
        visits, typical = self.subjects.visits, self.population_rows.rows
        if self.subjects.roles.covariates:
            values = list(covariates.swapaxes(0, 1)[..., None])
            frame = self.subjects.predictors(arm[..., None], visits, values)
            x, z = self.population.matrices.both(frame)
            shape = len(covariates), arm.shape[1], len(visits)
            x, z = (matrix.reshape(*shape, matrix.shape[1]) for matrix in (x @ self._to_x, z))
        else:
            by_arm = len(self.subjects.arms), len(visits)
            x, z = (m.reshape(*by_arm, m.shape[1])[arm] for m in (typical.x, typical.z))
        if (z == z[:1, :1]).all():
            z = z[:1, :1]
        x, z = (np.ascontiguousarray(matrix.transpose(0, 3, 2, 1)) for matrix in (x, z))
        return x, z


def needs_information(plan: Plan) -> bool:
    """Whether the rules use the information at the planned end."""
    by_power = plan.futility is not None and plan.futility.conditional_power is not None
    return bool(plan.timing == "information" or by_power or plan.recalibrated or plan.allocation)


def counts_subjects(scenario: Scenario, looks: Any) -> bool:
    """Whether the looks are numbers of subjects in the largest arm, rather than times."""
    return not scenario.repeated and scenario.entry is None and max(looks) > 1


def look_dates(scenario: Scenario, looks: Array) -> Array:
    """The looks on the scenario's calendar."""
    if not counts_subjects(scenario, looks):
        return looks
    largest = (
        max(scenario.subjects.values())
        if isinstance(scenario.subjects, dict)
        else scenario.subjects
    )
    if looks[-1] > largest:
        raise SeqmixedError(
            f"Without repeated measures, looks are shares of the subjects, or subjects per arm. "
            f"The last is {looks[-1]:g}, but the scenario has {largest} an arm."
        )
    return looks / largest
