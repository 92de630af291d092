"""The table of one look: statistics, boundaries, repeated intervals and p-values."""

from typing import Any

import numpy as np

from seqmixed.boundary.consecutive import consecutive_exits
from seqmixed.boundary.tails import f_of_z, t_of_z
from seqmixed.model.families import ratios
from seqmixed.monitor.combination import ClosedCombination
from seqmixed.monitor.evidence import Statistics
from seqmixed.monitor.rules import NEVER, Comparison, Monitor, Step
from seqmixed.monitor.score_limits import score_limits
from seqmixed.monitor.sequences import TestSequence
from seqmixed.result import Array, Table

COLUMNS = (
    *("look", "fraction", "contrast", "estimate", "se", "df", "statistic", "boundary"),
    *("futility_bound", "lower", "upper", "alpha_spent", "p_value", "p_marginal"),
    *("tested", "decision"),
)
# A boundary and a p-value are two integrals, which agree to this share of the level.
_ROUNDING = 5e-3


def tabulate(monitor: Monitor, step: Step, previous: Table | None) -> Table:
    """A row per contrast, for a monitor of one trial that has just made ``step``.

    A contrast rejected earlier keeps the boundary and p-values of the look that rejected it.
    """
    plan, found = monitor.plan, step.statistics
    estimate, se, df = found.estimate[0], found.se[0], found.df[0]
    # A closed test may try a contrast several times; the last try counts.
    tries = {
        contrast: tried
        for tried in step.comparisons
        for contrast in np.flatnonzero(~np.isnan(tried.z[0])).tolist()
    }
    if monitor.combination is None:
        columns = _test_columns(monitor, step, tries)
    else:
        columns = _combined_columns(monitor, monitor.combination, tries, previous)
    if previous is not None:
        carried = monitor.decisions.rejected_at[0] < monitor.look
        own_level = ["alpha_spent"] if plan.later_levels else []
        for name in ("boundary", "p_value", "p_marginal", *own_level):
            columns[name][carried] = previous[name].to_numpy()[carried]
    if monitor.combination is None:
        columns["lower"], columns["upper"] = _limits(monitor, found)
    estimated = {
        "estimate": estimate,
        "se": se,
        "df": df,
        "statistic": columns["statistic"],
        "lower": columns["lower"],
        "upper": columns["upper"],
    }
    columns |= {name: np.where(step.estimable, value, np.nan) for name, value in estimated.items()}
    columns |= {
        "look": monitor.look + 1,
        "fraction": monitor.thresholds.history[-1].fraction[0],
        "contrast": monitor.family.names,
        "futility_bound": _futility_bounds(monitor, step, tries),
        "tested": np.isin(range(len(estimate)), list(tries)),
        "decision": _decisions(monitor, bool(step.ended[0])),
    }
    shown = {name: columns[name] for name in COLUMNS}
    if step.harm_boundary is not None:
        shown["harm_bound"] = _harm_bounds(monitor, step, tries)
        shown["harm"] = monitor.decisions.harm_at[0] < NEVER
    if plan.model is not None and plan.model.ratio and not monitor.family.omnibus:
        shown |= ratios(columns["estimate"], columns["lower"], columns["upper"])
    return Table(shown)


def _limits(monitor: Monitor, found: Statistics) -> Array:
    """The repeated intervals' lower limits, then their upper ones."""
    plan, estimate = monitor.plan, found.estimate[0]
    if not plan.has_intervals:
        return np.full((2, len(estimate)), np.nan)
    boundary = t_of_z(monitor.interval_boundary()[0], found.df[0])
    if found.scores is not None:
        return score_limits(found, boundary, -plan.sign * plan.margin)
    return np.asarray(estimate + np.outer([-1, 1], boundary * found.se[0]))


def _test_columns(monitor: Monitor, step: Step, tries: dict[int, Comparison]) -> dict[str, Any]:
    """Each contrast's statistic, with its boundary on the same scale, its level and p-values."""
    plan, family, df = monitor.plan, monitor.family, step.statistics.df[0]
    size = len(family.names)
    statistic, boundary = step.statistics.statistic[0].copy(), np.full(size, np.inf)
    level = np.full(size, monitor.thresholds.history[-1].level[0])
    p_value = np.full(size, np.nan)
    adjusted, p_marginal = _p_values(monitor, step, tries)
    for contrast, tried in tries.items():
        statistic[contrast], boundary[contrast] = tried.statistic[0, contrast], tried.boundary[0]
        level[contrast] = _level_spent(monitor, tried)
        rejected = monitor.decisions.rejected_at[0, contrast] == monitor.look
        can_reject = bool(np.isfinite(tried.boundary[0]))
        p_value[contrast] = _beside_level(adjusted[contrast], level[contrast], rejected, can_reject)
    if family.omnibus:
        rank = len(family.weights)
        boundary = f_of_z(boundary, rank, df) * np.where(np.isinf(df), rank, 1)
    else:
        side = plan.sign if plan.sides == 1 else 1
        boundary = side * t_of_z(boundary, df)
    return {
        "statistic": statistic,
        "boundary": boundary,
        "alpha_spent": level,
        "p_value": p_value,
        "p_marginal": p_marginal,
    }


