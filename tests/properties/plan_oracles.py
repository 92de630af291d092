"""What must hold of any trial. Each oracle reaches its answer by another way than the trial did.

An oracle takes a `Case`, its finished trial, that trial's steps and a folder. `ORACLES` lists them,
each with the cases to which it applies.
"""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose
from random_plans import by_arm, export, scaled_total, subjects, timing_of
from scipy import stats

from seqmixed import Trial

TESTS = ["statistic", "boundary", "futility_bound", "alpha_spent", "p_value", "p_marginal"]
ESTIMATES = ["fraction", "estimate", "se", "lower", "upper"]


def rerun(plan, steps, data_of):
    trial = Trial(plan)
    for rows, options in steps:
        trial.look(data_of(rows), **options)
    return trial.table()


def assert_same(found, expected, columns, tolerance=1e-3):
    assert list(found.decision) == list(expected.decision)
    for name in columns:
        assert_allclose(found[name], expected[name], tolerance, tolerance / 100, err_msg=name)


def the_table_agrees_with_its_decisions(case, trial, steps, folder):
    plan, table = trial.plan, trial.table()
    assert trial.ended
    assert "nan" not in trial.summary()
    assert table.fraction.is_monotonic_increasing
    table = table[table.tested]
    rejected, futile = table.decision == "reject", table.decision == "futile"
    known = table.p_repeated.notna()
    assert list((table.p_repeated <= plan.alpha)[known]) == list(rejected[known])
    if plan.harm:
        assert list(plan.sign * table.statistic <= plan.sign * table.harm_bound) == list(table.harm)
    assert list(table.p_value <= table.alpha_spent) == list(rejected)
    size = table.statistic.abs() if plan.sides == 2 else plan.sign * table.statistic
    boundary = table.boundary if plan.sides == 2 else plan.sign * table.boundary
    assert (size >= boundary)[rejected].all()
    if plan.run == 1:
        assert (size < boundary)[~rejected].all()
        assert (size[rejected] >= 0).all()
    assert list(plan.sign * (table.statistic - table.futility_bound) <= 1e-8) == list(futile)
    if plan.shape is None and plan.later_levels is None:
        assert (table.alpha_spent <= plan.alpha * (1 + 1e-9)).all()


def arms_equal_contrasts(case, trial, steps, folder):
    """A closed arm's contrast is repeated as it last stood or, for every other seed, left out."""
    if case.settings["statistic"] == "increment" or case.settings["procedure"] == "conditional":
        # A repeated contrast does not tell what the control did while its arm was closed.
        steps = steps[:2] if "overrule" in steps[-1][1] else steps
    treated = [(rows.arm != "c").sum() for rows, _ in steps]
    steps = steps[: treated.index(treated[-1]) + 1]  # a look with only new controls repeats all
    last_given, sizes = {}, {}

    def by_contrast(rows):
        arms, given = by_arm(rows), {}
        control, control_se = arms.pop("c")
        frozen = {arm for arm, (_, se) in arms.items() if sizes.get(arm) == se}
        for arm, (mean, se) in arms.items():
            if arm not in frozen:
                last_given[arm], sizes[arm] = (mean - control, np.hypot(se, control_se)), se
            if arm not in frozen or case.seed % 2 or frozen == set(arms):
                given[f"{arm} - c"] = last_given[arm]
        return given

    found = rerun(trial.plan, steps, by_contrast)
    expected = trial.table()[: len(found)]
    assert list(found.tested) == list(expected.tested)
    assert_same(found[found.tested], expected[expected.tested], TESTS + ESTIMATES)


def any_beyond(z, directions, sides, df):
    """The probability that any of the standardised contrasts of up to three arms passes ``z``.

    They are projections of one point in the plane, so this integrates over its angle; the chance
    that its distance exceeds r is exp(-r^2 / 2), or its counterpart for t statistics.
    """
    angles = (np.arange(20_000) + 0.5) * 2 * np.pi / 20_000
    projections = directions @ np.array([np.cos(angles), np.sin(angles)])
    largest = (np.abs(projections) if sides == 2 else projections).max(axis=0)
    squared = (z / largest) ** 2
    farther = np.exp(-squared / 2) if np.isinf(df) else (1 + squared / df) ** (-df / 2)
    return np.mean(farther * (largest > 0)) if z > 0 else 1 - np.mean(farther * (largest < 0))


