"""The main figure: adjusted means by arm and visit, with their intervals and counts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import ScaledTranslation

from seqmixed.model.fit import Fit, FitInference
from seqmixed.monitor.plan import Plan
from seqmixed.report import schedule, style
from seqmixed.report.fit_plots import OWN_NAMES, arms_of, name_visits, outcome_name, rows_of
from seqmixed.report.names import Names
from seqmixed.report.style import INK, SMALL, Key
from seqmixed.result import Array, Table

_GRID = 7  # the times shown where rows are irregular, and no visits are planned
_LINE = 0.15  # inches from one row of counts to the next
_APART = 0.045  # the share of the axis that a count needs


def means(fit: Fit, ax: Axes, names: Names = OWN_NAMES, plan: Plan | None = None) -> None:
    """Each arm's adjusted means with 95% intervals, above the number of subjects behind them.

    A trial's ``plan`` gives the planned visits, and the inference.
    """
    inference = _inference(plan)
    if fit.model.time is None:
        return _without_time(fit, ax, names, inference)
    rows, arms = rows_of(fit), arms_of(fit, names)
    times, counts = _visits(fit, rows, plan)
    visits = (
        fit.data[fit.model.time].cat.categories[times.astype(int)] if fit.model.labelled else times
    )
    table = fit.means(visits.tolist(), inference=inference)
    values = _values(table).reshape(3, len(arms), len(times))  # mean and limits, arms, times
    later = counts[:, ::-1].cumsum(axis=1)[:, ::-1]
    values[:, later == 0] = np.nan  # no line goes on where its arm has no data
    step = min(0.012 * np.ptp(times), 0.5 * np.diff(times).min(initial=np.inf) / len(arms))
    keys: list[Key] = []
    for number, (code, name) in enumerate(arms.items()):
        mean, lower, upper = values[:, code]
        at, look = times + (number - (len(arms) - 1) / 2) * step, style.series(number, markersize=5)
        ax.vlines(at, lower, upper, color=look["color"], linewidth=1.1, gid="interval")
        keys.append((ax.plot(at, mean, **look, gid="means")[0], name))
    _label(fit, ax, names)
    exact = np.isin(rows["time"], times).all()
    heading = "Subjects seen" if exact else "Subjects seen, with each row at the nearest time shown"
    shown = _spaced(times)
    if not fit.model.labelled:
        ax.set_xticks(times[shown], [f"{time:.4g}" for time in times[shown]])
    gap = _counts(ax, times[shown], counts[list(arms)][:, shown], heading)
    return style.legend(ax, keys, gap)


def _inference(plan: Plan | None) -> FitInference | None:
    """The plan's, unless that is the fit's default or is for several contrasts at once."""
    if plan is None or plan.inference in ("kenward-roger", "multivariate-t"):
        return None
    return "robust" if plan.inference == "score" else plan.inference


def _visits(fit: Fit, rows: Table, plan: Plan | None) -> tuple[Array, Array]:
    """The times to show and, as arms by times, the subjects who have a row nearest to each."""
    seen = times = np.unique(rows["time"])
    planned = schedule.planned_visits(plan) if plan else np.empty(0)
    if not fit.model.by_visit:
        if schedule.strays(seen, planned):
            times = planned
        elif len(seen) > schedule.MOST_TIMES and not len(planned):
            times = np.linspace(seen[0], seen[-1], _GRID)
    rows = rows.assign(visit=schedule.nearest(rows["time"].to_numpy(), times))
    if "subject" in rows:
        rows = rows.drop_duplicates(["subject", "visit"])
    counts = np.zeros((len(fit.effects), len(times)), int)
    np.add.at(counts, (rows["arm"], rows["visit"]), 1)
    reached = counts.any(axis=0)
    # A spline has no value beyond the times in the data.
    return times[reached].clip(seen[0], seen[-1]), counts[:, reached]


def _values(table: Table) -> Array:
    """The means, then their lower and upper limits, on the outcome's own scale."""
    columns = ["mean", "mean_lower", "mean_upper"]
    return table[columns if "mean" in table else ["estimate", "lower", "upper"]].to_numpy().T.copy()


def _words(fit: Fit, names: Names) -> tuple[str, str]:
    """The title, and the name of the axis of means."""
    model, outcome = fit.model, outcome_name(fit, names)
    plural = {"binomial": "probabilities", "poisson": "rates"}.get(model.family, "means")
    how = "Adjusted" if model.roles(fit.data).covariates else "Estimated"
    if model.family == "binomial":
        outcome = f"Probability: {outcome}"
    elif model.exposure:
        outcome += f" per unit of {names.text(model.exposure, 'exposure')}"
    return f"{how} {plural}, with 95% intervals", outcome


def _label(fit: Fit, ax: Axes, names: Names) -> None:
    title, outcome = _words(fit, names)
    style.label(ax, title, names.text(fit.model.time or "", "time"), outcome)
    name_visits(fit, ax, names)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    if fit.model.family == "binomial":
        ax.yaxis.set_major_formatter(PercentFormatter(1))


def _spaced(times: Array) -> list[int]:
    """The positions of the last time, and of the earlier ones that leave room for their counts."""
    chosen = [len(times) - 1]
    for k in range(len(times) - 2, -1, -1):
        if times[chosen[-1]] - times[k] >= _APART * np.ptp(times):
            chosen.append(k)
    return chosen[::-1]


def _counts(ax: Axes, times: Array, counts: Array, heading: str) -> float:
    """Write a row of counts for each arm under the axis, and return the inches that they take."""
    top = style.depth_of_labels(ax)

    def row(number: int, base: Any) -> dict[str, Any]:
        down = ScaledTranslation(0, -top - (number + 0.7) * _LINE, ax.figure.dpi_scale_trans)
        return {"transform": base + down, "clip_on": False}

    letters: dict[str, Any] = {"fontsize": SMALL - 0.5, "va": "center", "color": INK}
    ax.text(-0.03, 0, heading, **letters, **row(0, ax.transAxes), fontweight="bold")
    for number, own in enumerate(counts):
        key = style.dots(number, markersize=5, scalex=False, scaley=False, in_layout=False)
        ax.plot(-0.02, 0, **key, **row(number + 1, ax.transAxes))
        place = row(number + 1, ax.get_xaxis_transform())
        for time, subjects in zip(times, own, strict=True):
            ax.text(time, 0, str(subjects), ha="center", **letters, **place, gid="count")
    return (len(counts) + 1.2) * _LINE


def _without_time(fit: Fit, ax: Axes, names: Names, inference: FitInference | None) -> None:
    arms, sizes = arms_of(fit, names), fit.counts()["subjects"]
    mean, lower, upper = _values(fit.means(inference=inference))[:, list(arms)]
    places = style.rows(ax, [f"{name} (n = {sizes[code]:,})" for code, name in arms.items()])[:, 0]
    ax.hlines(places, lower, upper, color=style.series(0)["color"], gid="interval")
    ax.plot(mean, places, **style.dots(), gid="means")
    style.label(ax, *_words(fit, names), "Arm")
    if fit.model.family == "binomial":
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    style.legend(ax, [(style.symbol(**style.series(0)), "Estimate and interval")])
