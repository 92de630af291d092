"""REML estimates of the variance components, for a batch of trials side by side.

The criterion, profiled over the coefficients and the residual variance, is minimised by Newton's
method with its exact Hessian. Each step is taken in a triangular factor of ``psi`` in the basis
of its own eigenvectors, where a singular optimum is an ordinary minimum. The axes are named as in
`moments`.
"""

from typing import NamedTuple

import numpy as np

from seqmixed.model.random_coefficients.moments import Components, Moments, paired
from seqmixed.result import Array

_ITERATIONS = 300
_LARGEST = 1e12  # cap on psi, which runs away when no residual variance is left
_SINGULAR = 1e-7  # an eigenvalue of psi below this is zero; Z'Z averages the identity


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


def is_singular(psi: Array) -> Array:
    """By trial, whether the random effects have a variance of 0 or a correlation of 1."""
    return np.asarray((np.linalg.eigvalsh(psi) < _SINGULAR).any(axis=1))


def restricted_log_likelihood(moments: Moments, components: Components) -> float:
    """Of one trial, for the columns of ``X`` as they are (Harville 1977, section 4.3)."""
    whitened = moments.whiten(components.psi)
    products = moments.precision(components, whitened)[0]
    fixed, cross = products[:-1, :-1], products[:-1, -1]
    squares = products[-1, -1] - cross @ np.linalg.solve(fixed, cross)
    log_covariance = moments.rows[0] @ np.log(components.scale[0]) + whitened.log_determinant[0]
    constant = moments.residual_df[0] * np.log(2 * np.pi)
    return float(-(log_covariance + np.linalg.slogdet(fixed)[1] + squares + constant) / 2)


class Surface:
    """The REML criterion at ``psi``, and its derivatives."""

    def __init__(self, moments: Moments, psi: Array) -> None:
        self._whitened, self._weight = moments.whiten(psi), moments.weight
        self._df = df = moments.residual_df
        self._factor = factor = cholesky(self._whitened.products)
        # The criterion is log|V| + log|X' V^-1 X| + df log(residual sum of squares).
        logs = 2 * np.log(np.einsum("tii->ti", factor))
        of_fixed, of_squares = logs[:, :-1].sum(axis=1), logs[:, -1]
        self.criterion = self._whitened.log_determinant + of_fixed + df * of_squares
        self.scale = factor[:, -1, -1] ** 2 / df
        factor[~np.isfinite(self.criterion)] = np.eye(factor.shape[1])

    def derivatives(self, directions: Array) -> tuple[Array, Array]:
        """The gradient with respect to ``psi``, and the Hessian along ``directions``.

        By subject, ``a`` is ``Z' V^-1 Z`` and ``b`` is ``Z' V^-1 D``, with ``D`` transformed so
        that ``D' V^-1 D`` is the identity but for its last column: the residual, which is scaled
        to the residual degrees of freedom.
        """
        root, transform = self._whitened.root, np.linalg.inv(self._factor)
        transform[:, -1] *= np.sqrt(self._df)[:, None]
        a = np.einsum("tcag,tcbg->tabg", root, root)
        outer, summed = self._whitened.scores(transform)
        (trials, q), columns = a.shape[:2], transform.shape[1]
        weighted = a * self._weight[:, None, None]
        along = directions.reshape(trials, -1, q * q)  # trials, parameters, entries of psi
        by_entries = paired(a, 2 * outer - weighted, (0, 3, 1, 4, 2))
        hessian = along @ by_entries @ along.swapaxes(1, 2)
        # Trials by parameters by columns by columns: the derivatives of D' V^-1 D.
        parts = (along @ summed).reshape(trials, -1, columns, columns)
        parts[:, :, -1, -1] /= np.sqrt(self._df)[:, None]
        flat = parts.reshape(trials, -1, columns * columns)
        gradient = (weighted - outer).sum(axis=3)
        return gradient, hessian - flat @ flat.swapaxes(1, 2)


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
    psi, scale, criterion, converged = _newton(moments, start)
    if restarts:
        best = [np.argmax(criterion <= criterion.min() + 1e-6)]
        psi, scale, converged = psi[best], scale[best], converged[best]
    # In a handful of rows a singular psi can fit every subject exactly, and the criterion has no
    # lower bound; the search then stalls on rounding error.
    values = np.linalg.eigvalsh(psi)
    few = moments.within_rows[: len(psi), 0] < moments.within.shape[-1]
    unbounded = few & (values[:, -1] > 1e9) & (values[:, 0] < 1)
    return Optimum(Components(scale[:, None], psi), converged & np.isfinite(scale) & ~unbounded)


def _stratum_variances(moments: Moments) -> tuple[Array, Array]:
    """Without random effects: each stratum's residual sum of squares over its share of the df."""
    scale = np.ones(moments.rows.shape)
    done = np.zeros(len(scale), bool)
    for _ in range(_ITERATIONS):
        products = (moments.within / scale[:, :, None, None]).sum(axis=1)
        inverse = np.linalg.inv(products[:, :-1, :-1])
        line = _residual_weights(inverse @ products[:, :-1, -1:])
        # Here s is strata.
        squares = np.einsum("ti,tsij,tj->ts", line, moments.within, line)
        leverage = np.einsum("tij,tsij->ts", inverse, moments.within[:, :, :-1, :-1]) / scale
        new = squares / np.maximum(moments.rows - leverage, 1e-12)
        valid = (new > 1e-12 * new.max(axis=1, keepdims=True)).all(axis=1)
        settled = (np.abs(new / scale - 1) < 1e-10).all(axis=1)
        done = valid if moments.rows.shape[1] == 1 else valid & settled
        scale = np.where(valid[:, None], new, scale)
        if (done | ~valid).all():
            break
    return scale, done


