"""Power and stopping probabilities by integration, at the scenario's variances."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from seqmixed.boundary.integral import JointNormal
from seqmixed.boundary.recursion import RadialDensity, exit_probabilities
from seqmixed.errors import SeqmixedError
from seqmixed.model.estimates import Estimates, nested_covariance, variances
from seqmixed.model.sandwich import KnownSandwich
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Evidence, statistics
from seqmixed.monitor.normal_paths import draw_paths, follow
from seqmixed.monitor.plan import Plan
from seqmixed.monitor.rules import NEVER, Decisions, Monitor
from seqmixed.monitor.sequences import TestSequence, correlation, null_effects
from seqmixed.planning.baseline import models_the_visits
from seqmixed.planning.noncentral import deviate_below, f_shrinkage, t_shrinkage
from seqmixed.planning.planned_trial import PlannedTrial
from seqmixed.planning.wrong_model import Actual, expected_fits
from seqmixed.result import Array

_PATHS = 2**15
_ADJUSTED = ("kenward-roger", "multivariate-t", "robust", "score")


class Chances(NamedTuple):
    """Probabilities: of a first rejection and of stopping, by look; of rejecting each contrast
    and all of them; and of each arm's data ending at each look (arms by looks)."""

    first: Array
    stop: Array
    each: Array
    every: float
    ending: Array


