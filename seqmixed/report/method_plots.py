"""Plots of the fully sequential, SCPRT, adaptive, delayed-response and allocation methods."""

from collections.abc import Sized
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seqmixed.methods.adaptive.staged import StagedTest
from seqmixed.methods.allocation.design import AllocationDesign, NextAllocation
from seqmixed.methods.common.measures import Measures
from seqmixed.methods.delayed.design import DelayedDesign
from seqmixed.methods.delayed.looks import DelayedTest
from seqmixed.methods.scprt.curtailing import Curtailing
from seqmixed.methods.scprt.design import ScprtDesign
from seqmixed.methods.scprt.simulation import ScprtSimulation
from seqmixed.methods.sequential.analysis import SequentialTest
from seqmixed.methods.sequential.search import SequentialSize
from seqmixed.methods.sequential.simulation import SequentialSimulation
from seqmixed.report import charts, intervals, style
from seqmixed.report.style import INK, MUTED, SMALL, Key
from seqmixed.result import Array

_INFORMATION, _RATIO = "Information fraction", "Log likelihood ratio"
_FEW = 20
_DECISIONS = {"reject": "Rejected", "not rejected": "Ended, not rejected", "continue": "Goes on"}


def _line(number: int, points: Sized, **changes: Any) -> dict[str, Any]:
    """A series that has markers only if its points are few."""
    return style.series(number, markersize=5 if len(points) <= _FEW else 0, **changes)


def _path(ax: Axes, at: Any, values: Any, decision: str) -> list[Key]:
    """A statistic so far, with the decision on its last value."""
    at, values = np.asarray(at), np.asarray(values, dtype=float)
    look = _line(0, at, markerfacecolor="white")
    keys: list[Key] = [(ax.plot(at, values, **look, gid="statistic")[0], "Statistic")]
    face = None if decision == "reject" else "white"
    mark = style.dots(1, marker="D", markersize=7, markerfacecolor=face, zorder=3)
    style.whole_numbers(ax)
    return [*keys, (ax.plot(at[-1:], values[-1:], **mark)[0], _DECISIONS[decision])]


def _limit(ax: Axes, at: Any, values: Any, name: str, dashes: str = "-") -> list[Key]:
    """A boundary wherever it is finite."""
    values = np.where(np.isfinite(values), values, np.nan)
    marker = "." if len(values) <= _FEW else ""
    (line,) = ax.plot(at, values, color=INK, linestyle=dashes, marker=marker, gid=name)
    return [(line, name)] if np.isfinite(values).any() else []


def sequential(result: SequentialTest, ax: Axes) -> None:
    """The statistic after each entry, up to the planned last one."""
    rule = result.rule
    keys = _path(ax, np.arange(1, result.entry + 1), result.statistic, result.decision)
    tested = np.array([rule.start, rule.entries])
    keys += _limit(ax, tested, np.full(2, rule.boundary), f"Boundary {rule.boundary:.4g}")
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    entry = "Subjects" if rule.entry_size == 1 else "Entry (subjects per arm)"
    style.label(ax, "Fully sequential test", entry, _RATIO if rule.test == "f" else "Rao statistic")
    style.legend(ax, keys)


def _rejections(ax: Axes, at: Array, run: Any, alpha: float, name: str) -> None:
    keys: list[Key] = []
    shares = {"Under the alternative": run.rejected, "Under the null": run.rejected_null}
    for number, (hypothesis, values) in enumerate(shares.items()):
        look = _line(number, at, clip_on=False)
        keys.append((ax.step(at, values, where="post", **look, gid=hypothesis)[0], hypothesis))
    keys.append(charts.level(ax, alpha, f"Nominal alpha {alpha:g}"))
    style.probabilities(ax)
    style.label(ax, f"Rejections in {run.trials:,} simulated trials", name, "Rejected so far")
    style.legend(ax, keys)


def sequential_rejections(run: SequentialSimulation, ax: Axes) -> None:
    """The share of trials that have rejected, by the subjects entered."""
    subjects = np.arange(1, len(run.rejected) + 1) * run.rule.entry_size
    _rejections(ax, subjects, run, run.rule.alpha, "Subjects in all arms")


