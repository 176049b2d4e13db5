"""Dynamic discretization beside equal intervals: python -m experiments.dynamic_discretization

A Poisson count whose mean is a gamma cause is a negative binomial, and its posterior is a gamma.
"""

import numpy as np
from scipy import optimize, stats

import jaxrisk

INTERVALS, NODES = 16, 15  # What jaxrisk gives one continuous cause.


def model(shape: float, mean: float, severity: jaxrisk.Severity) -> jaxrisk.Portfolio:
    cell = jaxrisk.Cell(jaxrisk.Poisson(jaxrisk.Link("identity", 0.0, {"rate": 1.0})), severity)
    return jaxrisk.Portfolio(
        {"all": cell}, {"rate": jaxrisk.Cause(distribution=jaxrisk.Gamma(shape, mean / shape))}
    )


def equal_intervals(shape: float, mean: float, intervals: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes in equal intervals over all but 1e-12 of the prior; one node is the midpoint."""
    prior = stats.gamma(shape, scale=mean / shape)
    edges = np.linspace(prior.ppf(1e-12), prior.isf(1e-12), intervals + 1)
    x, w = np.polynomial.legendre.leggauss(nodes)
    values = edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2
    shares = w * prior.pdf(values)
    return values.ravel(), (
        -np.diff(prior.sf(edges))[:, None] * shares / shares.sum(axis=1, keepdims=True)
    ).ravel()


def quantile(count_probabilities: np.ndarray) -> float:
    """The 0.999 quantile of that many unit exponentials."""
    counts = np.arange(1, len(count_probabilities))
    return optimize.brentq(
        lambda x: count_probabilities[1:] @ stats.gamma.sf(x, counts) - 1e-3, 0.1, counts[-1], rtol=1e-14
    )


def main() -> None:
    rules = [(INTERVALS, 1), (INTERVALS * NODES, 1), (INTERVALS, NODES)]
    print(f"{'relative error of':44}{'dynamic':>9}" + "".join(f"{f'{i} x {n}':>10}" for i, n in rules))
    for shape, mean in [(4.0, 50.0), (0.3, 5.0), (10.0, 3000.0)]:
        count = stats.nbinom(shape, shape / (shape + mean))
        counts = np.arange(int(count.isf(1e-16)))
        found = [
            float(
                jaxrisk.aggregate(model(shape, mean, jaxrisk.Exponential(1.0)), levels=[0.999]).value_at_risk(
                    0.999
                )
            )
        ]
        for values, weights in (equal_intervals(shape, mean, *rule) for rule in rules):
            found.append(quantile(stats.poisson.pmf(counts[:, None], values) @ weights))
        show(f"VaR 0.999, shape {shape:g}, mean {mean:g}", found, quantile(count.pmf(counts)))
    for shape, mean, seen in [(4.0, 8.0, 60), (4.0, 8.0, 100)]:
        unit_losses = model(shape, mean, jaxrisk.Discrete([1.0], [1.0]))
        found = [jaxrisk.deconvolve(unit_losses, total=seen).causes["rate"]["sd"]]
        for values, weights in (equal_intervals(shape, mean, *rule) for rule in rules):
            found.append(np.sqrt(np.cov(values, aweights=weights * stats.poisson.pmf(seen, values), ddof=0)))
        show(
            f"posterior sd, mean {mean:g}, {seen} losses seen",
            found,
            np.sqrt(shape + seen) / (1 + shape / mean),
        )


def show(label: str, found: list[float], exact: float) -> None:
    print(f"{label:43}" + "".join(f"{abs(value / exact - 1):10.0e}" for value in found))


if __name__ == "__main__":
    main()
