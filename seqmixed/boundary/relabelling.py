"""Recognise families of statistics that differ only in their order and signs.

Such families have the same boundaries. With equal arms, the 1,023 subsets of the pairs of five
arms are only 33 different problems.
"""

from functools import lru_cache

import numpy as np

from seqmixed.result import Array

_DIGITS = 9  # correlations that agree to this many places are the same


def standard_form(correlation: Array, look_of: Array, sides: int) -> bytes:
    """A key that two correlation matrices share only if one is the other relabelled.

    Statistics change places within their look, and in a two-sided test they may change sign.
    Most relabellings are recognised; one that is missed only costs an integral.
    """
    rounded = np.rint(correlation * 10**_DIGITS).astype(np.int64)
    order, signs = np.arange(len(look_of)), np.ones(len(look_of), np.int64)
    for look in np.unique(look_of):
        rows = np.flatnonzero(look_of == look)
        block = tuple(map(tuple, rounded[rows[:, None], rows].tolist()))
        places, flips = _standard_order(block)
        order[rows] = rows[places]
        if sides == 2:
            signs[rows] = flips
    relabelled = rounded[order[:, None], order] * np.outer(signs, signs)
    return relabelled.tobytes() + look_of.tobytes()


@lru_cache(maxsize=2048)
def _standard_order(block: tuple[tuple[int, ...], ...]) -> tuple[list[int], list[int]]:
    """An order of one look's statistics that follows their correlations, and a sign for each.

    The next statistic is always the one most like those already placed. Its sign makes its first
    correlation with them positive.
    """
    profiles = [sorted(map(abs, row)) for row in block]
    order: list[int] = []
    signs: list[int] = []
    left = list(range(len(block)))

    def sign_and_links(i: int) -> tuple[int, list[int]]:
        links = [block[i][j] * sign for j, sign in zip(order, signs, strict=True)]
        sign = -1 if next((link for link in links if link), 0) < 0 else 1
        return sign, [sign * link for link in links]

    while left:
        chosen = max(left, key=lambda i: (sign_and_links(i)[1], profiles[i]))
        signs.append(sign_and_links(chosen)[0])
        order.append(chosen)
        left.remove(chosen)
    return order, signs
