"""The table of one look: statistics, boundaries, repeated intervals and p-values."""

import numpy as np

from seqmixed.boundary.consecutive import consecutive_exits
from seqmixed.boundary.tails import f_of_z, t_of_z
from seqmixed.monitor.rules import NEVER, Comparison, Monitor, Step
from seqmixed.monitor.sequences import TestSequence
from seqmixed.result import Array, Table

COLUMNS = (
    *("look", "fraction", "contrast", "estimate", "se", "df", "statistic", "boundary"),
    *("futility_bound", "lower", "upper", "alpha_spent", "p_value", "p_marginal"),
    *("tested", "decision"),
)


def tabulate(monitor: Monitor, step: Step, previous: Table | None) -> Table:
    """A row per contrast, for a monitor of one trial that has just made ``step``.

    A contrast rejected earlier keeps the boundary and p-values of the look that rejected it.
    """
    plan, family, found = monitor.plan, monitor.family, step.statistics
    inputs, size, df = monitor.thresholds.history[-1], len(family.names), found.df[0]
    statistic, boundary = found.statistic[0].copy(), np.full(size, np.inf)
    level, (p_value, p_marginal) = np.full(size, inputs.level[0]), np.full((2, size), np.nan)
    # A closed test may try a contrast several times; the last try counts.
    tries = {h: c for c in step.comparisons for h in np.flatnonzero(~np.isnan(c.z[0])).tolist()}
    for h, tried in tries.items():
        statistic[h], boundary[h] = tried.statistic[0, h], tried.boundary[0]
        level[h], p_value[h], p_marginal[h] = _p_values(monitor, tried, h)
    side = plan.sign if plan.sides == 1 else 1
    if family.omnibus:
        rank = len(family.weights)
        boundary = f_of_z(boundary, rank, df) * np.where(np.isinf(df), rank, 1)
    else:
        boundary = side * t_of_z(boundary, df)
    if previous is not None:
        carried = monitor.decisions.rejected_at[0] < monitor.look
        kept = {"boundary": boundary, "p_value": p_value, "p_marginal": p_marginal}
        for name, column in (kept | {"alpha_spent": level} if plan.later_levels else kept).items():
            column[carried] = previous[name].to_numpy()[carried]
    tested = np.isin(range(size), list(tries))
    futility = np.broadcast_to(step.futility_bound[0], size)
    judged = tested & np.isfinite(futility) & (monitor.decisions.rejected_at[0] == NEVER)
    half = np.full(size, np.nan)
    if plan.has_intervals:
        half = t_of_z(monitor.interval_boundary()[0], df) * found.se[0]
    values = (
        *(monitor.look + 1, inputs.fraction[0], family.names, found.estimate[0], found.se[0], df),
        *(statistic, boundary, np.where(judged, plan.sign * t_of_z(futility, df), np.nan)),
        *(found.estimate[0] - half, found.estimate[0] + half, level, p_value, p_marginal, tested),
        _decisions(monitor, bool(step.ended[0])),
    )
    return Table(dict(zip(COLUMNS, values, strict=True)))


def _decisions(monitor: Monitor, ended: bool) -> Array:
    decisions = monitor.decisions
    cases = {
        "reject": decisions.rejected_at[0] < NEVER,
        "futile": decisions.futile_at[0] < NEVER,
        "not rejected": ended | ~monitor.open_contrasts[0],
    }
    return np.select(list(cases.values()), list(cases), "continue").astype(object)


def _p_values(monitor: Monitor, tried: Comparison, contrast: int) -> tuple[float, float, float]:
    """The level spent, then Cerutti's (1998) p-values 2.4.2 and 2.4.3."""
    thresholds, sequence, z = monitor.thresholds, tried.sequence, float(tried.z[0, contrast])
    level = thresholds.on_plan_scale(sequence, thresholds.level(sequence, sequence.look))
    if monitor.plan.run > 1:
        adjusted = marginal = _consecutive_p_value(monitor, sequence, z)
    else:
        alone = sequence._replace(members=((contrast,),) * len(sequence.members))
        adjusted = thresholds.p_value(sequence, z)
        marginal = adjusted if alone == sequence else thresholds.p_value(alone, z, like=sequence)
    adjusted = min(thresholds.on_plan_scale(sequence, adjusted), 1.0)
    # The boundary and the p-value are two integrals; rounding must not let them disagree.
    if monitor.decisions.rejected_at[0, contrast] == monitor.look:
        return level, min(adjusted, level), min(marginal, 1.0)
    return level, max(adjusted, np.nextafter(level, 1)), min(marginal, 1.0)


def _consecutive_p_value(monitor: Monitor, sequence: TestSequence, z: float) -> float:
    """The probability of a completed run by now, if this look needed ``z``."""
    thresholds, first = monitor.thresholds, np.zeros(1, int)
    run = monitor.plan.run
    if monitor.decisions.streak[0] < run:  # without a completed run there is no evidence
        return 1.0
    used = [thresholds.boundary(sequence.until(look), first)[0] for look in range(sequence.look)]
    joint = thresholds.history[-1].joint
    information = 1 / monitor.family.variances_by_look(joint)[0, :, 0]
    upper = np.array([*used, z])
    return float(consecutive_exits(information, upper, run, thresholds.sides).sum())
