"""Whether a model answers its question on these data: refusals, and notes on what was done."""

import re
from typing import Any

import numpy as np
import pandas as pd

from seqmixed import limits
from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.columns import first_rows, fold
from seqmixed.model.covariates import TimeColumn
from seqmixed.model.estimand import visit_name
from seqmixed.model.formula import Side, quote
from seqmixed.model.frame import Clean
from seqmixed.model.matrices import Matrices
from seqmixed.model.population import Population
from seqmixed.model.rows import Rows
from seqmixed.model.sample import Sample
from seqmixed.model.specification import Specification
from seqmixed.model.structures import counts_lags, needs_common_visits
from seqmixed.model.visits import times_of
from seqmixed.notes import Note, remark, warning
from seqmixed.result import Array, count


def check_variation(model: Specification, data: Clean, rows: Rows, outcome: str) -> None:
    """Refuse outcomes that leave no variance to estimate, and repeats taken as independent."""
    if np.ptp(rows.y) == 0:
        raise SeqmixedError(
            f"The outcome {outcome!r} is constant: {rows.y[0]:g} in every row. "
            "Check that the right column was exported."
        )
    if len(rows) <= rows.x.shape[1]:
        raise SeqmixedError(
            f"There is too little data: {len(rows)} rows for {rows.x.shape[1]} coefficients. "
            "Simplify the formula, or wait for more data."
        )
    residuals = rows.y - rows.x @ (rows.y @ rows.x)
    residuals -= rows.x @ (residuals @ rows.x)
    if np.abs(residuals).max() <= 1e-13 * np.abs(rows.y).max():
        raise SeqmixedError(
            f"The formula fits {outcome!r} exactly, so no variance can be estimated. "
            "Check that the outcome is not also among the predictors."
        )
    independent = model.random is None and model.time is None and model.family == "normal"
    if model.subject is not None and independent:
        repeated = np.bincount(rows.subject)[rows.subject] > 1
        if repeated.any():
            raise SeqmixedError(
                f"Column {model.subject!r} repeats in {first_rows(data.frame, repeated)}, but the "
                "model treats rows as independent. Name the time column, or give random='~ 1'."
            )


def check_family(model: Specification, data: Clean, outcome: pd.Series) -> None:
    """Refuse outcomes and exposures that the model's family cannot have."""
    if model.family == "normal":
        return
    y = outcome.to_numpy()
    wrong, needed = (y < 0) | (y % 1 != 0), "counts: whole numbers from 0"
    if model.family == "binomial":
        wrong, needed = (y != 0) & (y != 1), "0 or 1, with 1 for the event"
    if wrong.any():
        raise SeqmixedError(
            f"The outcome {outcome.name!r} is {y[wrong][0]:g} in {first_rows(data.frame, wrong)}, "
            f"but {model.family} outcomes are {needed}. Recode them."
        )
    if model.exposure and (idle := data.frame[model.exposure].to_numpy() <= 0).any():
        raise SeqmixedError(
            f"The exposure {model.exposure!r} is not above 0 in {first_rows(data.frame, idle)}. "
            "Correct it, or leave out rows without time at risk."
        )


def baseline_notes(model: Specification, data: Clean) -> list[Note]:
    """Say which visit ``post_baseline`` takes for the baseline, and warn if that looks wrong."""
    if model.time is None or not model.right.calls("post_baseline"):
        return []
    times = times_of(data.frame[model.time])
    first = times == times.min()
    visit = data.frame[model.time].iloc[first.argmax()]
    if model.visits:
        check_baseline_rows(model, visit, model.visits[0])
    text = (
        f"the arms share their mean at {model.time} {visit_name(visit)}, the earliest in the data"
    )
    masked = "the arms share their mean at the earliest visit"
    subjects = data.frame[model.subject].nunique() if model.subject else 0
    if 2 * first.sum() < subjects:
        doubt = f"but only {first.sum()} of {subjects} subjects have it. Leave out screening rows."
    elif not (model.visits or visit == 0 or re.fullmatch(r"baseline|\D*0", fold(visit))):
        doubt = (
            "which is not time 0. That is right only if it precedes randomisation; otherwise add "
            "the baseline rows. Listing the model's visits confirms it."
        )
    else:
        return [
            remark("baseline-visit", f"In this model {text}.", masked=f"In this model {masked}.")
        ]
    return [warning("baseline-visit", f"{text}, {doubt}", masked=f"{masked}, which may be wrong.")]


