import joblib
import pytest
from common import GROWTH, MEANS, growth, within_error
from numpy.testing import assert_allclose

from seqmixed import Futility, Model, Plan, Scenario, compare, replay, simulate
from seqmixed.monitor.rules import NEVER

FLAT = [[1, 0], [0, 0.01]]
LOSSY = {"entry": 4, "dropout": 0.3, "missed": 0.1}
PAIRED = {
    "balanced": ({}, growth([1, 1.6, 1.3], 20)),
    "singular": ({"procedure": "stop"}, growth([1, 1.25, 1.1], 8, cov_re=FLAT, **LOSSY)),
    "recycle": (
        {"procedure": "recycle", "inference": "normal"},
        growth([1, 2.2, 1.8], 10, **LOSSY),
    ),
    "conditional": (
        {"procedure": "conditional", "timing": "information"},
        growth([1, 2.5, 2], 12, **LOSSY),
    ),
    "pairwise t": (
        {"contrasts": "pairwise", "inference": "multivariate-t"},
        growth([1, 2, 1.5], 10, entry=4),
    ),
    "futility": (
        {"sides": 1, "futility": Futility(conditional_power=0.2)},
        growth([1, 1.6, 1.3], 10, **LOSSY),
    ),
    "omnibus": (
        {"contrasts": "omnibus", "timing": "subjects"},
        growth([1, 2, 1.5], 10, entry=9, dropout=0.2),
    ),
    "scprt": (
        {"sides": 1, "spending": None, "shape": "scprt(0.1)", "fractions": [0.3, 0.7, 1]},
        growth([1, 1.6], 10, **LOSSY),
    ),
}


@pytest.mark.parametrize("name", PAIRED)
def test_the_simulator_decides_as_replay_does(name):
    """Eight settings of 25 trials each."""
    options, scenario = PAIRED[name]
    plan = Plan(
        GROWTH,
        **({"control": "c", "spending": "pocock", "total": scenario.design.to_dict()} | options),
    )
    run = simulate(plan, scenario, [4, 7, 13], 25, seed=3)
    simulator = run._job.simulator
    batch = run._job.batch(0)
    outcomes = batch.outcomes
    for i in range(25):
        trial = replay(plan, simulator.frame(batch, i), [4, 7, 13], by="date")
        table = trial.table()
        for decision, simulated in (
            ("reject", outcomes.rejected_at),
            ("futile", outcomes.futile_at),
        ):
            first = table[table.decision == decision].groupby("contrast").look.min()
            assert list(first.reindex(table.contrast.unique(), fill_value=NEVER + 1) - 1) == list(
                simulated[i]
            )
        assert len(trial.looks) == outcomes.stop[i] + 1
        assert list(trial.looks[-1].rows) == list(batch.rows[i])
    assert run.data(24).equals(simulator.frame(batch, 24))
    assert 0 < run.power < 1
    assert name != "singular" or run.measures["any singular fit"][0] > 0.5


def test_one_seed_gives_one_result_on_any_workers():
    distributed = pytest.importorskip("distributed")
    arguments = (
        Plan(MEANS, control="c"),
        Scenario(means={"c": 0, "a": 0.5, "b": 0}),
        [0.5, 1],
        3500,
        7,
    )
    alone = simulate(*arguments).measures
    assert simulate(*arguments, n_jobs=2).measures == alone
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert simulate(*arguments, n_jobs=-1).measures == alone
    assert simulate(*arguments[:-1], 8).measures != alone


def test_failed_fits_are_counted_and_shown():
    run = simulate(
        Plan(GROWTH, control="c"), growth([1, 1], 2, visits=[0, 1, 2], missed=0.7), [2], 300, seed=1
    )
    assert 0 < run.failed < 300
    assert f"A fit failed in {run.failed} trials" in " ".join(str(run).split())


def test_a_fixed_test_is_unbiased_and_early_stopping_is_not():
    plans = {
        "fixed": Plan(MEANS, control="c", spending=[0, 0.05]),
        "early": Plan(MEANS, control="c", spending="pocock"),
    }
    found = compare(plans, Scenario(means={"c": 0, "a": 0.5}), [0.3, 1], 4000, seed=1)
    fixed, early = found.simulations.values()
    within_error(fixed, "bias a - c", 0)
    assert early.measures["bias a - c"][0] > 0.02
    assert_allclose(found.table().power, [fixed.power, early.power])
    assert fixed.measures["power"][1] == pytest.approx(
        (fixed.power * (1 - fixed.power) / 4000) ** 0.5
    )


def test_wrong_signs_are_half_the_rejections_of_a_tiny_effect():
    run = simulate(
        Plan(MEANS, control="c"),
        Scenario(means={"c": 0, "a": 1e-6}, subjects=10),
        [1],
        10_000,
        seed=1,
    )
    within_error(run, "wrong sign", 0.025)
    assert run.family_wise_error == 0


def test_unequal_variances_need_a_variance_for_each_arm():
    scenario = Scenario(means={"c": 0, "a": 0}, subjects={"c": 60, "a": 20}, scale={"c": 1, "a": 9})
    pooled, own = (
        simulate(
            Plan(Model("y ~ arm", "arm", variance=variance), control="c"),
            scenario,
            [0.5, 1],
            5000,
            seed=1,
        )
        for variance in ("pooled", "by-arm")
    )
    assert pooled.power > 0.15
    within_error(own, "power", 0.05)


def test_the_progress_bar(capsys):
    simulate(Plan(MEANS, control="c"), Scenario(means={"c": 0, "a": 1}), [1], 10, progress=True)
    assert "trial" in capsys.readouterr().err
