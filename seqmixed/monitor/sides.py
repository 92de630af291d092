"""Who a contrast compares with whom, read from its weights and never from its name."""

from typing import NamedTuple

import numpy as np

from seqmixed.monitor.contrasts import Family
from seqmixed.result import Array


class Sides(NamedTuple):
    """A contrast that is ``first`` minus ``second``, each an arm or the plain mean of several.

    ``control`` is 1 if the control alone is the first, -1 if it is the second, and otherwise 0.
    """

    first: str
    second: str
    control: int

    def versus(self) -> str:
        """The comparison without a minus sign, which labels with hyphens would garble."""
        return f"{self.first} versus {self.second}"


def sides_of(family: Family, contrast: int) -> Sides | None:
    """None for an omnibus test, and for weights that are no difference of two plain means."""
    if family.omnibus:
        return None
    weights = family.weights[contrast]
    added, taken = weights > 0, weights < 0
    if not np.allclose(weights, added / added.sum() - taken / taken.sum()):
        return None
    control = 0
    if family.control is not None:
        alone = np.arange(len(weights)) == family.control
        control = int((added == alone).all()) - int((taken == alone).all())
    second = _group(family, taken)
    if added.sum() == 1 and taken.sum() == len(weights) - 1 > 1:
        second = "the mean of the other arms"
    return Sides(_group(family, added), second, control)


def _group(family: Family, chosen: Array) -> str:
    *others, last = (arm for arm, own in zip(family.arms, chosen, strict=True) if own)
    return f"the mean of {', '.join(others)} and {last}" if others else last
