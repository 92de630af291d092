"""Data, models and reference values that many tests share."""

import json
from pathlib import Path

import numpy as np

import seqmixed

DATA = Path(__file__).parent / "data"
CHICK_MODEL = seqmixed.Model("weight ~ diet * day", arm="diet", time="day", subject="chick")
GROWTH = seqmixed.Model("y ~ arm * time", arm="arm", time="time", subject="subject")
MEANS = seqmixed.Model("y ~ arm", arm="arm", subject="subject")


def reference(name):
    """A file of answers from outside; its "about" names the source."""
    return json.loads((DATA / f"{name}.json").read_text())


def chicks(day=21):
    data = seqmixed.datasets.load("chicks")
    return data[data.day <= day]


def chick_plan(**options):
    return seqmixed.Plan(CHICK_MODEL, **({"control": "control", "total": 600} | options))


def growth(slopes, subjects=50, **options):
    """Cerutti's (1998) example 3.2.3, with the arms c (control), a, b and d."""
    options = {"visits": range(10), "cov_re": [[1, 0.5], [0.5, 1]]} | options
    return seqmixed.Scenario(dict(zip("cabd", slopes, strict=False)), subjects, **options)


def equicorrelation(size, value=0.5):
    return np.full((size, size), value) + (1 - value) * np.eye(size)


def within_error(simulation, measure, expected, errors=3.3, slack=0.0):
    value, error = simulation.measures[measure]
    assert abs(value - expected) <= errors * error + slack, (measure, value, expected)
