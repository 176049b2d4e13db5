"""Choosing a grid for a level or a total, or taking the user's, with the facts that its error bounds need.

Nothing here has a derivative, or a shape that depends on the number of points.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.aggregation.fourier import chernoff_bounds
from jaxrisk.aggregation.fourier.aliasing import Aliasing, hidden_periods, probe
from jaxrisk.aggregation.fourier.atoms import are_multiples, atoms_of, common_span
from jaxrisk.aggregation.fourier.chernoff_bounds import Summary
from jaxrisk.aggregation.fourier.coarse_severity import CoarseSeverities, coarse_severities
from jaxrisk.aggregation.fourier.grid import REACH, TILT
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.numerics import logspace
from jaxrisk.numerics.programs import map_stack, program, when
from jaxrisk.numerics.pytree import held_fixed


class TiltedGrid(NamedTuple):
    """The nodes start + j * step, with an exponential tilt; or a stack of such grids along a first axis."""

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
    aliasing: Aliasing


def chosen_grids(total: Total, levels: ArrayLike, uppers: ArrayLike, points: int) -> TiltedGrid:
    """A grid for each level, which reaches that level's `upper` instead unless it is NaN."""
    total, levels, uppers = held_fixed((total, levels, uppers))
    summary = _summarise(total, total.expected_counts())
    return _probed(total, summary.coarse, *_choose(total, summary, levels, uppers, np.float64(points)))


def given_grids(total: Total, starts: ArrayLike, steps: ArrayLike, points: int) -> TiltedGrid:
    """The grids with these steps, each started on a multiple of its step so that 0 is a node."""
    total, starts, steps = held_fixed((total, starts, steps))
    summary = _summarise(total, total.expected_counts())
    return _probed(total, summary.coarse, *_adopt(total, summary, starts, steps, np.float64(points)))


@program(work="light")
def _summarise(total: Total, counts: Array) -> Summary:
    atoms, coarse = atoms_of(total), coarse_severities(total)
    span = jnp.zeros(()) if atoms is None else common_span(atoms)
    at_zero = jnp.sum(jnp.where(coarse.values == 0, coarse.weights, 0), axis=1, keepdims=True)
    return Summary(coarse, counts, span, -jnp.expm1(total.log_transform(logspace.log(at_zero))[0]))


@program()
def _choose(
    total: Total, summary: Summary, levels: Array, uppers: Array, points: Array
) -> tuple[TiltedGrid, Array]:
    def grid(level: Array, upper: Array) -> TiltedGrid:
        return _described(
            total, summary, *chernoff_bounds.choose_grid(total, summary, level, upper, points), points
        )

    return _with_any_hidden(map_stack(grid, levels, uppers))


@program()
def _adopt(
    total: Total, summary: Summary, starts: Array, steps: Array, points: Array
) -> tuple[TiltedGrid, Array]:
    def grid(start: Array, step: Array) -> TiltedGrid:
        lower = chernoff_bounds.lower_bound(
            total, summary.coarse, jnp.asarray(np.geomspace(30, 3e4, 10)) / (points * step)
        )
        return _described(total, summary, lower, jnp.floor(start / step + 1e-9) * step, step, points)

    return _with_any_hidden(map_stack(grid, starts, steps))


def _with_any_hidden(grids: TiltedGrid) -> tuple[TiltedGrid, Array]:
    return grids, jnp.any(grids.aliasing.periods > 0)


def _probed(total: Total, coarse: CoarseSeverities, grids: TiltedGrid, hides_comb: Array) -> TiltedGrid:
    """The grids with the amplitudes of the combs that they hide, which few models have."""
    comb = grids.aliasing
    amplitudes = when(hides_comb, _amplitudes, (total, coarse, grids.on_grid, comb), comb.amplitudes)
    return grids._replace(aliasing=comb._replace(amplitudes=amplitudes))


@program()
def _amplitudes(total: Total, coarse: CoarseSeverities, on_grid: Array, combs: Aliasing) -> Array:
    return map_stack(lambda on_grid, comb: probe(total, coarse, on_grid, comb), on_grid, combs)


def _described(
    total: Total, summary: Summary, lower: Array, start: Array, step: Array, points: Array
) -> TiltedGrid:
    coarse, counts, span, _ = summary
    length, atoms = points * step, atoms_of(total)
    on_grid = jnp.asarray(False) if atoms is None else are_multiples(atoms, step)
    gains, extent = chernoff_bounds.has_gains(coarse), jnp.abs(start) + length
    sizes = jnp.sum(coarse.weights * jnp.minimum(jnp.abs(coarse.values), extent), axis=1)
    counts = jnp.where(gains | (counts * sizes < extent), counts, extent / sizes)
    size = jnp.abs(start) + counts @ sizes
    # Mass a whole length below a node would wrap to it, magnified; the bound is rough, so stay well short.
    reach = jnp.minimum(start + REACH * length, lower + 0.8 * length)
    periods = hidden_periods(coarse, span, step, on_grid)
    comb = Aliasing(jnp.zeros_like(periods), periods, jnp.where(gains, 0, 3 / length))
    return TiltedGrid(
        start, step, jnp.asarray(TILT, float), lower, reach, counts, sizes, size, gains, on_grid, comb
    )
