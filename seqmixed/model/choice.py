"""Which estimator fits a model. This is the only module that imports the estimators."""

from seqmixed.model.estimator import Estimator
from seqmixed.model.random_coefficients.estimator import RandomCoefficients
from seqmixed.model.specification import Specification


def estimator_of(model: Specification) -> Estimator:
    """The model's estimator."""
    return RandomCoefficients(model)
