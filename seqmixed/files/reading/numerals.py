"""Read a column of text as numbers, without guessing at a decimal mark or merging ids."""

import re
from collections.abc import Iterable

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.files.reading.cells import KEEP_TEXT, Cells
from seqmixed.files.reading.options import Options
from seqmixed.notes import Note, remark
from seqmixed.result import Array

_OTHER = {".": ",", ",": "."}
_SPACES = " '\u2019\u00a0\u2009\u202f"
_WRITTEN = {
    mark: re.compile(
        rf"[+\u2212-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity|nan"
        rf"|[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?)",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in _OTHER.items()
}
_PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-", **dict.fromkeys(other + _SPACES)})
    for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[+\u2212-]?[1-9]\d{0,2}[.,]\d{3}")
_UNUSUAL = re.compile(r"[^0-9.eE+-]")
_CODE = re.compile(r"^(?:0\d|[+-]?\d{16,}$)", re.MULTILINE)
_ASK = "Give decimal='.' or decimal=',' (--decimal)."


def is_number(text: str) -> bool:
    """Whether ``text`` is a number with either decimal mark."""
    return bool(_WRITTEN["."].fullmatch(text) or _WRITTEN[","].fullmatch(text))


def _mark_shown(text: str) -> str | None:
    """The only decimal mark with which ``text`` is a number."""
    point, comma = _WRITTEN["."].fullmatch(text), _WRITTEN[","].fullmatch(text)
    return None if bool(point) == bool(comma) else "." if point else ","


def marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some of ``texts`` use beyond doubt."""
    return {mark for mark in map(_mark_shown, texts) if mark}


def read_numbers(cells: Cells, options: Options, usual: str | None) -> Array | None:
    """The column as numbers; as text if some of it cannot be; None if it is not about numbers.

    ``usual`` is the rest of the file's decimal mark, if that is clear.
    """
    numbers = _plain_numbers(cells.values)
    if numbers is not None and (options.decimal or usual) == ".":
        return _unless_ids(cells, cells.values, numbers, options.notes)
    if not cells.mostly([is_number(value.lstrip("<>=≤≥ ")) for value in cells.values]):
        return None
    mark = _decimal_mark(cells, options.decimal, usual)
    # Respelled even if the column stays text, so that the model objects only to true text.
    plain, text, grouped = [], [], []
    for index, value in enumerate(cells.values):
        found = _WRITTEN[mark].fullmatch(value)
        plain.append(value.translate(_PLAIN[mark]) if found else value)
        if not found:
            text.append(index)
        elif found[1]:
            grouped.append(index)
    start = f"Column {cells.name!r}"
    if grouped:
        options.notes.append(
            remark(
                "thousands", f"{start} has thousands separators, as in {cells.cite(grouped[0])}."
            )
        )
    if mark == "," and "," in "".join(cells.values):
        options.notes.append(
            remark(
                "decimal-comma",
                f"{start} was read with decimal commas.",
                masked="A column was read with decimal commas.",
            )
        )
    if text:
        options.notes.append(
            remark("stays-text", f"{start} stays text because of {cells.cite(text[0])}.")
        )
        return cells.text(plain)
    return _unless_ids(cells, plain, np.array(list(map(float, plain))), options.notes)


def _plain_numbers(values: list[str]) -> Array | None:
    """The quick way, for a column of nothing but digits, points, signs and exponents."""
    if _UNUSUAL.search("".join(values)):
        return None
    try:
        return np.fromiter(map(float, values), float, len(values))
    except ValueError:
        return None


def _decimal_mark(cells: Cells, given: str | None, usual: str | None) -> str:
    shown: dict[str, int] = {}
    doubtful: dict[str, int] = {}
    for index, value in enumerate(cells.values):
        if _EITHER.fullmatch(value):
            doubtful.setdefault(value[-4], index)
        elif mark := _mark_shown(value):
            shown.setdefault(mark, index)
    if len(shown) == 2 and given != ".":
        raise SeqmixedError(
            f"Column {cells.name!r} mixes decimal marks: {cells.cite(shown['.'])} and "
            f"{cells.cite(shown[','])}. Write them one way. {KEEP_TEXT}"
        )
    if given == "," and "." in shown:
        raise SeqmixedError(
            f"Column {cells.name!r} has {cells.cite(shown['.'])}, but decimal (--decimal) is ','. "
            f"Correct the value or the option. {KEEP_TEXT}"
        )
    if given:
        return given
    mark = next(iter(shown), usual)
    for separator, index in doubtful.items():
        # To read 1,234 as a thousand takes a value such as 1,234.5 in the same column.
        if separator != mark and not any(
            separator in value and _mark_shown(value) for value in cells.values
        ):
            value = cells.values[index]
            raise SeqmixedError(
                f"Column {cells.name!r} has {cells.cite(index)}, which could be "
                f"{value.replace(',', '.')} or {value.replace(separator, '')}. {_ASK}"
            )
    return mark or "."


def _unless_ids(cells: Cells, plain: list[str], numbers: Array, notes: list[Note]) -> Array:
    """The column as ``numbers``, or as text where numbers would lose part of a label."""
    joined = "\n".join(plain)
    if _CODE.search(joined) or any("n" not in plain[i].lower() for i in _where(np.isinf(numbers))):
        return cells.text(plain)
    if twins := _twins(plain, numbers):
        first, second, alike = twins
        pair = f"Column {cells.name!r} has both {cells.cite(first)} and {cells.cite(second)}"
        if not alike:
            notes.append(
                remark("stays-text", f"{pair}. It stays text in case they are different labels.")
            )
            return cells.text(plain)
        notes.append(
            remark("same-number", f"{pair}, which were read as the same number. {KEEP_TEXT}")
        )
    if undefined := _where(np.isnan(numbers)):
        notes.append(
            remark(
                "nan-missing",
                f"In column {cells.name!r}, {cells.cite(undefined[0])} was read as missing.",
            )
        )
    if (cells.codes >= 0).all() and not re.search(r"[^\d\n+-]", joined):
        return numbers.astype(np.int64)[cells.codes]
    return cells.spread(numbers, np.nan)


def _where(holds: Array) -> list[int]:
    return np.flatnonzero(holds).tolist()


def _twins(plain: list[str], numbers: Array) -> tuple[int, int, bool] | None:
    """Two spellings of one number, and whether all such pairs are as alike as 7 and 7.0."""
    order = np.argsort(numbers, kind="stable")
    ranked = numbers[order]
    found = None
    for at in _where((ranked[1:] == ranked[:-1]) & np.isfinite(ranked[1:])):
        pair = int(order[at]), int(order[at + 1])
        first, second = (plain[i].lstrip("+-").removeprefix("0") for i in pair)
        if re.sub(r"\.0*$", "", first) != re.sub(r"\.0*$", "", second):
            return *pair, False
        if first != second:
            found = found or (*pair, True)
    return found
