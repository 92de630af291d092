"""Designs and simulations under robust inference, for normal, binary and count outcomes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planned_cases import BY_INFORMATION, FALLBACKS, mmrm, visits_scenario
from robust_cases import COLUMNS, EVENT_LOOKS, NULLS, ROBUST, events, gee, slopes
from scipy import stats

from seqmixed import (
    Futility,
    Model,
    Plan,
    Scenario,
    SeqmixedError,
    design,
    replay,
    sample_size,
    simulate,
)
from seqmixed.monitor import rules

LOGISTIC = Model("y ~ arm", "arm", family="binomial")
RATES = Model("y ~ arm", "arm", family="poisson", exposure="weeks")
NOISY = NULLS["20:40:40, control's noise x3"]
BY_DESIGN = {"control": "c", "timing": "information"}


def robust(model, **options):
    return Plan(model, control="c", inference="robust", spending="pocock", **options)


CASES = {
    "slopes, pooled by pattern": (ROBUST, *slopes(0.4, 12, entry=8, dropout=0.3)),
    "slopes, missed visits": (ROBUST.replace(timing="information"), *slopes(0.5, 4, missed=0.2)),
    "omnibus": (ROBUST.replace(contrasts="omnibus"), *slopes(0.2, 8)),
    "random effects of a covariate": (
        robust(Model("y ~ arm * t + age", **COLUMNS, random="~ t + age")),
        *slopes(0.3, 12),
    ),
    "allocation": (
        ROBUST.replace(allocation="best", better="higher"),
        slopes(0.2, 12, entry={0: 1, 4: 1})[0],
        [3, 10],
    ),
    "by arm": (
        robust(Model("y ~ arm + age", "arm", subject="id", variance="by-arm")),
        Scenario(means={"c": 0, "a": 0, "b": 1.5}, subjects=12),
        [0.5, 1],
    ),
    "mmrm": (robust(mmrm(FALLBACKS)), visits_scenario([0, 0, 5], 20), BY_INFORMATION),
    "binary": (
        Plan(
            gee("binomial", "compound-symmetry"),
            futility=Futility(bounds=[0]),
            better="higher",
            **BY_DESIGN,
        ),
        events("binomial", [0.4, 0.4, 0.7], 30, missed=0.1),
        EVENT_LOOKS,
    ),
    "counts with a covariate": (
        Plan(gee("poisson", "ar1", "y ~ arm * t + age", compare_at=None), control="c"),
        events("poisson", [2, 2, 4], 15, covariates={"age": 0.3}),
        [3, 8, 12],
    ),
    "score test, binary": (
        Plan(gee("binomial", "ar1"), control="c", inference="score", sides=1, margin=0.2),
        events("binomial", [0.4, 0.4, 0.5], 30, missed=0.1),
        EVENT_LOOKS,
    ),
    "score test, counts with a covariate": (
        Plan(gee("poisson", "ar1", "y ~ arm * t + age"), contrasts="omnibus", inference="score"),
        events("poisson", [2, 2, 2], 15, covariates={"age": 0.3}),
        [8, 12],
    ),
    "counts, a visit to come": (
        Plan(gee("poisson", "ar1", "y ~ arm * t", compare_at=None), **BY_DESIGN),
        events("poisson", [2, 2, 3], 30, entry=None),
        [2, 4],
    ),
    "one subject of an arm at the last visit": (
        robust(Model("y ~ arm * C(t)", **COLUMNS, covariance="ar1", compare_at=4)),
        Scenario({"c": 0, "a": 0}, {"c": 20, "a": 4}, [1, 2, 3, 4], correlation=0.5, entry=8),
        [4.5, 4.9, 12],
    ),
    "one count of an arm at the last visit": (
        Plan(gee("poisson", "ar1", "y ~ arm * C(t) + age"), control="c"),
        events(
            "poisson", [9, 9, 9], {"c": 20, "a": 4, "b": 20}, dropout=0, covariates={"age": 0.1}
        ),
        [4.5, 4.9, 12],
    ),
    "separation at an early visit": (
        Plan(gee("binomial", "compound-symmetry"), **BY_DESIGN),
        Scenario(
            None,
            30,
            [1, 2, 4],
            means={"c": [1e-4, 0.3, 0.4], "a": [0.3] * 3},
            entry=8,
            correlation=0,
        ),
        EVENT_LOOKS,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_simulated_look_has_the_evidence_of_a_real_one(name, monkeypatch):
    seen, step = [], rules.Monitor.step

    def watched(monitor, evidence, *others, **options):
        found = step(monitor, evidence, *others, **options)
        seen.append((found.statistics, evidence, monitor.decisions.rejected_at.copy()))
        return found

    monkeypatch.setattr(rules.Monitor, "step", watched)
    run = simulate(*CASES[name], trials=1, seed=3)
    simulated, rows = list(seen), run.data(0)
    seen.clear()
    trial = replay(run.plan, rows, run.looks, by="date")
    real = seen[-len(trial.looks) :]
    assert len(simulated) > 1
    for (ours, given, rejected), (theirs, found, expected) in zip(simulated, real, strict=True):
        assert_allclose(ours.statistic, theirs.statistic, rtol=1e-4)
        assert_allclose(ours.df, theirs.df, rtol=1e-4)
        weights = run.plan.family(run.scenario.arms).weights
        joint = [np.einsum("ca,tjakb,db->jckd", weights, e.joint, weights) for e in (given, found)]
        assert_allclose(*joint, atol=1e-4 * joint[0].max())
        assert_allclose(given.effects @ weights.T, found.effects @ weights.T, atol=1e-4)
        if given.planned is not None:
            assert_allclose(given.planned, found.planned, rtol=1e-4, atol=1e-9)
        assert (rejected == expected).all()


def test_the_sandwich_holds_a_level_that_the_model_does_not():
    default = simulate(ROBUST.replace(inference="kenward-roger"), *slopes(**NOISY), 1000, 1)
    assert default.power > 0.09
    assert 0.035 < simulate(ROBUST, *slopes(**NOISY), 1000, 1).power < 0.065


def test_a_robust_design_under_unequal_variances_has_the_true_standard_error():
    scenario = Scenario(means={"c": 0, "a": 1}, subjects={"c": 20, "a": 40}, scale={"c": 3, "a": 1})
    found = design(robust(Model("y ~ arm", "arm")), scenario, [0.5, 1])
    assert_allclose(found.effect_boundaries().se, np.sqrt([3 / 10 + 1 / 20, 3 / 20 + 1 / 40]))
    # Imbens and Kolesar (2016) give the degrees of freedom for two groups.
    assert found.table().df.iloc[-1] == pytest.approx(60**2 * 19 * 39 / (40**2 * 39 + 20**2 * 19))


def test_a_design_uses_the_covariance_of_looks_that_are_not_nested():
    """Least squares slopes of a random walk, whose covariance across looks is a quadratic form."""
    times = np.arange(7.0)
    walk = np.minimum.outer(times, times) + 1
    scenario = Scenario({"c": 0, "a": 0.5}, 50, times, covariance=walk)
    plan = robust(Model("y ~ arm * t", **COLUMNS, random="~ 0"), sides=1, alpha=0.025)
    weights = np.zeros((2, 7))
    for look, visits in enumerate((3, 7)):
        weights[look, :visits] = np.polyfit(times[:visits], np.eye(visits), 1)[0]
    cov = 2 / 50 * weights @ walk @ weights.T
    found = design(plan, scenario, [2, 6])
    assert_allclose(found.effect_boundaries().se, np.sqrt(np.diagonal(cov)), rtol=1e-6)
    bounds = found.table().boundary * np.sqrt(np.diagonal(cov))
    assert stats.multivariate_normal(cov=cov).cdf(bounds) == pytest.approx(0.975, abs=1e-4)


def test_known_variances_give_the_true_covariance_under_a_wrong_structure():
    plan = robust(Model("y ~ arm * t", **COLUMNS, covariance="compound-symmetry"))
    run = simulate(plan, *slopes(subjects=8), 1500, 1, known_variances=True)
    assert 0.035 < run.power < 0.065


def test_binary_and_count_standard_errors_have_their_closed_forms():
    found = design(Plan(LOGISTIC, control="c"), Scenario(means={"c": 0.2, "a": 0.4}), [1])
    assert found.effect_boundaries().se[0] == pytest.approx(np.sqrt((1 / 0.16 + 1 / 0.24) / 50))
    assert found.table().ratio_boundary[0] == pytest.approx(
        np.exp(found.table().effect_boundary[0])
    )
    assert "odds ratio" in found.summary()
    counts = Scenario(means={"c": 0.8, "a": 0.6}, exposure=2, dispersion=0.7)
    # Keene, Jones, Lane and Anderson (2007), with normal quantiles.
    variance = 1 / 1.6 + 1 / 1.2 + 2 * 0.7
    size = variance * (stats.norm.isf(0.025) + stats.norm.isf(0.1)) ** 2 / np.log(0.75) ** 2
    assert 0 < sample_size(Plan(RATES, control="c"), counts, [1]).subjects - size < 2.5


def test_simulated_binary_power_is_the_computed_one():
    plan = Plan(gee("binomial", "compound-symmetry"), control="c")
    given = plan, events("binomial", [0.4, 0.4, 0.75]), EVENT_LOOKS
    assert simulate(*given, 1000, 1).power == pytest.approx(design(*given).power, abs=0.04)


@pytest.mark.parametrize(
    ("family", "last"), [("binomial", [0.2, 0.2, 0.5]), ("poisson", [1, 1, 3])]
)
def test_outcomes_have_the_stated_means_and_correlation(family, last):
    scenario = events(family, last, 20_000, dropout=0).replace(family=family)
    rows = scenario.generate(1).query("arm == 'b'")
    wide = rows.pivot(index="subject", columns="time", values="y").to_numpy()
    means = np.array(scenario.means["b"]) * (scenario.exposure or 1)
    variances = means * (1 - means) if family == "binomial" else means + 0.5 * means**2
    assert_allclose(wide.mean(axis=0), means, atol=4 * np.sqrt(variances.max() / 20_000))
    assert_allclose(wide.var(axis=0), variances, rtol=0.07)
    assert_allclose(np.corrcoef(wide.T)[0], 0.6 ** np.arange(4), atol=0.025)


def test_skewed_outcomes_keep_their_mean_and_variance():
    y = Scenario(means={"c": 2, "a": 2}, subjects=50_000, scale=4, skewness=-1.5).generate(1).y
    assert_allclose([y.mean(), y.var(), stats.skew(y)], [2, 4, -1.5], rtol=0.05)


@pytest.mark.parametrize("options", [{}, {"formula": "y ~ arm * t", "compare_at": None}])
def test_a_pilot_gives_back_its_scenario(options):
    model = gee("poisson", "ar1", **options)
    scenario = events("poisson", [2, 2, 2], 1000, dropout=0)
    found = Scenario.from_fit(model.fit(scenario.generate(1, model)), subjects=40)
    assert (found.family, found.structure, found.exposure) == ("poisson", "ar1", (1, 1, 2, 2))
    assert_allclose([found.dispersion, found.correlation], [0.5, 0.6], atol=0.05)
    rows = found.replace(subjects=3000).generate(1, model).query("t == 4")
    assert rows.y.mean() == pytest.approx(4, rel=0.05)


def test_separation_counts_as_a_failed_fit():
    run = simulate(
        Plan(LOGISTIC, control="c"), Scenario(means={"c": 0.1, "a": 0.5}, subjects=12), [1], 2000, 1
    )
    assert run.failed / 2000 == pytest.approx(0.9**12, abs=0.03)
    assert "separation" in run.summary()


def test_separation_at_another_visit_fails_no_trial():
    # Under independence and with a mean for each visit, only the compared visit counts.
    means = {"c": [0.02, 0.4], "a": [0.02, 0.7]}
    scenario = Scenario(None, 40, [1, 4], means=means, correlation=0)
    plan = Plan(gee("binomial"), control="c")
    rare = simulate(plan, scenario, [4], 300, 1)
    common = scenario.replace(means={arm: [0.5, own[1]] for arm, own in means.items()})
    assert rare.failed == 0
    assert rare.power == simulate(plan, common, [4], 300, 1).power


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"means": {"c": [0.1] * 4, "a": [1.2] * 4}}, "probabilities between 0 and 1"),
        ({"means": {"c": [0.05, 0.9, 0.5, 0.5], "a": [0.5] * 4}}, "the limit is 0.07"),
        ({"sd": 2}, "sd belongs to normal outcomes"),
        ({"exposure": 2}, "exposure belongs to poisson"),
        ({"family": "poisson"}, "the same family"),
        ({"change": True}, "cannot adjust for its first visit"),
        ({"dropout_odds": 2}, "Use simulate"),
    ],
)
def test_a_scenario_that_does_not_suit_is_refused(changes, words):
    scenario = events("binomial", [0.4] * 3)
    with pytest.raises(SeqmixedError, match=words):
        design(Plan(gee("binomial"), control="c"), scenario.replace(**changes), EVENT_LOOKS)
