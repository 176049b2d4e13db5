"""The 0.999 quantile under three to five continuous causes on one table, against SciPy.

Counts are Poisson with log links, and losses are gamma with one law, so that P(total > x) depends on the
causes through one expected count. The reference averages it over a large Gauss-Hermite product rule.
The models are synthetic. Name some by number to run only those.
"""

import sys
import warnings

import numpy as np
from scipy import interpolate, optimize, special, stats

import jaxrisk
from jaxrisk import Cause, Cell, Gamma, Link, LogNormal, Normal, Poisson, Portfolio, Truncated

NORMAL = Normal(0.0, 1.0), stats.norm()
GAMMA = Gamma(9.0, 1 / 3), stats.gamma(9, scale=1 / 3)
LOGNORMAL = LogNormal(1.2, 0.3), stats.lognorm(0.3, scale=np.exp(1.2))
TRUNCATED = Truncated(Normal(0.0, 1.0), lower=-2.0), stats.truncnorm(-2, np.inf)
# The causes' laws, and for each cell its intercept and slopes.
MODELS = {
    "5 normal": ([NORMAL] * 5, [[2.5, 0.2, -0.15, 0.1, 0.1, 0.05]]),
    "3 normal, 1,000 losses a year": ([NORMAL] * 3, [[6.9, 0.2, -0.15, 0.1]]),
    "Normal, gamma and lognormal": ([NORMAL, GAMMA, LOGNORMAL], [[2.5, 0.2, 0.15, -0.1]]),
    "The same, and a truncated normal": (
        [NORMAL, GAMMA, LOGNORMAL, TRUNCATED],
        [[2.5, 0.2, 0.15, -0.1, 0.1]],
    ),
    "4 normal, 2 unlike cells": ([NORMAL] * 4, [[2.5, 0.3, 0.1, 0.0, 0.1], [2.0, -0.1, 0.1, 0.4, 0.0]]),
    "3 normal, a small cell rules the tail": ([NORMAL] * 3, [[3.0, 0.1, 0.0, 0.05], [-1.0, 0.0, 1.4, 0.0]]),
    "5 with skew": ([NORMAL, GAMMA, LOGNORMAL, TRUNCATED, GAMMA], [[2.5, 0.2, 0.15, -0.1, 0.1, 0.05]]),
}


def portfolio(laws, rows):
    causes = {f"x{at}": Cause(distribution=law) for at, (law, _) in enumerate(laws)}
    links = [Link("log", row[0], dict(zip(causes, row[1:], strict=True))) for row in rows]
    cells = {f"cell {at}": Cell(Poisson(link), Gamma(2.0, 0.5)) for at, link in enumerate(links)}
    return Portfolio(cells, causes)


def reference(laws, rows, order):
    scores, line = np.polynomial.hermite_e.hermegauss(order)
    tails = stats.norm.sf(np.abs(scores))
    values = np.ix_(*(np.where(scores > 0, law.isf(tails), law.ppf(tails)) for _, law in laws))
    weights = np.prod(np.meshgrid(*[line / line.sum()] * len(laws)), axis=0).ravel()
    counts = sum(np.exp(row[0] + sum(b * x for b, x in zip(row[1:], values, strict=True))) for row in rows)
    kept = weights > 1e-16
    weights, logs = weights[kept], np.log(counts.ravel()[kept])

    def above(x):
        n = np.arange(1, 2 * x + 200)[:, None]
        knots = np.log(x) + np.linspace(-40, 16, 1000) / np.sqrt(max(x, 40))
        below = np.exp(-np.exp(knots)) + special.gammainc(2 * n, 2 * x).T @ stats.poisson.pmf(
            n, np.exp(knots)
        )
        return weights @ (
            1 - interpolate.make_interp_spline(knots, below[0], 7)(np.clip(logs, *knots[[0, -1]]))
        )

    mean = weights @ np.exp(logs)
    return optimize.brentq(lambda x: above(x) - 1e-3, mean, 6 * mean, rtol=1e-11)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxrisk.AccuracyWarning)
    print("| Causes | Stated error | True error | Error of the reference |\n|---|---|---|---|")
    for number, (name, (laws, rows)) in enumerate(MODELS.items()):
        if sys.argv[1:] and str(number) not in sys.argv[1:]:
            continue
        order = {3: 120, 4: 32, 5: 17}[len(laws)]
        exact, rougher = (reference(laws, rows, n) for n in (order, order * 9 // 10))
        try:
            total = jaxrisk.aggregate(portfolio(laws, rows), levels=[0.999])
            found = f"{total.relative_error(0.999):.0e} | {abs(total.value_at_risk(0.999) / exact - 1):.0e}"
        except (jaxrisk.InputError, jaxrisk.NumericalError):
            found = "No figure | "
        print(f"| {name} | {found} | {abs(rougher / exact - 1):.0e} |", flush=True)
