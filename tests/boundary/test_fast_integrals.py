"""The short cuts in large integrals give the answers of the plain methods."""

from itertools import combinations

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from seqmixed.boundary import integral
from seqmixed.boundary.genz import EventStack
from seqmixed.boundary.integral import JointNormal, correlation_of
from seqmixed.boundary.precision import DOUBLE, ROUGH, SINGLE
from seqmixed.boundary.relabelling import standard_form

UNEQUAL = (1, 1.5, 0.7, 2)


def pairs_at_looks(pairs, variances, fractions):
    """The correlation of pairwise contrasts over the looks, and each statistic's look."""
    arms = np.eye(len(variances))
    weights = np.array([arms[i] - arms[j] for i, j in pairs])
    cov = np.kron(np.minimum.outer(fractions, fractions), weights * variances @ weights.T)
    return correlation_of(cov), np.repeat(np.arange(len(fractions)), len(pairs))


def all_pairs(fractions, sides):
    matrix, look_of = pairs_at_looks(list(combinations(range(4), 2)), UNEQUAL, fractions)
    return JointNormal(matrix[None], look_of, sides)


@pytest.mark.parametrize(("precision", "error"), [(SINGLE, 2e-7), (ROUGH, 3e-5)])
def test_normal_functions_agree_with_scipy(precision, error):
    x = np.linspace(-9, 9, 20_001, dtype=np.float32)
    assert np.abs(precision.cdf(x) - ndtr(x.astype(float))).max() < error
    assert not precision.cdf(x[x < -precision.reach]).any()


def test_single_precision_quantiles_agree_with_scipy():
    levels = np.linspace(0, 1, 20_001, dtype=np.float32)
    found = SINGLE.quantile(levels).astype(float)
    assert np.isfinite(found).all()
    assert np.abs(ndtr(found) - levels).max() < 2e-7
    assert found[500] == pytest.approx(ndtri(0.025), abs=1e-5)


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("fourth", [0.8, 0.600001])
def test_single_precision_gives_the_exits_of_double(sides, fourth, monkeypatch):
    fractions, upper = [0.02, 0.4, 0.6, fourth, 1], np.array([[14, np.inf, 3, 3, 2.5]])
    single = all_pairs(fractions, sides).exits(upper)
    monkeypatch.setattr(integral, "_MOST_IN_DOUBLE", 1000)
    double = all_pairs(fractions, sides).exits(upper)
    assert not np.array_equal(single, double)
    np.testing.assert_allclose(single, double, rtol=2e-6)


def test_stacked_events_add_up_as_they_do_alone():
    events = all_pairs([0.3, 0.6, 1], 2)._events_at(2)
    low, high = np.linspace(-2, -3, 18), np.linspace(3, 2, 18)
    alone = sum(
        event.probability(np.zeros(1, int), low[None], high[None], 256, None, DOUBLE)[0]
        for event in events
    )
    assert EventStack(events).probability(low, high, 256, DOUBLE) == pytest.approx(alone, rel=1e-12)


def test_candidates_side_by_side_have_their_own_exits():
    normal, candidates = all_pairs([0.5, 1], 2), np.array([0.1, 2.0, 9.0])
    alone = [normal.last_exit(np.array([[3.0, z]]))[0] for z in candidates]
    np.testing.assert_allclose(normal.next_exits(np.array([[3.0]]), candidates), alone, rtol=1e-12)


def test_only_relabelled_families_share_a_form():
    def form(pairs, sides=2, variances=(1, 1, 1, 1), fractions=(0.5, 1)):
        return standard_form(*pairs_at_looks(pairs, variances, fractions), sides)

    star, turned = [(0, 1), (0, 2), (0, 3)], [(0, 2), (1, 2), (2, 3)]
    assert form(star) == form(turned)
    assert form(star, sides=1) != form(turned, sides=1)
    assert form(star, variances=UNEQUAL) != form(turned, variances=UNEQUAL)
    assert form(star) != form(star, fractions=(0.4, 1))
    # A triangle's correlations have the sizes of a star's, but no change of signs gives them.
    assert form(star) != form([(0, 1), (0, 2), (1, 2)])
