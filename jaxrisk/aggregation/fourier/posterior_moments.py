"""What a backward sweep says of the cells: the moments of their losses and counts, and their counts' laws.

With l the log transform of a compound and A the part of T that comes from it,

    E[X; evidence]     comes from  -l'(s) A
    E[X^2; evidence]   comes from  (l'(s)^2 + l''(s)) A
    P(N = n, evidence) comes from  P(N = n) phi(s)^n exp(-l(s)) A

The last is what the paper reconstructs from the posteriors of its Boolean nodes E_j, for every j at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.fourier.backward_pass import (
    Sweep,
    Weights,
    last_column,
    severity_columns,
    sweep_from,
)
from jaxrisk.aggregation.fourier.grid_selection import TiltedGrid
from jaxrisk.aggregation.fourier.severity_transform import DiscretizedRows, discretize_rows
from jaxrisk.aggregation.network.elimination import Scope
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.aggregation.network.moments import derivatives
from jaxrisk.numerics.programs import program

# Powers are built as products of a coarse and a fine one, so most of the work is a matrix product.
_BLOCK = 16
_NEGLIGIBLE = 1e-16


class Cumulants(NamedTuple):
    """By compound and column: the first two derivatives of a log transform."""

    first: Array
    second: Array | None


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


def sweep_parts(
    network: Network, grids: TiltedGrid, points: int, scopes: tuple[Scope, ...], zero: Array, full: bool
) -> SweepParts:
    """One backward sweep, with the derivatives that turn its parts into moments.

    Unless it is `full`, the only moments are the cells' mean losses, which take a third of the time.
    """
    rows = discretize_rows(network, grids.step, points)
    return _sweep_parts(network, network.expected_counts(), grids, rows, zero, points, scopes, full)


@program(5, 6, 7)
def _sweep_parts(
    network: Network,
    expected: Array,
    grids: TiltedGrid,
    rows: DiscretizedRows,
    zero: Array,
    points: int,
    scopes: tuple[Scope, ...],
    full: bool,
) -> SweepParts:
    means = jax.tree.map(lambda stack: stack[0], rows).means
    variances = jnp.zeros_like(means) if not full else network.by_row(lambda severity: severity.variance)
    moments = jnp.stack([means, variances])
    finite = jnp.isfinite(moments)
    means, variances = jnp.where(finite & ~zero, moments, 0)
    origin, unit = (jnp.zeros(()),), (jnp.ones(()),)

    def shifted(t: Array) -> tuple[Array, Array]:
        last = last_column(network, zero) + t * means + t**2 * variances / 2
        logs = jnp.column_stack([severity_columns(network, grids, points, -t, rows), last])
        return logs, network.compound_logs(logs)

    if not full:
        logs, (_, slopes) = jax.jvp(shifted, origin, unit)
        losses, counts = Cumulants(slopes, None), None
    else:
        (logs, (_, slopes)), (_, (_, bends)) = jax.jvp(lambda t: jax.jvp(shifted, (t,), unit), origin, unit)
        losses = Cumulants(slopes, bends)
        counts = Cumulants(*derivatives(lambda t: network.compound_logs(logs[0] + t)))
    sweep = sweep_from(network, grids, points, logs[0], logs[1], scopes)
    by_compound = (~finite & (expected > 0)).T[jnp.concatenate(network.severity_rows)]
    unbounded = _by_cell(network, 1 * (by_compound & (sweep.compounds[:, -1:].real > 0))) > 0
    if network.unbounded is not None:
        unbounded |= network.unbounded
    return SweepParts(sweep, losses, counts, unbounded & ~zero)


def _by_cell(network: Network, by_compound: Array) -> Array:
    return jax.ops.segment_sum(by_compound, network.owners, len(network.active))


def conditional(parts: Array, whole: Array, weights: Weights) -> tuple[Array, Array]:
    """Each row's expectation under the evidence, and a bound on its error. Shared errors cancel in it."""
    probability = weights.of(whole)
    ratio = weights.of(parts) / probability
    error = weights.gap(parts - ratio[..., None] * whole) + weights.round_off(parts)
    return ratio, jax.lax.stop_gradient(
        (error + jnp.abs(ratio) * weights.round_off(whole)) / jnp.abs(probability)
    )


