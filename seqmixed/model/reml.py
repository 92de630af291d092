"""REML estimates of the variance components, for a batch of trials side by side.

The criterion, profiled over the coefficients and the residual variance, is minimised by Newton's
method with its exact Hessian. Each step is taken in a triangular factor of ``psi`` in the basis
of its own eigenvectors, where a singular optimum is an ordinary minimum.
"""

from typing import NamedTuple

import numpy as np

from seqmixed.model.moments import Components, Moments, gram
from seqmixed.result import Array

_ITERATIONS = 300
_LARGEST = 1e12  # cap on psi, which runs away when no residual variance is left
SINGULAR = 1e-7  # an eigenvalue of psi below this is zero; Z'Z averages the identity


class Optimum(NamedTuple):
    """The components, and whether each trial's search converged."""

    components: Components
    converged: Array


def cholesky(matrices: Array) -> Array:
    """Lower factors, with NaN for any matrix that is not positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([cholesky(half) for half in np.array_split(matrices, 2)])


class Surface:
    """The REML criterion at ``psi``, with the sums that its derivatives are made of.

    Columns of ``D`` are transformed so that ``D' V^-1 D`` is the identity; the last is then the
    residual. ``a`` is ``Z' V^-1 Z`` and ``b`` is ``Z' V^-1 D``, by subject.
    """

    def __init__(self, moments: Moments, psi: Array) -> None:
        whitened = moments.whiten(psi)
        self.df, self.weight = moments.residual_df, moments.weight
        factor = cholesky(whitened.products)
        logs = 2 * np.log(np.einsum("tii->ti", factor))
        self.criterion = whitened.log_determinant + logs[:, :-1].sum(axis=1) + self.df * logs[:, -1]
        self.scale = factor[:, -1, -1] ** 2 / self.df
        factor[~np.isfinite(self.criterion)] = np.eye(factor.shape[1])
        self.transform = np.linalg.inv(factor)
        self.a = np.einsum("tcag,tcbg->tabg", whitened.root, whitened.root)
        rotated = self.transform[:, None] @ whitened.between
        self.b = np.einsum("tcag,tcpg->tapg", whitened.root, rotated)
        trials, q, columns, subjects = self.b.shape
        flat = self.b.reshape(trials, q * columns, subjects)
        self._outer = (flat @ flat.swapaxes(1, 2)).reshape(trials, q, columns, q, columns)
        self._fixed = np.einsum("tapg,tbpg->tabg", self.b[:, :, :-1], self.b[:, :, :-1])
        self._weighted = self.a * self.weight[:, None, None]

    def projected(self, directions: Array) -> Array:
        """The sum of ``b' E b`` for each direction ``E``."""
        trials, q, columns = self._outer.shape[:3]
        outer = self._outer.transpose(0, 1, 3, 2, 4).reshape(trials, q * q, -1)
        flat = directions.reshape(*directions.shape[:2], q * q)
        return (flat @ outer).reshape(trials, -1, columns, columns)

    def trace(self) -> Array:
        """The sum of ``Z' P Z``, where ``P`` projects out the fixed effects."""
        return (self._weighted - self._fixed).sum(axis=3)

    def double_trace(self, directions: Array, extra: Array | float = 0.0) -> Array:
        """The sum of ``tr(E a F (a - 2 b b' - extra))`` for each pair, over the fixed columns."""
        trials, q = self.a.shape[:2]
        other = (self._weighted - 2 * self._fixed - extra).reshape(trials, q * q, -1)
        four = (self.a.reshape(trials, q * q, -1) @ other.swapaxes(1, 2)).reshape(
            trials, q, q, q, q
        )
        flat = directions.reshape(*directions.shape[:2], q * q)
        return flat @ four.transpose(0, 3, 1, 4, 2).reshape(trials, q * q, -1) @ flat.swapaxes(1, 2)

    def derivatives(self, directions: Array) -> tuple[Array, Array]:
        """The gradient with respect to ``psi``, and the Hessian along ``directions``."""
        df, residual = self.df[:, None, None], self.b[:, :, -1]
        gradient = self.trace() - df * self._outer[:, :, -1, :, -1]
        extra = 2 * df[..., None] * residual[:, :, None] * residual[:, None]
        parts = self.projected(directions)
        parts[:, :, -1] *= np.sqrt(df)
        parts[:, :, :-1, -1] *= np.sqrt(df)
        parts = parts.reshape(*parts.shape[:2], -1)
        return gradient, -self.double_trace(directions, extra) - parts @ parts.swapaxes(1, 2)


