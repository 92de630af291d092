"""One real fit of a marginal model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from seqmixed.model.estimates import Estimates
from seqmixed.model.estimator import UsersDesign, Variances
from seqmixed.model.marginal.covariance import Covariance
from seqmixed.model.marginal.fallbacks import Settings, error_variances, singular, unit_z
from seqmixed.model.marginal.reml import Optimum
from seqmixed.model.marginal.structures import INDEPENDENT, Visits
from seqmixed.model.rows import Rows
from seqmixed.notes import Note
from seqmixed.result import Array

_SHOWN_VISITS = 100  # with more, times are irregular and no matrix of them all is made


class Standardised:
    """Rows in the units of the search, so that the user's units and origins cannot matter.

    The outcome is ``x @ offset + sd * y``, where ``y`` is a least squares residual of variance 1.
    """

    def __init__(self, rows: Rows, settings: Settings) -> None:
        self.rows, self.settings, self.to_z = rows, settings, unit_z(rows.z)
        self.offset = rows.x.T @ rows.y
        self.offset += rows.x.T @ (rows.y - rows.x @ self.offset)  # what rounding left
        residuals = rows.y - rows.x @ self.offset
        self.sd = float(np.sqrt(np.mean(residuals**2))) or 1.0
        self.visits = Visits.among(rows.time, rows.visits)
        scaled = replace(rows, y=residuals / self.sd, z=rows.z @ self.to_z)
        self.blocks = settings.blocks(scaled, self.visits)


class MarginalFit:
    """The optimum of one structure, in the outcome's units. See `Fitted` for the methods."""

    notes: Sequence[Note] = ()

    def __init__(self, data: Standardised, optimum: Optimum) -> None:
        self._rows, self._by_arm = data.rows, data.settings.by_arm
        self._offset, self._sd = data.offset, data.sd
        self._covariance, self._adjustment = optimum.covariance, optimum.adjustment
        self._to_z = data.to_z[:, : optimum.covariance.g.shape[2]]
        self.identified = not optimum.adjustment.flat.any()
        self.coefficients = data.offset + data.sd * optimum.adjustment.beta[0]
        self.variances = self._variances(float(optimum.deviance[0]))

    def _variances(self, deviance: float) -> Variances:
        covariance, structure, unit = self._covariance, self._covariance.structure, self._sd**2
        residual_df = len(self._rows) - len(self.coefficients)
        named = structure.name != INDEPENDENT
        shown = named and len(structure.visits.times) <= _SHOWN_VISITS
        return Variances(
            llf=-(deviance + residual_df * np.log(2 * np.pi * unit)) / 2,
            parameters=covariance.size * covariance.strata,
            scale=unit * error_variances(covariance)[0],
            cov_re=unit * self._to_z @ covariance.g[0] @ self._to_z.T,
            singular=bool(singular(covariance)[0]),
            structure=structure.name if named else None,
            visits=structure.visits.times if shown else None,
            by_visit=unit * structure.whole(covariance.theta[0]) if shown else None,
        )

    def estimates(self, functions: Array) -> Estimates:
        """The effects, as a batch of one trial."""
        found = self._adjustment.estimates(self._sd * functions)
        return replace(found, effects=found.effects + functions @ self._offset)

    def covariance(self, rows: Rows, positions: Array) -> Array:
        """Subjects by rows by rows: the fitted ``V`` of one part of ``rows.by_subject()``."""
        return self._matrices(self._covariance.extended(rows.time, rows.visits), rows, positions)

    def _matrices(self, covariance: Covariance, rows: Rows, positions: Array) -> Array:
        found = np.empty((*positions.shape, positions.shape[1]))
        strata = rows.arm[positions[:, 0]] * self._by_arm
        for stratum in np.unique(strata).tolist():
            own = positions[strata == stratum]
            z = rows.z[own] @ self._to_z
            found[strata == stratum] = covariance.at_times(stratum, rows.time[own], z)[0]
        return self._sd**2 * found

    def products(self, rows: Rows) -> Array:
        """``D' V^-1 D`` with ``D = [x y]``, for any rows of the trial, at the fitted variances."""
        covariance = self._covariance.extended(rows.time, rows.visits)
        data = np.column_stack([rows.x, rows.y])
        if rows.weight is not None:
            data *= np.sqrt(rows.weight[rows.subject])[:, None]
        total = np.zeros((data.shape[1],) * 2)
        for positions in rows.by_subject():
            root = np.linalg.cholesky(self._matrices(covariance, rows, positions))
            white = (np.linalg.inv(root) @ data[positions]).reshape(-1, len(total))
            total += white.T @ white
        return total

    def random_effects(self) -> Array:
        """Subject codes by random effects: ``G Z' V^-1 (y - X beta)``."""
        rows = self._rows
        residuals = rows.y - rows.x @ self.coefficients
        found = np.zeros((rows.subject.max() + 1, rows.z.shape[1]))
        for positions in rows.by_subject():
            matrices = self._matrices(self._covariance, rows, positions)
            weighted = np.linalg.solve(matrices, residuals[positions, None])
            g = self.variances.cov_re[rows.arm[positions[:, 0]] * self._by_arm]
            predicted = g @ rows.z[positions].swapaxes(1, 2) @ weighted
            found[rows.subject[positions[:, 0]]] = predicted[..., 0]
        return found

    def result(self, design: UsersDesign) -> Any:
        """Generalised least squares at the fitted covariance, as a statsmodels result."""
        # statsmodels takes a second to import, and no look needs it.
        from seqmixed.model.marginal.gls import BlockGLS

        place = np.argsort(design.order)  # of each fitted row among the user's
        parts = list(self._rows.by_subject())
        matrices = [self._matrices(self._covariance, self._rows, part) for part in parts]
        whiteners = [np.linalg.inv(np.linalg.cholesky(matrix)) for matrix in matrices]
        places = [place[part] for part in parts]
        sigma, whitener = _sparse(matrices, places), _sparse(whiteners, places)
        return BlockGLS(design.outcome, design.fixed, sigma, whitener).fit()


def _sparse(matrices: list[Array], places: list[Array]) -> Any:
    """The rows-by-rows matrix that has each subject's matrix at the subject's ``places``."""
    row = np.concatenate([np.repeat(part.ravel(), part.shape[1]) for part in places])
    column = np.concatenate([np.tile(part, part.shape[1]).ravel() for part in places])
    return sparse.csr_array((np.concatenate([m.ravel() for m in matrices]), (row, column)))
