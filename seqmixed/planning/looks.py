"""Looks as times, information fractions or numbers of completers, and their expected dates."""

import bisect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from seqmixed.boundary.schedule import check_rising
from seqmixed.errors import SeqmixedError, check_choice
from seqmixed.model.planned import by_arm
from seqmixed.planning.assumptions import Assumptions
from seqmixed.planning.subjects import SAME_DAY
from seqmixed.result import Array, Numbers

Looks: TypeAlias = Numbers | Mapping[str, Numbers]  # whose one key is "information" or "completers"


class Schedule(NamedTuple):
    """Checked looks. If ``relative``, completers count as shares of those at the end."""

    kind: str
    values: Array
    relative: bool = False

    @classmethod
    def of(cls, looks: Any) -> "Schedule":
        """From a user's argument."""
        if isinstance(looks, Schedule):
            return looks
        if not isinstance(looks, Mapping):
            return cls("time", check_rising("looks", looks))
        if len(looks) != 1:
            raise SeqmixedError(
                "Give looks as a list of times, or under one key, as in {'information': [0.5, 1]} "
                "or {'completers': [60, 120]}."
            )
        [(kind, values)] = looks.items()
        check_choice("The key of looks", kind, ("information", "completers"))
        values = check_rising(f"looks by {kind}", values, 0)
        if kind == "information" and values[-1] > 1 + 1e-9:
            raise SeqmixedError(
                f"Looks by information are fractions of that at the end, so at most 1, not "
                f"{values[-1]:g}."
            )
        if kind == "completers" and values[0] <= 1:
            raise SeqmixedError(
                f"Looks by completers are numbers of subjects over all arms, not {values[0]:g}. "
                "For fractions, use {'information': [...]}."
            )
        return cls(kind, values)

    def for_any_size(self, scenario: Assumptions) -> "Schedule":
        """With numbers of subjects turned into shares, the last of which is the whole trial."""
        if self.kind == "completers":
            return Schedule(self.kind, self.values / self.values[-1], relative=True)
        if self.kind == "time" and counts_subjects(scenario, self.values):
            return Schedule(self.kind, self.values / self.values[-1])
        return self

    def shares(self, end: float) -> Array:
        """The looks as shares of the information or the completers at the ``end``."""
        if self.relative or self.kind == "information":
            return self.values
        if self.values[-1] > end + 1:
            raise SeqmixedError(
                f"The last look is at {self.values[-1]:g} completers, but after its losses the "
                f"scenario expects only {end:.0f}. Add subjects, or look at that number."
            )
        return self.values / end

    def waves(self, visits: Array, end: float) -> tuple[dict[float, float], Array]:
        """An entry with a wave for each look that ends before the next starts, and those ends."""
        sizes = np.diff(np.minimum(self.shares(end), 1), prepend=0, append=1)
        starts = np.arange(len(sizes)) * (np.ptp(visits) + visits[1] - visits[0])
        entry = {start: size for start, size in zip(starts, sizes, strict=True) if size > 1e-9}
        return entry, starts[:-1] + visits[-1]

    def dates(self, events: Array, reached: Callable[[float], float]) -> Array:
        """The first of the ``events``, the dates of all visits, at which each look is due.

        ``reached`` gives the expected information or completers at a date.
        """
        events = np.unique(events)
        events = events[np.append(np.diff(events) > SAME_DAY, True)]
        end = reached(events[-1])
        targets = self.shares(end) * end
        slack = 1 if self.kind == "completers" else 1e-9 * end
        places = [bisect.bisect_left(events, own * (1 - 1e-9), key=reached) for own in targets]
        if targets[-1] > end - slack:  # the end of follow-up, even if the last rows add nothing
            places[-1] = len(events) - 1
        dates = events[np.minimum(places, len(events) - 1)]
        if (same := np.flatnonzero(np.diff(dates) <= 0)).size:
            raise SeqmixedError(
                f"Looks {same[0] + 1} and {same[0] + 2} would both fall at time "
                f"{dates[same[0]]:g}, when too many visits come at once. Give the scenario an "
                "entry or accrual that spreads the subjects, or put the looks further apart."
            )
        return dates


def counts_subjects(scenario: Assumptions, looks: Array) -> bool:
    """Whether plain looks are numbers of subjects in the largest arm, rather than times."""
    return not scenario.has_calendar and bool(max(looks) > 1)


def look_dates(scenario: Assumptions, looks: Array) -> Array:
    """Plain looks on the scenario's calendar."""
    if not counts_subjects(scenario, looks):
        return looks
    largest = int(by_arm("subjects", scenario.sizes, scenario.arms).max())
    if looks[-1] > largest:
        raise SeqmixedError(
            f"Without repeated measures, looks are shares of the subjects, or subjects per arm. "
            f"The last is {looks[-1]:g}, but the scenario has {largest} an arm."
        )
    return looks / largest
