"""The columns that a fit's tables of effects share."""

from typing import Any

import numpy as np
from scipy import stats

from seqmixed.errors import check_number
from seqmixed.model.estimates import Estimates
from seqmixed.model.sample import estimable
from seqmixed.result import Array, Table


def effect_columns(estimates: Estimates, weights: Array, blind: Array) -> dict[str, Array]:
    """The estimate, standard error and degrees of freedom of each row of ``weights``."""
    known, found = estimable(weights, blind), np.full((3, len(weights)), np.nan)
    se, df = estimates.standard_errors(weights[known])
    found[:, known] = weights[known] @ estimates.effects[0], se[0], df[0]
    return dict(zip(("estimate", "se", "df"), found, strict=True))


def interval(table: Table, level: Any) -> Array:
    """The lower limits, then the upper ones."""
    tail = (1 - check_number("level", level, 0, 1)) / 2
    half = stats.t.isf(tail, np.minimum(table["df"], 1e10)) * table["se"]
    return np.array([table["estimate"] - half, table["estimate"] + half])
