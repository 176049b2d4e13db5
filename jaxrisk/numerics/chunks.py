"""The one place where a pure function is mapped over many independent replicates."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def in_chunks(
    function: Callable[[Any, Any, Any], Any],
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
    count, parts = len(jax.tree.leaves(batch)[0]), []
    for first in range(0, count, size):
        rows = np.minimum(np.arange(first, first + size), count - 1)
        chunk = jax.tree.map(functools.partial(np.take, indices=rows, axis=0), batch)
        parts.append(jax.device_get(_mapped(function, static, shared, chunk)))
        if advance is not None:
            advance(min(size, count - first))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


@jax.jit(static_argnums=(0, 1))
def _mapped(function: Callable[[Any, Any, Any], Any], static: Any, shared: Any, chunk: Any) -> Any:
    return jax.vmap(functools.partial(function, static, shared))(chunk)
