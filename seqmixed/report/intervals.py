"""Repeated confidence intervals, a row for each."""

import numpy as np
from matplotlib.axes import Axes

from seqmixed.report import style
from seqmixed.report.style import INK, MUTED, Key
from seqmixed.result import Array, Table


def draw(ax: Axes, table: Table, places: Array, null: float) -> list[Key]:
    """Draw ``lower``, ``estimate`` and ``upper`` at these heights, and return the legend's keys.

    ``null`` is the tested difference: zero, or the margin with its sign. An interval that is far
    wider than its contrast's narrowest runs off the plot, and ends in an arrow.
    """
    lower, estimate, upper = (table[name].to_numpy() for name in ("lower", "estimate", "upper"))
    low, high = _limits(table, null)
    empty, colour = lower > upper, style.series(0)["color"]
    ends = np.clip([lower[~empty], upper[~empty]], low, high)
    ax.hlines(places[~empty], *ends, color=colour, linewidth=1.6, gid="interval")
    ax.plot(estimate, places, **style.dots(markersize=5), gid="estimate")
    keys: list[Key] = [(style.symbol(**style.series(0)), "Estimate and interval")]
    for beyond, limit, arrow in ((lower < low, low, "<"), (upper > high, high, ">")):
        marker = style.dots(marker=arrow, markersize=5, clip_on=False, in_layout=False)
        ax.plot(np.full(beyond.sum(), limit), places[beyond], **marker, gid="beyond")
    if ((lower < low) | (upper > high)).any():
        keys.append((style.symbol(**style.dots(marker=">")), "Goes on beyond the plot"))
    if empty.any():
        cross = style.dots(color=INK, marker="x", markersize=10)
        keys.append((ax.plot(estimate[empty], places[empty], **cross)[0], "Empty interval"))
    keys.append((ax.axvline(0, color=MUTED if null else INK, linewidth=0.9), "No difference"))
    if null:
        margin = ax.axvline(null, color=INK, linestyle="--", linewidth=1.2, gid="margin")
        keys.append((margin, f"Non-inferiority margin ({null:g})"))
    ax.set_xlim(low, high)
    return keys


def _limits(table: Table, null: float) -> tuple[float, float]:
    width = (table["upper"] - table["lower"]).where(lambda w: np.isfinite(w) & (w > 0))
    usual = width.groupby(table["contrast"]).transform("min")
    ends = table.loc[width <= 5 * usual, ["lower", "upper"]].to_numpy().ravel()
    values = np.concatenate([ends, table["estimate"].dropna(), [0, null]])
    room = 0.06 * np.ptp(values) or 1.0
    return values.min() - room, values.max() + room
