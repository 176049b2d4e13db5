"""Warm times beside a NumPy simulation, in one run: python -m experiments.benchmark"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxrisk

LEVEL = 0.999
EXACT = 5853.06012  # Poisson(100) with lognormal(0, 2), by Laplace inversion.
CELL = jaxrisk.Cell(jaxrisk.Poisson(100.0), jaxrisk.LogNormal(0.0, 2.0))


def capital(model: Any, **options: Any) -> jax.Array:
    return jaxrisk.aggregate(model, **options).value_at_risk(LEVEL)


def simulate(years: int = 200_000) -> float:
    rng = np.random.default_rng(0)
    counts = rng.poisson(100, years)
    totals = np.add.reduceat(rng.lognormal(0, 2, counts.sum()), np.cumsum(counts) - counts)
    return float(np.quantile(totals, LEVEL))


def measure(work: Callable[[], Any], repeats: int) -> tuple[float, float, float]:
    """The figure, the time of the first call, and the median time of later ones."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return float(jax.tree.leaves(result)[0]), times[0], float(np.median(times[1:]))


def main() -> None:
    jitted, on_grid = jax.jit(capital), jax.jit(lambda model, grid: capital(model, grid=grid))
    gradient = jax.jit(jax.value_and_grad(capital))
    results = {
        "NumPy, 200,000 simulated years": measure(simulate, 3),
        "eager, one level": measure(lambda: capital(CELL, levels=[LEVEL]), 200),
        "eager, all default levels": measure(lambda: capital(CELL), 200),
        "jit, with the search": measure(lambda: jitted(CELL), 200),
        "jit, value and gradient": measure(lambda: gradient(CELL), 200),
    }
    grid = jaxrisk.aggregate(CELL, levels=[LEVEL]).grid
    results["jit, grid given"] = measure(lambda: on_grid(CELL, grid), 200)
    baseline = next(iter(results.values()))[2]
    print(f"{'':32}{'first, s':>9}{'warm, ms':>10}{'error':>8}{'times faster':>14}")
    for name, (figure, first, warm) in results.items():
        print(f"{name:32}{first:9.1f}{warm * 1e3:10.2f}{abs(figure / EXACT - 1):8.0e}{baseline / warm:14.0f}")


if __name__ == "__main__":
    main()