def sequential_power(result: SequentialSize, ax: Axes) -> None:
    """The simulated power of the sizes that the search tried."""
    tried = result.searched.sort_values("subjects")
    found = result.subjects, result.simulation.power
    keys = charts.power(ax, tried["subjects"].to_numpy(), tried["power"], found, "Chosen")
    keys.append(charts.level(ax, result.fixed.target, "Target"))
    style.whole_numbers(ax)
    style.label(ax, "Power against size", "Maximal subjects per arm", "Simulated power")
    style.legend(ax, keys)


def scprt_boundaries(design: ScprtDesign, ax: Axes) -> None:
    """Both boundaries on the z scale."""
    lines = {"Reject above": [design.upper], "Accept below": [design.lower]}
    keys = charts.limits(ax, design.fractions, lines)
    style.label(ax, "SCPRT boundaries", _INFORMATION, "z statistic")
    style.legend(ax, keys)


def scprt_spending(design: ScprtDesign, ax: Axes) -> None:
    """The true level so far, beside the nominal one."""
    key = charts.level(ax, design.alpha, f"Nominal alpha {design.alpha:g}")
    charts.spending(ax, design.fractions, design.null.rejected, [key])


def scprt_power(design: ScprtDesign, ax: Axes) -> None:
    """Power against the drift."""
    drifts = np.linspace(0, min(1.5 * design.drift, 20), 25)
    values = [design.at(drift).rejected[-1] for drift in drifts]
    keys = charts.power(ax, drifts, values, (design.drift, design.power), "Alternative")
    style.label(ax, "Power against effect", "Drift (mean of the last z statistic)", "Power")
    style.legend(ax, keys)


def scprt_rejections(run: ScprtSimulation, ax: Axes) -> None:
    """The share of trials that have rejected, by look."""
    ax.set_xlim(0, 1.04)
    _rejections(ax, run.design.fractions, run, run.design.alpha, _INFORMATION)


def curtailing(result: Curtailing, ax: Axes) -> None:
    """The SCPRT's boundaries beside those of stochastic curtailing."""
    lines = {
        "SCPRT": [result.scprt_upper, result.scprt_lower],
        "Stochastic curtailing": [result.upper, result.lower],
    }
    keys = charts.limits(ax, result.fractions, lines)
    style.label(ax, "Reject above, accept below", _INFORMATION, "z statistic")
    style.legend(ax, keys)


def staged_intervals(result: StagedTest, ax: Axes) -> None:
    """The nested interval after each stage."""
    table = result.table().assign(contrast="")
    places = style.rows(ax, [str(stage) for stage in table["stage"]])[:, 0]
    null = result.margin if result.better == "lower" else -result.margin
    keys = intervals.draw(ax, table, places, null)
    measure = f"Effect, arm minus control ({result.better} is better)"
    style.label(ax, "Nested confidence intervals", measure, "Stage")
    style.legend(ax, keys)


def staged_boundaries(result: StagedTest, ax: Axes) -> None:
    """The combined statistic so far, and the boundary of every planned stage."""
    table, upper = result.table(), result.design.boundary
    keys = _path(ax, table["stage"], table["statistic"], result.decision)
    keys += _limit(ax, np.arange(1, len(upper) + 1), upper, "Boundary")
    ax.axhline(0, color=MUTED, linewidth=0.6, zorder=1)
    measure = "Combined z against the margin" if result.margin else "Combined z"
    style.label(ax, "Combination test", "Stage", f"{measure}, positive for benefit")
    style.legend(ax, keys)


def delayed(result: DelayedTest, ax: Axes) -> None:
    """The SPRT that stops recruitment, then the delayed pairs and the final test's threshold."""
    table = result.table()
    pairs = table["subjects"].to_numpy()
    keys = _path(ax, pairs, table["statistic"], result.decision)
    keys += _limit(ax, pairs, table["boundary"], "Limits that stop recruitment")
    _limit(ax, pairs, table["lower_boundary"], "Lower limit")
    if result.stopped_at is not None:
        stop = ax.axvline(result.stopped_at, color=MUTED, linestyle=":")
        keys.append((stop, f"Recruitment stopped at pair {result.stopped_at}"))
        span = [result.stopped_at, pairs[-1]]
        keys += _limit(
            ax, span, np.full(2, result.threshold), "Threshold for the last delayed pair", "--"
        )
    style.label(ax, "Test with delayed responses", "Pairs of responses", _RATIO)
    style.legend(ax, keys)


