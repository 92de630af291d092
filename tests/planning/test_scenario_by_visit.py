"""What a scenario generates, what it takes from a pilot, and its trials beside `replay`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from planned_cases import (
    BY_INFORMATION,
    CLDA,
    COLUMNS,
    FALLBACKS,
    WEEKS,
    differences_from_replay,
    kidney,
    mmrm,
    two_slope,
    visits_scenario,
)
from scipy.linalg import toeplitz

from seqmixed import Model, Plan, Scenario, SeqmixedError, design, replay, simulate

FLAT = {"means": {"c": [0, 1, 2], "a": [0, 2, 4]}, "visits": [0, 1, 3]}
MATRIX = np.array([[4, 2, 1], [2, 9, 3], [1, 3, 16]])
LINES = np.array([[1, 0], [1, 1], [1, 3]])


def wide(data, arm):
    return data[data.arm == arm].pivot(index="subject", columns="time", values="y")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"covariance": {"c": np.eye(3), "a": MATRIX}}, MATRIX),
        ({"sd": 2, "correlation": 0.5}, toeplitz([4, 2, 2])),
        ({"scale": 4, "correlation": {"c": 0, "a": 0.5}, "structure": "ar1"}, toeplitz([4, 2, 1])),
        ({"correlation": [0.5, 0.1], "structure": "toeplitz"}, toeplitz([1, 0.5, 0.1])),
        (
            {"sd": [1, 2, 1], "correlation": 0.5, "structure": "exponential"},
            [[1, 1, 0.125], [1, 4, 0.5], [0.125, 0.5, 1]],
        ),
        (
            {"cov_re": {"c": 1, "a": [[2, 0], [0, 0.5]]}, "correlation": 0.5, "structure": "ar1"},
            LINES @ np.diag([2, 0.5]) @ LINES.T + toeplitz([1, 0.5, 0.25]),
        ),
    ],
)
def test_generated_data_have_the_stated_moments(options, expected):
    outcomes = wide(Scenario(subjects=10_000, **FLAT, **options).generate(1), "a")
    sd = np.sqrt(np.diagonal(expected))
    assert_allclose((outcomes.mean() - [0, 2, 4]) / sd, 0, atol=0.04)
    assert_allclose((outcomes.cov().to_numpy() - expected) / np.outer(sd, sd), 0, atol=0.05)


def test_dropout_follows_the_last_outcome_and_keeps_its_shares():
    options = {"dropout": [0, 0.1, 0.4], "dropout_odds": 3, "covariance": MATRIX}
    outcomes = wide(Scenario(subjects=40_000, **FLAT, **options).generate(1), "a")
    assert_allclose(outcomes.count() / 40_000, [1, 0.9, 0.6], atol=0.01)
    there = outcomes[outcomes[1].notna()]
    scores = (there[1] - 2) / 3
    low, high = (there[3][abs(scores - middle) < 0.2].isna().mean() for middle in (-0.5, 0.5))
    assert high / (1 - high) / (low / (1 - low)) == pytest.approx(3, rel=0.15)


def test_the_baseline_and_the_change_are_those_of_the_same_subjects():
    scenario = visits_scenario([0, 3], 20, missed=0.2)
    values, changes = scenario.generate(1, CLDA), scenario.generate(1, mmrm())
    first = values[values.week == 0].set_index("id").y
    later = values[values.week > 0].reset_index(drop=True)
    assert_allclose(changes.base, first[later.id])
    assert_allclose(changes.base + changes.chg, later.y)
    assert_allclose(changes.date, later.date)


LOOKED_AT = {
    "mmrm": (mmrm(FALLBACKS), {"dropout_odds": 2, "missed": 0.1}),
    "labels": (mmrm(week="W12", visits=[f"W{week}" for week in WEEKS]), {}),
    "labels after baseline": (mmrm(week="W8", visits=[f"W{week}" for week in WEEKS[1:]]), {}),
    "clda": (CLDA, {"baseline": "base"}),
    "subtracted": (mmrm("ar1", formula="I(y - base) ~ arm * C(week)"), {}),
    "a visit to come": (Model("chg ~ arm * C(week)", **COLUMNS, random="~ 1", compare_at=2), {}),
    "slopes after baseline": (Model("y ~ base + arm * week", **COLUMNS), {}),
    "last visit alone": (Model("chg ~ base + arm", "arm", subject="id"), {}),
}


@pytest.mark.parametrize("name", LOOKED_AT)
def test_simulated_trials_are_those_of_replay(name):
    model, options = LOOKED_AT[name]
    plan = Plan(model, control="c", timing="information", better="higher", futility=[0, 0.5])
    looks = [10, 24, 48] if name == "a visit to come" else BY_INFORMATION
    run = simulate(plan, visits_scenario([0, 2, 5], 25, **options), looks, 4, seed=1)
    differing, largest = differences_from_replay(run)
    assert (run.failed, differing) == (0, 0)
    assert largest < 1e-5


@pytest.mark.parametrize("model", [mmrm(week=8), two_slope((0.25, 8))])
def test_a_plan_timed_by_completers(model):
    plan = Plan(model, control="c", timing="completers", inference="satterthwaite")
    scenario = visits_scenario([0, 3], 40, missed=0.2)
    table = design(plan, scenario, [26, 48]).table()
    assert_allclose(table.fraction, table.completers / table.completers[1])
    run = simulate(plan, scenario.replace(subjects=400), [26, 48], 1, seed=1)
    made = replay(run.plan, run.data(0), run.looks, by="date")
    assert made.looks[0].fraction == pytest.approx(table.fraction[0], abs=0.04)
    assert differences_from_replay(simulate(plan, scenario, [26, 48], 3, seed=1))[0] == 0


def test_subjects_pooled_by_pattern_give_the_error_and_df_of_a_real_fit():
    model = two_slope((0.25, 3))
    run = simulate(Plan(model, control="c"), kidney(1, 60), [3], 2, seed=1)
    simulator, seen = run._job.simulator, []
    observe = simulator._observe
    simulator._observe = lambda *arguments: seen.append(observe(*arguments)) or seen[-1]
    real = model.fit(run.data(1)).compare("c")
    se, df = seen[0].estimates.standard_errors(np.array([[-1.0, 1.0]]))
    assert_allclose([se[1], df[1]], [real.se, real.df], rtol=1e-6)


def test_failures_and_fallbacks_are_counted():
    scenario, looks = visits_scenario([0, 0], 12), {"completers": [7, 19]}
    alone, helped = (
        simulate(Plan(mmrm(covariance), control="c"), scenario, looks, 60, seed=1)
        for covariance in ("unstructured", ["unstructured", "ar1"])
    )
    assert alone.failed > 10 and alone.fallbacks == 0
    assert helped.fallbacks == alone.failed - helped.failed > 10
    assert f"used in {helped.fallbacks} trials" in " ".join(str(helped).split())
    assert {"few-completers", "many-failures"} <= {note.kind for note in alone.notes}


def test_errors_are_counted_against_the_true_means():
    """The arms are equal at the last visit, but a straight line says that they differ there."""
    scenario = visits_scenario([0, 0], 100, means={"c": [0] * 6, "a": [0, 2, 5, 6, 6, 0]})
    model = Model("y ~ arm * week", **COLUMNS, compare_at=12)
    run = simulate(Plan(model, control="c"), scenario, [48], 100, seed=1)
    assert run.family_wise_error == run.power > 0.9


SERIAL = Scenario({"c": 1, "a": 2}, 60, range(5), 2, 3, correlation=0.6, structure="exponential")
PILOTS = {
    "mmrm": (mmrm(), visits_scenario([0, 3], dropout=0)),
    "labels": (
        mmrm("toeplitz", "W12", visits=[f"W{week}" for week in WEEKS[1:]]),
        visits_scenario([0, 3], dropout=0),
    ),
    "clda by arm": (
        Model.from_template("clda", outcome="y", compare_at=12, variance="by-arm", **COLUMNS),
        visits_scenario([0, 3], dropout=0),
    ),
    "two slopes": (two_slope((0.25, 3)), kidney(1, 40, dropout=0)),
    "serial": (Model("y ~ arm * week", **COLUMNS, random="~ 1", covariance="exponential"), SERIAL),
    "slopes by arm": (Model("y ~ arm * week", **COLUMNS, variance="by-arm"), SERIAL),
    "random curvature": (Model("y ~ arm * week", **COLUMNS, random="~ week + I(week**2)"), SERIAL),
    "no time": (
        Model("y ~ arm", "arm", subject="id", random="~ 1"),
        visits_scenario([0, 3], dropout=0),
    ),
}


@pytest.mark.parametrize("name", PILOTS)
def test_a_design_from_a_pilot_has_the_pilots_effect_and_error(name):
    model, truth = PILOTS[name]
    fit = model.fit(truth.generate(1, model))
    found = design(Plan(model, control="c"), Scenario.from_fit(fit), [50])
    pilot = fit.compare("c", inference="normal").iloc[0]
    assert np.diff(found.effects) == pytest.approx(pilot.estimate)
    assert found.table().information[0] ** -0.5 == pytest.approx(pilot.se, rel=0.02)
    assert not found.notes


def test_a_pilots_values_make_way_for_changes():
    model, truth = PILOTS["mmrm"]
    fit = model.fit(truth.generate(1, model))
    changed = Scenario.from_fit(fit, visits=[4, 12], sd=5, correlation=0.5, ratio=[1, 2])
    assert (changed.covariance, changed.sizes) == (None, {"c": 50, "a": 100})
    assert_allclose(pd.DataFrame(changed.means), fit.curves([4, 12]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "how they are related"),
        ({"sd": 2}, "how they are related"),
        ({"covariance": np.eye(2)}, "each of the 3 visits"),
        ({"covariance": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "not positive definite"),
        ({"covariance": np.triu(MATRIX)}, "symmetric"),
        ({"covariance": MATRIX, "sd": 2}, "State the errors once"),
        ({"covariance": {"c": MATRIX}}, "no value for the arm 'a'"),
        ({"correlation": MATRIX}, "1 on its diagonal"),
        ({"correlation": -0.6}, "not positive definite"),
        ({"correlation": 0.5, "structure": "AR(1)"}, "structure cannot be"),
        ({"cov_re": 1, "structure": "ar1"}, "needs its correlation"),
        ({"cov_re": 1, "sd": [1, 2]}, "2 numbers, but there are 3 visits"),
        ({"cov_re": 1, "dropout": [0.1, 0.2]}, "needs 3 numbers"),
        ({"cov_re": 1, "dropout": [0, 0.2, 0.1]}, "never fall"),
        ({"cov_re": 1, "dropout_odds": 2}, "needs dropout"),
        ({"cov_re": 1, "accrual": 5, "entry": 4}, "not both"),
        ({"cov_re": 1, "accrual": {3: 5}}, "start at time 0"),
        ({"cov_re": 1, "ratio": "2:1"}, "a number for each arm"),
        ({"cov_re": 1, "baseline": "y0", "covariates": {"y0": 1}}, "out of covariates"),
    ],
)
def test_mistakes_in_a_scenario_are_named(options, message):
    with pytest.raises(SeqmixedError, match=message):
        Scenario(**FLAT, **options)
