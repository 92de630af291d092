"""What an arm's effect is: a slope, a change between two times, or a mean at a visit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmixed.errors import SeqmixedError, check_numbers, listing
from seqmixed.result import Array

Visit = float | str


def check_visits(argument: str, value: Any) -> tuple[Any, ...]:
    """One visit or several: all times, or all labels."""
    listed = list(value) if np.iterable(value) and not isinstance(value, str | dict) else [value]
    labelled = bool(listed) and all(isinstance(visit, str) and visit.strip() for visit in listed)
    visits = tuple(map(str.strip, listed)) if labelled else check_numbers(argument, listed)
    if len(set(visits)) < len(visits):
        raise SeqmixedError(f"{argument} names a visit twice: {listed}. Give each once.")
    return visits


def visit_name(visit: Any) -> str:
    """A time or a label as people write it."""
    return visit if isinstance(visit, str) else f"{visit:g}"


@dataclass(frozen=True)
class Estimand:
    """The quantity by which arms are compared, as a function of each arm's mean curve.

    Without ``time`` it is the arm's mean. With ``compare_at`` it is the mean at that visit, or the
    average over those. With ``window`` it is the change between two times, per unit of time, and
    with neither the slope of a straight line.
    """

    time: str | None
    window: tuple[float, ...] | None = None
    compare_at: tuple[Any, ...] | None = None

    @classmethod
    def checked(cls, time: str | None, window: Any, compare_at: Any) -> "Estimand":
        """From a user's arguments."""
        window = None if window is None else check_numbers("window", window)
        if window and (not time or len(window) != 2 or window[0] >= window[1]):
            raise SeqmixedError(
                f"window must be two rising times, in a model with time, not {window}."
            )
        if compare_at is None:
            return cls(time, window)
        if window or not time:
            raise SeqmixedError(
                "compare_at needs time, the column of visits, and no window: compare_at compares "
                "means at a visit, and window compares slopes."
            )
        return cls(time, None, check_visits("compare_at", compare_at))

    @property
    def visits(self) -> tuple[Any, ...]:
        """The times at which it reads the mean curve; none for a mean or a straight line."""
        return self.compare_at or self.window or ()

    @property
    def weights(self) -> Array:
        """The weight of the mean at each of `visits`."""
        if self.window:
            return np.array([-1.0, 1.0]) / (self.window[1] - self.window[0])
        return np.full(len(self.visits), 1 / len(self.visits))

    def of_lines(self, intercepts: Array, slopes: Array) -> Array:
        """Its value in arms whose means are these straight lines."""
        if self.compare_at:
            return intercepts + slopes * np.mean(self.compare_at)
        return slopes

    def describe(self, adjusted: bool, scale: str | None = None) -> str:
        """In words. ``adjusted`` says that the model has covariates; ``scale`` names a link."""
        means = f"adjusted {scale or 'means'}" if adjusted else scale or "means"
        if self.time is None:
            return means
        if self.compare_at:
            where = "at" if len(self.compare_at) == 1 else "averaged over"
            return f"{means} {where} {self.time} {listing(map(visit_name, self.compare_at), 20)}"
        span = " from {:g} to {:g}".format(*self.window) if self.window else ""
        slopes = f"slopes of the {scale}" if scale else "slopes"
        return f"{slopes} per unit of {self.time}{span}"
