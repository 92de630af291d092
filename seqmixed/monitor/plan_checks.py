"""The checks that every plan passes, recorded or new. Those in plan_faults.py spare records."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

import numpy as np

from seqmixed import limits
from seqmixed.boundary.boundaries import check_combination, check_level
from seqmixed.boundary.futility import as_futility
from seqmixed.boundary.schedule import check_fractions
from seqmixed.errors import SeqmixedError, check_choice, check_flag, check_number, check_numbers
from seqmixed.model.columns import fold, label
from seqmixed.model.model import Model
from seqmixed.model.planned import PlannedDesign, check_by_arm
from seqmixed.monitor.allocation import as_allocation
from seqmixed.monitor.contrasts import Family, as_list, check_contrasts
from seqmixed.monitor.export.recipe import Recipe
from seqmixed.monitor.moments import check_moment
from seqmixed.monitor.settings import (
    COUNTED,
    UNSTATED_TIMING,
    Better,
    Inference,
    PlanSettings,
    Procedure,
    Statistic,
    Timing,
)

_ONLY_WITH_A_CONTROL = (
    "The combination procedure compares single arms with a control, as arm minus control. Use "
    "contrasts='control'."
)


def tidied(plan: PlanSettings) -> dict[str, Any]:
    """Each argument checked on its own, in the form in which it is kept."""
    if plan.model is not None and not isinstance(plan.model, Model):
        raise SeqmixedError(f"model must be a seqmixed.Model or None, not {plan.model!r}.")
    alpha, sides = check_level(plan.alpha, plan.sides)
    readers: dict[str, Any] = {
        "control": label,
        "better": lambda value: check_choice("better", value, get_args(Better)),
        "spending": _check_spending,
        "fractions": lambda value: tuple(check_fractions(value).tolist()),
        "total": lambda value: _check_total(value, plan.timing),
        "start": lambda value: check_moment("start", value),
        "later_levels": lambda value: check_numbers("later_levels", value, 0, 0.5),
        "futility": as_futility,
        "subsets": _check_subsets,
        "arms": check_arms,
        "shares": lambda value: check_by_arm("shares", value, 0, 1e9),
        "allocation": as_allocation,
        "harm": lambda value: check_number("harm", value, 0, 0.5),
        "effect": lambda value: check_number("effect", value),
        "harm_spending": _check_harm_spending,
        "data": lambda value: _check_data(value, plan.model),
    }
    optional = {
        name: read(getattr(plan, name))
        for name, read in readers.items()
        if getattr(plan, name) is not None
    }
    if plan.harm is not None and sides == 1:  # harm has a direction, so the plan states it
        optional.setdefault("better", "higher")
    return optional | {
        "alpha": alpha,
        "sides": sides,
        "contrasts": check_contrasts(plan.contrasts),
        "margin": check_number("margin", plan.margin, 0, closed=True),
        "calibrate": check_flag("calibrate", plan.calibrate),
        "timing": _check_timing(plan),
        "procedure": check_choice("procedure", plan.procedure, get_args(Procedure)),
        "inference": _check_inference(plan),
        "statistic": check_choice("statistic", plan.statistic, get_args(Statistic)),
    }


def check_together(plan: PlanSettings) -> None:
    """Refuse tidied arguments that do not go together, whatever the arms are."""
    for conflicts in (
        _hypothesis_conflicts,
        _combination_conflicts,
        _procedure_conflicts,
        _harm_conflicts,
        _robust_conflicts,
        _timing_conflicts,
        _visit_conflicts,
    ):
        for message in conflicts(plan):
            raise SeqmixedError(message)
    check_boundary(plan, 1)
    if plan.shape is None:
        plan.spending_function()
    if plan.harm is not None:
        plan.harm_function()


def check_family(plan: PlanSettings, family: Family) -> None:
    """Refuse arguments that do not fit these contrasts."""
    tests = len(family.names)
    check_boundary(plan, tests)
    for names in plan.subsets or ():
        family.select(names)
    if plan.procedure == "directional" and family.treated is None:
        raise SeqmixedError("The directional procedure compares single arms with a control.")
    if plan.procedure == "combination":
        _check_combined_family(family)
    if plan.later_levels and len(plan.later_levels) < tests - 1:
        raise SeqmixedError(
            f"later_levels needs {tests - 1} levels: one to follow each rejection but the last."
        )
    if plan.allocation is not None:
        plan.allocation.check_arms(len(family.arms), family.control)


def _check_combined_family(family: Family) -> None:
    arm_minus_control = family.treated is not None and np.all(family.weights[:, family.control] < 0)
    if not arm_minus_control:
        raise SeqmixedError(_ONLY_WITH_A_CONTROL)
    if len(family.names) > limits.COMBINED_CONTRASTS:
        raise SeqmixedError(
            f"The combination procedure tests every set of its contrasts, so it takes at most "
            f"{limits.COMBINED_CONTRASTS}, not {len(family.names)}. List the ones that matter."
        )


def check_boundary(plan: PlanSettings, tests: int) -> None:
    """Refuse a kind of boundary that cannot serve this number of tests."""
    omnibus = plan.contrasts == "omnibus"
    if plan.procedure == "combination":  # each set of hypotheses has one statistic
        tests = 1
    check_combination(
        plan.form, plan.spending, plan.futility, plan.sides, tests, omnibus, plan.calibrate
    )


def _hypothesis_conflicts(plan: PlanSettings) -> Iterator[str]:
    if plan.contrasts == "control" and plan.control is None:
        yield "contrasts='control' needs control, the label of the control arm."
    if plan.margin and plan.sides == 2:
        yield "A margin needs a one-sided plan. Set sides=1."
    if plan.contrasts == "omnibus" and (
        plan.sides == 1
        or plan.procedure not in ("stepdown", "stop")
        or plan.subsets
        or plan.statistic == "increment"
        or plan.inference == "multivariate-t"
    ):
        yield (
            "An omnibus test has no side and ends the trial when it rejects. Leave out sides, "
            "procedure, subsets, statistic and multivariate-t inference."
        )
    if plan.effect is not None:
        benefit = plan.sign * plan.effect + plan.margin
        has_direction = plan.sides == 1 or plan.better is not None
        if plan.contrasts == "omnibus":
            yield "An omnibus test has no single effect. Leave effect out."
        if benefit == 0 or (has_direction and benefit < 0):
            yield (
                f"effect is {plan.effect:g}, at which the plan has nothing to find. It is arm "
                "minus control, so a benefit is negative where lower is better."
            )
    directed = plan.futility or plan.procedure == "directional" or plan.favours_arms
    if directed and plan.sides == 2 and plan.better is None:
        yield (
            "Futility, allocation and the directional procedure need a direction of benefit. Set "
            "better='higher' or 'lower'."
        )


def _combination_conflicts(plan: PlanSettings) -> Iterator[str]:
    if plan.procedure != "combination":
        return
    if plan.fractions is None:
        yield "The combination procedure needs fractions, such as [0.5, 1], to fix its weights."
    if plan.sides == 2:
        yield "The combination procedure is one-sided. Set sides=1, with half the two-sided alpha."
    if plan.control is None or (isinstance(plan.contrasts, str) and plan.contrasts != "control"):
        yield _ONLY_WITH_A_CONTROL
    if plan.robust or plan.inference == "multivariate-t":
        yield (
            "The combination procedure needs independent increments, each with its own degrees of "
            "freedom. Use a normal outcome, with inference='kenward-roger', 'satterthwaite' or "
            "'normal', or a plan without a model that is given the estimates."
        )
    by_power = plan.futility is not None and plan.futility.conditional_power is not None
    if plan.binding or by_power:
        yield (
            "Binding futility, futility by conditional power, the SCPRT and consecutive rejections "
            "suppose sizes fixed in advance. With the combination procedure, use non-binding "
            "futility bounds and a spending function."
        )
    given = [name for name in ("subsets", "allocation", "harm") if getattr(plan, name) is not None]
    if given:
        yield (
            f"The combination procedure does not take {given[0]}. Leave it out, and drop arms "
            "with a look's close."
        )
    interim = plan.spending_function().listed[: len(plan.fractions or ()) - 1]
    if max(interim, default=0) >= plan.alpha:
        yield "spending uses all of alpha before the last stage. Leave some for it."


def _procedure_conflicts(plan: PlanSettings) -> Iterator[str]:
    futility = plan.futility
    spends_beta = futility is not None and futility.beta is not None
    if (plan.shape or spends_beta) and plan.fractions is None:
        yield "A shape, and beta spending, need the planned fractions, ending at 1."
    if plan.fractions and plan.fractions[-1] != 1:
        yield "The planned fractions must end at 1."
    if plan.later_levels and plan.procedure != "conditional":
        yield "later_levels belong to procedure='conditional'."
    if plan.statistic == "increment" and plan.procedure not in ("stepdown", "stop"):
        yield "statistic='increment' goes with the procedures 'stepdown' and 'stop'."
    on_new_data = plan.procedure == "conditional" or plan.statistic == "increment"
    by_power = futility is not None and futility.conditional_power is not None
    if on_new_data and (plan.binding or by_power):
        yield (
            "Conditional power, binding futility, the SCPRT and consecutive rejections need the "
            "cumulative statistic, and a procedure other than 'conditional'."
        )


def _harm_conflicts(plan: PlanSettings) -> Iterator[str]:
    if plan.harm_spending is not None and plan.harm is None:
        yield "harm_spending needs harm, the level of the harm boundary."
    if plan.harm is not None and plan.sides == 2:
        yield (
            "A two-sided plan tests for harm already, at half of alpha. For a harm boundary with "
            "its own level, set sides=1."
        )


def _robust_conflicts(plan: PlanSettings) -> Iterator[str]:
    if plan.independent_increments:
        return
    if plan.model is None:
        yield "Robust inference needs a model. Estimates made elsewhere bring their own errors."
    if plan.model is not None and plan.model.exposure and plan.statistic == "increment":
        yield (
            "statistic='increment' tests new rows alone, and would miss the events that come as a "
            "row's exposure grows. Leave statistic out."
        )
    if plan.inference == "score" and plan.statistic == "increment":
        yield "The score test is of all the data so far. Leave statistic out, or inference."
    by_power = plan.futility is not None and plan.futility.conditional_power is not None
    efficient = plan.allocation is not None and plan.allocation.rule.startswith("efficient")
    if plan.procedure == "conditional" or plan.recalibrated or by_power or efficient:
        yield (
            "The conditional procedure, futility by conditional power, the SCPRT, consecutive "
            "rejections and efficient allocation need independent increments, which robust "
            "inference does not have. Use step-down, futility bounds or beta spending, and a "
            "spending function."
        )


def _visit_conflicts(plan: PlanSettings) -> Iterator[str]:
    design, model = plan.design, plan.model
    if model is None or model.time is None:
        return
    if plan.timing == "completers" and plan.last_visit is None:
        yield (
            "timing='completers' needs the visit that completes a subject. Give the model "
            "compare_at, a window or visits, or give total as a design."
        )
    if design and model.labelled and len(design.visits) != len(model.visits or ()):
        yield (
            "With labelled visits, a design as total needs the model's visits: list the labels "
            "there, one for each of the design's times."
        )
    compared = model.target.compare_at or ()
    if design and model.by_visit and not model.labelled and set(compared) - set(design.visits):
        yield f"compare_at is {model.compare_at}, which is no visit of the plan's total."


def _timing_conflicts(plan: PlanSettings) -> Iterator[str]:
    design, model = plan.design, plan.model
    if plan.start is not None and plan.timing != "calendar":
        yield "start belongs to timing='calendar'."
    if plan.timing == "calendar" and design:
        yield "Calendar time needs its end as total: a number or a date, not a design."
    if plan.total is not None and isinstance(plan.total, str) != isinstance(plan.start, str):
        yield "With calendar timing, give start and total both as dates or both as numbers."
    counts_rows = design is not None or plan.timing in COUNTED
    if model is None and plan.total is not None and counts_rows:
        yield (
            "Without a model there are no rows to count. Use timing='information' or 'calendar' "
            "with a number as total, or leave total out and give each look its fraction."
        )
    if design and model and model.time and len(design.visits) < 2:
        yield "A total given as a design needs the visits, at least two."
    if design and model and not model.time and len(design.visits) > 1:
        yield "The model has no time column, so its total takes no visits."
    if isinstance(plan.shares, float):
        yield "shares must give a number for each arm."


def _check_timing(plan: PlanSettings) -> str:
    """A template's timing applies unless the total is a number, whose unit must be stated."""
    if plan.timing is not UNSTATED_TIMING:
        return check_choice("timing", plan.timing, get_args(Timing))
    has_unit = plan.total is not None and not isinstance(plan.total, Mapping)
    preferred = plan.model.template_timing if plan.model and not has_unit else None
    return preferred or "observations"


