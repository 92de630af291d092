"""Fits with a covariance structure: outside answers, reductions, invariances and refusals."""

import ast
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from marginal_cuts import against_nlme, repeated
from marginal_reference import TOLERANCES, Dense, gaps
from scipy import stats

from seqmixed import Model, SeqmixedError, datasets
from seqmixed.model.structures import STRUCTURES

DATA = Path(__file__).parents[1] / "data"
CASES = json.loads((DATA / "marginal" / "cases.json").read_text())["cases"]
NLME = json.loads((DATA / "marginal_nlme.json").read_text())["cases"]
WEEKS = [1, 2, 4, 8]


def mmrm(covariance="unstructured", formula="y ~ arm * C(week)", compare_at=8, **options):
    return Model(
        formula, "arm", "week", "id", covariance=covariance, compare_at=compare_at, **options
    )


def difference(fit):
    return fit.compare("a").iloc[0][["estimate", "se", "df"]].to_numpy(float)


def kinds(fit):
    return {note.kind for note in fit.notes}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_case(case):
    file = DATA / "marginal" / case["file"]
    found = gaps(case, pd.read_csv(file) if file.exists() else datasets.load(file.stem))
    assert {"llf", "estimate", "se_gls"} <= set(found)
    assert {name: gap for name, gap in found.items() if gap > TOLERANCES[name]} == {}


@pytest.mark.parametrize("answer", NLME[::3], ids=lambda answer: str(answer["number"]))
def test_interim_cut_against_nlme(answer):
    assert against_nlme(answer) == ("both refuse" if "error" in answer else "agrees")


@pytest.mark.parametrize("variance", ["pooled", "by-arm"])
def test_complete_data_give_the_t_test(variance):
    data = repeated(23, WEEKS, 1)
    last = data[data.week == 8]
    a, b = (last.y[last.arm == arm] for arm in "ab")
    test = stats.ttest_ind(b, a, equal_var=variance == "pooled")
    estimate, se, df = difference(mmrm(variance=variance).fit(data))
    assert [estimate / se, df] == pytest.approx([test.statistic, test.df], rel=1e-9)


@pytest.mark.parametrize(
    ("covariance", "options"),
    [
        *((name, {}) for name in STRUCTURES),
        ("ar1", {"variance": "by-arm"}),
        ("exponential", {"random": "~ 1"}),
        ("heterogeneous-ar1", {"random": "~ 1"}),
        (None, {"random": "~ week", "variance": "by-arm"}),
    ],
)
def test_kenward_roger_equals_a_dense_calculation(covariance, options):
    data = repeated(30, WEEKS, 14, completers=0.7, missed=0.1)  # no optimum is on a boundary
    fit = mmrm(covariance, "y ~ base + arm * C(week)", **options).fit(data)
    dense = Dense(fit, data)
    *wanted, gain = dense.kenward_roger(dense.contrast(data, 8))
    assert fit.llf == pytest.approx(dense.llf(dense.theta), abs=1e-8)
    assert 0 <= gain < 1e-7
    assert difference(fit) == pytest.approx(wanted, rel=2e-4)


@pytest.mark.parametrize("covariance", ["unstructured", "heterogeneous-toeplitz", "exponential"])
def test_units_origins_and_order_do_not_matter(covariance):
    data = repeated(40, WEEKS, 2, completers=0.6, missed=0.1)
    moved = data.assign(y=1e-6 * data.y + 1, week=1e4 * data.week + 5).sample(
        frac=1, random_state=0
    )
    found = difference(mmrm(covariance, compare_at=80_005).fit(moved))
    assert found * [1e6, 1e6, 1] == pytest.approx(difference(mmrm(covariance).fit(data)), rel=1e-6)


def test_twenty_visits_unstructured():
    data = repeated(120, range(1, 21), 3, completers=0.8, missed=0.01)
    fit = mmrm(compare_at=20).fit(data)
    last = data[data.week == 20].groupby("arm").y
    assert fit.covariance().shape == (20, 20)
    assert fit.llf > mmrm("heterogeneous-toeplitz", compare_at=20).fit(data).llf
    assert difference(fit)[1] == pytest.approx(np.sqrt((last.sem() ** 2).sum()), rel=0.1)


def test_lags_count_planned_visits_that_nobody_attended():
    data = repeated(40, [1, 2, 3, 4, 5], 4).query("week != 3")
    declared = mmrm("ar1", "y ~ arm * week", 5, visits=[1, 2, 3, 4, 5]).fit(data)
    by_distance = mmrm("exponential", "y ~ arm * week", 5).fit(data)
    assert declared.llf == pytest.approx(by_distance.llf, abs=1e-8)
    assert abs(mmrm("ar1", "y ~ arm * week", 5).fit(data).llf - declared.llf) > 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "exponential"},
        {"covariance": "exponential", "random": "~ week"},
        {"covariance": "compound-symmetry"},
        {"random": "~ week", "variance": "by-arm"},
    ],
)
def test_irregular_times_lead_to_the_regular_fit(options):
    data = repeated(60, [1, 2, 4, 8, 12], 5, completers=0.6, missed=0.1)
    model = Model("y ~ arm * week", "arm", "week", "id", **options)
    jitter = np.random.default_rng(0).uniform(-1e-6, 1e-6, len(data))
    regular, irregular = model.fit(data), model.fit(data.assign(week=data.week + jitter))
    assert irregular.llf == pytest.approx(regular.llf, abs=1e-4)
    assert difference(irregular) == pytest.approx(difference(regular), rel=1e-4)


