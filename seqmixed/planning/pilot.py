"""A pilot fit's values as the arguments of a scenario."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqmixed import limits
from seqmixed.errors import SeqmixedError, check_numbers, listing
from seqmixed.model.columns import fold
from seqmixed.model.families import link_of, mean_of, variance_of
from seqmixed.model.fit import Fit
from seqmixed.model.formula import quote
from seqmixed.planning.baseline import column_named_baseline, is_named_change, models_the_visits
from seqmixed.planning.pilot_covariates import (
    OddsCovariates,
    Spread,
    average_counts,
    unshrunk_residuals,
    visit_numbers,
)
from seqmixed.planning.variances import has_lists
from seqmixed.result import Array

# A change to any of these replaces a part of the pilot's covariance matrix.
_ERROR_PARTS = {"scale", "sd", "correlation", "structure"}
_MOST_DISPERSED = 20


def pilot_arguments(fit: Fit, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The pilot's values, with ``changes`` in their place."""
    model, arms = fit.model, list(map(str, fit.effects.index))
    subjects = dict(zip(arms, fit.counts()["subjects"], strict=True))
    found: dict[str, Any] = {"subjects": subjects}
    if model.family != "normal":
        found |= _discrete(fit, changes)
    elif model.time is None and not model.mixed:
        found |= {"means": fit.effects.to_dict(), "scale": _scale(fit)}
    else:
        visits, times = _visits(fit, changes.get("visits"))
        found["visits"] = times
        if "means" not in changes:
            found |= _curves(fit, visits)
        if "covariance" not in changes:
            found |= _variances(fit, visits)
        if "baseline" not in changes and _starts_after_baseline(fit):
            found["change"] = False
    if (model.structures or model.target.visits) and "covariates" not in found:
        # The variances allow for the covariates, so these stay without effect, and on purpose.
        roles = model.roles(fit.data)
        subtracted = roles.outcomes[1:] if models_the_visits(model) else ()
        if column_named_baseline(roles) == roles.outcomes[0]:  # as in I(base - y)
            subtracted = roles.outcomes[:1]
        names = [n for n in (*roles.covariates, *subtracted) if n != changes.get("baseline")]
        found["covariates"] = dict.fromkeys(names, 0.0) or None
    _make_way(found, changes, arms)
    return found | dict(changes)


def _starts_after_baseline(fit: Fit) -> bool:
    """Whether the pilot has used up its baseline, so that no visit is one, even at time 0."""
    roles = fit.model.roles(fit.data)
    return is_named_change(roles.outcomes[0]) or column_named_baseline(roles) is not None


