"""The arguments of a scenario whose outcomes are binary or counts."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from seqmixed.errors import SeqmixedError, check_choice, check_number
from seqmixed.model.families import FAMILIES
from seqmixed.model.planned import check_by_arm
from seqmixed.planning.variances import check_by_visit

# Each argument that only some families have, with its default.
_OWN: dict[str, dict[str, Any]] = {
    "normal": {"scale": 1, "sd": None, "covariance": None, "cov_re": None, "skewness": 0},
    "poisson": {"exposure": None, "dispersion": 0},
}
_INSTEAD = {
    "binomial": "A binary outcome's variance follows from its mean; relate visits by correlation.",
    "poisson": "Give a count's extra variance as dispersion, and relate visits by correlation.",
    "normal": "For counts, give the model family='poisson'.",
}


def check_family(given: Mapping[str, Any]) -> dict[str, Any]:
    """From a scenario's arguments, whose means and variances have been checked."""
    checked: dict[str, Any] = {
        "skewness": check_number("skewness", given["skewness"], -20, 20, closed=True),
        "dispersion": check_by_arm("dispersion", given["dispersion"], 0, 20, closed=True),
    }
    if given["exposure"] is not None:
        check = partial(check_by_visit, visits=len(given["visits"] or (0,)), low=0)
        checked["exposure"] = check("exposure", given["exposure"])
    if given["family"] is not None:
        checked["family"] = check_choice("family", given["family"], FAMILIES)
        _check_suits(checked["family"], {**given, **checked})
    return checked


def _check_suits(family: str, given: Mapping[str, Any]) -> None:
    for owner, defaults in _OWN.items():
        for name, default in defaults.items():
            independent = name == "cov_re" and not np.any(given[name])
            if owner != family and given[name] != default and not independent:
                raise SeqmixedError(
                    f"{name} belongs to {owner} outcomes, and these are {family}. "
                    f"{_INSTEAD[family]}"
                )
    if family == "normal" or given["means"] is None:
        return
    means = np.array(list(given["means"].values()))
    if means.min() <= 0 or (family == "binomial" and means.max() >= 1):
        needed = "probabilities between 0 and 1" if family == "binomial" else "rates above 0"
        raise SeqmixedError(
            f"The means of {family} outcomes are {needed}, but these run from {means.min():g} to "
            f"{means.max():g}. Give them on that scale, without the link."
        )
