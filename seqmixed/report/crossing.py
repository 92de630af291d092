"""A trial's statistics against their boundaries.

Each statistic has a slot of its own that holds the boundary it was tested against, because
boundaries differ between contrasts with their degrees of freedom and after a rejection.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import Patch

from seqmixed.monitor.plan import Plan
from seqmixed.report import style
from seqmixed.report.style import INK, MUTED, SHADE, SMALL, Key
from seqmixed.result import Array, Table

MOST_SERIES = 8  # with more contrasts, each gets a named row in place of a colour


@dataclass(frozen=True)
class _Slots:
    """Where the table's rows go. ``limits`` are those of the statistic's axis."""

    ax: Axes
    centres: Array
    half: float
    limits: tuple[float, float]
    sideways: bool

    def points(self, places: Any, values: Any) -> Array:
        """As coordinates along the last axis."""
        pair = np.broadcast_arrays(places, values)
        return np.stack(pair[::-1] if self.sideways else pair, axis=-1)

    def plot(self, chosen: Array, values: Array, **options: Any) -> None:
        """Mark the values of the chosen rows."""
        self.ax.plot(*self.points(self.centres[chosen], values[chosen]).T, **options)

    def region(self, edge: Array, end: Array, name: str, dashes: Any, **fill: Any) -> bool:
        """Draw each ``edge`` that is in view, shaded as far as ``end``. True if there is any."""
        shown = (self.limits[0] < edge) & (edge < self.limits[1])
        centres, edge, end = self.centres[shown, None], edge[shown], end[shown]
        across = centres + self.half * np.array([-1, 1, 1, -1])
        corners = self.points(across, np.column_stack([edge, edge, end, end]))
        self.ax.add_collection(PolyCollection(list(corners), linewidth=0, zorder=0.5, **fill))
        lines = LineCollection(list(corners[:, :2]), colors=INK, linestyles=dashes, gid=name)
        self.ax.add_collection(lines)
        return bool(shown.any())


def draw(plan: Plan, table: Table, ax: Axes, restarted: Array) -> None:
    """Plot these rows of a trial's table. ``restarted`` marks statistics of new data alone."""
    slots = _lay_out(plan, table, ax)
    keys = _statistics(table, slots) + _boundaries(plan, table, slots, restarted)
    _mark_out_of_view(plan, table, slots)
    measure = _measure(plan, table)
    if restarted.any():
        measure += f", of new data alone from look {table['look'][restarted].min()}"
    axes = (measure, "Contrast") if slots.sideways else ("Look (fraction of the trial)", measure)
    style.label(ax, "Statistics against boundaries", *axes)
    style.legend(ax, keys)


def _measure(plan: Plan, table: Table) -> str:
    normal = np.isinf(table["df"]).all()
    if plan.contrasts == "omnibus":
        return "Chi-square statistic" if normal else "F statistic"
    name = "z statistic" if normal else "t statistic"
    if plan.procedure == "combination":
        name = "Smallest combined deviate"
    return f"{name}, against the margin" if plan.margin else name


def _limits(plan: Plan, table: Table) -> tuple[float, float]:
    """Every statistic, and every boundary that is not so far out as to flatten the picture."""
    statistic, tested = table["statistic"].to_numpy(), table[table["tested"]]
    statistic = statistic[np.isfinite(statistic)]
    edges = np.append(tested["boundary"], tested["futility_bound"])
    edges = np.append(edges, table.get("harm_bound", ()))
    nearest = np.abs(tested["boundary"].to_numpy()).min(initial=np.inf)
    reach = max(1.5 * np.abs(statistic).max(initial=4), 3 * nearest if nearest < np.inf else 0)
    values = np.concatenate([statistic, edges[np.abs(edges) <= reach], [0, 2 * plan.sign]])
    if plan.contrasts == "omnibus":
        return 0.0, 1.25 * values.max()
    if plan.sides == 2:
        values = np.append(values, -values)
    room = 0.12 * np.ptp(values)
    return values.min() - room, values.max() + room


def _lay_out(plan: Plan, table: Table, ax: Axes) -> _Slots:
    contrast, names = table["contrast"].factorize()
    look, limits = table["look"].to_numpy(), _limits(plan, table)
    if len(names) > MOST_SERIES:
        places = style.rows(ax, list(names), [str(k + 1) for k in range(look.max())], "Look")
        ax.set_xlim(limits)
        ax.axvline(0, color=MUTED, linewidth=0.6, zorder=1)
        return _Slots(ax, places[contrast, look - 1], 0.5, limits, sideways=True)
    style.look_ticks(ax, table.groupby("look")["fraction"].first().to_numpy())
    ax.set_ylim(limits)
    ax.axhline(0, color=MUTED, linewidth=0.6, zorder=1)
    for between in np.arange(1.5, look.max()) if len(names) > 1 else ():
        ax.axvline(between, color="0.8", linewidth=0.6, zorder=0)
    width = min(0.8 / len(names), 0.1 + 0.06 * look.max())
    centres = look + (contrast - (len(names) - 1) / 2) * width
    return _Slots(ax, centres, width / 2, limits, sideways=False)


