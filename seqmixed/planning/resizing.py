"""The rules by which a simulated trial changes its size, and the subjects it may draw on.

The looks keep their dates, so a larger trial recruits faster. Each rule has a pool of subjects who
enter when the scenario's own would have, and takes as many of them as it wants.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from seqmixed.errors import SeqmixedError, check_choice, check_flag
from seqmixed.model.estimates import variances
from seqmixed.model.planned import by_arm
from seqmixed.monitor.drift import Drift
from seqmixed.monitor.evidence import Evidence
from seqmixed.monitor.next_stage import SizeRule, information_needed, subjects_wanted
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.rules import Monitor
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.planning.subjects import SAME_DAY
from seqmixed.result import Array

_KEYS = ("power", "least", "most", "effect", "blinded")


class Resize(NamedTuple):
    """The checked ``resize`` of `simulate`."""

    rule: SizeRule
    blinded: bool

    @classmethod
    def checked(cls, given: Any, plan: Plan) -> "Resize":
        """From a user's mapping."""
        if not isinstance(given, Mapping):
            raise SeqmixedError(f"resize must be a mapping such as {{'most': 200}}, not {given!r}.")
        for name in given:
            check_choice("A key of resize", name, _KEYS)
        if "most" not in given:
            raise SeqmixedError("resize needs most, the limit on the subjects of an arm.")
        blinded = check_flag("blinded", given.get("blinded", False))
        effect = given.get("effect", plan.effect if blinded else None)
        if blinded and effect is None:
            raise SeqmixedError("A blinded resize needs effect, for which the trial was sized.")
        if not blinded and plan.procedure != "combination":
            raise SeqmixedError(
                "Only procedure='combination' may be sized from the observed effects. Use it, or "
                "set blinded=True in resize."
            )
        if plan.allocation is not None:
            raise SeqmixedError("resize keeps the arms' ratio. Leave out the allocation rule.")
        rule = SizeRule.checked(
            plan, given.get("power", 0.9), given.get("least", 1), given["most"], effect
        )
        return cls(rule, blinded)

    def __str__(self) -> str:
        power, least, most, effect = self.rule
        at = "the observed effect" if effect is None else f"an effect of {effect:g}"
        if self.blinded:
            how = f"resized blind at look 1 to {least} to {most} subjects an arm, for power"
        else:
            how = f"adding {least} to {most} subjects an arm at each stage, for conditional power"
        return f"{how} {power:g} at {at}"


