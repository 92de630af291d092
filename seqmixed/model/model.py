"""The user's statement of a model, and the ways to make and to fit one."""

import string
from collections.abc import Mapping
from typing import Any

import pandas as pd

from seqmixed import formulas
from seqmixed.errors import SeqmixedError, check_choice, check_number, listing
from seqmixed.model.allowed import check_allowed
from seqmixed.model.fit import Fit
from seqmixed.model.fitting import fit_once
from seqmixed.model.formula import quote
from seqmixed.model.specification import ARGUMENTS, Specification, column_name


class Model(Specification):
    """A model for repeated measures, and the effect by which it compares the arms.

    An arm's effect is its slope; or its mean at the visit ``compare_at``; or, without ``time``, its
    mean. Each is averaged over the subjects' covariates.

    Parameters
    ----------
    formula
        A patsy formula. It may use ``np``, ``log``, ``exp``, ``sqrt`` and the caller's own
        functions. Backticks quote a column name with spaces or dots. Write any function of time
        in the formula itself, as in ``np.maximum(week - 4, 0)``, and not as a column.
    arm
        The column of arms.
    time
        The column of times since each subject's entry, or of the visits' labels.
    subject
        The column that identifies subjects.
    random
        The random effects of each subject, such as ``"~ 1"``; ``"~ 0"`` means none. With ``time``
        and ``subject``, and without ``covariance``, the default is a random level and slope.
    window
        Two times. An arm's effect is its predicted change between them, per unit of time. A
        formula that is curved in time needs it, or ``compare_at``.
    variance
        ``"pooled"`` if the arms share their variances, ``"by-arm"`` if each has its own, or the
        known variance of independent rows.
    covariance
        The covariance of one subject's errors. ``"unstructured"`` leaves every variance and
        covariance free. ``"toeplitz"`` has a correlation for each lag, ``"ar1"`` one that falls
        geometrically with the lag, and ``"compound-symmetry"`` (or ``"exchangeable"``) one for all
        pairs of visits. These three have one variance; ``"heterogeneous-toeplitz"``,
        ``"heterogeneous-ar1"`` and ``"heterogeneous-compound-symmetry"`` have one for each visit.
        ``"exponential"`` has a correlation that falls with the distance in time, and takes
        irregular times. A list is a protocol's order of fallbacks: the first that can be fitted is
        used.
    compare_at
        A time or a visit's label, or several to average over. An arm's effect is its mean there.
    visits
        The planned visits, in order. Give them if lags must count a visit that nobody has had, or
        if the order of labels is not plain from their numbers. Other visits are then refused.
    family
        ``"normal"``; ``"binomial"`` for outcomes of 0 and 1; or ``"poisson"`` for counts, which may
        be overdispersed. The last two are fitted by generalised estimating equations, with effects
        on the scale of log odds or log rates, and always with robust inference. Their
        ``covariance`` is a working correlation: ``"compound-symmetry"``, ``"ar1"``, or by default
        independence.
    exposure
        For counts, the column of the time at risk behind each.

    Examples
    --------
    >>> from seqmixed import datasets
    >>> model = Model("weight ~ diet * day", arm="diet", time="day", subject="chick")
    >>> model.fit(datasets.load("chicks")).effects.round(2).tolist()
    [6.28, 8.61, 11.42, 9.53]
    """

    @classmethod
    def from_template(cls, template: str, **arguments: Any) -> "Model":
        """A model from a template, filled with column names.

        Parameters
        ----------
        template
            One of ``seqmixed.formulas.names()``.
        **arguments
            Every template takes ``outcome`` and ``arm``, and those for repeated measures ``time``
            and ``subject``. ``"ancova"`` takes a ``covariate``, ``"mmrm"`` the column of each
            subject's ``baseline``, and ``"two-slope"`` the time of its ``knot``.
            Other arguments go to `Model`.

        Returns
        -------
        Model
            With the template's formula, random effects and covariance. A plan for ``"mmrm"`` or
            ``"clda"`` is timed by information, unless it states a timing or a number as total.

        Examples
        --------
        >>> Model.from_template("ancova", outcome="y", arm="group", covariate="y0").formula
        'y ~ group + y0'
        """
        texts = {key: text for key, text in formulas.load(template).items() if key != "about"}
        timing = texts.pop("timing", None)
        fields = [name for _, name, _, _ in string.Formatter().parse(texts["formula"]) if name]
        needed = dict.fromkeys([*fields, "subject"] if "time" in fields else fields)
        if absent := [name for name in needed if name not in arguments]:
            what = "the time of its" if absent == ["knot"] else "the column"
            raise SeqmixedError(f"The template {template!r} needs {what} {listing(absent)}.")
        for name in arguments:
            check_choice("A template's argument", name, [*needed, *ARGUMENTS[1:]])
        written = {name: _as_written(name, arguments[name]) for name in needed}
        options = {name: value for name, value in arguments.items() if name in ARGUMENTS}
        filled: dict[str, Any] = {key: text.format(**written) for key, text in texts.items()}
        model = cls(**(filled | options))
        model.template_timing = timing
        return model

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Model":
        """A model from a file's settings. Its formulas must keep to the allowed list.

        Parameters
        ----------
        settings
            The arguments of `Model`, or a ``template`` and those of `from_template`.

        Returns
        -------
        Model
            The model that they state.

        Examples
        --------
        >>> Model.from_dict({"formula": "y ~ arm", "arm": "arm"}).estimand()
        'means'
        """
        if not isinstance(settings, Mapping):
            raise SeqmixedError(f"model must be a table of settings, not {settings!r}.")
        _check_one_way(settings)
        if "template" in settings:
            model = cls.from_template(**settings)
        else:
            for name in settings:
                check_choice("A key of the model", name, [*ARGUMENTS, "template"])
            if absent := [name for name in ARGUMENTS[:2] if name not in settings]:
                raise SeqmixedError(f"The model needs {' and '.join(absent)}, or a template.")
            model = cls(**settings)
        check_allowed("formula", model.formula)
        if model.random is not None:
            check_allowed("random", model.random)
        return model

    def fit(self, data: pd.DataFrame) -> Fit:
        """Fit by REML or, with a ``family``, by generalised estimating equations.

        Parameters
        ----------
        data
            A frame with one row per measurement. It is not changed.

        Returns
        -------
        Fit
            The arms' effects, the variance components, and notes on the data and the fit.

        Examples
        --------
        >>> from seqmixed import datasets
        >>> model = Model("weight ~ diet * day", "diet", "day", "chick", compare_at=21)
        >>> model.fit(datasets.load("chicks")).compare("control").estimate.round(1).tolist()
        [43.9, 92.7, 66.6]
        """
        return fit_once(self, self.read(data))


def _check_one_way(settings: Mapping[str, Any]) -> None:
    """Refuse a formula beside a template, or beside the keys that only fill one."""
    keys = ["template", "outcome", "baseline", "covariate", "knot"]
    if "formula" in settings and (left := [repr(key) for key in keys if key in settings]):
        raise SeqmixedError(
            f"The model has a formula, so it cannot also have {listing(left)}: a formula takes the "
            "place of a template and of the keys that fill it. Delete "
            f"{'that line' if len(left) == 1 else 'those lines'}, and state any covariance, random "
            "effects or timing that the template would have chosen."
        )


def _as_written(field: str, value: Any) -> str:
    if field == "knot":
        return repr(check_number(field, value)).removesuffix(".0")
    return quote(column_name(field, value))