def check_same_baseline(matrices: Matrices, rows: Rows) -> None:
    """Refuse a look whose earliest visit is not the one that ``post_baseline`` has learnt."""
    model = matrices.model
    if (
        model.right.calls("post_baseline")
        and matrices.times(matrices.reference).min() != rows.time.min()
    ):
        (now,) = matrices.visits_at(rows.time.min(keepdims=True))
        raise SeqmixedError(
            f"The earliest visit is now {model.time} {visit_name(now)}, which is not the first "
            "look's baseline. Write the baseline visit as before, and leave out any rows before it."
        )


def check_baseline_rows(model: Specification, earliest: Any, planned: Any) -> None:
    """Refuse data whose earliest visit is not the planned baseline of ``post_baseline``."""
    if model.right.calls("post_baseline") and earliest != planned:
        raise SeqmixedError(
            f"post_baseline takes the earliest visit for the baseline. In the plan that is "
            f"{model.time} {visit_name(planned)}, and in the data {visit_name(earliest)}. Give the "
            "baseline as rows of their own, and leave out any rows before it."
        )


def binary_notes(model: Specification, rows: Rows) -> list[Note]:
    """Point out an outcome of 0 and 1 in a normal model."""
    if model.family != "normal" or ((rows.y != 0) & (rows.y != 1)).any():
        return []
    text = (
        "The outcome is always 0 or 1, and the model takes it as normal, so the effects are "
        "differences in risk with approximate standard errors. For odds ratios, give "
        "family='binomial'."
    )
    return [remark("binary-outcome", text, masked=True)]


def first_visit_notes(model: Specification, data: Clean, rows: Rows) -> list[Note]:
    """Refuse a first visit without variance. Slopes with random effects get only a warning."""
    first = rows.time == rows.time.min()
    if model.time is None or model.family != "normal" or first.sum() < 6:
        return []
    values = data.frame[data.roles.outcomes[0]].to_numpy()[first]
    copies = [n for n in data.roles.covariates if (data.frame[n].to_numpy()[first] == values).all()]
    if not copies and np.ptp(rows.y[first]) > 0:
        return []
    visit = visit_name(data.frame[model.time].iloc[first.argmax()])
    how = f"equals {copies[0]!r}" if copies else "is the same for everybody"
    fault = f"{model.time} {visit} the outcome {how}, so that visit has no variance."
    remedy = (
        "When the model adjusts for the baseline or analyses the change from it, leave out the "
        "baseline rows."
    )
    if model.structures or model.compare_at is not None:
        raise SeqmixedError(f"At {fault} {remedy}")
    effect = "The model gives it one, so its standard errors can be too small."
    masked = f"the outcome has no variance at the first visit. {effect}"
    return [warning("constant-visit", f"at {fault} {effect} {remedy}", masked=masked)]


def check_visit_grid(model: Specification, data: Clean, visits: Array) -> None:
    """Refuse times that the model's visits or its covariance cannot hold."""
    if model.time is None or model.labelled or not (model.visits or model.structures):
        return
    times = data.frame[model.time].to_numpy()
    if model.visits and (other := ~np.isin(times, model.visits)).any():
        raise SeqmixedError(
            f"Column {model.time!r} has the time {times[other][0]:g} in "
            f"{first_rows(data.frame, other)}, which is not among the model's visits. Leave out "
            "unscheduled visits, or give them their planned time."
        )
    only_unstructured = model.structures == ("unstructured",)
    most = limits.UNSTRUCTURED_VISITS if only_unstructured else limits.COMMON_VISITS
    irregular = len(visits) > most or 2 * len(np.unique(times)) > len(times) > 20
    if irregular and needs_common_visits(model.structures):
        other_structure = "exponential" if model.family == "normal" else "compound-symmetry"
        raise SeqmixedError(
            f"Column {model.time!r} has {len(visits):,} different times, but the covariance "
            f"{model.covariance!r} needs at most {most} visits that subjects "
            f"share. Use the planned time of each visit, or covariance={other_structure!r}."
        )


