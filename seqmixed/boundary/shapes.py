"""Classical boundary shapes (Cerutti 1998, section 1.4.3)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import log_ndtr, ndtr

from seqmixed.boundary.integral import JointNormal
from seqmixed.boundary.names import parse_name
from seqmixed.boundary.recursion import exit_probabilities
from seqmixed.boundary.tails import z_of_f, z_of_tail
from seqmixed.errors import SeqmixedError, check_count, check_number
from seqmixed.result import Array

# Each family's description, default parameter, and the range of that parameter.
_FAMILIES: dict[str, tuple[str, float | None, tuple[float, float] | None]] = {
    "pocock": ("Pocock's boundary", 0.5, None),
    "obf": ("O'Brien and Fleming's boundary", 0.0, None),
    "wang-tsiatis": ("the Wang-Tsiatis boundary with delta {:g}", None, (-0.5, 1)),
    "peto": ("Peto's boundary, z = {:.3g} at interim looks", float(z_of_tail(0.0005)), (2, 10)),
    "optimal": ("Geller and Pocock's optimal boundary for power {:g}", None, (0.5, 0.99)),
    "whitehead": ("Whitehead's restricted procedure with slope {:g}", 0.0, (-2, 2)),
    "consecutive": ("rejection after {:g} significant looks in a row", 2, (1, 100)),
    "scprt": ("the SCPRT with discordance {:g}", 0.02, (1e-9, 0.49)),
}
_OVERSHOOT = 0.583  # mean overshoot of a normal random walk, in standard deviations of a step


@dataclass(frozen=True)
class Shape:
    """A boundary shape and its parameter."""

    family: str
    parameter: float

    @classmethod
    def parse(cls, shape: object) -> "Shape":
        """Read a name such as ``"wang-tsiatis(0.25)"``."""
        family, given = parse_name("shape", str(shape), _FAMILIES)
        _, default, limits = _FAMILIES[family]
        parameter = default if given is None else given
        if parameter is None or (given is not None and limits is None):
            form = family if limits is None else f"{family}({sum(limits) / 2:.2g})"
            raise SeqmixedError(f"shape {shape!r} should have the form {form!r}.")
        if limits is not None:
            check_number(f"The parameter of shape {family!r}", parameter, *limits, closed=True)
        if family == "consecutive":
            check_count("The number of consecutive looks", parameter)
        return cls(family, parameter)

    def __str__(self) -> str:
        return _FAMILIES[self.family][0].format(self.parameter)

    @property
    def single(self) -> bool:
        """Whether the shape is defined for one contrast only."""
        return self.family in ("optimal", "whitehead", "consecutive", "scprt")

    @property
    def recalibrated(self) -> bool:
        """Whether a trial fits it to the actual information, rather than spending its levels."""
        return self.family in ("consecutive", "scprt")


def shape_boundaries(
    shape: Shape, normal: JointNormal, t: Array, alpha: float, lower: Array | None, calibrate: bool
) -> Array:
    """Upper boundaries, as normal deviates, of a shape that is not recalibrated."""

    def with_level(profile: Callable[[float], Array]) -> Array:
        def gap(constant: float) -> float:
            level = normal.exits(profile(constant)[None], lower).sum()
            return float(z_of_tail(alpha) - z_of_tail(np.clip(level, 1e-300, 0.999)))

        low, high = 1.5, 3.0
        while gap(low) < 0 and low > 1e-3:
            low, high = low / 2, low
        while gap(high) > 0:
            low, high = high, high * 1.5
        return profile(brentq(gap, low, high, xtol=1e-8))

    if shape.family == "peto":
        interim = np.full((1, len(t) - 1), shape.parameter)
        if normal.rank:  # the same two-sided nominal level
            interim = z_of_tail(2 * ndtr(-interim))
        last = normal.solve(interim, np.array([alpha]), lower)
        if np.isinf(last[0]):
            raise SeqmixedError(
                f"Interim looks at z = {shape.parameter:.3g} use more than alpha {alpha:g}. "
                "Raise that value, as in 'peto(4)', or plan fewer looks."
            )
        return np.append(interim, last)
    if shape.family == "optimal":
        return _optimal(t, alpha, normal.sides, shape.parameter)
    if shape.family == "whitehead":
        overshoot = _OVERSHOOT * np.sqrt(np.diff(t, prepend=0))

        def lines(intercept: float) -> Array:
            return np.maximum(intercept + shape.parameter * t - overshoot, 0) / np.sqrt(t)

        if calibrate:
            return with_level(lines)
        return lines(_continuous_intercept(shape.parameter, alpha / normal.sides))
    # Wang and Tsiatis's family, which has Pocock at 0.5, and O'Brien and Fleming at 0.
    profile = t ** (shape.parameter - 0.5)
    if normal.rank:
        return with_level(lambda c: z_of_f((c * profile) ** 2 / normal.rank, normal.rank, np.inf))
    return with_level(lambda c: c * profile)


def _continuous_intercept(slope: float, level: float) -> float:
    """The intercept of the line that Brownian motion crosses by time 1 with this probability."""

    def gap(a: float) -> float:
        return ndtr(-a - slope) + math.exp(log_ndtr(slope - a) - 2 * a * slope) - level

    return brentq(gap, 1e-6, 40)


def _optimal(t: Array, alpha: float, sides: int, power: float) -> Array:
    """The boundaries with the least expected sample size under the alternative."""

    def exits(upper: Array, drift: float) -> tuple[Array, Array]:
        lower = -upper if sides == 2 else -np.inf
        return exit_probabilities(t, lower, upper, drift * np.sqrt(t))

    # The unknowns x are each look's boundary, then the drift. Size is proportional to drift^2.
    def expected_size(x: Array) -> float:
        stops = np.add(*exits(x[:-1], x[-1]))
        return x[-1] ** 2 * (1 - stops @ (1 - t))

    def constraints(x: Array) -> list[float]:
        level = sides * exits(x[:-1], 0)[1].sum()
        return [math.log(level / alpha), exits(x[:-1], x[-1])[1].sum() - power]

    start = float(z_of_tail(alpha / sides)) + 0.4
    found = minimize(
        expected_size,
        np.append(np.full(len(t), start), start - float(z_of_tail(power))),
        method="SLSQP",
        bounds=[(0.1, 10)] * (len(t) + 1),
        constraints={"type": "eq", "fun": constraints},
        options={"ftol": 1e-11, "maxiter": 500, "eps": 1e-6},
    )
    if not found.success:
        raise SeqmixedError(
            f"No optimal boundary was found ({found.message}). Try fewer looks, or a "
            "'wang-tsiatis' shape, which comes close."
        )
    return found.x[:-1]
