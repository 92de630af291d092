import numpy as np
import pytest
from common import MEANS, chick_plan, chicks, reference
from numpy.testing import assert_allclose
from scipy import stats

from seqmixed import Futility, Plan, Scenario, SeqmixedError, Trial, boundaries, replay

CASES = [(case, trial) for case in reference("rpact")["cases"] for trial in case.get("trials", [])]


@pytest.mark.parametrize(("case", "expected"), CASES)
def test_stage_wise_inference_agrees_with_rpact(case, expected):
    rule = Futility(bounds=case["bounds"], binding=case["binding"]) if "bounds" in case else None
    trial = Trial(Plan(control="c", alpha=0.025, sides=1, spending=case["spending"], futility=rule))
    for t, z in zip(case["fractions"], expected["z"], strict=False):
        trial.look({"a - c": (z / t**0.5, t**-0.5)}, fraction=t)
    row = trial.final_estimates().table().iloc[0]
    assert row.p_value == pytest.approx(expected["p_value"], abs=1e-6)
    assert_allclose([row.lower, row.adjusted, row.upper], expected["estimates"], atol=1e-4)


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_non_inferiority_at_the_first_look_gives_the_ordinary_interval(better):
    data = Scenario(means={"c": 0, "a": 0}, subjects=15).generate(1)
    trial = Trial(Plan(MEANS, control="c", alpha=0.025, sides=1, better=better, margin=2, total=60))
    assert "non-inferior" in trial.look(data).verdict
    row = trial.final_estimates().table().iloc[0]
    test = stats.ttest_ind(data.y[data.arm == "a"], data.y[data.arm == "c"])
    assert_allclose([row.lower, row.upper], test.confidence_interval())
    assert row.adjusted == pytest.approx(row.estimate)


def test_two_sided_inference_is_symmetric():
    rows = []
    for sign in (1, -1):
        trial = Trial(Plan(control="c", spending="pocock"))
        trial.look({"a - c": (sign * 1.0, 1)}, fraction=0.5)
        trial.look({"a - c": (sign * 1.8, 0.5**0.5)}, final=True)
        rows.append(trial.final_estimates().table().iloc[0])
    up, down = rows
    assert (up.lower, up.adjusted, up.p_value) == pytest.approx(
        (-down.upper, -down.adjusted, down.p_value)
    )
    assert up.p_value == pytest.approx(trial.table().p_value[1])


def test_the_bootstrap_bias_has_its_closed_form():
    """A second arm that never rejects leaves the bias of a two-look test of the first."""
    trial = Trial(Plan(control="c", sides=1, alpha=0.025, spending="pocock", procedure="stop"))
    trial.look({"a - c": (2.7, 1), "b - c": (-9, 1)}, fraction=0.5)
    upper = boundaries([0.5, 1], spending="pocock", correlation=[[1, 0.5], [0.5, 1]]).upper[0]
    bias = 0.5 * stats.norm.pdf(upper - 2.7)
    assert_allclose(trial.final_estimates().table().bias, [bias, bias / 2], atol=2e-3)


def test_an_overrun_leaves_the_decision(tmp_path):
    trial = replay(chick_plan(contrasts=["protein40 - control"]), chicks(), [10, 16, 21])
    before = trial.table()
    assert len(before) == 1
    later = trial.overrun(chicks()).table().iloc[0]
    assert later.estimate == pytest.approx(3.254976)
    assert later.p_value == pytest.approx(2 * stats.t.sf(3.254976 / 1.305297, 45.6745), rel=1e-4)
    trial.save(tmp_path / "trial.json")
    loaded = Trial.load(tmp_path / "trial.json")
    assert loaded.table().equals(before)
    assert "the decision stands" in str(loaded)
    assert loaded.verify([chicks(10), chicks()]).verified
    with pytest.raises(SeqmixedError, match="analysed already"):
        trial.overrun(chicks())


def test_final_estimates_wait_for_the_end_and_conditional_power_for_a_design():
    trial = Trial(chick_plan())
    trial.look(chicks(4))
    with pytest.raises(SeqmixedError, match="needs a trial that has ended"):
        trial.final_estimates()
    with pytest.raises(SeqmixedError, match="Give total as a design"):
        trial.conditional_power()
    assert np.isfinite(trial.table().lower).all()


def test_an_omnibus_trial_takes_an_overrun():
    trial = replay(chick_plan(contrasts="omnibus"), chicks(), [10, 21])
    expected = replay(trial.plan, chicks(), [21]).table().statistic[0]
    assert trial.overrun(chicks()).table().statistic[0] == pytest.approx(expected)