def _residual_weights(coefficients: Array) -> Array:
    """Trials by columns: what turns ``D`` into residuals, from trials by coefficients by 1."""
    return np.concatenate([-coefficients[..., 0], np.ones((len(coefficients), 1))], axis=1)


def _moment_start(moments: Moments) -> Array:
    """Match the spread of the subjects' least squares residuals; exact in a balanced trial."""
    trials, q = moments.root.shape[:2]
    unweighted = moments.unweighted()
    total = unweighted.products
    line = _residual_weights(np.linalg.solve(total[:, :-1, :-1], total[:, :-1, -1:]))
    # The residual variance, from the squares within subjects if there are any.
    df, rows = moments.within_rows[:, 0], moments.rows[:, 0]
    inside = np.einsum("ti,tij,tj->t", line, moments.within[:, 0], line)
    overall = np.einsum("ti,tij,tj->t", line, total, line)
    scale = np.where(df > 0.5, inside / np.maximum(df, 1), 0.1 * overall / rows)
    scale = np.maximum(scale, overall / rows / _LARGEST)
    # Then solve sum(Z'Z psi Z'Z) = sum(Z'r r'Z / scale - Z'Z) for the entries of psi.
    zz = np.einsum("tcag,tcbg->tabg", moments.root, moments.root).reshape(trials, q * q, -1)
    squares = unweighted.scores(line[:, None])[1][..., 0]
    subjects = np.einsum("tg,tg->t", moments.rank.any(axis=1), moments.weight)
    inflation = subjects / np.maximum(subjects - (line.shape[1] - 1) / q, 1) / scale
    weighted = zz * moments.weight[:, None]
    excess = squares * inflation[:, None] - weighted.sum(2)
    four = (weighted @ zz.swapaxes(1, 2)).reshape(trials, q, q, q, q).swapaxes(2, 3)
    ridge = 1e-12 * subjects[:, None, None] * np.eye(q * q)
    psi = np.linalg.solve(four.reshape(trials, q * q, q * q) + ridge, excess[..., None])
    values, vectors = np.linalg.eigh(psi.reshape(-1, q, q))
    return vectors * np.clip(values, 0.05, _LARGEST)[:, None] @ vectors.swapaxes(1, 2)


def _newton(moments: Moments, start: Array) -> tuple[Array, Array, Array, Array]:
    """The best ``psi`` from each start, its scale and criterion, and whether it converged."""
    trials = len(start)
    psi, candidate = start.copy(), start.copy()
    base, step = np.zeros(start.shape), np.zeros(start.shape)  # psi = base base'
    criterion, converged = np.full(trials, np.inf), np.zeros(trials, bool)
    scale = np.full(trials, np.nan)
    rows = np.arange(trials)  # the trials that are still searching
    for _ in range(_ITERATIONS):
        surface = Surface(moments if len(rows) == trials else moments.take(rows), candidate[rows])
        gain = criterion[rows] - surface.criterion
        better = gain > 0
        new_base, new_step, promise = _direction(surface, candidate[rows])
        moved = rows[better]
        psi[moved], criterion[moved] = candidate[moved], surface.criterion[better]
        scale[moved] = surface.scale[better]
        base[moved], step[moved] = new_base[better], new_step[better]
        step[rows[~better]] /= 3
        factor = base[rows] + step[rows]
        candidate[rows] = factor @ factor.swapaxes(1, 2)
        close = better & (promise < 1e-8)  # convergence is quadratic: this step needs no check
        last = rows[close & (promise > 1e-18)]
        psi[last], scale[last] = candidate[last], np.nan
        size = np.abs(step[rows]).max(axis=(1, 2)) / (1 + np.abs(factor).max(axis=(1, 2)))
        stalled = np.where(better, gain < 1e-11, size < 1e-9)
        huge = np.abs(psi[rows]).max(axis=(1, 2)) > _LARGEST
        converged[rows] = (close | stalled) & ~huge & np.isfinite(criterion[rows])
        rows = rows[~(close | stalled | huge)]
        if not len(rows):
            break
    stale = np.flatnonzero(np.isnan(scale))
    if len(stale):
        products = moments.take(stale).whiten(psi[stale]).products
        scale[stale] = cholesky(products)[:, -1, -1] ** 2 / moments.residual_df[stale]
    return psi, scale, criterion, converged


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
    # psi is quadratic in its factor, which bends the criterion between entries of one column.
    gradient_in_units = unit.swapaxes(1, 2) @ by_psi @ unit
    same_column = j[:, None] == j
    hessian += 2 * gradient_in_units[:, i[:, None], i] * same_column
    bends, axes = np.linalg.eigh(hessian)
    slopes = np.einsum("trs,tr->ts", axes, gradient)
    moves = -slopes / np.maximum(np.abs(bends), 1e-7)
    saddle = bends < -1e-6
    moves = np.where(saddle, np.copysign(np.maximum(np.abs(moves), 0.3), moves), moves)
    promise = np.where(saddle.any(axis=1), np.inf, -(moves * slopes).sum(axis=1) / 2)
    triangle = np.zeros(psi.shape)
    triangle[:, i, j] = np.einsum("trs,ts->tr", axes, np.clip(moves, -0.7, 0.7))
    return base, unit @ triangle, promise
