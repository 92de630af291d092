"""A fit before it is labelled: the estimator's answer, and the effects that it can give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from seqmixed import limits
from seqmixed.errors import SeqmixedError
from seqmixed.model.across_looks import root_and_null
from seqmixed.model.estimand import Estimand
from seqmixed.model.estimates import Estimates, variances
from seqmixed.model.estimator import Fitted
from seqmixed.model.families import working_residuals
from seqmixed.model.population import Population
from seqmixed.model.rows import Rows
from seqmixed.model.sample import estimable
from seqmixed.model.sandwich import RobustEstimates, contributions
from seqmixed.model.score import ScoreEstimates, bounded, nearest_null
from seqmixed.model.specification import Specification
from seqmixed.model.whitening import Whitening
from seqmixed.notes import Note
from seqmixed.result import Array


class Linear(NamedTuple):
    """One linear function of the coefficients for each arm.

    ``functions`` is arms by the columns of ``x``. ``blind`` is arms by the directions that the data
    cannot estimate; a contrast can be estimated if its part in each of them cancels.
    """

    functions: Array
    blind: Array

    @classmethod
    def of(cls, rows: Array, whitening: Whitening) -> "Linear":
        """From rows over the formula's own columns."""
        functions, blind = rows @ whitening.transform, whitening.blind(rows)
        unknown = blind.any(axis=1)
        if not functions[unknown].any(axis=1).all():
            # Such an arm's effect is arbitrary, and must not be exactly zero with no variance.
            # What is added to all of them cancels in any contrast that can be estimated.
            functions[unknown, 0] += np.abs(functions).max()
        return cls(functions, blind)


@dataclass(frozen=True, eq=False)
class Solution:
    """The present ``rows``, what was ``fitted`` to them, and the arms' ``effects``."""

    population: Population
    whitening: Whitening
    rows: Rows
    outcome_name: str
    fitted: Fitted
    effects: Linear

    @cached_property
    def estimates(self) -> Estimates:
        """Of the model's own effects, as a batch of one trial."""
        if self.population.matrices.model.family != "normal":
            return self.robust(self.effects.functions)
        return self.fitted.estimates(self.effects.functions)

    def estimates_of(self, effects: Linear, inference: str | None) -> Estimates:
        """Of any effects. Where the data leave their variance arbitrary, it is NaN.

        Without ``inference``, it is Kenward and Roger's for a normal outcome and otherwise robust.
        """
        family, own = self.population.matrices.model.family, effects is self.effects
        if family != "normal" and inference not in (None, "robust"):
            raise SeqmixedError(f"A {family} outcome has robust inference only, not {inference!r}.")
        if family != "normal" or inference == "robust":
            return self.robust(effects.functions)
        found = self.estimates if own else self.fitted.estimates(effects.functions)
        if not (own or found.determined[0]):
            unknown = found.cov * np.nan
            found = replace(found, cov=unknown, adjusted=unknown)
        if inference == "normal":
            return Estimates.exact(found.effects, found.cov)
        return found.satterthwaite() if inference == "satterthwaite" else found

    def predictor(self, rows: Rows) -> Array:
        """The fitted linear predictor of rows that have this fit's columns."""
        fixed = rows.x @ self.fitted.coefficients
        return fixed if rows.offset is None else fixed + rows.offset

    @cached_property
    def working_rows(self) -> Rows:
        """The present rows, with their residuals on the scale of the linear predictor as ``y``."""
        predictor, family = self.predictor(self.rows), self.population.matrices.model.family
        residuals = working_residuals(family, self.rows.y, predictor)
        return replace(self.rows, y=residuals, predictor=predictor)

    @cached_property
    def _root(self) -> Array:
        """A root of the coefficients' covariance under the working model."""
        return root_and_null(self.fitted.products(self.working_rows)[:-1, :-1])[0]

    def robust(self, functions: Array) -> RobustEstimates:
        """Effects with the sandwich covariance."""
        rows, root = self.working_rows, self._root
        found = contributions(self.fitted, rows, functions, root, rows.subject.max() + 1)
        return RobustEstimates.of(
            effects=(functions @ self.fitted.coefficients)[None],
            cov=(found.scores.T @ found.scores)[None],
            model_cov=(functions @ root @ (functions @ root).T)[None],
            own=found.own[None],
            leverage=found.leverage[None],
            count=np.ones((1, len(found.own))),
        )

    def score_test(self, weights: Array, values: Array) -> ScoreEstimates:
        """A `seqmixed.model.score.ScoreTest` of the model's own effects."""
        fitted, functions = self.fitted, weights @ self.effects.functions
        cov = self._root @ self._root.T
        null = nearest_null(fitted.coefficients[None], cov[None], functions, values)[0]
        predictor = bounded(
            self.working_rows.predictor + self.rows.x @ (null - fitted.coefficients)
        )
        residuals = working_residuals(self.population.matrices.model.family, self.rows.y, predictor)
        rows = replace(self.rows, y=residuals, predictor=predictor)
        products = fitted.products(rows)
        root = root_and_null(products[:-1, :-1])[0]
        step = root @ (products[-1, :-1] @ root)
        rows = replace(rows, y=residuals - rows.x @ step)
        arm = np.zeros(rows.subject.max() + 1, int)
        arm[rows.subject] = rows.arm
        found = contributions(fitted, rows, functions, root, len(arm))
        parts = functions @ step, found.scores.T, np.einsum("smm->ms", found.own), weights[:, arm]
        return ScoreEstimates.of(*(part[None] for part in parts))

    @cached_property
    def subjects(self) -> Array:
        """The number in each arm."""
        return self.rows.subjects_by_arm(len(self.effects.blind))

    def visit_covariance(self, arm: int, times: Array | None = None) -> tuple[Array, Array]:
        """Rising times, by default the data's, and a typical subject's covariance at them."""
        population = self.population
        if times is None:
            times = np.unique(self.rows.time)
        if len(times) > limits.VISITS:
            raise SeqmixedError(
                f"There are {len(times):,} times, too many to tabulate. Give at most "
                f"{limits.VISITS} as times."
            )
        frame = population.crossed(population.profiles[0][:1], times)
        own = slice(arm * len(times), (arm + 1) * len(times))
        x, z = (matrix[own] for matrix in population.matrices.both(frame))
        zeros = np.zeros(len(times), int)
        rows = Rows(x, z, zeros, zeros, zeros + arm, times, self.rows.visits)
        return times, self.fitted.covariance(rows, np.arange(len(times))[None])[0]


