"""Check a trial's recorded looks against their exports."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqmixed import __version__
from seqmixed.errors import SeqmixedError
from seqmixed.monitor.amendment import Amendment, in_force, replay_notes
from seqmixed.monitor.export.intake import Export, has_rows_of
from seqmixed.monitor.export.prepare import check_subjects
from seqmixed.monitor.look import Look
from seqmixed.monitor.next_look import remake
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.record import version1
from seqmixed.monitor.record.corrections import corrections_since, is_earlier, release_of
from seqmixed.monitor.record.look_format import encode_look
from seqmixed.notes import Note, as_note, remark
from seqmixed.result import Array, Block, Result, Table, note_blocks

_DECIDED = ("look", "contrast", "tested", "decision", "harm")
_TOLERANCE = 1e-5  # other versions of the numerical libraries differ by less


@dataclass(frozen=True, repr=False, eq=False)
class Verification(Result):
    """What `Trial.verify` returns.

    Attributes
    ----------
    results
        By look: whether the export is the recorded one (``same_data``), whether the decisions and
        the verdict agree, and the largest relative ``difference`` in any number. A look that is
        refused today has no difference.
    verified
        Whether every look is reproduced. A look that a later release corrected is not.
    notes
        Why each look that fails does so, and any warning about the recorded plan.
    """

    results: Table
    verified: bool
    notes: tuple[Note, ...] = ()

    def table(self) -> Table:
        return self.results.copy()

    def _blocks(self) -> list[Block]:
        closing = "Verified: every look follows from its export as recorded."
        if not self.verified:
            first = self.results["look"][~self.results["verified"]].iloc[0]
            closing = f"Not verified: look {first} does not follow from this export."
        return [self.results, closing, *note_blocks(self.notes)]


class _Check(NamedTuple):
    """How a remade look compares with the recorded one."""

    same_data: bool
    same_decisions: bool
    difference: float
    same_verdict: bool

    @property
    def same_results(self) -> bool:
        return self.same_decisions and self.difference < _TOLERANCE

    @property
    def verified(self) -> bool:
        return self.same_data and self.same_results and self.same_verdict


def verify(
    plan: Plan,
    looks: Sequence[Look],
    overruns: Sequence[Look],
    exports: Sequence[Any],
    subjects: Any = None,
    amendments: Sequence[Amendment] = (),
) -> Verification:
    """Make each look again, after the remade looks before it, with its options and its total."""
    _check_exports(looks, overruns, exports)
    remade: list[Look] = []
    rows: list[dict[str, Any]] = []
    notes = replay_notes(amendments)
    given = _paired(plan, exports, subjects)
    for position, (kept, data) in enumerate(zip([*looks, *overruns], given, strict=False)):
        before = min(position, len(looks) - 1)  # an overrun takes the place of the last look
        name = str(position + 1) if position < len(looks) else "overrun"
        subject = f"Look {name}" if position < len(looks) else "The overrun"
        history = [*looks[:before], kept]
        amended = any(0 < each.after <= before for each in amendments)
        try:
            new = remake(in_force(plan, amendments, before), remade[:before], data, kept, amended)
        except SeqmixedError as error:
            new = kept  # the later looks can still be checked
            check = _Check(has_rows_of(kept, plan, looks[:before], data), False, np.nan, False)
            notes.append(_refusal(plan, history, subject, error, check.same_data))
        else:
            check = _compare(plan, kept, new)
            if not check.verified:
                same_so_far = all(row["same_data"] for row in rows[:before])
                notes.append(_reason(plan, history, subject, check, same_so_far))
        if release_of(kept) == "0.1.0":  # the looks after it did not know of these subjects
            new.components.pop("incomplete", None)
        remade.append(new)
        notes += [note for note in map(as_note, new.notes) if note.kind == "plan-fault"]
        rows.append({"look": name, **check._asdict(), "verified": check.verified})
    columns = ["look", "same_data", "same_decisions", "difference", "verified", "same_verdict"]
    table = Table(rows, columns=columns)
    return Verification(table, bool(table["verified"].all()), tuple(dict.fromkeys(notes)))


def _check_exports(looks: Sequence[Look], overruns: Sequence[Look], exports: Any) -> None:
    counts = (len(looks), len(looks) + len(overruns))
    if isinstance(exports, pd.DataFrame) or not looks or len(exports) not in counts:
        raise SeqmixedError(
            f"The trial has {len(looks)} looks and {len(overruns)} overruns. Give a list with the "
            "export of each, in order."
        )


def _paired(plan: Plan, exports: Sequence[Any], subjects: Any) -> list[Export]:
    """Each export with its table of subjects."""
    tables = subjects if isinstance(subjects, list | tuple) else [subjects] * len(exports)
    if len(tables) != len(exports):
        raise SeqmixedError("subjects takes one table for all the exports, or a list of one each.")
    for table in tables:
        check_subjects(plan.recipe, table)
    return [Export(*pair) for pair in zip(exports, tables, strict=True)]


def _compare(plan: Plan, kept: Look, new: Look) -> _Check:
    verdicts = [new.verdict]
    if release_of(kept) == "0.1.0":
        omnibus = plan.contrasts == "omnibus"
        verdicts.append(version1.verdict(encode_look(new), omnibus, bool(plan.margin)))
    return _Check(
        same_data=new.fingerprint == kept.fingerprint,
        same_decisions=_decided(kept, kept) == _decided(new, kept),
        difference=_largest_difference(_numbers(kept, kept), _numbers(new, kept)),
        same_verdict=kept.verdict in verdicts,
    )


def _decided(look: Look, kept: Look) -> list[Any]:
    """All that the look decided, as far as the recorded look ``kept`` has a place for it."""
    columns = [name for name in _DECIDED if name in kept.results]
    table = look.results[columns].to_numpy().tolist()
    standing = [look.memory["standing"].get(name) for name in kept.memory["standing"]]
    return [look.number, look.final, look.ended, look.arms, table, standing]


def _numbers(look: Look, kept: Look) -> Array:
    """The look's figures in one row, with those columns of its table that ``kept`` has."""
    table = look.results.reindex(columns=kept.results.select_dtypes("float").columns)
    if "p_repeated" in table:  # it is only found to three digits, so it gets a wider tolerance
        table["p_repeated"] = 1 + table["p_repeated"] / 100
    if "lower" in table:  # a limit may lie near zero by chance, and its half-width does not
        table["lower"], table["upper"] = table.estimate - table.lower, table.upper - table.estimate
    counts = [look.fraction, look.dropped, *look.subjects, *look.rows]
    level = look.memory["stage"]["level"]  # what later looks take to have been spent
    parts = (table, counts, look.effects, np.diagonal(look.cov), level)
    return np.concatenate([np.asarray(part, float).ravel() for part in parts])


