"""One truth gives one design, however it is stated, and the design agrees with its simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from seqmixed import Futility, Model, Plan, Scenario, SeqmixedError, Trial, design, simulate
from seqmixed.report import design_sections

COLUMNS = {"arm": "arm", "time": "week", "subject": "id"}
WEEKS = [0, 4, 8, 12]
MATRIX = 36 * 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))
MEANS = {"c": [24, 22, 20, 19], "t": [24, 21, 18, 16]}
ADJUSTED = "chg ~ base * C(week) + arm * C(week)"
ANCOVA = Model("chg ~ base + arm", arm="arm", subject="id")
ONE_WAY = Model("y ~ arm", arm="arm")
ONE_SIDED = {"control": "c", "sides": 1, "alpha": 0.025, "better": "higher"}
LINES = {"visits": WEEKS, "cov_re": [[30, 0], [0, 0.05]], "scale": 6}


def mmrm(formula=ADJUSTED, compare_at=12, **options):
    return Model(formula, covariance="unstructured", compare_at=compare_at, **COLUMNS, **options)


def truth(**changes):
    return Scenario(**{"means": MEANS, "visits": WEEKS, "covariance": MATRIX} | changes)


def at_end(model, scenario):
    return design(Plan(model, control="c"), scenario, [12])


def kinds(result):
    return [note.kind for note in result.notes]


def test_slopes_have_the_baseline_of_the_same_means():
    slopes = Scenario({"c": 0, "t": 0.25}, **LINES)
    means = Scenario(means={"c": [0] * 4, "t": [0, 1, 2, 3]}, **LINES)
    assert at_end(mmrm(), slopes).power == pytest.approx(at_end(mmrm(), means).power)
    assert kinds(at_end(mmrm("y ~ age + arm * C(week)"), slopes)) == ["idle-covariate"]
    assert kinds(at_end(Model("chg ~ base + arm * week", **COLUMNS), slopes)) == []


@pytest.mark.parametrize(
    ("outcome", "column", "kind"),
    [
        ("y", "BASE", "baseline"),
        ("hamd", "y0", "baseline"),
        ("hamd", "hamd0", "baseline"),
        ("hamd_chg", "baseline_hamd", "baseline"),
        ("y", "baseline_age", "idle-covariate"),
        ("hamd", "age_bl", "idle-covariate"),
    ],
)
def test_only_the_outcomes_own_baseline_is_inferred(outcome, column, kind):
    model = mmrm(f"{outcome} ~ {column} * C(week) + arm * C(week)")
    found = at_end(model, truth())
    assert kinds(found) == [kind]
    if kind == "idle-covariate":
        assert f"baseline={column!r}" in found.notes[0]
        assert kinds(at_end(model, truth(baseline=column))) == ["baseline"]


def test_a_subtracted_column_that_is_not_inferred_is_refused():
    model = mmrm("I(y - baseline_score) ~ arm * C(week)")
    with pytest.raises(SeqmixedError, match="baseline='baseline_score'"):
        at_end(model, truth())


@pytest.mark.parametrize("variance", [{}, {"variance": "by-arm"}])
def test_from_fit_replaces_only_the_part_given(variance):
    fit = mmrm(**variance).fit(truth().generate(1, mmrm()))
    pilot = fit.covariance("t").to_numpy()
    sd = np.sqrt(np.diagonal(pilot))

    def own(value):
        return value["t"] if variance else value

    assert_allclose(own(Scenario.from_fit(fit, correlation=0.5).sd), sd)
    for change in ({"sd": 7}, {"scale": 49}):
        found = Scenario.from_fit(fit, **change)
        assert_allclose(own(found.correlation), pilot / np.outer(sd, sd))
    with pytest.raises(SeqmixedError, match="needs its correlation"):
        Scenario.from_fit(fit, structure="ar1")


@pytest.mark.parametrize("left", ["chg", "I(y - base)"])
def test_a_pilot_of_changes_is_not_changed_again(left):
    rows = truth().generate(1, mmrm())
    rows = rows.assign(week=rows["week"] / 4 - 1, y=rows["chg"] + rows["base"])
    model = mmrm(f"{left} ~ arm * C(week)", compare_at=2)
    fit = model.fit(rows)
    found = design(Plan(model, control="c"), Scenario.from_fit(fit), [2])
    assert_allclose(found.effects, fit.effects)
    assert_allclose(found.effect_boundaries()["se"], fit.compare("c")["se"], rtol=1e-3)


def test_an_exponential_pilot_with_very_many_times():
    serial = {"correlation": 0.9, "structure": "exponential"}
    model = Model("y ~ arm * week", covariance="exponential", **COLUMNS)
    rows = Scenario({"c": 0, "t": 1}, 70, WEEKS, **serial).generate(1, model)
    rows["week"] += np.random.default_rng(1).uniform(0, 0.5, len(rows))
    fit = model.fit(rows)
    found = Scenario.from_fit(fit, visits=WEEKS)
    assert found.correlation == pytest.approx(0.9, abs=0.03)
    table = fit.covariance(times=[0, 2])
    assert table.loc[0, 2] == pytest.approx(found.scale * found.correlation**2)


def test_a_covariance_of_visits_is_known_at_those_visits_alone():
    fit = mmrm().fit(truth().generate(1, mmrm()))
    assert_allclose(fit.covariance(times=[4, 12]), fit.covariance().loc[[4, 12], [4, 12]])
    with pytest.raises(SeqmixedError, match="no visit at 5"):
        fit.covariance(times=[4, 5])


@pytest.mark.parametrize("model", [mmrm("chg ~ arm * C(week)"), ANCOVA])
def test_dropout_by_an_unseen_outcome_is_left_to_simulation(model):
    plan, scenario = Plan(model, control="c"), truth(dropout=0.3, dropout_odds=3)
    with pytest.raises(SeqmixedError, match="Use simulate"):
        design(plan, scenario, [12])
    assert "informative-dropout" in kinds(simulate(plan, scenario, [12], trials=5, seed=1))
    assert "informative-dropout" not in kinds(at_end(mmrm(), scenario))


def test_dropout_by_the_baseline_alone_is_at_random_for_an_ancova():
    scenario = truth(dropout=[0, 0.2, 0.2, 0.2], dropout_odds=3)
    assert "informative-dropout" not in kinds(at_end(ANCOVA, scenario))


@pytest.mark.parametrize("margin", [0, 0.3])
def test_the_chance_of_harm_is_that_of_the_noncentral_t(margin):
    plan = Plan(ONE_WAY, harm=0.1, margin=margin, **ONE_SIDED)
    first = design(plan, Scenario(means={"c": 0, "t": -0.8}, subjects=20), [0.4, 1]).table().iloc[0]
    critical = stats.t.ppf(stats.norm.cdf(first["harm_bound"]), 14)
    exact = stats.nct.cdf(critical, 14, -0.8 * 2)
    assert first["stop"] - first["reject"] == pytest.approx(exact, abs=1e-4)


def test_the_chance_of_harm_in_every_arm():
    plan = Plan(ONE_WAY, harm=0.1, **ONE_SIDED)
    scenario = Scenario(means={"c": 0, "t": -1.2, "u": -1.2}, subjects=15)
    stop, error = simulate(plan, scenario, [0.4, 1], 2000, 1).measures["stop at look 1"]
    assert design(plan, scenario, [0.4, 1]).table()["stop"][0] == pytest.approx(stop, abs=3 * error)


def test_an_mmrms_chance_of_futility_is_that_of_the_noncentral_t():
    # With complete data an MMRM is the t test of the last visit.
    plan = Plan(mmrm("y ~ arm * C(week)"), futility=Futility(bounds=[0.5]), **ONE_SIDED)
    scenario = truth(means={"c": MEANS["t"], "t": MEANS["c"]}, subjects=20, entry={0: 2, 20: 3})
    first = design(plan, scenario, [12, 32]).table().iloc[0]
    exact = stats.nct.cdf(stats.t.ppf(stats.norm.cdf(0.5), 14), 14, 3 / 6 * 2)
    assert first["stop"] - first["reject"] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "shares"), [(ANCOVA, [0.4, 1]), (mmrm("y ~ arm * C(week)"), [0.4, 0.8])]
)
def test_the_designs_plan_can_make_a_real_look(model, shares):
    plan = Plan(model, control="c", timing="information")
    found = design(plan, truth(subjects=200, entry=30), {"information": shares})
    assert found.plan.total == found.total
    rows = found.scenario.generate(1, model)
    look = Trial(found.plan).look(rows[rows["date"] <= found.looks[0]])
    assert look.fraction == pytest.approx(found.table()["fraction"][0], abs=0.08)


def test_straight_lines_that_end_early_say_which_total_to_give():
    model, scenario = Model("y ~ arm * week", **COLUMNS), Scenario({"c": 0, "t": 0.2}, **LINES)
    found = design(Plan(model, control="c", timing="information"), scenario, [4, 8])
    assert f"total={found.total:.6g}" in str(found)
    rows = scenario.generate(1, model).query("week <= 4")
    assert 0 < Trial(found.plan.replace(total=found.total)).look(rows).fraction < 1


def test_looks_that_miss_their_information_draw_a_warning():
    plan = Plan(Model("y ~ arm * week", **COLUMNS), control="c", timing="information")
    scenario, looks = Scenario({"c": 0, "t": 0.2}, **LINES), {"information": [0.3, 1]}
    assert "look-off-target" in kinds(design(plan, scenario, looks))
    assert "look-off-target" not in kinds(design(plan, scenario.replace(entry=24), looks))


@pytest.mark.parametrize("looks", [[1], [0.5, 1]])
def test_power_when_no_effects_put_every_contrast_on_the_margin(looks):
    plan = Plan(ONE_WAY, contrasts="rest", margin=0.4, procedure="stop", **ONE_SIDED)
    scenario = Scenario(means={"c": 0, "t": 0, "u": 0.1}, subjects=40)
    found, run = design(plan, scenario, looks), simulate(plan, scenario, looks, 1000, 1)
    assert found.power == pytest.approx(run.power, abs=0.04)
    each = [run.measures[f"reject {name}"][0] for name in found.power_each.index]
    assert_allclose(found.power_each, each, atol=0.04)
    larger = design(plan, scenario.replace(subjects=60), looks)
    assert found.power_at(size=1.5) == pytest.approx(larger.power, abs=0.002)


def test_a_plan_without_a_model_is_not_advised_to_count_completers():
    plan = Plan(control="c", timing="completers")
    found = design(plan, truth(entry=30), {"completers": [50, 100]})
    assert "spends alpha by information" in found.notes[0]
    assert not any("timing=" in note for note in found.notes)
    assert "information_fraction" in str(found)


def test_the_report_names_the_trial_and_explains_the_harm_bounds_scale(tmp_path):
    names = {"title": "A trial", "protocol": "P-1", "confidentiality": "Secret"}
    plan = Plan(ONE_WAY, harm=0.1, margin=0.3, **ONE_SIDED, **names)
    found = design(plan, Scenario(means={"c": 0, "t": 0}), [0.5, 1])
    page = found.report(tmp_path / "design.html").read_text()
    assert all(f">{text}<" in page for text in names.values())
    parts = design_sections.sections(found, None)["Looks and boundaries"]
    assert any("from the margin" in getattr(part, "caption", "") for part in parts)


def test_the_information_of_an_mmrm_does_not_depend_on_means_that_it_fits():
    formula = "chg ~ base * C(week) + arm * C(week)"
    model = Model(formula, "arm", "week", "id", covariance="unstructured", compare_at=12)
    settings = {"visits": [0, 4, 8, 12], "sd": [6, 7, 8, 9], "correlation": 0.7, "dropout": 0.2}
    found = []
    for factor in (1, 3, 7):
        means = {"c": [0, -2 * factor, -4, -5], "t": [0, -3, -6 * factor, -8]}
        scenario = Scenario(means=means, subjects=126, structure="ar1", **settings)
        found.append(design(Plan(model, control="c"), scenario, [99]).table().information)
    assert found[1].tolist() == pytest.approx(found[0].tolist(), rel=1e-7)
    assert found[2].tolist() == pytest.approx(found[0].tolist(), rel=1e-7)
