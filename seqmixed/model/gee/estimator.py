"""The estimator for binary and count outcomes."""

import numpy as np

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.estimates import Estimates
from seqmixed.model.estimator import Separation, Unfitted, VisitGrid, Working
from seqmixed.model.gee.batch import GeeBatch
from seqmixed.model.gee.expected import solution, working_model
from seqmixed.model.gee.fitted import Fitted, NoSolution
from seqmixed.model.gee.projection import Projection, pattern_counts
from seqmixed.model.gee.solver import Equations
from seqmixed.model.rows import PlannedRows, Rows
from seqmixed.model.specification import Specification
from seqmixed.model.truth import Truth
from seqmixed.notes import remark
from seqmixed.result import Array, count


class EstimatingEquations:
    """See `seqmixed.model.estimator.EstimatorWithLink`."""

    refuses_other_truths = False

    def __init__(self, model: Specification) -> None:
        self._model = model

    def fit(self, rows: Rows, functions: Array) -> Fitted:
        """Fit with the first working correlation on the model's list that converges."""
        failures: list[str] = []
        for structure in self._model.structures or (None,):
            try:
                fitted = Fitted(self._model.family, structure, rows)
            except Separation as error:
                raise Separation(self._separation(rows, error.rows), error.rows) from None
            except NoSolution as error:
                failures.append(str(error))
                continue
            if failures:
                text = f"{' '.join(failures)} The next on the list, {structure}, is used."
                fitted.notes = [remark("covariance-fallback", text, masked=True)]
            return fitted
        raise Unfitted(
            " ".join(failures),
            "Leave covariance out, for an independent working correlation, or wait for more data.",
        )

    def _separation(self, rows: Rows, separated: Array) -> str:
        values = listing(f"{value:g}" for value in np.unique(rows.y[separated]))
        where = ""
        times = np.unique(rows.time[separated])
        if self._model.time and not self._model.labelled and len(times) < len(np.unique(rows.time)):
            where = f" at {self._model.time} {listing(f'{time:g}' for time in times)}"
        return (
            f"There is separation: the formula predicts the outcome ({values}) of "
            f"{count(int(separated.sum()), 'row')}{where} perfectly, so a coefficient is infinite. "
            "That happens when an arm, a visit or a covariate's level has only one outcome so far. "
            "Merge such levels or take the term out of the formula, or wait for more data."
        )

    def _equations(self, population: Rows) -> Equations:
        return Equations(self._model.family, self._model.structures, population)

    def batch(self, grid: VisitGrid) -> GeeBatch:
        """A fitter for one batch of simulated trials."""
        if grid.known is not None:
            raise SeqmixedError(
                f"The variance of a {self._model.family} outcome depends on its unknown mean, so "
                "it cannot be known. Leave known_variances out."
            )
        return GeeBatch(self._equations(grid.population.rows), grid, self._model.by_visit)

    def at_truth(self, truth: Truth, population: Rows, planned: PlannedRows) -> Estimates:
        """The working model's covariance, as a look projects it. See `working_model`."""
        equations = self._equations(population)
        patterns = pattern_counts(planned.rows, equations.times)
        cov = Projection(equations, planned).cov(*solution(equations, truth, population, *patterns))
        return Estimates.exact(np.zeros(cov.shape[:2]), cov)

    def working_model(
        self, truth: Truth, population: Rows, patterns: Array, counts: Array
    ) -> Working:
        """The solution of the expected equations."""
        return working_model(self._equations(population), truth, population, patterns, counts)
