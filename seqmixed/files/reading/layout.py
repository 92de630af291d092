"""Find the header and the end of a table among the rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from statistics import median_low

from seqmixed.errors import SeqmixedError, listing
from seqmixed.files.reading.dates import is_date
from seqmixed.files.reading.numerals import is_number
from seqmixed.files.reading.options import Options
from seqmixed.model.columns import MISSING_MARKS, fold
from seqmixed.notes import Note, remark

Row = tuple[int, list[str]]  # its number in the file, and its cells

_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average|median|sd|count):?", re.IGNORECASE)
_REMARK = re.compile(r"^\W|\s|:")


def _filled(cells: list[str]) -> dict[int, str]:
    return {position: cell.strip() for position, cell in enumerate(cells) if cell.strip()}


def _is_value(cell: str) -> bool:
    return (is_number(cell) and not cell.isalpha()) or is_date(cell)


def _quoted(rows: Sequence[Row], unit: str) -> str:
    texts = ((number, " ".join(_filled(cells).values())) for number, cells in rows)
    return listing(f"{unit} {number} ({text[:50]!r})" for number, text in texts)


def find_header(rows: list[Row], unit: str, options: Options) -> int:
    """The position of the header among the first rows, none of which is blank.

    It is the row without numbers or dates, above the data, that names most columns in use.
    """
    filled = [_filled(cells) for _, cells in rows]
    later = filled[len(filled) // 2 :]
    uses = Counter(position for row in later for position in row)
    used = {position for position, n in uses.items() if 2 * n >= len(later)} or set(uses)
    size = min(median_low(map(len, later)), len(used))
    has_values = [any(map(_is_value, row.values())) for row in filled]
    asked = options.text | (options.columns or frozenset())

    def named(at: int) -> int:
        return len({filled[at].get(position, "") for position in used} - set(MISSING_MARKS))

    def merit(at: int) -> tuple[int, int]:
        # Row numbers have no name, so the first column does not count.
        rest = used - {min(used)}
        names = {filled[at].get(position, "") for position in rest} - set(MISSING_MARKS)
        return len(asked & set(map(fold, filled[at].values()))), len(names)

    data = next((at for at, row in enumerate(filled) if has_values[at] and len(row) >= size), None)
    above = range(len(rows) if data is None else data)
    fitting = [at for at in above if not has_values[at] and 2 * named(at) >= len(used)]
    fitting = [at for at in fitting if len(filled[at]) > 1] or fitting
    if fitting:
        header = fitting[0] if data is None else max(fitting, key=merit)
    else:
        header = _header_with_values(rows, data or 0, unit, options.notes)
    if header:
        options.notes.append(
            remark(
                "skipped",
                f"Skipped above the header: {_quoted(rows[:header], unit)}.",
                masked="Skipped rows above the header.",
            )
        )
    return header


def _header_with_values(rows: list[Row], first: int, unit: str, notes: list[Note]) -> int:
    """Wide tables name columns by visit; a row that starts with a number is no header."""
    where = _quoted(rows[first : first + 1], unit)
    if not _is_value(next(iter(_filled(rows[first][1]).values()))):
        notes.append(
            remark(
                "header-guessed", f"The header was taken to be {where}, which could also be data."
            )
        )
        return first
    raise SeqmixedError(
        f"The table has no header that names its columns: it starts with {where}. Add a row of "
        "column names above it, or check delimiter= (--delimiter)."
    )


def without_footer(rows: list[Row], names: list[str], unit: str, notes: list[Note]) -> list[Row]:
    """The last rows of a table, less the remarks and totals below the data."""
    end = len(rows)
    while end and _is_footer(rows, end - 1, len(_filled(names))):
        end -= 1
    if end < len(rows):
        notes.append(
            remark(
                "skipped",
                f"Skipped below the data: {_quoted(rows[end:], unit)}.",
                masked="Skipped rows below the data.",
            )
        )
    return rows[:end]


def _is_footer(rows: list[Row], at: int, width: int) -> bool:
    (position, first), *others = _filled(rows[at][1]).items()
    if width < 2 or _is_value(first) or first in MISSING_MARKS:
        return False
    if others:
        if not _TOTAL.fullmatch(first) or not all(is_number(cell) for _, cell in others):
            return False
    elif not _REMARK.search(first):
        return False
    # A label that the column has used before is an arm or a subject.
    return not any(
        position < len(cells) and fold(cells[position]) == fold(first) for _, cells in rows[:at]
    )
