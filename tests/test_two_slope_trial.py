"""A three-arm trial with two slopes and irregular times, from its plan file to its report."""

import pandas as pd
import pytest
from common import DATA, reference

from seqmixed import Trial, read_plan
from seqmixed.cli import main

PLAN = """
[model]
template = "two-slope"
outcome = "egfr"
arm = "arm"
time = "year"
subject = "id"
knot = 0.25
window = [0.25, 3]

[plan]
control = "placebo"
timing = "information"
total = { subjects = 30, visits = [0, 0.25, 0.5, 1, 1.5, 2, 3], dropout = 0.2 }
"""


def assert_as_lmer(table, slope):
    for arm, expected in reference("kidney")[slope].items():
        found = table.set_index("contrast").loc[f"{arm} - placebo"]
        assert dict(found[["estimate", "se", "df"]]) == pytest.approx(expected, rel=1e-4)


def test_it_runs_from_a_plan_file_and_agrees_with_lmer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = pd.read_csv(DATA / "kidney.csv")
    (tmp_path / "plan.toml").write_text(PLAN)
    data[data.date <= 2.5].to_csv("first.csv", index=False)
    data.to_csv("last.csv", index=False)
    for command in (
        "look trial.json first.csv --plan plan.toml",
        "look trial.json last.csv --final",
        "verify trial.json first.csv last.csv",
        "report trial.json report.html --data last.csv",
    ):
        assert main(command.split()) == 0
    assert "from 0.25 to 3" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert_as_lmer(Trial.load("trial.json").looks[1].table(), "chronic")
    fit = read_plan("plan.toml").model.fit(data)
    assert_as_lmer(fit.compare("placebo", window=(0, 3)), "total")
