"""Explain blanks that the model could not, since it sees only the recipe's last rows."""

import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import as_labels, find_column, fold, matching_columns
from seqmixed.model.frame import Roles
from seqmixed.model.layout_checks import fill_advice, fillable
from seqmixed.monitor.export.recipe import Recipe
from seqmixed.monitor.export.rows import Rows
from seqmixed.monitor.export.values import is_blank
from seqmixed.notes import warning
from seqmixed.result import Array


def explain(rows: Rows, whole: pd.DataFrame, recipe: Recipe, roles: Roles) -> None:
    """Name ``fill`` where it would help. ``whole`` has the rows before any was left out."""
    measured = ~rows.lacking(recipe.measured(roles))
    if roles.subject is None or not measured.any():
        return
    if recipe.dates:
        _note_start(rows, recipe.dates.start, roles.subject, measured)
    derived = set(map(fold, recipe.derived(roles)))
    for name in (roles.arm, *roles.covariates):
        if fold(name) in derived or not matching_columns(whole, name):
            continue
        if is_blank(rows.column(name))[measured].all():
            _refuse_left_out(rows, whole, name, fold(name) in map(fold, recipe.fill))


def _note_start(rows: Rows, start: str, subject: str, measured: Array) -> None:
    if not is_blank(rows.column(start))[measured].any():
        return
    frame = pd.DataFrame({name: as_labels(rows.column(name)) for name in (subject, start)})
    if lost := fillable(frame, subject, start, measured):
        masked = "some rows have no time, for a blank start that their subject has elsewhere."
        text = f"column {fill_advice({start: lost})}"
        rows.notes.append(warning("blanks-fillable", text, masked=masked))


def _refuse_left_out(rows: Rows, whole: pd.DataFrame, name: str, filled: bool) -> None:
    """Refuse a column that is written only on rows that the recipe left out."""
    if not is_blank(rows.column(name)).all() or is_blank(find_column(whole, name)).all():
        return
    if filled:
        remedy = (
            "data.fill takes nothing from measurements that data.where leaves out, which may be "
            "another parameter's. Write it on the selected rows, or join a file of subjects."
        )
    else:
        remedy = (
            "If it is written once for each subject, as on an enrolment form, add it to fill "
            f'under the plan\'s [data], as in fill = ["{name}"].'
        )
    raise SeqmixedError(
        f"Column {name!r} is blank in every selected row, and filled in only on rows that are left "
        f"out. {remedy}"
    )
