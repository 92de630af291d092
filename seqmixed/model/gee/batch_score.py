"""The score test of `seqmixed.model.score`, for one look at a batch of simulated trials."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqmixed.model.batch_sandwich import Weighted, joined
from seqmixed.model.cells import Cells
from seqmixed.model.gee.solver import Equations, Solved
from seqmixed.model.score import ScoreEstimates, mean_and_variance, nearest_null
from seqmixed.result import Array


class FittedGroup(NamedTuple):
    """Some trials' fits. ``y`` is trials by visits by subjects; ``cov`` is the coefficients'."""

    cells: Cells
    y: Array
    solved: Solved
    cov: Array


class BatchScore:
    """A `ScoreTest` of the trials of these groups, in their order."""

    def __init__(
        self, equations: Equations, functions: Array, groups: Sequence[FittedGroup]
    ) -> None:
        self._equations, self._functions, self._groups = equations, functions, groups
        self._known: dict[bytes, ScoreEstimates] = {}

    def __call__(self, weights: Array, values: Array) -> ScoreEstimates:
        key = weights.tobytes() + values.tobytes()
        if key not in self._known:
            self._known[key] = joined([self._test(own, weights, values) for own in self._groups])
        return self._known[key]

    def _test(self, group: FittedGroup, weights: Array, values: Array) -> ScoreEstimates:
        equations, cells, functions = self._equations, group.cells, weights @ self._functions
        null = nearest_null(group.solved.coefficients, group.cov, functions, values)
        predictor = cells.times(null[:, None])[:, 0] + equations.offset
        mean, variance = mean_and_variance(equations.family, predictor)
        sd = np.sqrt(variance)
        precision = cells.precision(equations.working(group.solved)) * sd[:, :, None] * sd[:, None]
        weighted = Weighted(cells, precision, functions)
        residuals = (group.y - cells.spread(mean)) / cells.spread(variance)
        step = weighted.coefficients(residuals)
        left = residuals - cells.spread(cells.times(step[:, None])[:, 0])
        found, scores = weighted.estimates(step @ functions.T, left)
        own = np.einsum("tumm->tmu", found.own)  # trials, contrasts, cells
        by_cell = np.broadcast_to(weights[:, cells.arm].swapaxes(0, 1), own.shape)
        return ScoreEstimates.of(found.effects, scores, cells.spread(own), cells.spread(by_cell))
