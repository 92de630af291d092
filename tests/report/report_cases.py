"""Results to plot and report on. Each is made once, so tests must leave them as they are."""

from functools import cache

import numpy as np
import pandas as pd

import seqmixed
from seqmixed import Model, Plan, Scenario, Trial
from seqmixed.methods.adaptive.smd import smd_test
from seqmixed.methods.allocation.design import allocation_design
from seqmixed.methods.allocation.simulation import simulate_allocation
from seqmixed.methods.delayed.design import delayed_design

GROWTH = Model("y ~ arm * time", arm="arm", time="time", subject="subject")
CHICKS = Model("weight ~ diet * day", arm="diet", time="day", subject="chick")
AWKWARD = ["<b>A&B</b>", r"$5 or $\frac{", "_hidden", "Žluťoučký é", "对照 \U00013000"]


def growth_data(slopes, subjects=12, seed=1):
    scenario = Scenario(slopes, subjects, range(6), [[1, 0.1], [0.1, 0.2]], dropout=0.1)
    return scenario.generate(seed)


def from_estimates(looks, **plan):
    """A trial without a model, from ``{fraction: {name: (estimate, se)}}``."""
    trial = Trial(Plan(**({"control": "placebo"} | plan)))
    for fraction, estimates in looks.items():
        trial.look(estimates, fraction=fraction)
    return trial


@cache
def chicks():
    data = seqmixed.datasets.load("chicks")
    return seqmixed.replay(Plan(CHICKS, control="control"), data, looks=[10, 16, 21])


@cache
def awkward():
    data = growth_data(dict(zip(AWKWARD, [1, 1, 1.3, 2.5, 1.1], strict=True)))
    plan = Plan(GROWTH, control=AWKWARD[0], total=400)
    return seqmixed.replay(plan, data, looks=[5])


@cache
def lower_is_better():
    """One-sided with a margin and futility. Look 1 spends nothing, and look 2 next to nothing."""
    looks = {
        t: {"low - placebo": (low, 0.2 / t**0.5), "high - placebo": (high, 0.2 / t**0.5)}
        for t, low, high in [(0.1, 0.1, -0.3), (0.2, 0.2, -0.4), (0.5, 0.3, -0.3), (0.8, 0.3, -0.5)]
    }
    return from_estimates(
        looks,
        alpha=0.025,
        sides=1,
        better="lower",
        margin=0.1,
        spending=[0, 1e-11, 0.005, 0.015, 0.025],
        futility=[-2, -1, 0, 0.5],
    )


@cache
def all_pairs():
    estimates = {arm: (k * 0.4, 0.2) for k, arm in enumerate(["placebo", "b", "c", "d", "e"])}
    return from_estimates({0.6: estimates}, contrasts="pairwise", procedure="stop")


@cache
def omnibus():
    data = seqmixed.datasets.load("chicks")
    return seqmixed.replay(Plan(CHICKS, contrasts="omnibus"), data, looks=[4, 10, 21])


@cache
def ancova():
    scenario = Scenario(means={"a": 0, "b": 1, "c": 0.5}, subjects=25, covariates={"y0": 1})
    model = Model("y ~ arm + y0", arm="arm")
    return model.fit(scenario.generate(2, model))


@cache
def design():
    plan = Plan(GROWTH, control="placebo", alpha=0.025, sides=1, better="lower", futility=[0, 0.5])
    scenario = Scenario({"placebo": 1, "drug": 0.6}, 30, range(6), [[1, 0.1], [0.1, 0.2]])
    return seqmixed.design(plan, scenario, [2, 4, 5])


@cache
def simulation():
    return seqmixed.simulate(design().plan, design().scenario, design().looks, 100, seed=1)


@cache
def comparison():
    model = Model("y ~ arm", arm="arm")
    plans = {name: Plan(model, control="a", spending=name) for name in ("obf", "pocock")}
    scenarios = {
        name: Scenario(means={"a": 0, "b": effect}, subjects=20)
        for name, effect in {"null": 0, "hoped for": 1}.items()
    }
    return seqmixed.compare(plans, scenarios, [0.5, 1], trials=200, seed=1)


@cache
def scprt():
    return seqmixed.scprt_design([0.25, 0.5, 0.75, 1], discordance=0.02, alpha=0.05)


@cache
def delayed():
    return delayed_design("binary", 0.3, delayed=10)


def responses(binary=False):
    noise = np.random.default_rng(3).standard_normal(160)
    y = noise + np.tile([0.9, 0], 80)
    return pd.DataFrame({"arm": ["new", "old"] * 80, "y": (y > 0.4).astype(int) if binary else y})


def _allocation():
    return allocation_design("robbins-siegmund", sd=1, effect=0.5)


_COLUMNS = {"outcome": "y", "arm": "arm", "control": "old"}
_MAKERS = {
    "trial": chicks,
    "fit": lambda: chicks().fit,
    "boundaries": lambda: seqmixed.boundaries([0.02, 0.3, 0.6, 1], 0.05, 2, futility=[-1, 0, 0.5]),
    "design": design,
    "simulation": simulation,
    "comparison": comparison,
    "sequential": lambda: seqmixed.sequential_test(
        seqmixed.datasets.load("nasal_volume"), outcome="volume", arm="arm", subjects=50
    ),
    "sequential simulation": lambda: result("sequential size").simulation,
    "sequential size": lambda: seqmixed.sequential_size([0, 0, 1], power=0.8, trials=1000, seed=1),
    "scprt": scprt,
    "scprt simulation": lambda: seqmixed.simulate_scprt(scprt(), trials=1000, seed=1),
    "curtailing": lambda: scprt().curtailing(),
    "staged": lambda: smd_test(
        [0.3, 1.073], sizes=[(12, 12), (6, 6)], stages=3, shape="pocock", margin=0.2
    ),
    "delayed design": delayed,
    "delayed": lambda: delayed().test(responses(binary=True), **_COLUMNS),
    "allocation design": _allocation,
    "allocation": lambda: _allocation().allocate(responses(), **_COLUMNS),
    "measures": lambda: simulate_allocation(_allocation(), 0.25, trials=300, seed=1),
}
NAMES = list(_MAKERS)


@cache
def result(name):
    return _MAKERS[name]()
