"""The covariance of the random effects given the data, in a fit's statsmodels result."""

import numpy as np
import pandas as pd
from common import chicks
from numpy.testing import assert_allclose

from seqmixed import Model


def test_it_agrees_with_statsmodels():
    result = Model("weight ~ diet * day", "diet", "day", "chick").fit(chicks()).result
    theirs = super(type(result._results), result._results).random_effects_cov
    for chick, cov in result.random_effects_cov.items():
        pd.testing.assert_frame_equal(cov, theirs[chick], rtol=1e-6)


def test_it_is_zero_where_subjects_do_not_differ():
    subject = np.repeat(np.arange(12), 4)
    y = np.tile([1, -1, -1, 1], 12) * (subject - 5.0)  # no subject has a level or a slope
    data = pd.DataFrame({"y": y, "arm": subject % 2, "t": np.tile(range(4), 12), "id": subject})
    fit = Model("y ~ arm * t", "arm", "t", "id").fit(data)
    assert fit.singular
    assert_allclose(list(fit.result.random_effects_cov.values()), np.zeros((12, 2, 2)), atol=1e-9)
