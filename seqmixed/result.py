"""The style that every result shares: a table, a summary in words, and a plot."""

import html
import math
import os
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd

from seqmixed.notes import is_warning

Array = npt.NDArray[Any]
Numbers: TypeAlias = Sequence[float] | Array
PathLike = str | os.PathLike[str]
Table: TypeAlias = pd.DataFrame
Block: TypeAlias = str | pd.DataFrame


def format_cell(value: Any) -> str:
    """A table cell as people read it: four significant digits, and a dash for no value."""
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e4 <= abs(float(value)) < 1e9 else f"{value + 0.0:.4g}"
    return str(value)


def count(number: int, noun: str) -> str:
    """A number with its noun: "1 row", "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _text_table(table: Table) -> str:
    columns = []
    for name in table.columns:
        cells = [str(name), *map(format_cell, table[name])]
        width = max(map(len, cells))
        align = str.rjust if pd.api.types.is_numeric_dtype(table[name]) else str.ljust
        columns.append([align(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def note_blocks(notes: Sequence[str]) -> list[Block]:
    """Notes as paragraphs of a summary: each warning on its own, then the others together."""
    return [*filter(is_warning, notes), "\n".join(note for note in notes if not is_warning(note))]


def _as_text(block: Block) -> str:
    if not isinstance(block, str):
        return _text_table(block)
    wrapper = textwrap.TextWrapper(100, break_on_hyphens=False, break_long_words=False)
    if is_warning(block):
        wrapper.initial_indent, wrapper.subsequent_indent = "!! ", "   "
    return "\n".join(wrapper.fill(line) for line in block.splitlines())


def _as_html(block: Block) -> str:
    if not isinstance(block, str):
        return block.astype(object).map(format_cell).to_html(index=False, border=0)
    text = html.escape(block).replace("\n", "<br>")
    if is_warning(block):
        style = "border-left: 4px solid #d55e00; padding-left: 0.6em"
        return f'<p class="warning" style="{style}"><strong>{text}</strong></p>'
    return f"<p>{text}</p>"


class Summary(str):
    """Text that also shows as paragraphs and tables in a notebook.

    A block that is a `Note` of severity ``"warning"`` stands out in both.
    """

    blocks: tuple[Block, ...]

    def __new__(cls, blocks: Sequence[Block]) -> "Summary":
        kept = tuple(block for block in blocks if len(block))
        summary = super().__new__(cls, "\n\n".join(map(_as_text, kept)))
        summary.blocks = kept
        return summary

    def __reduce__(self) -> tuple[Any, ...]:
        return Summary, (self.blocks,)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return "\n".join(map(_as_html, self.blocks))


class Result:
    """Base of all results. Subclasses are declared ``@dataclass(frozen=True, repr=False)``."""

    def table(self) -> Table:
        """The unrounded numbers, as a labelled data frame.

        Returns
        -------
        DataFrame
            A copy, which you may change.

        Examples
        --------
        >>> from seqmixed import boundaries
        >>> boundaries([0.5, 1]).table()["upper"].round(3).tolist()
        [2.963, 1.969]
        """
        raise NotImplementedError

    def _blocks(self) -> list[Block]:
        """The paragraphs and tables of the summary, in order."""
        raise NotImplementedError

    def summary(self) -> Summary:
        """What was done and what came of it, in words and rounded tables.

        Returns
        -------
        str
            The text that the result prints as. A notebook shows it as paragraphs and tables.

        Examples
        --------
        >>> from seqmixed import boundaries
        >>> boundaries([0.5, 1]).summary()[:35]
        'One-sided boundaries for 1 contrast'
        """
        return Summary(self._blocks())

    def plot(self, kind: str | None = None, *, ax: Any = None) -> Any:
        """Draw the result with matplotlib.

        Parameters
        ----------
        kind
            Which plot, for a result that has several; the manual lists them under "Plots and
            reports". By default the first.
        ax
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on. Save the plot through their ``figure``.

        Examples
        --------
        >>> from seqmixed import boundaries
        >>> from matplotlib.figure import Figure
        >>> ax = Figure().subplots()
        >>> boundaries([0.5, 1]).plot("spending", ax=ax) is ax
        True
        """
        from seqmixed.report.plots import plot

        return plot(self, kind, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def simulated_mean(values: npt.ArrayLike) -> tuple[float, float]:
    """The mean of one value per simulated trial, and its Monte Carlo standard error."""
    sample = np.asarray(values, dtype=float)
    return float(sample.mean()), float(sample.std() / math.sqrt(sample.size))


def simulated_table(measures: Mapping[str, tuple[float, float]]) -> Table:
    """The table of every simulation: a row per measure, with its value and Monte Carlo error."""
    rows = [(name, *pair) for name, pair in measures.items()]
    return pd.DataFrame(rows, columns=["measure", "value", "mc_error"])


def plain(value: Any) -> Any:
    """Nested data as strict JSON holds it: NaN is null, and infinities are text."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value
