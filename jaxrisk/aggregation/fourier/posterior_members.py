"""The posterior of the members of a block, from the part of T that comes from each of the block's states."""

import functools
from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation.fourier.backward_pass import Sweep, Weights
from jaxrisk.aggregation.fourier.grid_selection import TiltedGrid
from jaxrisk.aggregation.fourier.inversion import arguments
from jaxrisk.aggregation.network.block import AT_ZERO, Block, MemberParts, View, with_rows
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.numerics import logspace
from jaxrisk.numerics.stages import Array, by_segment, joined, library, staged, taken, when


def _views(grids: TiltedGrid, points: int) -> list[View]:
    """One for each run of a sweep's columns, but for the last column."""
    found = []
    for at in range(len(grids.step)):
        grid = taken(grids, at)
        view = View(arguments(grid, points), grid.step)
        found += [view, view._replace(on_grid=grid.on_grid)]
    return found


def _in_last_column(function: Any, zero: Array) -> Any:
    """That is the prior, or if the evidence is a total of `zero`, the event of no loss other than 0."""
    views = AT_ZERO, AT_ZERO._replace(on_grid=np.False_)
    if library(zero) is np:
        return function(views[int(zero)])
    return jax.tree.map(lambda prior, none: jax.numpy.where(zero, none, prior), *map(function, views))


def _rest(network: Network, block: Block, sweep: Sweep) -> Array:
    """By state and column, what multiplies the block's transform in T."""
    xp = library(network, sweep)
    ratios = logspace.guarded_ratio(sweep.compounds, xp.exp(sweep.compound_logs))
    return by_segment("sum", ratios, joined(network.severity_rows), network.rows)[block.rows]


def member_parts(
    network: Network, block: Block, sweep: Sweep, grids: TiltedGrid, points: int, zero: Array, order: int
) -> tuple[MemberParts, Any]:
    """The parts of T for the members' losses and counts, by column."""
    of_view = functools.partial(block.member_parts, order=order)
    found = [*map(of_view, _views(grids, points)), _in_last_column(of_view, zero)]
    rest = _rest(network, block, sweep)
    return jax.tree.map(lambda part: (part * rest).sum(axis=-2), joined(found, axis=-1))


def under_factor(
    factor: Any, sweep: Sweep, cumulants: tuple[Array, Any], grids: TiltedGrid, points: int, zero: Array
) -> tuple[Sweep, Array, Array | None]:
    """A sweep and the two cumulants of its compounds' losses, from those without a copula's factor.

    The last column stays as it is if it is the prior, since a copula changes no marginal.
    """
    xp, scopes, order = library(sweep, grids), tuple(sweep.probes), 1 + (cumulants[1] is not None)
    found = []
    for at, view in enumerate(views := _views(grids, points)):
        phases = xp.exp(view.s * grids.start[at // 2])
        found.append(
            jax.tree.map(lambda part, p=phases: part * p, factor.posterior_parts(view, scopes, order))
        )
    prior = jax.tree.map(lambda part: part[..., -1:], (sweep.whole, sweep.compounds, sweep.probes))

    def at_zero() -> Any:
        parts = factor.posterior_parts(views[1]._replace(on_grid=np.False_), scopes, 0)[:3]
        return jax.tree.map(lambda part: part[..., :1] / parts[0][0], parts)

    whole, compounds, probes = joined([*(own[:3] for own in found), when(zero, at_zero, (), prior)], axis=-1)
    shares = compounds[factor.compounds, :-1]
    first, *second = (
        logspace.guarded_ratio(part, shares) for part in joined([own[3] for own in found], axis=-1)
    )

    def replaced(cumulant: Array, own: Array) -> Array:
        return with_rows(cumulant, factor.compounds, xp.hstack([own, cumulant[factor.compounds, -1:]]))

    sweep = sweep._replace(whole=whole, compounds=compounds, probes=probes)
    return (
        sweep,
        replaced(cumulants[0], first),
        replaced(cumulants[1], second[0] - first**2) if second else None,
    )


def shared_out(parts: MemberParts, weights: Weights) -> tuple[Array, Array]:
    """The parts for each member's mean and mean square, with its part of what is shared."""
    if parts.keys is None:
        return parts.first, parts.second
    xp, keys = library(parts, weights), weights.of(parts.keys)[:, None]
    shares = xp.where(keys.sum() > 0, keys / xp.where(keys.sum() > 0, keys.sum(), 1), 1 / len(keys))
    if parts.second is None:
        return parts.first + shares * parts.shared, None
    second = parts.second + 2 * shares * parts.cross + shares**2 * parts.shared_second
    return parts.first + shares * parts.shared, second


@staged(7)
def with_member_counts(
    network: Network,
    sweep: Sweep,
    weights: Weights,
    grids: TiltedGrid,
    zero: Array,
    first: Array,
    probabilities: Array,
    points: int,
) -> Array:
    """The result of `count_probabilities`, with the rows of the blocks' members filled in."""
    xp, size = library(network, sweep, first), points // 2 + 1
    for block in network.blocks:
        cells = np.array(block.members)
        counts = xp.maximum(first[cells, None], 0) + np.arange(float(probabilities.shape[1]))
        rest = _rest(network, block, sweep) * weights.value / weights.of(sweep.whole)

        def last(view: View, block: Block = block, rest: Array = rest, counts: Array = counts) -> Array:
            return block.count_probabilities(view, rest[:, -1:], counts)

        found = _in_last_column(last, zero)
        for at, view in enumerate(_views(grids, points)):
            found = found + block.count_probabilities(view, rest[:, at * size : (at + 1) * size], counts)
        probabilities = with_rows(probabilities, cells, found)
    return probabilities
