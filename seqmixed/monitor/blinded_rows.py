"""The rows of a blinded review: those that a look would analyse, with their arms taken away."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import (
    as_labels,
    as_numbers,
    check_frame,
    find_column,
    fold,
    matching_columns,
)
from seqmixed.model.frame import Clean, Roles
from seqmixed.monitor.export.prepare import prepare
from seqmixed.monitor.export.recipe import Recipe
from seqmixed.monitor.export.values import is_blank
from seqmixed.monitor.plan import Plan
from seqmixed.notes import Note, warning
from seqmixed.result import Array, count

_NO_ARM = "blinded"  # every row's arm while a recipe runs that has no use for the real ones


def blinded_rows(
    plan: Plan, arms: tuple[str, ...], export: Any, subjects: Any, date: Any
) -> tuple[Clean, Array | None, list[Note]]:
    """The analysis rows, all put in the first arm; their dates, if there are any; and notes."""
    assert plan.model is not None
    check_frame(export)
    roles, recipe = plan.model.roles(export), plan.recipe
    frame, notes = _prepared(recipe, roles, export, subjects)
    one_arm = np.full(len(frame), arms[0], object)
    if _has_missing_codes(recipe, roles.arm):
        one_arm[is_blank(find_column(frame, roles.arm))] = None
    frame = _with_arm(frame, roles.arm, one_arm).reset_index(drop=True)
    data = plan.model.read(frame, arms)
    if date is None and recipe.dates:
        date = recipe.dates.visit
    if date is None and matching_columns(frame, "date"):
        date = "date"
    dates = None
    if date is not None and plan.model.time is not None:
        dates = _as_numbers(find_column(frame, date).loc[data.frame.index])
    return data, dates, [*notes, *data.notes]


def _prepared(
    recipe: Recipe, roles: Roles, export: pd.DataFrame, subjects: Any
) -> tuple[pd.DataFrame, list[Note]]:
    """Apply the recipe. It sees the arms only if they decide who is who, or which rows count."""
    arm = roles.arm
    selects = _is_among(arm, [rule.column for rule in recipe.where])
    selects = selects or _has_missing_codes(recipe, arm)
    in_ids = _is_among(arm, recipe.ids_within)
    if in_ids:
        _check_ids_can_be_made(recipe, roles, export, subjects)
    in_export, in_subjects = _tells_arms(export, arm), _tells_arms(subjects, arm)
    # A wide sheet may mark its rows of means in the column of arms.
    if (in_export and (selects or in_ids or recipe.wide)) or (in_subjects and selects):
        export = export if in_export else _without(export, arm)
        subjects = subjects if in_subjects else _without(subjects, arm)
        return prepare(recipe, roles, export, subjects).frame, []
    notes = []
    if selects:
        text = "the plan selects rows by their arm, which a blinded export cannot. All are used."
        notes.append(warning("arms-not-selected", text, masked=True))
    recipe = replace(
        recipe,
        where=tuple(rule for rule in recipe.where if fold(rule.column) != fold(arm)),
        numbers=tuple(name for name in recipe.numbers if fold(name) != fold(arm)),
    )
    export = _with_arm(export, arm, _NO_ARM)
    return prepare(recipe, roles, export, _without(subjects, arm)).frame, notes


def _check_ids_can_be_made(
    recipe: Recipe, roles: Roles, export: pd.DataFrame, subjects: Any
) -> None:
    """Without the arms, ids that start again in each would make one subject of several."""
    assert roles.subject is not None
    if recipe.wide and subjects is None and not matching_columns(export, roles.subject):
        return  # the sheet's rows are numbered
    for name, table in (("export", export), ("file of subjects", subjects)):
        if isinstance(table, pd.DataFrame) and not _tells_arms(table, roles.arm):
            raise SeqmixedError(
                f"The plan's ids start again in each {roles.arm!r}, and the {name} does not tell "
                "the arms, so different subjects would be taken for one. Leave that column in: the "
                "review uses it for the ids, and shows nothing by arm. Or have each subject given "
                f"an id that no other has, written in both {roles.subject!r} and {roles.arm!r}."
            )


def _is_among(arm: str, names: Sequence[str]) -> bool:
    return fold(arm) in map(fold, names)


def _has_missing_codes(recipe: Recipe, arm: str) -> bool:
    """Whether the plan lists codes that stand for no arm, whose rows a look leaves out."""
    return isinstance(recipe.missing, dict) and _is_among(arm, list(recipe.missing))


def _tells_arms(table: Any, arm: str) -> bool:
    """Whether it has a column of arms that has not been blanked, or filled with one word."""
    if not isinstance(table, pd.DataFrame) or not matching_columns(table, arm):
        return False
    labels = as_labels(find_column(table, arm), natural=False).categories
    return len(set(map(fold, labels))) > 1


def _with_arm(table: pd.DataFrame, column: str, arm: Any) -> pd.DataFrame:
    return _without(table, column).assign(**{column: arm})


def _without(table: Any, column: str) -> Any:
    if not isinstance(table, pd.DataFrame):
        return table
    return table.drop(columns=table.columns[matching_columns(table, column)])


def _as_numbers(dates: pd.Series) -> Array:
    """Dates or calendar times on one scale, whose unit does not matter."""
    if dates.dtype.kind in "iuf":
        values = as_numbers(dates)
    else:
        if dates.dtype.kind != "M":
            text = pd.Series(as_labels(dates, natural=False)).astype(object).str[:19]
            dates = pd.to_datetime(text, format="ISO8601", errors="coerce").rename(dates.name)
        values = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if np.isnan(values).any():
        raise SeqmixedError(
            f"Column {dates.name!r} lacks a date such as 2026-03-31 in "
            f"{count(int(np.isnan(values).sum()), 'row')}. Fill it in, or leave the column out and "
            "give dropout."
        )
    return np.asarray(values)
