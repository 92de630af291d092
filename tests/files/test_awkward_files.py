"""Exports with one fault each get the right answer, a warning, or a refusal with the cause."""

import json
import shutil

import pandas as pd
import pyreadstat
import pytest
from common import DATA

import seqmixed
from seqmixed.cli import main, monitoring


@pytest.fixture(autouse=True)
def among_the_files(tmp_path, monkeypatch):
    shutil.copytree(DATA / "awkward-files", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def look(capsys, tmp_path):
    """The JSON of a look, or its error. ``data`` is added to the plan as its [data]."""

    def run(export, plan="plan.toml", data=None, save=False):
        if data:
            text = (tmp_path / plan).read_text()
            (tmp_path / (plan := "with-data.toml")).write_text(f"{text}\n[data]\n{data}\n")
        flags = ["--plan", plan, "--format", "json", *([] if save else ["--dry-run"])]
        code = main(["look", "trial.json", export, *flags])
        printed = capsys.readouterr()
        return printed.err if code == 2 else json.loads(printed.out)

    return run


def warnings(found):
    pairs = zip(found["notes"][-1], found["note_severities"][-1], strict=True)
    return [note for note, severity in pairs if severity == "warning"]


def offered(message):
    """The setting that a message offers for [data]."""
    start = max(message.rfind(f"{key} = ") for key in ("where", "fill", "missing", "labels"))
    return message[start:].split(" under the plan")[0].removesuffix(".\n")


def test_sound_files_have_no_warning(look):
    assert warnings(look("clean.csv")) == []
    assert warnings(look("locf_right.csv")) == []
    assert warnings(look("region_nam.xpt", "region.toml")) == []


@pytest.mark.parametrize(
    ("export", "named", "right"),
    [("locf.csv", "DTYPE", "locf_right.csv"), ("visit99.csv", "99 is isolated", "clean.csv")],
)
def test_a_warnings_remedy_gives_the_sound_files_table(export, named, right, look):
    (warning,) = warnings(look(export))
    assert named in warning
    mended = look(export, data=offered(warning))
    assert (mended["table"], warnings(mended)) == (look(right)["table"], [])


def test_a_missing_code_is_pointed_out_and_can_be_declared(look):
    (warning,) = warnings(look("minus99.csv"))
    assert "-99 in data rows 6, 19" in warning
    pd.read_csv("clean.csv").drop([5, 18]).to_csv("right.csv", index=False)
    assert look("minus99.csv", data=offered(warning))["table"] == look("right.csv")["table"]


@pytest.mark.parametrize(
    ("export", "plan", "named", "right"),
    [
        ("arm_baseline_only.csv", "plan.toml", "'arm' is blank", "clean.csv"),
        ("covariate_baseline_only.csv", "region.toml", "'region' is blank", "region_nam.xpt"),
        ("two_params.csv", "plan.toml", "'PARAMCD'", "clean.csv"),
    ],
)
def test_a_refusals_remedy_gives_the_sound_files_table(export, plan, named, right, look):
    message = look(export, plan)
    assert named in message
    assert look(export, plan, offered(message))["table"] == look(right, plan)["table"]


@pytest.mark.parametrize(
    ("export", "plan", "right", "note"),
    [
        ("region_na.xpt", "region.toml", "region_nam.xpt", ""),
        ("screen_failures.csv", "plan.toml", "clean.csv", "'Screen Failure' is on no row"),
        ("week_text.csv", "plan.toml", "clean.csv", "read as weeks"),
    ],
)
def test_files_that_mean_the_same_give_the_same(export, plan, right, note, look):
    found = look(export, plan)
    assert found["table"] == look(right, plan)["table"]
    assert note in found["summary"].replace("\n", " ")
    assert warnings(found) == []


def test_na_among_labels_in_a_csv(look):
    seqmixed.read_table("region_na.xpt").to_csv("region.csv", index=False)
    (warning,) = warnings(look("region.csv", "region.toml"))
    assert 'labels = ["region"]' in warning
    kept = look("region.csv", "region.toml", 'labels = ["region"]')
    assert kept["table"] == look("region_nam.xpt", "region.toml")["table"]
    assert warnings(look("region.csv", "region.toml", 'missing = { "region" = "NA" }')) == []


def test_a_character_code_is_categorical_unless_declared_a_number(look, tmp_path):
    plan = (tmp_path / "site.toml").read_text()
    (tmp_path / "c.toml").write_text(plan.replace("site *", "C(site) *"))
    seqmixed.read_table("region_nam.xpt").to_csv("site.csv", index=False)
    found = look("region_nam.xpt", "site.toml")["table"]
    assert found == look("site.csv", "c.toml")["table"]
    linear = look("region_nam.xpt", "site.toml", 'numbers = ["site"]')["table"]
    assert linear == look("site.csv", "site.toml")["table"] != found


@pytest.mark.parametrize(
    ("export", "plan", "note"),
    [
        ("id_case.csv", "plan.toml", "'S03', 's03'"),
        ("covariate_typo.csv", "region.toml", "'NMA' in one row of subject 'S01'"),
    ],
)
def test_likely_slips_are_pointed_out(export, plan, note, look):
    assert note in warnings(look(export, plan))[0]


def test_an_arm_misspelt_for_whole_subjects(look):
    data = pd.read_csv("clean.csv")
    data.loc[data["subject"] == "S01", "arm"] = "placebo."
    data.to_csv("one.csv", index=False)
    assert "If it is a misspelt 'placebo', correct it" in look("one.csv")
    data.loc[data["subject"] == "S03", "arm"] = "placebo."
    data.to_csv("two.csv", index=False)
    assert "'placebo', 'placebo.' are taken for different arms" in warnings(look("two.csv"))[0]


def test_the_arm_0_point_0_is_the_control_0(look):
    (row,) = look("arm_float.csv", "arm01.toml")["table"]
    assert row == pytest.approx(look("clean.csv")["table"][0] | {"contrast": "1 - 0"})


@pytest.mark.parametrize(
    ("first", "second"),
    [("{}", "{}.0"), ("{}.0", "{}"), ("{:03}", "{}"), ("{}", "{:03}"), ("{:03}", "{}.0")],
)
def test_respelled_ids_are_the_same_subjects(first, second, look, tmp_path):
    exports = pd.read_csv("ids_look1.csv"), pd.read_csv("ids_look2_float.csv")
    tables = []
    for patterns in (("{}", "{}"), (first, second)):
        (tmp_path / "trial.json").unlink(missing_ok=True)
        for name, export, pattern in zip(("a.csv", "b.csv"), exports, patterns, strict=True):
            ids = export["subject"].astype(int).map(pattern.format)
            export.assign(subject=ids).to_csv(name, index=False)
            found = look(name, save=True)
        tables.append(pd.DataFrame(found["table"]))
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)
    assert "vanished" not in found["summary"]
    assert main(["verify", "trial.json", "a.csv", "b.csv"]) == 0


