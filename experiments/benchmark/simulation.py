"""Plain Monte Carlo in NumPy, on every core. It reads a model file's tables itself."""

import itertools
import os
import tomllib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from experiments.benchmark import inputs
from experiments.benchmark.inputs import BANK, LEVEL

Spec = dict[str, Any]

# Years at a time, so that a cell's losses stay in the processor's cache.
_CHUNK = 10_000


def bank(years: int) -> Callable[[], list[float]]:
    return of_model(tomllib.loads(BANK.read_text()), years)


def joined(kind: str, years: int) -> Callable[[], list[float]]:
    return of_model(inputs.joined(kind), years)


def of_model(model: Spec, years: int) -> Callable[[], list[float]]:
    """The work gives VaR and its relative standard error. The model may have one cover, or a copula."""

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
    cover, claims = next(iter(model.get("covers", {}).values()), {"cells": []}), np.zeros(_CHUNK)
    ranks = _ranks(model["copula"], len(model["cells"]), random) if "copula" in model else None
    for number, (name, cell) in enumerate(model["cells"].items()):
        own = totals if ranks is None else np.zeros(_CHUNK)
        for law, at in variants(cell["frequency"]):
            spread = law.get("dispersion")
            mean = random.gamma(1 / spread, law["mean"] * spread, len(at)) if spread else law["mean"]
            counts[at] = random.poisson(mean, len(at))
        for law, at in variants(cell["severity"]):
            if len(at := at[counts[at] > 0]):
                sums, layers = _sums(law, counts[at], random, cover if name in cover["cells"] else None)
                own[at] += sums
                claims[at] += layers
        if ranks is not None:
            totals[ranks[number]] += np.sort(own)
    if not cover["cells"]:
        return totals
    most = cover.get("aggregate_limit") or cover["limit"] * (1 + cover["reinstatements"])
    return totals - np.clip(claims - cover.get("aggregate_deductible", 0), 0, most)


def _ranks(copula: Spec, count: int, random: np.random.Generator) -> np.ndarray:
    """By cell, the years in the order of their scores."""
    scores = random.standard_normal((count, _CHUNK))
    if "correlations" in copula:
        scores = np.linalg.cholesky(copula["correlations"]) @ scores
    else:
        odds = copula["correlation"] / (1 - copula["correlation"])
        scores += np.sqrt(odds) * random.standard_normal(_CHUNK)
    if "degrees_of_freedom" in copula:
        scores /= np.sqrt(random.chisquare(copula["degrees_of_freedom"], _CHUNK))
    return scores.argsort(axis=1)


def _sums(law: Spec, counts: np.ndarray, random: np.random.Generator, cover: Spec | None) -> tuple[Any, Any]:
    """Each year's sum, and that of the cover's layer.

    Whole arrays are transformed, which is quicker than NumPy's own heavy-tailed draws.
    """
    size, shape = counts.sum(), law.get("shape")
    match law["family"]:
        case "gamma" if cover is None:
            return random.gamma(counts * shape, law["scale"]), 0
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
    starts = np.cumsum(counts) - counts
    sums = scale * np.add.reduceat(losses, starts)
    if cover is None:
        return sums, 0
    return sums, np.add.reduceat(np.clip(scale * losses - cover["deductible"], 0, cover["limit"]), starts)