def _check_inference(plan: PlanSettings) -> str:
    inference = check_choice("inference", plan.inference, get_args(Inference))
    if plan.model is None or plan.model.family == "normal":
        if inference == "score":
            raise SeqmixedError(
                "inference='score' is for a model with family='binomial' or 'poisson'. For a "
                "normal model it is the same test as inference='robust', so use that."
                if plan.model
                else "inference='score' needs a model. Leave inference out."
            )
        return inference
    if inference not in (PlanSettings.inference, "robust", "score"):
        raise SeqmixedError(
            f"A {plan.model.family} outcome has robust inference only. Leave inference out, or "
            "choose 'score'."
        )
    return "score" if inference == "score" else "robust"


def _check_total(total: Any, timing: str) -> Any:
    if isinstance(total, Mapping):
        return PlannedDesign.from_dict(total).to_dict()
    if timing == "calendar":
        return check_moment("total", total)
    return check_number("total", total, 0)


def _check_data(data: Any, model: Model | None) -> dict[str, Any] | None:
    recipe = Recipe.from_dict(data)
    if model is not None:
        recipe.check(model.roles())
    elif recipe.to_dict():
        raise SeqmixedError("data says which rows a model analyses, so the plan needs a model.")
    return recipe.to_dict() or None


def _check_subsets(subsets: Any) -> tuple[tuple[str, ...], ...]:
    by_look = as_list("subsets", subsets)
    return tuple(tuple(map(str, as_list("subsets", names))) for names in by_look)


def _check_spending(spending: Any) -> Any:
    named = isinstance(spending, str) and spending != ""
    return spending if named or callable(spending) else check_numbers("spending", spending)


def _check_harm_spending(spending: Any) -> Any:
    named = isinstance(spending, str) and spending != ""
    return spending if named else check_numbers("harm_spending", spending)


def check_arms(arms: Any) -> tuple[str, ...]:
    """The arms' labels, which must differ."""
    labels = tuple(map(label, as_list("arms", arms)))
    distinct = len(set(map(fold, labels))) == len(labels)
    if not (distinct and 2 <= len(labels) <= limits.ARMS) or "" in labels:
        raise SeqmixedError(f"arms must be 2 to {limits.ARMS} different labels, not {arms!r}.")
    return labels