def _combined_columns(
    monitor: Monitor,
    combination: ClosedCombination,
    tries: dict[int, Comparison],
    previous: Table | None,
) -> dict[str, Any]:
    """The same for a combination test, with its intervals. A closed contrast keeps its last."""
    sign, size = monitor.plan.sign, len(monitor.family.names)
    level, stage = monitor.thresholds.history[-1].level[0], combination.stages[-1]
    columns = {name: np.full(size, np.nan) for name in ("p_value", "p_marginal")}
    for name in ("statistic", "lower", "upper"):
        columns[name] = np.full(size, np.nan) if previous is None else np.array(previous[name])
    statistic = sign * combination.smallest(combination.combined())[0]
    for contrast in np.flatnonzero(~np.isnan(stage.estimate[0])).tolist():
        columns["statistic"][contrast] = statistic[contrast]
        columns["lower"][contrast], columns["upper"][contrast] = combination.interval(contrast)
    for contrast, tried in tries.items():
        rejected = monitor.decisions.rejected_at[0, contrast] == monitor.look
        adjusted = combination.p_value(tried.z[0, contrast])
        can_reject = bool(np.isfinite(stage.boundary[0]))
        columns["p_value"][contrast] = _beside_level(adjusted, level, rejected, can_reject)
        columns["p_marginal"][contrast] = combination.p_value(combination.alone()[0, contrast])
    boundary = np.where(np.isin(range(size), list(tries)), stage.boundary[0], np.inf)
    return columns | {"boundary": sign * boundary, "alpha_spent": np.full(size, level)}


def _futility_bounds(monitor: Monitor, step: Step, tries: dict[int, Comparison]) -> Array:
    """By contrast, the value of its ``statistic`` at which it would just have been futile."""
    found, size = step.statistics, len(monitor.family.names)
    deviates = np.broadcast_to(step.futility_bound[0], size)
    cumulative = monitor.plan.sign * t_of_z(deviates, found.df[0])
    shown = np.full(size, np.nan)
    settled = np.minimum(monitor.decisions.rejected_at, monitor.decisions.harm_at)[0] < NEVER
    for contrast, tried in tries.items():
        if np.isinf(deviates[contrast]) or settled[contrast]:
            continue
        shown[contrast] = _on_tested_scale(step, tried, contrast, cumulative[contrast])
    return shown


def _harm_bounds(monitor: Monitor, step: Step, tries: dict[int, Comparison]) -> Array:
    """By contrast, the value of its ``statistic`` at which it would just have shown harm."""
    plan, found = monitor.plan, step.statistics
    assert step.harm_boundary is not None
    from_margin = (found.statistic - found.at(0.0))[0]
    shown = from_margin - plan.sign * t_of_z(step.harm_boundary[0], found.df[0])
    for contrast, tried in tries.items():
        shown[contrast] = _on_tested_scale(step, tried, contrast, shown[contrast])
    return np.where(step.was_open[0] & step.estimable, shown, np.nan)


def _on_tested_scale(step: Step, tried: Comparison, contrast: int, cumulative: float) -> float:
    """A bound on the cumulative statistic, as one on the statistic that was tested."""
    if tried.per_cumulative is None:
        return cumulative
    gap = cumulative - step.statistics.statistic[0, contrast]
    return float(tried.statistic[0, contrast] + gap * tried.per_cumulative[0, contrast])


def _decisions(monitor: Monitor, ended: bool) -> Array:
    decisions = monitor.decisions
    cases = {
        "reject": decisions.rejected_at[0] < NEVER,
        "futile": decisions.futile_at[0] < NEVER,
        "not rejected": ended | ~monitor.open_contrasts[0],
    }
    return np.select(list(cases.values()), list(cases), "continue").astype(object)


def is_held_up(monitor: Monitor, tried: Comparison) -> bool:
    """Whether binding futility left too little to spend, so that the boundary is at its lowest."""
    if not tried.sequence.binding or monitor.plan.futility is None:
        return False
    return bool(tried.boundary[0] <= monitor.thresholds.lowest(tried.sequence, tried.rows)[0])


def _level_spent(monitor: Monitor, tried: Comparison) -> float:
    thresholds, sequence = monitor.thresholds, tried.sequence
    if is_held_up(monitor, tried):
        return thresholds.p_value(sequence, float(tried.boundary[0]))
    return thresholds.on_plan_scale(sequence, thresholds.level(sequence, sequence.look))


def _p_values(monitor: Monitor, step: Step, tries: dict[int, Comparison]) -> tuple[Array, Array]:
    """By contrast, Cerutti's (1998) p-values 2.4.2, within the family, and 2.4.3, of it alone."""
    thresholds = monitor.thresholds
    adjusted, marginal = np.full((2, len(monitor.family.names)), np.nan)
    for tried in step.comparisons:
        contrasts = [contrast for contrast, last in tries.items() if last is tried]
        if not contrasts:
            continue
        sequence, z = tried.sequence, tried.z[0]
        if monitor.plan.run > 1:
            found = [_consecutive_p_value(monitor, sequence, float(z[i])) for i in contrasts]
        else:
            found = thresholds.p_values(sequence, z[contrasts]).tolist()
        for contrast, in_family in zip(contrasts, found, strict=True):
            adjusted[contrast] = thresholds.on_plan_scale(sequence, in_family)
            marginal[contrast] = in_family
            alone = sequence._replace(members=((contrast,),) * len(sequence.members))
            if alone != sequence:
                marginal[contrast] = thresholds.p_value(alone, z[contrast], like=sequence)
    return np.minimum(adjusted, 1.0), np.minimum(marginal, 1.0)


def _beside_level(p_value: float, level: float, rejected: bool, can_reject: bool) -> float:
    """The p-value, moved to the decision's side of the level if only rounding had it astray.

    A look that spends nothing cannot reject, so no statistic takes its p-value down to the level.
    """
    if can_reject and abs(p_value - level) > _ROUNDING * level:
        return p_value
    return min(p_value, level) if rejected else max(p_value, np.nextafter(level, 1))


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
