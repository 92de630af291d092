"""Scenarios and planned totals in words."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from seqmixed.errors import listing
from seqmixed.model.planned import is_list
from seqmixed.monitor.plan import Plan
from seqmixed.planning.assumptions import Assumptions
from seqmixed.planning.variances import has_lists
from seqmixed.result import Table


def numbers(values: Iterable[float]) -> str:
    """Times, or other numbers, separated by commas."""
    return listing((f"{value:g}" for value in values), 12)


def _value(value: Any) -> str:
    return f"({numbers(value)})" if is_list(value) else f"{value:g}"


def _each(value: Any, words: Callable[[Any], str] = _value) -> str:
    """One value, or each arm's after its label."""
    if isinstance(value, Mapping):
        return listing((f"{arm} {words(own)}" for arm, own in value.items()), 20)
    return words(value)


def describe_scenario(scenario: Assumptions) -> str:
    """Its assumptions, separated by semicolons."""
    kind = "means" if scenario.slopes is None else "slopes"
    parts = [f"true {kind} {_each(scenario.effects)}"]
    if scenario.discrete:
        parts = [f"{scenario.family} outcomes", f"true {_kind(scenario)} {_each(scenario.effects)}"]
    if scenario.intercepts:
        parts.append(f"levels at time 0 {_each(scenario.intercepts)}")
    parts.append(f"subjects per arm {_each(scenario.sizes)}")
    return "; ".join([*parts, *_variances(scenario), *_entry(scenario), *_losses(scenario)])


def _kind(scenario: Assumptions) -> str:
    if scenario.slopes is None:
        return "probabilities" if scenario.family == "binomial" else "rates"
    return "slopes of the log odds" if scenario.family == "binomial" else "slopes of the log rate"


def _variances(scenario: Assumptions) -> Iterator[str]:
    if scenario.exposure is not None:
        yield f"exposure {_value(scenario.exposure)}"
    if scenario.skewness:
        yield f"skewness {scenario.skewness:g}"
    if scenario.dispersion:
        yield f"negative binomial dispersion {_each(scenario.dispersion)}"
    elif scenario.covariance is not None:
        yield f"covariance {_each(scenario.covariance, _covariance)}"
    elif scenario.sd is not None:
        yield f"standard deviation {_each(scenario.sd)}"
    elif not scenario.discrete:
        yield f"residual variance {_each(scenario.scale)}"
    if scenario.structure == "toeplitz":
        yield f"correlation by lag {_each(scenario.correlation)}"
    elif scenario.correlation is not None:
        values = _each(scenario.correlation, _correlation)
        yield f"correlation {values}" + (f" ({scenario.structure})" if scenario.structure else "")
    if scenario.visits is not None:
        yield f"visits at {numbers(scenario.visits)}"
    if scenario.cov_re is not None and not scenario.discrete:
        yield _each(scenario.cov_re, _lines)
    if scenario.baseline is not None:
        yield f"the first visit is the baseline {scenario.baseline!r}"
    if scenario.change:
        yield "the change from the first visit is analysed"


def _lines(cov_re: Any) -> str:
    (level, both), (_, slope) = cov_re
    return f"variance of level {level:g} and of slope {slope:g}, covariance {both:g}"


def _covariance(matrix: Any) -> str:
    sd = np.sqrt(np.diagonal(matrix))
    deviations = listing((f"{value:.4g}" for value in sd), 12)
    correlations = _correlation(np.array(matrix) / np.outer(sd, sd))
    return f"with standard deviations ({deviations}) and correlation {correlations}"


def _correlation(value: Any) -> str:
    if not is_list(value):
        return f"{value:g}"
    between = np.array(value)[np.triu_indices(len(value), 1)]
    low, high = f"{between.min():.3g}", f"{between.max():.3g}"
    return low if low == high else f"from {low} to {high}"


def _entry(scenario: Assumptions) -> Iterator[str]:
    if isinstance(scenario.accrual, Mapping):
        (_, first), *later = scenario.accrual.items()
        changes = "".join(f", then {rate:g} from time {time:g}" for time, rate in later)
        yield f"accrual of {first:g} subjects per unit of time{changes}"
    elif isinstance(scenario.entry, Mapping):
        yield f"entry in waves at {numbers(scenario.entry)}"
    elif scenario.entry:
        yield f"even entry up to time {scenario.entry:g}"


def _losses(scenario: Assumptions) -> Iterator[str]:
    if scenario.dropout:
        name = "dropout by visit" if has_lists(scenario.dropout) else "dropout"
        yield f"{name} {_each(scenario.dropout)}"
    if scenario.dropout_odds != 1:
        yield (
            f"the odds of leaving are multiplied by {scenario.dropout_odds:g} for each standard "
            "deviation of the last outcome seen"
        )
    if scenario.missed:
        yield f"missed visits {scenario.missed:g}"
    if scenario.covariates:
        yield f"covariates {_each(scenario.covariates)}"


def describe_total(plan: Plan, total: Any) -> str:
    """The planned end in a sentence. ``total`` is the plan's, or the final information."""
    if (design := plan.design) is not None:
        parts = [f"subjects per arm {_each(design.subjects)}"]
        if len(design.visits) > 1:
            parts.append(f"visits at {numbers(design.visits)}")
        if design.dropout:
            parts.append(f"dropout {_each(design.dropout)}")
        if design.missed:
            parts.append(f"missed visits {design.missed:g}")
        return f"The plan's total is the design itself: {'; '.join(parts)}."
    if plan.total is None:
        return (
            f"The last look has an information of {total:.6g}. The plan has no total yet: before a "
            f"real look, give it total={total:.6g}."
        )
    if plan.timing == "information":
        return f"The plan's total is an information of {total:.6g}."
    if plan.timing == "calendar":
        return f"The plan's total is the time {total if isinstance(total, str) else _value(total)}."
    return f"The plan's total is {total:,.0f} {plan.timing}."


def describe_scales(plan: Plan, table: Table, several: bool) -> str:
    """What the bounds in a design's table mean. ``several`` is for more than one contrast."""
    if plan.contrasts == "omnibus":
        return "Boundaries are on the chi-square scale."
    direction = ", positive for benefit" if plan.better or plan.sides == 1 else ""
    either = ", and reject on either side" if plan.sides == 2 else ""
    words = [f"Boundaries are on the z scale{direction}{either}."]
    words.append(f"Nominal p-values are {'two' if plan.sides == 2 else 'one'}-sided.")
    if plan.sides == 2 and table["futility_p"].notna().any():
        words.append("Those for futility are one-sided.")
    if table["effect_boundary"].notna().any():
        contrast = "the least precise contrast" if several else "the contrast"
        words.append(f"Bounds on the effect are estimates of {contrast}, at its expected error.")
        if plan.model is not None and plan.model.ratio:
            words.append(f"Each ratio is the {plan.model.ratio} at that bound.")
    if plan.procedure == "combination":
        words.append(
            "They are for the smallest combined deviate. The power is that of the planned size "
            "with no arm dropped; simulate takes rules for both."
        )
    elif several:
        words.append("They hold while nothing has been rejected.")
    return " ".join(words)
