"""Check a user's frame, and reduce it to the rows and columns that a model uses."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from seqmixed import limits
from seqmixed.errors import SeqmixedError, listing, suggest
from seqmixed.model.columns import (
    as_labels,
    as_numbers,
    find_column,
    first_rows,
    fold,
    looks_numeric,
    matching_columns,
)
from seqmixed.model.estimand import visit_name
from seqmixed.model.visits import read_visit_labels, times_of
from seqmixed.notes import Note, as_note, remark
from seqmixed.result import Array, count


@dataclass(frozen=True)
class Roles:
    """The columns that a model uses.

    ``categorical`` lists the covariates wrapped in ``C()``. ``visit_labels`` is None if time is a
    number, and otherwise the declared labels, if any. ``ordered_visits`` says that their order
    matters.
    """

    outcomes: tuple[str, ...]
    arm: str
    time: str | None = None
    subject: str | None = None
    covariates: tuple[str, ...] = ()
    categorical: frozenset[str] = frozenset()
    visit_labels: tuple[str, ...] | None = None
    ordered_visits: bool = False
    exposure: str | None = None

    @property
    def predictors(self) -> list[str]:
        """Every column but the outcomes."""
        named = (self.subject, self.arm, self.time, *self.covariates, self.exposure)
        return list(dict.fromkeys(name for name in named if name is not None))


@dataclass(frozen=True, eq=False)
class Clean:
    """Complete rows, with floats and categoricals of text.

    ``dropped`` counts the rows left out for missing values, and ``notes`` says what was done.
    ``positions`` holds each row's place among the complete rows as they were given.
    """

    frame: pd.DataFrame
    roles: Roles
    dropped: int
    notes: tuple[Note, ...]
    positions: Array

    @property
    def arms(self) -> list[str]:
        """The arms' labels."""
        return list(self.frame[self.roles.arm].cat.categories)


def clean(data: Any, roles: Roles, arms: Sequence[str] | None = None) -> Clean:
    """Read the columns of ``roles`` from ``data``, which is left as it is.

    ``arms`` are the arms that the data must hold, in their order and spelling.
    """
    _check_not_wide(data, roles)
    found = {name: find_column(data, name) for name in (*roles.predictors, *roles.outcomes)}
    if data.empty:
        raise SeqmixedError("The data have no rows. Check the export, or choose a later look.")
    notes = [as_note(note) for note in data.attrs.get("notes", ())]  # from read_table
    columns = {name: _read(name, column, roles, arms, notes) for name, column in found.items()}
    frame = pd.DataFrame(columns, index=data.index, copy=False)
    if set(frame.index.names) & set(columns):  # pandas could not tell the two apart
        frame = frame.rename_axis([None] * frame.index.nlevels)
    if roles.subject is not None:
        _check_one_arm(frame, roles.subject, roles.arm)
    missing = {name: pd.isna(values) for name, values in columns.items()}
    incomplete = np.logical_or.reduce(list(missing.values()))
    if incomplete.any():
        counts = ", ".join(f"{name}: {m.sum()}" for name, m in missing.items() if m.any())
        if incomplete.all():
            raise SeqmixedError(f"Every row has a missing value ({counts}). Check the export.")
        dropped = f"{count(int(incomplete.sum()), 'row')} dropped for missing values"
        masked = f"{dropped} (details withheld)."
        notes.append(remark("rows-dropped", f"{dropped} ({counts}).", masked=masked))
        frame = frame[~incomplete].copy()
        for name, values in columns.items():
            if isinstance(values, pd.Categorical) and name not in (roles.arm, roles.time):
                frame[name] = frame[name].array.remove_unused_categories()
    if roles.subject is not None and roles.time is not None:
        _check_one_row_per_visit(frame, roles.subject, roles.time)
    return Clean(frame, roles, int(incomplete.sum()), tuple(notes), np.arange(len(frame)))


def in_fitting_order(data: Clean) -> Clean:
    """Rows by subject and time, so that their order in the export cannot matter."""
    subject, time = data.roles.subject, data.roles.time
    if subject is None:
        return data
    order = np.lexsort([times_of(data.frame[name]) for name in (time, subject) if name])
    return replace(data, frame=data.frame.take(order), positions=data.positions[order])


def _read(
    name: str, column: pd.Series, roles: Roles, arms: Sequence[str] | None, notes: list[Note]
) -> Any:
    if name == roles.arm:
        return _read_arms(column, arms, notes)
    if name == roles.subject:
        return as_labels(column, natural=False)
    if name == roles.time and roles.visit_labels is not None:
        return read_visit_labels(column, roles.visit_labels, roles.ordered_visits)
    if name in (roles.time, roles.exposure, *roles.outcomes):
        return as_numbers(column)
    if name in roles.categorical or not looks_numeric(column):
        labels = as_labels(column)
        alike = Counter(map(fold, labels.categories))
        if twins := [repr(level) for level in labels.categories if alike[fold(level)] > 1]:
            text = f"The levels {listing(twins)} of {name!r} are kept apart; are they one?"
            notes.append(remark("levels-alike", text))
        return labels
    return as_numbers(column, "; if these are categories, write C(...) around it in the formula")


