"""The network of a portfolio without links, laid out once for each structure and then filled with numbers.

Laying out walks through every state of every cell in Python, which takes as long as the aggregation.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.network.build import lay_out
from jaxrisk.aggregation.network.copulas import with_factor
from jaxrisk.aggregation.network.factor_graph import Network, check_width
from jaxrisk.model.validity import Ranges
from jaxrisk.numerics.pytree import is_traced

States = tuple[tuple[str, Any], ...]


class Template(NamedTuple):
    """The leaves of a network, and the places among all parameters from which each is filled."""

    structure: Any
    leaves: list[np.ndarray]
    places: dict[int, np.ndarray]  # By the number of each leaf that holds parameters; -1 for a constant.

    def filled(self, values: Any) -> Network:
        """The network with these parameters, whose rows of probabilities sum to 1."""
        leaves, library = list(self.leaves), jnp if is_traced(values) else np
        for number, places in self.places.items():
            found = values[places]
            leaves[number] = found if places.min() >= 0 else library.where(places < 0, leaves[number], found)
        return self.structure.unflatten(leaves)

    def pull_back(self, slopes: Network, count: int) -> np.ndarray:
        """The derivatives in all `count` parameters, from those in the leaves of the network."""
        leaves, found = jax.tree.leaves(slopes), np.zeros(count + 1)
        for number, places in self.places.items():
            np.add.at(found, places, leaves[number])
        return found[:-1]


@functools.lru_cache(maxsize=64)
def template_of(ranges: Ranges, given: States, do: States) -> Template:
    """The template of the portfolios with these ranges, under this scenario.

    A model is laid out in which each parameter is a marker: a distinct fraction, which is then looked for.
    """
    markers = (np.arange(len(ranges.lower)) + 1 / np.e) / (len(ranges.lower) + np.pi)
    network = lay_out(
        portfolio := ranges.model_of(markers), dict(given), dict(do), {}, normalise=False
    ).network
    check_width(network.widest_table(), columns=1)
    leaves, structure = jax.tree.flatten(with_factor(network, portfolio))
    places = {}
    for number, leaf in enumerate(leaves):
        if (marked := np.asarray(leaf, float) % 1 > 0).any():
            found = np.searchsorted(markers, leaf).clip(max=len(markers) - 1)
            assert (markers[found] == leaf)[marked].all(), "a layout may move parameters, but not compute"
            places[number] = np.where(marked, found, -1)
    return Template(structure, leaves, places)
