"""Long simulations of robust inference, and of binary and count outcomes.

Run as ``python tests/benchmarks/robust_rates.py errors``, or with ``default``, ``events``,
``score``, ``power``, ``speed`` or ``warnings``. Each prints a line for each of its settings,
or for those whose numbers (from 0) follow the name.
"""

import statistics
import sys
import time
from collections import Counter
from functools import partial
from itertools import product
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from planned_cases import BY_INFORMATION, FALLBACKS, mmrm, visits_scenario
from robust_cases import BEND, EVENT_LOOKS, MMRM, NULLS, ROBUST, UNEQUAL, events, gee, slopes

from seqmixed import Model, Plan, Scenario, Trial, design, simulate

TRIALS = 20_000
DEFAULT = ROBUST.replace(inference="kenward-roger")


def percent(run):
    return round(100 * run.power, 2)


def rejections(seed, *given, trials=TRIALS):
    """The percentage of trials with any rejection."""
    run = simulate(*given, trials, seed)
    return {"rejected": percent(run), "failed": run.failed}


def nulls(plan):
    """Normal outcomes whose means are the same in all arms, at a nominal 5%."""
    found = {name: (plan, *slopes(**options)) for name, options in NULLS.items()}
    found["common bend"] = plan, *slopes(**BEND)
    found["common bend, MMRM, one look"] = plan.replace(model=MMRM), slopes(**BEND)[0], [6]
    return found


def event_nulls(inference):
    """AR(1) outcomes under an exchangeable working correlation, at a nominal 5%."""
    estimands = {
        "slope": {"formula": "y ~ arm * t", "compare_at": None},
        "mean over the visits": {"compare_at": [1, 2, 3, 4]},
        "last visit": {},
    }
    found = {}
    for subjects, estimand, family in product((40, 150), estimands, ("binomial", "poisson")):
        plan = Plan(gee(family, "compound-symmetry", **estimands[estimand]), control="c")
        plan = plan.replace(inference=inference)
        scenario = events(family, [0.4 if family == "binomial" else 2] * 3, subjects)
        found[f"{family}, {subjects} an arm, {estimand}"] = plan, scenario, EVENT_LOOKS
    plan, *rest = found["binomial, 40 an arm, last visit"]
    found["binomial, 40, last visit, Pocock"] = plan.replace(spending="pocock"), *rest
    rare = events("binomial", [0.15] * 3), EVENT_LOOKS
    found["binomial, 40, slope, rare"] = found["binomial, 40 an arm, slope"][0], *rare
    plan = found["poisson, 40 an arm, last visit"][0].replace(sides=1, alpha=0.025, better="lower")
    unequal = events("poisson", [2] * 3, {"c": 60, "a": 30, "b": 30}), EVENT_LOOKS
    return found | {"poisson, 60:30:30, last visit, one-sided 2.5": (plan, *unequal)}


def event_rejections(seed, plan, scenario, looks):
    seed = scenario.subjects if isinstance(scenario.subjects, int) else seed
    return rejections(seed + (plan.model.family == "poisson"), plan, scenario, looks)


def powered():
    noisy, walk = "20:40:40, control's noise x3", "random walk, staggered"
    found = {
        "model right, 30 an arm": (ROBUST, *slopes(0.3)),
        "model right, 10 an arm": (ROBUST, *slopes(0.53, 10)),
        noisy: (ROBUST, *slopes(0.37, **NULLS[noisy])),
        walk: (ROBUST, *slopes(0.45, **NULLS[walk])),
    }
    for family, null, effects in (("binomial", 0.4, (0.76, 0.59)), ("poisson", 2, (3.6, 2.75))):
        plan = Plan(gee(family, "compound-symmetry"), control="c")
        for subjects, effect in zip((40, 150), effects, strict=True):
            scenario = events(family, [null, null, effect], subjects)
            for test in ("robust", "score"):
                tested = plan.replace(inference=test)
                found[f"{family}, {subjects} an arm, {test}"] = tested, scenario, EVENT_LOOKS
    return found


def power(seed, *given):
    """The integrated power beside the simulated."""
    return {"computed": percent(design(*given))} | rejections(seed, *given, trials=TRIALS // 2)


def timed():
    one_visit = Plan(Model("y ~ arm + age", "arm"), control="c")
    by_visit = Plan(mmrm(FALLBACKS), control="c")
    return {
        "slopes, 30 an arm": (DEFAULT, *slopes()),
        "slopes, 50 an arm, staggered, dropout": (DEFAULT, *slopes(0, 50, entry=8, dropout=0.3)),
        "slopes, 300 an arm": (DEFAULT, *slopes(0, 300)),
        "slopes, 30 an arm, missed visits": (DEFAULT, *slopes(entry=8, missed=0.1)),
        "MMRM, 50 an arm": (by_visit, visits_scenario([0] * 3), BY_INFORMATION),
        "ANCOVA, 50 an arm": (one_visit, Scenario(means=dict.fromkeys("cab", 0)), [0.4, 0.7, 1]),
        "ANCOVA, 300 an arm": (
            one_visit,
            Scenario(None, 300, means=dict.fromkeys("cab", 0)),
            [0.4, 0.7, 1],
        ),
    }


def speed(seed, plan, scenario, looks):
    """CPU milliseconds a trial, by default and with the sandwich: medians of five turns."""
    turns = {"kenward-roger": [], "robust": []}
    for inference in 5 * list(turns):
        simulate(plan.replace(inference=inference), scenario, looks, 20, seed)
        start = time.process_time()
        simulate(plan.replace(inference=inference), scenario, looks, 1000, seed)
        turns[inference].append(round(time.process_time() - start, 3))
    found = {inference: statistics.median(times) for inference, times in turns.items()}
    return found | {"ratio": round(found["robust"] / found["kenward-roger"], 2)}


WARNED = {
    "model right, 30 an arm": slopes(),
    "model right, 6 an arm": slopes(subjects=6),
    "model right, 20:40:40, staggered": slopes(subjects=UNEQUAL, entry=8),
    "model right, unequal dropout": slopes(subjects=100, dropout=BEND["dropout"]),
    "skewed": slopes(**NULLS["skewed (lognormal 0.8)"]),
    "control's noise x3": slopes(**NULLS["20:40:40, control's noise x3"]),
    "control's slope variance x4": slopes(**NULLS["20:40:40, control's slope variance x4"]),
    "common bend": slopes(**BEND),
}


def warnings(seed, scenario, dates, looks=300):
    """The percentage of real looks with each warning, a third of them at each date."""
    counts = Counter()
    for number in range(looks):
        rows = scenario.generate(seed * looks + number, DEFAULT.model)
        look = Trial(DEFAULT).look(rows[rows["date"] <= dates[number % 3]], fraction=0.5, test=[])
        counts.update(note.kind for note in look.notes)
    kinds = ("unequal-variances", "curvature")
    return {kind: round(100 * counts[kind] / looks, 1) for kind in kinds}


RUNS = {
    "errors": (rejections, nulls(ROBUST)),
    "default": (partial(rejections, trials=TRIALS // 2), nulls(DEFAULT)),
    "events": (event_rejections, event_nulls("robust")),
    "score": (event_rejections, event_nulls("score")),
    "power": (power, powered()),
    "speed": (speed, timed()),
    "warnings": (warnings, WARNED),
}

if __name__ == "__main__":
    measure, settings = RUNS[sys.argv[1]]
    for number in map(int, sys.argv[2:] or range(len(settings))):
        name = list(settings)[number]
        print(f"{name:46}", measure(number, *settings[name]), flush=True)
