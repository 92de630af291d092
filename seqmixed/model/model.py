"""The user's statement of a model: a formula and the roles of its columns."""

import inspect
import string
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqmixed import formulas
from seqmixed.errors import SeqmixedError, check_choice, check_number, check_numbers, listing
from seqmixed.model.allowed import check_allowed
from seqmixed.model.columns import fold, matching_columns
from seqmixed.model.fit import Fit, fit_rows, in_fitting_order
from seqmixed.model.formula import Side, parse, quote
from seqmixed.model.frame import Clean, Roles, clean
from seqmixed.model.namespace import capture
from seqmixed.notes import Note

_ARGUMENTS = ("formula", "arm", "time", "subject", "random", "window", "variance")


class Model:
    """A linear mixed model whose arm effects are slopes or, without ``time``, adjusted means.

    Parameters
    ----------
    formula
        A patsy formula. It may use ``np``, ``log``, ``exp``, ``sqrt`` and the caller's own
        functions. Backticks quote a column name with spaces.
    arm, time, subject
        Column names. ``time`` is the time since each subject's entry.
    random
        The random effects of each subject. With ``time`` and ``subject`` the default is a random
        level and slope; ``"~ 0"`` means none.
    window
        Two times. An arm's effect is its predicted change between them, per unit of time. A
        formula that is curved in time needs it.
    variance
        For a model without random effects: ``"pooled"``, ``"by-arm"``, or the known variance.

    Examples
    --------
    >>> from seqmixed import datasets
    >>> model = Model("weight ~ diet * day", arm="diet", time="day", subject="chick")
    >>> model.fit(datasets.load("chicks")).effects.round(2).tolist()
    [6.28, 8.61, 11.42, 9.53]
    """

    def __init__(
        self,
        formula: str,
        arm: str,
        time: str | None = None,
        subject: str | None = None,
        random: str | None = None,
        *,
        window: Sequence[float] | None = None,
        variance: str | float = "pooled",
    ) -> None:
        self.formula = formula
        self.left, self.right = parse("formula", formula)
        if len(self.left.terms) != 1 or not self.left.names():
            raise SeqmixedError(f"formula {formula!r} needs one outcome to the left of '~'.")
        self.arm = self._in_formula("arm", arm)
        self.time = None if time is None else self._in_formula("time", time)
        self.subject = None if subject is None else _column_name("subject", subject)
        if random is None and self.time and self.subject:
            random = f"~ {quote(self.time)}"
        self.random, self.random_side = random, _random_side(random, self.subject)
        self.window = None if window is None else check_numbers("window", window)
        self.variance = (
            check_choice("variance", variance, ("pooled", "by-arm"))
            if isinstance(variance, str)
            else check_number("variance", variance, 0)
        )
        self._check()
        self.faults: tuple[Note, ...] = ()
        frame = inspect.currentframe()
        caller = frame.f_back if frame else None
        inside = not caller or caller.f_globals.get("__name__", "").startswith("seqmixed.")
        scope = {} if inside or not caller else {**caller.f_globals, **caller.f_locals}
        self.captured = capture((self.left, self.right, self.random_side), scope)

    def _in_formula(self, role: str, name: Any) -> str:
        """The formula's own spelling of a role's column."""
        names = self.right.names()
        same = [n for n in names if n == _column_name(role, name)]
        same = same or [n for n in names if fold(n) == fold(name)]
        if not same:
            raise SeqmixedError(
                f"The {role} column {name!r} is not on the right of the formula {self.formula!r}, "
                f"which uses {listing(map(repr, names)) or 'no column'}. Add it, or correct {role}."
            )
        return same[0]

    def _check(self) -> None:
        roles = [name for name in (self.arm, self.time, self.subject) if name is not None]
        if len(set(map(fold, roles))) < len(roles):
            raise SeqmixedError(f"arm, time and subject must be different columns, not {roles}.")
        if set(self.left.names()) <= {*self.right.names(), *self.random_side.names(), *roles}:
            raise SeqmixedError(f"The outcome of {self.formula!r} is also a predictor. Remove it.")
        if self.window and (not self.time or len(self.window) != 2 or np.diff(self.window) <= 0):
            raise SeqmixedError(
                f"window must be two rising times, in a model with time, not {self.window}."
            )
        if self.mixed and self.variance != "pooled":
            raise SeqmixedError(
                "variance applies to models without random effects. For a spread that differs by "
                "arm, put the arm in random; for known components, see simulate(known_variances=)."
            )

    @classmethod
    def from_template(cls, template: str, **arguments: Any) -> "Model":
        """A model from a template in `seqmixed.formulas`, filled with column names.

        Every template takes ``outcome`` and ``arm``; growth curves take ``time`` and ``subject``,
        and ``"ancova"`` a ``covariate``. Other arguments go to `Model`.

        Examples
        --------
        >>> Model.from_template("ancova", outcome="y", arm="group", covariate="y0").formula
        'y ~ group + y0'
        """
        texts = {key: text for key, text in formulas.load(template).items() if key != "about"}
        fields = [name for _, name, _, _ in string.Formatter().parse(texts["formula"]) if name]
        needed = dict.fromkeys(fields + ["subject"] * ("random" in texts))
        if absent := [name for name in needed if name not in arguments]:
            raise SeqmixedError(f"The template {template!r} needs the column {listing(absent)}.")
        for name in arguments:
            check_choice("A template's argument", name, [*needed, *_ARGUMENTS[1:]])
        quoted = {name: quote(_column_name(name, arguments[name])) for name in needed}
        options = {name: value for name, value in arguments.items() if name in _ARGUMENTS}
        filled: dict[str, Any] = {key: text.format(**quoted) for key, text in texts.items()}
        return cls(**(filled | options))

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Model":
        """A model from a file's settings. Its formulas must keep to the allowed list."""
        if not isinstance(settings, Mapping):
            raise SeqmixedError(f"model must be a table of settings, not {settings!r}.")
        if "template" in settings:
            model = cls.from_template(**settings)
        else:
            for name in settings:
                check_choice("A key of the model", name, [*_ARGUMENTS, "template"])
            if absent := [name for name in _ARGUMENTS[:2] if name not in settings]:
                raise SeqmixedError(f"The model needs {' and '.join(absent)}, or a template.")
            model = cls(**settings)
        check_allowed("formula", model.formula)
        if model.random is not None:
            check_allowed("random", model.random)
        return model

    def to_dict(self) -> dict[str, Any]:
        """The settings, as `from_dict` takes them."""
        settings = {name: getattr(self, name) for name in _ARGUMENTS}
        settings["window"] = list(self.window) if self.window else None
        return {name: value for name, value in settings.items() if value is not None}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self.formula)

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"

    @property
    def mixed(self) -> bool:
        """Whether the model has random effects."""
        return bool(self.random_side.terms)

    @property
    def known_variance(self) -> float | None:
        """The residual variance, if it is known."""
        return None if isinstance(self.variance, str) else self.variance

    def describe(self) -> str:
        """The model in words."""
        if self.mixed:
            return f"{self.formula}, with random effects {self.random} by {self.subject}"
        if self.known_variance is not None:
            return f"{self.formula}, with known variance {self.known_variance:g}"
        return self.formula + (
            ", with a variance for each arm" if self.variance == "by-arm" else ""
        )

    def estimand(self) -> str:
        """What the arm effects are, in words."""
        if self.time is None:
            return "adjusted means" if self.roles().covariates else "means"
        span = " from {:g} to {:g}".format(*self.window) if self.window else ""
        return f"slopes per unit of {self.time}{span}"

    def roles(self, data: Any = None) -> Roles:
        """The columns used. A name that ``data`` lack may be a constant of the caller's."""

        def is_column(name: str) -> bool:
            present = isinstance(data, pd.DataFrame) and matching_columns(data, name)
            return name != "np" and name not in self.captured or bool(present)

        own = (self.arm, self.time, self.subject)
        right = dict.fromkeys([*self.right.names(), *self.random_side.names()])
        covariates = tuple(name for name in right if name not in own and is_column(name))
        outcomes = tuple(
            name for name in self.left.names() if name not in right and is_column(name)
        )
        categorical = frozenset(self.right.categorical() | self.random_side.categorical())
        return Roles(outcomes, *own, covariates, categorical)

    def read(self, data: pd.DataFrame, arms: Sequence[str] | None = None) -> Clean:
        """The checked, complete rows of ``data``, in the order in which they are fitted."""
        return in_fitting_order(clean(data, self.roles(data), arms))

    def fit(self, data: pd.DataFrame) -> Fit:
        """Fit by REML to a frame with one row per measurement. The frame is not changed."""
        rows = self.read(data)
        size = len(rows.frame)
        return fit_rows(self, rows, rows.frame[rows.roles.predictors], np.arange(size), size)[0]


def _column_name(role: str, name: Any) -> str:
    if not isinstance(name, str) or not name.strip():
        raise SeqmixedError(f"{role} must be the name of a column, not {name!r}.")
    return name


def _random_side(random: Any, subject: str | None) -> Side:
    if random is None:
        return Side(())
    if isinstance(random, str) and "|" in random:
        raise SeqmixedError(
            f"random {random!r} is in lme4's notation. Write (day | id) as random='~ day', "
            "subject='id'."
        )
    left, right = parse("random", random)
    if left.terms:
        raise SeqmixedError(f"random {random!r} takes nothing to the left of '~'.")
    if right.terms and subject is None:
        raise SeqmixedError("Random effects need subject, the column that identifies subjects.")
    return right
