"""The effect that is estimated is the one that was asked for, or the model is refused."""

import re

import numpy as np
import pandas as pd
import pytest
from common import CHICK_MODEL, chicks
from numpy.testing import assert_allclose

from seqmixed import Model, Plan, Scenario, SeqmixedError, Trial, design
from seqmixed.faults import tolerating

OWN = {"arm": "arm", "time": "t", "subject": "id"}
CHICK = {"arm": "diet", "time": "day", "subject": "chick"}


def subjects(n=60, irregular=False):
    """Arm a loses 3 by time 1, and its slope depends on age and sex."""
    rng = np.random.default_rng(3)
    people = pd.DataFrame({"id": range(n), "arm": ["c", "a"] * (n // 2)})
    people = people.assign(
        age=rng.normal(50, 8, n).round(), sex=rng.choice(["f", "m"], n), slope=rng.normal(0, 0.3, n)
    )
    rows = people.merge(pd.DataFrame({"visit": np.arange(6.0)}), how="cross")
    rows["t"] = rows.visit + irregular * (rows.visit > 0) * rng.uniform(-0.2, 0.2, len(rows))
    gain = (0.02 * (rows.age - 50) + 0.3 * (rows.sex == "f")) * rows.t - 3 * np.minimum(rows.t, 1)
    return rows.assign(
        y=rows.slope * rows.t + (rows.arm == "a") * gain + rng.normal(size=len(rows))
    )


def difference(formula, data, **options):
    return Model(formula, **OWN, **options).fit(data).compare("c").estimate[0]


def looks(formula, *exports, plan=(), **options):
    settings = {"control": "c", "total": 1000, "spending": "power(30)"} | dict(plan)
    trial = Trial(Plan(Model(formula, **OWN, **options), **settings))
    return [trial.look(export) for export in exports]


def kinds(result):
    return [note.kind for note in result.notes]


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize(
    "column",
    [
        lambda t: np.maximum(t - 1.5, 0),
        lambda t: np.minimum(t, 2),
        lambda t: (t - 0) ** 2 / 12,
        lambda t: np.log(t + 1),
        lambda t: np.where(t > 0.5, "late", "early"),
    ],
)
def test_a_column_of_time_is_refused_with_the_term_that_gives_the_same_model(column, irregular):
    data = subjects(irregular=irregular).assign(later=lambda d: column(d.t))
    with pytest.raises(SeqmixedError, match="'later' is a function of 't'") as error:
        difference("y ~ arm * (t + later)", data, window=(1, 5))
    term = re.search("write (.*) in place", str(error.value))[1]
    settings = {"formula": f"y ~ arm * (t + {term})", "window": [1, 5], **OWN}
    mended = Model.from_dict(settings).fit(data).residuals()["mean"]
    held = Model("y ~ arm * (t + later)", "arm", subject="id", random="~ t").fit(data)
    assert_allclose(mended, held.residuals()["mean"], atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("y ~ arm * (t + x)", lambda d: np.maximum(d.visit - 1, 0)),  # of the planned time
        ("y ~ arm * (t + x)", lambda d: (d.t - 2.5) ** 2),
        ("y ~ arm * (t + x)", lambda d: np.sin(3 * d.t)),
        ("y ~ arm * t + x", lambda d: (d.arm == "a") * np.maximum(d.t - 1, 0)),
        ("y ~ t + arm * C(x)", lambda d: d.visit),
        ("y ~ arm * (t + x)", lambda d: d.t * d.age),
        ("y ~ arm * (t + x)", lambda d: d.t + d.age),
        ("y ~ arm * (t + x)", lambda d: d.t * (d.sex == "f")),
    ],
)
def test_other_columns_that_stand_for_time_are_refused(formula, column):
    with pytest.raises(SeqmixedError, match="'x' is a function of 't'"):
        difference(formula, subjects(irregular=True).assign(x=column), window=(1, 5))


@pytest.mark.parametrize("share", [0.5, 0.01])
def test_any_other_covariate_that_varies_gets_a_note(share):
    data = subjects(irregular=True)
    data["rescue"] = (np.random.default_rng(1).random(len(data)) < share) * 1.0
    fit = Model("y ~ arm * t + rescue", **OWN).fit(data)
    assert "'rescue' varies within subjects" in fit.notes[0]
    assert "varying-covariate" not in kinds(Model("y ~ arm * t + age", **OWN).fit(data))


def test_a_hinge_times_a_covariate_is_refused_but_a_measured_covariate_is_not():
    data = subjects().assign(x=lambda d: d.age * np.maximum(d.t - 2, 0))
    with pytest.raises(SeqmixedError, match="and a baseline value"):
        difference("y ~ arm * (t + x)", data)
    data["x"] += np.random.default_rng(0).normal(0, 20, len(data))
    assert "varying-covariate" in kinds(Model("y ~ arm * (t + x)", **OWN).fit(data))


def test_a_column_that_turns_out_to_follow_time_does_not_stop_a_locked_trial():
    data = subjects().assign(later=lambda d: np.maximum(d.t - 2, 0))
    last = looks("y ~ arm * (t + later)", data[data.t <= 2], data, window=(0, 4))[1]
    right = difference("y ~ arm * (t + np.maximum(t - 2, 0))", data, window=(0, 4))
    assert last.table().estimate[0] == pytest.approx(right)
    assert "time-covariate" in kinds(last)


def standardised(values):
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize(
    ("written", "same"),
    [
        ("arm * (t + I((t - t.mean()) ** 2))", "arm * (t + I(t ** 2))"),
        ("arm * (t + I((t / np.max(t)) ** 2))", "arm * (t + I(t ** 2))"),
        ("arm * (t + np.maximum(t - t.median(), 0))", "arm * (t + np.maximum(t - 2.5, 0))"),
        ("arm * t * I(age - age.mean())", "arm * t * age"),
        ("arm * t * standardised(age)", "arm * t * age"),
        ("arm * t * pd.qcut(age, 3, labels=False)", "arm * t * third"),
    ],
)
def test_a_term_that_looks_at_other_rows_keeps_its_values(written, same):
    data = subjects().assign(third=lambda d: pd.qcut(d.age, 3, labels=False))
    found, right = (difference(f"y ~ {side}", data, window=(0, 2)) for side in (written, same))
    assert found == pytest.approx(right)


@pytest.mark.parametrize("term", ["standardised(t)", "t.rank()", "age.cumsum()"])
def test_a_term_without_a_value_at_a_given_time_is_refused(term):
    with pytest.raises(SeqmixedError, match="depends on other rows"):
        difference(f"y ~ arm * (t + I({term} ** 2))", subjects(), window=(0, 2))


def test_an_outcome_scaled_by_the_data_is_refused_in_a_trial():
    with pytest.raises(SeqmixedError, match=r"y.std\(\)\) depends on all the rows"):
        looks("I(y / y.std()) ~ arm * t", subjects())


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("t ** 2", r"I\(t \*\* 2\)"),
        ("t * t", r"I\(t \*\* 2\)"),
        ("t^2", r"I\(x \*\* 2\)"),
        ("I(t^2)", r"I\(x \*\* 2\)"),
        ("factor(sex)", r"C\(x\)"),
        ("as.factor(sex)", r"C\(...\)"),
        ("poly(t, 2)", r"x \+ I\(x \*\* 2\)"),
        ("ns(t, df=3)", r"cr\(x"),
        ("pmax(t - 1, 0)", "np.maximum"),
        ("(t | id)", "random='~ t' and subject='id'"),
        ("(1 + t | id)", "random="),
        ("(1 | id)", "random='~ 1'"),
        ("us(t | id)", "covariance='unstructured'"),
        ("body.mass", "`body.mass`"),
    ],
)
@pytest.mark.parametrize("make", [lambda **given: Model(**given), lambda **s: Model.from_dict(s)])
def test_r_habits_are_answered_when_the_model_is_made(term, remedy, make):
    with pytest.raises(SeqmixedError, match=remedy):
        make(formula=f"y ~ arm * t + {term}", **OWN)


