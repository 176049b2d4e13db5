"""Probability tables for the BFE paper's Experiment 2, fitted to the Monte Carlo row of its Table 8.

`python -m experiments.bfe_fit` prints models/bfe_experiment_2.toml.
"""

import itertools

import jax.numpy as jnp
import numpy as np

import jaxrisk
from experiments import bfe_exact
from jaxrisk.analysis.constrained_minimum import Problem, nearest
from jaxrisk.analysis.coordinates import Coordinates, expand
from jaxrisk.io.writing import format_model

STATES = ("High", "Low")
MEAN, SD, QUANTILES = 3831, 2784, {0.5: 5017, 0.95: 7215, 0.99: 8023}
# Five figures cannot fix fourteen probabilities. A slight pull toward one half chooses among those that fit.
_PULL = 1e-7
_HEADING = """\
# BFE paper, Experiment 2: common causes, with FITTED tables, not the authors'.
# They meet the Monte Carlo row of the paper's Table 8, as many others would; the cell is its Table 7.
# Written by: python -m experiments.bfe_fit
"""


def state_probabilities(high):
    """Those of (C0, C1, C2), from the probabilities of High: C3, C4, then four rows each of C0, C1, C2."""
    rows = jnp.stack([high, 1 - high], axis=-1)
    return jnp.einsum("d,e,dea,deb,dec->abc", *rows[:2], *rows[2:].reshape(3, 2, 2, 2)).ravel()


def highs(model):
    """A model's probabilities of High, in the order of `state_probabilities`."""
    return np.array([p for path, p in jaxrisk.parameters(model).items() if path.endswith(".High")])


class Table8(Problem):
    """Least squares on the five relative errors, plus the pull, as a problem of the nearest point.

    A position holds the model's coordinates, and then each error in units of the root of the pull. The
    figures are in closed form, so that the experiment's check of `aggregate` does not rest on it.
    """

    coordinates: Coordinates

    def figures(self, position):
        levels, totals = np.array(list(QUANTILES.items())).T
        cdfs, pdfs = (np.array([bfe_exact.by_state(kind, x) for x in totals]) for kind in ("cdf", "pdf"))
        moves, allowed = jnp.split(position, [self.coordinates.size])
        weights = state_probabilities(self.coordinates.at(moves)[1][:, 0])
        mean, sd = bfe_exact.cause_moments(weights)
        # To first order, a quantile's error is the cdf's over the density.
        quantiles = (levels - cdfs @ weights) / (pdfs @ weights * totals)
        errors = jnp.append(quantiles, jnp.array([mean / MEAN - 1, sd / SD - 1]))
        return jnp.append(position @ position / 2, errors - _PULL**0.5 * allowed)


def fit():
    """The fourteen probabilities, with the coordinates and the solver of `calibrate`."""
    even = portfolio(np.full(14, 0.5))
    coordinates = Coordinates.of(even, expand(even, ["causes"]))
    start = np.r_[np.random.default_rng(0).normal(size=14), np.zeros(5)]  # Equal rows would stay equal.
    found = nearest(Table8(coordinates), start)
    if not found.converged:
        raise jaxrisk.NumericalError("the fit did not converge.")
    return coordinates.at(found.position[:14])[1][:, 0]


def portfolio(high):
    """The model with these probabilities, to four decimals."""
    rows = iter([round(p, 4), round(1 - round(p, 4), 4)] for p in high.tolist())
    causes = {name: jaxrisk.Cause(STATES, next(rows)) for name in ("C3", "C4")}
    for name in ("C0", "C1", "C2"):
        when = {states: next(rows) for states in itertools.product(STATES, repeat=2)}
        causes[name] = jaxrisk.Cause(STATES, parents=["C3", "C4"], when=when)
    normals = map(jaxrisk.Normal, bfe_exact.MEANS, np.sqrt(bfe_exact.VARIANCES))
    severities = dict(zip(itertools.product(STATES, repeat=3), normals, strict=True))
    severity = jaxrisk.Conditional(["C0", "C1", "C2"], severities)
    return jaxrisk.Portfolio({"all": jaxrisk.Cell(jaxrisk.Poisson(bfe_exact.COUNT_MEAN), severity)}, causes)


if __name__ == "__main__":
    print(_HEADING + format_model(portfolio(fit())), end="")
