"""One REML fit: the arms' effects, their covariance, and what there is to say about it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, check_numbers
from seqmixed.model.columns import first_rows, match
from seqmixed.model.estimates import Estimates, variances
from seqmixed.model.frame import Clean, check_enough
from seqmixed.model.matrices import Matrices, native_labels
from seqmixed.model.random_coefficients.adapter import fit_statsmodels, reml_log_likelihood
from seqmixed.model.random_coefficients.kenward_roger import estimate
from seqmixed.model.random_coefficients.moments import Components
from seqmixed.model.random_coefficients.reml import SINGULAR
from seqmixed.model.random_coefficients.sample import Sample, whitening
from seqmixed.result import Array, Block, Result, Table, count

if TYPE_CHECKING:
    from seqmixed.model.model import Model


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """What `Model.fit` returns.

    Attributes
    ----------
    effects, cov
        Each arm's slope (or adjusted mean), and their generalised least squares covariance.
    llf
        The restricted log-likelihood.
    scale
        The residual variance; a Series by arm if each arm has its own.
    cov_re
        The covariance of the random effects, in the outcome's units.
    singular
        Whether ``cov_re`` is singular, which is an ordinary result at an early look.
    result
        The statsmodels `MixedLMResults`, or least squares results without random effects.
    data
        The rows and columns that were used.
    dropped
        The number of rows left out for missing values.
    notes
        What a reader should know about the data and the fit.
    """

    model: "Model"
    effects: pd.Series
    cov: pd.DataFrame
    llf: float
    scale: float | pd.Series
    cov_re: pd.DataFrame
    singular: bool
    result: Any
    data: pd.DataFrame
    dropped: int
    notes: tuple[str, ...]
    _estimates: Estimates = field(kw_only=True)
    _sample: Sample = field(kw_only=True)

    def counts(self) -> Table:
        """Subjects and rows by arm."""
        by_arm = self.data.groupby(self.model.arm, observed=False)
        rows = by_arm.size()
        subjects = by_arm[self.model.subject].nunique() if self.model.subject else rows
        columns = {"subjects": subjects.to_numpy(), "rows": rows.to_numpy()}
        return Table({"arm": self.effects.index, **columns})

    def table(self) -> Table:
        se, df = self._estimates.standard_errors(np.eye(len(self.effects)))
        return self.counts().assign(estimate=self.effects.to_numpy(), se=se[0], df=df[0])

    def compare(self, control: Any) -> Table:
        """Each arm minus ``control``, with Kenward-Roger standard errors and degrees of freedom."""
        arms = list(map(str, self.effects.index))
        base = arms.index(match("arm", control, arms))
        weights = np.delete(np.eye(len(arms)) - np.eye(len(arms))[base], base, axis=0)
        names = [f"{arm} - {arms[base]}" for arm in arms if arm != arms[base]]
        check_estimable(self.model, names, weights, self.cov.to_numpy())
        se, df = self._estimates.standard_errors(weights)
        estimates = weights @ self.effects.to_numpy()
        return Table({"contrast": names, "estimate": estimates, "se": se[0], "df": df[0]})

    def curves(self, times: Sequence[float]) -> Table:
        """Each arm's predicted mean (columns) at these times, averaged over the covariates."""
        at = np.array(check_numbers("times", times))
        rows = self._sample.matrices.mean_rows(at)[0][:, :, self._sample.kept]
        return Table(
            (rows @ self._coefficients).T, pd.Index(at, name=self.model.time), self.effects.index
        )

    def random_effects(self) -> Table:
        """Each subject's predicted random effects."""
        if not self.model.mixed:
            raise SeqmixedError("This model has no random effects.")
        subjects = self.data[self.model.subject]
        first = ~subjects.duplicated().to_numpy()
        return Table(
            self._predicted()[first], pd.Index(subjects[first].astype(object)), self.cov_re.columns
        )

    def residuals(self) -> Table:
        """By row of `data`: the ``outcome``, the fixed part (``mean``), ``fitted``, ``residual``.

        ``fitted`` includes the subject's predicted random effects.
        """
        inner = self.result.model
        mean = fitted = inner.exog @ self._coefficients
        if self.model.mixed:
            fitted = mean + (inner.exog_re * self._predicted()).sum(axis=1)
        columns = {"outcome": inner.endog, "mean": mean, "fitted": fitted}
        return Table(columns | {"residual": inner.endog - fitted}, index=self.data.index)

    @property
    def _coefficients(self) -> Array:
        return np.asarray(self.result.params)[: self._sample.kept.sum()]

    def _predicted(self) -> Array:
        return self.result.predicted[self._sample.subject[self._sample.current]]

    def _blocks(self) -> list[Block]:
        scale = ", ".join(f"{value:.5g}" for value in np.atleast_1d(self.scale))
        opening = (
            f"REML fit of {self.model.describe()}, to {count(len(self.data), 'row')}. "
            f"Estimates are {self.model.estimand()}, with Kenward-Roger standard errors."
        )
        closing = f"Residual variance {scale}; restricted log-likelihood {self.llf:.3f}."
        random = self.cov_re.rename_axis("random effects").reset_index()
        return [opening, self.table(), closing, random, "\n".join(self.notes)]


