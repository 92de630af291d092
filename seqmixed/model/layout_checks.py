"""Explain a frame whose rows are not one measurement each, of a subject in one arm."""

import difflib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.columns import all_names, as_labels, first_rows, fold, matching_columns
from seqmixed.result import Array, count

# Columns of CDISC and REDCap exports that tell apart the rows of one visit, likeliest first.
TELLING_COLUMNS = (
    *("PARAMCD", "PARAM", "DTYPE", "BASETYPE", "ATPT", "ANL01FL"),
    *("redcap_repeat_instrument", "redcap_repeat_instance"),
)


def check_not_wide(data: Any, outcomes: Sequence[str], time: str | None) -> None:
    """Refuse a frame that lacks the model's columns because it has one for each visit."""
    if not isinstance(data, pd.DataFrame) or time is None or matching_columns(data, time):
        return
    absent = [name for name in (*outcomes, time) if not matching_columns(data, name)]
    stems: dict[str, list[str]] = {}
    for column in map(str, all_names(data)):
        if numbered := re.fullmatch(r"(\D*)\d+(\.\d+)?\D{0,8}", column):
            stems.setdefault(fold(numbered[1]), []).append(column)
    series = max(stems.values(), key=len, default=[])
    named = any(fold(series[0]).startswith(fold(name)) for name in outcomes if series)
    if len(series) >= 2 and (named or len(absent) > 1):
        raise SeqmixedError(
            f"The data have no column {listing(map(repr, absent))}, and look to be in wide format, "
            f"with a column per visit ({listing(series, 3)}). Set wide = true under the plan's "
            "[data], or reshape them to one row per subject and visit with pandas.melt."
        )


def misspelling(arm: str, arms: Sequence[str]) -> str | None:
    """The other arm of which ``arm`` may be a slip. Labels with other numbers are other doses."""
    digits = re.findall(r"\d+", arm)
    others = {fold(a): a for a in arms if a != arm and re.findall(r"\d+", a) == digits}
    near = difflib.get_close_matches(fold(arm), others, n=1, cutoff=0.8)
    return others[near[0]] if near else None


def check_one_arm(frame: pd.DataFrame, subject: str, arm: str) -> None:
    """Refuse a subject in two arms, and tell a slip from ids that start again in each arm."""
    who, arms = frame[subject].array, frame[arm].array
    known = (who.codes >= 0) & (arms.codes >= 0)
    # Axes: subject, arm.
    member = np.zeros((len(who.categories), len(arms.categories)), bool)
    member[who.codes[known], arms.codes[known]] = True
    torn = member.sum(axis=1) > 1
    if not torn.any():
        return
    shared = list(pd.unique(np.asarray(who[known & torn[who.codes]])))
    own = frame[arm][known & (who == shared[0])].drop_duplicates()
    where = " and ".join(
        f"{name!r} ({frame.index.name or 'row'} {row})" for row, name in own.items()
    )
    rows = frame[arm].value_counts()
    rare, usual = sorted(own, key=rows.get)[:2]
    sizes = member.sum(axis=0)
    if misspelling(rare, [usual]) and 3 * rows[rare] <= rows[usual]:
        remedy = f"The arm {rare!r} looks like a misspelt {usual!r}. Correct it."
    elif len(shared) > 1 and 2 * len(shared) >= sizes[sizes > 0].min():
        remedy = (
            "If the ids restart in each arm, make them unique by joining the arm and the id in "
            f'one column, or set ids_within = "{arm}" under the plan\'s [data].'
        )
    else:
        remedy = "Correct the arm if it is misspelt, or the id if these are different subjects."
    raise SeqmixedError(
        f"Column {subject!r} has subjects in two arms: {listing(map(repr, shared))}. Subject "
        f"{shared[0]!r} is in {where}. {remedy}"
    )


def check_one_row_per_visit(
    frame: pd.DataFrame, subject: str, time: str, others: pd.DataFrame, kept: Array
) -> None:
    """Refuse a repeated subject and time. ``frame`` is the ``kept`` rows of ``others``."""
    times, distinct = pd.factorize(frame[time])
    visit = frame[subject].array.codes.astype(np.int64) * len(distinct) + times
    repeated = pd.Index(visit).duplicated(keep=False)
    if not repeated.any():
        return
    first = frame[repeated].iloc[0]
    when = repr(first[time]) if isinstance(first[time], str) else f"{first[time]:g}"
    sample = np.flatnonzero(np.isin(visit, pd.unique(visit[repeated])[:2000]))
    remedy = _selection(others.take(np.flatnonzero(kept)[sample]), visit[sample], list(frame))
    raise SeqmixedError(
        f"Columns {subject!r} and {time!r} repeat: subject {first[subject]!r} has more than one "
        f"row at time {when} (duplicates in {first_rows(frame, repeated)}). Keep one row for each "
        f"subject and time.{remedy}"
    )


def _selection(rows: pd.DataFrame, visit: Array, used: list[str]) -> str:
    """The remedy, if some column that the model does not use tells the repeated rows apart."""
    usual = [fold(name) for name in TELLING_COLUMNS]
    found = []
    for name, column in rows.items():
        if fold(name) in map(fold, used):
            continue
        codes, values = pd.factorize(column.astype(object).map(str))
        gained = len(np.unique(visit * len(values) + codes)) - len(np.unique(visit))
        if gained and fold(name) in usual:
            found.append((usual.index(fold(name)), name, column))
        elif 2 * gained >= len(visit) - len(np.unique(visit)) and 2 * len(values) <= len(visit):
            found.append((len(usual) + len(values), name, column))
    if not found:
        return ""
    _, name, column = min(found, key=lambda item: item[0])
    levels = list(as_labels(column).categories)
    example = "" if fold(name) == "dtype" or not levels else levels[0]
    return (
        f" The rows differ in column {name!r} ({listing(map(repr, levels), 8)}); select them with "
        f'where under the plan\'s [data], as in where = {{ "{name}" = "{example}" }}.'
    )


def fillable(frame: pd.DataFrame, subject: str, name: str, measured: Array) -> int:
    """How many ``measured`` rows lack a value that is constant and known for their subject."""
    who, blank = frame[subject].array.codes, frame[name].isna().to_numpy()
    values = pd.factorize(frame[name])[0]
    given = ~blank & (who >= 0)
    known = np.full(who.max() + 2, -1)  # the extra place serves a missing id
    known[who[given]] = values[given]
    if (known[who[given]] != values[given]).any():
        return 0
    return int((blank & measured & (known[who] >= 0)).sum())


def fill_advice(blanks: dict[str, int]) -> str:
    """What follows the word "column", for those that are written once for each subject."""
    found = " and ".join(f"{name!r} is blank in {count(n, 'row')}" for name, n in blanks.items())
    names = ", ".join(f'"{name}"' for name in blanks)
    return (
        f"{found} of subjects who have it in another row. To use those rows, set "
        f"fill = [{names}] under the plan's [data]."
    )
