"""Which estimator fits a model. This is the only module that imports the estimators."""

from seqmixed.model.estimator import Estimator, EstimatorWithLink
from seqmixed.model.gee.estimator import EstimatingEquations
from seqmixed.model.marginal.estimator import Marginal
from seqmixed.model.random_coefficients.estimator import RandomCoefficients
from seqmixed.model.robust_batch import WithSandwich
from seqmixed.model.specification import Specification


def estimator_with_link(model: Specification) -> EstimatorWithLink | None:
    """The estimator of a model whose variances depend on its means; None for any other."""
    return None if model.family == "normal" else EstimatingEquations(model)


def estimator_of(model: Specification, robust: bool = False) -> Estimator:
    """The model's estimator. With ``robust``, its simulated looks use the sandwich."""
    if model.family != "normal":
        return EstimatingEquations(model)
    if robust:
        return WithSandwich(estimator_of(model))
    if model.structures or (model.mixed and model.variance == "by-arm"):
        return Marginal(model)
    return RandomCoefficients(model)
