"""A fit as statsmodels' results.

`MixedLM`'s own search often stops short of the optimum, and its formulas break down at the singular
fits that early looks give. So the results here are filled in from our own optimum.
"""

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

from seqmixed.model.estimates import Estimates
from seqmixed.model.estimator import UsersDesign
from seqmixed.model.random_coefficients.kenward_roger import basis
from seqmixed.model.random_coefficients.moments import Components
from seqmixed.result import Array


def least_squares(design: UsersDesign, scale: Array, strata: Array) -> Any:
    """Ordinary least squares, or weighted if the ``strata`` of the rows have their own scales."""
    if len(scale) == 1:
        return OLS(design.outcome, design.fixed).fit()
    return WLS(design.outcome, design.fixed, weights=1 / scale[strata]).fit()


class _Results(MixedLMResults):
    """With the generalised least squares covariance, and the variances' own standard errors."""

    known_llf: float
    variance_errors: Array
    predicted: Array  # rows by random effects: those of each row's subject

    @property
    def llf(self) -> float:
        """The restricted log-likelihood."""
        return self.known_llf

    @property
    def bse_re(self) -> Array:
        """The standard errors of ``cov_re``'s lower triangle, in the outcome's units."""
        return self.variance_errors

    @property
    def random_effects(self) -> dict[Any, pd.Series]:
        """The predicted random effects of each subject."""
        if "_by_group" not in vars(self):
            self._by_group = {
                group: pd.Series(self.predicted[rows[0]], index=self.model.data.exog_re_names)
                for group, rows in self.model.row_indices.items()
            }
        return self._by_group

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """Each subject's covariance of the random effects, given the data and the coefficients.

        It is ``(I + G Z'Z / scale)^-1 G``, which needs no inverse of a singular ``G``.
        """
        cov, names = np.asarray(self.cov_re), self.model.data.exog_re_names
        found = {}
        for group, z in zip(self.model.group_labels, self.model.exog_re_li, strict=True):
            own = np.linalg.solve(np.eye(len(cov)) + cov @ z.T @ z / self.scale, cov)
            found[group] = pd.DataFrame(own, names, names)
        return found

    def summary(self, *arguments: Any, **options: Any) -> Any:
        """statsmodels' summary, whose own errors for the variances are on the wrong scale."""
        summary = super().summary(*arguments, **options)
        table = summary.tables[1]
        errors = [f"{error:.3f}" for error in self.variance_errors]
        table.iloc[self.k_fe :, table.columns.get_loc("Std.Err.")] = errors
        return summary


def mixed(
    design: UsersDesign,
    coefficients: Array,
    found: Estimates,
    components: Components,
    to_z: Array,
    predicted: Array,
    llf: float,
) -> Any:
    """`MixedLMResults`. ``found`` holds the estimates of the whitened ``coefficients``."""
    model = MixedLM(design.outcome, design.fixed, design.groups, exog_re=design.random)
    model.reml, model.cov_pen, model.fe_pen, model._freepat = True, None, None, None
    scale, psi = float(components.scale[0, 0]), components.psi
    parameters = MixedLMParams.from_components(design.to_x @ coefficients, to_z @ psi[0] @ to_z.T)
    packed = parameters.get_packed(use_sqrt=False, has_fe=True)
    # The variance parameters of `found` move cov_re along `basis`, and then log(scale) alone.
    i, j = np.tril_indices(len(to_z))
    relative = (to_z @ np.concatenate([basis(psi)[0], -psi]) @ to_z.T)[:, i, j]
    absolute = np.vstack([scale * relative[:-1], np.zeros(len(i))])
    fixed, cov = len(coefficients), np.zeros((len(packed), len(packed)))
    cov[:fixed, :fixed] = design.to_x @ found.cov[0] @ design.to_x.T
    cov[fixed:, fixed:] = relative.T @ found.uncertainty[0] @ relative
    results: Any = _Results(model, packed, cov / scale)
    vars(results).update(
        scale=scale,
        params_object=parameters,
        fe_params=parameters.fe_params,
        cov_re_unscaled=parameters.cov_re,
        cov_re=scale * parameters.cov_re,
        vcomp=np.empty(0),
        known_llf=llf,
        variance_errors=np.sqrt(np.diagonal(absolute.T @ found.uncertainty[0] @ absolute)),
        predicted=predicted,
        method="REML",
        reml=True,
        converged=True,
        hist=None,
        cov_pen=None,
        freepat=None,
        k_fe=model.k_fe,
        k_re=model.k_re,
        k_re2=model.k_re2,
        k_vc=0,
        use_sqrt=model.use_sqrt,
    )
    return MixedLMResultsWrapper(results)
