"""Every public docstring explains each argument and each choice, and has Returns and an example."""

import dataclasses
import inspect
import re
import typing

import pytest

import seqmixed
from seqmixed.result import Result


def public_methods(owner):
    """By qualified name, so that a method that many results inherit comes once."""
    members = inspect.getmembers(owner, inspect.isroutine)
    return {
        method.__qualname__: method
        for name, method in members
        if not name.startswith("_") and (getattr(method, "__module__", "") or "").startswith("seq")
    }


def public_callables():
    """The public functions and classes, with the methods of those classes and of their results."""
    found = {}
    for name in seqmixed.__all__:
        item = getattr(seqmixed, name)
        if not callable(item) or item is seqmixed.SeqmixedError:
            continue
        found[name] = item
        owner = item if inspect.isclass(item) else inspect.signature(item).return_annotation
        if inspect.isclass(owner):
            found |= public_methods(owner)
    for module in (seqmixed.datasets, seqmixed.formulas):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    # Whatever a result's own table() adds, the contract is that of Result.table.
    return {name: item for name, item in found.items() if not name.endswith(".table")} | {
        "Result.table": Result.table
    }


def sections(item):
    parts = re.split(r"\n(\w+)\n-{3,}\n", inspect.getdoc(item) or "")
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return [choice for choice in typing.get_args(annotation) if isinstance(choice, str)]
    return [choice for part in typing.get_args(annotation) for choice in choices(part)]


def shortcomings(item):
    found = sections(item)
    lacking = [] if ">>>" in found.get("Examples", "") else ["an example"]
    if inspect.isclass(item) and issubclass(item, Result) and dataclasses.is_dataclass(item):
        return (
            lacking if "Attributes" in found else [*lacking, "Attributes"]
        )  # users never make one
    signature = inspect.signature(item)
    returns_something = not inspect.isclass(item) and signature.return_annotation is not None
    if returns_something and "Returns" not in found:
        lacking.append("Returns")
    entries = re.findall(r"^(\S[^:\n]*).*\n((?: .*\n?|\n)+)", found.get("Parameters", ""), re.M)
    explained = {name.strip("*\\ "): text for names, text in entries for name in names.split(",")}
    for name, argument in signature.parameters.items():
        if name == "self" or name.startswith("_"):
            continue
        if name not in explained:
            lacking.append(name)
            continue
        absent = [word for word in choices(argument.annotation) if word not in explained[name]]
        lacking += [f"{name}={word!r}" for word in absent]
    return lacking


CALLABLES = public_callables()


@pytest.mark.parametrize("name", CALLABLES)
def test_a_public_docstring_is_complete(name):
    assert shortcomings(CALLABLES[name]) == []


def test_an_incomplete_docstring_is_noticed():
    def sample(size: int, side: typing.Literal["left", "right"] | None = None) -> int:
        """A sample.

        Parameters
        ----------
        side
            ``"left"``.
        """

    assert shortcomings(sample) == ["an example", "Returns", "size", "side='right'"]
