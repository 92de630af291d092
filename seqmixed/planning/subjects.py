"""A scenario's subjects: who enters when, and what is measured on them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.model.columns import match
from seqmixed.model.draw import Draws, draw
from seqmixed.model.formula import column_of
from seqmixed.model.frame import Roles
from seqmixed.model.model import Model
from seqmixed.model.planned import by_arm
from seqmixed.result import Array

if TYPE_CHECKING:
    from seqmixed.planning.scenario import Scenario


class PlannedSubjects:
    """The planned subjects of a scenario, arm by arm, as a model would name their columns."""

    def __init__(self, scenario: "Scenario", arms: Sequence[str], model: Model | None) -> None:
        self.scenario, self.arms, self.model = scenario, tuple(arms), model
        self.design = scenario.design
        self.visits = np.array(self.design.visits)
        sizes = by_arm("subjects", scenario.subjects, arms).astype(int)
        self.arm = np.repeat(np.arange(len(arms)), sizes)
        self.entry = np.concatenate([scenario.entry_times(size) for size in sizes])
        self.date = self.visits[:, None] + self.entry
        self.effects = by_arm("The scenario", scenario.effects, arms)
        self.scale = by_arm("scale", scenario.scale, arms)
        self.cov_re = np.array(scenario.cov_re or np.zeros((2, 2)))
        expected = self.visits if scenario.repeated else np.ones(1)
        self._means = by_arm("intercepts", scenario.intercepts, arms) + np.outer(
            expected, self.effects
        )
        given = scenario.covariates or {}
        self.roles = Roles(
            ("y",), "arm", "time" if scenario.repeated else None, "subject", tuple(given)
        )
        if model is not None:
            self.roles = model.roles()
            if scenario.repeated != (model.time is not None) or (
                model.mixed and not scenario.repeated
            ):
                raise SeqmixedError(
                    "A model with a time column needs a scenario with slopes, and one without "
                    "time or random effects needs a scenario with means."
                )
        known = self.roles.covariates
        coefficients = {
            match("covariate in the model", name, known): b for name, b in given.items()
        }
        self._coefficients = np.array([coefficients.get(name, 0.0) for name in known])

    def draw(self, rng: np.random.Generator, trials: int) -> Draws:
        """The random parts of a batch of trials."""
        shape, covariates = (trials, len(self.arm)), len(self._coefficients)
        return draw(rng, shape, self.visits, self.cov_re, self.design.missed, covariates)

    def attended(self, draws: Draws, arm: Array) -> Array:
        """Trials by visits by subjects. ``arm`` is by trial, or has one row for all."""
        retention = self.design.retention(self.arms)[arm].swapaxes(1, 2)
        return draws.attends & (draws.persistence < retention)

    def outcomes(self, draws: Draws, arm: Array) -> Array:
        """Trials by visits by subjects, attended or not."""
        y = self._means.T[arm].swapaxes(1, 2) + draws.curves
        y += np.sqrt(self.scale)[arm][:, None] * draws.errors
        for column, (name, coefficient) in enumerate(
            zip(self.roles.covariates, self._coefficients, strict=True)
        ):
            values = draws.covariates[:, column, None]
            y += coefficient * (values > 0 if name in self.roles.categorical else values)
        return y

    def predictors(self, arm: Array, time: Array, covariates: Sequence[Array]) -> pd.DataFrame:
        """A frame of the model's predictors, from arrays that broadcast to one shape."""
        arm, time, *values = (a.ravel() for a in np.broadcast_arrays(arm, time, *covariates))
        columns: dict[str, Any] = {self.roles.arm: _categorical(arm, self.arms)}
        if self.roles.time:
            columns[self.roles.time] = time
        for name, value in zip(self.roles.covariates, values, strict=True):
            binary = name in self.roles.categorical
            columns[name] = _categorical((value > 0).astype(int), ("0", "1")) if binary else value
        return pd.DataFrame(columns)

    def frame(self, draws: Draws, arm: Array, seen: Array) -> pd.DataFrame:
        """The rows ``seen`` (visits by subjects) of a batch of one trial."""
        if self.model is not None and column_of(self.model.left.trees()[0]) is None:
            raise SeqmixedError(
                "A scenario is on the scale of the formula's left side, so it can only generate "
                "data for a model whose outcome is a plain column."
            )
        subject, visit = np.nonzero(seen.T)
        frame = self.predictors(
            arm[subject], self.visits[visit], list(draws.covariates[0][:, subject])
        )
        frame.insert(0, self.roles.subject or "subject", subject + 1)
        frame[self.roles.outcomes[0]] = self.outcomes(draws, arm[None])[0, visit, subject]
        for name, values in (("entry", self.entry[subject]), ("date", self.date[visit, subject])):
            frame[f"calendar_{name}" if name in frame else name] = values
        return frame


def _categorical(codes: Array, labels: Sequence[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))
