"""From an export to the evidence of one look."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.model.fit import check_estimable, fit_rows
from seqmixed.model.frame import Clean
from seqmixed.model.matrices import Matrices
from seqmixed.model.model import Model
from seqmixed.model.planned import Projection
from seqmixed.monitor.evidence import Evidence
from seqmixed.monitor.look import Look
from seqmixed.monitor.observation import Observation
from seqmixed.monitor.outside import from_estimates
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.row_history import fingerprint, reconcile, stack
from seqmixed.result import plain


class WholeDesign:
    """Every row that a replay will come to, from which the final information is projected."""

    def __init__(self, data: Clean) -> None:
        self.arms, self._frame = data.arms, data.frame[data.roles.predictors]
        self._projection: Projection | None = None

    def projection(self, matrices: Matrices, first: pd.DataFrame) -> Projection:
        """The same at every look, since the first look fixes the estimand."""
        if self._projection is None:
            frame = stack([first, self._frame])
            wider = Matrices(matrices.model, matrices.roles, frame, len(first))
            self._projection = Projection.of_frame(wider, frame.iloc[len(first) :])
        return self._projection


def observe(
    plan: Plan, earlier: Sequence[Look], data: Any, whole: WholeDesign | None
) -> Observation:
    """Analyse the data of the next look."""
    arms = earlier[0].arms if earlier else plan.arms or (whole.arms if whole else None)
    if plan.model is None:
        return from_estimates(plan, earlier, data, arms)
    model = plan.model
    _check_estimand_is_fixed(model)
    rows = model.read(data, arms)
    family = plan.family(rows.arms)
    history = reconcile([look.entry for look in earlier if look.entry], rows)
    first = len(history.looks[0])
    fit, sample, components = fit_rows(model, rows, history.seen, history.looks[-1], first)
    names = list(family.names) * (len(family.weights) // len(family.names))
    check_estimable(model, names, family.weights, fit.cov.to_numpy())
    effects, joint = sample.across_looks(components, history.looks, history.visits)
    for k, look in enumerate(earlier):
        if np.isnan(effects[0, k, 0]) or not history.trusted:
            effects[0, k] = look.effects
    projection = None
    if plan.design is not None:
        projection = Projection.of_design(sample.matrices, plan.design)
    elif whole is not None:
        projection = whole.projection(sample.matrices, history.seen.iloc[:first])
    counts = fit.counts()
    evidence = Evidence(
        fit._estimates,
        effects,
        joint,
        counts["rows"].to_numpy()[None],
        counts["subjects"].to_numpy()[None],
        None if projection is None else projection.covariance(components, sample.to_z),
    )
    notes = [*fit.notes, *history.notes]
    scale, cov_re = np.asarray(fit.scale), fit.cov_re.to_numpy()
    kept = plain({"llf": fit.llf, "scale": scale, "cov_re": cov_re, "singular": fit.singular})
    digest = fingerprint(rows.frame)
    return Observation(family, evidence, digest, notes, fit, history.entry, components=kept)


def _check_estimand_is_fixed(model: Model) -> None:
    if model.left.calls("standardize", "scale"):
        raise SeqmixedError(
            "A standardised outcome would change its units at every look. Use the outcome as it "
            "is, or divide it by a fixed number."
        )
    for call in (*model.right.calls("bs"), *model.random_side.calls("bs")):
        if not {"lower_bound", "upper_bound"} <= {word.arg for word in call.keywords}:
            raise SeqmixedError(
                f"{ast.unparse(call)} would be undefined beyond the first look's values, since "
                "knots stay fixed between looks. Give it lower_bound and upper_bound, or use cr()."
            )