def test_ids_that_cannot_be_matched_are_refused_by_name(look):
    first = pd.read_csv("ids_look1.csv", dtype=str)
    first.replace({"subject": {"1": "007", "7": "07"}}).to_csv("a.csv", index=False)
    look("a.csv", save=True)
    assert "had '007', '07' at earlier looks and now has '7.0'" in look("ids_look2_float.csv")


@pytest.mark.parametrize(
    ("export", "plan", "cause"),
    [
        ("labelled_week.dta", "plan.toml", "its numbers are in 'week_code'"),
        ("clean.csv.bz2", "plan.toml", "compressed with bzip2"),
        ("cp932.csv", "plan.toml", "is not UTF-8 text"),
        ("arm_typo.csv", "plan.toml", "'placebo.' looks like a misspelt 'placebo'"),
        ("clean.csv", "nbsp.toml", "Line 3 has a no-break space"),
        ("clean.csv", "nbsp_key.toml", "Line 1 has a no-break space"),
        ("clean.csv", "version_text.toml", "Remove the quotes"),
    ],
)
def test_a_refusal_names_its_cause(export, plan, cause, look):
    assert cause in look(export, plan)


def test_the_numbers_behind_value_labels_serve_as_the_time(look):
    found = look("labelled_week.dta", data='visit = "week_code"')
    assert found["table"] == look("clean.csv")["table"]


def test_csv_output_leaves_the_warnings_on_standard_error(capsys):
    assert main(["look", "trial.json", "locf.csv", "--plan", "plan.toml", "--format", "csv"]) == 0
    printed = capsys.readouterr()
    assert "Look 1 has a warning: DTYPE" in printed.err
    assert "DTYPE" not in printed.out


def test_excel_day_numbers_are_named(capsys):
    flags = ["--plan", "plan.toml", "--by", "visit", "--looks", "2024-03-01"]
    assert main(["replay", "date_serial.csv", *flags]) == 2
    assert "Excel day numbers, not dates: 45300 would be 2024-01-09" in capsys.readouterr().err


def test_swapped_arguments_are_named(look, capsys):
    assert main(["look", "clean.csv", "trial.json", "--plan", "plan.toml"]) == 2
    assert "look swapped" in capsys.readouterr().err
    look("clean.csv", save=True)
    for command in ("look", "verify"):
        assert main([command, "clean.csv", "trial.json"]) == 2
        assert "look swapped" in capsys.readouterr().err
    assert main(["look", "plan.toml", "clean.csv"]) == 2
    assert "is a plan file" in capsys.readouterr().err


def test_running_out_of_memory_gives_a_short_message(look, monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr(monitoring.inputs, "read_export", exhausted)
    message = look("clean.csv")
    assert "ran out of memory" in message
    assert message.count("\n") == 1


@pytest.mark.parametrize(
    ("record", "exports"),
    [
        ("ids", ["ids_look1.csv", "ids_look2_float.csv"]),
        ("region", ["region_na.xpt"]),
        ("site", ["region_nam.xpt"]),
    ],
)
def test_looks_that_version_0_1_0_misread_still_verify(record, exports):
    path = f"released-{record}.json"
    assert main(["verify", path, *exports]) == 0
    if record == "region":
        assert main(["report", path, "report.html", "--data", exports[-1]]) == 0


def test_a_trial_that_began_with_codes_as_numbers_goes_on_so(capsys):
    data = pyreadstat.read_xport("region_nam.xpt")[0]
    later = data[data["week"] == 12].assign(week=16, score=lambda d: d["score"] + d.index % 3)
    pyreadstat.write_xport(pd.concat([data, later]), "later.xpt")
    assert main(["look", "released-site.json", "later.xpt"]) == 0
    assert "counts as a number" in capsys.readouterr().out
    assert main(["verify", "released-site.json", "region_nam.xpt", "later.xpt"]) == 0
