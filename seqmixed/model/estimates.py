"""Arm effects, with what their standard errors and degrees of freedom need."""

from dataclasses import dataclass

import numpy as np

from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arm effects in a batch of trials.

    ``cov`` is their generalised least squares covariance and ``adjusted`` Kenward and Roger's.
    ``cov_derivatives`` holds the derivative of ``cov`` by each variance parameter, and
    ``uncertainty`` the covariance of those parameters. ``identified`` is false where the data
    cannot tell them apart, and ``determined`` where that leaves ``cov`` itself arbitrary.
    """

    effects: Array
    cov: Array
    adjusted: Array
    cov_derivatives: Array
    uncertainty: Array
    identified: Array
    determined: Array

    @classmethod
    def exact(cls, effects: Array, cov: Array) -> "Estimates":
        """Effects whose covariance is known, or taken as known."""
        none, true = np.zeros((len(cov), 1, 1)), np.ones(len(cov), bool)
        return cls(effects, cov, cov, cov[:, None], none, true, true)

    def take(self, trials: Array) -> "Estimates":
        """The estimates of some of the trials."""
        return Estimates(*(part[trials] for part in vars(self).values()))

    def standard_errors(self, contrasts: Array) -> tuple[Array, Array]:
        """The adjusted standard error and the degrees of freedom of each contrast."""
        relative = (
            variances(contrasts, self.cov_derivatives) / variances(contrasts, self.cov)[:, None]
        )
        spread = np.einsum("trm,trs,tsm->tm", relative, self.uncertainty, relative)
        with np.errstate(divide="ignore"):
            return np.sqrt(variances(contrasts, self.adjusted)), 2 / np.maximum(spread, 0)

    def joint_test(self, contrasts: Array) -> tuple[Array, Array]:
        """The F statistic of independent contrasts, and its denominator degrees of freedom."""
        q = len(contrasts)
        values = self.effects @ contrasts.T
        solved = np.linalg.solve(contrasts @ self.adjusted @ contrasts.T, values[..., None])
        wald = np.einsum("tm,tm->t", values, solved[..., 0]) / q
        inverse = np.linalg.inv(contrasts @ self.cov @ contrasts.T)
        relative = inverse[:, None] @ contrasts @ self.cov_derivatives @ contrasts.T
        a1 = np.einsum("trii,trs,tsjj->t", relative, self.uncertainty, relative)
        a2 = np.einsum("trij,trs,tsji->t", relative, self.uncertainty, relative)
        with np.errstate(all="ignore"):
            g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
            b = (a1 + 6 * a2) / (2 * q) / (3 * q + 2 * (1 - g))
            ratio = ((1 - a2 / q) / (1 - (q - g) * b)) ** 2 * (1 + g * b) / (1 - (q + 2 - g) * b)
            df = 4 + (q + 2) / (ratio - 1)
            factor = df * (1 - a2 / q) / (df - 2)
            # Where the F test is exact the formulas reduce to this, but by way of 0 / 0 at small
            # df; it also serves where the moments they match do not exist.
            plain = (np.abs(a1 - q * a2) <= 1e-8 * a1) | ~((df > 2) & (factor > 0))
            return wald * np.where(plain, 1, factor), np.where(plain, 2 * q / np.abs(a2), df)


def variances(contrasts: Array, cov: Array) -> Array:
    """The variance of each contrast."""
    return ((contrasts @ cov) * contrasts).sum(axis=-1)


def nested_covariance(covariances: Array) -> Array:
    """From each look's covariance (trials, looks, arms, arms), that across looks and arms.

    When each look's rows include the earlier ones', two looks' estimates have the later one's
    covariance. The result's axes are trials, looks, arms, looks, arms.
    """
    looks = np.arange(covariances.shape[1])
    return covariances[:, np.maximum.outer(looks, looks)].swapaxes(2, 3)
