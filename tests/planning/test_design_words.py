"""A design says what it was sized for, and does not guess at a pilot's visits."""

import pandas as pd
import pytest
from common import DATA, GROWTH, growth

from seqmixed import Model, Plan, Scenario, SeqmixedError, design, sample_size


def test_the_verdict_gives_the_power_of_the_goal():
    scenario = Scenario(means={"c": 0, "a": 1, "b": 2})
    found = sample_size(
        Plan(Model("y ~ arm", "arm"), control="c"), scenario, [1], 0.8, goal="a - c"
    )
    assert f"{found.power_each['a - c']:.1%} to reject a - c" in found.verdict


def test_a_scenario_of_another_size_than_the_plans_is_pointed_out():
    plan = Plan(GROWTH, control="c", total={"subjects": 24, "visits": list(range(10))})
    assert "the plan's total 48" in design(plan, growth([1, 2], 20), [9]).notes[0]
    assert not design(plan, growth([1, 2], 24), [9]).notes


def test_times_scattered_about_the_visits_are_not_taken_for_visits():
    pilot = pd.read_csv(DATA / "kidney.csv").round({"year": 2})
    fit = Model("egfr ~ arm * year", "arm", "year", "id").fit(pilot)
    with pytest.raises(SeqmixedError, match="give the planned visits"):
        Scenario.from_fit(fit)
    assert Scenario.from_fit(fit, visits=[0, 1, 2, 3]).visits == (0, 1, 2, 3)
