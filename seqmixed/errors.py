"""The error a user can mend, and the argument checks that raise it."""

import difflib
import math
import numbers
import secrets
from collections.abc import Iterable
from typing import Any


class SeqmixedError(ValueError):
    """A mistake in the data, the plan or an argument. The message names the cause and remedy."""


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, separated by commas, with a count of the rest."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def suggest(name: Any, known: Iterable[Any]) -> str:
    """The end of a message about an unknown name: the nearest known one, then the choices."""
    by_fold = {str(item).casefold(): str(item) for item in known}
    near = difflib.get_close_matches(str(name).casefold(), by_fold, n=1)
    hint = f"Did you mean {by_fold[near[0]]!r}? " if near else ""
    if not by_fold:
        return "There is none to choose from."
    return f"{hint}The choices are {listing(map(repr, by_fold.values()), 20)}."


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise SeqmixedError(f"{name} cannot be {value!r}. {suggest(value, choices)}")
    return value


def _is_finite(value: Any) -> bool:
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        return False
    return (
        abs(int(value)) < 10**300 if isinstance(value, numbers.Integral) else math.isfinite(value)
    )


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, closed: bool = False
) -> float:
    """Return ``value`` as a finite float between ``low`` and ``high`` (inclusive if ``closed``)."""
    if _is_finite(value):
        number = float(value)
        if low <= number <= high if closed else low < number < high:
            return number
    limits = []
    if low > -math.inf:
        limits.append(f"{'at least' if closed else 'above'} {low:g}")
    if high < math.inf:
        limits.append(f"{'at most' if closed else 'below'} {high:g}")
    wanted = f"a number {' and '.join(limits)}" if limits else "a finite number"
    raise SeqmixedError(f"{name} must be {wanted}, not {value!r}.")


def check_numbers(
    name: str, values: Any, low: float = -math.inf, high: float = math.inf, *, closed: bool = False
) -> tuple[float, ...]:
    """Return a non-empty list of numbers as a tuple, each checked as by `check_number`."""
    if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
        raise SeqmixedError(f"{name} must be a list of numbers, not {values!r}.")
    checked = tuple(check_number(f"Each of {name}", v, low, high, closed=closed) for v in values)
    if not checked:
        raise SeqmixedError(f"{name} is empty. Give at least one number.")
    return checked


def check_count(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Return ``value`` as a whole number from ``low`` to ``high``."""
    if _is_finite(value):
        whole = int(value) if isinstance(value, numbers.Integral) else round(float(value))
        if whole == value and whole >= low and (high is None or whole <= high):
            return whole
    wanted = f"of at least {low}" if high is None else f"from {low} to {high:,}"
    raise SeqmixedError(f"{name} must be a whole number {wanted}, not {value!r}.")


def check_seed(seed: Any) -> int:
    """Return ``seed``, or draw one if it is None, so that a result can say how to repeat it."""
    return secrets.randbits(32) if seed is None else check_count("seed", seed, 0)


def sign_of(better: Any) -> int:
    """What turns a difference into a benefit: 1 if higher is better, and -1 if lower is."""
    return 1 if check_choice("better", better, ("higher", "lower")) == "higher" else -1


def check_flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is true or false."""
    if type(value).__name__ not in ("bool", "bool_"):
        raise SeqmixedError(f"{name} must be true or false, not {value!r}.")
    return bool(value)