@program()
def cell_moments(network: Network, sweep: Sweep, cumulants: Cumulants, weights: Weights) -> Moments:
    """The moments of each cell's loss or count. The variance is taken about the mean, to keep its digits."""
    mean, mean_error = conditional(_by_cell(network, cumulants.first * sweep.compounds), sweep.whole, weights)
    if cumulants.second is None:
        return Moments(mean, jnp.zeros_like(mean), mean_error, jnp.zeros_like(mean))
    squares = ((cumulants.first - mean[network.owners, None]) ** 2 + cumulants.second) * sweep.compounds
    variance, variance_error = conditional(_by_cell(network, squares), sweep.whole, weights)
    return Moments(mean, variance, mean_error, variance_error)


@program(4, 5, 6)
def count_probabilities(
    network: Network, sweep: Sweep, weights: Weights, first: Array, points: int, width: int, skips: bool
) -> tuple[Array, Array]:
    """By cell, the probabilities of `width` counts from its `first`, and bounds on their errors.

    `width` is a power of 2. `skips` leaves out the compounds that the evidence all but rules out, as it
    does most nodes of a continuous cause. One of probability 0 then loses its derivative.
    """
    counts = first[network.owners, None] + np.arange(float(width))
    ends = np.cumsum([len(rows) for rows in network.severity_rows])[:-1]
    batches = zip(network.frequencies, jnp.split(counts, ends), strict=True)
    log_priors = jnp.concatenate([jax.vmap(type(batch).log_density)(batch, own) for batch, own in batches])
    rows = jnp.concatenate([weights.value[None], weights.gaps]) / weights.of(sweep.whole)

    def blocks(columns: Array) -> Array:
        """Columns by transform; the last column is a transform of its own."""
        last = jnp.pad(columns[..., -1:], [(0, 0)] * (columns.ndim - 1) + [(0, points // 2)])
        return jnp.concatenate([columns[..., :-1], last], axis=-1).reshape(
            *columns.shape[:-1], -1, points // 2 + 1
        )

    def of_compound(arguments: tuple[Array, ...]) -> Array:
        counts, log_prior, severity, compound, part = arguments
        severity, compound = blocks(severity), blocks(compound)
        # Both transforms are largest at a real s. Their sizes there go with the prior, and the rest is small.
        size, compound_size = jax.lax.stop_gradient((severity[:, :1].real, compound[:, :1].real))
        log_tilted = jnp.maximum(log_prior, -1e30) + jnp.where(counts > 0, counts * size, 0) - compound_size
        live = blocks(part) != 0
        rest = blocks(part) * jnp.exp(jnp.where(live, compound_size - compound, 0))
        turn = jnp.where(live & (size > -1e29), severity - size, 0)
        coarse = _powers(jnp.exp(_BLOCK * turn), width // _BLOCK) * (jnp.exp(counts[0] * turn) * rest)
        fine = _powers(jnp.exp(turn), _BLOCK)
        sums = jnp.einsum("ribk,jbk->rbij", blocks(rows)[:, None] * coarse, fine).reshape(
            len(rows), -1, len(counts)
        )
        return jnp.sum(sums * jnp.exp(jnp.minimum(log_tilted, 1)), axis=1)

    severities = sweep.severity_logs[jnp.concatenate(network.severity_rows)]
    by_compound = (counts, log_priors, severities, sweep.compound_logs, sweep.compounds)
    if skips:
        bounds = jnp.abs((sweep.compounds @ rows.T).real).sum(axis=1)
        nothing = jnp.zeros((len(rows), width), complex)
        found = jax.lax.map(
            lambda pair: jax.lax.cond(pair[0] < _NEGLIGIBLE, lambda _: nothing, of_compound, pair[1]),
            (bounds, by_compound),
        )
    else:
        found = jax.lax.map(of_compound, by_compound)
    sums = _by_cell(network, found)
    return sums[:, 0].real, jax.lax.stop_gradient(jnp.abs(sums[:, 1:].real).sum(axis=1))


def _powers(base: Array, count: int) -> Array:
    """The first powers, from the 0th, along a new first axis. Doubling is far quicker than `exp`."""
    powers = jnp.ones_like(base)[None]
    while len(powers) < count:
        powers, base = jnp.concatenate([powers, powers * base]), base * base
    return powers


@program(1)
def prior_marginals(network: Network, scopes: tuple[Scope, ...]) -> dict[Scope, Array]:
    """The probability of each state of each cause and scope, before any evidence about the total."""
    scopes += tuple((cause,) for cause in range(len(network.sizes)))
    probes = {scope: jnp.zeros([*(network.sizes[i] for i in scope), 1]) for scope in scopes}
    found = jax.grad(lambda probes: network.contract(jnp.zeros((len(network.owners), 1)), probes=probes)[0])(
        probes
    )
    return {scope: part[..., 0] for scope, part in found.items()}
