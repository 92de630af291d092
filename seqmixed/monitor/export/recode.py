"""Read a column's values, such as "Y" and "N", as the numbers that the plan gives them."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from seqmixed.errors import SeqmixedError, check_number, listing
from seqmixed.model.columns import first_rows, fold, label
from seqmixed.monitor.export.account import Step
from seqmixed.monitor.export.rows import Rows
from seqmixed.monitor.export.values import check_value, existing, is_blank, position_among, shown
from seqmixed.notes import remark
from seqmixed.result import count

_NUMERAL = re.compile(r"-?\d+(\.\d+)?")
Codes: TypeAlias = dict[str, float | str]  # by value as it is written: a number, or "" for missing


def check_codes(name: str, given: Any) -> Codes:
    """One column's table of the plan, as plain data."""
    if not isinstance(given, Mapping) or not given:
        raise SeqmixedError(
            f"{name} must give each value its number, as in recode = "
            f"{{ AVALC = {{ Y = 1, N = 0 }} }}, not {given!r:.60}."
        )
    codes: Codes = {}
    for value, number in given.items():
        written = label(check_value(name, value))
        is_missing = isinstance(number, str) and not number
        codes[written] = "" if is_missing else check_number(f"{name}.{written}", number)
    if len(set(map(fold, codes))) < len(given):
        raise SeqmixedError(
            f"{name} has one value twice, since case and spaces do not count: {list(given)}."
        )
    return codes


def fills_blanks(codes: Codes) -> bool:
    """Whether the table gives a blank a number."""
    return codes.get("", "") != ""


def in_words(name: str, codes: Codes) -> str:
    """What the table does, as in "AVALC read as 1 for 'Y', 0 for 'N'"."""
    pairs = [f"{label(number) or 'missing'} for {shown(value)}" for value, number in codes.items()]
    return f"{name} read as {listing(pairs, 20)}"


def recode(rows: Rows, name: str, codes: Codes) -> None:
    """Replace a column by its numbers. A value that is not listed is refused; a blank may stay."""
    column = rows.column(name)
    position, blank = position_among(column, list(codes)), is_blank(column)
    numerals = [float(key) if _NUMERAL.fullmatch(key) else key for key in codes]  # 1 may be "1.0"
    position = np.where(position < 0, position_among(column, numerals), position)
    if fills_blanks(codes):  # a mark such as NA must not get the number of a blank
        _check_marks_were_kept(rows, name)
        blank = blank & (column.isna() | (column.astype(str).str.strip() == "")).to_numpy()
        position = np.where(~blank & (position == list(codes).index("")), -1, position)
    if (unknown := (position < 0) & ~blank).any():
        raise SeqmixedError(
            f"Column {name!r} has {existing(column[unknown])} in {first_rows(column, unknown)}, "
            f"and data.recode knows only {listing(map(shown, codes), 20)}. Give each value a "
            'number there, or "" if it means missing. Once the plan is recorded, correct the '
            "export: write a value that is listed, or take out those rows."
        )
    numbers = [np.nan if number == "" else number for number in codes.values()]
    values = np.array([*numbers, np.nan], float)[position]
    rows.put(name, values)
    rows.account.append(Step("recode", len(values), f"with {in_words(name, codes)}"))
    if filled := int((blank & ~np.isnan(values)).sum()):
        found = count(filled, "blank")
        text = f"{found} in {name!r} got the number that data.recode gives."
        rows.notes.append(remark("blanks-recoded", text, masked=f"{found} recoded."))


def _check_marks_were_kept(rows: Rows, name: str) -> None:
    if fold(name) in map(fold, rows.frame.attrs.get("blanked", ())):
        raise SeqmixedError(
            f"data.recode gives a number to the blanks of {name!r}, but read_table has made blanks "
            f"of marks such as NA there. Read the file with labels=[{name!r}], which keeps them."
        )
