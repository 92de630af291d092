"""Designs with a mean for each visit, any covariance, and looks by information."""

import numpy as np
import pytest
from common import MEANS, reference
from numpy.testing import assert_allclose
from planned_cases import (
    BY_INFORMATION,
    CLDA,
    COLUMNS,
    POWERED,
    STRAIGHT,
    WEEKS,
    kidney,
    mmrm,
    two_slope,
    visits_scenario,
)
from scipy import stats

from seqmixed import Model, Plan, Scenario, SeqmixedError, Trial, design, sample_size, simulate


def kinds(result):
    return [note.kind for note in result.notes]


def inflation(correlation, retention):
    """Lu, Luo and Chen (2008): the last diagonal entry of the inverse of the mean information."""
    information = np.zeros(correlation.shape)
    for seen, share in enumerate(-np.diff(retention, append=0), 1):
        information[:seen, :seen] += share * np.linalg.inv(correlation[:seen, :seen])
    return np.linalg.inv(information)[-1, -1]


def ar1(value, visits):
    return value ** np.abs(np.subtract.outer(range(visits), range(visits)))


def exchangeable(value, visits):
    return np.where(np.eye(visits), 1, value)


STEADY, EARLY = [1, 0.9, 0.8, 0.7], [1, 0.7, 0.65, 0.6]
GENERAL = np.array([[1, 0.7, 0.5, 0.3], [0.7, 1, 0.8, 0.6], [0.5, 0.8, 1, 0.7], [0.3, 0.6, 0.7, 1]])
# Correlations and retention of the two arms, their standard deviations, the ratio, and the effect.
LU_LUO_CHEN = [
    ([ar1(0.6, 4)] * 2, [STEADY] * 2, (1, 1), 1, 0.5),
    ([ar1(0.9, 4)] * 2, [EARLY] * 2, (2, 2), 1, 0.6),
    ([exchangeable(0.25, 4)] * 2, [STEADY] * 2, (1, 1), 2, 0.4),
    ([exchangeable(0.7, 3)] * 2, [[1, 0.8, 0.5]] * 2, (7, 7), 1, 3),
    ([GENERAL] * 2, [STEADY, EARLY], (1, 1), 1, 0.3),
    ([GENERAL] * 2, [[1] * 4] * 2, (1, 1), 3, 0.9),
    ([ar1(0.5, 6)] * 2, [np.linspace(1, 0.6, 6)] * 2, (1, 1), 1, 0.25),
    ([ar1(0.8, 4)] * 2, [[0.95, 0.9, 0.8, 0.75]] * 2, (1, 1), 1, 0.45),
    ([GENERAL, ar1(0.4, 4)], [STEADY, EARLY], (1, 1.5), 1, 0.5),
    ([exchangeable(0.5, 2)] * 2, [[1, 0.6], [1, 0.8]], (2, 1), 2, 0.7),
]


@pytest.mark.parametrize(("correlations", "retentions", "sds", "ratio", "effect"), LU_LUO_CHEN)
def test_sizes_are_those_of_lu_luo_and_chen(correlations, retentions, sds, ratio, effect):
    visits = len(correlations[0])
    scenario = Scenario(
        means={"c": [0] * visits, "a": np.linspace(0.1, effect, visits)},
        visits=range(1, visits + 1),
        sd=dict(zip("ca", sds, strict=True)),
        correlation=dict(zip("ca", correlations, strict=True)),
        dropout=dict(zip("ca", 1 - np.array(retentions), strict=True)),
        ratio=[1, ratio],
    )
    variance = "pooled" if sds[0] == sds[1] else "by-arm"
    model = mmrm(week=visits, formula="y ~ arm * C(week)", variance=variance)
    found = sample_size(Plan(model, control="c", inference="normal"), scenario, [visits], 0.9)
    control, treated = np.square(sds) * list(map(inflation, correlations, np.array(retentions)))
    size = (control + treated / ratio) * (stats.norm.isf([0.025, 0.1]).sum() / effect) ** 2
    assert found.scenario.subjects == np.ceil(size)
    assert found.subjects == (
        np.ceil(size) if ratio == 1 else {"c": np.ceil(size), "a": ratio * np.ceil(size)}
    )