def _statistics(table: Table, slots: _Slots) -> list[Key]:
    values, tested = table["statistic"].to_numpy(), table["tested"].to_numpy()
    rejected = tested & (table["decision"] == "reject").to_numpy()
    futile = tested & (table["decision"] == "futile").to_numpy()
    harmful = np.zeros(len(table), bool)
    if "harm" in table:
        harmful = (table["harm"] & table["harm_bound"].notna()).to_numpy()
    ring = style.dots(color=INK, marker="D", markersize=11, markerfacecolor="none", zorder=4)
    cross = style.dots(color=INK, marker="x", markersize=9, zorder=4)
    keys: list[Key] = []
    for number, name in enumerate(table["contrast"].unique()):
        own = (table["contrast"] == name).to_numpy()
        line = style.dots(markersize=5) if slots.sideways else style.series(number)
        line["linewidth"] = 0.9  # it passes through other contrasts' slots, so keep it slight
        alone = line | {"linestyle": "none", "zorder": 3}
        slots.plot(own & tested, values, **line, markerfacecolor="white", gid="statistic")
        slots.plot(own & rejected, values, **alone, gid="rejected")
        slots.plot(own & ~tested, values, **alone | {"markersize": 3, "alpha": 0.5}, gid="untested")
        if not slots.sideways:
            keys.append((style.symbol(**line, markerfacecolor="white"), name))
    slots.plot(futile, values, **cross, gid="futile")
    if harmful.any():
        slots.plot(harmful, values, **ring, gid="harmful")
    hollow = style.dots(color=INK, markerfacecolor="white")
    states = [
        (tested & ~rejected & slots.sideways, hollow, "Hollow: not rejected"),
        (rejected, style.dots(color=INK), "Filled: rejected"),
        (futile, cross, "Crossed: futile"),
        (harmful, ring, "Framed: harm"),
        (~tested, style.dots(color=MUTED, markersize=3), "Small: not tested at this look"),
    ]
    return keys + [(style.symbol(**mark), name) for where, mark, name in states if where.any()]


def _boundaries(plan: Plan, table: Table, slots: _Slots, restarted: Array) -> list[Key]:
    # An untested row only carries the boundary of an earlier look.
    edge = table["boundary"].where(table["tested"]).to_numpy()
    low, high = (np.full(len(edge), limit) for limit in slots.limits)
    both = plan.sides == 2 and plan.contrasts != "omnibus"
    keys: list[Key] = []
    if both:
        slots.region(-edge, low, "opposite", "-", facecolor=SHADE)
    downwards = plan.sides == 1 and plan.sign < 0
    if slots.region(edge, low if downwards else high, "boundary", "-", facecolor=SHADE):
        run = f", if reached at {plan.run} looks in a row" if plan.run > 1 else ""
        keys.append((Patch(facecolor=SHADE, edgecolor=INK), f"Rejection region{run}"))
    # Futility is judged on all the data, so its bound does not belong beside a restarted statistic.
    # Where it passes the boundary, rejection comes first.
    bound = table["futility_bound"].where(~restarted).to_numpy()
    bound = np.where(plan.sign * bound > np.abs(edge), plan.sign * np.abs(edge), bound)
    end = np.clip(-plan.sign * (edge if both else np.full(len(edge), np.inf)), low, high)
    hatch: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.65", "hatch": "////"}
    if slots.region(bound, end, "futility", "--", **hatch):
        keys.append((Patch(**hatch), "Futility region"))
    if "harm_bound" in table:
        dotted: dict[str, Any] = hatch | {"hatch": "xxxx"}
        if slots.region(table["harm_bound"].to_numpy(), end, "harm", ":", **dotted):
            keys.append((Patch(**dotted), "Harm region"))
    return keys


def _mark_out_of_view(plan: Plan, table: Table, slots: _Slots) -> None:
    """Write the value of a boundary that lies beyond the axis, at that end of it."""
    edge, (low, high) = table["boundary"].to_numpy(), slots.limits
    hidden = table["tested"].to_numpy() & ~((low < edge) & (edge < high))
    downwards = plan.sides == 1 and plan.sign < 0
    group = np.arange(len(edge)) if slots.sideways else table["look"].to_numpy()
    crowded = not slots.sideways and table["look"].max() > 6
    for member in np.unique(group[hidden]):
        chosen = hidden & (group == member)
        words = out_of_view(edge[chosen], plan.sides == 2 and plan.contrasts != "omnibus")
        inwards = 3 if downwards else -3
        slots.ax.annotate(
            words.replace("\n", " ") if slots.sideways or crowded else words,
            tuple(slots.points(slots.centres[chosen].mean(), low if downwards else high)),
            tuple(slots.points(0, inwards)),
            textcoords="offset points",
            ha=("left" if downwards else "right") if slots.sideways else "center",
            va="center" if slots.sideways else "bottom" if downwards else "top",
            rotation=90 * crowded,
            fontsize=SMALL - 1,
            annotation_clip=False,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
        )


def out_of_view(values: Array, both_sides: bool) -> str:
    """Words for boundaries that a plot cannot show."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return "cannot\nreject"
    sign = "±" if both_sides else ""
    ends = dict.fromkeys(f"{sign}{v:.3g}" for v in (finite.min(), finite.max()))
    return "boundary\n" + " to ".join(ends).replace("-", "−")
