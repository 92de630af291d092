"""A plan and its looks, rebuilt without the arms' names.

Nothing is masked by replacing text. Names and verdicts are made again from the structure, and free
text is shown only as far as it is known to hold nothing of the user's.
"""

import copy
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from seqmixed.errors import listing
from seqmixed.model.model import Model
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.look import Look, resume
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.rules import Decisions
from seqmixed.monitor.trial import Trial
from seqmixed.monitor.verdict import verdict
from seqmixed.report.names import Mask
from seqmixed.result import count

_FIXED_NOTE = re.compile(
    "The fit is singular|These visits cannot separate|This look adds nothing|"
    "Warning: information is estimated|The statistics rest on|A standard error is larger|"
    "Earlier outcomes have changed"
)
_COUNTING_NOTE = re.compile(
    r"Covariates changed in [\d,]+ rows?|[\d,]+ rows? of the last look vanished|"
    r"[\d,]+ rows? dropped for missing values|At least [\d,]+ outcomes? of the last look changed"
)
_REBUILT_NOTE = re.compile("Closed before this look|Futility was overruled")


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
    return plan.replace(**changes, arms=None, shares=None)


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
    monitor.decisions = Decisions(
        decisions.rejected_at[:, contrasts],
        decisions.side[:, contrasts],
        decisions.futile_at[:, contrasts],
        decisions.arm_closed_after[:, arms],
        decisions.arm_withdrawn[:, arms],
        decisions.streak,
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
        notes=(*_decisions(look, family, mask), *_notes(look)),
        options={name: value for name, value in look.options.items() if name == "at"},
        fingerprint="",  # the first one would reveal the letters
        results=results,
        entry=None,
        memory={},
    )


def _decisions(look: Look, family: Family, mask: Mask) -> list[str]:
    """The committee's own decisions, from the look's options."""
    notes = []
    if "overrule" in look.options:
        chosen = np.array(family.names)[family.select(look.options["overrule"])]
        names = sorted(mask.contrasts[name] for name in chosen)
        notes.append(f"Taken up again despite futility: {listing(names, 50)}.")
    if "close" in look.options:
        chosen = np.array(family.arms)[family.select_arms(look.options["close"])]
        names = sorted(mask.letters[arm] for arm in chosen)
        notes.append(f"Closed before this look, releasing no alpha: {listing(names, 20)}.")
    return notes


def _notes(look: Look) -> list[str]:
    notes, withheld = [], 0
    for note in look.notes:
        if _FIXED_NOTE.match(note):
            notes.append(note)
        elif counted := _COUNTING_NOTE.match(note):
            notes.append(f"{counted[0]} (details withheld).")
        elif not _REBUILT_NOTE.match(note):
            withheld += 1
    if withheld:
        notes.append(f"Withheld: {count(withheld, 'note')} that may name arms or subjects.")
    return notes
