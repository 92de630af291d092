"""The plan of a trial: everything that is fixed before the first look."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from seqmixed import limits
from seqmixed.boundary.boundaries import check_combination, check_level
from seqmixed.boundary.futility import Futility, as_futility
from seqmixed.boundary.schedule import check_fractions
from seqmixed.boundary.shapes import Shape
from seqmixed.boundary.spending import Spending, SpendingLike
from seqmixed.errors import (
    SeqmixedError,
    check_choice,
    check_flag,
    check_number,
    check_numbers,
    sign_of,
)
from seqmixed.model.columns import fold, label
from seqmixed.model.model import Model
from seqmixed.model.planned import PlannedDesign, check_by_arm
from seqmixed.monitor.allocation import Allocation, as_allocation
from seqmixed.monitor.contrasts import Family, as_list, build_family, check_contrasts
from seqmixed.monitor.timing import check_moment
from seqmixed.monitor.wording import INFERENCES, PROCEDURES, TIMINGS, describe_plan
from seqmixed.result import Summary

CALLABLE = "callable"  # what a record holds in place of a user's spending function


@dataclass(frozen=True, repr=False)
class Plan:
    """What is tested, at what level, and how that level is spent over the looks.

    Parameters
    ----------
    model
        The `Model`, or None if the looks bring estimates and standard errors from elsewhere.
    control
        The control arm. Differences are arm minus control.
    contrasts
        ``"control"``, ``"pairwise"``, ``"successive"``, ``"rest"``, ``"omnibus"``, a list such as
        ``["(low + high) / 2 - control"]``, or ``{name: {arm: weight}}``.
    alpha, sides
        The family-wise level over all looks and contrasts, and over both sides if ``sides`` is 2.
    better
        ``"higher"`` or ``"lower"``: the direction of benefit. One-sided plans assume higher.
    margin
        A one-sided plan's non-inferiority margin: how much worse still counts as no worse.
    spending
        ``"obf"`` (the default), ``"obf-total"``, ``"pocock"``, ``"power(s)"``, ``"hsd(g)"``,
        ``"remaining(s)"``, cumulative levels, or a function of the fraction.
    shape, fractions, calibrate
        A classical shape in place of ``spending``, and the planned looks; see `boundaries`.
    timing
        What a fraction counts: ``"observations"``, ``"information"``, ``"subjects"`` or
        ``"calendar"``.
    total
        The planned end over all arms: a number, a date, or a design such as
        ``{"subjects": 50, "visits": [0, 1, 2]}`` with subjects per arm.
    start
        The number or date from which calendar time runs.
    procedure
        What follows a rejection: ``"stepdown"``, ``"stop"``, ``"conditional"``, ``"recycle"``,
        ``"directional"`` or ``"bonferroni"``.
    later_levels
        Selects Cerutti's own conditional procedure, with a level to follow each rejection.
    inference
        ``"kenward-roger"``, ``"normal"`` or ``"multivariate-t"``.
    futility
        A `Futility`, or fixed non-binding z bounds.
    subsets
        The contrasts to test at each look, if they are fixed in advance.
    arms, shares
        The arms in their order, and their planned shares of the subjects. By default the first
        look's arms, with equal shares.
    allocation
        An `Allocation`, or the name of its rule.
    statistic
        ``"cumulative"``, or ``"increment"`` to test what each look adds, alone.

    Examples
    --------
    >>> model = Model("weight ~ diet * day", arm="diet", time="day", subject="chick")
    >>> Plan(model, control="control", total=600).procedure
    'stepdown'
    """

    model: Model | None = None
    _: KW_ONLY
    control: Any = None
    contrasts: Any = "control"
    alpha: float = 0.05
    sides: int = 2
    better: str | None = None
    margin: float = 0.0
    spending: SpendingLike | None = None
    shape: str | None = None
    fractions: Sequence[float] | None = None
    calibrate: bool = False
    timing: str = "observations"
    total: Any = None
    start: Any = None
    procedure: str = "stepdown"
    later_levels: Sequence[float] | None = None
    inference: str = "kenward-roger"
    futility: Any = None
    subsets: Sequence[Sequence[str]] | None = None
    arms: Sequence[Any] | None = None
    shares: Mapping[Any, float] | None = None
    allocation: Any = None
    statistic: str = "cumulative"

    def __post_init__(self) -> None:
        if self.model is not None and not isinstance(self.model, Model):
            raise SeqmixedError(f"model must be a seqmixed.Model or None, not {self.model!r}.")
        for name, value in self._tidied().items():
            object.__setattr__(self, name, value)
        check_choice("timing", self.timing, TIMINGS)
        check_choice("procedure", self.procedure, PROCEDURES)
        check_choice("inference", self.inference, INFERENCES)
        check_choice("statistic", self.statistic, ("cumulative", "increment"))
        for message, present in self._conflicts().items():
            if present:
                raise SeqmixedError(message)
        self._check_boundary(1)
        if self.shape is None:
            self.spending_function()
        if self.arms is not None:
            self.family(self.arms)

    def _tidied(self) -> dict[str, Any]:
        """Each argument checked on its own, in the form in which it is kept."""
        alpha, sides = check_level(self.alpha, self.sides)
        readers: dict[str, Any] = {
            "control": label,
            "better": lambda value: check_choice("better", value, ("higher", "lower")),
            "spending": _check_spending,
            "fractions": lambda value: tuple(check_fractions(value).tolist()),
            "total": self._check_total,
            "start": lambda value: check_moment("start", value),
            "later_levels": lambda value: check_numbers("later_levels", value, 0, 0.5),
            "futility": as_futility,
            "subsets": lambda value: tuple(
                tuple(map(str, as_list("subsets", names))) for names in as_list("subsets", value)
            ),
            "arms": _check_arms,
            "shares": lambda value: check_by_arm("shares", value, 0, 1e9),
            "allocation": as_allocation,
        }
        given = {n: read(v) for n, read in readers.items() if (v := getattr(self, n)) is not None}
        return given | {
            "alpha": alpha,
            "sides": sides,
            "contrasts": check_contrasts(self.contrasts),
            "margin": check_number("margin", self.margin, 0, closed=True),
            "calibrate": check_flag("calibrate", self.calibrate),
        }

    def _check_total(self, total: Any) -> Any:
        if isinstance(total, Mapping):
            return PlannedDesign.from_dict(total).to_dict()
        if self.timing == "calendar":
            return check_moment("total", total)
        return check_number("total", total, 0)

    def _conflicts(self) -> dict[str, Any]:
        omnibus, futility, design = self.contrasts == "omnibus", self.futility, self.design
        directed = futility or self.procedure == "directional"
        directed = directed or (self.allocation and self.allocation.rule != "pairwise")
        own_statistic = self.procedure == "conditional" or self.statistic == "increment"
        dated = isinstance(self.total, str), isinstance(self.start, str)
        return {
            "contrasts='control' needs control, the label of the control arm.": (
                self.contrasts == "control" and self.control is None
            ),
            "A margin needs a one-sided plan. Set sides=1.": self.margin and self.sides == 2,
            "An omnibus test has no side and ends the trial when it rejects. Leave out sides, "
            "procedure, subsets, statistic and multivariate-t inference.": omnibus
            and (
                self.sides == 1
                or self.procedure not in ("stepdown", "stop")
                or self.subsets
                or own_statistic
                or self.inference == "multivariate-t"
            ),
            "Futility, allocation and the directional procedure need a direction of benefit. Set "
            "better='higher' or 'lower'.": directed and self.sides == 2 and self.better is None,
            "A shape, and beta spending, need the planned fractions, ending at 1.": (
                (self.shape or (futility and futility.beta)) and self.fractions is None
            ),
            "The planned fractions must end at 1.": self.fractions and self.fractions[-1] != 1,
            "later_levels belong to procedure='conditional'.": (
                self.later_levels and self.procedure != "conditional"
            ),
            "statistic='increment' goes with the procedures 'stepdown' and 'stop'.": (
                self.statistic == "increment" and self.procedure not in ("stepdown", "stop")
            ),
            "Conditional power, binding futility, the SCPRT and consecutive rejections need the "
            "cumulative statistic, and a procedure other than 'conditional'.": own_statistic
            and (
                self.recalibrated or (futility and (futility.conditional_power or futility.binding))
            ),
            "start belongs to timing='calendar'.": self.start is not None
            and self.timing != "calendar",
            "Calendar time needs its end as total: a number or a date, not a design.": (
                self.timing == "calendar" and design
            ),
            "With calendar timing, give start and total both as dates or both as numbers.": (
                self.total is not None and dated[0] != dated[1]
            ),
            "Without a model there are no rows to count. Use timing='information' or 'calendar' "
            "with a number as total, or leave total out and give each look its fraction.": (
                self.model is None
                and self.total is not None
                and (design or self.timing in ("observations", "subjects"))
            ),
            "A total given as a design needs the visits, at least two.": (
                design and self.model and self.model.time and len(design.visits) < 2
            ),
            "The model has no time column, so its total takes no visits.": (
                design and self.model and not self.model.time and len(design.visits) > 1
            ),
            "shares must give a number for each arm.": isinstance(self.shares, float),
        }

    def _check_boundary(self, tests: int) -> None:
        omnibus = self.contrasts == "omnibus"
        check_combination(
            self.form, self.spending, self.futility, self.sides, tests, omnibus, self.calibrate
        )

    @property
    def form(self) -> Shape | None:
        """The shape, parsed."""
        return None if self.shape is None else Shape.parse(self.shape)

    @property
    def recalibrated(self) -> bool:
        """Whether the shape is fitted to the actual information at each look."""
        return self.form is not None and self.form.recalibrated

    @property
    def run(self) -> int:
        """The number of significant looks in a row that a rejection needs."""
        form = self.form
        return int(form.parameter) if form is not None and form.family == "consecutive" else 1

    @property
    def has_intervals(self) -> bool:
        """Whether its boundaries give repeated confidence intervals."""
        return self.contrasts != "omnibus" and self.run == 1

    @property
    def design(self) -> PlannedDesign | None:
        """The total, if it is a planned design."""
        return PlannedDesign(**self.total) if isinstance(self.total, Mapping) else None

    @property
    def sign(self) -> int:
        """1 if higher is better, -1 if lower is."""
        return sign_of(self.better or "higher")

    def spending_function(self) -> Spending:
        """The spending function of a plan without a shape."""
        if self.spending == CALLABLE:
            return Spending(CALLABLE, self.alpha, self.sides)
        sides = 1 if self.contrasts == "omnibus" else self.sides
        return Spending.parse(self.spending or "obf", self.alpha, sides)

    def family(self, arms: Sequence[str]) -> Family:
        """The plan's contrasts among these arms."""
        family = build_family(self.contrasts, arms, self.control)
        self._check_boundary(len(family.names))
        for names in self.subsets or ():
            family.select(names)
        if self.procedure == "directional" and family.treated is None:
            raise SeqmixedError("The directional procedure compares single arms with a control.")
        if self.later_levels and len(self.later_levels) < len(family.names) - 1:
            raise SeqmixedError(
                f"later_levels needs {len(family.names) - 1} levels: one to follow each rejection "
                "but the last."
            )
        if self.allocation is not None:
            self.allocation.check_arms(len(arms), family.control)
        return family

    def check_looks(self, looks: int) -> None:
        """Refuse more looks than a shape, or a list of levels, provides for."""
        planned = self.fractions if self.shape else self.spending_function().listed
        if planned and looks > len(planned) + (not self.shape and planned[-1] < self.alpha):
            raise SeqmixedError(
                f"The plan sets levels for {len(planned)} looks, not {looks}. Make the two agree, "
                "or plan with a spending function, which serves any number."
            )

    def replace(self, **changes: Any) -> "Plan":
        """A copy with some arguments changed."""
        return replace(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain data, as plan files and records hold them."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: _plain(value) for name, value in settings.items() if value is not None}

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Plan":
        """A plan from a file's settings. Unknown keys and unsafe formulas are refused."""
        given = dict(settings)
        _check_keys("the plan", given, cls)
        if "model" in given:
            given["model"] = Model.from_dict(given["model"])
        for name, kind in (("futility", Futility), ("allocation", Allocation)):
            if isinstance(given.get(name), Mapping):
                _check_keys(name, given[name], kind)
                given[name] = kind(**given[name])
        return cls(**given)

    def summary(self) -> Summary:
        """The plan in words."""
        return Summary([describe_plan(self, self.family(self.arms) if self.arms else None)])

    def __repr__(self) -> str:
        return str(self.summary())


def _check_keys(where: str, settings: Mapping[str, Any], kind: Any) -> None:
    for name in settings:
        check_choice(f"A key of {where}", name, [field.name for field in fields(kind)])


def _check_spending(spending: Any) -> Any:
    if isinstance(spending, str) and spending or callable(spending):
        return spending
    return check_numbers("spending", spending)


def _check_arms(arms: Any) -> tuple[str, ...]:
    labels = tuple(map(label, as_list("arms", arms)))
    if not 2 <= len(set(map(fold, labels))) == len(labels) <= limits.ARMS or "" in labels:
        raise SeqmixedError(f"arms must be 2 to {limits.ARMS} different labels, not {arms!r}.")
    return labels


def _plain(value: Any) -> Any:
    if isinstance(value, Model):
        return value.to_dict()
    if isinstance(value, Futility | Allocation):
        value = {name: part for name, part in asdict(value).items() if part is not None}
    if isinstance(value, Mapping):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, tuple | list | np.ndarray):
        return [_plain(part) for part in value]
    return CALLABLE if callable(value) else value
