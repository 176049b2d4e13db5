"""The range of counts that holds each cell's posterior."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation import COUNTS_AT_ONCE, GridPosterior, count_probabilities, with_member_counts
from jaxrisk.numerics.pytree import concrete, eager
from jaxrisk.numerics.stages import joined, library

_MOST_BLOCKS = 2048
_TRACED_COUNTS = 1024  # Under `jit` there is only one block.
_NEGLIGIBLE = 1e-10  # Counts with less than this below them, or above them, are left out.


def count_windows(found: GridPosterior, means: Any, sds: Any) -> tuple[list[tuple[Any, Any]], Any]:
    """By cell, the first count and the probabilities from there; and a bound on their errors."""
    known = eager((means, sds))
    width = _TRACED_COUNTS if known is None else COUNTS_AT_ONCE

    def block(first: Any) -> tuple[Any, Any]:
        network, sweep, weights = found.network.of_cells, found.parts.sweep, found.weights
        own, errors = count_probabilities(network, sweep, weights, first, found.points, width)
        if network.blocks:
            evidence = weights, found.attempt.grids, found.attempt.zero
            own = with_member_counts(network, sweep, *evidence, first, own, found.points)
        return own, errors

    if known is None:
        first = jnp.maximum(jnp.round(means) - width // 2, 0)
        probabilities, errors = block(first)
        return list(zip(first.astype(int), probabilities, strict=True)), errors.max()

    # Blocks are taken alternately below and above the mean's, until they hold all the probability.
    middle = np.asarray(means) // width
    low, high = np.maximum(middle, 0), np.maximum(middle, 0) - 1
    blocks: list[dict[int, Any]] = [{} for _ in middle]
    missing, error = np.ones(len(middle)), 0.0
    slack = 10 * _NEGLIGIBLE + float(np.asarray(concrete(found.attempt.error)))
    # A count that is sure not to fit is not looked for: its window would be some twelve sd wide.
    hopeless = 12 * np.asarray(sds) > _MOST_BLOCKS * width
    for turn in range(_MOST_BLOCKS):
        if not (wanted := (missing > slack) & ~hopeless).any():
            break
        downward = (low > 0) & bool(turn % 2)
        low, high = low - downward, high + ~downward
        numbers = np.where(downward, low, high)
        probabilities, errors = block(np.where(wanted, numbers * width, -width))
        for cell in np.flatnonzero(wanted):
            blocks[cell][int(numbers[cell])] = probabilities[cell]
            missing[cell] -= np.asarray(concrete(probabilities))[cell].sum()
            error = np.maximum(error, np.asarray(errors)[cell].max())
    windows = [
        _trimmed(own, width) if lack <= slack else (0, None)
        for own, lack in zip(blocks, missing, strict=True)
    ]
    return windows, error


def _trimmed(blocks: dict[int, Any], width: int) -> tuple[int, Any]:
    window = joined([blocks[number] for number in sorted(blocks)])
    known = np.maximum(np.asarray(concrete(window)), 0)
    first = min(blocks) * width
    start = int(np.argmax(np.cumsum(known) > _NEGLIGIBLE))
    stop = len(known) - int(np.argmax(np.cumsum(known[::-1]) > _NEGLIGIBLE))
    start = 0 if first + start <= 20 else start  # A short list is easier to read from 0.
    return first + start, library(window).maximum(window, 0)[start:stop]
