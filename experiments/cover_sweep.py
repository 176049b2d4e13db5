"""Whether `relative_error` is honest under covers, on seeded random models.

    python experiments/cover_sweep.py 200

Each model is one cell under one cover with random terms, on the net or the ceded basis. The check shares
nothing with the engine. SciPy's severity is spread over a lattice so as to keep its mean; the joint law of
the layer's sum and the rest comes from a two-dimensional FFT on that lattice; and two lattices are
extrapolated. The gap between two such extrapolations is allowed for as the check's own error.
"""

import itertools
import sys
import warnings
from typing import NamedTuple

import numpy as np
from scipy import fft, integrate, stats

import jaxrisk

LEVELS = (0.9, 0.99, 0.999)


class Case(NamedTuple):
    """Amounts are multiples of 4 and a share is 1 or 1/2, so the total's corners are at even numbers."""

    count: tuple[float, float]
    severity: jaxrisk.Severity
    law: object
    terms: dict
    basis: str

    def model(self):
        mean, dispersion = self.count
        count = jaxrisk.NegativeBinomial(mean, dispersion) if dispersion else jaxrisk.Poisson(mean)
        cell = jaxrisk.Cell(count, self.severity)
        return jaxrisk.Portfolio({"all": cell}, covers={"cover": jaxrisk.Cover(**self.terms)})


def random_case(rng):
    shape = rng.uniform(1, 3)
    severity, law = [
        (jaxrisk.Gamma(shape + 1, 3.0), stats.gamma(shape + 1, scale=3)),
        (jaxrisk.LogNormal(1.5, shape / 3), stats.lognorm(shape / 3, scale=np.exp(1.5))),
        (jaxrisk.GeneralizedPareto(shape / 10, 5.0), stats.genpareto(shape / 10, scale=5)),
    ][rng.integers(3)]
    terms = {"deductible": int(rng.choice([0, 0, 4, 8])), "share": float(rng.choice([1, 1, 0.5]))}
    if rng.random() < 0.7:
        terms["limit"] = 4 * int(rng.integers(1, 5))
    terms["aggregate_deductible"] = int(rng.choice([0, 4, 12, 20]))
    if "limit" in terms and rng.random() < 0.5:
        terms["reinstatements"] = int(rng.integers(3))
    elif rng.random() < 0.8:
        terms["aggregate_limit"] = int(rng.choice([12, 28, 44]))
    if rng.random() < 0.3:
        terms["payment_probability"] = 0.8
    count = float(rng.choice([0.5, 3, 8])), float(rng.choice([0, 0, 0.3]))
    return Case(count, severity, law, terms, str(rng.choice(["net", "net", "ceded"])))


def on_lattice(case, per_unit, reach):
    """The masses of the total at multiples of half the step, up to `reach`, and its mean."""
    terms, (mean, dispersion) = case.terms, case.count
    limit, share, chance = terms.get("limit", np.inf), terms["share"], terms.get("payment_probability", 1)
    width = (
        limit * (1 + terms["reinstatements"])
        if "reinstatements" in terms
        else terms.get("aggregate_limit", np.inf)
    )
    start = terms["aggregate_deductible"]
    # Beyond its last corner the cover is linear, so C need be resolved only up to there.
    corner = start + (width if width < np.inf else 0)
    sizes = [fft.next_fast_len(int(2.5 * per_unit * x) + 2) for x in (reach + corner, corner + 1)]
    x = np.arange(int(per_unit * 2.5 * (reach + corner + 16)) + 1) / per_unit
    nodes, weights = np.polynomial.legendre.leggauss(6)
    above = case.law.sf(x[:, None] + (nodes + 1) / 2 / per_unit) @ weights / 2
    masses, layer = -np.diff(above, prepend=1), np.clip(x - terms["deductible"], 0, limit)

    def generating(z):
        return (
            (1 + mean * dispersion * (1 - z)) ** (-1 / dispersion) if dispersion else np.exp(mean * (z - 1))
        )

    def compound(shape, places, masses):
        """The joint masses of the sums. An exponential tilt keeps them from wrapping around."""
        table, places = np.zeros(shape), [np.rint(own).astype(int) for own in places]
        kept = np.all([own < size for own, size in zip(places, shape, strict=True)], axis=0)
        np.add.at(table, tuple(own[kept] for own in places), masses[kept])
        tilt = np.exp(
            -sum(22 * axis / size for axis, size in zip(np.indices(shape, sparse=True), shape, strict=True))
        )
        return fft.irfftn(generating(fft.rfftn(table * tilt)), shape) / tilt

    # A loss that is refused adds nothing to C. One beyond the lattice matters only to what is ceded.
    is_net, rate = case.basis == "net", share * (width == np.inf)
    masses[-1] += above[-1]
    x, layer, masses = np.r_[x, x], np.r_[layer, 0 * layer], np.r_[chance * masses, (1 - chance) * masses]
    linear, size = 2 * per_unit * (x - rate * layer if is_net else rate * layer), int(2 * per_unit * reach)
    sizes[0] = 2 * sizes[0] if linear.any() else 2
    offset = share * (width if width < np.inf else -start) * (-1 if is_net else 1)
    joint = compound(sizes, (linear, per_unit * layer), masses)[:, : per_unit * corner + 1]
    whole = compound(sizes[:1], (linear,), masses)
    first, c = np.arange(sizes[0])[:, None], np.arange(joint.shape[1]) / per_unit
    recovered = share * np.clip(c - start, 0, width)
    moved = np.rint(first + 2 * per_unit * (recovered - rate * c) * (-1 if is_net else 1)).astype(int)
    found = np.zeros(size)
    for places, own in (
        (moved, joint),
        (first[:, 0] + round(2 * per_unit * offset), whole - joint.sum(axis=1)),
    ):
        kept = (places >= 0) & (places < size)
        found += np.bincount(places[kept], own[kept], size)

    of_layer = compound(sizes[1:], (per_unit * layer,), masses)[: len(c)]
    in_layer = (
        chance
        * integrate.quad(case.law.sf, terms["deductible"], terms["deductible"] + limit, epsrel=1e-12)[0]
    )
    last = rate * c + (share * width if width < np.inf else -share * start)
    ceded = rate * mean * in_layer + last[0] + (recovered - last) @ of_layer
    return found, mean * case.law.mean() - ceded if is_net else ceded


