"""A plan, a scenario and a schedule of looks, put together."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.choice import estimator_of, estimator_with_link
from seqmixed.model.estimates import Estimates, variances
from seqmixed.model.planned import PlannedDesign, planned_rows
from seqmixed.model.rows import PlannedRows
from seqmixed.model.sample import estimable
from seqmixed.model.solution import check_not_zero, has_reached
from seqmixed.model.truth import Truth
from seqmixed.monitor.alpha_spent import check_can_spend
from seqmixed.monitor.plan import Plan
from seqmixed.planning.effects import true_effects
from seqmixed.planning.looks import Looks, Schedule, look_dates
from seqmixed.planning.scenario import Scenario
from seqmixed.planning.stand_in import stand_in_model
from seqmixed.planning.subjects import SAME_DAY, PlannedSubjects, for_model
from seqmixed.planning.typical import Information, TypicalSubjects
from seqmixed.result import Array


def check_plan_and_scenario(plan: Plan, scenario: Scenario) -> None:
    """Refuse arguments in the wrong order."""
    if not isinstance(plan, Plan) or not isinstance(scenario, Scenario):
        raise SeqmixedError("Give a seqmixed.Plan, then a seqmixed.Scenario, then the looks.")


class PlannedTrial:
    """The subjects, the true effects and the calendar of a planned trial.

    Attributes
    ----------
    stated_plan
        The user's plan, with its total filled in.
    plan, model
        What is applied to the data. For a plan without a model, they have a stand-in.
    declared
        The plan's ``data.baseline``, if it has one.
    effects, effect_words
        The true value of the estimand in each arm, and what it is.
    schedule, looks, dates
        The looks as they were given, as times or numbers of subjects, and on the calendar.
    in_waves
        Whether ``scenario`` was given an entry in waves, since the user's had none.
    completing
        By visit that gives rows, whether a row there makes a subject a completer.
    due
        By look, as in `PlannedDesign`.
    """

    def __init__(self, plan: Plan, scenario: Scenario, looks: Looks | Schedule) -> None:
        check_plan_and_scenario(plan, scenario)
        check_can_spend(plan)
        scenario = for_model(scenario, plan.model)
        self.scenario, self.schedule = scenario, Schedule.of(looks)
        plan.check_looks(len(self.schedule.values))
        self.model = plan.model or stand_in_model(scenario)
        self.estimator = estimator_of(self.model, plan.robust)
        self.declared = plan.recipe.baseline if plan.model else None
        arms = plan.arms or scenario.arms
        self.subjects = PlannedSubjects.of(scenario, arms, self.model, self.declared)
        self.family = plan.family(self.subjects.arms)
        self.typical = TypicalSubjects(self.model, self.subjects)
        self._check_estimand()
        self.effects, self.effect_words = true_effects(
            self.model, scenario, self.subjects, self.typical
        )
        self.completing = self._completing_visits(plan)
        self.in_waves = self._needs_waves()
        self.looks, dates = self._enter_in_waves() if self.in_waves else self._looks_and_dates()
        self.dates = dates + SAME_DAY
        self.due = [self.subjects.due(date) for date in self.dates]
        self._check_first_look()
        self.plan = self.stated_plan = plan if plan.total is not None else self._with_total(plan)
        if plan.model is None:
            self.plan = self.stated_plan.replace(model=self.model, inference="normal")

    def _check_estimand(self) -> None:
        functions, blind = self.typical.rows.functions, self.typical.blind
        names, weights = self.family.names, self.family.weights
        if not estimable(weights, blind).all():
            raise SeqmixedError(
                "The scenario's visits cannot estimate the contrasts under "
                f"{self.model.formula!r}: columns that they need are aliased with others, or "
                "empty. Add visits, or take a term out of the formula."
            )
        check_not_zero(self.model, names, weights, functions @ functions.T, blind)

    def _needs_waves(self) -> bool:
        """Whether everybody enters at once, so that all the looks would fall on one day."""
        scenario, model, (kind, values, _) = self.scenario, self.model, self.schedule
        at_once = scenario.repeated and not scenario.states_entry
        comes_at_one_visit = kind == "completers" or model.by_visit or model.time is None
        return at_once and kind != "time" and len(values) > 1 and comes_at_one_visit

    def _enter_in_waves(self) -> tuple[Array, Array]:
        """Give the scenario an entry that leaves nobody in follow-up at a look."""
        at_end = float(self._completers(self.subjects.due(np.inf)).sum())
        entry, dates = self.schedule.waves(self.subjects.truth.visits, at_end)
        self.scenario = self.scenario.replace(entry=entry)
        self.subjects = PlannedSubjects.of(
            self.scenario, self.subjects.arms, self.model, self.declared
        )
        return dates, dates

    def _looks_and_dates(self) -> tuple[Array, Array]:
        kind, values, _ = self.schedule
        if kind == "time":
            return values, look_dates(self.scenario, values)

        def reached(date: float) -> float:
            return self._amount(self.subjects.due(date + SAME_DAY))

        dates = self.schedule.dates(self.subjects.date, reached)
        return dates, dates

    def _check_first_look(self) -> None:
        due, repeated = self.due[0], self.scenario.repeated
        needs_second_visit = repeated and not self.model.compare_at
        if due.sum(axis=1).min() < 2 or (needs_second_visit and not due[:, 1:].any(axis=1).all()):
            lack = ", or no second visit" if repeated else ""
            raise SeqmixedError(
                f"At the first look ({self.looks[0]:g}) an arm has fewer than two subjects{lack}. "
                "Look later."
            )
        if not self._can_estimate(due):
            raise SeqmixedError(
                f"At the first look ({self.looks[0]:g}) an arm has nobody at a visit that the "
                f"{self.model.estimand()} need. Look later, or give the looks by information or "
                "by completers."
            )

    def _can_estimate(self, due: Array) -> bool:
        subjects = self.subjects
        reached = subjects.design.rows_by_visit(subjects.arms, due)[:, subjects.analysed] > 0
        return bool(reached.any()) and self.typical.can_estimate(self.family.weights, reached)

    def shares_reached(self) -> tuple[Array, Array]:
        """By look, the shares of the final information or completers: as asked, and as expected."""
        end, *reached = map(self._amount, [self.subjects.due(np.inf), *self.due])
        return self.schedule.shares(end), np.array(reached) / end

    def _amount(self, due: Array) -> float:
        """The completers or the information, whichever the looks are given by."""
        if self.schedule.kind == "completers":
            return float(self._completers(due).sum())
        return self.true_information(due)

    def counts(self, look: int) -> tuple[Array, Array]:
        """By arm at a look: the expected rows, and subjects with at least one."""
        design, arms, due = self.subjects.design, self.subjects.arms, self.due[look]
        return design.observations(arms, due), design.subjects_seen(arms, due)

    def _completing_visits(self, plan: Plan) -> Array:
        """`completing`, by the rule of a real look."""
        times, model = self.subjects.times, self.model
        last = times[-1]
        if model.time is not None and (named := model.target.visits or model.visits):
            last = min(last, self.typical.population.matrices.times_at(named).max())
        will_have_design = plan.design or (plan.total is None and needs_information(plan))
        return has_reached(times, last, model, times.tolist() if will_have_design else ())

    def completers(self, look: int) -> Array:
        """By arm, the expected subjects with a row at the last compared visit."""
        return self._completers(self.due[look])

    def _completers(self, due: Array) -> Array:
        return self.subjects.design.subjects_seen(self.subjects.arms, due, self.completing)

    @cached_property
    def information(self) -> Information:
        """At the true covariance or, for a model with a link, at the final working one."""
        subjects = self.subjects
        if (estimator := estimator_with_link(self.model)) is not None:
            patterns = subjects.design.patterns(subjects.arms, subjects.due(np.inf))
            working = estimator.working_model(subjects.truth, self.typical.rows.rows, *patterns)
            return Information(self.typical, working.covariance.mean(axis=1))
        return Information(self.typical, self.typical.truth.covariance())

    def true_information(self, due: Array, *, completers_only: bool = False) -> float:
        """The contrasts' mean information at the true covariance; 0 until all are estimable."""
        patterns, counts = self.subjects.design.patterns(self.subjects.arms, due)
        if completers_only:
            counts = counts * patterns[:, self.completing].any(axis=1)
        if not self._can_estimate(due) or not counts.any():
            return 0.0
        cov = self.information.cov(patterns, counts)
        return float((1 / variances(self.family.weights, cov)).mean())

    def _with_total(self, plan: Plan) -> Plan:
        """The total and the shares as the last look has them."""
        if plan.timing == "calendar":
            return plan.replace(total=float(self.looks[-1]))
        rows, subjects = self.counts(-1)
        counted = {"observations": rows, "completers": self.completers(-1)}
        planned = counted.get(plan.timing, subjects) if plan.model else subjects
        uneven = dict(zip(self.subjects.arms, planned, strict=True)) if np.ptp(planned) else None
        if plan.model is None:
            at_end = self.true_information(self.due[-1])
            return plan.replace(timing="information", total=at_end, shares=plan.shares or uneven)
        complete = self.due[-1][:, -1].sum() == len(self.subjects.arm)
        has_design = self.model.time is not None or not self.scenario.repeated
        if complete and has_design and needs_information(plan):
            return plan.replace(total=self._design_as_total().to_dict())
        total = None if plan.timing == "information" else planned.sum()
        return plan.replace(total=total, shares=plan.shares or uneven)

    def _design_as_total(self) -> PlannedDesign:
        """The scenario's design, with a visit for each label if the model's visits have labels."""
        subjects, design = self.subjects, self.subjects.design
        labels = subjects.roles.visit_labels
        if labels is None or len(labels) == len(design.visits):
            return design
        gone = 1 - design.retention(subjects.arms)[:, subjects.analysed]
        dropout = dict(zip(subjects.arms, gone.tolist(), strict=True)) if gone.any() else 0.0
        return replace(design, visits=subjects.visits.tolist(), dropout=dropout, skip=0)

    def expected_rows(self, look: int | None = None) -> PlannedRows:
        """The expected rows at a look; by default at the plan's end."""
        population = self.typical.population
        if look is None and self.plan.design is not None:
            return planned_rows(population, self.plan.design)
        due = self.due[-1 if look is None else look]
        return _without_empty_columns(planned_rows(population, self.subjects.design, due))

    def at_truth(self, look: int | None = None, truth: Truth | None = None) -> Estimates:
        """The covariance and degrees of freedom of `expected_rows`, at the true variances."""
        truth = truth or (self.subjects.truth if self.subjects.linked else self.typical.truth)
        return self.estimator.at_truth(truth, self.typical.rows.rows, self.expected_rows(look))


def _without_empty_columns(planned: PlannedRows) -> PlannedRows:
    """Without the columns of visits that nobody has reached, as a real look would fit them."""
    rows, functions = planned
    values, vectors = np.linalg.eigh(rows.x.T @ rows.x)
    kept = vectors[:, values > 1e-11 * values[-1]]
    if kept.shape[1] == len(values):
        return planned
    return PlannedRows(replace(rows, x=rows.x @ kept), functions @ kept)


def needs_information(plan: Plan) -> bool:
    """Whether the rules use the information at the planned end."""
    by_power = plan.futility is not None and plan.futility.conditional_power is not None
    return bool(plan.timing == "information" or by_power or plan.recalibrated or plan.allocation)
