"""Running a *kernel*, a JAX function of one row such as one severity, on any number of rows.

In a plain call the rows go through a program of a fixed capacity, block after block, and a loop inside it
stops where the padding begins. So a kernel is compiled once for a family, and never for the size of a model
or a table. Under a JAX transformation it is simply mapped with `vmap`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.numerics.programs import program
from jaxrisk.numerics.pytree import runs_now
from jaxrisk.numerics.stages import map_stack, taken

T = TypeVar("T")

LANES = 64  # The entries in a row of elementwise work.
# The entries in one call of a program, and in one turn of its loop. The first keeps the padding cheap to
# copy, and the second keeps it cheap to compute.
_CALL, _TURN = 2**15, 2**10
_MOST_ROWS, _MOST_IN_TURN = 512, 16
_SLACK = 4  # A row may hold a list this many times its stated size before a block takes fewer rows.


def rowwise(
    kernel: Callable[..., T], static: tuple[Any, ...], rows: Any, *shared: Any, size: int = LANES
) -> T:
    """`kernel(*static, *row, *shared)` for each row of the tuple `rows`, stacked.

    The kernel must be a function of a module, so that it has a name. `size` is about the entries in a row.
    """
    if not runs_now((rows, shared)):
        return map_stack(lambda row: kernel(*static, *row, *shared), rows)
    leaves, structure = jax.tree.flatten(rows)
    size = 1 << (max(size, *(leaf[0].size // _SLACK for leaf in leaves)) - 1).bit_length()
    capacity, turn = min(max(_CALL // size, 1), _MOST_ROWS), min(max(_TURN // size, 1), _MOST_IN_TURN)
    count, started = len(leaves[0]), []
    for first in range(0, count, capacity):
        turns = -(-min(capacity, count - first) // turn)
        block = [
            _filled(np.asarray(leaf)[first : first + capacity], turns * turn, capacity) for leaf in leaves
        ]
        started.append(
            _loop(kernel, static, turn, np.int64(turns), jax.tree.unflatten(structure, block), shared)
        )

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
    """`kernel(*static, fixed, x)` for a pytree of vectors of one length, taken entry by entry."""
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

    def copies(leaf: np.ndarray) -> np.ndarray:
        """For a batch of one it is a view, which matters if that holds a long list."""
        return np.broadcast_to(leaf[:, None], (count, pieces, *leaf.shape[1:])).reshape(-1, *leaf.shape[1:])

    return jax.tree.map(copies, batch), jax.tree.map(cut, x)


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
    """The same of `elementwise`, for one matrix: the slopes in the batch and in x. It cannot be traced."""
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
