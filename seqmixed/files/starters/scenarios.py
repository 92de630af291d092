"""An example ``[scenario]`` that suits each model template."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqmixed import formulas
from seqmixed.files.starters.document import toml

_HEADING = "# The assumed truth, for `seqmixed design` and `seqmixed simulate` only."
_MEANS = """\
means = {{ {control} = 0.0, treated = 0.5 }}
subjects = 50                # per arm
scale = 1.0                  # residual variance
looks = [0.5, 1]             # shares of the subjects"""
_CURVES = """\
{curves}
subjects = 50                # per arm
visits = {visits}
cov_re = {cov_re}   # covariance of a subject's level and slope
scale = 1.0                  # residual variance
entry = {entry}                    # subjects enter evenly up to this time
dropout = 0.1                # share lost by the last visit
looks = {looks}           # calendar times; or {{ information = [0.5, 1] }}"""
_BY_VISIT = """\
visits = {visits}   # the first is the baseline
means = {means}   # of the values, at each visit
sd = 5                       # or a list by visit; or give covariance, a matrix
correlation = 0.7            # of neighbouring visits
structure = "ar1"            # or "compound-symmetry", "exponential", "toeplitz"
{baseline}subjects = 100               # per arm; with ratio = [1, 2], those of the smaller arm
accrual = {accrual}   # subjects per unit of time, from each time on
dropout = 0.2                # share lost by the last visit; or a list by visit
looks = {{ information = [0.5, 0.75, 1] }}   # or {{ completers = [80, 160] }}, or calendar times"""


def scenario_table(model: Mapping[str, Any], control: str, visits: list[Any]) -> list[str]:
    """The table's lines for these settings of ``[model]``; none if its visits have no times."""
    spec = formulas.load(model["template"])
    if "covariance" in spec:
        text = _by_visit(model, control, visits)
    elif "random" in spec:
        text = _curves(model, control, visits)
    else:
        text = _MEANS.format(control=toml(control))
    return [_HEADING, "[scenario]", text] if text else []


def _means(control: str, of_control: Any, of_treated: Any) -> str:
    curves = {control: of_control, "treated": of_treated}
    return toml({arm: np.round(curve, 6).tolist() for arm, curve in curves.items()})


def _curves(model: Mapping[str, Any], control: str, visits: list[Any]) -> str:
    curves = f"slopes = {{ {toml(control)} = 1.0, treated = 1.4 }}"
    if "knot" in model:  # the treated arm first loses, and then gains
        times = np.array(visits, dtype=float)
        after = np.maximum(times - model["knot"], 0)
        curves = f"means = {_means(control, times, 0.8 * times + after)}   # at each visit"
    has_slope = model["template"] != "random-intercept"
    last = visits[-1]
    return _CURVES.format(
        curves=curves,
        visits=toml(visits),
        cov_re=[[1.0, 0.2], [0.2, 0.5]] if has_slope else [[1.0, 0.0], [0.0, 0.0]],
        entry=toml(6 * last / 5),
        looks=toml([last, 8 * last / 5, 11 * last / 5]),
    )


def _by_visit(model: Mapping[str, Any], control: str, visits: list[Any]) -> str:
    if not set(np.atleast_1d(model["compare_at"]).tolist()) <= set(visits):
        return ""
    baseline = ""
    if "baseline" in model:
        baseline = f"baseline = {toml(model['baseline'])}   # the column of the first outcome\n"
        visits = [0, *visits] if visits[0] > 0 else visits
    span = visits[-1] - visits[0]
    elapsed = np.round((np.array(visits) - visits[0]) / span, 2)
    rate = float(f"{50 / span:.2g}")
    return _BY_VISIT.format(
        visits=toml(visits),
        means=_means(control, 20 + 2 * elapsed, 20 + 4.5 * elapsed),
        baseline=baseline,
        accrual=toml({"0": rate / 2, f"{span:g}": rate}),
    )