def check(case, reach):
    """By level, the value at risk and the expected shortfall; and their own errors.

    They are the place and the value of the least x + E[max(total - x, 0)] / (1 - level).
    """
    x, curves = np.arange(4 * reach) / 4, []
    for per_unit in (4, 8, 16):
        masses, mean = on_lattice(case, per_unit, reach)
        integral = np.r_[0, np.cumsum(np.cumsum(masses))[:-1]] / (2 * per_unit)
        curves.append(mean - x + integral[:: per_unit // 2])
    found = [
        [least(x, x + (4 * fine - coarse) / 3 / (1 - level)) for level in LEVELS]
        for coarse, fine in itertools.pairwise(curves)
    ]
    # What wraps around is the same on every lattice, and so is not in their gap.
    wrapped = np.exp(-22) * reach / (1 - np.array(LEVELS))[:, None] * [0, 1]
    return np.array(found[1]), np.abs(np.subtract(*found)) + wrapped


def least(x, curve):
    """Where a convex curve is least, and its value there, from a polynomial between each two even numbers."""
    at, found = int(np.argmin(curve)), []
    for first in {max(at - 1, 0) // 8 * 8, at // 8 * 8}:
        piece = np.polynomial.Polynomial.fit(x[first : first + 9], curve[first : first + 9], 7)
        roots = [
            root.real
            for root in piece.deriv().roots()
            if not root.imag and x[first] < root.real < x[first + 8]
        ]
        found += [(piece(place), place) for place in (x[first], x[first + 8], *roots)]
    return min(found)[::-1]


def compare(case):
    """By level: the stated error, the true one as far as the check can tell, and if VaR is on an atom."""
    total = jaxrisk.aggregate(case.model(), levels=LEVELS, basis=case.basis)
    figures = np.stack([total.value_at_risk(LEVELS), total.expected_shortfall(LEVELS)], axis=1)
    right, slack = check(case, 2 * int(figures[-1, 0] / 2) + 6)
    errors = (np.maximum(np.abs(figures - right) - slack, 0) / np.maximum(right, 1e-3)).max(axis=1)
    return np.asarray(total.relative_error(LEVELS)), errors, (right[:, 0] % 2 == 0) & (right[:, 0] > 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for seed in range(int(sys.argv[1])):
        rows.append(compare(case := random_case(np.random.default_rng(seed))))
        if (rows[-1][1] > rows[-1][0] + 1e-9).any() or (rows[-1][0] > 1e-6).any():
            print(seed, case.count, case.severity, case.terms, case.basis, *rows[-1], flush=True)
    stated, errors, on_atom = np.concatenate(rows, axis=1)
    print(f"{len(stated)} figures, {on_atom.sum():.0f} of them on an atom above 0")
    print(
        f"{np.sum(errors > stated + 1e-9)} err by more than stated; the worst is {errors.max():.1e}"
    )
    print(f"{np.mean(stated <= 1e-6):.1%} state 1e-6 or less; the largest stated error is {stated.max():.1e}")
