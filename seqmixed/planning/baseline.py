"""What a model does with the visit at baseline: analyse it, adjust for it, or subtract it."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import fold
from seqmixed.model.formula import quote
from seqmixed.model.frame import Roles
from seqmixed.model.model import Model
from seqmixed.model.specification import Specification
from seqmixed.monitor.export.recipe import Baseline as Declared
from seqmixed.planning.assumptions import Assumptions
from seqmixed.planning.scales import Scale, scale_of, scales_of_difference
from seqmixed.planning.variances import HUGE
from seqmixed.result import Array

# Words that say what a column is, as in BASE, hamd_bl, CHG and fev1_change.
_BASELINE_WORDS = ("base", "baseline", "basval", "baseval", "bl")
_CHANGE_WORDS = ("chg", "change", "cfb")
_PERCENT_WORDS = ("pct", "percent", "percentage", "perc")
_PERCENT_CHANGE_WORDS = ("pchg", "pctchg", "pcfb")

_PLAN_THE_LEFT_SIDE = (
    "give the scenario the means and variances of the left side itself, at the visits after "
    "baseline alone, and leave out its baseline and change"
)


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
    outcome_scale, column_scale
        What turns the outcome's column, and ``column``, into the scenario's values. They are
        logarithms for ``np.log(y / base)``. The first is None if the model has no use for
        ``column``.
    """

    column: str | None = None
    adjusted: bool = False
    change: bool = False
    subtracted_by_formula: bool = False
    outcome_scale: Scale | None = None
    column_scale: Scale = Scale()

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
        text = (
            f"The visit at {time:g} is the baseline: {' and '.join(uses)}. It gives no row of its "
            "own, and dropout is counted from it."
        )
        if self.outcome_scale is None or not self.outcome_scale.steps:
            return text
        held = "as it was measured" if self.column_scale.steps else "on that scale"
        return (
            f"{text} The scenario's means and variances are those of the transformed outcome, and "
            f"{self.column!r} holds the baseline {held}."
        )


def baseline_of(
    scenario: Assumptions, model: Model | None, roles: Roles, declared: Declared | None = None
) -> Baseline:
    """The first visit's role. ``declared`` is the plan's ``data.baseline``."""
    if not _starts_at_baseline(scenario, model, declared):
        return Baseline()
    column = _column(scenario, roles, declared)
    outcome = next((name for name in roles.outcomes if name != column), roles.outcomes[0])
    is_change = is_named_change(outcome)
    if declared is not None and fold(outcome) in (fold(declared.change), fold(declared.of)):
        is_change = fold(outcome) == fold(declared.change)
    change = is_change if scenario.change is None else scenario.change
    found = Baseline(column, column in roles.covariates, change)
    if model is None:
        return found
    if model.family == "normal":
        is_raw = declared is not None and fold(declared.name) == fold(column or "")
        _check_no_other_baseline(scenario, model, roles, column)
        found = _with_left_side(found, model, outcome, is_change, is_raw)
    if found.gives_rows:
        return found
    if model.right.calls("post_baseline"):
        raise SeqmixedError(
            "A formula with post_baseline analyses the baseline as an outcome, so it can neither "
            "adjust for it nor subtract it. Set change=False, and take the baseline's column out "
            "of the formula."
        )
    if declared is not None:
        _check_rows_as_declared(scenario, declared)
    elif scenario.change is None and _is_named_percent_change(outcome):
        raise SeqmixedError(
            f"By its name {outcome!r} is a percentage change, which a scenario cannot derive from "
            f"its first visit. To plan it, {_PLAN_THE_LEFT_SIDE}. If it is a plain difference, set "
            "change=True."
        )
    return found


def _starts_at_baseline(
    scenario: Assumptions, model: Model | None, declared: Declared | None
) -> bool:
    if scenario.baseline is not None or scenario.change:
        return True
    if not scenario.repeated:
        return False
    first = scenario.design.visits[0]
    if declared is not None:
        return first <= declared.at
    return first <= 0 and (scenario.by_visit or models_the_visits(model))


