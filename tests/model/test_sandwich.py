import numpy as np
import pandas as pd
import pytest
from common import GROWTH, chicks, growth, reference
from numpy.testing import assert_allclose
from scipy import stats

from seqmixed import Model, Plan, Trial

MODELS = {
    "lines": Model("weight ~ diet * day", "diet", "day", "chick", "~ 0 + day"),
    "visits": Model(
        "weight ~ diet * C(day)",
        "diet",
        "day",
        "chick",
        covariance="heterogeneous-ar1",
        compare_at=21,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_robust_inference_agrees_with_clubsandwich(name):
    expected, data = reference("sandwich")[name], chicks().query("day in (0, 4, 8, 12, 16, 21)")
    fit = MODELS[name].fit(data)
    found = fit.compare("control", inference="robust")
    for column in ("estimate", "se", "df"):
        assert_allclose(found[column], expected[column], rtol=1e-4)
    robust = fit._solution.robust(fit._solution.effects.functions)
    test = robust.joint_test(np.eye(4)[1:] - np.eye(4)[0])
    assert_allclose(np.ravel(test), [expected["f"], expected["f_df"]], rtol=1e-4)


def test_one_row_a_subject_gives_welchs_standard_error():
    data = chicks().query("day == 21 and diet in ('control', 'protein10')")
    found = Model("weight ~ diet", "diet").fit(data).compare("control", inference="robust")
    welch = stats.ttest_ind(*(own.weight for _, own in data.groupby("diet")), equal_var=False)
    assert (found.estimate / found.se)[0] == pytest.approx(-welch.statistic)


def share_warned(kind, scenario, change=lambda data: data, trials=20):
    plan = Plan(GROWTH, control="c")
    looks = [Trial(plan).look(change(scenario.generate(s)), final=True) for s in range(trials)]
    return np.mean([kind in [note.kind for note in look.notes] for look in looks])


def bent(data):
    return data.assign(y=data.y + 3 * (1 - np.exp(-data.time)))


def test_a_look_warns_of_unequal_variances_where_they_matter():
    def scenario(subjects, noise):
        spread = {"visits": range(7), "cov_re": [[1, 0], [0, 0.01]]}
        return growth([1, 1], subjects, scale={"c": noise, "a": 1}, **spread)

    assert share_warned("unequal-variances", scenario({"c": 20, "a": 60}, 4)) >= 0.8
    assert share_warned("unequal-variances", scenario({"c": 60, "a": 20}, 4)) <= 0.05
    assert share_warned("unequal-variances", scenario({"c": 20, "a": 60}, 1)) <= 0.05
    skewed = scenario({"c": 20, "a": 60}, 1).replace(skewness=3.69)
    assert share_warned("unequal-variances", skewed) <= 0.1


def test_a_look_warns_of_a_bend_where_follow_up_differs():
    even = growth([1, 1], 100, visits=range(7), cov_re=[[1, 0], [0, 0.1]])
    uneven = even.replace(dropout={"c": 0.05, "a": 0.35})
    assert share_warned("curvature", uneven, bent, 10) >= 0.8
    assert (
        share_warned("curvature", even, bent, 10)
        == share_warned("curvature", uneven, trials=10)
        == 0
    )


def test_an_arm_of_one_subject_has_the_models_variance_and_about_one_degree_of_freedom():
    data = chicks().query("day in (0, 12, 21)")
    late = data.query("day == 21 and diet == 'protein10'")
    data = data.drop(late.index[1:])
    fit = Model("weight ~ diet * C(day)", "diet", "day", "chick", "~ 0", compare_at=21).fit(data)
    found = fit.compare("control", inference="robust").set_index("contrast")
    control = data.query("day == 21 and diet == 'control'").weight
    variance = fit.scale + control.var() / len(control)
    assert found.se["protein10 - control"] == pytest.approx(variance**0.5)
    n = len(control)  # Welch's degrees of freedom at equal variances, with 1 for the lone subject
    assert found.df["protein10 - control"] == pytest.approx(
        (1 + 1 / n) ** 2 / (1 + 1 / n**2 / (n - 1))
    )
    other = data.query("day == 21 and diet == 'protein20'").weight
    welch = control.var() / n + other.var() / len(other)
    assert found.se["protein20 - control"] == pytest.approx(welch**0.5)


def test_a_lone_count_has_the_working_models_variance():
    first = pd.DataFrame({"arm": list("cccccaa"), "id": range(7), "t": 1, "y": 3})
    last = first[:6].assign(t=2, y=[2, 7, 4, 1, 6, 9])
    model = Model("y ~ arm * C(t)", "arm", "t", "id", family="poisson", compare_at=2)
    found = model.fit(pd.concat([first, last], ignore_index=True)).compare("c")
    control = last.y[:5]
    scale = ((control - 4) ** 2 / 4).sum() / 13
    assert found.se[0] ** 2 == pytest.approx(scale / 9 + control.var() / 5 / 4**2)