def _discrete(fit: Fit, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The means of a binary or count outcome, with moment estimates of all else."""
    model, spread = fit.model, Spread.of(fit)
    if "covariates" in changes:  # they take the place of what the pilot's would add
        spread = spread._replace(centre=spread.own)
    moments = _count_moments if model.family == "poisson" else _binary_moments
    found, shift = moments(fit, spread, model.time is not None and "correlation" not in changes)
    found["family"] = model.family
    if found.get("dispersion", 0) > _MOST_DISPERSED and "dispersion" not in changes:
        raise SeqmixedError(
            f"The pilot's counts have a dispersion of {found['dispersion']:.3g}, and a scenario's "
            f"may be at most {_MOST_DISPERSED}. Check its largest counts, or give dispersion."
        )
    if model.time is None:
        if model.exposure:
            found["exposure"] = float(fit.data[model.exposure].mean())
        means = mean_of(model.family, fit.effects.to_numpy() + shift)
        return found | {"means": dict(zip(fit.effects.index, means, strict=True))}
    visits, times = _visits(fit, changes.get("visits"))
    if model.exposure:
        by_visit = fit.data.groupby(model.time, observed=True)[model.exposure].mean()
        found["exposure"] = by_visit.reindex(visits).fillna(by_visit.mean()).tolist()
    if "means" not in changes:
        found |= _shifted(model.family, _curves(fit, visits), shift)
    return found | {"visits": times}


def _count_moments(fit: Fit, spread: Spread, correlated: bool) -> tuple[dict[str, Any], float]:
    """The variances of counts averaged over the subjects, and the shift of the log rates."""
    mean, compared = fit.residuals()["mean"].to_numpy(), spread.compared
    residual = unshrunk_residuals(fit)
    shift, average = average_counts(fit, spread)
    # The variance beyond the mean grows with the mean's square, so unlike subjects have more of it.
    given_covariates = max((residual**2 - mean).sum() / (mean**2).sum(), 0)
    dispersion = given_covariates * (mean[compared] ** 2).sum() / (average[compared] ** 2).sum()
    found: dict[str, Any] = {"dispersion": float(dispersion)}
    if correlated:
        found |= _correlation(fit, residual / np.sqrt(average + dispersion * average**2))
    return found, shift


def _binary_moments(fit: Fit, spread: Spread, correlated: bool) -> tuple[dict[str, Any], float]:
    """The covariates' coefficients and the correlation, and the shift of the log odds."""
    covariates = OddsCovariates.of(fit, spread)
    found: dict[str, Any] = {"covariates": covariates.coefficients or None}
    if correlated:
        variance = variance_of("binomial", mean_of("binomial", spread.centre))
        found |= _correlation(fit, fit.residuals()["residual"].to_numpy() / np.sqrt(variance))
        found["correlation"] = covariates.correlation_at_zero(spread, found["correlation"])
    return found, covariates.shift


def _shifted(family: str, curves: dict[str, Any], shift: float) -> dict[str, Any]:
    """`_curves`, with ``shift`` added to every log odds or log rate."""
    if "intercepts" in curves:
        levels = {arm: level + shift for arm, level in curves["intercepts"].items()}
        return curves | {"intercepts": levels}
    on_link = {arm: link_of(family, np.array(own)) for arm, own in curves["means"].items()}
    return {"means": {arm: mean_of(family, own + shift).tolist() for arm, own in on_link.items()}}


def _correlation(fit: Fit, standardised: Array) -> dict[str, Any]:
    """That of neighbouring visits under AR(1), or else the mean over all pairs of a subject's rows.

    ``standardised`` has each residual over the standard deviation of its arm and visit. So a
    subject whose outcomes vary more counts for more, as in the variance of the arms' effects.
    """
    subject = np.unique(fit.data[fit.model.subject].to_numpy(str), return_inverse=True)[1]
    rows, squares = np.bincount(subject), standardised**2
    if fit.structure != "ar1":
        products = (np.bincount(subject, standardised) ** 2).sum() - squares.sum()
        return {"correlation": float(products / max(rows @ (rows - 1), 1) / squares.mean())}
    visit = visit_numbers(fit)
    order = np.lexsort((visit, subject))
    neighbours = (np.diff(subject[order]) == 0) & (np.diff(visit[order]) == 1)
    correlation = fit.working_correlation
    if fit.model.roles(fit.data).covariates and neighbours.any():
        first, second = standardised[order[:-1][neighbours]], standardised[order[1:][neighbours]]
        correlation = float(2 * first @ second / (first @ first + second @ second))
    return {"correlation": correlation, "structure": "ar1"}


def _make_way(found: dict[str, Any], changes: Mapping[str, Any], arms: list[str]) -> None:
    """Take out or pool the pilot's values that would clash with ``changes``."""
    new_curves = changes.get("slopes", changes.get("means"))
    other_arms = isinstance(new_curves, Mapping) and set(map(fold, new_curves)) != set(
        map(fold, arms)
    )
    sizes = list(found["subjects"].values())
    if other_arms and "intercepts" in found:
        found["intercepts"] = float(np.mean(list(found["intercepts"].values())))
    if other_arms or "ratio" in changes:
        found["subjects"] = round(np.mean(sizes))
    if "slopes" in changes:
        found.pop("means", None)
    if "covariance" in found and _ERROR_PARTS & set(changes):
        found |= _sd_and_correlation(found.pop("covariance"))
    if {"scale", "sd", "covariance"} & set(changes):
        found.pop("scale", None)
        found.pop("sd", None)
    if has_lists(changes.get("correlation")):  # a matrix has no structure
        found.pop("structure", None)
    elif changes.get("structure") not in (None, found.get("structure")) and "family" not in found:
        found.pop("correlation", None)  # under another structure it would mean something else


def _sd_and_correlation(covariance: Array | dict[str, Array]) -> dict[str, Any]:
    """The two parts of a covariance matrix, or of each arm's."""
    if isinstance(covariance, dict):
        parts = {arm: _sd_and_correlation(own) for arm, own in covariance.items()}
        return {name: {arm: parts[arm][name] for arm in parts} for name in ("sd", "correlation")}
    sd = np.sqrt(np.diagonal(covariance))
    return {"sd": sd, "correlation": covariance / np.outer(sd, sd)}


def _scale(fit: Fit) -> Any:
    return fit.scale if isinstance(fit.scale, float) else fit.scale.to_dict()


def _visits(fit: Fit, planned: Any) -> tuple[list[Any], Array]:
    """The visits as the fit knows them, and their times."""
    model = fit.model
    if model.time is not None and model.labelled:
        labels = list(fit.data[model.time].cat.remove_unused_categories().cat.categories)
        if model.family == "normal":
            labels = list(fit.covariance().index)
        times = _times_in(labels) if planned is None else check_numbers("visits", planned)
        if len(times) != len(labels):
            raise SeqmixedError(
                f"The pilot's visits are the labels {listing(map(repr, labels), 12)}. Give the "
                "time of each as visits."
            )
        return labels, np.array(times)
    if planned is not None:
        visits = np.array(check_numbers("visits", planned))
    elif model.time is None:
        visits = np.arange(max(round(len(fit.data) / fit.counts()["subjects"].sum()), 2))
        visits += _starts_after_baseline(fit)  # a visit at time 0 would be taken for the baseline
    else:
        visits = np.unique(fit.data[model.time].to_numpy())
        most_rows = fit.data[model.subject].value_counts().max() if model.subject else len(visits)
        if len(visits) > min(len(fit.data) / 2, 2 * most_rows, limits.VISITS):
            raise SeqmixedError("The pilot's times are irregular, so give the planned visits.")
    return visits.tolist(), visits


def _times_in(labels: list[str]) -> tuple[float, ...]:
    """The numbers in labels such as "Baseline", "Week 2" and "Week 10"; none if that is unsafe."""
    later = labels[1:] if fold(labels[0]) == "baseline" else labels
    parts = [re.fullmatch(r"(\D*)(\d+(?:\.\d+)?)(\D*)", label) for label in later]
    found = [part for part in parts if part]
    if len(found) < len(later) or len({(part[1], part[3]) for part in found}) > 1:
        return ()
    return (0.0,) * (len(labels) - len(later)) + tuple(float(part[2]) for part in found)


def _curves(fit: Fit, visits: list[Any]) -> dict[str, Any]:
    model, effects = fit.model, fit.effects
    if model.time is None:
        return {"means": {arm: [mean] * len(visits) for arm, mean in effects.items()}}
    if model.target.visits or not model.has_slopes:
        curves = fit.curves(visits)
        if curves.isna().to_numpy().any():
            raise SeqmixedError(
                "The pilot cannot estimate every arm's mean at every visit. Give the means, or "
                "only the visits that every arm has reached."
            )
        return {"means": curves.to_dict("list")}
    arm, time = fit.data[model.arm].cat.codes.to_numpy(), fit.data[model.time].to_numpy()
    means = fit.residuals()["mean"].to_numpy()
    if model.exposure:
        means = means / fit.data[model.exposure].to_numpy()
    start = link_of(model.family, means) - effects.to_numpy()[arm] * time
    levels = np.bincount(arm, start) / np.bincount(arm)
    return {
        "slopes": effects.to_dict(),
        "intercepts": dict(zip(effects.index, levels, strict=True)),
    }


def _variances(fit: Fit, visits: list[Any]) -> dict[str, Any]:
    """A level and slope with errors where the fit has no more; otherwise the whole covariance."""
    model = fit.model
    arms = list(fit.effects.index) if model.variance == "by-arm" else [None]
    lines = ["Intercept", quote(model.time or "time")]

    def each(values: list[Any]) -> Any:
        return dict(zip(arms, values, strict=True)) if len(arms) > 1 else values[0]

    has_lines_only = set(fit.cov_re.columns) <= set(lines)
    if has_lines_only and fit.structure in (None, "exponential"):
        by_arm = fit.cov_re.index.nlevels > 1
        tables = [fit.cov_re.loc[arm] if by_arm else fit.cov_re for arm in arms]
        cov_re = [t.reindex(index=lines, columns=lines, fill_value=0.0).to_numpy() for t in tables]
        found = {"cov_re": each(cov_re), "scale": _scale(fit)}
        if fit.structure is None:
            return found
        values = [_unit_correlation(fit, *pair) for pair in zip(arms, cov_re, strict=True)]
        if min(values) > 1e-300 and max(values) < 1:
            return found | {"correlation": each(values), "structure": "exponential"}
    return {"covariance": each([_covariance(fit, arm, visits) for arm in arms])}


def _unit_correlation(fit: Fit, arm: Any, cov_re: Array) -> float:
    """The exponential structure's correlation at one unit of time, from two near times."""
    every = np.unique(fit.data[fit.model.time].to_numpy(dtype=float))
    later = np.searchsorted(every, every + np.ptp(every) / 1000)  # nearer ones would lose digits
    first = int((np.append(every, np.inf)[later] - every).argmin())
    times = every[[first, later[first]]]
    lines = np.column_stack([np.ones(2), times])
    errors = fit.covariance(arm, times=times).to_numpy() - lines @ cov_re @ lines.T
    correlation = max(errors[0, 1] / errors[0, 0], 1e-12)
    return float(correlation ** (1 / (times[1] - times[0])))


def _covariance(fit: Fit, arm: Any, visits: list[Any]) -> Array:
    if fit.structure in (None, "exponential") and not fit.model.by_visit:
        return fit.covariance(arm, times=visits).to_numpy()
    table = fit.covariance(arm)
    if unknown := [visit for visit in visits if visit not in table.index]:
        raise SeqmixedError(
            f"The pilot has no visit at {listing(unknown)}, so its covariance there is unknown. "
            f"Choose visits among {listing(table.index, 12)}, or give the covariance."
        )
    return table.loc[visits, visits].to_numpy()
