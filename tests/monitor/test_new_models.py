"""Marginal models, robust inference and GEE through the whole path of a trial."""

import numpy as np
import pandas as pd
import pytest
from common import DATA, GROWTH, growth
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import linalg, stats

from seqmixed import (
    Futility,
    Model,
    Plan,
    SeqmixedError,
    Trial,
    boundaries,
    conditional_power,
    replay,
)

VISITS = [0, 1, 2, 3]
DESIGN = {"subjects": 20, "visits": VISITS, "dropout": 0.2}
ROLES = {"arm": "arm", "time": "time", "subject": "subject"}
MMRM = Model("y ~ arm * C(time)", **ROLES, covariance=["unstructured", "ar1"], compare_at=3)
ROWS = growth([1.6, 1.2, 1.1], 20, visits=VISITS, entry=4, dropout=0.2).generate(3)


def until(date):
    return ROWS[ROWS.date <= date]


def test_completers_are_those_seen_at_the_compared_visit():
    completers = (until(5).time == 3).sum()
    for total, planned in ((50, 50), (DESIGN, 60 * 0.8)):
        look = Trial(Plan(MMRM, control="c", timing="completers", total=total)).look(until(5))
        assert look.fraction == pytest.approx(completers / planned)
    trial = replay(Plan(MMRM, control="c", timing="completers"), ROWS, [5, 7], by="date")
    assert trial.looks[0].fraction == pytest.approx(completers / (ROWS.time == 3).sum())
    assert "unstructured covariance" in trial.looks[0].heading()


def test_an_arm_with_nobody_at_the_visit_leaves_only_its_own_contrast_untested(tmp_path):
    first = until(5).query("arm != 'b' or time < 3")
    trial = Trial(Plan(MMRM, control="c", timing="information", total=DESIGN))
    look = trial.look(first)
    assert list(look.table().tested) == [True, False]
    assert look.table().estimate[0] == pytest.approx(MMRM.fit(first).compare("c").estimate[0])
    assert "Arm 'b' has nobody at time 3 yet." in look.notes
    assert trial.look(ROWS, final=True).table().tested.all()
    trial.save(tmp_path / "trial.json")
    assert Trial.load(tmp_path / "trial.json").verify([first, ROWS]).verified
    with pytest.raises(SeqmixedError, match="Arm 'c' has nobody at time 3"):
        Trial(trial.plan).look(until(5).query("arm != 'c' or time < 3"))


def test_visits_with_labels_give_the_numbers_of_their_times():
    labels = ["Screening", "Early", "Middle", "End"]
    options = {"covariance": "ar1", **ROLES}
    named = Model("y ~ arm * time", **options, compare_at="End", visits=labels)
    numbered = Model("y ~ arm * C(time)", **options, compare_at=3)
    tables = []
    for model, rows in (
        (numbered, ROWS),
        (named, ROWS.assign(time=np.take(labels, ROWS.time.astype(int)))),
    ):
        trial = Trial(Plan(model, control="c", timing="information", total=DESIGN))
        trial.look(rows[rows.date <= 5])
        trial.look(rows, final=True)
        tables.append(trial.table())
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)
    assert list(trial.fit.means().time[:4]) == labels
    with pytest.raises(SeqmixedError, match="order of the visits"):
        Model("y ~ arm * time", **options, compare_at="End").fit(rows)


def test_satterthwaite_has_the_plain_standard_error_and_the_same_df():
    plain, adjusted = (
        Trial(Plan(MMRM, control="c", inference=name)).look(until(5), final=True)
        for name in ("satterthwaite", "kenward-roger")
    )
    variances = np.diagonal(plain.cov)
    assert_allclose(plain.table().se ** 2, variances[0] + variances[1:] - 2 * plain.cov[0, 1:])
    assert_allclose(plain.table().df, adjusted.table().df)
    assert (plain.table().se < adjusted.table().se).all()


def test_satterthwaites_omnibus_test_is_the_anova_on_complete_data():
    rows = ROWS.groupby("subject").filter(lambda own: len(own) == 4)
    plan = Plan(MMRM, contrasts="omnibus", inference="satterthwaite")
    found = Trial(plan).look(rows, final=True).table().iloc[0]
    anova = stats.f_oneway(*(own.y for _, own in rows[rows.time == 3].groupby("arm")))
    assert (found.statistic, found.p_value) == pytest.approx(tuple(anova), rel=1e-5)


