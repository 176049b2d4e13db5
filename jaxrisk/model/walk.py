"""The traversal of a model's pytree, which gives each node and each leaf its path and its range."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.distributions.base import Formula
from jaxrisk.model.cause import Cause
from jaxrisk.model.cell import Cell
from jaxrisk.model.copula import Copula
from jaxrisk.model.links import LinkedRow
from jaxrisk.model.names import dotted
from jaxrisk.numerics.constraints import PROBABILITY, REAL, ROW, VALUES, Constraint
from jaxrisk.numerics.pytree import Node, given_fields


class Slot(NamedTuple):
    """A leaf of a model: a number or a list, with its place and its range.

    `field` names the field of the node that holds it. For a link's coefficient, `drives` is the link's slot.
    """

    keys: tuple[object, ...]
    value: Any
    constraint: Constraint
    states: tuple[Any, ...] | None = None  # What its entries are called. One may have several keys.
    field: str = ""
    drives: Any = None

    @property
    def path(self) -> str:
        """The path of the whole leaf."""
        return dotted(*self.keys)

    @property
    def paths(self) -> list[str]:
        """The path of each number in the leaf."""
        if not self.constraint.is_list:
            return [self.path]
        path = self.path
        labels = self.states or range(np.shape(self.value)[-1])
        return [f"{path}.{dotted(*label) if isinstance(label, tuple) else dotted(label)}" for label in labels]


def nodes(model: Node) -> list[tuple[tuple[object, ...], Node]]:
    """Every node of a model with its keys, each after those it holds."""
    return [item for item in _walk_from_top(model) if not isinstance(item, Slot)]


def slots(model: Node) -> list[Slot]:
    """Every leaf of a model, in the order of `jax.tree.leaves`."""
    return [item for item in _walk_from_top(model) if isinstance(item, Slot)]


def _walk_from_top(model: Node) -> Iterator[Any]:
    # A lone cell has the paths that it has in a model file.
    return _walk(Slot(("cells", "all") if isinstance(model, Cell) else (), model, REAL))


def _walk(place: Slot) -> Iterator[Any]:
    keys, value = place.keys, place.value
    if isinstance(value, LinkedRow):
        yield from _walk(place._replace(value=value.links, constraint=PROBABILITY, states=None))
    elif isinstance(value, Node):
        drives = place if isinstance(value, Formula) else None
        for name, child in given_fields(value).items():
            if name not in value.static_fields:
                public = "correlations" if name == "_pairs" else name
                yield from _walk(Slot((*keys, public), child, *_range_of(value, name), name, drives))
        yield keys, value
    elif isinstance(value, Mapping | tuple):
        for key, child in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _walk(
                place._replace(keys=keys + (key if isinstance(key, tuple) else (key,)), value=child)
            )
    else:
        yield place


def _range_of(node: Node, field: str) -> tuple[Constraint, Any]:
    if isinstance(node, Cause):
        return VALUES if field == "values" else ROW, node.states
    labels = node._labels(field) if isinstance(node, Copula) else None
    return getattr(node, "constraints", {}).get(field, REAL), labels