def delayed_sizes(design: DelayedDesign, ax: Axes) -> None:
    """The expected sizes beside that of a fixed design."""
    names = ["Expected under the null", "Expected under the alternative", "Fixed design"]
    sizes, colour = [*design.subjects, design.fixed_subjects], style.series(0)["color"]
    drawn = ax.barh(style.rows(ax, names)[:, 0], sizes, 1.1, color=[colour, colour, "0.75"])
    ax.bar_label(drawn, fmt="%.1f", padding=3, fontsize=SMALL)
    ax.set_xlim(0, 1.12 * max(sizes))
    style.label(ax, "Size of the trial", "Subjects per arm, delayed responses included", "Design")


def _allocation_limits(ax: Axes, at: Any, table: Any, singly: bool) -> list[Key]:
    keys = _limit(ax, at, table["boundary"], "Reject above")
    lower = "Accept below" if singly else "Reject below"
    return keys + _limit(ax, at, table["lower_boundary"], lower, "--")


def _allocation_scale(singly: bool) -> str:
    return f"{_RATIO if singly else 'z statistic'}, positive for benefit"


def allocation(result: NextAllocation, ax: Axes) -> None:
    """The statistic against its limits, by the subjects so far."""
    table, singly = result.table(), "look" not in result.design.table()
    subjects = table["subjects_arm"] + table["subjects_control"]
    keys = _path(ax, subjects, table["statistic"], result.decision)
    keys += _allocation_limits(ax, subjects, table, singly)
    style.label(ax, "Adaptive allocation", "Subjects in both arms", _allocation_scale(singly))
    style.legend(ax, keys)


def allocation_shares(result: NextAllocation, ax: Axes) -> None:
    """The share of the subjects so far who went to the arm."""
    table = result.table()
    subjects = table["subjects_arm"] + table["subjects_control"]
    look = _line(0, table)
    (line,) = ax.plot(subjects, table["subjects_arm"] / subjects, **look, gid="share")
    keys = [(line, "Share so far"), charts.level(ax, 0.5, "Equal allocation")]
    style.probabilities(ax)
    style.whole_numbers(ax)
    style.label(ax, "Allocation", "Subjects in both arms", "On the arm, not the control")
    style.legend(ax, keys)


def allocation_boundaries(design: AllocationDesign, ax: Axes) -> None:
    """The limits by group; one subject at a time, they never change."""
    table = design.table()
    singly = "look" not in table
    table = table.iloc[[0, 0]] if singly else table
    keys = _allocation_limits(ax, np.arange(1, len(table) + 1), table, singly)
    ax.axhline(0, color=MUTED, linewidth=0.6, zorder=1)
    style.whole_numbers(ax)
    if singly:
        ax.set_xticks([1, 2], ["First", "Any later one"])
        ax.set_xlim(0.8, 2.2)
    style.label(ax, "Boundaries", "Look", _allocation_scale(singly))
    style.legend(ax, keys)


def sizes(run: Measures, ax: Axes) -> None:
    """The distribution of the simulated trials' sizes, split by their decision."""
    total, rejected = run.sizes.sum(axis=1), run.rejected.astype(bool)
    width = 2 * (1 + np.ptp(total) // 80)  # even, since sizes often rise in pairs
    edges = np.arange(total.min() - 1, total.max() + width, width)
    below, keys = np.zeros(len(edges) - 1), []
    for number, (name, own) in enumerate({"Rejected": rejected, "Not rejected": ~rejected}.items()):
        shares, colour = np.histogram(total[own], edges)[0] / len(total), style.series(number)
        fill = {"color": "white", "hatch": "////"} if number else {"color": colour["color"]}
        look: dict[str, Any] = fill | {"align": "edge", "edgecolor": colour["color"]}
        keys.append((ax.bar(edges[:-1], shares, width, below, **look)[0], name))
        below = below + shares
    style.probabilities(ax, below.max())
    style.whole_numbers(ax)
    title = f"Sizes of {run.trials:,} simulated trials at the effect {run.effect:g}"
    style.label(ax, title, "Subjects in both arms", "Share of trials")
    style.legend(ax, keys)
