"""Designs as planned, and the rows that they are expected to give."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from seqmixed import limits
from seqmixed.errors import (
    SeqmixedError,
    check_choice,
    check_count,
    check_number,
    check_numbers,
    listing,
)
from seqmixed.model.columns import label, match
from seqmixed.model.population import Population
from seqmixed.model.rows import PlannedRows, Rows
from seqmixed.model.sample import Sample
from seqmixed.model.specification import Specification
from seqmixed.model.whitening import whitening
from seqmixed.result import Array

ByArm = float | Mapping[Any, float]
Dropout = float | Sequence[float] | Mapping[Any, float | Sequence[float]]
_PATTERNS = 1024  # patterns of missed visits over which information is averaged
_UNITS = 2048  # covariate profiles times patterns


def check_each_arm(name: str, value: Any, check: Callable[[str, Any], Any]) -> Any:
    """One value for all arms, or a value for each arm by its label, each passed by ``check``."""
    if isinstance(value, Mapping | pd.Series):
        return {label(arm): check(f"{name} of arm {arm!r}", own) for arm, own in value.items()}
    return check(name, value)


def check_by_arm(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> Any:
    """One number for all arms, or a number for each arm by its label."""
    return check_each_arm(
        name, value, lambda what, number: check_number(what, number, low, high, closed=closed)
    )


def each_arm(name: str, value: Any, arms: Sequence[str]) -> list[Any]:
    """The values of `check_each_arm` in the order of ``arms``."""
    if not isinstance(value, Mapping):
        return [value] * len(arms)
    given = {match("arm", arm, arms): own for arm, own in value.items()}
    if absent := [repr(arm) for arm in arms if arm not in given]:
        raise SeqmixedError(f"{name} has no value for the arm {listing(absent)}. Give one each.")
    return [given[arm] for arm in arms]


def by_arm(name: str, value: Any, arms: Sequence[str]) -> Array:
    """`each_arm` as an array, whose first axis is arms."""
    return np.array(each_arm(name, value, arms), dtype=float)


def is_list(value: Any) -> bool:
    """Whether it holds several values in order."""
    return bool(np.iterable(value)) and not isinstance(value, str | bytes | Mapping)


def _check_dropout(name: str, value: Any, visits: int) -> float | tuple[float, ...]:
    if not is_list(value):
        return check_number(name, value, 0, 0.99, closed=True)
    shares = check_numbers(name, value, 0, 0.99, closed=True)
    if len(shares) != visits or np.any(np.diff(shares) < 0):
        raise SeqmixedError(
            f"{name} by visit is the share who have left before each of the {visits} visits, so "
            f"it needs {visits} numbers that never fall, not {listing(shares, 12)}. Start with 0 "
            "if everybody has the first visit."
        )
    return shares


@dataclass(frozen=True)
class PlannedDesign:
    """Subjects per arm and their visits, with the expected losses.

    ``dropout`` is the share gone by the last visit, or by each visit. ``missed`` is the chance of
    missing each visit after the first. The first ``skip`` visits, such as a baseline that the model
    adjusts for, give no rows.

    In the methods, ``due`` is arms by visits: how many subjects have had 1, 2, ... visits due.
    """

    subjects: ByArm
    visits: Sequence[float] = (0.0,)
    dropout: Dropout = 0.0
    missed: float = 0.0
    skip: int = 0

    def __post_init__(self) -> None:
        visits = check_numbers("visits", self.visits)
        if len(visits) > limits.VISITS or np.any(np.diff(visits) <= 0):
            raise SeqmixedError(
                f"visits must be at most {limits.VISITS} rising times, not {listing(visits, 12)}."
            )
        checked = {
            "subjects": check_by_arm("subjects", self.subjects, 1, limits.SUBJECTS, closed=True),
            "visits": visits,
            "dropout": check_each_arm(
                "dropout", self.dropout, lambda name, own: _check_dropout(name, own, len(visits))
            ),
            "skip": check_count("skip", self.skip, 0, len(visits) - 1),
            "missed": check_number("missed", self.missed, 0, 0.99, closed=True),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "PlannedDesign":
        """Read a plan's ``total``."""
        for name in settings:
            check_choice("A key of total", name, cls.__dataclass_fields__)
        if "subjects" not in settings:
            raise SeqmixedError("A total given as a design needs subjects, the number per arm.")
        return cls(**settings)

    def to_dict(self) -> dict[str, Any]:
        """The settings, as `from_dict` takes them."""

        def listed(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {arm: listed(own) for arm, own in value.items()}
            return list(value) if isinstance(value, tuple) else value

        return {name: listed(value) for name, value in vars(self).items() if value}

    def retention(self, arms: Sequence[str]) -> Array:
        """Arms by visits: the probability of still being in the trial."""
        elapsed = (np.array(self.visits) - self.visits[0]) / (np.ptp(self.visits) or 1)
        found = np.empty((len(arms), len(self.visits)))
        for arm, gone in enumerate(each_arm("dropout", self.dropout, arms)):
            found[arm] = 1 - np.array(gone)
            if not is_list(gone):  # a constant hazard
                found[arm] **= elapsed
        return found

    def due_in_full(self, arms: Sequence[str]) -> Array:
        """``due`` at the end."""
        due = np.zeros((len(arms), len(self.visits)))
        due[:, -1] = by_arm("subjects", self.subjects, arms)
        return due

    @property
    def _row_chance(self) -> Array:
        """By visit, the chance that a subject who is still there gives a row."""
        chance = np.full(len(self.visits), 1 - self.missed)
        chance[0] = 1
        chance[: self.skip] = 0
        return chance

    def _reaching(self, arms: Sequence[str], due: Array) -> Array:
        """Arms by visits: the expected subjects who are still there, and have the visit due."""
        return self.retention(arms) * due[:, ::-1].cumsum(axis=1)[:, ::-1]

    def rows_by_visit(self, arms: Sequence[str], due: Array) -> Array:
        """Arms by visits: the expected rows."""
        return self._reaching(arms, due) * self._row_chance

    def observations(self, arms: Sequence[str], due: Array) -> Array:
        """The expected rows of each arm."""
        return (due * (self.retention(arms) * self._row_chance).cumsum(axis=1)).sum(axis=1)

    def subjects_seen(self, arms: Sequence[str], due: Array, among: Array | bool = True) -> Array:
        """The expected subjects of each arm who have at least one row.

        ``among`` says, for each visit that gives rows, whether a row there counts.
        """
        chance = self._row_chance
        chance[self.skip :] *= among
        none_before = np.append(1, np.cumprod(1 - chance)[:-1])
        return self._reaching(arms, due) @ (chance * none_before)

    def patterns(self, arms: Sequence[str], due: Array) -> tuple[Array, Array]:
        """Patterns by the visits that give rows, and the expected subjects as arms by patterns."""
        visits = len(self.visits)
        last = -np.diff(self._reaching(arms, due), append=0)  # by the last visit within reach
        kept = np.ones((1, visits), bool)  # patterns of visits not missed
        if self.missed:
            points = 2 ** int(np.log2(max(_PATTERNS * 10 // visits, 16)))
            kept = qmc.Sobol(visits, scramble=False).random(points) + 0.5 / points > self.missed
            kept[:, 0] = True
        used = last.any(axis=0)
        every = (np.tri(visits, dtype=bool)[used, None] & kept).reshape(-1, visits)
        patterns, index = np.unique(every[:, self.skip :], axis=0, return_inverse=True)
        weights = np.repeat(last[:, used], len(kept), axis=1) / len(kept)
        counts = np.array([np.bincount(index.ravel(), own, len(patterns)) for own in weights])
        has_rows = patterns.any(axis=1)
        return patterns[has_rows], counts[:, has_rows]


def analysed_visits(model: Specification, planned: Sequence[float] | Array, first: float) -> Array:
    """The planned visits that a model with a mean for each has rows for.

    A design may list the baseline, although the rows analysed start at a later ``first`` visit.
    """
    visits = np.array(planned, dtype=float)
    return visits[visits >= first] if model.by_visit else visits


def _by_label(positions: Array, patterns: Array, design: PlannedDesign) -> tuple[Array, Array]:
    """The patterns and their visits' positions, where the design and the labels end together."""
    if not patterns.shape[1] - 1 <= len(positions) <= len(design.visits):
        raise SeqmixedError(
            f"The planned design has {len(design.visits)} visits, but there are {len(positions)} "
            "labels of visits. List a label for each as the model's visits."
        )
    shared = min(len(positions), patterns.shape[1])
    return patterns[:, -shared:], positions[-shared:]


def planned_rows(
    population: Population, design: PlannedDesign, due: Array | None = None
) -> PlannedRows:
    """The rows of a planned design whose arms all have the population's covariates.

    ``due`` is as in `PlannedDesign`; by default everybody is followed to the end.
    """
    matrices, (profiles, shares) = population.matrices, population.profiles
    arms, times = matrices.arms, np.array(design.visits[design.skip :])
    patterns, counts = design.patterns(arms, design.due_in_full(arms) if due is None else due)
    if matrices.visit_labels is not None:
        patterns, times = _by_label(matrices.visits, patterns, design)
    analysed = np.isin(times, analysed_visits(matrices.model, times, matrices.first_time))
    patterns, times = patterns[:, analysed], times[analysed]
    most = max(_UNITS // len(patterns), 8)
    if len(shares) > most:
        chosen = np.searchsorted(shares.cumsum(), (np.arange(most) + 0.5) / most)
        profiles, shares = profiles[chosen], np.full(most, 1 / most)
    x, z = matrices.both(population.crossed(profiles, times))
    to_x = whitening(x).transform
    # A planned subject is an arm, a covariate profile and a pattern of visits, with a weight.
    arm, profile, pattern = np.indices((len(arms), len(shares), len(patterns))).reshape(3, -1)
    subject, visit = np.nonzero(patterns[pattern])
    source = (arm * len(shares) + profile)[subject] * len(times) + visit
    rows = Rows(
        x=(x @ to_x)[source],
        z=z[source],
        y=np.zeros(len(source)),
        subject=subject,
        arm=arm[subject],
        time=times[visit],
        visits=np.union1d(matrices.visits, times),
        weight=counts[arm, pattern] * shares[profile],
    )
    return PlannedRows(rows, population.functions(matrices.model.target) @ to_x)


def rows_to_come(population: Population, frame: pd.DataFrame) -> PlannedRows:
    """Rows whose predictors are all known, as in a replay."""
    sample = Sample(population.matrices, frame, np.arange(len(frame)))
    functions = population.functions(population.matrices.model.target)
    return PlannedRows(sample.rows, functions @ sample.whitening.transform)
