"""Reading and changing a model's parameters by path."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.model.validity import check_model
from jaxrisk.model.walk import Slot, slots
from jaxrisk.numerics.constraints import PROBABILITY, REAL, ROW_TOLERANCE
from jaxrisk.numerics.pytree import Node, concrete, is_traced

Tree = TypeVar("Tree", bound=Node)


def parameters(model: Node) -> dict[str, Any]:
    """Every continuous parameter by its path, such as `cells.cyber.severity.shape`.

    A gradient has the structure of its model, so this also names the entries of `jax.grad(...)(model)`.
    The paths of a lone cell begin with `cells.all`. Values are floats unless they are traced or batched.
    """
    _check_node(model)
    found = {}
    for slot in slots(model):
        value = slot.value if isinstance(slot.value, jax.core.Tracer) else np.asarray(slot.value)
        for position, path in enumerate(slot.paths):
            entry = value[..., position] if slot.constraint.is_list else value
            found[path] = entry.item() if isinstance(entry, np.ndarray) and entry.ndim == 0 else entry
    return found


def with_parameters(model: Tree, values: Mapping[str, Any]) -> Tree:
    """A copy of the model with new values, by path. They may be traced.

    A new probability takes its change from those of its row that are not given, in proportion (equally,
    if they are all 0). So a derivative through this function is the one that `sensitivity` reports.
    A portfolio keeps its covariance, which gives no interval once one of its own estimates is changed.
    """
    _check_node(model)
    if not isinstance(values, Mapping):
        raise InputError(f"must map paths to numbers, but is {values!r:.60}.", "values")
    found = slots(model)
    places = {path: (leaf, entry) for leaf, slot in enumerate(found) for entry, path in enumerate(slot.paths)}
    changes: dict[int, dict[int, Any]] = {}
    for path, value in values.items():
        if path not in places:
            raise InputError(
                f"is not a continuous parameter of the model. {suggest(path, places)}", str(path)
            )
        leaf, entry = places[path]
        constraint = found[leaf].constraint
        if constraint.is_list:
            constraint = PROBABILITY if constraint.sums_to_one else REAL
        changes.setdefault(leaf, {})[entry] = constraint.check(value, path)
    leaves = [_changed(slot, changes[i]) if i in changes else slot.value for i, slot in enumerate(found)]
    changed = jax.tree.unflatten(jax.tree.structure(model), leaves)
    check_model(changed)
    return changed._replaced(**{name: getattr(model, name) for name in model._side_fields})


def _check_node(model: Any) -> None:
    if not isinstance(model, Node):
        raise InputError(f"must be a Portfolio, a Cell or a distribution, but is {model!r:.60}.", "model")


def _changed(slot: Slot, entries: dict[int, Any]) -> Any:
    if not slot.constraint.is_list:
        return entries[0]
    traced = is_traced((slot.value, entries))
    library: Any = jnp if traced else np
    positions = np.arange(len(slot.value))
    kept = ~np.isin(positions, list(entries))
    new: Any = sum(library.where(positions == position, value, 0.0) for position, value in entries.items())
    rest = library.where(kept, slot.value, 0.0)
    if not slot.constraint.sums_to_one:
        return new + rest
    remainder = 1 - new.sum()
    known = concrete(remainder)
    if known is not None and (known < -ROW_TOLERANCE or (known > ROW_TOLERANCE and not kept.any())):
        raise InputError(
            f"must sum to 1, but the new entries sum to {1 - known:.12g}. "
            "Lower them, or leave one out to take the remainder.",
            slot.path,
        )
    if not kept.any():
        return new
    shares = library.where(rest.sum() > 0, rest, kept)
    # Round-off must not leave a negative probability, while a true excess must still show under jit.
    remainder = library.where((remainder < 0) & (remainder >= -ROW_TOLERANCE), 0.0, remainder)
    return new + remainder * shares / shares.sum()
