import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from awkward import MODELS, awkward
from common import CHICK_MODEL, DATA, chicks, reference
from numpy.testing import assert_allclose
from statsmodels.regression.mixed_linear_model import MixedLMResults

from seqmixed import Model, SeqmixedError, datasets, formulas


@pytest.mark.parametrize(
    "case", reference("fits")["cases"], ids=lambda c: f"{c['file']}-{c['upto']}"
)
def test_reference_fits(case):
    shipped = "/" not in case["file"]
    data = datasets.load(case["file"][:-4]) if shipped else pd.read_csv(DATA / case["file"])
    model = Model(*(case[key] for key in ("formula", "arm", "time", "subject", "random")))
    fit = model.fit(data[data[case["time"]] <= case["upto"]])
    expected, found = pd.DataFrame(case["slope_differences"]), fit.compare(case["control"])
    assert (fit.llf, fit.result.llf) == pytest.approx((case["llf"],) * 2, abs=1e-7)
    assert fit.scale == pytest.approx(case["scale"], rel=1e-5)
    assert fit.singular == case["singular"]
    assert_allclose(
        found[["estimate", "se", "df"]], expected[["estimate", "se_kr", "df_kr"]], rtol=1e-5
    )
    cov, base = fit.cov, case["control"]
    plain = [np.sqrt(cov[a][a] + cov[base][base] - 2 * cov[a][base]) for a in expected.arm]
    assert_allclose(plain, expected.se, rtol=1e-5)


@pytest.mark.parametrize("case", reference("lme4")["cases"], ids=lambda case: case["number"])
def test_awkward_data_agree_with_lme4(case):
    formula, random, _, window = MODELS[case["number"] % len(MODELS)]
    fit = Model(formula, "arm", "t", "id", random, window=window).fit(awkward(case["number"]))
    if case["number"] == 149:  # all three of lme4's optimisers stop short here
        assert fit.llf > case["llf"] + 0.02
        return
    assert fit.llf == pytest.approx(case["llf"], abs=1e-4)
    unit = np.eye(len(fit.effects))
    rows = unit if len(case["se"]) == len(unit) else unit[1:] - unit[0]
    se, df = fit._estimates.standard_errors(rows)
    assert_allclose((rows @ fit.effects - case["estimate"]) / se[0], 0, atol=1e-3)
    assert_allclose([se[0], df[0]], [case["se"], case["df"]], rtol=1e-3)
    assert_allclose(np.ravel(fit._estimates.joint_test(rows)), [case["f"], case["f_df"]], rtol=1e-3)


def test_the_result_is_a_working_statsmodels_result():
    fit = CHICK_MODEL.fit(chicks())
    result, plain = (
        fit.result,
        smf.mixedlm("weight ~ diet * day", chicks(), groups="chick", re_formula="~ day"),
    )
    assert isinstance(result._results, MixedLMResults)
    plain.reml, plain.cov_pen = True, None
    assert plain.loglike(result.params_object) == pytest.approx(fit.llf)
    assert result.model.loglike(result.params_object, profile_fe=False) == pytest.approx(fit.llf)
    assert_allclose(result.cov_re, fit.cov_re)
    assert result.bse_fe["day"] ** 2 == pytest.approx(fit.cov.iloc[0, 0])
    assert_allclose(result.resid, fit.residuals().residual, atol=1e-8)
    assert "REML" in str(CHICK_MODEL.fit(chicks(10)).result.summary())


def statistics(fit):
    table = fit.compare("control").set_index("contrast").sort_index()
    return np.column_stack([table.estimate / table.se, table.df])


