"""Which networks a process keeps asking about, so that a program of their own is worth its compiling.

Stages need no compiling for a new model, but passing between them takes some 10 ms, which is most of the time
for a small one. A program for the whole takes seconds to compile, once, and serves every model that differs
only in its numbers. Nobody waits for it to get a first or a second answer, and a loop soon has it.
"""

import functools
from collections import Counter
from collections.abc import Hashable
from typing import Any

import jax

from jaxrisk.aggregation.network.factor_graph import Network

_RECURRING = 3  # The request from which a structure has its own program.
_MANY_CELLS, _MANY_CELLS_AGAIN = 300, 12  # In one request, and in each of a loop's.
# One program holds all components of mixtures at once, and gains nothing if there are more than this.
_MOST_COMPONENTS = 4096


@functools.lru_cache(maxsize=256)
def _requests(structure: Hashable) -> list[int]:
    return [0]


def _requests_for(network: Network) -> list[int]:
    leaves, structure = jax.tree.flatten(network)
    return _requests((structure, tuple(leaf.shape for leaf in leaves)))


def count_request(network: Network) -> None:
    """Note that a user has asked for the total of this network."""
    if network.component_count <= _MOST_COMPONENTS and not network.blocks:
        _requests_for(network)[0] += 1


def count_cells(cells: list[Network], whole: Network) -> None:
    """Let the structures recur that so many of a network's cells share as to repay a program."""
    counters = list(map(_requests_for, cells))
    shared = Counter(map(id, counters))
    for counter in counters:
        if shared[id(counter)] >= (_MANY_CELLS_AGAIN if recurs(whole) else _MANY_CELLS):
            counter[0] = _RECURRING


def recurs(total: Any) -> bool:
    """Whether networks of this structure have been asked for often enough."""
    return isinstance(total, Network) and _requests_for(total)[0] >= _RECURRING
