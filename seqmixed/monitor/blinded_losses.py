"""Dropout and missed visits so far, with all arms together."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from seqmixed.result import Array

_LATE = 0.95  # a visit is overdue once this share of the subjects had it sooner after entry


class Losses(NamedTuple):
    """By visit, the share who have left before it; and the chance of missing a later visit."""

    dropout: Array
    missed: float


def estimate_losses(subject: Array, visit: Array, date: Array | None, planned: Array) -> Losses:
    """A life table over the planned visits, from each row's subject code, visit number and date.

    Subjects count at a visit only once it is overdue for them. Without dates it is overdue for all
    as soon as anybody has had it. Where nobody counts yet, the ``planned`` retention goes on.
    """
    seen = np.zeros((subject.max() + 1, len(planned)), bool)  # subjects by visits
    seen[subject, visit] = True
    due = np.broadcast_to(seen.any(axis=0), seen.shape)
    if date is not None:
        due = _overdue(subject, visit, date, len(planned))
    last = len(planned) - 1 - seen[:, ::-1].argmax(axis=1)
    staying = planned / np.append(1, planned[:-1])
    numbers = np.arange(len(planned))
    before_last = (numbers > visit.min()) & (numbers < last[:, None])
    missed = float(1 - seen[before_last].mean()) if before_last.any() else 0.0
    for number in range(visit.min() + 1, len(planned)):
        at_risk = due[:, number] & (last >= number - 1)
        if at_risk.any():
            staying[number] = (last[at_risk] >= number).mean()
    # Somebody who only missed the latest visit looks like a dropout, and is taken back here.
    retention = np.cumprod(staying)
    if visit.max() > visit.min():
        latest = visit.max()
        retention[latest:] /= max(1 - missed, staying[latest], 1e-9)
    return Losses(np.clip(1 - np.minimum.accumulate(retention), 0, 0.99), min(missed, 0.99))


def _overdue(subject: Array, visit: Array, date: Array, visits: int) -> Array:
    """Subjects by visits. How long after entry a visit falls is learnt from the data."""
    rows = pd.DataFrame({"subject": subject, "visit": visit, "date": date})
    start = rows.groupby("subject")["date"].transform("min")
    delay = (rows["date"] - start).groupby(rows["visit"]).quantile(_LATE).reindex(range(visits))
    entry = rows.groupby("subject")["date"].min().to_numpy()
    rounding = 1e-9 * np.ptp(date)
    return np.asarray(entry[:, None] + delay.to_numpy() <= date.max() + rounding)
