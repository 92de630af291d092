"""Amending a trial's total, and the blinded review that finds the new one."""

import json

import numpy as np
import pandas as pd
import pytest

from seqmixed import Model, Plan, Scenario, SeqmixedError, Trial, boundaries, sample_size

MEANS = Model("y ~ arm", "arm", variance=1.0)
VISITS = [0, 1, 2, 3]
SLOPES = Model("y ~ arm * time", "arm", "time", "subject")
MMRM = Model("y ~ arm * C(time)", "arm", "time", "subject", covariance="unstructured", compare_at=3)
TRUTH = Scenario(
    slopes={"c": 0, "a": 0}, visits=VISITS, cov_re=[[1, 0], [0, 0.2]], subjects=400, dropout=0.2
)


def rows(count):
    return pd.DataFrame({"arm": np.resize(["c", "a"], count), "y": np.sin(np.arange(count))})


def enlarged():
    trial = Trial(Plan(MEANS, control="c", alpha=0.025, sides=1, total=100))
    trial.look(rows(50))
    trial.amend(total=200, reason="The variance <b>on a</b> is larger.")
    return trial


def test_later_looks_go_by_the_new_total_and_spend_alpha_once():
    trial = enlarged()
    first = trial.table()
    assert trial.look(rows(150)).fraction == 0.75 and not trial.ended
    assert trial.look(rows(200)).final
    assert trial.table().iloc[:1].equals(first) and trial.plan.total == 100
    levels = trial.plan.spending_function().levels([0.5, 0.75, 1])
    expected = boundaries([0.25, 0.75, 1], spending=levels.tolist()).upper
    np.testing.assert_allclose(trial.table()["boundary"], expected, atol=1e-6)


def test_a_look_that_the_new_total_puts_behind_the_last_still_spends():
    trial = enlarged()
    look = trial.look(rows(80))
    assert look.fraction == pytest.approx(0.5 + 0.5 * 30 / 150)
    assert np.isfinite(look.table()["boundary"][0])
    assert [note.kind for note in look.notes] == ["catching-up"]
    assert trial.conditional_power()["information_fraction"][0] == 0.4
    assert trial.verify([rows(50), rows(80)]).verified


def test_conditional_power_follows_the_amendment_at_once():
    assert enlarged().conditional_power()["information_fraction"][0] == 0.25


def test_it_is_a_link_in_the_chain_of_checksums(tmp_path):
    path, trial = tmp_path / "trial.json", enlarged()
    trial.save(path)
    before, loaded = trial.checksums(), Trial.load(path)
    loaded.look(rows(200))
    loaded.save(path)
    loaded = Trial.load(path)
    assert loaded.checksums()[:3] == before and len(loaded.checksums()) == 4
    assert loaded.verify([rows(50), rows(200)]).verified
    assert "after look 1: the total changes from 100 to 200" in str(loaded)
    for change in ({"total": 300.0}, {"after": 0}, {"reason": "Another."}):
        content = json.loads(path.read_text())
        content["amendments"][0] |= change
        (tmp_path / "edited.json").write_text(json.dumps(content))
        with pytest.raises(SeqmixedError, match="edited"):
            Trial.load(tmp_path / "edited.json")


def test_reports_show_it_and_a_masked_one_withholds_the_reason(tmp_path):
    trial = Trial(Plan(control="c", timing="information", total=50))
    trial.amend(total=80, reason="<b>tamsulin</b> is slow")
    page = trial.report(tmp_path / "open.html").read_text()
    assert "&lt;b&gt;tamsulin" in page and "did not depend on the observed" in page
    masked = trial.report(tmp_path / "masked.html", mask=True).read_text()
    assert "from 50 to 80" in masked and "tamsulin" not in masked
    assert trial.checksums()[1] in masked


@pytest.mark.parametrize(
    ("total", "reason", "words"),
    [(40, "Less.", "had 50 rows"), (200, "Same.", "already"), (300, " ", "reason")],
)
def test_a_slip_is_refused_and_changes_nothing(total, reason, words):
    trial = enlarged()
    with pytest.raises(SeqmixedError, match=words):
        trial.amend(total=total, reason=reason)
    assert len(trial.amendments) == 1


def test_a_design_keeps_the_keys_that_do_not_change():
    trial = Trial(Plan(SLOPES, control="c", total={"subjects": 20, "visits": VISITS}))
    with pytest.raises(SeqmixedError, match="subjects or rows"):
        trial.amend(total=40, reason="More.")
    trial.amend(total={"subjects": 40}, reason="More.")
    assert trial.current_plan.total == {"subjects": 40, "visits": VISITS}