class Resizer:
    """Applies a `Resize` to batches of one planned trial.

    Attributes
    ----------
    subjects
        Those who enter by the first look, then the pools.
    first_look
        By subject, the first look, from 0, that can have any of their data.
    """

    def __init__(self, trial: PlannedTrial, resize: Resize) -> None:
        self.rule, self.blinded = resize
        self._family, planned = trial.family, trial.subjects
        self._planned = planned.entered(trial.dates[-1]).astype(float)
        if trial.plan.design is not None:
            self._planned = by_arm("subjects", trial.plan.design.subjects, planned.arms)
        self._ratio = self._planned / self._planned.min()
        # Those who enter on the day of a look enter after it.
        dates = trial.dates - (2 * SAME_DAY if trial.scenario.repeated else 0)
        arrives = np.searchsorted(dates, planned.entry)
        looks = len(dates)
        windows = [(1, looks - 1)] if self.blinded else [(k, k) for k in range(1, looks)]
        if looks < 2:
            raise SeqmixedError("resize needs a look before the last, at which to choose the size.")
        # Each part has the scenario's subjects that it copies, its pool, and their ranks there.
        parts = [(np.flatnonzero(arrives == 0), 0, np.zeros((arrives == 0).sum()))]
        for first, last in windows:
            for arm, ratio in enumerate(self._ratio):
                own = np.flatnonzero((planned.arm == arm) & (arrives >= first) & (arrives <= last))
                size = self.rule.most * ratio
                if self.blinded:
                    size -= ((planned.arm == arm) & (arrives == 0)).sum()
                source = _spread(own, int(np.ceil(size)), first)
                parts.append((source, first, np.arange(len(source))))
        source = np.concatenate([part[0] for part in parts])
        self._pool = np.concatenate([np.full(len(part[0]), part[1]) for part in parts])
        self._rank = np.concatenate([part[2] for part in parts])
        self.subjects = replace(planned, arm=planned.arm[source], entry=planned.entry[source])
        self.first_look = arrives[source]
        self._least = self.rule.least
        if self.blinded and trial.plan.procedure == "combination":
            self._least = max(self._least, self._filling_every_stage(looks))
        if self.blinded:
            assert self.rule.effect is not None
            self._drift = Drift(trial.plan, trial.family, self.rule.effect, self.rule.power)

    def _filling_every_stage(self, looks: int) -> int:
        """The smallest size with a new subject in each arm at each stage that can have one."""
        size = 0.0
        for arm, ratio in enumerate(self._ratio):
            own = self.subjects.arm == arm
            first = (own & (self._pool == 0)).sum()
            for look in range(1, looks):
                if len(ranks := self._rank[own & (self.first_look == look)]):
                    size = max(size, (first + ranks.min() + 1) / ratio)
        return int(np.ceil(size - 1e-9))

    def acts_after(self, look: int) -> bool:
        """Whether a size is chosen after this look, from 0."""
        return bool((self._pool == look + 1).any())

    def scrambled_arms(self, rng: np.random.Generator) -> Array:
        """The arms, as one row, with those of the first look's subjects shuffled."""
        arm, first = self.subjects.arm.copy(), self._pool == 0
        arm[first] = rng.permutation(arm[first])
        return arm[None]

    def blinded_sizes(self, planned: Array, fitted: Array, trials: int) -> Array:
        """By trial, the smallest arm's size. One whose review was not ``fitted`` keeps the plan's.

        ``planned`` is the effects' covariance at the planned end, by the blinded variances.
        """
        factor = np.ones(trials)
        variance = variances(self._family.weights, planned).max(axis=1)
        factor[fitted] = self._drift.factor(variance, self._planned.sum())
        wanted = np.ceil(factor * self._planned.min() - 1e-9)
        return np.clip(wanted, self._least, self.rule.most)

    def unblinded_sizes(self, monitor: Monitor, evidence: Evidence, going: Array) -> Array:
        """By trial that goes on, the smallest arm's next size, as in `Trial.next_stage`."""
        assert evidence.planned is not None
        weights, found = self._family.weights, evidence.estimates
        planned = np.broadcast_to(evidence.planned, found.cov.shape)[going]
        per_subject = 1 / variances(weights, planned) / self._planned.min()
        now = 1 / variances(weights, found.cov[going])
        seen = np.average(evidence.subjects[going] / self._ratio, 1, monitor.open_arms)
        needed = information_needed(monitor, found.effects[going] @ weights.T, self.rule)
        wanted = subjects_wanted(monitor, needed, now, per_subject, seen)
        return np.asarray(seen + np.clip(wanted, self.rule.least, self.rule.most))

    def enrolled(self, before: Array, look: int, sizes: Array) -> Array:
        """Trials by subjects: who is in the trial, once the next pool brings it to ``sizes``."""
        arm, pool = self.subjects.arm, self._pool == look + 1
        member = arm[:, None] == np.arange(len(self._ratio))  # subjects by arms
        so_far = (before & (self._pool <= look)).astype(float) @ member
        new = np.ceil(sizes[:, None] * self._ratio - 1e-9) - so_far
        return np.where(pool, self._rank < new[:, arm], before)

    def against_plan(self, evidence: Evidence, enrolled: Array) -> Evidence:
        """The evidence with its counts rescaled, so that fractions are of the new totals."""
        if not self.blinded or evidence.planned is None or evidence.completers is None:
            return evidence
        factor = enrolled.sum(axis=1, keepdims=True) / self._planned.sum()
        return replace(
            evidence,
            rows=evidence.rows / factor,
            subjects=evidence.subjects / factor,
            completers=evidence.completers / factor,
            planned=evidence.planned / factor[:, :, None],
        )


def _spread(own: Array, size: int, look: int) -> Array:
    """So many picks among ``own``, in an order whose every beginning is spread evenly over them."""
    if not len(own):
        raise SeqmixedError(
            f"Nobody enters an arm between look {look} and the next, so resize has nothing to "
            "change. Give the scenario an entry that goes on past that look."
        )
    if size <= 0:
        raise SeqmixedError("The first look has as many subjects as resize allows. Raise most.")
    places = qmc.Halton(1, scramble=False).random(size)[:, 0]
    return own[(places * len(own)).astype(int)]
