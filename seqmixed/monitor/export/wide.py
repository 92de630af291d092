"""Turn a sheet with a column for each visit into a row for each subject and visit."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.columns import fold, label, split_number
from seqmixed.model.frame import Roles
from seqmixed.monitor.export.account import Step
from seqmixed.monitor.export.recipe import Recipe
from seqmixed.monitor.export.rows import Rows
from seqmixed.monitor.export.values import is_blank
from seqmixed.notes import warning

_VISIT_WORDS = re.compile(r"base(line)?|screening|final|endoftreatment|eot")


def series_of(headers: Iterable[Any]) -> dict[str, dict[Any, float]]:
    """The headers with a number in them, by their pattern: {"day{}": {"Day 7": 7.0}}."""
    found: dict[str, dict[Any, float]] = {}
    for header in headers:
        if parts := split_number(label(header)):
            found.setdefault(parts[0], {})[header] = parts[1]
    return found


def may_be_a_visit(recipe: Recipe, header: str) -> bool:
    """Whether a reader must convert this column, since the recipe may take it for a visit."""
    if not recipe.wide:
        return False
    listed = [*recipe.times, *(recipe.wide if isinstance(recipe.wide, tuple) else ())]
    if fold(header) in map(fold, listed):
        return True
    parts = split_number(header)
    if isinstance(recipe.wide, str):
        return parts is not None and parts[0] == fold(recipe.wide)
    return recipe.wide is True and parts is not None


def melt(rows: Rows, recipe: Recipe, roles: Roles) -> None:
    """Stack the visits' columns into the outcome, and their times into the column of times."""
    outcome, clock = recipe.measured(roles)[0], recipe.clock(roles)
    assert clock is not None
    used = {fold(name) for name in recipe.columns(roles)}
    times = _visits(rows, recipe, outcome, used)
    _note_left_out(rows, times, used)
    cells = [rows.column(str(header)) for header in times]
    numeric = all(column.dtype.kind in "iuf" for column in cells)
    # Axes: subject, visit.
    values = np.column_stack(
        [column.to_numpy(float if numeric else object, na_value=np.nan) for column in cells]
    )
    repeated = np.repeat(np.arange(len(values)), len(times))
    rows.frame = rows.frame.drop(columns=list(times)).take(repeated)
    rows.put(outcome, values.ravel())
    rows.put(clock, np.tile(list(times.values()), len(values)))
    if recipe.visit and fold(recipe.visit) != fold(clock):
        rows.put(recipe.visit, np.tile(np.array([*map(label, times)], object), len(values)))
    text = f"cells in the columns {listing(map(label, times), 30)}"
    rows.account.append(Step("wide", len(rows.frame), text))
    rows.keep(~is_blank(rows.column(outcome)), "outcome")


def _visits(rows: Rows, recipe: Recipe, outcome: str, used: set[str]) -> dict[Any, float]:
    """The time of each visit's column, in order of time. Later visits may not be there yet."""
    headers = list(rows.frame.columns)
    given = {fold(header): time for header, time in recipe.times.items()}
    times = {header: given[fold(header)] for header in headers if fold(header) in given}
    if isinstance(recipe.wide, tuple):
        times |= _listed(recipe.wide, [header for header in headers if header not in times])
    else:
        free = [header for header in headers if fold(header) not in used]
        times = _numbered(recipe.wide, series_of(free), outcome, times) | times
    if not times:
        raise SeqmixedError(
            f"data.wide finds no column for a visit among {listing(map(repr, headers), 20)}. Give "
            'a pattern of the headers such as "Day {}", or their times in data.times.'
        )
    if len(set(times.values())) < len(times):
        pairs = (f"{header!r} is {time:g}" for header, time in times.items())
        raise SeqmixedError(f"Two columns have the same time: {listing(pairs, 20)}. Keep one.")
    return dict(sorted(times.items(), key=lambda pair: pair[1]))


def _listed(listed: tuple[str, ...], headers: list[Any]) -> dict[Any, float]:
    present = [header for header in headers if fold(header) in map(fold, listed)]
    series = series_of(present)
    if len(series) > 1 or sum(map(len, series.values())) < len(present):
        raise SeqmixedError(
            f"The headers {listing(map(repr, present), 20)} do not all give their time in one "
            "way. Give the time of each in data.times."
        )
    return next(iter(series.values()), {})


def _numbered(
    pattern: bool | str, series: dict[str, dict[Any, float]], outcome: str, given: dict[Any, float]
) -> dict[Any, float]:
    if isinstance(pattern, str):
        series = {key: found for key, found in series.items() if key == fold(pattern)}
    # Headers that the plan has given other times than their numbers are no guide to the rest.
    for found in series.values():
        renumbered = any(given.get(header, time) != time for header, time in found.items())
        if renumbered and (unlisted := [header for header in found if header not in given]):
            raise SeqmixedError(f"data.times has no time for {listing(map(repr, unlisted))}.")
    series = {key: found for key, found in series.items() if not found.keys() <= given.keys()}
    if pattern is True:
        series = {k: found for k, found in series.items() if len(found) > 1 or _shares(k, given)}
        series = {k: found for k, found in series.items() if fold(outcome) in k} or series
    if len(series) > 1:
        examples = listing(repr(next(iter(found))) for found in series.values())
        raise SeqmixedError(
            f"The sheet has several series of columns, starting with {examples}. Set data.wide to "
            f'the pattern of one, such as "{next(iter(series))}", or list the times in data.times.'
        )
    return next(iter(series.values()), {})


def _shares(pattern: str, given: dict[Any, float]) -> bool:
    return pattern in series_of(given)


def _note_left_out(rows: Rows, times: dict[Any, float], used: set[str]) -> None:
    """Warn of a column that reads like a visit, such as "Baseline" or "Day 7 (repeat)"."""
    stems = {key.partition("{}")[0] for key in series_of(times)} - {""}

    def like_a_visit(header: Any) -> bool:
        parts = split_number(label(header))
        same_stem = parts is not None and parts[0].partition("{}")[0] in stems
        return same_stem or bool(_VISIT_WORDS.fullmatch(fold(header)))

    others = [h for h in rows.frame.columns if h not in times and fold(h) not in used]
    if left := [repr(header) for header in others if like_a_visit(header)]:
        text = f"the columns {listing(left)} are not used. If they are visits, add them to "
        rows.notes.append(
            warning("wide-unused", text + "data.times.", masked="a visit's column is not used.")
        )
