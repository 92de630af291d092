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
    "Allocation": "monitor.allocation",
    "Scenario": "planning.scenario",
    "design": "planning.design",
    "sample_size": "planning.sample_size",
    "simulate": "planning.simulate",
    "compare": "planning.simulate",
    "sequential_test": "methods.sequential",
    "simulate_sequential": "methods.sequential_simulation",
    "sequential_size": "methods.sequential_search",
    "fixed_size": "methods.fixed",
    "scprt_design": "methods.scprt_design",
    "simulate_scprt": "methods.scprt_simulation",
    "smd_intervals": "methods.smd",
    "smd_test": "methods.smd",
    "smd_sample_size": "methods.smd",
    "simulate_smd": "methods.adaptive_simulation",
    "cohort_test": "methods.cohorts",
    "simulate_cohorts": "methods.adaptive_simulation",
    "delayed_design": "methods.delayed",
    "simulate_delayed": "methods.delayed",
    "allocation_design": "methods.allocation",
    "simulate_allocation": "methods.allocation_simulation",
    "read_table": "files.tables",
    "write_table": "files.writing",
    "read_plan": "files.plans",
    "read_scenario": "files.plans",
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
