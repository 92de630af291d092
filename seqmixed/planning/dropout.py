"""Dropout whose odds depend on the last outcome seen, which is missing at random."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from seqmixed.model.truth import Draws, Truth
from seqmixed.result import Array

_SUBJECTS = 10_000  # made-up subjects, and their mirror images, on whom the odds are set


@dataclass(frozen=True, eq=False)
class OutcomeDropout:
    """The log odds of leaving before a visit: its intercept, plus ``slope`` times a score.

    The score is the last outcome seen, less its expected value, over its standard deviation.
    ``intercepts`` and ``sd`` are arms by visits.
    """

    truth: Truth
    slope: float
    intercepts: Array
    sd: Array

    @classmethod
    def calibrated(
        cls, truth: Truth, odds_ratio: float, retention: Array, missed: float
    ) -> "OutcomeDropout":
        """With the intercepts that give ``retention``, which is arms by visits, on average."""
        sd = np.sqrt(np.einsum("avv->av", truth.covariance()))
        found = cls(truth, float(np.log(odds_ratio)), np.empty(retention.shape), sd)
        subjects = _SUBJECTS if truth.symmetric else 2 * _SUBJECTS
        draws = truth.draw(np.random.default_rng(0), (1, subjects), missed, 0)
        for arm, shares in enumerate(retention):
            scores = found._scores(draws, np.full((1, subjects), arm))[0]
            if truth.symmetric:
                scores = np.hstack([scores, -scores])
            staying = np.ones(2 * _SUBJECTS)
            for visit, shifts in enumerate(found.slope * scores):
                found.intercepts[arm, visit] = _intercept(staying, shifts, shares[visit])
                staying *= expit(-found.intercepts[arm, visit] - shifts)
        return found

    def _scores(self, draws: Draws, arm: Array) -> Array:
        """Trials by visits by subjects: the score before each visit; 0 before the first."""
        standardised = self.truth.deviations(draws, arm) / self.sd[arm].swapaxes(1, 2)
        attends = np.broadcast_to(draws.attends, standardised.shape)
        scores = np.zeros(standardised.shape)
        for last in range(len(self.truth.visits) - 1):
            scores[:, last + 1] = np.where(attends[:, last], standardised[:, last], scores[:, last])
        return scores

    def retention(self, draws: Draws, arm: Array) -> Array:
        """Trials by visits by subjects: the chance of still being there, given the outcomes."""
        log_odds = self.intercepts[arm].swapaxes(1, 2) + self.slope * self._scores(draws, arm)
        return np.cumprod(expit(-log_odds), axis=1)


def _intercept(staying: Array, shifts: Array, share: float) -> float:
    """The log odds of leaving at which this ``share`` of all subjects stays."""
    if staying.mean() <= share + 1e-9:
        return -np.inf
    return brentq(lambda value: (staying * expit(-value - shifts)).mean() - share, -200, 200)
