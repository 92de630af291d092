"""Looking ahead from a running trial: conditional power, and the next cohort's split."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from seqmixed.boundary.futility import final_mean
from seqmixed.boundary.tails import z_of_t
from seqmixed.errors import SeqmixedError
from seqmixed.monitor.allocation import Allocation, Position, split_cohort
from seqmixed.monitor.final_estimates import was_estimable
from seqmixed.monitor.look import Look, resume
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.plan_faults import reversed_contrasts
from seqmixed.monitor.rules import Monitor
from seqmixed.monitor.timing import planned_counts
from seqmixed.result import Array, Table


def conditional_powers(plan: Plan, looks: Sequence[Look], effect: float | None) -> Table:
    """See `Trial.conditional_power`."""
    monitor, last = resume(plan, looks[0].arms, looks), looks[-1]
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
    table = last.results
    undecided = table["decision"].isin(["continue", "futile"]).to_numpy()
    chosen = undecided & was_estimable(last) & ~monitor.withdrawn_contrasts[0]
    monitor.overrule(chosen)
    information = last.memory["information"]
    if information is not None:
        information = np.array([information])
    t, drift = monitor.information_and_drift(table["se"].to_numpy()[None], information, effect)
    final, spread = monitor.final_boundary(t), np.sqrt(1 - t)
    z = z_of_t(table["statistic"].to_numpy(), table["df"].to_numpy())
    mean = final_mean(plan.sign * z, t, drift)
    if plan.sides == 2:  # benefit takes the control minus an arm the other way
        mean = np.where(reversed_contrasts(plan, monitor.family), -mean, mean)
    power = ndtr((mean - final) / spread)
    if plan.sides == 2 and plan.better is None:
        power += ndtr((-mean - final) / spread)
    side = plan.sign if plan.sides == 1 else 1  # as in a look's table
    columns = {
        "contrast": table["contrast"],
        "effect": table["estimate"] if effect is None else effect,
        "information_fraction": t[0],
        "final_boundary": side * final[0],
        "conditional_power": power[0],
    }
    return Table(columns)[chosen].reset_index(drop=True)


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
