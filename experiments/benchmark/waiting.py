"""The time to a first answer: a whole process on an input that has not been run, after one other has."""

import math
import statistics
import tempfile
from pathlib import Path

import numpy as np

from experiments.benchmark.processes import Runner
from experiments.benchmark.sheet import Sheet

AGGREGATE = (
    "import sys, jaxrisk; print(jaxrisk.aggregate(jaxrisk.load_model(sys.argv[1])).value_at_risk(0.999))"
)
PROSPICIO = "from experiments.benchmark import peers; print(peers.prospicio_default()())"
SCIPY = """
import sys, numpy as np, pandas as pd
from scipy import optimize, stats
x = pd.read_csv(sys.argv[1])[sys.argv[2]].to_numpy() / float(sys.argv[3])
for name in "lognorm fisk genpareto pareto weibull_min burr12 gamma invgauss expon norm".split():
    law = getattr(stats, name)
    def cost(p):
        frozen = law(*np.exp(p[1:]), scale=np.exp(p[0]))
        return np.nan_to_num(frozen.logsf(1) - frozen.logpdf(x).mean(), nan=np.inf)
    print(name, optimize.minimize(cost, np.zeros(law.numargs + 1), method="Nelder-Mead").fun)
"""
STATSMODELS = """
import sys, numpy as np, pandas as pd, statsmodels.api as sm, statsmodels.formula.api as smf
rows, terms = pd.read_csv(sys.argv[1]), "C(Kilometres) + C(Zone) + C(Bonus) + C(Make)"
counts = smf.negativebinomial("Claims ~ " + terms, rows, exposure=rows.Insured)
print(counts.fit(disp=0, maxiter=500).summary())
rows, family = rows[rows.Claims > 0], sm.families.Gamma(sm.families.links.Log())
formula = "I(Payment / Claims) ~ " + terms
print(smf.glm(formula, rows, family=family, var_weights=rows.Claims).fit().summary())
"""
# The command, which prints its peak memory in kB last. The count of getrusage would begin at the parent's.
MEASURED = """
import atexit, pathlib, re
status = pathlib.Path("/proc/self/status")
peak = lambda: re.findall("VmHWM:(.*)kB", status.read_text())[0] if status.exists() else "nan"
atexit.register(lambda: print(peak()))
from jaxrisk.__main__ import main
main()
"""
FACTORS = {"Kilometres": 5, "Zone": 7, "Bonus": 7, "Make": 9}


def _models(folder: Path) -> None:
    import jaxrisk as j

    def network(cells: int, causes: int) -> j.Portfolio:
        random, states = np.random.default_rng(cells), ["calm", "stressed"]
        names = [f"cause_{at}" for at in range(causes)]
        graph = {names[0]: j.Cause(states, [0.8, 0.2])}
        for at in range(1, causes):
            rows = {state: random.dirichlet([4, 2]) for state in states}
            graph[names[at]] = j.Cause(states, parents=[names[random.integers(at)]], when=rows)
        losses = j.LogNormal(2.0, 1.5), j.Gamma(2.0, 10.0), j.GeneralizedPareto(0.4, 10.0)
        parts = {}
        for at in range(cells):
            counts = {state: j.Poisson(random.uniform(1, 8)) for state in states}
            parts[f"cell_{at}"] = j.Cell(j.Conditional([names[at % causes]], counts), losses[at % 3])
        return j.Portfolio(parts, graph)

    def mixture(count: int) -> j.Cell:
        parts = [j.Layer(j.LogNormal(1 + at / 8, 1.5), limit=100.0 * (at + 1)) for at in range(count)]
        return j.Cell(j.Poisson(20.0), j.Mixture(np.ones(count) / count, parts))

    cell = j.Cell(j.Poisson(100.0), j.LogNormal(0.0, 2.0))
    models = {"cell": cell, "other_network": network(4, 3), "network": network(9, 6)}
    for name, model in (models | {"other_mixture": mixture(4), "mixture": mixture(16)}).items():
        j.save_model(model, folder / f"{name}.toml")


def _tables(folder: Path) -> None:
    """Synthetic tables with the names, columns and sizes of the public ones."""
    import pandas as pd

    random = np.random.default_rng(0)

    def losses(count: int, threshold: float) -> np.ndarray:
        return (threshold * (1 + 0.9 * random.pareto(1.6, count))).round(2)

    def groups(count: int) -> pd.DataFrame:
        factors = {name: 1 + random.integers(levels, size=count) for name, levels in FACTORS.items()}
        insured = random.lognormal(4, 1.5, count)
        claims = random.poisson(0.06 * insured * random.gamma(20, 1 / 20, count))
        return pd.DataFrame(
            {**factors, "Insured": insured, "Claims": claims, "Payment": random.gamma(claims, 5e3)}
        )

    tables = {
        "danish_fire": pd.DataFrame({"Date": random.integers(1980, 1991, 2167), "Total": losses(2167, 1)}),
        "norwegian_fire": pd.DataFrame(
            {"Year": random.integers(1972, 1993, 9181), "Loss": losses(9181, 500)}
        ),
        "us_medical_claims": pd.DataFrame({"Loss": losses(75_789, 25_000)}),
        "swedish_motor": groups(2182),
        "small": groups(60),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)


