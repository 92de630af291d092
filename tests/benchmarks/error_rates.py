"""The simulated tables of docs/validation.md and docs/allocation.md, as Markdown.

python tests/benchmarks/error_rates.py [name ...]
"""

import itertools
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from common import GROWTH, MEANS, growth  # noqa: E402

from seqmixed import Plan, Scenario, design, simulate  # noqa: E402

INFERIOR = "subjects on the inferior arm"
SMALL = [[1, 0.7], [0.7, 1]]


def run(plan, scenario, looks, trials, **options):
    found = simulate(plan, scenario, looks, trials, seed=1, n_jobs=-1, progress=False, **options)
    assert found.failed <= trials / 1000, found.failed
    return {name: value for name, (value, _) in found.measures.items()}


def percent(value):
    return f"{100 * value:.1f}"


def small_samples():
    yield "setting", "6 an arm", "10 an arm", "50 an arm"
    settings = {
        "default": ({}, {}),
        "normal inference": ({"inference": "normal"}, {}),
        "multivariate t": ({"inference": "multivariate-t"}, {}),
        "control twice as large": ({}, {"double": True}),
        "30% dropout, 10% missed visits": ({}, {"dropout": 0.3, "missed": 0.1}),
        "information timing": ({"timing": "information"}, {}),
        "slope variance 0.001": ({}, {"cov_re": [[1, 0], [0, 0.001]]}),
    }
    for name, (planned, assumed) in settings.items():
        plan, double = (
            Plan(GROWTH, control="c", spending="pocock", **planned),
            assumed.pop("double", False),
        )
        sizes = [{"c": n * (1 + double), "a": n, "b": n} for n in (6, 10, 50)]
        scenarios = [growth([1, 1, 1], size, **({"cov_re": SMALL} | assumed)) for size in sizes]
        yield name, *(percent(run(plan, s, [2, 4, 6, 9], 20_000)["power"]) for s in scenarios)


def small_anova():
    yield "test", "2 more an arm at each look", "5 more", "20 more"
    tests = {
        "default": {},
        "multivariate t": {"inference": "multivariate-t"},
        "F test": {"contrasts": "omnibus"},
    }
    for name, options in tests.items():
        plan = Plan(MEANS, control="c", spending="pocock", **options)
        scenarios = [Scenario(means=dict.fromkeys("cab", 0), subjects=3 * n) for n in (2, 5, 20)]
        yield name, *(percent(run(plan, s, [1 / 3, 2 / 3, 1], 20_000)["power"]) for s in scenarios)


def procedures():
    others = (0, 0.3, 0.55, 1.5)
    yield "procedure", *(f"other arm {other}" for other in others), "best arm kept"
    named = {
        name: {"procedure": name}
        for name in ("stepdown", "stop", "recycle", "conditional", "bonferroni")
    }
    named["conditional, Cerutti's form"] = {
        "procedure": "conditional",
        "later_levels": [0.05, 0.05],
    }
    for name, options in named.items():
        plan, cells = Plan(MEANS, control="c", spending="pocock", better="lower", **options), []
        for other in others:
            scenario = Scenario(
                means={"c": 0, "a": 0, "b": other}, subjects=90, entry={0: 1, 1: 1, 2: 1}
            )
            found = run(
                plan, scenario, [0.5, 1.5, 2.5], 40_000, known_variances=True, allocation="anscombe"
            )
            cells.append(percent(found["family-wise error"]))
        equal = Scenario(means=dict.fromkeys("cabd", 0), subjects=60)
        kept = run(plan.replace(sides=1), equal, [0.5, 1], 40_000, keep=1, known_variances=True)
        yield name, *cells, percent(kept["power"])


