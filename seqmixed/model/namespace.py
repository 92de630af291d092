"""The names that a formula can use besides its columns."""

import ast
import importlib
import inspect
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from seqmixed import limits
from seqmixed.errors import SeqmixedError
from seqmixed.model.formula import SPLINES, Side, column_of

_FUNCTIONS = {"np": np, "log": np.log, "exp": np.exp, "sqrt": np.sqrt}
_STATEFUL = ("center", "standardize", "scale", "te", *SPLINES)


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


def environment(captured: Mapping[str, Any], first: int, rows: int) -> patsy.EvalEnvironment:
    """For a frame of ``rows`` rows. Knots and centres come from its ``first`` rows alone."""
    own = {
        name: importlib.import_module(value.name) if isinstance(value, _Module) else value
        for name, value in captured.items()
    }
    transforms = {name: _frozen(name, first, rows) for name in _STATEFUL}
    return patsy.EvalEnvironment([_FUNCTIONS | transforms | {"C": _categorical} | own])


def check_width(what: str, columns: float) -> None:
    """Refuse a part of a formula that would need too many design columns."""
    if columns > limits.DESIGN_COLUMNS:
        raise SeqmixedError(
            f"{what} would need about {columns:,.0f} design columns; the limit is "
            f"{limits.DESIGN_COLUMNS}. Is an identifier, or a continuous column such as time, "
            "being treated as categorical? Leave it out, or use it as a number."
        )


def _categorical(data: Any, *arguments: Any, **options: Any) -> Any:
    if isinstance(data, pd.Series | np.ndarray):
        check_width(f"C({getattr(data, 'name', '...')})", len(pd.unique(data)))
    return patsy.builtins.C(data, *arguments, **options)


def _frozen(name: str, first: int, rows: int) -> Any:
    transform = getattr(patsy.builtins, name).__patsy_stateful_transform__

    def memorize_chunk(self: Any, *arguments: Any, **options: Any) -> None:
        given = inspect.signature(transform.memorize_chunk).bind(self, *arguments, **options)
        sizes = [given.arguments.get(option) or 0 for option in ("df", "degree")]
        if name == "te":
            sizes = [math.prod(np.shape(basis)[1] for basis in arguments if np.ndim(basis) == 2)]
        check_width(f"{name}()", max(sizes))
        data = len(arguments) if name == "te" else 1
        early = [a[:first] if np.shape(a)[:1] == (rows,) else a for a in arguments[:data]]
        transform.memorize_chunk(self, *early, *arguments[data:], **options)

    return patsy.stateful_transform(type(name, (transform,), {"memorize_chunk": memorize_chunk}))
