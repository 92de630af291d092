"""What a formula from a file may contain. patsy runs formulas as Python, so all else is refused."""

import ast
from collections.abc import Iterable

from seqmixed.errors import SeqmixedError
from seqmixed.model.formula import CODINGS, SPLINES, called, column_of, parse

_ELEMENTARY = ("log", "exp", "sqrt", "np.log", "np.exp", "np.sqrt")
_TRANSFORMS = ("I", "center", "standardize", "scale", "te", "post_baseline")
_HINGES = ("np.maximum", "np.minimum")
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)


def check_allowed(argument: str, text: str) -> None:
    """Refuse a formula with anything but columns, numbers, arithmetic and known functions."""
    for side in parse(argument, text):
        for tree in side.trees():
            if (node := _refused(tree)) is not None:
                raise SeqmixedError(
                    f"{argument} {text!r} contains {ast.unparse(node)!r}, which is not allowed in "
                    "a formula from a file or the command line. Use column names, numbers, "
                    "arithmetic, comparisons, np.maximum, np.minimum, log, exp, sqrt and patsy's "
                    "transforms (I, C, Q, center, standardize, bs, cr, cc, te). A covariate may be "
                    "computed beforehand, but a function of time must stand in the formula."
                )


def _literal(node: ast.AST) -> object:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        return NotImplemented


def _refused(node: ast.AST) -> ast.AST | None:
    """The first part of an expression that is not allowed."""
    name = column_of(node)
    if name is not None:
        return node if name.startswith("__") else None
    if isinstance(node, ast.Constant):
        return None if type(node.value) in (int, float) else node
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, _ARITHMETIC):
        return _refused(node.operand)
    if isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC):
        if isinstance(node.op, ast.Pow) and not _small_power(node):
            return node
        return _refused(node.left) or _refused(node.right)
    if isinstance(node, ast.Compare) and all(isinstance(op, _COMPARISONS) for op in node.ops):
        sides = [node.left, *node.comparators]
        return _first_refused(side for side in sides if not isinstance(_literal(side), str))
    if isinstance(node, ast.Call) and node.args:
        if called(node) in _HINGES:  # a third argument would be written to
            return node if len(node.args) != 2 or node.keywords else _first_refused(node.args)
        if called(node) in _ELEMENTARY:  # a second argument would be written to
            return node if len(node.args) > 1 or node.keywords else _refused(node.args[0])
        if called(node) in ("C", *SPLINES, *_TRANSFORMS):
            data = node.args if called(node) == "te" else node.args[:1]
            found = [*map(_refused, data), *map(_refused_option, _options(node, len(data)))]
            return next((part for part in found if part is not None), None)
    return node


def _first_refused(nodes: Iterable[ast.AST]) -> ast.AST | None:
    return next((part for part in map(_refused, nodes) if part is not None), None)


def _small_power(node: ast.BinOp) -> bool:
    """Python's integers have no bound, so a tower of constants could run for ever."""
    exponent = _literal(node.right)
    if isinstance(node.left, ast.Constant) and type(exponent) in (int, float):
        return abs(exponent) <= 100  # type: ignore[arg-type]
    return _has_column(node.left) or _has_column(node.right)


def _has_column(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        data = 2 if called(node) in _HINGES else 1
        return column_of(node) is not None or any(map(_has_column, node.args[:data]))
    return isinstance(node, ast.Name) or any(map(_has_column, ast.iter_child_nodes(node)))


def _options(call: ast.Call, skip: int) -> list[ast.AST]:
    return [*call.args[skip:], *(word.value if word.arg else word for word in call.keywords)]


def _refused_option(node: ast.AST) -> ast.AST | None:
    """Options are literals, or a coding with literal arguments."""
    if isinstance(node, ast.Name):
        return None if node.id in CODINGS else node
    parts = _options(node, 0) if isinstance(node, ast.Call) and called(node) in CODINGS else [node]
    return next((part for part in parts if _literal(part) is NotImplemented), None)