def test_the_remedies_for_r_habits_work():
    data = subjects().rename(columns={"age": "body.mass"})
    formula = "y ~ arm * cr(t, df=3, constraints='center') + `body.mass` + I((t > 1) * t)"
    assert Model.from_dict({"formula": formula, "window": [0, 1], **OWN}).fit(data).llf < 0
    with tolerating():
        assert Model("y ~ arm * (t + t ** 2)", **OWN).faults[0].severity == "warning"


@pytest.mark.parametrize(("column", "wrong"), [("age", 999), ("age", 45), ("sex", "unknown")])
def test_a_corrected_covariate_gives_the_clean_estimate(column, wrong):
    data, formula = subjects(), f"y ~ arm * t * {column}"
    clean = data[(data.t <= 2) & (data.id < 40)]
    typo = clean.assign(**{column: clean[column].mask(clean.id <= 5, wrong)})
    found, right = (looks(formula, first, data)[1].table() for first in (typo, clean))
    assert_allclose(found[["estimate", "se", "df"]], right[["estimate", "se", "df"]])


def test_a_mistyped_subject_who_is_removed_leaves_the_estimand():
    data = subjects()
    first, rest = data[data.t <= 2], data[data.id > 0]
    typo = first.assign(age=first.age.mask(first.id == 0, 999))
    found = looks("y ~ arm * t * age", typo, rest)[1]
    assert found.table().estimate[0] == pytest.approx(difference("y ~ arm * t * age", rest))
    assert "left-estimand" in kinds(found)
    assert "left-estimand" not in kinds(looks("y ~ arm * t * age", first, rest)[1])


