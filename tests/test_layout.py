"""Imports run one way, and only model/ knows which estimator is in use."""

import ast
import graphlib
from pathlib import Path

import pytest

import seqmixed

ROOT = Path(seqmixed.__file__).parent
SHARED = {
    "errors",
    "notes",
    "faults",
    "limits",
    "result",
    "resources",
    "datasets",
    "formulas",
    "__version__",
}
BELOW = {
    "boundary": set(),
    "model": set(),
    "monitor": {"boundary", "model"},
    "methods": {"boundary", "model"},
    "planning": {"boundary", "model", "monitor", "methods"},
    "files": {"model", "monitor", "planning"},
    "report": {"boundary", "model", "monitor", "methods", "planning"},
    "cli": {"files", "seqmixed"},
    "__main__": {"cli"},
    "__init__": {"boundary", "model", "monitor", "methods", "planning", "files"},  # for checkers
}
ONLY_IN = {"statsmodels": "model", "patsy": "model", "matplotlib": "report", "jinja2": "report"}


def imports(node, function=None):
    """Each imported module, with the function that it is imported in."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import):
            yield from ((alias.name, function) for alias in child.names)
        elif isinstance(child, ast.ImportFrom):
            assert child.level == 0, "a relative import would escape these tests"
            yield from ((f"{child.module}.{alias.name}", function) for alias in child.names)
        else:
            yield from imports(
                child, child.name if isinstance(child, ast.FunctionDef) else function
            )


@pytest.mark.parametrize(
    "path", sorted(ROOT.rglob("*.py")), ids=lambda path: str(path.relative_to(ROOT))
)
def test_imports_run_one_way(path):
    layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
    for module, function in imports(ast.parse(path.read_text(encoding="utf-8"))):
        top, *rest = module.split(".")
        assert ONLY_IN.get(top, layer) == layer, module
        assert (layer, top) != ("boundary", "pandas")
        if top == "seqmixed" and not (rest[:1] == ["report"] and function in ("plot", "report")):
            assert (rest or [top])[0] in SHARED | BELOW.get(layer, set()) | {layer}, module
            private = module.split(".")[-1].startswith("_") and not module.endswith("__")
            assert not private or path.name == "cohorts.py", module


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in ROOT.rglob("*.py")}


def dependencies(name):
    """The modules that one imports, for type checkers too, but not in `plot` or `report`."""
    found = set()
    for imported, function in imports(ast.parse(MODULES[name].read_text(encoding="utf-8"))):
        module = imported if imported in MODULES else imported.rpartition(".")[0]
        lazy = module.startswith("seqmixed.report") and function in ("plot", "report")
        if module in MODULES and not lazy and imported != "seqmixed.__version__":
            found.add(module)
    return found - {name}


@pytest.mark.parametrize("layer", sorted(BELOW.keys() - {"model", "__main__", "__init__"}))
def test_no_estimator_is_known_outside_the_model(layer):
    estimators = {path.parent.name for path in ROOT.glob("model/*/__init__.py")}
    assert "random_coefficients" in estimators
    inside = tuple(f"seqmixed.model.{estimator}." for estimator in estimators)
    assert [
        (name, module)
        for name in MODULES
        if name.startswith(f"seqmixed.{layer}")
        for module in dependencies(name)
        if f"{module}.".startswith(inside)
    ] == []


def test_only_functions_come_from_the_module_that_knows_the_estimators():
    every = [imports(ast.parse(path.read_text(encoding="utf-8"))) for path in MODULES.values()]
    taken = {name for own in every for name, _ in own if name.startswith("seqmixed.model.choice")}
    assert {name.rpartition(".")[2] for name in taken} == {"estimator_of", "estimator_with_link"}


def test_there_is_no_cycle():
    """A CycleError lists the modules of one."""
    graph = {name: dependencies(name) for name in MODULES}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("seqmixed.monitor.plan") < order.index("seqmixed.monitor.trial")