def dense_contributions(rows, fit):
    """Each subject's part in the difference of slopes, from whole matrices."""
    x = np.column_stack([np.ones(len(rows)), rows.time])
    x = np.hstack([x, x * (rows.arm == "a").to_numpy()[:, None]])
    same = rows.subject.to_numpy()[:, None] == rows.subject.to_numpy()
    cov = same * (x[:, :2] @ fit.cov_re.to_numpy() @ x[:, :2].T) + fit.scale * np.eye(len(x))
    root = linalg.inv(linalg.cholesky(cov, lower=True))
    x, residuals = root @ x, root @ (rows.y - fit.residuals()["mean"][rows.index])
    leverage = same * (x @ linalg.pinv(x))
    parts = (linalg.pinv(x)[3] @ linalg.inv(linalg.sqrtm(np.eye(len(x)) - leverage))) * residuals
    return pd.Series(parts.real).groupby(rows.subject.to_numpy()).sum()


def test_the_robust_boundary_and_p_value_use_the_subjects_own_contributions():
    first, last = (rows[rows.arm != "b"] for rows in (until(4), ROWS))
    plan = Plan(GROWTH, control="c", inference="robust", sides=1, spending=[0.02, 0.05], total=200)
    trial = Trial(plan)
    trial.look(first)
    table = trial.look(last).table().iloc[0]
    parts = pd.concat([dense_contributions(r, trial.fit) for r in (first, last)], axis=1).fillna(0)
    cov = (parts.T @ parts).to_numpy()
    upper = boundaries([0.5, 1], 0.05, 1, [0.02, 0.05], covariance=cov).upper
    assert table.se == pytest.approx(np.sqrt(cov[1, 1]))
    assert stats.t.sf(table.boundary, table.df) == pytest.approx(stats.norm.sf(upper[1]), rel=1e-4)
    assert trial.final_estimates().table().p_value[0] == pytest.approx(table.p_value, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"procedure": "conditional"},
        {"better": "higher", "futility": Futility(conditional_power=0.1)},
        {"sides": 1, "shape": "scprt", "fractions": [0.5, 1]},
    ],
)
def test_what_needs_independent_increments_is_refused_with_robust_inference(options):
    with pytest.raises(SeqmixedError, match="independent increments"):
        Plan(GROWTH, control="c", inference="robust", total=DESIGN, **options)


def test_a_count_trial_runs_to_its_report(tmp_path):
    rows = pd.read_csv(DATA / "gee" / "epilepsy.csv")
    formula = "seizures ~ np.log(baseline) + arm * C(period)"
    options = {"family": "poisson", "exposure": "weeks", "covariance": "ar1", "compare_at": 4}
    model = Model(formula, "arm", "period", "subject", **options)
    total = {"subjects": 30, "visits": [1, 2, 3, 4]}
    trial = Trial(Plan(model, control="placebo", timing="information", total=total))
    first = rows[rows.subject % 2 == 0]
    assert trial.look(first).fraction == pytest.approx(0.5, abs=0.05)
    table = trial.look(rows.iloc[4:], final=True).table()
    columns = ["estimate", "se", "df", "ratio"]
    assert_allclose(table[columns], model.fit(rows.iloc[4:]).compare("placebo")[columns])
    trial.save(tmp_path / "trial.json")
    loaded = Trial.load(tmp_path / "trial.json")
    assert loaded.plan.inference == "robust"
    assert loaded.verify([first, rows.iloc[4:]]).verified
    assert "rate ratio" in loaded.final_estimates().summary()
    assert "ratio" in loaded.report(tmp_path / "r.html", data=rows.iloc[4:]).read_text("utf-8")


def test_the_observed_correlation_of_complete_data_is_the_unstructured_one():
    rows = ROWS.groupby("subject").filter(lambda own: len(own) == 4)
    shown = (
        MMRM.fit(rows).plot("correlation", ax=Figure().subplots()).images[0].get_array().filled(1)
    )
    wide = rows.assign(y=rows.y - rows.groupby(["arm", "time"]).y.transform("mean"))
    assert_allclose(shown, wide.pivot(index="subject", columns="time", values="y").corr(), 1e-6)


def test_a_negative_final_boundary_is_crossed_downwards():
    upwards = conditional_power(1, 0.4, boundary=1.96, effect=0.1, information=100)
    assert conditional_power(-1, 0.4, boundary=-1.96, effect=-0.1, information=100) == upwards


def kinds(look):
    return [note.kind for note in look.notes]


