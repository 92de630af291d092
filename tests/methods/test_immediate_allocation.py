"""The allocation rules for immediate responses."""

import pickle

import numpy as np
import pandas as pd
import pytest

from seqmixed.errors import SeqmixedError
from seqmixed.methods.allocation.design import allocation_design
from seqmixed.methods.allocation.simulation import simulate_allocation

COLUMNS = {"outcome": "y", "arm": "arm", "control": "old"}
SINGLE = ["robbins-siegmund", "siegmund", "louis"]
SYMMETRIC = {"sd": 1, "effect": 0.5, "margin": 0.5, "alpha": 0.05, "power": 0.95}
GROUPS = {"sd": 1, "subjects": 20, "stages": 4, "shape": "pocock", "alpha": 0.05, "sides": 2}


def rows(arm, control, difference, stage=1):
    """Constant responses, with the arms interleaved."""
    place = np.concatenate([np.arange(arm) / arm, np.arange(control) / control])
    treated = (np.arange(arm + control) < arm)[np.argsort(place, kind="stable")]
    columns = {"arm": np.where(treated, "new", "old"), "y": 7 + difference * treated}
    return pd.DataFrame(columns).assign(stage=stage)


def goes_to_control(rule, n, m, difference):
    """Rules 4.1.2 to 4.1.4 in their own terms, with Louis's share given to the right arm."""
    z = m * n / (m + n) * difference
    if rule == "robbins-siegmund":
        return z / (1.5 * np.log(19)) < (n - m) / (m + n)
    if rule == "siegmund":
        g, h = (1 + 20 / np.sqrt(2) * max(d, 0) for d in (difference, -difference))
        return m / n < np.sqrt(h / g)
    ratio = np.exp(z)
    return m / (m + n) < np.sqrt(ratio + 5) / (np.sqrt(5 * ratio + 1) + np.sqrt(ratio + 5))


@pytest.mark.parametrize("rule", SINGLE)
def test_next_subject(rule):
    design = allocation_design(rule, **SYMMETRIC)
    for n, m in [(3, 9), (6, 8), (7, 7), (8, 7), (9, 6), (10, 4)]:
        for difference in (-0.7, -0.15, 0.1, 0.6):
            found = design.allocate(rows(n, m, difference), **COLUMNS)
            assert found.next_subjects["old"] == goes_to_control(rule, n, m, difference)
            assert found.table()["statistic"].iloc[-1] == pytest.approx(
                m * n / (m + n) * difference
            )


def test_a_tie_is_randomised_and_the_floor_overrides_the_rule():
    tied = allocation_design("louis", **SYMMETRIC).allocate(rows(3, 3, 0), **COLUMNS)
    assert tied.next_subjects == pytest.approx({"new": 0.5, "old": 0.5})
    assert "randomise" in tied.summary()
    for floor, control in [(0.1, 0), (0.4, 1)]:
        design = allocation_design("siegmund", **SYMMETRIC, floor=floor)
        assert design.allocate(rows(8, 4, 0.6), **COLUMNS).next_subjects["old"] == control


@pytest.mark.parametrize(("difference", "decision"), [(-3, "reject"), (3, "not rejected")])
def test_the_first_crossing_ends_the_trial(difference, decision):
    options = SYMMETRIC | {"sd": 3, "effect": -1.5, "margin": 1.5, "better": "lower"}
    found = allocation_design("louis", **options).allocate(rows(8, 8, difference), **COLUMNS)
    found = pickle.loads(pickle.dumps(found))
    last = found.table().iloc[-1]  # 6 x 6 / 12 is the first information above log 19
    assert (found.decision, found.next_subjects) == (decision, {})
    assert (last["subjects_arm"], last["subjects_control"]) == (6, 6)
    assert last["estimate"] == pytest.approx(difference) and "4 responses" in found.notes[0]


@pytest.mark.parametrize("difference", [0.6, -0.6])
def test_zoubeidi_takes_the_most_uneven_split_expected_to_reach_the_boundary(difference):
    design = allocation_design("zoubeidi", **GROUPS)
    found = design.allocate(rows(20, 20, difference), **COLUMNS, stage="stage")
    fewer = found.next_subjects["old" if difference > 0 else "new"]
    assert sum(found.next_subjects.values()) == 40 and fewer < 20

    def expected(k):
        return 0.6 * (np.sqrt(10) + np.sqrt(k * (40 - k) / 40)) / np.sqrt(2)

    assert expected(fewer - 1) < design.table()["boundary"][1] <= expected(fewer)