CHANGES = {
    "row order": lambda d: d.sample(frac=1, random_state=1),
    "repeated index": lambda d: d.set_axis(d.chick),
    "seconds since 1970": lambda d: d.assign(day=1.7e9 + 86_400.0 * d.day),
    "far origin": lambda d: d.assign(day=d.day + 1e6, weight=d.weight + 1e8),
    "tiny units": lambda d: d.assign(day=d.day * 1e-6, weight=d.weight * 1e-12),
    "huge units": lambda d: d.assign(weight=d.weight * 1e12),
    "object": lambda d: d.astype(object),
    "text": lambda d: d.astype("string"),
    "categorical": lambda d: d.astype("category"),
    "unused level": lambda d: d.assign(
        diet=pd.Categorical(d.diet, ["x", *sorted(set(d.diet))[::-1]])
    ),
    "nullable": lambda d: pd.concat([d, d.head(1).assign(day=99, weight=np.nan)]).convert_dtypes(),
    "header case": lambda d: d.rename(columns=str.upper),
}


@pytest.mark.parametrize("day", [10, 21])
@pytest.mark.parametrize("change", CHANGES)
def test_no_statistic_depends_on_the_form_of_the_data(change, day):
    data = CHANGES[change](chicks(day))
    before = data.copy(deep=True)
    assert_allclose(
        statistics(CHICK_MODEL.fit(data)), statistics(CHICK_MODEL.fit(chicks(day))), rtol=1e-6
    )
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "formula",
    [
        "weight ~ C(diet, Sum) * day",
        "weight ~ 0 + diet + diet:day",
        "weight ~ C(diet, Treatment('protein20')) * center(day)",
        "weight ~ diet / standardize(day)",
    ],
)
def test_effects_do_not_depend_on_the_coding(formula):
    fit, plain = Model(formula, "diet", "day", "chick").fit(chicks()), CHICK_MODEL.fit(chicks())
    assert_allclose(fit.effects, plain.effects)
    assert_allclose(fit.cov, plain.cov, atol=1e-7)


def test_numeric_arm_codes_and_odd_names():
    codes = {"control": 0, "protein10": 10, "protein20": 20, "protein40": 5}
    data = chicks().assign(diet=lambda d: d.diet.map(codes).astype(float))
    data.columns = ["poussin n°", "régime", "day of life", "body weight", "completed"]
    model = Model(
        "`body weight` ~ C(régime, Treatment(10)) * Q('day of life')",
        "régime",
        "day of life",
        "poussin n°",
    )
    expected = CHICK_MODEL.fit(chicks()).effects.rename(codes).sort_index()
    pd.testing.assert_series_equal(model.fit(data).effects, expected, check_names=False)


def test_a_formula_can_use_the_callers_functions_and_constants():
    def in_kilos(grams):
        return grams / 1000

    origin = 3
    fit = Model("in_kilos(weight) ~ diet * I(day - origin)", "diet", "day", "chick").fit(chicks())
    assert_allclose(in_kilos(CHICK_MODEL.fit(chicks()).effects), fit.effects + 0 * origin)


def test_a_curved_model_needs_a_window_and_averages_over_it():
    columns = {"outcome": "weight", "arm": "diet", "time": "day", "subject": "chick"}
    with pytest.raises(SeqmixedError, match=r"curved in 'day'.*window=\(0, 21\)"):
        Model.from_template("quadratic-growth", **columns).fit(chicks())
    fit = Model.from_template("quadratic-growth", **columns, window=(4, 10)).fit(chicks())
    beta = fit.result.fe_params
    assert fit.effects["control"] == pytest.approx(beta["day"] + 14 * beta["I(day ** 2)"])


def test_effects_average_over_subjects_not_rows():
    data = awkward(3)
    fit = Model("y ~ arm * t + age * t", "arm", "t", "id").fit(data)
    beta = fit.result.fe_params
    assert fit.effects["A"] == pytest.approx(
        beta["t"] + beta["age:t"] * data.groupby("id").age.first().mean()
    )


