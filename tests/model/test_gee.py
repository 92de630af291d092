import pickle

import numpy as np
import pandas as pd
import pytest
from common import DATA, reference
from numpy.testing import assert_allclose

from seqmixed import Model, SeqmixedError

CASES = {case["name"]: case for case in reference("gee")["cases"]}


def fitted(name, change=lambda data: data, **options):
    case = CASES[name]
    return Model(**(case["model"] | options)).fit(change(pd.read_csv(DATA / case["file"])))


@pytest.mark.parametrize("name", [name for name in CASES if name != "separation"])
def test_reference_fits(name):
    case, fit = CASES[name], fitted(name)
    (expected,), found = case["contrasts"].values(), fit.compare(case["control"]).iloc[0]
    for column in ("estimate", "se", "df"):
        assert found[column] == pytest.approx(expected[column], rel=1e-5)
    assert found["ratio"] == pytest.approx(np.exp(expected["estimate"]), rel=1e-5)


@pytest.mark.parametrize(
    "name", ["respiratory_independence", "respiratory_ar1", "epilepsy_exchangeable"]
)
def test_statsmodels_solves_the_same_equations(name):
    fit = pickle.loads(pickle.dumps(fitted(name, lambda data: data.sample(frac=1, random_state=1))))
    (expected,), result = CASES[name]["contrasts"].values(), fit.result
    (column,) = [column for column in result.params.index if column.startswith("arm")]
    assert abs(result.params[column]) == pytest.approx(abs(expected["estimate"]), rel=1e-5)
    assert result.bse[column] == pytest.approx(expected["se_uncorrected"], rel=1e-5)
    assert_allclose(result.predict(fit.data), fit.residuals()["mean"], rtol=1e-5)
    assert "GEE fit" in fit.summary()


def test_saturated_means_are_the_observed_shares():
    fit = fitted("respiratory_independence", formula="outcome ~ arm * C(visit)")
    shares = fit.data.groupby(["arm", "visit"], observed=True).outcome.mean()
    assert_allclose(fit.means()["mean"], shares)
    assert_allclose(fit.curves([1, 2, 3, 4]).to_numpy().T.ravel(), shares)


def test_separation_is_refused_by_name():
    with pytest.raises(SeqmixedError, match="separation"):
        fitted("separation")
    with pytest.raises(SeqmixedError, match="separation.* at visit 4"):
        fitted(
            "respiratory_visits_ar1",
            lambda d: d.assign(outcome=d.outcome.mask((d.visit == 4) & (d.arm == "active"), 1)),
        )


@pytest.mark.parametrize(
    ("name", "change", "options", "message"),
    [
        ("respiratory_ar1", lambda d: d.eval("outcome = outcome + 1"), {}, "0 or 1"),
        ("epilepsy_ar1", lambda d: d.eval("seizures = seizures / 2"), {}, "whole numbers"),
        ("epilepsy_ar1", lambda d: d.assign(weeks=0), {}, "not above 0"),
        ("respiratory_ar1", None, {"exposure": "age"}, "family='poisson'"),
        ("respiratory_ar1", None, {"random": "~ 1"}, "Leave out random"),
        ("respiratory_ar1", None, {"covariance": "unstructured"}, "working correlation"),
    ],
)
def test_mistakes_are_explained(name, change, options, message):
    with pytest.raises(SeqmixedError, match=message):
        fitted(name, change, **options)


def test_a_binary_outcome_in_a_normal_model_gets_a_note():
    fit = fitted("respiratory_ar1", family="normal")
    assert "family='binomial'" in fit.notes[0]
