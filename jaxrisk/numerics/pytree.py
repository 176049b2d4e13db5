"""Frozen dataclasses that are pytrees, and what is needed to move between traced and concrete values."""

import dataclasses
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

T = TypeVar("T")

# Within `programs.rehearsed`, where nothing is traced: the programs that are being compiled, if any.
compiling: ContextVar[dict[Any, Any] | None] = ContextVar("compiling", default=None)


@dataclass_transform(frozen_default=True, eq_default=False)
class Node:
    """A subclass is a frozen dataclass and a pytree.

    Fields named in `static_fields` belong to the structure and must be hashable; the rest are children.
    Those in `_side_fields` are neither: JAX never sees them, and a node that it rebuilds has none.
    A field that is None is left out of the instance, so a class attribute may stand in for it.
    `__post_init__` checks what users build. JAX rebuilds nodes without it, since a gradient or a
    batch has the same structure as a model but not its constraints.
    """

    static_fields: ClassVar[tuple[str, ...]] = ()
    _side_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, cls._unflatten, _flatten)

    def __post_init__(self) -> None:
        for name in [name for name, value in vars(self).items() if value is None]:
            del vars(self)[name]

    @classmethod
    def unchecked(cls, **fields: Any) -> Self:
        """An instance of exactly these fields, with no checks and no conversion."""
        node = object.__new__(cls)
        vars(node).update(fields)
        return node

    def _replaced(self, **fields: Any) -> Self:
        """A copy with these fields changed, unchecked."""
        copy = self.unchecked(**{**vars(self), **fields})
        vars(copy).pop("_memory", None)  # It holds only for the fields as they were.
        return copy

    def _remembered(self, key: Any, compute: Callable[[], T]) -> T:
        """A result that follows from the fields. Unless it is traced, it is computed only once."""
        memory = vars(self).setdefault("_memory", {})
        if key in memory:
            return memory[key]
        found = compute()
        if not is_traced(found) and not compiling.get():
            memory[key] = found
        return found

    def _shown(self) -> dict[str, Any]:
        """The fields as JAX is to see them."""
        return given_fields(self)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        names, static = structure
        return cls.unchecked(**dict(zip(names, children, strict=True)), **dict(static))

    def __eq__(self, other: object) -> bool:
        (ours, structure), (theirs, other_structure) = jax.tree.flatten(self), jax.tree.flatten(other)
        return bool(structure == other_structure) and all(map(np.array_equal, ours, theirs))  # type: ignore[operator]

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def __repr__(self) -> str:
        shown = (f"{name}={_show(value)}" for name, value in given_fields(self).items())
        return f"{type(self).__name__}({', '.join(shown)})"


def given_fields(node: Node) -> dict[str, Any]:
    """The fields that a node holds, in the order of their declaration, but for its side fields."""
    held = vars(node)
    if node._side_fields:
        held = {name: value for name, value in held.items() if name not in node._side_fields}
    return {name: held[name] for name in node.__dataclass_fields__ if held.get(name) is not None}  # type: ignore[attr-defined]


def _flatten(node: Node) -> tuple[list[Any], Any]:
    fields = node._shown()
    static = tuple((name, fields.pop(name)) for name in node.static_fields if name in fields)
    return list(fields.values()), (tuple(fields), static)


def _flatten_with_keys(node: Node) -> tuple[list[Any], Any]:
    children, structure = _flatten(node)
    return list(zip(map(jax.tree_util.GetAttrKey, structure[0]), children, strict=True)), structure


def _show(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not isinstance(value, jax.core.Tracer):
        return repr(value.tolist()) if value.size <= 12 else f"<{value.size} values>"
    return repr(dict(value) if isinstance(value, dict) else value)


def concrete(tree: T) -> T | None:
    """The values of a pytree, free of derivatives, or None under `jit` or `vmap`, where there are none."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return tree
    for position, leaf in enumerate(leaves):
        if isinstance(leaf, jax.core.Tracer):
            leaves[position] = leaf.to_concrete_value()
            if leaves[position] is None:
                return None
    return jax.tree.unflatten(structure, leaves)


def stack_alike(trees: Sequence[T]) -> tuple[list[T], np.ndarray]:
    """A batch for each structure, and the position among the trees of each member of the batches."""
    groups: dict[Any, list[int]] = {}
    flat = list(map(jax.tree.flatten, trees))
    for position, (leaves, structure) in enumerate(flat):
        groups.setdefault((structure, tuple(map(np.shape, leaves))), []).append(position)
    batches = [
        key[0].unflatten(
            (jnp if is_traced(own) else np).array(own, float)
            for own in zip(*(flat[i][0] for i in group), strict=True)
        )
        for key, group in groups.items()
    ]
    return batches, np.concatenate(list(groups.values()))


def batch_size(batch: Any) -> int:
    """The number of members of a batch."""
    return len(jax.tree.leaves(batch)[0])


def is_traced(tree: Any) -> bool:
    """Whether any leaf is under a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def held_fixed(tree: T) -> T:
    """The tree without derivatives. Outside `jit` it is concrete, so programs compiled for values serve."""
    known = tree if compiling.get() is not None else concrete(tree)
    return jax.lax.stop_gradient(tree) if known is None else known


def inside_jit() -> bool:
    """Whether JAX is tracing here, so that even a result from constants has no value."""
    return isinstance(checkpoint_name(0.0, "probe"), jax.core.Tracer)  # This operation compiles nothing.


def eager(tree: T) -> T | None:
    """Like `concrete`, but None anywhere inside `jit`, where results from constants are traced too."""
    return None if inside_jit() else concrete(tree)


def runs_now(arguments: Any) -> bool:
    """Whether a call with these arguments is outside every JAX transformation."""
    return compiling.get() is not None or not (is_traced(arguments) or inside_jit())
