"""Group sequential monitoring, planning and simulation of multi-arm longitudinal trials."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Public names load on first use, so that the command line starts without statsmodels.
_HOMES = {
    "SeqmixedError": "errors",
    "Note": "notes",
    "boundaries": "boundary.boundaries",
    "Futility": "boundary.futility",
    "conditional_power": "boundary.futility",
    "scprt_coefficient": "boundary.scprt",
    "Model": "model.model",
    "Fit": "model.fit",
    "Plan": "monitor.plan",
    "Trial": "monitor.trial",
    "Look": "monitor.look",
    "replay": "monitor.replay",
    "Allocation": "monitor.allocation",
    "Scenario": "planning.scenario",
    "design": "planning.design",
    "Design": "planning.design",
    "sample_size": "planning.sample_size",
    "simulate": "planning.simulate",
    "Simulation": "planning.simulate",
    "compare": "planning.simulate",
    "stress": "planning.stress",
    "Stress": "planning.stress",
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
__all__ = [
    "SeqmixedError",
    "Note",
    "boundaries",
    "Futility",
    "conditional_power",
    "scprt_coefficient",
    "Model",
    "Fit",
    "Plan",
    "Trial",
    "Look",
    "replay",
    "Allocation",
    "Scenario",
    "design",
    "Design",
    "sample_size",
    "simulate",
    "Simulation",
    "compare",
    "stress",
    "Stress",
    "sequential_test",
    "simulate_sequential",
    "sequential_size",
    "fixed_size",
    "scprt_design",
    "simulate_scprt",
    "smd_intervals",
    "smd_test",
    "smd_sample_size",
    "simulate_smd",
    "cohort_test",
    "simulate_cohorts",
    "delayed_design",
    "simulate_delayed",
    "allocation_design",
    "simulate_allocation",
    "read_table",
    "write_table",
    "read_plan",
    "read_scenario",
    "datasets",
    "formulas",
]

# Type checkers and editors read the first branch. They must not see `__getattr__`, which would
# make any misspelt name look valid.
if TYPE_CHECKING:
    from seqmixed import datasets, formulas
    from seqmixed.boundary.boundaries import boundaries
    from seqmixed.boundary.futility import Futility, conditional_power
    from seqmixed.boundary.scprt import scprt_coefficient
    from seqmixed.errors import SeqmixedError
    from seqmixed.files.plans import read_plan, read_scenario
    from seqmixed.files.tables import read_table
    from seqmixed.files.writing import write_table
    from seqmixed.methods.adaptive.cohorts import cohort_test
    from seqmixed.methods.adaptive.simulation import simulate_cohorts, simulate_smd
    from seqmixed.methods.adaptive.smd import smd_intervals, smd_sample_size, smd_test
    from seqmixed.methods.allocation.design import allocation_design
    from seqmixed.methods.allocation.simulation import simulate_allocation
    from seqmixed.methods.common.fixed import fixed_size
    from seqmixed.methods.delayed.design import delayed_design, simulate_delayed
    from seqmixed.methods.scprt.design import scprt_design
    from seqmixed.methods.scprt.simulation import simulate_scprt
    from seqmixed.methods.sequential.analysis import sequential_test
    from seqmixed.methods.sequential.search import sequential_size
    from seqmixed.methods.sequential.simulation import simulate_sequential
    from seqmixed.model.fit import Fit
    from seqmixed.model.model import Model
    from seqmixed.monitor.allocation import Allocation
    from seqmixed.monitor.look import Look
    from seqmixed.monitor.plan import Plan
    from seqmixed.monitor.replay import replay
    from seqmixed.monitor.trial import Trial
    from seqmixed.notes import Note
    from seqmixed.planning.design import Design, design
    from seqmixed.planning.sample_size import sample_size
    from seqmixed.planning.scenario import Scenario
    from seqmixed.planning.simulate import Simulation, compare, simulate
    from seqmixed.planning.stress import Stress, stress
else:

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f"seqmixed.{_HOMES[name]}"), name)
        if name in __all__:
            return import_module(f"seqmixed.{name}")
        raise AttributeError(f"module 'seqmixed' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
