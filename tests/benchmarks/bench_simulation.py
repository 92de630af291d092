"""A simulated trial of three arms of 50, ten visits and four looks, beside its lmer fits alone.

The arms are equal, so that nearly every trial takes all four looks. A simulated MMRM trial of as
many subjects, with five visits after baseline and three looks, stands beside its gls fits.
"""

import statistics
import tempfile

from common import GROWTH, growth
from measure import best, in_process, in_r, one_core, versus
from planned_cases import BY_INFORMATION, mmrm, visits_scenario

from seqmixed import Plan, simulate

PLAN = Plan(GROWTH, control="c", spending="pocock")
SETTINGS = {
    "simulated trial": (growth([1, 1, 1]), [2, 4, 6, 9]),
    "simulated trial, staggered with dropout": (
        growth([1, 1, 1], entry=4, dropout=0.2),
        [4, 7, 10, 13],
    ),
}


def lmer_seconds(scenario, looks):
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(10):
            scenario.generate(seed).to_csv(f"{folder}/{seed}.csv")
        return in_r(f"""
            mean(sapply(list.files("{folder}", full.names = TRUE), function(file) {{
              d <- read.csv(file); cuts <- lapply(c{tuple(looks)}, function(at) d[d$date <= at, ])
              best(for (cut in cuts) lmer(y ~ arm * time + (time | subject), cut), 3)
            }}))""")


def against_gls():
    plan = Plan(mmrm(), control="c", timing="information")
    setting = plan, visits_scenario([0, 0, 0]), BY_INFORMATION
    own = best(lambda: simulate(*setting, 2000, seed=1, progress=False), 3) / 2000
    few = simulate(*setting, 3, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        for trial in range(few.trials):
            few.data(trial).to_csv(f"{folder}/{trial}.csv")
        seconds = in_r(f"""
            mean(sapply(list.files("{folder}", full.names = TRUE), function(file) {{
              d <- read.csv(file); d$cell <- factor(d$week); d$visit <- as.integer(d$cell)
              cuts <- lapply(c{few.looks}, function(at) d[d$date <= at + 1e-9, ])
              best(for (cut in cuts) nlme::gls(chg ~ (base + arm) * cell, cut,
                nlme::corSymm(form = ~ visit | id), nlme::varIdent(form = ~ 1 | cell)), 1)
            }}))""")
    return versus("simulated MMRM trial, staggered with dropout", own, "3 gls fits", seconds)


def run():
    rows = []
    with one_core():
        rows.append(against_gls())
        for task, setting in SETTINGS.items():
            own = best(lambda s=setting: simulate(PLAN, *s, 4000, seed=1, progress=False), 3) / 4000
            rows.append(versus(task, own, "4 lmer fits", lmer_seconds(*setting)))
        setup = (
            "plan = seqmixed.Plan(seqmixed.Model('y ~ a * t', 'a', 't', 'id'), control=0)\n"
            "scenario = seqmixed.Scenario({0: 1, 1: 1, 2: 1}, 50, range(10), [[1, 0], [0, 1]])"
        )
        for trials in (4000, 40_000):
            seconds, peak = in_process(
                setup, f"seqmixed.simulate(plan, scenario, [4, 9], {trials})"
            )
            rows.append(
                {
                    "task": f"{trials:,} trials, two looks",
                    "seconds": seconds,
                    "note": f"peak {peak:.0f} MB",
                }
            )
    return [*rows, two_cores()]


def two_cores():
    """In turns, since a shared machine's speed drifts."""
    setting = SETTINGS["simulated trial"]
    simulate(PLAN, *setting, 4000, n_jobs=2)  # the workers start once
    turns = [
        [
            best(lambda n=n: simulate(PLAN, *setting, 20_000, 1, n, progress=False), 1)
            for n in (1, 2)
        ]
        for _ in range(5)
    ]
    one, two = map(statistics.median, zip(*turns, strict=True))
    ratios = sorted(alone / together for alone, together in turns)
    note = f"medians of 5 turns, whose ratios ran from {ratios[0]:.2f} to {ratios[-1]:.2f}"
    return versus("20,000 trials on two cores", two, "one core", one) | {"note": note}
