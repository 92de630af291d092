"""Power and stopping probabilities by integration, at the scenario's variances."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import brentq

from seqmixed.boundary.integral import JointNormal
from seqmixed.boundary.recursion import RadialDensity, exit_probabilities
from seqmixed.boundary.tails import f_of_z, t_of_z, z_of_tail
from seqmixed.errors import SeqmixedError
from seqmixed.model.estimates import Estimates, nested_covariance, variances
from seqmixed.model.sandwich import KnownSandwich
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Evidence, statistics
from seqmixed.monitor.normal_paths import draw_paths, follow
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.rules import NEVER, Decisions, Monitor
from seqmixed.monitor.sequences import TestSequence, correlation, null_effects
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.planning.wrong_model import Actual, expected_fits
from seqmixed.result import Array

_PATHS = 2**15
_ADJUSTED = ("kenward-roger", "multivariate-t", "robust")


class Chances(NamedTuple):
    """Probabilities: of a first rejection and of stopping, by look; of rejecting each contrast
    and all of them; and of each arm's data ending at each look (arms by looks)."""

    first: Array
    stop: Array
    each: Array
    every: float
    ending: Array


@dataclass(frozen=True, eq=False)
class ExpectedLooks:
    """A design's looks while nothing is rejected.

    Attributes
    ----------
    effects, joint
        The true effects by arm, and the covariance that the test uses as 1 by (looks, arms) twice.
    actual
        How the estimates are really distributed, if the model is not the truth.
    se, contrast_df
        Looks by contrasts, under the plan's inference.
    excess
        By look, the share by which the contrasts' variance exceeds that in ``joint``.
    df, fractions, levels, upper, lower
        By look: the least degrees of freedom, the plan's fraction, the alpha spent, and the
        boundary and futility bound as normal deviates.
    harm
        By look, the harm boundary as a normal deviate of benefit; minus infinity for none.
    """

    plan: Plan
    family: Family
    effects: Array
    joint: Array
    actual: Actual | None
    se: Array
    contrast_df: Array
    excess: Array
    fractions: Array
    levels: Array
    upper: Array
    lower: Array
    harm: Array

    @classmethod
    def of(cls, trial: PlannedTrial) -> "ExpectedLooks":
        """Take the rules through the expected data of each look, up to the final one."""
        if trial.plan.allocation and trial.plan.allocation.rule != "pairwise":
            raise SeqmixedError("Adaptive allocation has no integral. Use simulate for this plan.")
        fits, at_end, actual = expected_fits(trial)
        plan, joint = trial.plan, nested_covariance(np.array([[fit.cov[0] for fit in fits]]))
        if plan.inference != "robust":
            plan = plan.replace(inference="normal")
        elif actual is not None:
            joint = actual.joint
        fractions, levels, upper, lower, harm = _boundaries(trial, plan, fits, joint, at_end.cov)
        fits = fits[: len(upper)]
        found = [statistics(trial.plan, trial.family, fit) for fit in fits]
        return cls(
            plan=plan,
            family=trial.family,
            effects=trial.effects,
            joint=joint[:, : len(fits), :, : len(fits)],
            actual=actual.until(len(fits)) if actual else None,
            se=np.array([own.se[0] for own in found]),
            contrast_df=np.array([own.df[0] for own in found]),
            excess=np.array(
                [_excess(trial, fit, own.df.min()) for fit, own in zip(fits, found, strict=True)]
            ),
            fractions=fractions,
            levels=levels,
            upper=upper,
            lower=lower,
            harm=harm,
        )

    def with_known_variances(self) -> "ExpectedLooks":
        """The same looks, if no variance had to be estimated."""
        endless = np.full(self.contrast_df.shape, np.inf)
        return replace(self, contrast_df=endless, excess=np.zeros(len(self.excess)))

    @property
    def df(self) -> Array:
        """See the class."""
        return np.asarray(self.contrast_df.min(axis=1))

    @property
    def variances(self) -> Array:
        """Of each contrast (columns) at each look."""
        return self.family.variances_by_look(self.joint)[0]

    @property
    def simple(self) -> bool:
        """Whether a trial stops at its first crossing, and its increments are independent."""
        cumulative = self.plan.statistic == "cumulative" and self.plan.procedure != "combination"
        return cumulative and self.plan.run == 1 and self.actual is None

    def shifts(self, size: float = 1.0, effect: float = 1.0) -> Array:
        """Looks by arms: the effects' distance from the null, for this design's covariance.

        It gives the statistics of a design with ``size`` times the subjects and ``effect`` times
        the effects. Estimating the variances costs power, so the distance is shrunk until a normal
        test has the power of each look's noncentral t or F test.
        """
        arms = len(self.family.arms)
        effects = self.actual.effects if self.actual else self.effects
        shifts = effect * effects - null_effects(self.plan, self.family)
        shifts = shifts * np.sqrt(size / (1 + self.excess / size))[:, None]
        df = np.maximum((self.df + arms) * size - arms, 1)
        if self.family.omnibus:
            noncentrality = self._noncentrality(shifts[-1])
            return shifts * _f_shrinkage(noncentrality, self.upper[-1], arms - 1, df[-1])
        means = np.abs(self._means(shifts)).max(axis=1)
        return shifts * np.array(list(map(_t_shrinkage, means, self.upper, df)))[:, None]

    def _noncentrality(self, shift: Array) -> float:
        weights = self.family.weights
        values = weights @ shift
        cov = weights @ self.joint[0, -1, :, -1] @ weights.T
        return float(values @ np.linalg.pinv(cov, 1e-10) @ values)

    def chi_square_power(self) -> float:
        """Of the fixed-sample chi-square test of all contrasts, with known variances."""
        rank = np.linalg.matrix_rank(self.family.weights)
        effects = self.actual.effects[-1] if self.actual else self.effects
        noncentrality = self._noncentrality(effects - null_effects(self.plan, self.family))
        critical = stats.chi2.isf(self.plan.alpha, rank)
        return float(stats.ncx2.sf(critical, rank, max(noncentrality, 1e-12)))

    def _means(self, shifts: Array) -> Array:
        """Looks by contrasts: the mean statistics, positive for benefit."""
        sign = self.plan.sign if self.plan.sides == 1 or self.plan.better else 1
        return sign * shifts @ self.family.weights.T / np.sqrt(self.variances)

    def _exits(self, shifts: Array) -> tuple[Array, Array, Array]:
        """One contrast: rejections upwards and downwards, and other stops, by look."""
        information, means = 1 / self.variances[:, 0], self._means(shifts)[:, 0]
        opposite = -self.upper if self.plan.sides == 2 else np.full(len(means), -np.inf)
        # Harm is measured from zero, and the statistic from the margin.
        harm = np.minimum(self.harm + self.plan.margin * np.sqrt(information), self.upper)
        floor = np.maximum.reduce([self.lower, opposite, harm])
        below, above = exit_probabilities(information, floor, self.upper, means)
        if np.array_equal(floor, opposite):
            return above, below, np.zeros(len(below))
        downward = np.zeros(len(means))
        for k in range(len(means) if self.plan.sides == 2 else 0):
            lower = np.append(floor[:k], opposite[k])
            downward[k] = exit_probabilities(
                information[: k + 1], lower, self.upper[: k + 1], means[: k + 1]
            )[0][k]
        return above, downward, below - downward

    def first_rejection(self, shifts: Array) -> Array | None:
        """By look, where an exact integral gives it."""
        family, looks = self.family, len(self.upper)
        if family.omnibus and self.actual is None:
            return self._radial_exits(shifts[-1])
        if self.simple and len(family.names) == 1:
            return np.add(*self._exits(shifts)[:2])
        if (
            not self.simple
            or self.plan.futility
            or self.plan.harm
            or self.plan.subsets
            or self.plan.procedure == "bonferroni"
        ):
            return None
        members = [tuple(range(len(family.names)))] * looks
        matrix = correlation(TestSequence(tuple(members)), family, self.joint, members)
        normal = JointNormal(
            matrix, np.repeat(np.arange(looks), len(family.names)), self.plan.sides
        )
        return normal.exits(self.upper[None], mean=self._means(shifts).ravel())[0]

    def _radial_exits(self, shift: Array) -> Array:
        looks = len(self.upper)
        matrix = correlation(TestSequence(((0,),) * looks), self.family, self.joint, [])
        information, noncentrality = matrix[0, -1] ** 2, self._noncentrality(shift)
        density, left = RadialDensity(len(self.family.weights)), [1.0]
        for amount, upper in zip(information, self.upper, strict=True):
            density.move(amount)
            density.restrict(-np.inf, upper)
            left.append(min(density.survival(noncentrality * amount), left[-1]))
        return -np.diff(left)

    def power(self, goal: str, size: float = 1.0, effect: float = 1.0) -> float:
        """Of rejecting ``"any"``, ``"all"`` or a named contrast. One contrast's rejections count
        only in the direction of its effect."""
        shifts = self.shifts(size, effect)
        if self.simple and len(self.family.names) == 1 and not self.family.omnibus:
            downward = self.plan.sides == 2 and self._means(shifts)[-1, 0] < 0
            return float(self._exits(shifts)[int(downward)].sum())
        if goal == "any":
            return self.any_rejection(shifts)
        chances = self.chances(shifts)
        return float(
            chances.every if goal == "all" else chances.each[self.family.names.index(goal)]
        )

    def any_rejection(self, shifts: Array) -> float:
        """The probability of rejecting anything, in either direction."""
        first = self.first_rejection(shifts)
        return float((self.chances(shifts).first if first is None else first).sum())

    def chances(self, shifts: Array) -> Chances:
        """Exact for one hypothesis; for several, from Sobol paths through the decision rules."""
        first, arms, looks = self.first_rejection(shifts), len(self.family.arms), len(self.upper)
        if first is not None and len(self.family.names) == 1:
            stop = first.copy() if self.family.omnibus else first + self._exits(shifts)[2]
            stop[-1] = max(1 - stop[:-1].sum(), 0)
            return Chances(
                first, stop, first.sum(keepdims=True), first.sum(), np.tile(stop, (arms, 1))
            )
        joint = self.actual.joint if self.actual else self.joint
        paths = draw_paths(null_effects(self.plan, self.family) + shifts, joint, _PATHS)
        outcomes = follow(self.plan, self.family, paths, self.joint, self.fractions.tolist())
        rejected = outcomes.rejected_at < NEVER

        def by_look(at: Array) -> Array:
            return (at[..., None] == np.arange(looks)).mean(axis=0)

        first = by_look(outcomes.rejected_at.min(axis=1)) if first is None else first
        ending = by_look(np.minimum(outcomes.arm_closed_after, outcomes.stop[:, None]))
        each, every = np.minimum(rejected.mean(axis=0), first.sum()), rejected.all(axis=1).mean()
        return Chances(first, by_look(outcomes.stop), each, min(every, first.sum()), ending)


