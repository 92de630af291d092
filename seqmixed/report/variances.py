"""The variance components of each look, from what the record keeps of its fit."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from seqmixed.model.estimand import visit_name
from seqmixed.model.model import Model
from seqmixed.monitor.look import Look
from seqmixed.monitor.measure import rounded
from seqmixed.report.names import Mask, Names
from seqmixed.report.page import Grid, Part, typeset
from seqmixed.result import Array

_VISITS = 12  # that each get a row


def components(model: Model | None, looks: Sequence[Look], names: Names) -> list[Part]:
    """A row for each component, and a column for each look."""
    if model is None or not looks:
        return []
    columns = [dict(_of_look(model, look, names)) for look in looks]
    labels = dict.fromkeys(label for column in reversed(columns) for label in column)
    rows = [[label, *(column.get(label, "–") for column in columns)] for label in labels]
    heads = ["Component", *(f"Look {look.number}" for look in looks)]
    styles = ["name", *["arm"] * len(looks)]
    note = "Set these beside the design's assumptions: larger variances mean less power."
    caption = "Variance components; each SD is on the model's scale of the outcome."
    if model.family != "normal":
        caption, note = "The working covariance.", "The robust standard errors do not rely on it."
    return [Grid(caption, heads, styles, rows, note)]


def _of_look(model: Model, look: Look, names: Names) -> Iterator[tuple[str, str]]:
    kept = look.components
    if "structure" in kept:
        yield "Structure", kept["structure"].replace("heterogeneous-", "het. ")
    if model.family != "normal":
        yield "Dispersion", rounded(float(kept["scale"]))
    if kept.get("correlation") is not None:
        yield "Correlation", typeset(f"{kept['correlation']:.2f}")
    if model.family != "normal":
        return
    scale = np.atleast_1d(np.array(kept["scale"], float))
    groups = {0: ""}
    if len(scale) > 1:
        groups = {code: f", {arm}" for code, arm in names.arms(look.arms).items()}
    for code, whose in groups.items():
        for label, value in _of_group(model, look, code, len(scale), names):
            yield label + whose, typeset(value)
        over = " over all visits" if "by_visit" in kept else ""
        yield f"Residual SD{over}{whose}", rounded(float(np.sqrt(scale[code])))


def _of_group(
    model: Model, look: Look, code: int, groups: int, names: Names
) -> Iterator[tuple[str, str]]:
    """The random effects and the visits of one arm, or of all if they share their variances."""
    kept = look.components
    # Effects that belong to arms come in the arms' order, which a mask must not show.
    if model.mixed and not (isinstance(names, Mask) and model.arm in model.random_side.names()):
        yield from _random(model, _matrix(kept["cov_re"], code, groups), names)
    if "by_visit" not in kept or len(kept["visits"]) > _VISITS:
        return
    matrix = _matrix(kept["by_visit"], code, groups)
    sd = np.sqrt(np.diagonal(matrix))
    for k, visit in enumerate(kept["visits"]):
        where = f"{names.text(model.time or '', 'time')} {visit_name(visit)}"
        if isinstance(visit, str):
            where = names.text(visit, f"visit {k + 1}")
        if sd[k] > 0:
            yield f"SD at {where}", rounded(sd[k])
    pairs = [(a, b) for a, b in itertools.combinations(range(len(sd)), 2) if sd[a] * sd[b] > 0]
    found = [matrix[a, b] / (sd[a] * sd[b]) for a, b in pairs if np.isfinite(matrix[a, b])]
    if found:
        ends = dict.fromkeys(f"{end:.2f}" for end in (min(found), max(found)))
        yield "Correlations between visits", " to ".join(ends)


def _matrix(saved: list[object], code: int, groups: int) -> Array:
    values = np.array(saved, float)
    return values.reshape(-1, *values.shape[-2:])[code if groups > 1 else 0]


def _random(model: Model, cov: Array, names: Names) -> Iterator[tuple[str, str]]:
    terms = [
        names.text(":".join(term), "") if term else "level" for term in model.random_side.terms
    ]
    if len(terms) != len(cov) or not all(terms):
        terms = [f"effect {k + 1}" for k in range(len(cov))]
    terms = ["slope" if term == model.time else term for term in terms]
    sd = np.sqrt(np.maximum(np.diagonal(cov), 0))
    for term, own in zip(terms, sd, strict=True):
        yield f"SD between subjects: {term}", rounded(own)
    for a, b in itertools.combinations(range(len(cov)), 2):
        if sd[a] * sd[b] > 0:
            yield f"Correlation of {terms[a]} and {terms[b]}", f"{cov[a, b] / sd[a] / sd[b]:.2f}"
