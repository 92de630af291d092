"""The deterministic tables of Yang (2008), against printed and independently recomputed values."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import seqmixed
from seqmixed.boundary.tails import f_of_z, z_of_f, z_of_tail
from seqmixed.methods.common.fixed import fixed_size
from seqmixed.methods.sequential.analysis import sequential_test
from seqmixed.methods.sequential.critical import (
    brownian_critical,
    siegmund_critical,
    vostrikova_critical,
)

YANG = json.loads((Path(__file__).parents[1] / "data" / "published.json").read_text())["yang_2008"]
NASAL = seqmixed.datasets.load("nasal_volume")
WITHIN_DF = 15 * np.arange(1, 11) - 3


def check_table(name, compute, sharp=1e-5):
    """Meet each printed value at its tolerance, and each recomputed one to its last digit."""
    table = YANG[name]
    inputs = table["columns"].index("printed")
    assert table["rows"]
    for row in table["rows"]:
        printed, recomputed, *own = row[inputs:]
        value = compute(*row[:inputs])
        assert value == pytest.approx(printed, abs=own[0] if own else table["abs_tol"]), row
        assert value == pytest.approx(recomputed, abs=sharp), row


def last_boundary(shape, looks, alpha, **options):
    fractions = np.arange(1, looks + 1) / looks
    return seqmixed.boundaries(fractions, alpha, shape=shape, **options).upper[-1]


def one_arm_apart(arms, delta):
    return [0] * (arms - 1) + [delta / np.sqrt(1 - 1 / arms)]


def nasal_f(look):
    by_arm = NASAL[NASAL.entry <= 5 * look].groupby("arm").volume
    return stats.f_oneway(*(volumes for _, volumes in by_arm)).statistic


def f_boundaries(shape):
    design = seqmixed.boundaries(np.arange(1, 11) / 10, 0.05, shape=shape, omnibus=2)
    return f_of_z(z_of_tail(design.nominal), 2, WITHIN_DF)


def rounded_f_boundary(shape, look):
    chi_square = 6.48 * 10 / look if shape == "obf" else 9.17
    return f_of_z(z_of_f(chi_square / 2, 2, np.inf), 2, WITHIN_DF[look - 1])


def nasal_test(test, **options):
    start = 7 if test == "f" else None
    columns = {"outcome": "volume", "arm": "arm"}
    return sequential_test(NASAL, **columns, subjects=50, test=test, start=start, **options)


@pytest.mark.parametrize(("name", "shape"), [("table_4.1", "pocock"), ("table_4.2", "obf")])
def test_two_sided_constants(name, shape):
    check_table(name, lambda looks, alpha: last_boundary(shape, looks, alpha, sides=2))


@pytest.mark.parametrize(
    ("shape", "expected"),
    [("pocock", [1.282, 1.527, 1.787, 1.943]), ("obf", [1.282, 1.343, 1.427, 1.482])],
)
def test_constants_at_the_level_that_heads_the_mislabelled_column(shape, expected):
    found = [last_boundary(shape, looks, 0.2, sides=2) for looks in (1, 2, 5, 10)]
    assert found == pytest.approx(expected, abs=6e-4)


def test_noncentralities():
    def noncentrality(arms, alpha, power):
        means = one_arm_apart(arms, 0.5)
        return fixed_size(means, alpha=alpha, power=power, method="chi-square").noncentrality

    check_table("table_4.3", noncentrality)


def test_chi_square_constants():
    check_table("table_4.4", lambda shape, df, looks: last_boundary(shape, looks, 0.05, omnibus=df))


def test_rao_critical_values():
    check_table("tables_2.1_4.5", lambda rank, alpha: brownian_critical(alpha, rank))
    check_table("table_3.1", lambda rank, entries: vostrikova_critical(0.05, rank, entries))


@pytest.mark.parametrize("alpha", [1e-6, 1e-3, 0.25])
def test_bessel_series_agrees_with_the_reflection_series(alpha):
    odd = 2 * np.arange(20) + 1
    one, three = brownian_critical(alpha, 1), brownian_critical(alpha, 3)
    assert 4 * (-1) ** (odd // 2) @ stats.norm.sf(odd * one) == pytest.approx(alpha, rel=1e-7)
    assert 4 * three * stats.norm.pdf(odd * three).sum() == pytest.approx(alpha, rel=1e-7)


@pytest.mark.parametrize("alpha", [1e-6, 0.05, 0.25])
def test_twenty_arms_lie_within_levys_bounds(alpha):
    assert alpha / 2 < stats.chi.sf(brownian_critical(alpha, 19), 19) < alpha


def test_siegmund_constant():
    check_table("siegmund_a", lambda arms, k0, n0, a: siegmund_critical(a, arms, k0, n0), 1e-4)


def test_fixed_sizes():
    def anova(arms, delta, method):
        method = {"exact_F": "f", "chi2_approx": "chi-square"}[method]
        return fixed_size(one_arm_apart(arms, delta), power=0.8, method=method).total

    def guenther(arms, alpha, power):
        return fixed_size(quantiles=[0.5] * (arms - 1) + [0.2], alpha=alpha, power=power).subjects

    check_table("table_2.2_fixed_n", lambda delta: fixed_size([0, delta], method="normal").total)
    check_table("table_3.2", anova)
    check_table("guenther_example", guenther)


@pytest.mark.parametrize(
    ("arms", "method", "totals"),
    [
        (3, "f", [726, 186, 84, 51]),
        (3, "chi-square", [723, 183, 81, 48]),
        (4, "f", [1096, 280, 128, 76]),
        (4, "chi-square", [1092, 276, 124, 72]),
    ],
)
def test_table_3_2_by_one_method_at_a_time(arms, method, totals):
    means = [one_arm_apart(arms, delta) for delta in (0.2, 0.4, 0.6, 0.8)]
    assert [fixed_size(m, power=0.8, method=method).total for m in means] == totals


def test_group_sequential_example():
    check_table("table_3.6_F", nasal_f, 1e-7)
    check_table("table_3.6_critical", rounded_f_boundary, 1e-7)
    unrounded = {shape: f_boundaries(shape) for shape in ("obf", "pocock")}
    for shape, look, printed, _ in YANG["table_3.6_critical"]["rows"]:
        assert unrounded[shape][look - 1] == pytest.approx(printed, rel=1e-3)
    assert rounded_f_boundary("obf", 1) == pytest.approx(1322.4385, abs=1e-4)
    assert unrounded["obf"][0] == pytest.approx(1321.5, abs=0.05)


def test_fully_sequential_statistics():
    # The statistics do not depend on alpha, and at this level all run past the printed entries.
    paths = [nasal_test(test, alpha=1e-4).statistic for test in ("rao1", "rao2", "f")]
    check_table("table_3.7", lambda k: [p[k - 1] for p in paths if not np.isnan(p[k - 1])], 1e-7)


def test_example_stops():
    def stop(method):
        if method in ("obf", "pocock"):
            crossed = np.array([nasal_f(look) for look in range(1, 11)]) >= f_boundaries(method)
            return np.flatnonzero(crossed)[0] + 1
        result = nasal_test("f" if method == "seqF" else method)
        assert result.decision == "reject"
        return result.entry

    check_table("example_stops", stop)
