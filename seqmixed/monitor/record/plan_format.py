"""A plan as a record holds it, and whether two plans mean the same.

The keys are the names of arguments, which never change. An argument that came after release 0.1.0
is written only if it differs from its default, so a plan keeps its checksum in every release.
"""

import dataclasses
import inspect
from typing import Any

from seqmixed.errors import SeqmixedError
from seqmixed.faults import tolerating
from seqmixed.monitor.plan import Plan
from seqmixed.result import plain

Settings = dict[str, Any]

# The keys of release 0.1.0 in its order: those of the plan, then those of each table within it.
_PLAN_KEYS = (
    *("model", "control", "contrasts", "alpha", "sides", "better", "margin", "spending", "shape"),
    *("fractions", "calibrate", "timing", "total", "start", "procedure", "later_levels"),
    *("inference", "futility", "subsets", "arms", "shares", "allocation", "statistic"),
)
_TABLE_KEYS = {
    "model": ("formula", "arm", "time", "subject", "random", "window", "variance"),
    "total": ("subjects", "visits", "dropout", "missed"),
    "futility": ("bounds", "beta", "spending", "conditional_power", "effect", "binding"),
    "allocation": ("rule", "floor", "control_share"),
}


def encode_plan(plan: Plan) -> Settings:
    """The plan's settings as strict JSON can hold them."""
    settings = _arranged(plain(plan.to_dict()), _PLAN_KEYS, plan)
    for name, owner in _table_owners(plan).items():
        settings[name] = _arranged(settings[name], _TABLE_KEYS[name], owner)
    return settings


def decode_plan(saved: Any) -> Plan:
    """The recorded plan. What is refused today but was accepted then only gives a warning."""
    if not isinstance(saved, dict):
        raise SeqmixedError("It is not a table of settings.")
    with tolerating():
        return Plan.from_dict(saved)


def is_recorded_plan(plan: Plan, saved: Any) -> bool:
    """Whether the plan means the same as the recorded one."""
    if not isinstance(saved, dict):
        return False
    if _same_meaning(plan, saved):
        return True
    try:  # A setting may be worked out from the others, and only a rebuilt plan has it.
        rebuilt = decode_plan(saved)
    except SeqmixedError:
        return False
    return _same_meaning(plan, encode_plan(rebuilt))


def _same_meaning(plan: Plan, saved: Settings) -> bool:
    """Compare with the defaults filled in. Of all tables, only the contrasts have an order."""
    given, recorded = _with_defaults(plain(plan.to_dict()), saved, plan)
    for name, owner in _table_owners(plan).items():
        if not isinstance(recorded[name], dict):
            return False
        given[name], recorded[name] = _with_defaults(given[name], recorded[name], owner)
    return given == recorded and list(given["contrasts"]) == list(recorded["contrasts"])


def _with_defaults(given: Settings, saved: Settings, owner: Any) -> tuple[Settings, Settings]:
    """Both tables, complete. What is no argument, and was not recorded, cannot be compared."""
    defaults = _defaults(owner)
    comparable = {name: given[name] for name in given if name in defaults or name in saved}
    return defaults | comparable, defaults | saved


def _table_owners(plan: Plan) -> dict[str, Any]:
    """The objects that the plan's settings hold as tables of their own."""
    owners = {
        "model": plan.model,
        "total": plan.design,
        "futility": plan.futility,
        "allocation": plan.allocation,
    }
    return {name: owner for name, owner in owners.items() if owner is not None}


def _arranged(settings: Settings, released: tuple[str, ...], owner: Any) -> Settings:
    """The released keys in their order, then the later ones that are in use, by name."""
    arranged = {name: settings[name] for name in released if name in settings}
    defaults = _defaults(owner)
    for name in sorted(settings.keys() - arranged.keys()):
        if settings[name] != defaults.get(name):
            arranged[name] = settings[name]
    return arranged


def _defaults(owner: Any) -> Settings:
    """The default of each argument of the owner's class, or None if it has none."""
    defaults = {}
    for name, argument in inspect.signature(type(owner)).parameters.items():
        defaults[name] = None if argument.default is argument.empty else argument.default
    if dataclasses.is_dataclass(owner):
        for field in dataclasses.fields(owner):
            if field.init and field.default_factory is not dataclasses.MISSING:
                defaults[field.name] = field.default_factory()
    return plain(defaults)
