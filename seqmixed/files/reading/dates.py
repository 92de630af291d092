"""Read a column of text as dates, asking where day and month could swap."""

import re
from datetime import datetime

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.files.reading.cells import KEEP_TEXT, Cells
from seqmixed.files.reading.options import Options
from seqmixed.notes import Note, remark
from seqmixed.result import Array

# Well inside what nanosecond timestamps hold; beyond lie typing errors and codes such as 9999.
YEARS = range(1800, 2200)
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4], str(number), f"{number:02}")
}
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH = rf"(?P<month>{'|'.join(filter(str.isalpha, _MONTHS))})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:T|:|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?"
    r"\s?(?P<half>[ap]m)? ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_ISO, _NUMERIC, *_NAMED = (
    re.compile(form + _TIME, re.IGNORECASE)
    for form in (
        r"(?P<year>(?:1[89]|2[01]|99)\d\d)([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        rf"(?P<day>\d\d?)([-/.])(?P<month>\d\d?)\2{_YEAR}",
        rf"{_DAY}\.?[-/ ]?{_MONTH},?[-/ ]?{_YEAR}",
        rf"{_MONTH}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}",
    )
)
_ASK = "Give dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)."


def _match(text: str) -> re.Match[str] | None:
    for form in (_ISO, _NUMERIC, *_NAMED):
        if found := form.fullmatch(text):
            return found
    return None


def is_date(text: str) -> bool:
    """Whether ``text`` is spelled like a date."""
    return _match(text) is not None


def read_dates(cells: Cells, options: Options) -> Array | None:
    """The column as ``datetime64``, or None unless every value is a date."""
    spelled = list(map(is_date, cells.values))
    if not all(spelled):
        if cells.mostly(spelled):
            _note_text(cells, spelled.index(False), options.notes)
        return None
    dayfirst = _day_comes_first(cells, options.dayfirst)
    moments, short, zoned = [], None, None
    for index, found in enumerate(filter(None, map(_match, cells.values))):
        try:
            moments.append(_moment(found, dayfirst))
        except (KeyError, ValueError):
            _note_text(cells, index, options.notes)
            return None
        short = index if short is None and len(found["year"]) == 2 else short
        zoned = index if zoned is None and found["zone"] else zoned
    if short is not None:
        options.notes.append(
            remark(
                "two-digit-years",
                f"Column {cells.name!r} has two-digit years, which were read as 1969 to 2068: "
                f"{cells.cite(short)} is in {moments[short].year}.",
            )
        )
    if zoned is not None:
        options.notes.append(
            remark(
                "time-zone",
                f"Column {cells.name!r} has time zones, as in {cells.cite(zoned)}. They were "
                "dropped and the clock times kept.",
            )
        )
    return cells.spread(pd.DatetimeIndex(moments).to_numpy("datetime64[ns]"), np.datetime64("NaT"))


def _note_text(cells: Cells, index: int, notes: list[Note]) -> None:
    notes.append(
        remark(
            "stays-text",
            f"Column {cells.name!r} stays text because {cells.cite(index)} is not a date.",
        )
    )


def _moment(found: re.Match[str], dayfirst: bool) -> datetime:
    day, month, year = found["day"], found["month"], int(found["year"])
    if found.re is _NUMERIC and not dayfirst:
        day, month = month, day
    if len(found["year"]) == 2:
        year += 2000 if year < 69 else 1900
    hour = int(found["hour"] or 0)
    if year not in YEARS or (found["half"] and hour > 12):
        raise ValueError(found[0])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "pm")
    minute, second = int(found["minute"] or 0), int(found["second"] or 0)
    microsecond = int((found["part"] or "").ljust(6, "0")[:6])
    return datetime(year, _MONTHS[month.lower()], int(day), hour, minute, second, microsecond)


def _day_comes_first(cells: Cells, given: bool | None) -> bool:
    """How to read dates such as 01/02/2024: as told, or as the column itself proves."""
    proof: dict[bool, int] = {}
    swappable = None
    could_be_year_first = []
    for index, value in enumerate(cells.values):
        if found := _NUMERIC.fullmatch(value):
            first, second = int(found["day"]), int(found["month"])
            if min(first, second) <= 12 < max(first, second) <= 31:
                proof.setdefault(first > 12, index)
            elif first != second and max(first, second) <= 12 and swappable is None:
                swappable = index
            could_be_year_first.append(1 <= int(found["year"]) <= 31 and second <= 12)
    start = f"Column {cells.name!r} has"
    if len(proof) == 2:
        raise SeqmixedError(
            f"{start} the day first in {cells.cite(proof[True])} and the month first in "
            f"{cells.cite(proof[False])}. Write the dates one way, best as 2024-01-31. {KEEP_TEXT}"
        )
    if proof and swappable is None:
        _check_not_half_converted(cells, *proof.values())
    if given is not None:
        if (not given) in proof:
            raise SeqmixedError(
                f"{start} {cells.cite(proof[not given])}, which cannot have the "
                f"{'day' if given else 'month'} first. Correct the date, or the option. {_ASK}"
            )
        return given
    if not proof and swappable is not None:
        raise SeqmixedError(
            f"{start} {cells.cite(swappable)}, in which day and month could swap. {_ASK}"
        )
    if True in proof and all(could_be_year_first):
        raise SeqmixedError(
            f"{start} {cells.cite(proof[True])}, which could start with the day or the year. Give "
            "dayfirst=True (--dayfirst), or write the years in full."
        )
    return False not in proof


def _check_not_half_converted(cells: Cells, typed: int) -> None:
    """Excel in another region swaps day and month where it can, and leaves the rest as text."""
    converted = {
        index: (int(found["day"]), int(found["month"]))
        for index, value in enumerate(cells.values)
        if (found := _ISO.fullmatch(value))
    }
    swapped = [index for index, (day, month) in converted.items() if day != month]
    if swapped and all(day <= 12 for day, _ in converted.values()):
        raise SeqmixedError(
            f"Column {cells.name!r} mixes {cells.cite(swapped[0])} with {cells.cite(typed)}, as "
            "happens when a spreadsheet swaps the day and month of some dates. Check them against "
            "the source and write them one way."
        )
