"""Designs as planned, and the rows that they are expected to give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_choice, check_number, check_numbers, listing
from seqmixed.model.columns import label, match
from seqmixed.model.population import Population
from seqmixed.model.rows import PlannedRows, Rows
from seqmixed.model.sample import Sample
from seqmixed.model.specification import Specification
from seqmixed.model.whitening import whitening
from seqmixed.result import Array

ByArm = float | Mapping[Any, float]
_PATTERNS = 1024  # patterns of missed visits over which information is averaged
_UNITS = 2048  # covariate profiles times patterns


def check_by_arm(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> Any:
    """One number for all arms, or a number for each arm by its label."""
    if isinstance(value, Mapping | pd.Series):
        return {
            label(arm): check_number(f"{name} of arm {arm!r}", number, low, high, closed=closed)
            for arm, number in value.items()
        }
    return check_number(name, value, low, high, closed=closed)


def by_arm(name: str, value: ByArm, arms: Sequence[str]) -> Array:
    """The values of `check_by_arm` in the order of ``arms``."""
    if not isinstance(value, Mapping):
        return np.full(len(arms), float(value))
    given = {match("arm", arm, arms): number for arm, number in value.items()}
    if absent := [repr(arm) for arm in arms if arm not in given]:
        raise SeqmixedError(f"{name} has no value for the arm {listing(absent)}. Give one each.")
    return np.array([given[arm] for arm in arms], dtype=float)


@dataclass(frozen=True)
class PlannedDesign:
    """Subjects per arm and their visits, with the expected ``dropout`` and ``missed`` shares."""

    subjects: ByArm
    visits: Sequence[float] = (0.0,)
    dropout: ByArm = 0.0
    missed: float = 0.0

    def __post_init__(self) -> None:
        visits = check_numbers("visits", self.visits)
        if len(visits) > limits.VISITS or np.any(np.diff(visits) <= 0):
            raise SeqmixedError(
                f"visits must be at most {limits.VISITS} rising times, not {listing(visits, 12)}."
            )
        checked = {
            "subjects": check_by_arm("subjects", self.subjects, 1, limits.SUBJECTS, closed=True),
            "visits": visits,
            "dropout": check_by_arm("dropout", self.dropout, 0, 0.99, closed=True),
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
        return {k: v for k, v in (vars(self) | {"visits": list(self.visits)}).items() if v}

    def retention(self, arms: Sequence[str]) -> Array:
        """By arm and visit, the probability of still being in the trial, at a constant hazard."""
        elapsed = (np.array(self.visits) - self.visits[0]) / (np.ptp(self.visits) or 1)
        return (1 - by_arm("dropout", self.dropout, arms))[:, None] ** elapsed

    def due_in_full(self, arms: Sequence[str]) -> Array:
        """By arm, how many subjects have had 1, 2, ... visits due at the end."""
        due = np.zeros((len(arms), len(self.visits)))
        due[:, -1] = by_arm("subjects", self.subjects, arms)
        return due

    def observations(self, arms: Sequence[str], due: Array) -> Array:
        """The expected rows of each arm, given how many subjects have had each number due."""
        attended = self.retention(arms) * np.where(np.arange(len(self.visits)), 1 - self.missed, 1)
        return (due * attended.cumsum(axis=1)).sum(axis=1)

    def patterns(self, arms: Sequence[str], due: Array) -> tuple[Array, Array]:
        """Patterns of attended visits, and the expected subjects with each, by arm."""
        visits = len(self.visits)
        reach = self.retention(arms) * due[:, ::-1].cumsum(axis=1)[:, ::-1]
        last = -np.diff(reach, append=0)  # subjects by the last visit they could attend
        kept = np.ones((1, visits), bool)
        if self.missed:
            points = 2 ** int(np.log2(max(_PATTERNS * 10 // visits, 16)))
            kept = qmc.Sobol(visits, scramble=False).random(points) + 0.5 / points > self.missed
            kept[:, 0] = True
        used = last.any(axis=0)
        every = (np.tri(visits, dtype=bool)[used, None] & kept).reshape(-1, visits)
        patterns, index = np.unique(every, axis=0, return_inverse=True)
        weights = np.repeat(last[:, used], len(kept), axis=1) / len(kept)
        return patterns, np.array([np.bincount(index.ravel(), w, len(patterns)) for w in weights])


def analysed_visits(model: Specification, planned: Sequence[float] | Array, first: float) -> Array:
    """The planned visits that a model with a mean for each has rows for.

    A design may list the baseline, although the rows analysed start at a later ``first`` visit.
    """
    visits = np.array(planned, dtype=float)
    return visits[visits >= first] if model.by_visit else visits


def planned_rows(
    population: Population, design: PlannedDesign, due: Array | None = None
) -> PlannedRows:
    """The rows of a planned design whose arms all have the population's covariates.

    ``due`` is as in `PlannedDesign.observations`; by default everybody is followed to the end.
    """
    matrices, (profiles, shares) = population.matrices, population.profiles
    arms, times = matrices.arms, np.array(design.visits)
    patterns, counts = design.patterns(arms, design.due_in_full(arms) if due is None else due)
    if matrices.visit_labels is not None:
        times = matrices.visits
    analysed = np.isin(times, analysed_visits(matrices.model, times, matrices.visits[0]))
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
