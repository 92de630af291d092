"""Design matrices from patsy, and the rows that turn coefficients into arm effects."""

import ast
import math
import warnings
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy

from seqmixed import limits
from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import first_rows
from seqmixed.model.formula import Side, column_of
from seqmixed.model.frame import Roles
from seqmixed.model.namespace import check_width, environment
from seqmixed.result import Array

if TYPE_CHECKING:
    from seqmixed.model.model import Model

_KEEP_ALL = patsy.NAAction(NA_types=[])
_BLOCK = 100_000  # rows built at once while averaging over covariates


@contextmanager
def _explained(formula: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    except SeqmixedError:
        raise
    except Exception as error:  # a formula is Python code, and can raise anything
        if isinstance(error.__cause__, SeqmixedError):
            raise error.__cause__ from None
        reason = getattr(error, "message", error)
        raise SeqmixedError(f"Cannot evaluate the formula {formula!r}: {reason}") from error


def _for_patsy(frame: pd.DataFrame, used: Container[str]) -> dict[str, pd.Series]:
    """Whole-number labels become integers again, so that ``Treatment(2)`` finds its level."""
    columns = {}
    for name, column in frame.reset_index(drop=True).items():
        if name not in used:
            continue
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.array.categories.tolist()
            if len(levels) <= limits.DESIGN_COLUMNS and (native := native_labels(levels)) != levels:
                column = column.cat.rename_categories(native)
        columns[name] = column
    return columns


def native_labels(labels: list[str]) -> list[Any]:
    """Integers if every label is one, and otherwise the labels."""
    whole = all(t.removeprefix("-").isdecimal() and str(int(t)) == t for t in labels)
    return [int(text) for text in labels] if whole else labels


def _check_size(side: Side, frame: pd.DataFrame) -> None:
    """Bound the number of columns before patsy builds a coding for every level."""
    sizes = {}
    for code in {code for term in side.terms for code in term}:
        part = Side(((code,),))
        bare = column_of(ast.parse(code, mode="eval").body)
        named = [name for name in part.names() if name in frame]
        text = bare in named and isinstance(frame[bare].dtype, pd.CategoricalDtype)
        simple = [c for c in part.calls("C") if c.args and column_of(c.args[0]) in named]
        sizes[code] = frame[named[0]].nunique() if text or simple else 1
    for term in side.terms:
        check_width(f"The term {':'.join(term)}", math.prod(sizes[code] for code in term))


class Matrices:
    """A model's design, fixed on predictors whose ``first`` rows are the first look's."""

    def __init__(self, model: "Model", roles: Roles, frame: pd.DataFrame, first: int) -> None:
        self.model, self.roles, self._frame, self._first = model, roles, frame, frame.iloc[:first]
        self._used = {
            n for side in (model.left, model.right, model.random_side) for n in side.names()
        }
        self.fixed_names, self.random_names = (list(info.column_names) for info in self._infos)
        check_width("The formula", len(self.fixed_names))
        if len(self.random_names) > limits.RANDOM_COLUMNS:
            raise SeqmixedError(
                f"random {model.random!r} has {len(self.random_names)} columns; the limit is "
                f"{limits.RANDOM_COLUMNS}. Use a simpler one, such as '~ time'."
            )

    @cached_property
    def _infos(self) -> list[Any]:
        sides = [self.model.right, self.model.random_side]
        return self._describe(sides, self._frame, len(self._first))

    def __getstate__(self) -> dict[str, Any]:
        """patsy's descriptions do not pickle, so they are made again when needed."""
        return {name: value for name, value in vars(self).items() if name != "_infos"}

    def _describe(self, sides: list[Side], frame: pd.DataFrame, first: int) -> list[Any]:
        for side in sides:
            _check_size(side, frame)
        data = _for_patsy(frame, self._used)
        names = environment(self.model.captured, first, len(frame))
        with _explained(self.model.formula):
            termlists = [side.termlist() for side in sides]
            return patsy.design_matrix_builders(termlists, lambda: iter([data]), names, _KEEP_ALL)

    def _build(self, info: Any, frame: pd.DataFrame) -> Array:
        if not info.factor_infos:  # patsy cannot count the rows of a bare intercept
            return np.ones((len(frame), len(info.column_names)))
        with _explained(self.model.formula):
            built = patsy.build_design_matrices(
                [info], _for_patsy(frame, self._used), NA_action=_KEEP_ALL
            )
        matrix = np.asarray(built[0])
        if len(matrix) != len(frame):
            raise SeqmixedError(f"Each term of {self.model.formula!r} must have a value per row.")
        if not np.isfinite(matrix).all():
            bad = ~np.isfinite(matrix)
            raise SeqmixedError(
                f"{info.column_names[int(bad.any(axis=0).argmax())]} is not a finite number in "
                f"{first_rows(frame, bad.any(axis=1))}. Check for a log of zero or less, or a "
                "division by zero."
            )
        return matrix

    def fixed(self, frame: pd.DataFrame) -> Array:
        """The fixed-effects design of these rows."""
        return self._build(self._infos[0], frame)

    def random(self, frame: pd.DataFrame) -> Array:
        """The random-effects design of these rows."""
        return self._build(self._infos[1], frame)

    def outcome(self, frame: pd.DataFrame) -> pd.Series:
        """The left side of the formula."""
        name = column_of(self.model.left.trees()[0])
        if name in self.roles.outcomes and len(self.model.left.terms[0]) == 1:
            return frame[name].reset_index(drop=True)
        info = self._describe([self.model.left], frame, len(frame))[0]
        if len(info.column_names) != 1:
            raise SeqmixedError(f"The left of {self.model.formula!r} must be one numeric column.")
        return pd.Series(self._build(info, frame)[:, 0], name=info.column_names[0])

    def profiles(self) -> tuple[pd.DataFrame, Array]:
        """The first look's distinct covariate values, weighted so that subjects count equally."""
        first, roles = self._first, self.roles
        if not roles.covariates:
            return first.iloc[:1], np.ones(1)
        weight = np.ones(len(first))
        if roles.subject is not None:
            codes = first[roles.subject].cat.codes.to_numpy()
            weight /= np.bincount(codes)[codes]
        kind = first.groupby(list(roles.covariates), observed=True).ngroup().to_numpy()
        return first.iloc[np.unique(kind, return_index=True)[1]], np.bincount(
            kind, weight / weight.sum()
        )

    def crossed(self, profiles: pd.DataFrame, times: Array) -> pd.DataFrame:
        """Every profile in every arm at every time, nested in that order: arm, profile, time."""
        arms = profiles[self.roles.arm].dtype
        shape = len(arms.categories), len(profiles), len(times)
        arm, profile, time = np.indices(shape).reshape(3, -1)
        changed: dict[str, Any] = {self.roles.arm: pd.Categorical.from_codes(arm, dtype=arms)}
        if self.roles.time is not None:
            changed[self.roles.time] = times[time]
        return _replace(profiles.iloc[profile], changed)

    def mean_rows(self, times: Array) -> tuple[Array, Array]:
        """Design rows by arm and time, averaged over the first look's covariates, and the
        largest entry of each column."""
        profiles, weights = self.profiles()
        shape = len(profiles[self.roles.arm].cat.categories), len(times), len(self.fixed_names)
        step = max(_BLOCK // (shape[0] * shape[1]), 1)
        total, largest = np.zeros(shape), np.zeros(shape[2])
        for start in range(0, len(profiles), step):
            part = slice(start, start + step)
            rows = self.fixed(self.crossed(profiles.iloc[part], times))
            total += np.einsum("c,actp->atp", weights[part], rows.reshape(shape[0], -1, *shape[1:]))
            largest = np.maximum(largest, np.abs(rows).max(axis=0))
        return total, largest

    def effect_rows(self) -> Array:
        """Arms by coefficients: the predicted change per unit of time, or the adjusted mean."""
        time, window = self.roles.time, self.model.window
        if time is None:
            return self.mean_rows(np.zeros(1))[0][:, 0]
        if window is not None:
            return np.diff(self.mean_rows(np.array(window))[0], axis=1)[:, 0] / np.ptp(window)
        seen = np.unique(self._first[time])
        if time not in self.model.right.categorical():
            times = seen[0] + np.ptp(seen) * np.array([0, 0.137, 0.382, 0.739, 1])
            rows, largest = self.mean_rows(times)
            slope = (rows[:, -1] - rows[:, 0]) / np.ptp(seen)
            bend = np.abs(rows - rows[:, :1] - slope[:, None] * (times - times[0])[:, None])
            if np.all(bend <= 1e-8 * np.ptp(rows, axis=1)[:, None] + 1e-12 * largest):
                return slope
        raise SeqmixedError(
            f"The formula {self.model.formula!r} is curved in {time!r}, so an arm has no single "
            "slope. State the times between which change is compared, as in "
            f"window=({seen[0]:g}, {seen[-1]:g}); it stays the same at every look."
        )


def _replace(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    kept = {name: column.array for name, column in frame.items()}
    return pd.DataFrame(kept | dict(columns))
