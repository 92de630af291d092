"""The arguments of a scenario, checked, and what follows from them alone."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_choice, check_count, check_flag, check_number
from seqmixed.model.columns import fold
from seqmixed.model.discrete import DiscreteTruth
from seqmixed.model.families import FamilyName, link_of
from seqmixed.model.planned import (
    ByArm,
    Dropout,
    PlannedDesign,
    by_arm,
    check_by_arm,
    check_each_arm,
    each_arm,
    is_list,
)
from seqmixed.model.specification import column_name
from seqmixed.model.truth import Truth, check_cov_re
from seqmixed.monitor.allocation import apportion
from seqmixed.planning.entry import accrual_dates, check_accrual, check_entry
from seqmixed.planning.families import check_family
from seqmixed.planning.variances import (
    HUGE,
    CorrelationStructure,
    check_by_visit,
    check_correlation,
    check_matrix,
    correlation_matrix,
    has_lists,
)
from seqmixed.result import Array

_BY_ARM = (
    *("subjects", "ratio", "intercepts", "dropout", "dispersion"),
    *("cov_re", "scale", "sd", "correlation", "covariance"),
)


@dataclass(frozen=True, repr=False)
class Assumptions:
    """The arguments of a `Scenario`, which documents them."""

    slopes: Mapping[Any, float] | None = None
    subjects: ByArm = 50
    visits: Sequence[float] | None = None
    cov_re: Any = None
    scale: ByArm = 1.0
    _: KW_ONLY
    means: Mapping[Any, float | Sequence[float]] | None = None
    intercepts: ByArm = 0.0
    covariance: Any = None
    sd: Any = None
    correlation: Any = None
    structure: CorrelationStructure | None = None
    baseline: str | None = None
    change: bool | None = None
    covariates: Mapping[str, float] | None = None
    ratio: Mapping[Any, float] | Sequence[float] | None = None
    entry: float | Mapping[Any, float] | None = None
    accrual: float | Mapping[Any, float] | None = None
    dropout: Dropout = 0.0
    dropout_odds: float = 1.0
    missed: float = 0.0
    family: FamilyName | None = None
    exposure: float | Sequence[float] | None = None
    dispersion: ByArm = 0.0
    skewness: float = 0.0

    def __post_init__(self) -> None:
        for check in (
            _check_means,
            _check_subjects,
            _check_variances,
            _check_covariates,
            _check_family,
        ):
            for name, value in check(self).items():
                object.__setattr__(self, name, value)
        for name in _BY_ARM:
            each_arm(name, getattr(self, name), self.arms)
        if self.discrete:
            truth_of(self, self.arms)  # refuses correlations that the means do not allow

    @property
    def discrete(self) -> bool:
        """Whether its ``family`` makes the outcomes binary or counts."""
        return self.family not in (None, "normal")

    @property
    def repeated(self) -> bool:
        """Whether subjects have repeated measures."""
        return self.visits is not None

    @property
    def by_visit(self) -> bool:
        """Whether it has a mean for each visit."""
        return self.repeated and self.slopes is None

    @property
    def states_entry(self) -> bool:
        """Whether it says when the subjects enter, by ``entry`` or by ``accrual``."""
        return self.entry is not None or self.accrual is not None

    @property
    def has_calendar(self) -> bool:
        """Whether its looks are times, rather than shares or numbers of the subjects."""
        return self.repeated or self.states_entry

    @property
    def effects(self) -> Mapping[str, Any]:
        """The slopes or the means."""
        return self.slopes or self.means or {}

    @property
    def arms(self) -> tuple[str, ...]:
        """The arms, in their order."""
        return tuple(self.effects)

    @property
    def sizes(self) -> Any:
        """The subjects per arm, with any ``ratio`` applied: a number, or a dict by arm."""
        if self.ratio is None:
            return self.subjects
        ratio = by_arm("ratio", self.ratio, self.arms)
        sizes = np.ceil(ratio / ratio.min() * self.subjects - 1e-9).astype(int)
        return dict(zip(self.arms, sizes.tolist(), strict=True)) if np.ptp(sizes) else self.subjects

    @property
    def design(self) -> PlannedDesign:
        """Its subjects, visits and losses."""
        return PlannedDesign(self.sizes, self.visits or (0.0,), self.dropout, self.missed)

    def entry_times(self, subjects: int) -> Array:
        """When an arm's subjects enter.

        Parameters
        ----------
        subjects
            The arm's size.

        Returns
        -------
        numpy.ndarray
            Calendar times. Without repeated measures or an entry, they run evenly up to 1.

        Examples
        --------
        >>> from seqmixed import Scenario
        >>> Scenario(means={"a": 0, "b": 1}, subjects=4, accrual=2).entry_times(4).tolist()
        [1.0, 2.0, 3.0, 4.0]
        """
        shares = np.arange(1, subjects + 1) / subjects
        if isinstance(self.accrual, Mapping):
            everybody = by_arm("subjects", self.sizes, self.arms).sum()
            return accrual_dates(self.accrual, shares * everybody)
        if isinstance(self.entry, Mapping):
            waves = apportion(np.array([*self.entry.values()]), subjects)
            return np.repeat(list(self.entry), waves)
        if not self.has_calendar:
            return shares
        return np.linspace(0, self.entry or 0, subjects)


def truth_of(scenario: Assumptions, arms: Sequence[str]) -> Truth:
    """The distribution of the outcomes at every visit, with the arms in this order."""
    visits = np.array(scenario.visits or (0.0,))
    means = by_arm("The scenario", scenario.effects, arms).reshape(len(arms), -1)
    if scenario.slopes is not None:
        means = by_arm("intercepts", scenario.intercepts, arms)[:, None] + means * visits
    if scenario.discrete:
        return _discrete_truth(scenario, arms, visits, means)
    cov_re = by_arm("cov_re", scenario.cov_re or np.zeros((2, 2)), arms)
    if (cov_re == cov_re[0]).all():
        cov_re = cov_re[0]
    scale, errors = by_arm("scale", scenario.scale, arms), _errors(scenario, arms, visits)
    if errors is not None:
        scale = np.einsum("avv->av", errors).mean(axis=1)
    return Truth(visits, means, cov_re, scale, errors, scenario.skewness)


def _discrete_truth(
    scenario: Assumptions, arms: Sequence[str], visits: Array, means: Array
) -> DiscreteTruth:
    """``means`` is arms by visits, and from slopes it is on the link's scale already."""
    family, correlation = str(scenario.family), _errors(scenario, arms, visits)
    return DiscreteTruth.of(
        family,
        visits,
        predictor=means if scenario.means is None else link_of(family, means),
        offset=np.log(scenario.exposure or 1.0) * np.ones(len(visits)),
        dispersion=by_arm("dispersion", scenario.dispersion, arms),
        correlation=np.tile(np.eye(len(visits)), (len(arms), 1, 1))
        if correlation is None
        else correlation,
    )


