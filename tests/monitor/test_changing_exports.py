"""Exports that are not the last one with rows added, and rows that would block a locked plan."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from robust_cases import COLUMNS

from seqmixed import Model, Plan, Scenario, SeqmixedError, Trial, boundaries, design, read_table
from seqmixed.files.exports import read_export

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
    pilots = [Scenario.from_fit(model.fit(rows)) for model in (plain, stated)]
    powers = [design(Plan(plain, control="c"), pilot, [12]).power for pilot in pilots]
    assert powers[0] == pytest.approx(powers[1])


def test_a_count_as_total_does_not_end_a_trial_whose_exposure_grows():
    events = np.random.default_rng(1).poisson(0.5, (100, 3)).cumsum(axis=1)
    people = pd.DataFrame({"id": range(100), "arm": ["c", "a"] * 50})
    exports = [people.assign(y=events[:, k], years=k + 1)[:n] for k, n in enumerate((50, 80, 100))]
    trial = Trial(Plan(RATES, control="c", total=100))
    trial.look(exports[0])
    assert "exposure-to-come" in kinds(trial.look(exports[1]))
    with pytest.raises(SeqmixedError, match="would end the trial.*its fraction"):
        trial.look(exports[2])
    assert not trial.look(exports[2], fraction=0.9).ended
    with pytest.raises(SeqmixedError, match="exposure grows"):
        trial.plan.replace(statistic="increment")


def test_a_designs_information_times_a_trial_whose_exposure_grows():
    scenario = Scenario(means={"c": 1.5, "a": 1.5}, subjects=3000, dispersion=0.5, exposure=2)
    total = design(Plan(RATES, control="c"), scenario, [1]).table()["information"].iloc[-1]
    rows = scenario.generate(1, RATES)
    half = rows.assign(y=np.random.default_rng(1).binomial(rows.y.astype(int), 0.5), years=1)
    trial = Trial(Plan(RATES, control="c", timing="information", total=total))
    assert trial.look(half).fraction == pytest.approx((1 / 1.75) / (2 / 2.5), rel=0.06)


def test_a_loaded_record_keeps_the_order_of_labelled_visits(tmp_path):
    rows = visits(60).query("t < 12 or id < 50").assign(t=lambda d: "Week " + d.t.astype(str))
    model = Model(BY_VISIT, **COLUMNS, covariance="unstructured", compare_at="Week 12")
    stages = {"procedure": "combination", "fractions": [0.5, 1], "sides": 1}
    trial = Trial(Plan(model, control="c", timing="subjects", total=240, **stages))
    trial.look(rows)
    trial.save(tmp_path / "trial.json")
    both = trial, Trial.load(tmp_path / "trial.json")
    stages = [own.next_stage(least=1, most=2000, effect=0.5, dropout=0.3) for own in both]
    pd.testing.assert_frame_equal(*(stage.table() for stage in stages))


def test_a_mark_for_missing_is_not_recoded_as_a_blank(tmp_path):
    flags = ["Y", "", "", "NA"] * 10
    rows = pd.DataFrame({"id": range(40), "arm": ["c"] * 20 + ["a"] * 20, "y": flags})
    rows.to_csv(tmp_path / "flags.csv", index=False)

    def look(export, **more):
        recipe = {"recode": {"y": {"Y": 1, "": 0} | more}}
        plan = Plan(Model("y ~ arm", "arm", family="binomial"), control="c", data=recipe)
        return Trial(plan).look(export, final=True)

    with pytest.raises(SeqmixedError, match="knows only"):
        look(rows)
    with pytest.raises(SeqmixedError, match=r"labels=\['y'\]"):
        look(read_table(tmp_path / "flags.csv"), NA="")
    assert look(read_table(tmp_path / "flags.csv", labels=["y"]), NA="").rows == (15, 15)


@pytest.mark.parametrize("change", ["I(y - base)", "np.log(y / base)"])
def test_a_pilot_of_repeated_changes_without_time_keeps_its_effect(change):
    rows = visits().assign(base=20.0, y=lambda d: 20 + d.y + (d.arm == "a"))
    model = Model(f"{change} ~ arm", "arm", subject="id", random="~ 1")
    fit = model.fit(rows)
    found = design(Plan(model, control="c"), Scenario.from_fit(fit), [3])
    assert np.diff(found.effects) == pytest.approx(np.diff(fit.effects))


def labelled(rows, names=("Baseline", "Week 8", "Week 12")):
    return rows.assign(t=rows.t.map(dict(zip((4, 8, 12), names, strict=True))))


CLDA = Model.from_template("clda", outcome="y", **COLUMNS, compare_at="Week 12")


def test_visits_in_another_case_are_the_same_and_a_renamed_baseline_is_refused():
    rows = visits()

    def second_look(*names):
        trial = Trial(Plan(CLDA, control="c"))
        trial.look(labelled(rows[rows.id < 40]), fraction=0.5)
        return trial.look(labelled(rows, names), final=True).table()

    as_before = second_look("Baseline", "Week 8", "Week 12")
    pd.testing.assert_frame_equal(second_look("BASELINE", "WEEK 8", "week 12"), as_before)
    with pytest.raises(SeqmixedError, match="Write the baseline visit as before"):
        second_look("Week 0", "Week 8", "Week 12")


def test_a_constrained_baseline_needs_the_order_of_its_labels():
    names = ("Zero hour", "Week 8", "Week 12")
    with pytest.raises(SeqmixedError, match="List them in order"):
        CLDA.fit(labelled(visits(), names))
    with pytest.raises(SeqmixedError, match="List them in order"):
        CLDA.fit(labelled(visits(), names).astype({"t": "category"}))
    misordered = pd.CategoricalDtype(sorted(names), ordered=True)
    assert "baseline-visit" in kinds(CLDA.fit(labelled(visits(), names).astype({"t": misordered})))
    listed = Model.from_template("clda", outcome="y", **COLUMNS, compare_at="Week 12", visits=names)
    assert_allclose(
        listed.fit(labelled(visits(), names)).effects, CLDA.fit(labelled(visits())).effects
    )


def test_an_alphabetical_categorical_does_not_reorder_numbered_visits():
    rows = labelled(visits(), ("Week 4", "Week 8", "Week 12")).sample(frac=0.8, random_state=1)
    model = Model(BY_VISIT, **COLUMNS, covariance="ar1", compare_at="Week 12")
    assert_allclose(model.fit(rows.astype({"t": "category"})).effects, model.fit(rows).effects)


def test_a_categorical_whose_order_is_in_doubt_is_refused_and_an_ordered_one_stands():
    def effects(names, kind):
        model = Model(BY_VISIT, **COLUMNS, covariance="ar1", compare_at=names[-1])
        rows = labelled(visits(), names).sample(frac=0.8, random_state=1)
        return model.fit(rows.astype({"t": kind})).effects

    expected, mixed = effects(("Week 4", "Week 8", "Week 12"), str), ("Day 1", "Week 2", "Week 12")
    with pytest.raises(SeqmixedError, match="an ordered pandas Categorical"):
        effects(mixed, "category")
    for names in (mixed, ("10 before", "5 before", "7 before")):
        assert_allclose(effects(names, pd.CategoricalDtype(names, ordered=True)), expected, 1e-6)
    assert_allclose(effects(("Day -14", "Day -7", "Day 1"), "category"), expected, 1e-6)


def test_a_respelt_covariate_leaves_a_combination_test_as_it_is():
    rng = np.random.default_rng(53)
    rows = pd.DataFrame({"id": range(120), "arm": list("ca" * 30 + "caa" * 20)})
    rows = rows.assign(sex=rng.choice(["M", "F"], 120), y=rng.normal(size=120))
    model, found = Model("y ~ sex + arm", "arm", subject="id"), []
    for export in (rows, rows.assign(sex=rows.sex.map({"M": "Male", "F": "Female"}))):
        trial = Trial(
            Plan(model, control="c", sides=1, procedure="combination", fractions=[0.5, 1])
        )
        trial.look(rows[:60])
        found.append(trial.look(export).table().statistic[0])
    assert found[0] == pytest.approx(found[1])


def test_a_first_look_with_exposure_ends_the_trial_only_if_it_is_flagged():
    rows = pd.DataFrame(
        {"id": range(60), "arm": ["c", "a"] * 30, "y": [0, 1, 3] * 20, "years": 0.5}
    )
    trial = Trial(Plan(RATES, control="c", total=60))
    with pytest.raises(SeqmixedError, match="would end the trial"):
        trial.look(rows)
    assert trial.look(rows, final=True).final


@pytest.mark.parametrize(("cell", "key"), [("1.0", "1"), ("0.50", "0.5")])
def test_a_mark_among_numeric_flags_is_not_recoded_as_a_blank(cell, key, tmp_path):
    rows = pd.DataFrame({"arm": ["c"] * 20 + ["a"] * 20, "y": [cell, "", "", "NA"] * 10})
    rows.to_csv(path := tmp_path / "flags.csv", index=False)
    recipe = {"recode": {"y": {key: 1, "": 0, "NA": ""}}}
    plan = Plan(Model("y ~ arm", "arm", family="binomial"), control="c", data=recipe)
    with pytest.raises(SeqmixedError, match="labels="):
        Trial(plan).look(read_table(path), final=True)
    as_commands_read_it = read_export(path, plan.recipe, plan.model.roles())
    for export in (as_commands_read_it, read_table(path, labels=["y"])):
        assert Trial(plan).look(export, final=True).rows == (15, 15)
