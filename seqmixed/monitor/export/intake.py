"""The one door through which a look, a check or a report takes in an export."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import fold
from seqmixed.monitor.export import continuity
from seqmixed.monitor.export.prepare import Prepared, prepare
from seqmixed.monitor.export.rows import Rows
from seqmixed.monitor.look import Look
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.row_history import fingerprint


class Export(NamedTuple):
    """What a user gives a look: the ``table``, and any table with a row for each subject.

    ``recorded`` is the look that was made from them, if they are given once more.
    """

    table: Any
    subjects: Any = None
    recorded: Look | None = None

    def estimates(self) -> Any:
        """The table, for a plan without a model."""
        if self.subjects is not None:
            raise SeqmixedError("The plan has no model, so it has no use for subjects.")
        return self.table


def take_in(plan: Plan, earlier: Sequence[Look], export: Export) -> Prepared:
    """The rows for the model, read as the ``earlier`` looks read theirs."""
    assert plan.model is not None
    roles = plan.model.roles(export.table)
    prepared = prepare(plan.recipe, roles, export.table, export.subjects)
    rows = Rows(prepared.frame)
    first = earlier[0] if earlier else export.recorded
    # Version 0.1.0 kept no account. Its looks are made again by its own rules, and get none.
    as_released = export.recorded is not None and not export.recorded.account
    if first is not None and first.entry is not None and not first.account:
        continuity.keep_numeric(rows, roles, first.entry.added)
    if as_released:
        continuity.blank_marks(rows, roles)
    elif roles.subject and earlier and rows.has(roles.subject):
        seen = [look.entry.added[roles.subject] for look in earlier if look.entry]
        continuity.match_ids(rows, roles.subject, set().union(*map(pd.unique, seen)))
    if earlier and roles.time and rows.has(roles.time):
        continuity.spell_visits(rows, roles.time, earlier[-1].components.get("visit_labels", ()))
    rows.frame.attrs |= {"notes": rows.notes, "ids_as_written": as_released}
    return spelt_as_planned(plan, Prepared(rows.frame, () if as_released else prepared.account))


def fingerprint_of(plan: Plan, earlier: Sequence[Look], export: Export) -> str:
    """The fingerprint that the export's rows have if its recorded look is made again."""
    assert plan.model is not None and export.recorded is not None
    frame = take_in(plan, earlier, export).frame
    return fingerprint(plan.model.read(frame, export.recorded.arms).frame)


def has_rows_of(look: Look, plan: Plan, earlier: Sequence[Look], export: Export) -> bool:
    """Whether an export is known to be the look's own, even if it cannot be analysed today."""
    if plan.model is None:
        return False
    try:
        return fingerprint_of(plan, earlier, export._replace(recorded=look)) == look.fingerprint
    except SeqmixedError:
        return False


def spelt_as_planned(plan: Plan, prepared: Prepared) -> Prepared:
    """With the arms 0.0 and 1.0 as 0 and 1, if the plan writes them so, and its control noted."""
    rows = Rows(prepared.frame)
    if plan.model is not None and rows.has(plan.model.arm):
        continuity.spell_arms(rows, plan.model.arm, plan.arms or [plan.control])
    rows.frame.attrs["control"] = None if plan.control is None else fold(plan.control)
    return Prepared(rows.frame, prepared.account)
