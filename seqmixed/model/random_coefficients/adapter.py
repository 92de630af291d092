"""The statsmodels side of a fit.

`MixedLM`'s own search often stops short of the optimum, and its likelihood breaks down at the
singular fits that early looks give. The subclass here works from per-subject cross-products.
"""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, WLS
from statsmodels.regression.mixed_linear_model import (
    MixedLM,
    MixedLMParams,
    MixedLMResults,
    MixedLMResultsWrapper,
)

from seqmixed.model.random_coefficients.kenward_roger import basis, estimate
from seqmixed.model.random_coefficients.moments import Components, Moments
from seqmixed.model.random_coefficients.reml import Optimum, optimise
from seqmixed.model.random_coefficients.sample import Sample
from seqmixed.result import Array

_RESTART_SUBJECTS = 100  # second optima occur in samples that are small for their parameters


def reml_log_likelihood(
    sample: Sample, moments: Moments, components: Components, beta: Array | None = None
) -> float:
    """The restricted log-likelihood; ``beta`` is in the sample's coordinates, or profiled out."""
    products = moments.precision(components)[0]
    if beta is None:
        beta = np.linalg.solve(products[:-1, :-1], products[:-1, -1])
    line = np.append(-beta, 1)
    total = moments.rows[0] @ np.log(components.scale[0]) + line @ products @ line
    total += moments.whiten(components.psi).log_determinant[0]
    total += np.linalg.slogdet(products[:-1, :-1])[1]
    total -= 2 * np.log(np.abs(np.diagonal(sample.to_x[sample.kept]))).sum()
    return float(-(total + moments.residual_df[0] * np.log(2 * np.pi)) / 2)


def _fixed_frame(sample: Sample) -> pd.DataFrame:
    names = np.array(sample.matrices.fixed_names, dtype=object)[sample.kept]
    return pd.DataFrame(
        sample.fixed[np.ix_(sample.current, sample.kept)], columns=names, copy=False
    )


class ProfiledMixedLM(MixedLM):
    """A `MixedLM` whose REML fit and likelihood use the cross-products of ``sample``."""

    def __init__(self, sample: Sample, moments: Moments, groups: Array) -> None:
        random = pd.DataFrame(sample.random[sample.current], columns=sample.matrices.random_names)
        super().__init__(sample.outcome, _fixed_frame(sample), groups, exog_re=random)
        self.sample, self.moments = sample, moments
        self.cov_pen = self._freepat = None

    def group_list(self, array: Any) -> Any:
        """Each subject's part of an array. Its rows are adjacent, so views serve for copies."""
        if array is None:
            return None
        rows = (self.row_indices[group] for group in self.group_labels)
        return [array[own[0] : own[-1] + 1] for own in rows]

    def loglike(self, params: Any, profile_fe: bool = True) -> float:
        """The restricted log-likelihood, profiled over the scale."""
        if not self.reml or self.cov_pen is not None or self.fe_pen is not None:
            return super().loglike(params, profile_fe)
        if not isinstance(params, MixedLMParams):
            params = MixedLMParams.from_packed(params, self.k_fe, self.k_re, self.use_sqrt, False)
        sample, from_z = self.sample, np.linalg.inv(self.sample.to_z)
        psi = (from_z @ np.asarray(params.cov_re) @ from_z.T)[None]
        products = self.moments.whiten(psi).products[0]
        beta = np.linalg.solve(products[:-1, :-1], products[:-1, -1])
        if not profile_fe:
            beta = (
                np.linalg.solve(sample.to_x[sample.kept], params.fe_params) - sample.least_squares
            )
        line = np.append(-beta, 1)
        scale = (line @ products @ line / self.moments.residual_df)[None]
        return reml_log_likelihood(sample, self.moments, Components(scale, psi), beta)

    def fit(self, *arguments: Any, **options: Any) -> Any:
        """Fit by REML. With any argument, statsmodels' own search is used instead."""
        if arguments or options:
            return super().fit(*arguments, **options)
        self.reml = True
        small = self.n_groups <= _RESTART_SUBJECTS * max(self.k_re - 1, 1) ** 2
        optimum = optimise(self.moments, restarts=small)
        return MixedLMResultsWrapper(ProfiledResults(self, optimum))


