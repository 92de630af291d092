"""A blinded review where the arms matter unseen: closed arms, and recipes that read the arm."""

import numpy as np
import pandas as pd
import pytest

from seqmixed import Model, Plan, Scenario, SeqmixedError, Trial

VISITS = [0, 1, 2, 3]
MODEL = Model("y ~ arm * time", "arm", "time", "subject")
TRUTH = Scenario(
    slopes={"ctl": 0, "low": 0, "high": 0},
    visits=VISITS,
    cov_re=[[1, 0], [0, 0.2]],
    subjects=60,
    entry=4,
    dropout=0.15,
)
DATA = TRUTH.generate(seed=1)[["subject", "arm", "time", "date", "y"]].astype({"arm": str})
ARMS = ["ctl", "low", "high"]
PLAN = Plan(MODEL, control="ctl", arms=ARMS, total={"subjects": 90, "visits": VISITS})
STOPPED = DATA.query("arm != 'low' or date <= 3")


def review(trial, export, **options):
    return trial.blinded_review(export, **{"effect": 0.2} | options)


def after_closing(data=DATA, plan=PLAN):
    trial = Trial(plan)
    trial.look(data.query("date <= 3"), close=["low"])
    return trial


def same(found, expected):
    pd.testing.assert_frame_equal(found.table(), expected.table(), rtol=1e-4)
    assert (found.subjects, found.total) == (expected.subjects, expected.total)


def restarting(data):
    numbers = data.groupby("arm")["subject"].transform(lambda ids: pd.factorize(ids)[0])
    return data.assign(subject=numbers)


@pytest.mark.parametrize("how", ["committee", "rejection"])
def test_a_closed_arm_is_no_dropout(how, tmp_path):
    data, trial = DATA, after_closing()
    if how == "rejection":
        data, trial = DATA.assign(y=DATA.y + 3 * DATA.time * (DATA.arm == "low")), Trial(PLAN)
        assert "reject" in set(trial.look(data.query("date <= 3")).table()["decision"])
    trial.save(tmp_path / "trial.json")
    export = data.loc[STOPPED.index].drop(columns="arm")
    found = review(Trial.load(tmp_path / "trial.json"), export)
    open_arms = review(Trial(PLAN), DATA.query("arm != 'low'"))
    assert found.total["dropout"] == open_arms.total["dropout"]
    assert found.table()["value"][1] == len(export)


def test_the_notes_do_not_tell_whether_an_arm_has_closed():
    going_on = Trial(PLAN)
    going_on.look(DATA.query("date <= 3"))
    found = review(after_closing(), STOPPED)
    assert found.notes == review(going_on, DATA).notes
    assert "closed-arms" in [note.kind for note in found.notes]
    assert not any(arm in str(found) for arm in ARMS)


def test_the_size_is_no_less_than_the_open_arms_have():
    assert review(after_closing(), STOPPED, effect=2).subjects == 60


def test_other_ids_are_refused_with_a_remedy():
    export = STOPPED.assign(subject="x" + STOPPED.subject.astype(str))
    with pytest.raises(SeqmixedError, match="state the share as dropout"):
        review(after_closing(), export)
    trial = after_closing()
    same(review(trial, export, dropout=0.1), review(trial, STOPPED, dropout=0.1))


def test_ids_that_start_again_in_each_arm_stay_apart():
    plan, export = PLAN.replace(data={"ids_within": "arm"}), restarting(DATA)
    expected = review(Trial(PLAN), DATA)
    same(review(Trial(plan), export), expected)
    same(review(Trial(plan), DATA.assign(arm=DATA.subject)), expected)
    for blinded in (export.drop(columns="arm"), export.assign(arm="X"), export.assign(arm=None)):
        with pytest.raises(SeqmixedError, match="would be taken for one"):
            review(Trial(plan), blinded)
    found = review(after_closing(export, plan), export.loc[STOPPED.index])
    same(found, review(after_closing(), STOPPED))


def test_such_ids_are_joined_with_a_file_of_subjects():
    export = restarting(DATA)
    listed = export[["subject", "arm"]].drop_duplicates().assign(itt="Y")
    plan = PLAN.replace(data={"ids_within": "arm", "subjects": True, "where": {"itt": "Y"}})
    same(review(Trial(plan), export, subjects=listed), review(Trial(PLAN), DATA))


def test_a_wide_sheets_row_of_means_is_no_subject():
    sheet = DATA.pivot(index=["arm", "subject"], columns="time", values="y").add_prefix("Day ")
    sheet = sheet.reset_index().drop(columns="subject")
    means = sheet.drop(columns="arm").mean().to_frame().T.assign(arm="Mean")
    trial = Trial(PLAN.replace(data={"wide": True, "ids_within": "arm"}))
    expected = review(Trial(PLAN), DATA.drop(columns="date"))
    same(review(trial, pd.concat([sheet, means], ignore_index=True)), expected)
    same(review(trial, sheet.drop(columns="arm")), expected)


@pytest.mark.parametrize("data", [{"missing": {"arm": "none"}}, {"where": {"arm": ARMS}}])
def test_rows_that_the_plan_leaves_out_by_their_arm_stay_out(data):
    screened = DATA.query("time == 0").assign(arm="none", subject=lambda d: np.arange(len(d)) + 1e4)
    export, trial = pd.concat([DATA, screened]), Trial(PLAN.replace(data=data))
    same(review(trial, export), review(Trial(PLAN), DATA))
    assert review(trial, export.assign(arm="X")).notes[0].kind == "arms-not-selected"
