"""Changing a trial's size from the command line."""

import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import seqmixed
from seqmixed.cli import main

SAVED = Path(__file__).parent / "data" / "release-0.1.0"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def call(capsys):
    def run(line, code=0):
        assert main(shlex.split(line)) == code
        captured = capsys.readouterr()
        return captured.err if code else captured.out

    return run


def process(line):
    command = [sys.executable, "-m", "seqmixed", *shlex.split(line)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_record_of_the_release_is_amended_and_finished_in_separate_processes(call):
    record = json.loads((SAVED / "records" / "closed-arm.json").read_text())
    record |= {"looks": record["looks"][:1], "overruns": [], "checksums": record["checksums"][:2]}
    Path("trial.json").write_text(json.dumps(record))  # as it stood after its first look
    rows = pd.read_csv(SAVED / "rows.csv")
    more = rows.assign(subject=rows["subject"] + 100)
    rows[rows["date"] <= 4].to_csv("1.csv", index=False)
    rows.to_csv("2.csv", index=False)
    pd.concat([rows, more]).to_csv("3.csv", index=False)

    process("amend trial.json --per-arm 24 --reason 'The variance is larger.'")
    second = json.loads(process("look trial.json 2.csv --format json"))
    assert not second["ended"] and 0.45 < second["table"][-1]["fraction"] < 0.75
    call("look trial.json 3.csv --final")
    assert "Replayed: Amendment 1" in process("verify trial.json 1.csv 2.csv 3.csv")
    status = json.loads(call("status trial.json --format json"))
    assert status["checksums"][:2] == record["checksums"] and len(status["checksums"]) == 5
    assert status["amendments"][0]["reason"] in status["summary"]
    assert "nan" not in call("status trial.json --repeated-p").lower()
    assert "cannot change" in call("amend trial.json --per-arm 30 --reason Late", code=2)


def test_a_review_of_an_adam_export_without_arms_gives_a_command_that_works(call):
    source = Path(__file__).parents[1] / "datasets"
    shutil.copy(source / "adam_scores.toml", "plan.toml")
    for name in ("adam_scores.csv", "adam_subjects.csv"):
        shutil.copy(source / name, name)
    line = "review plan.toml adam_scores.csv --effect 3 --arms 3"
    with_arms = call(line)
    for name in ("adam_scores.csv", "adam_subjects.csv"):
        table = pd.read_csv(name, dtype=str, keep_default_na=False)
        table.loc[:, ~table.columns.str.contains("TRT|ARM")].to_csv(name, index=False)
    shown = call(line)
    assert shown == with_arms and "Placebo" not in shown and "variance at 12" in shown
    flags = shown.split("seqmixed amend RECORD ")[1]
    call(f"amend trial.json --plan plan.toml {flags}")
    assert f"{seqmixed.Trial.load('trial.json').current_plan.design.subjects:g} subjects" in shown


def test_the_next_stage_of_outside_estimates_is_sized_and_recorded(call):
    plan = seqmixed.Plan(control="c", sides=1, procedure="combination", fractions=[0.5, 1])
    trial = seqmixed.Trial(plan)
    trial.look({"a - c": (0.1, 0.2), "b - c": (0.3, 0.2)})
    trial.save("trial.json")
    line = "resize trial.json --least 20 --most 300 --close a"
    assert "--so-far" in call(line, code=2)
    found = json.loads(call(f"{line} --so-far 50 --format json"))
    expected = trial.next_stage(least=20, most=300, close=["a"], subjects=50)
    assert found["subjects"] == expected.subjects.to_dict()
    assert "may depend on the observed" in " ".join(
        call(f"amend trial.json --total {found['total']} --reason Sized").split()
    )
