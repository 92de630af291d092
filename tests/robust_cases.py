"""Trials whose model is wrong, and binary and count trials, for tests and long simulations."""

import numpy as np

from seqmixed import Model, Plan, Scenario

COLUMNS = {"arm": "arm", "time": "t", "subject": "id"}
LINES = Model("y ~ arm * t", **COLUMNS)
ROBUST = Plan(LINES, control="c", spending="pocock", inference="robust")
VISITS = np.arange(7)
TOGETHER, STAGGERED = [2, 4, 6], [5, 9, 14]
UNEQUAL = {"c": 20, "a": 40, "b": 40}


def slopes(effect=0.0, subjects=30, slope_variance=0.1, **options):
    """Three arms at seven visits, with a random level and slope, and the looks that suit them."""
    settings = {"slopes": {"c": 0, "a": 0, "b": effect}, "cov_re": [[1, 0], [0, slope_variance]]}
    scenario = Scenario(subjects=subjects, visits=VISITS, **(settings | options))
    return scenario, STAGGERED if scenario.entry else TOGETHER


def _steeper(arm):
    return {name: [[1, 0], [0, 0.4 if name == arm else 0.1]] for name in "cab"}


_AR1 = {"correlation": 0.7, "structure": "ar1"}
_BEND = dict.fromkeys("cab", 3 * (1 - np.exp(-VISITS)))
# The arguments of `slopes`, in which no arm differs from another in its means.
NULLS = {
    "model right, 30 an arm": {},
    "model right, staggered": {"entry": 8},
    "model right, 6 an arm": {"subjects": 6},
    "6 an arm, slope variance 0.005": {"subjects": 6, "slope_variance": 0.005},
    "10 an arm, staggered, 30% dropout": {"subjects": 10, "entry": 8, "dropout": 0.3},
    "20:40:40, control's noise x3": {"subjects": UNEQUAL, "scale": {"c": 3, "a": 1, "b": 1}},
    "20:40:40, control's slope variance x4": {"subjects": UNEQUAL, "cov_re": _steeper("c")},
    "equal arms, one's slope variance x4": {"cov_re": _steeper("b")},
    "AR(1) 0.7": _AR1,
    "AR(1) 0.7, staggered": _AR1 | {"entry": 8},
    "random walk, staggered": {"covariance": np.minimum.outer(VISITS, VISITS) + 1, "entry": 8},
    "noise grows fourfold, staggered": {"sd": np.linspace(1, 4, 7), "entry": 8},
    "noise shrinks, staggered, 30% dropout": {
        "sd": np.linspace(4, 1, 7),
        "entry": 8,
        "dropout": 0.3,
    },
    "skewed (lognormal 0.8)": {"skewness": 3.69},
}
BEND = {
    "slopes": None,
    "means": _BEND,
    "subjects": 100,
    "dropout": {"c": 0.05, "a": 0.35, "b": 0.35},
}
MMRM = Model("y ~ arm * C(t)", **COLUMNS, covariance="unstructured", compare_at=6)


def gee(family, covariance=None, formula="y ~ arm * C(t)", **options):
    exposure = {"exposure": "weeks"} if family == "poisson" else {}
    settings = {"compare_at": 4} | exposure | options
    return Model(formula, **COLUMNS, family=family, covariance=covariance, **settings)


def events(family, last, subjects=40, **options):
    """Three arms at four visits with AR(1) outcomes, staggered entry and 15% dropout.

    The means rise in steps to ``last``, which is by arm.
    """
    means = {arm: np.linspace(last[0] * 0.75, end, 4) for arm, end in zip("cab", last, strict=True)}
    counts = {"exposure": [1, 1, 2, 2], "dispersion": 0.5} if family == "poisson" else {}
    settings = {"correlation": 0.6, "structure": "ar1", "entry": 8, "dropout": 0.15} | counts
    return Scenario(None, subjects, [1, 2, 3, 4], means=means, **(settings | options))


EVENT_LOOKS = [8, 10, 12]
