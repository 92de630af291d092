"""A plan's data: each key against the same step done in pandas, and the account of rows."""

import datetime
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from common import CHICK_MODEL, chick_plan, chicks
from exports import redcap, wide

import seqmixed
from seqmixed import Model, Plan, SeqmixedError, Trial, datasets, replay

DAYS = sorted(chicks()["day"].unique().tolist())
EVENTS = {f"day_{day}_arm_1": day for day in DAYS}
ADAM = seqmixed.read_plan(datasets.path("adam_scores").with_suffix(".toml"))


def look(export, data, model=CHICK_MODEL, **arguments):
    return Trial(Plan(model, control="control", total=900, data=data)).look(export, **arguments)


def same(found, expected):
    pd.testing.assert_frame_equal(found.table(), expected.table(), rtol=1e-6)


def scores():
    return datasets.load("adam_scores")


def subjects():
    return datasets.load("adam_subjects")


def by_hand():
    rows = scores().merge(subjects())
    return rows.query("PARAMCD == 'TOTAL' and DTYPE.isna() and ITTFL == 'Y' and AVISITN > 0")


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ({"day": [0, "2", 4.0, 21]}, "day in (0, 2, 4, 21)"),
        ({"DAY": {"from": 2, "to": 16, "not": 10}}, "2 <= day <= 16 and day != 10"),
        ({"diet": {"not": [" Protein10"]}}, "diet != 'protein10'"),
        ({"flag": "y"}, "chick % 3 == 0"),
        ({"flag": ""}, "chick % 3 > 0"),
        ({"flag": {"not": ""}}, "chick % 3 == 0"),
        ({"odd": True}, "chick % 2 == 1"),
        ({"seen": {"to": datetime.date(2026, 1, 11)}}, "day <= 10"),
    ],
)
def test_where_selects_as_pandas_does(where, query):
    data = chicks().assign(
        flag=lambda d: np.array(["Y", None, "NA"], object)[d.chick % 3],
        odd=lambda d: d.chick % 2 == 1,
        seen=lambda d: pd.Timestamp("2026-01-01 15:00") + pd.to_timedelta(d.day, "D"),
    )
    before = data.copy()
    found = look(data, {"where": where})
    same(found, look(data.query(query), None))
    assert [step.rows for step in found.account] == [578, *[len(data.query(query))] * 2]
    pd.testing.assert_frame_equal(data, before)


def test_redcap_with_the_arm_on_a_row_that_is_not_selected():
    model = Model("weight ~ diet * day", "diet", "day", "record_id")
    data = {"visit": "redcap_event_name", "times": EVENTS, "fill": "diet"}
    expected = look(chicks(), None)
    found = look(redcap(chicks()), data, model)
    same(found, expected)
    assert [(s.kind, s.rows) for s in found.account] == [
        ("export", 628),
        ("times", 578),
        ("analysed", 578),
    ]
    same(look(redcap(chicks()), data | {"where": {"weighing_complete": 2}}, model), expected)


def test_where_may_name_a_filled_column_and_visits_by_label_or_time():
    export = chicks().assign(
        diet=lambda d: d.diet.where(d.day == 0), day=lambda d: d.day.map("visit {}".format)
    )
    data = {"fill": ["diet"], "times": {f"Visit {day}": day for day in DAYS[:-1]}}
    expected = look(chicks(20).query("diet != 'protein40'"), None)
    for day in ({"not": "visit 21"}, {"to": 20}):
        same(look(export, data | {"where": {"diet": {"not": "protein40"}, "day": day}}), expected)
    with pytest.raises(SeqmixedError, match="no time for the visit 'visit 21'"):
        look(export, data)


def test_fill_takes_nothing_from_another_parameter():
    model = Model("weight ~ diet * day + base", "diet", "day", "chick")
    own = chicks().assign(
        test="a", base=lambda d: (d.chick % 7).where((d.day == 0) & (d.chick > 1))
    )
    export = pd.concat([own, chicks().assign(test="b", base=100)])
    found = look(export, {"where": {"test": "a"}, "fill": "base"}, model)
    same(found, look(chicks().query("chick > 1").eval("base = chick % 7"), None, model))
    assert found.dropped == 12


@pytest.mark.parametrize("form", [True, "day {}", [f"Day {day}" for day in [*DAYS, 28]]])
def test_a_wide_sheet(form):
    found = look(wide(chicks()), {"wide": form, "ids_within": "diet"})
    same(found, look(chicks(), None))
    assert [step.rows for step in found.account] == [50, 600, 578, 578]


def test_a_wide_sheet_with_blocks_no_ids_a_named_visit_and_codes():
    sheet = wide(chicks()).drop(columns="chick").rename(columns={"Day 0": "Baseline"})
    sheet["diet"] = sheet["diet"].mask(sheet["diet"].duplicated())
    sheet["Day 21"] = sheet["Day 21"].astype(object).where(sheet["Day 21"].notna(), "died")
    data = {"wide": True, "ids_within": "diet", "fill_down": "diet", "missing": "Died"}
    same(look(sheet, data | {"times": {"baseline": 0}}), look(chicks(), None))
    assert "wide-unused" in [note.kind for note in look(sheet, data).notes]


