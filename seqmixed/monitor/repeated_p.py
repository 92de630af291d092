"""Repeated p-values: the smallest alpha at which the same plan would reject at this look.

They follow Jennison and Turnbull (2000), chapter 9. Each takes a search over alpha, with all the
boundaries so far solved anew at every step.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from seqmixed.boundary.tails import FARTHEST, z_of_f, z_of_t, z_of_tail
from seqmixed.monitor.alpha_spent import planned_spending
from seqmixed.monitor.combination import single_boundaries
from seqmixed.monitor.evidence import against_boundary
from seqmixed.monitor.look import Look, resume
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.rules import NEVER, Monitor
from seqmixed.monitor.sequences import TestSequence, sequence_after
from seqmixed.monitor.timing import NEARLY_ALL
from seqmixed.result import Array, Table

COLUMN = "p_repeated"
_IN_A_LOOK = 12  # looks times contrasts, beyond which a look leaves the search to be asked for
_POINTS = 512  # of an integral over several contrasts; they move a p-value by under 1% of itself
_SMALLEST, _LARGEST = 1e-30, 0.999
_LARGEST_SHAPE = 0.49  # the highest level to which a shape can be fitted


def for_new_look(monitor: Monitor, table: Table, earlier: Sequence[Look]) -> Array:
    """The column of the look that the monitor has just made; blank where it would be slow."""
    if monitor.combination is None and (monitor.look + 1) * len(table) > _IN_A_LOOK:
        return np.full(len(table), np.nan)
    before = np.full(len(table), np.nan)
    if (monitor.decisions.rejected_at < monitor.look).any():
        before = of_looks(monitor.plan, earlier)[-1]
    return _at_look(monitor, table, before)


def of_looks(plan: Plan, looks: Sequence[Look]) -> Array:
    """Looks by contrasts: the recorded values, with those that a look left out worked out now."""
    found = [np.full(len(looks[0].results), np.nan)]
    for number, look in enumerate(looks, 1):
        if COLUMN in look.results and look.results[COLUMN].notna().any():
            found.append(look.results[COLUMN].to_numpy())
        else:
            monitor = resume(plan, look.arms, looks[:number])
            found.append(_at_look(monitor, look.results, found[-1]))
    return np.array(found[1:])


def _at_look(monitor: Monitor, table: Table, before: Array) -> Array:
    """By contrast. One rejected earlier keeps its value, and one that is not tested has none."""
    plan, rejected_at = monitor.plan, monitor.decisions.rejected_at[0]
    carried = rejected_at < monitor.look
    values = np.where(carried, before, np.nan)
    restarted = plan.procedure in ("recycle", "conditional") and carried.any()
    if plan.recalibrated or restarted:  # there is no such test at another alpha
        return values
    steps_down = plan.procedure in ("stepdown", "directional")
    left_out = np.where(carried, 0, NEVER)
    floor = values[carried].max(initial=0) if steps_down else 0.0
    z, tested = _deviates(monitor, table), np.flatnonzero(table["tested"])
    for contrast in tested[np.argsort(-z[tested], kind="stable")]:
        p_value = 1.0
        if floor < 1:
            boundary_at = _boundary_function(monitor, left_out, contrast, z[contrast])
            p_value = max(_search(boundary_at, z[contrast], plan.alpha), floor)
        # An integral's last digits must not put the p-value on the wrong side of the decision.
        if rejected_at[contrast] == monitor.look:
            values[contrast] = min(p_value, plan.alpha)
        else:
            values[contrast] = max(p_value, np.nextafter(plan.alpha, 1))
        if steps_down:
            left_out[contrast], floor = 0, values[contrast]
    return values


def _deviates(monitor: Monitor, table: Table) -> Array:
    """The table's statistics as the upper boundary sees them."""
    family, statistic, df = monitor.family, table["statistic"].to_numpy(), table["df"].to_numpy()
    if monitor.combination is not None:
        return monitor.plan.sign * statistic
    if family.omnibus:
        rank = len(family.weights)
        return z_of_f(statistic / np.where(np.isinf(df), rank, 1), rank, df)
    return against_boundary(monitor.plan, family, z_of_t(statistic, df))


