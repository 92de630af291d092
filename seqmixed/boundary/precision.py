"""The normal distribution function and its inverse, at three precisions.

Large integrals spend their time in these two functions. SciPy's take one value at a time. The
others here use only the processor's vector instructions, in single precision, and are several
times faster. They rest on the fact that ``w = arctanh(2 * cdf(x) - 1)`` is nearly a polynomial.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from seqmixed.result import Array

_C1, _C3, _C5 = 0.7977141, 0.03680408, -0.0003171259  # least squares fit for `_rough_cdf`
# Fits on 0 < x < 6 that minimise the largest error in probability, which is 5e-8 for each.
# The lowest power comes first. This one is w / x, in powers of x ** 2:
_CDF = (
    *(0.7978842696016276, 0.0363353539689859, -3.470837313034468e-05, -5.452107964887649e-05),
    *(3.833848552177825e-06, -1.2259694153033955e-07, 1.502284281063508e-09),
)
# And this is x / w, in powers of (2 / (2 + w ** 2)) ** (1 / 4) - 1:
_QUANTILE = (
    *(1.25331512961916, 0.7173309038841116, -0.5501154270055003),
    *(0.1069802729251823, 0.2834088484871072, 0.1862924447187117),
)
_BELOW_ONE = 1 - 2.0**-24  # the nearest in single precision


class Precision(NamedTuple):
    """A kind of number, with its functions. ``cdf`` is exactly 0 below ``-reach``."""

    kind: type[np.floating]
    cdf: Callable[[Array], Array]
    quantile: Callable[[Array], Array]
    reach: float


def _rough_cdf(x: Array) -> Array:
    x = np.minimum(np.maximum(x, -7), 7)
    square = x * x
    return 0.5 + 0.5 * np.tanh(x * (_C1 + square * (_C3 + square * _C5)))


def _rough_quantile(level: Array) -> Array:
    """The inverse of `_rough_cdf`: a guess and one Newton step."""
    y = np.arctanh((2 * level - 1) * (1 - 2e-7))
    x = y / np.sqrt(np.sqrt(_C1**4 + 0.11 * y * y))
    square = x * x
    gap = x * (_C1 + square * (_C3 + square * _C5)) - y
    return x - gap / (_C1 + square * (3 * _C3 + square * (5 * _C5)))


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule, without a new array for each step."""
    value = x * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        value += coefficient
        value *= x
    value += coefficients[0]
    return value


def _single_cdf(x: Array) -> Array:
    x = x.clip(-6, 6)
    w = _polynomial(_CDF, x * x)
    w *= x
    return 0.5 + 0.5 * np.tanh(w, out=w)


def _single_quantile(level: Array) -> Array:
    w = np.arctanh((2 * level - 1).clip(-_BELOW_ONE, _BELOW_ONE))
    return w * _polynomial(_QUANTILE, np.sqrt(np.sqrt(2 / (2 + w * w))) - 1)


def _double_quantile(level: Array) -> Array:
    return special.ndtri(level.clip(1e-300, 1 - 1e-16))


ROUGH = Precision(np.float32, _rough_cdf, _rough_quantile, 7.0)  # probabilities to 2e-5
SINGLE = Precision(np.float32, _single_cdf, _single_quantile, 6.0)  # to 2e-7
DOUBLE = Precision(np.float64, special.ndtr, _double_quantile, 39.0)
