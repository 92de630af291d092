"""Solve the estimating equations of many trials side by side, as `fitted` does for one.

The axes are those of `seqmixed.model.cells`.
"""

from typing import NamedTuple

import numpy as np

from seqmixed.model.batch_sandwich import each_times
from seqmixed.model.cells import Cells
from seqmixed.model.families import link_of, mean_of, variance_of
from seqmixed.model.gee.working import (
    ITERATIONS,
    TOLERANCE,
    at_their_limit,
    correlations,
    estimate_correlation,
)
from seqmixed.model.rows import Rows
from seqmixed.result import Array


class Data(NamedTuple):
    """Each cell's ``mean`` outcomes, and their mean ``scatter`` about it (None for one subject).

    ``filler`` is added to the information, to hold the coefficients that no row bears on.
    """

    cells: Cells
    mean: Array
    scatter: Array | None
    filler: Array

    def take(self, trials: Array) -> "Data":
        """The data of some of the trials."""
        scatter = None if self.scatter is None else self.scatter[trials]
        return Data(self.cells.take(trials), self.mean[trials], scatter, self.filler[trials])


class Solved(NamedTuple):
    """By trial. ``rank`` is the place of the working structure on the model's list; -1 for none."""

    coefficients: Array
    scale: Array
    correlation: Array
    rank: Array

    def take(self, trials: Array) -> "Solved":
        """The solutions of some of the trials."""
        return Solved(*(part[trials] for part in self))


