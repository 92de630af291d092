"""The chance that a first look has separation."""

import pytest
from robust_cases import EVENT_LOOKS, events, gee

from seqmixed import Model, Plan, Scenario, design, simulate
from seqmixed.planning.few_events import chance_of_separation, separation_notes
from seqmixed.planning.planned_trial import PlannedTrial

LOGISTIC = Plan(Model("y ~ arm", "arm", family="binomial"), control="c")


def test_it_is_binomial_for_one_visit():
    trial = PlannedTrial(LOGISTIC, Scenario(means={"c": 0.3, "a": 0.9}, subjects=20), [0.5, 1])
    expected = 1 - (1 - 0.3**10 - 0.7**10) * (1 - 0.9**10 - 0.1**10)
    assert chance_of_separation(trial) == pytest.approx(expected)
    assert any("about 37% of" in note for note in design(LOGISTIC, trial.scenario, [0.5, 1]).notes)


@pytest.mark.parametrize(("family", "last"), [("binomial", 0.1), ("poisson", 0.06)])
def test_it_is_the_share_of_simulated_trials_that_fail(family, last):
    given = Plan(gee(family), control="c"), events(family, [last] * 3, 45), EVENT_LOOKS[:1]
    failed = simulate(*given, 500, 1).failed / 500
    assert failed > 0.1
    assert chance_of_separation(PlannedTrial(*given)) == pytest.approx(failed, abs=0.05)


def test_enough_events_get_no_warning():
    plan, scenario = Plan(gee("binomial"), control="c"), events("binomial", [0.4] * 3)
    assert not list(separation_notes(PlannedTrial(plan, scenario, EVENT_LOOKS)))
