"""What a model does with the visit at baseline: analyse it, adjust for it, or subtract it."""

import ast
import re
from collections.abc import Iterable
from typing import NamedTuple

from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import fold
from seqmixed.model.formula import column_of, quote
from seqmixed.model.frame import Roles
from seqmixed.model.model import Model
from seqmixed.model.specification import Specification

# Words that say what a column is, as in BASE, hamd_bl, CHG and fev1_change.
_BASELINE_WORDS = ("base", "baseline", "basval", "baseval", "bl")
_CHANGE_WORDS = ("chg", "change", "cfb")


class Baseline(NamedTuple):
    """The role of the first visit.

    Attributes
    ----------
    column
        The column that repeats each subject's first outcome, if there is one.
    adjusted
        Whether the model has that column as a covariate.
    change
        Whether the model analyses the change from it.
    subtracted_by_formula
        Whether the formula's left side takes that change itself, as in ``I(y - base)``.
    """

    column: str | None = None
    adjusted: bool = False
    change: bool = False
    subtracted_by_formula: bool = False

    @property
    def gives_rows(self) -> bool:
        """Whether the first visit is analysed like the others."""
        return not (self.adjusted or self.change)

    def describe(self, time: float) -> str:
        """In words, for a baseline at ``time`` that gives no rows."""
        uses = []
        if self.adjusted:
            uses.append(f"the covariate {self.column!r} holds it")
        if self.change:
            uses.append("the outcome is the change from it")
        return (
            f"The visit at {time:g} is the baseline: {' and '.join(uses)}. It gives no row of its "
            "own, and dropout is counted from it."
        )


def baseline_of(
    model: Model | None, roles: Roles, column: str | None, change: bool | None
) -> Baseline:
    """The first visit's role, when the scenario says that it is the baseline."""
    if column is not None:
        spelling = {fold(name): name for name in (*roles.covariates, *roles.outcomes[1:])}
        column = spelling.get(fold(column), column)
        others = [roles.outcomes[0], roles.arm, roles.time, roles.subject, *roles.categorical]
        if fold(column) in [fold(name) for name in others if name]:
            raise SeqmixedError(
                f"baseline names a numeric column for each subject's first outcome, but {column!r} "
                "has another role in the model. Choose another name."
            )
    by_formula = column is not None and _subtracts(model, roles.outcomes[0], column)
    if change is None:
        change = is_named_change(roles.outcomes[0])
    found = Baseline(column, column in roles.covariates, change or by_formula, by_formula)
    if model and model.right.calls("post_baseline") and not found.gives_rows:
        raise SeqmixedError(
            "A formula with post_baseline analyses the baseline as an outcome, so it can neither "
            "adjust for it nor subtract it. Set change=False, and take the baseline's column out "
            "of the formula."
        )
    return found


def _subtracts(model: Model | None, outcome: str, column: str) -> bool:
    """Whether the formula's left side is the outcome less this column."""
    if model is None or column_of(tree := model.left.trees()[0]) is not None:
        return False
    return ast.unparse(tree) == ast.unparse(ast.parse(f"I({quote(outcome)} - {quote(column)})"))


def models_the_visits(model: Specification | None) -> bool:
    """Whether the model has a ``covariance`` of the visits, or a ``compare_at``."""
    return model is not None and (bool(model.structures) or model.compare_at is not None)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def is_named_change(name: str) -> bool:
    """Whether an outcome's name says that it is a change from baseline."""
    return any(word in _CHANGE_WORDS for word in _words(name))


def mentions_baseline(name: str) -> bool:
    """Whether a name says that it is something at baseline, which need not be the outcome."""
    return any(word in _BASELINE_WORDS for word in _words(name))


def column_named_baseline(roles: Roles, listed: Iterable[str] = ()) -> str | None:
    """The model's one numeric column whose name says that it is the outcome at baseline.

    The name is bare, as ``base`` and ``y0`` are, or joined to the outcome's, as ``hamd_bl`` is for
    ``hamd`` or ``hamd_chg``. So ``baseline_age`` is none. ``listed`` holds the covariates that the
    scenario gives a coefficient of their own.
    """
    measure = "".join(word for word in _words(roles.outcomes[0]) if word not in _CHANGE_WORDS)
    spellings = {"y0", f"{measure}0"}
    for word in _BASELINE_WORDS:
        spellings |= {word, word + measure, measure + word}
    taken = set(map(fold, listed))
    numeric = set(roles.covariates + roles.outcomes[1:]) - roles.categorical
    named = [n for n in numeric if fold(n) not in taken and "".join(_words(n)) in spellings]
    return named[0] if len(named) == 1 else None
