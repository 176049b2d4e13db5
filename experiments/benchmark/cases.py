"""The cases, each with its peers and its targets."""

import json
import statistics
import tempfile
from math import nan
from typing import Any

import numpy as np

from experiments.benchmark import inputs
from experiments.benchmark.imports import imports
from experiments.benchmark.inputs import BANK_VAR, CELL_VAR
from experiments.benchmark.processes import Runner, Timing
from experiments.benchmark.sheet import Sheet
from experiments.benchmark.waiting import ledger, waiting

CALLS = {"plain call": False, "under `jit`": True}
GRID = (64.0, 256)
FINE_POINTS = 2**14


def cell(run: Runner) -> Sheet:
    sheet = Sheet(
        "VaR at 0.999 of Poisson(100) with lognormal(0, 2), with no options, against Laplace inversion. "
        "jaxrisk's call is `jaxrisk.aggregate(model).value_at_risk(0.999)`. gemact cannot choose a grid."
    )
    peers = {"prospicio `fft_auto`": run("peers.prospicio_default"), "aggregate": run("peers.aggregate_cell")}
    for name, timing in peers.items():
        sheet.row(name, timing, CELL_VAR)
    fastest = np.fmin.reduce([timing.warm for timing in peers.values()])
    for call, jit in CALLS.items():
        ours = run("ours.capital", "cell", 1, jit)
        error = sheet.row(f"jaxrisk, {call}", ours, CELL_VAR)
        sheet.target(
            f"Times faster than the fastest peer, {call}", fastest / ours.warm, least=20, error=error
        )
    return sheet


def grid(run: Runner) -> Sheet:
    sheet = Sheet(
        "The same to 1e-6, on a grid that is given. Each peer has the coarsest grid tried that reached "
        "that. A peer's own quantile is a point of its grid; an interpolated one comes from its masses."
    )
    own = {
        "prospicio, 2^19 points": run("peers.prospicio_on_grid", 2**19, False),
        "aggregate, 2^18 points": run("peers.aggregate_cell", 18),
    }
    interpolated = {
        "prospicio, interpolated, 2^14 points": run("peers.prospicio_on_grid", 2**14, True),
        "gemact, interpolated, 2^14 points": run("peers.gemact_on_grid", 2**14),
    }
    fastest = []
    for peers in (own, interpolated):
        accurate = [one.warm for name, one in peers.items() if sheet.row(name, one, CELL_VAR) <= 1e-6]
        fastest.append(min(accurate, default=nan))
    floor = run("peers.fft_pair", GRID[1])
    sheet.row(f"The floor: SciPy's FFT and its inverse, {GRID[1]:,} points", floor)
    for call, jit in CALLS.items():
        ours = run("ours.capital", "cell", 1, jit, GRID)
        error = sheet.row(f"jaxrisk, {call}, {GRID[1]:,} points", ours, CELL_VAR)
        sheet.target(
            f"Times faster than the fastest peer, {call}", fastest[0] / ours.warm, least=1000, error=error
        )
        sheet.target(f"Times faster than the fastest interpolated, {call}", fastest[1] / ours.warm)
        sheet.target(f"Times the floor, {call}", ours.warm / floor.warm)
    return sheet


def gradient(run: Runner) -> Sheet:
    sheet = Sheet(
        "VaR with its gradient in every parameter, under `jit`. A gradient's error is that of its sum over "
        "the losses' scales, which by Euler's theorem is VaR."
    )
    for kind, reference in (("cell", CELL_VAR), ("bank", BANK_VAR)):
        value, both = run("ours.capital", kind, 1, True), run("ours.gradient", kind)
        figure, count = (nan, nan) if both.absent else both.figure
        sheet.row(f"The {kind}, value", value, reference)
        sheet.row(f"The {kind}, value and gradient", both._replace(figure=figure), reference)
        sheet.target(f"Times the value alone, {count:.0f} parameters", both.warm / value.warm, most=4)
    return sheet


def bank(run: Runner) -> Sheet:
    years = 20_000 if run.quick else 500_000
    sheet = Sheet(
        "VaR at 0.999 of `models/large_bank.toml`, 56 cells under 12 causes, against Laplace inversion. "
        "The simulation uses every core, and its time is scaled by the square of its standard error."
    )
    simulated = run("simulation.bank", years, once=True)
    figure, spread = (nan, nan) if simulated.absent else simulated.figure
    name = f"NumPy, {years:,} years, standard error {spread:.1%}"
    sheet.row(name, simulated._replace(figure=figure), BANK_VAR)
    needed = simulated.first * (spread / 0.01) ** 2
    sheet.target("Seconds for a simulation good to 1%", needed)
    for call, jit in CALLS.items():
        ours = run("ours.capital", "bank", 1, jit)
        error = sheet.row(f"jaxrisk, {call}", ours, BANK_VAR)
        sheet.target(f"Warm, ms, {call}", ours.warm * 1e3, most=100, error=error)
        sheet.target(f"First call, s, {call}", ours.first, most=10)
        sheet.target(f"Peak memory, MB, {call}", ours.memory / 1e6, most=1000)
        sheet.target(f"Times faster than that simulation, {call}", needed / ours.warm, least=100)
    return sheet


