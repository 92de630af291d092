"""Planning and simulating trials that select arms and change their size."""

import numpy as np
import pytest

from seqmixed import Model, Plan, Scenario, SeqmixedError, Trial, design, replay, simulate

VISITS = [0, 1, 2, 3]
SLOPES = Model("y ~ arm * time", "arm", "time", "subject")
MMRM = Model("y ~ arm * C(time)", "arm", "time", "subject", covariance="unstructured", compare_at=3)
PLAN = Plan(
    Model("y ~ arm", "arm", variance=1.0),
    control="c",
    alpha=0.025,
    sides=1,
    procedure="combination",
    fractions=[0.5, 1],
)
RULE = {"power": 0.8, "least": 10, "most": 90}


def test_selection_and_resizing_keep_the_level():
    truth = Scenario(means={"c": 0, "a": 0, "b": 0, "d": 0}, subjects=30)
    run = simulate(PLAN, truth, [0.5, 1], 6000, 1, keep=1, resize=RULE)
    assert run.family_wise_error == pytest.approx(0.025, abs=0.006)
    assert run.measures["coverage"][0] > 0.97
    assert run.measures["subjects"][0] > 150  # without resizing it is 90


def test_the_integrated_power_is_the_simulated_one():
    truth = Scenario(means={"c": 0, "a": 0.3, "b": 0.5}, subjects=60)
    plan = PLAN.replace(futility=[0])
    run = simulate(plan, truth, [0.4, 1], 6000, 2)
    assert design(plan, truth, [0.4, 1]).power == pytest.approx(run.power, abs=0.02)


@pytest.mark.parametrize("model", [SLOPES, MMRM])
def test_a_simulated_trial_is_sized_and_decided_as_a_real_one(model):
    truth = Scenario(
        slopes={"c": 0, "a": 0.1, "b": 0.3 if model is MMRM else 0.2},
        visits=VISITS,
        cov_re=[[1, 0], [0, 0.2]],
        subjects=50,
        entry=9.9,
    )
    plan = PLAN.replace(model=model, total={"subjects": 50, "visits": VISITS}, arms=truth.arms)
    run = simulate(plan, truth, [6, 13], 1, 4, resize=RULE)
    data = run.data(0)
    trial = Trial(plan)
    trial.look(data[data["date"] <= 6])
    size = trial.next_stage(**RULE).total["subjects"]
    assert 40 < size < 120 and data["subject"].nunique() == 3 * size
    table = replay(plan, data, [6, 13], by="date").looks[-1].table()
    simulated = [run.measures[f"reject {name}"][0] == 1 for name in table["contrast"]]
    assert (table["decision"] == "reject").tolist() == simulated


def test_a_blinded_review_restores_the_power():
    plan = Plan(Model("y ~ arm", "arm"), control="c", alpha=0.025, sides=1, effect=0.5)
    truth = Scenario(means={"c": 0, "a": 0.5}, scale=2.0, subjects=64)  # sized for a variance of 1
    assert simulate(plan, truth, [0.5, 1], 2000, 3).power < 0.55
    run = simulate(
        plan, truth, [0.5, 1], 2000, 3, resize={"blinded": True, "power": 0.8, "most": 300}
    )
    assert run.power == pytest.approx(0.8, abs=0.03)


def test_rules_that_cannot_run_are_refused():
    truth = Scenario(means={"c": 0, "a": 0})
    with pytest.raises(SeqmixedError, match="Only procedure='combination'"):
        simulate(PLAN.replace(procedure="stepdown"), truth, [0.5, 1], resize=RULE)
    with pytest.raises(SeqmixedError, match="one look for each"):
        simulate(PLAN, truth, np.arange(1, 4) / 3)


def test_a_blinded_size_leaves_no_stage_of_a_combination_test_empty():
    truth = Scenario(means={"c": 0, "a": 0}, subjects=60)
    rule = {"blinded": True, "effect": 2, "most": 100}  # which the first stage alone would meet
    plan = PLAN.replace(fractions=[0.5, 0.75, 1])
    run = simulate(plan, truth, [0.5, 0.75, 1], 4000, 1, resize=rule)
    assert run.family_wise_error == pytest.approx(0.025, abs=0.007)
