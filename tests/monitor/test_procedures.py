"""The decision rules, on estimates chosen by hand."""

import numpy as np
import pytest
from common import equicorrelation
from numpy.testing import assert_allclose
from scipy import stats

from seqmixed import Futility, Plan, SeqmixedError, Trial, boundaries, conditional_power

THIRDS = [1 / 3, 2 / 3, 1]


def arms(fraction, *z, variances=None):
    """Arm estimates at which the contrasts with the control have these z values."""
    variances = np.full(len(z) + 1, 0.5 / fraction) if variances is None else np.array(variances)
    estimates = [0, *(np.array(z) * np.sqrt(variances[0] + variances[1:]))]
    return {arm: (e, v**0.5) for arm, e, v in zip("cabd", estimates, variances, strict=False)}


def run(zs, **options):
    trial = Trial(
        Plan(**({"control": "c", "alpha": 0.025, "sides": 1, "spending": "pocock"} | options))
    )
    for fraction, z in zip(THIRDS, zs, strict=False):
        trial.look(arms(fraction, *z), fraction=fraction)
    return trial


def family(size, **options):
    return boundaries(THIRDS, spending="pocock", correlation=equicorrelation(size), **options).upper


def column(trial, name, contrast="b - c"):
    return trial.table().query("contrast == @contrast")[name].to_numpy()


def test_stepdown_tests_again_at_once_on_the_smaller_familys_own_boundaries():
    between = (family(2)[1] + family(3)[1]) / 2
    trial = run([(0, 0, 0), (4, 0.5, between), (4, 1, 2)])
    assert_allclose(column(trial, "boundary"), [family(3)[0], *family(1)[1:]], atol=5e-5)
    row = trial.looks[1].table().iloc[2]
    assert (row.decision, row.boundary) == ("reject", pytest.approx(family(2)[1], abs=5e-5))
    assert row.lower < 0
    assert "holds 0 although it is rejected" in trial.looks[1].notes[-1]
    assert_allclose(
        column(trial, "upper") - column(trial, "estimate"),
        family(3) * column(trial, "se"),
        atol=1e-4,
    )


def test_stop_ends_the_trial():
    trial = run([(4, 2.4)], procedure="stop")
    assert trial.ended
    assert list(trial.table().decision) == ["reject", "not rejected"]


def test_recycle_keeps_the_boundaries_used_and_spends_the_rest():
    trial = run([(4, 2.4), (4, 0), (4, 0)], procedure="recycle")
    spent = [stats.norm.sf(family(2)[0]), *boundaries(THIRDS, spending="pocock").alpha_spent[1:]]
    assert_allclose(column(trial, "boundary"), boundaries(THIRDS, spending=spent).upper, atol=5e-5)


def test_conditional_tests_the_arms_own_increments_at_the_level_left():
    trial = run([(4, 1), (4, 1.5), (4, 2)], procedure="conditional")
    levels = boundaries(THIRDS, spending="pocock").alpha_spent
    expected = boundaries([0.5, 1], 0.025 - levels[0], spending=levels[1:] - levels[0]).upper
    assert_allclose(column(trial, "boundary")[1:], expected, atol=1e-6)
    assert_allclose(column(trial, "statistic")[1:], [1.5 * 2**0.5 - 1, (2 * 3**0.5 - 1) / 2**0.5])


def test_ceruttis_conditional_form_uses_the_later_level_and_says_it_is_weak():
    trial = run([(4, 1), (4, 1.5), (4, 2)], procedure="conditional", later_levels=[0.05])
    assert column(trial, "alpha_spent")[-1] == pytest.approx(0.05)
    assert "weak control" in " ".join(str(trial).split())


def test_bonferroni():
    trial = run([(4, 0), (4, 0), (4, 2)], procedure="bonferroni")
    assert_allclose(column(trial, "boundary"), family(2, bonferroni=True))
    assert_allclose(column(trial, "p_value"), np.minimum(2 * column(trial, "p_marginal"), 1))


def test_directional_drops_inferior_arms_and_stops_for_a_superior_one():
    trial = run([(-4, 0, 0), (-4, 4, 0)], procedure="directional", sides=2, better="higher")
    assert [look.ended for look in trial.looks] == [False, True]
    assert "without a" in trial.looks[0].verdict


def test_a_closed_or_untested_contrast_releases_no_alpha():
    for options in ({"close": ["a"]}, {"test": ["b - c"]}):
        trial = run([(1, 1)])
        frozen = 1.5 if "close" in options else 0.75
        trial.look(arms(2 / 3, 9, 1, variances=[0.75, frozen, 0.75]), fraction=2 / 3, **options)
        assert column(trial, "boundary")[1] == pytest.approx(family(2)[1], abs=5e-5)
        assert column(trial, "decision", "a - c")[1] == (
            "not rejected" if "close" in options else "continue"
        )


def test_subsets_fixed_in_advance_leave_the_integral():
    trial = run([(9, 0), (0, 0)], subsets=[["b - c"], ["b - c"]])
    assert_allclose(column(trial, "boundary"), family(1)[:2])
    assert "reject" not in set(trial.table().decision)


def test_a_rejection_closes_its_arm_only_against_a_control():
    assert "without a" in run([(4, 0)]).looks[0].verdict
    assert "without" not in run([(4, 2)], contrasts="pairwise").looks[0].verdict