def _boundaries(
    trial: PlannedTrial, plan: Plan, fits: list[Estimates], joint: Array, at_end: Array
) -> Array:
    """The fraction, level, boundary, futility and harm bounds, each by look up to the final."""
    monitor = Monitor(plan, trial.family, 1, exact=True)
    null, undecided = null_effects(plan, trial.family)[None], monitor.decisions
    found = []
    for look, at in enumerate(trial.looks):
        rows, subjects = trial.counts(look)
        evidence = Evidence(
            KnownSandwich.of(null, fits[look].cov, fits[look].working_cov),
            np.tile(null, (1, look + 1, 1)),
            joint[:, : look + 1, :, : look + 1],
            rows[None],
            subjects[None],
            at_end,
            float(at),
            completers=trial.completers(look)[None],
        )
        monitor.decisions = Decisions(*(part.copy() for part in undecided))
        step = monitor.step(evidence, look == len(fits) - 1)
        inputs = monitor.thresholds.history[-1]
        upper = max((tried.boundary[0] for tried in step.comparisons), default=np.inf)
        harm = -np.inf if step.harm_boundary is None else -step.harm_boundary[0]
        found.append((inputs.fraction[0], inputs.level[0], upper, step.futility_bound.max(), harm))
        if step.final[0]:
            break
    return np.array(found).T


