"""When subjects enter: at once, evenly, in waves, or at rates that change."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqmixed.errors import SeqmixedError, check_number
from seqmixed.planning.variances import HUGE
from seqmixed.result import Array


def check_entry(entry: Any) -> float | dict[float, float] | None:
    """The time up to which subjects enter, or ``{time: share}``."""
    if not isinstance(entry, Mapping):
        return None if entry is None else check_number("entry", entry, 0, closed=True)
    times = _times(entry, "entry", "entry in waves must be {time: share}")
    shares = [check_number("A share of entry", share, 0, HUGE) for share in entry.values()]
    return dict(sorted(zip(times, shares, strict=True)))


def check_accrual(accrual: Any) -> dict[float, float] | None:
    """``{time: rate from then on}``, from that or from one rate."""
    if accrual is None:
        return None
    if not isinstance(accrual, Mapping):
        return {0.0: check_number("accrual", accrual, 0, HUGE)}
    times = _times(accrual, "accrual", "accrual must be a rate, or {time: rate from then on}")
    rates = [check_number("A rate of accrual", r, 0, HUGE, closed=True) for r in accrual.values()]
    checked = dict(sorted(zip(times, rates, strict=True)))
    if min(checked) != 0 or checked[max(checked)] == 0:
        raise SeqmixedError(
            "accrual is {time: rate from then on}. It must start at time 0, and its last rate, "
            f"which lasts until all subjects have entered, must be above 0. It is {accrual!r}."
        )
    return checked


def _times(by_time: Mapping[Any, Any], name: str, form: str) -> list[float]:
    """The keys as numbers. Those of a plan file are text."""
    try:
        times = [float(time) for time in by_time]
    except (TypeError, ValueError):
        times = []
    if not times or len(set(times)) < len(times):
        raise SeqmixedError(f"{form}, not {by_time!r}.")
    return [check_number(f"A time of {name}", time, 0, closed=True) for time in times]


def accrual_dates(accrual: Mapping[float, float], counts: Array) -> Array:
    """The times at which these positive numbers of subjects have entered."""
    starts, rates = np.array(list(accrual)), np.array(list(accrual.values()))
    at_starts = np.append(0, np.cumsum(rates[:-1] * np.diff(starts)))
    period = np.searchsorted(at_starts, counts * (1 - 1e-12)) - 1
    return starts[period] + (counts - at_starts[period]) / rates[period]


def accrued_by(accrual: Mapping[float, float], date: float) -> float:
    """How many subjects could have entered by this time."""
    starts = np.minimum(list(accrual), date)
    return float(np.diff(starts, append=date) @ list(accrual.values()))
