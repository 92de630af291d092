"""Designs as planned, and the covariance that their effects would have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_choice, check_number, check_numbers, listing
from seqmixed.model.columns import label, match
from seqmixed.model.estimates import Estimates
from seqmixed.model.matrices import Matrices
from seqmixed.model.random_coefficients.kenward_roger import estimate
from seqmixed.model.random_coefficients.moments import Components, Moments
from seqmixed.model.random_coefficients.sample import Sample, whitening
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


@dataclass(frozen=True, eq=False)
class Projection:
    """Rows that have not all been seen yet, reduced to what the effects' covariance needs."""

    moments: Moments
    rows: Array
    to_z: Array

    @classmethod
    def of_frame(cls, matrices: Matrices, frame: pd.DataFrame) -> "Projection":
        """From the predictors of every row."""
        every = np.arange(len(frame))
        sample = Sample(matrices, frame, every, pd.Series(np.zeros(len(frame))), len(frame))
        return cls(sample.moments(every), sample.rows, sample.to_z)

    @classmethod
    def of_design(
        cls, matrices: Matrices, design: PlannedDesign, due: Array | None = None
    ) -> "Projection":
        """From a planned design whose arms all have the first look's covariates."""
        profiles, shares = matrices.profiles()
        arms = list(profiles[matrices.roles.arm].cat.categories)
        patterns, counts = design.patterns(arms, design.due_in_full(arms) if due is None else due)
        most = max(_UNITS // len(patterns), 8)
        if len(shares) > most:
            chosen = np.searchsorted(shares.cumsum(), (np.arange(most) + 0.5) / most)
            profiles, shares = profiles.iloc[chosen], np.full(most, 1 / most)
        frame = matrices.crossed(profiles, np.array(design.visits))
        x, z = matrices.fixed(frame), matrices.random(frame)
        to_x = whitening(x, matrices.fixed_names, len(matrices.fixed_names))[0]
        to_z = whitening(z, matrices.random_names)[0] * np.sqrt(len(arms) * len(shares))
        arm, profile, pattern = np.indices((len(arms), len(shares), len(patterns))).reshape(3, -1)

        def by_unit(matrix: Array) -> Array:
            shaped = matrix.reshape(len(arms), len(shares), len(design.visits), matrix.shape[1])
            return shaped[arm, profile].transpose(2, 1, 0)[None]

        weight = counts[arm, pattern] * shares[profile]
        d = by_unit(np.column_stack([x @ to_x, np.zeros(len(x))])) * np.sqrt(weight)
        stratum = arm if matrices.model.variance == "by-arm" else None
        seen = patterns[pattern].T[None]
        moments = Moments.from_visits(seen, by_unit(z @ to_z), d, weight, stratum, len(arms))
        return cls(moments, matrices.effect_rows() @ to_x, to_z)

    def components(self, components: Components, to_z: Array) -> Components:
        """Components stated for ``Z @ to_z``, restated for this design's columns."""
        change = np.linalg.solve(self.to_z, to_z)
        return components._replace(psi=change @ components.psi @ change.T)

    def covariance(self, components: Components, to_z: Array) -> Array:
        """The covariance of the arm effects, at each trial's components."""
        moments = self.moments.take(np.zeros(len(components.psi), int))
        return moments.generalised(self.components(components, to_z), self.rows)[1]

    def estimates(self, components: Components, to_z: Array) -> Estimates:
        """The standard errors and degrees of freedom that a fit with these components has."""
        within = self.moments.within.copy()
        within[..., -1, -1] = 1  # they do not depend on the outcomes, so any will do
        moments = replace(self.moments, within=within)
        return estimate(moments, self.components(components, to_z), self.rows)
