"""One look: its results, and what later looks need of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from seqmixed.monitor.plan import Plan
from seqmixed.monitor.row_history import Entry
from seqmixed.monitor.rules import Decisions, Monitor
from seqmixed.monitor.sequences import TestSequence
from seqmixed.monitor.tabulate import COLUMNS
from seqmixed.monitor.thresholds import BoundaryInputs
from seqmixed.result import Array, Block, Result, Table, plain

_TEXT: dict[str, type] = {"look": int, "contrast": object, "tested": bool, "decision": object}


@dataclass(frozen=True, repr=False, eq=False)
class Look(Result):
    """One look of a `Trial`, as `Trial.look` returns it and `Trial.looks` keeps it.

    Attributes
    ----------
    number, fraction, final
        Its number from 1, how far the trial had come, and whether it spent all that was left.
    ended
        Whether the trial ended with it.
    verdict
        Its decision in a sentence.
    arms, effects, cov
        The arms, their effects, and the effects' covariance.
    subjects, rows, dropped
        Counts by arm, and the rows left out for missing values.
    components
        The fit's ``llf``, ``scale``, ``cov_re`` and ``singular``.
    notes
        What a reader should know of its data and fit, and of changes since the look before.
    options
        The arguments it was made with.
    fingerprint, versions, made
        A SHA-256 of the rows used, the software's versions, and the time in UTC.
    """

    number: int
    fraction: float
    final: bool
    ended: bool
    verdict: str
    arms: tuple[str, ...]
    effects: Array
    cov: Array
    subjects: tuple[int, ...]
    rows: tuple[int, ...]
    dropped: int
    components: dict[str, Any]
    notes: tuple[str, ...]
    options: dict[str, Any]
    fingerprint: str
    versions: dict[str, str]
    made: str
    results: Table
    entry: Entry | None
    memory: dict[str, Any] = field(default_factory=dict)

    def table(self) -> Table:
        return self.results.copy()

    def _blocks(self) -> list[Block]:
        return [self.heading(), brief(self.results), "\n".join(self.notes), self.verdict]

    def heading(self) -> str:
        """The look's number, fraction and size in a line."""
        size = f", {sum(self.subjects):,} subjects, {sum(self.rows):,} rows" * bool(sum(self.rows))
        at = self.options.get("at")
        when = "" if at is None else f" at {at:g}" if isinstance(at, float) else f" on {at}"
        spent = f"alpha spent {self.results['alpha_spent'].max():.4g}"
        kind = " (final)" * self.final
        return f"Look {self.number}{kind}{when}: fraction {self.fraction:.3g}{size}, {spent}."

    def to_dict(self) -> dict[str, Any]:
        """As plain data, for the record."""
        saved = {item.name: getattr(self, item.name) for item in fields(self)}
        saved["results"] = self.results.to_dict("records")
        return plain(saved | {"entry": None}) | {"entry": self.entry and self.entry.to_dict()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Look":
        """The inverse of `to_dict`."""
        columns: dict[str, Array] = {
            name: np.array([row[name] for row in saved["results"]], _TEXT.get(name, float))
            for name in COLUMNS
        }
        changed: dict[str, Any] = {
            name: tuple(saved[name]) for name in ("arms", "subjects", "rows", "notes")
        }
        arrays = {name: np.array(saved[name], float) for name in ("effects", "cov")}
        entry = saved["entry"] and Entry.from_dict(saved["entry"])
        changed |= arrays | {"results": Table(columns), "entry": entry}
        return cls(**(saved | changed))


def brief(results: Table) -> Table:
    """The columns of a look's table that people read first."""
    shown = results.drop(columns=["look", "fraction", "alpha_spent", "p_marginal", "tested"])
    shown.loc[~results["tested"], ["boundary", "p_value"]] = np.nan
    idle = [name for name in shown if shown[name].isna().all()]
    return shown.drop(columns=idle + ["df"] * bool(np.isinf(shown["df"]).all()))


def remember(monitor: Monitor, known: set[Any], information: Array | None) -> dict[str, Any]:
    """What the rules need of this look later. Earlier looks keep the ``known`` boundaries."""
    solved = [
        {"track": sequence._asdict(), "boundary": values[0]}
        for (sequence, points), values in monitor.thresholds.solved.items()
        if (sequence, points) not in known
    ]
    memory = {
        "stage": {name: part[0] for name, part in monitor.thresholds.history[-1]._asdict().items()},
        "standing": {name: part[0] for name, part in monitor.decisions._asdict().items()},
        "boundaries": solved,
        "information": None if information is None else information[0],
    }
    return plain(memory)


def resume(plan: Plan, arms: Sequence[str], looks: Sequence[Look]) -> Monitor:
    """The rules as they stood after these looks, with every boundary as it was used."""
    monitor = Monitor(plan, plan.family(arms), 1, exact=True)
    for look in looks:
        inputs = {name: np.array([part], float) for name, part in look.memory["stage"].items()}
        monitor.thresholds.history.append(BoundaryInputs(**inputs))
        for item in look.memory["boundaries"]:
            sequence = TestSequence(**item["track"])
            sequence = sequence._replace(
                members=tuple(map(tuple, sequence.members)), given=tuple(sequence.given)
            )
            monitor.thresholds.solved[sequence, None] = np.array([item["boundary"]], float)
        decisions = look.memory["standing"]
        monitor.decisions = Decisions(
            **{name: np.array([part]) for name, part in decisions.items()}
        )
    return monitor
