"""Compare the cells of a column with the values that a plan names."""

import datetime
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.columns import as_labels, first_rows, fold, label
from seqmixed.result import Array

Value: TypeAlias = str | int | float | bool

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_COMPACT_DATE = re.compile(r"(19|20)\d{6}")
# Who counts days, from which day, and the counts that a trial's dates could be.
_DAY_NUMBERS = (
    ("SAS or Stata", datetime.date(1960, 1, 1), 10_000, 30_000),  # 1987 to 2042
    ("Excel", datetime.date(1899, 12, 30), 20_000, 80_000),  # 1954 to 2119
)


def check_value(where: str, value: Any) -> Value:
    """A value of the plan's as plain data. A date becomes its ISO text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        return str(value)
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, numbers.Integral) and abs(int(value)) < 10**30:
        return int(value)
    if isinstance(value, float | np.floating) and math.isfinite(value):
        return int(value) if float(value).is_integer() else float(value)
    raise SeqmixedError(
        f'{where} takes text, numbers or dates, and "" for a blank, not {value!r:.60}.'
    )


def check_values(where: str, values: Any) -> list[Value]:
    """One value or several, as a list."""
    if isinstance(values, set | frozenset):
        values = sorted(values, key=str)
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        values = [values]
    checked = [check_value(where, value) for value in values]
    if not checked:
        raise SeqmixedError(f"{where} is an empty list. Give at least one value, or leave it out.")
    return checked


def is_blank(column: pd.Series) -> Array:
    """The rows in which the column is missing."""
    if column.dtype.kind in "iufbmM":
        return column.isna().to_numpy()
    return as_labels(column, natural=False).codes < 0


def position_among(column: pd.Series, values: Sequence[Value]) -> Array:
    """For each row, the position of its value in ``values``, or -1.

    Case and spaces do not matter, a number matches however it is written, and "" matches a
    missing value.
    """
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        raise SeqmixedError(f"Column {column.name!r} must hold plain numbers or text.") from None
    by_text = {fold(value): at for at, value in enumerate(values)}
    by_number: dict[float | None, int] = {}
    for at, value in enumerate(values):
        if not isinstance(value, str) or column.dtype.kind in "iufb":
            by_number[_number(value)] = at
    by_number.pop(None, None)
    found = [
        by_text.get(fold(_cell(cell)), by_number.get(_number(cell), -1))
        for cell in distinct.tolist()
    ]
    positions = np.array([*found, -1])[codes]
    if "" in by_text:
        positions[(positions < 0) & is_blank(column)] = by_text[""]
    return positions


def _cell(cell: Any) -> Any:
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    return cell


def _number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def shown(value: Any) -> str:
    """A value as messages and accounts write it."""
    if isinstance(value, str):
        return repr(value) if value.strip() else "blank"
    return label(_cell(value))


def existing(column: pd.Series) -> str:
    """The values that a column holds, for a message."""
    blank = is_blank(column)
    levels = as_labels(column[~blank]).categories
    texts = list(levels) if column.dtype.kind in "iufbM" else [repr(level) for level in levels]
    if blank.any():
        texts.insert(0, '"" (blank)')
    return listing(texts, 25)


def is_iso_date(value: Any) -> bool:
    """Whether a value of the plan's is a date such as "2026-03-31"."""
    if not isinstance(value, str) or not _ISO_DATE.fullmatch(value):
        return False
    return not pd.isna(pd.to_datetime(value, format="%Y-%m-%d", errors="coerce"))


def refuse_day_numbers(column: pd.Series) -> None:
    """Say so if numbers that should be dates are a program's count of days."""
    if column.dtype.kind not in "iuf" or column.isna().all():
        return
    for program, origin, low, high in _DAY_NUMBERS:
        if low < column.min() and column.max() < high:
            first = float(column.dropna().iloc[0])
            day = origin + datetime.timedelta(days=first)
            raise SeqmixedError(
                f"Column {column.name!r} holds numbers that look like {program} day numbers, not "
                f"dates: {first:g} would be {day}. Give the column a date format and export it "
                "again."
            )


def as_dates(column: pd.Series) -> Array:
    """A column of dates, or of ISO text such as 2026-03-31 or 20260331, with NaT for a blank."""
    if column.dtype.kind == "M":
        return column.dt.tz_localize(None).to_numpy("datetime64[us]")
    refuse_day_numbers(column)
    labels = as_labels(column, natural=False)
    texts = [
        text[:19] if _ISO_DATE.match(text) or _COMPACT_DATE.fullmatch(text) else ""
        for text in labels.categories
    ]
    dates = pd.to_datetime(pd.Index(texts, dtype=object), format="ISO8601", errors="coerce")
    unread = np.append(dates.isna(), False)[labels.codes]
    if unread.any():
        raise SeqmixedError(
            f"Column {column.name!r} has {labels[unread][0]!r}, which is no date of the form "
            f"2026-03-31, in {first_rows(column, unread)}. read_table reads other spellings; a "
            "partial date must be completed or left empty."
        )
    return np.append(dates.to_numpy("datetime64[us]"), np.datetime64("NaT"))[labels.codes]
