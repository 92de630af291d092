"""Exports as people leave them: each gives the clean rows, or a message whose remedy works."""

import numpy as np
import pandas as pd
import pytest
from common import chicks

from seqmixed import SeqmixedError, datasets, read_plan
from seqmixed.files.starters.layouts import recognise
from seqmixed.model.frame import Roles, clean
from seqmixed.monitor.export.prepare import prepare
from seqmixed.monitor.export.recipe import Recipe
from seqmixed.notes import remark

ROLES = Roles(("weight",), "diet", "day", "chick")
LONG = chicks().query("day in (0, 4, 8, 21)")[["diet", "chick", "day", "weight"]]
LONG = LONG.astype({"diet": object}).reset_index(drop=True)
ENTRY = pd.Timestamp("2024-01-03")


def rows_of(export, roles=ROLES, **data):
    return clean(prepare(Recipe.from_dict(data), roles, export).frame, roles)


def kinds(rows):
    return [note.kind for note in rows.notes]


def assert_clean(rows):
    def listed(frame):
        return sorted(zip(frame["diet"], frame["day"], frame["weight"], strict=True))

    assert listed(rows.frame) == listed(LONG)


def sheet():
    table = LONG.pivot(index=["diet", "chick"], columns="day", values="weight")
    return table.add_prefix("Day ").reset_index()


@pytest.mark.parametrize(
    ("below", "numbered"),
    [
        ([(None, "Mean"), (None, "S.D.")], False),
        ([(None, "n"), (None, "Group mean"), (None, "SEM")], False),
        ([("Average", None), ("Std Dev", None)], False),
        ([("Mean", None), ("SD", None)], True),
        ([("Diet", "Chick")], False),
    ],
)
def test_summaries_and_headers_between_groups_are_no_subjects(below, numbered):
    extra = pd.DataFrame([[*cells, 1, 2, 3, 4] for cells in below], columns=sheet().columns)
    blocks = [part for _, group in sheet().groupby("diet") for part in (group, extra)]
    export = pd.concat(blocks, ignore_index=True)
    export["diet"] = export["diet"].mask(export["diet"] == export["diet"].shift())
    export = export.drop(columns="chick") if numbered else export
    data = {"wide": True, "fill_down": "diet", "ids_within": "diet"}
    account = prepare(Recipe.from_dict(data), ROLES, export).account
    assert [step.rows for step in account[:2]] == [50 + 4 * len(below), 50]
    assert_clean(rows := rows_of(export, **data))
    assert "filled-across" not in kinds(rows)


def test_initials_and_arms_that_read_like_summaries_stay():
    names = {"1": "SD", "2": "Max", "3": "total-03", "control": "Total"}
    export = sheet().astype({"chick": str}).replace(names)
    assert len(rows_of(export, wide=True).frame) == len(LONG)


@pytest.mark.parametrize("header", ["Week 3", "D21", "Dya 21", "Pre-dose"])
def test_a_visit_outside_the_series_is_not_lost_in_silence(header):
    export = sheet().rename(columns={"Day 21": header})
    assert "wide-unused" in kinds(rows_of(export, wide=True))
    assert_clean(rows_of(export, wide=True, times={header: 21}))


def test_other_numbered_columns_are_no_visits():
    export = sheet().assign(**{"Dose 1": 5, "CD4": 1, "Cage": 2})
    assert kinds(rows_of(export, wide=True)) == []


def test_a_subject_without_an_arm_does_not_get_a_neighbours_in_silence():
    export = sheet()
    export.loc[20, "diet"] = None
    assert "fill_down" not in recognise(export, None, {}).data
    assert "filled-across" in kinds(rows_of(export, wide=True, fill_down="diet"))


def test_the_note_on_merged_cells_goes_once_it_is_followed():
    export = sheet()
    export.attrs["notes"] = [remark("merged-cells", "Merged.")]
    assert kinds(rows_of(export, wide=True)) == ["merged-cells"]
    assert kinds(rows_of(export, wide=True, fill_down="diet")) == []


@pytest.mark.parametrize("weight", [np.nan, 40.0])
def test_an_arm_on_a_row_that_is_left_out_names_fill(weight):
    first = LONG.drop_duplicates("chick").assign(form="entry", weight=weight)
    export = pd.concat([first, LONG.assign(form="visit", diet=None)], ignore_index=True)
    with pytest.raises(SeqmixedError, match=r'fill = \["diet"\]'):
        rows_of(export, where={"form": "visit"})
    assert_clean(rows_of(export, where={"form": "visit"}, fill="diet"))


