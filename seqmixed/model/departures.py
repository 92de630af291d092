"""Warnings for two ways in which a wrong model raises the error rate of a look."""

from dataclasses import replace

import numpy as np
from scipy import stats

from seqmixed.model.across_looks import root_and_null
from seqmixed.model.estimates import variances
from seqmixed.model.formula import quote
from seqmixed.model.rows import Rows
from seqmixed.model.sandwich import Contributions, contributions
from seqmixed.model.solution import Solution
from seqmixed.notes import Note, warning
from seqmixed.result import Array

_SURE = 0.01  # the level at which the data must show a departure
_TOO_SMALL = 1.1  # the ratio of the robust standard error to the model's that matters
_BIASED = 0.25  # the bias, in standard errors, that matters
_MOST_SUBJECTS = 3000  # more are thinned to about this many to look for unequal variances


def unequal_variance_notes(solution: Solution, contrasts: Array) -> list[Note]:
    """Warn if the arms' variances differ in a way that makes a standard error too small."""
    model = solution.population.matrices.model
    if model.variance != "pooled" or model.family != "normal":
        return []
    rows = solution.working_rows
    if (step := solution.subjects.sum() // _MOST_SUBJECTS) > 1:
        scattered = (rows.subject * 0.6180339887) % 1  # follows no pattern of the ids
        rows = rows.take(np.flatnonzero(scattered < 1 / step))
    functions = solution.effects.functions
    root = root_and_null(solution.fitted.products(rows)[:-1, :-1])[0]
    found = contributions(solution.fitted, rows, functions, root, rows.subject.max() + 1)
    robust = ((found.scores @ contrasts.T) ** 2).sum(axis=0)
    ratios = np.sqrt(robust / ((contrasts @ functions @ root) ** 2).sum(axis=1))
    worst = int(ratios.argmax())
    if ratios[worst] < _TOO_SMALL or not _arms_differ(found, rows, len(functions)):
        return []
    text = (
        "the arms' variances differ, and the model pools them. A standard error that allows for "
        f"that is {ratios[worst] - 1:.0%} larger, so the model's may reject too readily. Plan with "
        "inference='robust' or variance='by-arm'; in a running trial, check this look with "
        "trial.fit.compare(control, inference='robust')."
    )
    return [warning("unequal-variances", text, masked=True)]


def _arms_differ(found: Contributions, rows: Rows, arms: int) -> bool:
    """Bartlett's test on the contributions to each arm's own effect, and on all residuals."""
    arm = np.zeros(len(found.own), int)
    arm[rows.subject] = rows.arm
    # Less its mean over the arms, an effect is free of what all arms share, such as a covariate.
    own = np.eye(arms)[arm] - 1 / arms
    score = (found.scores[: len(arm)] * own).sum(axis=1)
    lost = (np.einsum("spa,sa->sp", found.leverage, own) ** 2).sum(axis=1)
    expected = np.einsum("sa,sab,sb->s", own, found.own - found.lone, own) - lost
    total = np.bincount(arm, expected, arms)
    df = total**2 / np.maximum(np.bincount(arm, expected**2, arms), 1e-300) - 1
    by_effect = np.bincount(arm, score**2, arms) / np.maximum(total, 1e-300)
    sizes = np.bincount(rows.arm, minlength=arms) * (1 - rows.x.shape[1] / len(rows))
    by_rows = np.bincount(arm, found.squares, arms) / np.maximum(sizes, 1e-300)
    df = df / _tail_factor(score**2, by_effect[arm], expected, 2 * expected**2)
    each = np.bincount(rows.subject, minlength=len(arm)) * sizes.sum() / len(rows)
    sizes = sizes / _tail_factor(found.squares, by_rows[arm], each, 2 * each)
    return min(_bartlett(by_effect, df), 5 * _bartlett(by_rows, sizes)) < _SURE


def _tail_factor(squares: Array, variance: Array, expected: Array, if_normal: Array) -> float:
    """How much more the subjects' squares vary within arms than those of normal outcomes do.

    Bartlett's test would otherwise take heavy tails for unequal variances. ``expected`` and
    ``if_normal`` are the mean and the variance of a square over its arm's ``variance``.
    """
    gaps = squares / np.maximum(variance, 1e-300) - expected
    return max(float(gaps @ gaps / max(if_normal.sum(), 1e-300)), 1.0)


def _bartlett(variance: Array, df: Array) -> float:
    """The p-value for equal variances, from their estimates and degrees of freedom."""
    usable = (df >= 1) & (variance > 0)
    variance, df = variance[usable], df[usable]
    if len(df) < 2:
        return 1.0
    statistic = df.sum() * np.log(variance @ df / df.sum()) - df @ np.log(variance)
    correction = 1 + ((1 / df).sum() - 1 / df.sum()) / (3 * (len(df) - 1))
    return float(stats.chi2.sf(statistic / correction, len(df) - 1))


def curvature_notes(solution: Solution, contrasts: Array) -> list[Note]:
    """Warn if a bend that all arms share moves a contrast, because their follow-up differs."""
    model, rows = solution.population.matrices.model, solution.working_rows
    if model.time is None or model.by_visit:
        return []
    place = 2 * (rows.time - rows.time.min()) / (np.ptp(rows.time) or 1) - 1
    curves = np.column_stack([place**2, place**3])
    bends = curves - rows.x @ (rows.x.T @ curves)
    directions, sizes, _ = np.linalg.svd(bends, full_matrices=False)
    bends = directions[:, sizes > 1e-6 * np.sqrt(len(rows))]
    if not bends.size:
        return []
    own = rows.x.shape[1]
    products = solution.fitted.products(replace(rows, x=np.hstack([rows.x, bends])))
    coefficients = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=None)[0]
    # The residuals are free of x, so what the wider model explains of them is due to the bend.
    p_value = stats.chi2.sf(coefficients @ products[:-1, -1], bends.shape[1])
    # Each bend, with its part along x put back, is the same in all arms and moves no contrast.
    along_x = rows.x.T @ curves @ np.linalg.lstsq(bends.T @ curves, coefficients[own:], None)[0]
    bias = contrasts @ solution.effects.functions @ (along_x - coefficients[:own])
    relative = np.abs(bias) / np.sqrt(variances(contrasts, solution.estimates.cov[0]))
    if p_value > _SURE or relative.max() < _BIASED:
        return []
    time = quote(model.time)
    text = (
        "the mean bends over time where the formula does not, and the arms differ in follow-up. "
        f"That alone moves a contrast by {relative.max():.1f} standard errors, which no robust "
        "standard error mends. Let the formula bend"
    )
    remedy = (
        f", as by adding I({time} ** 2) + I({time} ** 3) and a window, or compare the arms at a "
        f"visit with C({time}) and compare_at. In a running trial, check this look with such a fit."
    )
    return [warning("curvature", text + remedy, masked=f"{text}.")]
