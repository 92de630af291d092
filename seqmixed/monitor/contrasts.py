"""The family of contrasts that a plan tests."""

import contextlib
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_choice, check_number, suggest
from seqmixed.model.columns import fold, label, match
from seqmixed.model.estimates import variances
from seqmixed.result import Array

KINDS = {
    "control": "each arm against the control",
    "pairwise": "all pairs of arms",
    "successive": "each arm against the one before it",
    "rest": "each arm against the mean of the others",
    "omnibus": "whether all arms are equal",
}
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?(?![\w.])")
_QUOTED = re.compile(r"`([^`]*)`|'([^']*)'|\"([^\"]*)\"")


@dataclass(frozen=True, eq=False)
class Family:
    """Named contrasts, as a row of ``weights`` over ``arms`` for each.

    An omnibus test has one name, and rows that span all differences between the arms.
    """

    arms: tuple[str, ...]
    names: tuple[str, ...]
    weights: Array
    control: int | None
    omnibus: bool = False

    @property
    def treated(self) -> Array | None:
        """The arm of each contrast, if each compares a different arm with the control."""
        if self.control is None or self.omnibus:
            return None
        others = self.weights != 0
        with_control = others[:, self.control].all()
        others[:, self.control] = False
        single = (others.sum(axis=1) == 1).all() and others.sum(axis=0).max() == 1
        return others.argmax(axis=1) if with_control and single else None

    @property
    def can_all_be_equal(self) -> bool:
        """Whether some arm effects give every contrast the same value, such as a margin.

        They do not among all pairs of three arms: two of the differences add up to the third.
        """
        nearest = self.weights @ np.linalg.pinv(self.weights).sum(axis=1)
        return bool(np.allclose(nearest, 1))

    def involving(self, arms: Array) -> Array:
        """From flags by arm on the last axis, flags for the contrasts that hold any such arm."""
        return np.asarray(arms @ (self.weights != 0).T)

    def select(self, names: Any) -> Array:
        """Which contrasts are among ``names``."""
        chosen = [match("contrast", name, self.names) for name in as_list("Contrasts", names)]
        return np.isin(self.names, chosen)

    def select_arms(self, names: Sequence[str]) -> Array:
        """Which arms are among ``names``."""
        return np.isin(self.arms, [match("arm", name, self.arms) for name in names])

    def variances_by_look(self, joint: Array) -> Array:
        """By trial, look and contrast, from the arm effects' covariance across looks."""
        return variances(self.weights, np.einsum("tkakb->tkab", joint))

    def correlation(self, shares: Array) -> Array:
        """Between the contrasts, if the arms' information is in proportion to ``shares``."""
        cov = self.weights / shares @ self.weights.T
        return cov / np.sqrt(np.outer(np.diagonal(cov), np.diagonal(cov)))


def as_list(name: str, value: Any) -> list[Any]:
    """A list of names; one name may stand alone."""
    if isinstance(value, str | int | float):
        return [value]
    try:
        return list(value)
    except TypeError:
        raise SeqmixedError(f"{name} must be given as a list of names, not {value!r}.") from None


def check_contrasts(contrasts: Any) -> Any:
    """Check the form of a plan's ``contrasts``, which is all that can be done without the arms."""
    if isinstance(contrasts, str):
        if not re.search(r"[-+]", contrasts):
            return check_choice("contrasts", contrasts, KINDS)
        contrasts = [contrasts]
    if isinstance(contrasts, Mapping) and all(isinstance(w, Mapping) for w in contrasts.values()):
        checked: Any = {
            str(name): {label(a): check_number(f"A weight of {name!r}", w) for a, w in row.items()}
            for name, row in contrasts.items()
        }
    elif isinstance(contrasts, list | tuple) and all(isinstance(c, str) for c in contrasts):
        checked = tuple(text.strip() for text in contrasts)
    else:
        checked = None
    if not checked:
        raise SeqmixedError(
            f"contrasts cannot be {contrasts!r}. Give one of {', '.join(KINDS)}; a list such as "
            "['high - control']; or {name: {arm: weight}}."
        )
    _check_count(len(checked))
    return checked


def _check_count(number: int) -> None:
    if number > limits.CONTRASTS:
        raise SeqmixedError(
            f"The plan has {number} contrasts; the limit is {limits.CONTRASTS}. List the ones that "
            "matter, or use contrasts='control' or 'omnibus'."
        )


def build_family(contrasts: Any, arms: Sequence[str], control: str | None) -> Family:
    """The family that ``contrasts`` means for these arms."""
    base = None if control is None else list(arms).index(match("arm", control, arms))
    if isinstance(contrasts, str):
        rows = _standard(contrasts, arms, base)
    elif isinstance(contrasts, Mapping):
        rows = [(name, _weights(row, arms)) for name, row in contrasts.items()]
    else:
        rows = [(text, parse_contrast(text, arms)) for text in contrasts]
    _check_count(len(rows))
    names, weights = tuple(name for name, _ in rows), np.array([row for _, row in rows])
    for name, row in rows:
        size = np.abs(row).sum()
        if not 1e-9 < size < 1e9 or abs(row.sum()) > 1e-9 * size:
            raise SeqmixedError(
                f"{name!r} is no contrast: its weights must add up to zero without all being zero, "
                f"and they are {dict(zip(arms, row.tolist(), strict=True))}."
            )
        if list(map(fold, names)).count(fold(name)) > 1:
            raise SeqmixedError(f"The contrast {name!r} is listed twice. Remove one.")
    omnibus = contrasts == "omnibus"
    return Family(tuple(arms), ("omnibus",) if omnibus else names, weights, base, omnibus)


