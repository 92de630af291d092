"""Transformations of one column in a formula, such as ``np.log(y + 1)``, and their inverses.

A scenario draws normal values on the scale that a model analyses. The column that gives those
values, once the formula has transformed it, is found by undoing the transformation.
"""

import ast
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqmixed.model.formula import called, column_of
from seqmixed.model.namespace import STATEFUL
from seqmixed.result import Array

_LOG_BASES = {"log": np.e, "np.log": np.e, "np.log2": 2.0, "np.log10": 10.0}
_ROOTS = ("sqrt", "np.sqrt")
_COMMON_LOW = -1.5  # every trial has standard normal values as low as this
_ROOT_MEAN = 10.0  # of a covariate's square root, so that no draw of it is negative


class Step(NamedTuple):
    """``"add"`` or ``"multiply"`` by the number, the ``"log"`` to that base, or the ``"root"``."""

    kind: str
    number: float = 0.0


@dataclass(frozen=True)
class Scale:
    """The steps that a formula applies to a column, in order. Without any, the column itself."""

    steps: tuple[Step, ...] = ()

    def then(self, kind: str, number: float = 0.0) -> "Scale":
        """With one more step."""
        return Scale((*self.steps, Step(kind, number)))

    def has(self, kind: str) -> bool:
        """Whether a step is of this kind."""
        return any(step.kind == kind for step in self.steps)

    @property
    def linear(self) -> bool:
        """Whether it only changes the origin and the unit."""
        return not (self.has("log") or self.has("root"))

    def apply(self, values: Array) -> Array:
        """The column's values on this scale; not finite where the scale has none."""
        with np.errstate(all="ignore"):
            for kind, number in self.steps:
                if kind == "add":
                    values = values + number
                elif kind == "multiply":
                    values = values * number
                elif kind == "log":
                    values = np.log(values) / np.log(number)
                else:
                    values = np.sqrt(values)
        return values

    def undo(self, values: Array) -> Array:
        """The column that has these values on this scale."""
        with np.errstate(over="ignore"):
            for kind, number in reversed(self.steps):
                if kind == "add":
                    values = values - number
                elif kind == "multiply":
                    values = values / number
                elif kind == "log":
                    values = number**values
                else:
                    values = values**2
        return values


def without_identity(node: ast.expr) -> ast.expr:
    """What ``I(...)`` wraps, or else the node."""
    while isinstance(node, ast.Call) and called(node) == "I" and len(node.args) == 1:
        node = node.args[0]
    return node


def scale_of(node: ast.expr, column: str) -> Scale | None:
    """What an expression does to ``column``; None if it has other columns or cannot be undone."""
    node = without_identity(node)
    if column_of(node) == column:
        return Scale()
    if isinstance(node, ast.BinOp):
        return _arithmetic(node, column)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        inner = scale_of(node.operand, column)
        return None if inner is None else inner.then("multiply", -1.0)
    if not isinstance(node, ast.Call) or len(node.args) != 1 or node.keywords:
        return None
    return _function(called(node), scale_of(node.args[0], column))


def _function(name: str, inner: Scale | None) -> Scale | None:
    if inner is None:
        return None
    if name in _LOG_BASES:
        return inner.then("log", _LOG_BASES[name])
    if name == "np.log1p":
        return inner.then("add", 1.0).then("log", np.e)
    return inner.then("root") if name in _ROOTS else None


def _arithmetic(node: ast.BinOp, column: str) -> Scale | None:
    """The column with a number added, subtracted, multiplied or divided."""
    variable, constant = node.left, node.right
    if isinstance(variable, ast.Constant) and isinstance(node.op, ast.Add | ast.Mult):
        variable, constant = constant, variable
    inner = scale_of(variable, column)
    number = constant.value if isinstance(constant, ast.Constant) else None
    if inner is None or not isinstance(number, int | float) or number == 0:
        return None
    steps: dict[type, Step] = {
        ast.Add: Step("add", number),
        ast.Sub: Step("add", -number),
        ast.Mult: Step("multiply", number),
        ast.Div: Step("multiply", 1 / number),
    }
    step = steps.get(type(node.op))
    return None if step is None else inner.then(*step)


def scales_of_difference(node: ast.expr, first: str, second: str) -> tuple[Scale, Scale] | None:
    """The scales of two columns, if the expression is the first less the second on those scales.

    The logarithm of a ratio is such a difference.
    """
    node, logarithm = without_identity(node), None
    if isinstance(node, ast.Call) and called(node) in _LOG_BASES and len(node.args) == 1:
        node, logarithm = without_identity(node.args[0]), _LOG_BASES[called(node)]
    operator = ast.Sub if logarithm is None else ast.Div
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, operator)):
        return None
    left, right = scale_of(node.left, first), scale_of(node.right, second)
    if left is None or right is None:
        return None
    if logarithm is None:
        return left, right
    return left.then("log", logarithm), right.then("log", logarithm)


def drawing_scale(factors: Iterable[ast.expr], covariate: str) -> Scale:
    """The scale on which a covariate is standard normal.

    That is its own, unless one of the formula's ``factors`` takes a logarithm or a root that
    standard normal values do not have. It is then that logarithm, or that root less its mean.
    """
    calls = (node for tree in factors for node in ast.walk(tree) if isinstance(node, ast.Call))
    scales = [scale for call in calls if (scale := scale_of(call, covariate)) is not None]
    ends = np.array([_COMMON_LOW, -_COMMON_LOW])
    failing = [scale for scale in scales if not np.isfinite(scale.apply(ends)).all()]
    if not failing:
        return Scale()
    innermost = min(failing, key=lambda scale: len(scale.steps))
    return innermost.then("add", -_ROOT_MEAN) if innermost.has("root") else innermost


def is_linear_in(factor: ast.expr, name: str, drawn: Scale) -> bool:
    """Whether a factor can fit an effect that is linear in the covariate as it is drawn."""
    if isinstance(factor, ast.Call) and factor.args and called(factor) == "C":
        return column_of(factor.args[0]) == name
    if isinstance(factor, ast.Call) and factor.args and called(factor) in STATEFUL:
        return called(factor) != "cc" and is_linear_in(factor.args[0], name, drawn)
    if (scale := scale_of(factor, name)) is None:
        return False
    low, middle, high = scale.apply(drawn.undo(np.array([-1.0, 0.0, 1.0])))
    return bool(np.isclose(middle - low, high - middle, rtol=1e-6, atol=0))