def _excess(trial: PlannedTrial, fit: Estimates, df: float) -> float:
    """The share by which a model with a covariance has more variance than ``fit.cov`` says.

    Half of Kenward and Roger's adjustment is real variance; the other half mends a bias. Each
    covariate's chance imbalance adds about one part in ``df``.
    """
    if not trial.model.structures or trial.plan.inference not in _ADJUSTED:
        return 0.0
    adjusted, plain = (variances(trial.family.weights, cov[0]) for cov in (fit.adjusted, fit.cov))
    imbalance = len(trial.subjects.roles.covariates) / max(df - 1, 1)
    return float((adjusted / plain - 1).mean() / 2 + imbalance)


def _t_shrinkage(mean: float, boundary: float, df: float) -> float:
    if np.isinf(df) or np.isinf(boundary):
        return 1.0
    critical = float(t_of_z(boundary, df))
    approximate = 1 / np.sqrt(1 + critical**2 / (2 * df))
    if mean < 1e-3 or abs(mean * approximate - boundary) > 5:  # where scipy's tails are unsure
        return float(approximate)
    return float((boundary - z_of_tail(stats.nct.sf(critical, df, mean))) / mean)


def _f_shrinkage(noncentrality: float, boundary: float, rank: int, df: float) -> float:
    if np.isinf(df) or np.isinf(boundary) or not 1e-3 < noncentrality < 1e3:
        return 1.0
    power = stats.ncf.sf(f_of_z(boundary, rank, df), rank, df, noncentrality)
    critical = rank * f_of_z(boundary, rank, np.inf)

    def gap(factor: float) -> float:
        return stats.ncx2.sf(critical, rank, factor**2 * noncentrality) - power

    return brentq(gap, 1e-3, 1) if gap(1e-3) < 0 < gap(1) else 1.0
