"""The analysis that is assumed for a plan whose estimates will come from elsewhere."""

from typing import Any

import numpy as np

from seqmixed.model.formula import quote
from seqmixed.model.model import Model
from seqmixed.planning.assumptions import Assumptions, truth_of


def stand_in_model(scenario: Assumptions) -> Model:
    """The usual model that fits the scenario: means, slopes, or an MMRM at the last visit."""
    truth = truth_of(scenario, scenario.arms)
    covariance = truth.covariance()
    options: dict[str, Any] = {"arm": "arm", "subject": "subject"}
    if np.ptp(covariance, axis=0).any():
        options["variance"] = "by-arm"
    names = [*(scenario.covariates or ()), *([scenario.baseline] if scenario.baseline else [])]
    terms = " + ".join(["arm", *map(quote, names)])
    if not scenario.repeated:
        return Model(f"y ~ {terms}", **options)
    if scenario.by_visit or truth.errors is not None:
        options["covariance"] = "unstructured"
    if scenario.by_visit:
        last = float(truth.visits[-1])
        return Model(f"y ~ ({terms}) * C(time)", time="time", compare_at=last, **options)
    return Model(f"y ~ ({terms}) * time", time="time", **options)
