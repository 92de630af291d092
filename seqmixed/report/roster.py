"""Who was seen when, from the history of rows that a record keeps. It holds no outcome."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from seqmixed.model.columns import fold
from seqmixed.model.estimand import visit_name
from seqmixed.model.model import Model
from seqmixed.model.planned import analysed_visits
from seqmixed.monitor.look import Look
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.row_history import stack
from seqmixed.report import schedule
from seqmixed.result import Array, Table

_WINDOWS = 8  # in which many distinct times are counted, if no visits are planned

Counted: TypeAlias = Literal["visit", "nearest visit", "window"]


@dataclass(frozen=True, eq=False)
class Roster:
    """The rows of the last look.

    ``rows`` has each row's codes for ``subject``, ``arm`` and ``visit``, and whether it is ``new``
    since the look before. ``covariates`` has the model's other columns for the same rows.
    ``visits`` names the visits or windows of time at which rows are ``counted``. The last is the
    last ``planned`` visit, or else only the latest in the data. The first ``skipped`` visits of
    the plan's design, such as a baseline, give no rows.
    """

    rows: Table
    covariates: Table
    visits: list[str]
    counted: Counted
    planned: bool
    skipped: int

    @classmethod
    def of(cls, plan: Plan, looks: Sequence[Look]) -> "Roster | None":
        """None if the looks have no rows."""
        model, entries = plan.model, [look.entry for look in looks if look.entry is not None]
        if model is None or not looks or len(entries) < len(looks):
            return None
        every = stack([entry.added for entry in entries])
        kept = np.delete(np.arange(len(every)), entries[-1].absent)
        frame = every.iloc[kept].reset_index(drop=True)
        visit, names, counted, planned = _visits(plan, model, frame, looks[-1])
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
        skipped = _skipped(plan, model, frame, visit)
        return cls(rows, covariates, names, counted, planned, skipped)

    @property
    def last(self) -> int:
        """The code of the last visit."""
        return len(self.visits) - 1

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


def _skipped(plan: Plan, model: Model, frame: Table, visit: Array) -> int:
    """``visit`` has each row's code. Labels match the design's visits one for one."""
    if plan.design is None or model.time is None:
        return 0
    visits = plan.design.visits
    if model.labelled:
        return int(visit.min())
    return len(visits) - len(analysed_visits(model, visits, frame[model.time].min()))


def _visits(
    plan: Plan, model: Model, frame: Table, look: Look
) -> tuple[Array, list[str], Counted, bool]:
    """Each row's visit, the visits' names, and the roster's ``counted`` and ``planned``."""
    if model.time is None:
        return np.zeros(len(frame), int), [], "visit", False
    if model.labelled:
        seen = frame[model.time].astype(object)
        known = [*(model.visits or look.components.get("visits", ()))]
        extra = sorted({*seen, *model.target.visits}, key=natural)
        labels = {fold(label): label for label in reversed([*known, *extra])}
        order = list(dict.fromkeys(map(fold, [*known, *extra])))
        codes = seen.map({label: order.index(fold(label)) for label in extra}).to_numpy(int)
        return codes, [labels[key] for key in order], "visit", bool(model.visits)
    times = frame[model.time].to_numpy(float)
    distinct = np.unique(times)
    planned = schedule.planned_visits(plan)
    if not model.by_visit and schedule.strays(distinct, planned):
        return schedule.nearest(times, planned), [*map(visit_name, planned)], "nearest visit", True
    if len(distinct) > schedule.MOST_TIMES and not (model.by_visit or len(planned)):
        edges = np.linspace(distinct[0], distinct[-1], _WINDOWS + 1)
        names = [f"{edges[k]:.3g} to {edges[k + 1]:.3g}" for k in range(_WINDOWS)]
        return np.searchsorted(edges[1:-1], times), names, "window", False
    to_come = [time for time in (*planned, *model.target.visits) if time > distinct[-1]]
    grid = np.union1d(distinct, to_come)
    return np.searchsorted(grid, times), list(map(visit_name, grid)), "visit", len(planned) > 0
