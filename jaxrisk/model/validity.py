"""Checks of a model that JAX rebuilt, and that has therefore not been through its constructors."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Distribution, formulas
from jaxrisk.errors import InputError
from jaxrisk.model.names import inside
from jaxrisk.model.walk import Slot, nodes, slots
from jaxrisk.numerics.constraints import Constraint
from jaxrisk.numerics.pytree import Node, concrete, given_fields, map_alike


def check_model(model: Node) -> None:
    """Raise an `InputError` with the path of a parameter that is out of range.

    Of traced values only the shape is checked. As in `is_valid`, a row need not sum to 1, since it is
    normalised where it is used: a step along a gradient leaves a model that can be computed with.
    """
    known = concrete(model)
    found = slots(model if known is None else known)
    for slot in found:
        _check_shape(slot)
    if known is None:
        return
    for (constraint, _), group in _alike(found).items():
        values = np.array([slot.value for slot in group])
        sound = constraint._inside(values).reshape(len(group), -1).all(axis=1)
        if constraint.sums_to_one:
            sound &= values.sum(axis=1) > 0
        for position in np.flatnonzero(~sound):
            constraint.check(group[position].value, group[position].path)
    for keys, node in _with_joint_conditions(known):
        agrees = concrete(node._consistent())
        if agrees is not None and not agrees:
            with inside(*keys):
                type(node)(**given_fields(node))  # The constructor knows the better message.
                raise InputError("its parameters do not agree with each other.")


def is_valid(model: Node) -> Array:
    """Whether every parameter is in range. It may be traced; like values are checked together."""
    verdicts = [
        jax.vmap(constraint.holds)(jnp.stack([slot.value for slot in group]))
        for (constraint, _), group in _alike(slots(model)).items()
    ]
    joint = [node for _, node in _with_joint_conditions(model)]
    if joint:
        verdicts.append(map_alike(lambda node: node._consistent(), joint))
    return jnp.all(jnp.concatenate(verdicts)) if verdicts else jnp.asarray(True)


def _check_shape(slot: Slot) -> None:
    shape = np.shape(slot.value)
    if len(shape) != slot.constraint.is_list or (slot.states and shape != (len(slot.states),)):
        kind = f"a list of {len(slot.states)} numbers" if slot.states else "a list of numbers"
        raise InputError(
            f"must be {kind if slot.constraint.is_list else 'a number'}, but has shape {shape}. "
            "For a batch of models, use jax.vmap.",
            slot.path,
        )


def _alike(found: Sequence[Slot]) -> dict[tuple[Constraint, tuple[int, ...]], list[Slot]]:
    groups: dict[tuple[Constraint, tuple[int, ...]], list[Slot]] = {}
    for slot in found:
        groups.setdefault((slot.constraint, np.shape(slot.value)), []).append(slot)
    return groups


def _with_joint_conditions(model: Node) -> list[tuple[Any, Distribution]]:
    return [
        (keys, node)
        for keys, node in nodes(model)
        if isinstance(node, Distribution)
        and type(node)._consistent is not Distribution._consistent
        and not formulas(node)  # These can be judged only at given values of their causes.
    ]