def test_exponential_takes_negative_correlation_as_none():
    data = repeated(40, [1, 2, 3, 4], 6)
    data["y"] = data.y * (-1) ** data.week
    fit = mmrm("exponential", compare_at=4).fit(data)
    plain = sm.OLS.from_formula("y ~ arm * C(week)", data).fit()
    assert fit.covariance().to_numpy() == pytest.approx(plain.scale * np.eye(4), abs=1e-8)
    assert difference(fit)[2] == pytest.approx(plain.df_resid)


@pytest.mark.parametrize(
    ("covariance", "kind"),
    [
        ("unstructured", "random-effects-absorbed"),
        ("compound-symmetry", "components-arbitrary"),
        ("toeplitz", "components-arbitrary"),
    ],
)
def test_a_redundant_random_intercept_changes_nothing(covariance, kind):
    data = repeated(40, WEEKS, 7, completers=0.6, missed=0.1)
    alone, both = mmrm(covariance).fit(data), mmrm(covariance, random="~ 1").fit(data)
    assert both.llf == pytest.approx(alone.llf, abs=1e-7)
    assert difference(both) == pytest.approx(difference(alone), rel=1e-5)
    assert kind in kinds(both) - kinds(alone)


def test_visits_never_seen_together_leave_the_effects_standing():
    data = repeated(60, WEEKS, 8)
    fit = mmrm().fit(data[data.week != np.where(data.id % 4 < 2, 1, 2)])
    assert "components-arbitrary" in kinds(fit)
    assert difference(fit) == pytest.approx(difference(mmrm().fit(data)), rel=1e-6)


@pytest.mark.parametrize("missed", [0, 0.15])
def test_an_unbounded_likelihood_is_refused_with_a_remedy_that_works(missed):
    data = repeated(40, WEEKS, 9, completers=0.1, missed=missed)
    with pytest.raises(SeqmixedError, match="no maximum.* 4 subjects reached week 8") as refusal:
        mmrm().fit(data)
    offered = ast.literal_eval(re.search(r"covariance=(\[.*\])", str(refusal.value))[1])
    fit = mmrm(offered).fit(data)
    (note,) = (note for note in fit.notes if note.kind == "covariance-fallback")
    assert fit.structure == offered[1]
    assert "unstructured covariance cannot be estimated" in note
    assert "week" not in note.masked
    assert difference(fit) == pytest.approx(difference(mmrm(offered[1]).fit(data)))


def test_a_visit_with_no_residual_fails_only_where_it_is_compared():
    data = repeated(40, WEEKS, 9).query("week < 8 or id < 2")
    with pytest.raises(SeqmixedError, match="variance of the arms' effects arbitrary"):
        mmrm().fit(data)
    assert mmrm(["unstructured", "heterogeneous-ar1", "ar1"]).fit(data).structure == "ar1"
    earlier = mmrm(compare_at=4)
    assert difference(earlier.fit(data)) == pytest.approx(
        difference(earlier.fit(data.query("week < 8")))
    )


def test_a_visit_that_repeats_another_is_never_an_unstructured_fit():
    data = repeated(40, WEEKS, 9)
    data.loc[data.week == 2, "y"] = data.y[data.week == 1].to_numpy()
    assert mmrm(["unstructured", "ar1"]).fit(data).structure == "ar1"


def test_a_bounded_likelihood_whose_maximum_is_singular_is_no_fit():
    # Each subject has two of three visits. Weeks 1 and 2 go together, as do weeks 2 and 4, yet
    # weeks 1 and 4 are opposed, which no covariance of all three allows.
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(90), 2)
    sign = np.tile([1, 1, 1, 1, 1, -1], 30)
    y = sign * rng.normal(size=90)[subject] + 0.4 * rng.normal(size=180)
    columns = {"id": subject, "arm": subject % 2, "week": np.tile([1, 2, 2, 4, 1, 4], 30), "y": y}
    model = mmrm(["unstructured", "ar1"], compare_at=4)
    assert model.fit(pd.DataFrame(columns)).structure == "ar1"


def test_a_local_optimum_says_so():
    model = Model(**next(c["model"] for c in CASES if c["status"] == "local_optimum"))
    early, late = (DATA / "marginal" / f"synthetic_cut_2024{day}.csv" for day in ("0720", "1001"))
    assert "local-optimum" in kinds(model.fit(pd.read_csv(early)))
    assert "local-optimum" not in kinds(model.fit(pd.read_csv(late)))


def test_the_result_is_statsmodels_gls_at_the_fitted_covariance():
    data = repeated(30, WEEKS, 14, completers=0.7, missed=0.1).sample(frac=1, random_state=0)
    fit = pickle.loads(pickle.dumps(mmrm("exponential", random="~ 1").fit(data)))
    dense = Dense(fit, data)
    v = dense.v(dense.theta)
    wanted = sm.GLS(dense.y, dense.x, v).fit()
    for name in ("params", "bse", "resid", "llf", "rsquared", "scale"):
        assert np.asarray(getattr(fit.result, name)) == pytest.approx(getattr(wanted, name))
    assert "arm[T.b]" in str(fit.result.summary())
    weighted = pd.Series(np.linalg.solve(v, wanted.resid)).groupby(data.id.to_numpy()).sum()
    predicted = fit.random_effects().iloc[:, 0].rename(int).sort_index()
    assert predicted.to_numpy() == pytest.approx(fit.cov_re.iloc[0, 0] * weighted.to_numpy())
