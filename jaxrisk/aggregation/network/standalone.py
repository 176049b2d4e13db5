"""Each cell of a network as a small network of its own, so that the work for all grows linearly."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.aggregation.network.transform import batch_size
from jaxrisk.numerics.programs import program


@program(work="light")
def _compound_probabilities(network: Network) -> Array:
    return jax.grad(lambda logs: network.contract(logs)[0])(jnp.zeros((len(network.owners), 1)))[:, 0]


class _Cut:
    """Some members of each batch for every cell. All cells get as many, so one program serves them."""

    def __init__(self, batches: Sequence[Any], wanted: list[np.ndarray]) -> None:
        self._batches = jax.tree.map(np.asarray, batches)
        self._starts = np.cumsum([0, *map(batch_size, batches)])
        self._wanted = [np.split(own, np.searchsorted(own, self._starts[1:-1])) for own in wanted]
        self.sizes = np.max([list(map(len, parts)) for parts in self._wanted], axis=0)

    def of(self, cell: int) -> tuple[tuple[Any, ...], np.ndarray]:
        """The cell's batches, and where its own members are among them."""
        batches, places = [], []
        for number, (batch, own) in enumerate(zip(self._batches, self._wanted[cell], strict=True)):
            picks = np.pad(own - self._starts[number], (0, self.sizes[number] - len(own)))
            batches += [jax.tree.map(lambda leaf, picks=picks: leaf[picks], batch)] if len(picks) else []
            places.append(self.sizes[:number].sum() + np.arange(len(own)))
        return tuple(batches), np.concatenate(places)


def cells_alone(network: Network) -> list[Network]:
    """For each cell, a network with one cause, whose states are the cell's compounds. It cannot be traced."""
    probabilities = np.asarray(_compound_probabilities(network))
    row_of = np.concatenate(network.severity_rows)
    compounds = np.split(
        np.argsort(network.owners, kind="stable"), np.cumsum(np.bincount(network.owners))[:-1]
    )
    rows = [np.unique(row_of[own]) for own in compounds]
    by_compound, by_row = _Cut(network.frequencies, compounds), _Cut(network.severities, rows)
    states = max(map(len, compounds))
    found = []
    for cell, own in enumerate(compounds):
        (frequencies, numbers), (severities, places) = by_compound.of(cell), by_row.of(cell)
        # The padding belongs to a second cell, which does not count.
        owners, severity_rows = np.ones(by_compound.sizes.sum(), int), np.zeros(by_compound.sizes.sum(), int)
        owners[numbers], severity_rows[numbers] = 0, places[np.searchsorted(rows[cell], row_of[own])]
        padding = 0, states - len(own)
        found.append(
            Network.unchecked(
                tables=(np.pad(probabilities[own], padding),),
                severities=severities,
                frequencies=frequencies,
                severity_rows=tuple(np.split(severity_rows, np.cumsum(by_compound.sizes)[:-1])),
                compounds=(np.pad(numbers, padding, "edge")[None],),
                owners=owners,
                active=np.array([True, False]),
                causes=("the states of its parents",),
                sizes=(states,),
                table_scopes=((0,),),
                cell_scopes=((0,),),
                conditioned=False,
                continuous=(),
            )
        )
    return found
