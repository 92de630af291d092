"""One look: its results, and what later looks need of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from seqmixed.monitor.combination import Stage
from seqmixed.monitor.export.account import Step, in_words, is_eventful
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.row_history import Entry
from seqmixed.monitor.rules import Monitor
from seqmixed.monitor.sequences import TestSequence
from seqmixed.monitor.thresholds import BoundaryInputs
from seqmixed.notes import Note, as_note
from seqmixed.result import Array, Block, Result, Table, note_blocks, plain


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
        Its decision in a sentence, as the record holds it. The summary adds plainer words.
    arms, effects, cov
        The arms, their effects, and the effects' covariance.
    subjects, rows, dropped
        Counts by arm, and the rows left out for missing values.
    account
        The steps from the export's rows to those analysed, each with its ``kind``, the ``rows``
        left after it, and a ``text``. It is empty without a model, and from version 0.1.0.
    components
        The fit's ``llf``, ``scale``, ``cov_re`` and ``singular``; with a covariance, also the
        ``structure`` that was used, and its matrices ``by_visit`` over ``visits``.
    notes
        Each `Note` on its data and fit, and on changes since the look before.
    options
        The arguments it was made with.
    fingerprint, versions, made
        A SHA-256 of the rows used, the software's versions, and the time in UTC.
    results
        Its table, with a row per contrast.
    entry, memory, as_recorded, conclusion
        For the trial's own use: the rows that it added, the state of the rules after it, the plain
        data that it was loaded from, and the paragraphs that close its summary.

    Examples
    --------
    >>> from seqmixed import Plan, Trial
    >>> look = Trial(Plan(control="c")).look({"a - c": (1.0, 0.8)}, fraction=0.5)
    >>> look.number, look.ended, look.table()["decision"].tolist()
    (1, False, ['continue'])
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
    notes: tuple[Note, ...]
    options: dict[str, Any]
    fingerprint: str
    versions: dict[str, str]
    made: str
    results: Table
    entry: Entry | None
    memory: dict[str, Any] = field(default_factory=dict)
    account: tuple[Step, ...] = ()
    # Not an argument, so that a changed copy does not pass for the look that was loaded.
    as_recorded: dict[str, Any] | None = field(default=None, init=False)
    # The words need the plan, so the trial adds them. They are not recorded.
    conclusion: tuple[str, ...] = field(default=(), init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", tuple(as_note(note) for note in self.notes))

    def table(self) -> Table:
        return self.results.copy()

    def _blocks(self) -> list[Block]:
        closing = self.conclusion or (self.verdict,)
        return [self.heading(), brief(self.results), *self.remarks(), *closing]

    def remarks(self) -> list[Block]:
        """What a summary says under the look's table.

        Returns
        -------
        list
            The account of its rows, unless all were analysed as they came, and its notes.

        Examples
        --------
        >>> from seqmixed import Plan, Trial
        >>> Trial(Plan(control="c")).look({"a - c": (1.0, 0.8)}, final=True).remarks()
        []
        """
        rows = [in_words(self.account)] if is_eventful(self.account) else []
        return [*rows, *note_blocks(self.notes)] if self.notes else [*rows]

    def heading(self) -> str:
        """The look's number, fraction and size in a line.

        Returns
        -------
        str
            The line with which its summary opens.

        Examples
        --------
        >>> from seqmixed import Plan, Trial
        >>> Trial(Plan(control="c")).look({"a - c": (1.0, 0.8)}, final=True).heading()
        'Look 1 (final): fraction 1, alpha spent 0.05.'
        """
        title = f"Look {self.number} (final)" if self.final else f"Look {self.number}"
        at = self.options.get("at")
        if at is not None:
            title += f" at {at:g}" if isinstance(at, float) else f" on {at}"
        facts = [f"fraction {self.fraction:.3g}"]
        if sum(self.rows):
            facts += [f"{sum(self.subjects):,} subjects", f"{sum(self.rows):,} rows"]
        if "structure" in self.components:
            facts.append(f"{self.components['structure']} covariance")
        facts.append(f"alpha spent {self.results['alpha_spent'].max():.4g}")
        return f"{title}: {', '.join(facts)}."

    def to_dict(self) -> dict[str, Any]:
        """The look as plain data.

        Returns
        -------
        dict
            Each attribute by its name, as strict JSON can hold it.

        Examples
        --------
        >>> from seqmixed import Plan, Trial
        >>> Trial(Plan(control="c")).look({"a - c": (1.0, 0.8)}, fraction=0.5).to_dict()["arms"]
        ['c', 'a']
        """
        values = {item.name: getattr(self, item.name) for item in fields(self) if item.init}
        values["account"] = [step._asdict() for step in self.account]
        values = plain(values | {"results": self.results.to_dict("records"), "entry": None})
        return values | {"entry": None if self.entry is None else self.entry.to_dict()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Look":
        """The inverse of `to_dict`.

        Parameters
        ----------
        saved
            Attributes by name. One that has a default may be absent, and other keys are ignored.

        Returns
        -------
        Look
            A look with those attributes.

        Examples
        --------
        >>> from seqmixed import Plan, Trial
        >>> look = Trial(Plan(control="c")).look({"a - c": (1.0, 0.8)}, fraction=0.5)
        >>> Look.from_dict(look.to_dict()).verdict == look.verdict
        True
        """
        names = [item.name for item in fields(cls) if item.init]
        values = {name: saved[name] for name in names if name in saved}
        for name in ("arms", "subjects", "rows"):
            values[name] = tuple(saved[name])
        for name in ("effects", "cov"):
            values[name] = np.array(saved[name], float)
        values["account"] = tuple(Step(**step) for step in saved.get("account", ()))
        rows = saved["results"]
        values["results"] = Table({name: _column(name, rows) for name in rows[0]})
        values["entry"] = Entry.from_dict(saved["entry"]) if saved["entry"] else None
        return cls(**values)


def _column(name: str, rows: list[dict[str, Any]]) -> Array:
    """A column of a look's table from plain data, in which a number may be None or "inf"."""
    values = [row[name] for row in rows]
    if name == "look" or all(isinstance(value, bool) for value in values):
        return np.array(values)
    texts = {value for value in values if isinstance(value, str)}
    is_text = name == "contrast" or not texts <= {"inf", "-inf"}
    return np.array(values, object if is_text else float)


