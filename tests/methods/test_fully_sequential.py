"""Fully sequential tests on frames and in simulation, and fixed sample sizes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.power import FTestAnovaPower, TTestIndPower

import seqmixed
from seqmixed import SeqmixedError
from seqmixed.methods.common.fixed import fixed_size
from seqmixed.methods.sequential.analysis import sequential_test
from seqmixed.methods.sequential.rule import sequential_rule
from seqmixed.methods.sequential.search import sequential_size
from seqmixed.methods.sequential.simulation import (
    draw_entries,
    simulate_sequential,
    stopping_entries,
)

NASAL = seqmixed.datasets.load("nasal_volume")
PAIR = NASAL[NASAL.arm != "bone_anchored"]
TESTS = ["rao", "rao1", "rao2", "f"]
STATSMODELS_ERROR = 1e-5  # its noncentral distributions lose digits with scipy 1.11


def run(data=NASAL, **options):
    return sequential_test(data, **{"outcome": "volume", "arm": "arm", "subjects": 50} | options)


def test_two_sample_statistic_follows_from_the_t_test_in_unequal_arms():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"arm": rng.random(60) < 0.3, "volume": rng.normal(5, 1, 60)})
    result = run(data, test="rao", subjects=40)
    assert (result.decision, result.entry) == ("continue", 60)
    for k in (20, 41, 60):
        t = stats.ttest_ind(*(rows.volume for _, rows in data[:k].groupby("arm"))).statistic
        score = k * t**2 / (k - 2 + t**2)
        assert result.statistic[k - 1] == pytest.approx(np.sqrt(k / 80 * score))


def test_likelihood_ratio_follows_from_the_anova_in_seven_arms():
    outcomes = np.random.default_rng(1).normal(size=(12, 7))
    data = pd.DataFrame({"arm": np.tile(range(7), 12), "volume": outcomes.ravel()})
    f = stats.f_oneway(*outcomes.T).statistic
    assert run(data, test="f").statistic[11] == pytest.approx(42 * np.log1p(6 / 77 * f))


@pytest.mark.parametrize("test", TESTS)
def test_origin_units_and_labels_do_not_matter(test):
    moved = PAIR.assign(volume=1e9 - 100 * PAIR.volume, arm=PAIR.arm == "control")
    np.testing.assert_allclose(
        run(moved, test=test).statistic, run(PAIR, test=test).statistic, 1e-6
    )


@pytest.mark.parametrize("test", TESTS)
def test_later_rows_do_not_change_earlier_entries(test):
    whole, early = run(PAIR, test=test), run(PAIR[:24], test=test)
    assert early.decision == "continue"
    np.testing.assert_array_equal(early.statistic, whole.statistic[: early.entry])


@pytest.mark.parametrize("test", TESTS)
def test_simulated_trials_stop_where_their_frames_do(test):
    shifts = np.array([0, 1.0] if test == "rao" else [0, 0.3, 1.1])
    rule = sequential_rule(test, len(shifts), 15, 0.05, None)
    draws = list(draw_entries(rule, shifts, 25, seed=4))
    member = np.array([np.broadcast_to(who, values.shape) for who, values in draws])
    outcomes = np.array([values for _, values in draws])
    stops = []
    for who, values in zip(member.transpose(2, 0, 1), outcomes.transpose(2, 0, 1), strict=True):
        data = pd.DataFrame({"arm": np.nonzero(who)[1], "volume": values[who > 0]})
        result = run(data, test=test, subjects=15)
        stops.append(result.entry + (result.decision == "not rejected"))
    assert min(stops) < rule.entries < max(stops)
    assert stopping_entries(rule, shifts, 25, seed=4).tolist() == stops


def test_a_stop_reports_its_means_and_the_rows_after_it():
    result = run()
    means = NASAL[NASAL.entry <= 33].groupby("arm").volume.mean()
    assert result.means.to_dict() == pytest.approx(means.to_dict())
    assert result.table().decision.tolist() == ["continue"] * 32 + ["reject"]
    assert result.table().total.iloc[-1] == 99
    assert "51 rows not used" in result.notes[0]
    assert "conservative" in result.summary()


def test_an_incomplete_entry_waits_and_the_maximal_size_ends_the_trial():
    waiting, ended = run(NASAL[:31]), run(subjects=14, test="rao2")
    assert (waiting.decision, waiting.entry) == ("continue", 10)
    assert "1 row not used (control: 1); they wait" in waiting.notes[0]
    assert (ended.decision, ended.entry) == ("not rejected", 14)
    assert "beyond the maximal size" in ended.notes[0]


def test_missing_outcomes_are_reported():
    result = run(NASAL.assign(volume=NASAL.volume.mask(NASAL.index == 4)))
    assert "1 row dropped" in result.notes[0]
    np.testing.assert_array_equal(result.statistic, run(NASAL.drop(4)).statistic)


@pytest.mark.parametrize("order", ["entry", "date"])
def test_an_order_column_restores_shuffled_rows(order):
    dated = NASAL.assign(date=pd.Timestamp("2008-01-01") + pd.to_timedelta(NASAL.entry, "D"))
    shuffled = dated.sample(frac=1, random_state=1)
    np.testing.assert_array_equal(run(shuffled, order=order).statistic, run().statistic)


def test_balanced_tests_accept_rows_grouped_by_arm():
    assert run(NASAL.sort_values(["arm", "entry"])).entry == 33


def test_outcomes_without_variance_within_arms_reject_nothing():
    data = pd.DataFrame({"arm": ["a", "b"] * 4, "volume": [0.1, 0.7] * 3 + [0.9, 0.2]})
    result = run(data, test="f", start=2)
    assert result.decision == "continue"
    assert np.isnan(result.statistic).tolist() == [True, True, True, False]
    assert "No test was made up to entry 3" in result.notes[0]


def test_summaries_warn_where_the_f_test_is_liberal():
    assert "can exceed alpha" in " ".join(run(test="f", start=45).summary().split())
    assert "can exceed alpha" in " ".join(run(PAIR, test="f").summary().split())
    assert "can exceed alpha" not in " ".join(run(test="f", start=7).summary().split())
    late = simulate_sequential([0, 0, 0], subjects=50, test="f", start=45, trials=20_000, seed=1)
    assert "above alpha" in late.summary()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (NASAL, {"test": "rao"}, "two arms, not 3"),
        (NASAL, {"test": "roa1"}, "Did you mean 'rao1'"),
        (NASAL, {"start": 5}, "start belongs to the test 'f'"),
        (NASAL, {"test": "f", "start": 50}, "start must be a whole number from 2 to 49"),
        (NASAL, {"alpha": 5}, "alpha must be"),
        (NASAL, {"subjects": 49.5}, "subjects must be a whole number"),
        (NASAL, {"outcome": "volum"}, "Did you mean 'volume'"),
        (NASAL, {"outcome": "arm"}, "different columns"),
        (NASAL.to_numpy(), {}, "must be a pandas DataFrame"),
        (NASAL[NASAL.arm == "hyrax"], {}, "a comparison needs two"),
        (NASAL.sort_values("volume"), {}, "sorted by outcome.*order="),
        (PAIR.sort_values(["arm", "entry"]), {"test": "rao"}, "sorted by arm.*order="),
        (NASAL.assign(entry=NASAL.entry.mask(NASAL.index == 7)), {"order": "entry"}, "in row 7"),
    ],
)
def test_bad_frames_and_designs(data, options, message):
    with pytest.raises(SeqmixedError, match=message):
        run(data, **options)


def test_a_simulation_repeats_from_its_reported_seed_in_any_units():
    first = simulate_sequential([0, 0, 1], subjects=12, trials=500)
    again = simulate_sequential([8, 8, 12], sd=4, subjects=12, trials=500, seed=first.seed)
    pd.testing.assert_frame_equal(first.table(), again.table())


def test_rejections_by_entry_add_up_to_the_measures():
    result = simulate_sequential([0, 0, 1], subjects=12, trials=2000, seed=1)
    assert (result.rejected[-1], result.rejected_null[-1]) == (result.power, result.type_i_error)
    assert result.average_total == pytest.approx(3 * (12 - result.rejected[:-1].sum()))


def test_search_returns_the_first_size_that_reaches_the_power():
    design = {"means": [0, 0, 1], "test": "f", "trials": 2000, "seed": 2}
    found = sequential_size(**design, power=0.8)
    fewer, enough = (simulate_sequential(**design, subjects=found.subjects - k) for k in (1, 0))
    assert fewer.power < 0.8 <= enough.power == found.simulation.power
    assert found.subjects - 1 < found.unrounded <= found.subjects
    assert found.table().set_index("measure").value["total"] == 3 * found.subjects


def test_search_stops_at_the_smallest_design():
    assert sequential_size([0, 9], test="f", start=5, trials=200, seed=1).subjects == 6


def test_the_error_of_a_search_is_its_spread_over_seeds():
    found = [sequential_size([0, 1], power=0.8, trials=300, seed=seed) for seed in range(40)]
    spread = np.std([size.unrounded for size in found], ddof=1)
    assert np.median([size.mc_error for size in found]) == pytest.approx(spread, rel=0.3)


@pytest.mark.parametrize(("sides", "alternative"), [(1, "larger"), (2, "two-sided")])
def test_two_arms_match_the_t_test_of_statsmodels(sides, alternative):
    size = fixed_size([10, 7], sd=5, sides=sides)
    power = TTestIndPower().power(0.6, size.unrounded, 0.05, alternative=alternative)
    assert power == pytest.approx(0.9, abs=STATSMODELS_ERROR)


def test_several_arms_match_the_anova_of_statsmodels():
    means = [1, 2, 2.5, 4]
    size = fixed_size(means, sd=3, alpha=0.01)
    power = FTestAnovaPower().power(np.std(means) / 3, size.total, 0.01, k_groups=4)
    assert size.power == pytest.approx(power, abs=STATSMODELS_ERROR)


def test_guenthers_form_needs_no_standard_deviation():
    size = fixed_size(quantiles=[0.5, 0.5, 0.8], power=0.8)
    assert size.power == pytest.approx(0.8114, abs=1e-4)
    assert size.unrounded == pytest.approx(fixed_size([0, 0, 8.41621], sd=10, power=0.8).unrounded)


def test_a_huge_effect_still_leaves_a_variance_to_estimate():
    assert fixed_size([0, 40]).subjects == 2
    assert fixed_size([0, 40], method="chi-square").subjects == 1


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (fixed_size, {}, "either means or quantiles"),
        (fixed_size, {"means": [0.1] * 3}, "means are equal"),
        (fixed_size, {"means": [1]}, "2 to 20 arms"),
        (fixed_size, {"means": 0.5}, "list of numbers"),
        (fixed_size, {"means": [0, 1e-4]}, "more than 1,000,000"),
        (fixed_size, {"means": [120, 200]}, "Give sd"),
        (fixed_size, {"means": [0, 1], "sd": 0}, "sd must be"),
        (fixed_size, {"means": [0, 1], "power": 80}, "power must be"),
        (fixed_size, {"means": [0, 1, 2], "method": "normal"}, "for two arms"),
        (fixed_size, {"means": [0, 1], "method": "chi-square", "sides": 1}, "no direction"),
        (fixed_size, {"quantiles": [0.5, 80]}, "below 1"),
        (simulate_sequential, {"means": [0, 1], "subjects": 9, "trials": 5}, "trials must be"),
        (simulate_sequential, {"means": [0, 1], "subjects": 9, "seed": -1}, "seed must be"),
        (simulate_sequential, {"means": [0, 1], "subjects": 10**6}, "fewer trials"),
        (sequential_size, {"means": [0, 1], "power": 0.99, "trials": 200}, "at least 1,000 trials"),
    ],
)
def test_bad_plans(function, options, message):
    with pytest.raises(SeqmixedError, match=message):
        function(**options)


def test_results_pickle():
    for result in (run(), fixed_size([0, 1]), sequential_size([0, 2], trials=200, seed=1)):
        assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