def time_column_faults(model: Specification, columns: list[TimeColumn]) -> list[str]:
    """A message for each covariate that stands for time, and so would falsify the effects."""
    faults, time = [], quote(model.time or "")
    for column in columns:
        if column.by_arm:
            what = f"{model.time!r} within each arm"
            term = f"its interaction of {quote(model.arm)} and a function of {time}"
        else:
            what = f"{model.time!r} and interacts with the arm"
            term = (None if model.labelled else column.as_term(model.time or "")) or (
                f"that function, such as np.maximum({time} - 4, 0), I({time} ** 2) or C({time}),"
            )
        faults.append(
            f"The covariate {column.name!r} is a function of {what}. Effects hold covariates fixed "
            f"while time runs, so they would be wrong. In the formula, write {term} in place of "
            f"{quote(column.name)}."
        )
    return faults


def product_column_fault(model: Specification, name: str) -> str:
    """The message for a covariate made of time and a baseline value, which meets the arm."""
    time = quote(model.time or "")
    return (
        f"The covariate {name!r} is a function of {model.time!r} and a baseline value, and "
        "interacts with the arm. Effects hold covariates fixed while time runs, so they would be "
        "wrong. Give the baseline value as a column, and write the function in the formula, as in "
        f"{time}:age or I(age + {time})."
    )


def varying_notes(model: Specification, of_time: list[TimeColumn], others: list[str]) -> list[Note]:
    """Notes on covariates that change within subjects and are held fixed all the same."""
    notes = []
    for name in (column.name for column in of_time):
        text = (
            f"{name!r} is a function of {model.time!r}, yet the arms' effects hold it fixed; their "
            f"differences are unaffected. If it stands for time, write it in the formula instead, "
            f"as in I({quote(model.time or '')} ** 2)."
        )
        notes.append(remark("time-covariate", text))
    for name in others:
        text = (
            f"{name!r} varies within subjects. The effects hold it fixed at its values in the "
            "first look's rows, so they leave out any change that comes through it."
        )
        meets_arm = model.right.together(name, model.arm)
        notes.append((warning if meets_arm else remark)("varying-covariate", text))
    return notes


def shifting_term_notes(matrices: Matrices, locked: bool) -> list[Note]:
    """A term such as ``pd.qcut(age, 3)`` means something else at every look.

    Where it interacts with the arm the effects would too, so a first look refuses it.
    """
    model, notes = matrices.model, []
    for source in matrices.shifting_terms:
        text = f"{source} depends on other rows, so it takes new values at every look."
        columns = Side(((source,),)).names()
        if not any(model.right.together(name, model.arm) for name in columns):
            notes.append(remark("shifting-term", text))
            continue
        text += " The effects depend on it, so write it with fixed numbers, or give it as a column."
        if not locked:
            raise SeqmixedError(text)
        notes.append(warning("shifting-term", text, masked="a term changes between the looks."))
    return notes


def averaging_notes(model: Specification, rows: Rows) -> list[Note]:
    """Say so if a model without time averages over a subject's visits."""
    if model.time is not None or model.subject is None or np.bincount(rows.subject).max() < 2:
        return []
    text = (
        "the model has no time column, so an arm's effect is its mean averaged over the visits in "
        "the data: neither a slope nor the mean at one visit, and it moves as later visits come "
        "in. For those, name time, and for a visit also compare_at."
    )
    return [warning("averaged-over-visits", text, masked=True)]


