"""Write datasets/synthetic_trial.csv. Run it from the top of the checkout."""

import pandas as pd

import seqmixed

model = seqmixed.Model("score ~ arm * week", arm="arm", time="week", subject="subject")
scenario = seqmixed.Scenario(
    slopes={"placebo": 0.10, "low": 0.14, "high": 0.28},
    intercepts=40,
    subjects=60,
    visits=range(0, 25, 4),
    cov_re=[[36, -0.2], [-0.2, 0.04]],
    scale=6.25,
    entry=52,
    dropout=0.15,
    missed=0.05,
)
data = scenario.generate(seed=2, model=model).sort_values(["entry", "subject", "week"])
entry = pd.Timestamp("2024-01-08") + pd.to_timedelta((7 * data["entry"]).round(), "D")
data = data.assign(
    subject=[f"S{number + 1:03d}" for number in pd.factorize(data["subject"])[0]],
    entry_date=entry,
    visit_date=entry + pd.to_timedelta(7 * data["week"], "D"),
    week=data["week"].astype(int),
    score=data["score"].round(1),
)
columns = ["subject", "arm", "entry_date", "visit_date", "week", "score"]
data[columns].to_csv("datasets/synthetic_trial.csv", index=False)
