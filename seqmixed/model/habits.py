"""Formulas written as in R, each answered with the way to write it here."""

import ast
from collections.abc import Container

from seqmixed.errors import SeqmixedError
from seqmixed.model.formula import Side, called

_FUNCTIONS = {
    "factor": "C(x)",
    "ordered": "C(x)",
    "relevel": "C(x, Treatment('level'))",
    "poly": "x + I(x ** 2), with as many powers as the degree",
    "ns": "cr(x, df=3, constraints='center'), a natural cubic spline",
    "rcs": "cr(x, df=3, constraints='center'), a natural cubic spline",
    "lspline": "x + np.maximum(x - knot, 0)",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "ifelse": "a comparison, such as I((x > 1) * x)",
    "interaction": "a:b",
    "log10": "I(log(x) / log(10))",
    "log2": "I(log(x) / log(2))",
    "offset": "it on the left, as in I(y - x)",
}
_MMRM = {
    "us": "unstructured",
    "ar1": "ar1",
    "ar1h": "heterogeneous-ar1",
    "cs": "compound-symmetry",
    "csh": "heterogeneous-compound-symmetry",
    "toep": "toeplitz",
    "toeph": "heterogeneous-toeplitz",
    "sp_exp": "exponential",
}
_OF_A_COLUMN = {"values", "array", "T", "cat", "str", "dt", "iloc", "loc", "shape", "index", "real"}


def check_not_r(argument: str, text: str, side: Side, callers: Container[str]) -> None:
    """Refuse R's notation. ``callers`` holds the names that the caller has defined."""
    for tree in side.trees():
        functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        remedies = [_grouping(tree)]
        remedies += [_remedy(n, callers) for n in ast.walk(tree) if id(n) not in functions]
        if remedy := next(filter(None, remedies), None):
            raise SeqmixedError(f"{argument} {text!r} is written as in R. {remedy}")


def _grouping(tree: ast.expr) -> str | None:
    if not (isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr)):
        return None
    if isinstance(tree.right, ast.Compare):  # an "or" of conditions
        return None
    return (
        f"Take ({ast.unparse(tree)}), which is lme4's notation, out of the formula, and give "
        f"random='~ {ast.unparse(tree.left)}' and subject='{ast.unparse(tree.right)}'."
    )


def _remedy(node: ast.AST, callers: Container[str]) -> str | None:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        if isinstance(node.right, ast.Compare):  # an "either or" of conditions
            return None
        return (
            "Here ^ is no power. Write I(x ** 2) for a square, and (a + b) ** 2 for two terms and "
            "their interaction."
        )
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        root = node.value.id
        if root != "np" and root not in callers and node.attr not in _OF_A_COLUMN:
            return f"Put backticks around a column name with a dot: `{ast.unparse(node)}`."
    name = called(node)
    if name in callers:
        return None
    if name in _MMRM:
        return f"Take {name}(...) out of the formula, and give covariance={_MMRM[name]!r}."
    return f"For {name}(), write {_FUNCTIONS[name]}." if name in _FUNCTIONS else None