def waiting(run: Runner) -> Sheet:
    with tempfile.TemporaryDirectory() as name:
        _models(folder := Path(name))
        _tables(folder)
        return _waiting(run, folder, Path(run.data or folder))


def ledger(run: Runner) -> Sheet:
    from experiments.reading import write_losses

    rows = 10_000 if run.quick else 1_000_000
    sheet = Sheet(
        f"`fit` of a lognormal to a synthetic ledger of {rows:,} rows with four columns, as a whole process, "
        "after another ledger that is a tenth shorter, from an empty cache."
    )
    with tempfile.TemporaryDirectory() as name:
        for count in (rows - rows // 10, rows):
            write_losses(count, file := Path(name) / "losses.csv")
            options = ["--amount", "amount", "--date", "date", "--family", "lognormal"]
            ours = run.process(
                ["-c", MEASURED, "fit", str(file), *options], JAXRISK_CACHE_DIR=f"{name}/cache"
            )
            if count < rows:
                sheet.target("The other ledger, s", ours.first)
        peer = run.process(["-c", f"import pandas; pandas.read_csv({str(file)!r})"])
    sheet.target("Seconds", ours.first, most=6)
    sheet.target(
        "Peak memory, MB", math.nan if ours.absent else float(ours.figure.split()[-1]) / 1e3, most=600
    )
    sheet.target("Times a process in which pandas only reads the file", ours.first / peer.first)
    return sheet


def _waiting(run: Runner, folder: Path, data: Path) -> Sheet:
    def seconds(*arguments: object) -> float:
        return run.process(list(map(str, arguments)), JAXRISK_CACHE_DIR=str(folder / "cache")).first

    def command(name: str, *options: object) -> list[list[object]]:
        return [["-m", "jaxrisk", name, folder / f"{own}network.toml", *options] for own in ("other_", "")]

    def fit(table: str, amount: str, threshold: int, *options: str) -> list[object]:
        return [
            "-m",
            "jaxrisk",
            "fit",
            data / f"{table}.csv",
            "--amount",
            amount,
            "--threshold",
            threshold,
            *options,
        ]

    def regress(table: Path, terms: str) -> list[object]:
        formulas = (
            "--frequency",
            f"Claims ~ {terms}",
            "--severity",
            f"Payment ~ {terms}",
            "--exposure",
            "Insured",
        )
        return ["-m", "jaxrisk", "regress", table, *formulas, "--count-family", "negative_binomial"]

    def capital(model: str) -> list[object]:
        return ["-m", "jaxrisk", "capital", folder / f"{model}.toml"]

    swedish = data / "swedish_motor.csv"
    # The other input, the new one, the target in units, and the peer with its process.
    rows = {
        "`capital`, 9 cells under 6 causes": (*command("capital"), 3, None),
        "`capital`, one cell": (None, capital("cell"), 3, ("prospicio", "-c", PROSPICIO)),
        "`sensitivity`": (*command("sensitivity"), 3, None),
        "`deconvolve`": (*command("deconvolve", "--above", 2000), 3, None),
        "`aggregate` in a script": (*(["-c", AGGREGATE, one[3]] for one in command("")), 3, None),
        "`capital`, 16 limited lognormals": (capital("other_mixture"), capital("mixture"), 3, None),
        "`report`": (*command("report", "--output", folder / "report.html"), 10, None),
        "`fit`, 9,181 losses, with capital": (
            fit("danish_fire", "Total", 1, "--date", "Date"),
            fit("norwegian_fire", "Loss", 500, "--date", "Year"),
            5,
            ("SciPy, without capital", "-c", SCIPY, data / "norwegian_fire.csv", "Loss", 500),
        ),
        "`fit`, 75,789 losses": (
            None,
            fit("us_medical_claims", "Loss", 25_000),
            12,
            ("SciPy", "-c", SCIPY, data / "us_medical_claims.csv", "Loss", 25_000),
        ),
        "`regress`, 2,182 rows": (
            regress(folder / "small.csv", "Bonus"),
            regress(swedish, " + ".join(f"factor({name})" for name in FACTORS)),
            5,
            ("statsmodels", "-c", STATSMODELS, swedish),
        ),
    }
    sheet = Sheet(
        "Whole processes on a new input, after one other input of the same families, from an empty cache. "
        "The unit is the time of `python -c 'import jax'`, taken beside each. The models are synthetic, "
        f"and the tables are {'public data' if run.data else 'synthetic too'}."
    )
    for name, (other, new, most, peer) in rows.items():
        if other is not None:
            sheet.target(f"{name}: the other input, s", seconds(*other))
        before, ours, *after = (
            seconds(*one) for one in (["-c", "import jax"], new, *[["-c", "import jax"]] * 2)
        )
        unit = statistics.median([before, *after])
        sheet.target(f"{name}: s", ours)
        sheet.target(f"{name}: units", ours / unit, most=most)
        if peer is not None and (peer[0] != "prospicio" or run.has("prospicio")):
            sheet.target(f"{name}: units of {peer[0]}", seconds(*peer[1:]) / unit)
    return sheet
