import numpy as np
import pandas as pd
import pytest
from common import CHICK_MODEL, chicks

from seqmixed import Model, SeqmixedError


def with_cell(column, row, value):
    data = chicks().astype({column: object})
    data.loc[row, column] = value
    return data


def restarting_ids():
    return chicks().assign(chick=lambda d: d.chick - d.groupby("diet").chick.transform("min"))


def wide():
    return (
        chicks()
        .pivot(index=["chick", "diet"], columns="day", values="weight")
        .add_prefix("weight_")
        .reset_index()
    )


BAD_FRAMES = [
    (
        lambda: chicks().rename(columns={"weight": "wieght"}),
        "no column 'weight'. Did you mean 'wieght'",
    ),
    (
        lambda: with_cell("weight", 7, "<0.5"),
        "'weight' has text among its numbers: '<0.5', in row 7",
    ),
    (lambda: with_cell("weight", [3, 4], np.inf), "'weight' is infinite in rows 3, 4"),
    (lambda: with_cell("day", 1, 0), "subject '1' has more than one row at time 0 .*rows 0, 1"),
    (
        lambda: with_cell("diet", 2, "protein10"),
        r"Subject '1' is in 'control' \(row 0\).*Correct the arm",
    ),
    (restarting_ids, "If the ids restart in each arm"),
    (wide, "wide format.*weight_0.*melt"),
    (lambda: wide().assign(weight=1), "wide format"),
    (
        lambda: chicks().query("diet != 'protein10' or chick == 21"),
        "'protein10'.*too little data: 1 subject",
    ),
    (lambda: chicks().query("diet != 'protein10' or day == 0"), "'protein10'.*1 distinct time"),
    (lambda: chicks().query("diet == 'control'"), "only the arm 'control'"),
    (lambda: chicks().query("day == 0 or chick in (1, 21, 31, 41)"), "too few subjects have more"),
    (lambda: chicks().assign(weight=5), "'weight' is constant: 5"),
    (lambda: chicks().assign(weight=lambda d: 2 * d.day), "fits 'weight' exactly"),
    (
        lambda: chicks().assign(weight=lambda d: d.chick * d.day + d.chick % 7),
        "no residual variance",
    ),
    (lambda: chicks().assign(weight=np.nan), "Every row has a missing value"),
    (
        lambda: chicks().assign(day=lambda d: pd.to_datetime(d.day, unit="D")),
        "time since each subject's entry",
    ),
    (lambda: chicks().assign(diet=lambda d: d.chick), "50 arms; the limit is 20. Was a subject id"),
    (
        lambda: chicks().rename(columns={"weight": "Weight", "completed": "WEIGHT"}),
        "more than one column",
    ),
    (lambda: chicks().head(0), "no rows"),
    (lambda: "chicks.csv", "must be a pandas DataFrame"),
]


@pytest.mark.parametrize(("make", "message"), BAD_FRAMES, ids=[m[:25] for _, m in BAD_FRAMES])
def test_bad_frames_are_explained(make, message):
    with pytest.raises(SeqmixedError, match=message):
        CHICK_MODEL.fit(make())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "weight ~ diet * day + twice"}, "columns twice are aliased|columns day"),
        (
            {"formula": "log(weight - 41) ~ diet * day"},
            r"log\(weight - 41\) is not a finite number in rows",
        ),
        ({"formula": "weight ~ diet * day + C(exact)"}, "design columns; the limit is 500"),
        ({"formula": "weight ~ diet * day + bs(exact, df=10**9)"}, "the limit is 500"),
        ({"formula": "weight ~ diet * day + nonsense(day)"}, "Cannot evaluate the formula"),
        ({"formula": "weight ~ diet * day + dose"}, r"'dose' has text.*'<1'.*write C\(...\)"),
        ({"formula": "weight ~ diet * (day"}, "Cannot read formula"),
        ({"formula": "body weight ~ diet * day"}, "backticks"),
        ({"formula": "weight ~ day"}, "arm column 'diet' is not on the right"),
        ({"formula": "diet * day"}, "needs one outcome"),
        ({"formula": "weight ~ diet", "time": None}, "treats rows as independent"),
        ({"random": "~ (day | chick)"}, "lme4's notation"),
        ({"random": "~ C(day)"}, "12 columns; the limit is 8"),
        ({"random": "~ day", "subject": None}, "Random effects need subject"),
        ({"variance": 2.0}, "without random effects"),
        ({"window": (5, 1)}, "two rising times"),
    ],
)
def test_bad_models_are_explained(options, message):
    data = chicks().assign(
        twice=lambda d: 2 * d.day, exact=np.arange(578) / 7, dose=["<1", *"2" * 577]
    )
    settings = {"formula": "weight ~ diet * day", "arm": "diet", "time": "day", "subject": "chick"}
    with pytest.raises(SeqmixedError, match=message):
        Model(**(settings | options)).fit(data)


def test_a_contrast_that_the_formula_rules_out():
    fit = Model("weight ~ diet + day", "diet", "day", "chick").fit(chicks())
    with pytest.raises(SeqmixedError, match="'protein10 - control' cannot be estimated"):
        fit.compare("control")


def test_labels_that_differ_in_case_or_spaces_are_one_arm():
    fit = CHICK_MODEL.fit(with_cell("diet", [0, 1], [" Control", "con trol"]))
    pd.testing.assert_series_equal(fit.effects, CHICK_MODEL.fit(chicks()).effects)
    assert "' Control'" in fit.notes[0]
    assert fit.notes[0].endswith("are read as 'control'.")


def test_dropped_rows_are_counted():
    fit = CHICK_MODEL.fit(with_cell("weight", [0, 1, 2], [None, "NA", "."]))
    assert (fit.dropped, len(fit.data)) == (3, 575)
    assert fit.notes[0] == "3 rows dropped for missing values (weight: 3)."


def test_ids_that_differ_only_as_text_stay_apart():
    data = chicks().assign(chick=lambda d: d.chick.astype(str).replace("8", "007"))
    assert CHICK_MODEL.fit(data).counts().subjects.sum() == 50


def test_a_column_that_stands_for_time_is_pointed_out():
    fit = Model("weight ~ diet * day + day2", "diet", "day", "chick").fit(
        chicks().eval("day2 = day ** 2")
    )
    assert "'day2' is a function of 'day'" in fit.notes[-1]
