"""Corrections that change what a recorded look gives when it is made again.

Each entry tells from the record alone whether it can bear on a look. That explains a difference
and never excuses it: the look stays unverified.
"""

import ast
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from seqmixed.model.python_terms import is_python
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


def _first_rows_corrected(plan: Plan, looks: Sequence[Look]) -> bool:
    if plan.model is None or not plan.model.roles().covariates:
        return False
    return _noted(looks, "covariates-changed") or _noted(looks, "rows-vanished")


def _boundary_below_futility(plan: Plan, looks: Sequence[Look]) -> bool:
    if plan.futility is None or not plan.futility.binding:
        return False
    bounds = [float(look.memory["stage"]["lower"]) for look in looks[:-1]]
    boundaries = [float(item["boundary"]) for item in looks[-1].memory["boundaries"]]
    return any(boundary < max([0, *bounds]) for boundary in boundaries)


def _may_look_at_other_rows(plan: Plan, looks: Sequence[Look]) -> bool:
    trees = plan.model.right.trees() if plan.model else []
    return any(is_python(node) for tree in trees for node in ast.walk(tree))


CORRECTIONS = (
    Correction(
        "0.2.0",
        "a term that depends on other rows, such as a column's mean, now keeps its value while "
        "the effects are computed",
        _may_look_at_other_rows,
    ),
    Correction(
        "0.2.0",
        "the estimand now averages over the first look's subjects with their covariates as "
        "corrected since",
        _first_rows_corrected,
    ),
    Correction(
        "0.2.0",
        "a covariate that stands for time is no longer held fixed while arms are compared",
        lambda plan, looks: _noted(looks, "time-covariate"),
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
        "0.2.0",
        "binding futility no longer lets a boundary fall below an earlier bound",
        _boundary_below_futility,
    ),
    Correction(
        "0.2.0",
        "overruling futility no longer reopens an arm that the committee closed",
        lambda plan, looks: _used(looks, "overrule") and _used(looks, "close"),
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
