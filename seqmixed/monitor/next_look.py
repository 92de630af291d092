"""Make the next look of a trial. Nothing here changes the looks before it."""

import datetime
import platform
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from seqmixed import __version__
from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.fit import Fit
from seqmixed.monitor import repeated_p
from seqmixed.monitor.alpha_spent import check_can_spend
from seqmixed.monitor.cautions import accrual_notes, plan_notes, progress_notes, result_notes
from seqmixed.monitor.combination_looks import is_by_contrast, stage_notes
from seqmixed.monitor.evidence import Evidence
from seqmixed.monitor.export.intake import Export
from seqmixed.monitor.export.prepare import Prepared
from seqmixed.monitor.look import Look, remember, resume
from seqmixed.monitor.observation import Observation
from seqmixed.monitor.observe import observe
from seqmixed.monitor.outside import from_estimates
from seqmixed.monitor.overrun import fraction_by_overrun, planned_after_replay
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.request import LookRequest
from seqmixed.monitor.rules import NEVER, Monitor
from seqmixed.monitor.tabulate import tabulate
from seqmixed.monitor.timing import NEARLY_ALL, catching_up, fraction_reached
from seqmixed.monitor.verdict import verdict
from seqmixed.notes import Note, as_note, remark
from seqmixed.result import Array, plain


@cache
def versions() -> dict[str, str]:
    """The versions of the software behind a result."""
    packages = ("numpy", "scipy", "pandas", "statsmodels", "patsy")
    own = {"seqmixed": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in packages}


def remake(plan: Plan, earlier: Sequence[Look], data: Export, kept: Look, amended: bool) -> Look:
    """A recorded look, made once more from ``data`` with the options that it had."""
    request = replace(LookRequest.from_options(kept.options), remakes=kept, amended=amended)
    if plan.total is None:  # a replay may have taken its fractions from rows that came later
        request = replace(request, fraction=kept.fraction)
    return next_look(plan, earlier, data._replace(recorded=kept), request)[0]


def next_look(
    plan: Plan, earlier: Sequence[Look], data: Export | Prepared, request: LookRequest
) -> tuple[Look, Fit | None]:
    """The look that follows ``earlier``."""
    check_can_spend(plan)
    seen = _observe(plan, earlier, data, request)
    family, evidence = seen.family, _evidence(plan, earlier, seen, request)
    notes = [*plan_notes(plan, family, bool(earlier or request.remakes)), *seen.notes]
    monitor = resume(plan, family.arms, earlier)
    known = set(monitor.thresholds.solved)
    notes += _close_and_reopen(monitor, request)
    if request.amended and earlier:
        evidence, catching = _after_amendment(monitor, evidence, earlier[-1], request)
        notes += catching
    if monitor.combination is not None and plan.model is None and isinstance(data, Export):
        evidence = replace(evidence, by_contrast=is_by_contrast(plan, earlier, data.table))
    tested = True if request.test is None else family.select(request.test)
    step = monitor.step(evidence, request.final, tested)
    notes += progress_notes(monitor, step, evidence, request, earlier)
    notes += accrual_notes(monitor, step, request, seen.notes)
    table = tabulate(monitor, step, earlier[-1].results if earlier else None)
    notes += [*stage_notes(monitor, step, table), *result_notes(monitor, step, evidence, table)]
    table[repeated_p.COLUMN] = repeated_p.for_new_look(monitor, table, earlier)
    look = Look(
        number=len(earlier) + 1,
        fraction=float(table["fraction"][0]),
        final=bool(step.final[0]),
        ended=bool(step.ended[0]),
        verdict=verdict(monitor, table, bool(step.ended[0])),
        arms=family.arms,
        effects=evidence.estimates.effects[0],
        cov=evidence.estimates.cov[0],
        subjects=tuple(evidence.subjects[0].tolist()),
        rows=tuple(evidence.rows[0].tolist()),
        dropped=seen.fit.dropped if seen.fit else 0,
        components=seen.components,
        notes=tuple(map(as_note, notes)),
        options=request.options(),
        fingerprint=seen.fingerprint,
        versions=dict(versions()),
        made=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        results=table,
        entry=seen.entry,
        account=seen.account,
        memory=remember(monitor, known, step.information) | _outlook(monitor, evidence, request),
    )
    return look, seen.fit


def _observe(
    plan: Plan, earlier: Sequence[Look], data: Export | Prepared, request: LookRequest
) -> Observation:
    if plan.model is not None or isinstance(data, Prepared):
        return observe(plan, earlier, data, request.replayed, request.close)
    if not earlier:
        return from_estimates(plan, earlier, data.estimates(), plan.arms)
    # Estimates are read knowing which arms are closed by the time of this look.
    monitor = resume(plan, earlier[0].arms, earlier)
    _close_and_reopen(monitor, request)
    return from_estimates(plan, earlier, data.estimates(), earlier[0].arms, ~monitor.open_arms[0])