def family_as_written(contrasts: Any, control: str | None) -> Family | None:
    """A user's own contrasts among the arms that they name, before any data show the arms.

    None if the labels cannot be told from the arithmetic around them.
    """
    if isinstance(contrasts, Mapping):
        readings = [[arm for row in contrasts.values() for arm in row]]
    else:
        text = " + ".join(contrasts)
        readings = []
        for operators in (r"\s[-+*/]\s", r"\s[-+*/]\s|[()]", r"[-+*/()]"):
            words = [word.strip(" `'\"") for word in re.split(operators, text)]
            readings += [[word for word in words if not _NUMBER.fullmatch(word)], words]
    for words in readings:
        arms = {fold(word): word for word in [control, *words] if word}
        if not 2 <= len(arms) <= limits.ARMS:
            continue
        with contextlib.suppress(SeqmixedError):
            return build_family(contrasts, list(arms.values()), control)
    return None


def _standard(kind: str, arms: Sequence[str], control: int | None) -> list[tuple[str, Array]]:
    unit = np.eye(len(arms))
    order = sorted(range(len(arms)), key=lambda arm: arm != control)
    if kind == "rest":
        rest = (1 - unit) / (len(arms) - 1)
        return [(f"{arms[a]} - rest", unit[a] - rest[a]) for a in order]
    pairs = {
        "pairwise": itertools.combinations(order, 2),
        "successive": itertools.pairwise(order),
    }.get(kind, [(order[0], arm) for arm in order[1:]])
    return [(f"{arms[b]} - {arms[a]}", unit[b] - unit[a]) for a, b in pairs]


def _weights(row: Mapping[str, float], arms: Sequence[str]) -> Array:
    weights = np.zeros(len(arms))
    for arm, weight in row.items():
        weights[list(arms).index(match("arm", arm, arms))] += weight
    return weights


def parse_contrast(text: str, arms: Sequence[str]) -> Array:
    """The weights of an expression such as ``"(low + high) / 2 - control"``."""
    if len(text) > limits.FORMULA_CHARACTERS or text.count("(") > 100:
        raise SeqmixedError(f"The contrast {text[:40]!r}... is too long. Give its weights instead.")
    parser = _Parser(text, arms)
    with np.errstate(all="ignore"):
        value = parser.sum()
    if parser.rest or np.ndim(value) == 0:
        raise parser.error()
    return value


class _Parser:
    """Sums of arms, multiplied or divided by numbers. A value is a number or a row of weights."""

    def __init__(self, text: str, arms: Sequence[str]) -> None:
        self.text, self.arms, self.rest = text, list(arms), text.strip()

    def error(self) -> SeqmixedError:
        where = f"at {self.rest!r}" if self.rest else "at its end"
        return SeqmixedError(
            f"Cannot read the contrast {self.text!r} {where}. Write a sum of arms, each perhaps "
            "multiplied or divided by a number, such as '(low + high) / 2 - control'."
        )

    def _take(self, length: int) -> str:
        taken, self.rest = self.rest[:length], self.rest[length:].lstrip()
        return taken

    def sum(self) -> Any:
        value = self._product()
        while self.rest[:1] in ("+", "-"):
            sign = 1 if self._take(1) == "+" else -1
            term = self._product()
            if np.ndim(term) != np.ndim(value):
                raise self.error()
            value = value + sign * term
        return value

    def _product(self) -> Any:
        value = self._factor(numeric=False)
        while self.rest[:1] in ("*", "/"):
            dividing = self._take(1) == "/"
            factor = self._factor(numeric=dividing or np.ndim(value) > 0)
            if np.ndim(factor) and (dividing or np.ndim(value)):
                raise self.error()
            value = value / factor if dividing else value * factor
        return value

    def _factor(self, numeric: bool) -> Any:
        sign = 1
        while self.rest[:1] in ("+", "-") and not self._arm_length():
            sign *= 1 if self._take(1) == "+" else -1
        length, number = self._arm_length(), _NUMBER.match(self.rest)
        # Where arms have numeric codes, a number before * or / or after them is still a number.
        if number and length <= number.end():
            scaling = re.match(r"\s*(\*|/\s*[\d.]+\s*\*)", self.rest[number.end() :])
            if numeric or scaling or not length:
                return sign * np.float64(self._take(number.end()))
        if quoted := _QUOTED.match(self.rest):
            return sign * self._unit(self._take(quoted.end())[1:-1])
        if length:
            return sign * self._unit(self._take(length))
        if self.rest[:1] == "(":
            self._take(1)
            value = self.sum()
            if self.rest[:1] != ")":
                raise self.error()
            self._take(1)
            return sign * value
        if word := re.match(r"[^-+*/()]+", self.rest):
            name = word[0].strip()
            raise SeqmixedError(
                f"The contrast {self.text!r} names the unknown arm {name!r}. "
                + suggest(name, self.arms)
            )
        raise self.error()

    def _arm_length(self) -> int:
        """The length of the longest arm label that the text goes on with, or 0."""
        known = set(map(fold, self.arms))
        longest = 2 * max(map(len, self.arms)) + 2
        ends = [
            m.start() for m in re.finditer(r"\s*([-+*/)]|$)", self.rest) if m.start() <= longest
        ]
        return max((end for end in ends if fold(self.rest[:end]) in known), default=0)

    def _unit(self, name: str) -> Array:
        return np.eye(len(self.arms))[self.arms.index(match("arm", name, self.arms))]
