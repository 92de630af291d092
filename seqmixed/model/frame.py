"""Check a user's frame, and reduce it to the rows and columns that a model uses."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model import suspect_values
from seqmixed.model.arms import read_arms
from seqmixed.model.columns import (
    as_labels,
    as_numbers,
    as_times,
    find_column,
    fold,
    looks_numeric,
    whole_text,
)
from seqmixed.model.layout_checks import (
    check_not_wide,
    check_one_arm,
    check_one_row_per_visit,
    fill_advice,
    fillable,
    misspelling,
)
from seqmixed.model.visits import read_visit_labels, times_of
from seqmixed.notes import Note, as_note, remark, warning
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
    ``incomplete`` names the subjects who have outcomes, but are left out for a blank covariate.
    """

    frame: pd.DataFrame
    roles: Roles
    dropped: int
    notes: tuple[Note, ...]
    positions: Array
    incomplete: tuple[str, ...] = ()

    @property
    def arms(self) -> list[str]:
        """The arms' labels."""
        return list(self.frame[self.roles.arm].cat.categories)


def clean(data: Any, roles: Roles, arms: Sequence[str] | None = None) -> Clean:
    """Read the columns of ``roles`` from ``data``, which is left as it is.

    ``arms`` are the arms that the data must hold, in their order and spelling.
    """
    check_not_wide(data, roles.outcomes, roles.time)
    found = {name: find_column(data, name) for name in (*roles.predictors, *roles.outcomes)}
    if data.empty:
        raise SeqmixedError("The data have no rows. Check the export, or choose a later look.")
    notes = [as_note(note) for note in data.attrs.get("notes", ())]  # from reading the export
    outcomes = {name: _read(name, found[name], roles, notes) for name in roles.outcomes}
    measured = np.ones(len(data), bool)
    for values in outcomes.values():
        measured &= ~np.isnan(values)
    columns = {
        name: read_arms(found[name], arms, measured, notes)
        if name == roles.arm
        else _read(name, found[name], roles, notes)
        for name in roles.predictors
    }
    columns |= outcomes
    frame = pd.DataFrame(columns, index=data.index, copy=False)
    if set(frame.index.names) & set(columns):  # pandas could not tell the two apart
        frame = frame.rename_axis([None] * frame.index.nlevels)
    if roles.subject is not None:
        check_one_arm(frame, roles.subject, roles.arm)
    missing = {name: pd.isna(values) for name, values in columns.items()}
    complete = ~np.logical_or.reduce(list(missing.values()))
    incomplete: tuple[str, ...] = ()
    if not complete.all():
        notes += _dropping(frame, found, roles, missing, measured)
        if roles.subject is not None and roles.covariates:
            who, blank = (
                frame[roles.subject],
                np.any([missing[n] for n in roles.covariates], axis=0),
            )
            incomplete = tuple(sorted(set(who[blank & measured].dropna()) - set(who[complete])))
        frame = frame[complete].copy()
        for name, values in columns.items():
            if isinstance(values, pd.Categorical) and name not in (roles.arm, roles.time):
                frame[name] = frame[name].array.remove_unused_categories()
    if roles.subject is not None and roles.time is not None:
        check_one_row_per_visit(frame, roles.subject, roles.time, data, complete)
    notes += suspect_values.derived_rows(data, complete, list(columns))
    notes += _suspects(frame, roles)
    dropped = int((~complete).sum())
    return Clean(frame, roles, dropped, tuple(notes), np.arange(len(frame)), incomplete)


def _dropping(
    frame: pd.DataFrame,
    written: dict[str, pd.Series],
    roles: Roles,
    missing: dict[str, Array],
    measured: Array,
) -> list[Note]:
    """Notes on the incomplete rows, with the remedy where they need not be lost."""
    incomplete = np.logical_or.reduce(list(missing.values()))
    blanks, notes = {}, []
    for name in (roles.arm, *roles.covariates):
        lost = missing[name] & measured
        if not lost.any():
            continue
        if roles.subject and (rows := fillable(frame, roles.subject, name, measured)):
            blanks[name] = rows
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            notes += suspect_values.na_labels(name, written[name], lost)
    visits_left = frame[roles.time][~incomplete].nunique() if roles.time else 2
    if blanks and visits_left < 2 and roles.time and frame[roles.time][measured].nunique() > 1:
        raise SeqmixedError(f"Column {fill_advice(blanks)}")
    counts = ", ".join(f"{name}: {m.sum()}" for name, m in missing.items() if m.any())
    if incomplete.all():
        advice = f"Column {fill_advice(blanks)}" if blanks else " ".join(notes)
        raise SeqmixedError(
            f"Every row has a missing value ({counts}). {advice or 'Check the export.'}"
        )
    if blanks:
        masked = "some rows were dropped for a blank that their subject has filled in elsewhere."
        notes.append(warning("blanks-fillable", f"column {fill_advice(blanks)}", masked=masked))
    dropped = f"{count(int(incomplete.sum()), 'row')} dropped for missing values"
    masked = f"{dropped} (details withheld)."
    return [remark("rows-dropped", f"{dropped} ({counts}).", masked=masked), *notes]


