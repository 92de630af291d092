import pickle

import numpy as np
import pytest
from common import equicorrelation, reference
from numpy.testing import assert_allclose
from scipy import integrate, stats

from seqmixed import Futility, SeqmixedError, boundaries, conditional_power
from seqmixed.boundary.tails import f_of_z, t_of_z, z_of_f, z_of_t

FIVE = [0.2, 0.4, 0.6, 0.8, 1]
THIRDS = [1 / 3, 2 / 3, 1]


@pytest.mark.parametrize("case", reference("boundaries")["cases"])
def test_high_precision_boundaries(case):
    found = boundaries(
        *(case[key] for key in ("fractions", "alpha", "sides", "spending", "correlation"))
    )
    assert_allclose(found.upper, case["upper"], atol=1e-5 if case["correlation"] is None else 5e-5)


@pytest.mark.parametrize("case", reference("rpact")["cases"])
def test_boundaries_and_futility_agree_with_rpact(case):
    futility = None
    if "bounds" in case:
        futility = Futility(bounds=case["bounds"], binding=case["binding"])
    elif "beta_spending" in case:
        futility = Futility(beta=0.1, spending=case["beta_spending"], binding=case["binding"])
    found = boundaries(
        case["fractions"], 0.025 * case["sides"], case["sides"], case["spending"], futility=futility
    )
    assert_allclose(found.upper, case["upper"], atol=1e-5)
    if "lower" in case:
        assert_allclose(found.lower[:-1], case["lower"], atol=1e-4)
        fixed = stats.norm.isf(0.025) + stats.norm.isf(0.1)
        assert (found.drift / fixed) ** 2 == pytest.approx(case["inflation"], abs=1e-4)


def test_a_very_early_look_has_a_finite_boundary():
    assert boundaries([0.05, 1]).upper[0] == pytest.approx(9.95515, abs=1e-5)


def test_spending_nothing_gives_an_infinite_boundary():
    second = boundaries(THIRDS).alpha_spent[1]
    assert_allclose(
        boundaries(THIRDS, spending=[0, second, 0.025]).upper[:2], [np.inf, 2.50931], atol=1e-5
    )


@pytest.mark.parametrize(("last", "expected"), [(110, 1.99075), (135, 2.01962)])
def test_a_final_look_spends_the_rest_early_or_late(last, expected):
    found = boundaries(np.array([41, 86, last]) / 120, final=True)
    assert_allclose(found.upper, [3.66068, 2.40613, expected], atol=1e-5)


def test_fifty_looks_hold_the_level_in_a_simulation():
    t = np.arange(1, 51) / 50
    upper = boundaries(t, spending="pocock").upper
    walks = np.random.default_rng(1).standard_normal((200_000, 50)).cumsum(axis=1)
    assert (walks >= upper * np.sqrt(50 * t)).any(axis=1).mean() == pytest.approx(0.025, abs=0.001)


def test_looks_that_all_but_coincide_act_as_one():
    pair = boundaries([0.5, 0.5 + 1e-7, 1]).upper
    assert_allclose(pair[[0, 2]], boundaries([0.5, 1]).upper, atol=1e-6)
    assert 0 < pair[1] - pair[0] < 0.01


def test_one_look_is_dunnetts_test():
    upper = boundaries([1], 0.05, 2, correlation=equicorrelation(4)).upper[0]

    def inside(x):
        band = stats.norm.cdf(upper * 2**0.5 - x) - stats.norm.cdf(-upper * 2**0.5 - x)
        return stats.norm.pdf(x) * band**4

    assert integrate.quad(inside, -9, 9)[0] == pytest.approx(0.95, abs=5e-6)


def test_all_pairs_at_one_look_is_the_studentised_range():
    pairs = np.array([np.eye(5)[i] - np.eye(5)[j] for i in range(5) for j in range(i)])
    upper = boundaries([1], 0.05, 2, correlation=pairs @ pairs.T / 2).upper[0]
    assert upper == pytest.approx(stats.studentized_range.isf(0.05, 5, np.inf) / 2**0.5, abs=1e-4)


def test_identical_contrasts_are_one_contrast():
    assert_allclose(
        boundaries(FIVE, correlation=np.ones((3, 3))).upper, boundaries(FIVE).upper, atol=5e-5
    )


def test_a_covariance_across_looks_replaces_the_correlation():
    t, between = np.array(THIRDS), equicorrelation(2)
    covariance = np.kron(1 / np.maximum.outer(t, t), between)
    expected = boundaries(THIRDS, correlation=between).upper
    assert_allclose(boundaries(THIRDS, covariance=covariance).upper, expected, atol=1e-6)


def test_independent_looks_have_a_closed_form():
    found = boundaries(THIRDS, spending=[0.01, 0.02, 0.025], covariance=np.eye(3))
    assert_allclose(found.nominal, [0.01, 0.01 / 0.99, 0.005 / 0.98], rtol=1e-4)


def test_bonferroni_splits_the_levels_and_is_wider():
    split = boundaries(THIRDS, spending="pocock", correlation=equicorrelation(3), bonferroni=True)
    assert_allclose(split.upper, boundaries(THIRDS, 0.025 / 3, spending="pocock").upper)
    assert np.all(
        split.upper > boundaries(THIRDS, spending="pocock", correlation=equicorrelation(3)).upper
    )


@pytest.mark.parametrize(
    "function", [lambda t: 0.025 * t**2, lambda t: t**2, lambda t, alpha: alpha * t**2]
)
def test_a_callable_spends_like_its_name(function):
    assert_allclose(
        boundaries(FIVE, spending=function).upper, boundaries(FIVE, spending="power(2)").upper
    )


