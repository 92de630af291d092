import numpy as np
import pytest
from common import (
    CHICK_MODEL,
    GROWTH,
    MEANS,
    chicks,
    equicorrelation,
    growth,
    reference,
    within_error,
)
from numpy.testing import assert_allclose
from scipy import stats

from seqmixed import (
    Futility,
    Model,
    Plan,
    Scenario,
    SeqmixedError,
    boundaries,
    design,
    fixed_size,
    sample_size,
    simulate,
)

# Cerutti (1998), Tables 3.5, 3.6 and 3.8, recomputed from a million runs with known variances:
# slopes, looks, spending, then percentages of observations used and of rejecting any, a and b.
CERUTTI = [
    ([1, 1.4, 1.3], [4, 9], "remaining(2)", [87.3, 48.6, 38.9, 18.9]),
    ([1, 1.5, 1.6], [2, 4, 7, 9], "remaining(2)", [61.3, 85.1, 37.8, 66.9]),
    ([1, 1.4, 1.3], [1, 2, 4, 9], "pocock", [79.4, 45.5, 34.8, 16.3]),
    ([1, 1.4, 1.3], [1, 2, 4, 9], "obf-total", [90.9, 48.6, 39.0, 18.6]),
]


@pytest.mark.parametrize(("slopes", "looks", "spending", "expected"), CERUTTI)
def test_ceruttis_designs_by_integration_and_simulation(slopes, looks, spending, expected):
    plan = Plan(GROWTH, control="c", spending=spending, procedure="stop", inference="normal")
    found = design(plan, growth(slopes), looks)
    values = [found.expected_observations / 1500, found.power, *found.power_each]
    assert_allclose(100 * np.array(values), expected, atol=0.25)
    run = simulate(plan, growth(slopes), looks, 4000, seed=1, known_variances=True)
    for name, value in zip(
        ("share of observations", "power", "reject a - c", "reject b - c"), expected, strict=True
    ):
        within_error(run, name, value / 100)


def test_information_by_look():
    """Cerutti's Table 3.3, with its information row recomputed."""
    table = design(Plan(GROWTH, control="c"), growth([1, 1.4]), [1, 2, 4, 6, 9]).table()
    assert_allclose(table.information_fraction, [0.34, 0.67, 0.92, 0.98, 1], atol=0.005)
    assert_allclose(table.df, 98)


def test_one_look_has_the_closed_form():
    found = sample_size(Plan(GROWTH, control="c", inference="normal"), growth([1, 1.4]), [9], 0.9)
    assert (found.subjects, found.total) == (133, 2660)
    drift = 0.4 / (2 * (1 + 1 / 82.5) / 133) ** 0.5
    assert found.power == pytest.approx(stats.norm.sf(1.959964 - drift), abs=1e-6)
    assert found.fixed_power == pytest.approx(found.chi_square_power)


@pytest.mark.parametrize(
    "case", reference("rpact")["cases"][::2] + reference("rpact")["cases"][1:8:2]
)
def test_inflation_factors_agree_with_rpact(case):
    rule = Futility(bounds=case["bounds"], binding=case["binding"]) if "bounds" in case else None
    if "beta_spending" in case:
        rule = Futility(beta=0.1, spending=case["beta_spending"], binding=case["binding"])
    options = {key: case[key] for key in ("sides", "spending", "fractions")}
    plan = Plan(
        MEANS,
        control="c",
        alpha=0.025 * case["sides"],
        futility=rule,
        inference="normal",
        **options,
    )
    found = sample_size(plan, Scenario(means={"c": 0, "a": 0.3}), case["fractions"])
    assert found.inflation == pytest.approx(case["inflation"], abs=1e-4)


def test_one_look_sizes_are_those_of_the_t_and_f_tests():
    """Guenther's example in Yang (2008): 22 an arm, with power 0.8114."""
    scenario = Scenario(means={"a": 0, "b": 0, "c": 0.841621})
    found = sample_size(Plan(MEANS, contrasts="omnibus"), scenario, [1], 0.8)
    assert (found.subjects, round(found.power, 4)) == (22, 0.8114)
    two = sample_size(Plan(MEANS, control="a"), Scenario(means={"a": 0, "b": 1.5}), [1], 0.9)
    assert two.subjects == fixed_size([0, 1.5], power=0.9).subjects == 11


def test_power_for_any_of_several_agrees_with_scipys_integral():
    plan = Plan(MEANS, control="c", inference="normal", spending="pocock", sides=1, alpha=0.025)
    found = design(plan, Scenario(means={"c": 0, "a": 0.4, "b": 0.2}, subjects=100), [0.5, 1])
    upper = boundaries([0.5, 1], spending="pocock", correlation=equicorrelation(2)).upper
    means = np.outer(np.sqrt([25, 50]), [0.4, 0.2]).ravel()
    cov = np.kron([[1, 0.5**0.5], [0.5**0.5, 1]], equicorrelation(2))
    inside = stats.multivariate_normal(means, cov, seed=1).cdf(np.repeat(upper, 2))
    assert found.power == pytest.approx(1 - inside, abs=1e-4)


