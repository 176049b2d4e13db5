"""What a backward sweep says of the cells: the moments of their losses and counts, and their counts' laws.

With l the log transform of a compound and A the part of T that comes from it,

    E[X; evidence]     comes from  -l'(s) A
    E[X^2; evidence]   comes from  (l'(s)^2 + l''(s)) A
    P(N = n, evidence) comes from  P(N = n) phi(s)^n exp(-l(s)) A

The last is what the paper reconstructs from the posteriors of its Boolean nodes E_j, for every j at once.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.fourier.backward_pass import (
    Sweep,
    Weights,
    backward_sweep,
    evidence_columns,
    last_column,
)
from jaxrisk.aggregation.fourier.grid_selection import TiltedGrid
from jaxrisk.aggregation.fourier.posterior_members import member_parts, shared_out, under_factor
from jaxrisk.aggregation.network.block import MemberParts, with_blocks, with_rows
from jaxrisk.aggregation.network.elimination import Scope
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.aggregation.network.moments import row_variances
from jaxrisk.distributions import Frequency
from jaxrisk.numerics.kernels import elementwise, rowwise
from jaxrisk.numerics.pytree import batch_size, held_fixed
from jaxrisk.numerics.stages import Array, by_segment, joined, library, staged, taken

# Powers are built as products of a coarse and a fine one, so most of the work is a matrix product.
_BLOCK = 16
_NEGLIGIBLE = 1e-16
COUNTS_AT_ONCE = 128  # Enough for most cells, and few enough to cost little for each of many compounds.


class Cumulants(NamedTuple):
    """By compound and column: the first two derivatives of a log transform.

    `members` has for each block the parts of T that give its members' moments. It has None for a block
    that a copula's factor acts on, whose one member has the cumulants of the block's own compounds.
    """

    first: Array
    second: Array | None
    members: tuple[MemberParts | None, ...] = ()


class SweepParts(NamedTuple):
    """All that does not depend on the weights of the evidence. What only means need not have is None."""

    sweep: Sweep
    losses: Cumulants
    counts: Cumulants | None
    unbounded: Array  # By cell: whether the mean of its loss, and the variance, are infinite.


class Moments(NamedTuple):
    """By cell, under the evidence, with bounds on their absolute errors."""

    mean: Array
    variance: Array
    mean_error: Array
    variance_error: Array


@staged(2, 3, 5)
def sweep_parts(
    network: Network, grids: TiltedGrid, points: int, scopes: tuple[Scope, ...], zero: Array, full: bool
) -> SweepParts:
    """One backward sweep, with the derivatives that turn its parts into moments.

    Unless it is `full`, the only moments are the cells' mean losses, which take a third of the time.
    """
    factor, network = network.factor, network.of_cells
    xp, order, rows = library(network, grids), 1 + full, joined(network.severity_rows)
    jet, means = evidence_columns(network, grids, points, order)
    moments = xp.stack([means, row_variances(network) if full else xp.zeros_like(means)], axis=1)
    apart = [factor is None or block.members[0] not in factor.members for block in network.blocks]
    independent = tuple(itertools.compress(network.blocks, apart))
    moments = with_blocks(independent, moments, lambda block: xp.zeros((len(block.rows), 2))).T
    finite = xp.isfinite(moments)
    last = last_column(network, zero), *xp.where(finite & ~zero, moments, 0)
    logs, *slopes = (xp.column_stack(pair) for pair in zip(jet, last, strict=False))
    compound_logs, *counts = network.compound_logs(logs, order)
    first = slopes[0][rows]
    losses = Cumulants(
        counts[0] * first, counts[1] * first**2 + counts[0] * slopes[1][rows] if full else None
    )
    sweep = backward_sweep(network, grids, points, logs, compound_logs, scopes)
    if factor is not None:
        sweep, means, variances = under_factor(factor, sweep, losses[:2], grids, points, zero)
        losses = Cumulants(means, variances)
    by_compound = (~finite & (network.expected_counts() > 0)).T[rows]
    unbounded = _by_cell(network, 1 * (by_compound & (sweep.compounds[:, -1:].real > 0))) > 0
    if network.unbounded is not None:
        unbounded |= network.unbounded
    of_members = [
        member_parts(network, block, sweep, grids, points, zero, order) if is_apart else (None, None)
        for block, is_apart in zip(network.blocks, apart, strict=True)
    ]
    for block in network.blocks:
        own = xp.asarray(unbounded)[np.array(block.members)] | block.unbounded()
        unbounded = with_rows(unbounded, np.array(block.members), own)
        if full:  # A block's one loss is no member's.
            counts = [xp.where((network.owners == block.members[0])[:, None], 0, part) for part in counts]
    of_losses, of_counts = (tuple(parts[at] for parts in of_members) for at in range(2))
    of_count = Cumulants(counts[0], counts[1], of_counts) if full else None
    return SweepParts(sweep, losses._replace(members=of_losses), of_count, unbounded & ~zero)


def _by_cell(network: Network, by_compound: Array) -> Array:
    return by_segment("sum", by_compound, network.owners, len(network.active))


def conditional(parts: Array, whole: Array, weights: Weights) -> tuple[Array, Array]:
    """Each row's expectation under the evidence, and a bound on its error. Shared errors cancel in it."""
    probability = weights.of(whole)
    ratio = weights.of(parts) / probability
    error = weights.gap(parts - ratio[..., None] * whole) + weights.round_off(parts)
    return ratio, held_fixed((error + abs(ratio) * weights.round_off(whole)) / abs(probability))


