"""Random combinations of a plan's options, held against independent oracles.

A plan may be refused when it is made, and never later. SEQMIXED_PLANS sets the number of plans and
SEQMIXED_FIRST_SEED the seed of the first, so one failure can be run again on its own. The dearer
oracles take a share of the plans each, unless SEQMIXED_EVERY_ORACLE is set.
"""

import os

import numpy as np
import pytest
from plan_oracles import ORACLES
from random_plans import draw, run

FIRST = int(os.environ.get("SEQMIXED_FIRST_SEED", "0"))
PLANS = int(os.environ.get("SEQMIXED_PLANS", "40"))
EVERY_ORACLE = bool(os.environ.get("SEQMIXED_EVERY_ORACLE"))


@pytest.mark.parametrize("seed", range(FIRST, FIRST + PLANS))
def test_a_random_plan(seed, tmp_path):
    case = draw(seed)
    print(case)  # shown with a failure
    trial, steps = run(case)
    chances = np.random.default_rng([seed, 3]).random(len(ORACLES))
    for (oracle, applies, share), chance in zip(ORACLES, chances, strict=True):
        if applies(case) and (EVERY_ORACLE or chance < share):
            oracle(case, trial, steps, tmp_path)
