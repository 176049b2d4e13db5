"""Each cell of a network as a small network of its own, so that the work for all grows linearly."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.aggregation.network.mixtures import Mixtures
from jaxrisk.aggregation.network.recurrence import count_cells
from jaxrisk.aggregation.network.transform import group_size
from jaxrisk.numerics.stages import on_host, taken

_NO_CAUSE = dict.fromkeys(("tables", "causes", "sizes", "table_scopes", "cell_scopes"), ()) | {
    "entries": np.zeros(1, int)
}


def cells_alone(network: Network) -> list[Network]:
    """For each cell, a network with one cause, whose states are the cell's compounds. It cannot be traced."""
    cells = list(_cells(on_host(network)))
    count_cells(cells, network)
    return cells


def _cells(network: Network) -> Iterator[Network]:
    probabilities = network.sweep(np.zeros((len(network.owners), 1))).logs[:, 0]
    row_of = np.concatenate(network.severity_rows)
    for number in range(len(network.active)):
        compounds = np.flatnonzero(network.owners == number)
        rows, severity_rows = np.unique(row_of[compounds], return_inverse=True)
        frequencies = _members(network.frequencies, compounds)
        cell = Network.unchecked(
            tables=(probabilities[compounds],),
            severities=_members(network.severities, rows),
            frequencies=frequencies,
            severity_rows=tuple(np.split(severity_rows, np.cumsum(list(map(group_size, frequencies)))[:-1])),
            entries=1 + np.arange(len(compounds)),
            owners=np.zeros(len(compounds), int),
            active=np.ones(1, bool),
            causes=("the states of its parents",),
            sizes=(len(compounds),),
            table_scopes=((0,),),
            cell_scopes=((0,),),
            observed=(),
            continuous=(),
        )
        yield cell._replaced(**_NO_CAUSE) if len(compounds) == 1 else cell


def _members(groups: Sequence[Any], wanted: np.ndarray) -> tuple[Any, ...]:
    """The groups with only the members whose numbers are in this sorted list."""
    found, first = [], 0
    for group in groups:
        own = wanted[(wanted >= first) & (wanted < first + group_size(group))] - first
        first += group_size(group)
        if len(own):
            found.append(group.of_rows(own) if isinstance(group, Mixtures) else taken(group, own))
    return tuple(found)
