"""The fewest subjects that give a design its power."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from seqmixed import limits
from seqmixed.boundary.schedule import check_rising
from seqmixed.errors import SeqmixedError, check_number
from seqmixed.model.columns import match
from seqmixed.model.planned import by_arm
from seqmixed.monitor.plan import Plan
from seqmixed.planning.design import Design, design, one_look
from seqmixed.planning.measures import true_nulls
from seqmixed.planning.planned_trial import PlannedTrial, counts_subjects
from seqmixed.planning.power import ExpectedLooks
from seqmixed.planning.scenario import Scenario

_LARGE = 2400  # subjects an arm at which rounding no longer matters to the fractions


def sample_size(
    plan: Plan, scenario: Scenario, looks: Sequence[float], power: float = 0.9, *, goal: str = "any"
) -> Design:
    """The `design` with the fewest subjects that reaches ``power``, futility included.

    The scenario's ``subjects`` only set the ratio of the arms. The plan's ``total`` is replaced by
    that of the design found. Looks given as numbers of subjects keep their proportions.

    Parameters
    ----------
    goal
        What the power is to reject: ``"any"`` contrast, ``"all"`` of them, or a named one.

    Examples
    --------
    >>> from seqmixed import Model
    >>> plan = Plan(Model("y ~ arm", arm="arm"), control="a")
    >>> sample_size(plan, Scenario(means={"a": 0, "b": 1}), looks=[1], power=0.9).subjects
    23
    """
    if not isinstance(plan, Plan) or not isinstance(scenario, Scenario):
        raise SeqmixedError("Give a seqmixed.Plan, then a seqmixed.Scenario, then the looks.")
    target, times = check_number("power", power, plan.alpha, 0.9999), check_rising("looks", looks)
    times = times / times[-1] if counts_subjects(scenario, times) else times
    plan = plan if plan.timing == "calendar" else plan.replace(total=None, shares=None)
    ratio = by_arm("subjects", scenario.subjects, scenario.arms)

    def planned_trial(smallest: int) -> PlannedTrial:
        sizes = np.ceil(ratio / ratio.min() * smallest - 1e-9).astype(int).tolist()
        subjects = dict(zip(scenario.arms, sizes, strict=True)) if np.ptp(ratio) else smallest
        return PlannedTrial(plan, scenario.replace(subjects=subjects), times.tolist())

    @cache
    def enough(smallest: int) -> bool:
        try:
            return ExpectedLooks.of(planned_trial(smallest)).power(goal) >= target
        except SeqmixedError:  # too few subjects for the first look; all else was checked at large
            return False

    large = planned_trial(max(round(_LARGE * ratio.min() / ratio.max()), 2))
    goal = _check_goal(goal, large)
    expected = ExpectedLooks.of(large)
    start = _multiplier(expected, goal, target) * np.bincount(large.subjects.arm).min()
    most = int(limits.SUBJECTS * ratio.min() / ratio.max())
    found = planned_trial(_least(enough, min(max(math.ceil(start), 2), most), most))
    known = replace(expected, df=np.full(len(expected.df), np.inf))
    inflation = _multiplier(known, goal, target) / _multiplier(
        one_look(large, closed=True), goal, target
    )
    return replace(design(plan, found.scenario, times.tolist()), inflation=inflation)


def _check_goal(goal: str, planned_trial: PlannedTrial) -> str:
    names = planned_trial.family.names
    goal = match("goal", goal, ("any", "all", *names))
    null = true_nulls(planned_trial)
    hopeless = (
        null.all() if goal == "any" else null.any() if goal == "all" else null[names.index(goal)]
    )
    if hopeless:
        raise SeqmixedError(
            f"No size gives power to reject {goal}: the scenario makes a needed hypothesis true. "
            "Check the effects, and for a one-sided plan which direction is better."
        )
    return goal


def _multiplier(expected: ExpectedLooks, goal: str, target: float) -> float:
    """The factor on the subjects at which the power is reached, with boundaries held fixed."""

    @cache
    def gap(log_size: float) -> float:
        return expected.power(goal, math.exp(log_size)) - target

    distance = expected.family.weights @ expected.shifts()[-1]
    low = high = math.log(9 / (distance**2 / expected.variances[-1]).max())
    for _ in range(30):
        if gap(low) < 0 < gap(high):
            rough = len(expected.family.names) > 1
            return math.exp(brentq(gap, low, high, xtol=2e-4 if rough else 1e-9))
        low, high = (low - 0.5, low) if gap(low) >= 0 else (high, high + 0.5)
    raise SeqmixedError(
        f"No size gives power {target:g} to reject {goal}. A procedure that stops at the first "
        "rejection, or a futility bound, may end the trial too early for that."
    )


def _least(enough: Callable[[int], bool], start: int, most: int) -> int:
    """Gallop from ``start``, then bisect."""
    low, high, step = start - 1, start, 1
    while not enough(high):
        if high >= most:
            raise SeqmixedError(
                f"The design needs more than {most:,} subjects an arm. Check the effects."
            )
        low, high, step = high, min(high + step, most), step * 2
    while low >= 2 and enough(low):
        low, high, step = max(low - step, 1), low, step * 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high
