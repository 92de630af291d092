"""Write the synthetic data of the manual's worked trials. Run it from the top of the checkout."""

import numpy as np
import pandas as pd


def kidney(rng, size=78):
    """Visits within a week of their planned months. The drug causes a dip, then a slower loss."""
    months = np.array([0, 3, 6, 12, 18, 24])
    dip, slope = {"placebo": 0, "drug": -2.4}, {"placebo": -0.30, "drug": -0.15}
    arms = np.concatenate([rng.permutation(list(dip)) for _ in range(size)])
    rows = []
    for number, arm in enumerate(arms):
        start = pd.Timestamp("2022-01-10") + pd.Timedelta(days=round(3.5 * number))
        days = np.round(30.4375 * months) + np.append(0, rng.integers(-7, 8, 5))
        time = days / 30.4375
        line = rng.normal(45, 10) + rng.normal(slope[arm], 0.2) * time
        egfr = line + dip[arm] * np.minimum(time / 3, 1) + rng.normal(0, 3, 6)
        stays = time <= rng.exponential(24 / -np.log(0.85))
        rows += [
            (f"K{number + 1:03}", arm, start, start + pd.Timedelta(days=day), round(value, 1))
            for day, value in zip(days[stays], egfr[stays], strict=True)
        ]
    return pd.DataFrame(rows, columns=["patient", "arm", "randomised", "visit_date", "egfr"])


def tumours(rng, size=10):
    """A laboratory's sheet. An animal leaves the study once its tumour is over 1,000 cubic mm."""
    days = np.array([0, 3, 7, 10, 14, 17, 21])
    blocks = []
    for group, rate in {"Vehicle": 0.12, "Low": 0.10, "High": 0.07}.items():
        lines = rng.normal(4.6, 0.2, (size, 1)) + rng.normal(rate, 0.017, (size, 1)) * days
        volumes = np.exp(lines + rng.normal(0, 0.15, lines.shape))
        over = volumes > 1000
        volumes[over.cumsum(axis=1) - over > 0] = np.nan
        block = pd.DataFrame(volumes, range(1, size + 1), [f"Day {day}" for day in days])
        block.loc["Mean"] = block.mean()
        block = block.round().astype("Int64").reset_index(names="Mouse")
        block.insert(0, "Group", [group] + [""] * size)
        blocks.append(block)
    return pd.concat(blocks)


def doses(rng, second_stage=64):
    """Two stages. The second has the arms and the size that the worked trial chooses."""
    means = {"placebo": -4, "low": -5, "mid": -8, "high": -9}
    stages = []
    for stage, arms, size in ((1, list(means), 42), (2, ["placebo", "high"], second_stage)):
        arm = pd.Series(np.tile(arms, size))
        above, error = rng.normal(0, [10, 12], (len(arm), 2)).T
        columns = {"baseline": 155 + above, "change": arm.map(means) - 0.3 * above + error}
        stages.append(pd.DataFrame({"stage": stage, "arm": arm, **columns}).round())
    data = pd.concat(stages).astype({"baseline": int, "change": int})
    data.insert(0, "patient", [f"D{number + 1:03}" for number in range(len(data))])
    return data


if __name__ == "__main__":
    kidney(np.random.default_rng(1)).to_csv("datasets/kidney.csv", index=False)
    tumours(np.random.default_rng(1)).to_csv("datasets/tumours.csv", index=False)
    doses(np.random.default_rng(20)).to_csv("datasets/doses.csv", index=False)
