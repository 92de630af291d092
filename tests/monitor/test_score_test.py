"""The robust score test of binary and count outcomes, in looks and in designs."""

import numpy as np
import pandas as pd
import pytest
from common import DATA, reference, within_error
from numpy.testing import assert_allclose
from robust_cases import EVENT_LOOKS, LINES, events, gee
from scipy import stats

from seqmixed import (
    Model,
    Plan,
    Scenario,
    SeqmixedError,
    Trial,
    design,
    replay,
    sample_size,
    simulate,
)

CASES = {case["name"]: case for case in reference("gee")["cases"]}
LOGISTIC = Model("y ~ arm", "arm", family="binomial")
RATES = Model("y ~ arm", "arm", family="poisson")


def only_look(model, rows, control="c", inference="score", **options):
    plan = Plan(model, control=control, inference=inference, **options)
    return Trial(plan).look(rows, final=True).table()


def groups(**outcomes):
    return pd.concat(pd.DataFrame({"arm": arm, "y": y}) for arm, y in outcomes.items())


def responders(**events):
    return groups(**{arm: 1 * (np.arange(30) < count) for arm, count in events.items()})


def counts(seed=1):
    rng = np.random.default_rng(seed)
    return rng.negative_binomial(2, 0.4, 30), rng.negative_binomial(2, 0.25, 30)


@pytest.mark.parametrize("name", ["respiratory_independence", "epilepsy_independence"])
def test_the_statistic_is_that_of_glm_and_clubsandwich(name):
    case = CASES[name]
    model, rows = Model(**case["model"]), pd.read_csv(DATA / case["file"])
    (wald,) = case["contrasts"].values()
    for margin, expected in zip((0, 0.2), reference("score")[name], strict=True):
        row = only_look(model, rows, "placebo", sides=1, margin=margin).iloc[0]
        assert row["statistic"] == pytest.approx(expected, rel=1e-6)
        assert_allclose([row["se"], row["df"]], [wald["se"], wald["df"]], rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "rows"),
    [(LOGISTIC, responders(c=9, a=20)), (RATES, groups(c=counts()[0], a=counts()[1]))],
)
def test_two_equal_groups_have_welchs_statistic(model, rows):
    welch = stats.ttest_ind(rows.y[rows.arm == "a"], rows.y[rows.arm == "c"], equal_var=False)
    assert only_look(model, rows).statistic[0] == pytest.approx(welch.statistic)


def test_the_interval_of_a_rate_ratio_is_nearly_fiellers():
    """It differs by the allowance for skewness, since the rates differ at its limits."""
    c, a = counts()
    row = only_look(RATES, groups(c=c, a=a)).iloc[0]
    t, (var_c, var_a) = row["boundary"], (stats.sem(c) ** 2, stats.sem(a) ** 2)
    quadratic = c.mean() ** 2 - t**2 * var_c, -2 * a.mean() * c.mean(), a.mean() ** 2 - t**2 * var_a
    assert_allclose([row["ratio_lower"], row["ratio_upper"]], np.sort(np.roots(quadratic)), 0.04)


def test_with_few_events_a_limit_is_infinite_and_the_trial_still_saves_and_reports(tmp_path):
    trial = Trial(Plan(RATES, control="c", inference="score", spending="pocock"))
    look = trial.look(responders(c=2, a=12), fraction=0.5)
    assert look.table().upper[0] == np.inf
    assert "or more" in " ".join(look.summary().split())
    trial.save(tmp_path / "trial.json")
    loaded = Trial.load(tmp_path / "trial.json")
    pd.testing.assert_frame_equal(loaded.table(), trial.table())
    loaded.report(tmp_path / "report.html")
    assert "uses a score test" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("events", range(12, 20))
def test_the_interval_agrees_with_the_decision(events):
    row = only_look(LOGISTIC, responders(c=8, a=events)).iloc[0]
    assert (row["lower"] > 0) == (row["decision"] == "reject") == (events >= 16)


def test_harm_is_tested_from_zero_whatever_the_margin():
    rows, options = responders(c=16, a=8), {"sides": 1, "harm": 0.025}
    plain, shifted = (only_look(LOGISTIC, rows, margin=m, **options).iloc[0] for m in (0, 0.5))
    gaps = [row["statistic"] - row["harm_bound"] for row in (plain, shifted)]
    assert gaps[0] == pytest.approx(gaps[1])
    assert shifted["harm"]


