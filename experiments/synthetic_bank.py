"""Write the files of the synthetic bank in models/synthetic. None of them is real.

Each cell of the ledger has a Poisson number of lognormal losses a year, from 2015 to 2024, and those of
10,000 or more are recorded. A loss is posted in up to three parts, and one in five has a recovery. The
industry's losses are recorded from 500,000. Most follow the bank's own law, and two in each cell are 300
times larger.

Run: python experiments/synthetic_bank.py
"""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parents[1] / "models" / "synthetic"
SEED, YEARS, THRESHOLD, INDUSTRY_THRESHOLD = 7, 10, 10_000, 500_000
# By cell: losses a year, mu and sigma.
CELLS = {
    "processing": (60, 10.2, 1.3),
    "external_fraud": (35, 10.4, 1.5),
    "internal_fraud": (9, 11.3, 1.6),
    "conduct": (9, 12.0, 1.4),
}
WITH_INDUSTRY = ("internal_fraud", "conduct")

REGISTER = """\
scenario,frequency,typical,severe
cyber_attack,1 in 5,2000000,16000000
rogue_trader,1 in 25,3000000,25000000
"""
CORRELATIONS = """\
cell,processing,external_fraud,internal_fraud,conduct,cyber_attack,rogue_trader
processing,1,,,,,
external_fraud,0.2,1,,,,
internal_fraud,0.25,0.3,1,,,
conduct,0.3,0.1,0.25,1,,
cyber_attack,0.3,0.5,0.2,0.15,1,
rogue_trader,0.2,0.1,0.5,0.3,0.1,1
"""


def ledger(random: np.random.Generator) -> pd.DataFrame:
    days, events = pd.date_range("2015-01-01", "2024-12-31"), []
    for cell, (rate, mu, sigma) in CELLS.items():
        amounts = np.round(random.lognormal(mu, sigma, random.poisson(rate * YEARS)))
        events += [(days[random.integers(len(days))], cell, int(x)) for x in amounts if x >= THRESHOLD]
    postings = []
    for number, (day, cell, net) in enumerate(sorted(events), 1):
        recovery = int(net * random.uniform(0.1, 0.5)) if random.random() < 0.2 else 0
        shares = random.dirichlet(np.full(random.choice([1, 2, 3], p=[0.7, 0.2, 0.1]), 3.0))
        parts = np.diff(np.round((net + recovery) * np.append(0, shares.cumsum()))).astype(int).tolist()
        for at, amount in enumerate(parts + [-recovery] * bool(recovery)):
            posted = min(day + pd.Timedelta(days=at * int(random.integers(10, 60))), days[-1])
            postings.append((f"E{number:04}", posted, cell, "loss" if amount > 0 else "recovery", amount))
    columns = ["event", "date", "cell", "type", "amount"]
    return pd.DataFrame(postings, columns=columns).sort_values("date", kind="stable")


def industry(random: np.random.Generator) -> pd.DataFrame:
    rows = []
    for cell in WITH_INDUSTRY:
        drawn = random.lognormal(*CELLS[cell][1:], 1000)
        amounts = drawn[drawn >= INDUSTRY_THRESHOLD][:10] * np.repeat([1, 300], [8, 2])
        rows += [(cell, int(amount)) for amount in np.round(np.sort(amounts), -3)]
    return pd.DataFrame(rows, columns=["cell", "amount"])


if __name__ == "__main__":
    generator = np.random.default_rng(SEED)
    for name, table in (("ledger", ledger(generator)), ("industry", industry(generator))):
        table.to_csv(FOLDER / f"{name}.csv", index=False, lineterminator="\n")
    for name, text in (("register", REGISTER), ("correlations", CORRELATIONS)):
        (FOLDER / f"{name}.csv").write_text(text, newline="\n")