@pytest.mark.parametrize(
    ("shape", "printed"),
    [  # Cerutti (1998), Table 1.1
        ("pocock", [2.41] * 5),
        ("obf", [4.56, 3.23, 2.63, 2.28, 2.04]),
        ("peto", [3.29, 3.29, 3.29, 3.29, 1.97]),
        ("whitehead", [4.43, 3.13, 2.55, 2.21, 1.98]),
        ("optimal(0.5)", [3.66, 2.88, 2.57, 2.37, 2.04]),
        ("optimal(0.75)", [2.99, 2.54, 2.41, 2.35, 2.16]),
        ("optimal(0.8)", [2.86, 2.48, 2.39, 2.36, 2.20]),
    ],
)
def test_classical_shapes(shape, printed):
    assert_allclose(boundaries(FIVE, 0.05, 2, shape=shape).upper, printed, atol=0.012)


def test_wang_tsiatis_spans_pocock_and_obrien_fleming():
    for delta, shape in ((0, "obf"), (0.5, "pocock")):
        expected = boundaries([0.3, 0.5, 1], shape=shape).upper
        assert_allclose(boundaries([0.3, 0.5, 1], shape=f"wang-tsiatis({delta})").upper, expected)


@pytest.mark.parametrize(("shape", "sides"), [("whitehead(0.3)", 2), ("scprt(0.1)", 1)])
def test_shapes_that_exceed_alpha_say_so_and_can_be_calibrated(shape, sides):
    plain = boundaries(FIVE, 0.05, sides, shape=shape)
    assert plain.alpha_spent[-1] > 0.052
    assert "true level" in plain.description
    assert boundaries(FIVE, 0.05, sides, shape=shape, calibrate=True).alpha_spent[-1] == 0.05


def test_shapes_for_several_contrasts_and_runs_hold_the_level_in_a_simulation():
    t = np.array([0.2, 0.5, 0.7, 1])
    steps = np.random.default_rng(2).standard_normal((400_000, 3, 4)) * np.sqrt(
        np.diff(t, prepend=0)
    )
    arms = steps.cumsum(axis=2) / np.sqrt(t)
    z = np.abs(arms[:, 1:] - arms[:, :1]) / 2**0.5
    upper = boundaries(t, 0.05, 2, correlation=equicorrelation(2), shape="obf").upper
    assert (z >= upper).any(axis=(1, 2)).mean() == pytest.approx(0.05, abs=0.001)
    over = z[:, 0] >= boundaries(t, 0.05, 2, shape="consecutive(2)").upper
    assert (over[:, 1:] & over[:, :-1]).any(axis=1).mean() == pytest.approx(0.05, abs=0.001)


def test_chi_square_on_one_degree_of_freedom_is_the_two_sided_test():
    t = [0.1, 0.45, 0.46, 1]
    expected = boundaries(t, 0.05, 2, "obf-total").upper ** 2
    assert_allclose(boundaries(t, 0.05, omnibus=1).upper, expected, rtol=1e-6)


def test_futility_bounds_of_zero():
    assert boundaries(THIRDS, futility=[0, 0]).upper[-1] == pytest.approx(1.99305, abs=1e-5)
    binding = boundaries(THIRDS, futility=Futility(bounds=[0, 0], binding=True))
    assert binding.upper[-1] == pytest.approx(1.96828, abs=1e-5)
    assert "; binding futility" in binding.description


def test_a_conditional_power_bound_has_that_power():
    found = boundaries([0.4, 1], futility=Futility(conditional_power=0.2))
    assert conditional_power(found.lower[0], 0.4, boundary=found.upper[1]) == pytest.approx(0.2)


def test_tails_survive_the_round_trip_far_out():
    z = np.array([0.3, 2, 8, 20])
    assert_allclose(z_of_t(t_of_z(z, 7.5), 7.5), z, rtol=1e-9)
    assert_allclose(z_of_f(f_of_z(z, 3, 12), 3, 12), z, rtol=1e-9)
    assert t_of_z(stats.norm.isf(0.01), 9) == pytest.approx(stats.t.isf(0.01, 9))


def test_results_repeat_and_pickle():
    first = boundaries(THIRDS, correlation=equicorrelation(2))
    assert list(first.upper) == list(boundaries(THIRDS, correlation=equicorrelation(2)).upper)
    assert str(pickle.loads(pickle.dumps(first))) == str(first)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fractions": [0.5, 0.4]}, "must rise"),
        ({"fractions": [100, 200]}, "Divide counts"),
        ({"fractions": np.arange(1, 102) / 101}, "limit is 100"),
        ({"alpha": 5}, "alpha must be a number above"),
        ({"sides": 3}, "from 1 to 2"),
        ({"spending": "obff"}, "Did you mean 'obf'"),
        ({"spending": "power"}, r"the form 'power\(2\)'"),
        ({"spending": "power(-1)"}, "above 0"),
        ({"spending": [0.02, 0.005]}, "cannot fall"),
        ({"spending": lambda t: 0.3 * t}, "gives 0.3 at fraction 1"),
        ({"spending": "obf", "shape": "obf"}, "not both"),
        ({"correlation": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"correlation": [[2, 1], [1, 2]]}, "ones on its diagonal"),
        ({"covariance": np.eye(3)}, "one per look and contrast"),
        ({"shape": "scprt", "sides": 2}, "one-sided"),
        ({"shape": "optimal(0.8)", "correlation": np.eye(2)}, "for one contrast"),
        ({"futility": Futility(bounds=[0], binding=True), "sides": 2}, "Make it non-binding"),
        ({"futility": Futility(bounds=[2.9], binding=True)}, "Lower them"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(SeqmixedError, match=message):
        boundaries(**({"fractions": [0.5, 1]} | options))