def test_a_review_of_means_has_the_one_sample_variance_and_the_size_of_the_t_test():
    data, plan = rows(60), Plan(Model("y ~ arm", "arm"), control="c", total=60, effect=0.3)
    found = Trial(plan).blinded_review(data.drop(columns="arm"), arms=2)
    assert found.table()["value"].tolist() == pytest.approx([60, 60, data["y"].var()])
    truth = Scenario(means={"c": 0, "a": 0.3}, scale=data["y"].var())
    assert found.subjects == sample_size(plan, truth, [1]).subjects == found.total / 2


@pytest.mark.parametrize("model", [SLOPES, MMRM])
def test_a_review_finds_the_truth_with_subjects_still_in_follow_up(model):
    export = TRUTH.replace(entry=6).generate(seed=3)
    export = export[export["date"] <= 6]
    effect = 0.3 if model is SLOPES else 0.9
    plan = Plan(model, control="c", arms=["c", "a"], total={"subjects": 50, "visits": VISITS})
    found = Trial(plan).blinded_review(export.drop(columns="arm"), effect=effect / 4)
    truth = TRUTH.replace(slopes={"c": 0, "a": 0.3 / 4})
    assert found.subjects == pytest.approx(sample_size(plan, truth, [3]).subjects, rel=0.12)
    assert found.total["dropout"][-1] == pytest.approx(0.2, abs=0.04)
    with_arms = Trial(plan).blinded_review(export, effect=effect / 4)
    assert str(with_arms) == str(found)
    trial = Trial(plan)
    trial.amend(total=found.total, reason="Blinded review.")
    assert trial.current_plan.design.subjects == found.subjects
    undated = trial.blinded_review(export.drop(columns="date"), effect=effect)
    assert "dropout-undated" in [note.kind for note in undated.notes]


@pytest.mark.parametrize(
    ("settings", "passed", "ahead"),
    [
        ({"timing": "completers", "total": 2000}, 100, 900),
        ({"timing": "calendar", "total": 10}, 2, 4),
        ({"total": {"subjects": 600, "visits": VISITS}}, {"visits": [0, 3]}, {"subjects": 400}),
    ],
)
def test_a_total_that_has_been_passed_is_refused_under_any_timing(settings, passed, ahead):
    trial = Trial(Plan(MMRM, control="c", **settings))
    trial.look(TRUTH.generate(seed=1))
    with pytest.raises(SeqmixedError, match="flag a look as final"):
        trial.amend(total=passed, reason="Slow recruitment.")
    assert trial.amend(total=ahead, reason="Slow recruitment.").number == 1


@pytest.mark.parametrize(
    ("total", "stated"), [(100, 0.2), ({"subjects": 50, "dropout": 0.2}, None)]
)
def test_a_review_without_visits_says_what_dropout_adds(total, stated):
    trial = Trial(Plan(MEANS, control="c", arms=["c", "a"], alpha=0.025, sides=1, total=total))
    review = trial.blinded_review(rows(40), effect=0.5, dropout=stated)
    assert review.subjects == 85  # 2 (1.960 + 1.282)^2 / 0.5^2 = 84.06
    assert "85 of them take 107 enrolled" in review.notes[-1]


def test_a_review_ignores_no_argument_in_silence():
    trial = Trial(Plan(MEANS, control="c", arms=["c", "a"], total=100))
    with pytest.raises(SeqmixedError, match="has 2 arms"):
        trial.blinded_review(rows(40), effect=0.5, arms=3)
    review = trial.blinded_review(rows(40), effect=0.5, arms=2, most=10)
    assert review.subjects == 20 and "have 20 already" in review.notes[-1]


def test_a_review_warns_that_a_stage_keeps_its_weight():
    trial = Trial(Plan(MEANS, control="c", sides=1, procedure="combination", fractions=[0.5, 1]))
    assert "weights" not in trial.blinded_review(rows(40), effect=0.5, arms=2).summary()
    trial.look(rows(40))
    assert trial.blinded_review(rows(40), effect=0.5).notes[-1].kind == "weights-fixed"


def test_an_amendment_before_any_look_gives_no_look_a_fraction_to_catch_up():
    trial = Trial(Plan(Model("y ~ arm", "arm"), control="c", timing="information", total=25))
    trial.amend(total=50, reason="A smaller effect now matters.")
    data = rows(80).assign(y=lambda frame: frame["y"] * np.repeat([1, 3], 40))
    assert trial.look(data[:40]).fraction == trial.look(data).fraction
    assert trial.verify([data[:40], data]).verified
