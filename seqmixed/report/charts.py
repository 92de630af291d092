"""Charts that several kinds of result draw from their own numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seqmixed.report import style
from seqmixed.report.crossing import out_of_view
from seqmixed.report.style import INK, MUTED, SMALL, Key
from seqmixed.result import Array, format_cell

_PALE = "#9CC9E5"  # error bars must show against it
FRACTION = "Fraction of the trial"


def limits(ax: Axes, at: Array, lines: Mapping[str, Sequence[Array]]) -> list[Key]:
    """Named boundaries by look, each with one line or a line for either side.

    The first line is the main one. A value far beyond its nearest is written, not drawn.
    """
    main, *mirror = next(iter(lines.values()))
    reach = max(5 * np.abs(main).min(), 8) if np.isfinite(main).any() else 0
    keys: list[Key] = []
    for number, (name, sides) in enumerate(lines.items()):
        shown = [np.where(np.abs(side) <= reach, side, np.nan) for side in sides]
        look = style.series(number, markersize=6 if len(at) <= 25 else 3)
        drawn = [ax.plot(at, side, **look, gid=name)[0] for side in shown]
        if np.isfinite(shown).any():
            keys.append((drawn[0], name))
    ax.axhline(0, color=MUTED, linewidth=0.6, zorder=1)
    hidden = np.flatnonzero(~(np.abs(main) <= reach))
    both_sides = bool(mirror) and np.array_equal(mirror[0], -main)
    for k in hidden:
        words = out_of_view(main[[k]], both_sides).replace("\n", " ")
        where: dict[str, Any] = {"ha": "center", "va": "top", "transform": ax.get_xaxis_transform()}
        ax.text(at[k], 0.99, words, rotation=90, fontsize=SMALL - 1, **where)
    ax.set_xlim(0, 1.04 * max(at[-1], 1))
    return keys or [(style.symbol(**style.series(0)), next(iter(lines)))]  # all are infinite


def spending(
    ax: Axes,
    fractions: Array,
    spent: Array,
    keys: Sequence[Key] = (),
    name: str = "Spent by each look",
) -> None:
    """The alpha spent by each look. It stays level in between, where no test is made."""
    steps = np.append(0, fractions), np.append(0, spent)
    ax.step(*steps, where="post", **style.series(0, marker=""))
    ax.plot(fractions, spent, **style.dots(clip_on=False, in_layout=False, zorder=3), gid="spent")
    ax.set_xlim(0, 1.04 * fractions.max(initial=1))
    ax.set_ylim(0, None)
    style.label(ax, "Alpha spending", FRACTION, "Cumulative alpha")
    style.legend(ax, [(style.symbol(**style.series(0)), name), *keys])


def bars(ax: Axes, chances: Mapping[str, Array], above: Any = 0.0) -> list[Key]:
    """Probabilities by look, side by side. If there is room, their values stand ``above`` them."""
    keys: list[Key] = []
    width = 0.7 / len(chances)
    for number, (name, values) in enumerate(chances.items()):
        places = np.arange(1, len(values) + 1) + (number - (len(chances) - 1) / 2) * width
        colour = style.series(number)["color"]
        fill: dict[str, Any] = {"color": "white", "hatch": "////"} if number else {"color": _PALE}
        drawn = ax.bar(places, values, width, edgecolor=colour, **fill)
        if len(values) * len(chances) <= 12:
            for place, value, top in zip(places, values, values + above, strict=True):
                offset: dict[str, Any] = {"xytext": (0, 3), "textcoords": "offset points"}
                ax.annotate(f"{value:.1%}", (place, top), ha="center", fontsize=SMALL, **offset)
        keys.append((drawn[0], name))
    style.probabilities(ax, 1.06 * max(max(values + above) for values in chances.values()))
    return keys


def power(ax: Axes, at: Array, values: Any, planned: tuple[float, float], name: str) -> list[Key]:
    """A power curve through the computed points, with the design's own point marked."""
    (curve,) = ax.plot(at, values, **style.series(0, markersize=3.5), gid="power")
    mark = style.dots(1, marker="D", markersize=8, clip_on=False, zorder=3)
    (point,) = ax.plot(*planned, **mark, gid="planned")
    style.probabilities(ax)
    return [(curve, "Power"), (point, f"{name}: {planned[1]:.1%} at {format_cell(planned[0])}")]


def level(ax: Axes, value: float, name: str) -> Key:
    """A horizontal line to judge the rest by."""
    return ax.axhline(value, color=INK, linestyle=(0, (1, 2)), linewidth=1.1), name
