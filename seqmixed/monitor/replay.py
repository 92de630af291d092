"""Run a finished data set through a plan, as if its looks had been made at the time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.boundary.schedule import check_rising
from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import as_labels, as_times, find_column, first_rows, match
from seqmixed.model.frame import Clean
from seqmixed.model.model import Model
from seqmixed.model.solution import has_reached
from seqmixed.model.visits import times_of
from seqmixed.monitor.contrasts import as_list
from seqmixed.monitor.export.intake import spelt_as_planned
from seqmixed.monitor.export.prepare import prepare
from seqmixed.monitor.export.values import refuse_day_numbers
from seqmixed.monitor.moments import check_moment
from seqmixed.monitor.observe import WholeDesign
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.request import LookRequest
from seqmixed.monitor.trial import Trial
from seqmixed.result import Array


def replay(
    plan: Plan,
    data: pd.DataFrame,
    looks: Sequence[Any] | Array,
    by: str | None = None,
    *,
    subjects: pd.DataFrame | None = None,
) -> Trial:
    """Look at the rows up to each of ``looks`` in turn, until the trial ends.

    The last look is final. A plan without a ``total`` takes it, and the arms' shares, from the
    rows up to the last look. Every look uses all the rows it is given, even those of a closed arm.

    Parameters
    ----------
    plan
        The `Plan`, which needs a model.
    data
        All the data, with a row per measurement, or an export that the plan's ``data`` turn into
        that form.
    looks
        Numbers or dates, rising. A date without a time includes that whole day.
    by
        The column that ``looks`` cut on, such as the date of the visit; by default the model's
        time.
    subjects
        The frame with a row per subject, such as ADSL, if the plan's ``data`` join one.

    Returns
    -------
    Trial
        With a look for each of ``looks`` up to the one that ended it. Rows beyond that look can
        be analysed with `Trial.overrun`.

    Examples
    --------
    >>> from seqmixed import Model, datasets
    >>> model = Model("weight ~ diet * day", arm="diet", time="day", subject="chick")
    >>> plan = Plan(model, control="control", procedure="stop")
    >>> len(replay(plan, datasets.load("chicks"), looks=[10, 16, 21]).looks)
    1
    """
    model = Trial(plan).plan.model
    if model is None or (name := by or model.time) is None:
        raise SeqmixedError(
            "A replay needs a plan with a model, and a column to cut on. Without a time in the "
            "model, name one as by, such as the order of entry."
        )
    if model.labelled and by is None:
        raise SeqmixedError("The model's visits are labels, so name a date or a number as by.")
    moments = [check_moment("Each of looks", look) for look in as_list("looks", looks)]
    plan.check_looks(len(moments))
    prepared = spelt_as_planned(
        plan, prepare(plan.recipe, model.roles(data), data, subjects, [name])
    )
    data = prepared.frame
    column = find_column(data, name)
    values, cuts = _positions(column, moments)
    undated = np.isnan(values)
    if undated.any() and len(lost := _complete(plan, data[undated])):
        raise SeqmixedError(
            f"Column {column.name!r} is missing in {first_rows(lost, np.ones(len(lost), bool))}, "
            "so no look can claim them. Fill it in, or remove those rows."
        )
    # Incomplete rows go to every look, which counts them as dropped.
    whole = model.read(data[undated | (values <= cuts[-1])], plan.arms)
    trial, design = Trial(_with_total(plan, whole, moments, column)), WholeDesign(whole)
    for number, (moment, cut) in enumerate(zip(moments, cuts, strict=True), 1):
        request = LookRequest(
            at=moment, final=number == len(cuts), replayed=design, planned_rows=len(whole.frame)
        )
        trial.fit = None  # a large fit need not be held while the next is made
        try:
            text = f"with {name} up to {_as_text(moment)}"
            trial._advance(prepared.cut(undated | (values <= cut), text), request)
        except SeqmixedError as error:
            raise SeqmixedError(
                f"At look {number} ({name} up to {_as_text(moment)}): {error}"
            ) from None
        if trial.ended:
            break
    return trial


def _as_text(moment: float | str) -> str:
    """A number or date as people write it."""
    return f"{moment:g}" if isinstance(moment, float) else moment


def _complete(plan: Plan, rows: pd.DataFrame) -> pd.DataFrame:
    """Those of the rows that the model could use."""
    assert plan.model is not None
    roles = plan.model.roles(rows)
    usable = np.ones(len(rows), bool)
    for name in (*roles.predictors, *roles.outcomes):
        usable &= ~pd.isna(as_labels(find_column(rows, name), natural=False))
    return rows[usable]


def _positions(column: pd.Series, moments: list[Any]) -> tuple[Array, Array]:
    """The column and the looks as comparable numbers."""
    dated = [isinstance(moment, str) for moment in moments]
    if not any(dated):
        if column.dtype.kind == "M":
            raise SeqmixedError(f"Column {column.name!r} holds dates, so give the looks as dates.")
        return as_times(column)[0], check_rising("looks", moments)
    refuse_day_numbers(column)
    if not all(dated) or column.dtype.kind in "iuf":
        raise SeqmixedError(
            f"Give the looks and column {column.name!r} all as dates or all as numbers."
        )
    rest_of_day = pd.Timedelta(seconds=86_399.5)
    ends = [pd.Timestamp(m) if "T" in m else pd.Timestamp(m) + rest_of_day for m in moments]
    if sorted(set(ends)) != ends:
        raise SeqmixedError(f"looks must rise from look to look, not {moments}.")
    second = pd.Timedelta(seconds=1)
    values = ((_dates(column) - ends[0]) / second).to_numpy(dtype=float, na_value=np.nan)
    return values, check_rising("looks", [(end - ends[0]) / second for end in ends])


def _dates(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "M":
        return column.dt.tz_localize(None)
    text = pd.Series(as_labels(column, natural=False), column.index).astype(object)
    dates = pd.to_datetime(text.str[:19], format="ISO8601", errors="coerce")
    if (unread := (dates.isna() & text.notna()).to_numpy()).any():
        raise SeqmixedError(
            f"Column {column.name!r} has {text[unread].iloc[0]!r}, which is no date of the form "
            f"2026-03-31, in {first_rows(column, unread)}. read_table reads other spellings."
        )
    return dates


def _completers(model: Model, last_visit: Any, whole: Clean) -> pd.Series:
    column = whole.frame[model.time]
    if model.labelled:
        labels = list(column.cat.categories)
        last_visit = labels.index(match("visit", last_visit, labels))
    there = whole.frame[has_reached(times_of(column), last_visit, model, ())]
    by_arm = there.groupby(model.arm, observed=False)
    return by_arm[model.subject].nunique() if model.subject else by_arm.size()


def _with_total(plan: Plan, whole: Clean, moments: list[Any], column: pd.Series) -> Plan:
    if plan.total is not None or plan.timing == "information":
        return plan
    if plan.timing == "calendar":
        first = _dates(column).min() if isinstance(moments[0], str) else None
        return plan.replace(total=moments[-1], start=plan.start or first)
    by_arm = whole.frame.groupby(whole.roles.arm, observed=False)
    counts = by_arm.size()
    if plan.timing == "subjects" and whole.roles.subject:
        counts = by_arm[whole.roles.subject].nunique()
    if plan.timing == "completers" and plan.model and plan.last_visit is not None:
        counts = _completers(plan.model, plan.last_visit, whole)
    uneven = counts.nunique() > 1 and counts.min() > 0
    return plan.replace(
        total=counts.sum(), shares=plan.shares or (counts.to_dict() if uneven else None)
    )
