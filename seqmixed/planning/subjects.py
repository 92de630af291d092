"""A scenario's subjects: who enters when, and what is measured on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError
from seqmixed.model.frame import Roles
from seqmixed.model.planned import PlannedDesign
from seqmixed.model.truth import Draws, Truth
from seqmixed.result import Array


@dataclass(frozen=True, eq=False)
class PlannedSubjects:
    """The planned subjects, arm by arm, with the columns that a model gives them.

    Attributes
    ----------
    arms, design, truth
        The arms' labels, their sizes and losses, and the distribution of their outcomes.
    effects
        The true value of the model's estimand in each arm.
    arm, entry
        By subject, the arm's code and the calendar time of entry.
    roles, coefficients
        The columns, and the true coefficient of each covariate.
    plain_outcome
        Whether the formula's left side is a column as it is.
    """

    arms: tuple[str, ...]
    design: PlannedDesign
    truth: Truth
    effects: Array
    arm: Array
    entry: Array
    roles: Roles
    coefficients: Array
    plain_outcome: bool

    @property
    def visits(self) -> Array:
        """The times since entry."""
        return self.truth.visits

    @property
    def date(self) -> Array:
        """Visits by subjects: the calendar time."""
        return self.visits[:, None] + self.entry

    def draw(self, rng: np.random.Generator, trials: int) -> Draws:
        """The random parts of a batch of trials."""
        shape = trials, len(self.arm)
        return self.truth.draw(rng, shape, self.design.missed, len(self.coefficients))

    def attended(self, draws: Draws, arm: Array) -> Array:
        """Trials by visits by subjects. ``arm`` is by trial, or has one row for all."""
        retention = self.design.retention(self.arms)[arm].swapaxes(1, 2)
        return draws.attends & (draws.persistence < retention)

    def outcomes(self, draws: Draws, arm: Array) -> Array:
        """Trials by visits by subjects, attended or not."""
        y = self.truth.outcomes(draws, arm)
        for column, name in enumerate(self.roles.covariates):
            values = draws.covariates[:, column, None]
            if name in self.roles.categorical:
                values = values > 0
            y += self.coefficients[column] * values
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
        if not self.plain_outcome:
            raise SeqmixedError(
                "A scenario is on the scale of the formula's left side, so it can only generate "
                "data for a model whose outcome is a plain column."
            )
        subject, visit = np.nonzero(seen.T)
        covariates = list(draws.covariates[0][:, subject])
        frame = self.predictors(arm[subject], self.visits[visit], covariates)
        frame.insert(0, self.roles.subject or "subject", subject + 1)
        frame[self.roles.outcomes[0]] = self.outcomes(draws, arm[None])[0, visit, subject]
        for name, values in (("entry", self.entry[subject]), ("date", self.date[visit, subject])):
            frame[f"calendar_{name}" if name in frame else name] = values
        return frame


def _categorical(codes: Array, labels: Sequence[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))
