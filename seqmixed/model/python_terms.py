"""Parts of a formula that are the caller's own Python, and so may do anything."""

import ast
import contextlib
import copy
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from seqmixed.errors import SeqmixedError
from seqmixed.model.formula import CODINGS, Side, called, columns_in, quote, tree_of
from seqmixed.model.namespace import STATEFUL, own_names
from seqmixed.result import plain

_ELEMENTARY = ("log", "exp", "sqrt")
_PATSYS = ("I", "C", "Q", "post_baseline", *STATEFUL, *CODINGS)
_DATA = (np.ndarray, pd.Series, pd.DataFrame, pd.Categorical, list)
_PROBE = (0.0, 0.3, 1.0, 2.0, 3.5, 6.0, 11.0, 20.0, 45.0, 100.0, 400.0)


def is_python(node: ast.AST) -> bool:
    """Whether it is a call or an index that may look at other rows than its own."""
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Subscript)
    name = called(node)
    elementwise = name.startswith("np.") and isinstance(getattr(np, name[3:], None), np.ufunc)
    return not (elementwise or name in _ELEMENTARY or name in _PATSYS)


def _evaluate(node: ast.AST, names: Mapping[str, Any], data: Mapping[str, Any]) -> Any:
    """The value of a part of a formula, or None if it has none on these data."""
    scope = vars(patsy.builtins) | dict(names) | dict(data) | {"Q": data.__getitem__}
    with contextlib.suppress(Exception), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return eval(ast.unparse(node), scope)  # only formulas made in Python get this far
    return None


def _rows(data: Mapping[str, pd.Series], positions: Any) -> dict[str, pd.Series]:
    return {name: _take(column, positions) for name, column in data.items()}


def _take(values: Any, positions: Any) -> Any:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.iloc[positions].reset_index(drop=True)
    return values[positions] if hasattr(values, "shape") else np.asarray(values)[positions]


def _same(first: Any, second: Any) -> bool:
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "fiub" and second.dtype.kind in "fiub":
        return bool(np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True))
    return first.astype(str).tolist() == second.astype(str).tolist()


@dataclass(frozen=True, eq=False)
class _Lookup:
    """A term's values as they were in the data, by the values of the columns that it uses."""

    source: str
    keys: pd.MultiIndex
    values: Any

    def __call__(self, *columns: pd.Series) -> Any:
        positions = self.keys.get_indexer(pd.MultiIndex.from_arrays(columns))
        if (positions < 0).any():
            raise SeqmixedError(_refusal(self.source))
        return _take(self.values, positions)


def _refusal(source: str) -> str:
    return (
        f"The value of {source} in one row depends on other rows, so the model has no prediction "
        "at a given time and arm. Use center(), standardize() or a fixed number; or, if it is no "
        "function of time, compute it as a column."
    )


class RowByRow(ast.NodeTransformer):
    """Rewrites factors so that a row's value depends on that row alone.

    Effects come from design rows at made-up times and arms, where ``day.mean()`` would be the mean
    of those times. So a summary of a column becomes its value in the ``first`` rows of ``data``,
    like a centre or a knot. Any other term that looks at other rows keeps the values that it has
    in ``data``, or is refused if it uses one of the columns that are ``varied``.
    If ``data`` has more than the first rows, those are copies of some of the others.
    """

    def __init__(
        self, captured: Mapping[str, Any], data: Mapping[str, pd.Series], first: int, varied: set
    ) -> None:
        self._names, self._data = own_names(captured), data
        self._first, self._varied = first, varied
        self.added: dict[str, Any] = {}  # the names that rewritten factors use
        self.shifting: list[str] = []  # the parts whose values change as rows are added

    def code(self, code: str) -> str:
        """A factor's code, rewritten if need be."""
        if not any(map(is_python, ast.walk(tree_of(code)))):
            return code
        return ast.unparse(self.visit(copy.deepcopy(tree_of(code))))

    def visit(self, node: ast.AST) -> ast.AST:
        source = ast.unparse(node)
        node = self.generic_visit(node)
        columns = [name for name in dict.fromkeys(columns_in(node)) if name in self._data]
        if not columns or not is_python(node):
            return node
        names, rows = self._names | self.added, len(self._data[columns[0]])
        values = _evaluate(node, names, self._data)
        if not (np.isscalar(values) or isinstance(values, _DATA)):  # a GroupBy, for instance
            return node
        name = f"_fixed_{len(self.added)}"
        if np.shape(values)[:1] != (rows,):
            if np.asarray(values).dtype == object:
                return node
            self.added[name] = _evaluate(node, names, _rows(self._data, slice(self._first)))
        elif self._looks_elsewhere(node, names, values, columns):
            self.added[name] = self._lookup(source, node, names, columns)
            self.shifting.append(source)
            name += f"({', '.join(map(quote, columns))})"
        else:
            return node
        return ast.parse(name, mode="eval").body

    def _looks_elsewhere(
        self, node: ast.AST, names: Mapping[str, Any], values: Any, columns: list[str]
    ) -> bool:
        """Whether the rows with the lowest or the highest values get other values alone."""
        order = np.argsort(pd.factorize(self._data[columns[0]], sort=True)[0], kind="stable")
        part = max(len(order) // 3, 2)
        for chosen in (order[:part], order[::-1][:part], order[part:]):
            alone = _evaluate(node, names, _rows(self._data, chosen))
            if alone is not None and not _same(alone, _take(values, chosen)):
                return True
        return False

    def _lookup(
        self, source: str, node: ast.AST, names: Mapping[str, Any], columns: list[str]
    ) -> _Lookup:
        has_copies = self._first < len(self._data[columns[0]])
        data = _rows(self._data, slice(self._first, None)) if has_copies else self._data
        values = _evaluate(node, names, data)
        keys = pd.MultiIndex.from_arrays([data[name] for name in columns])
        first = np.flatnonzero(~keys.duplicated())
        lookup = _Lookup(source, keys[first], _take(values, first))
        again = lookup(*(data[name] for name in columns))
        if self._varied.intersection(columns) or not _same(again, values):
            raise SeqmixedError(_refusal(source))
        return lookup


def callers_values(
    sides: Iterable[Side], captured: Mapping[str, Any], columns: set[str]
) -> dict[str, Any]:
    """The caller's constants, and what their functions give for fixed numbers, as plain data.

    A formula's text does not show these, so a look records them and the next compares.
    """
    captured = {name: value for name, value in captured.items() if name not in columns}
    names, found = own_names(captured), {}
    probe = {name: pd.Series(_PROBE) for name in columns}
    for node in (n for side in sides for tree in side.trees() for n in ast.walk(tree)):
        source = ast.unparse(node) if isinstance(node, ast.Name | ast.Attribute | ast.Call) else ""
        if source.split("(")[0].split(".")[0] in captured:
            values = np.asarray(_evaluate(node, names, probe))
            if values.dtype.kind in "fiub":
                rounded = [float(f"{value:.9g}") for value in values.ravel()[:200].astype(float)]
                found[source] = plain(rounded[0] if values.ndim == 0 else rounded)
    return found
