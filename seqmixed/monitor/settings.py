"""The settings of a plan, and what follows from them alone. `Plan` checks and explains them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias, cast

from seqmixed.boundary.shapes import Shape
from seqmixed.boundary.spending import Spending, SpendingLike
from seqmixed.errors import SeqmixedError, sign_of
from seqmixed.model.model import Model
from seqmixed.model.planned import PlannedDesign
from seqmixed.monitor.export.recipe import Recipe
from seqmixed.result import Numbers

Better: TypeAlias = Literal["higher", "lower"]
Timing: TypeAlias = Literal["observations", "information", "subjects", "calendar", "completers"]
Procedure: TypeAlias = Literal[
    "stepdown", "stop", "conditional", "recycle", "directional", "bonferroni", "combination"
]
Inference: TypeAlias = Literal[
    "kenward-roger", "normal", "multivariate-t", "satterthwaite", "robust", "score"
]
Statistic: TypeAlias = Literal["cumulative", "increment"]

LABELS = ("title", "protocol", "outcome_label", "units", "confidentiality")  # text for reports
COUNTED = ("observations", "subjects", "completers")  # the timings that count
CALLABLE = "callable"  # what a record holds in place of a user's spending function


class _Unstated(str):
    """A default, which can be told from the same word given by a user."""


UNSTATED_TIMING = _Unstated("observations")  # a model's template may choose another


@dataclass(frozen=True, repr=False)
class PlanSettings:
    """The arguments of a `Plan`, which documents them."""

    model: Model | None = None
    _: KW_ONLY
    control: Any = None
    contrasts: Any = "control"
    alpha: float = 0.05
    sides: int = 2
    better: Better | None = None
    margin: float = 0.0
    spending: SpendingLike | None = None
    shape: str | None = None
    fractions: Numbers | None = None
    calibrate: bool = False
    timing: Timing = cast(Timing, UNSTATED_TIMING)
    total: Any = None
    start: Any = None
    procedure: Procedure = "stepdown"
    later_levels: Numbers | None = None
    inference: Inference = "kenward-roger"
    futility: Any = None
    subsets: Sequence[Sequence[str]] | None = None
    arms: Sequence[Any] | None = None
    shares: Mapping[Any, float] | None = None
    allocation: Any = None
    statistic: Statistic = "cumulative"
    data: Mapping[str, Any] | None = None
    harm: float | None = None
    harm_spending: str | Sequence[float] | None = None
    effect: float | None = None
    title: str | None = None
    protocol: str | None = None
    outcome_label: str | None = None
    units: str | None = None
    confidentiality: str | None = None

    @property
    def form(self) -> Shape | None:
        """The shape, parsed."""
        return None if self.shape is None else Shape.parse(self.shape)

    @property
    def recalibrated(self) -> bool:
        """Whether the shape is fitted to the actual information at each look."""
        return self.form is not None and self.form.recalibrated

    @property
    def binding(self) -> bool:
        """Whether the boundaries count on the trial stopping at a lower bound."""
        return self.recalibrated or (self.futility is not None and self.futility.binding)

    @property
    def favours_arms(self) -> bool:
        """Whether the allocation rule gives more subjects to the arms that do better."""
        return self.allocation is not None and self.allocation.rule != "pairwise"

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
    def last_visit(self) -> Any:
        """The visit that makes a subject a completer: the estimand's last, or else the design's."""
        if self.model is None or self.model.time is None:
            return None
        model, planned = self.model, self.design.visits if self.design else None
        visits = model.target.visits or model.visits or planned or (None,)
        return visits[-1] if model.labelled else max(visits)

    @property
    def robust(self) -> bool:
        """Whether its variances come from the sandwich."""
        return self.inference in ("robust", "score")

    @property
    def tests_the_estimate(self) -> bool:
        """Whether a statistic is the estimate from all the data, over its standard error."""
        on_new_data = self.statistic == "increment" or self.procedure == "combination"
        return not (on_new_data or self.contrasts == "omnibus" or self.inference == "score")

    @property
    def independent_increments(self) -> bool:
        """Whether what a look adds to an estimate is independent of the earlier looks'."""
        return not self.robust

    @property
    def recipe(self) -> Recipe:
        """The data, parsed."""
        return Recipe.from_dict(self.data or {})

    @property
    def sign(self) -> int:
        """1 if higher is better, -1 if lower is."""
        return sign_of(self.better or "higher")

    def spending_function(self) -> Spending:
        """The spending function of a plan without a shape.

        Returns
        -------
        Spending
            Its ``levels(fractions)`` gives the cumulative alpha at a series of looks.

        Examples
        --------
        >>> from seqmixed import Plan
        >>> Plan(control="c", spending="power(2)").spending_function().levels([0.5, 1]).tolist()
        [0.0125, 0.05]
        """
        if self.spending == CALLABLE:
            return Spending(CALLABLE, self.alpha, self.sides)
        sides = 1 if self.contrasts == "omnibus" else self.sides
        return Spending.parse(self.spending or "obf", self.alpha, sides)

    def harm_function(self) -> Spending:
        """The spending function of the harm boundary, which the plan must have.

        Returns
        -------
        Spending
            Its ``levels(fractions)`` gives the cumulative level at a series of looks.

        Examples
        --------
        >>> from seqmixed import Plan
        >>> plan = Plan(control="c", sides=1, harm=0.1, harm_spending="power(1)")
        >>> plan.harm_function().levels([0.5, 1]).tolist()
        [0.05, 0.1]
        """
        if self.harm is None:
            raise SeqmixedError("The plan has no harm boundary. Give it harm, that test's level.")
        return Spending.parse(self.harm_spending or "pocock", self.harm)

    def check_looks(self, looks: int) -> None:
        """Refuse more looks than a shape, or a list of levels, provides for.

        Parameters
        ----------
        looks
            The number of looks that are to be made.

        Examples
        --------
        >>> from seqmixed import Plan
        >>> Plan(control="c", shape="pocock", fractions=[0.5, 1]).check_looks(2)
        """
        if self.procedure == "combination" and looks != len(self.fractions or ()):
            raise SeqmixedError(
                f"The combination procedure makes one look for each of its fractions, so "
                f"{len(self.fractions or ())} and not {looks}. Make the two agree."
            )
        planned = self.fractions if self.shape else self.spending_function().listed
        if not planned:
            return
        # A list of levels that stops short of alpha leaves the rest to one more look.
        spare = 1 if not self.shape and planned[-1] < self.alpha else 0
        if looks > len(planned) + spare:
            raise SeqmixedError(
                f"The plan sets levels for {len(planned)} looks, not {looks}. Make the two agree, "
                "or plan with a spending function, which serves any number."
            )
