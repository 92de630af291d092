"""Design matrices from patsy, for real rows and for made-up ones."""

import ast
import math
import warnings
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from seqmixed import limits
from seqmixed.errors import SeqmixedError, listing
from seqmixed.model.columns import first_rows, match
from seqmixed.model.formula import SPLINES, Side, called, column_of, columns_in, tree_of
from seqmixed.model.frame import Roles
from seqmixed.model.namespace import check_width, environment
from seqmixed.model.python_terms import RowByRow, is_python
from seqmixed.model.specification import Specification
from seqmixed.model.visits import times_of
from seqmixed.result import Array

_KEEP_ALL = patsy.NAAction(NA_types=[])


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


def _for_patsy(
    frame: pd.DataFrame, used: Container[str], in_calls: Container[str]
) -> dict[str, Any]:
    """The columns. Those that are not ``in_calls`` are quicker as bare arrays.

    Whole-number labels become integers again, so that ``Treatment(2)`` finds its level.
    """
    columns = {}
    for name in filter(used.__contains__, frame.columns):
        values = frame[name].array
        if isinstance(values, pd.Categorical) and len(values.categories) <= limits.DESIGN_COLUMNS:
            levels = values.categories.tolist()
            if (native := native_labels(levels)) != levels:
                values = values.rename_categories(native)
        if name in in_calls:
            columns[name] = pd.Series(values, name=name, copy=False)
        else:
            columns[name] = values if isinstance(values, pd.Categorical) else np.asarray(values)
    return columns


def native_labels(labels: list[str]) -> list[Any]:
    """Integers if every label is one, and otherwise the labels."""
    whole = all(t.removeprefix("-").isdecimal() and str(int(t)) == t for t in labels)
    return [int(text) for text in labels] if whole else labels


def _width(node: ast.AST, frame: pd.DataFrame, constants: Mapping[str, Any]) -> float:
    """About how many columns a factor has, found without building them."""
    if isinstance(node, ast.Call) and called(node) in SPLINES:
        options = {"df": node.args[1]} if node.args[1:] else {}
        options |= {word.arg: word.value for word in node.keywords if word.arg}
        sizes = [1.0]
        for option in (options[name] for name in ("df", "degree", "knots") if name in options):
            value = getattr(option, "value", constants.get(getattr(option, "id", "")))
            sizes.append(value if isinstance(value, int) else len(getattr(option, "elts", ())))
        return max(sizes)
    if isinstance(node, ast.Call) and called(node) == "te":
        return math.prod(_width(part, frame, constants) for part in node.args)
    wrapped = isinstance(node, ast.Call) and called(node) == "C" and bool(node.args)
    name = column_of(node.args[0] if isinstance(node, ast.Call) and wrapped else node)
    if name is None or name not in frame:
        return 1
    if isinstance(frame[name].dtype, pd.CategoricalDtype):
        return len(frame[name].array.categories)
    return frame[name].nunique() if wrapped else 1


def _check_size(side: Side, frame: pd.DataFrame, constants: Mapping[str, Any]) -> None:
    """Bound the number of columns before patsy builds a coding for every level."""
    codes = {code for term in side.terms for code in term}
    sizes = {code: _width(tree_of(code), frame, constants) for code in codes}
    for term in side.terms:
        check_width(f"The term {':'.join(term)}", math.prod(sizes[code] for code in term))


class _Factor(patsy.EvalFactor):
    """A factor that keeps the name it has in the formula, although its code was rewritten."""

    def __init__(self, written: str, code: str) -> None:
        super().__init__(code)
        self._written = written

    def name(self) -> str:
        return self._written