def _column(scenario: Assumptions, roles: Roles, declared: Declared | None) -> str | None:
    """The column of first outcomes, in the model's spelling.

    The scenario's name comes first if the model has it. The plan's comes before any guess.
    """
    listed = scenario.covariates or ()
    others = roles.outcomes if len(roles.outcomes) > 1 else ()
    spelling = {fold(name): name for name in (*roles.covariates, *others)}
    column = scenario.baseline
    if declared is None:
        column = column or column_named_baseline(roles, listed)
    elif column is None or fold(column) not in spelling:
        of_outcome = {fold(declared.of), fold(declared.change)} & set(map(fold, roles.outcomes))
        if of_outcome and fold(declared.name) not in map(fold, listed):
            column = declared.name
    if column is None:
        return None
    taken = [roles.arm, roles.time, roles.subject, *roles.categorical]
    if not others:
        taken.append(roles.outcomes[0])
    if fold(column) in [fold(name) for name in taken if name]:
        raise SeqmixedError(
            f"baseline names a numeric column for each subject's first outcome, but {column!r} "
            "has another role in the model. Choose another name."
        )
    return spelling.get(fold(column), column)


def _check_no_other_baseline(
    scenario: Assumptions, model: Model, roles: Roles, column: str | None
) -> None:
    """Refuse a left side with a second column that may or may not be the baseline."""
    if scenario.change is not None or column in model.left.names():
        return
    outcome, listed = roles.outcomes[0], set(map(fold, scenario.covariates or ()))
    for name in model.left.names():
        subtracted = scales_of_difference(model.left.trees()[0], outcome, name) is not None
        in_doubt = name != outcome and (subtracted or mentions_baseline(name))
        if in_doubt and fold(name) not in listed:
            raise SeqmixedError(
                f"The left side of {model.formula!r} also uses {name!r}, which has no role "
                f"in the scenario. If it holds the outcome at the first visit, give "
                f"baseline={name!r}. If the scenario's means are those of the left side itself, "
                f"give covariates={{{name!r}: 0}}."
            )


def _with_left_side(
    found: Baseline, model: Model, outcome: str, is_change: bool, is_raw: bool
) -> Baseline:
    """With what the formula's left side does to the outcome and the baseline.

    ``is_change`` says that the outcome's column is a change already. ``is_raw`` says that the
    baseline's column is known to be untransformed, whatever its name.
    """
    column, (tree, *other_factors) = found.column, model.left.trees()
    on_the_left = column in model.left.names()
    if not (on_the_left or found.adjusted or (is_change and found.change)):
        return found
    scale = scale_of(tree, outcome)
    column_scale = None
    if column is not None and on_the_left:
        scale, column_scale = scales_of_difference(tree, outcome, column) or (None, None)
    if scale is None or other_factors:
        raise _not_understood(model, outcome, column)
    logged_already = scale.has("log") and _is_named_logarithm(column or "") and not is_raw
    expected = Scale() if logged_already else scale
    changed_again = is_change and (on_the_left or not scale.linear)
    if column_scale not in (None, expected) or changed_again:
        raise _not_understood(model, outcome, column)
    return found._replace(
        change=found.change or on_the_left,
        subtracted_by_formula=on_the_left,
        outcome_scale=None if column is None else scale,
        column_scale=expected,
    )


def _not_understood(model: Model, outcome: str, column: str | None) -> SeqmixedError:
    value = "y" if is_named_change(outcome) else quote(outcome)
    base = quote(column or "base")
    return SeqmixedError(
        f"The scenario's first visit is the baseline, and planning cannot tell how the left side "
        f"of {model.formula!r} follows from it. It understands the outcome, its logarithm or its "
        f"root, and a change on one such scale, as in I({value} - {base}) or "
        f"np.log({value} / {base}). Write the left side so, or {_PLAN_THE_LEFT_SIDE}."
    )