def test_ids_within_arms_survive_the_loss_of_leading_zeros():
    sheet = wide(chicks())
    trial = Trial(chick_plan(alpha=1e-9, data={"wide": True, "ids_within": "diet"}))
    trial.look(sheet.iloc[:, :5].assign(chick=sheet["chick"].map("{:03}".format)))
    assert [note.kind for note in trial.look(sheet.iloc[:, :7]).notes][:1] == ["ids-matched"]
    assert "vanished" not in trial.summary()


def test_time_from_dates():
    trial = datasets.load("synthetic_trial")
    model = Model("score ~ arm * week", "arm", "week", "subject")
    late = trial["visit_date"] + pd.to_timedelta(trial.index % 3, "D")
    export = trial.drop(columns="week").assign(visit_date=late.dt.strftime("%Y-%m-%d"))
    dates = {"visit": "visit_date", "start": "entry_date", "unit": "weeks"}

    def result(rows, data):
        return Trial(Plan(model, control="placebo", total=2000, data=data)).look(rows)

    same(result(export, {"dates": dates | {"round": 4}}), result(trial, None))
    exact = trial.assign(week=trial["week"] + trial.index % 3 / 7)
    same(result(export, {"dates": dates}), result(exact, None))
    means = Model("score ~ arm", "arm", subject="subject")
    at_week_24 = {"visit": "week", "dates": dates | {"round": 4}, "where": {"week": 24}}
    found = Trial(Plan(means, control="placebo", total=200, data=at_week_24)).look(export)
    assert found.effects == pytest.approx(means.fit(trial.query("week == 24")).effects.tolist())
    with pytest.raises(SeqmixedError, match="'2024-03', which is no date"):
        result(export.assign(entry_date="2024-03"), {"dates": dates})


def test_a_joined_and_derived_adam_export():
    expected = Trial(ADAM.replace(data=None)).look(by_hand())
    same(Trial(ADAM).look(scores(), subjects=subjects()), expected)
    baseline = {"of": "AVAL", "name": "BASE", "change": "CHG"}
    plan = ADAM.replace(data=ADAM.data | {"baseline": baseline})
    export = scores().drop(columns=["BASE", "CHG"]).sample(frac=1, random_state=1)
    same(Trial(plan).look(export, subjects=subjects()[::-1]), expected)


def test_a_file_of_subjects_that_adds_nothing_is_said_to_agree():
    look = Trial(ADAM).look(scores().merge(subjects()), subjects=subjects())
    (note,) = (note for note in look.notes if note.kind == "joined")
    assert "needs nothing from that file" in note


def test_the_baseline_is_the_last_value_up_to_its_time_and_serves_a_model_without_time():
    data = chicks().query("not (chick == 5 and day == 2) and not (chick == 6 and day <= 2)")
    base = data[data.day <= 2].groupby("chick")["weight"].last()
    rows = data.assign(base=data.chick.map(base)).eval("change = weight - base")
    model = Model("change ~ diet + base", "diet", subject="chick")
    recipe = {"visit": "day", "baseline": {"of": "weight", "at": 2}, "where": {"day": 21}}
    found = look(data, recipe, model)
    same(found, look(rows.query("day == 21"), None, model))
    assert "no baseline for 1 subject: 6" in " ".join(found.notes)


def test_the_record_starts_from_the_raw_exports(tmp_path):
    early, listed = scores().query("ADT < '2025-08-01'"), subjects().query("TRTSDT < '2025-08-01'")
    trial = Trial(ADAM.replace(alpha=1e-4))
    trial.look(early, subjects=listed)
    trial.look(scores().query("ADT < '2025-11-01'"), subjects=subjects(), final=True)
    trial.overrun(scores(), subjects=subjects())
    trial.save(tmp_path / "trial.json")
    loaded = pickle.loads(pickle.dumps(Trial.load(tmp_path / "trial.json", plan=trial.plan)))
    assert Trial.load(tmp_path / "trial.json").plan == trial.plan
    assert [look.account for look in loaded.looks] == [look.account for look in trial.looks]
    assert loaded.overruns[0].account[-1].rows == len(by_hand())
    exports = [early, scores().query("ADT < '2025-11-01'"), scores()]
    assert loaded.verify(exports, subjects=[listed, subjects(), subjects()]).verified
    assert loaded.verify(exports, subjects=subjects()).verified
    assert not loaded.verify(exports, subjects=subjects().assign(ITTFL="Y")).verified
    assert f"Rows: {len(early)} in the export" in loaded.summary()
    page = loaded.report(tmp_path / "report.html", data=scores(), subjects=subjects()).read_text()
    assert "where PARAMCD is" in page


