"""Sugiyama's layout of a directed acyclic graph: layers, waypoints for long edges, and few crossings."""

import graphlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

_SWEEPS = 12
# The room that an edge takes in a layer that it passes through, where a node takes 1.
_WAYPOINT = 0.3


class Layout(NamedTuple):
    """Each place is a layer and an offset from its middle. A route runs from a parent to its child."""

    places: dict[Any, tuple[int, float]]
    routes: dict[tuple[Any, Any], list[tuple[int, float]]]
    layers: int
    breadth: float


class _Waypoint(NamedTuple):
    """The edges from one parent share their waypoints, and so run as one line until they part."""

    parent: Any
    layer: int


def lay_out(parents: Mapping[Any, Sequence[Any]], last: Sequence[Any] = ()) -> Layout:
    """Place each node after its parents, and the childless nodes in `last` in a final layer."""
    depth = _depths(parents, last)
    paths = {
        (parent, child): [
            parent,
            *(_Waypoint(parent, at) for at in range(depth[parent] + 1, depth[child])),
            child,
        ]
        for child in parents
        for parent in parents[child]
    }
    links = list(dict.fromkeys(link for path in paths.values() for link in itertools.pairwise(path)))
    layers: list[list[Any]] = [[] for _ in range(max(depth.values()) + 1)]
    for node in dict.fromkeys([*parents, *itertools.chain(*links)]):
        layers[node.layer if isinstance(node, _Waypoint) else depth[node]].append(node)
    layers = _untangled(layers, links)
    offsets = _offsets(layers)
    places = {node: (at, offsets[node]) for at, layer in enumerate(layers) for node in layer}
    return Layout(
        {node: places[node] for node in parents},
        {edge: [places[node] for node in path] for edge, path in paths.items()},
        len(layers),
        max(sum(map(_room, layer)) for layer in layers),
    )


def _depths(parents: Mapping[Any, Sequence[Any]], last: Sequence[Any]) -> dict[Any, int]:
    depth: dict[Any, int] = {}
    for node in graphlib.TopologicalSorter(parents).static_order():
        depth[node] = max((depth[parent] + 1 for parent in parents[node]), default=0)
    final = max((at + 1 for node, at in depth.items() if node not in last), default=0)
    return depth | dict.fromkeys(last, final)


def _room(node: Any) -> float:
    return _WAYPOINT if isinstance(node, _Waypoint) else 1.0


def _offsets(layers: list[list[Any]]) -> dict[Any, float]:
    offsets = {}
    for layer in layers:
        edge = -sum(map(_room, layer)) / 2
        for node in layer:
            offsets[node], edge = edge + _room(node) / 2, edge + _room(node)
    return offsets


def _untangled(layers: list[list[Any]], links: list[tuple[Any, Any]]) -> list[list[Any]]:
    """Sort each layer by the mean place of its neighbours, down and up in turn, and keep the best."""
    neighbours: tuple[dict[Any, list[Any]], ...] = ({}, {})
    for parent, child in links:
        neighbours[0].setdefault(child, []).append(parent)
        neighbours[1].setdefault(parent, []).append(child)
    tried = []
    for sweep in range(_SWEEPS):
        offsets, beside = _offsets(layers), neighbours[sweep % 2]
        layers = [list(layer) for layer in layers]
        for layer in layers[:: -1 if sweep % 2 else 1]:
            pulls = {node: [offsets[other] for other in beside.get(node, [node])] for node in layer}
            layer.sort(key={node: sum(pull) / len(pull) for node, pull in pulls.items()}.__getitem__)
            offsets |= _offsets([layer])
        tried.append((_crossings(layers, neighbours[1], offsets), sweep, layers))
    return min(tried)[2]


def _crossings(layers: list[list[Any]], children: dict[Any, list[Any]], offsets: dict[Any, float]) -> int:
    count = 0
    for layer in layers:
        ends = [(offsets[node], offsets[child]) for node in layer for child in children.get(node, ())]
        count += sum((a - c) * (b - d) < 0 for (a, b), (c, d) in itertools.combinations(ends, 2))
    return count