def _suspects(frame: pd.DataFrame, roles: Roles) -> list[Note]:
    """Notes on values in the complete rows that are probably slips or codes."""
    notes = []
    who = frame[roles.subject].array if roles.subject else None
    if roles.subject:
        notes += suspect_values.similar_ids(roles.subject, who)
    if roles.time and roles.visit_labels is None:
        notes += suspect_values.isolated_times(frame[roles.time], roles.time in roles.categorical)
    for name in (*roles.outcomes, *roles.covariates):
        column = frame[name]
        if not isinstance(column.dtype, pd.CategoricalDtype):
            notes += suspect_values.missing_codes(name, column.to_numpy(), frame.index)
            continue
        if who is not None:
            notes += suspect_values.stray_levels(name, column.array, who)
        if name not in roles.categorical:
            notes += suspect_values.numbers_as_levels(name, column.array)
    return notes


def in_fitting_order(data: Clean) -> Clean:
    """Rows by subject and time, so that their order in the export cannot matter."""
    subject, time = data.roles.subject, data.roles.time
    if subject is None:
        return data
    order = np.lexsort([times_of(data.frame[name]) for name in (time, subject) if name])
    return replace(data, frame=data.frame.take(order), positions=data.positions[order])


def _read(name: str, column: pd.Series, roles: Roles, notes: list[Note]) -> Any:
    """One column but the arm. An error says where the numbers behind value labels are."""
    try:
        return _by_role(name, column, roles, notes)
    except SeqmixedError as error:
        about = f"Column {column.name!r} "
        clues = [note for note in notes if note.kind == "value-labels" and note.startswith(about)]
        raise SeqmixedError(" ".join([str(error), *clues])) from None


def _by_role(name: str, column: pd.Series, roles: Roles, notes: list[Note]) -> Any:
    if name == roles.subject:
        return _read_ids(column, notes)
    if name == roles.time and roles.visit_labels is not None:
        return read_visit_labels(column, roles.visit_labels, roles.ordered_visits)
    if name == roles.time:
        times, remarks = as_times(column)
        notes += remarks
        return times
    if name in roles.outcomes:
        return as_numbers(
            column,
            ". A plan can give each value its number in data.recode, or list a code for no value "
            "in data.missing",
        )
    if name == roles.exposure:
        return as_numbers(column, ". A plan can list a code for no value in data.missing")
    if name in roles.categorical or not looks_numeric(column):
        labels = as_labels(column)
        alike = Counter(map(fold, labels.categories))
        if twins := [repr(level) for level in labels.categories if alike[fold(level)] > 1]:
            text = f"The levels {listing(twins)} of {name!r} are kept apart; are they one?"
            notes.append(remark("levels-alike", text))
        return labels
    return as_numbers(column, "; if these are categories, write C(...) around it in the formula")


def _read_ids(column: pd.Series, notes: list[Note]) -> pd.Categorical:
    """The subjects, of whom 1 and 1.0 are one."""
    ids = as_labels(column, natural=False)
    texts = ids.categories.tolist()
    if ".0" not in "".join(texts) or column.attrs.get("ids_as_written"):
        return ids
    uses = Counter(map(whole_text, texts))
    merged = {text: whole_text(text) for text in texts if uses[whole_text(text)] > 1}
    if not merged:
        return ids
    text = f"The ids {listing(map(repr, merged), 6)} are read as the whole numbers that they are."
    notes.append(remark("ids-merged", text, masked="Ids such as 1 and 1.0 are read as one."))
    respelled = np.array([*(merged.get(text, text) for text in texts), np.nan], object)
    return as_labels(pd.Series(pd.Categorical(respelled[ids.codes])), natural=False)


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
                    f"needed. {_why_so_little(data, name)}"
                )


def _why_so_little(data: Clean, arm: str) -> str:
    blanks = [note for note in data.notes if note.kind in ("blanks-fillable", "na-label")]
    if blanks:
        return " ".join(blanks)
    if meant := misspelling(arm, data.arms):
        return f"If it is a misspelt {meant!r}, correct it; otherwise wait for more data."
    return "Check the arm labels, or wait for more data."
