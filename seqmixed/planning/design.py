"""A design's information, power and expected size, by integration."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.boundary.tails import f_of_z
from seqmixed.errors import check_number
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.wording import describe_plan
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.planning.power import ExpectedLooks
from seqmixed.planning.scenario import Scenario
from seqmixed.planning.simulate import Simulation
from seqmixed.result import Block, PathLike, Result, Table


@dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """What `design` and `sample_size` return. The table has a row per look.

    In it, ``boundary`` and ``futility_bound`` are on the z (or chi-square) scale while nothing has
    been rejected, ``reject`` is the probability of a first rejection at that look, and ``stop``
    that of ending there.

    Attributes
    ----------
    subjects
        Per arm: a number, or a dict if the arms differ.
    total, plan
        The total for the plan's timing, and the plan with it filled in.
    power, power_each, power_all
        The probability of rejecting any contrast, each one, and all of them.
    expected_subjects, expected_observations
        Over all arms, when the trial and its arms stop as the plan says.
    fixed_power, chi_square_power
        Of one test at the last look with known variances: the largest normal statistic, and
        the chi-square test of all contrasts.
    notes
        Warnings about the design.
    inflation
        From `sample_size`: the size relative to a trial with one look, with known variances.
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
    notes: tuple[str, ...]
    inflation: float | None = None
    _expected: ExpectedLooks = field(kw_only=True)

    def table(self) -> Table:
        return self.results.copy()

    def power_at(self, *, size: float = 1.0, effect: float = 1.0) -> float:
        """The power with ``size`` times the subjects and ``effect`` times the arms' differences."""
        expected = self._expected
        shifts = expected.shifts(check_number("size", size, 0), check_number("effect", effect))
        return expected.any_rejection(shifts)

    def report(self, path: PathLike, *, simulation: Simulation | None = None) -> Path:
        """Write a self-contained HTML report for a protocol, with a simulation if one is given."""
        from seqmixed.report.html import design_report

        return design_report(self, path, simulation)

    @property
    def verdict(self) -> str:
        """The size and power in a sentence."""
        size = f"{self.subjects} subjects an arm"
        if isinstance(self.subjects, dict):
            size = ", ".join(f"{n} subjects on {arm}" for arm, n in self.subjects.items())
        some = " to reject at least one contrast" * (len(self.power_each) > 1)
        last = self.results.iloc[-1]
        return (
            f"With {size}, the power is {self.power:.1%}{some}. On average the trial uses "
            f"{self.expected_subjects:,.1f} of {last['subjects']:,.0f} subjects and "
            f"{self.expected_observations:,.1f} of {last['observations']:,.0f} observations."
        )

    def _blocks(self) -> list[Block]:
        table = self.results.dropna(axis=1, how="all").drop(columns=["information", "df"])
        each = pd.concat([self.power_each, pd.Series({"all of them": self.power_all})])
        powers = each.rename_axis("contrast").reset_index(name="power")
        fixed = (
            f"One look at the end, with known variances, has power {self.fixed_power:.1%} "
            f"({self.chi_square_power:.1%} by the chi-square test)."
        )
        if self.inflation is not None:
            fixed += f" The interim looks multiply the size by {self.inflation:.4f}."
        total = f"{self.total:.6g}" if isinstance(self.total, float) else self.total
        return [
            describe_plan(self.plan, self._expected.family),
            str(self.scenario).replace("\n", " "),
            table.rename(columns={"information_fraction": "information"}),
            powers if len(self.power_each) > 1 else "",
            fixed,
            f"The plan's total is {total}.",
            *self.notes,
            self.verdict,
        ]


def design(plan: Plan, scenario: Scenario, looks: Sequence[float]) -> Design:
    """Information, boundaries, power and expected size of a plan under a scenario.

    The variances are the scenario's. Kenward-Roger and multivariate t inference are allowed for
    through the noncentral t (or F) distribution at each look; confirm small designs with
    `simulate`. ``looks`` and a missing ``total`` are as there.

    Examples
    --------
    >>> from seqmixed import Model
    >>> plan = Plan(Model("y ~ arm", arm="arm"), control="a")
    >>> round(design(plan, Scenario(means={"a": 0, "b": 1}, subjects=22), looks=[1]).power, 4)
    0.8997
    """
    planned_trial = PlannedTrial(plan, scenario, looks)
    expected = ExpectedLooks.of(planned_trial)
    chances, family, made = (
        expected.chances(expected.shifts()),
        planned_trial.family,
        len(expected.upper),
    )
    rows, subjects = np.array([planned_trial.counts(look) for look in range(made)]).swapaxes(0, 1)
    information, rank = (1 / expected.variances).mean(axis=1), len(family.weights)
    columns = {
        "look": np.arange(1, made + 1),
        "at": planned_trial.looks[:made],
        "subjects": subjects.sum(axis=1),
        "observations": rows.sum(axis=1),
        "fraction": expected.fractions,
        "information": information,
        "information_fraction": information / information[-1],
        "df": expected.df,
        "boundary": rank * f_of_z(expected.upper, rank, np.inf)
        if family.omnibus
        else expected.upper,
        "futility_bound": np.where(np.isfinite(expected.lower), expected.lower, np.nan),
        "alpha_spent": expected.levels,
        "reject": chances.first,
        "stop": chances.stop,
    }
    single = one_look(planned_trial, made - 1)
    return Design(
        plan=planned_trial.plan,
        scenario=scenario,
        looks=tuple(planned_trial.looks.tolist()),
        subjects=scenario.subjects,
        total=planned_trial.plan.total or float(information[-1]),
        power=float(chances.first.sum()),
        power_each=pd.Series(chances.each, family.names, name="power"),
        power_all=float(chances.every),
        expected_subjects=float((chances.ending * subjects.T).sum()),
        expected_observations=float((chances.ending * rows.T).sum()),
        fixed_power=single.any_rejection(single.shifts()),
        chi_square_power=expected.chi_square_power(),
        results=Table(columns),
        notes=planned_trial.notes(),
        _expected=expected,
    )


def one_look(planned_trial: PlannedTrial, look: int = -1, *, closed: bool = False) -> ExpectedLooks:
    """The fixed-sample test at a look, with known variances. ``closed`` keeps a step-down."""
    plan = planned_trial.plan
    kept = ("model", "control", "contrasts", "alpha", "sides", "better", "margin", "arms")
    simple = Plan(**{name: getattr(plan, name) for name in kept}, inference="normal")
    if closed and plan.procedure in ("stop", "bonferroni"):
        simple = replace(simple, procedure=plan.procedure)
    return ExpectedLooks.of(
        PlannedTrial(simple, planned_trial.scenario, planned_trial.looks[[look]].tolist())
    )
