"""A plan and its looks, rebuilt without the arms' names.

Nothing is masked by replacing text. Names and verdicts are made again from the structure, and free
text is shown only in the masked form that its `Note` provides.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from seqmixed.errors import listing
from seqmixed.faults import tolerating
from seqmixed.model.model import Model
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.look import Look, resume
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.settings import LABELS
from seqmixed.monitor.trial import Trial
from seqmixed.monitor.verdict import verdict
from seqmixed.notes import Note, as_note, remark, warning
from seqmixed.report.names import Mask
from seqmixed.result import count

_REBUILT = ("arms-closed", "futility-overruled")  # kinds of note that `_decisions` writes anew


def mask_of(trial: Trial) -> Mask:
    """The trial's mask. The first look's data draw the letters, so later looks keep them."""
    plan = trial.plan
    if trial.looks:
        first = trial.looks[0]
        return Mask(plan.family(first.arms), first.arms, first.fingerprint)
    named = [plan.control, *(plan.arms or ()), *(plan.shares or ())]
    return Mask(None, [label for label in named if label is not None], "")


def masked_family(family: Family, mask: Mask) -> Family:
    """The family under its masked names, in their order."""
    arms = mask.arms(family.arms)
    weights = family.weights if family.omnibus else family.weights[_order(family, mask)]
    control = None if family.control is None else list(arms).index(family.control)
    names = tuple(mask.contrasts.values())
    return Family(tuple(arms.values()), names, weights[:, list(arms)], control, family.omnibus)


def _order(family: Family, mask: Mask) -> list[int]:
    return [family.names.index(name) for name in mask.contrasts]


def masked_plan(plan: Plan, family: Family | None, mask: Mask) -> Plan:
    """A plan that serves for words and plots only. ``family`` is masked, or None before a look."""
    changes: dict[str, Any] = {"model": plan.model and _masked_model(plan.model, mask, not family)}
    changes["control"] = "the reference arm"
    if family is not None and family.control is not None:
        changes["control"] = family.arms[family.control]
    if not isinstance(plan.contrasts, str):
        number = count(len(plan.contrasts), "planned contrast")
        changes["contrasts"] = family.names if family else (number,)
    for name in LABELS:  # before a look the arms are not all known, so any text may name one
        text = getattr(plan, name)
        changes[name] = mask.text(text, "") if text and family else None
    with tolerating():
        return plan.replace(**changes, arms=None, shares=None, data=None)


def _masked_model(model: Model, mask: Mask, arms_unknown: bool) -> Model:
    def shown(formula: str, otherwise: str) -> str:
        # Before a look the labels are not all known, but only a call can hold one.
        return otherwise if arms_unknown and "(" in formula else mask.text(formula, otherwise)

    masked = copy.copy(model)
    masked.formula = shown(model.formula, "a formula that is withheld")
    masked.random = model.random and shown(model.random, "(withheld)")
    masked.time = model.time and mask.text(model.time, "time")
    masked.subject = model.subject and mask.text(model.subject, "subject")
    return masked


def masked_look(plan: Plan, looks: Sequence[Look], mask: Mask) -> Look:
    """The last of ``looks``, with only what a report shows of it."""
    look = looks[-1]
    monitor = resume(plan, look.arms, looks)
    family, decisions = monitor.family, monitor.decisions
    arms, contrasts = list(mask.arms(look.arms)), _order(family, mask)
    monitor.family = masked_family(family, mask)
    monitor.decisions = decisions._replace(
        rejected_at=decisions.rejected_at[:, contrasts],
        side=decisions.side[:, contrasts],
        futile_at=decisions.futile_at[:, contrasts],
        harm_at=decisions.harm_at[:, contrasts],
        arm_closed_after=decisions.arm_closed_after[:, arms],
        arm_withdrawn=decisions.arm_withdrawn[:, arms],
    )
    results = mask.table(look.results)
    return replace(
        look,
        verdict=verdict(monitor, results, look.ended),
        arms=monitor.family.arms,
        effects=look.effects[arms],
        cov=look.cov[np.ix_(arms, arms)],
        subjects=tuple(look.subjects[a] for a in arms),
        rows=tuple(look.rows[a] for a in arms),
        notes=(*_decisions(look, family, mask), *masked_notes(look.notes)),
        options={name: value for name, value in look.options.items() if name == "at"},
        fingerprint="",  # the first one would reveal the letters
        results=results,
        entry=None,
        account=tuple(step.masked() for step in look.account),
        memory={"standing": {name: part[0] for name, part in monitor.decisions._asdict().items()}},
    )


def _decisions(look: Look, family: Family, mask: Mask) -> list[Note]:
    """The committee's own decisions, from the look's options."""
    notes = []
    if "overrule" in look.options:
        chosen = np.array(family.names)[family.select(look.options["overrule"])]
        names = sorted(mask.contrasts[name] for name in chosen)
        reason = "futility or harm" if "harm" in look.results else "futility"
        text = f"Taken up again despite {reason}: {listing(names, 50)}."
        notes.append(remark("futility-overruled", text))
    if "close" in look.options:
        chosen = np.array(family.arms)[family.select_arms(look.options["close"])]
        names = sorted(mask.letters[arm] for arm in chosen)
        effect = "" if "combination" in look.memory else ", releasing no alpha"
        text = f"Closed before this look{effect}: {listing(names, 20)}."
        notes.append(remark("arms-closed", text))
    return notes


def masked_notes(notes: Sequence[str]) -> list[Note]:
    """Each note's masked text, and a count of the notes that have none."""
    shown, withheld = [], []
    for note in map(as_note, notes):
        if note.kind in _REBUILT:
            continue
        if note.masked is None:
            withheld.append(note.severity)
        else:
            shown.append(Note(note.masked, note.kind, note.severity, note.masked))
    if "info" in withheld:
        number = count(withheld.count("info"), "note")
        shown.append(remark("withheld", f"Withheld: {number} that may name arms or subjects."))
    if "warning" in withheld:
        number = count(withheld.count("warning"), "warning")
        text = f"this report withholds {number} that may name arms or subjects."
        shown.append(warning("withheld", f"{text} Ask the unblinded statistician."))
    return shown