def aliasing_notes(population: Population, sample: Sample, in_trial: bool) -> list[Note]:
    """Name the covariates' columns that were left out.

    Outside a trial the formula can still be changed, so a covariate that merely repeats others is
    refused there.
    """
    if sample.constant is None:
        return []
    matrices, names = population.matrices, []
    for columns, used, has_categories in matrices.terms():
        if not set(used) & set(matrices.roles.covariates):
            continue  # what the arms and visits leave unknown is said of the effects
        left_out = np.flatnonzero(~sample.whitening.kept[columns]) + columns.start
        own = [matrices.fixed_names[column] for column in left_out]
        if not (in_trial or has_categories or sample.constant[left_out].all()):
            raise SeqmixedError(
                f"The model cannot be estimated from these data: the columns {listing(own)} are "
                "aliased with others, or empty. Take a term out of the formula."
            )
        names += own
    if not names:
        return []
    text = (
        f"The present data cannot tell the columns {listing(names)} from others, so they are left "
        "out of this fit. No difference between arms that is shown depends on that."
    )
    return [remark("aliased", text, masked="Columns that the data cannot estimate are left out.")]


def visit_notes(population: Population, rows: Rows) -> list[Note]:
    """Notes on visits that are empty or stray, and on effects that reach beyond the data."""
    matrices, notes = population.matrices, []
    model, visits = matrices.model, matrices.visits
    if model.by_visit or counts_lags(model.structures):
        cell = rows.arm * len(visits) + np.searchsorted(visits, rows.time)
        counts = np.bincount(cell, minlength=len(matrices.arms) * len(visits))
        table = pd.DataFrame(
            counts.reshape(len(matrices.arms), -1),
            matrices.arms,
            [visit_name(visit) for visit in matrices.visits_at(visits)],
        )
        notes += _empty_cells(model, table) if model.by_visit else []
        notes += _stray_visits(model, table.sum()) if counts_lags(model.structures) else []
    if model.target.visits and not model.by_visit:
        wanted, last = max(model.target.visits), rows.time.max()
        if wanted > last + 0.1 * np.ptp(rows.time):
            text = (
                f"The effects reach to time {wanted:g}, and the data only to {last:g}, so they "
                "rest on the formula's shape beyond that."
            )
            notes.append(remark("extrapolated", text, masked=True))
    return notes


def _empty_cells(model: Specification, counts: pd.DataFrame) -> list[Note]:
    """``counts`` is arms by visits. Planned visits before the first with data are no news."""
    values = counts.to_numpy()
    reached, parts = values.any(axis=0), []
    passed = np.logical_or.accumulate(reached[::-1])[::-1]  # a later visit has data
    if (gaps := ~reached & np.logical_or.accumulate(reached) & passed).any():
        parts.append(f"The fit has no rows at {model.time} {listing(counts.columns[gaps], 8)}.")
    if (ahead := ~passed).any():
        parts.append(f"Nobody has reached {model.time} {listing(counts.columns[ahead], 8)} yet.")
    for arm, own in zip(counts.index, values, strict=True):
        if (empty := reached & (own == 0)).any():
            where = listing(counts.columns[empty], 8)
            parts.append(f"Arm {arm!r} has nobody at {model.time} {where} yet.")
    masked = "Some visits have no data yet, in one arm or in all."
    return [remark("empty-visit", " ".join(parts), masked=masked)] if parts else []


def _stray_visits(model: Specification, totals: pd.Series) -> list[Note]:
    most_later = np.maximum.accumulate(totals.to_numpy()[::-1])[::-1]
    stray = totals[(totals > 0) & (10 * totals < most_later)]
    if model.visits or stray.empty:
        return []
    text = (
        f"{model.time} {listing(stray.index)} has only {count(int(stray.iloc[0]), 'row')}, yet "
        "counts as a visit in the lags of the covariance. If it was not planned, leave its rows "
        "out."
    )
    return [warning("stray-visit", text, masked="a visit with few rows counts in the lags.")]