def test_a_covariate_that_was_blank_at_the_first_look_enters_the_average_once_filled_in():
    data, formula = subjects(), "y ~ arm * t * sex"
    clean = data[(data.t <= 2) & (data.id < 40)]
    blank = clean.assign(sex=clean.sex.mask((clean.sex == "m") & (clean.id > 15)))
    found, right = (looks(formula, first, data)[1].table() for first in (blank, clean))
    assert found.estimate[0] == pytest.approx(right.estimate[0])


def test_a_covariate_that_has_been_blanked_leaves_the_average():
    data = subjects()
    blanked = data.assign(age=data.age.mask(data.id == 0))
    found = looks("y ~ arm * t * age", data[data.t <= 2], blanked)[1]
    assert found.table().estimate[0] == pytest.approx(difference("y ~ arm * t * age", blanked))


def test_without_a_subject_column_corrected_rows_are_found_by_their_order():
    data = subjects().query("t == 5").drop(columns="id")
    clean = data[:40]
    typo = clean.replace({"sex": {"f": "F."}})

    def last_look(first, second):
        plan = Plan(Model("y ~ arm * sex", "arm"), control="c", total=100, spending="power(30)")
        trial = Trial(plan)
        trial.look(first)
        return trial.look(second)

    assert last_look(typo, data).effects == pytest.approx(last_look(clean, data).effects)
    assert "estimand-unmatched" in kinds(last_look(typo, data.sort_values("y")))


def test_a_level_that_the_first_look_lacked_is_pointed_out():
    data = subjects()
    assert "level-not-averaged" in kinds(looks("y ~ arm * t * sex", data[data.sex == "f"], data)[1])


@pytest.mark.parametrize("band", ["np.digitize(age, [50.5])", "age > 50"])
def test_bands_of_a_covariate_leave_it_a_number(band):
    data = subjects().assign(old=lambda d: d.age > 50)
    found, right = (difference(f"y ~ arm * t + age * t + C({x}) * t", data) for x in (band, "old"))
    assert found == pytest.approx(right)


