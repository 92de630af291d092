"""Arguments that are right alone and wrong together, but that release 0.1.0 let into records.

Each function yields messages for `seqmixed.faults.refuse_or_warn`.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtri

from seqmixed.boundary.boundaries import boundaries
from seqmixed.errors import SeqmixedError, listing
from seqmixed.monitor.contrasts import Family, family_as_written
from seqmixed.monitor.moments import as_number
from seqmixed.monitor.plan_checks import check_boundary
from seqmixed.monitor.settings import CALLABLE, PlanSettings

_TOO_HIGH = (
    "The binding futility bounds stop so many trials that too little probability is left to spend "
    "alpha on: a later look would reject a statistic that is itself futile. Lower the bounds, or "
    "make them non-binding."
)
_NO_COMMON_MARGIN = (
    "later_levels tests given the earlier statistics, as if every contrast lay on the margin, and "
    "no arm effects put all of these contrasts there. Leave out later_levels, or compare with a "
    "control."
)


def plan_faults(plan: PlanSettings, family: Family | None) -> Iterator[str]:
    """All that can be known when the plan is made. ``family`` is None if it names no arms."""
    yield from _futility_faults(plan)
    yield from _schedule_faults(plan)
    if plan.model is not None and plan.model.by_visit and not plan.model.target.visits:
        yield (
            f"The formula {plan.model.formula!r} has a mean for each visit, so an arm has no "
            "single slope. Give the model compare_at, the visit at which the arms are compared, or "
            "a window."
        )
    if family is None and not isinstance(plan.contrasts, str):
        yield from _refusal(lambda: check_boundary(plan, len(plan.contrasts)))
        family = family_as_written(plan.contrasts, plan.control)
    if family is not None:
        yield from family_faults(plan, family)
    elif plan.margin and plan.later_levels and plan.contrasts in ("pairwise", "rest"):
        yield _NO_COMMON_MARGIN


def family_faults(plan: PlanSettings, family: Family) -> Iterator[str]:
    """The faults that show once the contrasts' weights are known."""
    backwards = np.array(family.names)[reversed_contrasts(plan, family)]
    if len(backwards) and _acts_on_benefit(plan):
        yield (
            f"{listing(backwards, 20)} takes an arm from the control, so this plan would count "
            "harm as benefit. Write each contrast as arm minus control, and give the direction in "
            "which the outcome is good as better."
        )
    if plan.margin and plan.later_levels and not family.can_all_be_equal:
        yield _NO_COMMON_MARGIN


def reversed_contrasts(plan: PlanSettings, family: Family) -> np.ndarray:
    """By contrast, whether the user wrote it as the control minus other arms."""
    if isinstance(plan.contrasts, str) or family.control is None:
        return np.zeros(len(family.names), bool)
    added = family.weights > 0
    return np.asarray(added[:, family.control] & (added.sum(axis=1) == 1))


def _acts_on_benefit(plan: PlanSettings) -> bool:
    """Whether a decision takes the sign of a contrast to tell benefit from harm."""
    if plan.futility or plan.procedure == "directional":
        return True
    return plan.sides == 1 and bool(plan.better or plan.margin or plan.favours_arms or plan.binding)


def _futility_faults(plan: PlanSettings) -> Iterator[str]:
    rule = plan.futility
    if rule is None:
        return
    if rule.effect is not None and plan.sign * rule.effect + plan.margin < 0:
        beyond = " by more than the margin" if plan.margin else ""
        yield (
            f"The futility rule assumes an effect of {rule.effect:g}, which is harm{beyond} when "
            f"{plan.better or 'higher'} is better, so nearly every trial would be futile. The "
            f"effect is arm minus control: for a benefit, give effect={-rule.effect:g}."
        )
    if rule.binding and rule.beta is None and _leaves_too_little(plan):
        yield _TOO_HIGH


def _leaves_too_little(plan: PlanSettings) -> bool:
    """Whether a boundary would fall below zero, or below a binding bound that came before it."""
    rule = plan.futility
    interim_looks = len(plan.fractions) - 1 if plan.fractions else None
    bounds = (rule.bounds or ())[:interim_looks]
    if max(bounds, default=-np.inf) >= -ndtri(plan.alpha):
        return True  # fewer than alpha of all trials pass that look, whenever it falls
    if plan.fractions is None or plan.spending == CALLABLE or rule.effect is not None:
        return False
    try:
        planned = boundaries(
            plan.fractions,
            plan.alpha,
            spending=plan.spending,
            shape=plan.shape,
            calibrate=plan.calibrate,
            futility=rule,
        )
    except SeqmixedError as error:
        return "binding" in str(error)
    highest_before = np.maximum.accumulate(np.append(0, planned.lower[:-1]))
    return bool(np.any(planned.upper < highest_before))


def _schedule_faults(plan: PlanSettings) -> Iterator[str]:
    looks = len(plan.fractions or ())
    yield from _refusal(lambda: plan.check_looks(looks))
    betas = plan.futility.spending if plan.futility else ""
    if not isinstance(betas, str) and len(betas) < looks - 1:
        yield (
            f"The futility rule spends beta at {len(betas)} of the {looks} planned looks. Give "
            "its cumulative level at each."
        )
    if plan.timing == "calendar" and plan.total is not None:
        start = plan.start or 0
        if as_number(plan.total) <= as_number(start):
            yield f"Calendar time starts at {start}, so the total, {plan.total}, must be later."


def _refusal(check: Callable[[], None]) -> Iterator[str]:
    """The message of a check that would otherwise fail only in the course of the trial."""
    try:
        check()
    except SeqmixedError as error:
        yield str(error)
