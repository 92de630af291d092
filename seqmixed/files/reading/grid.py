"""Gather the rows of a text file or a sheet into named, typed columns."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from seqmixed import limits
from seqmixed.errors import SeqmixedError, listing
from seqmixed.files.reading.cells import Cells
from seqmixed.files.reading.convert import convert
from seqmixed.files.reading.layout import Row, find_header, without_footer
from seqmixed.files.reading.numerals import is_number, marks_shown
from seqmixed.files.reading.options import Options
from seqmixed.notes import Note, remark
from seqmixed.result import Array, count

Columns = list[tuple[str, Any]]

_SAMPLE = 200
_BATCH = 200  # larger batches keep the garbage collector busy


@dataclass(frozen=True)
class Source:
    """Where rows come from. A sheet has no delimiter, and its rows end at their last value.

    ``row_names`` says whether R could have put row numbers in front without a header cell.
    """

    name: str
    delimiter: str | None = None
    row_names: bool = False

    @property
    def unit(self) -> str:
        """What messages call a row."""
        return "line" if self.delimiter else "row"


def read_grid(rows: Iterable[Row], source: Source, options: Options) -> Columns:
    """The table that ``rows`` hold."""
    blank: list[int] = []
    filled = _not_blank(rows, blank)
    head = list(islice(filled, _SAMPLE))
    if not head:
        raise SeqmixedError(f"{source.name} is empty. Check the export.")
    (top, header), *sample = head[find_header(head, source.unit, options) :]
    names = [" ".join(name.lstrip("\ufeff").split("\n")).strip() for name in header]
    shifted = source.row_names and _has_row_names(names, sample)
    names = [""] * shifted + names
    batches = _batches(chain(sample, filled), names, source.unit, options.notes)
    if source.delimiter:
        batches = _checked_lengths(batches, names, sample, source)
    options.choose(filter(None, names))
    skipped = {at for at, name in enumerate(names) if not options.loads(name or f"column {at + 1}")}
    packed, places = _pack(batches, len(names), source, skipped)
    if gaps := [number for number in blank if len(places) and top < number < places[-1]]:
        options.notes.append(
            remark(
                "skipped",
                f"Skipped {count(len(gaps), f'empty {source.unit}')}: {listing(gaps)}.",
                masked=True,
            )
        )
    usual = _usual_decimal(names, sample, source, options)
    names += [""] * (len(packed) - len(names))
    chosen = {position: name for position, name in enumerate(names) if position not in skipped}
    return [
        (cells.name, convert(cells, options, usual))
        for cells in _unpack(packed, chosen, places, source.unit, shifted, options.notes)
    ]


def _unpack(
    packed: list[list[str]],
    names: dict[int, str],
    places: Array,
    unit: str,
    shifted: bool,
    notes: list[Note],
) -> Iterator[Cells]:
    """The columns at these positions that hold data. Each is released from ``packed`` in turn."""
    empty: list[int] = []
    for position, name in names.items():
        texts = "\0".join(packed[position]).split("\0") if len(places) else []
        packed[position] = []
        cells = Cells.of(name or f"column {position + 1}", texts, places, unit)
        if not name and not cells.values:
            empty.append(position + 1)
        elif name or _keep_unnamed(cells, position == len(empty), shifted, notes):
            yield cells
    if empty:
        notes.append(
            remark(
                "skipped",
                f"Skipped {count(len(empty), 'empty column')}: {listing(empty)}.",
                masked=True,
            )
        )


def _not_blank(rows: Iterable[Row], blank: list[int]) -> Iterator[Row]:
    for row in rows:
        if "".join(row[1]).strip():
            yield row
        else:
            blank.append(row[0])


def _has_row_names(names: list[str], sample: list[Row]) -> bool:
    """R's ``write.table`` numbers the rows and leaves the header one field short."""
    longer = [cells for _, cells in sample if len(cells) == len(names) + 1]
    return (
        2 * len(longer) > len(sample)
        and len({cells[0] for cells in longer if cells[0].isdigit()}) == len(longer)
        and all(cells[-1].strip() for cells in longer)
    )


