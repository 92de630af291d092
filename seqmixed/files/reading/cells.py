"""A column of cells as they were written, with the places to cite in messages."""

import datetime
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.model.columns import MISSING_MARKS
from seqmixed.result import Array

UNCALCULATED = "#UNCALCULATED!"
KEEP_TEXT = "If the column holds labels, name it in text=."


def cell_text(value: Any, decimal: str | None) -> str:
    """A typed value as text that reads back as the same value."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < 2**53:
        return str(int(value))
    if isinstance(value, numbers.Real | Decimal):
        return str(value).replace(".", decimal or ".")
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


@dataclass(frozen=True, eq=False)
class Cells:
    """The distinct ``values`` of a column, and each row's index into them (-1 where missing).

    ``places`` holds each row's number in the file, counted in ``unit``. ``written`` is the same
    column with marks such as NA taken as values, if it has any.
    """

    name: str
    values: list[str]
    codes: Array
    places: Array
    unit: str
    written: "Cells | None" = None

    @classmethod
    def of(
        cls, name: str, texts: Sequence[str], places: Array, unit: str, rows: Array | None = None
    ) -> "Cells":
        """Trim ``texts`` and set the missing ones aside.

        ``rows`` gives each row's index into ``texts``, if they are not one for each row.
        """
        codes, distinct = pd.factorize(np.array(list(map(str.strip, texts)), dtype=object))
        codes = codes if rows is None else codes[rows]

        def without(absent: Array, written: "Cells | None") -> "Cells":
            renumbered = np.where(absent, -1, np.cumsum(~absent) - 1)
            return cls(name, distinct[~absent].tolist(), renumbered[codes], places, unit, written)

        empty = distinct == ""
        marked = pd.Series(distinct, dtype=object).isin(MISSING_MARKS).to_numpy()
        return without(marked, without(empty, None) if (marked & ~empty).any() else None)

    def cite(self, index: int) -> str:
        """A value and where it first occurs."""
        place = self.places[np.argmax(self.codes == index)]
        return f"{self.values[index][:60]!r} on {self.unit} {place}"

    def mostly(self, holds: Sequence[bool]) -> bool:
        """Whether ``holds``, given for each value, is true of at least half the filled rows."""
        return bool(2 * np.array([*holds, False])[self.codes].sum() >= (self.codes >= 0).sum())

    def spread(self, values: Array, missing: Any) -> Array:
        """A full column, from one converted value for each distinct one."""
        return np.append(values, np.array([missing], dtype=values.dtype))[self.codes]

    def text(self, values: Sequence[str] | None = None) -> Array:
        """The column as text, optionally respelled as ``values``."""
        return self.spread(np.array(self.values if values is None else values, object), np.nan)
