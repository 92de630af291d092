"""The ways in which a scenario may state the covariance of its errors."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np

from seqmixed.errors import SeqmixedError, check_number, check_numbers
from seqmixed.model.planned import is_list
from seqmixed.result import Array

CorrelationStructure: TypeAlias = Literal["compound-symmetry", "ar1", "exponential", "toeplitz"]
HUGE = 1e100


def check_by_visit(name: str, value: Any, visits: int, low: float = -HUGE) -> Any:
    """One number for all visits, or a tuple with one for each."""
    if not is_list(value):
        return check_number(name, value, low, HUGE)
    numbers = check_numbers(name, value, low, HUGE)
    if len(numbers) != visits:
        raise SeqmixedError(
            f"{name} has {len(numbers)} numbers, but there are {visits} visits. Give one for each, "
            "the baseline included if it is among the visits."
        )
    return numbers


def check_matrix(name: str, value: Any, visits: int) -> tuple[tuple[float, ...], ...]:
    """A symmetric, positive definite matrix of visits by visits."""
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        matrix = np.zeros(0)
    if matrix.shape != (visits, visits) or not np.all(np.abs(matrix) < HUGE):
        raise SeqmixedError(
            f"{name} must be a matrix of numbers with a row and a column for each of the {visits} "
            "visits. For a named structure, give sd, correlation and structure."
        )
    if not np.allclose(matrix, matrix.T, atol=1e-12 * np.abs(matrix).max()):
        raise SeqmixedError(f"{name} must be symmetric. Check it for a slip.")
    matrix = (matrix + matrix.T) / 2
    _check_positive(name, matrix)
    return tuple(map(tuple, matrix.tolist()))


def _check_positive(name: str, matrix: Array) -> None:
    if np.all(np.diagonal(matrix) > 0):
        sd = np.sqrt(np.diagonal(matrix))
        if np.linalg.eigvalsh(matrix / np.outer(sd, sd))[0] > 1e-10:
            return
    raise SeqmixedError(
        f"{name} is not positive definite, so no outcomes can have it. Every variance must be "
        "above 0, and the correlations must agree with each other. For a change from baseline, "
        "give the covariance of the values themselves, with change=True."
    )


def check_correlation(name: str, value: Any, structure: str | None, visits: Array) -> Any:
    """A number, a tuple by lag for ``"toeplitz"``, or a matrix."""
    checked: Any
    if structure == "toeplitz":
        checked = check_numbers(name, value, -1, 1)
        if len(checked) != len(visits) - 1:
            raise SeqmixedError(
                f"{name} needs a number for each of the {len(visits) - 1} lags, not {len(checked)}."
            )
    elif structure is None and is_list(value):
        checked = check_matrix(name, value, len(visits))
        if not np.allclose(np.diagonal(checked), 1):
            raise SeqmixedError(f"{name} needs 1 on its diagonal. Give a covariance as covariance.")
    else:
        checked = check_number(name, value, 0 if structure == "exponential" else -1, 1)
    _check_positive(name, correlation_matrix(checked, structure, visits))
    return checked


def correlation_matrix(value: Any, structure: str | None, visits: Array) -> Array:
    """Visits by visits, from a value that `check_correlation` has passed."""
    positions = np.arange(len(visits))
    lags = np.abs(positions[:, None] - positions)
    if structure == "ar1":
        return np.asarray(value**lags)
    if structure == "exponential":
        return np.asarray(value ** np.abs(visits[:, None] - visits))
    if structure == "toeplitz":
        return np.append(1, value)[lags]
    if is_list(value):
        return np.array(value)
    return np.where(lags == 0, 1.0, value)


def has_lists(value: Any) -> bool:
    """Whether the value, or any arm's own, is a list."""
    return any(map(is_list, value.values() if isinstance(value, Mapping) else [value]))