@pytest.mark.parametrize("case", reference("rpact_effects")["cases"])
def test_boundaries_on_the_scales_of_rpact(case):
    plan = Plan(
        None if case["normal"] else MEANS,
        control="c",
        alpha=0.025 * case["sides"],
        better="higher" if case["higher"] else "lower",
        futility=case.get("bounds"),
        **{key: case[key] for key in ("sides", "spending", "margin")},
    )
    scenario = Scenario(
        means={"c": 0, "a": 1}, subjects=40, sd=3, ratio={"c": 1, "a": case["ratio"]}
    )
    table = design(plan, scenario, BY_INFORMATION).table()
    for column in {"effect_boundary", "nominal_p", "effect_futility", "futility_p"} & set(case):
        assert_allclose(table[column].dropna(), case[column], atol=2e-6, err_msg=column)


def test_a_baseline_can_be_adjusted_for_subtracted_or_analysed():
    """Without dropout the variances are those of Frison and Pocock (1992)."""
    scenario = visits_scenario([0, 3], 100, dropout=0, entry=None)
    r, first, last = 0.92**12, 4, 6
    adjusted, change = last**2 * (1 - r**2), first**2 + last**2 - 2 * r * first * last
    for model, variance in [
        (mmrm(), adjusted),
        (mmrm(formula="y ~ (baseline + arm) * C(week)"), adjusted),
        (mmrm(formula="I(y - base) ~ arm * C(week)"), change),
        (mmrm(formula="chg ~ arm * C(week)"), change),
        (mmrm(formula="y ~ arm * C(week)"), last**2),
        (CLDA, adjusted),
        (Model("chg ~ base + arm", "arm"), adjusted),
    ]:
        found = design(Plan(model, control="c"), scenario, [12])
        assert found.table().information[0] == pytest.approx(100 / 2 / variance, rel=1e-5), model
        assert np.diff(found.effects) == pytest.approx(3)
        assert "model-differs" not in kinds(found)


def test_a_baseline_of_another_name_must_be_named():
    plan = Plan(mmrm(formula="delta ~ (start + arm) * C(week)"), control="c")
    scenario = visits_scenario([0, 3])
    assert "idle-covariate" in kinds(design(plan, scenario, [48]))
    named = design(plan, scenario.replace(baseline="start", change=True), [48])
    assert kinds(named) == ["baseline"]
    assert named.power == pytest.approx(design(Plan(mmrm(), control="c"), scenario, [48]).power)


def test_looks_by_completers_and_information_have_their_dates():
    scenario = visits_scenario([0, 3], 100, entry=None, accrual={0: 2, 10: 0, 15: 6})
    plan = Plan(mmrm(), control="c", timing="information")
    found = design(plan, scenario, {"completers": [16, 64, 160]})
    assert_allclose(found.looks, [10 + 12, 15 + 60 / 6 + 12, 15 + 180 / 6 + 12])
    table = found.table()
    assert_allclose(table.completers, [16, 64, 160])
    assert list(table.entered) == [62, 152, 200]
    assert found.expected_duration == pytest.approx(table["at"] @ table.stop)
    assert "few-completers" in kinds(found)
    by_information = design(plan, scenario, BY_INFORMATION).table()
    assert_allclose(by_information.fraction, [0.5, 0.75, 1], atol=0.01)


@pytest.mark.parametrize("looks", [BY_INFORMATION, {"completers": [64, 96, 128]}])
def test_without_an_entry_nobody_is_in_follow_up_at_a_look(looks):
    plan, scenario = Plan(mmrm(), control="c"), visits_scenario([0, 3], 80, entry=None)
    found = design(plan, scenario, looks)
    assert_allclose(found.table().information_fraction, [0.5, 0.75, 1], atol=1e-4)
    assert list(found.table().entered) == [80, 120, 160]
    assert "entry-assumed" in kinds(found)
    assert simulate(plan, scenario, looks, 2, seed=1).scenario == found.scenario