class ProfiledResults(MixedLMResults):
    """`MixedLMResults` with the generalised least squares covariance, valid at a singular fit."""

    def __init__(self, model: ProfiledMixedLM, optimum: Optimum) -> None:
        sample, components = model.sample, optimum.components
        to_x, to_z = sample.to_x[sample.kept], sample.to_z
        found = estimate(model.moments, components, np.eye(len(to_x)))
        self.optimum, self._beta = optimum, found.effects[0]
        self.scale = float(components.scale[0, 0])
        self.fe_params = to_x @ (sample.least_squares + self._beta)
        self.cov_re_unscaled = to_z @ components.psi[0] @ to_z.T
        self.cov_re, self.vcomp = self.scale * self.cov_re_unscaled, np.empty(0)
        self.params_object = MixedLMParams.from_components(self.fe_params, self.cov_re_unscaled)
        packed = self.params_object.get_packed(use_sqrt=False, has_fe=True)
        i, j = np.tril_indices(len(to_z))
        directions = np.concatenate([basis(components.psi)[0], -components.psi])
        jacobian = (to_z @ directions @ to_z.T)[:, i, j]
        cov = np.zeros((len(packed), len(packed)))
        cov[: len(to_x), : len(to_x)] = to_x @ found.cov[0] @ to_x.T
        cov[len(to_x) :, len(to_x) :] = jacobian.T @ found.uncertainty[0] @ jacobian
        super().__init__(model, packed, cov / self.scale)
        self.scale = float(components.scale[0, 0])
        self.method, self.reml, self.converged = "REML", True, bool(optimum.converged[0])
        self.hist = self.cov_pen = self.freepat = None
        self.k_fe, self.k_re, self.k_re2, self.k_vc = model.k_fe, model.k_re, model.k_re2, 0
        self.use_sqrt = model.use_sqrt

    @cached_property
    def llf(self) -> float:
        """The restricted log-likelihood."""
        return reml_log_likelihood(self.model.sample, self.model.moments, self.optimum.components)

    @cached_property
    def predicted(self) -> Array:
        """The predicted random effects, by the sample's subject codes."""
        sample, psi = self.model.sample, self.optimum.components.psi[0]
        residuals = sample.d[sample.current] @ np.append(-self._beta, 1)
        return sample.predicted(sample.current, residuals[:, None], psi)[..., 0] @ sample.to_z.T

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """The predicted random effects of each subject."""
        model = self.model
        codes = model.sample.subject[model.sample.current]
        return {
            group: pd.Series(self.predicted[codes[rows[0]]], index=model.data.exog_re_names)
            for group, rows in model.row_indices.items()
        }


def fit_statsmodels(sample: Sample, moments: Moments, groups: Array | None) -> tuple[Any, Optimum]:
    """The statsmodels result and the variance components. ``groups`` is None for fixed effects."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what matters is found here, and stated on the fit
        if groups is not None:
            result = ProfiledMixedLM(sample, moments, groups).fit()
            return result, result.optimum
        optimum, known = optimise(moments), sample.matrices.model.known_variance
        if known is not None:
            scale = np.full((1, 1), known)
            optimum = Optimum(optimum.components._replace(scale=scale), np.ones(1, bool))
        if sample.strata == 1:
            return OLS(sample.outcome, _fixed_frame(sample)).fit(), optimum
        weights = 1 / optimum.components.scale[0, sample.arm[sample.current]]
        return WLS(sample.outcome, _fixed_frame(sample), weights=weights).fit(), optimum