def test_separation_at_an_earlier_visit_leaves_the_compared_one_as_it_is():
    rows = pd.read_csv(DATA / "gee" / "respiratory.csv")
    rows.loc[(rows.arm == "placebo") & (rows.visit == 1), "outcome"] = 0
    model = Model(
        "outcome ~ arm * C(visit)", "arm", "visit", "subject", family="binomial", compare_at=4
    )
    trial = Trial(Plan(model, control="placebo", total=len(rows), spending="power(20)"))
    trial.look(rows[pd.factorize(rows.subject)[0] % 2 == 0])
    look = trial.look(rows)
    shares = rows[rows.visit == 4].groupby("arm").outcome.mean()
    odds = shares / (1 - shares)
    assert look.table().ratio[0] == pytest.approx(odds["active"] / odds["placebo"])
    assert look.fraction == 1
    assert "rows-set-aside" in kinds(look)


def test_a_closed_arm_too_thin_for_its_own_variances_does_not_block_the_others():
    model = Model(
        "y ~ arm * C(time)", **ROLES, covariance="unstructured", variance="by-arm", compare_at=3
    )
    completers = ROWS.query("arm == 'b' and time == 3").subject[:2]
    thin = ROWS[(ROWS.arm != "b") | (ROWS.time < 3) | ROWS.subject.isin(completers)]
    trial = Trial(Plan(model, control="c", total=400, spending="power(20)"))
    trial.look(until(6).query("arm != 'b' or time < 3"))
    look = trial.look(thin, close=["b"], final=True)
    alone = model.fit(thin[thin.arm != "b"].astype({"arm": str})).compare("c")
    assert_allclose(
        look.table().loc[0, ["estimate", "se"]].astype(float),
        alone.loc[0, ["estimate", "se"]].astype(float),
        1e-5,
    )
    assert "rows-set-aside" in kinds(look)


def test_the_constrained_baseline_must_be_in_the_data():
    clda = Model.from_template("clda", outcome="y", **ROLES, compare_at=3)
    assert "share their mean at time 0" in clda.fit(ROWS).notes[0]
    assert clda.fit(ROWS).means([0]).estimate.nunique() == 1
    assert clda.fit(ROWS[ROWS.time > 0]).notes[0].severity == "warning"
    with pytest.raises(SeqmixedError, match="In the plan that is time 0, and in the data 1"):
        Trial(Plan(clda, control="c", total=DESIGN)).look(ROWS[ROWS.time > 0])


def test_a_look_warns_of_few_completers():
    plan = Plan(MMRM, control="c", timing="completers", total=DESIGN)
    assert "few-completers" in kinds(Trial(plan).look(until(4.5)))
    assert "few-completers" not in kinds(Trial(plan).look(ROWS))


def test_information_is_not_trusted_while_completers_are_very_few():
    look = Trial(Plan(MMRM, control="c", timing="information", total=DESIGN)).look(until(3.7))
    assert look.fraction == pytest.approx((until(3.7).time == 3).sum() / (60 * 0.8))


def test_a_designs_baseline_adds_no_rows_to_a_model_without_it():
    complete = growth([1, 1], 20, visits=VISITS).generate(1).query("time > 0")
    plan = Plan(MMRM, control="c", total={"subjects": 20, "visits": VISITS})
    assert Trial(plan).look(complete).fraction == 1


def test_the_templates_choose_information_timing():
    clda = Model.from_template("clda", outcome="y", **ROLES, compare_at=3)
    assert Plan(clda, control="c", total=DESIGN).timing == "information"
    assert Plan(clda, control="c", total=DESIGN, timing="observations").timing == "observations"
    assert Plan(clda, control="c", total=240).timing == "observations"


@pytest.mark.parametrize("timing", ["observations", "completers", "information"])
@pytest.mark.parametrize("visits", [["V0", "V1", "V2", "V3"], VISITS])
def test_listing_a_baseline_that_gives_no_rows_leaves_the_fraction_as_it_is(visits, timing):
    rows = until(5).query("time > 0")
    named = rows.assign(time=rows.time.map(dict(zip(VISITS, visits, strict=True))))
    model = Model(
        "y ~ arm * C(time)", **ROLES, covariance="unstructured", compare_at=visits[3], visits=visits
    )
    settings = {"control": "c", "timing": timing, "total": DESIGN}
    expected = Trial(Plan(MMRM, **settings)).look(rows).fraction
    assert Trial(Plan(model, **settings)).look(named).fraction == pytest.approx(expected, rel=1e-5)
