"""Where the search for the covariance begins. The outcomes are least squares residuals."""

import numpy as np

from seqmixed.model.marginal.blocks import Block
from seqmixed.model.marginal.covariance import Covariance
from seqmixed.model.marginal.structures import INDEPENDENT, Structure, Unstructured, Visits
from seqmixed.result import Array

# With random effects: their share of the variance, and the errors' correlation as a share of the
# outcomes'. The two can explain the same pattern, and each explanation can have its own optimum.
_SPLITS = ((0.4, 0.5), (0.02, 1.0), (0.8, 0.1))


def starts(blocks: list[Block], structure: Structure) -> list[Covariance]:
    """One start, or several where the likelihood may have several optima."""
    strata, columns = max(block.stratum for block in blocks) + 1, blocks[0].z.shape[2]
    by_stratum = [[block for block in blocks if block.stratum == s] for s in range(strata)]
    summaries = [_summary(own, structure.visits.times) for own in by_stratum]
    variance = np.stack([variances.mean(axis=1) for variances, _, _ in summaries], axis=1)
    spread = variance[..., None, None] * np.eye(columns) / max(columns, 1)
    plain = not columns and len(blocks) == strata and on_grid(blocks, structure.visits)
    if isinstance(structure, Unstructured) and plain:
        chains = [_chain(own[0], s[0]) for own, s in zip(by_stratum, summaries, strict=True)]
        return [Covariance(structure, np.stack(chains, axis=1), spread)]
    splits = _SPLITS if columns else ((0.0, 1.0),)
    found = []
    for share, serial in splits[:1] if structure.name == INDEPENDENT else splits:
        theta = [structure.start(v * (1 - share), r * serial, gap) for v, r, gap in summaries]
        found.append(Covariance(structure, np.stack(theta, axis=1), share * spread))
    return found


def on_grid(blocks: list[Block], visits: Visits) -> bool:
    """Whether the rows of every block are all the visits in order."""
    every = np.arange(len(visits.times))[None]
    return all(np.array_equal(block.visit, every) for block in blocks)


def _outcomes(block: Block) -> Array:
    """Trials, patterns, rows, subjects and stand-ins."""
    return np.concatenate([block.data[..., -1], block.scatter], axis=3)


def _summary(blocks: list[Block], times: Array) -> tuple[Array, Array, float]:
    """Rough variances by visit, the correlation of neighbouring rows, and their usual distance."""
    trials = len(blocks[0].count)
    squares, counts = np.zeros((2, len(times), trials))
    products, sizes, gaps = np.zeros(trials), np.zeros(trials), []
    for block in blocks:
        y, visit = _outcomes(block), np.broadcast_to(block.visit, block.seen.shape[1:])
        own = (y**2).sum(axis=3)
        np.add.at(squares, visit, own.transpose(1, 2, 0))
        np.add.at(counts, visit, (block.seen * block.count[..., None]).transpose(1, 2, 0))
        both = block.seen[..., 1:] & block.seen[..., :-1]
        products += (y[:, :, 1:] * y[:, :, :-1]).sum(axis=(1, 2, 3))
        sizes += ((own[..., 1:] + own[..., :-1]) * both).sum(axis=(1, 2)) / 2
        gaps.append(np.diff(times[visit])[both.any(axis=0)])
    pooled = np.maximum(squares.sum(axis=0) / np.maximum(counts.sum(axis=0), 1), 1e-8)
    variances = (squares + pooled) / (counts + 1)  # a thin visit leans on the others
    correlation = np.clip(products / np.maximum(sizes, 1e-300), 0.05, 0.95)
    distances = np.concatenate(gaps)
    return variances.T, correlation, float(distances.mean()) if distances.any() else 1.0


def _chain(block: Block, variances: Array) -> Array:
    """The unstructured matrix from the regression of each visit on its ``X`` and earlier visits.

    That is the REML estimate if nobody returns after a missed visit and each visit has its own
    coefficients. A missed visit is filled in with its prediction. If a regression fits exactly
    with nothing filled in, the likelihood is unbounded and the matrix is left singular.
    """
    y = _outcomes(block).transpose(0, 2, 1, 3).copy()  # trials, visits, patterns, subjects
    trials, visits = y.shape[:2]
    explained, ranks = _projections(block)
    counts = (block.seen * block.count[..., None]).sum(axis=1) - ranks
    matrix = np.zeros((trials, visits, visits))
    for v in range(visits):
        seen = block.seen[:, None, :, v, None]
        known = y[:, : v + 1] * seen
        wide = known.reshape(trials, v + 1, -1)
        fitted = known[..., : block.data.shape[3]].reshape(trials, v + 1, -1) @ explained[:, v]
        gram = wide @ wide.swapaxes(1, 2) - fitted @ fitted.swapaxes(1, 2)
        ridge = 1e-12 * variances[:, None, :v] * np.eye(v)
        weights = np.linalg.solve(gram[:, :v, :v] + ridge, gram[:, :v, v:])[..., 0]
        rest = (gram[:, v, v] - (weights * gram[:, v, :v]).sum(axis=1)) / counts[:, v].clip(1)
        thin = (counts[:, v] < v + 0.5) | ~(rest > 1e-9 * variances[:, v])
        weights[thin], rest[thin] = 0, variances[thin, v]
        gaps = block.seen[..., v] & ~block.seen[..., :v].all(axis=2)
        unbounded = thin & (counts[:, v] > 0.5) & ((gaps * block.count).sum(axis=1) == 0)
        rest[unbounded] = 1e-12
        shared = (matrix[:, :v, :v] @ weights[..., None])[..., 0]
        matrix[:, v, :v] = matrix[:, :v, v] = shared
        matrix[:, v, v] = rest + (shared * weights).sum(axis=1)
        y[:, v] = np.where(seen[:, 0], y[:, v], np.einsum("tv,tvgk->tgk", weights, y[:, :v]))
    return matrix.reshape(trials, -1)


def _projections(block: Block) -> tuple[Array, Array]:
    """For each visit, orthonormal columns (or zeros) that span its ``X``, and their number."""
    trials, _, visits, _, columns = block.data.shape
    x = block.data[..., :-1].swapaxes(1, 2).reshape(trials, visits, -1, columns - 1)
    gram = x.swapaxes(2, 3) @ x
    least = 1e-9 * np.einsum("tvaa->tv", gram)
    # A visit's own coefficients are few, so a pivoted Cholesky factorisation ends early.
    found = [np.zeros((*x.shape[:3], 1))]
    left, ranks = np.einsum("tvaa->tva", gram).copy(), np.zeros((trials, visits))
    while (going := left.max(axis=2) > least).any() and len(found) < columns:
        column = np.take_along_axis(x, left.argmax(axis=2)[..., None, None], axis=3)
        earlier = np.concatenate(found, axis=3)
        column = column - earlier @ (earlier.swapaxes(2, 3) @ column)
        length = np.sqrt((column**2).sum(axis=2, keepdims=True))
        found.append(column / np.where(going[..., None, None], length, np.inf))
        left -= (found[-1].swapaxes(2, 3) @ x)[:, :, 0] ** 2
        ranks += going
    return np.concatenate(found, axis=3), ranks
