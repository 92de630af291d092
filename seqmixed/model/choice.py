"""Which estimator fits a model. This is the only module that imports the estimators."""

from seqmixed.model.estimator import Estimator
from seqmixed.model.gee.estimator import EstimatingEquations
from seqmixed.model.marginal.estimator import Marginal
from seqmixed.model.random_coefficients.estimator import RandomCoefficients
from seqmixed.model.specification import Specification


def estimator_of(model: Specification) -> Estimator:
    """The model's estimator."""
    if model.family != "normal":
        return EstimatingEquations(model)
    if model.structures or (model.mixed and model.variance == "by-arm"):
        return Marginal(model)
    return RandomCoefficients(model)