def optimise(moments: Moments, *, restarts: bool = False) -> Optimum:
    """REML components. With ``restarts``, one trial is searched from several starting points."""
    trials, q = moments.root.shape[:2]
    if q == 0:
        scale, converged = _stratum_variances(moments)
        return Optimum(Components(scale, np.zeros((trials, 0, 0))), converged)
    start = _moment_start(moments)
    if restarts:
        rotation = np.linalg.eigh(start[0])[1]
        spreads = [np.full(q, 0.02), np.full(q, 1e3), *(0.02 + 20 * np.eye(q))]
        start = np.concatenate([start, [rotation * spread @ rotation.T for spread in spreads]])
        moments = moments.take(np.zeros(len(start), int))
    psi, criterion, converged = _newton(moments, start)
    if restarts:
        best = [np.argmax(criterion <= criterion.min() + 1e-6)]
        psi, converged, moments = psi[best], converged[best], moments.take(np.array(best))
    scale = cholesky(moments.whiten(psi).products)[:, -1, -1] ** 2 / moments.residual_df
    return Optimum(Components(scale[:, None], psi), converged & np.isfinite(scale))


def _stratum_variances(moments: Moments) -> tuple[Array, Array]:
    """Without random effects: each stratum's residual sum of squares over its share of the df."""
    scale = np.ones(moments.rows.shape)
    done = np.zeros(len(scale), bool)
    for _ in range(_ITERATIONS):
        products = (moments.within / scale[:, :, None, None]).sum(axis=1)
        inverse = np.linalg.inv(products[:, :-1, :-1])
        line = np.concatenate([-inverse @ products[:, :-1, -1:], np.ones((len(scale), 1, 1))], 1)
        squares = np.einsum("ti,tsij,tj->ts", line[..., 0], moments.within, line[..., 0])
        leverage = np.einsum("tij,tsij->ts", inverse, moments.within[:, :, :-1, :-1]) / scale
        new = squares / np.maximum(moments.rows - leverage, 1e-12)
        valid = (new > 1e-12 * new.max(axis=1, keepdims=True)).all(axis=1)
        done = valid & (
            (np.abs(new / scale - 1) < 1e-10).all(axis=1) | (moments.rows.shape[1] == 1)
        )
        scale = np.where(valid[:, None], new, scale)
        if (done | ~valid).all():
            break
    return scale, done


def _moment_start(moments: Moments) -> Array:
    """Match the spread of the subjects' least squares residuals; exact in a balanced trial."""
    trials, q = moments.root.shape[:2]
    total = moments.within[:, 0] + gram(moments.between)
    line = np.linalg.solve(total[:, :-1, :-1], -total[:, :-1, -1:])[..., 0]
    line = np.concatenate([line, np.ones((trials, 1))], axis=1)
    ranks = np.einsum("taag->tag", moments.root) > 0
    df = moments.rows[:, 0] - np.einsum("tag,tg->t", ranks, moments.weight)
    inside, overall = (
        np.einsum("ti,tij,tj->t", line, m, line) for m in (moments.within[:, 0], total)
    )
    scale = np.where(df > 0.5, inside / np.maximum(df, 1), 0.1 * overall / moments.rows[:, 0])
    scale = np.maximum(scale, overall / moments.rows[:, 0] / _LARGEST)
    zz = np.einsum("tcag,tcbg->tabg", moments.root, moments.root).reshape(trials, q * q, -1)
    zr = np.einsum("tcag,tcg->tag", moments.root, (line[:, None, None] @ moments.between)[:, :, 0])
    subjects = np.einsum("tg,tg->t", ranks.any(axis=1), moments.weight)
    inflation = subjects / np.maximum(subjects - (line.shape[1] - 1) / q, 1) / scale
    weighted = zz * moments.weight[:, None]
    excess = (zr @ zr.swapaxes(1, 2)).reshape(trials, -1) * inflation[:, None] - weighted.sum(2)
    four = (weighted @ zz.swapaxes(1, 2)).reshape(trials, q, q, q, q).swapaxes(2, 3)
    system = four.reshape(trials, q * q, q * q) + 1e-9 * subjects[:, None, None] * np.eye(q * q)
    values, vectors = np.linalg.eigh(np.linalg.solve(system, excess[..., None]).reshape(-1, q, q))
    return vectors * np.clip(values, 0.05, _LARGEST)[:, None] @ vectors.swapaxes(1, 2)


