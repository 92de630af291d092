"""Exports that are not the last one with rows added, and rows that would block a locked plan."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from robust_cases import COLUMNS

from seqmixed import Model, Plan, Scenario, SeqmixedError, Trial, boundaries, design

RATES = Model("y ~ arm", "arm", subject="id", family="poisson", exposure="years")
BY_VISIT = "y ~ arm * C(t)"
MMRM = Model(BY_VISIT, **COLUMNS, covariance="unstructured", compare_at=12)


def visits(subjects=40, arms="ca", seed=1):
    """Subjects in the order of their ids, at the times 4, 8 and 12."""
    rng, people = np.random.default_rng(seed), subjects * len(arms)
    rows = pd.DataFrame({"id": np.repeat(range(people), 3), "t": [4, 8, 12] * people})
    y = rng.normal(size=people).repeat(3) + rng.normal(size=len(rows))
    return rows.assign(arm=np.array(list(arms))[rows.id % len(arms)], y=y)


def kinds(look, severity="warning"):
    return {note.kind for note in look.notes if note.severity == severity}


@pytest.mark.parametrize("dispersion", [0, 0.6])
def test_counts_that_accrue_have_the_information_of_their_exposure(dispersion, tmp_path):
    """A negative binomial count over the time t has the information mu t / (1 + k mu t)."""
    rng, years, subjects = np.random.default_rng(1), np.array([0.25, 0.5, 1, 2]), 4000
    rates = 1.5 * (
        rng.gamma(1 / dispersion, dispersion, subjects) if dispersion else np.ones(subjects)
    )
    events = rng.poisson(np.outer(rates, np.diff(years, prepend=0))).cumsum(axis=1)
    information = years / (1 + dispersion * 1.5 * years)
    fractions = information / information[-1]
    trial = Trial(Plan(RATES, control="c", spending="pocock", fractions=fractions))
    people = pd.DataFrame({"id": range(subjects), "arm": ["c", "a"] * (subjects // 2)})
    for look, exposure in enumerate(years):
        last = trial.look(people.assign(y=events[:, look], years=exposure))
        trial.save(tmp_path / "trial.json")
        trial = Trial.load(tmp_path / "trial.json")
    expected = boundaries(fractions, alpha=0.05, sides=2, spending="pocock").upper
    assert_allclose(trial.table().boundary, expected, atol=0.012)
    assert {note.kind for note in last.notes} == {"exposure-grew"}


def test_outcomes_that_keep_changing_get_a_warning_and_a_few_corrections_do_not():
    rows = visits()
    first = rows[rows.id < 40]
    for changed, warned in ((rows.id < 3, False), (rows.t == 12, True)):
        trial = Trial(Plan(MMRM, control="c"))
        trial.look(first, fraction=0.5)
        look = trial.look(rows.assign(y=rows.y + changed * rows.id / 50), final=True)
        assert "outcomes-changed" in kinds(look, "warning" if warned else "info")


@pytest.mark.parametrize(
    "rekey", [lambda d: d.assign(id="S-" + d.id.astype(str)), lambda d: d.assign(t=d.t + 1 / 7)]
)
def test_rows_under_other_ids_or_times_are_not_a_new_stage(rekey):
    rows, model = visits(), Model("y ~ arm * t", **COLUMNS)
    plan = Plan(model, control="c", sides=1, fractions=[0.5, 1])
    combined, cumulative = Trial(plan.replace(procedure="combination")), Trial(plan)
    for trial in (combined, cumulative):
        trial.look(rows[rows.id < 40])
    with pytest.raises(SeqmixedError, match="count them twice"):
        combined.look(rekey(rows))
    assert combined.look(rows).final
    assert "rows-vanished" in kinds(cumulative.look(rekey(rows)))


@pytest.mark.parametrize("total", [240, {"subjects": 40, "visits": [4, 8, 12]}])
def test_an_unscheduled_visit_does_not_block_a_locked_plan(total):
    rows = visits()
    extra = rows[rows.t == 4].head(5).assign(t=6, y=[1, 4, -2, 3, 0])
    found = []
    for export in (rows, pd.concat([rows, extra])):
        trial = Trial(Plan(MMRM, control="c", total=total))
        trial.look(rows[rows.id < 40])
        found.append(trial.look(export, final=True))
    pd.testing.assert_frame_equal(*(look.table().drop(columns="fraction") for look in found))
    assert "rows-set-aside" in kinds(found[1])


def test_a_locked_plan_is_not_told_to_change_its_model():
    rows = visits()
    later = rows[rows.t == 4].head(4).assign(t=16, y=[1, 4, -2, 3])
    trial = Trial(Plan(MMRM, control="c"))
    trial.look(rows[rows.id < 40], fraction=0.5)
    with pytest.raises(SeqmixedError, match="can no longer change.*out of the export"):
        trial.look(pd.concat([rows, later]), final=True)
    assert trial.look(rows, final=True).final


@pytest.mark.parametrize(
    "options", [{"family": "binomial"}, {"covariance": "unstructured", "variance": "by-arm"}]
)
def test_an_arm_closed_before_the_first_look_does_not_block_it(options):
    rows, model = visits(arms="cab"), Model(BY_VISIT, **COLUMNS, compare_at=12, **options)
    rows = rows[(rows.arm != "b") | (rows.t < 12) | (rows.id == 2)]
    rows = rows.assign(y=1 * (rows.y > 0)) if "family" in options else rows
    plan = Plan(model, control="c")
    with pytest.raises(SeqmixedError):
        Trial(plan).look(rows, final=True)
    table = Trial(plan).look(rows, final=True, close=["b"]).table().set_index("contrast")
    alone = model.fit(rows[rows.arm != "b"]).compare("c").iloc[0]
    assert_allclose(
        table.loc["a - c", ["estimate", "se"]].tolist(), alone[["estimate", "se"]].tolist(), 1e-4
    )


def test_baseline_rows_of_a_change_are_refused_at_a_visit_and_warned_of_for_slopes():
    rows = visits()
    both = pd.concat([rows, rows[rows.t == 4].assign(t=0, y=0.0)])
    at_visit = Model(BY_VISIT, **COLUMNS, random="~ 1", compare_at=12)
    with pytest.raises(SeqmixedError, match="leave out the baseline rows"):
        at_visit.fit(both)
    assert at_visit.fit(rows).notes == ()
    slopes = Model("y ~ arm * t", **COLUMNS, random="~ 1")
    assert "constant-visit" in kinds(slopes.fit(both)) - kinds(slopes.fit(rows))


@pytest.mark.parametrize(
    "options", [{"family": "poisson", "covariance": "exchangeable"}, {"covariance": "ar1"}]
)
def test_a_formula_without_time_compares_means(options):
    rows = visits().assign(y=lambda d: np.exp(d.y / 2).round())
    plain, stated = (Model("y ~ arm", **COLUMNS, **options, compare_at=at) for at in (None, 12))
    scenario = Scenario(None, 30, [4, 8, 12], means={"c": [2] * 3, "a": [2.6] * 3}, correlation=0.4)
    looks = [Trial(Plan(m, control="c")).look(rows, final=True) for m in (plain, stated)]
    pd.testing.assert_frame_equal(*(look.table() for look in looks))
    assert "per unit" not in looks[0].summary()
    designs = [design(Plan(m, control="c"), scenario, [12]) for m in (plain, stated)]
    assert designs[0].power == pytest.approx(designs[1].power)
