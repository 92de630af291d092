"""A design from a binary or count pilot allows for what the pilot's covariates do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from seqmixed import Model, Plan, Scenario, SeqmixedError, design

COLUMNS = {"arm": "arm", "time": "week", "subject": "id"}


def standard_error(model, scenario):
    looks = [1] if model.time is None else [scenario.visits[-1]]
    return design(Plan(model, control="c"), scenario, looks).table().information[0] ** -0.5


def pilot(predictor, family, subjects=2000):
    """With a skewed ``x``, a rare ``high`` and unequal exposures, which no scenario has."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"arm": np.resize(["c", "a"], subjects)})
    frame["x"] = rng.lognormal(3, 0.8, subjects)
    frame["high"] = (rng.random(subjects) < 0.15).astype(int)
    frame["weeks"] = rng.uniform(0.5, 3, subjects)
    linear = predictor(frame) + 0.5 * (frame.arm == "a")
    if family == "binomial":
        return frame.assign(y=(rng.random(subjects) < expit(linear)).astype(int))
    return frame.assign(y=rng.poisson(frame.weeks * np.exp(linear) * rng.gamma(4, 0.25, subjects)))


@pytest.mark.parametrize(
    ("family", "terms", "predictor"),
    [
        ("binomial", "np.log(x)", lambda d: 2 * np.log(d.x) - 7),
        ("binomial", "np.sqrt(x) + C(high)", lambda d: 0.6 * d.x**0.5 - 2 * d.high - 3),
        ("binomial", "C(high)", lambda d: 3.5 * d.high - 3),
        ("poisson", "np.log(x)", lambda d: 0.7 * np.log(d.x) - 1),
        ("poisson", "C(high)", lambda d: 2 * d.high),
    ],
)
def test_a_design_has_the_pilots_effect_and_error(family, terms, predictor):
    exposure = "weeks" if family == "poisson" else None
    model = Model(f"y ~ arm + {terms}", "arm", family=family, exposure=exposure)
    fit = model.fit(pilot(predictor, family))
    found, own = design(Plan(model, control="c"), Scenario.from_fit(fit), [1]), fit.compare("c")
    assert found.effects["a"] - found.effects["c"] == pytest.approx(own.estimate[0])
    assert found.table().information[0] ** -0.5 == pytest.approx(own.se[0], rel=0.04)


@pytest.mark.parametrize(
    ("family", "structure", "means", "coefficient"),
    [("binomial", "compound-symmetry", (0.4, 0.6), 2), ("poisson", "ar1", (2, 1.5), 0.6)],
)
def test_repeated_outcomes_give_back_the_truths_error(family, structure, means, coefficient):
    model = Model("y ~ arm + x", **COLUMNS, family=family, covariance=structure, compare_at=3)
    truth = Scenario(
        means={"c": [means[0]] * 3, "a": [means[1]] * 3},
        visits=[1, 2, 3],
        correlation=0.5,
        structure=structure,
        covariates={"x": coefficient},
        dispersion=0.3 if family == "poisson" else 0,
        subjects=1000 if family == "binomial" else 8000,  # counts have a long tail
    )
    found = Scenario.from_fit(model.fit(truth.generate(1, model)))
    assert standard_error(model, found) == pytest.approx(standard_error(model, truth), rel=0.03)
    if family == "binomial":
        assert_allclose([found.covariates["x"], found.correlation], [2, 0.5], rtol=0.08)


@pytest.mark.parametrize("slope", [0.5, 1.3])
def test_counts_with_a_covariate_have_the_lognormals_variance(slope):
    scenario = Scenario(means={"c": 2, "a": 1}, covariates={"x": slope}, dispersion=0.5)
    variance = ((1 / 2 + 1) * np.exp(-(slope**2) / 2) + 2 * 0.5 * np.exp(slope**2)) / 50
    found = standard_error(Model("y ~ arm + x", "arm", family="poisson"), scenario)
    assert found == pytest.approx(variance**0.5, rel=0.002)


def test_a_term_that_cannot_have_an_effect_is_refused_and_its_column_is_not():
    frame = pilot(lambda d: 3.0 * (d.x > 20) - 1.5, "binomial", 600)
    with pytest.raises(SeqmixedError, match="a numeric column"):
        Scenario.from_fit(Model("y ~ arm + C(x > 20)", "arm", family="binomial").fit(frame))
    model = Model("y ~ arm + over", "arm", family="binomial")
    fit = model.fit(frame.assign(over=1.0 * (frame.x > 20)))
    scenario = Scenario.from_fit(fit)
    assert standard_error(model, scenario) == pytest.approx(fit.compare("c").se[0], rel=0.04)
    with pytest.raises(SeqmixedError, match="adjusted for 'over'"):
        standard_error(Model("y ~ arm", "arm", family="binomial"), scenario)


def test_a_pilots_visits_may_be_labels():
    options = {"family": "binomial", "compare_at": "Week 8", "visits": ["Week 4", "Week 8"]}
    model = Model("y ~ arm * week", **COLUMNS, **options)
    truth = Scenario(means={"c": [0.4, 0.4], "a": [0.5, 0.6]}, visits=[4, 8], correlation=0.3)
    fit = model.fit(truth.generate(1, model))
    assert_allclose(pd.DataFrame(Scenario.from_fit(fit).means), fit.curves(options["visits"]))