def _read_arms(column: pd.Series, arms: Sequence[str] | None, notes: list[Note]) -> pd.Categorical:
    labels = as_labels(column)
    spellings: dict[str, list[str]] = {}
    for text in labels.categories:
        spellings.setdefault(fold(text), []).append(text)
    if len(spellings) > limits.ARMS:
        raise SeqmixedError(
            f"Column {column.name!r} has {len(spellings):,} arms; the limit is {limits.ARMS}. "
            "Was a subject id or a measurement given as the arm?"
        )
    sizes = np.bincount(labels.codes + 1, minlength=len(labels.categories) + 1)[1:]
    rows = dict(zip(labels.categories.tolist(), sizes.tolist(), strict=True))
    chosen = {key: max(texts, key=rows.__getitem__) for key, texts in spellings.items()}
    if arms is not None:
        chosen = {fold(arm): arm for arm in arms}
        for key in sorted(spellings.keys() - chosen.keys()):
            where = first_rows(column, np.asarray(labels.isin(spellings[key])))
            raise SeqmixedError(
                f"Column {column.name!r} has the unknown arm {spellings[key][0]!r} in {where}. "
                f"{suggest(spellings[key][0], arms)} An arm cannot join after the first look."
            )
    written = {chosen[key]: set(texts) for key, texts in spellings.items()}
    for text in column.unique().tolist():
        if isinstance(text, str) and fold(text) in spellings:
            written[chosen[fold(text)]].add(text)
    for arm, texts in written.items():
        if texts != {arm}:
            text = f"Arm labels {listing(map(repr, sorted(texts)))} are read as {arm!r}."
            notes.append(remark("arm-labels-merged", text))
    order = list(chosen)
    codes = np.array([order.index(fold(text)) for text in labels.categories] + [-1])
    return pd.Categorical.from_codes(codes[labels.codes], pd.Index(chosen.values(), dtype=object))


def _check_not_wide(data: Any, roles: Roles) -> None:
    if not isinstance(data, pd.DataFrame) or roles.time is None:
        return
    absent = [name for name in (*roles.outcomes, roles.time) if not matching_columns(data, name)]
    stems: dict[str, list[str]] = {}
    for column in map(str, data.columns):
        if numbered := re.fullmatch(r"(\D*)\d+(\.\d+)?\D{0,8}", column):
            stems.setdefault(fold(numbered[1]), []).append(column)
    series = max(stems.values(), key=len, default=[])
    named = any(fold(series[0]).startswith(fold(name)) for name in roles.outcomes if series)
    if len(series) >= 2 and roles.time in absent and (named or len(absent) > 1):
        raise SeqmixedError(
            f"The data have no column {listing(map(repr, absent))}, and look to be in wide format, "
            f"with a column per visit ({listing(series, 3)}). Reshape them to one row per subject "
            "and visit, with pandas.melt or pandas.wide_to_long for instance."
        )


def _check_one_arm(frame: pd.DataFrame, subject: str, arm: str) -> None:
    subjects, arms = frame[subject].array.codes, frame[arm].array.codes
    known = (subjects >= 0) & (arms >= 0)
    some_arm = np.zeros(len(frame), arms.dtype)
    some_arm[subjects[known]] = arms[known]
    if (some_arm[subjects[known]] == arms[known]).all():
        return
    pairs = frame[[subject, arm]].dropna().drop_duplicates()
    shared = pairs[subject][pairs[subject].duplicated()].unique()
    own = pairs[pairs[subject] == shared[0]]
    where = " and ".join(f"{name!r} (row {row})" for row, name in own[arm].items())
    restart = 2 * len(shared) >= pairs[arm].value_counts().loc[lambda n: n > 0].min()
    raise SeqmixedError(
        f"Column {subject!r} has subjects in two arms: {listing(map(repr, shared))}. Subject "
        f"{shared[0]!r} is in {where}. "
        + (
            "If the ids restart in each arm, make them unique by joining the arm and the id in "
            "one column."
            if restart
            else "Correct the arm, or the id if these are different subjects."
        )
    )


def _check_one_row_per_visit(frame: pd.DataFrame, subject: str, time: str) -> None:
    visit = pd.factorize(times_of(frame[time]))[0]
    pairs = pd.Index(visit.astype(np.int64) * len(frame) + frame[subject].array.codes)
    if not pairs.is_unique:
        repeated = pairs.duplicated(keep=False)
        first = frame[repeated].iloc[0]
        raise SeqmixedError(
            f"Columns {subject!r} and {time!r} repeat: subject {first[subject]!r} has more than "
            f"one row at time {visit_name(first[time])} (duplicates in "
            f"{first_rows(frame, repeated)}). Keep one row for each subject and time."
        )


def check_enough(data: Clean, slopes: bool = True) -> None:
    """Refuse data in which an arm's effect, or the variance, has nothing to rest on."""
    frame, roles = data.frame, data.roles
    if len(data.arms) < 2:
        raise SeqmixedError(
            f"Column {roles.arm!r} has only the arm {data.arms[0]!r}; a comparison needs two."
        )
    arm = frame[roles.arm].array.codes
    counted = {
        "subject": frame[roles.subject].array.codes if roles.subject else np.arange(len(arm))
    }
    if roles.time is not None and slopes:
        counted["distinct time"] = times_of(frame[roles.time])
    for noun, values in counted.items():
        for code, name in enumerate(data.arms):
            own = values[arm == code]
            if not len(own) or own.min() == own.max():
                raise SeqmixedError(
                    f"Arm {name!r} in column {roles.arm!r} has too little data: "
                    f"{count(min(len(own), 1), noun)} with complete rows, and at least 2 are "
                    "needed. Check the arm labels, or wait for more data."
                )
