"""The statistic and stopping rule of each fully sequential test, for real and simulated data.

Every statistic is a function of the share of the total sum of squares that lies between the arms.
With N outcomes, Rao's score statistic is ``N * share`` and the log likelihood ratio is
``-N / 2 * log(1 - share)``.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_choice, check_count, check_number
from seqmixed.methods.sequential.critical import (
    brownian_critical,
    siegmund_critical,
    vostrikova_critical,
)
from seqmixed.result import Array

_NAMES = {
    "rao": "The two-sample Rao test",
    "rao1": "Rao test 1",
    "rao2": "Rao test 2",
    "f": "Siegmund's sequential F test",
}


@dataclass(frozen=True)
class SequentialRule:
    """A fully sequential test, fixed before the data.

    Attributes
    ----------
    test, arms, alpha
        The test's name, the number of arms, and the nominal level.
    subjects
        The maximal number per arm; for ``"rao"``, half the maximal total.
    start
        The first entry that is tested.
    boundary
        The critical value, the same at every entry.
    """

    test: str
    arms: int
    alpha: float
    subjects: int
    start: int
    boundary: float

    @property
    def entry_size(self) -> int:
        """The subjects in one entry: one per arm, or for ``"rao"`` one in all."""
        return 1 if self.test == "rao" else self.arms

    @property
    def entries(self) -> int:
        """The entry at which the trial ends without a rejection."""
        return self.subjects * self.arms // self.entry_size

    def statistic(self, counts: Array, sums: Array, squares: Array) -> Array:
        """The statistic from running totals; NaN where there is no test.

        ``counts`` and ``sums`` have a row per arm. ``squares`` is summed over the arms.
        """
        total = counts.sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            level = sums.sum(axis=0) ** 2 / total
            between_arms = (sums**2 / counts).sum(axis=0) - level
            share = np.clip(between_arms / (squares - level), 0, 1)
            if self.test == "f":
                tested = (total >= self.start * self.arms) & (share < 1 - 1e-12)
                return np.where(tested, -total / 2 * np.log1p(-share), np.nan)
        weight = 1 if self.test == "rao2" else total / (self.subjects * self.arms)
        return np.sqrt(weight * total * share)

    def rejects(self, statistic: Array) -> Array:
        """Where the statistic reaches the boundary."""
        return statistic >= self.boundary

    def __str__(self) -> str:
        if self.test == "rao":
            pace = f"after every subject, up to {self.entries:,} in all"
        else:
            pace = f"after every entry of one subject per arm, up to {self.subjects:,} per arm"
        first = f", from entry {self.start} on" if self.test == "f" else ""
        return (
            f"{_NAMES[self.test]} of equal means in {self.arms} arms at nominal alpha "
            f"{self.alpha:g}, {pace}{first}. It rejects at or above {self.boundary:.4g}."
        )


def sequential_rule(test: Any, arms: int, subjects: Any, alpha: Any, start: Any) -> SequentialRule:
    """Check a user's design and compute its critical value."""
    test = check_choice("test", test, _NAMES)
    alpha = check_number("alpha", alpha, 1e-6, 0.25, closed=True)
    subjects = check_count("subjects", subjects, 3, limits.SUBJECTS)
    if test == "rao" and arms != 2:
        raise SeqmixedError(f"The test 'rao' compares two arms, not {arms}. Use 'rao1'.")
    if test == "f":
        default = max(2, math.ceil(subjects / 5))
        start = check_count("start", default if start is None else start, 2, subjects - 1)
        boundary = siegmund_critical(alpha, arms, start, subjects)
    elif start is not None:
        raise SeqmixedError(f"start belongs to the test 'f'. Leave it out for {test!r}.")
    elif test == "rao2":
        boundary = vostrikova_critical(alpha, arms - 1, subjects)
    else:
        boundary = brownian_critical(alpha, arms - 1)
    return SequentialRule(test, arms, alpha, subjects, start or 1, boundary)
