"""Corrections that change what a recorded look gives when it is made again.

Each entry tells from the record alone whether it can bear on a look. That explains a difference
and never excuses it: the look stays unverified.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from seqmixed.monitor.look import Look
from seqmixed.monitor.plan import Plan
from seqmixed.notes import as_note


class Correction(NamedTuple):
    """A release, what it corrected, and whether that bears on the last of a plan's looks."""

    release: str
    description: str
    bears_on: Callable[[Plan, Sequence[Look]], bool]


def _noted(looks: Sequence[Look], kind: str) -> bool:
    return any(as_note(note).kind == kind for look in looks for note in look.notes)


def _used(looks: Sequence[Look], option: str) -> bool:
    return any(option in look.options for look in looks)


def _outside_after_closing(plan: Plan, looks: Sequence[Look]) -> bool:
    decided = any(set(look.results["decision"]) != {"continue"} for look in looks[:-1])
    return plan.model is None and len(looks[-1].arms) > 2 and (decided or _used(looks, "close"))


def _no_beta_spent(plan: Plan, looks: Sequence[Look]) -> bool:
    if plan.futility is None or plan.futility.beta is None:
        return False
    listed = () if isinstance(plan.futility.spending, str) else plan.futility.spending
    return len(set(listed)) < len(listed) or _noted(looks, "nothing-spent")


def _futility_on_new_data(plan: Plan, looks: Sequence[Look]) -> bool:
    return plan.futility is not None and _noted(looks[-1:], "new-data-alone")


def _reversed_contrast(plan: Plan, looks: Sequence[Look]) -> bool:
    family = plan.family(looks[-1].arms)
    if family.control is None or plan.better is None:
        return False
    return bool((family.weights[:, family.control] > 0).any())


def _slip_in_total(plan: Plan, looks: Sequence[Look]) -> bool:
    return looks[0].fraction >= 1.5 and not _used(looks[:1], "final")


CORRECTIONS = (
    Correction(
        "0.2.0",
        "the estimand now averages over the first look's subjects with their covariates as "
        "corrected since",
        lambda plan, looks: _noted(looks, "covariates-changed"),
    ),
    Correction(
        "0.2.0",
        "a covariate that stands for time is no longer held fixed while arms are compared",
        lambda plan, looks: _noted(looks, "time-column"),
    ),
    Correction(
        "0.2.0",
        "estimates made elsewhere now keep their correlations after an arm has closed",
        _outside_after_closing,
    ),
    Correction(
        "0.2.0",
        "a margin is now applied consistently to the increments of dependent contrasts",
        lambda plan, looks: bool(plan.margin) and plan.statistic == "increment",
    ),
    Correction("0.2.0", "a look that spends no beta now has no futility bound", _no_beta_spent),
    Correction(
        "0.2.0", "the futility bound is now on the scale of the statistic", _futility_on_new_data
    ),
    Correction(
        "0.2.0", "a contrast written as control minus arm is no benefit", _reversed_contrast
    ),
    Correction(
        "0.2.0",
        "overruling futility no longer reopens an arm that the committee closed",
        lambda plan, looks: _used(looks, "overrule") and _used(looks, "close"),
    ),
    Correction(
        "0.2.0",
        "a first look far past the planned total is now taken for a slip in the total",
        _slip_in_total,
    ),
)


def release_of(look: Look) -> str:
    """The version of seqmixed that made the look."""
    return str(look.versions.get("seqmixed", ""))


def is_earlier(version: str, than: str) -> bool:
    """Whether one version of seqmixed came before another. An unknown one did not."""
    first, second = ([int(part) for part in re.findall(r"\d+", v)[:3]] for v in (version, than))
    return bool(first) and first < second


def corrections_since(plan: Plan, looks: Sequence[Look]) -> list[Correction]:
    """The corrections that bear on the last of these looks, and came after any of them."""
    return [
        correction
        for correction in CORRECTIONS
        if any(is_earlier(release_of(look), correction.release) for look in looks)
        and correction.bears_on(plan, looks)
    ]
