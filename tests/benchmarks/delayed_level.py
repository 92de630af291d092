"""The true level of Choi's test for means, as a multiple of its target, at the default first look.

Trials are drawn under the alternative and weighted back by the likelihood ratio, which keeps
even small levels precise. There are no delayed responses.
"""

import itertools

import numpy as np

from seqmixed.methods.delayed.design import delayed_design
from seqmixed.result import simulated_mean


def level(rule, trials, rng):
    sums, squares, weights = np.zeros((2, trials)), np.zeros(trials), []
    pairs = 0
    while len(squares):
        pairs += 1
        new = rng.standard_normal(sums.shape) + [[rule.benefit], [0]]
        sums, squares = sums + new, squares + (new**2).sum(axis=0)
        ratio = rule.log_ratio(pairs, sums, squares)
        stop = rule.stops(pairs, ratio)
        known = rule.benefit * (sums[0, stop] - sums[1, stop] - pairs * rule.benefit / 2) / 2
        weights.append(np.exp(-known) * rule.rejects(ratio[stop]))
        sums, squares = sums[:, ~stop], squares[~stop]
    return simulated_mean(np.concatenate(weights))


if __name__ == "__main__":
    targets = [(0.05, 0.95), (0.01, 0.99), (0.025, 0.9), (0.025, 0.8), (0.001, 0.9)]
    for (alpha, power), effect in itertools.product(targets, [0.2, 0.4, 0.8, 1.2]):
        design = delayed_design("normal", effect, delayed=0, alpha=alpha, power=power, trials=100)
        value, error = np.divide(level(design.rule, 40_000, np.random.default_rng(1)), alpha)
        print(
            f"{alpha=} {power=} {effect=} first look {design.first_look}: {value:.3f} ({error:.3f})"
        )