class Shifts(NamedTuple):
    """How far normal statistics lie from the null, if they are to behave as the real ones do.

    Attributes
    ----------
    arms
        Looks by arms: the effects' distance from `null_effects`.
    means
        Looks by contrasts: the mean statistics, positive for benefit.
    floor
        Looks by contrasts: the statistic below which a contrast is futile or harmful.
    margin
        The margin that goes with ``arms``. It is the plan's, unless no arm effects put every
        contrast on that; then ``arms`` cannot carry its scaling, so it is scaled itself.
    """

    arms: Array
    means: Array
    floor: Array
    margin: float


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
    own_floor
        Whether the lower bounds get their own allowance for estimated variances.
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
    own_floor: bool

    @classmethod
    def of(cls, trial: PlannedTrial) -> "ExpectedLooks":
        """Take the rules through the expected data of each look, up to the final one."""
        if trial.plan.allocation and trial.plan.allocation.rule != "pairwise":
            raise SeqmixedError("Adaptive allocation has no integral. Use simulate for this plan.")
        fits, at_end, actual = expected_fits(trial)
        plan, joint = trial.plan, nested_covariance(np.array([[fit.cov[0] for fit in fits]]))
        if not plan.robust:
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
            own_floor=not has_plain_analysis(trial.plan),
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

    def shifts(self, size: float = 1.0, effect: float = 1.0) -> Shifts:
        """The distance from the null, for this design's covariance.

        It gives the statistics of a design with ``size`` times the subjects and ``effect`` times
        the effects. Estimating the variances costs power, so the distance is shrunk until a normal
        test has the power of each look's noncentral t or F test.
        """
        plan, family, arms = self.plan, self.family, len(self.family.arms)
        effects = self.actual.tested if self.actual else self.effects
        null = null_effects(plan, family)
        scale = np.sqrt(size / (1 + self.excess / size))[:, None]
        shifts = (effect * effects - null) * scale
        means = self._means(shifts)
        if off_margin := bool(plan.margin) and not family.can_all_be_equal:
            means += scale * (self._means(null) + plan.margin / np.sqrt(self.variances))
        df = np.maximum((self.df + arms) * size - arms, 1)
        if family.omnibus:
            noncentrality = self._noncentrality(shifts[-1])
            shrinkage = np.full(
                (1, 1), f_shrinkage(noncentrality, self.upper[-1], arms - 1, df[-1])
            )
        else:
            largest = np.abs(means).max(axis=1)
            shrinkage = np.array(list(map(t_shrinkage, largest, self.upper, df)))[:, None]
        floor = self._floor(plan.margin)
        if self.own_floor and np.isfinite(floor).any():
            floor = means * shrinkage + self._floor_from_mean(means, scale * plan.margin, df)
        margin = plan.margin * (scale * shrinkage)[-1, 0] if off_margin else plan.margin
        return Shifts(shifts * shrinkage, means * shrinkage, floor, float(margin))

    def _floor(self, margin: float) -> Array:
        """Looks by contrasts: the higher of the futility and the harm bound."""
        # Harm is measured from zero, and the statistic from the margin.
        harm = self.harm[:, None] + margin / np.sqrt(self.variances)
        return np.maximum(self.lower[:, None], np.minimum(harm, self.upper[:, None]))

    def _floor_from_mean(self, means: Array, margin: Array, df: Array) -> Array:
        """Looks by contrasts: the normal deviate of the chance of futility or harm at one look.

        ``means`` are the noncentralities of the t statistics, and ``margin`` is looks by 1.
        """
        below = np.vectorize(deviate_below)
        from_zero = means - margin / np.sqrt(self.variances)
        futile = below(means, self.lower[:, None], df[:, None])
        return np.asarray(np.maximum(futile, below(from_zero, self.harm[:, None], df[:, None])))

    def _noncentrality(self, shift: Array) -> float:
        weights = self.family.weights
        values = weights @ shift
        cov = weights @ self.joint[0, -1, :, -1] @ weights.T
        return float(values @ np.linalg.pinv(cov, 1e-10) @ values)

    def chi_square_power(self) -> float:
        """Of the fixed-sample chi-square test of all contrasts, with known variances."""
        rank = np.linalg.matrix_rank(self.family.weights)
        effects = self.actual.tested[-1] if self.actual else self.effects
        noncentrality = self._noncentrality(effects - null_effects(self.plan, self.family))
        critical = stats.chi2.isf(self.plan.alpha, rank)
        return float(stats.ncx2.sf(critical, rank, max(noncentrality, 1e-12)))

    def _means(self, shifts: Array) -> Array:
        """Looks by contrasts: the mean statistics, positive for benefit."""
        sign = self.plan.sign if self.plan.sides == 1 or self.plan.better else 1
        return sign * shifts @ self.family.weights.T / np.sqrt(self.variances)

    def _exits(self, shifts: Shifts) -> tuple[Array, Array, Array]:
        """One contrast: rejections upwards and downwards, and other stops, by look."""
        information, means = 1 / self.variances[:, 0], shifts.means[:, 0]
        opposite = -self.upper if self.plan.sides == 2 else np.full(len(means), -np.inf)
        floor = np.maximum(shifts.floor[:, 0], opposite)
        if self.own_floor:
            floor = np.minimum(floor, self.upper)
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

    def first_rejection(self, shifts: Shifts) -> Array | None:
        """By look, where an exact integral gives it."""
        family, looks = self.family, len(self.upper)
        if family.omnibus and self.actual is None:
            return self._radial_exits(shifts.arms[-1])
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
        return normal.exits(self.upper[None], mean=shifts.means.ravel())[0]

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
            downward = self.plan.sides == 2 and shifts.means[-1, 0] < 0
            return float(self._exits(shifts)[int(downward)].sum())
        if goal == "any":
            return self.any_rejection(shifts)
        chances = self.chances(shifts)
        return float(
            chances.every if goal == "all" else chances.each[self.family.names.index(goal)]
        )

    def any_rejection(self, shifts: Shifts) -> float:
        """The probability of rejecting anything, in either direction."""
        first = self.first_rejection(shifts)
        return float((self.chances(shifts).first if first is None else first).sum())

    def _paths(self, plan: Plan, shifts: Shifts) -> Array:
        """Paths by looks by arms, which cross the plan's lower bounds as often as `Shifts.floor`.

        A statistic at that floor is moved to the bound, and one at the boundary stays where it is.
        """
        joint = self.actual.joint if self.actual else self.joint
        paths = draw_paths(null_effects(plan, self.family) + shifts.arms, joint, _PATHS)
        bounded = np.isfinite(shifts.floor)
        if not self.own_floor or not bounded.any():
            return paths
        se, floor = np.sqrt(self.variances), np.where(bounded, shifts.floor, 0)
        gap = np.where(bounded, self._floor(plan.margin) - floor, 0)
        z = self._means(paths) + plan.margin / se
        room = np.maximum(self.upper[:, None] - floor, 1e-9)
        moves = gap * np.clip(1 - (z - floor) / room, 0, 1)
        return paths + plan.sign * (moves * se) @ np.linalg.pinv(self.family.weights).T

    def chances(self, shifts: Shifts) -> Chances:
        """Exact for one hypothesis; for several, from Sobol paths through the decision rules."""
        first, arms, looks = self.first_rejection(shifts), len(self.family.arms), len(self.upper)
        if first is not None and len(self.family.names) == 1:
            stop = first.copy() if self.family.omnibus else first + self._exits(shifts)[2]
            stop[-1] = max(1 - stop[:-1].sum(), 0)
            return Chances(
                first, stop, first.sum(keepdims=True), first.sum(), np.tile(stop, (arms, 1))
            )
        plan = self.plan
        if shifts.margin != plan.margin:
            plan = plan.replace(margin=shifts.margin)
        paths = self._paths(plan, shifts)
        outcomes = follow(plan, self.family, paths, self.joint, self.fractions.tolist())
        rejected = outcomes.rejected_at < NEVER

        def by_look(at: Array) -> Array:
            return (at[..., None] == np.arange(looks)).mean(axis=0)

        first = by_look(outcomes.rejected_at.min(axis=1)) if first is None else first
        ending = by_look(np.minimum(outcomes.arm_closed_after, outcomes.stop[:, None]))
        each, every = np.minimum(rejected.mean(axis=0), first.sum()), rejected.all(axis=1).mean()
        return Chances(first, by_look(outcomes.stop), each, min(every, first.sum()), ending)


def has_plain_analysis(plan: Plan) -> bool:
    """Whether it compares normal means or slopes, as version 0.1.0 could.

    The designs of such a plan keep the numbers that they had there.
    """
    normal = plan.model is None or plan.model.family == "normal"
    added = models_the_visits(plan.model) or plan.robust or plan.harm is not None
    return normal and not added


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
