"""Group sequential monitoring, planning and simulation of multi-arm longitudinal trials."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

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
    "sequential_test": "methods.sequential.analysis",
    "simulate_sequential": "methods.sequential.simulation",
    "sequential_size": "methods.sequential.search",
    "fixed_size": "methods.common.fixed",
    "scprt_design": "methods.scprt.design",
    "simulate_scprt": "methods.scprt.simulation",
    "smd_intervals": "methods.adaptive.smd",
    "smd_test": "methods.adaptive.smd",
    "smd_sample_size": "methods.adaptive.smd",
    "simulate_smd": "methods.adaptive.simulation",
    "cohort_test": "methods.adaptive.cohorts",
    "simulate_cohorts": "methods.adaptive.simulation",
    "delayed_design": "methods.delayed.design",
    "simulate_delayed": "methods.delayed.design",
    "allocation_design": "methods.allocation.design",
    "simulate_allocation": "methods.allocation.simulation",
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