@staged()
def cell_moments(network: Network, sweep: Sweep, cumulants: Cumulants, weights: Weights) -> Moments:
    """The moments of each cell's loss or count. The variance is taken about the mean, to keep its digits."""
    network = network.of_cells
    firsts = _by_cell(network, cumulants.first * sweep.compounds)
    members = [
        (np.array(block.members), *shared_out(parts, weights))
        for block, parts in zip(network.blocks, cumulants.members, strict=True)
        if parts is not None
    ]
    for cells, first, _ in members:
        firsts = with_rows(firsts, cells, first)
    mean, mean_error = conditional(firsts, sweep.whole, weights)
    if cumulants.second is None:
        return Moments(mean, none := library(mean).zeros_like(mean), mean_error, none)
    squares = ((cumulants.first - mean[network.owners, None]) ** 2 + cumulants.second) * sweep.compounds
    squares = _by_cell(network, squares)
    for cells, first, second in members:
        squares = with_rows(squares, cells, squares[cells] + second - 2 * mean[cells, None] * first)
    variance, variance_error = conditional(squares, sweep.whole, weights)
    return Moments(mean, variance, mean_error, variance_error)


@staged(4, 5)
def count_probabilities(
    network: Network, sweep: Sweep, weights: Weights, first: Array, points: int, width: int
) -> tuple[Array, Array]:
    """By cell, the probabilities of `width` counts from its `first`, and bounds on their errors.

    `width` is a power of 2. A plain call leaves out the cells whose `first` is negative, and the compounds
    that the evidence all but rules out, as it does most nodes of a continuous cause.
    """
    xp, counts = library(network, sweep, first), first[network.owners, None] + np.arange(float(width))
    ends = np.cumsum(list(map(batch_size, network.frequencies)))[:-1]
    batches = zip(network.frequencies, xp.split(counts, ends), strict=True)
    log_priors = joined([elementwise(_log_probabilities, (), batch, own) for batch, own in batches])
    rows = xp.concatenate([weights.value[None], weights.gaps]) / weights.of(sweep.whole)
    severities, owners = sweep.severity_logs[joined(network.severity_rows)], network.owners
    compounds = counts, log_priors, severities, sweep.compound_logs, sweep.compounds
    if xp is np:
        needed = (counts[:, 0] >= 0) & (abs((sweep.compounds @ rows.T).real).sum(axis=1) >= _NEGLIGIBLE)
        needed[0] = True
        found = rowwise(_count_terms, (points,), (taken(compounds, needed),), rows, size=4 * points)
        owners = owners[needed]
    else:
        found = jax.lax.map(lambda compound: _count_terms(points, compound, rows), compounds)
    sums = by_segment("sum", found, owners, len(network.active))
    return sums[:, 0], held_fixed(abs(sums[:, 1:]).sum(axis=1))


def _log_probabilities(frequency: Frequency, counts: Array) -> Array:
    return frequency.log_density(counts)


def _count_terms(points: int, of_compound: tuple[Array, ...], rows: Array) -> Array:
    """One compound's part of the probability of each count, under each row of weights."""
    counts, log_prior, severity, compound, part = of_compound

    def blocks(columns: Array) -> Array:
        """Columns by transform; the last column is a transform of its own."""
        last = jnp.pad(columns[..., -1:], [(0, 0)] * (columns.ndim - 1) + [(0, points // 2)])
        return jnp.concatenate([columns[..., :-1], last], axis=-1).reshape(
            *columns.shape[:-1], -1, points // 2 + 1
        )

    severity, compound = blocks(severity), blocks(compound)
    # Both transforms are largest at a real s. Their sizes there go with the prior, and the rest is small.
    size, compound_size = jax.lax.stop_gradient((severity[:, :1].real, compound[:, :1].real))
    log_tilted = jnp.maximum(log_prior, -1e30) + jnp.where(counts > 0, counts * size, 0) - compound_size
    live = blocks(part) != 0
    rest = blocks(part) * jnp.exp(jnp.where(live, compound_size - compound, 0))
    turn = jnp.where(live & (size > -1e29), severity - size, 0)
    coarse = _powers(jnp.exp(_BLOCK * turn), len(counts) // _BLOCK) * (jnp.exp(counts[0] * turn) * rest)
    sums = jnp.einsum("ribk,jbk->rbij", blocks(rows)[:, None] * coarse, _powers(jnp.exp(turn), _BLOCK))
    return jnp.sum(
        sums.real.reshape(len(rows), -1, len(counts)) * jnp.exp(jnp.minimum(log_tilted, 1)), axis=1
    )


def _powers(base: Array, count: int) -> Array:
    """The first powers, from the 0th, along a new first axis. Doubling is far quicker than `exp`."""
    powers = jnp.ones_like(base)[None]
    while len(powers) < count:
        powers, base = jnp.concatenate([powers, powers * base]), base * base
    return powers


@staged(1)
def prior_marginals(network: Network, scopes: tuple[Scope, ...]) -> dict[Scope, Array]:
    """The probability of each state of each scope, before any evidence about the total."""
    found = network.sweep(np.zeros((len(network.owners), 1)), scopes).probes
    return {scope: part[..., 0] for scope, part in found.items()}
