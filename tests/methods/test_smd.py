"""Hartung and Knapp's method against the paper, its corrections and independent calculations."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from seqmixed.boundary.recursion import exit_probabilities
from seqmixed.errors import SeqmixedError
from seqmixed.methods.adaptive.noncentral import z_of_noncentral_t
from seqmixed.methods.adaptive.simulation import simulate_smd
from seqmixed.methods.adaptive.smd import smd_intervals, smd_sample_size, smd_test

PAPER = json.loads((Path(__file__).parents[1] / "data/published.json").read_text())["hartung_knapp"]
G, SIZES = [1.177, 1.073], [(12, 12), (6, 6)]
ACNE = {"stages": 3, "alpha": 0.005, "shape": "pocock"}
COLUMNS = {"outcome": "y", "arm": "arm", "control": "old", "stage": "stage"}


def acne(done=2, **options):
    return smd_test(G[:done], sizes=SIZES[:done], **ACNE, **options)


def acne_rows():
    parts = []
    for stage, (g, (n, _)) in enumerate(zip(G, SIZES, strict=True), 1):
        unit = stats.zscore(np.arange(n), ddof=1)
        y = 50 + 3 * stage * np.concatenate([unit + g, unit])
        parts.append(pd.DataFrame({"y": y, "arm": np.repeat(["new", "old"], n), "stage": stage}))
    return pd.concat(parts, ignore_index=True).assign(id=lambda rows: rows.index)


def test_acne_intervals():
    found = smd_intervals(G, sizes=SIZES, **ACNE)
    assert type(found) is pd.DataFrame and list(found) == ["lower", "estimate", "upper"]
    # The reference values are to four places, and use the constant rounded to 2.873.
    np.testing.assert_allclose(found, [[-0.1088, 1.163, 2.4466], [0.0629, 1.114, 2.173]], atol=1e-4)


def test_pocock_constant():
    ((stages, alpha, _, constant),) = PAPER["pocock_constant"]["rows"]
    design = smd_test(G, sizes=SIZES, stages=stages, alpha=alpha, shape="pocock").design
    np.testing.assert_allclose(design.boundary, constant, atol=1e-5)


@pytest.mark.parametrize("entry", ["table_1_with_bias_corrected_g", "approximate_intervals"])
def test_printed_intervals(entry):
    if entry == "approximate_intervals":
        found = smd_intervals(G, SIZES, **ACNE, method="approximate")
    else:
        found = smd_intervals(acne().table()["stage_estimate"], SIZES, **ACNE)
    for stage, printed, recomputed in PAPER[entry]["rows"]:
        np.testing.assert_allclose(found.loc[stage], printed, atol=PAPER[entry]["abs_tol"])
        np.testing.assert_allclose(found.loc[stage], recomputed, atol=5e-5)


def test_example_values():
    table = acne(method="approximate").table()
    second = acne(1, method="approximate").next_size(effect=1.177, size_guess=12)
    fixed = {"stages": 1, "alpha": 0.005, "size_guess": 30}
    found = [
        *table["stage_estimate"],
        *table["stage_se"] ** 2,
        table["statistic"][0],
        stats.norm.isf(second.conditional_error),
        2 * smd_sample_size(0.8, **ACNE, margin=0.2, size_guess=30).unrounded,
        smd_sample_size(0.8, **fixed, margin=0.2).unrounded,
        smd_sample_size(0.8, **fixed).unrounded,
        2 * second.remaining,
    ]
    for value, row in zip(found, PAPER["example_values"]["rows"], strict=True):
        name, printed, recomputed, tolerance = row
        assert value == pytest.approx(printed, abs=tolerance), name
        assert value == pytest.approx(recomputed, rel=5e-5), name


def test_corrected_planning_values():
    assert smd_sample_size(0.8, **ACNE, size_guess=30).unrounded == pytest.approx(19.47, abs=0.005)
    assert smd_sample_size(0.8, **ACNE).unrounded == pytest.approx(19.44, abs=0.005)
    assert acne(1).table()["statistic"][0] == pytest.approx(2.626, abs=5e-4)
    second = acne(1).next_size(effect=1.177, size_guess=12)
    assert 2 * second.remaining == pytest.approx(29.74, abs=0.005)


@pytest.mark.parametrize(("done", "level"), [(0, 0.00203), (1, 0.00385)])
def test_level_when_skipping(done, level):
    design = acne().design.skipping(done)
    exits = exit_probabilities(design.fractions, -np.inf, design.boundary)[1]
    assert exits.sum() == pytest.approx(level, abs=5e-6)


def test_skipping_gives_the_last_stage_all_remaining_weight():
    z = stats.norm.ppf(stats.t.cdf(np.sqrt([6, 3]) * G, [22, 10]))
    table = acne(skip=True).table()
    assert table["statistic"][1] == pytest.approx((z[0] + np.sqrt(2) * z[1]) / np.sqrt(3))
    pd.testing.assert_series_equal(table.iloc[0], acne().table().iloc[0])
    assert smd_intervals(G, SIZES, **ACNE, skip=True)["lower"][2] == table["lower"][1]
    assert acne(1).next_size(skip=True).unrounded == pytest.approx(acne(1).next_size().remaining)
    assert smd_test([0.1, 0.1], sizes=SIZES, **ACNE, skip=True).decision == "not rejected"


def test_switching_from_non_inferiority_to_superiority():
    first = acne(1, margin=0.2)
    assert (first.decision, first.shown) == ("reject", "non-inferiority")
    assert first.next_size(margin=0, effect=1.177, block=6, rounding="nearest").subjects == 6
    assert acne(margin=0.2).shown == "superiority"
    assert acne().table()["decision"].tolist() == ["continue", "reject"]


@pytest.mark.parametrize(
    ("options", "subjects", "note"),
    [
        ({}, 13, ""),
        ({"block": 6}, 15, ""),
        ({"block": 6, "rounding": "nearest"}, 12, "Rounding nearest"),
        ({"block": 10, "rounding": "down"}, 10, "Rounding down"),
        ({"block": 6, "max_subjects": 11}, 9, "max_subjects"),
        ({"block": 6, "min_subjects": 19}, 21, ""),
    ],
)
def test_blocks_and_limits(options, subjects, note):
    size = smd_sample_size(0.8, **ACNE, margin=0.2, **options)
    assert size.subjects == subjects and bool(size.notes) == bool(note)
    assert note in size.summary()


def test_a_harmful_estimate_takes_the_largest_stage():
    assert smd_test([-0.3], sizes=[(9, 9)], stages=2).next_size(max_subjects=40).subjects == 40


def test_meta_analytic_estimate():
    expected = np.average([1.13641, 0.99046], weights=[1 / 0.19815, 1 / 0.3909])
    assert acne().table()["meta_estimate"][1] == pytest.approx(expected, abs=1e-5)


def test_stages_that_disagree_give_an_empty_interval_and_keep_the_rejection():
    result = smd_test([1.5, -1.5], sizes=[(60, 60)] * 2, stages=3, shape="pocock")
    assert result.table()["homogeneous"].tolist() == [True, False]
    assert result.lower > result.upper and result.decision == "reject"
    assert "do not share one effect" in result.summary().replace("\n", " ")


def test_lower_is_better_mirrors_higher():
    mirrored = smd_test([-G[0]], sizes=SIZES[:1], **ACNE, margin=0.2, better="lower")
    plain = acne(1, margin=0.2)
    assert (mirrored.lower, mirrored.upper) == pytest.approx((-plain.upper, -plain.lower))
    assert mirrored.shown == "non-inferiority"
    sizes = [result.next_size(margin=0).unrounded for result in (mirrored, plain)]
    assert sizes[0] == pytest.approx(sizes[1])


def test_one_unbalanced_stage_is_the_exact_interval():
    lower, _, upper = smd_intervals([0.7], [(8, 24)], 1, 0.025).loc[1]
    tails = stats.nct.cdf(0.7 * np.sqrt(6), 30, np.sqrt(6) * np.array([lower, upper]))
    np.testing.assert_allclose(tails, [0.975, 0.025], atol=1e-7)


def test_a_look_that_spends_nothing_has_no_limits():
    found = smd_intervals(G, SIZES, 2, spending=[0, 0.025])
    assert found.loc[1, ["lower", "upper"]].tolist() == [-np.inf, np.inf]
    assert np.isfinite(found.loc[2]).all()


def test_rows_give_the_same_as_summaries():
    rows = acne_rows().sample(frac=1, random_state=1)
    rows.loc[99] = [np.nan, "new", 2, 99]
    result = pickle.loads(pickle.dumps(smd_test(rows, **COLUMNS, subject="id", **ACNE)))
    pd.testing.assert_frame_equal(result.table(), acne().table())
    assert "1 row dropped" in result.summary()


# Integrated over the chi variable with mpmath 1.4.1 at 30 digits.
@pytest.mark.parametrize(
    ("t", "df", "shift", "z"),
    [
        (10000.0, 2, 0.0, 5.730728870780417),
        (10000.0, 2, 10500.00001, -0.4342872004968168),
        (10000.0, 2, 50000.0008, -6.65790468907604),
        (122.4744871391589, 22, 0.0, 11.90469282743763),
        (122.4744871391589, 22, 270.4007587009806, -7.175377958565392),
        (30.0, 398, 41.67740592106082, -7.87984221179711),
        (212.13203435596427, 19998, 0.0, 153.5304369327606),
        (212.13203435596427, 19998, 223.79424686989455, -7.981814860541321),
        (212.13203435596427, 1999998, 220.1769085451608, -8.000020213870112),
    ],
)
def test_pivot_in_far_tails(t, df, shift, z):
    assert z_of_noncentral_t([t, -t], df, [shift, -shift]) == pytest.approx([z, -z], rel=1e-6)


def test_large_effects_in_large_samples():
    arguments = [8.0, 8.1], [(50_000, 50_000)] * 2, 5
    exact, normal = (smd_intervals(*arguments, method=m) for m in ("exact", "approximate"))
    np.testing.assert_allclose(exact, normal, atol=5e-4)


def within(found, name, target):
    """Within 3.5 Monte Carlo standard errors."""
    return abs(found.measures[name][0] - target) < 3.5 * np.sqrt(
        target * (1 - target) / found.trials
    )


@pytest.mark.parametrize(
    ("effect", "options"),
    [(0.0, {"shape": "pocock"}), (0.3, {"margin": 0.3, "better": "lower", "block": 6})],
)
def test_level_and_coverage_with_sizes_from_the_data(effect, options):
    found = simulate_smd(
        effect, subjects=4, max_subjects=60, stages=3, trials=15_000, seed=1, **options
    )
    assert found.sizes.std() > 10
    assert within(found, "rejection", 0.025) and within(found, "coverage", 0.95)


def test_coverage_and_power_under_an_alternative_with_switching():
    found = simulate_smd(
        0.8, subjects=12, max_subjects=60, **ACNE, margin=0.2, switch=True, trials=8000, seed=2
    )
    assert found.measures["coverage"][0] > 0.99 - 0.003
    assert found.power > found.measures["superiority"][0] > 0.9


def test_simulated_skipping_has_its_exact_level():
    options = {"stages": 4, "alpha": 0.1, "shape": "pocock"}
    design = smd_test(G, sizes=SIZES, **options, skip=True).design
    level = exit_probabilities(design.fractions, -np.inf, design.boundary)[1].sum()
    found = simulate_smd(0, subjects=5, max_subjects=50, **options, skip_after=1, seed=3)
    assert level < 0.085 and within(found, "rejection", level)


def test_a_simulated_trial_is_a_real_one():
    found = simulate_smd(0.5, subjects=10, max_subjects=90, stages=2, trials=100, seed=4)
    rng = np.random.default_rng(4)
    g = rng.normal(0.5, np.sqrt(0.2), 100) / np.sqrt(rng.chisquare(18, 100) / 18)
    for value, total in zip(g[:12], found.sizes[:12, 0], strict=True):
        first = smd_test([value], sizes=[(10, 10)], stages=2)
        more = 0 if first.decision == "reject" else first.next_size(max_subjects=90).subjects
        assert total == 10 + more


def from_rows(rows, **options):
    return smd_test(rows, **(COLUMNS | ACNE | options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smd_intervals(G, SIZES), "Give stages"),
        (lambda: smd_intervals(G, SIZES, 1), "ends at stage 1"),
        (lambda: smd_test(G, sizes=SIZES, stages=1, skip=True), "ends at stage 1"),
        (lambda: smd_intervals(G, [24, 12], 3), r"a pair \(arm, control\)"),
        (lambda: smd_intervals(G, [(12, 12), (1, 6)], 3), "from 2 to"),
        (lambda: smd_intervals([np.nan, 1], SIZES, 3), "Each of effects"),
        (lambda: smd_intervals(G, SIZES, fractions=[0.3, 0.6]), "end at 1"),
        (lambda: smd_intervals(G, SIZES, 3, shape="scprt"), "cannot use the shape"),
        (lambda: acne(margin=-0.2), "margin must be a number at least 0"),
        (lambda: acne().next_size(), "already rejected"),
        (lambda: acne(skip=True).next_size(), "no next stage"),
        (lambda: acne(1).next_size(margin=0.1), "cannot widen"),
        (lambda: acne(1).next_size(block=3), "must be even"),
        (lambda: smd_sample_size(-0.5, stages=2), "Check the sign against better"),
        (lambda: from_rows(acne_rows(), stage=None), "name the column stage"),
        (lambda: from_rows(acne_rows(), arm="y"), "different columns"),
        (lambda: from_rows(acne_rows(), control="placebo"), "no arm 'placebo'"),
        (lambda: from_rows(acne_rows().assign(stage=2)), "Stage 1 has 0 responses"),
        (lambda: from_rows(acne_rows().assign(stage=0)), "Number the stages"),
        (lambda: from_rows(acne_rows().assign(y=1.0)), "constant within each arm"),
        (lambda: from_rows(acne_rows().assign(arm=list("abc") * 12)), "compares two arms"),
        (lambda: from_rows(pd.concat([acne_rows()] * 2), subject="id"), "'id' repeats"),
        (lambda: simulate_smd(0, subjects=5, max_subjects=None, stages=2), "Give max_subjects"),
        (lambda: simulate_smd(0, subjects=5, max_subjects=9, stages=2, switch=True), "a margin"),
    ],
)
def test_errors(call, message):
    with pytest.raises(SeqmixedError, match=message):
        call()
