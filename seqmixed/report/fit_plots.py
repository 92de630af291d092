"""A fit's picture of the data: growth curves, or outcomes by arm."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from seqmixed.model.families import mean_of
from seqmixed.model.fit import Fit
from seqmixed.model.formula import column_of
from seqmixed.model.visits import times_of
from seqmixed.monitor.measure import is_transformed
from seqmixed.report import style
from seqmixed.report.lettering import literal, wrap
from seqmixed.report.names import Names
from seqmixed.report.schedule import MOST_TIMES
from seqmixed.report.style import INK, Key
from seqmixed.result import Array, Table

OWN_NAMES = Names()
_BINS = 12  # into which many distinct values are pooled
_SUBJECTS = 80  # whose own lines are drawn
_GRID = 33  # times on a fitted curve


def rows_of(fit: Fit) -> Table:
    """The fit's residuals, with each row's ``time`` and codes for its ``arm`` and ``subject``."""
    model, rows = fit.model, fit.residuals().reset_index(drop=True)
    rows["arm"] = fit.data[model.arm].cat.codes.to_numpy()
    if model.time:
        rows["time"] = times_of(fit.data[model.time])
    if model.subject:
        rows["subject"] = fit.data[model.subject].cat.codes.to_numpy()
    return rows


def arms_of(fit: Fit, names: Names) -> dict[int, str]:
    """The arms' codes and names, in the order in which to show them."""
    return names.arms(list(fit.data[fit.model.arm].cat.categories))


def outcome_name(fit: Fit, names: Names) -> str:
    """The plan's label, or else the left of the formula, which may be a transformation."""
    left = fit.model.left
    if names.outcome and not is_transformed(fit.model):
        return names.outcome
    return names.text(column_of(left.trees()[0]) or ":".join(left.terms[0]), "outcome")


def name_visits(fit: Fit, ax: Axes, names: Names) -> None:
    """Put the visits' labels, if they have any, on a time axis that holds their positions."""
    if fit.model.labelled:
        labels = fit.data[fit.model.time].cat.categories
        shown = [names.text(label, f"visit {k + 1}") for k, label in enumerate(labels)]
        slant: dict[str, Any] = {}
        if len(shown) > 6:
            slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        width = 24 if slant else 66 // len(shown)
        ax.set_xticks(range(len(shown)), [wrap(text, width) for text in shown], **slant)
        literal(ax.get_xticklabels())


def pooled(rows: Table, by: str) -> Table:
    """Means at each value of a column or, if it has many, in bins that hold equally many rows."""
    values = rows[by].to_numpy()
    if rows[by].nunique() > MOST_TIMES:
        values = np.searchsorted(np.quantile(values, np.linspace(0, 1, _BINS + 1)[1:-1]), values)
    return rows.groupby(values).mean()


def strip(ax: Axes, values: Array, place: float, number: int) -> None:
    """Every value along a row, spread a little so that equal ones show."""
    spread = (np.arange(len(values)) * 0.618034 + 0.5) % 1 - 0.5
    many = len(values) > 200
    look = style.dots(number, markersize=2 if many else 4, markeredgewidth=0, alpha=0.7)
    ax.plot(values, place + 0.5 * spread, **look, rasterized=many, gid="values")


