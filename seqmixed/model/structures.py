"""The names of the covariance structures, and what each assumes of the visits."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, get_args

from seqmixed.errors import SeqmixedError, check_choice

Structure: TypeAlias = Literal[
    "unstructured",
    "toeplitz",
    "heterogeneous-toeplitz",
    "ar1",
    "heterogeneous-ar1",
    "compound-symmetry",
    "heterogeneous-compound-symmetry",
    "exponential",
    "exchangeable",
]
_SYNONYMS = {"exchangeable": "compound-symmetry"}
STRUCTURES: tuple[str, ...] = tuple(name for name in get_args(Structure) if name not in _SYNONYMS)


def check_structures(covariance: Any) -> tuple[str, ...]:
    """One structure, or a list of them in the order in which they are tried."""
    listed = list(covariance) if isinstance(covariance, list | tuple) else [covariance]
    listed = [_SYNONYMS.get(name, name) if isinstance(name, str) else name for name in listed]
    names = tuple(check_choice("covariance", name, STRUCTURES) for name in listed)
    if not names or len(set(names)) < len(names):
        raise SeqmixedError(f"covariance must list each structure once, not {covariance!r}.")
    return names


def counts_lags(structures: Sequence[str]) -> bool:
    """Whether any of them depends on the order of the visits."""
    return any(name.endswith(("toeplitz", "ar1")) for name in structures)


def needs_common_visits(structures: Sequence[str]) -> bool:
    """Whether any of them has parameters for the visits, which subjects must then share."""
    return any(name not in ("exponential", "compound-symmetry") for name in structures)
