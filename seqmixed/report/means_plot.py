"""The main figure: adjusted means by arm and visit, with their intervals and counts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import ScaledTranslation

from seqmixed.model.fit import Fit, FitInference
from seqmixed.report import style
from seqmixed.report.fit_plots import OWN_NAMES, arms_of, name_visits, outcome_name, rows_of
from seqmixed.report.names import Names
from seqmixed.report.style import INK, SMALL, Key
from seqmixed.result import Array, Table

_VISITS, _GRID = 25, 7  # with more distinct times than the first, means are shown at the second
_LINE = 0.15  # inches from one row of counts to the next
_APART = 0.045  # the share of the axis that a count needs


def means(
    fit: Fit, ax: Axes, names: Names = OWN_NAMES, inference: FitInference | None = None
) -> None:
    """Each arm's adjusted means with 95% intervals, above the number of subjects behind them."""
    if fit.model.time is None:
        return _without_time(fit, ax, names, inference)
    rows, arms = rows_of(fit), arms_of(fit, names)
    times = np.unique(rows["time"])
    regular = fit.model.by_visit or len(times) <= _VISITS
    if not regular:
        times = np.linspace(times[0], times[-1], _GRID)
    visits = (
        fit.data[fit.model.time].cat.categories[times.astype(int)] if fit.model.labelled else times
    )
    table = fit.means(visits.tolist(), inference=inference)
    values = _values(table).reshape(3, len(arms), len(times))  # mean and limits, arms, times
    last = rows.groupby("arm")["time"].max().to_numpy()
    values[:, times > last[:, None]] = np.nan  # no line goes on where its arm has no data
    step = min(0.012 * np.ptp(times), 0.5 * np.diff(times).min(initial=np.inf) / len(arms))
    keys: list[Key] = []
    for number, (code, name) in enumerate(arms.items()):
        mean, lower, upper = values[:, code]
        at, look = times + (number - (len(arms) - 1) / 2) * step, style.series(number, markersize=5)
        ax.vlines(at, lower, upper, color=look["color"], linewidth=1.1, gid="interval")
        keys.append((ax.plot(at, mean, **look, gid="means")[0], name))
    _label(fit, ax, names)
    counts = table["subjects"].to_numpy().reshape(len(arms), -1)
    heading = "Subjects seen"
    if not regular:
        counts, heading = _followed(rows, times), "Subjects followed this long"
    shown = _spaced(times)
    if regular and not fit.model.labelled:
        ax.set_xticks(times[shown], [f"{time:.4g}" for time in times[shown]])
    gap = _counts(ax, times[shown], counts[list(arms)][:, shown], heading)
    return style.legend(ax, keys, gap)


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


def _followed(rows: Table, times: Array) -> Array:
    """Arms by times: the subjects whose last row comes no earlier."""
    last = rows.groupby("subject")[["arm", "time"]].max() if "subject" in rows else rows
    reached = last["time"].to_numpy()[:, None] >= times
    return np.array([reached[last["arm"] == code].sum(axis=0) for code in np.unique(last["arm"])])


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
