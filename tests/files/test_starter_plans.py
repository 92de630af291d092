"""Plans that init writes work as they stand."""

import io
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from common import CHICK_MODEL, chicks
from exports import dataset_json, redcap, wide

import seqmixed
from seqmixed import datasets
from seqmixed.cli import main
from seqmixed.cli.flags import MODEL_FLAGS
from seqmixed.model.specification import ARGUMENTS


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def call(capsys):
    def run(*arguments):
        code = main(list(map(str, arguments)))
        printed = capsys.readouterr()
        assert code == 0, printed.err
        return printed.out

    return run


def written():
    return tomllib.loads(Path("plan.toml").read_text(encoding="utf-8"))


def save_redcap():
    redcap(chicks()).to_csv("export.csv", index=False)
    return "export.csv"


def save_labelled_redcap():
    export = redcap(chicks()).set_axis(
        ["Record ID", "Event Name", "Diet", "Weight (g)", "Complete?"], axis=1
    )
    events = export["Event Name"].str.replace("_arm_1", " (Arm 1: all)").str.replace("_", " ")
    export = export.assign(**{"Event Name": events.str.title()})
    export.to_csv("export.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    return "export.csv"


def save_wide():
    with pd.ExcelWriter("export.xlsx") as book:
        wide(chicks()).set_index(["diet", "chick"]).to_excel(book, startrow=2)  # merges the diets
        book.sheets["Sheet1"]["A1"] = "Chick weights"
    return "export.xlsx"


@pytest.mark.parametrize("save", [save_redcap, save_labelled_redcap, save_wide])
def test_a_guessed_plan_gives_the_clean_files_table(save, call):
    call("init", "--from", export := save(), "--total", 600)
    printed = call("replay", export, "--plan", "plan.toml", "--looks", 10, 21, "--format", "csv")
    plan = seqmixed.Plan(CHICK_MODEL, control="control", total=600)
    expected = seqmixed.replay(plan, chicks(), [10, 21]).table()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed)), expected, check_dtype=False)


def test_adam_gets_an_mmrm_and_a_total_that_cannot_end_the_trial(call):
    Path("adqs.json").write_text(dataset_json(datasets.load("adam_scores")))
    datasets.load("adam_subjects").to_parquet("adsl.parquet")
    assert "PLACEHOLDER" in call("init", "--from", "adqs.json", "--subjects", "adsl.parquet")
    assert written()["data"]["where"] == {
        "PARAMCD": "TOTAL",
        "ITTFL": "Y",
        "DTYPE": "",
        "AVISITN": {"from": 4},
    }
    assert "SLEEP" in Path("plan.toml").read_text()
    call("look", "trial.json", "adqs.json", "--plan", "plan.toml")
    call("verify", "trial.json", "adqs.json")
    (look,) = seqmixed.Trial.load("trial.json").looks
    shipped = seqmixed.read_plan(datasets.path("adam_scores").with_suffix(".toml"))
    tables = datasets.load("adam_scores"), datasets.load("adam_subjects")
    expected = seqmixed.Trial(shipped).look(tables[0], subjects=tables[1])
    assert look.table()["estimate"].tolist() == pytest.approx(expected.table()["estimate"].tolist())
    assert look.fraction < 0.6


def test_the_guess_does_not_depend_on_which_arm_had_which_outcomes(call):
    data = chicks().drop(columns="completed")
    shuffled = dict(zip(range(1, 51), data.groupby("chick").diet.first()[::-1], strict=True))
    texts = []
    for export in (data, data.assign(diet=data.chick.map(shuffled))):
        export.to_csv("export.csv", index=False)
        Path("plan.toml").unlink(missing_ok=True)
        texts.append(call("init", "--from", "export.csv") + Path("plan.toml").read_text())
    assert texts[0] == texts[1]


def test_a_label_cannot_write_a_line_of_the_plan(call):
    chicks().replace("protein10", 'x"\nmargin = 1').to_csv("export.csv", index=False)
    call("init", "--from", "export.csv")
    assert "margin" not in written()["plan"]


@pytest.mark.parametrize(("template", "visits"), [("mmrm", [4, 8]), ("clda", [0, 4, 8])])
def test_templates_with_a_mean_for_each_visit(template, visits, call):
    data = chicks().assign(first=lambda d: d.groupby("chick").weight.transform("first"))
    data[data.day.isin(visits)].to_csv("export.csv", index=False)
    columns = ["--outcome", "weight", "--arm", "diet", "--time", "day", "--subject", "chick"]
    if template == "mmrm":
        columns += ["--baseline", "first"]
    call("init", "--template", template, *columns, "--total", 30, "--visits", *visits)
    assert "means at day 8" in call("look", "trial.json", "export.csv", "--plan", "plan.toml")


def test_replay_takes_every_model_setting(call):
    assert set(ARGUMENTS) <= MODEL_FLAGS.keys()
    chicks().query("day in (4, 8, 12)").to_csv("export.csv", index=False)
    columns = ["--arm", "diet", "--time", "day", "--subject", "chick", "--control", "control"]
    flags = [
        "--covariance",
        "ar1",
        "compound-symmetry",
        "--compare-at",
        8,
        12,
        "--visits",
        4,
        8,
        12,
    ]
    formula = "weight ~ diet * C(day)"
    call(
        "replay",
        "export.csv",
        "--formula",
        formula,
        *columns,
        *flags,
        "--looks",
        12,
        "--record",
        "r.json",
    )
    settings = {
        "covariance": ["ar1", "compound-symmetry"],
        "compare_at": [8, 12],
        "visits": [4, 8, 12],
    }
    expected = seqmixed.Model(formula, "diet", "day", "chick", **settings)
    assert seqmixed.Trial.load("r.json").plan.model == expected
