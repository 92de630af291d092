"""Checks of a fit's assumptions (Cerutti 1998, section 3.5)."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import probplot

from seqmixed.errors import SeqmixedError
from seqmixed.model.fit import Fit
from seqmixed.report import style
from seqmixed.report.fit_plots import (
    OWN_NAMES,
    arms_of,
    name_visits,
    outcome_name,
    pooled,
    rows_of,
    strip,
)
from seqmixed.report.names import Names
from seqmixed.report.style import INK, MUTED
from seqmixed.result import Array, Table

_STEPS, _LAGS = 2000, 25  # lags are first told apart in fine steps, then pooled if they are many


def _cloud(ax: Axes, x: Any, y: Any) -> Any:
    """Every point, since a sample of them could miss the outlier that matters."""
    many = len(x) > 2000
    look = style.dots(markersize=2 if many else 3.5, markeredgewidth=0, alpha=0.5)
    return ax.plot(x, y, **look, rasterized=many, gid="points")[0]


def _against(rows: Table, column: str, ax: Axes, title: str, name: str) -> None:
    points, means = _cloud(ax, rows[column], rows["residual"]), pooled(rows, column)
    ax.axhline(0, color=MUTED, linewidth=0.8)
    look = style.series(1, color=INK, markersize=4, linestyle="-")
    (trend,) = ax.plot(means[column], means["residual"], **look, gid="means")
    style.label(ax, title, name, "Residual")
    style.legend(ax, [(points, "Rows"), (trend, "Local means")])


def residuals(fit: Fit, ax: Axes, names: Names = OWN_NAMES) -> None:
    """Residuals against fitted values, both with the subjects' predicted random effects."""
    fitted = f"{outcome_name(fit, names)}, as fitted"
    _against(rows_of(fit), "fitted", ax, "Residuals against fitted values", fitted)


def residuals_time(fit: Fit, ax: Axes, names: Names = OWN_NAMES) -> None:
    """Residuals against time."""
    if fit.model.time is None:
        raise SeqmixedError("This model has no time column. Plot 'residuals' instead.")
    _against(rows_of(fit), "time", ax, "Residuals against time", names.text(fit.model.time, "time"))
    name_visits(fit, ax, names)


def _variances(fit: Fit, rows: Table) -> Array:
    """Each row's residual variance."""
    if fit.structure is not None and not fit.model.mixed:  # it may differ between visits
        found = np.empty(len(rows))
        for positions, covariances in fit.subject_covariances():
            found[positions] = np.einsum("sii->si", covariances)
        return found
    return np.broadcast_to(np.asarray(fit.scale), len(fit.effects))[rows["arm"]]


def normal(fit: Fit, ax: Axes, names: Names = OWN_NAMES) -> None:
    """Ordered residuals against normal quantiles. Arms with their own variances are scaled."""
    if fit.model.family != "normal":
        raise SeqmixedError("This model does not assume normal outcomes. Plot 'residuals-time'.")
    rows = rows_of(fit)
    scaled = rows["residual"].to_numpy() / np.sqrt(_variances(fit, rows))
    (quantiles, ordered), (slope, level, _) = probplot(scaled)
    points, ends = _cloud(ax, quantiles, ordered), quantiles[[0, -1]]
    (line,) = ax.plot(ends, level + slope * ends, color=INK, linewidth=1.1, linestyle="--")
    style.label(ax, "Normal plot of the residuals", "Normal quantile", "Residual / residual SD")
    style.legend(ax, [(points, "Rows"), (line, "Least squares line")])


