"""The cases with the most integrals, in CPU seconds. It runs under earlier releases too."""

import time

import numpy as np
import pandas as pd

from seqmixed import Model, Plan, Scenario, design, replay

MODEL = Model("y ~ arm", arm="arm")


def null_replay(arms, looks, **options):
    """A replay with no true differences, in which each arm gains ten subjects a look."""
    subjects = np.arange(10 * arms * looks)
    data = pd.DataFrame(
        {
            "arm": np.array(list("abcdefgh"))[subjects % arms],
            "y": np.random.default_rng(1).normal(size=len(subjects)),
            "entry": subjects // (10 * arms) + 1,
        }
    )
    return replay(Plan(MODEL, **options), data, list(range(1, looks + 1)), by="entry")


def step_down_design(arms):
    """A design of four looks, with means spread evenly so that many subsets are met."""
    means = dict(zip("abcdefgh", np.linspace(0, 0.8, arms), strict=False))
    plan = Plan(MODEL, contrasts="pairwise", procedure="stepdown")
    return design(plan, Scenario(means=means, subjects=60), [0.25, 0.5, 0.75, 1])


CASES = {
    "replay, 28 pairs, 5 looks": lambda: null_replay(8, 5, contrasts="pairwise"),
    "replay, three arms, 50 looks": lambda: null_replay(3, 50, control="a"),
    "design, step-down over 10 pairs, 4 looks": lambda: step_down_design(5),
}


def run():
    for task, case in CASES.items():
        start = time.process_time()
        case()
        yield {"task": task, "seconds": time.process_time() - start, "note": "CPU time"}


if __name__ == "__main__":
    for row in run():
        print(f"{row['task']}: {row['seconds']:.1f} s", flush=True)