def test_the_omnibus_test_of_two_arms_is_the_square():
    rows = responders(c=9, a=20)
    squared = only_look(LOGISTIC, rows, contrasts="omnibus").statistic[0]
    assert squared == pytest.approx(only_look(LOGISTIC, rows).statistic[0] ** 2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"contrasts": "omnibus"},
        {"contrasts": "pairwise"},
        {"sides": 1, "better": "lower", "margin": 0.3, "harm": 0.1},
    ],
)
def test_simulated_trials_decide_as_real_ones(options):
    model = gee("poisson", "ar1", "y ~ arm * C(t) + age")
    plan = Plan(model, control="c", inference="score", spending="pocock", **options)
    run = simulate(plan, events("poisson", [2, 1.5, 3.5], 25), [9, 12], trials=3, seed=2)
    real = [replay(run.plan, run.data(number), run.looks, by="date") for number in range(3)]
    rejected = np.array([trial.looks[-1].table().decision == "reject" for trial in real])
    assert run.power == pytest.approx(rejected.any(axis=1).mean())
    early = [len(trial.looks) == 1 for trial in real]
    assert run.measures["stop at look 1"][0] == pytest.approx(np.mean(early))


def test_the_level_holds_where_the_wald_test_is_far_below_it():
    plan = Plan(LOGISTIC, control="c", spending="pocock")
    given = Scenario(means=dict.fromkeys("cab", 0.4), subjects=40), [0.5, 0.75, 1], 4000, 1
    assert simulate(plan, *given).power < 0.038
    assert 0.042 < simulate(plan.replace(inference="score"), *given).power < 0.06


@pytest.mark.parametrize(
    "options", [{}, {"contrasts": "omnibus"}, {"sides": 1, "alpha": 0.005, "margin": 0.2}]
)
def test_the_power_of_a_design_is_the_simulated_one(options):
    plan = Plan(LOGISTIC, control="c", inference="score", **options)
    given = Scenario(means={"c": 0.2, "a": 0.2, "b": 0.45}, subjects=60), [0.6, 1]
    run, computed = simulate(plan, *given, 3000, 1), design(plan, *given).power
    within_error(run, "power", computed, slack=0.005)
    if "contrasts" not in options:
        assert computed > design(plan.replace(inference="robust"), *given).power + 0.02


def test_a_small_design_says_which_test_to_trust():
    def notes(inference, subjects):
        plan = Plan(gee("poisson"), control="c", inference=inference)
        found = design(plan, events("poisson", [2, 2, 3], subjects), EVENT_LOOKS).notes
        return " ".join(note for note in found if note.kind == "small-sample")

    assert "inference='score'" in notes("robust", 40)
    assert notes("score", 40).endswith("Confirm it with simulate.")
    assert notes("robust", 150) == ""


def test_unequal_arms_keep_each_sides_level_but_have_no_design():
    """Without the allowance for skewness, one side would err too often."""
    scenario = Scenario(means={"c": 2, "a": 2}, subjects={"c": 75, "a": 25}, dispersion=0.5)
    for better in ("higher", "lower"):
        plan = Plan(RATES, control="c", inference="score", sides=1, alpha=0.025, better=better)
        within_error(simulate(plan, scenario, [1], 6000, 1), "power", 0.025, errors=3)
    with pytest.raises(SeqmixedError, match="inference='robust', and then use simulate"):
        design(plan, scenario, [1])
    nearly = Scenario(means={"c": 2, "a": 1}, ratio=[5, 6])
    with pytest.raises(SeqmixedError, match="two arms of one size"):
        sample_size(plan, nearly, [1])
    assert design(plan.replace(inference="robust"), scenario, [1]).power == pytest.approx(
        0.025, 0.01
    )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (LINES, {}, "same test as inference='robust'"),
        (None, {}, "needs a model"),
        (RATES, {"statistic": "increment"}, "all the data so far"),
        (RATES, {"procedure": "conditional"}, "independent increments"),
    ],
)
def test_plans_that_cannot_have_it_are_refused(model, options, message):
    with pytest.raises(SeqmixedError, match=message):
        Plan(model, control="c", inference="score", **options)


@pytest.mark.parametrize(("extra", "warned"), [(0, True), (4, False)])
def test_a_wald_crossing_that_the_score_test_lacks_is_warned_of(extra, warned):
    rows = groups(c=[0, 1, 2] * 6, a=[0, 1, 1, 2, 2, 14 + extra] * 3 + np.full(18, extra))
    look = Trial(Plan(RATES, control="c")).look(rows, final=True)
    assert look.table().decision[0] == "reject"
    assert (only_look(RATES, rows).decision[0] != "reject") == warned
    assert ("close-crossing" in {note.kind for note in look.notes}) == warned


@pytest.mark.parametrize("events", range(5, 12))
def test_equal_arms_are_on_a_futility_bound_of_zero_whatever_the_rounding(events):
    for better in ("higher", "lower"):
        plan = Plan(LOGISTIC, control="c", better=better, futility=[0])
        look = Trial(plan).look(responders(c=events, a=events), fraction=0.5)
        assert look.table().decision[0] == "futile"
