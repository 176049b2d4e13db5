"""Chains of programs that do not depend on the shape of their input.

A *stage* is a program whose arguments have few shapes, such as a kernel's (`kernels`). A *staged* function
chains stages. What it does between them, mostly indexing, it does with `library()`: NumPy in a plain call,
where each JAX operation would be compiled apart, and `jax.numpy` under a JAX transformation, where the whole
is traced as usual.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.numerics.programs import Program, Work, rehearsed
from jaxrisk.numerics.pytree import compiling, eager, runs_now

T = TypeVar("T")
# In a staged function: a NumPy array in a plain call, and a JAX array under a transformation.
Array: TypeAlias = Any

_LONG_ROW = 64
_REDUCTIONS = {
    "sum": (np.add, jax.ops.segment_sum, 0),
    "min": (np.minimum, jax.ops.segment_min, np.inf),
    "max": (np.maximum, jax.ops.segment_max, -np.inf),
}


def library(*arrays: Any) -> Any:
    """NumPy if these arrays are outside every JAX transformation, and otherwise `jax.numpy`."""
    return np if runs_now(arrays) else jnp


def on_host(tree: T) -> T:
    """The tree with NumPy arrays for its JAX arrays. Traced ones stay as they are."""
    leaves, structure = jax.tree.flatten(tree)
    moved = [isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) for leaf in leaves]
    if not any(moved):
        return tree
    return jax.tree.unflatten(
        structure, [np.asarray(x) if move else x for x, move in zip(leaves, moved, strict=True)]
    )


def stage(*static: int, work: Work = "usual") -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator that makes a `Program` whose results, in a plain call, are NumPy arrays."""

    def decorate(function: Any) -> Any:
        compiled = Program(function, static, work)
        return functools.wraps(function)(lambda *arguments: on_host(compiled(*arguments)))

    return decorate


def staged(*static: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator for a function that chains stages. Under a JAX transformation it is one `jax.jit`."""

    def decorate(function: Any) -> Any:
        nested = jax.jit(function, static_argnums=static)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if compiling.get() is not None:  # Another staged function has seen to all that follows.
                return function(*arguments)
            if not runs_now(arguments):
                return nested(*arguments)
            return rehearsed(lambda: function(*on_host(arguments)))

        return call

    return decorate


def by_segment(reduction: Literal["sum", "min", "max"], values: Any, segments: Any, count: int) -> Any:
    """The sum, the least or the greatest of the rows of `values` that lie in each of `count` segments."""
    operation, traced, nothing = _REDUCTIONS[reduction]
    if not runs_now((values, segments)):
        return traced(values, segments, count)
    found = np.full((count, *values.shape[1:]), nothing, values.dtype)
    order = np.argsort(segments, kind="stable")
    present, starts = np.unique(segments[order], return_index=True)
    if values[:1].size < _LONG_ROW:
        found[present] = operation.reduceat(values[order], starts)
    elif len(present) == len(order):
        found[segments] = values
    else:  # On long rows this is several times as fast.
        for segment, members in zip(present, np.split(order, starts[1:]), strict=True):
            found[segment] = operation.reduce(values[members])
    return found


def map_stack(function: Callable[..., T], *stacks: Any) -> T:
    """`jax.vmap`, which a stack of one does without, since that is much quicker to trace."""
    if len(jax.tree.leaves(stacks)[0]) != 1:
        return jax.vmap(function)(*stacks)
    found = function(*jax.tree.map(lambda stack: jax.lax.squeeze(stack, (0,)), stacks))
    return jax.tree.map(lambda leaf: jax.lax.expand_dims(jnp.asarray(leaf), (0,)), found)


def each(function: Callable[..., T], *stacks: Any) -> T:
    """`map_stack` for a staged function: in a plain call, a loop."""
    if not runs_now(stacks):
        return map_stack(function, *stacks)
    count = len(jax.tree.leaves(stacks)[0])
    found = [function(*taken(stacks, at)) for at in range(count)]
    return jax.tree.map(lambda *parts: np.array(parts), *found)


def taken(stack: T, index: Any) -> T:
    """A member of a stack, or some members."""
    return jax.tree.map(lambda leaf: leaf[index], stack)


def joined(stacks: Any, axis: int = 0) -> Any:
    """Stacks of one structure, end to end."""
    xp = library(stacks)
    return (
        stacks[0] if len(stacks) == 1 else jax.tree.map(lambda *parts: xp.concatenate(parts, axis), *stacks)
    )


def repeat(count: int, advance: Callable[[T], T], state: T) -> T:
    """The state after so many steps. Under a JAX transformation it is a loop of the program."""
    if not runs_now(state):
        return jax.lax.fori_loop(0, count, lambda _, state: advance(state), state)
    return functools.reduce(lambda state, _: advance(state), range(count), state)


def when(needed: Any, function: Callable[..., T], arguments: tuple[Any, ...], otherwise: Any) -> T:
    """The function's result if it is needed. Outside `jit` it is compiled only then."""
    known = eager(needed)
    if known is None:
        return jax.lax.cond(needed, lambda: function(*arguments), lambda: otherwise)
    return function(*arguments) if known else otherwise
