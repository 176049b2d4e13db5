"""A distribution or a cause of a model, tabulated over the states of the causes that it depends on."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.factor_graph import check_width
from jaxrisk.model import Cause, Conditional
from jaxrisk.model.links import linked_causes, resolve
from jaxrisk.model.walk import slots
from jaxrisk.numerics.constraints import ROW
from jaxrisk.numerics.pytree import Node, is_traced

# Far in a cause's tail a link may overflow. No figure depends on how far past this a parameter is.
_HUGE = 1e100


class Axis(NamedTuple):
    """A cause as an axis of tables: its states, or None for nodes; their values; rough probabilities."""

    size: int
    states: Sequence[str] | None
    values: Any
    weights: Any


class Tabulated(NamedTuple):
    """A table whose entries are distributions, or rows of probabilities, with an axis for each of `causes`.

    `pieces` holds the entries, each alone or as a batch with its size, and `places` says which entry holds
    in each state. `outside` is roughly the probability that a link takes a parameter out of its range.
    """

    causes: tuple[str, ...]
    pieces: list[tuple[Any, int | None]]
    places: np.ndarray
    outside: dict[str, Array]

    def stacked(self, function: Callable[[Any], Any]) -> Any:
        """The function of each entry, with an axis for each cause."""
        parts = [
            jax.tree.map(lambda leaf: leaf[None], function(node))
            if size is None
            else jax.vmap(function)(node)
            for node, size in self.pieces
        ]
        return jax.tree.map(
            lambda *leaves: (jnp if is_traced(leaves) else np).concatenate(leaves)[self.places], *parts
        )

    def held_fixed(self) -> "Tabulated":
        """The same, without derivatives."""
        return self._replace(pieces=[(jax.lax.stop_gradient(node), size) for node, size in self.pieces])

    def over(self, causes: Sequence[str], axes: Mapping[str, Axis]) -> np.ndarray:
        """The places with an axis for each of these causes, which include its own in the same order."""
        shape = [axes[name].size for name in causes]
        own = [size if name in self.causes else 1 for name, size in zip(causes, shape, strict=True)]
        return np.broadcast_to(self.places.reshape(own), shape)


def entries(part: Any) -> tuple[Sequence[str], Mapping[tuple[str, ...], Any]]:
    """The parents of a distribution or a cause, and what holds in each of their states."""
    if isinstance(part, Cause) and part.distribution is not None:
        part = part.distribution
    if isinstance(part, Cause | Conditional) and part.when is not None:
        return part.parents, part.when
    return (), {(): part.probabilities if isinstance(part, Cause) else part}


def depends_on(part: Any) -> set[str]:
    """The causes that a distribution or a cause depends on."""
    return {*entries(part)[0], *linked_causes(part)}


def tabulate(part: Any, axes: Mapping[str, Axis], order: Sequence[str]) -> Tabulated:
    """The part in every state, with causes in the given order."""
    parents, table = entries(part)
    used = depends_on(part)
    causes = tuple(name for name in order if name in used)
    shape = [axes[name].size for name in causes]
    check_width((math.prod(shape), causes), columns=512)
    coordinates = dict(zip(causes, np.indices(shape, sparse=True), strict=True))
    result, first = Tabulated(causes, [], np.zeros(shape, int), {}), 0
    any_links = bool(linked_causes(part))
    for key in itertools.product(*(enumerate(axes[name].states or ()) for name in parents)):
        state = {name: position for name, (position, _) in zip(parents, key, strict=True)}
        node, size, number = table[tuple(label for _, label in key)], None, np.zeros([1] * len(shape), int)
        linked = linked_causes(node) if any_links else ()
        if linked:
            free = [name for name in linked if name not in state]
            sizes = [axes[name].size for name in free]
            size = math.prod(sizes)
            picks = {name: np.full(size, position) for name, position in state.items()}
            picks |= dict(zip(free, np.indices(sizes).reshape(len(free), size), strict=True))
            node, faults = resolve_within_range(
                node, {name: axes[name].values[picks[name]] for name in linked}
            )
            weights = math.prod(jnp.asarray(axes[name].weights)[place] for name, place in picks.items())
            for path, fault in faults.items():
                result.outside[path] = result.outside.get(path, 0) + jnp.sum(jnp.where(fault, weights, 0))
            for name in free:
                number = number * axes[name].size + coordinates[name]
        where = tuple(
            slice(state[name], state[name] + 1) if name in state else slice(None) for name in causes
        )
        result.places[where or ...] = first + number
        result.pieces.append((node, size))
        first += size or 1
    return result


def resolve_within_range(node: Any, values: Mapping[str, Array]) -> tuple[Any, dict[str, Array]]:
    """The batch with its parameters forced into range, and where each was out of it."""
    evaluate = jax.vmap(resolve, in_axes=(None, 0))
    raw = evaluate(*jax.lax.stop_gradient((node, values)))
    found = [(slot.path, slot.constraint) for slot in slots(raw)] if isinstance(raw, Node) else [("", ROW)]
    leaves, structure = jax.tree.flatten(raw)
    forced, faults, tame = [], {}, True
    for (path, constraint), leaf in zip(found, leaves, strict=True):
        least = constraint.lower + (1 / _HUGE if constraint.excludes_lower else 0)
        forced.append(
            jnp.clip(jnp.nan_to_num(leaf, nan=1.0), max(least, -_HUGE), min(constraint.upper, _HUGE))
        )
        inside = (leaf >= constraint.lower) & (leaf <= constraint.upper)
        faults[path] = ~inside.reshape(len(leaf), -1).all(axis=1)
        tame &= (forced[-1] == leaf).reshape(len(leaf), -1).all(axis=1)
    # Derivatives are taken at a tame entry in place of each wild one, where they might be NaN.
    stand_in = jnp.where(tame, np.arange(len(leaves[0])), jnp.argmax(tame))
    smooth = jax.tree.leaves(evaluate(node, {name: value[stand_in] for name, value in values.items()}))
    chosen = [jnp.where(tame, ours.T, other.T).T for ours, other in zip(smooth, forced, strict=True)]
    return jax.tree.unflatten(structure, chosen), faults
