"""The network of a portfolio without links, laid out once for each structure and then filled with numbers.

Laying out walks through every state of every cell in Python, which takes as long as the aggregation.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.aggregation.network.build import lay_out
from jaxrisk.aggregation.network.factor_graph import Network, check_width
from jaxrisk.model.validity import Ranges

States = tuple[tuple[str, Any], ...]


class Template(NamedTuple):
    """The leaves of a network, in which -1 - i stands for the parameter at place i among all of them."""

    structure: Any
    leaves: list[np.ndarray]
    places: dict[int, np.ndarray]  # By the number of each leaf that holds parameters.

    def filled(self, values: Any) -> Network:
        """The network with these parameters, whose rows of probabilities sum to 1."""
        leaves = list(self.leaves)
        for number, places in self.places.items():
            leaf = leaves[number]
            leaves[number] = (
                values[places] if (leaf < 0).all() else values[places] * (leaf < 0) + leaf.clip(0)
            )
        return self.structure.unflatten(leaves)


@functools.lru_cache(maxsize=64)
def template_of(ranges: Ranges, given: States, do: States) -> Template:
    """That of the portfolios with these ranges, under this scenario."""
    numbered = ranges.model_of(-1.0 - np.arange(len(ranges.lower)))
    network = lay_out(numbered, dict(given), dict(do), {}, normalise=False).network
    check_width(network.widest_table(), columns=1)
    leaves, structure = jax.tree.flatten(network)
    places = {
        number: (-1 - leaf).clip(0).astype(int) for number, leaf in enumerate(leaves) if (leaf < 0).any()
    }
    return Template(structure, leaves, places)
