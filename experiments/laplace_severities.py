"""Laplace transforms of a model file's severities, by quadrature along paths in the complex plane.

On the real axis exp(-s x) oscillates without end. Along a path that dips into the lower half plane it decays
for every s with Im s >= 0, and the trapezoid rule in log distance converges geometrically.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import exp, inf, log, pi, sqrt
from typing import Any

import numpy as np
from scipy import special, stats

Spec = dict[str, Any]


@dataclass(frozen=True)
class Piece:
    """Part of a severity's law: `origin` plus an excess, which is normal, given by nodes, or nothing."""

    mass: float
    origin: float
    excess_moment: float = 0.0
    nodes: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    sd: float = 0.0

    @property
    def is_atom(self) -> bool:
        return self.nodes.size == 0 and self.sd == 0

    @property
    def moment(self) -> float:
        return self.mass * self.origin + self.excess_moment

    def complement(self, s: np.ndarray) -> np.ndarray:
        """The integral of 1 - exp(-s x), for points s in order along a line segment."""
        outer = -self.mass * np.expm1(-s * self.origin + (s * self.sd) ** 2 / 2)
        if self.nodes.size == 0:
            return outer
        # Most nodes are so near that a power series serves them all, or so far that exp(-s x) is 0.
        reach = np.abs(s).max()
        near = np.abs(self.nodes) * reach < 0.5
        far = np.minimum((s[0] * self.nodes).real, (s[-1] * self.nodes).real) > 42
        powers = np.cumprod(-reach * self.nodes[near] / np.arange(1, 17)[:, None], axis=0)
        series = np.polyval(np.append((powers @ self.weights[near])[::-1], 0), s / reach)
        rest = ~(near | far)
        direct = np.expm1(-np.outer(s, self.nodes[rest])) @ self.weights[rest]
        return outer + np.exp(-s * self.origin) * (self.weights[far].sum() - series - direct)


@dataclass(frozen=True)
class _Family:
    """The law of start + unit * Y, where Y >= 0 has a density that stays moderate for |arg y| < sector."""

    standard: Any
    log_density: Callable[[np.ndarray], np.ndarray]
    unit: float
    mean: float  # of Y
    sector: float = 1.3
    start: float = 0.0


def _generalized_pareto(shape: float, scale: float, location: float) -> _Family:
    def log_density(y: np.ndarray) -> np.ndarray:
        return -(1 + 1 / shape) * special.log1p(shape * y) if shape else -y

    mean = 1 / (1 - shape) if shape < 1 else inf
    return _Family(stats.genpareto(shape), log_density, scale, mean, start=location)


def _burr(c: float, k: float, scale: float) -> _Family:
    def log_density(y: np.ndarray) -> np.ndarray:
        t = c * np.log(y)
        softplus = np.where(t.real > 0, t + special.log1p(np.exp(-t)), special.log1p(np.exp(t)))
        return log(c * k) + t - np.log(y) - (k + 1) * softplus

    mean = k * special.beta(k - 1 / c, 1 + 1 / c) if c * k > 1 else inf
    return _Family(stats.burr12(c, k), log_density, scale, mean, 1.3 / c)


def _family(spec: Spec) -> _Family:
    k = spec.get("shape", 1.0)
    match spec["family"]:
        case "exponential":
            return _generalized_pareto(0.0, spec["mean"], 0.0)
        case "generalized_pareto":
            return _generalized_pareto(k, spec["scale"], spec.get("location", 0.0))
        case "pareto":
            return _generalized_pareto(1 / k, spec["scale"] / k, spec["scale"])
        case "burr" | "loglogistic":
            return _burr(k, spec.get("tail_shape", 1.0), spec["scale"])
        case "lognormal":
            sigma = spec["sigma"]
            return _Family(
                stats.lognorm(sigma),
                lambda y: -((np.log(y) / sigma) ** 2) / 2 - np.log(y * sigma * sqrt(2 * pi)),
                exp(spec["mu"]) if "mu" in spec else spec["mean"] * exp(-(sigma**2) / 2),
                exp(sigma**2 / 2),
                2 * sigma,
            )
        case "gamma":
            return _Family(
                stats.gamma(k, scale=1 / k),  # in units of the mean, so that a large shape cancels less
                lambda y: (k - 1) * np.log(y) - k * (y - 1) + (k * log(k) - k - special.gammaln(k)),
                k * spec["scale"] if "scale" in spec else spec["mean"],
                1.0,
                min(1.3, 2 / sqrt(k)),
            )
        case "weibull":
            return _Family(
                stats.weibull_min(k),
                lambda y: log(k) + (k - 1) * np.log(y) - np.exp(k * np.log(y)),
                spec["scale"],
                special.gamma(1 + 1 / k),
                1.3 / k,
            )
        case "inverse_gaussian":
            ratio = k / spec["mean"]
            return _Family(
                stats.invgauss(1 / ratio, scale=ratio),
                lambda y: log(ratio / (2 * pi)) / 2 - 1.5 * np.log(y) - ratio * (y - 1) * (1 - 1 / y) / 2,
                spec["mean"],
                1.0,
                min(1.3, 2 / sqrt(ratio)),
            )
        case "normal":
            # Only a normal that is cut comes here. Its mass below ten standard deviations is 1e-23.
            return _Family(
                stats.norm(10.0),
                lambda y: -((y - 10) ** 2) / 2 - log(2 * pi) / 2,
                spec["sd"],
                10.0,
                0.2,
                spec["mean"] - 10 * spec["sd"],
            )
    raise ValueError(f"the oracle has no severity {spec['family']!r}")


