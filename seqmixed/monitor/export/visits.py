"""When each row was measured, and what follows from that: times and baselines."""

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing, suggest
from seqmixed.model.columns import as_numbers, as_times, first_rows, fold
from seqmixed.monitor.export.recipe import DAYS_IN, Baseline, Dates
from seqmixed.monitor.export.rows import Rows
from seqmixed.monitor.export.subjects import subject_codes
from seqmixed.monitor.export.values import as_dates, existing, is_blank, position_among
from seqmixed.notes import warning
from seqmixed.result import Array, count


def times_of_labels(labels: pd.Series, times: dict[str, float]) -> Array:
    """Each row's time, or NaN if its label is not listed."""
    return np.array([*times.values(), np.nan])[position_among(labels, list(times))]


def check_labels_elsewhere(rows: Rows, visit: str, times: dict[str, float]) -> None:
    """Refuse a column of visits that has none of the labels, if another column has them."""

    def has_labels(column: pd.Series) -> bool:
        return bool(column.astype(str).drop_duplicates().map(fold).isin(named).any())

    named = [fold(text) for text in times if not text.lstrip("-").isdigit()]
    if rows.has(visit) and not np.isnan(times_of_labels(rows.column(visit), times)).all():
        return
    for name, column in rows.frame.items():
        if has_labels(column):
            raise SeqmixedError(
                f"The labels of data.times are in column {name!r}, not in {visit!r}. Set "
                f'visit = "{name}" under the plan\'s [data].'
            )


def drop_unlisted(rows: Rows, visit: str, times: dict[str, float], measured: Array) -> None:
    """Leave out events such as enrolment, which have no time. One with an outcome is refused."""
    labels = rows.column(visit)
    unlisted = np.isnan(times_of_labels(labels, times)) & ~is_blank(labels)
    if (lost := unlisted & measured).any():
        raise SeqmixedError(
            f"data.times has no time for the visit {existing(labels[lost])}, in "
            f"{first_rows(labels, lost)}. {suggest(labels[lost].iloc[0], times)} Give it a time, "
            "or leave it out with data.where; once the plan is recorded, correct the export."
        )
    if unlisted.any():
        text = f"without the events {existing(labels[unlisted])}, which have no outcome"
        rows.keep(~unlisted, "times", text)


def times_of_dates(rows: Rows, rule: Dates) -> Array:
    """The time from each row's start to its visit. Clock times count only if the unit is hours."""
    visit, start = (as_dates(rows.column(name)) for name in (rule.visit, rule.start))
    if rule.unit != "hours":
        visit, start = visit.astype("datetime64[D]"), start.astype("datetime64[D]")
    return np.asarray((visit - start) / np.timedelta64(1, "D") / DAYS_IN[rule.unit])


def rounded(times: Array, step: float | None) -> Array:
    """Each time to the nearest multiple of ``step``, if there is one."""
    if step is not None:
        times = np.floor(times / step + 0.5) * step
    return np.round(times, 10)


def times_for_baseline(elapsed: Array, step: float | None, at: float) -> Array:
    """The times by which a baseline is chosen: unrounded, so that no later value can pass for it.

    An ``at`` that is a rounded time other than the start names a visit, whose whole window counts.
    """
    exact = rounded(elapsed, None)
    if at == 0 or rounded(np.array(at), step) != at:
        return exact
    return np.where(rounded(elapsed, step) == at, np.minimum(exact, at), exact)


def drop_rounded_back(rows: Rows, late: Array, at: float, subject: str) -> None:
    """Leave out the rows that are too ``late`` for the baseline, yet round to no later visit."""
    if not late.any():
        return
    text = (
        f"{count(int(late.sum()), 'row')} came after time {at:g}, but too soon to be rounded to a "
        "later visit. Such a row is no baseline, and is left out"
    )
    whose = listing(rows.column(subject)[late].unique())
    advice = "If a date is wrong, correct the export."
    rows.notes.append(warning("rounded-back", f"{text}: {whose}. {advice}", masked=f"{text}."))
    rows.keep(~late, "rounded")


def note_rounded_to_start(rows: Rows, late: Array) -> None:
    """Warn of ``late`` rows at time 0, which a model may take for the state before treatment."""
    if late.any():
        text = (
            f"data.dates.round puts {count(int(late.sum()), 'row')} from after the start at time "
            "0. If treatment had begun by then, take such rows out of the export"
        )
        where = first_rows(rows.frame, late)
        rows.notes.append(warning("rounded-to-start", f"{text}: {where}.", masked=f"{text}."))


def add_baseline(rows: Rows, rule: Baseline, subject: str, clock: str) -> None:
    """Add each subject's baseline, by the times in column ``clock``, and the change from it."""
    remedy = ". A plan can give each value its number in data.recode, or list it in data.missing"
    values, times = as_numbers(rows.column(rule.of), remedy), as_times(rows.column(clock))[0]
    who = subject_codes(rows.column(subject))
    early = np.flatnonzero((times <= rule.at) & ~np.isnan(values) & (who >= 0))
    if not len(early):
        raise SeqmixedError(
            f"No row has {rule.of!r} at time {rule.at:g} or before, so there is no baseline. The "
            f"times are {existing(rows.column(clock))}. Set data.baseline.at, or check that "
            "data.where keeps the baseline's rows."
        )
    latest = np.full(who.max() + 1, -np.inf)
    np.maximum.at(latest, who[early], times[early])
    last = early[times[early] == latest[who[early]]]
    by_subject = np.full(who.max() + 2, np.nan)  # the extra place serves a missing id
    by_subject[who[last]] = values[last]
    if (torn := last[values[last] != by_subject[who[last]]]).size:
        raise SeqmixedError(
            f"Subject {str(rows.column(subject).iloc[torn[0]])!r} has different values of "
            f"{rule.of!r} at time {times[torn[0]]:g}, so the baseline is in doubt. Select one "
            "parameter, and one row for each visit, with data.where; once the plan is recorded, "
            "take the row that does not count out of the export."
        )
    base = by_subject[who]
    rows.put(rule.name, base)
    rows.put(rule.change, values - base)
    lacking = rows.column(subject)[np.isnan(base) & ~np.isnan(values) & (who >= 0)].unique()
    if len(lacking):
        text = f"there is no baseline for {count(len(lacking), 'subject')}"
        rows.notes.append(warning("no-baseline", f"{text}: {listing(lacking)}.", masked=f"{text}."))
