"""What jaxrisk and its peers are both given, and the answers that are known. It needs no JAX."""

import math
from typing import Any

import numpy as np

from experiments.benchmark.processes import ROOT

LEVEL = 0.999
BANK = ROOT / "models" / "large_bank.toml"
THREE_CELLS = ROOT / "tests" / "reference" / "models" / "three_cell_bank.toml"
# By Laplace inversion. For a model file: experiments.laplace_oracle.solve(tomllib.load(file), [LEVEL]).
CELL_VAR, BANK_VAR, THREE_CELLS_VAR = 5853.06012, 402.3464851, 41308085.1


def _poisson(mean: float, family: str, **parameters: float) -> dict[str, Any]:
    return {"frequency": {"family": "poisson", "mean": mean}, "severity": {"family": family, **parameters}}


_FIRE = _poisson(30, "lognormal", mu=1, sigma=1.3)
_BY_CONTROLS = {state: {"family": "poisson", "mean": mean} for state, mean in (("strong", 20), ("weak", 45))}
# Model files as they are read, each with its VaR by a two-dimensional FFT on fine lattices.
COVERED: dict[str, tuple[dict[str, Any], float]] = {
    "One cell, with one reinstatement": (
        {
            "cells": {"fire": _FIRE},
            "covers": {"excess": {"cells": ["fire"], "deductible": 20, "limit": 60, "reinstatements": 1}},
        },
        607.677196,
    ),
    "Three cells and a cause, with a cover on two": (
        {
            "causes": {"controls": {"states": ["strong", "weak"], "probabilities": [0.8, 0.2]}},
            "cells": {
                "fraud": _FIRE | {"frequency": {"parents": ["controls"], "when": _BY_CONTROLS}},
                "cyber": _poisson(10, "generalized_pareto", shape=0.4, scale=4),
                "errors": _poisson(40, "gamma", shape=2, scale=1),
            },
            "covers": {
                "crime": {"cells": ["fraud", "cyber"], "deductible": 10, "limit": 100}
                | {"aggregate_deductible": 20, "aggregate_limit": 120}
            },
        },
        813.700712,
    ),
}


def joined(kind: str, count: int = 56) -> dict[str, Any]:
    """A synthetic model file of lognormal cells. The kind of its copula is "gaussian", "t" or "matrix"."""
    random = np.random.default_rng(0)
    rates, mus, sigmas = random.uniform([0.5, -1, 1], [4, 1, 2], (count, 3)).T.tolist()
    cells = {
        f"cell_{at}": _poisson(math.exp(rate), "lognormal", mu=mu, sigma=sigma)
        for at, (rate, mu, sigma) in enumerate(zip(rates, mus, sigmas, strict=True))
    }
    if kind == "matrix":  # Eight business lines by seven event types.
        line, event = (np.equal.outer(codes, codes) for codes in np.divmod(np.arange(count), 7))
        copula = {"correlations": np.where(line & event, 1, 0.15 + 0.2 * line + 0.3 * event).tolist()}
    else:
        copula = {"correlation": 0.25} | ({"family": "t", "degrees_of_freedom": 4} if kind == "t" else {})
    return {"cells": cells, "copula": {"family": "gaussian"} | copula}


POLICIES = 67_856
FACTORS = {"veh_body": 13, "veh_age": 4, "gender": 2, "area": 6, "agecat": 6}
QUARTERS = 60
# The chain's causes: the first one's probabilities, and each later one's given the one before.
CHAIN_START, CHAIN_STEP = [0.8, 0.2], [[0.9, 0.1], [0.4, 0.6]]


def chain_cell(at: int) -> tuple[tuple[float, float], int]:
    """The Poisson mean in each state of the cell's cause, and the shape of its gamma losses of scale 1."""
    return (1 + at / 100, 3 + at / 50), 1 + at % 3


def chain_var(length: int) -> float:
    """The total is gamma given the sum of its losses' shapes, whose law comes from transfer matrices."""
    from scipy import optimize, special

    z = np.exp(-2j * np.pi * np.fft.rfftfreq(8192))[:, None]
    message = np.array(CHAIN_START)
    for at in range(length):
        means, shape = chain_cell(at)
        message = (message * np.exp(np.array(means) * (z**shape - 1))) @ np.array(CHAIN_STEP)
    masses = np.fft.irfft(message.sum(axis=1))[1:]
    shapes = np.arange(1, len(masses) + 1)
    return optimize.brentq(lambda x: masses @ special.gammaincc(shapes, x) - (1 - LEVEL), 1, 8000, rtol=1e-13)


def policies(file: str | None, copies: int, text: bool = False) -> Any:
    """The motor table so many times over; or a synthetic one of that shape, with no two rows equal."""
    import pandas as pd

    if file is None:
        random, size = np.random.default_rng(0), POLICIES * copies
        codes = {name: random.integers(levels, size=size) for name, levels in FACTORS.items()}
        value, exposure = random.lognormal(0.4, 0.6, size), random.uniform(0.003, 1, size)
        effects = sum(random.normal(0, 0.15, FACTORS[name])[code] for name, code in codes.items())
        counts = random.poisson(exposure * np.exp(-1.9 + 0.03 * value + effects))
        columns = {name: np.array(list("ABCDEFGHIJKLM"), object)[code] for name, code in codes.items()}
        frame = pd.DataFrame({"numclaims": counts, "exposure": exposure, "veh_value": value, **columns})
    else:
        frame = pd.concat([pd.read_csv(file)] * copies, ignore_index=True)
    return frame if text else frame.astype(dict.fromkeys(FACTORS, "category"))


def quarters(replicates: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Synthetic counts with two covariates, and how often each resample draws each quarter."""
    random = np.random.default_rng(0)
    unemployment, growth = random.normal(6, 1.5, QUARTERS), random.normal(2, 1, QUARTERS)
    count = random.poisson(np.exp(2 + 0.16 * unemployment - 0.1 * growth))
    draws = random.multinomial(QUARTERS, np.full(QUARTERS, 1 / QUARTERS), replicates)
    return {"count": count, "unemployment": unemployment, "growth": growth}, draws
