"""The boundaries of a design whose looks and correlations are given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from seqmixed import limits
from seqmixed.boundary.consecutive import consecutive_boundaries, consecutive_exits
from seqmixed.boundary.futility import Futility, as_futility, beta_bounds, beta_drift, power_bound
from seqmixed.boundary.integral import JointNormal, correlation_of
from seqmixed.boundary.schedule import check_fractions
from seqmixed.boundary.scprt import scprt_boundaries
from seqmixed.boundary.shapes import Shape, shape_boundaries
from seqmixed.boundary.spending import Spending, SpendingLike
from seqmixed.boundary.tails import f_of_z
from seqmixed.errors import SeqmixedError, check_count, check_number
from seqmixed.result import Array, Block, Numbers, Result, Table, count


@dataclass(frozen=True, repr=False, eq=False)
class Boundaries(Result):
    """What `boundaries` returns. Each array has a value per look.

    Attributes
    ----------
    fractions
        The looks.
    upper
        Critical values on the z scale, or the chi-square scale for an omnibus test.
    lower
        Futility bounds where there are any; otherwise ``-upper`` (two-sided) or minus infinity.
    nominal
        The p-value, with the test's sides, of a statistic on the upper boundary.
    alpha_spent
        The probability under the null hypothesis of a rejection so far; for Bonferroni
        boundaries, a bound on it.
    drift
        With beta spending, the mean of the last statistic at which the power is ``1 - beta``.
    sides, omnibus
        As given; an omnibus test has one side.
    description
        The design in words.
    """

    fractions: Array
    upper: Array
    lower: Array
    nominal: Array
    alpha_spent: Array
    drift: float | None
    sides: int
    omnibus: int | None
    description: str

    def table(self) -> Table:
        columns = {"look": np.arange(1, len(self.upper) + 1), "fraction": self.fractions}
        names = ("lower", "upper", "nominal", "alpha_spent")
        return Table(columns | {name: getattr(self, name) for name in names})

    def _blocks(self) -> list[Block]:
        return [self.description, self.table()]


def boundaries(
    fractions: Numbers,
    alpha: float = 0.025,
    sides: int = 1,
    spending: SpendingLike | None = None,
    correlation: ArrayLike | None = None,
    *,
    covariance: ArrayLike | None = None,
    shape: str | None = None,
    calibrate: bool = False,
    futility: Futility | Sequence[float] | None = None,
    omnibus: int | None = None,
    bonferroni: bool = False,
    final: bool = False,
) -> Boundaries:
    """Critical values that hold the family-wise error over all looks and contrasts.

    Parameters
    ----------
    fractions
        The looks, as shares of the planned information. The last may fall short of 1 or pass it.
    alpha, sides
        The family-wise level, over both sides if ``sides`` is 2.
    spending
        How alpha is spent: ``"obf"`` (the default; O'Brien-Fleming type, on each side),
        ``"obf-total"`` (the same, of both sides together), ``"pocock"``, ``"power(s)"`` (``alpha *
        t ** s``), ``"hsd(g)"`` (Hwang, Shih and DeCani), ``"remaining(s)"`` (a share of what is
        left), a list of cumulative levels, or a function of the fraction.
    correlation
        Between the contrasts at one look. Leave it out for one contrast.
    covariance
        In its place, of all statistics at all looks, ordered by look and then by contrast.
        ``fractions`` then only sets the spending.
    shape
        A classical shape, in place of ``spending``: ``"pocock"`` (constant), ``"obf"`` (falling
        with the root of the fraction), ``"wang-tsiatis(d)"`` (between them), or ``"peto"`` (a high
        bar until the end). For one contrast also ``"optimal(power)"`` (the least expected size),
        ``"whitehead"`` (straight lines), ``"consecutive(r)"`` (r significant looks in a row) and
        ``"scprt(discordance)"``.
    calibrate
        Move the shapes ``"scprt"`` and ``"whitehead"``, which exceed alpha, to level alpha.
    futility
        A `Futility`, or fixed non-binding bounds.
    omnibus
        The degrees of freedom of a repeated chi-square test, to be used in place of contrasts.
    bonferroni
        Split alpha equally among the contrasts and ignore their correlation.
    final
        Let the last look spend all that is left, although its fraction is below 1.

    Returns
    -------
    Boundaries
        The ``upper`` and ``lower`` critical values, ``nominal`` levels and ``alpha_spent``, by
        look.

    Examples
    --------
    >>> boundaries([0.5, 1], alpha=0.025, sides=1, spending="obf").upper.round(4)
    array([2.9626, 1.9686])
    """
    t = check_fractions(fractions)
    alpha, sides = check_level(alpha, sides)
    rank = 0 if omnibus is None else check_count("omnibus", omnibus, 1, limits.CONTRASTS)
    normal, tests = _joint_normal(
        t, 1 if rank else sides, correlation, covariance, rank, bonferroni
    )
    form, rule = None if shape is None else Shape.parse(shape), as_futility(futility)
    check_combination(form, spending, rule, sides, tests, bool(rank), calibrate)
    if form is not None and t[-1] != 1:
        raise SeqmixedError(f"A shape needs fractions that end at 1, not at {t[-1]:g}.")
    split = tests if bonferroni else 1
    lower = np.array([rule.bound(k) if rule else -np.inf for k in range(len(t))])
    if form is None:
        method: Any = Spending.parse("obf" if spending is None else spending, alpha, sides)
        if len(method.listed) > len(t) and (t[-1] >= 1 or final):
            raise SeqmixedError(
                f"spending lists {len(method.listed)} levels for {len(t)} looks; give one each."
            )
        levels, upper = method.levels(t, final) / split, None
    else:
        method = form
        upper, levels = _from_shape(form, normal, t, alpha / split, lower, rule, calibrate)
    drift = None
    if upper is None or (rule is not None and rule.bounds is None):
        upper, drift = _from_levels(normal, t, levels, lower, rule, tests // split)
    if rule is None and (form is None or form.family != "scprt"):
        lower = -upper if sides == 2 and not rank else lower
    elif t[-1] >= 1 or final:
        lower[-1] = upper[-1]
    words = f"{_test_in_words(rank, sides, tests)} at alpha {alpha:g}, by {method}"
    if bonferroni:
        words += ", with Bonferroni"
    words += f"; {rule}." if rule else "."
    if levels[-1] * split > alpha * (1 + 1e-6):
        words += f" The true level is {levels[-1] * split:.4g}; calibrate=True brings it to alpha."
    native = rank * f_of_z(upper, rank, np.inf) if rank else upper
    nominal = normal.sides * ndtr(-upper)
    lower, levels = np.minimum(lower, native), levels * split
    return Boundaries(t, native, lower, nominal, levels, drift, normal.sides, rank or None, words)


def _test_in_words(rank: int, sides: int, tests: int) -> str:
    if rank:
        return f"Chi-square boundaries on {count(rank, 'degree')} of freedom"
    return f"{'One' if sides == 1 else 'Two'}-sided boundaries for {count(tests, 'contrast')}"


def check_level(alpha: Any, sides: Any) -> tuple[float, int]:
    """Check a level and the number of sides."""
    return check_number("alpha", alpha, 1e-12, 0.5), check_count("sides", sides, 1, 2)


def check_combination(
    shape: Shape | None,
    spending: Any,
    futility: Futility | None,
    sides: int,
    tests: int,
    omnibus: bool,
    calibrate: bool,
) -> None:
    """Refuse options that do not go together."""
    family = shape.family if shape else ""
    problems = {
        "Give spending or shape, not both.": shape and spending is not None,
        f"The shape {family!r} is for one contrast. Use 'pocock', 'obf', 'wang-tsiatis(d)', "
        "'peto' or a spending function.": shape and shape.single and (tests > 1 or omnibus),
        "The SCPRT is one-sided. Set sides=1.": family == "scprt" and sides == 2,
        f"The shape {family!r} takes no futility rule. Leave futility out.": (
            shape and shape.recalibrated and futility
        ),
        "calibrate applies to the shapes 'scprt' and 'whitehead'. Leave it out.": (
            calibrate and family not in ("scprt", "whitehead")
        ),
        "An omnibus test has no direction, so it takes no futility rule.": omnibus and futility,
        "Binding futility needs one one-sided contrast and, among shapes, not 'optimal'. "
        "Make it non-binding.": (
            futility and futility.binding and (tests > 1 or sides == 2 or family == "optimal")
        ),
    }
    for message, present in problems.items():
        if present:
            raise SeqmixedError(message)


def _matrix(name: str, values: ArrayLike) -> Array:
    try:
        matrix = np.atleast_2d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise SeqmixedError(f"{name} must be a square matrix of numbers.") from None
    if matrix.shape != (len(matrix),) * 2:
        raise SeqmixedError(f"{name} must be a square matrix, but its shape is {matrix.shape}.")
    diagonal = np.diagonal(matrix)
    if not np.isfinite(matrix).all() or not np.all(diagonal > 0):
        raise SeqmixedError(f"{name} must be finite, with a positive diagonal.")
    if name == "correlation" and not np.allclose(diagonal, 1):
        raise SeqmixedError(f"correlation must have ones on its diagonal, not {diagonal.tolist()}.")
    matrix = correlation_of(matrix)
    if np.abs(matrix - matrix.T).max() > 1e-8 or np.linalg.eigvalsh(matrix)[0] < -1e-8:
        raise SeqmixedError(
            f"{name} must be symmetric and positive semidefinite. Check its signs, and give "
            "singular matrices unrounded."
        )
    return matrix


def _joint_normal(
    t: Array,
    sides: int,
    correlation: ArrayLike | None,
    covariance: ArrayLike | None,
    rank: int,
    bonferroni: bool,
) -> tuple[JointNormal, int]:
    """The distribution to integrate, and the number of contrasts."""
    if sum(map(bool, (correlation is not None, covariance is not None, rank))) > 1:
        raise SeqmixedError("Give at most one of correlation, covariance and omnibus.")
    joint = correlation_of(np.minimum.outer(t, t))  # independent increments: sqrt(t_j / t_k)
    if covariance is None:
        between = np.ones((1, 1)) if correlation is None else _matrix("correlation", correlation)
        tests = len(between)
    else:
        joint, between = _matrix("covariance", covariance), np.ones((1, 1))
        tests, extra = divmod(len(joint), len(t))
        if extra or (bonferroni and tests > 1):
            raise SeqmixedError(
                f"covariance has {len(joint)} rows for {len(t)} looks. It needs one per look and "
                "contrast; for Bonferroni boundaries give correlation instead."
            )
    if tests > limits.CONTRASTS:
        raise SeqmixedError(f"There are {tests} contrasts; the limit is {limits.CONTRASTS}.")
    if not bonferroni:
        joint = np.kron(joint, between)  # ordered by look, then by contrast
    look_of = np.repeat(np.arange(len(t)), len(joint) // len(t))
    return JointNormal(joint[None], look_of, sides, rank=rank), tests


def _from_shape(
    shape: Shape,
    normal: JointNormal,
    t: Array,
    alpha: float,
    lower: Array,
    rule: Futility | None,
    calibrate: bool,
) -> tuple[Array, Array]:
    """Upper boundaries and the levels they spend. The SCPRT also fills in ``lower``."""
    if shape.single and normal.information is None:
        raise SeqmixedError(f"The shape {shape.family!r} needs independent increments.")
    if shape.family == "consecutive":
        run = check_count("The number of consecutive looks", shape.parameter, 1, len(t))
        upper = consecutive_boundaries(t, run, alpha, normal.sides)
        return upper, np.cumsum(consecutive_exits(t, upper, run, normal.sides))
    binding = lower[None] if shape.family == "scprt" or (rule and rule.binding) else None
    if shape.family == "scprt":
        lower[:], upper = scprt_boundaries(t, shape.parameter, alpha, calibrate)
        if np.isinf(upper[-1]):
            raise SeqmixedError("No SCPRT with this discordance has level alpha. Lower it.")
    else:
        upper = shape_boundaries(shape, normal, t, alpha, binding, calibrate)
    levels = np.cumsum(normal.exits(upper[None], binding)[0])
    if abs(levels[-1] / alpha - 1) < 1e-6:
        levels = np.append(np.minimum(levels[:-1], alpha), alpha)
    return upper, levels


def _from_levels(
    normal: JointNormal, t: Array, levels: Array, lower: Array, rule: Futility | None, tests: int
) -> tuple[Array, float | None]:
    """Upper boundaries that spend ``levels``, and the drift. Futility rules fill in ``lower``."""
    drift = None
    if rule is not None and rule.bounds is None and (t[-1] != 1 or rule.effect is not None):
        raise SeqmixedError(
            "This futility rule needs fractions that end at 1; an assumed effect needs a Plan."
        )
    if rule is not None and rule.beta is not None:
        own = tuple(levels / (tests * normal.sides))
        drift = beta_drift(rule, tuple(t), own)
        lower[:] = beta_bounds(rule, tuple(t), own, drift)[0]
    binding = lower[None] if rule is not None and rule.binding else None
    upper = np.full((1, len(t)), np.inf)
    spent = np.concatenate([[0.0], levels])
    for k in range(len(t)):
        upper[:, k] = normal.solve(upper[:, :k], levels[k : k + 1], binding, spent[k : k + 1])
        if upper[0, k] == -np.inf:
            raise SeqmixedError(
                f"The binding futility bounds leave too little probability at look {k + 1} to "
                "spend its level. Lower them."
            )
        if rule is not None and rule.conditional_power is not None and k < len(t) - 1:
            direct = _straight_to_the_end(normal, k)
            last = direct.solve(upper[:, : k + 1], levels[-1:], binding, levels[k : k + 1])
            lower[k] = power_bound(rule.conditional_power, t[k], last[0], None)
    return upper[0], drift


def _straight_to_the_end(normal: JointNormal, look: int) -> JointNormal:
    """The statistics up to ``look`` and at the last look, as conditional power sees the trial."""
    kept = (normal.look_of <= look) | (normal.look_of == normal.look_of[-1])
    look_of = np.minimum(normal.look_of[kept], look + 1)
    return JointNormal(normal.correlation[:, kept][:, :, kept], look_of, normal.sides)