def test_two_visits_cannot_separate_the_components_but_give_the_t_test():
    data = chicks(2)
    fit = CHICK_MODEL.fit(data)
    change = data.pivot(index=["chick", "diet"], columns="day", values="weight").reset_index()
    ols = smf.ols("slope ~ diet", change.assign(slope=(change[2] - change[0]) / 2)).fit()
    found = fit.compare("control")
    assert_allclose(found.estimate / found.se, ols.tvalues.iloc[1:], rtol=1e-5)
    assert_allclose(found.df, ols.df_resid, rtol=1e-5)
    assert "cannot separate" in fit.notes[-1]


def test_ancova_is_least_squares():
    data = awkward(5).groupby("id").tail(1)
    found = Model("y ~ arm + age", "arm").fit(data).compare("A")
    ols = smf.ols("y ~ arm + age", data).fit()
    assert_allclose(found[["estimate", "se"]], np.column_stack([ols.params, ols.bse])[1:-1])
    assert_allclose(found.df, ols.df_resid)


@pytest.mark.parametrize("name", formulas.names())
def test_every_template_fits(name):
    columns = {"outcome": "y", "arm": "arm", "subject": "id"}
    data = awkward(7)
    if name in ("mmrm", "clda"):
        data = data.assign(t=data.groupby("id").cumcount()).query("t < 3")
        columns |= {"time": "t", "compare_at": 1} | ({"baseline": "age"} if name == "mmrm" else {})
    elif "random" in formulas.load(name):
        columns |= {"time": "t", "window": (0, 3)} | ({"knot": 1} if name == "two-slope" else {})
    else:
        data = data.groupby("id").tail(1)
        columns |= {"covariate": "age"} if name == "ancova" else {}
    assert list(Model.from_template(name, **columns).fit(data).effects.index) == sorted(
        set(data.arm)
    )


def test_a_fit_pickles_and_shows_in_a_notebook():
    fit = CHICK_MODEL.fit(chicks().replace("protein10", "<b>A&B</b>"))
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)
    assert "&lt;b&gt;A&amp;B" in fit._repr_html_()


@pytest.mark.parametrize("seed", range(12))
def test_two_irregular_visits_agree_with_whole_matrices(seed):
    """lme4 refuses these; half have a residual variance of zero. Kenward and Roger's formulas."""
    rng = np.random.RandomState(seed)
    subject, t = np.repeat(range(20), 2), np.tile([0, 1], 20) * (1 + 0.3 * rng.rand(40))
    y = rng.randn(20)[subject] + rng.randn(20)[subject] * t + 0.5 * rng.randn(40)
    fit = Model("y ~ arm * t", "arm", "t", "id").fit(
        pd.DataFrame({"id": subject, "arm": subject % 2, "t": t, "y": y})
    )
    z, same = np.column_stack([np.ones(40), t]), subject[:, None] == subject
    x = np.column_stack([z, z * (subject % 2)[:, None]])
    parts = [same * (z @ e @ z.T) for e in (np.diag([1, 0]), 1 - np.eye(2), np.diag([0, 1]))] + [
        np.eye(40)
    ]
    inverse = np.linalg.inv(same * (z @ fit.cov_re.to_numpy() @ z.T) + fit.scale * np.eye(40))
    phi = np.linalg.inv(x.T @ inverse @ x)
    p, weights = inverse - inverse @ x @ phi @ x.T @ inverse, (inverse @ x @ phi)[:, 3]
    w = np.linalg.inv([[np.trace(p @ a @ p @ b) / 2 for a in parts] for b in parts])
    moved = np.array(parts) @ weights
    se = np.sqrt(phi[3, 3] + 2 * np.sum(w * (moved @ p @ moved.T)))
    df = 2 * phi[3, 3] ** 2 / (moved @ weights @ w @ moved @ weights)
    assert_allclose(fit.compare(0)[["se", "df"]].iloc[0], [se, df], rtol=1e-6)


def test_curves_and_random_effects():
    fit = pickle.loads(pickle.dumps(CHICK_MODEL.fit(chicks())))
    assert_allclose(fit.curves([3, 4]).diff().iloc[1], fit.effects)
    assert_allclose(fit.random_effects().loc["7"], fit.result.random_effects["7"])
