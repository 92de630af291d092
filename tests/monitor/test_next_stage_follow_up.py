"""The next stage counts the subjects in follow-up, whatever the form of the plan's total."""

import numpy as np
import pytest

from seqmixed import Model, Plan, Scenario, SeqmixedError, Trial
from seqmixed.cli import main
from seqmixed.monitor.recorded_fit import last_rows, projected

VISITS = [1, 2, 3]
ROLES = {"arm": "arm", "time": "time", "subject": "subject"}
MMRM = Model("y ~ age + arm * C(time)", **ROLES, covariance="unstructured", compare_at=3)
DESIGN = {"subjects": 80, "visits": VISITS, "dropout": 0.15}
RULE = {"power": 0.8, "least": 5, "most": 2000, "effect": 0.4}
TRUTH = Scenario(
    slopes={"c": 0, "a": 0}, visits=VISITS, cov_re=[[1, 0], [0, 0.2]], subjects=50, entry=5
)
WHOLE = TRUTH.generate(seed=1).assign(age=lambda d: d.subject.factorize()[0] % 7)
WHOLE["visit"] = WHOLE.time.map({1: "early", 2: "mid", 3: "late"})
EXPORT = WHOLE.query("date <= 5.5")


def after_a_look(model=MMRM, export=EXPORT, **settings):
    settings = {"timing": "subjects", "total": 160} | settings
    plan = Plan(
        model, control="c", sides=1, procedure="combination", fractions=[0.5, 1], **settings
    )
    trial = Trial(plan)
    trial.look(export)
    return trial


@pytest.mark.parametrize(
    "model",
    [
        MMRM,
        Model("y ~ arm * time", **ROLES),
        Model("y ~ arm * time", **ROLES, variance="by-arm"),
        Model("y ~ arm * time + age", **ROLES, random="~ 1", covariance="ar1"),
        Model("y ~ arm * C(time)", **ROLES, covariance="ar1", compare_at=3, variance="by-arm"),
        Model(
            "y ~ arm * visit",
            **ROLES | {"time": "visit"},
            covariance="unstructured",
            compare_at="late",
            visits=["early", "mid", "late"],
        ),
    ],
)
def test_the_record_gives_what_the_fit_projects(model, tmp_path):
    after_a_look(model, total=DESIGN).save(tmp_path / "trial.json")
    trial = Trial.load(tmp_path / "trial.json")
    found = projected(model, trial.looks, last_rows(model, trial.looks), trial.plan.design)
    np.testing.assert_allclose(found, trial.looks[0].memory["planned"], rtol=1e-6, atol=1e-10)


def test_it_does_so_after_rows_have_come_and_gone():
    model = Model("y ~ arm * C(time) + arm * age", **ROLES, covariance="ar1", compare_at=3)
    trial = Trial(Plan(model, control="c", total=DESIGN))
    trial.look(EXPORT)
    trial.look(WHOLE.drop(EXPORT.query("time == 3").index[:5]))
    found = projected(model, trial.looks, last_rows(model, trial.looks), trial.plan.design)
    np.testing.assert_allclose(found, trial.looks[1].memory["planned"], rtol=1e-3, atol=1e-6)


def test_both_remedies_give_the_size_of_a_plan_with_a_design(tmp_path, capsys):
    expected, trial = after_a_look(total=DESIGN).next_stage(**RULE), after_a_look()
    with pytest.raises(SeqmixedError, match="still in follow-up"):
        trial.next_stage(**RULE)
    stated = trial.next_stage(**RULE, dropout=0.15)
    assert stated.subjects.equals(expected.subjects)
    trial.save(tmp_path / "trial.json")
    flags = [f"--{name}={value}" for name, value in RULE.items()]
    assert not main(["resize", str(tmp_path / "trial.json"), *flags, "--dropout", "0.15"])
    assert f"{stated.subjects['a']} on a" in " ".join(capsys.readouterr().out.split())
    trial.amend(total=DESIGN, reason="To count the subjects in follow-up.")
    assert str(trial.next_stage(**RULE)) == str(expected)
    with pytest.raises(SeqmixedError, match="design has the dropout"):
        trial.next_stage(**RULE, dropout=0.15)


def test_an_amended_dropout_counts():
    trial = after_a_look(total=DESIGN | {"dropout": 0.4})
    trial.amend(total={"dropout": 0.15}, reason="Fewer have left.")
    assert str(trial.next_stage(**RULE)) == str(after_a_look(total=DESIGN).next_stage(**RULE))


def test_subjects_who_have_all_finished_need_no_dropout():
    trial = after_a_look(export=WHOLE)
    found = trial.next_stage(**RULE)
    assert not found.notes
    assert found.subjects["a"] == pytest.approx(
        trial.next_stage(**RULE, dropout=0).subjects["a"], rel=0.02
    )


def test_visits_that_are_assumed_or_have_no_variance_get_a_warning():
    trial = after_a_look(Model("y ~ arm * time", **ROLES, covariance="ar1"))
    assert trial.next_stage(**RULE, dropout=0.1).notes[0].kind == "visits-assumed"
    trial.amend(total=DESIGN | {"visits": [1, 2, 3, 4]}, reason="The protocol's visits.")
    note = trial.next_stage(**RULE).notes[0]
    assert (note.kind, note.severity) == ("follow-up-assumed", "warning")


def test_irregular_times_need_a_design():
    model, export = Model("y ~ arm * time", **ROLES), EXPORT.eval("time = time + date / 50")
    trial = after_a_look(model, export)
    with pytest.raises(SeqmixedError, match="irregular"):
        trial.next_stage(**RULE, dropout=0.15)
    trial.amend(total=DESIGN, reason="The protocol's visits.")
    expected = after_a_look(model, export, total=DESIGN).next_stage(**RULE)
    assert str(trial.next_stage(**RULE)) == str(expected)
