"""Options that are right alone and were wrong together, and slips that would end a trial."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from common import CHICK_MODEL, MEANS, chick_plan, chicks, growth
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from seqmixed import Futility, Model, Plan, Scenario, SeqmixedError, Trial, boundaries, replay
from seqmixed.faults import tolerating
from seqmixed.monitor import next_look

ROOT2 = 2**0.5
HALF = [[1, 0.5], [0.5, 1]]
ONE_SIDED = {"control": "c", "sides": 1, "alpha": 0.025}


def kinds(look):
    return [note.kind for note in look.notes]


def at(fraction, **z):
    """Contrasts with these z values, whose information at the end is 1."""
    se = fraction**-0.5
    return {f"{arm} - c": (value * se, se) for arm, value in z.items()}


# Outside estimates and closed arms


@pytest.mark.parametrize("repeat", [True, False])
@pytest.mark.parametrize(
    ("z", "options", "close", "family"),
    [(5, {}, None, None), (-1, {"futility": [0]}, None, HALF), (1, {}, ["a"], HALF)],
    ids=["rejected", "futile", "safety"],
)
def test_only_a_rejected_arm_releases_its_alpha(z, options, close, family, repeat):
    trial = Trial(Plan(spending="pocock", **ONE_SIDED, **options))
    trial.look(at(0.3, a=z, b=1), fraction=0.3)
    closed = at(0.3, a=z) if repeat else {}
    trial.look(closed | at(0.6, b=1), fraction=0.6, close=close)
    last = trial.look(closed | at(1, b=1), final=True)
    planned = boundaries([0.3, 0.6, 1], spending="pocock", correlation=family).upper
    assert_allclose(trial.table().boundary[[3, 5]], planned[1:], atol=1e-4)
    assert_allclose(last.table()[["estimate", "se"]], [*at(0.3, a=z).values(), (1, 1)])
    assert "standard-error-grew" not in kinds(last)


def test_only_a_closed_arm_may_be_left_out():
    trial = Trial(Plan(control="c"))
    trial.look({"c": (0, 1), "a": (1, 1), "b": (1, 1)}, fraction=0.5)
    later = {"c": (0, 0.5**0.5), "b": (2, 0.5**0.5)}
    with pytest.raises(SeqmixedError, match="each of the arms"):
        trial.look(later, final=True)
    planned = boundaries([0.5, 1], 0.05, 2, correlation=HALF).upper[1]
    last = trial.look(later, final=True, close=["a"])
    assert last.table().boundary[1] == pytest.approx(planned, abs=1e-4)


def test_a_repeated_export_is_known_with_an_arm_left_out():
    trial = Trial(Plan(control="c"))
    trial.look(at(0.3, a=5, b=1), fraction=0.3)
    with pytest.raises(SeqmixedError, match="same data"):
        trial.look(at(0.3, b=1), fraction=0.6)


def test_the_conditional_procedure_on_outside_contrasts():
    trial = Trial(Plan(control="c", procedure="conditional"))
    trial.look({"a - c": (6, ROOT2), "b - c": (0.5, ROOT2)}, fraction=0.5)
    last = trial.look({"a - c": (6, ROOT2), "b - c": (2, 1)}, final=True)
    assert last.table().statistic[1] == pytest.approx((2 * 2 - 0.5) / ROOT2)


# Margins and increments


@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
@pytest.mark.parametrize(("loss", "decision"), [(0.5, "reject"), (0.7, "not rejected")])
def test_the_margin_lies_on_the_side_of_harm(better, sign, loss, decision):
    trial = Trial(Plan(better=better, margin=1, **ONE_SIDED))
    row = trial.look({"a - c": (-sign * loss, 0.2)}, final=True).table().iloc[0]
    assert (row.statistic, row.decision) == (pytest.approx(sign * (1 - loss) / 0.2), decision)


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize("contrasts", ["control", "pairwise", "rest"])
def test_each_increment_is_measured_from_the_margin(contrasts, better):
    plan = Plan(contrasts=contrasts, better=better, margin=0.5, statistic="increment", **ONE_SIDED)
    first, second = np.array([0, -0.7, 0.2]), np.array([0.1, 0.4, -0.3])
    trial, weights = Trial(plan), plan.family("cab").weights
    trial.look({arm: (mean, 1) for arm, mean in zip("cab", first, strict=True)}, fraction=0.5)
    both = {arm: (mean, 1 / ROOT2) for arm, mean in zip("cab", (first + second) / 2, strict=True)}
    trial.look(both, final=True)
    expected = (np.array([first, second]) @ weights.T + plan.sign * 0.5) / np.hypot.reduce(
        weights, 1
    )
    assert_allclose(trial.table().statistic, expected.ravel(), atol=1e-9)


def test_the_conditional_procedure_keeps_the_margin_of_dependent_contrasts():
    trial = Trial(Plan(contrasts="pairwise", margin=1, procedure="conditional", **ONE_SIDED))
    trial.look({"c": (0, 1), "a": (6, 1), "b": (1, 1)}, fraction=0.5)
    last = trial.look(
        {arm: (e, 1 / ROOT2) for arm, e in (("c", 0), ("a", 4), ("b", 1))}, final=True
    )
    assert_allclose(last.table().statistic[1:], np.array([1 + 1, -1 + 1]) / ROOT2, atol=1e-9)


@pytest.mark.parametrize("options", [{"statistic": "increment"}, {"procedure": "conditional"}])
def test_the_futility_bound_is_on_the_scale_of_the_statistic(options):
    """Futility is judged on all the data: here, at a cumulative z of 0.5."""
    trial = Trial(Plan(futility=[-3, 0.5], **ONE_SIDED, **options))
    trial.look(at(0.25, a=6, b=2), fraction=0.25)
    row = trial.look(at(0.5, b=1), fraction=0.5).table().iloc[1]
    assert (row.statistic, row.futility_bound) == pytest.approx((ROOT2 - 2, 0.5 * ROOT2 - 2))
    assert row.decision == "continue"


def test_the_efficient_allocation_allows_for_the_margin():
    """The next look must reject at the margin, so the distance from the margin is what counts."""
    data = Scenario(means={"c": 0, "a": 0}, subjects=20).generate(1)
    data["y"] -= data.groupby("arm", observed=True).y.transform("mean")

    def split(lead, margin):
        plan = Plan(MEANS, total=64, margin=margin, allocation="efficient", **ONE_SIDED)
        trial = Trial(plan.replace(spending=[0.005, 0.025]))
        trial.look(data.assign(y=data.y + lead * (data.arm == "a")))
        return trial.allocate(10)["a"]

    assert split(0.05, 0.45) == split(0.5, 0) < split(0.05, 0)


# Plans that are refused


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrasts": ["c - a", "c - b"], "procedure": "directional"}, "c - a, c - b takes"),
        ({"contrasts": ["c-a"], "better": "lower"}, "c-a takes"),
        ({"contrasts": ["c - (10 mg + 20 mg) / 2"], "margin": 1}, "harm as benefit"),
        ({"control": 0, "contrasts": ["0 - 1"], "allocation": "best"}, "harm as benefit"),
        ({"contrasts": {"gap": {"c": 1, "a": -1}}, "futility": [0]}, "gap takes"),
        ({"futility": Futility(conditional_power=0.1, effect=-2)}, "give effect=2"),
        ({"better": "lower", "futility": Futility(conditional_power=0.1, effect=2)}, "effect=-2"),
        ({"margin": 1, "futility": Futility(conditional_power=0.1, effect=-2)}, "than the margin"),
        ({"futility": Futility(bounds=[2], binding=True)}, "binding"),
        ({"futility": Futility(bounds=[1.8], binding=True), "fractions": [0.5, 1]}, "binding"),
        ({"contrasts": ["a - c", "b - c"], "futility": Futility(bounds=[0], binding=True)}, "one"),
        ({"spending": [0.01, 0.025], "fractions": [0.3, 0.6, 1]}, "levels for 2 looks, not 3"),
        ({"timing": "calendar", "start": 12, "total": 6}, "must be later"),
        (
            {"contrasts": "rest", "margin": 1, "procedure": "conditional", "later_levels": [0.1]},
            "no arm effects",
        ),
    ],
)
def test_a_fault_stops_a_new_plan_and_only_warns_in_a_recorded_one(options, message):
    with pytest.raises(SeqmixedError, match=message):
        Plan(**ONE_SIDED | options)
    with tolerating():
        recorded = Plan(**ONE_SIDED | options)
    assert message in recorded.replace(inference="normal").faults[0]


def test_each_look_repeats_a_recorded_plans_fault():
    with tolerating():
        trial = Trial(Plan(futility=Futility(conditional_power=1e-6, effect=-0.1), **ONE_SIDED))
    for fraction in (0.3, 0.6):
        assert "plan-fault" in kinds(trial.look(at(fraction, a=2), fraction=fraction))


def test_a_futility_effect_may_lie_within_the_margin():
    plan = Plan(margin=1, futility=Futility(conditional_power=0.1, effect=-0.5), **ONE_SIDED)
    assert plan.faults == ()


def test_a_reversed_contrast_with_no_stated_direction_is_tested_as_written():
    look = Trial(Plan(contrasts=["c - a"], **ONE_SIDED)).look(at(1, a=-3), final=True)
    assert (look.table().decision[0], kinds(look)) == ("reject", ["contrast-reversed"])


# Conditional power


def test_conditional_power_counts_benefit_however_the_contrast_is_written():
    found = []
    for contrast in ("a - c", "c - a"):
        trial = Trial(Plan(control="c", contrasts=[contrast], better="higher"))
        trial.look(at(0.5, a=2), fraction=0.5)
        found.append(trial.conditional_power().conditional_power[0])
    assert_allclose(found, stats.norm.cdf((2 * ROOT2 - 1.9686) * ROOT2), atol=1e-4)


def test_the_final_boundary_has_the_sign_of_the_tables():
    trial = Trial(Plan(better="lower", **ONE_SIDED))
    trial.look(at(0.5, a=-2), fraction=0.5)
    ahead = trial.conditional_power().final_boundary[0]
    assert ahead == pytest.approx(trial.look(at(1, a=-2), final=True).table().boundary[0])


# Binding futility


@pytest.mark.parametrize(
    ("z", "decision"), [(-1, "not rejected"), (1.8, "not rejected"), (2, "reject")]
)
def test_a_boundary_never_falls_below_a_binding_bound(z, decision):
    trial = Trial(Plan(futility=Futility(bounds=[1.9], binding=True), **ONE_SIDED))
    first = trial.look(at(0.5, a=2.1), fraction=0.5).table().iloc[0]
    last = trial.look(at(1, a=z), final=True)
    row = last.table().iloc[0]
    assert (row.decision, row.boundary, kinds(last)) == (decision, 1.9, ["boundary-held"])
    assert row.alpha_spent == pytest.approx(two_looks(1.9, first.boundary, 1.9, 0.5), abs=1e-7)


def two_looks(lower, upper, z, fraction, mean=0.0):
    """The probability of passing ``upper`` at the first look, or going on and passing ``z``."""
    root = fraction**0.5

    def later(first):
        centre = first * root + mean * (1 - fraction)
        return stats.norm.pdf(first - mean * root) * stats.norm.sf(z, centre, (1 - fraction) ** 0.5)

    return stats.norm.sf(upper - mean * root) + integrate.quad(later, lower, min(upper, 12))[0]


def test_final_estimates_after_a_very_early_binding_look():
    trial = Trial(Plan(futility=Futility(bounds=[0], binding=True), **ONE_SIDED))
    trial.look({"a - c": (10, 0.001**-0.5)}, fraction=0.001)
    trial.look({"a - c": (2.5, 1)}, final=True)
    row = trial.final_estimates().table().iloc[0]
    expected = [
        optimize.brentq(lambda mean, p=p: two_looks(0, np.inf, 2.5, 0.001, mean) - p, -5, 99)
        for p in (0.025, 0.5, 0.975)
    ]
    assert_allclose([row.lower, row.adjusted, row.upper], expected, rtol=1e-4)


def test_a_shape_with_binding_conditional_power_at_an_assumed_effect():
    rule = Futility(conditional_power=0.1, effect=2, binding=True)
    trial = Trial(Plan(shape="pocock", fractions=[0.5, 1], futility=rule, **ONE_SIDED))
    row = trial.look(at(0.5, a=1)).table().iloc[0]
    bound = (2.178 + stats.norm.ppf(0.1) / ROOT2 - 2 * 0.5) * ROOT2
    assert (row.boundary, row.futility_bound) == pytest.approx((2.178, bound), abs=1e-3)


def test_an_extra_look_has_no_listed_beta_to_spend():
    rule = Futility(beta=0.2, spending=[0.05, 0.2])
    trial = Trial(Plan(futility=rule, fractions=[0.5, 1], **ONE_SIDED))
    for fraction in (0.5, 0.7, 0.8):
        look = trial.look(at(fraction, a=2.1), fraction=fraction)
    assert np.isnan(look.table().futility_bound[0])


# P-values


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("z", [0.5, 2.0, 3.0])
def test_the_p_value_is_the_integral_over_two_looks(z, sides):
    trial = Trial(Plan(control="c", sides=sides, spending="pocock"))
    upper = trial.look(at(0.4, a=1), fraction=0.4).table().boundary[0]
    expected = sides * two_looks(-upper if sides == 2 else -12, upper, z, 0.4)
    assert trial.look(at(1, a=z), final=True).table().p_value[0] == pytest.approx(expected)


def test_p_values_in_a_family_agree_with_scipys_integral():
    trial = Trial(Plan(spending="pocock", procedure="stop", **ONE_SIDED))
    upper = trial.look(at(0.4, a=1, b=1), fraction=0.4).table().boundary[0]
    table = trial.look(at(1, a=2.9, b=1.2), final=True).table()
    cov = np.kron([[1, 0.4**0.5], [0.4**0.5, 1]], HALF)
    normal = stats.multivariate_normal(cov=cov, seed=1)
    expected = [1 - normal.cdf([upper, upper, z, z]) for z in (2.9, 1.2)]
    assert_allclose(table.p_value, expected, atol=5e-5)  # scipy's integral is randomised
    assert_allclose(table.p_marginal, [two_looks(-12, upper, z, 0.4) for z in (2.9, 1.2)], 1e-5)


# Closing and overruling


def test_every_arm_closed(tmp_path):
    trial = Trial(chick_plan())
    trial.look(chicks(2))
    look = trial.look(chicks(6), close=list(chicks().diet.unique()))
    assert look.ended
    assert look.fraction == pytest.approx(len(chicks(6)) / 600)
    trial.save(tmp_path / "trial.json")
    assert "nan" not in Trial.load(tmp_path / "trial.json").summary()


def test_overruling_does_not_reopen_a_closed_arm():
    trial = Trial(Plan(futility=[0], **ONE_SIDED))
    trial.look(at(0.3, a=-1, b=1), fraction=0.3)
    trial.look(at(0.6, b=1), fraction=0.6, close=["a"])
    assert list(trial.conditional_power().contrast) == ["b - c"]
    with pytest.raises(SeqmixedError, match="has been closed"):
        trial.look(at(1, a=3, b=1), overrule=["a - c"], final=True)
    trial.look(at(0.8, b=4), fraction=0.8)
    with pytest.raises(SeqmixedError, match="as an overrun.$"):
        trial.look(at(1, b=4), final=True)


# Overruns


def test_an_overrun_with_all_the_data_has_no_bias_left():
    """The looks after it would add nothing, so stopping cannot select a lucky estimate."""
    replayed = replay(
        Plan(CHICK_MODEL, control="control", procedure="stop"), chicks(), [10, 16, 21]
    )
    live = Trial(replayed.plan)
    live.look(chicks(10))
    for trial in (replayed, live):
        assert trial.overrun(chicks()).table().bias.abs().max() < 0.03
        assert trial.verify([chicks(10), chicks()]).verified


def test_a_partial_overrun_of_a_replay_finds_its_information():
    plan = Plan(CHICK_MODEL, control="control", procedure="stop")
    trial = replay(plan, chicks(), [10, 16, 21])
    trial.overrun(chicks(16))
    projected = replay(plan, chicks(), [16, 21]).looks[0].memory["information"]
    assert_allclose(trial.overruns[0].memory["information"], projected, atol=0.1)


# Slips in the total, and the last planned look


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"total": 50}, "If it counts subjects"),
        ({"total": 13, "timing": "subjects"}, "not of one arm"),
        ({"total": 0.5, "timing": "information"}, "1 / the variance"),
        ({"total": 3, "timing": "calendar"}, "in one unit"),
        ({"total": {"subjects": 13, "visits": [0, 1, 2]}}, "unit of the data's time"),
    ],
)
def test_a_total_in_the_wrong_unit(options, cause):
    trial = Trial(chick_plan(**options))
    with pytest.raises(SeqmixedError, match=cause):
        trial.look(chicks(10))
    assert "fraction-past-total" in kinds(trial.look(chicks(10), final=True))


def test_a_later_look_well_past_the_total_warns():
    for total, warned in ((200, True), (280, False)):
        trial = Trial(chick_plan(total=total, spending="power(30)"))
        trial.look(chicks(2))
        assert ("fraction-past-total" in kinds(trial.look(chicks(10)))) == warned


def test_a_gain_by_rounding_alone_spends_nothing():
    trial = Trial(Plan(spending=[0.01, 0.02, 0.025], **ONE_SIDED))
    trial.look(at(0.3, a=1), fraction=0.3)
    assert trial.look(at(0.3, a=2), fraction=0.1 + 0.2).table().alpha_spent[0] == 0.01


def test_the_last_planned_look_stays_open_until_it_is_made_final():
    trial = Trial(Plan(timing="information", total=1, fractions=[0.5, 1], **ONE_SIDED))
    trial.look(at(0.5, a=1))
    last = trial.look(at(0.95, a=2))
    assert not last.ended
    assert "final=True" in last.notes[0]
    row = trial.look(at(0.95, a=2), final=True).table().iloc[0]
    assert row.boundary == pytest.approx(boundaries([0.5, 0.95], final=True).upper[1], abs=1e-4)
    assert row.decision == "reject"


# A contrast that the data cannot estimate yet


@pytest.fixture
def without_b(monkeypatch):
    """Observations in which b - c is not estimable while b has a huge variance."""
    original = next_look.from_estimates

    def observe(*arguments):
        seen = original(*arguments)
        return replace(seen, estimable=np.diagonal(seen.evidence.estimates.cov[0])[1:] < 1e6)

    monkeypatch.setattr(next_look, "from_estimates", observe)


@pytest.mark.parametrize("statistic", ["cumulative", "increment"])
def test_a_contrast_that_is_not_estimable_is_left_untested(without_b, statistic):
    trial = Trial(Plan(spending="pocock", futility=[0], statistic=statistic, **ONE_SIDED))
    first = trial.look({"c": (0, 1), "a": (2, 1), "b": (-1e9, 1e6)}, fraction=0.5).table()
    assert first.loc[1, ["estimate", "se", "df", "statistic", "lower", "upper"]].isna().all()
    assert (list(first.tested), list(first.decision)) == ([True, False], ["continue"] * 2)
    shared = boundaries([0.5, 1], spending="pocock", correlation=np.eye(2)).upper[0]
    assert first.boundary[0] == pytest.approx(shared, abs=1e-4)
    later = {arm: (mean, 1 / ROOT2) for arm, mean in (("c", 0), ("a", 1.5), ("b", 4))}
    last = trial.look(later, final=True).table()
    assert last.statistic[0] == pytest.approx(1.5 if statistic == "cumulative" else 1 / ROOT2)
    assert last.decision[1] == "reject"


def test_it_is_left_out_of_conditional_power_and_final_estimates(without_b):
    trial = Trial(Plan(**ONE_SIDED))
    trial.look({"c": (0, 1), "a": (2, 1), "b": (0, 1e4)}, fraction=0.5)
    assert list(trial.conditional_power().contrast) == ["a - c"]
    trial.look({"c": (0, 0.7), "a": (2, 0.7), "b": (0, 1e4)}, final=True)
    table = trial.final_estimates().table()
    assert list(table.contrast) == ["a - c"]
    assert pd.notna(table).all(axis=None)


def test_an_arm_with_nobody_at_the_compared_visit(tmp_path):
    model = Model("y ~ arm * C(time)", "arm", "time", "subject", random="~ 1", window=(0, 2))
    design = {"subjects": 12, "visits": [0, 1, 2]}
    options = {"futility": [-3], "allocation": "best", "inference": "multivariate-t"}
    trial = Trial(Plan(model, total=design, **ONE_SIDED, **options))
    data = growth([0, -0.2, 0.3], 12, visits=range(3)).generate(2)
    early = data[(data.arm != "b") | (data.time < 2)]
    table = trial.look(early, fraction=0.5).table()
    assert (list(table.tested), list(table.df.isna())) == ([True, False], [False, True])
    assert 10 < table.df[0] < len(early)
    assert list(trial.conditional_power().contrast) == ["a - c"]
    assert list(trial.allocate(30)) == [10, 10, 10]
    assert trial.look(data).table().tested.all()
    trial.save(tmp_path / "trial.json")
    loaded = Trial.load(tmp_path / "trial.json")
    assert "nan" not in loaded.summary()
    assert loaded.final_estimates().table().bias.abs().max() < 0.1
