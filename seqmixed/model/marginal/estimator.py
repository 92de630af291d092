"""The estimator for a covariance structure, or for random effects that differ by arm."""

from seqmixed.model.estimates import Estimates
from seqmixed.model.estimator import Unfitted, VisitGrid
from seqmixed.model.marginal.batch import MarginalBatch
from seqmixed.model.marginal.expected import at_truth
from seqmixed.model.marginal.fallbacks import Settings, choose, fit_structure
from seqmixed.model.marginal.fitted import MarginalFit, Standardised
from seqmixed.model.marginal.structures import INDEPENDENT
from seqmixed.model.marginal.wording import Failure, notes_on, reasons, remedy
from seqmixed.model.rows import PlannedRows, Rows
from seqmixed.model.specification import Specification
from seqmixed.model.truth import Truth
from seqmixed.result import Array

_SIMPLE = ("ar1", "compound-symmetry", "exponential")  # fallbacks that a refusal may offer


class Marginal:
    """REML for the covariance ``Z G Z' + R`` of a subject's rows. See `Estimator`."""

    refuses_other_truths = False

    def __init__(self, model: Specification) -> None:
        self._model = model
        self._settings = Settings(model.structures or (INDEPENDENT,), model.variance == "by-arm")

    def fit(self, rows: Rows, functions: Array) -> MarginalFit:
        """Fit the first structure that has an optimum, and fixes the variance of these effects."""
        data = Standardised(rows, self._settings)
        failures: list[Failure] = []
        for name in self._settings.structures:
            optimum = fit_structure(data.blocks, name, data.visits)
            if optimum is not None and optimum.adjustment.estimates(functions).determined[0]:
                fit = MarginalFit(data, optimum)
                fit.notes = notes_on(self._model, data, fit, failures)
                return fit
            failures.append(Failure(name, optimum is not None))
        working = self._working(data, functions)
        raise Unfitted(reasons(self._model, data, failures), remedy(failures, working))

    def _working(self, data: Standardised, functions: Array) -> str | None:
        """A simple structure that the model does not list, and that fits these data."""
        if not self._model.structures:
            return None
        names = [name for name in _SIMPLE if name not in self._model.structures]
        if self._model.labelled:
            names = [name for name in names if name != "exponential"]
        elif len(data.visits.times) > len(data.rows) / 4:  # lags mean little at irregular times
            names.reverse()
        found = choose(data.blocks, names, data.visits, functions[None])
        return names[found[0].rank] if found else None

    def batch(self, grid: VisitGrid) -> MarginalBatch:
        """A fitter for one batch of simulated trials."""
        return MarginalBatch(self._settings, grid)

    def at_truth(self, truth: Truth, population: Rows, planned: PlannedRows) -> Estimates:
        """The covariance and degrees of freedom that a fit of ``planned`` has on average."""
        return at_truth(self._settings, truth, planned)
