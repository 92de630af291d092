"""Seeded simulations of the family-wise error. tests/benchmarks has the longer runs."""

import numpy as np
import pytest
from common import GROWTH, MEANS, growth, within_error

from seqmixed import Futility, Plan, Scenario, simulate
from seqmixed.model.estimates import nested_covariance
from seqmixed.monitor.normal_paths import draw_paths, follow
from seqmixed.monitor.rules import NEVER

SMALL = {"cov_re": [[1, 0.7], [0.7, 1]]}  # Cerutti (1998), example 3.3.1
PROCEDURES = ["stepdown", "stop", "conditional", "recycle", "bonferroni", "directional"]


def at_most_alpha(run):
    value, error = run.measures["family-wise error"]
    assert value <= run.plan.alpha + 3 * error


def test_six_subjects_an_arm_need_the_small_sample_correction():
    plan = Plan(GROWTH, control="c", spending="pocock", procedure="stop")
    setting = growth([1, 1, 1], 6, **SMALL), [2, 4, 6, 9]
    assert 0.042 < simulate(plan, *setting, 20_000, seed=1).power < 0.054
    within_error(simulate(plan.replace(inference="normal"), *setting, 3000, seed=1), "power", 0.085)


@pytest.mark.parametrize("procedure", PROCEDURES)
@pytest.mark.parametrize("other", [0, 0.55, 1.5])
def test_true_hypotheses_are_protected_when_arms_grow_unequally(procedure, other):
    """The control's share falls after look 1, and the third arm is truly better by ``other``."""
    scenario = Scenario(means={"c": 0, "a": 0, "b": other}, subjects=90, entry={0: 1, 1: 1, 2: 1})
    plan = Plan(
        MEANS,
        control="c",
        spending="pocock",
        procedure=procedure,
        better="lower",
        allocation="anscombe",
    )
    at_most_alpha(simulate(plan, scenario, [0.5, 1.5, 2.5], 4000, seed=2, known_variances=True))


@pytest.mark.parametrize("procedure", PROCEDURES[:5])
def test_keeping_the_best_arm_holds_the_level(procedure):
    scenario = Scenario(means=dict.fromkeys("cabd", 0), subjects=60)
    plan = Plan(MEANS, control="c", alpha=0.025, sides=1, procedure=procedure)
    run = simulate(plan, scenario, [0.5, 1], 10_000, seed=3, keep=1)
    at_most_alpha(run)
    assert run.measures["subjects"][0] == pytest.approx(180, abs=1)


@pytest.mark.parametrize(
    "options",
    [
        {"futility": Futility(bounds=[0.5, 1], binding=True), "sides": 1},
        {"contrasts": "omnibus"},
        {"shape": "consecutive(2)", "fractions": [1 / 3, 2 / 3, 1]},
        {"shape": "scprt(0.1)", "fractions": [1 / 3, 2 / 3, 1], "sides": 1, "calibrate": True},
        {"shape": "pocock", "fractions": [1 / 3, 2 / 3, 1]},
    ],
    ids=str,
)
def test_special_rules_use_their_level_on_slopes(options):
    """Slopes gain information faster than rows, so these fractions are far from it."""
    scenario = growth([1, 1, 1] if "contrasts" in options else [1, 1], 30)
    run = simulate(
        Plan(GROWTH, control="c", **options),
        scenario,
        [2, 5, 9],
        10_000,
        seed=4,
        known_variances=True,
    )
    within_error(run, "power", 0.05)


def test_repeated_intervals_cover_simultaneously():
    scenario = growth([1, 1.3, 1.6], 15, entry=4, dropout=0.2)
    run = simulate(
        Plan(GROWTH, control="c", spending="pocock", contrasts="pairwise"),
        scenario,
        [4, 8, 13],
        1500,
        seed=5,
    )
    value, error = run.measures["coverage"]
    assert 0.95 - 3 * error < value < 0.975


@pytest.mark.parametrize(
    ("timing", "spending", "level", "power"),
    [  # Cerutti (1998), Tables 3.12 and 3.13, from 2,500 runs each
        ("observations", "pocock", 5.3, 46.0),
        ("information", "power(2)", 5.1, 47.3),
    ],
)
def test_staggered_entry(timing, spending, level, power):
    plan = Plan(GROWTH, control="c", spending=spending, timing=timing, procedure="stop")
    null, true = (
        simulate(plan, growth(slopes, entry={0: 16, 2: 17, 4: 17}), [2, 4, 13], 3000, seed=6)
        for slopes in ([1, 1, 1], [1, 1.3, 1.4])
    )
    within_error(null, "power", level / 100, errors=2, slack=0.005)
    assert 100 * true.power == pytest.approx(power, abs=3)


def test_conditioning_on_the_statistics_fails_where_own_increments_hold():
    """30 an arm, then 60 on the control and 90 on the null arm; the third arm is far better."""
    joint = nested_covariance(np.eye(3) / np.array([[[[30, 30, 30]], [[60, 90, 30]]]]))
    paths = draw_paths(np.tile([0, 0, 1.5], (2, 1)), joint, 2**15)
    errors = {}
    for name, later in (("own", None), ("cerutti", [0.035, 0.035])):
        plan = Plan(
            control="c", spending=[0.015, 0.05], procedure="conditional", later_levels=later
        )
        outcomes = follow(plan, plan.family("cab"), paths, joint, [0.5, 1])
        errors[name] = (outcomes.rejected_at[:, 0] < NEVER).mean()
    assert errors["own"] == pytest.approx(0.008 + 0.035, abs=0.002)
    assert errors["cerutti"] > 0.055
