"""Plans and decisions in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqmixed.errors import listing
from seqmixed.model.planned import PlannedDesign
from seqmixed.monitor.contrasts import KINDS, Family
from seqmixed.monitor.settings import PlanSettings

TIMINGS = {
    "observations": "observations",
    "information": "information",
    "subjects": "subjects",
    "calendar": "calendar time",
    "completers": "completers",
}
PROCEDURES = {
    "stepdown": "After a rejection the other contrasts go on, with the boundaries they would "
    "have had alone (step-down).",
    "stop": "The trial stops at the first rejection.",
    "conditional": "After a rejection the other contrasts are tested on each arm's new data "
    "alone, at the level that is left (conditional).",
    "recycle": "After a rejection its share of the spent level returns to the other contrasts "
    "(recycle).",
    "directional": "The trial stops when an arm is superior; inferior arms are dropped and the "
    "others go on (directional).",
    "bonferroni": "Each contrast is tested alone at an equal part of the level (Bonferroni).",
    "combination": "Each look ends a stage. The stages' Dunnett tests are joined by the inverse "
    "normal method, with the planned weights, in a closed test (combination).",
}
INFERENCES = {
    "kenward-roger": "Standard errors and degrees of freedom are Kenward and Roger's.",
    "normal": "The statistics are treated as normal, with known variances.",
    "multivariate-t": "The statistics are treated as multivariate t, with the smallest "
    "Kenward-Roger degrees of freedom.",
    "satterthwaite": "Degrees of freedom are Satterthwaite's, with unadjusted standard errors.",
    "robust": "Standard errors are robust (CR2), with Bell and McCaffrey's degrees of freedom.",
    "score": "Tests are robust score tests (CR2), with Bell and McCaffrey's degrees of freedom. A "
    "statistic is therefore not the estimate over its standard error.",
}


def describe_plan(plan: PlanSettings, family: Family | None) -> str:
    """The plan as a paragraph. The family is known once the arms are."""
    calibrated = ", calibrated to alpha" if plan.calibrate else ""
    sentences = [
        f"Plan: compare {plan.model.estimand()} under {plan.model.describe()}."
        if plan.model
        else "Plan: compare estimates made elsewhere.",
        plan.recipe.describe(),
        _hypotheses(plan, family),
        f"Boundaries follow {plan.form or plan.spending_function()}{calibrated}{_timing(plan)}.",
        _procedure(plan, family),
        "Each look tests its own increment alone." if plan.statistic == "increment" else "",
        INFERENCES[plan.inference] if plan.model or plan.inference == "normal" else "",
        _futility(plan),
        _harm(plan),
        "" if plan.effect is None else f"The design's effect is {plan.effect:g}.",
        f"New cohorts follow {plan.allocation}." if plan.allocation else "",
    ]
    return " ".join(sentence for sentence in sentences if sentence)


def _hypotheses(plan: PlanSettings, family: Family | None) -> str:
    if plan.contrasts == "omnibus":
        return f"Test {KINDS['omnibus']}, at alpha {plan.alpha:g}."
    what = KINDS[plan.contrasts] if isinstance(plan.contrasts, str) else listing(plan.contrasts, 8)
    if plan.contrasts == "control":
        what = f"each arm against {plan.control}"
    if family is not None and len(family.names) == 1:
        what = family.names[0]
    level = f"{'one' if plan.sides == 1 else 'two'}-sided at family-wise alpha {plan.alpha:g}"
    direction = "; the higher side is tested" if plan.sides == 1 else ""
    if plan.better:
        direction = f"; {plan.better} is better"
    margin = f", with a non-inferiority margin of {plan.margin:g}" if plan.margin else ""
    subsets = " The contrasts to test at each look are fixed in advance." if plan.subsets else ""
    return f"Test {what}, {level}{direction}{margin}.{subsets}"


def _timing(plan: PlanSettings) -> str:
    planned = ""
    if plan.fractions:
        planned = ", with looks planned at " + listing((f"{t:.3g}" for t in plan.fractions), 10)
    if plan.total is None and (plan.fractions or plan.model is None):
        return planned
    total = None if plan.total is None else total_in_words(plan.total)
    if plan.procedure == "combination":  # the stages spend as planned, whatever their sizes
        return f"{planned}, and a planned total of {total}"
    start = "" if plan.start is None else f" from {plan.start}"
    end = "" if total is None else f"{start} up to {total}"
    return f"{planned}, timed by {TIMINGS[plan.timing]}{end}"


def _rounded(total: float) -> str:
    """An expected count needs no decimals, and an amount of information four digits."""
    return f"{total:.0f}" if abs(total) >= 100 else f"{total:.4g}"


def total_in_words(total: Any, losses: bool = False) -> str:
    """A plan's total, with a design's ``losses`` if asked. It names no arm."""
    if not isinstance(total, Mapping):
        return total if isinstance(total, str) else _rounded(total)
    design = PlannedDesign(**total)
    sizes = design.subjects.values() if isinstance(design.subjects, dict) else [design.subjects]
    words = f"{'/'.join(f'{size:g}' for size in sizes)} subjects an arm"
    if len(design.visits) > 1:
        words += f" with {len(design.visits)} visits"
    if losses and design.dropout and not isinstance(design.dropout, Mapping):
        words += f" and {np.max(design.dropout):.0%} dropout"
    return words


def _procedure(plan: PlanSettings, family: Family | None) -> str:
    single = family is not None and len(family.names) == 1
    if plan.contrasts == "omnibus" or (single and plan.procedure != "combination"):
        return ""
    if plan.later_levels:
        return (
            "After a rejection the other contrasts are tested given the statistics so far, at the "
            f"levels {listing(plan.later_levels, 20)} (Cerutti's conditional form: weak control "
            "of the error only)."
        )
    return PROCEDURES[plan.procedure]


def _harm(plan: PlanSettings) -> str:
    if plan.harm is None:
        return ""
    return (
        f"A non-binding harm boundary tests for a difference on the wrong side of zero, at "
        f"family-wise level {plan.harm:g} with {plan.harm_function()}."
    )


def _futility(plan: PlanSettings) -> str:
    if plan.form is not None and plan.form.family == "scprt":
        return "Its lower boundary is a binding futility bound."
    return f"The plan has {plan.futility}." if plan.futility else "There is no futility rule."