ANCOVA = Model("y ~ arm + baseline", "arm")
SIZED = {
    "dropout": (
        Plan(GROWTH, control="c"),
        growth([1, 1.9, 1.5], entry=4, dropout=0.3, missed=0.1),
        [6, 13],
        "any",
    ),
    "all": (Plan(GROWTH, control="c", timing="information"), growth([1, 2.2, 2]), [2, 9], "all"),
    "futility": (
        Plan(MEANS, control="c", sides=1, futility=[0.8], margin=0.2),
        Scenario(means={"c": 0, "a": 0.5, "b": 0.3}, subjects={"c": 20, "a": 10, "b": 10}),
        [8, 20],
        "b - c",
    ),
    "ancova": (
        Plan(ANCOVA, control="c"),
        Scenario(means={"c": 0, "a": 0.6}, covariates={"baseline": 2}),
        [0.5, 1],
        "any",
    ),
    "omnibus": (
        Plan(GROWTH, contrasts="omnibus", shape="pocock", fractions=[0.5, 1]),
        growth([1, 1, 2], entry=9),
        [9, 18],
        "any",
    ),
}


@pytest.mark.parametrize("name", SIZED)
def test_simulated_power_at_the_computed_size(name):
    plan, scenario, looks, goal = SIZED[name]
    found = sample_size(plan, scenario, looks, 0.85, goal=goal)
    run = simulate(found.plan, found.scenario, found.looks, 8000, seed=2)
    measure = {"any": "power", "all": "reject all"}.get(goal, f"reject {goal}")
    assert run.measures[measure][0] == pytest.approx(0.857, abs=0.015)
    assert run.measures["observations"][0] == pytest.approx(found.expected_observations, rel=0.02)


def test_a_scenario_from_a_pilot():
    fit = CHICK_MODEL.fit(chicks())
    scenario = Scenario.from_fit(fit, subjects=400)
    again = CHICK_MODEL.fit(scenario.generate(1, CHICK_MODEL))
    assert_allclose(again.effects, fit.effects, atol=0.5)
    assert_allclose(again.cov_re, fit.cov_re, rtol=0.15)
    assert scenario.intercepts["control"] == pytest.approx(fit.result.fe_params["Intercept"])


def test_generated_losses_and_entry():
    data = growth(
        [1, 1], 3000, dropout={"c": 0.4, "a": 0}, missed=0.1, entry={0: 1, 5: 2}
    ).generate(1)
    assert_allclose(
        data[data.time == 9].groupby("arm", observed=True).size() / 3000, [0.54, 0.9], atol=0.025
    )
    assert data[data.time == 0].entry.value_counts().to_dict() == {0: 2000, 5: 4000}


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Scenario({"a": 1}), "2 to 20 arms"),
        (lambda: Scenario({"a": 1, "b": 2}), "at least two visits"),
        (lambda: growth([1, 2], cov_re=[[1, 2], [2, 1]]), "correlation from -1 to 1"),
        (lambda: growth([1, 2], {"c": 5}), "no value for the arm 'a'"),
        (lambda: growth([1, 2], dropout=15), "dropout must be"),
        (lambda: design(Plan(GROWTH, control="c"), growth([1, 2]), [0, 9]), "no second visit"),
        (lambda: design(Plan(MEANS, control="c"), growth([1, 2]), [9]), "scenario with means"),
        (
            lambda: design(Plan(MEANS, control="c"), Scenario(means={"c": 0, "a": 1}), [40, 80]),
            "has 50 an arm",
        ),
        (
            lambda: design(
                Plan(Model("y ~ arm * t", "arm", "t", "id", "~ 1"), control="c"),
                growth([1, 2]),
                [9],
            ),
            "cannot represent",
        ),
        (
            lambda: sample_size(Plan(GROWTH, control="c", sides=1), growth([2, 1]), [9]),
            "which direction is better",
        ),
        (
            lambda: sample_size(Plan(GROWTH, control="c"), growth([1, 1.0001]), [9]),
            "more than 1,000,000",
        ),
        (lambda: sample_size(Plan(GROWTH, control="c"), growth([1, 2]), [9], 90), "power must be"),
    ],
)
def test_planning_mistakes_are_named(action, message):
    with pytest.raises(SeqmixedError, match=message):
        action()


def test_a_total_that_cuts_the_trial_short_is_pointed_out():
    plan = Plan(GROWTH, control="c", total=400)
    for result in (
        design(plan, growth([1, 2]), [4, 9]),
        simulate(plan, growth([1, 2]), [4, 9], 10),
    ):
        assert "reached at look 1" in result.notes[0]
    with pytest.raises(SeqmixedError, match="levels for 2 looks, not 3"):
        design(plan.replace(shape="obf", fractions=[0.5, 1]), growth([1, 2]), [2, 4, 9])
