"""The correlation between visits: as observed, and as the model has it."""

import numpy as np
from matplotlib.axes import Axes

from seqmixed.errors import SeqmixedError
from seqmixed.model.estimand import visit_name
from seqmixed.model.fit import Fit
from seqmixed.report import style
from seqmixed.report.fit_plots import OWN_NAMES, rows_of
from seqmixed.report.names import Names
from seqmixed.result import Array

_MOST_VISITS = 25
_NUMBERED = 10  # up to this many visits, each cell shows its value
_FEWEST_PAIRS = 3


def correlations(fit: Fit) -> tuple[Array, Array, Array]:
    """The visits' times, then their observed and their fitted correlations, pooled over arms.

    Both use the subjects who have the two visits. The residuals are those about the fixed part.
    """
    rows = rows_of(fit)
    times, visit = np.unique(rows["time"], return_inverse=True)
    if not 2 <= len(times) <= _MOST_VISITS:
        raise SeqmixedError(f"This plot needs 2 to {_MOST_VISITS} common visits. Plot 'variogram'.")
    residuals = (rows["outcome"] - rows["mean"]).to_numpy()
    # Axes: observed or fitted; products, first's squares or pairs; visits; visits.
    sums = np.zeros((2, 3, len(times), len(times)))
    for positions, fitted in fit.subject_covariances():
        cells = visit[positions][:, :, None], visit[positions][:, None]
        observed = residuals[positions][:, :, None] * residuals[positions][:, None]
        for own, matrices in zip(sums, (observed, fitted), strict=True):
            squares = np.einsum("sii->si", matrices)[:, :, None]
            for total, values in zip(own, (matrices, squares, 1.0), strict=True):
                np.add.at(total, cells, values)
    products, squares, pairs = sums.swapaxes(0, 1)
    spread = np.sqrt(squares * squares.swapaxes(1, 2))
    found = products / np.where((pairs >= _FEWEST_PAIRS) & (spread > 0), spread, np.nan)
    return times, found[0], found[1]


def correlation(fit: Fit, ax: Axes, names: Names = OWN_NAMES) -> None:
    """Observed correlations below the diagonal, and fitted ones above it."""
    model = fit.model
    if model.time is None or model.subject is None:
        raise SeqmixedError("This plot needs subjects seen at several visits. Plot 'residuals'.")
    times, observed, fitted = correlations(fit)
    below = np.tri(len(times), k=-1, dtype=bool)
    shown = np.where(below, observed, np.where(below.T, fitted, np.nan))
    ax.imshow(shown, cmap="RdBu", vmin=-1.15, vmax=1.15, aspect="auto", gid="correlations")
    if len(times) <= _NUMBERED:
        for row, column in zip(*np.nonzero(~np.isnan(shown)), strict=True):
            ink = "white" if abs(shown[row, column]) > 0.65 else style.INK
            ax.text(column, row, f"{shown[row, column]:.2f}", color=ink, ha="center", va="center")
    else:
        ax.figure.colorbar(ax.images[0], ax=ax, label="Correlation", ticks=[-1, -0.5, 0, 0.5, 1])
    visits = fit.data[model.time].cat.categories[times.astype(int)] if model.labelled else times
    labels = [names.text(visit_name(v), f"visit {k + 1}") for k, v in enumerate(visits)]
    time = names.text(model.time, "time")
    style.label(ax, "Correlation: observed below the diagonal, fitted above", time, time)
    slanted = model.labelled and len(labels) > 6
    ax.set_xticks(range(len(labels)), labels, rotation=45 if slanted else 0, parse_math=False)
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.grid(False)
