"""The rows of probabilities that a stress may move, as one matrix, and the joint law that they give."""

from collections import OrderedDict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation import Network
from jaxrisk.analysis.coordinates import Coordinates
from jaxrisk.distributions.base import Formula
from jaxrisk.model import Portfolio
from jaxrisk.model.names import dotted
from jaxrisk.numerics.programs import program


class ProbabilityRows:
    """Each row of a portfolio that is a list of numbers with a choice in it.

    `keys` gives each one's cause and parents' states. `original` holds them, padded with zeros.
    """

    def __init__(self, portfolio: Portfolio) -> None:
        found = {
            (name, states): [
                dotted("causes", name, "when" if states else "probabilities", *states, state)
                for state, entry in zip(cause.states, row, strict=True)
                if entry > 0
            ]
            for name, cause in portfolio.causes.items()
            if cause.states is not None
            for states, row in (cause.when or {(): cause.probabilities}).items()
            if not isinstance(row, Formula) and np.count_nonzero(row) > 1
        }
        self.portfolio, self.keys = portfolio, list(found)
        self.coordinates = Coordinates.of(portfolio, (path for paths in found.values() for path in paths))
        self.original: np.ndarray = self.coordinates.rows

    @property
    def even(self) -> np.ndarray:
        """The matrix in which all states that can occur are equally likely."""
        return (self.original > 0) / np.count_nonzero(self.original, axis=1, keepdims=True)

    def model(self, matrix: np.ndarray) -> Portfolio:
        """The portfolio with these rows."""
        return self.coordinates.model((), matrix)

    def by_path(self, matrix: np.ndarray) -> OrderedDict[str, float]:
        """The entries of a matrix, by the paths of their probabilities."""
        return self.coordinates.by_path((), matrix)

    def law(self, network: Network) -> "JointLaw":
        """The law of a network that was laid out from this portfolio, with any rows."""
        places = [np.full(np.shape(table), -1) for table in network.tables]
        for number, (name, states) in enumerate(self.keys):
            cause, own = self.portfolio.causes[name], network.causes.index(name)
            where = {
                network.causes.index(parent): self.portfolio.causes[parent].states.index(state)
                for parent, state in zip(cause.parents, states, strict=True)
            }
            for where[own] in range(len(cause.states)):
                entry = tuple(where.get(axis, slice(None)) for axis in network.table_scopes[own])
                places[own][entry] = number * self.original.shape[1] + where[own]
        return JointLaw(network, tuple(places))


class JointLaw(NamedTuple):
    """A network, and for each entry of its tables the place in the flat matrix, or -1 if it is held fixed."""

    network: Network
    places: tuple[Any, ...]

    def at(self, matrix: Array) -> Network:
        """The network with these rows."""
        tables = tuple(
            jnp.where(place >= 0, matrix.ravel()[place], table)
            for place, table in zip(self.places, self.network.tables, strict=True)
        )
        return self.network._replaced(tables=tables)

    def expectation(self, matrix: Array, terms: Array) -> Array:
        """The expected sum of the terms of those entries that occur.

        With the terms log(q / p) it is the Kullback-Leibler divergence of the joint laws, by the chain rule:

            KL = sum over rows of  Q(the row's parents' states) * sum over its states of  q log(q / p)
        """
        return jax.jvp(lambda rows: self.at(rows).log_mass(), (matrix,), (matrix * terms,))[1]

    def occurrences(self, matrix: Array) -> Array:
        """For each entry, the probability of its state together with its parents' states."""
        return matrix * jax.grad(lambda rows: self.at(rows).log_mass())(matrix)


def marginals(portfolio: Portfolio, network: Network) -> OrderedDict[str, OrderedDict[str, float]]:
    """The probability of each state of each discrete cause, all from one backward sweep."""
    joint, found = _family_probabilities(network), OrderedDict()
    for name, cause in portfolio.causes.items():
        if cause.states is not None:
            own = network.causes.index(name)
            table = np.moveaxis(np.asarray(joint[own]), network.table_scopes[own].index(own), -1)
            row = table.reshape(-1, len(cause.states)).sum(axis=0)
            found[name] = OrderedDict(zip(cause.states, row.tolist(), strict=True))
    return found


@program(work="light")
def _family_probabilities(network: Network) -> tuple[Array, ...]:
    slopes = jax.grad(lambda tables: network._replaced(tables=tables).log_mass())(network.tables)
    return tuple(map(jnp.multiply, network.tables, slopes))