def _check_rows_as_declared(scenario: Assumptions, declared: Declared) -> None:
    """Refuse a plan whose real looks would have another baseline, or other rows."""
    early = [time for time in scenario.design.visits if time <= declared.at]
    if len(early) > 1:
        raise SeqmixedError(
            f"The plan's baseline is the last value up to time {declared.at:g}, and the scenario "
            f"has {len(early)} visits by then. Start its visits at {early[-1]:g}."
        )
    if declared.keep:
        raise SeqmixedError(
            "With data.baseline.keep, the baseline is analysed as a row and also adjusted for or "
            "subtracted, which planning cannot follow. Leave keep out."
        )


def check_has_values(baseline: Baseline, means: Array, sd: Array) -> None:
    """Refuse first outcomes that the scale cannot have. Both arrays are by arm."""
    if not baseline.adjusted or baseline.column_scale.linear:
        return
    scale = baseline.column_scale
    usual = np.concatenate([means - 2 * sd, means + 2 * sd])
    column = scale.undo(usual)
    comes_back = np.allclose(scale.apply(column), usual, atol=1e-6 * sd.min())
    if not comes_back or np.abs(column).max() > HUGE:
        raise SeqmixedError(
            f"The formula transforms the outcome, and no baseline {baseline.column!r} gives "
            f"transformed values from {usual.min():.4g} to {usual.max():.4g}, as the scenario's "
            "first visit has. Give the means and variances of the logarithms or roots, and not "
            "those of the measured values. A root's mean must be two standard deviations above 0."
        )


def models_the_visits(model: Specification | None) -> bool:
    """Whether the model has a ``covariance`` of the visits, or a ``compare_at``."""
    return model is not None and (bool(model.structures) or model.compare_at is not None)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def is_named_change(name: str) -> bool:
    """Whether an outcome's name says that it is a change from baseline."""
    return any(word in _CHANGE_WORDS for word in _words(name))


def _is_named_percent_change(name: str) -> bool:
    words = set(_words(name))
    in_two_words = is_named_change(name) and not words.isdisjoint(_PERCENT_WORDS)
    return in_two_words or not words.isdisjoint(_PERCENT_CHANGE_WORDS)


def _is_named_logarithm(name: str) -> bool:
    """Whether a name says that the column holds logarithms, as ``log_base`` and ``lnbl`` do."""
    pattern = rf"(log|ln)\d*({'|'.join(_BASELINE_WORDS)}|y0)?"
    return any(re.fullmatch(pattern, word) for word in _words(name))


def mentions_baseline(name: str) -> bool:
    """Whether a name says that it is something at baseline, which need not be the outcome."""
    return any(word in _BASELINE_WORDS for word in _words(name))


def column_named_baseline(roles: Roles, listed: Iterable[str] = ()) -> str | None:
    """The model's one numeric column whose name says that it is the outcome at baseline.

    The name is bare, as ``base`` and ``y0`` are, or joined to the outcome's, as ``hamd_bl`` is for
    ``hamd`` or ``hamd_chg``. So ``baseline_age`` is none. ``listed`` holds the covariates that the
    scenario gives a coefficient of their own.
    """
    taken = set(map(fold, listed))
    numeric = set(roles.covariates + roles.outcomes) - roles.categorical
    named = {
        name
        for name in numeric
        for outcome in roles.outcomes
        if name != outcome and fold(name) not in taken and _is_baseline_of(name, outcome)
    }
    return named.pop() if len(named) == 1 else None


def _is_baseline_of(name: str, outcome: str) -> bool:
    measure = "".join(word for word in _words(outcome) if word not in _CHANGE_WORDS)
    spellings = {"y0", f"{measure}0"}
    for word in _BASELINE_WORDS:
        spellings |= {word, word + measure, measure + word}
    return "".join(_words(name)) in spellings
