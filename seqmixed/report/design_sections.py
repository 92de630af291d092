"""What a design report says."""

from contextlib import suppress
from functools import partial

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.planned import by_arm
from seqmixed.planning.design import Design
from seqmixed.planning.design_table import BOUNDS, HARM, shown
from seqmixed.planning.simulate import Simulation
from seqmixed.planning.stress import Stress
from seqmixed.planning.wording import describe_scales, describe_scenario, describe_total
from seqmixed.report.page import Cover, Part, grid, picture
from seqmixed.report.plots import plot
from seqmixed.report.trial_sections import plan_in_words, software
from seqmixed.result import Table

_KIND = "Design report"


def title(design: Design) -> str:
    """The plan's title, or a plain one."""
    return design.plan.title or _KIND


def cover(design: Design) -> Cover:
    """The plan's protocol and confidentiality mark, for the first page and the margins."""
    plan = design.plan
    facts = {"Protocol": plan.protocol, "Report": _KIND if plan.title else ""}
    footer = " · ".join(filter(None, [plan.protocol, _KIND]))
    stated = {name: text for name, text in facts.items() if text}
    return Cover(stated, plan.confidentiality or "", footer)


def sections(
    design: Design, simulation: Simulation | None, stress: Stress | None = None
) -> dict[str, list[Part]]:
    """The report's sections in order."""
    plan = design.plan
    return {
        "Plan": [
            plan_in_words(plan, plan.family(plan.arms or design.scenario.arms)),
            describe_total(plan, design.total),
            *design.notes,
        ],
        "Assumptions": _assumptions(design),
        "Looks and boundaries": _looks(design),
        "Power": _power(design),
        "Stopping": _stopping(design),
        "Simulation": [] if simulation is None else _simulation(design, simulation),
        "Stress test": [] if stress is None else _stress(design, stress),
        "Versions": [software()],
    }


def _assumptions(design: Design) -> list[Part]:
    scenario, model, arms = design.scenario, design.plan.model, list(design.effects.index)
    is_slope = scenario.slopes is not None
    if model is not None:
        is_slope = model.has_slopes
    columns = {
        "arm": arms,
        f"true {_effect_name(design, is_slope)}": design.effects.to_numpy(),
        "subjects": by_arm("subjects", design.subjects, arms),
    }
    parts: list[Part] = [
        grid(Table(columns), f"The effects are the {model.estimand()}." if model else ""),
        f"The calculations assume {describe_scenario(scenario)}.",
    ]
    losses = "any dropout or missed visits to be unrelated to them"
    if scenario.dropout_odds != 1:
        losses = "dropout to depend only on those already seen"
    parts.append(
        f"Outcomes are taken to be {_distribution(design)}, and {losses}. Probabilities come from "
        "numerical integration at the assumed variances; confirm a small design by simulation."
    )
    return parts


def _effect_name(design: Design, is_slope: bool) -> str:
    family = design.plan.model.family if design.plan.model else "normal"
    return (
        "slope" if is_slope else {"binomial": "log odds", "poisson": "log rate"}.get(family, "mean")
    )


def _distribution(design: Design) -> str:
    scenario = design.scenario
    if scenario.discrete:
        return "binary" if scenario.family == "binomial" else "counts"
    return "skewed" if scenario.skewness else "normal"


def _looks(design: Design) -> list[Part]:
    table, sizes = design.results, design.sizes()
    limits = shown(table, (*BOUNDS, "alpha_spent"))
    words = describe_scales(design.plan, table, len(design.power_each) > 1)
    words += " Each real look computes its own from the data then at hand"
    if np.isfinite(table["df"]).any():
        words += ", on the scale of its t or F statistic"
    words += "."
    counted = "Expected size over all arms, if no arm has stopped before the look."
    if "gain_over_completers" in sizes:
        counted += (
            " The gain is the share by which the rows of the other subjects raise the information "
            "of the completers alone."
        )
    drawn = "The boundaries at the planned looks."
    if design.plan.harm and design.plan.margin:
        drawn += (
            " The statistic is measured from the margin, so the harm boundary lies higher here "
            "than in its table, which measures it from zero."
        )
    return [
        grid(sizes, counted),
        grid(limits, "Planned boundaries."),
        grid(shown(table, HARM), "The harm boundary, from zero.") if design.plan.harm else "",
        words,
        picture(partial(plot, design, "boundaries"), drawn),
        picture(partial(plot, design, "spending"), "The type I error used by each look."),
    ]


def _power(design: Design) -> list[Part]:
    parts: list[Part] = []
    if len(design.power_each) > 1:
        each = {
            "to reject": [*design.power_each.index, "At least one contrast", "Every contrast"],
            "power": [*design.power_each, design.power, design.power_all],
        }
        parts.append(grid(Table(each)))
    fixed = f"With known variances, a single test at the end has power {design.fixed_power:.1%}."
    if design.inflation is not None:
        fixed += f" The interim looks multiply the size it needs by {design.inflation:.4f}."
    parts += [fixed, picture(partial(plot, design, "power"), "All else as assumed.")]
    caption = "At the planned size."
    if design.scenario.discrete:
        caption += " The variances are those of the assumed means, so other points are approximate."
    with suppress(SeqmixedError):  # the arms do not differ
        parts.append(picture(partial(plot, design, "power-effect"), caption))
    return parts


def _stopping(design: Design) -> list[Part]:
    names = {"reject": "first rejection", "stop": "the trial ends"}
    table = design.results[["look", *names]].rename(columns=names)
    return [
        grid(table, "Probabilities under the assumptions."),
        picture(partial(plot, design, "stopping"), "Under the assumed effects."),
    ]


def _differs(design: Design, other: Simulation | Stress) -> bool:
    """Whether it was made with another plan, or other looks."""
    settings = [
        {name: value for name, value in result.plan.to_dict().items() if name != "arms"}
        for result in (design, other)
    ]
    return settings[0] != settings[1] or other.looks != design.looks


def _stress(design: Design, stress: Stress) -> list[Part]:
    parts: list[Part] = [stress.verdict]
    plan, scenario, *_ = stress.summary().blocks
    if _differs(design, stress):
        parts.append(f"Its plan or its looks differ from this design's. {plan}")
    if stress.scenario != design.scenario:
        parts.append(f"Its assumptions differ from this design's. {scenario}")
    return [*parts, grid(stress.table(), stress.method), stress.changes_in_words, *stress.notes]


def _simulation(design: Design, simulation: Simulation) -> list[Part]:
    plan, scenario, run, *_ = simulation.summary().blocks
    parts: list[Part] = [str(run)]
    if _differs(design, simulation):
        parts.append(f"Its plan or its looks differ from this design's. {plan}")
    if simulation.scenario != design.scenario:
        parts.append(f"Its assumptions differ from this design's. {scenario}")
    stopping = picture(partial(plot, simulation, "stopping"), "Trials whose fits all succeeded.")
    notes = [note for note in simulation.notes if note not in design.notes]
    return [*parts, *notes, grid(simulation.table()), stopping]
