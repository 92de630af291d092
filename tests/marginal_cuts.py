"""Interim cuts of repeated-measures trials, with staggered entry, dropout and few completers.

`numpy.random.RandomState` never changes its stream, so stored answers stay valid.
"""

import numpy as np
import pandas as pd

from seqmixed import Model, SeqmixedError

WEEKS = np.array([1, 2, 4, 8, 12, 18])
FORMULAS = ("y ~ arm * C(week)", "y ~ base + arm * C(week)", "y ~ (base + arm) * C(week)")
COVARIANCES = (
    *[("unstructured", None)] * 4,
    ("toeplitz", None),
    ("heterogeneous-toeplitz", None),
    ("ar1", None),
    ("heterogeneous-ar1", None),
    ("compound-symmetry", None),
    ("heterogeneous-compound-symmetry", None),
    ("exponential", None),
    ("ar1", "~ 1"),
    ("exponential", "~ week"),
)


def repeated(subjects, weeks, seed, *, arms=2, completers=1.0, missed=0.0):
    """A trial whose first ``completers`` share of subjects has had every visit due."""
    rng, weeks = np.random.RandomState(seed), np.asarray(weeks)
    visits = len(weeks)
    lags = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
    shared, sd = rng.uniform(0, 0.6), 3 + np.linspace(0, rng.uniform(0, 3), visits)
    correlation = shared + (1 - shared) * rng.uniform(0, 0.8) ** lags
    errors = rng.normal(size=(subjects, visits)) @ np.linalg.cholesky(correlation).T * sd
    arm, base = np.arange(subjects) % arms, rng.normal(20, 4, subjects)
    y = 0.5 * base[:, None] + 0.2 * arm[:, None] * weeks + errors
    complete = np.arange(subjects) < round(completers * subjects)
    due = np.where(complete, visits, rng.randint(1, max(visits, 2), subjects))
    seen = (np.arange(visits) < due[:, None]) & (rng.uniform(size=y.shape) >= missed)
    seen[: 2 * arms] = True  # so that no cell is empty
    subject, visit = np.nonzero(seen)
    columns = {"id": subject, "arm": np.array(list("abcde"))[arm[subject]], "week": weeks[visit]}
    return pd.DataFrame(columns | {"base": base[subject].round(3), "y": y[seen].round(4)})


def cut(number):
    """The data of one cut, and the arguments of its model. Every other cut has few completers."""
    rng = np.random.RandomState(10_000 + number)
    weeks, subjects = WEEKS[: rng.randint(3, 7)], rng.randint(24, 61)
    completers = rng.randint(5, 13) / subjects if number % 2 else rng.uniform(0.4, 0.9)
    options = {"arms": rng.randint(2, 4), "missed": rng.choice([0, 0.1])}
    data = repeated(subjects, weeks, number, completers=completers, **options)
    covariance, random = COVARIANCES[number % len(COVARIANCES)]
    roles = {"formula": FORMULAS[number % 3], "arm": "arm", "time": "week", "subject": "id"}
    return data, roles | {"covariance": covariance, "random": random, "compare_at": int(weeks[-1])}


def against_nlme(answer):
    """How the fit of a cut compares with nlme's stored answer."""
    data, arguments = cut(answer["number"])
    try:
        fit = Model(**arguments).fit(data)
    except SeqmixedError:
        if "error" in answer:
            return "both refuse"
        # So few completers' last visit is fitted exactly by their predictors and earlier visits.
        visits = data.week.nunique()
        predictors = data.arm.nunique() + ("base" in arguments["formula"])
        few = (data.groupby("id").size() == visits).sum() < predictors + visits
        unbounded = few and arguments["covariance"] == "unstructured"
        return "unbounded, where nlme stops at a local optimum" if unbounded else "differs"
    if "error" in answer:
        return "nlme alone refuses"
    if fit.llf > answer["llf"] + 1e-4:
        return "higher likelihood"
    own = fit.compare("a", inference="satterthwaite").iloc[0]
    close = max(abs(own.estimate - answer["estimate"]), abs(own.se - answer["se_gls"]))
    return "agrees" if fit.llf > answer["llf"] - 1e-4 and close < 1e-3 * own.se else "differs"
