"""A fit as statsmodels' `GEE` results."""

from typing import Any

import numpy as np
from statsmodels.genmod import cov_struct, families
from statsmodels.genmod.generalized_estimating_equations import GEE

from seqmixed.model.estimator import UsersDesign
from seqmixed.model.gee.working import correlations
from seqmixed.model.rows import Rows
from seqmixed.result import Array


class Given(cov_struct.CovStruct):
    """A working correlation held at our estimate.

    statsmodels' own estimates differ from geepack's, and its AR(1) ignores missed visits.
    """

    def __init__(self, structure: str, correlation: float) -> None:
        super().__init__()
        self.structure, self.dep_params = structure, correlation

    def update(self, params: Array) -> None:
        """Nothing is estimated."""

    def covariance_matrix(self, endog_expval: Array, index: int) -> tuple[Array, bool]:
        """One subject's correlations."""
        visit = self.model.time_li[index].ravel()
        return correlations(self.structure, self.dep_params, np.abs(visit[:, None] - visit)), True

    def summary(self) -> str:
        """The structure in words."""
        return f"{self.structure} working correlation {self.dep_params:.3f}"


def gee_result(
    design: UsersDesign,
    rows: Rows,
    family: str,
    structure: str | None,
    correlation: float,
    start: Array,
) -> Any:
    """statsmodels' fit from our solution. ``rows`` are in the user's order."""
    model = GEE(
        design.outcome,
        design.fixed,
        rows.subject,
        time=np.searchsorted(rows.visits, rows.time),
        family=families.Binomial() if family == "binomial" else families.Poisson(),
        cov_struct=cov_struct.Independence()
        if structure is None
        else Given(structure, correlation),
        offset=rows.offset,
    )
    return model.fit(start_params=start)
