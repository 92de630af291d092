"""Spending functions: how much of an error rate may have been used by each look."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from seqmixed.boundary.names import parse_name
from seqmixed.errors import SeqmixedError, check_number, check_numbers
from seqmixed.result import Array

SpendingLike = str | Sequence[float] | Callable[..., float]

_WORDS = {
    "obf": "O'Brien-Fleming-type spending",
    "obf-total": "O'Brien-Fleming-type spending of the total level",
    "pocock": "Pocock-type spending",
    "power": "power spending with exponent {:g}",
    "hsd": "Hwang-Shih-DeCani spending with gamma {:g}",
    "remaining": "spending of the remaining level with exponent {:g}",
}
_RANGES = {"power": (0, 100), "hsd": (-100, 100), "remaining": (0, 100)}


@dataclass(frozen=True)
class Spending:
    """A rule for spending the error rate ``total`` over the looks of a test with ``sides``."""

    family: str
    total: float
    sides: int = 1
    parameter: float = 0.0
    listed: tuple[float, ...] = ()
    function: Callable[[float], float] | None = None

    @classmethod
    def parse(cls, spending: Any, total: float, sides: int = 1) -> "Spending":
        """Read a name, a list of cumulative levels, or a callable."""
        if isinstance(spending, str):
            family, parameter = parse_name("spending", spending, _WORDS)
            if (family in _RANGES) != (parameter is not None):
                form = f"{family}(2)" if family in _RANGES else family
                raise SeqmixedError(f"spending {spending!r} should have the form {form!r}.")
            if parameter is not None:
                check_number(f"The parameter of spending {family!r}", parameter, *_RANGES[family])
            return cls(family, total, sides, parameter or 0.0)
        if callable(spending):
            return cls("callable", total, sides, function=_checked(spending, total))
        listed = check_numbers("spending", spending, 0, total * (1 + 1e-9), closed=True)
        if np.any(np.diff(listed) < 0):
            raise SeqmixedError(
                f"spending lists cumulative levels, which cannot fall, but it is {list(listed)}. "
                "Give the total spent up to each look, not each look's own share."
            )
        return cls("listed", total, sides, listed=listed)

    def __str__(self) -> str:
        if self.family == "listed":
            return "cumulative levels " + ", ".join(f"{level:.4g}" for level in self.listed)
        return _WORDS.get(self.family, "a spending function of the user's").format(self.parameter)

    def level(self, look: int, fraction: Array, before: Array, spent: Array) -> Array:
        """The cumulative level at an interim look, counted from 0.

        ``before`` and ``spent`` are the fraction and the level of the look before it.
        """
        t = np.clip(fraction, 1e-300, 1.0)
        if self.family == "listed":
            if look >= len(self.listed):
                raise SeqmixedError(
                    f"The plan sets levels for {len(self.listed)} looks, and this is look "
                    f"{look + 1}. Flag it as final, or plan with a spending function."
                )
            level = np.full(t.shape, self.listed[look])
        elif self.family == "remaining":  # Cerutti (1998), equation 3.1.1
            share = np.maximum(t - before, 0) / np.maximum(1 - before, 1e-300)
            level = spent + (self.total - spent) * share**self.parameter
        else:
            level = self._curve(t)
        return np.where(fraction > before, np.clip(level, spent, self.total), spent)

    def levels(self, fractions: ArrayLike, final: bool = False) -> Array:
        """Cumulative levels at a series of looks. A final look takes all that is left."""
        t = np.concatenate([[0.0], np.asarray(fractions, dtype=float)])
        levels = np.zeros(len(t))
        for k in range(1, len(t)):
            if t[k] >= 1 or (final and k == len(t) - 1):
                levels[k] = self.total
            else:
                levels[k] = self.level(k - 1, t[k : k + 1], t[k - 1], levels[k - 1])[0]
        return levels[1:]

    def _curve(self, t: Array) -> Array:
        if self.function is not None:
            return np.vectorize(self.function, otypes=[float])(t)
        if self.family in ("obf", "obf-total"):  # Cerutti (1998), equation 1.4.7
            tails = 2 * (self.sides if self.family == "obf" else 1)
            return tails * ndtr(ndtri(self.total / tails) / np.sqrt(t))
        if self.family == "pocock":
            return self.total * np.log1p((np.e - 1) * t)
        if self.family == "power":
            return self.total * t**self.parameter
        if self.parameter == 0:
            return self.total * t
        return self.total * np.expm1(-self.parameter * t) / np.expm1(-self.parameter)


@dataclass(frozen=True)
class _Scaled:
    """A user's function as a function of the fraction alone. Unlike a closure, it pickles."""

    function: Callable[..., float]
    arguments: tuple[float, ...]
    factor: float

    def __call__(self, fraction: float) -> float:
        level = self.factor * float(self.function(fraction, *self.arguments))
        return check_number(f"The spending function's value at {fraction:g}", level)


def _checked(function: Callable[..., float], total: float) -> _Scaled:
    """Accept ``f(t)`` or ``f(t, alpha)``, rising to alpha or to 1."""
    arguments: tuple[float, ...] = ()
    try:
        inspect.signature(function).bind(1.0)
    except TypeError:
        arguments = (total,)
    except ValueError:  # a built-in function with no signature
        pass
    end = float(function(1.0, *arguments))
    if not (np.isclose(end, total, rtol=1e-4, atol=0) or np.isclose(end, 1.0)):
        raise SeqmixedError(
            f"The spending function gives {end:g} at fraction 1. It must give the whole level, "
            f"{total:g}, or 1 if it returns a share of the level."
        )
    scaled = _Scaled(function, arguments, total / end)
    values = np.array([scaled(t) for t in np.linspace(0.01, 1, 100)])
    if values[0] < 0 or np.any(np.diff(values) < -1e-12):
        raise SeqmixedError(
            "The spending function falls or is negative somewhere between 0 and 1. It must "
            "return the cumulative level."
        )
    return scaled
