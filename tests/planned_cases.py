"""Planned trials with a mean for each visit, which tests and long simulations share."""

import numpy as np

from seqmixed import Futility, Model, Plan, Scenario, replay
from seqmixed.monitor.rules import NEVER

WEEKS = np.array([0, 2, 4, 6, 8, 12])
FALLBACKS = ["unstructured", "toeplitz", "ar1"]
BY_INFORMATION = {"information": [0.5, 0.75, 1]}
COLUMNS = {"arm": "arm", "time": "week", "subject": "id"}


def mmrm(covariance="unstructured", week=12, formula="chg ~ (base + arm) * C(week)", **options):
    return Model(formula, **COLUMNS, covariance=covariance, compare_at=week, **options)


def visits_scenario(effects, subjects=50, **options):
    """A baseline and five visits, entry over 36 weeks, and 20% dropout; arms c, a and b."""
    settings = {
        "means": {
            arm: 20 + effect * np.sqrt(WEEKS / 12)
            for arm, effect in zip("cab", effects, strict=False)
        },
        "visits": WEEKS,
        "sd": [4, 4.5, 5, 5.5, 6, 6],
        "correlation": 0.92,
        "structure": "exponential",
        "entry": 36,
        "dropout": 0.2,
    }
    return Scenario(subjects=subjects, **(settings | options))


def kidney(chronic, subjects, **options):
    """The treated arm drops by 2 in its first quarter of a year, and then declines more slowly."""
    years = np.array([0, 0.25, 0.5, 1, 1.5, 2, 2.5, 3])
    treated = (
        50 - 3 * years - 2 * np.minimum(years / 0.25, 1) + chronic * np.maximum(years - 0.25, 0)
    )
    settings = {"cov_re": [[100, 2], [2, 6]], "scale": 16, "entry": 2, "dropout": 0.15} | options
    return Scenario(None, subjects, years, means={"c": 50 - 3 * years, "a": treated}, **settings)


def two_slope(window):
    return Model.from_template("two-slope", outcome="egfr", knot=0.25, window=window, **COLUMNS)


CLDA = Model.from_template("clda", outcome="y", compare_at=12, **COLUMNS)
STRAIGHT = Model("egfr ~ arm * week", **COLUMNS)
ONE_SIDED = {"control": "c", "sides": 1, "alpha": 0.025, "timing": "information"}
POWERED = {
    "three-arm MMRM, 60 an arm": (
        Plan(mmrm(), control="c", timing="information"),
        visits_scenario([0, 2, 3.4], 60),
        BY_INFORMATION,
    ),
    "two-arm MMRM, 25 an arm, with futility": (
        Plan(mmrm(FALLBACKS), futility=Futility(bounds=[0]), **ONE_SIDED),
        visits_scenario([0, 5], 25),
        {"completers": [24, 40]},
    ),
    "MMRM, 1:2, piecewise accrual, dropout by the last outcome": (
        Plan(mmrm(), **ONE_SIDED),
        visits_scenario(
            [0, 3], 50, ratio=[1, 2], entry=None, accrual={0: 2, 10: 5}, dropout_odds=2
        ),
        BY_INFORMATION,
    ),
    "cLDA, covariance by arm but pooled in the model": (
        Plan(CLDA, **ONE_SIDED),
        visits_scenario([0, 3.2], 70, sd={"c": [4, 4, 4, 5, 5, 5], "a": [4, 5, 6, 6, 7, 7]}),
        BY_INFORMATION,
    ),
    "two slopes, chronic slope": (
        Plan(two_slope((0.25, 3)), **ONE_SIDED),
        kidney(1.2, 110),
        BY_INFORMATION,
    ),
    "two slopes, total slope": (
        Plan(two_slope((0, 3)), control="c", spending="pocock"),
        kidney(2.2, 100),
        [3, 4, 5],
    ),
    "one straight line fitted to two slopes": (
        Plan(STRAIGHT, **ONE_SIDED),
        kidney(1.6, 110),
        [3, 5],
    ),
}


def differences_from_replay(run):
    """How many of a simulation's trials `replay` decides otherwise, and the largest gap in an
    estimate. The trials must fit in one batch."""
    batch, differing, largest = run._job.batch(0), 0, 0.0
    outcomes = batch.outcomes
    for number in np.flatnonzero(outcomes.stop < NEVER):
        data = run._job.simulator.frame(batch, number)
        trial = replay(run.plan, data, run.looks, by="date")
        table = trial.table()
        same = len(trial.looks) == outcomes.stop[number] + 1
        for contrast, (_, rows) in enumerate(table.groupby("contrast", sort=False)):
            for decision, at in (("reject", outcomes.rejected_at), ("futile", outcomes.futile_at)):
                made = min(rows.look[rows.decision == decision] - 1, default=NEVER)
                same &= made == at[number, contrast]
            closed = outcomes.rejected_at[number, contrast], outcomes.futile_at[number, contrast]
            last = rows[rows.look == min(*closed, outcomes.stop[number]) + 1]
            largest = max(largest, *abs(last.estimate - outcomes.estimate[number, contrast]))
        differing += not same
    return differing, largest