def _newton(moments: Moments, start: Array) -> tuple[Array, Array, Array]:
    """The best ``psi`` from each start, its criterion, and whether the search converged."""
    trials = len(start)
    psi, candidate = start.copy(), start.copy()
    base, step = np.zeros(start.shape), np.zeros(start.shape)  # psi = base base'
    criterion, converged = np.full(trials, np.inf), np.zeros(trials, bool)
    rows = np.arange(trials)
    for _ in range(_ITERATIONS):
        surface = Surface(moments if len(rows) == trials else moments.take(rows), candidate[rows])
        gain = criterion[rows] - surface.criterion
        better = gain > 0
        new_base, new_step, promise = _direction(surface, candidate[rows])
        moved = rows[better]
        psi[moved], criterion[moved] = candidate[moved], surface.criterion[better]
        base[moved], step[moved] = new_base[better], new_step[better]
        step[rows[~better]] /= 3
        factor = base[rows] + step[rows]
        candidate[rows] = factor @ factor.swapaxes(1, 2)
        close = better & (promise < 1e-8)  # convergence is quadratic: this step needs no check
        psi[rows[close]] = candidate[rows[close]]
        size = np.abs(step[rows]).max(axis=(1, 2)) / (1 + np.abs(factor).max(axis=(1, 2)))
        stalled = np.where(better, gain < 1e-11, size < 1e-9)
        huge = np.abs(psi[rows]).max(axis=(1, 2)) > _LARGEST
        converged[rows] = (close | stalled) & ~huge & np.isfinite(criterion[rows])
        rows = rows[~(close | stalled | huge)]
        if not len(rows):
            break
    return psi, criterion, converged


def _direction(surface: Surface, psi: Array) -> tuple[Array, Array, Array]:
    """A factor of ``psi``, a descent step for it, and the fall that the step promises."""
    values, vectors = np.linalg.eigh(psi)
    values, vectors = np.maximum(values[:, ::-1], 0), vectors[:, :, ::-1]
    i, j = np.tril_indices(psi.shape[1])
    base = vectors * np.sqrt(values)[:, None]
    unit = vectors * np.sqrt(1 + values)[:, None]  # the scale on which the criterion bends
    half = np.einsum("tar,tbr->trab", unit[:, :, i], base[:, :, j])
    directions = half + half.swapaxes(2, 3)
    by_psi, hessian = surface.derivatives(directions)
    gradient = np.einsum("tab,trab->tr", by_psi, directions)
    hessian += 2 * (unit.swapaxes(1, 2) @ by_psi @ unit)[:, i[:, None], i] * (j[:, None] == j)
    bends, axes = np.linalg.eigh(hessian)
    slopes = np.einsum("trs,tr->ts", axes, gradient)
    moves = -slopes / np.maximum(np.abs(bends), 1e-7)
    saddle = bends < -1e-6
    moves = np.where(saddle, np.copysign(np.maximum(np.abs(moves), 0.3), moves), moves)
    promise = np.where(saddle.any(axis=1), np.inf, -(moves * slopes).sum(axis=1) / 2)
    triangle = np.zeros(psi.shape)
    triangle[:, i, j] = np.einsum("trs,ts->tr", axes, np.clip(moves, -0.7, 0.7))
    return base, unit @ triangle, promise