class Matrices:
    """A model's design, fixed on the predictors in ``frame``.

    Centres and knots come from the ``reference`` rows, which are the first look's. ``planned``
    lists visits that count although no row may have reached them.
    """

    def __init__(
        self,
        model: Specification,
        roles: Roles,
        frame: pd.DataFrame,
        reference: pd.DataFrame | None = None,
        planned: Sequence[Any] = (),
    ) -> None:
        self.model, self.roles = model, roles
        self.reference = frame if reference is None else reference
        self._frame, self._used = frame, {n for side in model.sides for n in side.names()}
        trees = [tree for side in model.sides for tree in side.trees() if not column_of(tree)]
        self._in_calls = {name for tree in trees for name in columns_in(tree)}
        self.arms: list[str] = list(frame[roles.arm].cat.categories)
        self.visit_labels = list(frame[roles.time].cat.categories) if model.labelled else None
        self.visits = self._all_visits(planned)
        self.fixed_names, self.random_names = (list(info.column_names) for info in self._infos)
        check_width("The formula", len(self.fixed_names))
        if len(self.random_names) > limits.RANDOM_COLUMNS:
            raise SeqmixedError(
                f"random {model.random!r} has {len(self.random_names)} columns; the limit is "
                f"{limits.RANDOM_COLUMNS}. Use a simpler one, such as '~ time'."
            )

    def _all_visits(self, planned: Sequence[Any]) -> Array:
        if self.visit_labels is not None:
            return np.arange(float(len(self.visit_labels)))
        return np.union1d(self.times(self._frame), [*(self.model.visits or ()), *planned])

    @property
    def first_time(self) -> float:
        """The earliest time that has a row. A listed visit, such as a baseline, may precede it."""
        return float(self.times(self._frame).min())

    def times(self, frame: pd.DataFrame) -> Array:
        """Each row's time as a number; zero in a model without time."""
        if self.roles.time is None:
            return np.zeros(len(frame))
        return times_of(frame[self.roles.time])

    def times_at(self, visits: Sequence[Any] | Array) -> Array:
        """The numbers that stand for a user's times or labels."""
        if self.visit_labels is not None:
            named = [match("visit in the data so far", v, self.visit_labels) for v in visits]
            return np.array([self.visit_labels.index(name) for name in named], dtype=float)
        if any(isinstance(visit, str) for visit in visits):
            raise SeqmixedError(
                f"This model's visits are numbers, not labels such as {visits[0]!r}."
            )
        return np.array(visits, dtype=float)

    def visits_at(self, times: Array) -> list[Any]:
        """The inverse of `times_at`."""
        if self.visit_labels is None:
            return times.tolist()
        return [self.visit_labels[int(time)] for time in times]

    @cached_property
    def _infos(self) -> list[Any]:
        frame, reference = self._frame, self.reference
        if reference is not frame:  # the levels of C(x > 1) may show in any row
            used = [name for name in frame if name in self._used]
            frame = pd.concat([reference[used], frame[used]], ignore_index=True)
        return self._describe([self.model.right, self.model.random_side], frame, len(reference))

    def __getstate__(self) -> dict[str, Any]:
        """patsy's descriptions do not pickle, so they are made again when needed."""
        return {name: value for name, value in vars(self).items() if name != "_infos"}

    def _describe(self, sides: list[Side], frame: pd.DataFrame, first: int) -> list[Any]:
        model, data = self.model, _for_patsy(frame, self._used, self._in_calls)
        for side in sides:
            _check_size(side, frame, model.captured)
        rewriter = RowByRow(model.captured, data, first, {model.arm, model.time})
        codes = dict.fromkeys(code for side in sides for term in side.terms for code in term)
        is_outcome = sides[0] is model.left  # which is never needed at made-up rows
        factors = {c: _Factor(c, c if is_outcome else rewriter.code(c)) for c in codes}
        if not is_outcome:
            self.shifting_terms = rewriter.shifting
        terms = [[patsy.Term([factors[c] for c in term]) for term in side.terms] for side in sides]
        names = environment(model.captured | rewriter.added, first, len(frame), self._categorical)
        with _explained(model.formula):
            return patsy.design_matrix_builders(terms, lambda: iter([data]), names, _KEEP_ALL)

    @cached_property
    def _time_levels(self) -> pd.CategoricalDtype | None:
        """Every visit, if the formula has ``C(time)`` and no other categories made of time."""
        time = self.roles.time
        calls = [call for side in self.model.sides for call in side.calls("C")]
        of_time = [call for call in calls if time in set(columns_in(call))]
        plain = all(
            column_of(call.args[0]) == time
            and len(call.args) < 3
            and "levels" not in [word.arg for word in call.keywords]
            for call in of_time
        )
        usable = of_time and plain and self.visit_labels is None
        return pd.CategoricalDtype(self.visits) if usable else None

    def _categorical(self, data: Any, contrast: Any = None, levels: Any = None) -> Any:
        """patsy's ``C``, which here also knows the visits to come and levels not yet seen."""
        name = getattr(data, "name", "...")
        if name == self.roles.time and self._time_levels is not None:
            data = pd.Categorical.from_codes(self._visit_codes(data), dtype=self._time_levels)
        elif isinstance(data, pd.Series | np.ndarray):
            check_width(f"C({name})", len(pd.unique(data)))
        reference = getattr(contrast, "reference", None)
        known = getattr(getattr(data, "dtype", None), "categories", None)
        if name in self.roles.covariates and reference is not None and known is not None:
            is_position = isinstance(reference, int) and abs(reference) < len(known)
            if reference not in known and not is_position and levels is None:
                contrast = None  # no effect depends on the coding
        return patsy.builtins.C(data, contrast, levels)

    def _visit_codes(self, times: pd.Series) -> Array:
        codes = np.minimum(np.searchsorted(self.visits, times), len(self.visits) - 1)
        if len(unknown := times[self.visits[codes] != times]):
            raise SeqmixedError(
                f"Nobody has a visit at {self.roles.time} {unknown.iloc[0]:g}, and the formula has "
                f"means for the visits only: {listing((f'{t:g}' for t in self.visits), 20)}. Name "
                "one of those, or wait until subjects have reached it."
            )
        return codes

    def _build(self, infos: list[Any], frame: pd.DataFrame) -> list[Array]:
        built = [info for info in infos if info.factor_infos]
        with _explained(self.model.formula):
            data = _for_patsy(frame, self._used, self._in_calls)
            found = iter(patsy.build_design_matrices(built, data, _KEEP_ALL) if built else ())
        matrices = []
        for info in infos:
            if not info.factor_infos:  # patsy cannot count the rows of a bare intercept
                matrices.append(np.ones((len(frame), len(info.column_names))))
                continue
            matrices.append(matrix := np.asarray(next(found)))
            if len(matrix) != len(frame):
                raise SeqmixedError(
                    f"Each term of {self.model.formula!r} must have a value per row."
                )
            if (bad := ~np.isfinite(matrix)).any():
                raise SeqmixedError(
                    f"{info.column_names[int(bad.any(axis=0).argmax())]} is not a finite number in "
                    f"{first_rows(frame, bad.any(axis=1))}. Check for a log of zero or less, or a "
                    "division by zero."
                )
        return matrices

    def fixed(self, frame: pd.DataFrame) -> Array:
        """The fixed-effects design of these rows."""
        return self._build(self._infos[:1], frame)[0]

    def both(self, frame: pd.DataFrame) -> list[Array]:
        """The fixed-effects and the random-effects designs of these rows."""
        return self._build(self._infos, frame)

    def terms(self) -> list[tuple[slice, list[str], bool]]:
        """Each fixed term's design columns, the data columns it uses, and if it has categories."""
        info, found = self._infos[0], []
        for term, columns in info.term_slices.items():
            names = Side((tuple(factor.name() for factor in term.factors),)).names()
            kinds = [info.factor_infos[factor].type for factor in term.factors]
            found.append((columns, names, "categorical" in kinds))
        return found

    def outcome(self, frame: pd.DataFrame) -> pd.Series:
        """The left side of the formula."""
        name = column_of(self.model.left.trees()[0])
        if name in self.roles.outcomes and len(self.model.left.terms[0]) == 1:
            return frame[name]
        infos = self._describe([self.model.left], frame, len(frame))
        if len(infos[0].column_names) != 1:
            raise SeqmixedError(
                f"The left of {self.model.formula!r} must be one numeric column. Write a condition "
                "as a number, as in I(1 * (score > 30))."
            )
        return pd.Series(self._build(infos, frame)[0][:, 0], name=infos[0].column_names[0])

    def outcome_shifts(self, frame: pd.DataFrame) -> bool:
        """Whether a subject's outcomes depend on other subjects' rows, as in ``y / y.max()``."""
        nodes = (node for tree in self.model.left.trees() for node in ast.walk(tree))
        if not any(map(is_python, nodes)):
            return False
        subject, whole = self.roles.subject, self.outcome(frame).to_numpy()
        odd = (frame[subject].array.codes if subject else np.arange(len(frame))) % 2 == 1
        return not all(np.allclose(self.outcome(frame[half]), whole[half]) for half in (odd, ~odd))