def _beside_simulation(run: Runner, sheet: Sheet, name: str, work: str, model: Any, years: int) -> float:
    """Add a simulation's row, and return the time that it needs for a standard error of 0.1%."""
    years = 20_000 if run.quick else years
    simulated = run(work, model, years, once=True)
    figure, spread = (nan, nan) if simulated.absent else simulated.figure
    sheet.row(
        f"{name}, NumPy, {years:,} years, standard error {spread:.1%}", simulated._replace(figure=figure)
    )
    needed = simulated.first * (spread / 0.001) ** 2
    sheet.target(f"{name}: seconds for a simulation good to 0.1%", needed)
    return needed


def covers(run: Runner) -> Sheet:
    sheet = Sheet(
        "Net VaR at 0.999 under a cover with terms on each loss and on the year's sum, against a "
        "two-dimensional FFT. The simulation uses every core, and its time is scaled by the square of its "
        "standard error."
    )
    for name, (model, reference) in inputs.COVERED.items():
        needed = _beside_simulation(run, sheet, name, "simulation.of_model", model, 4_000_000)
        ours = run("ours.of_model", model)
        error = sheet.row(f"{name}, jaxrisk", ours, reference)
        sheet.target(f"{name}: warm, ms", ours.warm * 1e3, most=500, error=error)
        sheet.target(f"{name}: times faster than that simulation", needed / ours.warm, least=100)
    return sheet


def copulas(run: Runner) -> Sheet:
    sheet = Sheet(
        "VaR at 0.999 of 56 synthetic lognormal cells under a copula. The simulation reorders its years, "
        "uses every core, and has its time scaled by the square of its standard error."
    )
    warm = {}
    for kind, name, seconds, rtol in (
        ("gaussian", "One Gaussian factor", 1, 1e-6),
        ("t", "The t copula", 10, 1e-6),
        ("matrix", "A full matrix", 15, 1e-3),
    ):
        needed = _beside_simulation(run, sheet, name, "simulation.joined", kind, 300_000)
        ours = run("ours.joined", kind, 7 if run.quick else 56)
        sheet.row(f"{name}, jaxrisk", ours)
        warm[kind] = ours.warm
        sheet.target(f"{name}: warm, s", ours.warm, most=seconds)
        sheet.target(f"{name}: stated error", nan if ours.absent else ours.figure[1], most=rtol)
        sheet.target(f"{name}: peak memory, MB", ours.memory / 1e6, most=2000)
        sheet.target(f"{name}: times faster than that simulation", needed / ours.warm)
    more = run("ours.joined", "gaussian", 28 if run.quick else 224)
    sheet.row("One Gaussian factor, with four times the cells", more)
    sheet.target("Growth of the warm time", more.warm / warm["gaussian"], most=5)
    return sheet


def _growth(run: Runner, sheet: Sheet, kind: str, sizes: dict[str, tuple[int, float]]) -> Sheet:
    for call, jit in CALLS.items():
        small, large = timings = [run("ours.capital", kind, size, jit) for size, _ in sizes.values()]
        for (name, (_, reference)), timing in zip(sizes.items(), timings, strict=True):
            sheet.row(f"{name}, {call}", timing, reference)
        sheet.target(f"Growth of the warm time, {call}", large.warm / small.warm, most=12)
        sheet.target(f"Growth of the peak memory, {call}", large.memory / small.memory, most=12)
        sheet.target(f"Growth of the first call, {call}", large.first / small.first, most=1.5)
    return sheet


def cells(run: Runner) -> Sheet:
    sheet = Sheet(
        f"The bank, and ten unequal copies of its cells. For these the reference is jaxrisk itself on "
        f"{FINE_POINTS:,} points. A first call counts as nearly flat if it grows by at most half."
    )
    fine = run("ours.on_fine_grid", "bank", 10, FINE_POINTS, once=True)
    sheet.row(f"560 cells, {FINE_POINTS:,} points", fine)
    return _growth(run, sheet, "bank", {"56 cells": (1, BANK_VAR), "560 cells": (10, fine.figure)})


