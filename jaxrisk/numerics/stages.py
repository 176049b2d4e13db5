"""Computations that compile once for a family, and never for the size of a model or a table.

A *kernel* is a JAX function of one row, such as one severity. `rowwise` and `elementwise` run it through
a program of fixed size, block after block. A *staged* function chains such programs. What it does between
them, mostly indexing, it does with `library()`: NumPy in a plain call, where each JAX operation would be
compiled apart, and `jax.numpy` under a JAX transformation, where the whole is traced as usual.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.numerics.programs import Program, Work, program, rehearsed
from jaxrisk.numerics.pytree import compiling, eager, runs_now

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
Jet = tuple[Any, ...]  # See `derivatives`.

LANES = 64  # The entries in a row of elementwise work.
# The entries in one call of a program, and in one turn of its loop. The first keeps the padding cheap to
# copy, and the second keeps it cheap to compute.
_CALL, _TURN = 2**15, 2**10
_MOST_ROWS, _MOST_IN_TURN = 512, 16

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
    return structure.unflatten(np.asarray(x) if move else x for x, move in zip(leaves, moved, strict=True))


def stage(*static: int, work: Work = "usual") -> Callable[[F], F]:
    """A decorator that makes a `Program` whose results, in a plain call, are NumPy arrays."""

    def decorate(function: Any) -> Any:
        compiled = Program(function, static, work)
        return functools.wraps(function)(lambda *arguments: on_host(compiled(*arguments)))

    return decorate


def staged(*static: int) -> Callable[[F], F]:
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


def rowwise(
    kernel: Callable[..., T], static: tuple[Any, ...], rows: Any, *shared: Any, size: int = LANES
) -> T:
    """`kernel(*static, *row, *shared)` for each row of the tuple `rows`, stacked.

    The kernel must be a function of a module, so that it has a name. `size` is about the entries in a row.
    """
    if not runs_now((rows, shared)):
        return map_stack(lambda row: kernel(*static, *row, *shared), rows)
    size = 1 << (size - 1).bit_length()
    capacity, turn = min(max(_CALL // size, 1), _MOST_ROWS), min(max(_TURN // size, 1), _MOST_IN_TURN)
    leaves, structure = jax.tree.flatten(rows)
    count, started = len(leaves[0]), []
    for first in range(0, count, capacity):
        turns = -(-min(capacity, count - first) // turn)
        block = [
            _filled(np.asarray(leaf)[first : first + capacity], turns * turn, capacity) for leaf in leaves
        ]
        started.append(_loop(kernel, static, turn, np.int64(turns), structure.unflatten(block), shared))

    def gathered(*parts: jax.Array) -> np.ndarray:
        used = [np.asarray(part)[: count - at * capacity] for at, part in enumerate(parts)]
        return used[0] if len(used) == 1 else np.concatenate(used)

    return jax.tree.map(gathered, *started)


def _filled(rows: np.ndarray, used: int, capacity: int) -> np.ndarray:
    """The rows in a block of this capacity. Padding that is computed with repeats the last row."""
    if len(rows) == capacity:
        return rows
    block = np.empty((capacity, *rows.shape[1:]), rows.dtype)
    block[: len(rows)], block[len(rows) : used] = rows, rows[-1]
    return block


@program(0, 1, 2)
def _loop(
    kernel: Callable[..., T], static: tuple[Any, ...], turn: int, turns: Any, rows: Any, shared: Any
) -> T:
    capacity = len(jax.tree.leaves(rows)[0])
    run = jax.jit(lambda rows, shared: map_stack(lambda row: kernel(*static, *row, *shared), rows))
    if capacity == turn:
        return run(rows, shared)

    def some(at: Any) -> T:
        return run(
            jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, at * turn, turn), rows), shared
        )

    def advance(at: Any, found: T) -> T:
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=at * turn, axis=0)
        return jax.tree.map(put, found, some(at))

    empty = jax.tree.map(
        lambda one: jnp.zeros((capacity, *one.shape[1:]), one.dtype), jax.eval_shape(some, 0)
    )
    return jax.lax.fori_loop(0, turns, advance, empty)


def elementwise(kernel: Callable[..., T], static: tuple[Any, ...], batch: Any, x: Any) -> T:
    """`kernel(*static, member, row)` for each member of a batch and its row of `x`, a pytree of matrices.

    The kernel must treat each column by itself. One program then serves any number of columns too.
    """
    if not runs_now((batch, x)):
        return rowwise(kernel, static, (batch, x))
    count, columns = jax.tree.leaves(x)[0].shape
    found = rowwise(kernel, static, _in_lanes(batch, x))
    return jax.tree.map(lambda lanes: lanes.reshape(count, -1)[:, :columns], found)


def entrywise(kernel: Callable[..., T], static: tuple[Any, ...], fixed: Any, x: Any) -> T:
    """`kernel(*static, fixed, x)` for a pytree of vectors of one length, whose entries it treats one by one."""
    if not runs_now((fixed, x)):
        return kernel(*static, fixed, x)
    if not (count := len(jax.tree.leaves(x)[0])):
        x = jax.tree.map(lambda leaf: np.ones(1, leaf.dtype), x)
    one = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (fixed, x))
    return taken(elementwise(kernel, static, *one), (0, slice(count)))


def _in_lanes(batch: Any, x: Any) -> tuple[Any, Any]:
    """Each row of the matrices cut into rows of `LANES` entries, with a copy of its member for each."""
    count, columns = jax.tree.leaves(x)[0].shape
    pieces = -(-columns // LANES)

    def cut(matrix: np.ndarray) -> np.ndarray:
        padded = np.empty((count, pieces * LANES), matrix.dtype)
        padded[:, :columns], padded[:, columns:] = matrix, matrix[:, -1:]
        return padded.reshape(-1, LANES)

    return jax.tree.map(lambda leaf: np.repeat(leaf, pieces, axis=0), batch), jax.tree.map(cut, x)


def rowwise_pull_back(
    kernel: Callable[..., Any],
    static: tuple[Any, ...],
    rows: Any,
    slopes: Any,
    *shared: Any,
    size: int = LANES,
) -> Any:
    """The vector-Jacobian product of `rowwise`: the slopes in its rows, from those in its results."""
    return rowwise(_pulled_back, (kernel, static), (rows, slopes), *shared, size=size)


def _pulled_back(
    kernel: Callable[..., Any], static: tuple[Any, ...], row: Any, slopes: Any, *shared: Any
) -> Any:
    return jax.vjp(lambda *row: kernel(*static, *row, *shared), *row)[1](slopes)


def elementwise_pull_back(
    kernel: Callable[..., Any], static: tuple[Any, ...], batch: Any, x: Any, slopes: Any
) -> Any:
    """The same of `elementwise`, for one matrix `x`: the slopes in the batch and in x. It cannot be traced."""
    count, columns = x.shape
    padded = jax.tree.map(lambda part: np.pad(part, ((0, 0), (0, -columns % LANES))), slopes)
    by_piece, by_x = rowwise_pull_back(kernel, static, _in_lanes(batch, x), _in_lanes((), padded)[1])
    by_member = jax.tree.map(lambda leaf: leaf.reshape(count, -1, *leaf.shape[1:]).sum(axis=1), by_piece)
    return by_member, by_x.reshape(count, -1)[:, :columns]


def size_class(count: int, least: int = 8) -> int:
    """The length to which a list is padded, so that few lengths are ever compiled."""
    while least < count:
        least *= 4 if least < 2048 else 2  # Long lists are dear to pad.
    return least


def by_segment(reduction: Literal["sum", "min", "max"], values: Any, segments: Any, count: int) -> Any:
    """The sum, the least or the greatest of the rows of `values` that lie in each of `count` segments."""
    operation, traced, nothing = _REDUCTIONS[reduction]
    if not runs_now((values, segments)):
        return traced(values, segments, count)
    found = np.full((count, *values.shape[1:]), nothing, values.dtype)
    order = np.argsort(segments, kind="stable")
    present, starts = np.unique(segments[order], return_index=True)
    if values[:1].size < LANES:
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


def derivatives(function: Callable[[Any], T], order: int) -> tuple[T, ...]:
    """A function's *jet*: its value at t = 0, and its derivatives there up to the first or the second."""
    zero, one = (jnp.zeros(()),), (jnp.ones(()),)
    if order < 2:
        return jax.jvp(function, zero, one) if order else (function(*zero),)
    (value, slope), (_, bend) = jax.jvp(lambda t: jax.jvp(function, (t,), one), zero, one)
    return value, slope, bend


def of_jet(function: Callable[[Any], T], jet: tuple[Any, ...]) -> tuple[T, ...]:
    """The jet of a function of the quantity that has this jet."""
    if len(jet) == 1:
        return (function(*jet),)
    if len(jet) == 2:
        return jax.jvp(function, jet[:1], jet[1:])
    return derivatives(lambda t: function(jet[0] + t * (jet[1] + t / 2 * jet[2])), 2)
