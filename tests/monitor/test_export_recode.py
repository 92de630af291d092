"""Recoding a column gives the look that its numbers would."""

import numpy as np
import pandas as pd
import pytest

from seqmixed import Model, Plan, SeqmixedError, Trial, read_plan
from seqmixed.cli import main

MODEL = Model(
    "AVALC ~ TRTP * C(AVISITN)", "TRTP", "AVISITN", "USUBJID", family="binomial", compare_at=8
)
NUMBERS = pd.DataFrame(
    [(f"S{who}", ["Placebo", "Drug"][who % 2], week) for who in range(60) for week in (4, 8)],
    columns=["USUBJID", "TRTP", "AVISITN"],
).assign(PARAMCD="RESP", AVALC=np.random.default_rng(1).integers(2, size=120))
EXPORT = NUMBERS.assign(AVALC=NUMBERS.AVALC.map({1: "Y", 0: "N"}))
YES_NO = {"Y": 1, "N": 0}


def trial(codes=YES_NO, **data):
    data = data if codes is None else {"recode": {"avalc": codes}, **data}
    return Trial(Plan(MODEL, control="Placebo", total=400, data=data))


def fingerprint(numbers=NUMBERS):
    return trial(None).look(numbers).fingerprint


def test_it_is_in_the_account_and_the_record(tmp_path):
    others = [EXPORT.assign(PARAMCD="GRADE", AVALC="Mild"), EXPORT.assign(AVISITN=99, AVALC="?")]
    export = pd.concat([EXPORT.replace({"AVALC": {"Y": " y"}}), *others])
    made = trial(where={"PARAMCD": "RESP", "AVISITN": [4, 8]})
    assert made.look(export).fingerprint == fingerprint()
    assert made.looks[0].account[-2] == ("recode", 120, "with avalc read as 1 for 'Y', 0 for 'N'")
    made.save(tmp_path / "trial.json")
    loaded = Trial.load(tmp_path / "trial.json", plan=made.plan)
    assert loaded.verify([export]).verified and loaded.checksums() == made.checksums()
    assert "recode" not in trial(None, missing=[9]).plan.data


def test_an_unknown_value_is_named_and_each_remedy_works():
    export = EXPORT.assign(AVALC=EXPORT.AVALC.mask(EXPORT.index == 7, "NE"))
    with pytest.raises(SeqmixedError, match="has 'NE' in row 7"):
        trial().look(export)
    expected = fingerprint(NUMBERS.drop(7))
    assert trial().look(export.drop(7)).fingerprint == expected
    assert trial(missing="NE").look(export).fingerprint == expected
    listed = trial(YES_NO | {"NE": ""}).look(export)
    assert (listed.fingerprint, listed.dropped) == (expected, 1)


def test_a_blank_gets_a_number_only_if_the_plan_says_so():
    flags = EXPORT.assign(AVALC=EXPORT.AVALC.where(EXPORT.AVALC == "Y"))
    found = trial({"Y": 1, "": 0}).look(flags)
    assert found.fingerprint == fingerprint() and found.notes[0].kind == "blanks-recoded"
    assert trial().look(EXPORT.assign(AVALC=EXPORT.AVALC.mask(EXPORT.index < 3))).dropped == 3


def test_numbers_can_be_recoded_and_give_a_baseline():
    model = Model("change ~ TRTP", "TRTP", subject="USUBJID")
    data = {"visit": "AVISITN", "baseline": {"of": "AVALC", "at": 4}}
    plain = Plan(model, control="Placebo", total=400, data=data)
    recoded = plain.replace(data=data | {"recode": {"AVALC": {1: 1, 2: 0}}})
    found = Trial(recoded).look(NUMBERS.assign(AVALC=2.0 - NUMBERS.AVALC))
    assert found.fingerprint == Trial(plain).look(NUMBERS).fingerprint


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"recode": YES_NO}, "must give each value its number"),
        ({"recode": {"AVALC": {"Y": "yes"}}}, "data.recode.AVALC.Y"),
        ({"recode": {"AVALC": {"Y": 1, "y": 0}}}, "one value twice"),
        ({"recode": {"TRTP": YES_NO}}, "the outcome or a covariate"),
        ({"recode": {"AVALC": {"": 0}}, "missing": ["NE"]}, "would get too"),
        ({"recode": {"AVALC": {"": 0}}, "wide": True}, "still to come"),
    ],
)
def test_slips_are_refused_with_the_plan(data, words):
    with pytest.raises(SeqmixedError, match=words):
        trial(None, **data)


@pytest.mark.parametrize("weeks", [[4, 8], [8]])
def test_init_proposes_a_plan_that_runs(weeks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    EXPORT[EXPORT.AVISITN.isin(weeks)].to_csv("adrs.csv", index=False)
    assert not main(["init", "plan.toml", "--from", "adrs.csv"])
    plan = read_plan("plan.toml")
    assert plan.model.family == "binomial" and plan.data["recode"] == {"AVALC": YES_NO}
    assert not main(["look", "trial.json", "adrs.csv", "--plan", "plan.toml"])
    shares = NUMBERS.query("AVISITN == 8").groupby("TRTP").AVALC.mean()
    log_odds = np.log(shares / (1 - shares))
    estimate = Trial.load("trial.json").table()["estimate"][0]
    assert estimate == pytest.approx(log_odds["Drug"] - log_odds["Placebo"], abs=1e-6)
