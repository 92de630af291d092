"""The working covariance of the effects at the planned end, for many trials at once."""

import numpy as np

from seqmixed.model.cells import Cells, distinct_patterns, inverse_of_seen, inverse_root
from seqmixed.model.families import variance_of
from seqmixed.model.gee.solver import Equations, Solved, lags_between
from seqmixed.model.rows import PlannedRows, Rows
from seqmixed.result import Array


def on_grid(rows: Rows, times: Array) -> tuple[Array, Array, Array, Array]:
    """Planned rows by subject: what is seen (by visits), ``x`` (by visits, columns), arm, weight.

    Each row goes to the nearest of ``times``.
    """
    subjects, visit = rows.subject.max() + 1, np.abs(rows.time[:, None] - times).argmin(axis=1)
    seen, arm = np.zeros((subjects, len(times)), bool), np.zeros(subjects, int)
    x = np.zeros((*seen.shape, rows.x.shape[1]))
    seen[rows.subject, visit], x[rows.subject, visit], arm[rows.subject] = True, rows.x, rows.arm
    return seen, x, arm, np.ones(subjects) if rows.weight is None else rows.weight[:subjects]


def pattern_counts(rows: Rows, times: Array) -> tuple[Array, Array]:
    """Patterns by visits, and the planned subjects as arms by patterns."""
    seen, _, arm, weight = on_grid(rows, times)
    patterns, (pattern,) = distinct_patterns(seen.T[None])
    counts = np.zeros((arm.max() + 1, len(patterns)))
    np.add.at(counts, (arm, pattern), weight)
    return patterns, counts


class Projection:
    """As in a real look, a planned row has the mean variance of its arm's nearest visits so far."""

    def __init__(self, equations: Equations, planned: PlannedRows) -> None:
        rows, self._functions = planned
        self._equations, self._times = equations, np.unique(rows.time)
        self._lags = lags_between(self._times, rows.visits)
        self._patterns, self._counts = pattern_counts(rows, self._times)
        seen, x, arm, weight = on_grid(rows, self._times)
        # Arms by visits by visits by columns by columns: the mean of x x', whatever the pattern.
        self._products = np.empty((len(self._counts), *self._lags.shape, *2 * x.shape[2:]))
        for code in range(len(self._counts)):
            own = weight * (arm == code)
            sums = np.tensordot(x * own[:, None, None], x, (0, 0)).swapaxes(1, 2)
            self._products[code] = sums / np.maximum(seen.T * own @ seen, 1e-300)[..., None, None]

    def cov(self, cells: Cells, solved: Solved) -> Array:
        """Trials by arms by arms, from the present look's cells and solution."""
        inverse = inverse_of_seen(self._equations.working(solved, self._lags), self._patterns)
        sd = np.sqrt(self._variances(cells, solved))
        precision = np.einsum("ag,tgvw->tavw", self._counts, inverse)
        precision *= sd[..., None] * sd[:, :, None]
        half = self._functions @ inverse_root(np.tensordot(precision, self._products, 3))[0]
        return half @ half.swapaxes(1, 2)

    def _variances(self, cells: Cells, solved: Solved) -> Array:
        """Trials by arms by planned visits."""
        equations = self._equations
        variance = variance_of(equations.family, equations.means(cells, solved.coefficients))
        member = (cells.arm[:, None] == np.arange(len(self._counts))[:, None]) * cells.count[
            :, None
        ]
        rows = member @ cells.seen.swapaxes(1, 2)
        means = member @ (variance * cells.seen).swapaxes(1, 2) / np.maximum(rows, 1e-300)
        patterns, pattern = distinct_patterns(rows.swapaxes(1, 2) > 0)
        found = np.ones((*pattern.shape, len(self._times)))
        for number, reached in enumerate(patterns):
            if reached.any():
                times, own = equations.times[reached], pattern == number
                joining = [np.interp(self._times, times, unit) for unit in np.eye(len(times))]
                found[own] = means[own][:, reached] @ np.array(joining)
        return found
