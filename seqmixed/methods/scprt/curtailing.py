"""The SCPRT beside stochastic curtailing of the same final test."""

from dataclasses import dataclass

import numpy as np

from seqmixed.boundary.futility import conditional_power, power_bound
from seqmixed.methods.scprt.discordance import behaviour, conditional_discordance
from seqmixed.result import Array, Block, Result, Table


@dataclass(frozen=True, repr=False, eq=False)
class Curtailing(Result):
    """What `ScprtDesign.curtailing` returns. Each array has a value per look, on the z scale.

    Attributes
    ----------
    fractions, drift
        The looks, and the mean of the last statistic under the alternative.
    certainty
        The conditional probability of the same final decision at which curtailing stops.
    lower, upper
        The boundaries of stochastic curtailing.
    scprt_lower, scprt_upper
        The boundaries of the SCPRT.
    comparison
        A row per rule: its error, power, average information and discordance.
    """

    fractions: Array
    drift: float
    certainty: float
    lower: Array
    upper: Array
    scprt_lower: Array
    scprt_upper: Array
    comparison: Table

    def table(self) -> Table:
        """Both rules' boundaries, and the conditional power on each of the SCPRT's.

        That power is under the alternative on the lower boundary, and under the null on the upper.
        """
        names = ("lower", "upper", "scprt_lower", "scprt_upper")
        return Table(
            {"look": np.arange(1, len(self.upper) + 1), "fraction": self.fractions}
            | {name: getattr(self, name) for name in names}
            | {"power_at_lower": self._power(self.scprt_lower, self.drift)}
            | {"power_at_upper": self._power(self.scprt_upper, 0.0)}
        )

    def _power(self, statistics: Array, drift: float) -> list[float]:
        return [
            conditional_power(z, t, boundary=self.upper[-1], effect=drift, information=1)
            for z, t in zip(statistics, self.fractions[:-1], strict=False)
        ] + [np.nan]

    def _blocks(self) -> list[Block]:
        return [
            f"Stochastic curtailing rejects at conditional power {self.certainty:.4g} under the "
            f"null, and accepts at {1 - self.certainty:.4g} under drift {self.drift:.4g}. The last "
            "two columns give those conditional powers on the SCPRT's boundaries.",
            self.table(),
            self.comparison.rename_axis("rule").T.rename_axis("measure").reset_index(),
        ]


def curtail(t: Array, lower: Array, upper: Array, drift: float, certainty: float) -> Curtailing:
    """Compare these z boundaries with curtailing of the test that they end in."""
    floor = power_bound(1 - certainty, t, upper[-1], np.array(drift))
    ceiling = power_bound(certainty, t, upper[-1], np.array(0.0))
    rules = {"scprt": (lower, upper), "curtailing": (floor, ceiling)}
    rows = [_measures(t, low, high, drift) for low, high in rules.values()]
    return Curtailing(t, drift, certainty, floor, ceiling, lower, upper, Table(rows, list(rules)))


def _measures(t: Array, lower: Array, upper: Array, drift: float) -> dict[str, float]:
    null, alternative = (behaviour(t, lower, upper, mean) for mean in (0.0, drift))
    # A reversal is likeliest when the trial would end just either side of its critical value.
    ends = upper[-1], np.nextafter(upper[-1], np.inf)
    return {
        "type_i_error": null.rejected[-1],
        "power": alternative.rejected[-1],
        "average_fraction_null": null.average_fraction,
        "average_fraction": alternative.average_fraction,
        "discordance_null": null.discordance,
        "discordance_alternative": alternative.discordance,
        "max_conditional_discordance": max(
            conditional_discordance(t, lower, upper, end) for end in ends
        ),
    }
