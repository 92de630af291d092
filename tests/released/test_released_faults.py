"""Records that release 0.1.0 got wrong: they open and report, and verify says what is amiss."""

import json
import re

import pytest
import released_cases as cases
from released_cases import SAVED

from seqmixed import Trial
from seqmixed.monitor import final_estimates, next_look
from seqmixed.monitor.record import storage, version1
from seqmixed.report import trial_sections

FAULTY = cases.faulty_trials()


def load(name):
    path = SAVED / "records" / f"{name}.json"
    return Trial.load(path, plan=FAULTY[name]()[0] if name == "column-mean" else None)


def exports(trial, steps=None):
    steps = steps or cases.looks()
    return [data for data, _ in steps][: len(trial.looks) + len(trial.overruns)]


@pytest.mark.parametrize("mask", [False, True])
@pytest.mark.parametrize("name", FAULTY)
def test_a_faulty_record_prints_and_reports(name, mask, tmp_path, monkeypatch):
    monkeypatch.setattr(trial_sections, "picture", lambda draw, caption: caption)  # for speed
    monkeypatch.setattr(final_estimates, "_PATHS", 2**6)
    trial = load(name)
    assert trial.looks[-1].verdict in " ".join(str(trial).split())
    page = trial.report(tmp_path / "report.html", mask=mask).read_text(encoding="utf-8")
    assert trial.checksums()[-1] in page
    assert bool(re.search(r"\b[abc] - [abc]\b", page)) != mask
    if name in ("harmful-effect", "reversed", "bare-power"):
        assert "would be refused today" in page.split("</header>")[0]


@pytest.mark.parametrize(
    ("name", "correction"),
    [
        ("corrected-age", "covariates as corrected"),
        ("margin-increment", "increments of dependent contrasts"),
        ("time-column", "stands for time"),
    ],
)
def test_verify_names_the_correction_and_does_not_pass_the_look(name, correction):
    trial = load(name)
    steps = cases.looks(change=cases.with_typo) if name == "corrected-age" else None
    result = trial.verify(exports(trial, steps))
    assert not result.verified
    assert result.table().same_data.all()
    assert correction in " ".join(str(result).split())


@pytest.mark.parametrize("name", ["harmful-effect", "reversed", "bare-power"])
def test_verify_warns_of_a_faulty_plan(name):
    trial = load(name)
    assert [note.kind for note in trial.verify(exports(trial)).notes] == ["plan-fault"]


def test_a_correction_is_not_blamed_for_another_export():
    trial = load("corrected-age")
    result = trial.verify(exports(trial))  # the first lacks the typo
    assert not result.verified
    assert {note.kind for note in result.notes} == {"other-data"}


def test_the_old_words_are_those_of_every_saved_look():
    for path in (SAVED / "records").glob("*.json"):
        content = json.loads(path.read_text())
        plan = content["plan"]
        for look in content["looks"] + content["overruns"]:
            found = version1.verdict(look, plan["contrasts"] == "omnibus", bool(plan["margin"]))
            assert found == look["verdict"], path.name


def test_every_released_plan_keeps_its_checksum_in_a_new_trial():
    for name, (plan, _) in cases.sound_trials().items():
        assert Trial(plan).checksums() == load(name).checksums()[:1], name


def test_an_old_verdict_is_judged_in_its_own_words(tmp_path, monkeypatch):
    monkeypatch.setattr(next_look, "verdict", lambda *_: "Other words.")
    assert load("stepdown").verify(exports(load("stepdown"))).verified
    content = json.loads((SAVED / "records" / "stepdown.json").read_text())
    content["looks"][0]["verdict"] = content["looks"][0]["verdict"].replace("above", "below")
    content["checksums"] = storage.checksums(content)
    (tmp_path / "forged.json").write_text(json.dumps(content))
    forged = Trial.load(tmp_path / "forged.json")
    assert [note.kind for note in forged.verify(exports(forged)).notes] == ["verdict-differs"]
