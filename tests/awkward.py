"""Awkward data sets, each fixed by its number. tests/oracles/lme4.py has lme4 fit the same ones."""

import numpy as np
import pandas as pd

# The formula, the random effects for seqmixed and for lme4, and the window of a curved model.
MODELS = [
    ("y ~ arm * t", "~ t", "t", None),
    ("y ~ arm * t + age + site", "~ t", "t", None),
    ("y ~ t + arm:t", "~ t", "t", None),
    ("y ~ arm * t + age * t", "~ 1", "1", None),
    ("y ~ arm * t", "~ 0 + t", "0 + t", None),
    ("y ~ arm * t + I(t ** 2)", "~ t + I(t ** 2)", "t + I(t^2)", (0, 4)),
]


def awkward(number):
    """Few subjects, ragged or irregular visits, and variances from zero to huge."""
    rng = np.random.RandomState(number)  # the legacy generator never changes
    arms, visits = rng.randint(2, 6), rng.randint(4, 9)
    level, slope = rng.choice([0, 0.1, 1, 30]), rng.choice([0, 0.03, 0.3, 3])
    correlation, jitter = rng.choice([-1, -0.7, 0, 0.9]), rng.choice([0, 0.4])
    rows = []
    for arm in range(arms):
        for i in range(rng.randint(4, 14)):
            u, v, age = rng.randn(3)
            t = np.arange(visits) + jitter * rng.rand(visits)
            y = (
                level * u
                + (0.2 * arm + slope * (correlation * u + (1 - correlation**2) ** 0.5 * v)) * t
            )
            y += 0.5 * age + rng.standard_t(5, visits)
            kept = (rng.rand(visits) > 0.15) & (np.arange(visits) < rng.randint(1, 2 * visits))
            kept[: visits if i < 2 else 1] = True
            site = "xyz"[rng.randint(3)]
            rows += [
                (f"{arm}-{i}", "ABCDE"[arm], site, age, *pair)
                for pair in zip(t[kept], y[kept], strict=True)
            ]
    return pd.DataFrame(rows, columns=["id", "arm", "site", "age", "t", "y"]).round(6)