def has_reached(time: Array, last: float, model: Specification, planned: Sequence[float]) -> Array:
    """Which rows are at the ``last`` visit, or nearer to it than to any other ``planned`` one."""
    if model.by_visit:
        return time == last
    before = max((visit for visit in planned if visit < last), default=last)
    return (time >= last) | (time > (before + last) / 2)


def check_comparable(estimand: Estimand, blind: Array, notes: Sequence[Note]) -> Array:
    """Which arms can be compared with another. If none can, say why from the fit's ``notes``."""
    unit = np.eye(len(blind))
    pairs = (unit[:, None] - unit).reshape(-1, len(blind))
    comparable = estimable(pairs, blind).reshape(unit.shape).sum(axis=1) > 1
    if not comparable.any():
        reasons = [note for note in notes if note.kind in ("empty-visit", "extrapolated")]
        raise SeqmixedError(
            f"No difference between the arms' {estimand.describe(False)} can be estimated from "
            "these data: it needs columns that are aliased with others, or empty. "
            f"{' '.join(reasons) or 'Take a term that meets the arm out of the formula, or wait.'} "
            "Look again when there are more data."
        )
    return comparable


def check_not_zero(
    model: Specification, names: Sequence[str], weights: Array, cov: Array, blind: Array
) -> None:
    """Refuse a contrast that the formula forces to be zero. An omnibus test has one name."""
    apart = variances(weights, np.diag(np.diagonal(cov)))
    empty = (variances(weights, cov) <= 1e-13 * apart) & estimable(weights, blind)
    if empty.any():
        name = names[min(int(empty.argmax()), len(names) - 1)]
        raise SeqmixedError(
            f"The contrast {name!r} cannot be estimated: the formula {model.formula!r} makes it "
            f"zero. For slopes, include the interaction of {model.arm!r} and "
            f"{model.time or 'time'!r}."
        )