def chain(run: Runner) -> Sheet:
    sheet = Sheet(
        "A chain of causes with a Poisson and gamma cell on each, against an exact sum by transfer matrices. "
        "A first call counts as nearly flat if it grows by at most half."
    )
    return _growth(run, sheet, "chain", {f"{n} causes": (n, inputs.chain_var(n)) for n in (12, 120)})


def regression(run: Runner) -> Sheet:
    copies, rows = 2 if run.quick else 10, inputs.POLICIES
    table = f"the Australian motor policies {copies} times over" if run.motor else "a synthetic table"
    sheet = Sheet(
        f"Poisson regression with 28 columns on {table}, {rows * copies:,} rows, from a data frame whose "
        "factors are categorical. The error is the largest gap to a coefficient of statsmodels. "
        "glum's time is without standard errors; jaxrisk's includes two kinds."
    )
    exact = run("peers.statsmodels_regression", run.motor, copies, once=True)
    peer, ours = (run(name, run.motor, copies) for name in ("peers.glum_regression", "ours.regression"))
    sheet.row("statsmodels", exact)
    sheet.row("glum", peer, exact.figure, relative=False)
    tight = run("peers.glum_regression", run.motor, copies, 1e-8)
    sheet.row("glum, `gradient_tol=1e-8`", tight, exact.figure, relative=False)
    sheet.row("jaxrisk", ours, exact.figure, relative=False)
    text = run("ours.regression", run.motor, copies, True)
    sheet.row("jaxrisk, with the factors as text", text, exact.figure, relative=False)
    sheet.target("Times faster than glum", peer.warm / ours.warm, least=1)
    sheet.target("Times faster than glum at that tolerance", tight.warm / ours.warm)
    sheet.target("Times faster than statsmodels, first calls", exact.first / ours.first)
    sizes = (1, copies, 3 * copies)
    single = [run("ours.regression", run.motor, size, once=True) for size in sizes]
    for size, timing in zip(sizes, single, strict=True):
        sheet.row(f"jaxrisk, one fit of {rows * size:,} rows", timing)
    lower, upper = np.diff([timing.memory for timing in single]) / np.diff(sizes) / rows
    sheet.target(f"Bytes for each further row, up to {rows * copies:,}", lower)
    sheet.target("The same beyond, as a multiple of that", upper / lower, most=1.2)
    return sheet


def bootstrap(run: Runner) -> Sheet:
    replicates = 20 if run.quick else 1000
    sheet = Sheet(
        f"{replicates:,} refits of a Poisson regression with 3 coefficients, to resamples of 60 synthetic "
        "quarters. jaxrisk's call is `fit.data.replace(weights=...).maximize(fit.parameters)` under `jit` "
        "and `vmap`. The error is the largest gap to a coefficient of statsmodels."
    )
    peer, ours = run("peers.statsmodels_bootstrap", replicates), run("ours.bootstrap", replicates)
    sheet.row("A loop of statsmodels fits", peer)
    sheet.row("jaxrisk", ours, peer.figure, relative=False)
    sheet.target("Times faster", peer.warm / ours.warm, least=50)
    return sheet


def command(run: Runner) -> Sheet:
    sheet = Sheet(
        "`jaxrisk capital tests/reference/models/three_cell_bank.toml --json` as a whole process, first with "
        "an empty compilation cache, and then with what that run kept."
    )

    def repeated(arguments: list[str], **variables: str) -> Timing:
        runs = [run.process(arguments, **variables) for _ in range(2 if run.quick else 6)]
        failed = [one for one in runs if one.absent]
        later = statistics.median(one.first for one in runs[1:])
        return failed[0] if failed else Timing(runs[-1].figure, runs[0].first, later)

    sheet.row("`import jax` alone", repeated(["-c", "import jax"])._replace(figure=nan))
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "jaxrisk", "capital", str(inputs.THREE_CELLS), "--json"]
        ours = repeated(command, JAXRISK_CACHE_DIR=folder)
    figure = nan if ours.absent else json.loads(ours.figure)["levels"][0]["value_at_risk"]
    sheet.row("`jaxrisk capital`", ours._replace(figure=figure), inputs.THREE_CELLS_VAR)
    sheet.target("The first run, s", ours.first, most=6)
    sheet.target("A later run, s", ours.warm, most=2.5)
    return sheet


CASES = {
    case.__name__: case
    for cases in (
        (cell, grid, gradient, bank, cells, chain, covers, copulas),
        (regression, bootstrap, command, waiting, ledger),
        (imports,),
    )
    for case in cases
}
