"""Looks at real data: the worked example, timings, and exports that are not nested."""

import numpy as np
import pandas as pd
import pytest
from common import CHICK_MODEL, GROWTH, MEANS, chick_plan, chicks, growth, reference
from numpy.testing import assert_allclose
from scipy import stats

from seqmixed import Model, Plan, Scenario, SeqmixedError, Trial, boundaries, datasets, replay

TWO = ["protein10 - control", "protein20 - control"]
DAYS = [10, 16, 21]


def worked_example(**options):
    plan = Plan(CHICK_MODEL, contrasts=TWO, procedure="stop", inference="normal", **options)
    return replay(plan, chicks().query("completed"), DAYS).table()


def by_hand(plan, frames, **last):
    trial = Trial(plan)
    for data in frames[:-1]:
        trial.look(data)
    trial.look(frames[-1], **last)
    return trial


@pytest.mark.parametrize(
    "case", reference("chicks")["plans"], ids=lambda c: c["spending"] + c["timing"]
)
def test_cerutti_table_3_1(case):
    looks = worked_example(spending=case["spending"], timing=case["timing"]).groupby("look").first()
    assert DAYS[len(looks) - 1] == case["stop_day"]
    assert_allclose(looks.fraction, case["fractions"][: len(looks)], atol=1e-5)
    assert_allclose(looks.boundary, case["boundaries"][: len(looks)], atol=5e-5)


def test_cerutti_table_3_15():
    """With its misprints mended: the limit 1.79, and look 1's level in the second p-value."""
    table = worked_example(spending="remaining(2)")
    assert_allclose(table.lower, [-0.95, -0.10, -1.79, 0.07], atol=0.007)
    assert_allclose(table.upper, [3.55, 4.41, 4.27, 6.13], atol=0.007)
    assert_allclose(table.p_marginal, [0.116, 0.009, 0.290, 0.010], atol=0.001)
    assert_allclose(table.p_value[[1, 3]], [0.0178, 0.0125 + 0.0069], atol=1e-4)
    assert list(table.decision) == ["continue", "continue", "not rejected", "reject"]


@pytest.mark.parametrize(("last", "expected"), [(110, 1.99075), (135, 2.01962)])
def test_a_final_look_off_the_planned_total(last, expected):
    data = Scenario(means={"a": 0, "b": 0}, subjects=135).generate(1)
    plan = Plan(MEANS, control="a", alpha=0.025, sides=1, total=240, inference="normal")
    trial = by_hand(plan, [data[data.date <= n / 135] for n in (41, 86, last)], final=last < 120)
    assert_allclose(trial.table().boundary, [3.66068, 2.40613, expected], atol=1e-5)
    assert trial.ended


def test_fifty_looks_at_data():
    data = Scenario(means={"a": 0, "b": 0}, subjects=150).generate(2)
    t = np.arange(1, 51) / 50
    trial = replay(Plan(MEANS, control="a", inference="normal"), data, t + 1e-9, by="date")
    assert_allclose(trial.table().boundary, boundaries(t, 0.05, 2).upper, rtol=1e-6)


def test_a_replay_is_a_series_of_looks():
    trial = by_hand(chick_plan(), [chicks(day) for day in DAYS], final=True)
    pd.testing.assert_frame_equal(trial.table(), replay(chick_plan(), chicks(), DAYS).table())


def test_row_order_units_and_coding_change_no_decision():
    other = (
        chicks()
        .sample(frac=1, random_state=2)
        .assign(day=lambda d: 24 * d.day + 1000, weight=lambda d: d.weight / 453.6)
    )
    model = Model("weight ~ C(diet, Helmert) * center(day)", "diet", "day", "chick")
    found = replay(
        chick_plan().replace(model=model), other.convert_dtypes(), [1240, 1384, 1504]
    ).table()
    columns = ["fraction", "statistic", "df", "boundary", "p_value"]
    assert_allclose(
        found[columns], replay(chick_plan(), chicks(), DAYS).table()[columns], rtol=1e-5
    )


def test_lower_is_better_mirrors_higher_with_a_margin():
    up = replay(
        chick_plan(sides=1, alpha=0.025, margin=0.1, futility=[2.3]), chicks(), [10, 21]
    ).table()
    plan = chick_plan(sides=1, alpha=0.025, margin=0.1, futility=[2.3], better="lower")
    down = replay(plan, chicks().eval("weight = -weight"), [10, 21]).table()
    assert_allclose(up.statistic, (up.estimate + 0.1) / up.se)
    signed = ["statistic", "futility_bound", "estimate"]
    assert_allclose(down[signed], -up[signed], rtol=1e-6)
    assert_allclose(down.p_value, up.p_value, rtol=1e-5)
    assert list(down.decision) == list(up.decision)
    assert {"futile", "reject"} <= set(up.decision)


