"""How far a trial has come by an overrun, which keeps the fraction of the look that it replaces."""

import numpy as np

from seqmixed.model.estimates import variances
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.evidence import Evidence
from seqmixed.monitor.look import Look
from seqmixed.monitor.plan import Plan
from seqmixed.result import Array


def planned_after_replay(plan: Plan, last: Look, evidence: Evidence) -> Array:
    """The effects' covariance at the end of the replay that ``last`` ended, given later data.

    The look's own projection rests on variance components that the later data have changed, and
    the replay's rows are not kept. The share of the information is therefore taken as a power of
    the share of the rows: the power that holds at the look. With all the rows that is exact.
    """
    planned = np.array([last.memory["planned"]])
    all_rows = last.memory.get("planned_rows")
    if all_rows is None and plan.timing == "observations":
        all_rows = plan.total
    information = np.mean(last.memory["information"])
    if all_rows is None or sum(last.rows) >= all_rows or information >= 1:
        return planned
    power = np.log(information) / np.log(sum(last.rows) / all_rows)
    share = min(evidence.rows.sum() / all_rows, 1.0)
    return np.asarray(evidence.estimates.working_cov * share**power)


def fraction_by_overrun(plan: Plan, family: Family, last: Look, evidence: Evidence) -> float:
    """The last look's fraction, grown as the rows or the information have grown since."""
    if plan.model is not None and plan.timing != "information":
        return float(last.fraction * evidence.rows.sum() / sum(last.rows))
    then = 1 / variances(family.weights, last.cov)
    now = 1 / variances(family.weights, evidence.estimates.cov[0])
    return float(last.fraction * now.sum() / then.sum())
