"""From a register or an event table to its figure, as whole processes."""

import json
import math
import tempfile
from pathlib import Path

import numpy as np

from experiments.benchmark.processes import Runner, Timing
from experiments.benchmark.sheet import Sheet

HURRICANES, HURRICANE_VAR = "us_hurricane_events.csv.gz", 32_225_773.5
REGISTER = ["--name", "name", "--frequency", "frequency"]
QUANTILES = [*REGISTER, "--quantile", "typical=0.5", "--quantile", "severe=0.95"]
POINTS = [*REGISTER, "--low", "least", "--mode", "typical", "--high", "severe"]


def _register(file: Path, count: int) -> None:
    random, lines = np.random.default_rng(count), ["name,frequency,least,typical,severe"]
    for at in range(count):
        typical, years = round(10 ** random.uniform(4, 6.5), -3), random.choice([1, 2, 5, 10, 20, 50, 100])
        severe = round(typical * random.uniform(3, 20), -3)
        lines.append(f"Scenario {at},1 in {years},{typical / 10:.0f},{typical:.0f},{severe:.0f}")
    file.write_text("\n".join(lines))


def imports(run: Runner) -> Sheet:
    sheet = Sheet(
        "`jaxrisk import` and then `jaxrisk capital`, as two whole processes. The registers are synthetic. "
        "The first pair starts with an empty compilation cache, and has one row fewer for a register."
    )
    with tempfile.TemporaryDirectory() as folder:
        table, model = Path(folder, "register.csv"), str(Path(folder, "model.toml"))

        def to_capital(cache: str, arguments: list[str], level: str = "0.999") -> Timing:
            steps = ["import", *arguments, "--output", model], ["capital", model, "--level", level, "--json"]
            place = str(Path(folder, cache))
            first, second = (run.process(["-m", "jaxrisk", *step], JAXRISK_CACHE_DIR=place) for step in steps)
            if first.absent or second.absent:
                return first if first.absent else second
            (figures,) = json.loads(second.figure)["levels"]
            if not figures.get("cells"):
                return Timing(absent="failed, with no allocation")
            return Timing(figures["value_at_risk"], first.first + second.first)

        count = 20 if run.quick else 200
        for family, options in (("lognormal", QUANTILES), ("PERT", POINTS)):
            pairs = []
            for rows in (count - 1, count):
                _register(table, rows)
                pairs.append(to_capital(family, ["register", str(table), *options]))
            name = f"{count} {family} scenarios, with the allocation"
            sheet.row(name, pairs[1]._replace(first=pairs[0].first, warm=pairs[1].first))
            sheet.target(f"{name}, s", pairs[1].first, most=10)

        name, file = "32,060 hurricanes", Path(run.data or folder, HURRICANES)
        if not file.exists():
            sheet.row(name, Timing(absent=f"skipped, since --data names no folder with {HURRICANES}"))
            sheet.target(f"{name}, s", math.nan, most=30)
            return sheet
        options = ["events", str(file), "--rate", "Rate", "--amount", "Loss", "--cv", "0.5"]
        cold, later = (to_capital("events", options, "0.995") for _ in range(2))
        error = sheet.row(name, later._replace(first=cold.first, warm=later.first), HURRICANE_VAR)
        sheet.target(f"{name}, s", later.first, most=30, error=error)
    return sheet
