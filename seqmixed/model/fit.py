"""One REML fit: the arms' effects, their covariance, and what there is to say about it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, check_choice, check_numbers
from seqmixed.model.columns import match
from seqmixed.model.effect_table import effect_columns, interval
from seqmixed.model.estimand import Estimand, check_visits
from seqmixed.model.estimates import Estimates
from seqmixed.model.families import mean_of, ratios, variance_of
from seqmixed.model.solution import Linear, Solution, check_comparable, check_not_zero
from seqmixed.model.specification import Specification
from seqmixed.model.users_result import users_result
from seqmixed.notes import Note
from seqmixed.result import Array, Block, Result, Table, count, note_blocks

FitInference = Literal["kenward-roger", "satterthwaite", "normal", "robust"]


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """What `Model.fit` returns.

    Attributes
    ----------
    model
        The model that was fitted.
    effects, cov
        Each arm's slope or adjusted mean, and their generalised least squares covariance. An effect
        that the data cannot estimate yet is NaN.
    llf
        The restricted log-likelihood; NaN with a ``family``, whose equations have none.
    scale
        The residual variance, averaged over visits if it differs between them; a Series by arm if
        each arm has its own.
    cov_re
        The covariance of the random effects, in the outcome's units. If each arm has its own, the
        index has the arm as its first level.
    singular
        Whether ``cov_re`` is singular, which is an ordinary result at an early look.
    structure
        The covariance structure that was used, which may be a fallback; None if the model has none.
    data
        The rows and columns that were used, in the order in which they were given.
    dropped
        The number of rows left out for missing values.
    notes
        What a reader should know about the data and the fit.

    Examples
    --------
    >>> from seqmixed import Model, datasets
    >>> fit = Model("weight ~ diet * day", "diet", "day", "chick").fit(datasets.load("chicks"))
    >>> round(fit.scale, 1), fit.singular
    (163.4, False)
    """

    model: Specification
    effects: pd.Series
    cov: pd.DataFrame
    llf: float
    scale: float | pd.Series
    cov_re: pd.DataFrame
    singular: bool
    structure: str | None
    data: pd.DataFrame
    dropped: int
    notes: tuple[Note, ...]
    _solution: Solution = field(kw_only=True)
    _order: Array = field(kw_only=True)  # the solution's row for each row of `data`

    @property
    def _estimates(self) -> Estimates:
        return self._solution.estimates

    @cached_property
    def result(self) -> Any:
        """The fit as a statsmodels result, with the rows of `data`.

        That is a `MixedLMResults` for random effects with one residual variance, least squares
        results for independent rows, `GEEResults` with a ``family``, and otherwise `GLS` results at
        the fitted covariance. Its standard errors have no small-sample correction.
        """
        return users_result(self._solution, self.data, self._order)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the variance parameters as SAS and mmrm do for REML.

        It compares covariance structures under one formula, and not formulas.
        """
        return 2 * self._solution.fitted.variances.parameters - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion: as `aic`, with the logarithm of the number of subjects for 2."""
        subjects = self._solution.subjects.sum()
        return float(np.log(subjects) * self._solution.fitted.variances.parameters - 2 * self.llf)

    @property
    def working_correlation(self) -> float | None:
        """The parameter of a binary or count outcome's working correlation; otherwise None."""
        return self._solution.fitted.variances.correlation

    def counts(self) -> Table:
        """The size of each arm.

        Returns
        -------
        pandas.DataFrame
            The columns ``arm``, ``subjects`` and ``rows``.

        Examples
        --------
        >>> from seqmixed import Model, datasets
        >>> fit = Model("weight ~ diet * day", "diet", "day", "chick").fit(datasets.load("chicks"))
        >>> fit.counts()["subjects"].tolist()
        [20, 10, 10, 10]
        """
        rows = np.bincount(self._solution.rows.arm, minlength=len(self.effects))
        return Table({"arm": self.effects.index, "subjects": self._solution.subjects, "rows": rows})

    def table(self) -> Table:
        """Each arm's size and effect.

        Returns
        -------
        pandas.DataFrame
            The columns of `counts`, then ``estimate``, and Kenward and Roger's ``se`` and ``df``.

        Examples
        --------
        >>> from seqmixed import Model, datasets
        >>> fit = Model("weight ~ diet * day", "diet", "day", "chick").fit(datasets.load("chicks"))
        >>> fit.table()["se"].round(2).tolist()
        [0.76, 1.06, 1.06, 1.06]
        """
        blind = self._solution.effects.blind
        return self.counts().assign(**effect_columns(self._estimates, np.eye(len(blind)), blind))

    def compare(
        self,
        control: Any,
        *,
        inference: FitInference | None = None,
        compare_at: Any = None,
        window: Sequence[float] | None = None,
        level: float = 0.95,
    ) -> Table:
        """Each arm minus the control, as one fixed analysis: nothing allows for looks or arms.

        Parameters
        ----------
        control
            The control arm's label.
        inference
            ``"kenward-roger"`` adjusts the standard errors for the estimated variances and finds
            their degrees of freedom. ``"satterthwaite"`` has those degrees of freedom with plain
            standard errors. ``"normal"`` takes the variances as known. ``"robust"`` is the
            bias-reduced sandwich with Bell and McCaffrey's degrees of freedom. The default is
            Kenward and Roger's; a model with a ``family`` is always robust.
        compare_at, window
            Another estimand from the same fit, in place of the model's: the means at a visit, or
            the slopes between two times.
        level
            The confidence level of the ratios' intervals.

        Returns
        -------
        pandas.DataFrame
            The columns ``contrast``, ``estimate``, ``se`` and ``df``, which are NaN where the data
            cannot estimate the contrast yet. Where differences are logarithms, also their
            ``ratio`` (per unit of time, for slopes) with ``ratio_lower`` and ``ratio_upper``: of
            geometric means for an outcome written as ``log(...)``, or of odds or rates.

        Examples
        --------
        >>> from seqmixed import Model, datasets
        >>> fit = Model("weight ~ diet * day", "diet", "day", "chick").fit(datasets.load("chicks"))
        >>> fit.compare("control").estimate.round(2).tolist()
        [2.33, 5.15, 3.25]
        """
        solution, arms = self._solution, list(map(str, self.effects.index))
        base = arms.index(match("arm", control, arms))
        weights = np.delete(np.eye(len(arms)) - np.eye(len(arms))[base], base, axis=0)
        names = [f"{arm} - {arms[base]}" for arm in arms if arm != arms[base]]
        effects = solution.effects
        if compare_at is not None or window is not None:
            estimand = Estimand.checked(self.model.time, window, compare_at)
            effects = Linear.of(solution.population.functions(estimand), solution.whitening)
            check_comparable(estimand, effects.blind, self.notes)
        estimates = solution.estimates_of(effects, _checked(inference))
        check_not_zero(self.model, names, weights, estimates.working_cov[0], effects.blind)
        columns = effect_columns(estimates, weights, effects.blind)
        table = Table({"contrast": names} | columns)
        if self.model.ratio:
            table = table.assign(**ratios(table["estimate"], *interval(table, level)))
        return table

    def means(
        self, times: Any = None, *, inference: FitInference | None = None, level: float = 0.95
    ) -> Table:
        """Adjusted means by arm and visit, averaged over the subjects' covariates.

        Every subject counts once, as with SAS's ``LSMEANS / OM`` on one row a subject.

        Parameters
        ----------
        times
            Times or visits' labels; by default every visit in the data.
        inference
            ``"kenward-roger"``, ``"satterthwaite"``, ``"normal"`` or ``"robust"``, as in `compare`.
        level
            The confidence level of the intervals, which allow for neither looks nor arms.

        Returns
        -------
        pandas.DataFrame
            A row for each ``arm`` and ``time``, with the ``subjects`` seen then, the ``estimate``,
            ``se``, ``df``, ``lower`` and ``upper``. A mean that cannot be estimated yet is NaN.
            With a ``family`` these are log odds or log rates, and ``mean``, ``mean_lower`` and
            ``mean_upper`` are the probabilities or rates that belong to them.

        Examples
        --------
        >>> from seqmixed import Model, datasets
        >>> fit = Model("weight ~ diet * day", "diet", "day", "chick").fit(datasets.load("chicks"))
        >>> fit.means([21]).estimate.round(1).tolist()
        [165.5, 209.4, 258.1, 232.1]
        """
        solution, matrices = self._solution, self._solution.population.matrices
        rows, arms = solution.rows, len(self.effects)
        if times is None:
            at = np.unique(rows.time)
            if len(at) > 60 or (2 * len(at) > len(rows) and self.model.time):
                raise SeqmixedError("The times are irregular, so give the times of the means.")
        else:
            at = matrices.times_at(check_visits("times", times))
        parts = []
        for time, functions in zip(
            at, solution.population.mean_rows(at).swapaxes(0, 1), strict=True
        ):
            means = Linear.of(functions, solution.whitening)
            estimates = solution.estimates_of(means, _checked(inference))
            columns = {
                "arm": self.effects.index,
                "time": matrices.visits_at(np.full(arms, time)),
                "subjects": np.bincount(rows.arm[rows.time == time], minlength=arms),
            }
            parts.append(Table(columns | effect_columns(estimates, np.eye(arms), means.blind)))
        table = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
        table["lower"], table["upper"] = interval(table, level)
        if self.model.family != "normal":
            on_link = table[["estimate", "lower", "upper"]].to_numpy()
            table[["mean", "mean_lower", "mean_upper"]] = mean_of(self.model.family, on_link)
        return table if self.model.time else table.drop(columns="time")

    def curves(self, times: Sequence[Any] | Array) -> Table:
        """Each arm's predicted mean, averaged over the covariates.

        Parameters
        ----------
        times
            Times, or visits' labels.

        Returns
        -------
        pandas.DataFrame
            Times by arms, with NaN where the data cannot estimate the mean yet.

        Examples
        --------
        >>> from seqmixed import Model, datasets
        >>> fit = Model("weight ~ diet * day", "diet", "day", "chick").fit(datasets.load("chicks"))
        >>> fit.curves([0, 21])["control"].round(1).tolist()
        [33.7, 165.5]
        """
        solution, matrices = self._solution, self._solution.population.matrices
        at = matrices.times_at(times if self.model.labelled else check_numbers("times", times))
        rows = solution.population.mean_rows(at)  # arms by times by coefficients
        means = rows @ solution.whitening.transform @ solution.fitted.coefficients
        means[solution.whitening.blind(rows).any(axis=2)] = np.nan
        index = pd.Index(matrices.visits_at(at), name=self.model.time)
        return Table(mean_of(self.model.family, means.T), index, self.effects.index)

    def random_effects(self) -> Table:
        """Each subject's predicted random effects.

        Returns
        -------
        pandas.DataFrame
            Subjects by random effects.

        Examples
        --------
        >>> from seqmixed import Model, datasets
        >>> fit = Model("weight ~ diet * day", "diet", "day", "chick").fit(datasets.load("chicks"))
        >>> fit.random_effects().shape
        (50, 2)
        """
        if not self.model.mixed:
            raise SeqmixedError("This model has no random effects.")
        codes = self._solution.rows.subject[self._order]
        first = np.unique(codes, return_index=True)[1]
        index = pd.Index(self.data[self.model.subject].iloc[first].astype(object))
        return Table(
            self._solution.fitted.random_effects()[codes[first]], index, self.cov_re.columns
        )

    def random_design(self) -> Table:
        """The random effects' columns.

        Returns
        -------
        pandas.DataFrame
            The rows of `data` by random effects.

        Examples
        --------
        >>> from seqmixed import Model, datasets
        >>> fit = Model("weight ~ diet * day", "diet", "day", "chick").fit(datasets.load("chicks"))
        >>> list(fit.random_design())
        ['Intercept', 'day']
        """
        return Table(self._solution.rows.z[self._order], self.data.index, self.cov_re.columns)

    def residuals(self) -> Table:
        """What the fit makes of each row.

        Returns
        -------
        pandas.DataFrame
            By row of `data`: the ``outcome``, the fixed part (``mean``), ``fitted``, which adds the
            subject's predicted random effects, and the ``residual`` from that.

        Examples
        --------
        >>> from seqmixed import Model, datasets
        >>> fit = Model("weight ~ diet * day", "diet", "day", "chick").fit(datasets.load("chicks"))
        >>> list(fit.residuals())
        ['outcome', 'mean', 'fitted', 'residual']
        """
        rows, fitted = self._solution.rows.take(self._order), self._solution.fitted
        mean = own = mean_of(self.model.family, self._solution.predictor(rows))
        if self.model.mixed:
            own = mean + (rows.z * fitted.random_effects()[rows.subject]).sum(axis=1)
        columns = {"outcome": rows.y, "mean": mean, "fitted": own, "residual": rows.y - own}
        return Table(columns, index=self.data.index)

    def covariance(self, arm: Any = None, *, times: Any = None) -> Table:
        """The fitted covariance of one subject's outcomes, random effects included.

        Parameters
        ----------
        arm
            The arm, if arms have their own variances; by default the first.
        times
            The visits wanted; by default every one in the data. They may be any times if the model
            has neither a mean for each visit nor a ``covariance`` other than ``"exponential"``.

        Returns
        -------
        pandas.DataFrame
            Visits by visits, in order of time.

        Examples
        --------
        >>> from seqmixed import Model, datasets
        >>> fit = Model("weight ~ diet * day", "diet", "day", "chick").fit(datasets.load("chicks"))
        >>> fit.covariance().shape
        (12, 12)
        """
        if self.model.time is None or self.model.family != "normal":
            raise SeqmixedError("Only a normal model with a time column has such a covariance.")
        arms = list(map(str, self.effects.index))
        code = 0 if arm is None else arms.index(match("arm", arm, arms))
        wanted = None if times is None else self._times_of_covariance(times)
        times, matrix = self._solution.visit_covariance(code, wanted)
        visits = pd.Index(self._solution.population.matrices.visits_at(times), name=self.model.time)
        return Table(matrix, visits, visits)

    def _times_of_covariance(self, visits: Any) -> Array:
        """A user's visits as rising numbers, if the fit has a covariance at them."""
        matrices, seen = self._solution.population.matrices, self._solution.rows.time
        times = np.unique(matrices.times_at(check_visits("times", visits)))
        at_any_time = self.structure in (None, "exponential") and not self.model.by_visit
        if not at_any_time and (unseen := np.setdiff1d(times, seen)).size:
            raise SeqmixedError(
                f"The data have no visit at {matrices.visits_at(unseen)[0]!r}, so the covariance "
                "there is unknown. Choose times among the visits in the data."
            )
        return times

    def subject_covariances(self) -> list[tuple[Array, Array]]:
        """The fitted covariance of each subject's own rows, for diagnostics.

        Returns
        -------
        list
            For groups of subjects with equally many rows: their positions in `data` as subjects by
            rows in order of time, and their covariances as subjects by rows by rows.

        Examples
        --------
        >>> from seqmixed import Model, datasets
        >>> fit = Model("weight ~ diet * day", "diet", "day", "chick").fit(datasets.load("chicks"))
        >>> positions, covariances = fit.subject_covariances()[-1]
        >>> covariances.shape
        (45, 12, 12)
        """
        rows, family = self._solution.working_rows.take(self._order), self.model.family
        slope = variance_of(family, mean_of(family, self._solution.predictor(rows)))
        found = []
        for block in rows.by_subject():
            on_link = self._solution.fitted.covariance(rows, block)
            found.append((block, slope[block][:, :, None] * on_link * slope[block][:, None]))
        return found

    def _blocks(self) -> list[Block]:
        if self.model.family != "normal":
            return self._gee_blocks()
        opening = (
            f"REML fit of {self.model.describe()}, to {count(len(self.data), 'row')}. "
            f"Estimates are {self.model.estimand()}, with Kenward-Roger standard errors."
        )
        scale = ", ".join(f"{value:.5g}" for value in np.atleast_1d(self.scale))
        closing = f"Residual variance {scale}; restricted log-likelihood {self.llf:.3f}."
        if self.structure is not None:
            closing = (
                f"The covariance is {self.structure}, with mean residual variance {scale}. "
                f"Restricted log-likelihood {self.llf:.3f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}."
            )
        levels = [*self.cov_re.index.names[:-1], "random effects"]
        random = self.cov_re.rename_axis(levels).reset_index(allow_duplicates=True)
        return [opening, self.table(), closing, random, *note_blocks(self.notes)]

    def _gee_blocks(self) -> list[Block]:
        opening = (
            f"GEE fit of {self.model.describe()}, to {count(len(self.data), 'row')}. "
            f"Estimates are {self.model.estimand()}, with robust (CR2) standard errors."
        )
        working, correlation = "independence", self._solution.fitted.variances.correlation
        if self.structure is not None:
            working = f"{self.structure}, at {correlation:.3f}"
        closing = f"The working correlation is {working}, and the dispersion {self.scale:.4g}."
        return [opening, self.table(), closing, *note_blocks(self.notes)]


def _checked(inference: Any) -> str | None:
    return (
        None if inference is None else check_choice("inference", inference, get_args(FitInference))
    )
