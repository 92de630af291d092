import io
import json
import subprocess
import sys

import pandas as pd
import pytest
from common import CHICK_MODEL, chicks
from exports import WAYS
from numpy.testing import assert_allclose

import seqmixed
from seqmixed.cli import main

COLUMNS = ["--arm", "diet", "--time", "day", "--subject", "chick", "--control", "control"]
REPLAY = [
    "--formula",
    "weight ~ diet * day",
    *COLUMNS,
    "--looks",
    "10",
    "21",
    "--contrasts",
    "protein10 - control",
]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def call(capsys):
    def run(*arguments, code=0):
        assert main(list(map(str, arguments))) == code
        captured = capsys.readouterr()
        return captured.err if code == 2 else captured.out

    return run


def process(*arguments):
    done = subprocess.run(
        [sys.executable, "-m", "seqmixed", *arguments], capture_output=True, text=True
    )
    assert "Traceback" not in done.stderr
    assert "Warning" not in done.stderr
    return done


def test_a_whole_trial_in_separate_processes(tmp_path):
    exports = []
    for day in (10, 16, 21):
        chicks(day).to_csv(name := f"day{day}.csv", index=False)
        exports.append(name)
    assert process("init", "--outcome", "weight", "--total", "600", *COLUMNS).returncode == 0
    assert (
        "dry run"
        in process("look", "trial.json", exports[0], "--plan", "plan.toml", "--dry-run").stdout
    )
    assert not (tmp_path / "trial.json").exists()
    assert process("look", "trial.json", exports[0], "--plan", "plan.toml").returncode == 0
    first = json.loads((tmp_path / "trial.json").read_text())["looks"][0]
    repeated = process("look", "trial.json", exports[0])
    assert (repeated.returncode, "same data as at look 1" in repeated.stderr) == (2, True)
    process("look", "trial.json", exports[1])
    assert json.loads(
        process("look", "trial.json", exports[2], "--final", "--format", "json").stdout
    )["ended"]
    assert json.loads((tmp_path / "trial.json").read_text())["looks"][0] == first
    table = pd.read_csv(io.StringIO(process("status", "trial.json", "--format", "csv").stdout))
    expected = seqmixed.replay(
        seqmixed.Plan(CHICK_MODEL, control="control", total=600), chicks(), [10, 16, 21]
    ).table()
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
    assert process("verify", "trial.json", *exports).returncode == 0
    assert process("verify", "trial.json", exports[0], exports[2], exports[1]).returncode == 1


@pytest.mark.parametrize("way", WAYS)
def test_every_export_gives_the_same_table(way, call, tmp_path):
    plan = seqmixed.Plan(CHICK_MODEL, contrasts=["protein10 - control"])
    found = pd.read_csv(
        io.StringIO(call("replay", WAYS[way](chicks(), tmp_path), *REPLAY, "--format", "csv"))
    )
    pd.testing.assert_frame_equal(
        found, seqmixed.replay(plan, chicks(), [10, 21]).table(), check_dtype=False
    )


def test_the_demo_prints_decisions_and_writes_a_report(call, tmp_path):
    assert "The trial ends at look 3" in call("demo")
    assert "The trial ends at look 3" in (tmp_path / "seqmixed-demo.html").read_text(
        encoding="utf-8"
    )


def test_help_needs_no_statsmodels():
    code = (
        "import sys, seqmixed.cli as cli; cli.build_parser().format_help()\n"
        "print(sorted({'statsmodels', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("template", seqmixed.formulas.names())
def test_every_starter_plan_can_be_designed_and_simulated(template, call):
    call("init", "--template", template)
    planned = json.loads(call("design", "plan.toml", "--format", "json"))
    simulated = json.loads(
        call("simulate", "plan.toml", "--trials", 400, "--seed", 1, "--format", "json")
    )
    power = simulated["table"][0]
    assert abs(power["value"] - planned["power"]) <= 3.5 * power["mc_error"] + 1e-3


def test_looks_by_flags_and_a_comparison_of_files(call):
    call("init", "--template", "mmrm")
    call("init", "other.toml", "--template", "clda")
    found = json.loads(call("design", "plan.toml", "--completers", "80,160", "--format", "json"))
    assert [row["completers"] for row in found["table"]] == pytest.approx([80, 160])
    options = "--information", 1, "--trials", 50, "--seed", 1, "--format", "json"
    first, second = json.loads(call("compare", "plan.toml", "other.toml", *options))["table"]
    assert (first["plan"], second["plan"]) == ("plan.toml", "other.toml")
    assert second["observations"] - first["observations"] == pytest.approx(200)  # the baselines


def test_sample_size_with_a_report(call, tmp_path):
    call("init", "--template", "two-arm")
    found = json.loads(
        call(
            "design",
            "plan.toml",
            "--power",
            0.8,
            "--looks",
            1,
            "--report",
            "d.html",
            "--format",
            "json",
        )
    )
    assert (found["subjects"], found["total"]) == (
        64,
        128,
    )  # the t test at half a standard deviation
    assert (tmp_path / "d.html").exists()


def test_estimates_from_elsewhere_then_outlook_overrun_and_report(call, tmp_path):
    (tmp_path / "plan.toml").write_text(
        '[plan]\ncontrol = "placebo"\ntiming = "information"\ntotal = 100\n'
    )
    for name, row in (("a", "0.2,0.16"), ("b", "0.4,0.11"), ("c", "0.38,0.105")):
        (tmp_path / f"{name}.csv").write_text(f"contrast,estimate,se\ndrug - placebo,{row}\n")
    call("look", "t.json", "a.csv", "--plan", "plan.toml")
    assert "conditional_power" in call("status", "t.json", "--conditional-power")
    assert "The trial stops at look 2" in call("look", "t.json", "b.csv")
    assert "median-unbiased" in call("status", "t.json", "--final-estimates")
    assert "The decision stands" in call("look", "t.json", "c.csv", "--overrun")
    assert "Verified" in call("verify", "t.json", "a.csv", "b.csv", "c.csv")
    call("report", "t.json", "r.html")
    assert "The trial stops at look 2" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_labels_in_csv_output_cannot_become_formulas(call):
    chicks().replace("protein10", "=1+1").to_csv("data.csv", index=False)
    table = pd.read_csv(io.StringIO(call("replay", "data.csv", *REPLAY[:-2], "--format", "csv")))
    assert not table.contrast.str.startswith("=").any()
    assert_allclose(table.estimate[0], 1.697298, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["replay", "absent.csv", *REPLAY], "absent.csv"),
        (["replay", "data.csv", "--looks", "10"], "--plan"),
        (["replay", "bad.csv", *REPLAY], "'<0.5', in data row 3"),
        (["replay", "data.csv", *REPLAY, "--random", "~ print(day)"], "not allowed"),
        (["replay", "data.csv", *REPLAY, "--alpha", "five"], "alpha must be a number"),
        (["replay", "data.csv", *REPLAY, "--record", "data.csv"], "no trial record"),
        (["look", "new.json", "data.csv"], "add --plan"),
        (["status", "data.csv"], "no trial record"),
        (["init", "data.csv"], "exists already"),
        (["init", "absent/plan.toml"], "No such file"),
        (["design", "data.csv"], "not valid TOML"),
    ],
)
def test_a_mistake_gives_one_short_message(arguments, message, call):
    chicks().to_csv("data.csv", index=False)
    chicks().astype(object).assign(weight=lambda d: d.weight.mask(d.index == 2, "<0.5")).to_csv(
        "bad.csv", index=False
    )
    error = call(*arguments, code=2)
    assert message in error
    assert error.count("\n") == 1
