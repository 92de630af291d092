"""What a planned trial is assumed to be like."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from seqmixed.errors import SeqmixedError, check_choice, check_seed
from seqmixed.model.fit import Fit
from seqmixed.model.model import Model
from seqmixed.planning.assumptions import Assumptions
from seqmixed.planning.pilot import pilot_arguments
from seqmixed.planning.subjects import PlannedSubjects
from seqmixed.planning.wording import describe_scenario
from seqmixed.result import Summary


@dataclass(frozen=True, repr=False)
class Scenario(Assumptions):
    """The truth to plan for: the arms' means, the covariance of the visits, entry and losses.

    Normal outcomes are on the scale of the formula's left side. The truth need not be the model
    that analyses it. ``subjects``, ``intercepts``, ``dropout`` and each argument about variances
    may also be given as ``{arm: value}``.

    Parameters
    ----------
    slopes
        Each arm's true change per unit of time.
    subjects
        Per arm. With a ``ratio``, those of the smallest arm.
    visits
        Times since entry. A model whose visits are labels takes them in the order of its labels.
    cov_re
        The covariance of a subject's level and slope, or the variance of the level alone. It adds
        to the covariance of the errors.
    scale
        The variance of the errors.
    means
        In place of ``slopes``: each arm's list of means by visit or, without ``visits``, its mean.
    intercepts
        With ``slopes``, each arm's level at time zero.
    covariance
        The errors' covariance, as a matrix of visits by visits.
    sd
        In place of ``scale``, the errors' standard deviation: a number, or a list by visit.
    correlation
        Of the errors: a matrix, or the value that ``structure`` needs.
    structure
        What ``correlation`` is.

        - ``"compound-symmetry"`` (the default for a number): that of any two visits.
        - ``"ar1"``: that of neighbouring visits, raised to the number of visits apart.
        - ``"exponential"``: that at one unit of time apart, raised to the time apart.
        - ``"toeplitz"``: a list by the number of visits apart.
    baseline
        Says that the first visit is the baseline, and names the column that holds its outcome. A
        model with that covariate adjusts for it, and analyses the later visits. If the visits
        start at time 0, the default is a covariate named ``base``, ``baseline``, ``basval``, ``bl``
        or ``y0``, or after the outcome, as ``hamd_bl`` is. With ``slopes``, that default needs a
        model with ``compare_at`` or a ``covariance``. A plan's ``data.baseline`` supplies the
        names of this column and of the change.
    change
        Whether the model's outcome is the change from the first visit. The scenario still gives
        the values themselves. If the first visit is a baseline, the default is true for an
        outcome with a name such as ``chg`` or ``change``.
    covariates
        ``{name: coefficient}`` for other baseline covariates. Each is standard normal, or 0 or 1
        if the model wraps it in ``C()``. If the model takes its logarithm or root, that has the
        standard deviation 1 and the coefficient. A covariate that is not listed has no effect.
    ratio
        The allocation ratio, as ``{arm: share}`` or a list in the order of the arms.
    entry
        When subjects enter: all at time 0 by default, evenly up to a given time, or in waves as
        ``{time: share}``.
    accrual
        In place of ``entry``, the subjects who enter per unit of time, over all arms: one rate, or
        ``{time: rate from then on}``. The last rate lasts until all have entered.
    dropout
        The share who have left by the last visit, at a constant hazard from the first; or a list
        of the shares who have left before each visit.
    dropout_odds
        The factor on the odds of leaving, for each standard deviation by which the last outcome
        seen lies above its expected value. The shares who leave remain those of ``dropout``.
    missed
        The probability of missing each visit after the first.
    family
        ``"normal"``, ``"binomial"`` or ``"poisson"``; by default that of the model. Binary and
        count outcomes have probabilities, or rates per unit of exposure, as ``means``, which hold
        where all covariates are 0. Their ``slopes``, ``intercepts`` and ``covariates`` are log odds
        or log rates. Their only variances are ``dispersion`` and ``correlation``, which is that of
        the outcomes themselves.
    exposure
        The time at risk behind each count: a number, or a list by visit. By default 1.
    dispersion
        Makes counts negative binomial, with the variance ``mean + dispersion * mean ** 2``.
    skewness
        Makes a normal outcome skewed, with the same means and covariance. It is the skewness of the
        independent lognormal parts from which the level, the slope and the errors are made.

    Examples
    --------
    >>> scenario = Scenario({"control": 1, "drug": 1.4}, subjects=5, visits=range(4), cov_re=1)
    >>> scenario.generate(seed=1).shape
    (40, 6)
    >>> means = {"placebo": [20, 19, 18], "drug": [20, 18, 16]}
    >>> Scenario(means=means, visits=[0, 4, 8], sd=5, correlation=0.6, ratio=[1, 2]).sizes
    {'placebo': 50, 'drug': 100}
    >>> binary = Scenario(means={"placebo": 0.3, "drug": 0.5}, family="binomial")
    >>> sorted(binary.generate(seed=1)["y"].unique().tolist())
    [0.0, 1.0]
    """

    @classmethod
    def from_fit(cls, fit: Fit, **changes: Any) -> "Scenario":
        """A scenario with a pilot fit's means, variances, sizes and visits.

        The variances are what the pilot's covariates leave, so plan with a model that has those
        covariates too. Those of a binary outcome get coefficients, since an odds ratio depends on
        them. The pilot's entry and dropout are not taken over.

        Parameters
        ----------
        fit
            From `Model.fit`.
        **changes
            Any arguments of `Scenario`, which replace the pilot's values. A new ``correlation``
            keeps the pilot's standard deviations, and a new ``sd`` or ``scale`` its correlations.

        Returns
        -------
        Scenario
            With ``slopes`` if the pilot's model has straight lines, and otherwise ``means``.

        Examples
        --------
        >>> from seqmixed import datasets
        >>> fit = Model("weight ~ diet * day", "diet", "day", "chick").fit(datasets.load("chicks"))
        >>> round(Scenario.from_fit(fit, subjects=40).slopes["control"], 2)
        6.28
        """
        if not isinstance(fit, Fit):
            raise SeqmixedError("from_fit takes what Model.fit returns.")
        return cls(**pilot_arguments(fit, changes))

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Scenario":
        """A scenario from a file's settings. Unknown keys are refused.

        Parameters
        ----------
        settings
            The arguments by name.

        Returns
        -------
        Scenario

        Examples
        --------
        >>> Scenario.from_dict({"means": {"a": 0, "b": 1}, "subjects": 30}).arms
        ('a', 'b')
        """
        for name in settings:
            check_choice("A key of the scenario", name, [field.name for field in fields(cls)])
        return cls(**settings)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some arguments changed.

        Parameters
        ----------
        **changes
            Any of the arguments of `Scenario`.

        Returns
        -------
        Scenario
            Checked like a new one.

        Examples
        --------
        >>> Scenario(means={"a": 0, "b": 1}).replace(subjects=80).subjects
        80
        """
        return replace(self, **changes)

    def generate(self, seed: int | None = None, model: Model | None = None) -> pd.DataFrame:
        """One trial's data.

        Parameters
        ----------
        seed
            One seed gives one frame.
        model
            The model whose columns and rows are wanted. Without one, the columns are ``subject``,
            ``arm``, ``time`` and ``y``.

        Returns
        -------
        pandas.DataFrame
            A row per measurement. The columns ``entry`` and ``date`` hold the calendar time of each
            subject's entry and of each row.

        Examples
        --------
        >>> list(Scenario(means={"a": 0, "b": 1}).generate(seed=1))
        ['subject', 'arm', 'y', 'entry', 'date']
        """
        planned = PlannedSubjects.of(self, self.arms, model)
        draws = planned.draw(np.random.default_rng(check_seed(seed)), 1)
        return planned.frame(draws, planned.arm, planned.attended(draws, planned.arm[None])[0])

    def summary(self) -> Summary:
        """The scenario in words.

        Returns
        -------
        Summary
            Text that prints in a terminal and in a notebook.

        Examples
        --------
        >>> Scenario(means={"a": 0, "b": 1}).summary()
        Scenario: true means a 0, b 1; subjects per arm 50; residual variance 1.
        """
        return Summary([f"Scenario: {describe_scenario(self)}."])

    def __repr__(self) -> str:
        return str(self.summary())
