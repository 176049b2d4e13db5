"""Seeded random models, as `tomllib` would read them, for sweeps against an independent method.

The parameters range widely but the structures are few, since each one costs a JAX program a compilation.
"""

from collections.abc import Callable, Iterator
from itertools import cycle, islice
from math import exp, log
from random import Random
from typing import Any

Spec = dict[str, Any]

LEVELS = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995, 0.999, 0.9997, 0.9999)


class _Draw(Random):
    def spread(self, low: float, high: float) -> float:
        return exp(self.uniform(log(low), log(high)))

    def row(self, size: int) -> list[float]:
        weights = [self.spread(0.01, 1) for _ in range(size)]
        return [w / sum(weights) for w in weights]

    def frequency(self, family: str, mean: float) -> Spec:
        parameters: Spec
        match family:
            case "poisson":
                parameters = {"mean": mean}
            case "negative_binomial":
                parameters = {"mean": mean, "dispersion": self.spread(1e-4, 3)}
            case "binomial":
                trials = int(mean / self.spread(0.01, 0.95)) + 1
                parameters = {"trials": trials, "probability": mean / trials}
            case "fixed":
                parameters = {"count": round(self.spread(1, max(mean, 3)))}
            case "table":
                parameters = {"probabilities": self.row(8)}
            case "zero_modified":
                base = self.frequency("negative_binomial", mean)
                parameters = {"base": base, "zero_probability": self.uniform(0, 0.95)}
            case _:
                raise ValueError(f"unknown frequency {family!r}")
        return {"family": family, **parameters}

    def severity(self, kind: str, unit: float) -> Spec:
        """A family, or `gains` for a normal that is often negative, with losses of the order of `unit`."""
        spread, parameters = self.spread, dict[str, Any]()
        match kind:
            case "lognormal":
                parameters = {"mu": log(unit), "sigma": spread(0.2, 3)}
            case "gamma":
                parameters = {"shape": spread(0.15, 50), "scale": unit}
            case "weibull":
                parameters = {"shape": spread(0.25, 4), "scale": unit}
            case "loglogistic" | "pareto":
                parameters = {"shape": spread(0.7, 6), "scale": unit}
            case "generalized_pareto":
                parameters = {"shape": self.uniform(-0.3, 1.4), "scale": unit}
            case "exponential":
                parameters = {"mean": unit}
            case "inverse_gaussian":
                parameters = {"mean": unit, "shape": unit * spread(0.03, 30)}
            case "burr":
                shape = spread(0.6, 4)
                parameters = {"shape": shape, "tail_shape": spread(0.7, 6) / shape, "scale": unit}
            case "gains":
                return {"family": "normal", "mean": unit * self.uniform(-2, 4), "sd": unit}
            case "mixture":
                parts = [self.severity("gamma", unit), self.severity("lognormal", unit * spread(1, 300))]
                parameters = {"weights": self.row(2), "components": parts}
            case "shifted":
                parameters = {"base": self.severity("lognormal", unit), "shift": unit * spread(0.05, 10)}
            case "truncated":
                bounds = {"lower": unit * spread(0.05, 1.2), "upper": unit * spread(3, 1000)}
                parameters = {"base": self.severity("lognormal", unit), **bounds}
            case "spliced":
                threshold = unit * spread(1.5, 20)
                tail = self.severity("generalized_pareto", threshold * spread(0.3, 2))
                parameters = {
                    "body": self.severity("lognormal", unit),
                    "tail": {**tail, "location": threshold},
                    "threshold": threshold,
                    "tail_probability": spread(0.005, 0.2),
                }
            case "layer":
                terms = {"deductible": unit * spread(0.05, 2), "limit": unit * spread(3, 1000)}
                parameters = {"base": self.severity("loglogistic", unit), **terms}
            case _:
                raise ValueError(f"unknown severity {kind!r}")
        return {"family": kind, **parameters}


_STATES = {"economy": ["normal", "recession"], "controls": ["strong", "fair", "weak"]}

# Each cell is a frequency, a severity, and the causes that each of the two depends on.
_Cell = tuple[str, str, tuple[str, ...], tuple[str, ...]]


