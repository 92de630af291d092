"""Binary and count outcomes with stated means and correlations, through a normal copula.

An outcome is the number of its thresholds that a standard normal variable exceeds. The normals'
correlations are solved for those of the outcomes, as in Emrich and Piedmonte (1991).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special, stats

from seqmixed.errors import SeqmixedError
from seqmixed.model.families import mean_of
from seqmixed.model.truth import Draws, Truth, each_arms
from seqmixed.result import Array

LARGEST_COUNT = 1000  # the largest mean of a count
_TERMS = 400  # of the Hermite series
_TAIL = 1e-10  # the chance of a count that is taken as never reached
_CLOSEST = 0.995  # the normals' largest correlation, at which the series is still accurate


@dataclass(frozen=True, eq=False, kw_only=True)
class DiscreteTruth(Truth):
    """Its ``means`` and ``errors`` belong to subjects whose covariates are zero.

    Attributes
    ----------
    predictor, offset
        Arms by visits, the log odds or the log rate; and by visit, the log of the exposure.
    dispersion
        By arm, the ``k`` of a count's variance ``mean + k * mean ** 2``.
    latent
        Arms by visits by visits: the normals' correlation.
    coefficients, binary
        By covariate, what it adds to the predictor, and whether it is 0 or 1.
    """

    family: str
    predictor: Array
    offset: Array
    dispersion: Array
    latent: Array
    coefficients: Array
    binary: Array

    @classmethod
    def of(
        cls,
        family: str,
        visits: Array,
        predictor: Array,
        offset: Array,
        dispersion: Array,
        correlation: Array,
    ) -> "DiscreteTruth":
        """Without covariates. ``correlation`` is the outcomes', as arms by visits by visits."""
        means = _checked_means(family, predictor + offset)
        sd = np.sqrt(_variance(family, means, dispersion[:, None]))
        errors = sd[:, :, None] * correlation * sd[:, None]
        latent = np.array(correlation)
        if np.triu(correlation, 1).any():
            latent = _latent(_series(family, means, dispersion[:, None]), correlation)
        return cls(
            *(visits, means, np.zeros((2, 2)), (sd**2).mean(axis=1), errors),
            family=family,
            predictor=predictor,
            offset=offset,
            dispersion=dispersion,
            latent=latent,
            coefficients=np.zeros(0),
            binary=np.zeros(0, bool),
        )

    @property
    def symmetric(self) -> bool:
        return False

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, int], missed: float, covariates: int
    ) -> Draws:
        """As `Truth.draw`, but always with the covariates, on which the outcomes depend."""
        return super().draw(rng, shape, missed, len(self.coefficients))

    def outcomes(self, draws: Draws, arm: Array) -> Array:
        """As `Truth.outcomes`, but with the covariates' effects."""
        normals = each_arms(np.linalg.cholesky(self.latent), draws.errors, arm)
        covariates = np.where(self.binary[:, None], draws.covariates > 0, draws.covariates)
        predictor = (self.predictor + self.offset)[arm].swapaxes(1, 2)
        if self.coefficients.any():
            predictor = predictor + (self.coefficients @ covariates)[:, None]
        means = mean_of(self.family, predictor)
        if self.family == "binomial":
            return np.asarray(normals > -special.ndtri(means), dtype=float)
        return _count_quantiles(special.ndtr(normals), means, self.dispersion[arm][:, None])

    def deviations(self, draws: Draws, arm: Array) -> Array:
        """As `Truth.deviations`."""
        return np.asarray(self.outcomes(draws, arm) - self.means[arm].swapaxes(1, 2))

    def moments(self, predictor: Array) -> tuple[Array, Array]:
        """The means and the covariance at a predictor that includes the offset.

        Its axes are arms by profiles by the last visits, and the covariance has the visits twice.
        """
        means, visits = _checked_means(self.family, predictor), predictor.shape[2]
        dispersion, latent = self.dispersion[:, None, None], self.latent[:, -visits:, -visits:]
        correlation = np.eye(visits)
        if np.triu(latent, 1).any():
            correlation = _correlation(_series(self.family, means, dispersion), latent[:, None])
        sd = np.sqrt(_variance(self.family, means, dispersion))
        return means, sd[..., None] * correlation * sd[:, :, None]


