"""Read a patsy formula without evaluating it: its terms, and the columns they name."""

import ast
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from seqmixed import limits
from seqmixed.errors import SeqmixedError

SPLINES = ("bs", "cr", "cc")
_DEEPEST = 150
CODINGS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")


def quote(column: str) -> str:
    """A column name as a formula writes it."""
    try:
        node = ast.parse(column, mode="eval").body if column.isidentifier() else None
    except SyntaxError:
        node = None
    return column if isinstance(node, ast.Name) and node.id == column else f"Q({column!r})"


def called(node: ast.AST) -> str:
    """The dotted name of the function that ``node`` calls, or an empty string."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def column_of(node: ast.AST) -> str | None:
    """The column that ``node`` is, if it is a bare name or ``Q("name")``."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and called(node) == "Q" and len(node.args) == 1:
        name = getattr(node.args[0], "value", None)
        return name if isinstance(name, str) and not node.keywords else None
    return None


def columns_in(node: ast.AST) -> Iterator[str]:
    """Names that hold data, as opposed to functions and their options."""
    name = column_of(node)
    if name is not None:
        yield name
        return
    children: list[Any] = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        children = node.args[:1] if called(node) in ("C", *SPLINES) else [*node.args]
        if isinstance(node.func, ast.Attribute):
            children.append(node.func.value)
    for child in children:
        yield from columns_in(child)


@lru_cache(maxsize=1024)
def tree_of(code: str) -> ast.expr:
    """The syntax tree of a factor. It is shared, so copy it before changing it."""
    return ast.parse(code, mode="eval").body


@lru_cache(maxsize=1024)
def _names_in(code: str) -> tuple[str, ...]:
    return tuple(columns_in(tree_of(code)))


def _computes(tree: ast.expr) -> bool:
    """Whether an expression does arithmetic on a column, orders it or cuts it into bands."""
    on_numbers = ast.BinOp | ast.Lt | ast.LtE | ast.Gt | ast.GtE
    banding = ("cut", "qcut", "round", "floor", "ceil", "rint")
    nodes = list(ast.walk(tree))
    return any(isinstance(n, on_numbers) or called(n).split(".")[-1] in banding for n in nodes)


@dataclass(frozen=True)
class Side:
    """The terms on one side of a tilde, each as the Python code of its factors."""

    terms: tuple[tuple[str, ...], ...]

    def trees(self) -> list[ast.expr]:
        """The syntax tree of each distinct factor."""
        codes = dict.fromkeys(code for term in self.terms for code in term)
        return [tree_of(code) for code in codes]

    def names(self) -> list[str]:
        """The names that may be columns, in order of appearance."""
        codes = (code for term in self.terms for code in term)
        return list(dict.fromkeys(name for code in codes for name in _names_in(code)))

    def together(self, first: str, second: str) -> bool:
        """Whether some term holds both of these columns."""
        return any({first, second} <= set(Side((term,)).names()) for term in self.terms)

    def calls(self, *functions: str) -> list[ast.Call]:
        """Every call of one of these functions."""
        nodes = (node for tree in self.trees() for node in ast.walk(tree))
        return [n for n in nodes if isinstance(n, ast.Call) and called(n) in functions]

    def categorical(self) -> set[str]:
        """The columns that ``C()`` wraps, or that serve only to make its categories from labels.

        So ``site`` is one in ``C(site == 1)``, and ``age`` is none in ``C(age > 50)``.
        """
        calls = [call for call in self.calls("C") if call.args]
        bare = {name for call in calls if (name := column_of(call.args[0]))}
        inside = {name for call in calls for name in columns_in(call)}
        others = [tree for tree in self.trees() if called(tree) != "C" or _computes(tree)]
        return bare | (inside - {name for tree in others for name in columns_in(tree)})


def parse(argument: str, text: Any) -> tuple[Side, Side]:
    """The left and right sides of a formula. Backticks quote a column name."""
    if not isinstance(text, str) or not text.strip():
        raise SeqmixedError(f"{argument} must be a patsy formula as text, not {text!r}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise SeqmixedError(
            f"{argument} has {len(text):,} characters; the limit is {limits.FORMULA_CHARACTERS:,}."
        )
    quoted = _without_backticks(text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            _count_terms(parse_formula(quoted))
            described = patsy.ModelDesc.from_formula(quoted)
            left, right = (
                Side(tuple(tuple(factor.code for factor in term.factors) for term in terms))
                for terms in (described.lhs_termlist, described.rhs_termlist)
            )
            _check_depth(argument, [*left.trees(), *right.trees()])
    except SeqmixedError:
        raise
    except Exception as error:  # patsy lets its tokenizer's own errors and assertions through
        if "as.factor(" in text:
            raise SeqmixedError(f"{argument} {text!r} is R. Write C(...) for as.factor.") from None
        reason = getattr(error, "message", None) or getattr(error, "msg", "invalid syntax")
        raise SeqmixedError(
            f"Cannot read {argument} {text!r}: {reason}. Write it like 'weight ~ arm * day', "
            "with backticks around a column name that has spaces: `body weight`."
        ) from None
    return left, right


def _without_backticks(text: str) -> str:
    return re.sub(r"`([^`]+)`", lambda match: quote(match[1]), text)


def _check_depth(argument: str, nodes: list[Any]) -> None:
    """Keep well within Python's limit on recursion, which every walk over a term relies on."""
    for _ in range(_DEEPEST):
        nodes = [child for node in nodes for child in ast.iter_child_nodes(node)]
        if not nodes:
            return
    raise SeqmixedError(
        f"{argument} has a term nested more than {_DEEPEST} deep, which is not allowed. Simplify "
        "it."
    )


def vanishing_powers(text: str) -> list[str]:
    """Powers such as ``t ** 2`` or ``t * t`` outside ``I()``, which patsy reads as ``t`` alone."""
    quoted = _without_backticks(text)
    found, pending = [], [parse_formula(quoted)]
    while pending:
        node = pending.pop()
        pending += node.args
        codes = [part.token.extra if part.type == "PYTHON_EXPR" else None for part in node.args]
        if node.type == "**" and codes[0] and node.args[1].token.extra != "1":
            found.append(f"{codes[0]} ** {node.args[1].token.extra}")
        elif node.type in ("*", ":") and codes[0] and codes[0] == codes[1]:
            found.append(f"{codes[0]} ** 2")
    return found


def _count_terms(node: Any) -> int:
    """A bound on the number of terms, found before patsy multiplies them all out."""
    sizes = [_count_terms(argument) for argument in node.args]
    size = max(sum(sizes), 1)
    if node.type in ("*", ":"):
        size = math.prod(sizes) + (size if node.type == "*" else 0)
    elif node.type == "**":
        power = getattr(node.args[1].token, "extra", "")
        highest = min(int(power), sizes[0]) if str(power).isdigit() else 1
        size = sum(math.comb(sizes[0], k) for k in range(1, highest + 1))
    if size > limits.DESIGN_COLUMNS:
        raise SeqmixedError(
            f"The formula expands to more than {limits.DESIGN_COLUMNS} terms, which is the limit. "
            "Leave out the higher interactions."
        )
    return size