def curves(fit: Fit, ax: Axes, names: Names = OWN_NAMES) -> None:
    """Observed means and the fitted line of each arm, over some subjects' own lines."""
    if fit.model.time is None:
        return _outcomes(fit, ax, names)
    rows, arms = rows_of(fit), arms_of(fit, names)
    outcome = outcome_name(fit, names)
    if fit.model.exposure:  # the fitted lines are rates
        rows["outcome"] /= fit.data[fit.model.exposure].to_numpy()
        outcome += f" per unit of {names.text(fit.model.exposure, 'exposure')}"
    lines, adjusted = _fitted_lines(fit, rows), bool(fit.model.roles(fit.data).covariates)
    keys: list[Key] = []
    for number, (code, name) in enumerate(arms.items()):
        means, look = pooled(rows[rows["arm"] == code], "time"), style.series(number)
        ax.plot(
            *lines[code], **style.series(number, marker="", linewidth=1.9), gid="fitted", zorder=3
        )
        marks = style.dots(number, markerfacecolor="white", markersize=5, zorder=2.5)
        ax.plot(means["time"], means["outcome"], **marks, gid="observed")
        keys.append((style.symbol(**look, markerfacecolor="white"), name))
    how = ", averaged over covariates" if adjusted else ""
    keys.append((style.symbol(linewidth=1.9), f"Lines: fitted{how}"))
    keys.append((style.symbol(**style.dots(color=INK, mfc="white")), "Markers: observed means"))
    title = "Observed and fitted means"
    if fit.model.subject and fit.model.family != "binomial":
        keys += _own_lines(rows, list(arms), ax)
        title = "Subjects' own lines, with the observed and fitted means"
    style.label(ax, title, names.text(fit.model.time, "time"), outcome)
    name_visits(fit, ax, names)
    return style.legend(ax, keys)


def _own_lines(rows: Table, arms: list[int], ax: Axes) -> list[Key]:
    subjects = rows.drop_duplicates("subject").sort_values(["arm", "subject"])["subject"]
    picked = np.linspace(0, len(subjects) - 1, min(len(subjects), _SUBJECTS)).round().astype(int)
    chosen = rows[rows["subject"].isin(subjects.iloc[picked])].sort_values("time")
    paths = [own[["time", "outcome"]].to_numpy() for _, own in chosen.groupby("subject")]
    codes = chosen.groupby("subject")["arm"].first()
    colours = [style.series(arms.index(code))["color"] for code in codes]
    ax.add_collection(LineCollection(paths, colors=colours, alpha=0.25, linewidths=0.6, zorder=1))
    ax.autoscale_view()
    share = f" ({len(picked)} of {len(subjects):,})" if len(picked) < len(subjects) else ""
    return [(style.symbol(color="0.8", linewidth=0.8), f"Thin lines: subjects{share}")]


def _fitted_lines(fit: Fit, rows: Table) -> list[tuple[Array, Array]]:
    """Each arm's predicted mean over the times at which it was seen."""
    model = fit.model
    curved = bool(model.target.visits) or model.family != "normal"
    spans = rows.groupby("arm")["time"].agg(["min", "max"]).to_numpy()
    times = np.union1d(spans, np.linspace(spans.min(), spans.max(), _GRID if curved else 2))
    if model.by_visit:
        times = np.unique(rows["time"])
    seen = (spans[:, :1] <= times) & (times <= spans[:, 1:])
    visits = fit.data[model.time].cat.categories[times.astype(int)] if model.labelled else times
    predicted = fit.curves(visits.tolist()).to_numpy().T
    return [(times[own], line[own]) for own, line in zip(seen, predicted, strict=True)]


def _outcomes(fit: Fit, ax: Axes, names: Names) -> None:
    rows, arms = rows_of(fit), arms_of(fit, names)
    places = style.rows(ax, list(arms.values()))[:, 0]
    if fit.model.exposure:
        rows["outcome"] /= fit.data[fit.model.exposure].to_numpy()
    for place, code in zip(places, arms, strict=True):
        strip(ax, rows["outcome"][rows["arm"] == code].to_numpy(), place, 0)
    mark = style.dots(color=INK, marker="|", markersize=16, markeredgewidth=2.2, zorder=3)
    (means,) = ax.plot(
        mean_of(fit.model.family, fit.effects.to_numpy())[list(arms)], places, **mark, gid="fitted"
    )
    style.label(ax, "Outcomes by arm", outcome_name(fit, names), "Arm")
    each = style.symbol(**style.dots(markersize=4, alpha=0.6))
    style.legend(
        ax,
        [
            (each, "Outcomes"),
            (
                means,
                fit.model.estimand().capitalize()
                if fit.model.family == "normal"
                else "Fitted means",
            ),
        ],
    )
