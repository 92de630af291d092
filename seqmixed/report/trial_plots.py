"""Plots of a trial's looks, from its plan and table."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from seqmixed.errors import SeqmixedError
from seqmixed.monitor.measure import Measure, is_transformed, outcome_as_written
from seqmixed.monitor.plan import CALLABLE, Plan
from seqmixed.report import charts, crossing, style
from seqmixed.report import intervals as interval_rows
from seqmixed.report.style import MUTED
from seqmixed.result import Table


def _chosen(table: Table, contrasts: Sequence[str] | None) -> Table:
    if table.empty:
        raise SeqmixedError("No look has been made yet, so there is nothing to plot. Make one.")
    return table if contrasts is None else table[table["contrast"].isin(contrasts)]


def _first_rejection(table: Table) -> float:
    """The look, or NaN if there has been none."""
    return table["look"][table["decision"] == "reject"].min()


def boundaries(plan: Plan, table: Table, ax: Axes, contrasts: Sequence[str] | None = None) -> None:
    """Each statistic against the boundary that it was tested on."""
    shown = _chosen(table, contrasts)
    cumulative_until = 1 if plan.statistic == "increment" else np.inf
    if plan.procedure == "conditional":
        cumulative_until = _first_rejection(table)
    crossing.draw(
        plan, shown, ax, (shown["tested"] & (shown["look"] > cumulative_until)).to_numpy()
    )


def intervals(plan: Plan, table: Table, ax: Axes, contrasts: Sequence[str] | None = None) -> None:
    """The repeated confidence intervals, by contrast and look."""
    if not plan.has_intervals:
        raise SeqmixedError(
            "An omnibus test, or one by consecutive rejections, has no repeated intervals. Plot "
            "'boundaries' instead."
        )
    table = _chosen(table, contrasts)
    (contrast, names), look = table["contrast"].factorize(), table["look"].to_numpy()
    places = style.rows(ax, list(names), [str(k + 1) for k in range(look.max())], "Look")
    keys = interval_rows.draw(ax, table, places[contrast, look - 1], -plan.sign * plan.margin)
    style.label(ax, "Repeated confidence intervals", _measured(plan), "Contrast")
    style.legend(ax, keys)


def _measured(plan: Plan) -> str:
    """What the intervals are of, with the plan's label, units and direction of benefit."""
    words = f"difference of {plan.model.estimand()}" if plan.model else "difference"
    outcome = plan.outcome_label
    if outcome and plan.model and is_transformed(plan.model):  # the label is that of the column
        outcome = outcome_as_written(plan.model)
    words = f"{outcome}: {words}" if outcome else f"D{words[1:]}"
    unit = Measure.of(plan).unit if plan.units else ""
    direction = f"{plan.better} is better" if plan.better else ""
    remarks = "; ".join(filter(None, [unit, direction]))
    return f"{words} ({remarks})" if remarks else words


def spending(plan: Plan, table: Table, ax: Axes) -> None:
    """The alpha spent so far, and the plan's function if it depends on the fraction alone."""
    name = "Spent by each look"
    if plan.later_levels:  # after a rejection its levels are conditional, and do not add up
        table, name = (
            table[~(table["look"] > _first_rejection(table))],
            f"{name}, up to a rejection",
        )
    by_look = table.groupby("look")[["fraction", "alpha_spent"]].max().to_numpy(float)
    keys = [charts.level(ax, plan.alpha, f"Alpha {plan.alpha:g}")]
    if plan.shape is None and plan.spending != CALLABLE:
        function = plan.spending_function()
        if function.family not in ("listed", "remaining"):
            t = np.linspace(0, 1, 101)
            curve = function.level(0, t, np.zeros(1), np.zeros(1))
            (line,) = ax.plot(t, curve, color=MUTED, linestyle="--", gid="function")
            keys.insert(0, (line, "The plan's spending function"))
    ax.set_ylim(0, 1.06 * by_look[:, 1].max(initial=plan.alpha))
    charts.spending(ax, by_look[:, 0], by_look[:, 1], keys, name)
