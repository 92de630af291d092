"""A model's settings, checked and in words. `Model` adds the ways to make and to fit one."""

import inspect
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, check_choice, check_number, listing
from seqmixed.faults import refuse_or_warn
from seqmixed.model.columns import fold, match, matching_columns
from seqmixed.model.estimand import Estimand, check_visits
from seqmixed.model.families import FAMILIES, WORKING_STRUCTURES, FamilyName
from seqmixed.model.formula import Side, called, parse, quote, vanishing_powers
from seqmixed.model.frame import Clean, Roles, clean, in_fitting_order
from seqmixed.model.habits import check_not_r
from seqmixed.model.namespace import capture
from seqmixed.model.structures import Structure, check_structures, counts_lags
from seqmixed.notes import Note

ARGUMENTS = (
    *("formula", "arm", "time", "subject", "random", "window", "variance"),
    *("covariance", "compare_at", "visits", "family", "exposure"),
)


class Specification:
    """A formula and the roles of its columns. See `Model` for the arguments."""

    # Models that release 0.1.0 pickled lack these attributes.
    covariance: str | tuple[str, ...] | None = None
    compare_at: Any = None
    visits: tuple[Any, ...] | None = None
    family: str = "normal"
    exposure: str | None = None
    faults: tuple[Note, ...] = ()
    template_timing: str | None = None  # the timing that a plan takes if it states none

    def __init__(
        self,
        formula: str,
        arm: str,
        time: str | None = None,
        subject: str | None = None,
        random: str | None = None,
        *,
        window: Sequence[float] | None = None,
        variance: Literal["pooled", "by-arm"] | float = "pooled",
        covariance: Structure | Sequence[Structure] | None = None,
        compare_at: float | str | Sequence[float] | Sequence[str] | None = None,
        visits: Sequence[float] | Sequence[str] | None = None,
        family: FamilyName = "normal",
        exposure: str | None = None,
    ) -> None:
        scope = _callers_names()
        self.formula = formula
        self.left, self.right = parse("formula", formula)
        for side in (self.left, self.right):
            check_not_r("formula", formula, side, _defined(scope))
        if len(self.left.terms) != 1 or not self.left.names():
            raise SeqmixedError(f"formula {formula!r} needs one outcome to the left of '~'.")
        if covariance is not None:
            self.covariance = _one_or_several(check_structures(covariance))
        self.family = check_choice("family", family, FAMILIES)
        self.exposure = None if exposure is None else column_name("exposure", exposure)
        marginal = covariance is not None or family != "normal"
        self.arm = self._in_formula("arm", arm)
        self.time = None if time is None else self._in_formula("time", time, not marginal)
        self.subject = None if subject is None else column_name("subject", subject)
        target = Estimand.checked(self.time, window, compare_at)
        self.window = target.window
        self.compare_at = _one_or_several(target.compare_at) if target.compare_at else None
        self.visits = None if visits is None else check_visits("visits", visits)
        if random is None and self.time and self.subject and not marginal:
            random = f"~ {quote(self.time)}"
        self.random, self.random_side = random, _random_side(random, self.subject, scope)
        self.variance = (
            check_choice("variance", variance, ("pooled", "by-arm"))
            if isinstance(variance, str)
            else check_number("variance", variance, 0)
        )
        self._check_roles()
        self._check_covariance()
        self._check_visits()
        self._check_family()
        self.captured = capture(self.sides, scope)
        self.faults = refuse_or_warn(
            f"Outside I(), {power} is no power: a formula reads it as the term itself. Write "
            f"I({power})."
            for text in (formula, random)
            for power in (vanishing_powers(text) if text else ())
        )

    def _in_formula(self, role: str, name: Any, needed: bool = True) -> str:
        """The formula's own spelling of a role's column."""
        names = self.right.names()
        same = [n for n in names if n == column_name(role, name)]
        same = same or [n for n in names if fold(n) == fold(name)]
        if not same and needed:
            raise SeqmixedError(
                f"The {role} column {name!r} is not on the right of the formula {self.formula!r}, "
                f"which uses {listing(map(repr, names)) or 'no column'}. Add it, or correct {role}."
            )
        return same[0] if same else column_name(role, name)

    def _check_roles(self) -> None:
        roles = [name for name in (self.arm, self.time, self.subject) if name is not None]
        if len(set(map(fold, roles))) < len(roles):
            raise SeqmixedError(f"arm, time and subject must be different columns, not {roles}.")
        if set(self.left.names()) <= {*self.right.names(), *self.random_side.names(), *roles}:
            raise SeqmixedError(f"The outcome of {self.formula!r} is also a predictor. Remove it.")

    def _check_covariance(self) -> None:
        if self.known_variance is not None and (self.mixed or self.covariance):
            raise SeqmixedError(
                "A known variance applies to models without random effects or a covariance. For "
                "known components, see simulate(known_variances=)."
            )
        if self.covariance and not (self.time and self.subject):
            raise SeqmixedError(
                "covariance is between one subject's visits, so it needs the columns time and "
                "subject."
            )
        if self.window and not self.has_slopes:
            raise SeqmixedError(
                f"The formula {self.formula!r} has no {self.time!r}, so the arms have no slopes. "
                "Add it, or leave window out to compare their means."
            )
        if self.variance == "by-arm" and self.arm in self.random_side.names():
            raise SeqmixedError(
                "With variance='by-arm' each arm has its own random effects already. Take "
                f"{self.arm!r} out of random."
            )

    def _check_family(self) -> None:
        if self.exposure and (self.family != "poisson" or self.exposure in self.left.names()):
            raise SeqmixedError(
                "exposure is a column of the time at risk behind each count, for family='poisson'."
            )
        if self.family == "normal":
            return
        if self.mixed or self.variance != "pooled":
            raise SeqmixedError(
                f"A {self.family} outcome is fitted by GEE, whose sandwich allows for subjects and "
                "arms that differ. Leave out random and variance."
            )
        if not set(self.structures) <= set(WORKING_STRUCTURES):
            raise SeqmixedError(
                f"The working correlation of a {self.family} outcome cannot be "
                f"{self.covariance!r}. Give 'compound-symmetry' (exchangeable) or 'ar1', or leave "
                "covariance out for independence."
            )
        if self.time and not self.subject:
            raise SeqmixedError(
                "With time and a family, give subject: its rows are not independent."
            )
        if self.logged:
            raise SeqmixedError("The family has its own link. Give the outcome without log().")

    def _check_visits(self) -> None:
        named = (*(self.visits or ()), *self.target.visits)
        if len({isinstance(visit, str) for visit in named}) > 1:
            raise SeqmixedError(
                "Give visits, compare_at and window all as times, or all as labels."
            )
        if self.labelled and (
            self.compare_at is None
            or "exponential" in self.structures
            or self.time in self.random_side.names()
        ):
            raise SeqmixedError(
                "Slopes, random slopes and the exponential covariance need time as numbers, not as "
                "labels. Use a numeric time; or give compare_at, and a covariance such as "
                "'unstructured'."
            )
        if self.visits is None:
            return
        if self.time is None or not (self.labelled or (np.diff(self.visits) > 0).all()):
            raise SeqmixedError(f"visits must rise, in a model with time, not {self.visits}.")
        for visit in self.target.visits if self.labelled else ():
            match("visit", visit, self.visits)

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain data.

        Returns
        -------
        dict
            The arguments that were given, as `from_dict` takes them.

        Examples
        --------
        >>> from seqmixed import Model
        >>> Model("y ~ arm", "arm").to_dict()
        {'formula': 'y ~ arm', 'arm': 'arm', 'variance': 'pooled'}
        """
        given = {name: value for name in ARGUMENTS if (value := getattr(self, name)) is not None}
        if self.family == "normal":
            del given["family"]
        return {name: list(v) if isinstance(v, tuple) else v for name, v in given.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Specification) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self.formula)

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"

    @property
    def sides(self) -> tuple[Side, Side, Side]:
        """The terms of the outcome, of the fixed effects and of the random effects."""
        return self.left, self.right, self.random_side

    @property
    def mixed(self) -> bool:
        """Whether the model has random effects."""
        return bool(self.random_side.terms)

    @property
    def known_variance(self) -> float | None:
        """The residual variance, if it is known."""
        return None if isinstance(self.variance, str) else self.variance

    @property
    def structures(self) -> tuple[str, ...]:
        """The covariance structures in the order in which they are tried."""
        return _several(self.covariance) or ()

    @property
    def target(self) -> Estimand:
        """The estimand: what an arm's effect is."""
        if not self.has_slopes and self.compare_at is None:
            return Estimand(None)
        return Estimand(self.time, self.window, _several(self.compare_at))

    @property
    def has_slopes(self) -> bool:
        """Whether the effects are changes per unit of time."""
        return self.compare_at is None and self.time in self.right.names()

    @property
    def labelled(self) -> bool:
        """Whether the time column holds the visits' labels, and not numbers."""
        return any(isinstance(visit, str) for visit in self.visits or self.target.visits)

    @property
    def by_visit(self) -> bool:
        """Whether the formula treats time as categories."""
        return self.labelled or self.time in self.right.categorical()

    @property
    def logged(self) -> bool:
        """Whether the outcome is a natural logarithm, so that differences are log ratios."""
        return len(self.left.terms[0]) == 1 and called(self.left.trees()[0]) in ("log", "np.log")

    @property
    def ratio(self) -> str | None:
        """What the exponential of a difference is, if it has a meaning."""
        name = {"binomial": "odds ratio", "poisson": "rate ratio"}.get(self.family)
        return name or ("ratio of geometric means" if self.logged else None)

    def describe(self) -> str:
        """The model in words.

        Returns
        -------
        str
            The formula, with what is assumed of the variances.

        Examples
        --------
        >>> from seqmixed import Model
        >>> Model("y ~ arm * t", "arm", "t", "id").describe()
        'y ~ arm * t, with random effects ~ t by id'
        """
        parts = []
        if self.family != "normal":
            per = f" per unit of {self.exposure}" if self.exposure else ""
            parts.append(f"{self.family} outcomes{per}")
        if self.mixed:
            parts.append(f"random effects {self.random} by {self.subject}")
        if self.structures:
            first, *fallbacks = self.structures
            otherwise = f" (or else {', then '.join(fallbacks)})" if fallbacks else ""
            kind = "covariance" if self.family == "normal" else "working correlation"
            parts.append(f"{first} {kind}{otherwise} within {self.subject}")
        if self.known_variance is not None:
            parts.append(f"known variance {self.known_variance:g}")
        if self.variance == "by-arm":
            parts.append("all variances by arm" if parts else "a variance for each arm")
        return f"{self.formula}, with {' and '.join(parts)}" if parts else self.formula

    def estimand(self) -> str:
        """What the arm effects are.

        Returns
        -------
        str
            The estimand in words.

        Examples
        --------
        >>> from seqmixed import Model
        >>> Model("y ~ arm * t", "arm", "t", "id", compare_at=8).estimand()
        'means at t 8'
        """
        scale = {"binomial": "log odds", "poisson": "log rates"}.get(self.family)
        words = self.target.describe(bool(self.roles().covariates), scale)
        if self.time is None and self.mixed:
            return f"{words} over each subject's rows"
        return words

    def roles(self, data: Any = None) -> Roles:
        """The columns that the model uses.

        Parameters
        ----------
        data
            A frame. A name in the formula that it lacks may be a constant of the caller's.

        Returns
        -------
        Roles
            With ``outcomes``, ``covariates`` and all the ``predictors``.

        Examples
        --------
        >>> from seqmixed import Model
        >>> Model("y ~ arm + age", "arm").roles().predictors
        ['arm', 'age']
        """

        def is_column(name: str) -> bool:
            if name != "np" and name not in self.captured:
                return True
            return isinstance(data, pd.DataFrame) and bool(matching_columns(data, name))

        own = (self.arm, self.time, self.subject)
        right = dict.fromkeys([*self.right.names(), *self.random_side.names()])
        covariates = tuple(name for name in right if name not in own and is_column(name))
        outcomes = tuple(n for n in self.left.names() if n not in (*right, *own) and is_column(n))
        categorical = frozenset(self.right.categorical() | self.random_side.categorical())
        return Roles(
            outcomes,
            *own,
            covariates,
            categorical,
            visit_labels=(self.visits or ()) if self.labelled else None,
            ordered_visits=counts_lags(self.structures) or bool(self.right.calls("post_baseline")),
            exposure=self.exposure,
        )

    def read(self, data: pd.DataFrame, arms: Sequence[str] | None = None) -> Clean:
        """Check a frame, and keep the rows and columns that a fit would use.

        Parameters
        ----------
        data
            A frame with a row per measurement.
        arms
            The arms that it must hold, in their order; by default those that it has.

        Returns
        -------
        Clean
            The complete rows as ``frame``, by subject and time, with ``dropped`` and ``notes``.

        Examples
        --------
        >>> from seqmixed import Model, datasets
        >>> Model("weight ~ diet * day", "diet", "day", "chick").read(datasets.load("chicks")).arms
        ['control', 'protein10', 'protein20', 'protein40']
        """
        return in_fitting_order(clean(data, self.roles(data), arms))