def _arc(family: _Family, lower: float, upper: float, fineness: float) -> list[Piece]:
    """Integrate along a circular arc from lower to upper, which is a ray if upper is infinite."""
    law, unit, origin = family.standard, family.unit, max(lower, family.start)
    a, b = (origin - family.start) / unit, min((upper - family.start) / unit, law.support()[1])
    mass = float(law.sf(a) - law.sf(b) if law.sf(a) < 0.5 else law.cdf(b) - law.cdf(a))
    if a >= b or mass <= 0:
        return []
    angle = min(family.sector, pi / 2) / 2
    step = 2 * pi * angle / fineness
    ray = np.exp(step * np.arange(-int(250 / step), int(250 / step)) - 1j * angle)
    bend = 1 + ray / (b - a)
    nodes = ray / bend
    with np.errstate(all="ignore"):
        weights = step * np.exp(family.log_density(a + nodes) + np.log(nodes / bend))
        keep = np.isfinite(weights) & (np.abs(weights) * np.maximum(1, np.abs(nodes)) > 1e-20 * mass)
    nodes, weights = unit * nodes[keep], weights[keep]
    if not (keep[0] or keep[-1]):
        # The nodes hold all the mass. Round-off in the density's constant would act as an error in the mean,
        # which expected shortfall divides by the tail probability.
        weights *= mass / weights.sum().real
    if b < inf:
        moment = float((nodes @ weights).real)
    else:
        # A power tail's mean converges too slowly for any quadrature.
        below = sum(p.excess_moment for p in _arc(family, -inf, origin, fineness))
        moment = unit * (family.mean - a * mass) - below
    return [Piece(mass, origin, moment, nodes, weights)]


def _mass(parts: list[Piece]) -> float:
    return sum(p.mass for p in parts)


def _scaled(parts: list[Piece], factor: float) -> list[Piece]:
    return [
        replace(p, mass=p.mass * factor, excess_moment=p.excess_moment * factor, weights=p.weights * factor)
        for p in parts
        if p.mass * factor > 0
    ]


def pieces(spec: Spec, fineness: float, lower: float = -inf, upper: float = inf) -> list[Piece]:
    """The severity's law on (lower, upper], not normalised, with quadrature error near exp(-fineness)."""

    def conditional(base: Spec, a: float, b: float, probability: float) -> list[Piece]:
        factor = probability / _mass(pieces(base, fineness, a, b))
        return _scaled(pieces(base, fineness, max(a, lower), min(b, upper)), factor)

    def moved(base: Spec, a: float, b: float, shift: float) -> list[Piece]:
        return [replace(p, origin=p.origin + shift) for p in pieces(base, fineness, a - shift, b - shift)]

    def atoms(values: list[float], masses: list[float]) -> list[Piece]:
        return [Piece(m, x) for x, m in zip(values, masses, strict=True) if m > 0 and lower < x <= upper]

    if lower >= upper:
        return []
    match spec["family"]:
        case "normal" if (lower, upper) == (-inf, inf):
            return [Piece(1.0, spec["mean"], sd=spec["sd"])]
        case "discrete":
            return atoms(spec["values"], spec["probabilities"])
        case "mixture":
            pairs = zip(spec["weights"], spec["components"], strict=True)
            return [p for w, part in pairs for p in _scaled(pieces(part, fineness, lower, upper), w)]
        case "shifted":
            return moved(spec["base"], lower, upper, spec["shift"])
        case "truncated":
            return conditional(spec["base"], spec.get("lower", -inf), spec.get("upper", inf), 1.0)
        case "spliced":
            at, p = spec["threshold"], spec["tail_probability"]
            return conditional(spec["body"], -inf, at, 1 - p) + conditional(spec["tail"], at, inf, p)
        case "layer":
            base, deductible, limit = spec["base"], spec.get("deductible", 0.0), spec.get("limit", inf)
            ends = [pieces(base, fineness, upper=deductible), pieces(base, fineness, deductible + limit)]
            inside = moved(base, max(lower, 0.0), min(upper, limit), -deductible)
            return inside + atoms([0.0, limit], [_mass(end) for end in ends])
    return _arc(_family(spec), lower, upper, fineness)