@pytest.mark.parametrize("procedure", ["stepdown", "stop", "conditional", "recycle", "bonferroni"])
def test_p_values_agree_with_decisions(procedure):
    rng, seen = np.random.default_rng(1), set()
    for _ in range(4):
        trial = Trial(Plan(control="c", spending="pocock", procedure=procedure))
        for fraction in THIRDS:
            if not trial.ended:
                trial.look(arms(fraction, *rng.normal(1.9, 0.7, 2)), fraction=fraction)
        table = trial.table()
        rejected = table.decision == "reject"
        assert list(table.p_value <= table.alpha_spent) == list(rejected)
        assert list((table.statistic.abs() >= table.boundary)[table.tested]) == list(
            rejected[table.tested]
        )
        seen |= set(rejected)
    assert seen == {True, False}


def test_increments_are_independent_tests():
    trial = run([(1,), (1.5,)], statistic="increment")
    first, second = column(trial, "alpha_spent", "a - c")
    assert column(trial, "boundary", "a - c")[1] == pytest.approx(
        stats.norm.isf((second - first) / (1 - first)), abs=1e-4
    )
    assert column(trial, "statistic", "a - c")[1] == pytest.approx(1.5 * 2**0.5 - 1)


@pytest.mark.parametrize(
    "rule",
    [
        Futility(bounds=[0, 0.5]),
        Futility(bounds=[0, 0.5], binding=True),
        Futility(beta=0.2),
        Futility(beta=0.2, spending="pocock", binding=True),
        Futility(conditional_power=0.1),
        Futility(conditional_power=0.1, binding=True),
    ],
    ids=str,
)
def test_a_trial_meets_its_planned_futility_bounds(rule):
    trial = run([(1.9,), (1.9,), (1.9,)], futility=rule, fractions=THIRDS)
    planned, table = boundaries(THIRDS, spending="pocock", futility=rule), trial.table()
    assert_allclose(table.boundary, planned.upper, atol=1e-6)
    assert_allclose(table.futility_bound[:2], planned.lower[:2], atol=1e-6)
    assert ("non-binding" in str(trial)) != rule.binding


def test_futility_closes_an_arm_and_can_be_overruled_unless_binding():
    trial = run([(-1, 1), (5, 1)], futility=[0])
    assert list(trial.table().decision) == ["futile", "continue", "futile", "continue"]
    assert column(trial, "boundary")[1] == pytest.approx(family(2)[1], abs=5e-5)
    stopped = run([(-1,)], futility=[0])
    assert stopped.ended
    assert stopped.look(arms(1, 3), final=True, overrule=["a - c"]).table().decision[0] == "reject"
    with pytest.raises(SeqmixedError, match="ended at look 1"):
        run([(-1,)], futility=Futility(bounds=[0], binding=True)).look(
            arms(1, 3), final=True, overrule="a - c"
        )


def test_conditional_power_of_a_running_trial():
    trial = Trial(
        Plan(
            control="c", alpha=0.025, sides=1, spending=[0, 0.025], timing="information", total=100
        )
    )
    trial.look({"a - c": (40**-0.5, 40**-0.5)})
    assert trial.conditional_power(effect=0.1).conditional_power[0] == pytest.approx(
        0.1738, abs=5e-5
    )
    observed = conditional_power(1, 0.4, boundary=stats.norm.isf(0.025))
    assert trial.conditional_power().conditional_power[0] == pytest.approx(observed)


def test_contrasts_given_as_such_equal_arms_given_as_such():
    trial = Trial(Plan(control="c", alpha=0.025, sides=1, spending="pocock"))
    for fraction in THIRDS:
        trial.look(dict.fromkeys(("a - c", "b - c"), (0.1, fraction ** (-0.5))), fraction=fraction)
    assert_allclose(column(trial, "boundary"), family(2), atol=1e-6)


def test_consecutive_rejections_need_a_run():
    options = {"spending": None, "shape": "consecutive(2)", "fractions": [0.25, 0.5, 0.75, 1]}
    trial = Trial(Plan(control="c", **options))
    for fraction, z in zip(options["fractions"], (5, 0, 2.5, 2.5), strict=True):
        trial.look(arms(fraction, z))
    assert list(trial.table().decision) == ["continue"] * 3 + ["reject"]
    assert_allclose(
        trial.table().boundary,
        boundaries(options["fractions"], 0.05, 2, shape="consecutive(2)").upper,
        atol=1e-6,
    )


def test_the_bhat_trial_stops_at_look_six():
    """Wang, Yuan and Tan (2016) give the last statistic, 2.820; the earlier ones are stand-ins."""
    t = [0.137, 0.189, 0.309, 0.434, 0.605, 0.779, 1]
    trial = Trial(Plan(control="c", sides=1, shape="scprt(0.03)", fractions=t))
    for fraction, z in zip(t, (2.3,) * 5 + (2.82,), strict=False):
        trial.look(arms(fraction, z))
    assert [look.ended for look in trial.looks] == [False] * 5 + [True]
    assert_allclose(
        trial.table().boundary, boundaries(t, 0.05, shape="scprt(0.03)").upper[:6], atol=1e-6
    )
    assert trial.table().decision.iloc[-1] == "reject"


@pytest.mark.parametrize(
    ("estimates", "message"),
    [
        ({"a - c": (1, 0)}, "standard error of 'a - c'"),
        ({"a - c": 1.0}, "list of numbers"),
        ({"a - x": (1, 1)}, "such as 'drug - c'"),
        ({"a - c": (1, 1), "b - c": (1, 9)}, "differ more than the planned shares"),
    ],
)
def test_bad_estimates(estimates, message):
    with pytest.raises(SeqmixedError, match=message):
        Trial(Plan(control="c")).look(estimates, fraction=0.5)
