"""Choi's tests against the paper and independent recomputations of its tables."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from seqmixed.errors import SeqmixedError
from seqmixed.methods.delayed.design import delayed_design, simulate_delayed

PAPER = json.loads((Path(__file__).parents[1] / "data/published.json").read_text())["choi"]
DELAYS = (10, 20, 30, 40)
COLUMNS = {"outcome": "y", "arm": "arm", "control": "old"}

# Table 1 recomputed, in units of 0.0001: approximate alpha and beta, then the true ones.
TABLE_1 = {
    (0.2, 0.3): [
        (500, 490, 463, 425),
        (500, 492, 464, 425),
        (247, 244, 235, 220),
        (230, 229, 222, 209),
    ],
    (0.2, 0.5): [
        (500, 490, 468, 437),
        (500, 494, 471, 438),
        (433, 425, 407, 382),
        (426, 423, 408, 383),
    ],
    (0.3, 0.3): [
        (484, 391, 311, 226),
        (489, 385, 302, 208),
        (225, 199, 157, 125),
        (195, 170, 138, 104),
    ],
    (0.3, 0.5): [
        (483, 420, 340, 271),
        (492, 414, 330, 254),
        (393, 346, 280, 226),
        (392, 342, 280, 219),
    ],
}
TABLE_2 = {0.2: (49, 50, 50, 51, 53, 55, 58), 0.3: (50, 51, 61, 66, 83, 93, 123)}
# Table 4's level simulated anew, in units of 0.001, by effect and first look.
TABLE_4 = {
    (0.4, 2): (56, 53, 49, 46),
    (0.6, 2): (59, 48, 37, 29),
    (0.8, 2): (54, 35, 23, 14),
    (0.4, 10): (49, 47, 45, 41),
    (0.6, 10): (46, 39, 32, 25),
    (0.8, 10): (37, 25, 17, 11),
}


def at_level(response, effect, delayed, level=0.05, **options):
    options.setdefault("trials", 100)
    return delayed_design(response, effect, delayed=delayed, first_levels=(level, level), **options)


def paired(arm, control):
    values = np.column_stack([arm, control]).ravel()
    return pd.DataFrame({"y": values, "arm": ["new", "old"] * len(arm)})


@pytest.mark.parametrize(("effect", "rate"), TABLE_1)
def test_corrected_table_1(effect, rate):
    designs = [at_level("binary", effect, m, rate=rate) for m in DELAYS]
    found = np.array([design.approximate_errors + design.errors for design in designs]).T
    np.testing.assert_allclose(1e4 * found, TABLE_1[effect, rate], atol=0.51)


def test_printed_cells_of_table_1():
    entry = PAPER["table_1_agreeing_cells"]
    for effect, rate, m, error, printed, recomputed in entry["rows"]:
        found = at_level("binary", effect, m, rate=rate).approximate_errors[error == "beta"]
        assert found == pytest.approx(printed, abs=entry["abs_tol"])
        assert found == pytest.approx(recomputed, abs=6e-6)


@pytest.mark.parametrize("effect", TABLE_2)
def test_corrected_table_2(effect):
    for m, level in zip(range(10, 41, 5), TABLE_2[effect], strict=True):
        design = delayed_design("binary", effect, delayed=m)
        assert design.first_levels == pytest.approx((level / 1000,) * 2)
        assert max(design.errors) <= 0.05


def test_table_3():
    for effect, rate, m, level, state, printed, recomputed, tolerance in PAPER["table_3"]["rows"]:
        found = at_level("binary", effect, m, level, rate=rate).subjects[state == "H1"]
        assert found == pytest.approx(printed, abs=tolerance)
        assert found == pytest.approx(recomputed, abs=0.006)
    for effect, printed, _ in PAPER["table_3_fixed"]["rows"]:
        assert delayed_design("binary", effect, delayed=10).fixed_subjects == printed


@pytest.mark.parametrize("name", ["table_4_approximation", "table_5_fixed"])
def test_formulas_for_means(name):
    for effect, m, printed, recomputed in PAPER[name]["rows"]:
        design = at_level("normal", effect, m)
        fixed = name == "table_5_fixed"
        found = design.fixed_subjects if fixed else np.array(design.approximate_errors)
        np.testing.assert_allclose(found, printed, atol=PAPER[name]["abs_tol"])
        np.testing.assert_allclose(found, recomputed, atol=0.006 if fixed else 6e-6)


@pytest.mark.parametrize(("effect", "first_look"), TABLE_4)
def test_simulated_tables_4_and_5(effect, first_look):
    sizes = {(row[0], row[1]): row[2:] for row in PAPER["table_5_proposed"]["rows"]}
    for m, level in zip(DELAYS, TABLE_4[effect, first_look], strict=True):
        design = at_level("normal", effect, m, first_look=first_look)
        found = simulate_delayed(design, 0, trials=20_000, seed=m)
        # Three standard errors of this run, and the reference's own error and rounding.
        error = 3 * found.measures["rejection"][1] + 0.001
        assert found.power == pytest.approx(level / 1000, abs=error)
        if first_look == 2:
            printed, recomputed, tolerance = sizes[effect, m]
            assert found.subjects == pytest.approx(printed, abs=tolerance)
            error = 3.5 * found.measures["subjects per arm"][1] + 0.05
            assert found.subjects == pytest.approx(recomputed, abs=error)


def test_the_default_first_look_holds_a_small_level_that_a_fixed_one_does_not():
    options = {"delayed": 0, "alpha": 0.01, "power": 0.99}
    default = delayed_design("normal", 0.8, **options, trials=50_000)
    early = delayed_design("normal", 0.8, **options, trials=50_000, first_look=5)
    assert max(default.errors) < 0.01 < early.errors[0]
    assert len(default.notes) == 1 and "raise first_look" in early.notes[1]


def test_the_level_for_means_holds_when_beta_is_much_the_larger():
    design = delayed_design("normal", 0.4, delayed=0, alpha=0.05, power=0.7, trials=50_000)
    assert design.errors[0] < 0.05 - 3 * design.mc_errors[0] and design.errors[1] < 0.3


def test_unequal_targets_are_met():
    design = delayed_design("binary", -0.25, delayed=25, alpha=0.025, power=0.9, better="lower")
    assert design.errors[0] <= 0.025 and design.errors[1] <= 0.1
    assert design.approximate_errors == pytest.approx((0.025, 0.1), rel=0.1)
    assert max(design.subjects) < design.fixed_subjects


def test_simulated_proportions_agree_with_the_recursion():
    design = delayed_design("binary", -0.3, delayed=20, power=0.8, rate=0.3, better="lower")
    found = simulate_delayed(design, -0.3, seed=1)
    exact = {"rejection": 1 - design.errors[1], "subjects per arm": design.subjects[1]}
    for name, expected in exact.items():
        value, error = found.measures[name]
        assert value == pytest.approx(expected, abs=3.5 * error)
    assert simulate_delayed(design, 0, delayed=0, trials=500, seed=1).measures["reversal"][0] == 0


def test_a_binary_trial_from_recruitment_to_reversal():
    design = at_level("binary", 0.3, 10)
    # A pair that favours the arm adds 2 log 1.3 = 0.525, so the sixth passes log 19 = 2.944.
    rows = paired([1] * 6 + [0] * 9 + [1], [0] * 6 + [1] * 9 + [1])
    states = [design.test(rows[: 2 * pairs], **COLUMNS) for pairs in (5, 6, 15, 16)]
    assert [state.stopped_at for state in states] == [None, 6, 6, 6]
    assert [state.decision for state in states] == ["continue"] * 3 + ["not rejected"]
    assert states[3].statistic == pytest.approx(13 * np.log(1.3) + 19 * np.log(0.7))
    early = pickle.loads(pickle.dumps(design)).test(rows[:15], **COLUMNS, final=True)
    assert pickle.loads(pickle.dumps(early)).decision == "reject"
    assert "1 response on 'new'" in early.notes[0] and "not the planned 10" in early.notes[1]


def test_a_normal_trial_follows_inequalities_11_and_12():
    x, y = np.random.default_rng(5).normal([[0.7], [0]], 1, (2, 120))
    n = np.arange(2, 121)
    s = np.array([np.sqrt((x[:k].var(ddof=1) + y[:k].var(ddof=1)) / 2) for k in n])
    lead = np.cumsum(x - y)[1:]
    outside = np.abs(lead * 0.6 / s - n * 0.6**2 / 2) >= 2 * np.log(19)
    stop = n[outside & (n >= 10)][0]
    accepted = (lead < n * 0.6 * s / 2)[n == stop + 15][0]
    design = at_level("normal", -0.6, 15, first_look=10, better="lower")
    result = design.test(paired(1e8 - 4 * x, 1e8 - 4 * y)[: 2 * (stop + 15)], **COLUMNS)
    assert (result.stopped_at, result.decision) == (stop, "not rejected" if accepted else "reject")
    assert result.table()["estimate"].iloc[-1] == pytest.approx(-4 * (x - y)[: stop + 15].mean())


def test_responses_without_spread_never_stop_a_trial():
    rows = paired([0.3] * 20, [0.1] * 20)
    assert at_level("normal", 0.8, 0).test(rows, **COLUMNS).stopped_at is None


def looked(arm, control, **options):
    return at_level("binary", 0.3, 10).test(paired(arm, control), **COLUMNS, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: delayed_design("survival", 0.3, delayed=5), "response cannot be"),
        (lambda: delayed_design("binary", -0.3, delayed=5), "Check its sign"),
        (lambda: delayed_design("binary", 30, delayed=5), "below 1"),
        (lambda: delayed_design("binary", 0.3, delayed=5, rate=0.1), "rate must be"),
        (lambda: delayed_design("normal", 0.3, delayed=5, rate=0.5), "for a binary response"),
        (lambda: delayed_design("normal", 0.3, delayed=5, first_look=1), "first_look must be"),
        (lambda: delayed_design("binary", 0.3, delayed=-1), "delayed must be"),
        (lambda: delayed_design("binary", 0.3, delayed=5, first_levels=[0.1]), "a pair"),
        (lambda: looked([1, 2], [1, 1]), "must be 0 or 1"),
        (lambda: looked([1, 0], [1, 1], final=True), "has not stopped recruitment"),
        (lambda: looked(*[[0] * 15 + [1] * 15] * 2), "sorted by outcome"),
        (lambda: simulate_delayed("binary", 0.3), "must come from delayed_design"),
    ],
)
def test_errors(call, message):
    with pytest.raises(SeqmixedError, match=message):
        call()