def _pairs_by_lag(fit: Fit) -> Array:
    """By lag: the number of pairs of a subject's rows, then the sums of their lags, of half their
    squared differences about the fixed part, and of what the model expects of those."""
    rows = rows_of(fit)
    time, about = rows["time"].to_numpy(), (rows["outcome"] - rows["mean"]).to_numpy()
    sums = np.zeros((4, _STEPS + 1))
    for positions, covariances in fit.subject_covariances():
        variances = np.einsum("sii->si", covariances)  # subjects by rows
        for apart in range(1, positions.shape[1]):
            early, late = positions[:, :-apart].ravel(), positions[:, apart:].ravel()
            both = (variances[:, :-apart] + variances[:, apart:]) / 2
            expected = (both - np.diagonal(covariances, apart, 1, 2)).ravel()
            lag, change = time[late] - time[early], about[late] - about[early]
            step = np.rint(lag / np.ptp(time) * _STEPS).astype(int)
            sums += [np.bincount(step, v, _STEPS + 1) for v in (None, lag, change**2 / 2, expected)]
    used = np.flatnonzero(sums[0])
    group = np.arange(len(used)) if len(used) <= _LAGS else used * 15 // (used[-1] + 1)
    merged = np.array([np.bincount(group, part[used]) for part in sums])
    return merged[:, merged[0] > 0]


def variogram(fit: Fit, ax: Axes, names: Names = OWN_NAMES) -> None:
    """The sample variogram about the fixed part, beside the one that the model implies.

    Residuals about the subjects' own lines would not do: fitting those lines correlates them.
    """
    model = fit.model
    if model.labelled:
        raise SeqmixedError("A variogram needs times, not labels. Plot 'correlation' instead.")
    if not (model.time and model.subject and fit.data[model.subject].duplicated().any()):
        raise SeqmixedError("A variogram needs subjects seen at several times. Plot 'residuals'.")
    pairs, *sums = _pairs_by_lag(fit)
    lag, observed, expected = np.array(sums) / pairs
    sizes, colour = 8 + 60 * pairs / pairs.max(), style.series(0)["color"]
    ax.scatter(lag, observed, sizes, colour, linewidths=0, zorder=3, gid="observed")
    (line,) = ax.plot(lag, expected, "_--", color=INK, linewidth=1.2, gid="expected")
    ax.set(xlim=(0, 1.05 * lag.max()), ylim=(0, 1.1 * max(observed.max(), expected.max())))
    style.label(
        ax, "Variogram", f"Lag in {names.text(model.time, 'time')}", "Half the squared difference"
    )
    mean = style.symbol(**style.dots()), "Observed mean (larger: more pairs)"
    style.legend(ax, [mean, (line, "Implied by the model")])


def random_effects(fit: Fit, ax: Axes, names: Names = OWN_NAMES) -> None:
    """The subjects' predicted random effects by arm, each over its standard deviation."""
    if not fit.model.mixed:
        raise SeqmixedError("This model has no random effects. Plot 'residuals' instead.")
    arms = arms_of(fit, names)
    first = rows_of(fit).drop_duplicates("subject").sort_values("subject")
    predicted = fit.random_effects().to_numpy()
    by_arm = fit.cov_re.to_numpy().reshape(-1, predicted.shape[1], predicted.shape[1])
    variances = np.diagonal(by_arm.mean(axis=0))
    absent = variances * (fit.random_design() ** 2).mean().to_numpy() < 1e-6 * np.mean(fit.scale)
    scaled = predicted / np.sqrt(np.where(absent, np.inf, variances))
    shown = [names.text(name, "") for name in fit.cov_re.columns]
    # Effects that are named after arms come in the arms' order, which a mask must not show.
    order = np.arange(len(shown)) if all(shown) else np.argsort(-variances)
    effects = [
        (shown[k] or f"effect {row + 1}") + (" (no variance)" if absent[k] else "")
        for row, k in enumerate(order)
    ]
    places = style.rows(ax, list(arms.values()), effects, "Random effect")
    for code, own in zip(arms, places, strict=True):
        for row, k in enumerate(order):
            strip(ax, scaled[first["arm"] == code, k], own[row], row)
    ax.axvline(0, color=MUTED, linewidth=0.8, zorder=1)
    style.label(ax, "Random effects by arm", "Predicted effect / its SD", "Arm")
