"""Covariates that change within subjects, and those among them that stand for time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from seqmixed.model.formula import quote
from seqmixed.model.frame import Roles
from seqmixed.model.visits import times_of
from seqmixed.result import Array

_EXPLAINED = 0.97  # the share of a covariate's variance above which it stands for time
_FEWEST = 4  # rows with an unusual value; fewer could lie next to each other by chance
_TURNS = 2  # the most changes of direction in a function of irregular times


def _numbers(column: pd.Series) -> Array:
    return times_of(column)  # a categorical's codes serve as its values


def varies_within(column: pd.Series, subject: Array) -> Array:
    """By subject code, whether the column has more than one value."""
    values = _numbers(column)
    some = np.zeros(subject.max() + 1)
    some[subject] = values
    return np.bincount(subject, values != some[subject]) > 0


def _follows(values: Array, time: Array) -> bool:
    """Whether values that are not constant are a function of time, or nearly so."""
    order = np.argsort(time, kind="stable")
    steps, tied = np.diff(values[order]), np.diff(time[order]) == 0
    if not steps.any():
        return True
    if steps @ steps / 2 < (1 - _EXPLAINED) * values.var() * len(values):  # von Neumann's ratio
        return True
    if steps[tied].any() or (values != np.median(values)).sum() < _FEWEST:
        return False
    signs = np.sign(steps[steps != 0])
    return 2 * tied.sum() >= len(values) or (np.diff(signs) != 0).sum() <= _TURNS


@dataclass(frozen=True, eq=False)
class TimeColumn:
    """A covariate that is a function of time: one for all arms, or one in each ``by_arm``."""

    name: str
    by_arm: bool
    column: pd.Series
    time: Array
    arm: Array

    def at(self, time: Array, arm: Array) -> Array | pd.Categorical:
        """Its values at other times, by interpolation; for categories, at the nearest time."""
        found = np.zeros(len(time))
        for code in np.unique(arm):
            own = self.arm == code if self.by_arm else np.ones(len(self.arm), bool)
            times, first = np.unique(self.time[own], return_index=True)
            values, wanted = _numbers(self.column)[own][first], time[arm == code]
            if isinstance(self.column.dtype, pd.CategoricalDtype):
                nearest = np.rint(np.interp(wanted, times, np.arange(len(times)))).astype(int)
                found[arm == code] = values[nearest]
            else:
                found[arm == code] = _interpolate(wanted, times, values)
        if isinstance(self.column.dtype, pd.CategoricalDtype):
            return pd.Categorical.from_codes(found.astype(int), dtype=self.column.dtype)
        return found

    def as_term(self, time_name: str) -> str | None:
        """The formula's term that gives the same model, if it is one of the usual ones."""
        time, values = self.time, _numbers(self.column)
        is_label = isinstance(self.column.dtype, pd.CategoricalDtype)
        if is_label and len(np.unique(values)) == len(np.unique(time)):
            return f"C({quote(time_name)})"
        for term, function in _candidates(quote(time_name), time, values):
            with np.errstate(all="ignore"):
                guess = function(time).astype(float)
                if np.isfinite(guess).all() and np.corrcoef(guess, values)[0, 1] ** 2 > 1 - 1e-7:
                    return term
        return None


def _interpolate(wanted: Array, times: Array, values: Array) -> Array:
    """Straight lines between the points, the last of which goes on beyond them."""
    found = np.interp(wanted, times, values)
    if len(times) > 1:
        slope = (values[-1] - values[-2]) / (times[-1] - times[-2])
        found += slope * np.maximum(wanted - times[-1], 0)
    return found


def _candidates(t: str, time: Array, values: Array) -> Iterator[tuple[str, Callable]]:
    yield t, lambda x: x
    yield f"I({t} ** 2)", np.square
    yield f"I({t} ** 3)", lambda x: x**3
    yield f"np.sqrt({t})", np.sqrt
    yield f"np.log({t})", np.log
    yield f"np.log({t} + 1)", np.log1p
    early, late = values == values[time.argmin()], values == values[time.argmax()]
    for knot in _knots(time[~early], values[~early], values[time.argmin()]):
        yield f"np.maximum({t} - {knot:g}, 0)", lambda x, k=knot: np.maximum(x - k, 0)
    for knot in _knots(time[~late], values[~late], values[time.argmax()]):
        yield f"np.minimum({t}, {knot:g})", lambda x, k=knot: np.minimum(x, k)
    step = time[early].max()
    yield f"I({t} > {step:g})", lambda x: x > step


def _knots(time: Array, values: Array, level: float) -> list[float]:
    """Where the line through these points reaches ``level``, rounded more and then less."""
    if not len(time):
        return []
    slope = np.polyfit(time, values, 1)[0] if np.ptp(time) else 1.0
    if abs(slope) < 1e-9 * np.abs(values).max():
        return []
    knot = float(time.mean() - (values.mean() - level) / slope)
    return [float(f"{knot:.{digits}g}") for digits in (3, 6)]


def time_columns(frame: pd.DataFrame, roles: Roles) -> tuple[list[TimeColumn], list[str]]:
    """The covariates that are functions of time, and the others that vary within subjects."""
    found: list[TimeColumn] = []
    varying, arm = [], frame[roles.arm].array.codes
    for name in roles.covariates:
        column, values = frame[name], _numbers(frame[name])
        if roles.subject is None:
            changing = len(frame) if np.ptp(values) else 0
        else:
            changing = varies_within(column, frame[roles.subject].array.codes).sum()
        time = times_of(frame[roles.time]) if roles.time and changing > 1 else None
        if time is not None and _follows(values, time):
            found.append(TimeColumn(name, False, column, time, arm))
        elif roles.subject is None or not changing:
            continue
        elif time is not None and all(_follows(values[arm == a], time[arm == a]) for a in set(arm)):
            found.append(TimeColumn(name, True, column, time, arm))
        else:
            varying.append(name)
    return found, varying


def is_time_times_a_constant(frame: pd.DataFrame, roles: Roles, name: str) -> bool:
    """Whether a column is ``a + b * f(time)``, with ``a`` and ``b`` constant within each subject.

    ``frame`` is in order of subject and time. Such are the age at a visit, or ``sex * time``.
    """
    if roles.time is None or roles.subject is None:
        return False
    subject, time = frame[roles.subject].array.codes, times_of(frame[roles.time])
    values = _numbers(frame[name])
    first, own, sizes = np.unique(
        subject, return_index=True, return_inverse=True, return_counts=True
    )[1:]
    start, end = first[own], (first + sizes - 1)[own]
    rise = values[end] - values[start]
    still = (rise == 0) & (values != values[start])
    telling = (rise != 0) & (sizes[own] >= 3)
    if still.any() or len(np.unique(own[telling])) < _FEWEST:
        return False
    share = (values - values[start])[telling] / rise[telling]  # of the subject's whole change
    elapsed = (time - time[start])[telling] / (time[end] - time[start])[telling]
    if np.abs(share - elapsed).max() < 0.02:
        return True
    longest = time[end][telling] == time[end][telling].max()
    if len(np.unique(own[telling][longest])) < _FEWEST:
        return False
    times, some = np.unique(time[telling][longest], return_index=True)
    shape = np.interp(time[telling], times, share[longest][some])
    at_the_end = np.interp(time[end][telling], times, share[longest][some])
    return bool(np.abs(share * at_the_end - shape).max() < 0.02 and at_the_end.all())
