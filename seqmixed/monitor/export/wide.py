"""Turn a sheet with a column for each visit into a row for each subject and visit."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.columns import as_labels, first_rows, fold, label, split_number, unit_of
from seqmixed.model.frame import Roles
from seqmixed.monitor.export.account import Step
from seqmixed.monitor.export.recipe import Recipe
from seqmixed.monitor.export.rows import Rows
from seqmixed.monitor.export.values import is_blank
from seqmixed.notes import remark, warning
from seqmixed.result import Array

_VISIT_WORDS = re.compile(
    r"base(line)?|screening|initial|pre\W?(dose|treatment|test)?|final|terminal"
    r"|endof(treatment|study)|eo[ts]|follow\W?up"
)
# An id such as "total-01" is a subject's, in an arm of that name.
_CENTRE = re.compile(r"\b(mean|average|avg|median|(sub)?totals?)\b(?!\W*\d)", re.IGNORECASE)
# These could also be a subject's initials or name, so they count only beside a mean or a total.
_SPREAD = re.compile(
    r"(group)?(sd|se|sem|cv|n|count|sum|min(imum)?|max(imum)?|range|var(iance)?"
    r"|(st|std|standard)(dev|deviation|err|error)?)"
)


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


def drop_summaries(rows: Rows, roles: Roles) -> None:
    """Leave out the rows of means, and the headers, that a sheet has between its groups."""
    if roles.subject and rows.has(roles.subject):
        ids = rows.column(roles.subject)
        header = _rows_like(ids, lambda text: fold(text) == fold(ids.name))
        centre, spread = _rows_like(ids, _CENTRE.search), _rows_like(ids, _is_spread)
        unnamed, is_centre = is_blank(ids), _CENTRE.search
    else:  # only the whole word tells a total from an arm such as "total knee"
        header, centre, spread = np.zeros((3, len(rows.frame)), bool)
        unnamed, is_centre = ~header, _CENTRE.fullmatch
    if rows.has(roles.arm):
        centre |= unnamed & _rows_like(rows.column(roles.arm), is_centre)
        spread |= unnamed & _rows_like(rows.column(roles.arm), _is_spread)
    run = np.cumsum(~(centre | spread))  # equal along each run of such rows
    dropped = header | centre | (spread & np.isin(run, run[centre]))
    if dropped.any() and not dropped.all():
        text = "Summaries such as means, and repeated headers, are no subjects and were left out"
        where = first_rows(rows.frame, dropped)
        rows.notes.append(remark("summary-rows", f"{text}: {where}.", masked=f"{text}."))
        rows.keep(~dropped, "summaries")


def _rows_like(column: pd.Series, test: Any) -> Array:
    labels = as_labels(column, natural=False)
    return np.array([*(bool(test(text)) for text in labels.categories), False])[labels.codes]


def _is_spread(text: str) -> bool:
    return bool(_SPREAD.fullmatch(re.sub(r"[\W_]", "", fold(text))))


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
    """Warn of a column that reads like a visit, such as "Baseline", or "Week 3" among days."""
    patterns = list(series_of(times))
    stems = {key.partition("{}")[0] for key in patterns} - {""}
    plain = any(key == "{}" or unit_of(key) for key in patterns)  # the headers name no measure
    series = series_of(rows.frame.columns)

    def like_a_visit(header: Any) -> bool:
        parts = split_number(label(header))
        if parts is None:
            return bool(_VISIT_WORDS.fullmatch(fold(header)))
        pattern = parts[0]
        stem = pattern.partition("{}")[0]
        misspelt = len(series[pattern]) == 1 and difflib.get_close_matches(stem, stems, 1, 0.65)
        return stem in stems or bool(misspelt) or (plain and unit_of(pattern) is not None)

    others = [h for h in rows.frame.columns if h not in times and fold(h) not in used]
    if left := [repr(header) for header in others if like_a_visit(header)]:
        text = f"the columns {listing(left)} are not used. If they are visits, add them to "
        rows.notes.append(
            warning("wide-unused", text + "data.times.", masked="a visit's column is not used.")
        )
