"""statsmodels' generalised least squares for a covariance that is zero between subjects."""

from typing import Any

import numpy as np
from statsmodels.regression.linear_model import GLS


class BlockGLS(GLS):
    """A `GLS` whose ``sigma`` is sparse, so that no dense matrix of rows by rows is formed.

    ``whitener`` is sparse too: the inverse of the Cholesky factor of each subject's covariance.
    """

    def __init__(self, endog: Any, exog: Any, sigma: Any, whitener: Any) -> None:
        self._whitener = whitener
        super().__init__(endog, exog)
        self.sigma = sigma

    def whiten(self, x: Any) -> Any:
        """Turn rows whose covariance is ``sigma`` into independent ones of variance 1."""
        return self._whitener @ np.asarray(x)

    def loglike(self, params: Any) -> float:
        """The full log-likelihood, with a common factor of ``sigma`` profiled out as in `GLS`."""
        mean_square = np.mean((self.wendog - self.wexog @ params) ** 2)
        white = -self.nobs / 2 * (np.log(2 * np.pi * mean_square) + 1)
        return float(white + np.log(self._whitener.diagonal()).sum())
