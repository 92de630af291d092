"""Which plots each result has. `Result.plot` comes here."""

from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes

from seqmixed.boundary.boundaries import Boundaries
from seqmixed.errors import SeqmixedError, check_choice, listing
from seqmixed.methods.adaptive.staged import StagedTest
from seqmixed.methods.allocation.design import AllocationDesign, NextAllocation
from seqmixed.methods.common.measures import Measures
from seqmixed.methods.delayed.design import DelayedDesign
from seqmixed.methods.delayed.looks import DelayedTest
from seqmixed.methods.scprt.curtailing import Curtailing
from seqmixed.methods.scprt.design import ScprtDesign
from seqmixed.methods.scprt.simulation import ScprtSimulation
from seqmixed.methods.sequential.analysis import SequentialTest
from seqmixed.methods.sequential.search import SequentialSize
from seqmixed.methods.sequential.simulation import SequentialSimulation
from seqmixed.model.fit import Fit
from seqmixed.monitor.trial import Trial
from seqmixed.planning.design import Design
from seqmixed.planning.simulate import Comparison, Simulation
from seqmixed.report import (
    correlation,
    design_plots,
    diagnostics,
    fit_plots,
    means_plot,
    method_plots,
    style,
    trial_plots,
)
from seqmixed.report.names import Names
from seqmixed.report.shown import axis_label
from seqmixed.result import Result

Drawing = Callable[..., None]  # takes the result and the axes

FIT_PLOTS: dict[str, Drawing] = {
    "curves": fit_plots.curves,
    "means": means_plot.means,
    "residuals": diagnostics.residuals,
    "residuals-time": diagnostics.residuals_time,
    "normal": diagnostics.normal,
    "variogram": diagnostics.variogram,
    "correlation": correlation.correlation,
    "random-effects": diagnostics.random_effects,
}


def _names(trial: Trial) -> Names:
    """As in the report, for a trial that has had a look."""
    return Names(trial.plan.family(trial.looks[0].arms), axis_label(trial.plan))


def _of_looks(draw: Drawing) -> Drawing:
    def through_table(trial: Trial, ax: Axes) -> None:
        table = trial.table()
        draw(trial.plan, _names(trial).table(table) if trial.looks else table, ax)

    return through_table


def _of_fit(draw: Drawing) -> Drawing:
    def through_fit(trial: Trial, ax: Axes) -> None:
        if trial.plan.model is None:
            raise SeqmixedError("A plan without a model has no fit. Plot 'boundaries' instead.")
        if trial.fit is None:
            raise SeqmixedError(
                "This trial has no fit: it has had no look, or was loaded from a record, which "
                "holds no outcomes. Use trial.plan.model.fit(data).plot(kind)."
            )
        if draw is means_plot.means:
            return draw(trial.fit, ax, names=_names(trial), plan=trial.plan)
        return draw(trial.fit, ax, names=_names(trial))

    return through_fit


# A result's first kind is its default.
PLOTS: dict[type, dict[str, Drawing]] = {
    Trial: {
        "boundaries": _of_looks(trial_plots.boundaries),
        "intervals": _of_looks(trial_plots.intervals),
        "spending": _of_looks(trial_plots.spending),
        **{kind: _of_fit(draw) for kind, draw in FIT_PLOTS.items()},
    },
    Fit: FIT_PLOTS,
    Boundaries: {"boundaries": design_plots.boundaries, "spending": design_plots.spending},
    Design: {
        "power": design_plots.power,
        "power-effect": design_plots.power_effect,
        "stopping": design_plots.stopping,
        "boundaries": design_plots.design_boundaries,
        "spending": design_plots.design_spending,
    },
    Simulation: {"stopping": design_plots.simulated_stopping},
    Comparison: {"power": design_plots.compared_power},
    SequentialTest: {"boundaries": method_plots.sequential},
    SequentialSimulation: {"rejections": method_plots.sequential_rejections},
    SequentialSize: {"power": method_plots.sequential_power},
    ScprtDesign: {
        "boundaries": method_plots.scprt_boundaries,
        "spending": method_plots.scprt_spending,
        "power-effect": method_plots.scprt_power,
    },
    ScprtSimulation: {"rejections": method_plots.scprt_rejections},
    Curtailing: {"boundaries": method_plots.curtailing},
    StagedTest: {
        "intervals": method_plots.staged_intervals,
        "boundaries": method_plots.staged_boundaries,
    },
    DelayedDesign: {"sizes": method_plots.delayed_sizes},
    DelayedTest: {"boundaries": method_plots.delayed},
    AllocationDesign: {"boundaries": method_plots.allocation_boundaries},
    NextAllocation: {
        "boundaries": method_plots.allocation,
        "allocation": method_plots.allocation_shares,
    },
    Measures: {"sizes": method_plots.sizes},
}


def plot(result: Result, kind: str | None = None, ax: Any = None) -> Axes:
    """Draw one of the result's plots on ``ax``, or on a new pyplot figure, and return the axes."""
    kinds = next((PLOTS[base] for base in type(result).__mro__ if base in PLOTS), None)
    if kinds is None:
        raise SeqmixedError(
            f"A {type(result).__name__} has no plot; see its table(). The results that have one "
            f"are {listing((known.__name__ for known in PLOTS), len(PLOTS))}."
        )
    draw = kinds[next(iter(kinds)) if kind is None else check_choice("kind", kind, kinds)]
    if ax is None:
        return _on_new_figure(draw, result)
    if not isinstance(ax, Axes):
        raise SeqmixedError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    draw(result, ax)
    return ax


def _on_new_figure(draw: Drawing, result: Result) -> Axes:
    from matplotlib import pyplot

    figure = pyplot.figure()
    ax = style.new_axes(figure)
    try:
        draw(result, ax)
    except BaseException:
        pyplot.close(figure)  # or a notebook would show it empty
        raise
    return ax
