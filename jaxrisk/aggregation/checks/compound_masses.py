"""What a method on a lattice must do: find the masses of one cell in one state of its causes."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from jaxrisk.aggregation.network.trials import Trials
from jaxrisk.distributions import Binomial, Fixed, Frequency


class Compounder(Protocol):
    """A way from the masses of a severity to those of a random sum of it."""

    name: str
    takes_gains: bool

    def most_points(self, frequencies: Sequence[Frequency]) -> float:
        """The largest lattice on which all these sums take about a minute at most."""

    def compound(self, frequency: Frequency, masses: np.ndarray, zero: int) -> tuple[np.ndarray, float]:
        """The masses of the sum, and the factor by which their round-off exceeds the usual."""


def members(batches: Iterable[Any]) -> Iterator[Any]:
    """The distributions in a network's batches, one at a time."""
    for batch in batches:
        leaves, structure = jax.tree.flatten(batch)
        for values in zip(*map(np.asarray, leaves), strict=True):
            member = jax.tree.unflatten(structure, values)
            if isinstance(member, Trials):
                count = int(member.count)
                certain = member.probability == 1
                member = Fixed(count) if certain else Binomial(count, float(member.probability))
            yield member


def identity(distribution: Any) -> tuple[Any, ...]:
    """A key that equal distributions share."""
    leaves, structure = jax.tree.flatten(distribution)
    return structure, *(np.asarray(leaf).tobytes() for leaf in leaves)