def _largest_difference(old: Array, new: Array) -> float:
    """Relative to the old value, or to 0.001 if that is smaller."""
    if old.shape != new.shape:
        return np.inf
    equal = (new == old) | (np.isnan(new) & np.isnan(old))
    with np.errstate(invalid="ignore"):
        gaps = np.abs(new - old) / np.maximum(np.abs(old), 1e-3)
    return float(np.where(equal, 0, np.nan_to_num(gaps, nan=np.inf, posinf=np.inf)).max())


def _refusal(
    plan: Plan, looks: Sequence[Look], subject: str, error: SeqmixedError, same_data: bool
) -> Note:
    """Why the last of these recorded looks cannot be made again."""
    text, release = f"{subject} is refused with this export.", release_of(looks[-1])
    if same_data and is_earlier(release, __version__):
        text = f"{subject} has the recorded data. seqmixed {release} accepted it, but it is refused"
        known = _corrections(plan, looks)
        text += f" since a correction: {known}." if known else " today."
    return remark("look-refused", f"{text} {error}")


def _corrections(plan: Plan, looks: Sequence[Look]) -> str:
    found = corrections_since(plan, looks)
    return "; ".join(f"in {each.release}, {each.description}" for each in found)


def _reason(
    plan: Plan, looks: Sequence[Look], subject: str, check: _Check, same_so_far: bool
) -> Note:
    """Why the last of these recorded looks is not verified."""
    older = [release for release in map(release_of, looks) if is_earlier(release, __version__)]
    if not check.same_data:
        text = f"{subject} could not be matched with the rows of this export."
        if is_earlier(release_of(looks[-1]), "0.2.0"):
            text += (
                " If it is the right export, the cause may be a correction in seqmixed 0.2.0, "
                "which reads some missing values and subject ids differently."
            )
        return remark("other-data", text)
    if not same_so_far:
        return remark("other-data", f"{subject} has its own export, but rests on an earlier one.")
    if check.same_results:
        text = f"{subject} is reproduced, but its stored verdict is not what it decided."
        return remark("verdict-differs", text)
    text = f"{subject} has the recorded data, but not the recorded results."
    if not older:
        return remark("results-differ", f"{text} Check whether the record was edited.")
    text += f" It rests on the work of seqmixed {older[0]}"
    known = _corrections(plan, looks)
    if known:
        text += f", and a later correction changes such a look: {known}."
    else:
        text += ". A later correction may be why, although no listed one applies."
    text += (
        f" To rule out an edit, verify with seqmixed {older[0]} or compare the checksum with "
        "the minutes."
    )
    return remark("corrected" if known else "results-differ", text)
