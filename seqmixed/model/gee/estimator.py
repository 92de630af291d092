"""The estimator for binary and count outcomes."""

from typing import NoReturn

import numpy as np

from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.estimator import VisitGrid
from seqmixed.model.gee.fitted import Fitted, NoSolution
from seqmixed.model.rows import PlannedRows, Rows
from seqmixed.model.specification import Specification
from seqmixed.model.truth import Truth
from seqmixed.notes import remark
from seqmixed.result import Array, count


class EstimatingEquations:
    """See `seqmixed.model.estimator.Estimator`."""

    def __init__(self, model: Specification) -> None:
        self._model = model

    def fit(self, rows: Rows, functions: Array) -> Fitted:
        """Fit with the first working correlation on the model's list that converges."""
        failures: list[str] = []
        for structure in self._model.structures or (None,):
            try:
                fitted = Fitted(self._model.family, structure, rows)
            except NoSolution as error:
                if error.separated is not None:
                    raise SeqmixedError(self._separation(rows, error.separated)) from None
                failures.append(str(error))
                continue
            if failures:
                text = f"{' '.join(failures)} The next on the list, {structure}, is used."
                fitted.notes = [remark("covariance-fallback", text, masked=True)]
            return fitted
        raise SeqmixedError(
            f"{' '.join(failures)} Leave covariance out, for an independent working correlation, "
            "or wait for more data."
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

    def batch(self, grid: VisitGrid) -> NoReturn:
        """Scenarios are normal, so there is nothing to fit."""
        raise SeqmixedError(
            "A scenario has normal outcomes, so it cannot plan a model with a family."
        )

    def at_truth(self, truth: Truth, population: Rows, planned: PlannedRows) -> NoReturn:
        """As `batch`."""
        self.batch(VisitGrid(planned))