def test_a_masked_report_hides_the_arms_that_the_recipe_names(tmp_path):
    trial = Trial(chick_plan(data={"where": {"diet": ["control", "protein20"]}}))
    trial.look(chicks())
    page = trial.report(tmp_path / "report.html", mask=True).read_text()
    assert "protein20" not in page
    assert "that meet a condition of the plan" in page


def test_a_replay_cuts_on_a_date_of_either_file():
    plan = ADAM.replace(alpha=1e-4)
    for by in ("ADT", "TRTSDT"):
        looks = ["2025-08-01", "2026-02-01"]
        found = replay(plan, scores(), looks, by, subjects=subjects())
        same(found, replay(plan.replace(data=None), by_hand(), looks, by))
        first = found.looks[0].account
        assert (first[0].rows, first[-1].rows) == (576, (by_hand()[by] <= looks[0]).sum())


def test_a_plan_keeps_plain_data_and_none_if_it_has_none():
    assert "data" not in chick_plan().to_dict()
    assert chick_plan(data={}) == chick_plan()
    plan = chick_plan(data={"where": {"day": np.arange(3), "d": datetime.date(2026, 1, 2)}})
    assert plan.to_dict()["data"] == {"where": {"day": [0, 1, 2], "d": "2026-01-02"}}
    assert Plan.from_dict(json.loads(json.dumps(plan.to_dict()))) == plan


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"filter": {}}, "A key of data cannot be 'filter'"),
        ("day > 2", "data must be a table"),
        ({"where": {"day": []}}, "empty list"),
        ({"where": {"day": None}}, '"" for a blank'),
        ({"where": {"day": {"from": 3, "to": 1}}}, "from is above to"),
        ({"where": {"day": {"from": "soon"}}}, "must be numbers, or dates"),
        ({"fill": "weight"}, "would invent observations"),
        ({"fill": "diet", "ids_within": "diet"}, "use data.fill_down"),
        ({"times": {"a": 1, "A": 2}}, "one label twice"),
        ({"times": {"a": 1}, "dates": {"visit": "v", "start": "s"}}, "Keep one"),
        ({"dates": {"visit": "v", "start": "s", "unit": "week"}}, "Did you mean 'weeks'"),
        ({"baseline": {"of": "weight"}}, "the formula uses neither"),
        ({"wide": "Day"}, "a pattern of the headers"),
        ({"subjects": chicks()}, "goes to each look"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_bad_recipe_is_refused_with_the_plan(data, message):
    with pytest.raises(SeqmixedError, match=message):
        chick_plan(data=data)


def test_an_arm_without_outcomes_is_not_lost_in_silence():
    def without(diet):
        return chicks().assign(weight=lambda d: d.weight.mask(d.diet == diet))

    (note,) = [note for note in look(without("protein10"), None).notes if note.kind == "no-arm"]
    assert note.severity == "warning"
    with pytest.raises(SeqmixedError, match="'control' in column 'diet' has too little data"):
        look(without("control"), None)


def test_a_recipe_needs_a_model():
    with pytest.raises(SeqmixedError, match="needs a model"):
        Plan(control="a", data={"fill": "x"})


@pytest.mark.parametrize(
    ("export", "listed", "message"),
    [
        (lambda: scores().replace("TOTAL", "SUM"), subjects, "'PARAMCD' are 'SLEEP', 'SUM'"),
        (scores, lambda: None, r"\(adam_subjects.csv\). Give it as subjects="),
        (scores, lambda: subjects()[2:], "lacks 2 subjects of the export: 'SYN-001'"),
        (scores, lambda: pd.concat([subjects()] * 2), "more than one row for 'SYN-001'"),
        (scores, lambda: subjects().drop(columns="ITTFL"), "Neither .* has a column 'ITTFL'"),
        (lambda: scores().assign(TRT01P="Placebo"), subjects, "disagree on 'TRT01P'"),
    ],
    ids=range(6),
)
def test_files_that_do_not_fit_the_recipe_are_explained(export, listed, message):
    with pytest.raises(SeqmixedError, match=message):
        Trial(ADAM).look(export(), subjects=listed())


@pytest.mark.parametrize(
    "times", [range(0, 120, 7), range(100), [0, 1, 2, 4, 8, 24], [0, 28, 56, 98], [0, 3, 6, 12, 60]]
)
def test_ordinary_schedules_and_values_raise_no_warning(times):
    rng = np.random.default_rng(1)
    chick, day = (grid.ravel() for grid in np.meshgrid(range(12), times))
    weight = np.clip(np.round(rng.normal(80, 12, len(day))), 0, 99)
    data = pd.DataFrame({"chick": chick, "diet": chick % 2, "day": day, "weight": weight})
    assert CHICK_MODEL.read(data).notes == ()
