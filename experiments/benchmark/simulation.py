"""The bank by plain Monte Carlo in NumPy, on every core. It reads the model file itself."""

import itertools
import os
import tomllib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from experiments.benchmark.inputs import BANK, LEVEL

Spec = dict[str, Any]

# Years at a time, so that a cell's losses stay in the processor's cache.
_CHUNK = 10_000


def bank(years: int) -> Callable[[], list[float]]:
    """The work gives VaR and its relative standard error."""
    model = tomllib.loads(BANK.read_text())

    def work() -> list[float]:
        streams = np.random.default_rng(0).spawn(years // _CHUNK)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            totals = np.concatenate(list(pool.map(lambda random: _totals(model, random), streams)))
        low, value, high = np.quantile(totals, 1 - (1 - LEVEL) * np.array([2, 1, 0.5]))
        # The tail probability is known to 1 / sqrt(years beyond); its slope turns that into VaR's error.
        return [value, np.log(high / low) / np.log(4) / np.sqrt(len(totals) * (1 - LEVEL))]

    return work


def _totals(model: Spec, random: np.random.Generator) -> np.ndarray:
    states: dict[str, np.ndarray] = {}

    def variants(node: Spec) -> Iterator[tuple[Any, np.ndarray]]:
        """Each entry of a table, with the years in which it holds."""
        parents = node.get("parents", [])
        for combination in itertools.product(*(enumerate(model["causes"][p]["states"]) for p in parents)):
            entry, chosen = node.get("when", node), np.ones(_CHUNK, bool)
            for parent, (code, name) in zip(parents, combination, strict=True):
                entry, chosen = entry[name], chosen & (state(parent) == code)
            yield entry, np.flatnonzero(chosen)

    def state(cause: str) -> np.ndarray:
        if cause not in states:
            drawn = np.empty(_CHUNK, int)
            for entry, at in variants(model["causes"][cause]):
                row = entry["probabilities"] if isinstance(entry, dict) else entry
                drawn[at] = random.choice(len(row), len(at), p=row)
            states[cause] = drawn
        return states[cause]

    totals, counts = np.zeros(_CHUNK), np.empty(_CHUNK, int)
    for cell in model["cells"].values():
        for law, at in variants(cell["frequency"]):
            spread = law.get("dispersion")
            mean = random.gamma(1 / spread, law["mean"] * spread, len(at)) if spread else law["mean"]
            counts[at] = random.poisson(mean, len(at))
        for law, at in variants(cell["severity"]):
            if len(at := at[counts[at] > 0]):
                totals[at] += _sums(law, counts[at], random)
    return totals


def _sums(law: Spec, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each year's sum. Whole arrays are transformed, which is quicker than NumPy's own heavy-tailed draws."""
    size, shape = counts.sum(), law.get("shape")
    match law["family"]:
        case "gamma":
            return random.gamma(counts * shape, law["scale"])
        case "lognormal":
            losses, scale = np.exp(law["sigma"] * random.standard_normal(size)), np.exp(law["mu"])
        case "weibull":
            losses, scale = random.standard_exponential(size) ** (1 / shape), law["scale"]
        case "generalized_pareto":
            losses, scale = np.expm1(shape * random.standard_exponential(size)), law["scale"] / shape
        case "loglogistic":
            losses, scale = np.expm1(random.standard_exponential(size)) ** (1 / shape), law["scale"]
        case other:
            raise ValueError(f"the simulation has no {other} losses")
    return scale * np.add.reduceat(losses, np.cumsum(counts) - counts)
