"""Error rates and power of trials that change their size, for docs/validation.md.

Run: python tests/benchmarks/resizing_error_rates.py [trials]
"""

import sys
import time

from seqmixed import Model, Plan, Scenario, sample_size, simulate

VISITS = [0, 1, 2, 3]
LOOKS = [7, 15]  # entry ends at 12, so about 40% of the first look's subjects are in follow-up
MODELS = {
    "slopes": Model("y ~ arm * time", "arm", "time", "subject"),
    "MMRM": Model(
        "y ~ arm * C(time)", "arm", "time", "subject", covariance="unstructured", compare_at=3
    ),
}
SLOPE = 0.35


def scenario(slopes, subjects, variance=1.0):
    return Scenario(
        slopes=slopes,
        visits=VISITS,
        cov_re=[[variance, 0], [0, 0.2 * variance]],
        scale=variance,
        subjects=subjects,
        entry=12,
        dropout=0.15,
    )


def report(name, measure, plan, truth, trials, seed, **rules):
    start = time.process_time()
    run = simulate(plan, truth, LOOKS, trials, seed, progress=False, **rules)
    value, error = run.measures[measure]
    print(
        f"| {name} | {measure} {value:.2%} ± {error:.2%} | "
        f"{run.measures['subjects entered'][0]:.0f} subjects | {run.failed} failed | "
        f"{time.process_time() - start:.0f} s |",
        flush=True,
    )


def selection(name, model, trials):
    """Three doses; the best is kept, and the second stage sized from its effect."""
    plan = Plan(
        model, control="c", alpha=0.025, sides=1, procedure="combination", fractions=[0.5, 1]
    )
    rules = {"keep": 1, "resize": {"power": 0.9, "least": 15, "most": 100}}
    nulls = {
        "global null": {"c": 0, "a": 0, "b": 0, "d": 0},
        "one dose works a little": {"c": 0, "a": 0, "b": 0, "d": 0.1},
        "two doses harm": {"c": 0, "a": 0, "b": -0.5, "d": -0.5},
        "one dose works well": {"c": 0, "a": 0, "b": 0, "d": 1.5},
    }
    for seed, (null, slopes) in enumerate(nulls.items(), 1):
        truth = scenario(slopes, 50)
        report(f"{name}, {null}", "family-wise error", plan, truth, trials, seed, **rules)


def blinded(name, model, trials):
    """Two arms, sized for 90% power at half the true variance."""
    effect = SLOPE * VISITS[-1] if model.compare_at else SLOPE
    plan = Plan(model, control="c", alpha=0.025, sides=1, effect=effect, fractions=[0.5, 1])
    size = sample_size(plan, scenario({"c": 0, "a": SLOPE}, 50), LOOKS).subjects
    rule = {"blinded": True, "power": 0.9, "least": size, "most": 4 * size}
    null, works = (scenario({"c": 0, "a": slope}, size, 2.0) for slope in (0, SLOPE))
    name = f"{name}, {size} an arm"
    report(f"{name}, blinded", "family-wise error", plan, null, trials, 4, resize=rule)
    report(f"{name}, blinded", "power", plan, works, trials, 5, resize=rule)
    report(f"{name}, not resized", "power", plan, works, trials, 5)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
    for label, each in MODELS.items():
        selection(label, each, count)
        blinded(label, each, count)
