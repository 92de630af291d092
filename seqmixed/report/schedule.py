"""The planned visits, at which reports count rows whose own times stray from them."""

import numpy as np

from seqmixed.monitor.plan import Plan
from seqmixed.result import Array

MOST_TIMES = 25  # more distinct times than this are not shown one by one


def planned_visits(plan: Plan) -> Array:
    """The times of the visits that give rows. Empty if they are labels, or the plan has none."""
    model, design = plan.model, plan.design
    if model is None or model.labelled:
        return np.empty(0)
    visits = model.visits or (design.visits[design.skip :] if design else ())
    return np.sort(np.array(visits if len(visits) > 1 else (), float))


def strays(times: Array, visits: Array) -> bool:
    """Whether there are planned visits, and some row's time is none of them."""
    return len(visits) > 0 and not np.isin(times, visits).all()


def nearest(times: Array, visits: Array) -> Array:
    """The position of the visit nearest to each time. A time midway goes to the earlier one."""
    return np.searchsorted((visits[:-1] + visits[1:]) / 2, times)