def column_name(role: str, name: Any) -> str:
    """Return ``name`` if it can be that of a column."""
    if not isinstance(name, str) or not name.strip():
        raise SeqmixedError(f"{role} must be the name of a column, not {name!r}.")
    return name


def _one_or_several(values: tuple[Any, ...]) -> Any:
    return values[0] if len(values) == 1 else values


def _several(value: Any) -> tuple[Any, ...] | None:
    return value if value is None or isinstance(value, tuple) else (value,)


def _callers_names() -> dict[str, Any]:
    """The names in scope where a user called `Model`; none if the package itself did."""
    caller = inspect.currentframe()
    for _ in range(2):
        caller = caller.f_back if caller else None
    if not caller or caller.f_globals.get("__name__", "").startswith("seqmixed."):
        return {}
    return {**caller.f_globals, **caller.f_locals}


def _defined(scope: dict[str, Any]) -> set[str]:
    """The caller's functions and modules."""
    return {name for name, value in scope.items() if callable(value) or inspect.ismodule(value)}


def _random_side(random: Any, subject: str | None, scope: dict[str, Any]) -> Side:
    if random is None:
        return Side(())
    if isinstance(random, str) and "|" in random:
        raise SeqmixedError(
            f"random {random!r} is in lme4's notation. Write (day | id) as random='~ day', "
            "subject='id'."
        )
    left, right = parse("random", random)
    check_not_r("random", random, right, _defined(scope))
    if left.terms:
        raise SeqmixedError(f"random {random!r} takes nothing to the left of '~'.")
    if right.terms and subject is None:
        raise SeqmixedError("Random effects need subject, the column that identifies subjects.")
    return right