def _errors(scenario: Assumptions, arms: Sequence[str], visits: Array) -> Array | None:
    """Arms by visits by visits; None for independent errors with the variance ``scale``."""
    if scenario.covariance is not None:
        return by_arm("covariance", scenario.covariance, arms)
    if scenario.sd is None and scenario.correlation is None:
        return None
    sd = np.sqrt(by_arm("scale", scenario.scale, arms))[:, None] * np.ones(len(visits))
    if scenario.sd is not None:
        sd = np.array([own * np.ones(len(visits)) for own in each_arm("sd", scenario.sd, arms)])
    values = each_arm("correlation", scenario.correlation or 0.0, arms)
    correlations = np.array([correlation_matrix(own, scenario.structure, visits) for own in values])
    return sd[:, :, None] * correlations * sd[:, None, :]


def _check_means(scenario: Assumptions) -> dict[str, Any]:
    if (scenario.slopes is None) == (scenario.means is None):
        raise SeqmixedError("A scenario needs slopes, or means, by arm; not both.")
    name = "means" if scenario.slopes is None else "slopes"
    given = getattr(scenario, name)
    if isinstance(given, pd.DataFrame):  # visits by arms, as from Fit.curves
        given = given.to_dict("list")
    arms = list(given.keys()) if isinstance(given, Mapping | pd.Series) else []
    if not 2 <= len(arms) <= limits.ARMS or len(set(map(fold, arms))) < len(arms):
        raise SeqmixedError(f"{name} must give a value for each of 2 to {limits.ARMS} arms.")
    visits = () if scenario.visits is None else PlannedDesign(1, scenario.visits).visits
    if name == "means" and not has_lists(given):
        _check_nothing_timed(scenario)
        return {name: check_by_arm(name, given, -HUGE, HUGE), "intercepts": 0.0}
    if len(visits) < 2:
        raise SeqmixedError(
            "A scenario with slopes, or with means by visit, needs at least two visits: the times "
            "since entry at which subjects are measured."
        )
    checked: dict[str, Any] = {
        "visits": visits,
        "intercepts": check_by_arm("intercepts", scenario.intercepts, -HUGE, HUGE),
    }
    if name == "slopes":
        return checked | {name: check_by_arm(name, given, -HUGE, HUGE)}
    if checked["intercepts"]:
        raise SeqmixedError("intercepts belong to a scenario with slopes. Add them to the means.")
    means = check_each_arm(name, given, partial(check_by_visit, visits=len(visits)))
    at_every_visit = {a: own if is_list(own) else (own,) * len(visits) for a, own in means.items()}
    return checked | {name: at_every_visit}