def _evidence(
    plan: Plan, earlier: Sequence[Look], seen: Observation, request: LookRequest
) -> Evidence:
    """What was observed, with the look's place in the trial."""
    evidence = replace(
        seen.evidence,
        at=_moment(plan, seen, request),
        fraction=request.fraction,
        estimable=seen.estimable,
    )
    same = [look for look in earlier if look.fingerprint == seen.fingerprint]
    if same:
        closing = request.final and earlier[-1] in same
        if not (request.replayed or request.remakes or closing):
            raise SeqmixedError(
                f"These are the same data as at look {same[-1].number}. Use the new export; to end "
                "the trial on the last look's data, flag the look as final."
            )
        if plan.procedure != "combination":  # whose stages have their planned fractions
            evidence = replace(evidence, fraction=earlier[-1].fraction)
    kept = request.remakes
    if kept and kept.memory["planned"] and evidence.planned is None:  # it was part of a replay
        planned = np.array([kept.memory["planned"]])
        if request.overrun:
            planned = planned_after_replay(plan, kept, evidence)
        evidence = replace(evidence, planned=planned)
    return evidence


def _after_amendment(
    monitor: Monitor, evidence: Evidence, last: Look, request: LookRequest
) -> tuple[Evidence, list[Note]]:
    """The evidence, with a fraction of its own if the new total puts it behind the last look."""
    plan, family = monitor.plan, monitor.family
    if evidence.fraction is not None or request.final or monitor.combination is not None:
        return evidence, []
    reached = fraction_reached(plan, family, evidence, monitor.open_arms, monitor.open_contrasts)
    if reached is None or reached[0] * NEARLY_ALL > last.fraction:
        return evidence, []
    if plan.timing in ("observations", "subjects"):
        by_rows, counted = plan.timing == "observations", monitor.open_arms[0]
        then, now = (last.rows, evidence.rows) if by_rows else (last.subjects, evidence.subjects)
        share = np.dot(then, counted) / max(np.dot(now[0], counted), 1)
    else:
        information = (1 / family.variances_by_look(evidence.joint)[0]).sum(axis=1)
        share = information[-2] / information[-1]
    text = (
        f"By the amended total this look is at {reached[0]:.3g}, no further than the look before. "
        "It takes the part of the remaining fraction that it has covered of the remaining trial."
    )
    fraction = catching_up(float(reached[0]), last.fraction, float(share))
    caught_up = replace(evidence, fraction=fraction, size=float(reached[0]))
    return caught_up, [remark("catching-up", text, masked=True)]


def _moment(plan: Plan, seen: Observation, request: LookRequest) -> Any:
    """The look's calendar time: as stated, or else the last time in the data."""
    needed = plan.timing == "calendar" and plan.total is not None and request.fraction is None
    if request.at is not None or not needed:
        return request.at
    if (
        seen.fit is None
        or seen.fit.model.time is None
        or seen.fit.model.labelled
        or isinstance(plan.total, str)
    ):
        raise SeqmixedError("With calendar timing, give the look's date or time as at.")
    return float(seen.fit.data[seen.fit.model.time].max())


def _close_and_reopen(monitor: Monitor, request: LookRequest) -> list[Note]:
    """Apply the committee's own decisions."""
    family, notes = monitor.family, []
    closing = family.select_arms(request.close)
    monitor.withdraw(closing[None])
    if request.overrule:
        chosen = family.select(request.overrule)
        _check_overrule(monitor, chosen, recorded=request.remakes is not None)
        what = "Harm" if (monitor.decisions.harm_at[0, chosen] < NEVER).any() else "Futility"
        monitor.overrule(chosen)
        names = listing(np.array(family.names)[chosen], 20)
        notes.append(remark("futility-overruled", f"{what} was overruled for {names}."))
    if request.close:
        arms = listing(np.array(family.arms)[closing], 20)
        text = f"Closed before this look: {arms}. That releases no alpha."
        if monitor.combination is not None:
            text = (
                f"Closed before this look: {arms}. The stage is tested without that, so the choice "
                "must not have rested on this stage's data."
            )
        notes.append(remark("arms-closed", text))
    return notes


def _check_overrule(monitor: Monitor, chosen: Array, recorded: bool) -> None:
    if not monitor.can_overrule[0, chosen].all():
        or_harmful = "" if monitor.harm is None else ", or that crossed the harm boundary"
        raise SeqmixedError(
            f"overrule takes contrasts that a non-binding rule found futile{or_harmful}."
        )
    closed = np.array(monitor.family.names)[chosen & monitor.withdrawn_contrasts[0]]
    if len(closed) and not recorded:
        raise SeqmixedError(
            f"{listing(closed, 20)} cannot be taken up again: one of its arms has been closed, "
            "and overruling futility does not reopen an arm. Leave it out of overrule."
        )


def _outlook(monitor: Monitor, evidence: Evidence, request: LookRequest) -> dict[str, Any]:
    """What the look keeps of the planned end, for analyses after it."""
    kept: dict[str, Any] = {"planned": None if evidence.planned is None else evidence.planned[0]}
    if evidence.by_contrast:
        kept["by_contrast"] = True
    if request.planned_rows is not None:
        kept["planned_rows"] = request.planned_rows
    if request.overrun and request.remakes and evidence.planned is None:
        kept["reached"] = fraction_by_overrun(
            monitor.plan, monitor.family, request.remakes, evidence
        )
    return plain(kept)
