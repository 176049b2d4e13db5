"""The Laplace transform of one severity at the arguments of a grid.

Rounding a loss to the grid biases its mean, and the count multiplies the bias. Here exp(-s x) is replaced
by the spline of degree 7 that interpolates it at the nodes. That keeps seven moments however coarse the
grid. With b the least loss, z = exp(-s step), and R[j] the spline's weight on the nodes above j,

    E[exp(-s X)] = exp(-s b) * (1 + (z - 1) * sum over j of R[j] z^j)

so the small difference from 1 is computed, never found by subtraction.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.grid import LOSS_RANGE
from jaxrisk.aggregation.lattice import atom_origin, tilted_fft
from jaxrisk.aggregation.moments import weighted_sum
from jaxrisk.distributions import Mixture, Shifted
from jaxrisk.distributions.base import Severity
from jaxrisk.numerics import logspace
from jaxrisk.numerics.pytree import map_alike

_ORDER = 8
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(4)) + np.array([[1], [0]])) / 2
# Cuts, in steps, toward the lower end of the support, where most losses lie if the count is large.
_NEAR_ORIGIN = 4 * 1.6 ** -np.arange(56.0)


def _spline_coefficients() -> np.ndarray:
    """[k, j]: the coefficient of u^k in the share of node j - 3 in a loss at u, between nodes 0 and 1."""
    shares = [
        sum(
            (-1) ** i
            * math.comb(_ORDER, i)
            * np.polynomial.Polynomial([_ORDER - 1 - j - i, 1]) ** (_ORDER - 1)
            for i in range(_ORDER - j)
        )
        for j in range(_ORDER)
    ]
    return np.array([share.coef for share in shares]).T / math.factorial(_ORDER - 1)  # type: ignore[union-attr]


_SPLINE = _spline_coefficients()
# The same for the slope of the share of all nodes above j, which weighs the survival function.
_SLOPES = np.arange(1, _ORDER)[:, None] * np.cumsum(_SPLINE[1:, :0:-1], axis=1)[:, ::-1]


class Discretized(NamedTuple):
    """A severity on a grid.

    `mean` is that of the loss as it was integrated, with the exact tail beyond the grid. Stop-loss needs
    this one, for the errors of the two cancel. `bias` bounds its distance from the exact mean.
    """

    log_transform: Array
    mean: Array
    bias: Array


def discretize(severity: Severity, s: Array, step: Array) -> Discretized:
    """The severity at the arguments `s` of the grid with this step."""
    if (closed_form := severity._log_laplace(s)) is not None:
        return Discretized(closed_form, severity.mean, jnp.zeros(()))
    if isinstance(severity, Mixture):
        weights = severity.weights / severity.weights.sum()
        logs, means, biases = map_alike(lambda part: discretize(part, s, step), severity.components)
        return Discretized(logspace.log_mix(weights, logs), weighted_sum(weights, means), weights @ biases)
    if isinstance(severity, Shifted) and severity._atoms() is None:
        logs, mean, bias = discretize(severity.base, s, step)
        return Discretized(logs - s * severity.shift, mean + severity.shift, bias)
    return _by_quadrature(severity, s, step)


def _by_quadrature(severity: Severity, s: Array, step: Array) -> Discretized:
    points = 2 * (len(s) - 1)
    last = int(LOSS_RANGE * points)
    knots, atoms = severity._knots(), severity._atoms()
    origin = jnp.asarray(jnp.inf) if knots is None else knots[0]
    if atoms is not None:  # The spline is exact at nodes, so atoms must stay on them.
        origin = jnp.floor(jax.lax.stop_gradient(origin) / step) * step
        origin = jnp.minimum(origin, atom_origin(*atoms, step, points))
    above = jnp.zeros(()) if knots is None else _spread_survival(severity, knots, origin, step, last)
    continuous_mean = step * above.sum()
    if atoms is not None:
        above += _spread_atoms((atoms[0] - origin) / step, atoms[1], last)
    change = logspace.expm1(-s * step) * tilted_fft(above, s, step)

    # Dividing by the transform of a loss at 0 turns the smoothing spline into an interpolating one.
    symbol = _polynomials(_SPLINE[0][:, None], jnp.exp(-s * step))[:, 0]
    tail = severity.stop_loss(origin + last * step)
    mean = origin + step * above.sum() + tail
    # The gap to the exact mean may be small by chance, or hidden by a large tail: hence the second term.
    gap = jnp.where(jnp.isfinite(tail), jnp.abs(mean - severity.mean) - 1e-9 * tail, 0)
    bias = jax.lax.stop_gradient(2 * jnp.maximum(gap, 0) + 2e-8 * continuous_mean)
    return Discretized(-s * origin + _no_larger_than_first(logspace.log1p(change / symbol)), mean, bias)


def _no_larger_than_first(logs: Array) -> Array:
    """No transform is larger than at a real s. Near the top frequency, which the filter removes, a tilted
    spline's may be, by enough for a large count to overflow; there the excess is turned into a deficit."""
    excess = logs.real - logs[0].real
    suspect = (np.arange(len(logs)) > 0.6 * len(logs)) & (excess > 1e-12 * jnp.abs(logs[0].real))
    return logs - jnp.where(suspect, 2 * excess, 0)


