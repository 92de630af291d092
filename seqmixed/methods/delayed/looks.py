"""Follow a real trial through Choi's two-stage rule."""

from dataclasses import dataclass, replace

import numpy as np

from seqmixed.errors import SeqmixedError
from seqmixed.methods.common.arm_pair import Responses
from seqmixed.methods.delayed.rule import DelayedRule
from seqmixed.notes import Note, remark
from seqmixed.result import Array, Block, Result, Table, count, note_blocks


@dataclass(frozen=True, repr=False, eq=False)
class DelayedTest(Result):
    """What `DelayedDesign.test` returns.

    ``table()`` has a row per pair: ``subjects`` per arm, the ``estimate`` of arm minus control in
    the outcome's units, the log likelihood ratio ``statistic``, the SPRT's ``lower_boundary`` and
    ``boundary`` where they apply, and the ``phase``: ``"recruiting"`` or ``"delayed"``.

    Attributes
    ----------
    stopped_at
        The pair at which recruitment stops, or None while it goes on.
    decision
        ``"continue"`` until the final test, then ``"reject"`` or ``"not rejected"``.
    statistic, threshold
        The latest log likelihood ratio, and the least at which the final test rejects.
    """

    description: str
    stopped_at: int | None
    decision: str
    statistic: float
    threshold: float
    notes: tuple[Note, ...]
    _rows: Table

    def table(self) -> Table:
        return self._rows.copy()

    def _blocks(self) -> list[Block]:
        pairs = len(self._rows)
        if self.stopped_at is None:
            closing = f"After {count(pairs, 'pair')}, recruitment goes on."
        else:
            verdict = (
                "Wait for the rest" if self.decision == "continue" else "Decision: " + self.decision
            )
            late = count(pairs - self.stopped_at, "delayed pair")
            closing = f"Recruitment stops at pair {self.stopped_at}, with {late} since. {verdict}."
        shown = self._rows["subjects"].isin([self.stopped_at or pairs, pairs])
        return [self.description, self._rows[shown], closing, *note_blocks(self.notes)]


def _pairs(rule: DelayedRule, responses: Responses) -> tuple[Array, tuple[Note, ...]]:
    """The arm's and the control's responses, as arms by pairs."""
    values = responses.values
    if rule.binary and (other := values[~np.isin(values, (0, 1))]).size:
        raise SeqmixedError(
            f"A binary outcome must be 0 or 1, but it has the value {other[0]:g}. Recode it, or "
            "design for a normal response."
        )
    arm, control = responses.by_stage(1)[0]
    responses.check_order(interleaved=False)
    pairs, notes = min(len(arm), len(control)), responses.notes
    if spare := len(arm) - len(control):
        ahead = responses.arms[0] if spare > 0 else responses.arms[1]
        text = f"Left out for want of a partner: {count(abs(spare), 'response')} on {ahead!r}."
        notes += (remark("rows-unused", text),)
    return np.array([arm[:pairs], control[:pairs]]), notes


def follow(
    rule: DelayedRule, responses: Responses, sign: int, final: bool, description: str
) -> DelayedTest:
    """The state of the trial after these responses."""
    values, notes = _pairs(rule, responses)
    values = sign * (values - values[0, 0])  # so that a large common mean costs no precision
    pairs, sums = np.arange(1, values.shape[1] + 1), values.cumsum(axis=1)
    ratio = rule.log_ratio(pairs, sums, (values**2).sum(axis=0).cumsum())
    stops = pairs[rule.stops(pairs, ratio)]
    stopped_at = int(stops[0]) if len(stops) else None
    decision = "continue"
    if stopped_at is None and final:
        raise SeqmixedError(
            f"The SPRT has not stopped recruitment after {count(len(pairs), 'pair')}, and the "
            "final test has no known error rates before it does. Leave final out and recruit on."
        )
    if stopped_at is not None and ((late := len(pairs) - stopped_at) >= rule.delayed or final):
        decision = "reject" if rule.rejects(ratio[-1]) else "not rejected"
        if late != rule.delayed:
            alpha, beta = replace(rule, delayed=late).approximate_errors(0.5)
            text = (
                f"The final test has {count(late, 'delayed pair')}, not the planned "
                f"{rule.delayed}. With that number the approximate errors are alpha {alpha:.3g} "
                f"and beta {beta:.3g}."
            )
            notes += (remark("delay-differs", text, masked=True),)
    recruiting = pairs <= (stopped_at or len(pairs))
    watched = np.where(recruiting & (pairs >= rule.first_look), 1, np.nan)
    columns = {
        "subjects": pairs,
        "estimate": sign * (sums[0] - sums[1]) / pairs,
        "statistic": ratio,
        "lower_boundary": watched * rule.limits[0],
        "boundary": watched * rule.limits[1],
        "phase": np.where(recruiting, "recruiting", "delayed"),
    }
    latest = float(ratio[-1]), rule.threshold
    return DelayedTest(description, stopped_at, decision, *latest, notes, Table(columns))
