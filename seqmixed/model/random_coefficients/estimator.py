"""The estimator for random effects by subject with independent errors, or for no random effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.estimates import Estimates
from seqmixed.model.estimator import UsersDesign, Variances, VisitGrid
from seqmixed.model.random_coefficients.batch import BatchFitter
from seqmixed.model.random_coefficients.coordinates import Coordinates
from seqmixed.model.random_coefficients.kenward_roger import estimate
from seqmixed.model.random_coefficients.moments import Components, Moments
from seqmixed.model.random_coefficients.reml import is_singular, optimise, restricted_log_likelihood
from seqmixed.model.rows import PlannedRows, Rows
from seqmixed.model.specification import Specification
from seqmixed.model.truth import Truth
from seqmixed.notes import Note, remark
from seqmixed.result import Array

_RESTART_SUBJECTS = 100  # second optima occur in samples that are small for their parameters


class RandomCoefficients:
    """See `seqmixed.model.estimator.Estimator`."""

    refuses_other_truths = True

    def __init__(self, model: Specification) -> None:
        self._model = model

    def fit(self, rows: Rows, functions: Array) -> "Fitted":
        """Fit real rows."""
        fitted = Fitted(self._model, rows)
        found = fitted.estimates(functions)
        if not found.determined[0]:
            raise SeqmixedError(
                "There is too little data to estimate the variance of the arms' effects: too few "
                "subjects have more than one visit. Wait for more data."
            )
        fitted.notes = _notes(fitted.variances.singular, bool(found.identified[0]))
        return fitted

    def batch(self, grid: VisitGrid) -> BatchFitter:
        """A fitter for one batch of simulated trials."""
        return BatchFitter(self._model, grid)

    def at_truth(self, truth: Truth, population: Rows, planned: PlannedRows) -> Estimates:
        """The covariance and degrees of freedom at the true variances."""
        coordinates = Coordinates.of(self._model, population)
        components = coordinates.true_components(truth, population)
        moments = coordinates.moments(planned.rows)
        moments.within[..., -1, -1] = 1  # they do not depend on the outcomes, so any will do
        return _estimates(self._model, moments, components, planned.functions)


def _estimates(
    model: Specification, moments: Moments, components: Components, functions: Array
) -> Estimates:
    found = estimate(moments, components, functions)
    return found if model.known_variance is None else Estimates.exact(found.effects, found.cov)


class Fitted:
    """One REML fit. See `seqmixed.model.estimator.Fitted`."""

    def __init__(self, model: Specification, rows: Rows) -> None:
        self._model, self.notes = model, _notes(singular=False, identified=True)
        # The outcomes are taken about their least squares fit, so that their origin cannot matter.
        self._least_squares = rows.y @ rows.x
        self._least_squares += (rows.y - rows.x @ self._least_squares) @ rows.x
        self._rows = replace(rows, y=rows.y - rows.x @ self._least_squares)
        self.coordinates = Coordinates.of(model, rows)
        self.moments = self.coordinates.moments(self._rows)
        self.components = self._optimum()
        products = self.moments.precision(self.components)[0]
        self._beta = np.linalg.solve(products[:-1, :-1], products[:-1, -1])
        self.coefficients = self._least_squares + self._beta
        self._last: tuple[Array, Estimates] | None = None
        scale, to_z, size = (
            self.components.scale[0],
            self.coordinates.to_z,
            len(self.components.psi[0]),
        )
        self.variances = Variances(
            llf=restricted_log_likelihood(self.moments, self.components),
            parameters=size * (size + 1) // 2 + (len(scale) if model.known_variance is None else 0),
            scale=scale,
            cov_re=scale[:, None, None] * (to_z @ self.components.psi @ to_z.T),
            singular=bool(is_singular(self.components.psi)[0]),
        )

    def _optimum(self) -> Components:
        subjects, size = self.moments.rank.any(axis=1).sum(), self.moments.root.shape[1]
        small = subjects <= _RESTART_SUBJECTS * max(size - 1, 1) ** 2
        components, converged = optimise(self.moments, restarts=small)
        if self._model.known_variance is not None:
            return components._replace(scale=np.full((1, 1), self._model.known_variance))
        if not converged[0]:
            raise SeqmixedError(
                "The REML fit has no optimum, because no residual variance is left: the outcomes "
                "lie exactly on each subject's curve, or are constant within an arm. Check the "
                "outcome, or simplify the model."
            )
        return components

    def estimates(self, functions: Array) -> Estimates:
        """The effects. The last answer is kept, since a look asks for it twice."""
        if self._last is None or not np.array_equal(self._last[0], functions):
            found = _estimates(self._model, self.moments, self.components, functions)
            effects = found.effects + functions @ self._least_squares
            self._last = functions, replace(found, effects=effects)
        return self._last[1]

    def products(self, rows: Rows) -> Array:
        """``D' V^-1 D``."""
        return self.coordinates.moments(rows).precision(self.components)[0]

    def covariance(self, rows: Rows, positions: Array) -> Array:
        """Subjects by rows by rows."""
        z = rows.z[positions] @ self.coordinates.to_z
        relative = z @ self.components.psi[0] @ z.swapaxes(1, 2) + np.eye(positions.shape[1])
        scale = self.components.scale[0, self.coordinates.stratum(rows.arm[positions[:, 0]])]
        return scale[:, None, None] * relative

    def random_effects(self) -> Array:
        """``psi Z' V^-1 r`` for each subject, in the formula's own columns."""
        rows, psi, to_z = self._rows, self.components.psi[0], self.coordinates.to_z
        residuals = rows.y - rows.x @ self._beta
        zz = self.coordinates.by_subject(rows, rows.z @ to_z).transpose(2, 0, 1)
        zr = self.coordinates.by_subject(rows, residuals[:, None]).transpose(2, 0, 1)
        return (psi @ np.linalg.solve(np.eye(len(psi)) + zz @ psi, zr))[..., 0] @ to_z.T

    def result(self, design: UsersDesign) -> Any:
        """statsmodels' results for a mixed model, or for least squares."""
        # statsmodels takes a second to import, and no look needs it.
        from seqmixed.model.random_coefficients import adapter

        if not self._model.mixed:
            strata = self.coordinates.stratum(self._rows.arm[design.order])
            return adapter.least_squares(design, self.components.scale[0], strata)
        return adapter.mixed(
            design,
            self.coefficients,
            estimate(self.moments, self.components, np.eye(len(self.coefficients))),
            self.components,
            self.coordinates.to_z,
            self.random_effects()[self._rows.subject[design.order]],
            self.variances.llf + design.llf_shift,
        )


def _notes(singular: bool, identified: bool) -> Sequence[Note]:
    notes = []
    if singular:
        text = "The fit is singular (a variance of 0 or a correlation of 1), but valid."
        notes.append(remark("singular-fit", text, masked=True))
    if not identified:
        text = (
            "These visits cannot separate the variance components. The effects and their standard "
            "errors stand, but the components, and information projected from them, are arbitrary."
        )
        notes.append(remark("components-arbitrary", text, masked=True))
    return notes