def _spread_survival(severity: Severity, knots: Array, origin: Array, step: Array, last: int) -> Array:
    """The spread probability above each node, by parts: an integral of the continuous survival function.

    Each interval of the grid is cut at the knots inside it, and each piece gets Gauss's rule.
    """
    cuts = (knots - origin) / step
    cuts = jnp.sort(jnp.concatenate([cuts, cuts[0] + _NEAR_ORIGIN]))
    cuts = jnp.where(cuts < last, cuts, last)
    cut_intervals = jnp.clip(jnp.ceil(cuts) - 1, 0, last - 1).astype(int)
    follows = jnp.append(False, cut_intervals[1:] == cut_intervals[:-1])
    final_cut = jnp.full(last, -1).at[cut_intervals].max(np.arange(len(cuts)))
    whole = np.arange(last)

    intervals = jnp.concatenate([whole, cut_intervals])
    lefts = jnp.concatenate(
        [
            jnp.where(final_cut >= 0, cuts[final_cut], whole),
            jnp.where(follows, jnp.roll(cuts, 1), cut_intervals),
        ]
    )
    rights = jnp.concatenate([whole + 1.0, cuts])
    positions = lefts[:, None] + (rights - lefts)[:, None] * _NODES
    # An empty piece at the origin must not ask for the density there, which may be infinite.
    survival = severity._continuous_survival(origin + step * jnp.where(positions > 0, positions, 1))
    terms = survival * (rights - lefts)[:, None] * _WEIGHTS
    shares = jnp.sum(terms[..., None] * _polynomials(_SLOPES, positions - intervals[:, None]), axis=1)
    return _to_nodes(shares[:last].at[cut_intervals].add(shares[last:]))


def _spread_atoms(positions: Array, weights: Array, last: int) -> Array:
    """The spread probability above each node, less that which losses at the origin would put there."""
    positions = jnp.where(positions < last, jnp.where(positions > -1e-6, positions, 0), last)
    intervals = jnp.clip(jnp.floor(positions), 0, last - 1).astype(int)
    shares = weights[:, None] * _polynomials(_SPLINE, positions - intervals)
    shares = jnp.zeros((last, _ORDER)).at[intervals].add(shares).at[0].add(-weights.sum() * _SPLINE[0])
    return jax.lax.cumsum(_to_nodes(shares)[1:], reverse=True)


def _polynomials(coefficients: np.ndarray, u: Array) -> Array:
    """Each column's polynomial at u, along a new last axis."""
    value = jnp.asarray(coefficients[-1])
    for row in coefficients[-2::-1]:
        value = value * u[..., None] + row
    return value


def _to_nodes(shares: Array) -> Array:
    """From each interval's shares in the nodes around it to weights by node, the first being node -3."""
    width = shares.shape[1]
    return sum((jnp.pad(shares[:, j], (j, width - 1 - j)) for j in range(width)), jnp.zeros(()))
