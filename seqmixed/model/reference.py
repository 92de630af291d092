"""The first look's subjects, with their covariates as now corrected. Effects average over them."""

import numpy as np
import pandas as pd

from seqmixed.errors import listing
from seqmixed.model.covariates import varies_within
from seqmixed.model.frame import Clean, Roles
from seqmixed.model.sample import Seen
from seqmixed.model.specification import Specification
from seqmixed.model.visits import times_of
from seqmixed.notes import Note, remark, warning
from seqmixed.result import Array


def reference_rows(
    model: Specification, data: Clean, seen: Seen
) -> tuple[pd.DataFrame, list[Note]]:
    """The first look's rows as the present ``data`` have them, and notes on what that changes."""
    roles, first = data.roles, len(seen.looks[0])
    modifiers = [name for name in roles.covariates if model.right.together(name, model.arm)]
    rows = seen.frame.iloc[:first]
    notes: list[Note] = []
    if not np.isin(np.arange(first), seen.looks[-1], kind="table").all():
        present = seen.frame.iloc[seen.looks[-1]]
        if roles.subject is None:
            rows, notes = _by_order(rows, present, roles, bool(modifiers))
        else:
            rows, notes = _by_subject(seen, present, data)
    if seen.incomplete_at_first:
        rows = _with_those_completed(rows, seen, roles)
    for name in modifiers:
        notes += _unweighted_notes(name, rows[name], seen.frame[name].iloc[seen.looks[-1]])
    return rows, notes


def _by_subject(seen: Seen, present: pd.DataFrame, data: Clean) -> tuple[pd.DataFrame, list[Note]]:
    """A row that has left the data stays as it last was, unless its values are now in doubt."""
    roles, measurement, current = data.roles, seen.measurement, seen.looks[-1]
    first = measurement[: len(seen.looks[0])]
    latest = np.zeros(measurement.max() + 1, int)
    latest[measurement] = np.arange(len(measurement))  # of equal codes, the last one stays
    latest[measurement[current]] = current
    rows = seen.frame.iloc[latest[first]].copy()
    gone = ~np.isin(first, measurement[current], kind="table")
    _take_subjects_values(rows, gone, present, roles)
    wrong = gone & rows[roles.subject].isin(data.incomplete).to_numpy()
    for name in filter(None, (roles.time, *roles.covariates)):
        wrong |= gone & _impossible(rows[name], present[name])
    if not wrong.any():
        return rows, []
    text = (
        f"Rows of subject {listing(rows[roles.subject][wrong].unique(), 8)} had a value that is "
        "now blank, or unlike any in the data, so they no longer count in the average over the "
        "first look's covariates."
    )
    note = remark("left-estimand", text, masked="Some rows have left the average over covariates.")
    return (present if wrong.all() else rows[~wrong]), [note]


def _by_order(
    rows: pd.DataFrame, present: pd.DataFrame, roles: Roles, matters: bool
) -> tuple[pd.DataFrame, list[Note]]:
    """Without subject ids, only the order of the export can tell a corrected row from a new one."""
    top = present.iloc[: len(rows)]
    if len(top) == len(rows) and (top[roles.arm].array == rows[roles.arm].array).all():
        return top, []
    stale = any(_impossible(rows[name], present[name]).any() for name in roles.covariates)
    used = "all the present rows" if stale else "the first look's rows as they then were"
    text = (
        "rows of the first look have changed, and without a subject column they cannot be found "
        f"again. The effects average over {used}. Keep the rows in their order, with new ones last."
    )
    notes = [warning("estimand-unmatched", text, masked=True)] if matters else []
    return (present if stale else rows), notes


def _with_those_completed(rows: pd.DataFrame, seen: Seen, roles: Roles) -> pd.DataFrame:
    """Add the first look's subjects whose covariates were blank then, and are there now."""
    present = seen.frame.iloc[seen.looks[-1]]
    theirs = present[present[roles.subject].isin(seen.incomplete_at_first)]
    if roles.time is not None:  # their later visits must not move knots and centres
        early = times_of(theirs[roles.time]) <= times_of(rows[roles.time]).max()
        theirs = theirs[early | ~theirs[roles.subject].duplicated().to_numpy()]
    return pd.concat([rows, theirs]) if len(theirs) else rows


def _unweighted_notes(name: str, first: pd.Series, present: pd.Series) -> list[Note]:
    """Warn if a covariate that changes the effect has values that the first look lacked."""
    if isinstance(first.dtype, pd.CategoricalDtype):
        new = ~np.isin(present.array.codes, first.array.codes)
    else:
        new = present.to_numpy() != first.iloc[0] if first.nunique() == 1 else np.zeros(1, bool)
    if not new.any():
        return []
    text = (
        f"the effects average over the first look's subjects, none of whom has {name} "
        f"{listing(present[new].unique())}. As {name} interacts with the arm, the effects do not "
        "speak for such subjects."
    )
    masked = "the effects leave out a level of a covariate that the first look did not have."
    return [warning("level-not-averaged", text, masked=masked)]


def _take_subjects_values(
    rows: pd.DataFrame, gone: Array, present: pd.DataFrame, roles: Roles
) -> None:
    """Give the rows that are ``gone`` the baseline covariates that their subjects now have."""
    subject, own = present[roles.subject].array.codes, rows[roles.subject].array.codes
    some_row = np.full(len(present[roles.subject].array.categories), -1)
    some_row[subject] = np.arange(len(present))
    known = gone & (some_row[own] >= 0)
    for name in roles.covariates:
        if not varies_within(present[name], subject).any():
            values = rows[name].array.copy()
            values[known] = present[name].array[some_row[own[known]]]
            rows[name] = values


def _impossible(values: pd.Series, present: pd.Series) -> Array:
    """A level that nobody has, or a number beyond the others by more than half their range."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return ~np.isin(values.array.codes, present.array.codes)
    low, high = present.min(), present.max()
    return np.abs(values.to_numpy() - (low + high) / 2) > high - low