def _checked_means(family: str, predictor: Array) -> Array:
    highest = np.log(LARGEST_COUNT) + 1e-9 if family == "poisson" else 14
    if predictor.min() < -14 or predictor.max() > highest:
        raise SeqmixedError(
            "The scenario has a probability within a millionth of 0 or 1, or an expected count "
            f"below a millionth or above {LARGEST_COUNT:,}. Check the means, the exposure and the "
            "covariates; slopes and intercepts are on the scale of log odds or log rates. Larger "
            "counts can be planned as a normal outcome."
        )
    return mean_of(family, predictor)


def _variance(family: str, means: Array, dispersion: Array) -> Array:
    return means * (1 - means) if family == "binomial" else means + dispersion * means**2


def _series(family: str, means: Array, dispersion: Array) -> Array:
    """`_one_series` of each mean, along a new last axis."""
    pairs = zip(*(part.ravel().tolist() for part in np.broadcast_arrays(means, dispersion)))  # noqa: B905
    return np.array([_one_series(family, *pair) for pair in pairs]).reshape(*means.shape, -1)


@lru_cache(maxsize=4096)
def _one_series(family: str, mean: float, dispersion: float) -> Array:
    """A standardised outcome's coefficients on the orthonormal Hermite polynomials from 1."""
    exceeds = np.array([mean])  # the chance of exceeding 0, 1, ...
    if family == "poisson":
        law = stats.poisson(mean)
        if dispersion > 1e-8:
            law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
        exceeds = law.sf(np.arange(law.isf(_TAIL) + 1))
    thresholds = -special.ndtri(np.clip(exceeds, 1e-300, 1 - 1e-16))
    found, before, now = np.empty(_TERMS), np.zeros(1), stats.norm.pdf(thresholds)
    for n in range(1, _TERMS + 1):  # `now` is the density times the polynomial of degree n - 1
        found[n - 1] = now.sum() / n**0.5
        before, now = now, (thresholds * now - (n - 1) ** 0.5 * before) / n**0.5
    return np.asarray(found / np.sqrt(_variance(family, np.array(mean), np.array(dispersion))))


def _correlation(series: Array, latent: Array) -> Array:
    """The outcomes' correlations by Mehler's formula, with visits by visits as the last axes."""
    powers = np.cumprod(np.repeat(latent[..., None], _TERMS, axis=-1), axis=-1)
    found = np.einsum("...vn,...wn,...vwn->...vw", series, series, powers)
    return np.where(np.eye(latent.shape[-1], dtype=bool), 1.0, found)


def _latent(series: Array, correlation: Array) -> Array:
    """The normals' correlations that give these, by bisection."""
    low, high = (np.full(correlation.shape, end) for end in (-_CLOSEST, _CLOSEST))
    nearest = np.clip(correlation, _correlation(series, low), _correlation(series, high))
    gap = np.abs(nearest - correlation)
    if gap.max() > 1e-9:
        worst = np.unravel_index(gap.argmax(), gap.shape)
        raise SeqmixedError(
            f"Outcomes with these means cannot be drawn with a correlation of "
            f"{correlation[worst]:.3g} between visits {worst[1] + 1} and {worst[2] + 1}; the limit "
            f"is {np.trunc(100 * nearest[worst]) / 100:.2f}. Give a weaker correlation, or means "
            "that are more alike."
        )
    for _ in range(30):
        middle = (low + high) / 2
        too_high = _correlation(series, middle) > correlation
        low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
    found = np.where(np.isin(correlation, (0, 1)), correlation, (low + high) / 2)
    if np.linalg.eigvalsh(found).min() < 1e-10:
        raise SeqmixedError(
            "Outcomes with these means cannot be drawn with all these correlations at once. Give "
            "weaker correlations, or means that are more alike."
        )
    return found


def _count_quantiles(levels: Array, means: Array, dispersion: Array) -> Array:
    """Of Poisson or negative binomial counts, by adding up their probabilities from zero."""
    k = np.maximum(dispersion, 1e-12)
    log_chance, log_ratio = -np.log1p(k * means) / k, np.log(means / (1 + k * means))
    left, log_chance, log_ratio, k = (
        part.ravel()
        for part in np.broadcast_arrays(np.minimum(levels, 1 - _TAIL), log_chance, log_ratio, k)
    )
    found, going, count = np.zeros(levels.size), np.arange(levels.size), 0
    while len(going):
        left = left - np.exp(log_chance)
        more = np.flatnonzero((left > 0) & ((log_chance > -40) | (left > 1e-6)))
        going, left, log_ratio, k = going[more], left[more], log_ratio[more], k[more]
        log_chance = log_chance[more] + log_ratio + np.log((1 + k * count) / (count + 1))
        count += 1
        found[going] = count
    return found.reshape(levels.shape)
