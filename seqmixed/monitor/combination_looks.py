"""What a real look of the combination procedure refuses, and what it tells its reader."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.columns import find_column, fold, label, matching_columns
from seqmixed.monitor.look import Look
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.rules import Monitor, Step
from seqmixed.notes import Note, remark
from seqmixed.result import Table


def is_by_contrast(plan: Plan, earlier: Sequence[Look], estimates: Any) -> bool:
    """Whether these estimates from elsewhere, or an earlier look's, left out the control's own."""
    if earlier and earlier[-1].memory.get("by_contrast"):
        return True
    names: Any = estimates if isinstance(estimates, Mapping) else ()
    if isinstance(estimates, pd.DataFrame) and matching_columns(estimates, "contrast"):
        names = find_column(estimates, "contrast")
    parts = [label(name).rpartition(" - ") for name in names]
    return bool(parts) and all(own and fold(base) == fold(plan.control) for own, _, base in parts)


def stage_notes(monitor: Monitor, step: Step, table: Table) -> Iterator[Note]:
    """Notes on the look's table. A stage that an open contrast has no part in is refused."""
    if monitor.combination is None:
        return
    stages, names = monitor.combination.stages, np.array(monitor.family.names)
    lacking = np.isnan(np.array([stage.estimate[0] for stage in stages])) & step.was_open[0]
    if lacking[:-1].any():
        raise SeqmixedError(
            f"{listing(names[lacking[:-1].any(axis=0)], 20)} has missed a stage, so the "
            "combination test cannot take it up again. Leave it out of overrule."
        )
    if lacking.any():
        hint = ""
        if monitor.plan.model is None:
            hint = " Estimates are cumulative: give them from all the stages so far."
        raise SeqmixedError(
            f"Stage {len(stages)} adds no information on {listing(names[lacking[-1]], 20)}. Look "
            f"again when each open arm has new data, or name a dropped arm in close.{hint}"
        )
    text = (
        "Statistics are combined normal deviates, and intervals invert the same test. Estimates "
        "rest on all the data, and do not allow for a choice of arms or of size."
    )
    yield remark("combined-deviates", text, masked=True)
    short = monitor.plan.sign * (table["statistic"] - table["boundary"]) < 0
    if (short & (monitor.decisions.rejected_at[0] == monitor.look)).any():
        text = (
            "A contrast is rejected although its statistic is short of the boundary: the set of "
            "hypotheses behind that statistic was rejected at an earlier look."
        )
        yield remark("set-rejected-earlier", text, masked=True)
