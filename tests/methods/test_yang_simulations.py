"""The simulated tables of Yang (2008): 2.2, 3.3 and 3.4.

The printed maximal sizes are interpolated, so the attainable sizes on both sides are simulated.
Printed values must be met at the tolerance in the reference file, and its recomputed values
(40,000 runs) within four standard errors of the difference.
"""

import json
import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import seqmixed
from seqmixed.boundary.tails import f_of_z, z_of_tail
from seqmixed.methods.sequential.search import sequential_size
from seqmixed.methods.sequential.simulation import simulate_sequential

YANG = json.loads((Path(__file__).parents[1] / "data" / "published.json").read_text())["yang_2008"]
RATES, AVERAGES = YANG["tables_2.2_3.3_3.4_size_power"], YANG["tables_2.2_3.3_3.4_avst"]
TRIALS = 20_000

# Mean totals of the fully sequential rows for delta 0.4, 0.6 and 0.8, simulated independently at
# the printed sizes. The printed ones are about one entry too low.
CORRECTED_AVERAGES = {
    ("seqF", 3): (148.9, 72.1, 43.7),
    ("seqF", 4): (233.3, 110.7, 66.0),
    ("rao1", 3): (155.5, 74.2, 45.5),
    ("rao1", 4): (236.2, 110.6, 67.3),
    ("rao2", 3): (195.7, 92.7, 56.8),
    ("rao2", 4): (294.0, 136.6, 83.1),
}


def row_name(row):
    return "-".join(map(str, row[:4]))


def means_of(arms, delta):
    return [0.0] * (arms - 1) + [delta if arms == 2 else delta / math.sqrt(1 - 1 / arms)]


@cache
def nominal_levels(shape, arms, looks):
    fractions = np.arange(1, looks + 1) / looks
    return seqmixed.boundaries(fractions, 0.05, shape=shape, omnibus=arms - 1).nominal


def group_trials(shape, means, looks, group, rng):
    """Power and mean total of repeated F tests on groups of this total size."""
    arms, means = len(means), np.array(means)[:, None]
    counts = sums = squares = 0
    going, used = np.ones(TRIALS, dtype=bool), 0.0
    for look, level in enumerate(nominal_levels(shape, arms, looks), 1):
        new = np.full((arms, 1), group // arms)
        if arms == 2:  # a fair coin
            new = np.array([first := rng.binomial(group, 0.5, TRIALS), group - first])
        added = new * means + np.sqrt(new) * rng.standard_normal((arms, TRIALS))
        within = rng.chisquare(group - (new > 0).sum(axis=0), TRIALS)
        squares = squares + within + (added**2 / np.maximum(new, 1)).sum(axis=0)
        counts, sums, df = counts + new, sums + added, look * group - arms
        fitted = (sums**2 / np.maximum(counts, 1)).sum(axis=0)
        between = fitted - sums.sum(axis=0) ** 2 / (look * group)
        used += group * going.mean()
        going &= between / (arms - 1) < f_of_z(z_of_tail(level), arms - 1, df) * (
            (squares - fitted) / df
        )
    return 1 - going.mean(), used


@cache
def simulated(method, arms, looks, delta, total, start):
    """Type I error, power and mean total, interpolated at a maximal total."""
    means, rng = means_of(arms, delta), np.random.default_rng(1)
    step = looks if looks and arms == 2 else arms * max(looks, 1)

    def at(steps):
        if looks:
            group = steps * step // looks
            size = group_trials(method, [0] * arms, looks, group, rng)[0]
            return size, *group_trials(method, means, looks, group, rng)
        design = {"test": "f" if method == "seqF" else method, "start": start or None}
        run = simulate_sequential(means, subjects=steps, **design, trials=TRIALS, seed=steps)
        return run.type_i_error, run.power, run.average_total

    whole, part = divmod(total / step, 1)
    return (1 - part) * np.array(at(int(whole))) + (part and part * np.array(at(int(whole) + 1)))


@pytest.mark.parametrize("row", RATES["rows"], ids=row_name)
def test_size_and_power(row):
    *design, printed, recomputed = row
    found, recomputed = simulated(*design)[:2], np.array(recomputed)
    assert found == pytest.approx(printed, abs=RATES["abs_tol"])
    # The tighter 0.01 on the type I error is nearly used up by the thesis's own noise (0.0094 in
    # one row), so two standard errors of this simulation are added to it.
    assert found[0] == pytest.approx(printed[0], abs=0.01 + 2 * math.sqrt(0.05 * 0.95 / TRIALS))
    error = np.sqrt(recomputed * (1 - recomputed) * (1 / TRIALS + 1 / 40_000))
    assert np.all(np.abs(found - recomputed) < 4 * error)


@pytest.mark.parametrize("row", AVERAGES["rows"], ids=row_name)
def test_group_sequential_average_totals(row):
    *design, printed, recomputed = row
    assert simulated(*design)[2] == pytest.approx(printed, rel=AVERAGES["rel_tol"])
    assert simulated(*design)[2] == pytest.approx(recomputed, rel=0.015)


@pytest.mark.parametrize("row", [row for row in RATES["rows"] if row[2] == 0], ids=row_name)
def test_fully_sequential_average_totals(row):
    expected = CORRECTED_AVERAGES[row[0], row[1]][(0.4, 0.6, 0.8).index(row[3])]
    assert simulated(*row[:6])[2] == pytest.approx(expected, rel=0.015)


def test_misprinted_pocock_size():
    assert simulated("pocock", 4, 5, 0.4, 335.5, 0)[1] == pytest.approx(0.80, abs=0.01)
    assert simulated("pocock", 4, 5, 0.4, 355.5, 0)[1] == pytest.approx(0.82, abs=0.01)


def test_two_sample_rao_with_the_corrected_statistic():
    size, power, average = simulated("rao", 2, 0, 0.9, 67, 0)
    assert size == pytest.approx(0.041, abs=0.004)
    assert power == pytest.approx(0.93, abs=0.01)
    assert average == pytest.approx(45.1, rel=0.01)
    found = sequential_size([0, 0.9], test="rao", trials=TRIALS, seed=1)
    assert 2 * found.unrounded == pytest.approx(61, abs=1.5)


@pytest.mark.parametrize(
    ("test", "start", "size"), [("f", 7, 0.043), ("rao1", None, 0.040), ("rao2", None, 0.014)]
)
def test_the_worked_example_is_conservative(test, start, size):
    run = simulate_sequential([0, 0, 1], subjects=50, test=test, start=start, trials=TRIALS, seed=1)
    assert run.type_i_error == pytest.approx(size, abs=3 * run.errors["type_i_error"])
    assert "conservative here" in run.summary()


@pytest.mark.parametrize(
    ("test", "start", "printed"), [("f", 15, 246.0), ("rao1", None, 200.8), ("rao2", None, 311.8)]
)
def test_search_finds_table_3_3(test, start, printed):
    found = sequential_size(
        means_of(3, 0.4), power=0.8, test=test, start=start, trials=5000, seed=1
    )
    # The printed size rests on 5,000 trials too.
    assert found.unrounded == pytest.approx(printed / 3, abs=3 * math.sqrt(2) * found.mc_error)
    assert found.mc_error < 0.02 * found.subjects