def test_a_start_written_once_names_fill():
    export = LONG.drop(columns="day").assign(
        seen=ENTRY + pd.to_timedelta(LONG["day"], "D"),
        start=pd.Series(ENTRY, LONG.index).where(LONG["day"] == 0),
    )
    dates = {"visit": "seen", "start": "start"}
    assert any('fill = ["start"]' in note for note in rows_of(export, dates=dates).notes)
    assert_clean(rows_of(export, dates=dates, fill="start"))


def test_dates_as_numbers():
    dates = {"visit": "seen", "start": "start"}
    export = LONG.assign(seen=20240103 + LONG["day"], start=20240103)
    assert_clean(rows_of(export, dates=dates))
    with pytest.raises(SeqmixedError, match=r"SAS or Stata day numbers.*23378 would be 2024-01-03"):
        rows_of(LONG.assign(seen=23378 + LONG["day"], start=23378), dates=dates)


@pytest.mark.parametrize("absent", [[], ["day"]])
def test_labels_in_another_column_name_visit(absent):
    export = LONG.assign(event="visit " + LONG["day"].astype(str)).drop(columns=absent)
    times = {f"Visit {day}": day for day in (0, 4, 8, 21)}
    with pytest.raises(SeqmixedError, match='visit = "event"'):
        rows_of(export, times=times)
    assert_clean(rows_of(export, times=times, visit="event"))


def test_imputed_rows_that_a_condition_misses_are_still_told():
    export = LONG.assign(DTYPE=np.where(LONG["day"] == 21, "LOCF", ""))
    assert "imputed-rows" in kinds(rows_of(export, where={"DTYPE": {"not": "WOCF"}}))
    assert "imputed-rows" not in kinds(rows_of(export, where={"DTYPE": ["", "LOCF"]}))


def test_a_word_for_no_value_names_missing():
    export = sheet().astype(object).fillna("dead")
    with pytest.raises(SeqmixedError, match=r"data\.missing"):
        rows_of(export, wide=True)
    assert_clean(rows_of(export, wide=True, missing="dead"))


def test_init_takes_the_times_behind_value_labels():
    names = {0: "Baseline", 4: "Day 4", 8: "Day 8", 21: "Final"}
    export = LONG.assign(day=LONG["day"].map(names), day_code=LONG["day"])
    guess = recognise(export, None, {})
    assert (guess.columns["time"], guess.data, guess.doubts) == ("day_code", {}, [])
    numbered = export.assign(day_code=LONG["day"].rank(method="dense"))
    assert recognise(numbered, None, {}).data["times"]["Day 8"] == 8


def test_an_export_with_only_a_header_is_named_as_such():
    with pytest.raises(SeqmixedError, match="no rows"):
        rows_of(sheet().head(0), wide=True)


@pytest.mark.parametrize(
    ("content", "cause"), [("", "is empty"), ("# План испытания", r"Save the file as UTF-8\.$")]
)
def test_an_unreadable_plan_file_gets_a_remedy_that_works(tmp_path, content, cause):
    (file := tmp_path / "plan.toml").write_text(content, encoding="cp1251")
    with pytest.raises(SeqmixedError, match=cause):
        read_plan(file)


def test_init_selects_the_planned_visits_or_says_that_it_cannot():
    export = datasets.load("adam_scores").merge(datasets.load("adam_subjects"))
    extra = export.query("AVISITN == 4").assign(AVISITN=4.1, AVISIT="Unscheduled")
    export = pd.concat([export, extra], ignore_index=True)
    assert any("--visits" in doubt for doubt in recognise(export, None, {}).doubts)
    guess = recognise(export, None, {"visits": [0.0, 4.0, 8.0, 12.0]})
    assert guess.data["where"]["AVISITN"] == [4, 8, 12]


def test_init_times_a_repeating_form_by_its_number():
    export = LONG.assign(redcap_repeat_instance=LONG.groupby("chick").cumcount() + 1)
    guess = recognise(export.drop(columns="day"), None, {})
    assert guess.columns["time"] == "redcap_repeat_instance"