def brief(results: Table) -> Table:
    """The columns of a look's table that people read first."""
    shown = results.drop(columns=["look", "fraction", "alpha_spent", "p_marginal", "tested"])
    shown = shown.drop(columns="p_repeated", errors="ignore")
    shown.loc[~results["tested"], ["boundary", "p_value"]] = np.nan
    idle = [name for name in shown if shown[name].isna().all()]
    if np.isinf(shown["df"]).all():
        idle.append("df")
    return shown.drop(columns=idle)


def remember(monitor: Monitor, known: set[Any], information: Array | None) -> dict[str, Any]:
    """What the rules need of this look later. Earlier looks keep the ``known`` boundaries."""
    solved = [
        {"track": sequence._asdict(), "boundary": values[0]}
        for (sequence, points), values in monitor.thresholds.solved.items()
        if (sequence, points) not in known
    ]
    memory = {
        "stage": _of_one_trial(monitor.thresholds.history[-1]),
        "standing": _of_one_trial(monitor.decisions),
        "boundaries": solved,
        "information": None if information is None else information[0],
    }
    if monitor.harm is not None:
        memory["harm"] = monitor.harm.memory()
    if monitor.combination is not None:
        memory["combination"] = _of_one_trial(monitor.combination.stages[-1])
    return plain(memory)


def _of_one_trial(parts: Any) -> dict[str, Any]:
    """A named tuple's arrays without their leading axis of trials. Other fields are not kept."""
    return {name: part[0] for name, part in parts._asdict().items() if np.ndim(part)}


def resume(plan: Plan, arms: Sequence[str], looks: Sequence[Look]) -> Monitor:
    """The rules as they stood after these looks, with every boundary as it was used.

    A field that an older look lacks keeps its default, or the value with which a trial starts.
    """
    monitor = Monitor(plan, plan.family(arms), 1, exact=True)
    for look in looks:
        inputs = {name: np.array([part], float) for name, part in look.memory["stage"].items()}
        monitor.thresholds.history.append(BoundaryInputs(**inputs))
        if monitor.harm is not None:
            monitor.harm.resume(monitor.thresholds.history[-1], look.memory["harm"])
        if monitor.combination is not None:
            stage = {name: np.array([p], float) for name, p in look.memory["combination"].items()}
            monitor.combination.stages.append(Stage(**stage))
        for item in look.memory["boundaries"]:
            sequence = TestSequence(**{name: _frozen(part) for name, part in item["track"].items()})
            monitor.thresholds.solved[sequence, None] = np.array([item["boundary"]], float)
        decisions = {name: np.array([part]) for name, part in look.memory["standing"].items()}
        monitor.decisions = monitor.decisions._replace(**decisions)
    return monitor


def _frozen(value: Any) -> Any:
    """Nested lists as nested tuples, which can be part of a key."""
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
