"""Write datasets/adam_scores.csv and adam_subjects.csv. Run it from the top of the checkout."""

import numpy as np
import pandas as pd

rng = np.random.default_rng(14)
SIZE, WEEKS = 72, np.array([0, 4, 8, 12])
GAIN = {"Placebo": 0.0, "Low Dose": -0.10, "High Dose": -0.25}  # in the total, each week

subjects = pd.DataFrame(
    {
        "USUBJID": [f"SYN-{number:03}" for number in range(1, SIZE + 1)],
        "TRT01P": np.concatenate([rng.permutation(list(GAIN)) for _ in range(SIZE // 3)]),
        "ITTFL": "Y",
        "SEX": rng.choice(["F", "M"], SIZE),
        "AGE": rng.integers(45, 80, SIZE),
        "TRTSDT": pd.Timestamp("2025-01-06") + pd.to_timedelta(4 * np.arange(SIZE), "D"),
    }
)
subjects.loc[[10, 47], "ITTFL"] = "N"

rows = []
for subject in subjects.itertuples():
    seen = rng.choice([2, 3, 4], p=[0.08, 0.08, 0.84])
    days = 7 * WEEKS + np.append(0, rng.integers(-2, 3, 3))
    for code, level, share in (("TOTAL", 30, 1.0), ("SLEEP", 8, 0.3)):
        noise = rng.normal(0, 4) + np.cumsum(rng.normal(0, 1.5, 4)) + rng.normal(0, 1, 4)
        values = np.round(level + share * (noise + (GAIN[subject.TRT01P] - 0.1) * WEEKS), 1)
        for visit, week in enumerate(WEEKS):
            source = min(visit, seen - 1)  # a visit after dropout carries the last value forward
            rows.append(
                {
                    "USUBJID": subject.USUBJID,
                    "PARAMCD": code,
                    "AVISIT": f"Week {week}" if week else "Baseline",
                    "AVISITN": week,
                    "ADT": subject.TRTSDT + pd.Timedelta(days=days[source]),
                    "AVAL": values[source],
                    "BASE": values[0],
                    "CHG": round(values[source] - values[0], 1) if week else np.nan,
                    "DTYPE": "LOCF" if source < visit else "",
                }
            )
subjects.to_csv("datasets/adam_subjects.csv", index=False)
pd.DataFrame(rows).to_csv("datasets/adam_scores.csv", index=False)
