"""A plan, a scenario and a schedule of looks, put together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from seqmixed.boundary.genz import sobol
from seqmixed.boundary.schedule import check_rising
from seqmixed.errors import SeqmixedError
from seqmixed.model.fit import check_estimable
from seqmixed.model.matrices import Matrices
from seqmixed.model.planned import Projection
from seqmixed.model.random_coefficients.moments import Components
from seqmixed.model.random_coefficients.sample import whitening
from seqmixed.monitor.alpha_spent import check_can_spend
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.timing import planned_counts
from seqmixed.planning.scenario import Scenario
from seqmixed.planning.subjects import PlannedSubjects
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
        self.cohort = cohort = PlannedSubjects(scenario, plan.arms or scenario.arms, plan.model)
        self.family = plan.family(cohort.arms)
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
        cohort = self.cohort
        due = np.zeros((len(cohort.arms), len(cohort.visits) + 1))
        np.add.at(due, (cohort.arm, (cohort.date <= date).sum(axis=0)), 1)
        return due[:, 1:]

    def _build_matrices(self) -> None:
        cohort, roles = self.cohort, replace(self.cohort.roles, subject=None)
        values = (
            ndtri(sobol(len(roles.covariates), _PROFILES // 2))
            if roles.covariates
            else np.empty((0, 1))
        )
        values = np.hstack([values, -values])[:, None, :, None]
        arms = np.arange(len(cohort.arms))[:, None, None]
        frame = cohort.predictors(arms, cohort.visits, list(values))
        self.matrices = matrices = Matrices(self.model, roles, frame, len(frame))
        x, z = matrices.fixed(frame), matrices.random(frame)
        units = len(frame) / len(cohort.visits)
        self.to_x = whitening(x, matrices.fixed_names)[0] * np.sqrt(units / len(cohort.arm))
        self.to_z = whitening(z, matrices.random_names)[0] * np.sqrt(units)
        self.rows = matrices.effect_rows() @ self.to_x
        names = list(self.family.names) * len(self.family.weights)
        check_estimable(self.model, names, self.family.weights, self.rows @ self.rows.T)
        self._x, self._z = x @ self.to_x, z @ self.to_z
        self._times = np.resize(cohort.visits, len(frame))

    def counts(self, look: int) -> tuple[Array, Array]:
        """The expected rows, and the subjects, of each arm at a look."""
        due = self.due[look]
        return self.cohort.design.observations(self.cohort.arms, due), due.sum(axis=1)

    def _with_total(self, plan: Plan) -> Plan:
        """The total and the shares as the last look has them."""
        if plan.timing == "calendar":
            return plan.replace(total=float(self.looks[-1]))
        rows, subjects = self.counts(-1)
        complete = subjects.sum() == self.due[-1][:, -1].sum() == len(self.cohort.arm)
        if complete and needs_information(plan):
            return plan.replace(total=self.cohort.design.to_dict())
        planned = rows if plan.timing == "observations" else subjects
        uneven = dict(zip(self.cohort.arms, planned, strict=True)) if np.ptp(planned) else None
        total = None if plan.timing == "information" else planned.sum()
        return plan.replace(total=total, shares=plan.shares or uneven)

    def notes(self) -> tuple[str, ...]:
        """What a reader would not expect: a total that does not fit the scenario."""
        plan, notes = self.plan, []
        if plan.timing in ("observations", "subjects"):
            counted = [
                self.counts(k)[plan.timing == "subjects"].sum() for k in range(len(self.due))
            ]
            reached = np.array(counted) / planned_counts(plan, self.cohort.arms).sum() > 1 - 1e-9
            if reached[:-1].any():
                notes.append(
                    f"Warning: the plan's total of {plan.timing} is reached at look "
                    f"{reached.argmax() + 1}, which is therefore final. Later looks do not happen."
                )
        return tuple(notes)

    def projection(self, look: int | None = None) -> Projection:
        """The expected rows at a look; by default at the plan's end."""
        if look is None and self.plan.design is not None:
            return Projection.of_design(self.matrices, self.plan.design)
        return Projection.of_design(
            self.matrices, self.cohort.design, self.due[-1 if look is None else look]
        )

    def designs(self, arm: Array, covariates: Array) -> tuple[Array, Array]:
        """``X`` and ``Z``, as trials by columns by visits by subjects; a common ``Z`` only once."""
        visits, x, z = self.cohort.visits, self._x, self._z
        shape = len(covariates), arm.shape[1], len(visits)
        if self.cohort.roles.covariates:
            values = list(covariates.swapaxes(0, 1)[..., None])
            frame = self.cohort.predictors(arm[..., None], visits, values)
            x, z = self.matrices.fixed(frame) @ self.to_x, self.matrices.random(frame) @ self.to_z
            x, z = (matrix.reshape(*shape, matrix.shape[1]) for matrix in (x, z))
        else:
            x, z = (m.reshape(len(self.cohort.arms), len(visits), m.shape[1])[arm] for m in (x, z))
        z = z[:1, :1] if (z == z[:1, :1]).all() else z
        x, z = (np.ascontiguousarray(matrix.transpose(0, 3, 2, 1)) for matrix in (x, z))
        return x, z

    def true_components(self) -> Components:
        """The scenario's variances in the model's terms."""
        cohort, model = self.cohort, self.model
        lines = np.column_stack([np.ones(len(self._times)), self._times])
        change = np.linalg.lstsq(self._z, lines, rcond=None)[0] if model.mixed else np.zeros((0, 2))
        left = lines - self._z @ change
        spread = np.einsum("ra,ab,rb->", left, cohort.cov_re, left) / len(lines)
        by_arm = model.variance == "by-arm"
        if spread > 1e-9 * cohort.scale.min() or (np.ptp(cohort.scale) and not by_arm):
            raise SeqmixedError(
                f"The model ({model.describe()}) cannot represent the scenario's variances, so "
                "they cannot be taken as known. Widen the model, or use simulate with estimated "
                "variances to see what the mismatch does."
            )
        scale = cohort.scale if by_arm else cohort.scale[:1]
        return Components(scale[None], (change @ cohort.cov_re @ change.T / scale[0])[None])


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
