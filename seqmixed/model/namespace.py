"""The names that a formula can use besides its columns."""

import ast
import importlib
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from scipy.interpolate import BSpline

from seqmixed import limits
from seqmixed.errors import SeqmixedError
from seqmixed.model.formula import SPLINES, Side, column_of
from seqmixed.model.visits import times_of
from seqmixed.result import Array

_FUNCTIONS = {"np": np, "log": np.log, "exp": np.exp, "sqrt": np.sqrt}
STATEFUL = ("center", "standardize", "scale", "te", *SPLINES)


@dataclass(frozen=True)
class _Module:
    """A module by its name, which pickles."""

    name: str


def capture(sides: Iterable[Side], scope: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's functions, modules, options and constants that a formula refers to."""
    captured: dict[str, Any] = {}
    for side in sides:
        data, whole = side.names(), {column_of(tree) for tree in side.trees()}
        nodes = (node for tree in side.trees() for node in ast.walk(tree))
        for name in {node.id for node in nodes if isinstance(node, ast.Name)} & scope.keys():
            value = scope[name]
            if name in whole or name in _FUNCTIONS or hasattr(patsy.builtins, name):
                continue
            if isinstance(value, ModuleType):
                captured[name] = _Module(value.__name__)
            elif name not in data or isinstance(value, numbers.Real):
                captured[name] = value
    return captured


def environment(
    captured: Mapping[str, Any], first: int, rows: int, categorical: Callable[..., Any]
) -> patsy.EvalEnvironment:
    """For a frame of ``rows`` rows. Knots and centres come from its ``first`` rows alone."""
    transforms = {name: _stateful(_memorizing_first(name), (first, rows)) for name in STATEFUL}
    transforms["post_baseline"] = _stateful(_PostBaseline, (first, rows))
    return patsy.EvalEnvironment([own_names(captured) | transforms | {"C": categorical}])


def own_names(captured: Mapping[str, Any]) -> dict[str, Any]:
    """The elementary functions and the caller's objects, by the names that a formula uses."""
    own = {
        name: importlib.import_module(value.name) if isinstance(value, _Module) else value
        for name, value in captured.items()
    }
    return _FUNCTIONS | own


def check_width(what: str, columns: float) -> None:
    """Refuse a part of a formula that would need too many design columns."""
    if columns > limits.DESIGN_COLUMNS:
        raise SeqmixedError(
            f"{what} would need about {columns:,.0f} design columns; the limit is "
            f"{limits.DESIGN_COLUMNS}. Is an identifier, or a continuous column such as time, "
            "being treated as categorical? Leave it out, or use it as a number."
        )


class _PostBaseline:
    """``post_baseline(time)``: 0 at the first look's earliest visit, and 1 after it."""

    def __init__(self, first: int, rows: int) -> None:
        self.first, self.baseline = first, np.nan

    def memorize_chunk(self, time: pd.Series) -> None:
        self.baseline = times_of(time)[: self.first].min()

    def memorize_finish(self) -> None:
        """There is one chunk, so nothing is left to do."""

    def transform(self, time: pd.Series) -> Array:
        return (times_of(time) > self.baseline).astype(float)


def _stateful(transform: type, sizes: tuple[int, int]) -> Any:
    """What patsy takes for a stateful transform: a name that says how to make one."""
    return SimpleNamespace(__patsy_stateful_transform__=lambda: transform(*sizes))


@cache
def _memorizing_first(name: str) -> type:
    """patsy's transform, changed to learn from the first rows of a frame only."""
    patsys: Any = getattr(patsy.builtins, name).__patsy_stateful_transform__

    class Transform(patsys):
        def __init__(self, first: int, rows: int) -> None:
            super().__init__()
            self.first, self.rows = first, rows

        def memorize_chunk(self, *arguments: Any, **options: Any) -> None:
            given = inspect.signature(super().memorize_chunk).bind(*arguments, **options)
            sizes = [given.arguments.get(option) or 0 for option in ("df", "degree")]
            if name == "te":
                sizes = [math.prod(np.shape(a)[1] for a in arguments if np.ndim(a) == 2)]
            check_width(f"{name}()", max(sizes))
            data = len(arguments) if name == "te" else 1
            early = [
                a[: self.first] if np.shape(a)[:1] == (self.rows,) else a for a in arguments[:data]
            ]
            super().memorize_chunk(*early, *arguments[data:], **options)

        def transform(self, *arguments: Any, **options: Any) -> Any:
            if name != "bs":
                return super().transform(*arguments, **options)
            given = inspect.signature(super().transform).bind(*arguments, **options).arguments
            # patsy refuses a value beyond the bounds. As in R, the end pieces continue there.
            x = np.asarray(given["x"], dtype=float).ravel()
            basis = BSpline.design_matrix(x, self._all_knots, self._degree, extrapolate=True)
            return basis.toarray()[:, 0 if given.get("include_intercept") else 1 :]

    return Transform