def one_look_equals_the_fixed_test(case, trial, steps, folder):
    if case.settings.get("shape") in ("whitehead", "scprt(0.02)", "consecutive(2)"):
        case = case.changed(shape="pocock", calibrate=False)  # those have levels of their own
    plan, rows = case.plan(), subjects(case)
    rows = rows[rows.place < 12 - rows.arm.map({"c": 0, "a": 3, "b": 1})]
    options = timing_of(case, len(case.entered) - 1)
    table = Trial(plan).look(export(case, rows), **options).table()
    groups = [rows.y[rows.arm == arm].to_numpy() for arm in case.arms]
    means, sizes = np.array([g.mean() for g in groups]), np.array([len(g) for g in groups])
    variance, df = 1.0, np.inf
    if plan.model is not None:
        df = len(rows) - len(groups)
        variance = sum(((g - g.mean()) ** 2).sum() for g in groups) / df
    df = np.inf if plan.inference == "normal" else df
    if plan.contrasts == "omnibus":
        rank, between = len(groups) - 1, sizes @ (means - rows.y.mean()) ** 2 / variance
        chi_square = stats.chi2.sf(between, rank)
        p_value = chi_square if np.isinf(df) else stats.f.sf(between / rank, rank, df)
        assert_allclose(table.p_value, p_value, rtol=1e-4, atol=1e-9)
        return
    weights = plan.family(case.arms).weights
    scaled = weights * np.sqrt(variance / sizes)
    se = np.linalg.norm(scaled, axis=1)
    t = (weights @ means + plan.sign * plan.margin) / se
    assert_allclose(table.statistic, t, rtol=1e-6)
    plane = np.linalg.svd(scaled)[2][:2]
    members = list(np.flatnonzero(table.contrast.isin((plan.subsets or [table.contrast])[0])))
    p_values = fixed_p_values(plan, t, df, scaled @ plane.T / se[:, None], members)
    assert_allclose(table.p_value, p_values, rtol=3e-3, atol=1e-5)
    clear = ~(np.abs(p_values - plan.alpha) < 1e-4)
    assert list((table.decision == "reject")[clear]) == list((p_values <= plan.alpha)[clear])


def fixed_p_values(plan, t, df, directions, members):
    """Bonferroni's, the single-step or the step-down p-values of one look."""
    size = np.abs(t) if plan.sides == 2 else plan.sign * t
    p_values = np.full(len(t), np.nan)
    if plan.procedure == "bonferroni":
        p_values[members] = np.minimum(len(t) * plan.sides * stats.t.sf(size[members], df), 1)
        return p_values
    if plan.inference != "multivariate-t":
        size, df = stats.norm.isf(stats.t.sf(size, df)), np.inf
    while members:
        for h in members:
            p_values[h] = any_beyond(size[h], directions[members], plan.sides, df)
        left = [h for h in members if p_values[h] > plan.alpha]
        if left == members or plan.procedure not in ("stepdown", "directional"):
            break
        members = left
    return p_values


def a_reparametrised_formula_changes_nothing(case, trial, steps, folder):
    found = rerun(case.plan(case.source.reparametrised), steps, lambda rows: rows)
    assert_same(found, trial.table(), TESTS + ESTIMATES, 5e-3)


def mirrored_outcomes_give_mirrored_decisions(case, trial, steps, folder):
    plan, rule = trial.plan, trial.plan.futility
    if plan.sides == 1 or plan.better:
        case = case.changed(better="higher" if plan.better == "lower" else "lower")
    if rule is not None and rule.effect is not None:
        case = case.changed(futility=replace(rule, effect=-rule.effect))
    mirror = 1 if case.source.family == "binomial" else 0
    found = rerun(case.plan(), steps, lambda rows: export(case, rows.assign(y=mirror - rows.y)))
    signed = ["estimate", "futility_bound"]
    signed += [] if plan.contrasts == "omnibus" else ["statistic"]
    signed += ["boundary"] if plan.sides == 1 else []
    signed += ["harm_bound"] if plan.harm else []
    found[signed] = -found[signed]
    found["lower"], found["upper"] = -found.upper, -found.lower
    assert_same(found, trial.table(), TESTS + ESTIMATES)


def a_corrected_export_equals_a_clean_one(case, trial, steps, folder):
    """The first look tests nothing, so that its mistake can decide nothing."""
    first, rows = steps[0][0], subjects(case)
    column, wrong = ("age", 99) if "age" in case.source.formula else ("y", 9)
    if case.source.family == "binomial":
        wrong = 1
    mistaken = first.assign(**{column: first[column].mask(first.id == 0, wrong)})
    tables = []
    for data in (first, mistaken):
        other = Trial(trial.plan.replace(harm=None, harm_spending=None))
        other.look(data, test=[], **timing_of(case, 0) | {"fraction": case.fractions[0]})
        tables.append(other.look(rows, **timing_of(case, len(case.entered) - 1)).table())
    for name in ("estimate", "se", "df", "statistic"):
        assert_allclose(tables[1][name], tables[0][name], rtol=1e-4, err_msg=name)


