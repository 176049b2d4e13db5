"""Choosing a grid for a level or a total, or taking the user's, with the facts that its error bounds need.

Nothing here has a derivative, or a shape that depends on the number of points.
"""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxrisk.aggregation.fourier import chernoff_bounds
from jaxrisk.aggregation.fourier.aliasing import Aliasing, hidden_periods, probe
from jaxrisk.aggregation.fourier.atoms import are_multiples, atoms_of, common_span
from jaxrisk.aggregation.fourier.block_bounds import lowest_with_copulas, with_block_bounds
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
    def frame(level: Array, upper: Array) -> tuple[Array, Array, Array]:
        bounds = _bounds(total, level)
        if total.blocks:
            bounds = with_block_bounds(
                total, bounds, lambda one: _bounds(one, level), _unblocked(total), level
            )
        return chernoff_bounds.choose_grid(bounds, summary_of(total).span, upper, points)

    return _grids(total, each(frame, levels, uppers), points)


def _bounds(total: Total, level: Array) -> chernoff_bounds.Bounds:
    return chernoff_bounds.bounds_at(total, summary_of(total), level)


@staged()
def _adopt(total: Total, starts: Array, steps: Array, points: Array) -> TiltedGrid:
    xp = library(total)

    def frame(start: Array, step: Array) -> tuple[Array, Array, Array]:
        totals = (total, _unblocked(total)) if total.blocks else (total,)
        s = _ARGUMENTS / (points * step)
        lowers = [chernoff_bounds.lower_bound(one, summary_of(one).coarse, s) for one in totals]
        return lowest_with_copulas(total, lowers[0], lowers[-1]), xp.floor(start / step + 1e-9) * step, step

    return _grids(total, each(frame, starts, steps), points)


def _unblocked(total: Total) -> Total:
    return total._remembered("unblocked", total.unblocked) if total.blocks else total


def _grids(total: Total, frames: tuple[Array, ...], points: Array) -> TiltedGrid:
    """The grids with these least totals, starts and steps. A block's gains and combs are its members'."""
    plain = _unblocked(total)
    summary = summary_of(plain)
    grids = _probed(
        plain,
        summary.coarse,
        each(lambda lower, start, step: _described(summary, lower, start, step, points), *frames),
    )
    if not total.blocks:
        return grids
    return grids._replace(on_grid=each(lambda step: are_multiples(summary_of(total).atoms, step), grids.step))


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