def _boundary_function(
    monitor: Monitor, left_out: Array, contrast: int, z: float
) -> Callable[[float], float]:
    """From alpha to the contrast's boundary at this look, in the family without ``left_out``."""
    plan, look = monitor.plan, monitor.look
    if monitor.combination is not None:
        return partial(_combined_boundary, monitor, contrast, z)
    sequence = sequence_after(plan, monitor.family, left_out, look)
    if plan.procedure == "bonferroni":
        sequence = list(monitor.sequences(np.zeros(1, int), look))[contrast][0]
    return partial(_boundary, monitor, sequence)


def _combined_boundary(monitor: Monitor, contrast: int, z: float, alpha: float) -> float:
    """What the statistic ``z`` falls short of, given that a set once rejected stays rejected."""
    assert monitor.combination is not None
    fractions = monitor.combination.fractions[: monitor.look + 1]
    boundaries = single_boundaries(fractions, _levels(monitor, alpha))
    return z - monitor.combination.clearance(contrast, boundaries)


def _boundary(monitor: Monitor, sequence: TestSequence, alpha: float) -> float:
    thresholds = monitor.thresholds.with_levels(_levels(monitor, alpha))
    several = len(sequence.members[-1]) > 1 or monitor.plan.inference == "multivariate-t"
    return thresholds.single_boundary(sequence, _POINTS if several else None)


def _levels(monitor: Monitor, alpha: float) -> Array:
    """By look so far, what the plan would have spent if this were its alpha."""
    plan, history = monitor.plan, monitor.thresholds.history
    spent = np.array([inputs.level[0] for inputs in history])
    one_statistic = len(monitor.family.names) == 1 or monitor.combination is not None
    # Peto's interim boundaries do not move with alpha, and alone exceed a small one.
    refits = plan.form is not None and plan.form.family != "peto"
    factor = 1.0
    if monitor.spending.family not in ("listed", "callable"):
        spending = replace(monitor.spending, total=alpha)
    elif refits and one_statistic and not plan.binding and not monitor.family.omnibus:
        fitted = float(np.clip(alpha, 1e-10, _LARGEST_SHAPE))
        spending, factor = planned_spending(plan, monitor.family, fitted), alpha / fitted
    else:
        return spent * alpha / plan.alpha
    final = bool(spent[-1] >= monitor.spending.total * NEARLY_ALL)
    levels = factor * spending.levels([inputs.fraction[0] for inputs in history], final)
    return np.minimum(levels, _LARGEST)


def _search(boundary_at: Callable[[float], float], z: float, alpha: float) -> float:
    """The level whose boundary is ``z``, by secant steps on the scale of normal deviates.

    On that scale a boundary is nearly a straight line, so a few steps suffice.
    """
    low, high = least, most = float(z_of_tail(_LARGEST)), float(z_of_tail(_SMALLEST))
    x, boundary = float(z_of_tail(alpha)), boundary_at(alpha)
    if boundary == np.inf:  # the look spends nothing
        return 1.0
    gap, slope = boundary - z, max(boundary / (x + 0.3), 1.0)
    for _ in range(40):
        if gap > 0:
            high = x
        else:
            low = x
        if high == least or low == most:
            return 1.0 if gap > 0 else _SMALLEST
        moved = float(np.clip(x - gap / slope, least, most))
        if abs(moved - x) < 2e-4:
            return float(ndtr(-moved))
        if not low <= moved <= high:
            moved = (low + high) / 2
        found = float(np.clip(boundary_at(float(ndtr(-moved))), -FARTHEST, FARTHEST)) - z
        slope = max((found - gap) / (moved - x), 0.05)
        x, gap = moved, found
    return float(ndtr(-low))
