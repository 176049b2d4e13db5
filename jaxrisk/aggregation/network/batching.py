"""From single distributions to one batch of arrays for each family."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.network.mixtures import Mixtures, as_array_mixture, as_mixture
from jaxrisk.distributions import Discrete, Empirical, Histogram, Severity, Table
from jaxrisk.numerics.kernels import size_class
from jaxrisk.numerics.pytree import is_traced

# A distribution alone, with None; or a batch of distributions, with its size.
Piece = tuple[Any, int | None]


def batches(pieces: Sequence[Piece]) -> tuple[tuple[Any, ...], list[np.ndarray]]:
    """One batch for each structure, and the places of its members among the entries of all pieces."""
    groups: dict[Any, tuple[list[Any], list[Any]]] = {}
    first = 0
    for node, size in pieces:
        leaves, structure = jax.tree.flatten(node)
        if any(np.ndim(leaf) > (size is not None) for leaf in leaves):
            leaves, structure = jax.tree.flatten(jax.tree.map(_padded, node, is_leaf=_has_lists))
        if size is None:
            leaves = [_library(leaf).asarray(leaf, float)[None] for leaf in leaves]
        members, places = groups.setdefault((structure, tuple(leaf.shape[1:] for leaf in leaves)), ([], []))
        members.append(leaves)
        places.append(np.arange(first, first := first + (size or 1)))
    stacked = (
        key[0].unflatten(_library(parts).concatenate(parts) for parts in zip(*members, strict=True))
        for key, (members, _) in groups.items()
    )
    return tuple(stacked), [np.concatenate(places) for _, places in groups.values()]


def severity_groups(pieces: Sequence[Piece]) -> tuple[tuple[Any, ...], list[np.ndarray]]:
    """The same for severities, of which those that are mixtures make one last group."""
    mixed = np.array([(as_mixture(node) or as_array_mixture(node)) is not None for node, _ in pieces])
    by_entry = np.repeat(mixed, [size or 1 for _, size in pieces])
    groups, places = batches(list(compress(pieces, ~mixed)))
    places = [np.flatnonzero(~by_entry)[own] for own in places]
    if not mixed.any():
        return groups, places
    return (*groups, _mixtures(list(compress(pieces, mixed)))), [
        *places,
        np.flatnonzero(by_entry),
    ]


def _mixtures(pieces: Sequence[Piece]) -> Mixtures:
    components: list[Piece] = []
    routes: list[list[np.ndarray]] = []  # By component: its rows, and then its path.
    probabilities: list[Any] = []
    choices: list[np.ndarray] = []

    def visit(node: Any, size: int | None, route: list[np.ndarray]) -> None:
        if (parts := as_mixture(node) or as_array_mixture(node)) is None:
            components.append((node, size))
            routes.append(route)
            return
        weights, members = parts
        length = weights.shape[-1]
        starts = (choices[-1][-1] + 1 if choices else 0) + length * np.arange(size or 1)
        probabilities.append(weights.ravel())
        choices.append(np.repeat(starts + length - 1, length))
        if isinstance(members, Severity):  # They are a batch already.
            own = starts[0] + np.arange(weights.size)
            visit(members, weights.size, [*(np.repeat(part, length) for part in route), own])
            return
        for position, member in enumerate(members):
            visit(member, size, [*route, starts + position])

    count = 0
    for node, size in pieces:
        visit(node, size, [np.arange(count, count := count + (size or 1))])
    depth, (found, places) = max(map(len, routes)), batches(components)
    table = np.hstack([route + [np.full(len(route[0]), -1)] * (depth - len(route)) for route in routes])
    rows, *paths = table[:, np.concatenate(places)]
    return Mixtures.unchecked(
        batches=found,
        rows=rows,
        probabilities=_library(probabilities).concatenate(probabilities),
        choices=np.concatenate(choices),
        paths=np.column_stack(paths),
        count=count,
    )


def _has_lists(node: Any) -> bool:
    return isinstance(node, Discrete | Empirical | Histogram | Table)


def _padded(node: Any) -> Any:
    """A distribution with entries of probability 0 added to its lists, so that few lengths are compiled."""

    def pad(row: Any, mode: Any, extra: int = 0) -> Any:
        more = size_class(row.shape[-1] - extra) + extra - row.shape[-1]
        return _library(row).pad(row, [(0, 0)] * (row.ndim - 1) + [(0, more)], mode)

    if isinstance(node, Table):
        return node._replaced(probabilities=pad(node.probabilities, "constant"))
    if isinstance(node, Histogram):
        return node._replaced(
            edges=pad(node.edges, "edge", 1), probabilities=pad(node.probabilities, "constant")
        )
    if not isinstance(node, Discrete | Empirical):
        return node
    weights = node.probabilities if isinstance(node, Discrete) else np.ones(node.values.shape)
    return Discrete.unchecked(values=pad(node.values, "edge"), probabilities=pad(weights, "constant"))


def _library(arrays: Any) -> Any:
    """Constants stay in NumPy even under `jit`, where a template is made of them."""
    return jnp if is_traced(arrays) else np
