"""SCPRT designs against Wang, Yuan and Tan (2016), closed forms and simulation."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import seqmixed
from seqmixed import SeqmixedError
from seqmixed.methods.scprt.design import scprt_design
from seqmixed.methods.scprt.simulation import simulate_scprt

PUBLISHED = json.loads((Path(__file__).parents[1] / "data" / "published.json").read_text())
WANG = PUBLISHED["wang_yuan_tan_2016"]
BHAT_TIMES = [0.137, 0.189, 0.309, 0.434, 0.605, 0.779, 1]
BHAT = scprt_design(BHAT_TIMES, coefficient=3.068, alpha=0.05)


def equal(looks):
    return np.arange(1, looks + 1) / looks


def check(found, printed, recomputed, table):
    assert found == pytest.approx(printed, abs=WANG[table]["abs_tol"])
    assert found == pytest.approx(recomputed, abs=1e-5)


def test_coefficients():
    for rho, looks, printed, recomputed, tolerance in WANG["table_1_a"]["rows"]:
        found = seqmixed.scprt_coefficient(equal(looks), rho)
        assert found == pytest.approx(printed, abs=tolerance)
        assert found == pytest.approx(recomputed, abs=1e-4)


def test_coefficients_that_are_printed_wrongly():
    exact = [4.775, 5.394, 5.749, 5.996, 6.181, 6.330, 6.452, 6.555, 6.645]
    found = [scprt_design(equal(looks), discordance=0.001).coefficient for looks in range(2, 11)]
    assert found == pytest.approx(exact, abs=6e-4)
    assert scprt_design(equal(8), discordance=0.06).coefficient == pytest.approx(2.4975, abs=1e-4)


@pytest.mark.parametrize("row", range(14))
def test_level_and_power_with_equal_looks(row):
    levels, powers = WANG["table_2"]["rows"][row], WANG["table_4"]["rows"][row]
    assert levels[:2] == powers[:2]
    designs = [
        scprt_design(equal(looks), coefficient=a, alpha=0.05, drift=0.18 * math.sqrt(50 * looks))
        for looks, a in enumerate(levels[1], 2)
    ]
    check([design.type_i_error for design in designs], *levels[2:], "table_2")
    check([design.power for design in designs], *powers[2:], "table_4")


@pytest.mark.parametrize(("table", "column"), [("table_3", "alpha_spent"), ("table_5", "power")])
def test_rejections_by_unequal_look(table, column):
    for _, sizes, a, printed, recomputed in WANG[table]["rows"]:
        design = scprt_design(np.divide(sizes, 100), coefficient=a, alpha=0.05, drift=2.5)
        check(design.table()[column].tolist(), printed, recomputed, table)


def test_bhat_boundaries_and_stop():
    for side, printed, recomputed in WANG["bhat_boundaries"]["rows"]:
        check(getattr(BHAT, f"{side}_s").tolist(), printed, recomputed, "bhat_boundaries")
    assert BHAT.upper[5] == pytest.approx(2.616, abs=5e-4)
    assert BHAT.upper[5] < 2.820
    assert BHAT.upper_s[5] < 2.820 * math.sqrt(0.779) == pytest.approx(2.489, abs=5e-4)


def test_bhat_discordance():
    assert BHAT.discordance == pytest.approx(0.0287, abs=5e-5)
    assert scprt_design(BHAT_TIMES, discordance=0.03).coefficient == pytest.approx(3.027, abs=5e-4)
    assert BHAT.null.summed_discordance == pytest.approx(0.0174, abs=5e-5)
    assert BHAT.null.discordance == pytest.approx(0.0036, abs=5e-5)
    assert BHAT.max_discordance == pytest.approx(0.0092, abs=5e-5)


@pytest.mark.parametrize(("boundary", "expected"), [(1.96, 0.870), (1.645, 0.964)])
def test_bhat_conditional_power(boundary, expected):
    found = seqmixed.conditional_power(2.82, 0.779, boundary=boundary, effect=0, information=1)
    assert found == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize(
    ("rho", "summed", "actual"),
    [(0.02, 0.0105, 0.002), (0.03, 0.0162, 0.003), (0.05, 0.0285, 0.0055), (0.1, 0.062, 0.013)],
)
def test_mean_discordance_hardly_depends_on_the_looks(rho, summed, actual):
    # The reference values are round figures for all numbers of looks.
    for looks in (2, 5, 10):
        null = scprt_design(equal(looks), discordance=rho, alpha=0.05).null
        assert null.summed_discordance == pytest.approx(summed, rel=0.1)
        assert null.discordance == pytest.approx(actual, rel=0.2)


def test_two_looks_have_closed_forms():
    design = scprt_design([0.3, 1], discordance=0.04, drift=2)
    assert design.coefficient == pytest.approx(stats.norm.isf(0.04) ** 2 / 2)
    expected = stats.norm.sf(design.upper_s[0], 0.3 * 1.2, math.sqrt(0.3 * 0.7))
    assert design.conditional_discordance(1.2) == pytest.approx(expected)


@pytest.mark.parametrize("times", [BHAT_TIMES, [0.01, 0.5, 0.99, 1]])
def test_discordance_is_the_average_of_the_conditional_one(times):
    design = scprt_design(times, discordance=0.05)

    def weighted(end):
        return design.conditional_discordance(end) * stats.norm.pdf(end, 1.1)

    centre = design.upper[-1]
    total = quad(weighted, -7, centre)[0] + quad(weighted, centre, 9)[0]
    assert design.at(1.1).discordance == pytest.approx(total, rel=1e-6)


def test_the_reported_maxima_are_maxima():
    grid = BHAT.upper[-1] + np.array([-20, -2, -0.1, 0, 0.1, 2, 18])
    assert max(BHAT.at(drift).discordance for drift in grid) == pytest.approx(BHAT.max_discordance)
    assert max(map(BHAT.conditional_discordance, grid)) == pytest.approx(BHAT.discordance)


def test_calibration_gives_alpha_and_keeps_the_discordance():
    plain, exact = (scprt_design(equal(5), discordance=0.2, calibrate=c) for c in (False, True))
    assert plain.type_i_error > 0.035
    assert f"true level is {plain.type_i_error:.4g}" in " ".join(plain.summary().split())
    assert exact.type_i_error == pytest.approx(0.025, abs=1e-9)
    assert exact.power == pytest.approx(0.9)
    assert exact.conditional_discordance(exact.upper[-1]) == pytest.approx(0.2)
    shape = seqmixed.boundaries(equal(5), shape="scprt(0.2)", calibrate=True)
    np.testing.assert_allclose([exact.lower, exact.upper], [shape.lower, shape.upper])


@pytest.mark.parametrize(
    "design", [BHAT, scprt_design(equal(3), discordance=0.2, calibrate=True)], ids=["bhat", "wide"]
)
def test_simulation_agrees_with_integration(design):
    result = simulate_scprt(design, trials=300_000, seed=1)
    exact = design.curtailing().comparison.loc["scprt"].to_dict()
    exact["summed_discordance_null"] = design.null.summed_discordance
    exact["max_discordance"] = design.max_discordance
    assert exact.keys() == result.measures.keys()
    for name, (value, error) in result.measures.items():
        assert value == pytest.approx(exact[name], abs=4 * error), name
    assert result.rejected == pytest.approx(design.alternative.rejected, abs=0.003)
    assert result.rejected_null == pytest.approx(design.null.rejected, abs=0.0015)


def test_curtailing_stops_at_its_conditional_power():
    rule = BHAT.curtailing(certainty=0.8)
    t = rule.fractions[:-1]

    def power(z, drift):
        return stats.norm.sf(BHAT.upper[-1], z[:-1] * np.sqrt(t) + drift * (1 - t), np.sqrt(1 - t))

    assert power(rule.upper, 0) == pytest.approx(0.8)
    assert power(rule.lower, BHAT.drift) == pytest.approx(0.2)
    assert rule.table().power_at_upper[:-1].tolist() == pytest.approx(power(BHAT.upper, 0))
    assert rule.table().power_at_lower[:-1].tolist() == pytest.approx(power(BHAT.lower, BHAT.drift))


def test_curtailing_behaves_as_simulated_paths_do():
    rule = BHAT.curtailing(certainty=0.8)
    steps = np.random.default_rng(1).normal(size=(200_000, 7)) * np.diff([0, *BHAT_TIMES]) ** 0.5
    z = steps.cumsum(axis=1) / np.sqrt(BHAT_TIMES)
    stop = ((z < rule.lower) | (z > rule.upper)).argmax(axis=1)
    rejects = z[np.arange(len(z)), stop] > rule.upper[stop]
    found = rule.comparison.loc["curtailing"]
    assert found.type_i_error == pytest.approx(rejects.mean(), abs=0.002)
    assert found.average_fraction_null == pytest.approx(rule.fractions[stop].mean(), abs=0.002)
    reversed_ = rejects != (z[:, -1] > rule.upper[-1])
    assert found.discordance_null == pytest.approx(reversed_.mean(), abs=4e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fractions": [1]}, "needs interim looks"),
        ({"fractions": [0.3, 0.8]}, "last one at 1"),
        ({"fractions": [40, 100]}, "Divide counts"),
        ({"discordance": 0.6}, "discordance must be"),
        ({"discordance": 0.02, "coefficient": 3}, "not both"),
        ({"coefficient": -1}, "coefficient must be"),
        ({"power": 0.8, "drift": 2}, "not both"),
        ({"power": 0.01}, "power must be"),
        ({"drift": -1}, "drift must be"),
        ({"alpha": 5}, "alpha must be"),
        ({"fractions": [0.001, 1], "discordance": 0.49, "calibrate": True}, "cannot be calibrated"),
        ({"calibrate": "yes"}, "true or false"),
    ],
)
def test_bad_designs(options, message):
    with pytest.raises(SeqmixedError, match=message):
        scprt_design(**{"fractions": [0.5, 1]} | options)


def test_bad_follow_ups():
    with pytest.raises(SeqmixedError, match="must come from scprt_design"):
        simulate_scprt([0.5, 1])
    with pytest.raises(SeqmixedError, match="certainty must be a number above 0.5"):
        BHAT.curtailing(certainty=0.2)


def test_results_pickle():
    for result in (BHAT, BHAT.curtailing(), simulate_scprt(BHAT, trials=100, seed=1)):
        assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
