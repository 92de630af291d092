"""What a planned trial is assumed to be like."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from seqmixed import limits
from seqmixed.errors import (
    SeqmixedError,
    check_choice,
    check_count,
    check_number,
    check_seed,
    listing,
)
from seqmixed.model.columns import fold, match
from seqmixed.model.estimand import Estimand
from seqmixed.model.fit import Fit
from seqmixed.model.formula import column_of, quote
from seqmixed.model.frame import Roles
from seqmixed.model.model import Model
from seqmixed.model.planned import ByArm, PlannedDesign, by_arm, check_by_arm
from seqmixed.model.specification import Specification
from seqmixed.model.truth import Truth, check_cov_re
from seqmixed.monitor.allocation import apportion
from seqmixed.planning.subjects import PlannedSubjects
from seqmixed.result import Array, Summary

_HUGE = 1e100


@dataclass(frozen=True, repr=False)
class Scenario:
    """The truth to plan for: straight lines by arm, or means without repeated measures.

    Parameters
    ----------
    slopes
        Each arm's true change per unit of time.
    subjects
        Per arm: one number, or one for each arm.
    visits
        Times since entry.
    cov_re
        The covariance of a subject's level and slope, or the variance of the level alone.
    scale
        The residual variance; it may differ by arm.
    means
        In place of ``slopes`` and ``visits``, each arm's mean.
    intercepts
        Each arm's level at time zero.
    entry
        When subjects enter: all at time 0 by default, evenly up to a given time, or in waves as
        ``{time: share}``.
    dropout
        The share who have left by the last visit, at a constant hazard; it may differ by arm.
    missed
        The probability of missing each visit after the first.
    covariates
        ``{name: coefficient}`` for baseline covariates. Each is standard normal, or 0 or 1 if
        the model wraps it in ``C()``. A model's covariate that is not listed has no effect.

    Examples
    --------
    >>> scenario = Scenario({"control": 1, "drug": 1.4}, subjects=5, visits=range(4), cov_re=1)
    >>> scenario.generate(seed=1).shape
    (40, 6)
    """

    slopes: Mapping[Any, float] | None = None
    subjects: ByArm = 50
    visits: Sequence[float] | None = None
    cov_re: Any = None
    scale: ByArm = 1.0
    _: KW_ONLY
    means: Mapping[Any, float] | None = None
    intercepts: ByArm = 0.0
    entry: float | Mapping[Any, float] | None = None
    dropout: ByArm = 0.0
    missed: float = 0.0
    covariates: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if (self.slopes is None) == (self.means is None):
            raise SeqmixedError("A scenario needs slopes, or means, by arm; not both.")
        name = "slopes" if self.repeated else "means"
        effects = check_by_arm(name, getattr(self, name), -_HUGE, _HUGE)
        distinct = len(set(map(fold, effects))) if isinstance(effects, dict) else 0
        if not 2 <= distinct <= limits.ARMS or distinct < len(getattr(self, name)):
            raise SeqmixedError(f"{name} must give a value for each of 2 to {limits.ARMS} arms.")
        timed = (self.visits, self.cov_re)
        if not self.repeated and (
            any(x is not None for x in timed) or self.dropout or self.missed or self.intercepts
        ):
            raise SeqmixedError(
                "visits, cov_re, intercepts, dropout and missed belong to a scenario with slopes."
            )
        design = self.design
        if self.repeated and (len(design.visits) < 2 or self.cov_re is None):
            raise SeqmixedError(
                "A scenario with slopes needs at least two visits, and cov_re: the covariance of "
                "a subject's level and slope, or 0 if subjects do not differ."
            )
        checked = {
            name: effects,
            "subjects": _whole(design.subjects),
            "visits": design.visits if self.repeated else None,
            "cov_re": check_cov_re(self.cov_re) if self.repeated else None,
            "scale": check_by_arm("scale", self.scale, 0, _HUGE),
            "intercepts": check_by_arm("intercepts", self.intercepts, -_HUGE, _HUGE),
            "entry": _entry(self.entry),
            "dropout": design.dropout,
            "missed": design.missed,
            "covariates": self.covariates
            and check_by_arm("covariates", self.covariates, -_HUGE, _HUGE),
        }
        for key, value in checked.items():
            object.__setattr__(self, key, value)
        if isinstance(self.covariates, float):
            raise SeqmixedError("covariates must be {name: coefficient}.")
        for key in ("subjects", "scale", "intercepts", "dropout"):
            by_arm(key, getattr(self, key), self.arms)

    @classmethod
    def from_fit(cls, fit: Fit, **changes: Any) -> "Scenario":
        """A scenario with a pilot fit's effects, variances, sizes and visits.

        Any argument of `Scenario` replaces the pilot's value.
        """
        model, arms = fit.model, list(map(str, fit.effects.index))
        scale = fit.scale if isinstance(fit.scale, float) else fit.scale.to_dict()
        subjects = dict(zip(arms, fit.counts()["subjects"], strict=True))
        found: dict[str, Any] = {"subjects": subjects, "scale": scale}
        allowed = ["Intercept", quote(model.time)] if model.time else []
        if not set(fit.cov_re.index) <= set(allowed) or not _straight(model):
            raise SeqmixedError(
                "A scenario has straight lines with a random level and slope at most. Fit the "
                "pilot with such a model, or write the Scenario yourself."
            )
        if model.time is None:
            return cls(**(found | {"means": fit.effects.to_dict()} | changes))
        arm, time = fit.data[model.arm].cat.codes.to_numpy(), fit.data[model.time].to_numpy()
        start = fit.residuals()["mean"].to_numpy() - fit.effects.to_numpy()[arm] * time
        visits = np.unique(time)
        if "visits" not in changes and 2 * len(visits) > len(time):
            raise SeqmixedError("The pilot's times are irregular, so give the planned visits.")
        found |= {
            "slopes": fit.effects.to_dict(),
            "intercepts": dict(zip(arms, np.bincount(arm, start) / np.bincount(arm), strict=True)),
            "visits": visits,
            "cov_re": fit.cov_re.reindex(index=allowed, columns=allowed, fill_value=0.0).to_numpy(),
        }
        if "slopes" in changes and set(map(fold, changes["slopes"])) != set(map(fold, arms)):
            found |= {
                "intercepts": float(start.mean()),
                "subjects": round(np.mean([*subjects.values()])),
            }
        return cls(**(found | changes))

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Scenario":
        """A scenario from a file's settings. Unknown keys are refused."""
        for name in settings:
            check_choice("A key of the scenario", name, [field.name for field in fields(cls)])
        return cls(**settings)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some arguments changed."""
        return replace(self, **changes)

    @property
    def repeated(self) -> bool:
        """Whether subjects have repeated measures."""
        return self.slopes is not None

    @property
    def effects(self) -> Mapping[str, float]:
        """The slopes or the means."""
        return self.slopes or self.means or {}

    @property
    def arms(self) -> tuple[str, ...]:
        """The arms, in their order."""
        return tuple(self.effects)

    @property
    def design(self) -> PlannedDesign:
        """Its subjects, visits and losses."""
        visits = (0.0,) if self.visits is None else self.visits
        return PlannedDesign(self.subjects, visits, self.dropout, self.missed)

    def entry_times(self, subjects: int) -> Array:
        """When an arm's subjects enter. Without repeated measures, in turn up to time 1."""
        if isinstance(self.entry, Mapping):
            return np.repeat(
                list(self.entry), apportion(np.array([*self.entry.values()]), subjects)
            )
        if self.entry is None and not self.repeated:
            return np.arange(1, subjects + 1) / subjects
        return np.linspace(0, self.entry or 0, subjects)

    def _truth(self, arms: Sequence[str]) -> Truth:
        visits = np.array(self.design.visits)
        effects = by_arm("The scenario", self.effects, arms)
        growth = np.outer(effects, visits if self.repeated else np.ones(1))
        means = by_arm("intercepts", self.intercepts, arms)[:, None] + growth
        cov_re = np.array(self.cov_re or np.zeros((2, 2)))
        return Truth(visits, means, cov_re, by_arm("scale", self.scale, arms))

    def _planned_subjects(self, arms: Sequence[str], model: Model | None) -> PlannedSubjects:
        given, time = self.covariates or {}, "time" if self.repeated else None
        roles = model.roles() if model else Roles(("y",), "arm", time, "subject", tuple(given))
        if self.repeated != (roles.time is not None) or (model and model.mixed and not time):
            raise SeqmixedError(
                "A model with a time column needs a scenario with slopes, and one without "
                "time or random effects needs a scenario with means."
            )
        if model and model.labelled:
            raise SeqmixedError("Planning needs a model whose visits are times, and not labels.")
        known = {match("covariate in the model", n, roles.covariates): b for n, b in given.items()}
        sizes = by_arm("subjects", self.subjects, arms).astype(int)
        estimand = model.target if model else Estimand(time)
        intercepts = by_arm("intercepts", self.intercepts, arms)
        return PlannedSubjects(
            arms=tuple(arms),
            design=self.design,
            truth=self._truth(arms),
            effects=estimand.of_lines(intercepts, by_arm("The scenario", self.effects, arms)),
            arm=np.repeat(np.arange(len(arms)), sizes),
            entry=np.concatenate([self.entry_times(size) for size in sizes]),
            roles=roles,
            coefficients=np.array([known.get(name, 0.0) for name in roles.covariates]),
            plain_outcome=model is None or column_of(model.left.trees()[0]) is not None,
        )

    def generate(self, seed: int | None = None, model: Model | None = None) -> pd.DataFrame:
        """One trial's data, with the column names of ``model``.

        Without a model they are ``subject``, ``arm``, ``time`` and ``y``. The columns ``entry``
        and ``date`` hold the calendar time of each subject's entry and of each row.
        """
        planned = self._planned_subjects(self.arms, model)
        rng = np.random.default_rng(check_seed(seed))
        draws = planned.draw(rng, 1)
        return planned.frame(draws, planned.arm, planned.attended(draws, planned.arm[None])[0])

    def summary(self) -> Summary:
        """The scenario in words."""

        def each(value: Any) -> str:
            if isinstance(value, Mapping):
                return listing((f"{arm} {number:g}" for arm, number in value.items()), 20)
            return f"{value:g}"

        parts = [
            f"true {'slopes' if self.repeated else 'means'} {each(self.effects)}",
            f"subjects per arm {each(self.subjects)}",
            f"residual variance {each(self.scale)}",
        ]
        if self.visits is not None:
            (level, both), (_, slope) = self.cov_re
            parts.append(f"visits at {listing((f'{visit:g}' for visit in self.visits), 12)}")
            parts.append(f"variance of level {level:g} and of slope {slope:g}, covariance {both:g}")
        if isinstance(self.entry, Mapping):
            parts.append(f"entry in waves at {listing((f'{time:g}' for time in self.entry), 12)}")
        elif self.entry:
            parts.append(f"even entry up to time {self.entry:g}")
        for name in ("dropout", "missed", "covariates"):
            if value := getattr(self, name):
                parts.append(f"{name.replace('missed', 'missed visits')} {each(value)}")
        return Summary([f"Scenario: {'; '.join(parts)}."])

    def __repr__(self) -> str:
        return str(self.summary())


def _straight(model: Specification) -> bool:
    by_arm = model.mixed and model.variance == "by-arm"
    return not (model.target.visits or model.structures or by_arm)


def _whole(subjects: ByArm) -> Any:
    if isinstance(subjects, Mapping):
        return {arm: check_count(f"subjects of arm {arm!r}", n, 2) for arm, n in subjects.items()}
    return check_count("subjects", subjects, 2)


def _entry(entry: Any) -> Any:
    if not isinstance(entry, Mapping):
        return None if entry is None else check_number("entry", entry, 0, closed=True)
    try:
        times = [float(time) for time in entry]
    except (TypeError, ValueError):
        times = []
    if not times:
        raise SeqmixedError(f"entry in waves must be {{time: share}}, not {entry!r}.")
    shares = [check_number("A share of entry", share, 0, _HUGE) for share in entry.values()]
    times = [check_number("A time of entry", time, 0, closed=True) for time in times]
    return dict(sorted(zip(times, shares, strict=True)))
