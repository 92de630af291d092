import numpy as np
import pytest
from common import GROWTH, growth, within_error
from scipy.stats import norm

from seqmixed import Allocation, Plan, Trial, simulate
from seqmixed.monitor.allocation import Position, split_cohort

RULES = ["pairwise", "efficient", "best", "anscombe"]


def example(slope):
    """Cerutti (1998), example 4.4.1."""
    return growth(
        [1, slope], 120, visits=range(20), cov_re=[[1, 0.7], [0.7, 1]], entry={0: 20, 2: 50, 5: 50}
    )


def plan_for(rule, **options):
    return Plan(
        GROWTH,
        control="c",
        better="higher",
        spending="pocock",
        timing="information",
        allocation=rule,
        **options,
    )


@pytest.mark.parametrize(
    ("rule", "power", "subjects", "inferior"),
    [
        ("pairwise", 69.4, 187.9, 94.0),
        ("efficient", 62.2, 197.6, 66.5),
        ("best", 58.8, 197.3, 60.3),
        ("anscombe", 56.4, 197.7, 65.7),
    ],
)
def test_ceruttis_table_4_9(rule, power, subjects, inferior):
    plan = plan_for(rule, statistic="increment", inference="normal")
    run = simulate(plan, example(1.42), [2, 5, 24], 2000, seed=1, known_variances=True)
    within_error(run, "power", power / 100, errors=1, slack=0.03)
    assert run.measures["subjects"][0] == pytest.approx(subjects, rel=0.06)
    assert run.measures["subjects on the inferior arm"][0] == pytest.approx(inferior, rel=0.06)
    ratio = 1 - 2 * run.measures["subjects on the inferior arm"][0] / run.measures["subjects"][0]
    assert run.measures["criterion RD"][0] == pytest.approx(ratio, abs=1e-9)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("statistic", ["cumulative", "increment"])
def test_the_level_and_the_coverage_hold_under_every_rule(rule, statistic):
    scenario = growth([1, 1], 45, visits=range(5), entry={0: 1, 3: 1, 6: 1})
    run = simulate(plan_for(rule, statistic=statistic), scenario, [3, 6, 10], 3000, seed=2)
    within_error(run, "power", 0.05, errors=3)
    assert run.measures["coverage"][0] > 0.95 - 3 * run.measures["coverage"][1]


def position(lead, before, subjects, levels=(0.01, 0.02)):
    """Two looks at two arms, with one unit of information a subject."""
    sizes = np.array([[10, 10], subjects], dtype=float)
    joint = np.einsum("jka,ab->jakb", 1 / np.maximum(sizes[:, None], sizes), np.eye(2))[None]
    benefit, both = np.array([[[0, before], [0, lead]]]), np.ones((1, 2), bool)
    return Position(benefit, joint, sizes[1:], both, np.ones(1), np.array([levels]), 0.05, 2, 0)


@pytest.mark.parametrize("subjects", [(30, 30), (20, 45), (50, 15)])
@pytest.mark.parametrize("lead", [-0.9, -0.35, -0.05, 0.3, 0.42, 1.0])
def test_the_efficient_rule_solves_its_problem(lead, subjects):
    """Search all splits for the one that most favours the leader and meets condition 4.3.6."""
    control, arm = subjects
    now = control * arm / (control + arm)
    increment = abs(lead * now - 0.2 * 5) / (now - 5) ** 0.5
    needed = max(increment + norm.isf(0.03 / 0.98 / 2) - norm.isf(0.01 / 0.99 / 2), 0)
    splits = np.arange(100, 901) / 10
    gain = (control + 100 - splits) * (arm + splits) / (control + arm + 100) - now
    enough = splits[gain * lead**2 >= needed**2]
    best = splits[gain.argmax()] if not len(enough) else enough.max() if lead > 0 else enough.min()
    assert split_cohort(Allocation(floor=0.1), position(lead, 0.2, subjects), 100)[
        0, 1
    ] == pytest.approx(best, abs=0.6)


@pytest.mark.parametrize("rule", ["efficient-twice", "efficient-fixed-control"])
def test_the_three_arm_conjectures_spare_the_worst_arm(rule):
    scenario = growth([1, 1.7, 0.6], 45, visits=range(5), entry={0: 1, 3: 1, 6: 1})
    run = simulate(
        plan_for(Allocation(rule, floor=0.15), procedure="stop"), scenario, [3, 6, 10], 300, seed=3
    )
    assert run.measures["criterion RD"][0] > 0.03
    assert "a conjecture" in " ".join(str(run).split())


def test_a_live_trial_splits_a_cohort_as_the_simulator_does():
    scenario = growth([1, 1.2], 54, visits=range(5), entry={0: 24, 3: 30})
    run = simulate(plan_for("efficient"), scenario, [3, 10], 12, seed=4)
    splits = set()
    for number in range(12):
        data, trial = run.data(number), Trial(run.plan)
        if not trial.look(data[(data.date <= 3) & (data.entry < 3)]).ended:
            placed = data[(data.entry == 3) & (data.time == 0)].groupby("arm", observed=True).size()
            assert list(trial.allocate(60)) == list(placed)
            splits.add(tuple(placed))
    assert len(splits) > 2