def check_estimable(model: "Model", names: list[str], weights: Array, cov: Array) -> None:
    """Refuse a contrast that the formula forces to be zero."""
    empty = variances(weights, cov) <= 1e-13 * variances(weights, np.diag(np.diagonal(cov)))
    if empty.any():
        raise SeqmixedError(
            f"The contrast {names[int(empty.argmax())]!r} cannot be estimated: the formula "
            f"{model.formula!r} makes it zero. For slopes, include the interaction of "
            f"{model.arm!r} and {model.time or 'time'!r}."
        )


def in_fitting_order(data: Clean) -> Clean:
    """Rows by subject and time, so that their order in the export cannot matter."""
    keys = [name for name in (data.roles.subject, data.roles.time) if name and data.roles.subject]
    return replace(data, frame=data.frame.sort_values(keys, kind="stable")) if keys else data


def fit_rows(
    model: "Model", data: Clean, seen: pd.DataFrame, current: Array, first: int
) -> tuple[Fit, Sample, Components]:
    """Fit ``data``, whose predictors are the rows ``current`` of ``seen``.

    The ``first`` rows of ``seen`` are the first look's, and fix the estimand.
    """
    frame, roles = data.frame, data.roles
    check_enough(data)
    matrices = Matrices(model, roles, seen, first)
    spare = 0
    if len(seen) > len(frame):  # a level whose rows have all vanished leaves a spare column
        alone = Matrices(model, roles, frame, len(frame))
        whitening(alone.fixed(frame), alone.fixed_names)
        spare = len(matrices.fixed_names) - len(alone.fixed_names)
    sample = Sample(matrices, seen, current, matrices.outcome(frame), spare)
    _check_variation(model, data, sample)
    moments = sample.moments(current)
    groups = frame[roles.subject].to_numpy(dtype=object) if model.mixed else None
    result, (components, converged) = fit_statsmodels(sample, moments, groups)
    if not converged[0]:
        raise SeqmixedError(
            "The REML fit has no optimum, because no residual variance is left: the outcomes lie "
            "exactly on each subject's curve, or are constant within an arm. Check the outcome, "
            "or simplify the model."
        )
    found = estimate(moments, components, sample.rows)
    if not found.determined[0] and model.known_variance is None:
        raise SeqmixedError(
            "There is too little data to estimate the variance of the arms' effects: too few "
            "subjects have more than one visit. Wait for more data."
        )
    found = replace(found, effects=found.effects + sample.offset)
    if model.known_variance is not None:
        found = Estimates.exact(found.effects, found.cov)
    arms, names = pd.Index(native_labels(data.arms), name=roles.arm), matrices.random_names
    scale, psi = components.scale[0], components.psi[0]
    singular = bool(np.any(np.linalg.eigvalsh(psi) < SINGULAR))
    fit = Fit(
        model,
        pd.Series(found.effects[0], arms, name="effect"),
        pd.DataFrame(found.cov[0], arms, arms),
        reml_log_likelihood(sample, moments, components),
        float(scale[0]) if len(scale) == 1 else pd.Series(scale, arms, name="scale"),
        pd.DataFrame(scale[0] * sample.to_z @ psi @ sample.to_z.T, names, names),
        singular,
        result,
        frame,
        data.dropped,
        data.notes + _remarks(data, singular, bool(found.identified[0])),
        _estimates=found,
        _sample=sample,
    )
    return fit, sample, components


def _check_variation(model: "Model", data: Clean, sample: Sample) -> None:
    outcome, subject = sample.outcome.to_numpy(), data.roles.subject
    if np.ptp(outcome) == 0:
        raise SeqmixedError(
            f"The outcome {sample.outcome.name!r} is constant: {outcome[0]:g} in every row. "
            "Check that the right column was exported."
        )
    if len(outcome) <= sample.kept.sum():
        raise SeqmixedError(
            f"There is too little data: {len(outcome)} rows for {sample.kept.sum()} coefficients. "
            "Simplify the formula, or wait for more data."
        )
    if np.abs(sample.d[:, -1]).max() <= 1e-13 * np.abs(outcome).max():
        raise SeqmixedError(
            f"The formula fits {sample.outcome.name!r} exactly, so no variance can be estimated. "
            "Check that the outcome is not also among the predictors."
        )
    if subject is not None and model.random is None and data.roles.time is None:
        repeated = data.frame[subject].duplicated(keep=False).to_numpy()
        if repeated.any():
            raise SeqmixedError(
                f"Column {subject!r} repeats in {first_rows(data.frame, repeated)}, but the model "
                "treats rows as independent. Name the time column, or give random='~ 1'."
            )


def _remarks(data: Clean, singular: bool, identified: bool) -> tuple[str, ...]:
    remarks = []
    if singular:
        remarks.append("The fit is singular (a variance of 0 or a correlation of 1), but valid.")
    if not identified:
        remarks.append(
            "These visits cannot separate the variance components. The effects and their standard "
            "errors stand, but the components, and information projected from them, are arbitrary."
        )
    frame, time = data.frame, data.roles.time
    if time is not None and data.roles.covariates and 2 * frame[time].nunique() <= len(frame):
        tied = frame.groupby(time)[list(data.roles.covariates)].nunique().max() == 1
        remarks += [
            f"{name!r} is a function of {time!r}, yet slopes hold it fixed. If it stands for time, "
            f"write it in the formula instead, as in I({time} ** 2)."
            for name in tied.index[tied]
        ]
    return tuple(remarks)
