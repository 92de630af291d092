"""A design's information, power and expected size, by integration."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import check_number, listing
from seqmixed.faults import tolerating
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.settings import Inference
from seqmixed.monitor.wording import describe_plan
from seqmixed.notes import Note
from seqmixed.planning.cautions import integration_notes, planning_notes
from seqmixed.planning.design_table import (
    BOUNDS,
    HARM,
    design_table,
    on_effect_scale,
    shown,
    with_ratios,
)
from seqmixed.planning.looks import Looks
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.planning.power import ExpectedLooks, has_plain_analysis
from seqmixed.planning.scenario import Scenario
from seqmixed.planning.simulate import Simulation
from seqmixed.planning.stress import Stress
from seqmixed.planning.wording import describe_scales, describe_scenario, describe_total
from seqmixed.result import Block, PathLike, Result, Table, note_blocks


@dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """What `design` and `sample_size` return.

    The table has a row per look. Its counts are expected ones over all arms, and like its bounds
    they hold while nothing has been decided.

    - ``at``, ``fraction``: the look's time, and the fraction by which the plan spends alpha.
    - ``entered``, ``subjects``, ``completers``, ``observations``: those randomised, those with a
      row, those with a row at the last compared visit, and the rows.
    - ``information``, ``information_fraction``, ``df``: of the contrasts.
    - ``gain_over_completers``: for a model with a mean at each visit, the share by which the rows
      of the other subjects raise the information of the completers alone.
    - ``boundary``, ``nominal_p``, ``effect_boundary``: what rejects, as a z (or chi-square)
      value, as a p-value with the plan's sides, and as an estimate of the least precise contrast.
    - ``futility_bound``, ``futility_p``, ``effect_futility``: the same for futility, with a
      one-sided p-value.
    - ``harm_bound``, ``effect_harm``: a harm boundary, as a z value and as an estimate.
    - ``ratio_boundary``, ``ratio_futility``, ``ratio_harm``: the bounds on the effect as odds
      ratios, rate ratios or ratios of geometric means, if the model has those.
    - ``alpha_spent``, ``reject``, ``stop``: the level used so far, and the probabilities of a
      first rejection and of ending at that look.

    Attributes
    ----------
    looks
        The looks as times, or as shares or numbers of the subjects.
    subjects
        Per arm: a number, or a dict if the arms differ.
    total, plan
        The total for the plan's timing, and the plan with it filled in. A plan of plain means or
        straight lines that is timed by information gets none if its looks are times that end early;
        the summary says so, and ``plan.replace(total=total)`` fills it in.
    effects
        By arm, the true value of the model's estimand.
    power, power_each, power_all
        The probability of rejecting any contrast, each one, and all of them.
    expected_entered, expected_subjects, expected_observations
        Over all arms, when the trial and its arms stop as the plan says.
    expected_duration
        The mean time of the last look made; None if the scenario has no calendar.
    fixed_power, chi_square_power
        Of one test at the last look with known variances: the largest normal statistic, and
        the chi-square test of all contrasts.
    notes
        What was assumed, and warnings about the design.
    goal
        From `sample_size`: what the power was to reject.
    inflation
        From `sample_size`: the size relative to a trial with one look, with known variances.

    Examples
    --------
    >>> found = design(Plan(control="a"), Scenario(means={"a": 0, "b": 0.5}), [0.5, 1])
    >>> found.table()["nominal_p"].round(4).tolist()
    [0.0031, 0.049]
    """

    plan: Plan
    scenario: Scenario
    looks: tuple[float, ...]
    subjects: Any
    total: Any
    power: float
    power_each: pd.Series
    power_all: float
    expected_subjects: float
    expected_observations: float
    fixed_power: float
    chi_square_power: float
    results: Table
    notes: tuple[Note, ...]
    inflation: float | None = None
    goal: str = "any"
    effects: pd.Series = field(kw_only=True)
    expected_entered: float = field(kw_only=True)
    expected_duration: float | None = field(kw_only=True)
    _expected: ExpectedLooks = field(kw_only=True)

    def table(self) -> Table:
        return self.results.copy()

    def effect_boundaries(self) -> Table:
        """Each contrast's bounds in the units of its estimate, at its expected standard error.

        Returns
        -------
        pandas.DataFrame
            A row for each ``look`` and ``contrast``, with ``se``, ``effect_boundary`` and
            ``effect_futility``. A two-sided plan also rejects beyond the negative of the boundary.

        Examples
        --------
        >>> found = design(Plan(control="a"), Scenario(means={"a": 0, "b": 0.5}), [1])
        >>> found.effect_boundaries()["effect_boundary"].round(3).tolist()
        [0.392]
        """
        expected = self._expected
        looks, contrasts = expected.se.shape
        table = Table(
            {
                "look": np.repeat(np.arange(1, looks + 1), contrasts),
                "contrast": expected.family.names * looks,
                "se": expected.se.ravel(),
                "effect_boundary": on_effect_scale(expected, expected.upper).ravel(),
                "effect_futility": on_effect_scale(expected, expected.lower).ravel(),
            }
        )
        return with_ratios(table, self.plan)

    def power_at(self, *, size: float = 1.0, effect: float = 1.0) -> float:
        """The power of a larger or smaller trial, or at other effects, with the same fractions.

        Parameters
        ----------
        size
            The factor on the number of subjects.
        effect
            The factor on the differences between the arms. The variances stay as they are, which
            is only approximate for binary and count outcomes: use `design` with the other means.

        Returns
        -------
        float
            The probability of rejecting any contrast.

        Examples
        --------
        >>> found = design(Plan(control="a"), Scenario(means={"a": 0, "b": 0.5}), [0.5, 1])
        >>> round(found.power_at(effect=0), 3)
        0.05
        """
        expected = self._expected
        shifts = expected.shifts(check_number("size", size, 0), check_number("effect", effect))
        return expected.any_rejection(shifts)

    def report(
        self, path: PathLike, *, simulation: Simulation | None = None, stress: Stress | bool = False
    ) -> Path:
        """Write a self-contained HTML report for a protocol.

        Parameters
        ----------
        path
            The file to write.
        simulation
            A result of `simulate` to show beside the design.
        stress
            A result of `stress` to show, or True to run one for this design with its defaults.

        Returns
        -------
        pathlib.Path
            The file written.

        Examples
        --------
        >>> found = design(Plan(control="a"), Scenario(means={"a": 0, "b": 0.5}), [0.5, 1])
        >>> found.report("design.html")  # doctest: +SKIP
        """
        from seqmixed.report.html import design_report

        return design_report(self, path, simulation, stress)

    @property
    def verdict(self) -> str:
        """The size and power in a sentence."""
        size = f"{self.subjects} subjects an arm"
        if isinstance(self.subjects, dict):
            size = listing((f"{n} subjects on {arm}" for arm, n in self.subjects.items()), 20)
        goal = " to reject at least one contrast" if len(self.power_each) > 1 else ""
        if self.goal != "any" and goal:
            aimed = self.power_all if self.goal == "all" else self.power_each[self.goal]
            goal += (
                f", and {aimed:.1%} to reject {'all of them' if self.goal == 'all' else self.goal}"
            )
        last, ending = self.results.iloc[-1], ""
        if self.expected_duration is not None:
            ending = f", and ends at time {self.expected_duration:.4g} of {last['at']:.4g}"
        return (
            f"With {size}, the power is {self.power:.1%}{goal}. On average the trial uses "
            f"{self.expected_entered:,.0f} of {last['entered']:,.0f} subjects and "
            f"{self.expected_observations:,.0f} of {last['observations']:,.0f} observations"
            f"{ending}."
        )

    def sizes(self) -> Table:
        """When each look falls, and how much it has.

        Returns
        -------
        pandas.DataFrame
            The table's columns about time, counts and information, with the counts rounded.

        Examples
        --------
        >>> found = design(Plan(control="a"), Scenario(means={"a": 0, "b": 0.5}), [0.5, 1])
        >>> found.sizes()["subjects"].tolist()
        [50, 100]
        """
        counts: tuple[str, ...] = ("entered", "completers", "observations")
        if not self.scenario.repeated:
            counts = ("subjects",)
        shares = ("fraction", "information_fraction", "gain_over_completers")
        return shown(self.results, ("at", *counts, *shares))

    def _blocks(self) -> list[Block]:
        several = len(self.power_each) > 1
        each = pd.concat([self.power_each, pd.Series({"all of them": self.power_all})])
        fixed = (
            f"One look at the end, with known variances, has power {self.fixed_power:.1%} "
            f"({self.chi_square_power:.1%} by the chi-square test)."
        )
        if self.inflation is not None:
            fixed += f" The interim looks multiply the size by {self.inflation:.4f}."
        return [
            describe_plan(self.plan, self._expected.family),
            f"Scenario: {describe_scenario(self.scenario)}.",
            self.sizes(),
            shown(self.results, BOUNDS),
            shown(self.results, HARM) if self.plan.harm else "",
            describe_scales(self.plan, self.results, several),
            shown(self.results, ("alpha_spent", "reject", "stop")),
            each.rename_axis("contrast").reset_index(name="power") if several else "",
            fixed,
            describe_total(self.plan, self.total),
            *note_blocks(self.notes),
            self.verdict,
        ]


def design(plan: Plan, scenario: Scenario, looks: Looks) -> Design:
    """Information, boundaries, power and expected size of a plan under a scenario.

    Estimated variances are allowed for through the noncentral t (or F) distribution at each look;
    confirm small designs with `simulate`. If the model is not the truth, the power is that of the
    model's own test, and a note says so. Under robust inference, boundaries and power use the true
    covariance of the looks' estimates, with Bell and McCaffrey's degrees of freedom.

    Parameters
    ----------
    plan
        One without a ``total`` takes it from the scenario at the last look. One without a model
        is given the usual one for the scenario, with known variances.
    scenario
        The truth.
    looks
        The last is final.

        - A list of calendar times. Without repeated measures, ``entry`` or ``accrual``, they are
          shares of the subjects, or subjects per arm.
        - ``{"information": [0.5, 1]}``: fractions of the information at the end of follow-up.
        - ``{"completers": [60, 120]}``: subjects, over all arms, with a row at the last compared
          visit.

    Returns
    -------
    Design
        With a row for each look, the power, and the expected size and duration.

    Raises
    ------
    SeqmixedError
        If the model's standard errors would be more than 10% too small under the scenario, if
        dropout depends on an outcome that the model is not given, or if the plan allocates
        adaptively. `simulate` takes all three.

    Examples
    --------
    >>> from seqmixed import Model
    >>> plan = Plan(Model("y ~ arm", arm="arm"), control="a")
    >>> round(design(plan, Scenario(means={"a": 0, "b": 1}, subjects=22), looks=[1]).power, 4)
    0.8997
    """
    return design_of(PlannedTrial(plan, scenario, looks))


def design_of(trial: PlannedTrial) -> Design:
    """`design`, for arguments that are put together already."""
    expected = ExpectedLooks.of(trial)
    chances, looks = expected.chances(expected.shifts()), range(len(expected.upper))
    table, single = design_table(trial, expected, chances), one_look(trial, looks[-1])
    information = float(table["information"].iloc[-1])
    # Each count is arms by looks, like the chances that an arm's data end at a look.
    rows, subjects = np.array([trial.counts(look) for look in looks]).transpose(1, 2, 0)
    entered = np.array([trial.subjects.entered(trial.dates[look]) for look in looks]).T
    return Design(
        plan=_with_information(trial, information),
        scenario=trial.scenario,
        looks=tuple(trial.looks.tolist()),
        subjects=trial.scenario.sizes,
        total=trial.plan.total or information,
        effects=pd.Series(trial.effects, trial.subjects.arms, name="effect"),
        power=float(chances.first.sum()),
        power_each=pd.Series(chances.each, trial.family.names, name="power"),
        power_all=float(chances.every),
        expected_entered=float((chances.ending * entered).sum()),
        expected_subjects=float((chances.ending * subjects).sum()),
        expected_observations=float((chances.ending * rows).sum()),
        expected_duration=float(chances.stop @ table["at"])
        if trial.scenario.has_calendar
        else None,
        fixed_power=single.any_rejection(single.shifts()),
        chi_square_power=expected.chi_square_power(),
        results=table,
        notes=(*planning_notes(trial), *integration_notes(trial, expected.actual)),
        _expected=expected,
    )


def _with_information(trial: PlannedTrial, information: float) -> Plan:
    """The stated plan, with the last look's information as its total if no design could be that.

    A total changes how a simulation times its looks. So the plan stays without one where version
    0.1.0 left it so, which is for means or lines whose looks by time end before the last visit.
    """
    plan, scenario = trial.stated_plan, trial.scenario
    plain_looks = trial.schedule.kind == "time" and not scenario.by_visit
    if plan.total is not None or (plain_looks and has_plain_analysis(trial.plan)):
        return plan
    return plan.replace(total=information)


def one_look(trial: PlannedTrial, look: int = -1, *, closed: bool = False) -> ExpectedLooks:
    """The fixed-sample test at a look, with known variances. ``closed`` keeps a step-down."""
    plan = trial.plan
    kept = ("model", "control", "contrasts", "alpha", "sides", "better", "margin", "arms", "data")
    inference: Inference = plan.inference if plan.robust else "normal"
    with tolerating(bool(plan.faults)):
        simple = Plan(**{name: getattr(plan, name) for name in kept}, inference=inference)
        if closed and plan.procedure in ("stop", "bonferroni"):
            simple = replace(simple, procedure=plan.procedure)
    single = PlannedTrial(simple, trial.scenario, trial.looks[[look]].tolist())
    return ExpectedLooks.of(single).with_known_variances()