def _check_nothing_timed(scenario: Assumptions) -> None:
    absent = ("visits", "cov_re", "covariance", "correlation", "structure", "baseline")
    zero = ("intercepts", "dropout", "missed", "change")
    timed = [name for name in absent if getattr(scenario, name) is not None]
    timed += [name for name in zero if is_list(v := getattr(scenario, name)) or v]
    if timed:
        raise SeqmixedError(
            f"Arguments such as {timed[0]} belong to a scenario with slopes, or with a list of "
            "means by visit for each arm."
        )


def _check_subjects(scenario: Assumptions) -> dict[str, Any]:
    visits = scenario.visits or (0.0,)
    design = PlannedDesign(scenario.subjects, visits, scenario.dropout, scenario.missed)
    odds = check_number("dropout_odds", scenario.dropout_odds, 0.001, 1000, closed=True)
    if odds != 1 and design.retention(scenario.arms).min() == 1:
        raise SeqmixedError("dropout_odds says who leaves, so it needs dropout, the share who do.")
    if scenario.entry is not None and scenario.accrual is not None:
        raise SeqmixedError("Give entry, the times of entry, or accrual, its rate; not both.")
    return {
        "subjects": check_each_arm("subjects", design.subjects, partial(check_count, low=2)),
        "ratio": _check_ratio(scenario, design.subjects),
        "entry": check_entry(scenario.entry),
        "accrual": check_accrual(scenario.accrual),
        "dropout": design.dropout,
        "dropout_odds": odds,
        "missed": design.missed,
    }


def _check_ratio(scenario: Assumptions, subjects: ByArm) -> dict[str, float] | None:
    ratio: Any = scenario.ratio
    if ratio is None:
        return None
    if is_list(ratio) and not isinstance(ratio, pd.Series) and len(ratio) == len(scenario.arms):
        ratio = dict(zip(scenario.arms, ratio, strict=True))
    if not isinstance(ratio, Mapping | pd.Series) or isinstance(subjects, Mapping):
        raise SeqmixedError(
            "ratio needs a number for each arm, such as {'placebo': 1, 'drug': 2}, and one number "
            "as subjects: the size of the smallest arm."
        )
    checked: dict[str, float] = check_by_arm("ratio", ratio, 0, 1e6)
    shares = by_arm("ratio", checked, scenario.arms)
    if subjects * shares.max() / shares.min() > limits.SUBJECTS:
        raise SeqmixedError(f"This ratio gives an arm more than {limits.SUBJECTS:,} subjects.")
    return checked


def _check_variances(scenario: Assumptions) -> dict[str, Any]:
    visits, structure = np.array(scenario.visits or (0.0,)), scenario.structure
    if structure is not None:
        check_choice("structure", structure, get_args(CorrelationStructure))
    checks: dict[str, Any] = {
        "cov_re": lambda _, value: check_cov_re(value),
        "scale": partial(check_number, low=0, high=HUGE),
        "sd": partial(check_by_visit, visits=len(visits), low=0),
        "covariance": partial(check_matrix, visits=len(visits)),
        "correlation": partial(check_correlation, structure=structure, visits=visits),
    }
    checked = {
        name: check_each_arm(name, getattr(scenario, name), check)
        for name, check in checks.items()
        if name == "scale" or getattr(scenario, name) is not None
    }
    given = {name for name, value in checked.items() if name != "scale" or value != 1}
    if len(given & {"scale", "sd", "covariance"}) > 1 or {"covariance", "correlation"} <= given:
        raise SeqmixedError(
            "State the errors once: by covariance alone, or by one of sd and scale, with a "
            "correlation if they have one."
        )
    if structure is not None and "correlation" not in given:
        raise SeqmixedError(f"structure={structure!r} needs its correlation.")
    if scenario.repeated and not given & {"cov_re", "covariance", "correlation"}:
        raise SeqmixedError(
            "A scenario with at least two visits must say how they are related. Give their "
            "covariance, a correlation, or cov_re: the covariance of a subject's level and slope, "
            "or 0 if subjects do not differ."
        )
    return checked


def _check_family(scenario: Assumptions) -> dict[str, Any]:
    return check_family(vars(scenario))


def _check_covariates(scenario: Assumptions) -> dict[str, Any]:
    checked: dict[str, Any] = {}
    if scenario.covariates is not None:
        if not isinstance(scenario.covariates, Mapping | pd.Series):
            raise SeqmixedError("covariates must be {name: coefficient}.")
        checked["covariates"] = check_by_arm("covariates", scenario.covariates, -HUGE, HUGE)
    if scenario.change is not None:
        checked["change"] = check_flag("change", scenario.change)
    if scenario.baseline is not None:
        name = column_name("baseline", scenario.baseline)
        if fold(name) in map(fold, checked.get("covariates", ())):
            raise SeqmixedError(
                f"The effect of the baseline {name!r} follows from the covariance of the visits. "
                "Take it out of covariates."
            )
    return checked
