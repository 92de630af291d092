"""The flags that stand for settings of a model or a plan. A new setting needs one line here."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple


def number_or_text(text: str) -> float | str:
    """A number if the text is one; dates and mistakes are left for the package to judge."""
    try:
        return float(text)
    except ValueError:
        return text


class Flag(NamedTuple):
    """A setting's help, the function that reads a value of it, and whether it takes several."""

    about: str
    read: Callable[[str], Any] = str
    several: bool = False


# The columns and numbers that fill a template.
TEMPLATE_FLAGS = {
    "template": Flag("a named model, in place of a formula"),
    "outcome": Flag("the outcome column of a template"),
    "covariate": Flag("the covariate column of the ancova template"),
    "baseline": Flag("the baseline column of the mmrm template"),
    "knot": Flag("the time at which the two-slope template bends", number_or_text),
    "baseline_time": Flag("the time of the baseline in the clda template", number_or_text),
}
MODEL_FLAGS = {
    "formula": Flag("a patsy formula"),
    **TEMPLATE_FLAGS,
    "arm": Flag("the arm column"),
    "time": Flag("the column of times since entry"),
    "subject": Flag("the subject column"),
    "random": Flag("the random effects, such as '~ day'"),
    "window": Flag("two times, between which change is compared", number_or_text, True),
    "variance": Flag("pooled, by-arm or the known variance", number_or_text),
    "covariance": Flag("a structure such as unstructured, then any fallbacks", several=True),
    "compare_at": Flag("the visit at which means are compared, or several", number_or_text, True),
    "visits": Flag("the planned visits", number_or_text, True),
    "family": Flag("binomial or poisson, for an outcome that is not normal"),
    "exposure": Flag("the column of times over which events were counted"),
}
PLAN_FLAGS = {
    "control": Flag("the control arm"),
    "contrasts": Flag("a kind, or contrasts such as 'high - low'", several=True),
    "alpha": Flag("the family-wise level", number_or_text),
    "sides": Flag("1 or 2", number_or_text),
    "better": Flag("higher or lower"),
    "margin": Flag("a non-inferiority margin", number_or_text),
    "spending": Flag("a spending function, such as obf or 'power(2)'"),
    "timing": Flag("observations, information, subjects, completers or calendar"),
    "total": Flag("the planned end", number_or_text),
    "procedure": Flag(
        "stepdown, stop, conditional, recycle, directional, bonferroni or combination"
    ),
    "fractions": Flag("the planned looks, ending at 1", number_or_text, True),
    "harm": Flag("the level of a one-sided plan's harm boundary", number_or_text),
    "harm_spending": Flag("how that level is spent (default: pocock)"),
    "inference": Flag("kenward-roger, satterthwaite, robust, score, normal or multivariate-t"),
}
READING = ("sheet", "encoding", "delimiter", "decimal", "dayfirst")


def add_flags(parser: Any, flags: dict[str, Flag], names: Iterable[str] | None = None) -> None:
    """Add these settings, or all of ``flags``, to a parser or a group."""
    for name in names or flags:
        about, read, several = flags[name]
        nargs = "+" if several else None
        parser.add_argument(f"--{name.replace('_', '-')}", type=read, nargs=nargs, help=about)


def given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named options that were given."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def settings(options: Namespace, flags: dict[str, Flag]) -> dict[str, Any]:
    """The settings that were given. A list of one is that one."""
    return {
        name: value[0] if flags[name].several and len(value) == 1 else value
        for name, value in given(options, flags).items()
    }
