"""A pure function mapped over many independent rows, in chunks that are spread over the devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.numerics.devices import Kernel, on_devices
from jaxrisk.numerics.pytree import runs_now


def map_batch(
    function: Callable[[Any], Any],
    batch: Any,
    *,
    chunk: int = 16,
    progress: Callable[[int, int], None] | None = None,
) -> Any:
    """`jax.vmap(function)(batch)`, compiled and spread over all devices and processes, in bounded memory.

    The result is in NumPy, and does not depend on the number of devices. As under `jit`, a figure that
    cannot be trusted is NaN. Each new function is compiled anew, so define it once.

    Args:
        function: A JAX function of one row, such as a model.
        batch: A list of rows of one structure, such as models that differ in their parameters alone. Or an
            array, or any other pytree, with the rows along the first axis of every leaf.
        chunk: The rows that one device computes at once.
        progress: A function that is called with the rows done and those in all.
    """
    if not callable(function):
        raise InputError(f"must be a function of one row, but is {function!r:.60}.", "function")
    if isinstance(chunk, bool) or not isinstance(chunk, int | np.integer) or chunk < 1:
        raise InputError(f"must be a whole number above 0, but is {chunk!r:.60}.", "chunk")
    if not runs_now(batch):
        raise InputError("map_batch cannot run under jit, grad or vmap. Put those inside its function.")
    batch, done = _stacked(batch), 0
    count = len(jax.tree.leaves(batch)[0])

    def advance(rows: int) -> None:
        nonlocal done
        done += rows
        if progress is not None:
            progress(done, count)

    return in_chunks(_apply, function, None, batch, min(int(chunk), count), advance)


def in_chunks(
    function: Kernel,
    static: Any,
    shared: Any,
    batch: Any,
    size: int,
    advance: Callable[[int], None] | None = None,
) -> Any:
    """`function(static, shared, row)` for each row along the leading axis of `batch`, stacked in NumPy.

    Every chunk has `size` rows, so one program serves any number of them, in memory that does not grow.
    `static` must be hashable. `advance` is called with the number of rows in each chunk that is done.
    """
    count = len(jax.tree.leaves(batch)[0])
    parts: list[Any] = []

    def chunk(first: int) -> Any:
        rows = np.minimum(np.arange(first, first + size), count - 1)
        return jax.tree.map(functools.partial(np.take, indices=rows, axis=0), batch)

    for part in on_devices(_mapped, (function, static), shared, map(chunk, range(0, count, size))):
        if advance is not None:
            advance(min(size, count - size * len(parts)))
        parts.append(part)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def _mapped(task: tuple[Kernel, Any], shared: Any, chunk: Any) -> Any:
    function, static = task
    return jax.vmap(functools.partial(function, static, shared))(chunk)


def _apply(function: Callable[[Any], Any], _: None, row: Any) -> Any:
    return function(row)


def _stacked(batch: Any) -> Any:
    """A user's batch, checked, as one pytree of NumPy arrays."""
    if any(jax.dtypes.issubdtype(_dtype(leaf), jax.dtypes.prng_key) for leaf in jax.tree.leaves(batch)):
        raise InputError("holds random keys. Pass seeds, and call jax.random.key in the function.", "batch")
    if isinstance(batch, list) and batch:
        forms = [(jax.tree.structure(row), list(map(np.shape, jax.tree.leaves(row)))) for row in batch]
        for at in (at for at, form in enumerate(forms) if form != forms[0]):
            raise InputError(
                f"the rows 0 and {at} differ in more than their numbers, as in a family, a name or a length. "
                "Make a batch for each structure.",
                "batch",
            )
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *batch)
    batch = jax.tree.map(np.asarray, batch)
    leaves = jax.tree.leaves(batch)
    if any(leaf.dtype.kind not in "biufc" for leaf in leaves):
        raise InputError("must hold numbers or models, and no text or other objects.", "batch")
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise InputError(
            "must be a list of rows, or arrays whose first axes have one length, of at least 1.", "batch"
        )
    return batch


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if isinstance(leaf, jax.Array) else float
