"""Plots of boundaries, designs and simulations."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from seqmixed.boundary.boundaries import Boundaries
from seqmixed.errors import SeqmixedError
from seqmixed.planning.design import Design
from seqmixed.planning.simulate import Comparison, Simulation
from seqmixed.report import charts, style
from seqmixed.report.charts import FRACTION
from seqmixed.report.style import INK, SMALL

_MULTIPLES = np.array([0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1, 1.25, 1.5, 1.75, 2])
_ERRORS = "± 2 Monte Carlo errors"


def boundaries(result: Boundaries, ax: Axes) -> None:
    """The critical values by fraction."""
    # A two-sided design with futility holds that bound in ``lower``, but still rejects below.
    both = result.sides == 2
    futility = np.where(both & (result.lower <= -result.upper), np.nan, result.lower)
    lines = {"Rejection": [result.upper, -result.upper][: 1 + both], "Futility": [futility]}
    keys = charts.limits(ax, result.fractions, lines)
    scale = "Chi-square" if result.omnibus else "z"
    style.label(ax, "Boundaries", FRACTION, f"{scale} statistic")
    style.legend(ax, keys)


def spending(result: Boundaries, ax: Axes) -> None:
    """The alpha spent by each look."""
    charts.spending(ax, result.fractions, result.alpha_spent)


def design_boundaries(design: Design, ax: Axes) -> None:
    """The boundaries while nothing has been rejected."""
    plan, table = design.plan, design.results
    upper, omnibus = table["boundary"].to_numpy(), plan.contrasts == "omnibus"
    sides = [upper, -upper][: 1 if omnibus else plan.sides]
    lines = {"Rejection": sides, "Futility": [table["futility_bound"].to_numpy()]}
    if plan.harm:  # on the scale of the statistic, which is measured from the margin
        margin = plan.margin * np.sqrt(table["information"])
        lines["Harm"] = [(table["harm_bound"] + margin).to_numpy()]
    keys = charts.limits(ax, table["fraction"].to_numpy(), lines)
    directed = plan.better or plan.sides == 1
    scale = "z statistic, positive for benefit" if directed else "z statistic"
    if plan.margin:
        scale = "z statistic from the margin, positive for benefit"
    title = "Boundaries before any rejection" if len(design.power_each) > 1 else "Boundaries"
    style.label(ax, title, FRACTION, "Chi-square statistic" if omnibus else scale)
    style.legend(ax, keys)


def design_spending(design: Design, ax: Axes) -> None:
    """The alpha spent by each look."""
    key = charts.level(ax, design.plan.alpha, f"Alpha {design.plan.alpha:g}")
    fractions, spent = design.results[["fraction", "alpha_spent"]].to_numpy().T
    charts.spending(ax, fractions, spent, [key])


def _power_name(design: Design) -> str:
    return "Power to reject at least one contrast" if len(design.power_each) > 1 else "Power"


def power(design: Design, ax: Axes) -> None:
    """Power against the number of subjects."""
    unequal = isinstance(design.subjects, dict)
    sizes = list(design.subjects.values()) if unequal else [design.subjects]
    multiples = _MULTIPLES[_MULTIPLES * min(sizes) >= 2]
    values = [design.power_at(size=multiple) for multiple in multiples]
    keys = charts.power(ax, multiples * sum(sizes), values, (sum(sizes), design.power), "Planned")
    subjects = "Subjects in all arms" if unequal else "Subjects per arm"
    style.label(ax, "Power against size", subjects, _power_name(design))
    style.legend(ax, keys)


def power_effect(design: Design, ax: Axes) -> None:
    """Power against the true difference or, for several, against a multiple of them all."""
    family = design.plan.family(design.plan.arms or design.scenario.arms)
    effects = design.effects[list(family.arms)].to_numpy()
    truth = family.weights @ effects
    if np.abs(truth).max() <= 1e-12 * np.abs(effects).max():
        raise SeqmixedError(
            "Every contrast is zero in this scenario, so it has no effect to scale. Plot 'power', "
            "or use a scenario in which the arms differ."
        )
    unit, name = 1.0, "Multiple of the assumed differences between arms"
    if len(truth) == 1 and not family.omnibus:
        unit, name = float(truth[0]), f"True difference, {family.names[0]}"
    multiples = np.arange(13) / 8
    values = [design.power_at(effect=multiple) for multiple in multiples]
    keys = charts.power(ax, multiples * unit, values, (unit, design.power), "Assumed")
    style.label(ax, "Power against effect", name, _power_name(design))
    style.legend(ax, keys)


def stopping(design: Design, ax: Axes) -> None:
    """The probabilities of ending, and of a first rejection, at each look."""
    table = design.results
    chances = {"The trial ends": table["stop"], "First rejection": table["reject"]}
    keys = charts.bars(ax, {name: part.to_numpy() for name, part in chances.items()})
    style.look_ticks(ax, table["fraction"].to_numpy())
    style.label(ax, "When the trial stops", "Look (fraction of the trial)", "Probability")
    style.legend(ax, keys)


def simulated_stopping(run: Simulation, ax: Axes) -> None:
    """The share of trials that end at each look."""
    looks = np.arange(1, len(run.looks) + 1)
    shares, errors = np.array([run.measures[f"stop at look {k}"] for k in looks]).T
    keys = charts.bars(ax, {"The trial ends": shares}, above=2 * errors)
    style.look_ticks(ax, run.looks, "g")
    bars = ax.errorbar(looks, shares, 2 * errors, fmt="none", color=INK, capsize=4)
    title = f"When {run.trials - run.failed:,} simulated trials stopped"
    style.label(ax, title, "Look (made at)", "Share of trials")
    style.legend(ax, [*keys, (bars, _ERRORS)])


def compared_power(comparison: Comparison, ax: Axes) -> None:
    """Each plan's share of trials with any rejection, by scenario."""
    runs = comparison.simulations
    scenarios = list(dict.fromkeys(scenario for _, scenario in runs))
    order = sorted(runs, key=lambda pair: scenarios.index(pair[1]))
    places = style.rows(ax, [f"{scenario}: {plan}" for plan, scenario in order])[:, 0]
    shares, errors = np.array([runs[pair].measures["power"] for pair in order]).T
    bars = ax.errorbar(shares, places, xerr=2 * errors, capsize=3, **style.dots(markersize=5))
    for share, error, place in zip(shares, errors, places, strict=True):
        side = -1 if share > 0.5 else 1
        ha = "right" if side < 0 else "left"
        beside = share + side * (2 * error + 0.02)
        ax.text(beside, place, f"{share:.1%}", ha=ha, va="center", fontsize=SMALL)
    ax.set_xlim(-0.02, 1.02)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    style.label(ax, "Simulated power", "Trials with any rejection", "Scenario: plan")
    style.legend(ax, [(bars, f"Share {_ERRORS}")])