def _batches(
    rows: Iterator[Row], names: list[str], unit: str, notes: list[Note]
) -> Iterator[list[Row]]:
    """Rows a batch at a time, the last one long enough to hold any footer."""
    batch = list(islice(rows, _BATCH))
    while len(following := list(islice(rows, _BATCH))) == _BATCH:
        yield batch
        batch = following
    yield without_footer(batch + following, names, unit, notes)


def _checked_lengths(
    batches: Iterable[list[Row]], names: list[str], sample: list[Row], source: Source
) -> Iterator[list[Row]]:
    """Refuse a line with a field too many or too few, whose values may be in the wrong columns.

    Only separators that trail the header alone, or most lines alike, are harmless.
    """
    width = len(names)
    named = max(position for position, name in enumerate(names) if name) + 1
    lengths = Counter(len(cells) for _, cells in sample)
    usual = max(lengths, key=lengths.__getitem__, default=width)
    expected = usual if usual >= named and lengths[usual] > 1 else width
    for batch in batches:
        for line, cells in batch:
            if len(cells) != width and (len(cells) != expected or "".join(cells[width:]).strip()):
                raise SeqmixedError(
                    f"Line {line} of {source.name} has {count(len(cells), 'field')}, but the "
                    f"header has {width}: {str(source.delimiter).join(cells)[:80]!r}. Give the "
                    f"line one field for each column, with quotes around any value that holds "
                    f"{source.delimiter!r}, or check delimiter= (--delimiter)."
                )
        yield batch


def _pack(
    batches: Iterable[list[Row]], width: int, source: Source, skipped: set[int]
) -> tuple[list[list[str]], Array]:
    """Each column as one joined string per batch, a tenth the size of a string per cell."""
    packed: list[list[str]] = [[] for _ in range(width)]
    places = [np.empty(0, dtype=np.int64)]
    rows = 0
    for batch in filter(None, batches):
        numbers, cells = zip(*batch, strict=True)
        while len(packed) < max(map(len, cells)):
            packed.append(["\0" * (len(earlier) - 1) for earlier in places[1:]])
        rows += len(batch)
        check_size(source.name, rows, len(packed) - len(skipped))
        columns = zip_longest(*cells, fillvalue="")
        for position, pieces in enumerate(packed):
            column = next(columns, ("",) * len(batch))
            if position not in skipped:
                pieces.append("\0".join(column))
        places.append(np.array(numbers))
    return packed, np.concatenate(places)


def check_size(name: str, rows: int, columns: int) -> None:
    """Refuse a table that is small on disk but, at 8 bytes a cell, past the limit in memory."""
    if 8 * rows * columns > limits.DATA_FILE_BYTES:
        raise SeqmixedError(
            f"{name} is too large: at least {rows:,} rows of {columns:,} columns, and the limit "
            f"is {limits.DATA_FILE_BYTES // 8:,} cells. Export only what the analysis needs."
        )


def _usual_decimal(
    names: list[str], sample: list[Row], source: Source, options: Options
) -> str | None:
    """The decimal mark of the file's numeric columns, or None if that is in doubt."""
    marks: set[str] = set()
    columns = zip_longest(*(cells for _, cells in sample), fillvalue="")
    for name, column in zip(names, columns, strict=False):
        texts = [text for text in map(str.strip, column) if text]
        if not options.keeps_text(name) and 2 * sum(map(is_number, texts)) >= len(texts):
            marks |= marks_shown(texts)
    if not marks and source.delimiter != ";":
        return "."
    return marks.pop() if len(marks) == 1 else None


def _keep_unnamed(cells: Cells, first: bool, shifted: bool, notes: list[Note]) -> bool:
    """Whether a column without a name holds data, and not the row numbers of R or pandas."""
    if first and len(cells.values) == len(cells.codes) and all(map(str.isdigit, cells.values)):
        notes.append(
            remark(
                "skipped",
                "Skipped the first column, which has no name and holds row numbers.",
                masked=True,
            )
        )
        return False
    if first and shifted:
        raise SeqmixedError(
            "The header has one field fewer than the lines below it, and the first column does "
            "not hold row numbers. Add the missing column name."
        )
    notes.append(
        remark(
            "unnamed-column",
            f"A column has no name and is called {cells.name!r}; it has {cells.cite(0)}.",
        )
    )
    return True
