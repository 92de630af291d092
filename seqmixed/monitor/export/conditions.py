"""The conditions of ``where``: which rows of an export belong to the analysis."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, check_choice, listing
from seqmixed.model.columns import as_numbers
from seqmixed.monitor.export.values import (
    Value,
    as_dates,
    check_value,
    check_values,
    is_iso_date,
    position_among,
    shown,
)
from seqmixed.result import Array


@dataclass(frozen=True)
class Condition:
    """What one column must hold: one of ``among``, none of ``apart``, from ``low`` to ``high``."""

    column: str
    among: tuple[Value, ...] = ()
    apart: tuple[Value, ...] = ()
    low: Value | None = None
    high: Value | None = None

    @classmethod
    def parse(cls, column: str, setting: Any) -> "Condition":
        """From a value, a list, or a table with the keys ``from``, ``to`` and ``not``."""
        name = f"data.where.{column}"
        if not isinstance(setting, Mapping):
            return cls(column, among=tuple(check_values(name, setting)))
        if not setting:
            raise SeqmixedError(f"{name} is empty. Give it from, to or not, or leave it out.")
        for key in setting:
            check_choice(f"A key of {name}", key, ("from", "to", "not"))
        ends: dict[str, Any] = {
            key: check_value(name, setting[key]) for key in ("from", "to") if key in setting
        }
        numeric = all(type(end) in (int, float) for end in ends.values())
        if not numeric and not all(map(is_iso_date, ends.values())):
            raise SeqmixedError(
                f"In {name}, from and to must be numbers, or dates such as 2026-03-31, not "
                f"{listing(map(repr, ends.values()))}."
            )
        if len(ends) == 2 and ends["from"] > ends["to"]:
            raise SeqmixedError(f"In {name}, from is above to, so no row could be selected.")
        apart = check_values(name, setting["not"]) if "not" in setting else ()
        return cls(column, apart=tuple(apart), low=ends.get("from"), high=ends.get("to"))

    def setting(self) -> Any:
        """The inverse of `parse`."""
        if self.among:
            return list(self.among) if len(self.among) > 1 else self.among[0]
        parts = {"from": self.low, "to": self.high, "not": list(self.apart) or None}
        return {key: part for key, part in parts.items() if part is not None}

    @property
    def names_labels(self) -> bool:
        """Whether it lists text, as against numbers alone."""
        return any(isinstance(value, str) and value for value in (*self.among, *self.apart))

    def holds(self, column: pd.Series) -> Array:
        """The rows of ``column`` that meet the condition. A missing value is in no range."""
        if self.among:
            return position_among(column, self.among) >= 0
        chosen = np.ones(len(column), bool)
        if self.apart:
            chosen = position_among(column, self.apart) < 0
        if self.low is not None or self.high is not None:
            chosen[chosen] = self._in_range(column[chosen])
        return chosen

    def _in_range(self, column: pd.Series) -> Array:
        dated = isinstance(self.low, str) or isinstance(self.high, str)
        values = as_dates(column).astype("datetime64[D]") if dated else as_numbers(column)
        kind: Any = np.datetime64 if dated else float
        inside = np.ones(len(column), bool)
        if self.low is not None:
            inside &= values >= kind(self.low)
        if self.high is not None:
            inside &= values <= kind(self.high)
        return inside

    def describe(self) -> str:
        """The condition in words."""
        parts = []
        if self.among:
            parts.append(_either(self.among))
        if self.low is not None:
            parts.append(f"from {self.low}")
        if self.high is not None:
            parts.append(f"up to {self.high}")
        if self.apart:
            parts.append(("but not " if parts else "not ") + _either(self.apart))
        return f"{self.column} is {' '.join(parts)}"


def _either(values: tuple[Value, ...]) -> str:
    if len(values) > 8:
        return f"one of {listing(map(shown, values), 8)}"
    *most, last = map(shown, values)
    return f"{', '.join(most)} or {last}" if most else last
