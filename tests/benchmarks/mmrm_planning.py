"""Long simulations of planned MMRM and two-slope trials.

Run as ``python tests/benchmarks/mmrm_planning.py errors``, or with ``power``, ``completers`` or
``replay``. Each prints a table.
"""

import sys
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

from planned_cases import (
    BY_INFORMATION,
    FALLBACKS,
    POWERED,
    differences_from_replay,
    mmrm,
    visits_scenario,
)

from seqmixed import Plan, Scenario, design, simulate

TRIALS = 20_000


def errors():
    """The family-wise error at a nominal 5%, when the arms are equal at the compared visit."""
    plan = Plan(mmrm(FALLBACKS), control="c", timing="information")
    early = {"c": [20] * 6, "a": [20, 22, 23, 22, 21, 20], "b": [20, 18, 17, 18, 19, 20]}
    cases = {
        "equal arms": {},
        "arms differ at early visits": {"means": early},
        "dropout by the last outcome": {"dropout_odds": 3},
    }
    for seed, (case, options) in enumerate(cases.items()):
        for subjects in (20, 50, 150):
            scenario = visits_scenario([0, 0, 0], subjects, **options)
            run = simulate(plan, scenario, BY_INFORMATION, TRIALS, seed=subjects + seed)
            error, mc_error = run.measures["family-wise error"]
            counts = {"failed": run.failed, "fallbacks": run.fallbacks}
            yield {
                "case": case,
                "subjects": subjects,
                "error": error,
                "mc_error": mc_error,
            } | counts


def power():
    """The integrated power beside the simulated."""
    for seed, (name, (plan, scenario, looks)) in enumerate(POWERED.items()):
        found = design(plan, scenario, looks)
        simulated, mc_error = simulate(plan, scenario, looks, TRIALS, seed).measures["power"]
        yield {
            "design": name,
            "computed": found.power,
            "simulated": simulated,
            "mc_error": mc_error,
        }


def completers():
    """One look at a nominal 1%, when an arm has few completers and 20 subjects in follow-up."""
    for arms, visits in ((2, 3), (2, 5), (3, 5), (2, 8)):
        for each in (4, 6, 8, 10, 15):
            scenario = Scenario(
                means=dict.fromkeys("cab"[:arms], [0] * (visits + 1)),
                visits=range(visits + 1),
                correlation=0.7,
                structure="ar1",
                subjects=each + 20,
                accrual=20 * arms / visits,
            )
            plan = Plan(mmrm(FALLBACKS, visits), control="c", alpha=0.01)
            run = simulate(plan, scenario, {"completers": [each * arms]}, 10_000, seed=each)
            row = {"arms": arms, "visits": visits, "completers an arm": each, "error": run.power}
            yield row | {"failed": run.failed, "fallbacks": run.fallbacks}


def replay():
    """Simulated trials, each made again by real looks."""
    futility = {"better": "higher", "futility": [0, 0.5], "spending": "pocock"}
    plan = Plan(mmrm(FALLBACKS), control="c", timing="information", **futility)
    scenario = visits_scenario([0, 2, 4], 30, dropout_odds=2, missed=0.05)
    run = simulate(plan, scenario, BY_INFORMATION, 200, seed=1)
    differing, largest = differences_from_replay(run)
    row = {"trials": run.trials, "power": run.power, "failed": run.failed}
    yield row | {"other decisions": differing, "largest difference in an estimate": largest}


if __name__ == "__main__":
    study = {study.__name__: study for study in (errors, power, completers, replay)}[sys.argv[1]]
    rows = []
    for row in study():
        rows.append(row)
        print(row, file=sys.stderr)
    print(pd.DataFrame(rows).to_string(index=False))
