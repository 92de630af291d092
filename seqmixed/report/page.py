"""The parts of a report, and the file that they go into."""

import base64
import io
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqmixed.errors import SeqmixedError
from seqmixed.monitor.record.storage import FORMAT
from seqmixed.notes import is_warning
from seqmixed.report import style
from seqmixed.result import PathLike, Table, format_cell

_DPI = 160
_HEADS = {
    "se": "SE",
    "df": "df",
    "p_value": "p value",
    "p_repeated": "Repeated p value",
    "mc_error": "Monte Carlo error",
}
_ACROSS = 108  # digits that fit across a printed page
_WRAPPED = {"name": 14, "arm": 12, "code": 14}  # the least width of a column that wraps anywhere
_MARGIN_TEXT = 110  # characters in a printed page's margin


@dataclass(frozen=True)
class Grid:
    """A table as text.

    Each column's style is "number", "arm" (numbers under a label that may be long), "name", "word",
    "text" or "code". ``marks`` gives each row of a table of findings its kind.
    """

    caption: str
    heads: list[str]
    styles: list[str]
    rows: list[list[str]]
    footnote: str = ""
    marks: Sequence[str] = ()

    def pieces(self) -> list["Grid"]:
        """The table, cut into several that each fit a page and repeat the first column."""
        first, *others = map(self._width, range(len(self.heads)))
        if self.marks or first + sum(others) <= _ACROSS:
            return [self]
        for number in range(2, len(others) + 1):
            groups = np.array_split(np.arange(len(others)), number)
            if all(first + sum(others[k] for k in group) <= _ACROSS for group in groups):
                later = f"{self.caption.removesuffix('.')} (continued).".lstrip()
                captions = [self.caption] + [later] * (number - 1)
                pairs = zip(captions, groups, strict=True)
                return [self._columns(caption, [0, *(group + 1)]) for caption, group in pairs]
        return [self]

    def is_roomy(self) -> bool:
        """Whether a page has room for wider gaps between the columns."""
        return sum(self._width(k) + 1.5 for k in range(len(self.heads))) <= _ACROSS

    def _width(self, column: int) -> float:
        """The least room that a column takes, in digits."""
        style, cells = self.styles[column], [row[column] for row in self.rows]
        if style in ("name", "code", "text"):
            cells = []
        words = [] if style == "arm" else self.heads[column].split()
        return 1.5 + max([_WRAPPED.get(style, 0), *map(len, [*cells, *words])])

    def _columns(self, caption: str, chosen: Sequence[int]) -> "Grid":
        heads, styles, *rows = (
            [line[k] for k in chosen] for line in (self.heads, self.styles, *self.rows)
        )
        return Grid(caption, heads, styles, rows)


@dataclass(frozen=True)
class Picture:
    """A PNG in base 64, with words for those who cannot see it and a caption for all."""

    png: str
    alt: str
    caption: str


@dataclass(frozen=True)
class Notes:
    """A list under a heading."""

    heading: str
    items: Sequence[str]


@dataclass(frozen=True)
class Cover:
    """What identifies a report: ``facts`` under its title, and words for each page's margins."""

    facts: Mapping[str, str] = field(default_factory=dict)
    mark: str = ""
    footer: str = ""


Part = str | Grid | Picture | Notes
Sections = Mapping[str, Sequence[Part]]


def grid(table: Table, caption: str = "") -> Grid:
    """A table rounded as summaries round it."""

    def kind(name: str) -> str:
        if pd.api.types.is_numeric_dtype(table[name]) or name.startswith(("Look ", "Overrun ")):
            return "number"
        return {"decision": "word", "SHA-256": "code"}.get(name, "name")

    def head(name: str) -> str:
        return _HEADS.get(name, name[0].upper() + name[1:].replace("_", " "))

    styles = [kind(name) for name in table.columns]
    columns = [
        [_number(cell) if how == "number" else str(cell) for cell in table[name]]
        for name, how in zip(table.columns, styles, strict=True)
    ]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return Grid(caption, list(map(head, table.columns)), styles, rows)


def typeset(numbers: str) -> str:
    """Text that holds none of the user's words, with true minus signs."""
    return numbers.replace("infinity", "∞").replace("-", "−")


def _number(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = format_cell(value + 0.0 if isinstance(value, float) else value)  # no negative zero
    return "–" if text == "-" else text.replace("inf", "∞").replace("-", "−")


def picture(draw: Callable[[Axes], object], caption: str) -> Picture:
    """Draw in matplotlib's default style, whatever the user's, and without pyplot."""
    with matplotlib.style.context("default"):
        figure, file = Figure(), io.BytesIO()
        ax = style.new_axes(figure)
        draw(ax)
        figure.savefig(file, format="png", dpi=_DPI, metadata={"Software": None})
    alt = f"{ax.get_title('left')}. Across: {ax.get_xlabel()}. Up: {ax.get_ylabel()}."
    return Picture(base64.b64encode(file.getvalue()).decode(), " ".join(alt.split()), caption)


def check_target(path: PathLike) -> Path:
    """The path, if a report may go there. It replaces nothing but an HTML file."""
    if not isinstance(path, str | os.PathLike):
        raise SeqmixedError(f"path must be the name of the file to write, not {path!r}.")
    target, start = Path(path), b""
    try:
        if target.is_file():
            with target.open("rb") as file:
                start = file.read(100_000).lstrip()
    except OSError as error:
        raise _unwritable(target, error) from None
    html = start[:14].lower() == b"<!doctype html"
    if not html and FORMAT.encode() in start:
        raise SeqmixedError(f"{path} is a trial record. Give the report a name of its own.")
    if start and not html and target.suffix.lower() not in (".html", ".htm"):
        raise SeqmixedError(f"{path} exists and is no report. Give the report a name of its own.")
    return target


def _unwritable(target: Path, error: Exception) -> SeqmixedError:
    reason = getattr(error, "strerror", None) or error
    return SeqmixedError(
        f"Cannot write the report {target}: {reason}. Name a file in a folder that exists and "
        "that you may write to."
    )


def _css_text(text: str) -> str:
    """Text for a page's margin. Every character but a letter or digit is written as its code."""
    short = text if len(text) <= _MARGIN_TEXT else f"{text[:_MARGIN_TEXT]}…"
    return "".join(c if c.isascii() and c.isalnum() else f"\\{ord(c):06x}" for c in short)


def write(
    target: Path,
    title: str,
    verdict: str,
    lead: Iterable[Part],
    sections: Sections,
    *,
    cover: Cover | None = None,
    appendix: Sections | None = None,
) -> Path:
    """Write the page. Sections without parts are left out."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("seqmixed.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda part: type(part).__name__
    environment.filters["css"] = _css_text
    environment.tests["warning"] = is_warning
    page = environment.get_template("report.html").render(
        title=title,
        verdict=verdict,
        lead=lead,
        sections=sections,
        cover=cover or Cover(),
        appendix=appendix,
    )
    try:
        check_target(target).write_bytes(page.encode(errors="replace"))
    except SeqmixedError:
        raise
    except (OSError, ValueError) as error:
        raise _unwritable(target, error) from None
    return target