def test_the_four_timings():
    scenario = growth([1, 1], 20, entry=6)
    data = scenario.generate(3)
    part = data[data.date <= 5]

    def fraction(timing, total, **options):
        return (
            Trial(Plan(GROWTH, control="c", timing=timing, total=total))
            .look(part, **options)
            .fraction
        )

    variance = GROWTH.fit(part).cov.to_numpy().trace()
    assert fraction("observations", 400) == pytest.approx(len(part) / 400)
    assert fraction("subjects", 40) == pytest.approx(part.subject.nunique() / 40)
    assert fraction("calendar", 15, at=5) == pytest.approx(1 / 3)
    assert fraction("information", 50) == pytest.approx(1 / variance / 50)
    fit = GROWTH.fit(part)
    planned = 2 * (fit.cov_re.iloc[1, 1] + fit.scale / 82.5) / 20  # a balanced design's closed form
    assert fraction("information", {"subjects": 20, "visits": range(10)}) == pytest.approx(
        planned / variance
    )


def test_a_plain_information_total_is_warned_against_in_small_samples():
    assert any(
        n.startswith("Warning")
        for n in Trial(chick_plan(timing="information", total=9)).look(chicks(4)).notes
    )


def test_calendar_dates():
    model = Model("score ~ arm * week", "arm", "week", "subject")
    plan = Plan(model, control="placebo", timing="calendar", start="2024-01-01", total="2025-07-01")
    data = datasets.load("synthetic_trial")
    trial = replay(plan, data, ["2024-07-01", pd.Timestamp("2025-07-01")], by="visit_date")
    assert trial.looks[0].fraction == pytest.approx(182 / 547)
    assert sum(trial.looks[0].rows) == (data.visit_date <= "2024-07-01").sum()
    as_text = replay(plan, data.astype(str), ["2024-07-01", "2025-07-01"], by="visit_date")
    pd.testing.assert_frame_equal(as_text.table(), trial.table())
    with pytest.raises(SeqmixedError, match="give the look's date or time as at"):
        Trial(plan).look(data)


def test_a_look_that_adds_nothing_spends_nothing():
    trial = replay(
        chick_plan(contrasts=TWO[:1], timing="calendar", total=21), chicks(), [10, 11, 21]
    )
    table = trial.table()
    assert (table.fraction[1], table.alpha_spent[1], table.boundary[1]) == (
        table.fraction[0],
        table.alpha_spent[0],
        np.inf,
    )
    assert "spends nothing" in trial.looks[1].notes[-1]
    direct = replay(trial.plan, chicks(), [10, 21]).table()
    assert table.boundary[2] == pytest.approx(direct.boundary[1])


def test_a_closed_arms_share_leaves_the_count_and_the_total():
    trial = by_hand(chick_plan(spending="power(9)"), [chicks(4), chicks(8)], close=["protein40"])
    assert trial.looks[1].fraction == pytest.approx(
        len(chicks(8).query("diet != 'protein40'")) / 450
    )


def dense_correlation(first, second, fit):
    """Between two looks' estimates, from generalised least squares with whole matrices."""
    rows = pd.concat([first, second]).drop_duplicates(["subject", "time"])
    z = np.column_stack([np.ones(len(rows)), rows.time])
    same = rows.subject.to_numpy()[:, None] == rows.subject.to_numpy()
    v = same * (z @ fit.cov_re.to_numpy() @ z.T) + fit.scale * np.eye(len(rows))
    x = np.column_stack([z, z * (rows.arm == "a").to_numpy()[:, None]])
    weights = np.zeros((2, len(rows)))
    for k, look in enumerate((first, second)):
        own = rows.index.isin(look.index)
        solved = np.linalg.solve(v[np.ix_(own, own)], x[own])
        weights[k, own] = np.linalg.solve(x[own].T @ solved, solved.T)[3]
    return weights @ v @ weights.T


@pytest.mark.parametrize("lost", [[], [1, 2, 3, 14, 15]])
def test_the_covariance_across_looks_with_and_without_vanished_rows(lost):
    data = growth([1, 1], 12, entry=3, missed=0.2).generate(4)
    first, second = (
        data[data.date <= 5],
        data[~data.subject.isin(lost) & (data.index != 50 * bool(lost) - 1)],
    )
    plan = Plan(GROWTH, control="c", inference="normal", spending=[0.02, 0.05], total=400)
    trial = by_hand(plan, [first, second])
    covariance = dense_correlation(first, second, trial.fit)
    expected = boundaries([0.5, 1], 0.05, 2, [0.02, 0.05], covariance=covariance).upper
    assert_allclose(trial.table().boundary, expected, atol=1e-6)
    assert any("5 subjects altogether" in note for note in trial.looks[1].notes) == bool(lost)


