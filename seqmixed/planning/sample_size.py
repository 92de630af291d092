"""The fewest subjects that give a design its power."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_number
from seqmixed.model.columns import match
from seqmixed.model.planned import by_arm
from seqmixed.monitor.plan import Plan
from seqmixed.planning.design import Design, design_of, one_look
from seqmixed.planning.entry import accrued_by
from seqmixed.planning.looks import Looks, Schedule
from seqmixed.planning.measures import true_nulls
from seqmixed.planning.planned_trial import PlannedTrial, check_plan_and_scenario
from seqmixed.planning.power import ExpectedLooks
from seqmixed.planning.scenario import Scenario
from seqmixed.result import Array

_LARGE = 2400  # subjects an arm at which rounding no longer matters to the fractions


def sample_size(
    plan: Plan, scenario: Scenario, looks: Looks, power: float = 0.9, *, goal: str = "any"
) -> Design:
    """The `design` with the fewest subjects that reaches ``power``, futility included.

    Parameters
    ----------
    plan
        Its ``total`` is replaced by that of the design found.
    scenario
        Its ``subjects`` only set the ratio of the arms. With ``entry`` the subjects enter over the
        same time whatever their number, and with ``accrual`` at the same rates.
    looks
        Times, or by ``"information"`` or ``"completers"``, as in `design`. Numbers of subjects or
        completers keep their proportions, and the last stands for the whole trial.
    power
        The probability of rejecting that is wanted.
    goal
        What the power is to reject: ``"any"`` contrast, ``"all"`` of them, or a named one.

    Returns
    -------
    Design
        With the size as ``subjects``, and a ``plan``, ``scenario`` and ``looks`` to simulate.

    Examples
    --------
    >>> from seqmixed import Model
    >>> plan = Plan(Model("y ~ arm", arm="arm"), control="a")
    >>> sample_size(plan, Scenario(means={"a": 0, "b": 1}), looks=[1], power=0.9).subjects
    23
    """
    check_plan_and_scenario(plan, scenario)
    target = check_number("power", power, plan.alpha, 0.9999)
    schedule = Schedule.of(looks).for_any_size(scenario)
    plan = plan if plan.timing == "calendar" else plan.replace(total=None, shares=None)
    ratio = _ratio(scenario)

    def planned_trial(smallest: int) -> PlannedTrial:
        return PlannedTrial(plan, _resized(scenario, smallest), schedule)

    @cache
    def enough(smallest: int) -> bool:
        try:
            return ExpectedLooks.of(planned_trial(smallest)).power(goal) >= target
        except SeqmixedError:  # too few subjects for the first look; all else was checked at large
            return False

    many = max(round(_LARGE / ratio.max()), 2)
    large = PlannedTrial(plan, _enlarged(scenario, many), schedule)
    goal = _check_goal(goal, large)
    expected = ExpectedLooks.of(large)
    start = math.ceil(_multiplier(expected, goal, target) * many)
    most, refusal = _most(scenario, schedule)
    found = planned_trial(_least(enough, min(max(start, 2), most), most, refusal))
    if scenario.accrual is not None:  # the size has changed the shape of the trial
        large = PlannedTrial(plan, _enlarged(found.scenario, many), schedule)
        expected = ExpectedLooks.of(large)
    with_looks = _multiplier(expected.with_known_variances(), goal, target)
    without = _multiplier(one_look(large, closed=True), goal, target)
    return replace(design_of(found), inflation=with_looks / without, goal=goal)


def _ratio(scenario: Scenario) -> Array:
    """Each arm's size over the smallest's."""
    shares = by_arm("subjects", scenario.ratio or scenario.subjects, scenario.arms)
    return shares / shares.min()


def _resized(scenario: Scenario, smallest: int) -> Scenario:
    """The scenario with so many subjects in its smallest arm."""
    ratio = _ratio(scenario)
    if scenario.ratio is not None or not np.ptp(ratio):
        return scenario.replace(subjects=smallest)
    sizes = np.ceil(ratio * smallest - 1e-9).astype(int).tolist()
    return scenario.replace(subjects=dict(zip(scenario.arms, sizes, strict=True)))


def _enlarged(scenario: Scenario, smallest: int) -> Scenario:
    """As `_resized`, but the subjects enter over the same time as before."""
    found = _resized(scenario, smallest)
    if not isinstance(scenario.accrual, Mapping):
        return found
    factor = smallest / by_arm("subjects", scenario.sizes, scenario.arms).min()
    return found.replace(accrual={time: rate * factor for time, rate in scenario.accrual.items()})


def _most(scenario: Scenario, schedule: Schedule) -> tuple[int, str]:
    """The largest size of the smallest arm that is worth trying, and why more will not do."""
    ratio = _ratio(scenario)
    most = int(limits.SUBJECTS / ratio.max())
    if isinstance(scenario.accrual, Mapping) and schedule.kind == "time":
        entered = accrued_by(scenario.accrual, schedule.values[-1])
        if entered < most * ratio.sum():
            return max(int(entered / ratio.sum()), 2), (
                f"At this accrual {entered:,.0f} subjects enter by the last look, too few for "
                "this power. Look later, or give the looks by information or by completers."
            )
    return most, f"The design needs more than {most:,} subjects an arm. Check the effects."


def _check_goal(goal: str, planned_trial: PlannedTrial) -> str:
    names = planned_trial.family.names
    goal = match("goal", goal, ("any", "all", *names))
    null = true_nulls(planned_trial)
    hopeless = {**dict(zip(names, null, strict=True)), "any": null.all(), "all": null.any()}[goal]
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

    low = high = math.log(9 / (expected.shifts().means[-1] ** 2).max())
    for _ in range(30):
        if gap(low) < 0 < gap(high):
            rough = len(expected.family.names) > 1 or expected.actual is not None
            rough |= expected.plan.procedure == "combination"
            return math.exp(brentq(gap, low, high, xtol=2e-4 if rough else 1e-9))
        if gap(low) >= 0:
            low, high = low - 0.5, low
        else:
            low, high = high, high + 0.5
    raise SeqmixedError(
        f"No size gives power {target:g} to reject {goal}. A procedure that stops at the first "
        "rejection, or a futility bound, may end the trial too early for that."
    )


def _least(enough: Callable[[int], bool], start: int, most: int, refusal: str) -> int:
    """Gallop from ``start``, then bisect."""
    low, high, step = start - 1, start, 1
    while not enough(high):
        if high >= most:
            raise SeqmixedError(refusal)
        low, high, step = high, min(high + step, most), step * 2
    while low >= 2 and enough(low):
        low, high, step = max(low - step, 1), low, step * 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high
