"""Hand a fit to statsmodels with the user's own rows, so that its results line up with theirs."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, suggest
from seqmixed.model.columns import as_labels, as_numbers, find_column, fold
from seqmixed.model.estimator import UsersDesign
from seqmixed.model.families import mean_of
from seqmixed.model.matrices import Matrices
from seqmixed.model.solution import Solution
from seqmixed.model.whitening import Whitening
from seqmixed.result import Array


def users_result(solution: Solution, data: pd.DataFrame, order: Array) -> Any:
    """The statsmodels result. Row ``i`` of ``data`` is row ``order[i]`` of the solution."""
    matrices, kept = solution.population.matrices, solution.whitening.kept
    reference, subject = matrices.reference, matrices.roles.subject
    names = np.array(matrices.fixed_names, dtype=object)[kept]
    fixed = matrices.fixed(data.astype({name: reference[name].dtype for name in _used(matrices)}))
    design = UsersDesign(
        outcome=pd.Series(solution.rows.y[order], data.index, name=solution.outcome_name),
        fixed=pd.DataFrame(fixed[:, kept], data.index, names),
        random=pd.DataFrame(solution.rows.z[order], data.index, matrices.random_names),
        groups=None if subject is None else data[subject].to_numpy(dtype=object),
        order=order,
        to_x=solution.whitening.transform[kept],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what matters has been found, and is stated on the fit
        result = solution.fitted.result(design)
    inner = getattr(result, "_results", result)
    inner.predict = _Predictor(inner, matrices, solution.whitening)
    return result


def _used(matrices: Matrices) -> list[str]:
    return [name for name in matrices.model.right.names() if name in matrices.reference]


@dataclass(eq=False)
class _Predictor:
    """A result's ``predict``: the fixed part for a frame of the model's own columns."""

    result: Any
    matrices: Matrices
    whitening: Whitening

    def __call__(self, exog: Any = None, transform: bool = True, **options: Any) -> Any:
        is_design = list(getattr(exog, "columns", ())) == list(self.result.model.exog_names)
        if is_design or not transform or not isinstance(exog, pd.DataFrame | dict):
            return type(self.result).predict(self.result, exog, transform, **options)
        given = pd.DataFrame(exog)
        frame = pd.DataFrame({name: self._column(given, name) for name in _used(self.matrices)})
        complete = frame.notna().all(axis=1).to_numpy()
        design = self.matrices.fixed(frame[complete])
        kept = self.whitening.kept
        means = design[:, kept] @ np.asarray(self.result.params)[: kept.sum()]
        model = self.matrices.model
        means = mean_of(model.family, means)
        if model.exposure:
            means = means * as_numbers(find_column(given, model.exposure))[complete]
        found = np.full(len(frame), np.nan)
        found[complete] = np.where(self.whitening.blind(design).any(axis=1), np.nan, means)
        return pd.Series(found, given.index)

    def _column(self, given: pd.DataFrame, name: str) -> Any:
        column, dtype = find_column(given, name), self.matrices.reference[name].dtype
        if not isinstance(dtype, pd.CategoricalDtype):
            return as_numbers(column)
        labels, known = as_labels(column), list(dtype.categories)
        code_of = {fold(level): code for code, level in enumerate(known)}
        codes = []
        for level in labels.categories:
            if fold(level) not in code_of:
                raise SeqmixedError(f"The fit has no {name} {level!r}. {suggest(level, known)}")
            codes.append(known.index(level) if level in known else code_of[fold(level)])
        return pd.Categorical.from_codes(np.array([*codes, -1])[labels.codes], dtype=dtype)