def staggered():
    """Cerutti's (1998) Tables 3.12 and 3.13."""
    yield "timing", "spending", "printed error", "error", "normal", "printed power", "power"
    errors = iter([5.3, 5.0, 5.5, 4.9, 5.0, 5.4, 4.9, 4.7, 5.4, 5.1])
    powers = iter([46.0, 48.2, 42.6, 46.8, 48.0, 41.8, 47.7, 37.0, 43.9, 47.3])
    functions = ("pocock", "obf-total", "power(0.5)", "power(1)", "power(2)")
    null, true = (growth(s, entry={0: 16, 2: 17, 4: 17}) for s in ([1, 1, 1], [1, 1.3, 1.4]))
    for timing, spending in itertools.product(("observations", "information"), functions):
        plan = Plan(GROWTH, control="c", spending=spending, timing=timing, procedure="stop")
        runs = (plan, null), (plan.replace(inference="normal"), null), (plan, true)
        *levels, power = (percent(run(*pair, [2, 4, 13], 10_000)["power"]) for pair in runs)
        yield timing, spending, next(errors), *levels, next(powers), power


# Cerutti's (1998) Tables 4.9 and 4.10: power, subjects, and subjects on the inferior arm.
ALLOCATION = """
69.4 187.9 94.0  62.2 197.6 66.5  58.8 197.3 60.3  56.4 197.7 65.7
68.0 214.6 107.3 58.2 220.6 65.4  58.1 220.6 65.3  55.1 220.6 71.3
68.6 177.5 88.7  60.8 186.4 64.5  56.0 187.2 55.3  54.9 186.4 58.2
66.7 205.1 102.5 54.8 214.2 61.5  54.4 214.1 60.8  52.7 214.2 64.3
95.8 146.5 73.3  91.1 158.6 50.0  89.5 158.6 47.3  88.4 158.6 48.8
94.8 180.3 90.1  86.7 194.6 55.5  86.7 194.6 54.5  85.9 194.6 56.6
95.0 130.2 65.1  90.2 140.8 45.3  87.9 140.8 41.6  87.6 140.8 42.6
94.8 169.6 84.8  85.6 184.5 50.6  85.2 184.5 50.4  85.0 184.5 51.0"""
RULES = ("pairwise", "efficient", "best", "anscombe")


def adaptive(rule, statistic, slope, looks, spending="pocock", trials=5000, planned=True):
    """With ``planned``, variances are known and every rule spends equal allocation's levels."""
    entry = {0: 20, looks[0]: 50, looks[1]: 50}
    scenario = growth([1, slope], 120, visits=range(20), cov_re=SMALL, entry=entry)
    plan = Plan(GROWTH, control="c", better="higher", spending=spending, timing="information")
    if planned:
        plan = plan.replace(spending=design(plan, scenario, looks).table()["alpha_spent"])
    options = {"allocation": rule, "known_variances": planned}
    return run(plan.replace(statistic=statistic), scenario, looks, trials, **options)


def allocation():
    yield "slope", "looks", "spending", "rule", "printed", "increment", "cumulative"
    printed = iter(ALLOCATION.split())
    for slope, looks, spending, rule in itertools.product(
        (1.42, 1.6), ([2, 5, 24], [6, 12, 31]), ("pocock", "obf-total"), RULES
    ):
        found = [
            adaptive(rule, statistic, slope, looks, spending)
            for statistic in ("increment", "cumulative")
        ]
        cells = [f"{percent(f['power'])} / {f['subjects']:.1f} / {f[INFERIOR]:.1f}" for f in found]
        yield (
            slope,
            ", ".join(map(str, looks)),
            spending,
            rule,
            " / ".join(itertools.islice(printed, 3)),
            *cells,
        )


def allocation_level():
    yield "rule", "increment", "cumulative", "coverage"
    for rule in RULES:
        found = [
            adaptive(rule, s, 1, [2, 5, 24], trials=20_000, planned=False)
            for s in ("increment", "cumulative")
        ]
        yield rule, *(percent(f["power"]) for f in found), percent(found[1]["coverage"])


if __name__ == "__main__":
    tables = (small_samples, small_anova, procedures, staggered, allocation, allocation_level)
    for table in tables:
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            for number, row in enumerate(table()):
                rule = "\n|" + "---|" * len(row) if number == 0 else ""
                print(
                    "\n" * (number == 0) + "| " + " | ".join(map(str, row)) + " |" + rule,
                    flush=True,
                )