def test_groups_have_equal_weight_and_a_weak_lead_splits_equally():
    design = allocation_design("zoubeidi", **GROUPS)
    data = pd.concat([rows(20, 20, 0.3), rows(30, 10, -0.1, stage=2)])
    found = design.allocate(data, **COLUMNS, stage="stage")
    expected = (0.3 * np.sqrt(10) - 0.1 * np.sqrt(7.5)) / np.sqrt(2)
    assert found.table()["statistic"][1] == pytest.approx(expected)
    assert found.next_subjects == {"new": 20, "old": 20}
    data = pd.concat([data, rows(20, 20, 0, stage=3), rows(20, 20, 0, stage=4)])
    assert design.allocate(data, **COLUMNS, stage="stage").decision == "not rejected"


@pytest.mark.parametrize("rule", [*SINGLE, "pairwise"])
def test_level_and_power_one_at_a_time(rule):
    design = allocation_design(rule, sd=2, effect=1.2, alpha=0.05)
    null, alternative = (simulate_allocation(design, e, trials=12_000, seed=1) for e in (0, 1.2))
    assert 0.033 < null.power < 0.05  # overshoot makes an SPRT conservative
    assert 0.9 < alternative.power < 0.93


@pytest.mark.parametrize("options", [{}, {"sides": 1, "shape": "obf", "floor": 0}])
def test_level_in_groups(options):
    design = allocation_design("zoubeidi", **(GROUPS | options))
    found = simulate_allocation(design, 0, trials=200_000, seed=1)
    assert np.mean(found.sizes[:, 0] != found.sizes[:, 1]) > 0.02
    assert found.power == pytest.approx(0.05, abs=0.0017)  # 3.5 standard errors


@pytest.mark.parametrize("rule", [*SINGLE, "zoubeidi"])
def test_fewer_subjects_get_the_inferior_arm_but_more_are_needed(rule):
    options = GROUPS if rule == "zoubeidi" else SYMMETRIC
    adaptive, equal = (
        simulate_allocation(allocation_design(name, **options), -0.5, seed=2)
        for name in (rule, "pairwise")
    )
    arm, control = adaptive.sizes.T
    assert adaptive.measures["subjects on the inferior arm"][0] == pytest.approx(arm.mean())
    assert adaptive.measures["RD"][0] == pytest.approx(
        (control - arm).sum() / (control + arm).sum()
    )
    assert arm.mean() < 0.97 * equal.sizes[:, 0].mean() and adaptive.subjects > equal.subjects


def test_monte_carlo_errors_match_the_spread_between_runs():
    design = allocation_design("zoubeidi", **GROUPS)
    runs = [simulate_allocation(design, 0.5, trials=500, seed=seed).table() for seed in range(150)]
    by_measure = pd.concat(runs).groupby("measure")
    np.testing.assert_allclose(by_measure["mc_error"].mean(), by_measure["value"].std(), rtol=0.2)


def allocated(data, **options):
    return allocation_design("louis", **SYMMETRIC).allocate(data, **COLUMNS, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: allocation_design("lewis", sd=1), "Did you mean 'louis'"),
        (lambda: allocation_design("louis(0.5)", sd=1, effect=1), "above 1"),
        (lambda: allocation_design("zoubeidi(2)", **GROUPS), "takes no parameter"),
        (lambda: allocation_design("zoubeidi", **GROUPS, effect=1), "takes no effect"),
        (lambda: allocation_design("louis", **SYMMETRIC, stages=3), "takes no stages"),
        (lambda: allocation_design("louis", sd=1), "effect must be"),
        (lambda: allocation_design("louis", sd=1, effect=-1), "sign against better"),
        (lambda: allocation_design("louis", **SYMMETRIC, floor=0.6), "floor must be"),
        (lambda: allocated(rows(3, 3, 0), stage="stage"), "only for one"),
        (lambda: allocated(rows(3, 3, 0).assign(arm="old")), "compares two arms"),
        (lambda: allocated(rows(20, 20, 0).sort_values("arm")), "sorted by arm"),
        (lambda: simulate_allocation("louis", 0), "must come from allocation_design"),
    ],
)
def test_errors(call, message):
    with pytest.raises(SeqmixedError, match=message):
        call()