def _plain(*cells: str) -> list[_Cell]:
    return [(cell.split("/")[0], cell.split("/")[1], (), ()) for cell in cells]


_SINGLE_CELLS = (
    "poisson/lognormal",
    "poisson/generalized_pareto",
    "poisson/gamma",
    "poisson/weibull",
    "poisson/pareto",
    "poisson/gains",
    "poisson/mixture",
    "poisson/spliced",
    "poisson/layer",
    "negative_binomial/lognormal",
    "negative_binomial/burr",
    "negative_binomial/inverse_gaussian",
    "negative_binomial/truncated",
    "binomial/loglogistic",
    "binomial/exponential",
    "binomial/shifted",
    "fixed/lognormal",
    "table/weibull",
    "zero_modified/gamma",
)
STRUCTURES: dict[str, list[_Cell]] = {
    **{name: _plain(name) for name in _SINGLE_CELLS},
    "two_scales": _plain("poisson/gamma", "poisson/generalized_pareto"),
    "three_scales": _plain("negative_binomial/exponential", "poisson/lognormal", "binomial/weibull"),
    "gains_and_losses": _plain("poisson/gains", "negative_binomial/lognormal"),
    "caused_frequency": [("poisson", "lognormal", ("controls",), ())],
    "common_cause": [("poisson", "gamma", ("economy",), ()), ("poisson", "lognormal", (), ("economy",))],
    "bank": [
        ("poisson", "lognormal", ("economy",), ("controls",)),
        ("negative_binomial", "gamma", (), ()),
        ("poisson", "generalized_pareto", ("economy", "controls"), ()),
    ],
}


def _rows(parents: tuple[str, ...], make: Callable[[], Any]) -> Any:
    return {state: _rows(parents[1:], make) for state in _STATES[parents[0]]} if parents else make()


def _cell(draw: _Draw, cell: _Cell, count: float, unit: float) -> Spec:
    def given(parents: tuple[str, ...], make: Callable[[float], Spec]) -> Spec:
        if not parents:
            return make(1.0)
        return {"parents": list(parents), "when": _rows(parents, lambda: make(draw.spread(0.2, 5)))}

    family, kind, count_parents, loss_parents = cell
    return {
        "frequency": given(count_parents, lambda k: draw.frequency(family, min(max(k * count, 1e-3), 1e6))),
        "severity": given(loss_parents, lambda k: draw.severity(kind, k * unit)),
    }


def _model(draw: _Draw, cells: list[_Cell]) -> Spec:
    model: Spec = {"format": 1}
    used = {cause for cell in cells for cause in cell[2] + cell[3]}
    causes = {
        name: {"states": list(states), "probabilities": draw.row(len(states))}
        for name, states in _STATES.items()
        if name in used
    }
    if len(causes) == 2:
        del causes["controls"]["probabilities"]
        causes["controls"] |= {"parents": ["economy"], "when": _rows(("economy",), lambda: draw.row(3))}
    if causes:
        model["causes"] = causes
    currency, model["cells"] = draw.spread(1e-6, 1e9), {}
    for index, cell in enumerate(cells):
        count = draw.spread(1e-3, 1e6)
        # In a portfolio the rarer losses are the larger, or one cell would hide the others.
        size = draw.spread(0.03, 30) * count**-0.7 if len(cells) > 1 else 1.0
        model["cells"][f"cell{index}"] = _cell(draw, cell, count, currency * size)
    return model


def named_cases(seed: int, count: int) -> Iterator[tuple[str, Spec, list[float]]]:
    """The structure's name, the model and three levels, with the structures taken in turn."""
    draw = _Draw(seed)
    for name in islice(cycle(STRUCTURES), count):
        yield name, _model(draw, STRUCTURES[name]), sorted(draw.sample(LEVELS, 3))


def random_cases(seed: int, count: int) -> Iterator[tuple[Spec, list[float]]]:
    """Models and their levels. A larger count extends a smaller one with the same seed."""
    for _, model, levels in named_cases(seed, count):
        yield model, levels
