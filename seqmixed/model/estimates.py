"""Arm effects, with what their standard errors and degrees of freedom need."""

from dataclasses import dataclass, replace

import numpy as np

from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arm effects in a batch of trials. The first axis of every array is trials.

    Attributes
    ----------
    effects
        By arm.
    cov, adjusted
        Arms by arms: the generalised least squares covariance, and Kenward and Roger's.
    cov_derivatives
        Variance parameters by arms by arms: the derivative of ``cov`` by each, up to a common sign.
    uncertainty
        The covariance of the variance parameters.
    identified, determined
        False where the data cannot tell the parameters apart, and where that leaves ``cov``
        itself arbitrary.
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
        return type(self)(*(part[trials] for part in vars(self).values()))

    @property
    def working_cov(self) -> Array:
        """The covariance under the model, which is the one to set against a projected one."""
        return self.cov

    def plus(self, cov: Array) -> "Estimates":
        """The same effects with a known covariance added to theirs."""
        return replace(self, cov=self.cov + cov, adjusted=self.adjusted + cov)

    def satterthwaite(self) -> "Estimates":
        """The same estimates without Kenward and Roger's adjustment of the covariance."""
        return _Satterthwaite(**(vars(self) | {"adjusted": self.cov}))

    def standard_errors(self, contrasts: Array) -> tuple[Array, Array]:
        """Trials by contrasts: the adjusted standard errors, and the degrees of freedom.

        For one contrast, Kenward and Roger's degrees of freedom are Satterthwaite's: 2 over the
        relative variance of the estimated variance.
        """
        variance = variances(contrasts, self.cov)
        # Axes: t trials, r and s parameters, m contrasts.
        relative = variances(contrasts, self.cov_derivatives) / variance[:, None]
        spread = np.einsum("trm,trs,tsm->tm", relative, self.uncertainty, relative)
        with np.errstate(divide="ignore"):
            return np.sqrt(variances(contrasts, self.adjusted)), 2 / np.maximum(spread, 0)

    def wald(self, contrasts: Array) -> Array:
        """By trial, the Wald statistic of independent contrasts over their number."""
        values = self.effects @ contrasts.T
        solved = np.linalg.solve(contrasts @ self.adjusted @ contrasts.T, values[..., None])
        return np.einsum("tm,tm->t", values, solved[..., 0]) / len(contrasts)

    def joint_test(self, contrasts: Array) -> tuple[Array, Array]:
        """The F statistic of independent contrasts, and its denominator degrees of freedom.

        The letters are those of Kenward and Roger (1997), section 4, with ``q`` for their l.
        """
        q = len(contrasts)
        inverse = np.linalg.inv(contrasts @ self.cov @ contrasts.T)
        # Axes: t trials, r and s parameters, i and j contrasts.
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
            exact = np.abs(a1 - q * a2) <= 1e-8 * a1
            plain = exact | ~((df > 2) & (factor > 0))
            statistic = self.wald(contrasts) * np.where(plain, 1, factor)
            return statistic, np.where(plain, 2 * q / np.abs(a2), df)


class _Satterthwaite(Estimates):
    def joint_test(self, contrasts: Array) -> tuple[Array, Array]:
        """The Wald F, with the degrees of freedom of Fai and Cornelius (1996).

        They match its mean to that of the sum of squared t statistics of uncorrelated contrasts.
        """
        axes = np.linalg.eigh(contrasts @ self.cov @ contrasts.T)[1]
        uncorrelated = axes.swapaxes(1, 2) @ contrasts  # trials by contrasts by arms
        derivatives = variances(uncorrelated[:, None], self.cov_derivatives)
        relative = derivatives / variances(uncorrelated, self.cov)[:, None]
        spread = np.einsum("trm,trs,tsm->tm", relative, self.uncertainty, relative)  # 2 / df
        with np.errstate(all="ignore"):
            mean = (1 / (1 - spread)).sum(axis=1)
            matched = 2 * mean / np.maximum(mean - len(contrasts), 0)
            smallest = 2 / np.maximum(spread.max(axis=1), 0)
        return self.wald(contrasts), np.where(smallest > 2, matched, smallest)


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
