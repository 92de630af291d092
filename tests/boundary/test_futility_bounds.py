"""Looks that have no futility bound."""

import json

import numpy as np
import pytest
from scipy import stats

from seqmixed import Futility, Plan, SeqmixedError, Trial, boundaries, read_plan

ONE_SIDED = {"control": "c", "sides": 1, "alpha": 0.025}


@pytest.mark.parametrize("binding", [False, True])
@pytest.mark.parametrize("second", [0.5001, 0.52, 0.6, 0.9])
@pytest.mark.parametrize("first", [0.05, 0.15])
def test_no_beta_spent_means_no_bound(first, second, binding):
    rule = Futility(beta=0.2, spending=[first, first, 0.2], binding=binding)
    found = boundaries([0.5, second, 1], futility=rule)
    assert found.lower[1] == -np.inf
    assert stats.norm.cdf(found.lower[0] - found.drift * 0.5**0.5) == pytest.approx(first)


def test_a_trial_is_not_futile_at_a_look_that_spends_no_beta():
    rule = Futility(beta=0.2, spending=[0.15, 0.15, 0.2])
    trial = Trial(Plan(**ONE_SIDED, fractions=[0.5, 0.52, 1], futility=rule))
    trial.look({"a - c": (2 * 0.5**-0.5, 0.5**-0.5)}, fraction=0.5)
    row = trial.look({"a - c": (-3, 0.52**-0.5)}, fraction=0.52).table().iloc[0]
    assert row.decision == "continue"
    assert np.isnan(row.futility_bound)


def test_a_binding_bound_at_the_second_look_alone_keeps_the_level():
    t = np.array([1 / 3, 2 / 3, 1])
    found = boundaries(t, futility=Futility(bounds=[-np.inf, 0.5], binding=True))
    assert found.lower[:2].tolist() == [-np.inf, 0.5]
    correlation = np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t))
    last_exit = stats.multivariate_normal(cov=correlation, seed=1).cdf(
        [*found.upper[:2], 10], lower_limit=[-10, 0.5, found.upper[2]]
    )
    assert found.alpha_spent[1] + last_exit == pytest.approx(0.025, abs=3e-5)


def test_computed_bounds_can_be_given_back_as_fixed_ones():
    rule = Futility(beta=0.2, spending=[0, 0.1, 0.2], binding=True)
    first = boundaries([0.3, 0.6, 1], futility=rule)
    again = boundaries([0.3, 0.6, 1], futility=Futility(bounds=first.lower[:2], binding=True))
    assert first.lower[0] == -np.inf
    assert again.upper == pytest.approx(first.upper)


def test_no_bound_goes_through_a_plan_file_and_a_record(tmp_path):
    text = 'version = 1\n[plan]\ncontrol = "c"\nsides = 1\nalpha = 0.025\nfutility = [-inf, 0]\n'
    (tmp_path / "plan.toml").write_text(text)
    plan, path = read_plan(tmp_path / "plan.toml"), tmp_path / "trial.json"
    assert plan == Plan(**ONE_SIDED, futility=[-np.inf, 0])
    assert "z = none, 0" in str(plan.futility)
    trial = Trial(plan)
    assert not trial.look({"a - c": (-9, 2)}, fraction=0.3).ended
    trial.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert Trial.load(path).plan == Trial.load(path, plan=plan).plan
    assert Trial.load(path).look({"a - c": (-1, 1)}, fraction=0.6).table().decision[0] == "futile"


@pytest.mark.parametrize("bound", [np.inf, np.nan, None, "none", -99])
def test_other_ways_to_write_no_bound_are_told_the_right_one(bound):
    with pytest.raises(SeqmixedError, match="give -inf"):
        Futility(bounds=[bound, 0])
