"""Looking ahead from a running trial: conditional power, and the next cohort's split."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from seqmixed.boundary.recursion import exit_probabilities
from seqmixed.boundary.schedule import complete_schedule
from seqmixed.boundary.tails import z_of_t
from seqmixed.errors import SeqmixedError
from seqmixed.monitor.allocation import Allocation, Position, split_cohort
from seqmixed.monitor.alpha_spent import check_can_spend
from seqmixed.monitor.amendment import growth
from seqmixed.monitor.evidence import one_more_look
from seqmixed.monitor.final_estimates import was_estimable
from seqmixed.monitor.look import Look, resume
from seqmixed.monitor.next_stage import combined_power
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.plan_faults import reversed_contrasts
from seqmixed.monitor.rules import Monitor
from seqmixed.monitor.timing import planned_counts
from seqmixed.result import Array, Table


def conditional_powers(
    plan: Plan, amended: Plan, looks: Sequence[Look], effect: float | None, planned_looks: bool
) -> Table:
    """See `Trial.conditional_power`. ``plan`` held at the last look, and ``amended`` holds now."""
    monitor, last = resume(plan, looks[0].arms, looks), looks[-1]
    _check_has_power(monitor, last, planned_looks)
    table = last.results
    undecided = (table["decision"] == "continue").to_numpy() | monitor.can_overrule[0]
    undecided |= (table["decision"] == "futile").to_numpy()
    chosen = undecided & was_estimable(last) & ~monitor.withdrawn_contrasts[0]
    monitor.overrule(chosen[None])
    information = last.memory["information"]
    if information is not None:
        information = np.array([information]) / growth(plan, amended, monitor.family)
    t, _ = monitor.information_and_drift(table["se"].to_numpy()[None], information, None)
    if monitor.combination is not None:
        final = np.full(t.shape, monitor.combination.boundaries[-1])
        power_at = partial(_combined_power, monitor, table, t[0])
    else:
        ahead = looks_ahead(monitor, t, planned_looks)
        final, power_at = ahead.upper[-1:], partial(_power, monitor, table, ahead)
    side = plan.sign if plan.sides == 1 else 1  # as in a look's table
    columns = {
        "contrast": table["contrast"],
        "effect": table["estimate"] if effect is None else effect,
        "information_fraction": t[0],
        "final_boundary": side * final[0],
        "conditional_power": power_at(effect),
    }
    if effect is None and plan.effect is not None:
        columns |= {"design_effect": plan.effect, "design_power": power_at(plan.effect)}
    return Table(columns)[chosen].reset_index(drop=True)


def _check_has_power(monitor: Monitor, last: Look, planned_looks: bool) -> None:
    plan = monitor.plan
    restarted = plan.procedure == "conditional" and "reject" in set(last.results["decision"])
    if monitor.family.omnibus or restarted or plan.statistic == "increment" or plan.recalibrated:
        raise SeqmixedError(
            "Conditional power needs cumulative contrasts on a spending boundary. For a given "
            "final boundary, use seqmixed.conditional_power."
        )
    if not plan.independent_increments:
        raise SeqmixedError(
            "Conditional power needs independent increments, which robust inference does not have. "
            "For a rough figure that assumes them, use seqmixed.conditional_power."
        )
    if planned_looks and plan.binding and plan.futility.bounds is None:
        raise SeqmixedError(
            "This plan's binding bounds at the looks to come are not known yet. Use looks='next'."
        )


class _Ahead(NamedTuple):
    """The looks to come. Each array is looks by contrasts, and ``t`` starts with the present."""

    t: Array
    upper: Array
    lower: Array


def looks_ahead(monitor: Monitor, t: Array, planned_looks: bool) -> _Ahead:
    """One final look, or the planned ones spread over the information that is left."""
    plan, done = monitor.plan, monitor.look + 1
    planned = np.array(plan.fractions or ())
    if not planned_looks or len(planned) <= done + 1:
        shares = np.vstack([t, np.ones(t.shape)])
        return _Ahead(shares, monitor.final_boundary(t), np.full(t.shape, -np.inf))
    check_can_spend(plan)
    thresholds, inputs = monitor.thresholds, monitor.thresholds.history[-1]
    fractions = complete_schedule(np.full(done, inputs.fraction[0]), planned)[done:]
    left = (1 - np.append(inputs.fraction, fractions)) / (1 - inputs.fraction[0])
    shares = 1 - left[:, None] * (1 - t)  # of the final information
    upper = np.full((len(fractions), t.shape[1]), np.inf)
    lower = -upper
    for k, fraction in enumerate(fractions[:, None]):
        level = np.full(1, monitor.spending.total)
        if k + 1 < len(fractions):
            level = monitor.spending.level(done + k, fraction, inputs.fraction, inputs.level)
            if plan.binding:
                lower[k] = plan.futility.bound(done + k)
        joint = one_more_look(inputs.joint, np.full(1, shares[k].mean() / shares[k + 1].mean()))
        inputs = inputs._replace(joint=joint, fraction=fraction, level=level, lower=lower[k, :1])
        thresholds = thresholds.with_look(inputs)
        for sequence, rows, members in monitor.sequences(np.zeros(1, int), done + k):
            tested = np.isin(range(len(members)), thresholds.tested(sequence, done + k))
            upper[k, members & tested] = thresholds.boundary(sequence, rows)[0]
    return _Ahead(shares, upper, lower)


def _power(monitor: Monitor, table: Table, ahead: _Ahead, effect: float | None) -> Array:
    """By contrast, the probability that its score, going on from here, crosses a boundary."""
    plan, t = monitor.plan, ahead.t[0]
    z = plan.sign * z_of_t(table["statistic"].to_numpy(), table["df"].to_numpy())
    drift = z / np.sqrt(t)  # the mean of the last statistic
    if effect is not None:
        drift = (plan.sign * effect + plan.margin) / (table["se"].to_numpy() * np.sqrt(t))
    if plan.sides == 2:  # benefit takes the control minus an arm the other way
        turned = np.where(reversed_contrasts(plan, monitor.family), -1, 1)
        z, drift = turned * z, turned * drift
    # The boundaries as limits on the standardised increment from now on.
    gained, root = ahead.t[1:] - t, np.sqrt(ahead.t[1:])
    floor = -ahead.upper if plan.sides == 2 else ahead.lower
    lower, upper = (np.array([floor, ahead.upper]) * root - z * np.sqrt(t)) / np.sqrt(gained)
    power = np.full(len(t), np.nan)
    for h in np.flatnonzero(np.isfinite(z)):
        mean = drift[h] * np.sqrt(gained[:, h])
        below, above = exit_probabilities(gained[:, h], lower[:, h], upper[:, h], mean)
        either_way = plan.sides == 2 and plan.better is None
        power[h] = above.sum() + below.sum() if either_way else above.sum()
    return power


def _combined_power(monitor: Monitor, table: Table, t: Array, effect: float | None) -> Array:
    effects = table["estimate"].to_numpy() if effect is None else np.full(len(t), effect)
    return combined_power(monitor, effects, (1 / t - 1) / table["se"].to_numpy() ** 2)


def allocate(
    rule: Allocation,
    monitor: Monitor,
    effects: Array,
    subjects: Array,
    planned: Array | None,
    cohort: int,
) -> Array:
    """Split a cohort in each of the monitor's trials, from every look's arm effects."""
    plan, family, history = monitor.plan, monitor.family, monitor.thresholds.history
    rule.check_arms(len(family.arms), family.control)
    joint, sizes = history[-1].joint, subjects
    cov = joint[:, -1, :, -1]
    if planned is not None and plan.design is not None:  # a subject with every visit
        cov, sizes = planned, planned_counts(plan.replace(timing="subjects"), family.arms)[None]
    base = family.control or 0
    if plan.margin and family.control is None:  # the margin favours the other arm
        base = int(family.weights[0].argmin())
    # The variance of each arm's difference from the base, then the same for one subject in each.
    differences = np.einsum("taa->ta", cov) + cov[:, base, base, None] - 2 * cov[:, base]
    relative = differences / (1 / sizes + 1 / sizes[:, base, None])
    levels = np.column_stack(np.broadcast_arrays(*(inputs.level for inputs in history)))
    position = Position(
        benefit=plan.sign * effects,
        joint=joint,
        subjects=subjects,
        open_arms=monitor.open_arms,
        information=(len(family.arms) - 1) / relative.sum(axis=1),
        levels=levels,
        alpha=monitor.spending.total,
        sides=plan.sides,
        control=base,
        margin=plan.margin,
    )
    return split_cohort(rule, position, cohort)