def test_the_gain_over_completers_has_a_closed_form():
    """With two visits and a share p complete, the variance falls by the factor 1 - r^2 (1 - p)."""
    means = {"c": [0, 0], "a": [1, 1]}
    scenario = Scenario(
        means=means, visits=[1, 2], correlation=0.8, subjects=60, entry={0: 1, 1: 2}
    )
    plan = Plan(mmrm(week=2, formula="y ~ arm * C(week)"), control="c")
    gain = design(plan, scenario, [2, 3]).table().gain_over_completers
    assert_allclose(gain, [1 / (1 - 0.64 * 2 / 3) - 1, 0], atol=1e-9)


def test_labelled_visits_are_planned_like_their_times():
    labels = [f"Week {week}" for week in WEEKS[1:]]
    scenario = visits_scenario([0, 3])
    labelled = mmrm(week="Week 12", visits=labels)
    plans = [Plan(model, control="c", timing="information") for model in (mmrm(), labelled)]
    by_time, by_label = (design(plan, scenario, BY_INFORMATION).table() for plan in plans)
    assert_allclose(by_label, by_time, rtol=1e-6)
    assert list(scenario.generate(1, labelled).week.cat.categories) == labels


def test_a_plan_without_a_model_is_designed_and_can_then_be_run():
    scenario = Scenario(means={"c": 0, "a": 0.5})
    found = sample_size(Plan(control="c"), scenario, [0.5, 1], 0.9)
    with_model = sample_size(Plan(MEANS, control="c", inference="normal"), scenario, [0.5, 1], 0.9)
    assert (found.subjects, found.plan.model) == (with_model.subjects, None)
    assert found.total == pytest.approx(found.subjects / 2)
    look = Trial(found.plan).look({"a - c": (0.3, (4 / found.subjects) ** 0.5)})
    assert look.fraction == pytest.approx(0.5)
    assert simulate(found.plan, found.scenario, found.looks, 2000, 1).power == pytest.approx(
        0.9, abs=0.02
    )


def test_the_true_effect_is_the_estimand_under_the_true_means():
    scenario = kidney(1.2, 50)
    for model, difference in [(two_slope((0.25, 3)), 1.2), (two_slope((0, 3)), 1.3 / 3)]:
        found = design(Plan(model, control="c"), scenario, [5])
        assert np.diff(found.effects) == pytest.approx(difference)
        assert kinds(found) == []
    found = design(Plan(STRAIGHT, control="c"), scenario, [5])
    lines = [np.polyfit(scenario.visits, means, 1)[0] for means in scenario.means.values()]
    assert_allclose(found.effects, lines)
    assert "least squares lines" in found.notes[0]
    assert kinds(found) == ["means-differ", "model-differs"]


def test_a_wrong_covariance_gives_the_real_power_of_the_test():
    """A pooled t-test with unequal arms and variances has a known large-sample power."""
    scenario = Scenario(
        means={"c": 0, "a": 0.3}, subjects={"c": 100, "a": 300}, sd={"c": 1, "a": 2}
    )
    found = design(Plan(MEANS, control="c", sides=1, inference="normal"), scenario, [1])
    claimed, true = np.sqrt(3.25 * (1 / 100 + 1 / 300)), np.sqrt(1 / 100 + 4 / 300)
    assert found.power == pytest.approx(stats.norm.sf((1.644854 * claimed - 0.3) / true), abs=0.003)
    with pytest.raises(SeqmixedError, match=r"too small.*use simulate"):
        design(found.plan, scenario.replace(sd={"c": 2, "a": 1}), [1])


