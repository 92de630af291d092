"""Apply a recipe to an export, step by step, and account for every row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing, suggest
from seqmixed.model.columns import all_names, as_numbers, as_times, as_written, fold
from seqmixed.model.frame import Roles
from seqmixed.model.layout_checks import check_not_wide
from seqmixed.monitor.export import blanks, visits
from seqmixed.monitor.export import subjects as by_subject
from seqmixed.monitor.export.account import Step, plain_step
from seqmixed.monitor.export.conditions import Condition
from seqmixed.monitor.export.recipe import Recipe
from seqmixed.monitor.export.recode import recode
from seqmixed.monitor.export.rows import Rows
from seqmixed.monitor.export.values import existing, position_among, shown
from seqmixed.monitor.export.wide import drop_summaries, melt
from seqmixed.notes import remark
from seqmixed.result import Array, count

_LABELS = "visit as written"  # the column that keeps the labels when times take their place
_EXACT = "time before rounding"  # the column by which the baseline is told from later rows


@dataclass(frozen=True, eq=False)
class Prepared:
    """The rows for the model, with their notes in ``frame.attrs``, and the account so far."""

    frame: pd.DataFrame
    account: tuple[Step, ...]

    def cut(self, chosen: Array, text: str) -> "Prepared":
        """The rows that one look of a replay has."""
        return Prepared(self.frame[chosen], (*self.account, Step("cut", int(chosen.sum()), text)))

    def closed(self, analysed: int) -> tuple[Step, ...]:
        """The whole account, once the model has dropped the incomplete rows."""
        return (*self.account, plain_step("analysed", analysed)) if self.account else ()


def prepare(
    recipe: Recipe, roles: Roles, export: Any, subjects: Any = None, also: Sequence[str] = ()
) -> Prepared:
    """The analysis rows of ``export``, for a model with these columns.

    ``subjects`` is the table with a row for each subject, and ``also`` names further columns to
    take from it.
    """
    rows, listed = Rows(export), _subjects_table(recipe, roles, subjects)
    if recipe == Recipe():
        return Prepared(rows.frame, tuple(rows.account))
    if export.empty:
        raise SeqmixedError("The data have no rows. Check the export.")
    _note_replaced(rows, recipe, roles)
    _reshape(rows, recipe, roles)
    _check_columns(rows, listed, recipe, roles)
    first, then, last = _stages(rows, recipe, roles, listed)
    _fill(rows, recipe, roles, first)
    whole = rows.frame.copy(deep=False)
    _select(rows, first)
    if listed is not None and roles.subject:
        by_subject.join(rows, listed, roles.subject, [*recipe.columns(roles), *also])
    _select(rows, then)
    _recode(rows, recipe, for_baseline=True)
    _time_and_baseline(rows, recipe, roles, last)
    _recode(rows, recipe, for_baseline=False)
    blanks.explain(rows, whole, recipe, roles)
    for name in recipe.numbers:
        rows.put(name, as_numbers(rows.column(name)))
    rows.frame.attrs["notes"] = rows.notes
    # Only a list of the values to keep shows that those left were meant.
    rows.frame.attrs["selected"] = [fold(rule.column) for rule in recipe.where if rule.among]
    return Prepared(rows.frame, tuple(rows.account))


def check_subjects(recipe: Recipe, subjects: Any) -> None:
    """Refuse a table of subjects that the recipe has no use for, or the lack of one."""
    if subjects is None and recipe.subjects:
        usual = f" ({recipe.subjects})" if isinstance(recipe.subjects, str) else ""
        raise SeqmixedError(
            f"The plan joins a file with a row for each subject{usual}. Give it as subjects= "
            "(--subjects)."
        )
    if subjects is not None and not recipe.subjects:
        raise SeqmixedError(
            "The plan joins no file of subjects. Leave out subjects= (--subjects) or, before the "
            "first look, set subjects = true under [data]."
        )


def _subjects_table(recipe: Recipe, roles: Roles, subjects: Any) -> Rows | None:
    check_subjects(recipe, subjects)
    if subjects is None:
        return None
    listed = Rows(subjects)
    _read_values(listed, recipe, roles)
    if recipe.ids_within and roles.subject:
        by_subject.qualify_ids(listed, roles.subject, recipe.ids_within)
    return listed


def _note_replaced(rows: Rows, recipe: Recipe, roles: Roles) -> None:
    made = recipe.derived(roles)
    if recipe.wide:
        made += filter(None, [recipe.measured(roles)[0], recipe.clock(roles)])
    if replaced := [repr(name) for name in dict.fromkeys(made) if rows.has(name)]:
        text = f"The export's own {listing(replaced)} gave way to what the plan derives."
        rows.notes.append(remark("replaced", text))


def _reshape(rows: Rows, recipe: Recipe, roles: Roles) -> None:
    """Bring the export to one row for each measurement, with ids that tell subjects apart."""
    if recipe.wide:
        drop_summaries(rows, roles)
    for name in sorted(recipe.fill_down, key=lambda name: fold(name) != fold(roles.subject)):
        by_subject.fill_down(rows, name, roles.subject)
    if recipe.fill_down:  # which is what the reader's note advises
        rows.notes = [note for note in rows.notes if note.kind != "merged-cells"]
    if recipe.wide:
        if recipe.ids_within and roles.subject and not rows.has(roles.subject):
            by_subject.number_rows(rows, roles.subject, recipe.ids_within)
        melt(rows, recipe, roles)
    _read_values(rows, recipe, roles)
    if recipe.ids_within and roles.subject:
        by_subject.qualify_ids(rows, roles.subject, recipe.ids_within)


def _read_values(rows: Rows, recipe: Recipe, roles: Roles) -> None:
    """Blank the missing codes, and take labels as they are written."""
    codes = recipe.missing
    if not isinstance(codes, dict):
        # A code such as 99 can be a true id, arm or time.
        names = [*recipe.measured(roles), *roles.covariates, roles.exposure]
        codes = dict.fromkeys(filter(None, names), codes) if codes else {}
    for name in filter(rows.has, codes):
        column = rows.column(name)
        coded = position_among(column, codes[name]) >= 0
        if coded.any():
            rows.put(name, column.mask(coded))
            found = count(int(coded.sum()), "missing code")
            text = f"{found} in {name!r} ({listing(map(shown, column[coded].unique()))}) left out."
            rows.notes.append(remark("missing-codes", text, masked=f"{found} left out."))
    for name in filter(rows.has, recipe.labels):
        rows.put(name, as_written(rows.column(name)))


def _stages(
    rows: Rows, recipe: Recipe, roles: Roles, listed: Rows | None
) -> tuple[list[Condition], list[Condition], list[Condition]]:
    """The conditions by when they apply: at once, after filling and joining, and at the end.

    Those on the visit come last, so that a baseline can come from a visit that is not analysed.
    """
    timed = {fold(name) for name in (roles.time, recipe.visit, *recipe.derived(roles)) if name}
    if recipe.dates:
        timed.add(fold(recipe.dates.visit))
    first, then, last = [], [], []
    for condition in recipe.where:
        name = condition.column
        if fold(name) in timed:
            last.append(condition)
        elif fold(name) in map(fold, recipe.fill) or (listed is not None and listed.has(name)):
            then.append(condition)
        else:
            first.append(condition)
    return first, then, last


def _check_columns(rows: Rows, listed: Rows | None, recipe: Recipe, roles: Roles) -> None:
    absent = [name for name in recipe.columns(roles) if not rows.has(name)]
    absent = [name for name in absent if listed is None or not listed.has(name)]
    if not absent:
        return
    name = absent[0]
    if recipe.times and not recipe.wide and name == (recipe.visit or roles.time):
        visits.check_labels_elsewhere(rows, name, recipe.times)
    if listed is None:
        check_not_wide(rows.frame, recipe.measured(roles), recipe.visit or roles.time)
        raise SeqmixedError(
            f"The data have no column {name!r}. {suggest(name, all_names(rows.frame))}"
        )
    known = [*all_names(rows.frame), *all_names(listed.frame)]
    raise SeqmixedError(
        f"Neither the export nor the file of subjects has a column {name!r}. {suggest(name, known)}"
    )


def _fill(rows: Rows, recipe: Recipe, roles: Roles, conditions: list[Condition]) -> None:
    if not recipe.fill or roles.subject is None:
        return
    chosen = np.ones(len(rows.frame), bool)
    for condition in conditions:
        chosen[chosen] = condition.holds(rows.column(condition.column)[chosen])
    spare = rows.lacking(recipe.measured(roles))
    for name in filter(rows.has, recipe.fill):
        # A covariate may belong to one parameter, as a baseline does, but an arm never does.
        donors = [spare, ~spare] if fold(name) == fold(roles.arm) else [spare]
        by_subject.fill(rows, name, roles.subject, chosen, donors)


def _recode(rows: Rows, recipe: Recipe, *, for_baseline: bool) -> None:
    """Recode a column as late as possible, so that values in rows left out need not be listed."""
    for name, codes in recipe.recode.items():
        gives_baseline = recipe.baseline is not None and fold(recipe.baseline.of) == fold(name)
        if gives_baseline == for_baseline:
            recode(rows, name, codes)


def _select(rows: Rows, conditions: list[Condition]) -> None:
    for condition in conditions:
        _apply(rows, condition, rows.column(condition.column))


def _apply(rows: Rows, condition: Condition, column: pd.Series) -> None:
    chosen = condition.holds(column)
    if not chosen.any():
        earlier = [step.text for step in rows.account if step.kind == "where"]
        among = f" among the rows {' and '.join(earlier)}" if earlier else ""
        raise SeqmixedError(
            f"data.where selects no row: there is none where {condition.describe()}. The values "
            f"of {condition.column!r}{among} are {existing(column)}."
        )
    if len(condition.among) > 1:
        seen = set(np.unique(position_among(column, condition.among)))
        if unseen := [shown(v) for at, v in enumerate(condition.among) if at not in seen]:
            text = f"No row has {listing(unseen)} in {condition.column!r}, which data.where lists."
            rows.notes.append(remark("value-unseen", text))
    rows.keep(chosen, "where", f"where {condition.describe()}")


def _time_and_baseline(
    rows: Rows, recipe: Recipe, roles: Roles, conditions: list[Condition]
) -> None:
    clock = recipe.clock(roles)
    if clock is None:
        _select(rows, conditions)
        return
    source = recipe.visit or clock
    labelled = bool(recipe.times) and not recipe.wide
    if labelled:
        visits.check_labels_elsewhere(rows, source, recipe.times)
        rows.put(_LABELS, rows.column(source))
        rows.put(clock, visits.times_of_labels(rows.column(source), recipe.times))
    elif recipe.dates:
        elapsed = visits.times_of_dates(rows, recipe.dates)
        at = recipe.baseline.at if recipe.baseline else 0.0
        rows.put(clock, visits.rounded(elapsed, recipe.dates.round))
        rows.put(_EXACT, visits.times_for_baseline(elapsed, recipe.dates.round, at))
    elif fold(source) != fold(clock) and not recipe.wide:
        rows.put(clock, rows.column(source))
    exact = _EXACT if recipe.dates else clock
    if recipe.baseline and roles.subject:
        visits.add_baseline(rows, recipe.baseline, roles.subject, exact)
    for condition in conditions:
        _apply(rows, condition, _as_selected(rows, condition, clock, labelled))
    if labelled:
        visits.drop_unlisted(rows, _LABELS, recipe.times, ~rows.lacking(recipe.measured(roles)))
        rows.frame = rows.frame.drop(columns=_LABELS)
    if recipe.dates:
        _check_rounding(rows, recipe, roles, clock)
    if recipe.baseline and not recipe.baseline.keep:
        early = as_times(rows.column(exact))[0] <= recipe.baseline.at
        if early.all():
            raise SeqmixedError("No row comes after the baseline. Wait for more data.")
        rows.keep(~early, "baseline", f"after the baseline at time {recipe.baseline.at:g}")
    if recipe.dates:
        rows.frame = rows.frame.drop(columns=_EXACT)


def _check_rounding(rows: Rows, recipe: Recipe, roles: Roles, clock: str) -> None:
    """See to the rows that rounding takes back to the baseline's time, or to the start."""
    at = recipe.baseline.at if recipe.baseline else 0.0
    late = (as_numbers(rows.column(_EXACT)) > at) & (as_numbers(rows.column(clock)) <= at)
    if recipe.baseline and roles.subject:
        visits.drop_rounded_back(rows, late, at, roles.subject)
    else:
        visits.note_rounded_to_start(rows, late & ~rows.lacking(recipe.measured(roles)))


def _as_selected(rows: Rows, condition: Condition, clock: str, labelled: bool) -> pd.Series:
    """The column for a condition, which may name visits by their labels or by their times."""
    column = rows.column(condition.column)
    if fold(condition.column) != fold(clock):
        return column
    if condition.names_labels:
        return rows.column(_LABELS).rename(column.name) if labelled else column
    return pd.Series(as_times(column)[0], column.index, name=column.name)
