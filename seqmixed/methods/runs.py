"""The number of trials and the seed of a simulation."""

import secrets
from typing import Any

from seqmixed.errors import check_count


def check_runs(trials: Any, seed: Any) -> tuple[int, int]:
    """Check both. A missing seed is drawn, so that the result can say how to repeat it."""
    seed = secrets.randbits(32) if seed is None else check_count("seed", seed, 0)
    return check_count("trials", trials, 100, 2_000_000), seed