class Equations:
    """A model's estimating equations on the visits of ``population``, as in `VisitGrid`."""

    def __init__(self, family: str, structures: tuple[str, ...], population: Rows) -> None:
        first = population.subject == 0
        self.family, self.structures = family, structures or (None,)
        self.times = population.time[first]
        self._lags = lags_between(self.times, population.visits)
        self.offset = np.zeros((first.sum(), 1))
        if population.offset is not None:
            self.offset = population.offset[first, None]

    def means(self, cells: Cells, coefficients: Array) -> Array:
        """Trials by visits by cells; one half where nothing is seen."""
        predictor = cells.times(coefficients[:, None])[:, 0] + self.offset
        return np.where(cells.seen, mean_of(self.family, np.clip(predictor, -99, 99)), 0.5)

    def working(self, solved: Solved, lags: Array | None = None) -> Array:
        """Trials by 1 by visits by visits: the scale times the working correlation."""
        lags = self._lags if lags is None else lags
        found = np.zeros((len(solved.rank), *lags.shape))
        for rank, structure in enumerate(self.structures):
            own = solved.rank == rank
            found[own] = correlations(structure, solved.correlation[own, None, None], lags)
        return (solved.scale[:, None, None] * found)[:, None]

    def precision(self, cells: Cells, solved: Solved) -> Array:
        """As `Cells.precision`, on the scale of the linear predictor."""
        sd = np.sqrt(variance_of(self.family, self.means(cells, solved.coefficients)))
        return cells.precision(self.working(solved)) * sd[:, :, None] * sd[:, None]

    def solve(self, data: Data) -> Solved:
        """Under independence, which shows separation, and then under the first that converges."""
        start = self._score(data, None, self._start(data))
        if self.structures == (None,):
            return start
        found = Solved(*(part.copy() for part in start))
        found.rank[:] = -1
        for rank, structure in enumerate(self.structures):
            left = np.flatnonzero((start.rank == 0) & (found.rank < 0))
            if len(left):
                own = self._score(data.take(left), structure, start.coefficients[left])
                own = own._replace(rank=np.where(own.rank == 0, rank, -1))
                for whole, part in zip(found, own, strict=True):
                    whole[left] = part
        return found

    def _start(self, data: Data) -> Array:
        """Least squares on the link of outcomes moved halfway to their mean."""
        cells = data.cells
        rows = cells.seen * cells.count[:, None]
        overall = (rows * data.mean).sum(axis=(1, 2)) / np.maximum(rows.sum(axis=(1, 2)), 1e-9)
        most = 1 - 1e-9 if self.family == "binomial" else np.inf
        link = link_of(self.family, np.clip((data.mean + overall[:, None, None]) / 2, 1e-9, most))
        totals = cells.transposed_times(rows * (link - self.offset))
        return _solve(unweighted(cells) + data.filler, totals)

    def _score(self, data: Data, structure: str | None, start: Array) -> Solved:
        """Fisher scoring, with the scale and the correlation estimated anew at each step."""
        count = len(start)
        found = Solved(start.copy(), np.ones(count), np.zeros(count), np.full(count, -1))
        going, moving = np.arange(count), np.ones(count, bool)
        for _ in range(ITERATIONS):
            means = self.means(data.cells, found.coefficients[going])
            moving &= ~self.separated(data.cells, means).any(axis=(1, 2))
            if not moving.all():
                kept = np.flatnonzero(moving)
                if not len(kept):
                    break
                going, data, means = going[kept], data.take(kept), means[kept]
            step, found.scale[going], found.correlation[going] = self._step(data, structure, means)
            change = np.abs(data.cells.times(step[:, None])[:, 0] * data.cells.seen).max(
                axis=(1, 2)
            )
            found.coefficients[going] += step / np.maximum(change / 3, 1)[:, None]
            found.rank[going[change < TOLERANCE]] = 0
            moving = change >= TOLERANCE
        return found

    def separated(self, cells: Cells, means: Array) -> Array:
        """Trials by visits by cells: where the `means` have run to their limit."""
        variance = variance_of(self.family, means).reshape(len(means), -1)
        return at_their_limit(variance, cells.seen.reshape(len(means), -1)).reshape(means.shape)

    def _step(self, data: Data, structure: str | None, means: Array) -> tuple[Array, Array, Array]:
        """The change of the coefficients, the scale and the correlation."""
        cells, sd = data.cells, np.sqrt(variance_of(self.family, means))
        count, per_sd = cells.count[:, None], cells.seen / sd
        pearson = (data.mean - means) * per_sd
        products = (pearson * count) @ pearson.swapaxes(1, 2)  # trials, visits, visits
        if data.scatter is not None:
            products += np.einsum("tvwu,tvu,twu->tvw", data.scatter, per_sd * count, per_sd)
        pairs = (cells.seen * count) @ cells.seen.swapaxes(1, 2).astype(float)
        scale = np.maximum(np.einsum("tvv->t", products) / np.einsum("tvv->t", pairs), 1e-300)
        correlation = self._correlation(structure, products / scale[:, None, None], pairs, cells)
        matrix = correlations(structure, correlation[:, None, None], self._lags)
        inverse = cells.precision(np.broadcast_to(matrix, products.shape)[:, None])
        score = cells.transposed_times(each_times(inverse, pearson[:, None])[:, 0] * sd * count)
        information = cells.information(inverse * sd[:, :, None] * sd[:, None])
        return _solve(information + data.filler, score), scale, correlation

    def _correlation(
        self, structure: str | None, products: Array, pairs: Array, cells: Cells
    ) -> Array:
        """From sums as trials by visits by visits."""
        by_lag = np.triu(self._lags)[..., None] == np.arange(1, self._lags.max() + 1)
        products, pairs = (np.tensordot(part, by_lag, 2) for part in (products, pairs))
        if structure not in (None, "ar1"):  # its limit depends on a subject's number of rows alone
            longest = cells.seen.sum(axis=1).max(axis=1, keepdims=True) - 1
            place = np.arange(1, by_lag.shape[2] + 1) == longest
            products, pairs = (part.sum(axis=1)[:, None] * place for part in (products, pairs))
        return estimate_correlation(structure, products, pairs)


def lags_between(times: Array, planned: Array) -> Array:
    """Visits by visits, counted along the ``planned`` times."""
    place = np.searchsorted(planned, times)
    return np.abs(place[:, None] - place)


def unweighted(cells: Cells) -> Array:
    """``X'X`` by trial."""
    return cells.information(np.eye(cells.seen.shape[1])[..., None] * cells.seen[:, None])


def _solve(matrices: Array, vectors: Array) -> Array:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]
