"""Time the search for the maximal sample size in rows of Yang's (2008) Table 3.3."""

import math
import time

from seqmixed.methods.sequential.search import sequential_size

# The test, Yang's delta, and the first entry of the F test. The smallest delta is the slowest row.
ROWS = [
    ("f", 0.2, 60),
    ("rao1", 0.2, None),
    ("rao2", 0.2, None),
    ("f", 0.4, 15),
    ("rao1", 0.4, None),
    ("rao2", 0.4, None),
]


def run() -> list[dict]:
    timings = []
    for test, delta, start in ROWS:
        means = [0, 0, delta / math.sqrt(2 / 3)]
        began = time.perf_counter()
        sequential_size(means, power=0.8, test=test, start=start, trials=5000, seed=1)
        task = f"Maximal size of {test!r}, three arms, delta {delta}, 5,000 trials"
        timings.append({"task": task, "seconds": time.perf_counter() - began})
    return timings
