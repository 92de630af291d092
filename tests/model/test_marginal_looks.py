"""Marginal models across looks: the joint covariance, and simulated trials beside real ones."""

import numpy as np
import pandas as pd
import pytest
from common import growth
from marginal_cuts import repeated
from marginal_reference import Dense

from seqmixed import Model, Plan, Trial, boundaries, replay, simulate


@pytest.mark.parametrize("lost", [[], [1, 2, 17]])
@pytest.mark.parametrize(
    ("options", "completers", "structures"),
    [
        ({"covariance": "unstructured"}, 16, ["unstructured"] * 2),
        ({"covariance": ["unstructured", "ar1"]}, 4, ["ar1", "unstructured"]),
        ({"covariance": "exponential", "variance": "by-arm"}, 16, ["exponential"] * 2),
    ],
)
def test_the_covariance_across_looks_equals_a_dense_one(options, completers, structures, lost):
    data = repeated(40, [1, 2, 4, 8], 3, missed=0.1)
    looks = [data[(data.id < completers) | (data.week < 8)], data[~data.id.isin(lost)]]
    model = Model("y ~ arm * C(week)", "arm", "week", "id", compare_at=8, **options)
    trial = Trial(Plan(model, control="a", inference="normal", spending=[0.02, 0.05], total=400))
    for look, structure in zip(looks, structures, strict=True):
        trial.look(look)
        assert trial.fit.structure == structure
    dense = Dense(trial.fit, data)
    v, weights = dense.v(dense.theta), np.zeros((2, len(data)))
    for k, look in enumerate(looks):
        own = data.index.isin(look.index)
        solved = np.linalg.solve(v[np.ix_(own, own)], dense.x[own])
        weights[k, own] = dense.contrast(data, 8) @ np.linalg.solve(
            dense.x[own].T @ solved, solved.T
        )
    wanted = boundaries([0.5, 1], 0.05, 2, [0.02, 0.05], covariance=weights @ v @ weights.T)
    assert trial.table().boundary.to_numpy() == pytest.approx(wanted.upper, abs=1e-6)


def test_simulated_trials_end_as_their_replays_do():
    scenario = growth([1, 1.8], 16, visits=range(4), entry=6, dropout=0.2)
    options = {"covariance": ["unstructured", "ar1"], "compare_at": 3}
    model = Model("y ~ arm * C(time)", "arm", "time", "subject", **options)
    total = scenario.design.to_dict()
    plan = Plan(model, control="c", spending="pocock", timing="information", total=total)
    run = simulate(plan, scenario, [4.5, 7, 9], 8, seed=1)
    replays = [replay(plan, run.data(i), [4.5, 7, 9], by="date").table() for i in range(8)]
    last = pd.concat(table.tail(1) for table in replays)
    assert 0 < run.measures["any fallback"][0] < 1
    assert run.power == (last.decision == "reject").mean()
    for look in (1, 2, 3):
        assert run.measures[f"stop at look {look}"][0] == (last.look == look).mean()
