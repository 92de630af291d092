"""An amendment as a record holds it."""

import copy
from typing import Any

from seqmixed.monitor.amendment import Amendment

KEYS = ("number", "after", "total", "previous", "reason", "consequence", "made", "versions")


def encode_amendment(amendment: Amendment) -> dict[str, Any]:
    """A loaded amendment as it was read, and a new one in the present format."""
    return amendment.as_recorded or {key: getattr(amendment, key) for key in KEYS}


def decode_amendment(saved: dict[str, Any]) -> Amendment:
    """It keeps ``saved``, to be written back unchanged."""
    amendment = Amendment(**{key: copy.deepcopy(saved[key]) for key in KEYS})
    object.__setattr__(amendment, "as_recorded", saved)
    return amendment
