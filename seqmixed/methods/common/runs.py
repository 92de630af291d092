"""The number of trials and the seed of a simulation."""

from typing import Any

from seqmixed.errors import check_count, check_seed


def check_runs(trials: Any, seed: Any) -> tuple[int, int]:
    """Check both. These simulations keep every trial, which limits their number."""
    return check_count("trials", trials, 100, 2_000_000), check_seed(seed)
