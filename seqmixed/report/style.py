"""What all plots share: series that differ in grey too, titles, rows and the legend."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from seqmixed.report.lettering import literal, wrap
from seqmixed.result import Array

INK, MUTED, SHADE = "0.1", "0.45", "0.86"
SMALL = 8.5  # points
Key = tuple[Any, str]  # an entry of a legend: what was drawn, and its name

# Okabe and Ito's colours without the yellow, and two of Tol's. The three lists differ in length,
# so that a colour which comes round again has another marker.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#332288", "#E69F00", "#56B4E9", "#882255")
_MARKERS = "os^DvP<X>hp"
_DASHES = ((), (5, 2), (1, 1.5), (6, 1.5, 1, 1.5), (10, 2), (2.5, 2.5), (5, 1.5, 1, 1.5, 1, 1.5))
_OWN = "seqmixed"  # marks a figure that was made here, and so may be resized
_SIZE, _MARGINS, _ROW = (7.2, 4.0), 0.9, 0.155  # inches


def series(number: int, **changes: Any) -> dict[str, Any]:
    """The colour, marker and dashes of a series."""
    dashes = _DASHES[number % len(_DASHES)]
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": (0, dashes) if dashes else "-",
        "linewidth": 1.4,
        "markersize": 6,
        "markeredgewidth": 1.3,
        **changes,
    }


def dots(number: int = 0, **changes: Any) -> dict[str, Any]:
    """A series without its line."""
    return series(number, linestyle="none") | changes


def symbol(**style: Any) -> Line2D:
    """A line or marker for the legend alone."""
    style.setdefault("color", INK)
    return Line2D([], [], **style)


def new_axes(figure: Figure) -> Axes:
    """The only axes of an empty figure, which then grows with its rows and legend."""
    figure.set_size_inches(*_SIZE)
    figure.set_layout_engine("constrained")
    figure.set_gid(_OWN)
    return figure.add_subplot()


def _own_figure(ax: Axes) -> Any:
    return ax.figure if ax.figure.get_gid() == _OWN else None


def _makes_room(ax: Axes) -> bool:
    figure: Any = ax.figure
    return figure.figure.get_layout_engine() is not None


def label(ax: Axes, title: str, x: str, y: str) -> None:
    """Name the plot and both axes."""
    heading = ax.set_title(wrap(title, 64), loc="left", fontsize=11)
    literal([heading, ax.set_xlabel(wrap(x, 60)), ax.set_ylabel(wrap(y, 44))])
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=SMALL + 0.5)


def probabilities(ax: Axes, top: float | None = 1.0) -> None:
    """Make the vertical axis one of percentages from zero."""
    ax.set_ylim(0, None if top is None else 1.03 * top)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)


def whole_numbers(ax: Axes) -> None:
    """Keep the horizontal ticks on whole numbers."""
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def look_ticks(ax: Axes, below: Sequence[float] | Array, form: str = ".3g") -> None:
    """Looks at 1, 2, ..., each with a number such as its fraction, beneath if there is room."""
    most, gap = (10, "\n") if _makes_room(ax) else (5, " ")
    shown = range(len(below), 0, -(1 + (len(below) - 1) // most))[::-1]
    ax.set_xticks(shown, [f"{k}{gap}({below[k - 1]:{form}})" for k in shown])
    ax.set_xlim(0.45, len(below) + 0.55)


def rows(ax: Axes, groups: Sequence[str], parts: Sequence[str] = (), heading: str = "") -> Array:
    """Lay the vertical axis out as named groups, each with a row for each of ``parts``.

    Returns the rows' positions, by group and part. Neighbouring rows are one unit apart.
    """
    names, size = [wrap(group, 32) for group in groups], max(len(parts), 1)
    heights = np.array([max(size, name.count("\n") + 1) + 0.8 for name in names])
    edges = np.append(0, heights.cumsum())
    centres = edges[1:] - heights / 2
    ax.set_yticks(centres, names)
    literal(ax.get_yticklabels())
    ax.tick_params(axis="y", length=0)
    for edge in edges[1:-1]:
        ax.axhline(edge, color="0.88", linewidth=0.6, zorder=0)
    ax.set_ylim(edges[-1], 0)
    positions = centres[:, None] + np.arange(size) - (size - 1) / 2
    if parts:
        right = ax.secondary_yaxis("right")
        right.set_ticks(positions.ravel(), [wrap(part, 200) for part in parts] * len(groups))
        right.tick_params(length=0, pad=6, labelsize=SMALL - 0.5)
        right.spines["right"].set_visible(False)
        right.set_ylabel(heading)
        literal(right.get_yticklabels())
    if figure := _own_figure(ax):
        figure.set_figheight(_MARGINS + max(_ROW * edges[-1], 1.7))
    return positions


def depth_of_labels(ax: Axes) -> float:
    """How far the horizontal axis's labels reach below the axes, in inches."""
    return float(ax.bbox.y0 - ax.xaxis.get_tightbbox().y0) / ax.figure.dpi  # type: ignore[union-attr]


def legend(ax: Axes, keys: Sequence[Key], gap: float = 0.0) -> None:
    """A legend below the axes; inside them, if the figure has no layout engine to make room.

    Call it last, since it measures the axis labels. It leaves ``gap`` inches free below them.
    """
    figure: Any = ax.figure
    own = _own_figure(ax)
    if not _makes_room(ax):
        _legend(ax, keys, loc="best", framealpha=0.85)
        return
    drop = depth_of_labels(ax) + gap
    anchor = blended_transform_factory(figure.transFigure if own else ax.transAxes, ax.transAxes)
    place = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": anchor + ScaledTranslation(0, -drop, figure.dpi_scale_trans),
    }
    room = 0.94 * figure.bbox.width if own else ax.bbox.width
    for columns in range(min(len(keys), 4), 0, -1):
        box = _legend(ax, keys, ncols=columns, frameon=False, **place).get_window_extent()
        if box.width <= room:
            break
    if own:
        own.set_figheight(own.get_figheight() + gap + box.height / figure.dpi)


def _legend(ax: Axes, keys: Sequence[Key], **options: Any) -> Any:
    # The names go in afterwards, because matplotlib drops one that starts with an underscore.
    handles = [handle for handle, _ in keys]
    made = ax.legend(handles, ["-"] * len(keys), fontsize=SMALL, handlelength=3, **options)
    for text, (_, name) in zip(made.get_texts(), keys, strict=True):
        text.set_text(wrap(name, 42))
    literal(made.get_texts())
    return made
