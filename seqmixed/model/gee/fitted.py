"""One real fit by generalised estimating equations.

On the scale of the linear predictor it is generalised least squares with the working covariance
``scale * A^(-1/2) R A^(-1/2)``, where ``A`` holds the variance function at the fitted means.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.estimates import Estimates
from seqmixed.model.estimator import Separation, UsersDesign, Variances
from seqmixed.model.families import mean_of, variance_of, working_residuals
from seqmixed.model.gee.working import (
    ITERATIONS,
    TOLERANCE,
    at_their_limit,
    correlations,
    estimate_correlation,
)
from seqmixed.model.rows import Rows
from seqmixed.notes import Note
from seqmixed.result import Array


class NoSolution(SeqmixedError):
    """The equations do not converge under a working correlation."""


class Fitted:
    """See `seqmixed.model.estimator.Fitted`."""

    def __init__(self, family: str, structure: str | None, rows: Rows) -> None:
        self._family, self._rows, self._blocks = family, rows, list(rows.by_subject())
        self._offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
        self._structure: str | None = None
        self._correlation, self._scale = 0.0, 1.0
        self.notes: Sequence[Note] = ()
        self.coefficients = self._start()
        self._solve()  # under independence, which shows separation whatever the structure
        if structure is not None:
            self._structure = structure
            self._solve()
        self.variances = Variances(
            llf=np.nan,
            parameters=1 if structure is None else 2,
            scale=np.array([self._scale]),
            cov_re=np.zeros((1, 0, 0)),
            singular=False,
            structure=structure,
            correlation=self._correlation,
        )

    def _start(self) -> Array:
        """Least squares on the link of outcomes moved halfway to their mean."""
        y = (self._rows.y + self._rows.y.mean()) / 2
        link = np.log(y / (1 - y)) if self._family == "binomial" else np.log(y)
        return (link - self._offset) @ self._rows.x

    def _working_rows(self) -> Rows:
        predictor = self._rows.x @ self.coefficients + self._offset
        variance = variance_of(self._family, mean_of(self._family, predictor))
        if (separated := at_their_limit(variance, np.ones(len(variance), bool))).any():
            raise Separation("There is separation.", separated)
        residuals = working_residuals(self._family, self._rows.y, predictor)
        return replace(self._rows, y=residuals, predictor=predictor)

    def _solve(self) -> None:
        """Fisher scoring, with the scale and the correlation estimated anew at each step."""
        for _ in range(ITERATIONS):
            self._working = self._working_rows()
            self._estimate_nuisance(self._working)
            products = self.products(self._working)
            self._information = products[:-1, :-1]
            step = np.linalg.solve(self._information, products[:-1, -1])
            change = np.abs(self._rows.x @ step).max()
            self.coefficients = self.coefficients + step / max(change / 3, 1)
            if change < TOLERANCE:
                return
        raise NoSolution(f"The estimating equations do not converge under {self._structure}.")

    def _estimate_nuisance(self, working: Rows) -> None:
        pearson = working.y * np.sqrt(self._variance(working))
        self._scale = float(np.mean(pearson**2))
        if self._structure is None:
            return
        sums = np.zeros((2, len(working.visits) + 1))
        for block in self._blocks:
            first, second = np.triu_indices(block.shape[1], 1)
            lags = self._lags(working, block)[:, first, second].ravel()
            products = (pearson[block[:, first]] * pearson[block[:, second]]).ravel()
            sums += [np.bincount(lags, part, sums.shape[1]) for part in (products, None)]
        scaled, pairs = sums[:1, 1:] / self._scale, sums[1:, 1:]
        self._correlation = float(estimate_correlation(self._structure, scaled, pairs)[0])

    def _lags(self, rows: Rows, positions: Array) -> Array:
        """Subjects by rows by rows. Only AR(1) counts the visits that a subject lacks."""
        visit = np.broadcast_to(np.arange(positions.shape[1]), positions.shape)
        if self._structure == "ar1":
            visit = np.searchsorted(rows.visits, rows.time[positions])
        return np.abs(visit[:, :, None] - visit[:, None])

    def _between(self, lags: Array) -> Array:
        return correlations(self._structure, self._correlation, lags)

    def _variance(self, rows: Rows) -> Array:
        """By row. One that is only planned has the mean of its arm's nearest visit so far."""
        if rows.predictor is not None:
            return variance_of(self._family, mean_of(self._family, rows.predictor))
        seen, found = self._working, np.zeros(len(rows))
        variance = self._variance(seen)
        for arm in np.unique(rows.arm):
            times, visit = np.unique(seen.time[seen.arm == arm], return_inverse=True)
            means = np.bincount(visit, variance[seen.arm == arm]) / np.bincount(visit)
            found[rows.arm == arm] = np.interp(rows.time[rows.arm == arm], times, means)
        return found

    def estimates(self, functions: Array) -> Estimates:
        """With the working model's covariance, which only the sandwich makes valid."""
        cov = functions @ np.linalg.solve(self._information, functions.T)
        return Estimates.exact((functions @ self.coefficients)[None], cov[None])

    def products(self, rows: Rows) -> Array:
        """``D' V^-1 D``."""
        weight = self._variance(rows) / self._scale
        if rows.weight is not None:
            weight = weight * rows.weight[rows.subject]
        d = np.column_stack([rows.x, rows.y]) * np.sqrt(weight)[:, None]
        if self._structure is None:
            return d.T @ d
        total = np.zeros((d.shape[1],) * 2)
        for block in self._blocks if rows.subject is self._rows.subject else rows.by_subject():
            solved = np.linalg.solve(self._between(self._lags(rows, block)), d[block])
            total += np.tensordot(d[block], solved, ((0, 1), (0, 1)))
        return total

    def covariance(self, rows: Rows, positions: Array) -> Array:
        """Subjects by rows by rows, on the scale of the linear predictor."""
        sd = np.sqrt(self._scale / self._variance(rows.take(positions.ravel())))
        sd = sd.reshape(positions.shape)
        return sd[:, :, None] * self._between(self._lags(rows, positions)) * sd[:, None]

    def random_effects(self) -> Array:
        """There are none."""
        return np.zeros((self._rows.subject.max() + 1, 0))

    def result(self, design: UsersDesign) -> Any:
        """statsmodels' `GEE` results."""
        # statsmodels takes a second to import, and no look needs it.
        from seqmixed.model.gee.adapter import gee_result

        rows = self._rows.take(design.order)
        start = design.to_x @ self.coefficients
        return gee_result(design, rows, self._family, self._structure, self._correlation, start)
