"""One walk over a model, which names each node and each array in it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.model.cause import Cause
from jaxrisk.model.cell import Cell
from jaxrisk.model.names import dotted
from jaxrisk.numerics.constraints import REAL, ROW, Constraint
from jaxrisk.numerics.pytree import Node, given_fields


class Slot(NamedTuple):
    """A leaf of a model: a number or a list, with its place and its range."""

    keys: tuple[object, ...]
    value: Any
    constraint: Constraint
    states: tuple[str, ...] | None = None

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
        return [f"{path}.{dotted(label)}" for label in self.states or range(np.shape(self.value)[-1])]


def nodes(model: Node) -> list[tuple[tuple[object, ...], Node]]:
    """Every node of a model with its keys, each after those it holds."""
    return [item for item in _walk_from_top(model) if not isinstance(item, Slot)]


def slots(model: Node) -> list[Slot]:
    """Every leaf of a model, in the order of `jax.tree.leaves`."""
    return [item for item in _walk_from_top(model) if isinstance(item, Slot)]


def _walk_from_top(model: Node) -> Iterator[Any]:
    # A lone cell has the paths that it has in a model file.
    return _walk(model, ("cells", "all") if isinstance(model, Cell) else (), REAL, None)


def _walk(value: Any, keys: tuple[object, ...], constraint: Constraint, states: Any) -> Iterator[Any]:
    if isinstance(value, Node):
        for name, child in given_fields(value).items():
            if name in value.static_fields:
                continue
            if isinstance(value, Cause):
                yield from _walk(child, (*keys, name), ROW, value.states)
            else:
                yield from _walk(
                    child, (*keys, name), getattr(value, "constraints", {}).get(name, REAL), None
                )
        yield keys, value
    elif isinstance(value, Mapping):
        for key, child in value.items():
            yield from _walk(child, keys + (key if isinstance(key, tuple) else (key,)), constraint, states)
    elif isinstance(value, tuple):
        for position, child in enumerate(value):
            yield from _walk(child, (*keys, position), constraint, states)
    else:
        yield Slot(keys, value, constraint, states)