def a_record_goes_on_and_is_shown(case, trial, steps, folder):
    """The trial is saved and loaded after each look, and asked all that it can be asked."""
    other, path = Trial(trial.plan), folder / f"{case.seed}.json"
    for rows, options in steps:
        other.look(export(case, rows), **options)
        other.save(path)
        other = Trial.load(path)
        if not other.ended:
            look_ahead(other)
    assert other.table().equals(trial.table())
    assert other.summary() == trial.summary()
    estimates = other.final_estimates().table().select_dtypes("number")
    # A look that spends nothing has no finite interval, and some procedures no repeated p-value.
    optional = ["df", "lower", "upper", "p_repeated"] if "look" in estimates else ["df"]
    assert np.isfinite(estimates.drop(columns=optional, errors="ignore")).all(axis=None)


def look_ahead(trial):
    plan = trial.plan
    if plan.allocation and plan.model:
        split = trial.allocate(20)
        assert split.sum() == 20
        assert split.min() >= 0
    cumulative = plan.statistic == "cumulative" and plan.procedure != "conditional"
    cumulative &= not plan.robust
    projected = plan.model is None or plan.model.time is None or plan.design
    if cumulative and projected and not plan.recalibrated and plan.contrasts != "omnibus":
        assert trial.conditional_power().conditional_power.between(0, 1).all()


def an_amendment_before_any_look_equals_the_plan(case, trial, steps, folder):
    """A trial planned at another size, and amended twice, is the trial planned as it ended up."""
    other = Trial(case.changed(total=scaled_total(case, 3)).plan())
    other.amend(total=scaled_total(case, 0.5), reason="Smaller.")
    other.amend(total=case.settings["total"], reason="Larger.")
    for rows, options in steps:
        other.look(export(case, rows), **options)
    assert other.table().equals(trial.table())


def an_enlarged_trial_goes_on_and_verifies(case, trial, steps, folder):
    """The total doubles after the first look, which stands, and no more than alpha is spent."""
    other, path = Trial(trial.plan), folder / f"{case.seed}-amended.json"
    other.look(export(case, steps[0][0]), **steps[0][1])
    if other.ended:
        return
    other.amend(total=scaled_total(case, 2), reason="Larger.")
    other.save(path)
    other, rows = Trial.load(path), subjects(case)
    look_ahead(other)
    exports = [export(case, steps[0][0])]
    for number, count in list(enumerate(case.entered))[1:]:
        if not other.ended:
            exports.append(export(case, rows[rows.place < count]))
            other.look(exports[-1], **timing_of(case, number))
    assert other.looks[0].table().equals(trial.looks[0].table())
    the_table_agrees_with_its_decisions(case, other, steps, folder)
    other.save(path)
    assert Trial.load(path).verify(exports).verified


def a_record_verifies_and_is_reported(case, trial, steps, folder):
    path, rows = folder / f"{case.seed}-verified.json", subjects(case)
    exports = [export(case, so_far) for so_far, _ in steps]
    if len(steps[-1][0]) < len(rows):
        exports.append(export(case, rows))
        trial.overrun(exports[-1])
    trial.save(path)
    loaded = Trial.load(path)
    assert loaded.verify(exports).verified
    page = loaded.report(path.with_suffix(".html"), mask=bool(case.seed % 2))
    assert "Look 1" in page.read_text(encoding="utf-8")


def is_fitted(case):
    return case.source.formula is not None


def has_total(case):
    return "total" in case.settings


def has_closed_form(case):
    plain = case.source.formula in (None, "y ~ arm") and not case.source.arguments
    return plain and not case.plan().robust and may_end_early(case)


def may_end_early(case):
    """The combination procedure makes all its looks, and keeps each stage's test as it was."""
    return case.settings["procedure"] != "combination"


def can_be_mirrored(case):
    """A one-sided test of the control minus an arm has no mirror image that a plan accepts."""
    if case.source.family == "poisson":
        return False
    return case.settings["contrasts"] != ["c - a"] or case.settings["sides"] == 2


# Each oracle, the cases to which it applies, and the share of those on which it is run.
ORACLES = [
    (the_table_agrees_with_its_decisions, lambda case: True, 1),
    (arms_equal_contrasts, lambda case: not is_fitted(case), 0.6),
    (one_look_equals_the_fixed_test, has_closed_form, 0.5),
    (a_reparametrised_formula_changes_nothing, is_fitted, 0.25),
    (mirrored_outcomes_give_mirrored_decisions, can_be_mirrored, 0.15),
    (
        a_corrected_export_equals_a_clean_one,
        lambda case: is_fitted(case) and may_end_early(case),
        0.2,
    ),
    (a_record_goes_on_and_is_shown, lambda case: True, 0.08),
    (an_amendment_before_any_look_equals_the_plan, has_total, 0.15),
    (an_enlarged_trial_goes_on_and_verifies, has_total, 0.25),
    (a_record_verifies_and_is_reported, lambda case: True, 0.015),  # last: it adds an overrun
]
