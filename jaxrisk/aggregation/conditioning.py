"""What a backward sweep says of the cells: the moments of their losses and counts, and their counts' laws.

With l the log transform of a compound and A the part of T that comes from it,

    E[X; evidence]     comes from  -l'(s) A
    E[X^2; evidence]   comes from  (l'(s)^2 + l''(s)) A
    P(N = n, evidence) comes from  P(N = n) phi(s)^n exp(-l(s)) A

The last is what the paper reconstructs from the posteriors of its Boolean nodes E_j, for every j at once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.discretization import discretize
from jaxrisk.aggregation.elimination import Scope
from jaxrisk.aggregation.evidence import Sweep, Weights, backward_sweep, severity_columns
from jaxrisk.aggregation.frame import Frame
from jaxrisk.aggregation.inversion import arguments
from jaxrisk.aggregation.network import Network

_BLOCK = (
    32  # Powers are built as products of a coarse and a fine one, so most of the work is a matrix product.
)
COUNTS_AT_ONCE = _BLOCK**2


class Cumulants(NamedTuple):
    """By compound and column: the first two derivatives of a log transform."""

    first: Array
    second: Array


class Parts(NamedTuple):
    """All that does not depend on the weights of the evidence."""

    sweep: Sweep
    losses: Cumulants
    counts: Cumulants
    unbounded: Array  # By cell: whether the mean of its loss, and the variance, are infinite.


class Moments(NamedTuple):
    """By cell, under the evidence, with bounds on their absolute errors."""

    mean: Array
    variance: Array
    mean_error: Array
    variance_error: Array


def _cumulants(function: Callable[[Array], Array]) -> Cumulants:
    def slope(t: Array) -> Array:
        return jax.jvp(function, (t,), (jnp.ones(()),))[1]

    return Cumulants(*jax.jvp(slope, (jnp.zeros(()),), (jnp.ones(()),)))


@functools.partial(jax.jit, static_argnums=(2, 3))
def sweep_parts(
    network: Network, frames: Frame, points: int, scopes: tuple[Scope, ...], zero: Array
) -> Parts:
    """One backward sweep, with the derivatives that turn its parts into moments."""
    logs = severity_columns(network, frames, points)
    sweep = backward_sweep(network, frames, points, logs, scopes, zero)
    s, step = arguments(jax.tree.map(lambda stack: stack[0], frames), points), frames.step[0]
    means, variances = network.by_row(
        lambda severity: (discretize(severity, s, step).mean, severity.variance)
    )
    finite = jnp.isfinite(jnp.stack([means, variances], axis=1))
    means, variances = (
        jnp.where(finite[:, 0] & ~zero, means, 0),
        jnp.where(finite[:, 1] & ~zero, variances, 0),
    )

    def shifted(t: Array) -> Array:
        last = sweep.severity_logs[:, -1] + t * means + t**2 * variances / 2
        return network.compound_logs(jnp.column_stack([severity_columns(network, frames, points, -t), last]))

    losses = _cumulants(shifted)
    counts = _cumulants(lambda t: network.compound_logs(sweep.severity_logs + t))
    occurs = (sweep.compounds[:, -1] * counts.first[:, -1]).real > 0
    unbounded = _by_cell(network, 1 * (~finite[jnp.concatenate(network.severity_rows)] & occurs[:, None])) > 0
    if network.unbounded is not None:
        unbounded |= network.unbounded
    return Parts(sweep, losses, counts, unbounded & ~zero)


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


@jax.jit
def cell_moments(network: Network, sweep: Sweep, cumulants: Cumulants, weights: Weights) -> Moments:
    """The moments of each cell's loss or count. The variance is taken about the mean, to keep its digits."""
    mean, mean_error = conditional(_by_cell(network, cumulants.first * sweep.compounds), sweep.whole, weights)
    squares = ((cumulants.first - mean[network.owners, None]) ** 2 + cumulants.second) * sweep.compounds
    variance, variance_error = conditional(_by_cell(network, squares), sweep.whole, weights)
    return Moments(mean, variance, mean_error, variance_error)


@functools.partial(jax.jit, static_argnums=4)
def count_probabilities(
    network: Network, sweep: Sweep, weights: Weights, first: Array, points: int
) -> tuple[Array, Array]:
    """By cell, the probabilities of `COUNTS_AT_ONCE` counts from its `first`, and bounds on their errors."""
    counts = first[network.owners, None] + np.arange(float(COUNTS_AT_ONCE))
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
        coarse = jnp.exp(counts[::_BLOCK, None, None] * turn) * rest
        fine = jnp.exp(np.arange(_BLOCK)[:, None, None] * turn)
        sums = jnp.einsum("ribk,jbk->rbij", blocks(rows)[:, None] * coarse, fine).reshape(
            len(rows), -1, len(counts)
        )
        return jnp.sum(sums * jnp.exp(jnp.minimum(log_tilted, 1)), axis=1)

    severities = sweep.severity_logs[jnp.concatenate(network.severity_rows)]
    by_compound = (counts, log_priors, severities, sweep.compound_logs, sweep.compounds)
    sums = _by_cell(network, jax.lax.map(of_compound, by_compound))
    return sums[:, 0].real, jax.lax.stop_gradient(jnp.abs(sums[:, 1:].real).sum(axis=1))


@functools.partial(jax.jit, static_argnums=1)
def prior_marginals(network: Network, scopes: tuple[Scope, ...] = ()) -> dict[Scope, Array]:
    """The probability of each state of each cause and scope, before any evidence about the total."""
    scopes += tuple((cause,) for cause in range(len(network.sizes)))
    probes = {scope: jnp.zeros([*(network.sizes[i] for i in scope), 1]) for scope in scopes}
    found = jax.grad(lambda probes: network.contract(jnp.zeros((len(network.owners), 1)), probes=probes)[0])(
        probes
    )
    return {scope: part[..., 0] for scope, part in found.items()}