@pytest.mark.parametrize(
    "name", ["two-arm MMRM, 25 an arm, with futility", "one straight line fitted to two slopes"]
)
def test_computed_power_and_duration_are_simulated(name):
    found, run = design(*POWERED[name]), simulate(*POWERED[name], 1000, seed=2)
    expected = {
        "power": found.power,
        "duration": found.expected_duration,
        "subjects entered": found.expected_entered,
        "observations": found.expected_observations,
    }
    for measure, value in expected.items():
        simulated, error = run.measures[measure]
        assert simulated == pytest.approx(value, abs=3.3 * error + 1e-9), measure


@pytest.mark.parametrize("margin", [0, 0.3])
def test_a_design_stops_at_its_harm_boundary(margin):
    """Without an effect, the harm level is spent whatever the margin: Pocock's type by 0.5."""
    plan = Plan(control="c", sides=1, alpha=0.025, margin=margin, harm=0.1)
    scenario = Scenario(means={"c": 0, "a": 0})
    table = design(plan, scenario, [0.5, 1]).table()
    spent = 0.1 * np.log(1 + (np.e - 1) / 2)
    assert table.stop[0] - table.reject[0] == pytest.approx(spent, abs=1e-5)
    assert table.effect_harm[0] == pytest.approx(stats.norm.ppf(spent) * (2 / 25) ** 0.5, abs=1e-5)
    run = simulate(plan, scenario, [0.5, 1], 2000, seed=1)
    assert run.measures["any harm"][0] == pytest.approx(0.1, abs=0.02)


def test_results_print_words_and_whole_counts():
    plan = Plan(mmrm(), control="c", timing="information")
    scenario = visits_scenario(
        [0, 3], ratio=[1, 2], dropout={"c": 0.2, "a": [0, 0, 0.1, 0.1, 0.2, 0.3]}
    )
    found = design(plan, scenario, BY_INFORMATION)
    assert not set("{}[]") & set(str(found))
    assert "50 subjects on c, 100 subjects on a" in found.verdict
    assert found.sizes().completers.dtype.kind == "i"


MMRM_PLAN = Plan(mmrm(), control="c")


@pytest.mark.parametrize(
    ("plan", "options", "looks", "message"),
    [
        (MMRM_PLAN, {}, [8, 48], "nobody at a visit"),
        (MMRM_PLAN, {"entry": 0}, BY_INFORMATION, "both fall at time 12"),
        (MMRM_PLAN, {}, {"completers": [50, 100]}, "expects only 80"),
        (MMRM_PLAN, {}, {"completers": [0.5, 1]}, "numbers of subjects"),
        (MMRM_PLAN, {}, {"information": [50, 100]}, "at most 1"),
        (MMRM_PLAN, {}, {"informaton": [1]}, "Did you mean 'information'"),
        (MMRM_PLAN, {"means": {"c": [0] * 6, "a": [1] * 6}}, [48], "same mean at the first"),
        (Plan(mmrm(week="Week 12"), control="c"), {}, [48], "a label for each"),
        (Plan(CLDA, control="c"), {"change": True}, [48], "change=False"),
        (Plan(Model("y ~ arm * week", **COLUMNS, compare_at=20), control="c"), {}, [48], "beyond"),
        (Plan(mmrm("ar1"), control="c"), {"dropout_odds": 2}, [48], "Use simulate"),
    ],
)
def test_mistakes_in_a_design_by_visit_are_named(plan, options, looks, message):
    with pytest.raises(SeqmixedError, match=message):
        design(plan, visits_scenario([0, 3], **options), looks)


def test_a_size_that_cannot_enter_by_the_last_look_is_refused():
    scenario = visits_scenario([0, 2], entry=None, accrual=2)
    with pytest.raises(SeqmixedError, match="96 subjects enter by the last look"):
        sample_size(MMRM_PLAN, scenario, [48])
    assert sample_size(MMRM_PLAN, scenario, {"information": [1]}).power >= 0.9
