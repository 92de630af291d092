"""What a design report says."""

from contextlib import suppress
from functools import partial

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.planned import by_arm
from seqmixed.planning.design import Design
from seqmixed.planning.simulate import Simulation
from seqmixed.report.page import Part, grid, picture
from seqmixed.report.plots import plot
from seqmixed.report.trial_sections import plan_in_words, software
from seqmixed.result import Table


def sections(design: Design, simulation: Simulation | None) -> dict[str, list[Part]]:
    """The report's sections in order."""
    plan = design.plan
    total = f"{design.total:.6g}" if isinstance(design.total, float) else None
    return {
        "Plan": [
            plan_in_words(plan, plan.family(plan.arms or design.scenario.arms)),
            f"The planned total information is {total}." if plan.total is None else "",
            *design.notes,
        ],
        "Assumptions": _assumptions(design),
        "Looks and boundaries": _looks(design),
        "Power": _power(design),
        "Stopping": _stopping(design),
        "Simulation": [] if simulation is None else _simulation(design, simulation),
        "Versions": [software()],
    }


def _assumptions(design: Design) -> list[Part]:
    words = " ".join(str(design.scenario).split()).removeprefix("Scenario: ")
    scenario = design.scenario
    arms = {
        "arm": scenario.arms,
        f"true {'slope' if scenario.repeated else 'mean'}": list(scenario.effects.values()),
        "subjects": by_arm("subjects", scenario.subjects, scenario.arms),
    }
    return [
        grid(Table(arms)),
        f"The calculations assume {words}",
        "Outcomes are taken to be normal, and any dropout or missed visits to be unrelated to "
        "them. Probabilities come from numerical integration at the assumed variances; confirm a "
        "small design by simulation.",
    ]


def _looks(design: Design) -> list[Part]:
    plan, table = design.plan, design.results
    sizes = table[["look", "at", "subjects", "observations", "fraction", "information_fraction"]]
    limits = table[["look", "boundary", "futility_bound", "alpha_spent"]].dropna(axis=1, how="all")
    scale = "the z scale"
    if plan.better or plan.sides == 1:
        scale += ", positive for benefit"
    if plan.sides == 2:
        scale += ", and reject on either side"
    words = (
        f"Boundaries are on {'the chi-square scale' if plan.contrasts == 'omnibus' else scale}. "
    )
    if len(design.power_each) > 1:
        words += "They hold while nothing has been rejected. "
    words += "Each real look computes its own from the data then at hand"
    if np.isfinite(table["df"]).any():
        words += ", on the scale of its t or F statistic"
    words += "."
    return [
        grid(sizes, "Expected size over all arms, if no arm has stopped before the look."),
        grid(limits, "Planned boundaries."),
        words,
        picture(partial(plot, design, "boundaries"), "The boundaries at the planned looks."),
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
    with suppress(SeqmixedError):  # the arms do not differ
        parts.append(picture(partial(plot, design, "power-effect"), "At the planned size."))
    return parts


def _stopping(design: Design) -> list[Part]:
    names = {"reject": "first rejection", "stop": "the trial ends"}
    table = design.results[["look", *names]].rename(columns=names)
    return [
        grid(table, "Probabilities under the assumptions."),
        picture(partial(plot, design, "stopping"), "Under the assumed effects."),
    ]


def _simulation(design: Design, simulation: Simulation) -> list[Part]:
    plan, scenario, run, _ = simulation.summary().blocks
    settings = [
        {name: value for name, value in result.plan.to_dict().items() if name != "arms"}
        for result in (design, simulation)
    ]
    parts: list[Part] = [str(run)]
    if settings[0] != settings[1] or simulation.looks != design.looks:
        parts.append(f"Its plan or its looks differ from this design's. {plan}")
    if simulation.scenario != design.scenario:
        parts.append(f"Its assumptions differ from this design's. {scenario}")
    stopping = picture(partial(plot, simulation, "stopping"), "Trials whose fits all succeeded.")
    return [*parts, grid(simulation.table()), stopping]
