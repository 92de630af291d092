"""Who was seen when, from the history of rows that a record keeps. It holds no outcome."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from seqmixed.model.columns import fold
from seqmixed.model.estimand import visit_name
from seqmixed.model.model import Model
from seqmixed.monitor.look import Look
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.row_history import stack
from seqmixed.result import Array, Table

_VISITS, _WINDOWS = 25, 8  # more distinct times than the first are counted in windows


@dataclass(frozen=True, eq=False)
class Roster:
    """The rows of the last look.

    ``rows`` has each row's codes for ``subject``, ``arm`` and ``visit``, and whether it is ``new``
    since the look before. ``covariates`` has the model's other columns for the same rows.
    ``visits`` names the visits or, unless the times are ``regular``, windows of time. ``last`` is
    the code of the last planned visit; ``planned`` is false if it is only the latest in the data.
    """

    rows: Table
    covariates: Table
    visits: list[str]
    regular: bool
    last: int
    planned: bool

    @classmethod
    def of(cls, plan: Plan, looks: Sequence[Look]) -> "Roster | None":
        """None if the looks have no rows."""
        model, entries = plan.model, [look.entry for look in looks if look.entry is not None]
        if model is None or not looks or len(entries) < len(looks):
            return None
        every = stack([entry.added for entry in entries])
        kept = np.delete(np.arange(len(every)), entries[-1].absent)
        frame = every.iloc[kept].reset_index(drop=True)
        visit, names, regular, planned = _visits(plan, model, frame, looks[-1])
        rows = Table(
            {
                "subject": pd.factorize(frame[model.subject])[0] if model.subject else kept,
                "arm": pd.Index(looks[-1].arms).get_indexer(frame[model.arm].astype(object)),
                "visit": visit,
                "new": kept >= len(every) - len(entries[-1].added),
            }
        )
        others = [name for name in frame if name not in (model.subject, model.arm, model.time)]
        covariates = frame[[name for name in others if name != model.exposure]]
        return cls(rows, covariates, names, regular, len(names) - 1, planned)

    def subjects(self) -> Table:
        """By subject: the ``arm``, the ``first`` and ``last`` visit, the number ``seen``, and
        whether any row is ``new``."""
        return self.rows.groupby("subject").agg(
            arm=("arm", "first"),
            first=("visit", "min"),
            last=("visit", "max"),
            seen=("visit", "nunique"),
            new=("new", "any"),
        )

    def first_rows(self) -> pd.Index:
        """The earliest row of each subject."""
        return self.rows.sort_values("visit", kind="stable").drop_duplicates("subject").index


def natural(label: str) -> list[tuple[float, str]]:
    """A key that sorts "Week 2" before "Week 10"."""
    parts = re.findall(r"([0-9]+)|([^0-9]+)", label)
    return [(float(digits), "") if digits else (np.inf, text) for digits, text in parts]


def _visits(
    plan: Plan, model: Model, frame: Table, look: Look
) -> tuple[Array, list[str], bool, bool]:
    """Each row's visit, the visits' names, and the roster's ``regular`` and ``planned``."""
    if model.time is None:
        return np.zeros(len(frame), int), [], True, False
    if model.labelled:
        seen = frame[model.time].astype(object)
        known = [*(model.visits or look.components.get("visits", ()))]
        extra = sorted({*seen, *model.target.visits}, key=natural)
        labels = {fold(label): label for label in reversed([*known, *extra])}
        order = list(dict.fromkeys(map(fold, [*known, *extra])))
        codes = seen.map({label: order.index(fold(label)) for label in extra}).to_numpy(int)
        return codes, [labels[key] for key in order], True, bool(model.visits)
    times = frame[model.time].to_numpy(float)
    distinct = np.unique(times)
    if len(distinct) > _VISITS:
        edges = np.linspace(distinct[0], distinct[-1], _WINDOWS + 1)
        names = [f"{edges[k]:.3g} to {edges[k + 1]:.3g}" for k in range(_WINDOWS)]
        return np.searchsorted(edges[1:-1], times), names, False, False
    schedule = np.array(model.visits or (plan.design.visits if plan.design else ()), float)
    to_come = [time for time in (*schedule, *model.target.visits) if time > distinct[-1]]
    grid = np.union1d(distinct, to_come)
    return np.searchsorted(grid, times), list(map(visit_name, grid)), True, len(schedule) > 1
