"""What a guess at an export's layout holds, and the ways in which columns are recognised.

Nothing here compares outcomes between arms: of the arm, only its labels and blanks are read.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing
from seqmixed.files.reading.dates import is_date
from seqmixed.files.reading.numerals import is_number
from seqmixed.model.columns import as_labels, find_column, matching_columns, split_number, unit_of
from seqmixed.monitor.export.recipe import DAYS_IN

_STARTS = ("base", "enrol", "random", "screen")  # in order of preference for time 0
_REDCAP_ARM = re.compile(r"_arm_\d+[a-z]?$|\s*\(arm \d+.*\)$", re.IGNORECASE)
_DAYS = DAYS_IN | {"minutes": 1 / 1440}


@dataclass
class Guess:
    """A plan in the making.

    ``columns`` holds the column of each role, ``data`` the recipe, ``remarks`` the comment on each
    key such as "model.arm", and ``doubts`` what the user must be told at once.
    """

    layout: str
    given: Mapping[str, Any]
    columns: dict[str, str] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    by_visit: bool = False
    remarks: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def choose(self, role: str, candidates: Sequence[str], among: Iterable[Any]) -> str:
        """Give a role to the column that the user named, or else to the likeliest."""
        candidates = list(dict.fromkeys(candidates))
        if role not in self.given and not candidates:
            raise SeqmixedError(
                f"No column looks like the {role}. Name it with --{role}; the columns are "
                f"{listing(map(repr, among), 30)}."
            )
        self.columns[role] = self.given.get(role) or candidates[0]
        if role not in self.given and candidates[1:]:
            self.remarks[f"model.{role}"] = f"Or {listing(map(repr, candidates[1:]), 12)}."
        return self.columns[role]

    def select(self, column: str, wanted: Any, remark: str) -> None:
        """Add a condition to ``where``."""
        self.data.setdefault("where", {})[column] = wanted
        self.remarks[f"data.where.{column}"] = remark


def present(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """The frame's own spelling of those of ``names`` that it has."""
    return [str(frame.columns[at[0]]) for n in names if (at := matching_columns(frame, n))]


def named_like(names: Iterable[str], *patterns: str) -> list[str]:
    """The names that match a pattern, those of the earlier patterns first."""
    names = list(names)
    found = (n for pattern in patterns for n in names if re.search(pattern, n, re.IGNORECASE))
    return list(dict.fromkeys(found))


def labels(frame: pd.DataFrame, name: str) -> pd.Categorical:
    """A column as text."""
    return as_labels(find_column(frame, name))


def is_numeric(column: pd.Series) -> bool:
    """Whether most of a column's values are numbers."""
    if column.dtype.kind in "iufbM":
        return column.dtype.kind in "iuf" and bool(column.notna().any())
    texts = as_labels(column, natural=False).categories[:500]
    return 2 * sum(map(is_number, texts)) > len(texts)


def is_dated(column: pd.Series) -> bool:
    """Whether a column holds dates."""
    texts = as_labels(column.head(500), natural=False).categories
    return column.dtype.kind == "M" or (len(texts) > 0 and all(map(is_date, texts)))


def share_varying(frame: pd.DataFrame, subject: str, name: str) -> float:
    """The share of subjects who have more than one value in a column."""
    who, values = labels(frame, subject).codes, labels(frame, name).codes
    pairs = np.unique(np.column_stack([who, values])[(who >= 0) & (values >= 0)], axis=0)
    sizes = np.bincount(pairs[:, 0])
    return float((sizes > 1).sum() / max((sizes > 0).sum(), 1))


def times_of_events(events: Sequence[str]) -> tuple[dict[str, float], str | None]:
    """The time that each event's name suggests, and their unit if the names have one."""
    bare = {event: _REDCAP_ARM.sub("", event) for event in events}
    parts = {event: found for event, name in bare.items() if (found := split_number(name))}
    units = {event: unit for event, found in parts.items() if (unit := unit_of(found[0]))}
    unit = max(units.values(), key=list(units.values()).count, default=None)
    if unit:
        times = {e: round(parts[e][1] * _DAYS[own] / _DAYS[unit], 2) for e, own in units.items()}
    else:
        patterns = [found[0] for found in parts.values()]
        usual = max(patterns, key=patterns.count, default=None)
        times = {event: found[1] for event, found in parts.items() if found[0] == usual}
    starts = named_like([name for event, name in bare.items() if event not in times], *_STARTS)
    if starts and 0 not in times.values():
        times |= {event: 0.0 for event, name in bare.items() if name == starts[0]}
    return dict(sorted(times.items(), key=lambda pair: pair[1])), unit


def guess_times(guess: Guess, frame: pd.DataFrame, visit: str, measured: Any) -> None:
    """Map the labels in column ``visit`` of the ``measured`` rows to times."""
    events = list(labels(frame, visit)[measured].remove_unused_categories().categories)
    times, unit = times_of_events(events)
    if len(set(times.values())) < 2:
        times = {event: float(number) for number, event in enumerate(events, 1)}
        guess.doubts.append(f"The visits in {visit!r} are numbered as they sort. Correct them.")
    name = (unit or "visits").removesuffix("s")
    while present(frame, [name]):
        name += "_number"
    guess.columns["time"] = name
    guess.data |= {"visit": visit, "times": times}
    guess.remarks.pop("model.time", None)
    guess.remarks["data.times"] = f"The time of each visit{f', in {unit}' if unit else ''}."
    guess.by_visit = guess.by_visit or unit is None
    guess.doubts.append("Add to data.times any planned visit that nobody has had yet.")
    if others := [event for event in events if event not in times]:
        guess.select(visit, {"not": others}, "These visits have outcomes, but no plain time.")
        guess.doubts.append(f"The visits {listing(map(repr, others))} are left out.")
