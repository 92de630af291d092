"""Group sequential monitoring, planning and simulation of multi-arm longitudinal trials."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Public names load on first use, so that the command line starts without statsmodels.
_HOMES = {
    "SeqmixedError": "errors",
    "boundaries": "boundary.boundaries",
    "Futility": "boundary.futility",
    "conditional_power": "boundary.futility",
    "scprt_coefficient": "boundary.scprt",
    "Model": "model.model",
    "Plan": "monitor.plan",
    "Trial": "monitor.trial",
    "replay": "monitor.replay",
    "read_table": "files.tables",
}
__all__ = [*_HOMES, "datasets", "formulas"]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"seqmixed.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"seqmixed.{name}")
    raise AttributeError(f"module 'seqmixed' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
