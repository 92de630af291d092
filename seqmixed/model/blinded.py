"""A model's variances from rows whose arms are not known."""

import copy
from collections.abc import Sequence

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model import checks
from seqmixed.model.choice import estimator_of
from seqmixed.model.estimator import Fitted
from seqmixed.model.frame import Clean
from seqmixed.model.matrices import Matrices
from seqmixed.model.population import Population
from seqmixed.model.sample import Sample
from seqmixed.model.solution import Linear
from seqmixed.model.specification import Specification

_FEWEST = 4  # subjects


def fit_blinded(
    model: Specification, data: Clean, planned_visits: Sequence[float]
) -> tuple[Population, Fitted]:
    """Fit one mean and one set of variances to ``data``, whose rows are all in the first arm.

    The other arms' columns are then empty and drop out of the fit. They stay in the population, so
    that the fit can be projected to a planned design with every arm.
    """
    if model.arm in model.random_side.names():
        raise SeqmixedError(
            f"The random effects {model.random!r} differ by arm, so blinded data cannot estimate "
            "them. Review a copy of the plan whose model has common random effects."
        )
    frame, subject = data.frame, data.roles.subject
    if (frame[subject].nunique() if subject else len(frame)) < _FEWEST:
        raise SeqmixedError(f"A variance needs at least {_FEWEST} subjects. Review more data.")
    if model.has_slopes and frame[model.time].nunique() < 2:
        raise SeqmixedError("A slope needs at least two visits. Review more data.")
    pooled = copy.copy(model)
    if model.variance == "by-arm":
        pooled.variance = "pooled"
    population = Population(Matrices(pooled, data.roles, frame, None, planned_visits))
    checks.check_visit_grid(pooled, data, population.matrices.visits)
    outcome = population.matrices.outcome(frame)
    sample = Sample(population.matrices, frame, np.arange(len(frame)))
    effect = Linear.of(population.functions(pooled.target)[:1], sample.whitening)
    if effect.blind.any():
        raise SeqmixedError(
            f"These data cannot estimate the {model.estimand()} yet, or their variance. Review "
            "them when some subjects have had the visits that count."
        )
    rows = sample.present(outcome.to_numpy())
    if not np.ptp(rows.y):
        raise SeqmixedError(f"The outcome {outcome.name!r} never varies. Check the export.")
    return population, estimator_of(pooled).fit(rows, effect.functions)