def test_corrections_are_reported_and_used():
    later = chicks(16).copy()
    later.loc[later.chick.eq(7) & later.day.eq(4), "weight"] += 10
    trial = by_hand(chick_plan(), [chicks(10), later])
    (note,) = [note for note in trial.looks[1].notes if "changed" in note]
    assert "7" in note.split("subject")[1]
    assert note.count(",") <= 2
    assert_allclose(trial.looks[1].effects, CHICK_MODEL.fit(later).effects)
    untouched = by_hand(chick_plan(), [chicks(10), chicks(16).iloc[::-1].astype({"chick": str})])
    assert not any("changed" in note for note in untouched.looks[1].notes)


def test_sites_may_open_and_vanish_and_covariates_be_corrected():
    data = growth([1, 1], 15, entry=6).generate(5).assign(age=lambda d: d.subject % 7)
    data["site"] = np.select(
        [data.subject.isin([1, 16]), data.entry > 4], ["early", "late"], "main"
    )
    plan = Plan(
        Model("y ~ arm * time + site + age", "arm", "time", "subject"), control="c", total=400
    )
    later = data.query("site != 'early'").assign(age=lambda d: d.age + (d.subject == 2))
    trial = by_hand(plan, [data[data.date <= 3.9], later], final=True)
    alone = plan.model.fit(later).compare("c")
    assert_allclose(
        trial.looks[1].table()[["estimate", "se", "df"]], alone[["estimate", "se", "df"]], rtol=1e-6
    )
    assert any(
        note.startswith("Covariates changed in 4 rows (subject 2)") for note in trial.looks[1].notes
    )


def test_the_estimand_keeps_the_first_looks_covariates_and_knots():
    data = growth([1, 1], 20, entry=8).generate(6).assign(age=lambda d: 10 * d.entry)
    first = data[data.date <= 4]
    model = Model("y ~ arm * time * center(age)", "arm", "time", "subject")
    trial = by_hand(Plan(model, control="c", total=1000), [first, data])
    beta = Model("y ~ arm * time * age", "arm", "time", "subject").fit(data).result.fe_params
    mean_age = first.groupby("subject").age.first().mean()
    assert trial.looks[1].effects[0] == pytest.approx(beta["time"] + mean_age * beta["time:age"])
    assert trial.fit.result.fe_params["time"] != pytest.approx(
        model.fit(data).result.fe_params["time"]
    )
    spline = Model("y ~ arm * bs(time, df=3)", "arm", "time", "subject", window=(0, 3))
    with pytest.raises(SeqmixedError, match="lower_bound and upper_bound"):
        Trial(Plan(spline, control="c", total=1000)).look(first)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (lambda: chicks(6).sample(frac=1, random_state=0), {}, "same data as at look 1"),
        (
            lambda: chicks(8).assign(diet=lambda d: d.diet.mask(d.chick == 3, "protein10")),
            {},
            "arm has changed for subject '3'",
        ),
        (
            lambda: chicks(8).replace("protein40", "protien40"),
            {},
            "unknown arm 'protien40' in rows.*Did you mean 'protein40'",
        ),
        (lambda: chicks(8), {"test": ["protein10 - contrl"]}, "Did you mean 'protein10 - control'"),
        (lambda: chicks(8), {"close": ["protein30"]}, "no arm 'protein30'"),
        (lambda: chicks(8), {"overrule": TWO}, "non-binding rule found futile"),
        (lambda: chicks(8), {"fraction": 60}, "fraction must be"),
    ],
)
def test_a_failed_look_changes_nothing(data, options, message):
    trial = by_hand(chick_plan(spending="power(20)"), [chicks(6)])
    before = trial.checksums()
    with pytest.raises(SeqmixedError, match=message):
        trial.look(data(), **options)
    assert trial.checksums() == before
    assert trial.look(chicks(8)).number == 2


def test_no_look_after_the_end_but_the_last_data_may_close_it():
    trial = by_hand(chick_plan(contrasts=TWO[:1]), [chicks(10), chicks(10)], final=True)
    assert trial.table().boundary[1] == pytest.approx(stats.t.isf(0.025, trial.table().df[1]))
    with pytest.raises(SeqmixedError, match="ended at look 2"):
        trial.look(chicks())


def test_the_summary_gives_plan_looks_and_decision_in_order():
    text = " ".join(replay(chick_plan(), chicks(), DAYS).summary().split())
    marks = [
        "Plan: compare slopes",
        "two-sided",
        "O'Brien-Fleming",
        "Look 1",
        "Look 3 (final)",
        "The trial ends at look 3",
    ]
    assert [text.index(mark) for mark in marks] == sorted(text.index(mark) for mark in marks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"looks": [16, 10]}, "must rise"),
        ({"looks": [0, 21]}, r"At look 1 \(day up to 0\).*too little data"),
        ({"looks": ["2024-01-01"]}, "all as dates or all as numbers"),
        ({"by": "date"}, "'date' is missing in rows 0, 12"),
    ],
)
def test_replay_mistakes(options, message):
    data = chicks().assign(date=lambda d: d.day.where(d.day > 0))
    with pytest.raises(SeqmixedError, match=message):
        replay(chick_plan(), data, **({"looks": DAYS} | options))
