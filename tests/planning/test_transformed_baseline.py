"""A transformed or renamed baseline is planned as the plain one is, or refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from seqmixed import Model, Plan, Scenario, SeqmixedError, design, sample_size, simulate
from seqmixed.planning.departures import null_scenario
from seqmixed.planning.planned_trial import PlannedTrial

COLUMNS = {"arm": "arm", "time": "week", "subject": "id"}
SCENARIO = Scenario(
    means={"c": [6, 6, 6], "a": [6, 5.8, 5.7]}, visits=[0, 4, 8], sd=1, correlation=0.8, subjects=60
)
AFTER_BASELINE = Scenario(
    means={"c": [0, 0], "a": [-0.2, -0.3]},
    visits=[4, 8],
    sd=0.4**0.5,
    correlation=0.5,
    subjects=60,
    covariates={"base": 0},
)
DECLARED = {"baseline": {"of": "y", "name": "start", "change": "delta"}}


def mmrm(left, covariate=None, **options):
    adjustment = f" + {covariate} * C(week)" if covariate else ""
    formula = f"{left} ~ arm * C(week){adjustment}"
    model = Model(formula, **COLUMNS, covariance="unstructured", compare_at=8)
    return Plan(model, control="c", **options)


def information(plan, scenario=SCENARIO):
    return PlannedTrial(plan, scenario, [8]).true_information(np.array([[0, 0, 60]] * 2))


@pytest.mark.parametrize(
    ("left", "covariate", "variance"),
    [
        ("np.log(y / base)", None, 0.4),  # 2 (1 - correlation)
        ("I(np.log(y) - log(base))", None, 0.4),
        ("np.log2((y + 1) / (base + 1))", None, 0.4),
        ("I(np.sqrt(y) - np.sqrt(base))", None, 0.4),
        ("np.log(y)", "np.log(base)", 0.36),  # 1 - correlation ** 2
        ("np.log(y / base)", "np.log10(base)", 0.36),
        ("np.log1p(y)", "np.log(base + 1)", 0.36),
    ],
)
def test_a_transformed_baseline_leaves_the_known_variance(left, covariate, variance):
    assert information(mmrm(left, covariate)) == pytest.approx(30 / variance)


def test_logarithms_may_be_negative_and_simulate_as_plain_values():
    scenario = SCENARIO.replace(means={"c": [0, 0, 0], "a": [0, -0.2, -0.3]})
    plans = mmrm("np.log(y / base)", "np.log(base)"), mmrm("chg", "base")
    logged, plain = (simulate(plan, scenario, [8], trials=20, seed=1) for plan in plans)
    assert_allclose(logged.table().iloc[:, 1:], plain.table().iloc[:, 1:], atol=1e-8)
    measured, values = logged.data(0), plain.data(0)
    assert_allclose(np.log(measured.y / measured.base), values.chg)
    assert_allclose(np.log(measured.base), values.base)


def test_a_baseline_named_as_a_logarithm_is_not_logged_again():
    scenario = SCENARIO.replace(baseline="log_base")
    assert information(mmrm("np.log(y)", "log_base"), scenario) == pytest.approx(30 / 0.36)
    assert information(mmrm("I(np.log(y) - log_base)"), scenario) == pytest.approx(30 / 0.4)


def test_an_unlogged_baseline_explains_less_of_a_logged_outcome():
    explained = 0.8**2 / np.expm1(1)  # a normal's squared correlation with its exponential
    assert information(mmrm("np.log(y)", "base")) == pytest.approx(30 / (1 - explained), rel=0.04)


@pytest.mark.parametrize(
    ("left", "covariate"),
    [
        ("I(y / base)", None),
        ("I(base - y)", None),
        ("I(100 * (y - base) / base)", "base"),
        ("I(np.log(y) - base)", None),
        ("I(chg / base)", None),
        ("np.arcsinh(y)", "np.arcsinh(base)"),
        ("pchg", "base"),
        ("pct_change", None),
    ],
)
def test_another_left_side_is_refused_and_can_be_planned_on_its_own_scale(left, covariate):
    plan = mmrm(left, covariate)
    with pytest.raises(SeqmixedError, match="of the left side itself"):
        design(plan, SCENARIO, [8])
    trial = PlannedTrial(plan, AFTER_BASELINE, [8])
    assert trial.true_information(trial.due[0]) == pytest.approx(30 / 0.4)


def test_a_change_from_an_unknown_column_is_refused():
    plan = mmrm("np.log(y / start)")
    with pytest.raises(SeqmixedError, match="baseline='start'"):
        information(plan)
    assert information(plan, SCENARIO.replace(baseline="start")) == pytest.approx(30 / 0.4)
    assert information(plan, SCENARIO.replace(covariates={"start": 0})) == pytest.approx(30)


def test_values_that_a_scale_cannot_have_are_refused_in_the_scenarios_terms():
    measured = SCENARIO.replace(means={"c": [900] * 3, "a": [900, 880, 860]})
    with pytest.raises(SeqmixedError, match="of the logarithms"):
        information(mmrm("np.log(y)", "np.log(base)"), measured)
    with pytest.raises(SeqmixedError, match="some of the scenario's subjects"):
        information(mmrm("y", "np.log(base)"), SCENARIO.replace(sd=5))


@pytest.mark.parametrize("term", ["np.log(x)", "np.log10(x / 4)", "np.sqrt(x)", "center(log(x))"])
def test_a_transformed_covariate_has_its_coefficient(term):
    scenario = Scenario(means={"c": 0, "a": 1}, covariates={"x": 3}, subjects=2000)
    model = Model(f"y ~ arm + {term}", "arm")
    fit = model.fit(scenario.generate(1, model))
    assert_allclose([fit.result.params.iloc[-1], fit.scale], [3, 1], rtol=0.05)


@pytest.mark.parametrize(
    ("named", "usual"),
    [(("delta", "start"), ("chg", "base")), (("y", "start"), ("y", "base")), (["delta"], ["chg"])],
)
def test_the_plans_own_names_serve_as_the_usual_ones(named, usual):
    plans = mmrm(*named, data=DECLARED), mmrm(*usual)
    own, plain = (design(plan, SCENARIO, [8]) for plan in plans)
    assert (own.power, own.fixed_power) == pytest.approx((plain.power, plain.fixed_power))
    assert_allclose(own.effects, plain.effects)


def test_the_plans_own_names_size_and_simulate():
    plans = mmrm("delta", "start", data=DECLARED), mmrm("chg", "base")
    assert len({sample_size(plan, SCENARIO, [8]).subjects for plan in plans}) == 1
    own, plain = (simulate(plan, SCENARIO, [8], trials=5, seed=1).data(0) for plan in plans)
    assert_allclose(own[["delta", "start"]], plain[["chg", "base"]])


def test_the_plans_baseline_holds_for_slopes_and_under_the_null():
    plan = Plan(Model("delta ~ start + arm * week", **COLUMNS), control="c", data=DECLARED)
    trial = PlannedTrial(plan, Scenario({"c": 0, "a": 1}, visits=range(4), cov_re=1), [3])
    for each in (trial, PlannedTrial(plan, null_scenario(trial), [3])):
        assert each.subjects.baseline[:3] == ("start", True, True)


def test_other_rows_than_the_plans_are_refused():
    kept = {"baseline": DECLARED["baseline"] | {"keep": True}}
    with pytest.raises(SeqmixedError, match="Leave keep out"):
        information(mmrm("delta", "start", data=kept))
    with pytest.raises(SeqmixedError, match="Start its visits at 0"):
        information(mmrm("delta", "start", data=DECLARED), SCENARIO.replace(visits=[-2, 0, 8]))
