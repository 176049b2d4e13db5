"""Choosing a grid for a level or a total, or taking the user's, with the facts that its error bounds need.

Nothing here has a derivative, or a shape that depends on the number of points.
"""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxrisk.aggregation.fourier import chernoff_bounds
from jaxrisk.aggregation.fourier.aliasing import Aliasing, hidden_periods, probe
from jaxrisk.aggregation.fourier.atoms import are_multiples, atoms_of, common_span
from jaxrisk.aggregation.fourier.chernoff_bounds import Summary
from jaxrisk.aggregation.fourier.coarse_severity import CoarseSeverities, coarse_severities
from jaxrisk.aggregation.fourier.grid import REACH, TILT
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.numerics import logspace
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.numerics.stages import Array, each, library, staged, when

_ARGUMENTS = np.geomspace(30, 3e4, 10)  # s, times the length, for the lower bound on a given grid


class TiltedGrid(NamedTuple):
    """The nodes start + j * step, with an exponential tilt; or a stack of such grids along a first axis."""

    start: Array
    step: Array
    tilt: Array  # The real part of s, times the length.
    lower: Array  # No total lies below this.
    reach: Array  # No figure is given above this.
    size: Array  # Of the terms in the log of the transform, over s. Round-off is in proportion.
    has_gains: Array
    on_grid: Array  # Whether every atom is on a node.
    aliasing: Aliasing


def chosen_grids(total: Total, levels: ArrayLike, uppers: ArrayLike, points: int) -> TiltedGrid:
    """A grid for each level, which reaches that level's `upper` instead unless it is NaN."""
    return _choose(*held_fixed((total, levels, uppers)), np.float64(points))


def given_grids(total: Total, starts: ArrayLike, steps: ArrayLike, points: int) -> TiltedGrid:
    """The grids with these steps, each started on a multiple of its step so that 0 is a node."""
    return _adopt(*held_fixed((total, starts, steps)), np.float64(points))


def summary_of(total: Total) -> Summary:
    """What is known of a total without a grid."""
    return total._remembered("summary", lambda: _summarise(held_fixed(total)))


@staged()
def _summarise(total: Total) -> Summary:
    xp, atoms, coarse = library(total), atoms_of(total), coarse_severities(total)
    span = xp.zeros(()) if atoms is None else common_span(atoms)
    log_zero = total.log_transform(logspace.log(coarse.expectation(coarse.values == 0))[:, None])[0]
    return Summary(coarse, total.expected_counts(), atoms, span, -xp.expm1(log_zero))


@staged()
def _choose(total: Total, levels: Array, uppers: Array, points: Array) -> TiltedGrid:
    summary = summary_of(total)

    def grid(level: Array, upper: Array) -> TiltedGrid:
        return _described(summary, *chernoff_bounds.choose_grid(total, summary, level, upper, points), points)

    return _probed(total, summary.coarse, each(grid, levels, uppers))


@staged()
def _adopt(total: Total, starts: Array, steps: Array, points: Array) -> TiltedGrid:
    xp, summary = library(total), summary_of(total)

    def grid(start: Array, step: Array) -> TiltedGrid:
        lower = chernoff_bounds.lower_bound(total, summary.coarse, _ARGUMENTS / (points * step))
        return _described(summary, lower, xp.floor(start / step + 1e-9) * step, step, points)

    return _probed(total, summary.coarse, each(grid, starts, steps))


def _probed(total: Total, coarse: CoarseSeverities, grids: TiltedGrid) -> TiltedGrid:
    """The grids with the amplitudes of the combs that they hide, which few models have."""
    combs = grids.aliasing

    def amplitudes() -> Array:
        return each(lambda on_grid, comb: probe(total, coarse, on_grid, comb), grids.on_grid, combs)

    found = when((combs.periods > 0).any(), amplitudes, (), combs.amplitudes)
    return grids._replace(aliasing=combs._replace(amplitudes=found))


def losses_within(summary: Summary, extent: Array) -> tuple[Array, Array]:
    """By row, the expected count and the mean size of the losses, but no more than fit below `extent`."""
    xp, coarse, counts = library(extent, summary.counts), summary.coarse, summary.counts
    sizes = coarse.expectation(xp.minimum(xp.abs(coarse.values), extent))
    return xp.where(
        chernoff_bounds.has_gains(coarse) | (counts * sizes < extent), counts, extent / sizes
    ), sizes


def _described(summary: Summary, lower: Array, start: Array, step: Array, points: Array) -> TiltedGrid:
    xp, (coarse, _, atoms, span, _), length = library(step), summary, points * step
    on_grid = xp.asarray(False) if atoms is None else are_multiples(atoms, step)
    gains, (counts, sizes) = chernoff_bounds.has_gains(coarse), losses_within(summary, xp.abs(start) + length)
    # Mass a whole length below a node would wrap to it, magnified; the bound is rough, so stay well short.
    reach = xp.minimum(start + REACH * length, lower + 0.8 * length)
    periods = hidden_periods(coarse, span, step, on_grid)
    comb = Aliasing(xp.zeros_like(periods), periods, xp.where(gains, 0, 3 / length))
    size = xp.abs(start) + counts @ sizes
    return TiltedGrid(start, step, xp.asarray(TILT, float), lower, reach, size, gains, on_grid, comb)