def test_terms_by_group_work_in_a_trial():
    data = subjects().assign(change=lambda d: d.y - d.y.groupby(d.id).transform("first"))
    formula = "I(y - y.groupby(id).transform('first')) ~ arm * t"
    look = looks(
        f"{formula} + I(age - age.groupby(sex).transform('mean'))", data[data.t < 3], data
    )[1]
    centred = data.assign(own=data.age - data.age.groupby(data.sex).transform("mean"))
    assert look.table().estimate[0] == pytest.approx(difference("change ~ arm * t + own", centred))
    assert "shifting-term" in kinds(look)
    with pytest.raises(SeqmixedError, match="new values at every look"):
        looks("y ~ arm * t * pd.qcut(age, 3, labels=False)", data)


def test_a_label_for_the_visit_beside_time_leaves_the_contrast():
    data = subjects().query("t < 2")
    assert difference("y ~ arm * t + C(visit)", data) == pytest.approx(
        difference("y ~ arm * t", data)
    )


def test_a_calendar_period_is_no_function_of_time():
    data = subjects().assign(date=lambda d: d.t + d.id // 10)
    data = data.assign(period=1.0 * (data.date > 4))[data.date <= 6]
    assert "varying-covariate" in kinds(Model("y ~ arm * t * period", **OWN).fit(data))


def test_a_model_without_time_says_that_it_averages_over_visits():
    model = Model("y ~ arm", "arm", subject="id", random="~ 1")
    (note,) = [n for n in model.fit(subjects()).notes if n.kind == "averaged-over-visits"]
    assert note.severity == "warning"
    assert "averaged-over-visits" not in kinds(CHICK_MODEL.fit(chicks()))


@pytest.mark.parametrize("term", ["np.maximum(t, knot)", "bent(t)"])
def test_python_that_changed_between_looks_is_refused(term, tmp_path):
    def plan(knot):
        def bent(t):
            return np.maximum(t, knot)

        return Plan(Model(f"y ~ arm * {term}", **OWN, window=(0, 5)), control="c", total=9000)

    data, path = subjects(), tmp_path / "trial.json"
    trial = Trial(plan(0))
    trial.look(data[data.t <= 3])
    trial.save(path)
    with pytest.raises(SeqmixedError, match="has changed since look 1"):
        Trial.load(path, plan=plan(2)).look(data)
    assert Trial.load(path, plan=plan(0)).look(data).number == 2


def test_a_bend_that_nobody_has_reached_needs_a_window():
    with pytest.raises(SeqmixedError, match="window="):
        looks("y ~ arm * (t + np.maximum(t - 3, 0))", subjects().query("t <= 2"))


def test_a_new_site_with_one_row_changes_no_contrast():
    data = subjects().assign(site=lambda d: np.where(d.id % 4 < 2, "A", "B"))
    new = pd.DataFrame([{"id": 99, "arm": "c", "t": 0, "y": 1, "site": "C"}])
    formula = "y ~ arm * t + site * t"
    last = looks(formula, data[data.t <= 2], pd.concat([data, new]))[1]
    assert last.table().estimate[0] == pytest.approx(difference(formula, data))
    assert "aliased" in kinds(last)
    fit = Model(formula, **OWN).fit(pd.concat([data, new]))
    assert fit.effects.isna().all()  # their average needs the new site's slope
    assert fit.compare("c").estimate[0] == pytest.approx(difference(formula, data))


@pytest.mark.parametrize(
    "term", ["site", "C(site, Treatment('B'))", "C(site, Sum) * t", "arm * late"]
)
def test_a_covariate_with_one_level_so_far(term):
    data = subjects().assign(late=lambda d: 1.0 * (d.id >= 30))
    data["site"] = np.where(data.late, "B", "A")
    first, second = looks(f"y ~ arm * t + {term}", data[data.id < 30], data)
    assert first.table().estimate[0] == pytest.approx(difference("y ~ arm * t", data[data.id < 30]))
    assert second.table().estimate[0] == pytest.approx(difference(f"y ~ arm * t + {term}", data))


def test_a_visit_beyond_a_splines_bound_continues_its_last_piece():
    data, spline = subjects(), "y ~ arm * bs(t, knots=[2], lower_bound=0, upper_bound={})"
    last = looks(spline.format(4), data[data.t <= 4], data, window=(0, 4))[1]
    wider = difference(spline.format(5), data, window=(0, 4))
    assert last.table().estimate[0] == pytest.approx(wider)


def test_a_planned_visit_that_nobody_has_reached():
    data = subjects()
    plan = {"timing": "information", "total": {"subjects": 60, "visits": list(range(6))}}
    (look,) = looks("y ~ arm * C(t)", data[data.t <= 3], window=(0, 2), plan=plan)
    assert look.fraction == pytest.approx(0.5)  # a balanced change needs no other visit
    assert "Nobody has reached t 4, 5 yet." in look.notes
    with pytest.raises(SeqmixedError, match="Nobody has reached t 4, 5 yet"):
        looks("y ~ arm * C(t)", data[data.t <= 3], window=(0, 5), plan=plan)


def test_terms_too_deep_or_too_wide_are_refused_before_they_are_built():
    with pytest.raises(SeqmixedError, match="nested more than"):
        Model.from_dict({"formula": f"y ~ arm * t + f({'-' * 900}t)", **OWN})
    with pytest.raises(SeqmixedError, match="The term .* 1,030,200 design columns"):
        difference("y ~ arm * t + bs(age, df=100):bs(age, df=101):bs(age, df=102)", subjects())


def test_looks_that_look_like_fractions_are_pointed_out():
    scenario = Scenario({"c": -4, "a": -3}, 50, [0, 0.25, 0.5, 1, 2], [[9, 0], [0, 1]], 16, entry=2)
    plan = Plan(Model("y ~ arm * t", **OWN), control="c")
    assert "calendar times, not fractions" in design(plan, scenario, [0.5, 1]).notes[0]
    assert not design(plan, scenario, [2, 4]).notes


def test_the_result_lines_up_with_the_callers_rows():
    data = chicks().sample(frac=1, random_state=0)
    fit = CHICK_MODEL.fit(data)
    result = fit.result
    assert list(result.resid.index) == list(fit.data.index) == list(data.index)
    assert_allclose(result.fittedvalues + result.resid, data.weight)
    assert_allclose(result.resid, fit.residuals().residual, atol=1e-8)
    assert_allclose(result.predict(data), fit.residuals()["mean"])
    new = pd.DataFrame({"diet": ["control", "protein10"], "day": [3, None]})
    assert_allclose(result.predict(new), [fit.curves([3]).iloc[0, 0], np.nan])
    plain = Model("weight ~ diet", "diet").fit(data).result
    assert_allclose(plain.predict(data), data.groupby("diet").weight.transform("mean"))


@pytest.mark.filterwarnings("ignore")
def test_the_variances_have_their_own_standard_errors_and_a_profile():
    """nlme 3.1-162, by the delta method from apVar."""
    fit = CHICK_MODEL.fit(chicks().query("completed"))
    assert_allclose(fit.result.bse_re.iloc[[0, 2]], [37.75588, 2.40085], rtol=2e-3)
    assert f"{fit.result.bse_re.iloc[0]:.3f}" in str(fit.result.summary())
    small = Model("y ~ arm * t", **OWN, random="~ 1").fit(subjects(12))
    profile = small.result.profile_re(0, "re", num_low=1, dist_low=0.1, num_high=1, dist_high=0.5)
    assert profile[1, 1] == pytest.approx(small.llf)
    assert profile[:, 1].argmax() == 1
