"""Points in calendar time, which are numbers or dates."""

import datetime
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, check_number


def check_moment(name: str, value: Any) -> float | str:
    """A point in calendar time: a number, or a date, which is kept as ISO text."""
    if isinstance(value, numbers.Real):
        return check_number(name, value)
    iso = isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value)
    if iso or isinstance(value, datetime.date | np.datetime64):
        try:
            moment = pd.Timestamp(value).tz_localize(None)
            return moment.isoformat().removesuffix("T00:00:00")
        except (ValueError, AttributeError):
            pass
    raise SeqmixedError(f"{name} must be a number or a date such as '2026-03-31', not {value!r}.")


def as_number(moment: float | str) -> float:
    """A number as it is, and a date as a count of days."""
    if not isinstance(moment, str):
        return moment
    elapsed = datetime.datetime.fromisoformat(moment[:26]) - datetime.datetime.min
    return elapsed.total_seconds() / 86400
