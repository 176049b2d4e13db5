"""Range checks of a model that JAX rebuilt from its leaves, without calling its constructors."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Distribution, are_consistent, formulas
from jaxrisk.errors import InputError
from jaxrisk.model.copula import check_dependence, members_of
from jaxrisk.model.cover import are_apart, check_covers
from jaxrisk.model.names import inside
from jaxrisk.model.walk import Slot, nodes, slots
from jaxrisk.numerics.constraints import within
from jaxrisk.numerics.pytree import Node, concrete, given_fields, is_traced


class Ranges:
    """The range of every parameter of the models of one structure, with all parameters in one vector."""

    def __init__(self, structure: Any, shapes: tuple[tuple[int, ...], ...]) -> None:
        self._structure, self._shapes = structure, shapes
        self._sizes = [math.prod(shape) for shape in shapes]
        model = self.model_of(np.zeros(sum(self._sizes)))
        found = slots(model)
        for slot in found:
            _check_shape(slot)

        def each(describe: Callable[[Slot], Any]) -> np.ndarray:
            return np.repeat([describe(slot) for slot in found], self._sizes)

        self.lower, self._upper = each(lambda s: s.constraint.lower), each(lambda s: s.constraint.upper)
        self._excludes_lower = each(lambda slot: slot.constraint.excludes_lower).astype(bool)
        self._in_row = each(lambda slot: slot.constraint.sums_to_one).astype(bool)
        self._of_cause = self._in_row & each(lambda slot: slot.states is not None).astype(bool)
        self._leaf = np.repeat(np.arange(len(found)), self._sizes)
        self.has_joint_conditions = bool(_with_joint_conditions(model)) or len(_covers(model)) > 1
        self.has_joint_conditions |= vars(model).get("copula") is not None
        self.has_links = bool(formulas(model))

    def model_of(self, values: np.ndarray) -> Any:
        """The model with these parameters."""
        parts = zip(np.split(values, np.cumsum(self._sizes, dtype=int))[:-1], self._shapes, strict=True)
        return self._structure.unflatten(part.reshape(shape)[()] for part, shape in parts)

    def hold(self, values: Any) -> Any:
        """Whether every parameter is in its own range."""
        in_range = within(values, self.lower, self._upper, ~self._excludes_lower)
        return (in_range & (self._row_sums(values, self._in_row) > 0)).all()

    def normalised(self, values: Any) -> Any:
        """The parameters, with each cause's rows of probabilities summing to 1."""
        return values / self._row_sums(values, self._of_cause) if self._of_cause.any() else values

    def through_normalised(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The derivatives in the parameters, from those in the `normalised` ones."""
        shared = np.where(self._of_cause, self._row_sums(slopes * self.normalised(values), self._of_cause), 0)
        return (slopes - shared) / self._row_sums(values, self._of_cause)

    def _row_sums(self, values: Any, in_row: np.ndarray) -> Any:
        """By parameter, the sum of its row; 1 if it is in none."""
        places = np.flatnonzero(in_row)
        if not len(places):
            return np.ones(len(in_row))
        rows = np.unique(self._leaf[places], return_inverse=True)[1]
        picks = np.full(len(in_row), rows[-1] + 1)
        picks[places] = rows
        if is_traced(values):
            return jnp.append(jax.ops.segment_sum(values[places], rows, rows[-1] + 1), 1)[picks]
        return np.append(np.bincount(rows, values[places]), 1)[picks]


_ranges = functools.lru_cache(maxsize=64)(Ranges)


def flattened(model: Node) -> tuple[Ranges, Any]:
    """A model's ranges, and its parameters in one vector. A leaf of the wrong shape is an `InputError`."""
    leaves, structure = jax.tree.flatten(model)
    ranges = _ranges(structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves))
    if is_traced(leaves):
        rows = [leaf if np.ndim(leaf) else jax.lax.broadcast(leaf, (1,)) for leaf in leaves]
        return ranges, jnp.concatenate(rows, dtype=float)
    return ranges, np.concatenate([np.empty(0), *leaves], axis=None, dtype=float)


def check_model(model: Node) -> None:
    """Raise an `InputError` with the path of a parameter that is out of range.

    Of traced values only the shape is checked. As in `is_valid`, a row need not sum to 1, since it is
    normalised where it is used: a step along a gradient leaves a model that can be computed with.
    """
    known = concrete(model)
    ranges, values = flattened(model if known is None else known)
    if known is None:
        return
    if not ranges.hold(values):
        for slot in slots(known):
            if not slot.constraint.holds(np.asarray(slot.value)):
                slot.constraint.check(slot.value, slot.path)
    if len(_covers(known)) > 1:
        check_covers(known.covers, known.cells)  # type: ignore[attr-defined]
    if (copula := vars(known).get("copula")) is not None:
        with inside("copula"):
            check_dependence(copula, len(members_of(copula, known.cells)))  # type: ignore[attr-defined]
    joint = _with_joint_conditions(known) if ranges.has_joint_conditions else []
    agree = concrete(are_consistent([node for _, node in joint])) if joint else None
    for position in [] if agree is None else np.flatnonzero(~np.asarray(agree)):
        keys, node = joint[position]
        with inside(*keys):
            type(node)(**given_fields(node))  # The constructor knows the better message.
            raise InputError("its parameters do not agree with each other.")


def is_valid(model: Node, flat: tuple[Ranges, Any] | None = None) -> Array:
    """Whether every parameter is in range. It may be traced. `flat` is the model `flattened`, if at hand."""
    ranges, values = flat or flattened(model)
    valid = ranges.hold(values)
    if ranges.has_joint_conditions and (joint := _with_joint_conditions(model)):
        valid &= are_consistent([node for _, node in joint]).all()
    if len(_covers(model)) > 1:
        valid &= are_apart(model.covers, model.cells)  # type: ignore[attr-defined]
    if (copula := vars(model).get("copula")) is not None and copula.correlation is not None:
        valid &= copula.correlation >= 0  # One below 0 is sampled, which a traced call cannot do.
    return valid


def _covers(model: Node) -> Any:
    return vars(model).get("covers") or {}


def _check_shape(slot: Slot) -> None:
    shape = np.shape(slot.value)
    if len(shape) != slot.constraint.is_list or (slot.states and shape != (len(slot.states),)):
        kind = f"a list of {len(slot.states)} numbers" if slot.states else "a list of numbers"
        raise InputError(
            f"must be {kind if slot.constraint.is_list else 'a number'}, but has shape {shape}. "
            "For a batch of models, use jax.vmap.",
            slot.path,
        )


def _with_joint_conditions(model: Node) -> list[tuple[Any, Distribution]]:
    return [
        (keys, node)
        for keys, node in nodes(model)
        if isinstance(node, Distribution)
        and type(node)._consistent is not Distribution._consistent
        and not formulas(node)  # These can be judged only at given values of their causes.
    ]
