"""Write the synthetic loss events, covariates and scenarios in models/synthetic. None of them is real.

A quarter's count is Poisson with log mean 1.2 + 0.15 * (the unemployment of the quarter before). A loss is
gamma with shape 0.8 and log mean 8.5 + 0.7 * log(volatility).

The tutorial's firm has 15 losses a year, lognormal with mu 11 and sigma 1.5, and records those from
10,000. Of the ten external losses, recorded from 250,000, eight follow the same law and two have a mu of 17.

Run: python experiments/synthetic_losses.py
"""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parents[1] / "models" / "synthetic"
SEED = 20
SHAPE = 0.8


def tables() -> dict[str, pd.DataFrame]:
    random = np.random.default_rng(SEED)
    quarters = pd.period_range("2014Q4", "2024Q4", freq="Q")
    recession = np.exp(-(((np.arange(len(quarters)) - 22) / 4) ** 2))
    unemployment = np.round(4.5 + 4.5 * recession + random.normal(0, 0.25, len(quarters)), 1)
    volatility = np.round(
        np.exp(2.8 + 0.9 * np.roll(recession, -2) + random.normal(0, 0.25, len(quarters))), 1
    )
    events = []
    for quarter, before, now in zip(quarters[1:], unemployment[:-1], volatility[1:], strict=True):
        count = random.poisson(np.exp(1.2 + 0.15 * before))
        days = quarter.start_time + pd.to_timedelta(np.sort(random.integers(0, 90, count)), unit="D")
        amounts = random.gamma(SHAPE, np.exp(8.5 + 0.7 * np.log(now)) / SHAPE, count)
        events.append(pd.DataFrame({"date": days, "amount": np.round(amounts, 2)}))
    ahead = pd.period_range("2025Q1", periods=9, freq="Q")
    paths = {
        "baseline": ([4.4, 4.4, 4.5, 4.5, 4.5, 4.4, 4.4, 4.3, 4.3], [17, 17, 18, 18, 18, 17, 17, 17, 17]),
        "severely adverse": (
            [5.6, 6.8, 8.1, 9.2, 9.7, 10, 9.5, 9, 8.5],
            [60, 65, 57, 46, 38, 33, 30, 28, 27],
        ),
    }
    scenarios = [
        pd.DataFrame({"scenario": name, "period": ahead, "unemployment": rates, "volatility": index})
        for name, (rates, index) in paths.items()
    ]
    macro = pd.DataFrame({"period": quarters, "unemployment": unemployment, "volatility": volatility})
    return {"events": pd.concat(events), "macro": macro, "scenarios": pd.concat(scenarios), **_tutorial()}


def _tutorial() -> dict[str, pd.DataFrame]:
    random = np.random.default_rng(SEED)
    days = pd.date_range("2020-01-01", "2024-12-31")
    count = random.poisson(15 * 5)
    dates, amounts = np.sort(random.choice(days, count)), np.round(random.lognormal(11, 1.5, count))
    internal = pd.DataFrame({"date": dates, "amount": amounts.astype(int)}).query("amount >= 10_000")
    alike = random.lognormal(11, 1.5, 200)
    others = np.sort([*alike[alike >= 250_000][:8], *random.lognormal(17, 1.5, 2)])
    external = pd.DataFrame({"firm": list("ABCDEFGHIJ"), "amount": np.round(others, -3).astype(int)})
    return {"internal": internal, "external": external}


if __name__ == "__main__":
    for name, table in tables().items():
        table.to_csv(FOLDER / f"{name}.csv", index=False, lineterminator="\n")
