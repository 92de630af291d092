"""Recognise ADaM, REDCap, wide and plain long exports, and guess how each is to be read."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqmixed import limits
from seqmixed.errors import SeqmixedError, listing
from seqmixed.files.starters.from_template import checked_visits
from seqmixed.files.starters.guess import (
    Guess,
    guess_times,
    is_dated,
    is_numeric,
    labels,
    named_like,
    present,
    share_varying,
)
from seqmixed.model.columns import as_numbers, as_times, find_column, fold, split_number, unit_of
from seqmixed.monitor.export.values import is_blank, position_among
from seqmixed.monitor.export.wide import series_of

_SUBJECT = (
    r"^(usubjid|record.?id)$",
    r"^(subj|pat|participant|animal)[a-z]*.?(id|no|number)?$",
    r"^p?id$|[ _.]id$|^(mouse|rat|chick|cow|pig|child|person)",
)
_ARM = (
    r"^(arm|trt|treatment)(cd|01p|p)?$",
    r"(^|[ _.])arm|trt|treat|therapy|alloc|random|^tx",
    "group|diet|dose|drug",
)
_TIME = (
    r"^(week|day|month|year|hour)s?$",
    r"^a?visit|^time",
    r"week|day|month|visit|time|event|period|cycle",
)
_BASELINE = (r"^base(line)?$", r"^bas|[ _.](bl|base|baseline)$|^bl[ _.]")
_OUTCOME = (r"^(chg|change|outcome|response|score|value|y)$", "score|total|change|weight")
_NO_OUTCOME = re.compile(r"^redcap_|_complete$|^visitn|^repeat ins", re.IGNORECASE)
_NO_PLANNED_VISIT = r"unsched|end of|endpoint|early|last|^eo[ts]$|final|locf|any "
_MOST_VISITS = 12  # for which an unstructured covariance is proposed


def recognise(
    frame: pd.DataFrame, subjects: pd.DataFrame | None, given: Mapping[str, Any]
) -> Guess:
    """A guess at the roles and the recipe. ``given`` has the columns that the user named."""
    if present(frame, ["USUBJID"]) and present(frame, ["AVAL", "AVALC"]):
        return _adam(frame, subjects, given)
    events = present(frame, ["redcap_event_name", "Event Name"])
    numeric = [
        name for name, column in frame.items() if is_numeric(column) or is_blank(column).all()
    ]
    series = max(series_of(numeric).items(), key=_length, default=("", {}))
    times = [name for name in named_like(frame.columns, *_TIME) if name not in series[1]]
    times = [name for name in times if not is_dated(find_column(frame, name))]
    stated = present(frame, [given["time"]]) if "time" in given else times
    if len(series[1]) >= 2 and not events and not stated:
        return _wide(frame, subjects, given, series[0])
    guess = Guess("a REDCap export" if events else "a table with a row for each measurement", given)
    _long(guess, frame, subjects, events or stated)
    return guess


def _length(series: tuple[str, dict[Any, float]]) -> tuple[bool, int]:
    return len(series[1]) > 1 and unit_of(series[0]) is not None, len(series[1])


def _choose_arm(guess: Guess, frame: pd.DataFrame, subjects: pd.DataFrame | None) -> str:
    tables = [table for table in (frame, subjects) if table is not None]
    taken = {*guess.columns.values(), *present(frame, ["redcap_data_access_group"])}
    candidates = [
        name
        for table in tables
        for name in present(table, ["TRTP", "TRT01P", "ARM", "TRTA", "TRT01A"])
        + named_like(table.columns, *_ARM)
        if name not in taken
        and not is_dated(find_column(table, name))
        and 2 <= len(labels(table, name).categories) <= limits.ARMS
    ]
    if not candidates and "arm" not in guess.given and guess.layout.startswith("an ADaM"):
        raise SeqmixedError(
            "The export has no arm. Give ADSL with --subjects, or name it by --arm."
        )
    return guess.choose("arm", candidates, frame.columns)


def _adam(frame: pd.DataFrame, subjects: pd.DataFrame | None, given: Mapping[str, Any]) -> Guess:
    guess = Guess("an ADaM data set", given, by_visit=True)
    guess.choose("subject", present(frame, ["USUBJID"]), frame.columns)
    _choose_arm(guess, frame, subjects)
    frame = _selection(guess, frame, subjects)
    outcomes = ["AVAL"] if _keeps_baseline(guess) else ["CHG", "AVAL"]
    filled = [n for n in present(frame, outcomes) if not is_blank(frame[n]).all()]
    filled = filled or present(frame, ["AVALC"])
    outcome = guess.choose("outcome", filled, frame.columns)
    baselines = [n for n in present(frame, ["BASE"]) if not is_blank(frame[n]).all()]
    if baselines or "baseline" in given:
        guess.choose("baseline", baselines, frame.columns)
    time = guess.choose("time", present(frame, ["AVISITN", "AVISIT", "ADY"]), frame.columns)
    if not is_numeric(find_column(frame, time)):
        guess_times(guess, frame, time, ~is_blank(find_column(frame, outcome)))
        if "baseline" in guess.columns:
            _after_baseline(guess, np.array(list(guess.data["times"].values())))
    else:
        _adam_visits(guess, frame, time)
    return guess


def _selection(guess: Guess, frame: pd.DataFrame, subjects: Any) -> pd.DataFrame:
    """Choose the parameter, the population and the observed rows, and return those rows."""
    for name in present(frame, ["PARAMCD"]):
        codes = list(labels(frame, name).categories)
        chosen = (named_like(codes, "TOT") or codes)[0]
        others = [repr(code) for code in codes if code != chosen]
        guess.select(name, chosen, f"The parameter. Or {listing(others, 30)}." if others else "")
        if others:
            guess.doubts.append(f"{chosen} is one of {len(codes)} parameters. Is it the primary?")
    tables = [table for table in (frame, subjects) if table is not None]
    flags = ["ITTFL", "FASFL", "MITTFL", "EFFFL", "PPROTFL", "SAFFL"]
    found = list(dict.fromkeys(n for flag in flags for t in tables for n in present(t, [flag])))
    if found:
        others = found[1:]
        guess.select(found[0], "Y", f"The population.{f' Or {listing(others)}.' if others else ''}")
    for name in present(frame, ["ANL01FL"]):
        guess.select(name, "Y", "The one row of each visit that is meant for analysis.")
    for name in present(frame, ["DTYPE"]):
        guess.select(name, "", "Observed rows only: a mixed model needs no imputed ones.")
    for name, wanted in guess.data.get("where", {}).items():
        if name in frame:
            frame = frame[position_among(frame[name], [wanted]) >= 0]
    return frame


def _adam_visits(guess: Guess, frame: pd.DataFrame, time: str) -> None:
    times = as_numbers(find_column(frame, time))
    odd, before = np.zeros(len(frame), bool), times <= 0
    for name in present(frame, ["AVISIT"]):
        names = labels(frame, name)
        odd = np.asarray(names.isin(named_like(names.categories, _NO_PLANNED_VISIT)))
        before |= np.asarray(names.isin(named_like(names.categories, "^base", "^screen")))
    odd &= ~np.isnan(times)
    guess.by_visit = len(np.unique(times[~odd & ~np.isnan(times)])) <= 2 * _MOST_VISITS
    wanted: dict[str, Any] = {}
    later = times[~before & ~odd & ~np.isnan(times)]
    if guess.by_visit and len(later) and before.any() and not _keeps_baseline(guess):
        wanted["from"] = float(later.min())
    if guess.by_visit and "visits" in guess.given:
        planned = checked_visits(guess.given["visits"])
        if not _keeps_baseline(guess):
            planned = [visit for visit in planned if visit not in times[before]]
        guess.select(time, planned, "The planned visits.")
        return
    if odd.any():
        wanted["not"] = np.unique(times[odd]).tolist()
        guess.doubts.append(
            f"The unplanned visits so far are left out, but a new code in {time} would be "
            "analysed. List the protocol's visits in data.where, as --visits does."
        )
    if wanted:
        guess.select(time, wanted, "The planned visits after the baseline.")


def _keeps_baseline(guess: Guess) -> bool:
    """Whether the user asked for a model in which the baseline is a visit like the others."""
    return guess.given.get("template", "mmrm") not in ("mmrm", "ancova")


def _after_baseline(guess: Guess, times: Any) -> None:
    if (times <= 0).any() and (times > 0).any() and not _keeps_baseline(guess):
        wanted = {"from": float(times[times > 0].min())}
        guess.select(guess.columns["time"], wanted, "The visits after the baseline.")


def _wide(
    frame: pd.DataFrame, subjects: pd.DataFrame | None, given: Mapping[str, Any], pattern: str
) -> Guess:
    guess = Guess("a wide sheet, with a column for each visit", given)
    every = series_of(frame.columns)
    arm = _choose_arm(guess, frame, subjects)
    rest = [name for name in frame.columns if name not in every[pattern] and name != arm]
    if "subject" in given or rest:
        guess.choose("subject", named_like(rest, *_SUBJECT) or rest, frame.columns)
    else:
        guess.columns["subject"] = "subject"
    words = [word for word in re.split(r"[\W_]+", pattern) if word]
    units = [unit for word in words if (unit := unit_of(word))]
    names = [word for word in words if not unit_of(word)]
    guess.columns["time"] = given.get("time", units[0].removesuffix("s") if units else "time")
    guess.columns["outcome"] = given.get("outcome", "_".join(names) or "value")
    guess.data["wide"] = pattern
    others = [repr(key) for key, found in every.items() if key != pattern and len(found) > 1]
    guess.remarks["data.wide"] = (
        "The headers of the visits, with {} for the time. Their cells become the outcome."
        + (f" Or {listing(others)}." if others else "")
    )
    if (start := named_like(rest, _BASELINE[0])) and 0 not in every[pattern].values():
        guess.data["times"] = {start[0]: 0}
    if present(frame, [arm]):
        # A blank among arms that are written on most rows is a subject without one.
        if is_blank(find_column(frame, arm)).mean() >= 1 / 3:
            guess.data["fill_down"] = [arm]
            guess.remarks["data.fill_down"] = "The arm is written on the first row of each block."
        ids = present(frame, [guess.columns["subject"]])
        if not ids or len(labels(frame, ids[0]).categories) < len(frame):
            _restarting(guess, arm)
    return guess


def _restarting(guess: Guess, arm: str) -> None:
    guess.data["ids_within"] = [arm]
    guess.remarks["data.ids_within"] = "The ids start again in each arm."


def _long(guess: Guess, frame: pd.DataFrame, subjects: Any, times: list[str]) -> None:
    names = [str(name) for name in frame.columns]
    ids = named_like(names, *_SUBJECT)
    if not ids and not times and "subject" not in guess.given:  # a row for each subject
        _choose_arm(guess, frame, subjects)
        _choose_outcome(guess, frame, False)
        return
    subject = guess.choose("subject", ids or names[:1], names)
    arm = _choose_arm(guess, frame, subjects)
    frame = _selection(guess, frame, subjects)
    repeated = labels(frame, subject).value_counts().max() > 1
    if repeated or "time" in guess.given:
        varying = [name for name in times if name != arm and share_varying(frame, subject, name)]
        varying.sort(key=lambda name: not _codes_are_times(frame, name))
        instances = present(frame, ["redcap_repeat_instance", "Repeat Instance"])
        if not varying and instances and "time" not in guess.given:
            varying = instances
            guess.doubts.append("The time is the form's repeat number. data.dates can use dates.")
        guess.choose("time", varying, names)
    outcome = _choose_outcome(guess, frame, repeated)
    measured = ~is_blank(find_column(frame, outcome))
    for name in present(frame, ["redcap_repeat_instrument", "Repeat Instrument"]):
        if is_blank(frame[name])[measured].all() and not is_blank(frame[name]).all():
            guess.select(name, "", "The rows of repeating forms have no outcome.")
    if present(frame, [arm]) and repeated:
        if share_varying(frame, subject, arm) > 0.3:
            _restarting(guess, arm)
        elif is_blank(find_column(frame, arm))[measured].any():
            guess.data["fill"] = [arm]
            guess.remarks["data.fill"] = "Columns written once for a subject. Add any covariate."
    if "time" in guess.columns:
        _long_times(guess, frame, measured)


def _codes_are_times(frame: pd.DataFrame, name: str) -> bool:
    """Whether a column holds the numbers behind value labels, and 4 is labelled as "Day 4" is."""
    labelled = present(frame, [name.removesuffix("_code")])
    if not name.endswith("_code") or not labelled or not is_numeric(frame[name]):
        return False
    pairs = frame[[labelled[0], name]].dropna().drop_duplicates().itertuples(index=False)
    parts = [(split_number(str(text)), code) for text, code in pairs]
    agree = [part[1] == code for part, code in parts if part and unit_of(part[0])]
    return len(agree) > 1 and all(agree)


def _choose_outcome(guess: Guess, frame: pd.DataFrame, repeated: bool) -> str:
    taken = {fold(name + end) for name in guess.columns.values() for end in ("", "_code")}
    numeric = [
        str(name)
        for name, column in frame.items()
        if fold(name) not in taken and not _NO_OUTCOME.search(str(name)) and is_numeric(column)
    ]
    varying = [
        n for n in numeric if repeated and share_varying(frame, guess.columns["subject"], n) > 0.3
    ]
    baselines = named_like([name for name in numeric if name not in varying], *_BASELINE)
    if baselines or "baseline" in guess.given:
        guess.choose("baseline", baselines, frame.columns)
    pool = [name for name in varying or numeric if name not in baselines]
    timelike = named_like(pool, *_TIME, "entry")
    pool.sort(key=lambda name: (name in timelike, len(labels(frame, name).categories) < 6))
    same_stem = [name for name in pool if any(fold(name) in fold(base) for base in baselines)]
    likely = [*same_stem, *named_like(pool, *_OUTCOME), *pool]
    if len(pool) > 1 and "outcome" not in guess.given:
        guess.doubts.append(
            f"{likely[0]!r} is one of {len(pool)} columns that could be the outcome."
        )
    return guess.choose("outcome", likely, frame.columns)


def _in_one_unit(column: pd.Series) -> bool:
    """Whether labels such as "Week 4" give their own times, for later visits too."""
    try:
        as_times(column)
    except SeqmixedError:
        return False
    return True


def _long_times(guess: Guess, frame: pd.DataFrame, measured: Any) -> None:
    time = guess.columns["time"]
    if is_numeric(find_column(frame, time)):
        texts = labels(frame, time)[measured].remove_unused_categories().categories
        times = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(float)
    elif _in_one_unit(find_column(frame, time)):
        times = np.unique(as_times(find_column(frame, time))[0][measured])
    else:
        guess_times(guess, frame, time, measured)
        times = np.unique(list(guess.data["times"].values()))
    if "baseline" in guess.columns and len(times) <= _MOST_VISITS:
        guess.by_visit = True
        _after_baseline(guess, times)
