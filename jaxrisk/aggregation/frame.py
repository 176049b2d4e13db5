"""A grid with all that the sketch says of it. Nothing here has a derivative, or a shape that depends on
the number of points, so one compiled program serves every size of grid and every transformation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation import lattice, search
from jaxrisk.aggregation.grid import REACH, TILT
from jaxrisk.aggregation.ripple import Ripple, ripple
from jaxrisk.aggregation.sketch import Sketch, sketch
from jaxrisk.aggregation.total import Total


class Frame(NamedTuple):
    """One grid, or a stack of them."""

    start: Array
    step: Array
    tilt: Array  # The real part of s, times the length.
    lower: Array  # No total lies below this.
    reach: Array  # No figure is given above this.
    counts: Array  # Expected, by row, but no more than fit on the grid.
    losses: Array  # The mean size of a loss, by row, likewise.
    size: Array  # Of the terms in the log of the transform, over s. Round-off is in proportion.
    has_gains: Array
    on_grid: Array  # Whether every atom is on a node.
    ripple: Ripple


@jax.jit
def chosen_frames(total: Total, levels: Array, uppers: Array, points: Array) -> Frame:
    """A grid for each level, which reaches that level's `upper` instead unless it is NaN."""
    rough, counts, span = _survey(total)

    def frame(level: Array, upper: Array) -> Frame:
        lower, start, step = search.choose_grid(total, rough, counts, span, level, upper, points)
        return _frame(total, rough, counts, span, lower, start, step, points)

    return jax.vmap(frame)(levels, uppers)


@jax.jit
def given_frames(total: Total, starts: Array, steps: Array, points: Array) -> Frame:
    """The grids with these steps, each started on a multiple of its step so that 0 is a node."""
    rough, counts, span = _survey(total)

    def frame(start: Array, step: Array) -> Frame:
        lower = search.lower_bound(total, rough, jnp.asarray(np.geomspace(30, 3e4, 10)) / (points * step))
        return _frame(total, rough, counts, span, lower, jnp.floor(start / step + 1e-9) * step, step, points)

    return jax.vmap(frame)(starts, steps)


def _survey(total: Total) -> tuple[Sketch, Array, Array]:
    atoms = lattice.atoms_of(total)
    span = jnp.zeros(()) if atoms is None else lattice.common_span(atoms)
    return sketch(total), total.expected_counts(), span


def _frame(
    total: Total,
    rough: Sketch,
    counts: Array,
    span: Array,
    lower: Array,
    start: Array,
    step: Array,
    points: Array,
) -> Frame:
    length, atoms = points * step, lattice.atoms_of(total)
    on_grid = jnp.asarray(False) if atoms is None else lattice.are_multiples(atoms, step)
    gains, extent = search.has_gains(rough), jnp.abs(start) + length
    sizes = jnp.sum(rough.weights * jnp.minimum(jnp.abs(rough.values), extent), axis=1)
    counts = jnp.where(gains | (counts * sizes < extent), counts, extent / sizes)
    size = jnp.abs(start) + counts @ sizes
    # Mass a whole length below a node would wrap to it, magnified; the bound is rough, so stay well short.
    reach = jnp.minimum(start + REACH * length, lower + 0.8 * length)
    comb = ripple(total, rough, span, step, on_grid, jnp.where(gains, 0, 3 / length))
    return Frame(
        start, step, jnp.asarray(TILT, float), lower, reach, counts, sizes, size, gains, on_grid, comb
    )
