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
from seqmixed.monitor.alpha_spent import check_can_spend
from seqmixed.monitor.look import Look, remember, resume
from seqmixed.monitor.observation import Observation
from seqmixed.monitor.observe import observe
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.request import LookRequest
from seqmixed.monitor.rules import NEVER, Monitor
from seqmixed.monitor.tabulate import tabulate
from seqmixed.monitor.verdict import verdict
from seqmixed.result import Table, plain

_SMALL = 60  # degrees of freedom below which estimated information can raise the error


@cache
def versions() -> dict[str, str]:
    """The versions of the software behind a result."""
    packages = ("numpy", "scipy", "pandas", "statsmodels", "patsy")
    own = {"seqmixed": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in packages}


def remake(plan: Plan, earlier: Sequence[Look], data: Any, kept: Look) -> Look:
    """A recorded look, made once more from ``data`` with the options that it had."""
    request = replace(LookRequest.from_options(kept.options), remakes=kept)
    if plan.total is None:  # a replay may have taken its fractions from rows that came later
        request = replace(request, fraction=kept.fraction)
    return next_look(plan, earlier, data, request)[0]


def next_look(
    plan: Plan, earlier: Sequence[Look], data: Any, request: LookRequest
) -> tuple[Look, Fit | None]:
    """The look that follows ``earlier``."""
    check_can_spend(plan)
    whole, again, options = request.replayed, request.remakes, request.options()
    seen = observe(plan, earlier, data, whole)
    family, notes = seen.family, list(seen.notes)
    evidence = replace(
        seen.evidence, at=_moment(plan, seen, options), fraction=options.get("fraction")
    )
    same = [look for look in earlier if look.fingerprint == seen.fingerprint]
    closing = options.get("final") and earlier and earlier[-1] in same
    if same and not (whole or again or closing):
        raise SeqmixedError(
            f"These are the same data as at look {same[-1].number}. Use the new export; to end "
            "the trial on the last look's data, flag the look as final."
        )
    if same:
        evidence = replace(evidence, fraction=earlier[-1].fraction)
    if again and again.memory["planned"] and evidence.planned is None:  # it was part of a replay
        evidence = replace(evidence, planned=np.array([again.memory["planned"]]))
    monitor = resume(plan, family.arms, earlier)
    known = set(monitor.thresholds.solved)
    notes += _reopen_and_close(monitor, options)
    tested = family.select(options["test"]) if "test" in options else True
    step = monitor.step(evidence, bool(options.get("final")), tested)
    table = tabulate(monitor, step, earlier[-1].results if earlier else None)
    fraction, final, ended = float(table["fraction"][0]), bool(step.final[0]), bool(step.ended[0])
    if earlier and not final and fraction <= earlier[-1].fraction:
        notes.append("This look adds nothing to the fraction, so it spends nothing.")
    look = Look(
        number=len(earlier) + 1,
        fraction=fraction,
        final=final,
        ended=ended,
        verdict=verdict(monitor, table, ended),
        arms=family.arms,
        effects=evidence.estimates.effects[0],
        cov=evidence.estimates.cov[0],
        subjects=tuple(evidence.subjects[0].tolist()),
        rows=tuple(evidence.rows[0].tolist()),
        dropped=seen.fit.dropped if seen.fit else 0,
        components=seen.components,
        notes=(*notes, *_cautions(monitor, seen, table, final)),
        options=options,
        fingerprint=seen.fingerprint,
        versions=dict(versions()),
        made=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        results=table,
        entry=seen.entry,
        memory=remember(monitor, known, step.information)
        | {"planned": None if evidence.planned is None else plain(evidence.planned[0])},
    )
    return look, seen.fit


def _moment(plan: Plan, seen: Observation, options: dict[str, Any]) -> Any:
    """The look's calendar time: as stated, or else the last time in the data."""
    if "at" in options or plan.timing != "calendar" or plan.total is None or "fraction" in options:
        return options.get("at")
    if seen.fit is None or seen.fit.model.time is None or isinstance(plan.total, str):
        raise SeqmixedError("With calendar timing, give the look's date or time as at.")
    return float(seen.fit.data[seen.fit.model.time].max())


def _reopen_and_close(monitor: Monitor, options: dict[str, Any]) -> list[str]:
    family, notes = monitor.family, []
    if "overrule" in options:
        chosen, rule = family.select(options["overrule"]), monitor.plan.futility
        if rule is None or rule.binding or (monitor.decisions.futile_at[0, chosen] == NEVER).any():
            raise SeqmixedError("overrule takes contrasts that a non-binding rule found futile.")
        monitor.overrule(chosen)
        notes.append(f"Futility was overruled for {listing(np.array(family.names)[chosen], 20)}.")
    if "close" in options:
        chosen = family.select_arms(options["close"])
        monitor.withdraw(chosen[None])
        arms = np.array(family.arms)[chosen]
        notes.append(f"Closed before this look: {listing(arms, 20)}. That releases no alpha.")
    return notes


def _cautions(monitor: Monitor, seen: Observation, table: Table, final: bool) -> list[str]:
    plan, notes = monitor.plan, []
    df = seen.evidence.estimates.standard_errors(monitor.family.weights)[1].min()
    if plan.timing == "information" and isinstance(plan.total, float) and df < _SMALL and not final:
        notes.append(
            f"Warning: information is estimated on only {df:.0f} degrees of freedom. Against a "
            "plain number as total, a low variance estimate both raises the statistic and spends "
            "more alpha, which inflates the error. A planned design as total avoids that."
        )
    now = table[monitor.decisions.rejected_at[0] == monitor.look]
    null = -plan.sign * plan.margin
    if len(holding := now["contrast"][(now["lower"] <= null) & (null <= now["upper"])]):
        notes.append(
            f"The interval of {listing(holding, 20)} holds {null + 0:g} although it is rejected: "
            "intervals use the whole family's boundary, and the test did not need to."
        )
    restarted = (
        plan.procedure == "conditional" and (monitor.decisions.rejected_at < monitor.look).any()
    )
    if restarted or (plan.statistic == "increment" and monitor.look):
        notes.append("The statistics rest on the new data alone; estimates and intervals on all.")
    return notes
