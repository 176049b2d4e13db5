"""The Laplace transform of a severity that has no closed form, at the arguments of a grid.

Rounding a loss to the grid biases its mean, and the count multiplies the bias. Here exp(-s x) is replaced
by the spline of degree 7 that interpolates it at the nodes. That keeps seven moments however coarse the
grid. With b the least loss, z = exp(-s step), and R[j] the spline's weight on the nodes above j,

    E[exp(-s X)] = exp(-s b) * (1 + (z - 1) * sum over j of R[j] z^j)

so the small difference from 1 is computed, never found by subtraction.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.fourier.atoms import atom_origin, tilted_fft
from jaxrisk.aggregation.fourier.grid import LOSS_RANGE
from jaxrisk.aggregation.network.transform import outline
from jaxrisk.distributions.base import Severity
from jaxrisk.numerics import logspace
from jaxrisk.numerics.elementary import polynomial
from jaxrisk.numerics.jets import Jet, derivatives
from jaxrisk.numerics.kernels import elementwise, elementwise_pull_back, rowwise, rowwise_pull_back
from jaxrisk.numerics.programs import is_rehearsing
from jaxrisk.numerics.pytree import batch_size

_ORDER = 8
GAUSS = _NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(4)) + np.array([[1], [0]])) / 2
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
_WHOLE = _WEIGHTS[:, None] * np.vander(_NODES, _ORDER - 1, increasing=True) @ _SLOPES
_INSIDE = "promise_in_bounds"


class _Quadrature(NamedTuple):
    """The arguments of each stage after the first, for a batch, and the results of the last but one."""

    losses: Any
    ends: Array
    to_spread: tuple[Any, ...]
    origins: Array
    above: Array
    means: Array
    biases: Array


def _integrate(batch: Severity, step: Array, points: int) -> _Quadrature:
    """Only the survival function and the tail depend on the family, and only the rest on the grid's size."""
    knots, atoms, means, _ = outline(batch)
    origins, losses = rowwise(_nodes, (points,), (knots, atoms), step, size=2 * points)
    survival, ends = (
        None if losses is None else continuous_survival(batch, losses),
        origins + int(LOSS_RANGE * points) * step,
    )
    rows = knots, atoms, origins, survival, stop_losses(batch, ends), means
    return _Quadrature(losses, ends, rows, origins, *rowwise(_spread, (points,), rows, step, size=2 * points))


def spline_transforms(batch: Severity, s: Array, step: Array, order: int) -> tuple[Jet, Array, Array]:
    """The fields of `Transforms` for a batch of one family."""
    *_, origins, above, means, biases = _integrate(batch, step, points := 2 * (len(s) - 1))
    return rowwise(_transform, (order,), (origins, above), s, step, size=2 * points), means, biases


def spline_pull_back(
    batch: Severity, s: Array, step: Array, by_log: Any, by_mean: Any
) -> tuple[list[Severity], list[Any]]:
    """From slopes in the transforms and means: terms of those in the batch, and in its knots and atoms."""
    found, size = _integrate(batch, step, points := 2 * (len(s) - 1)), 4 * (len(s) - 1)
    by_origin, by_above = rowwise_pull_back(
        _transform, (0,), (found.origins, found.above), (by_log,), s, step, size=size
    )
    slopes = rowwise_pull_back(
        _spread, (points,), found.to_spread, (by_above, by_mean, 0 * by_mean), step, size=size
    )
    terms, by_end, by_loss = [], 0.0, None
    if slopes[4].any() or is_rehearsing():
        by_tail, by_end = rowwise_pull_back(_stop_loss, (), (batch, found.ends), slopes[4], size=1024)
        terms.append(by_tail)
    if found.losses is not None:
        by_survival, by_loss = elementwise_pull_back(_continuous_survival, (), batch, found.losses, slopes[3])
        terms.append(by_survival)
    by_node = by_origin + slopes[2] + by_end, by_loss
    return terms, [
        slopes[:2],
        rowwise_pull_back(_nodes, (points,), found.to_spread[:2], by_node, step, size=size),
    ]


def continuous_survival(batch: Severity, x: Array) -> Array:
    """P(X > x, and X is not at an atom), for each member of a batch at its row of `x`."""
    return elementwise(_continuous_survival, (), batch, x)


def _continuous_survival(severity: Severity, x: Array) -> Array:
    return severity._continuous_survival(x)


def stop_losses(batch: Severity, x: Array) -> Array:
    """E[max(X - x, 0)] for each member of a batch."""
    return rowwise(_stop_loss, (), (batch, x * np.ones(batch_size(batch))), size=1024)


def _stop_loss(severity: Severity, x: Array) -> Array:
    return severity.stop_loss(x)


def _nodes(points: int, knots: Array | None, atoms: Any, step: Array) -> tuple[Array, Array | None]:
    """The least loss b, and the losses at which the survival function is needed."""
    origin = jnp.asarray(jnp.inf) if knots is None else knots[0]
    if atoms is not None:  # The spline is exact at nodes, so atoms must stay on them.
        origin = jnp.floor(jax.lax.stop_gradient(origin) / step) * step
        origin = jnp.minimum(origin, atom_origin(atoms[0], atoms[1], step, points))
    if knots is None:
        return origin, None
    positions = _pieces((knots - origin) / step, int(LOSS_RANGE * points)).positions.ravel()
    # An empty piece at the origin must not ask for the density there, which may be infinite. But it asks for
    # the survival close by, since it opens if a knot moves, as when a deductible rises from 0.
    near = jax.lax.stop_gradient(1e-12 * (1 + jnp.abs(origin) / step))
    return origin, origin + step * jnp.where(positions > 0, positions, near)


@jax.jit(static_argnums=0)
def _spread(
    points: int,
    knots: Any,
    atoms: Any,
    origin: Array,
    survival: Any,
    tail: Array,
    exact_mean: Array,
    step: Array,
) -> tuple[Array, Array, Array]:
    """The spread probability above each node is, by parts, an integral of the survival function.

    Each interval of the grid is cut at the knots inside it, and each piece gets Gauss's rule.
    """
    last, above = int(LOSS_RANGE * points), jnp.zeros(())
    if knots is not None:
        above = _spread_pieces(_pieces((knots - origin) / step, last), survival.reshape(-1, len(_NODES)))
    continuous_mean = step * above.sum()
    if atoms is not None:
        above += _spread_atoms((atoms[0] - origin) / step, atoms[1], last)
    mean = origin + step * above.sum() + tail
    # The gap to the exact mean may be small by chance, or hidden by a large tail: hence the second term.
    gap = jnp.where(jnp.isfinite(tail), jnp.abs(mean - exact_mean) - 1e-9 * tail, 0)
    return above, mean, jax.lax.stop_gradient(2 * jnp.maximum(gap, 0) + 2e-8 * continuous_mean)


@jax.jit(static_argnums=0)
def _transform(order: int, origin: Array, above: Array, s: Array, step: Array) -> Jet:
    def at(s: Array) -> Array:
        change = logspace.expm1(-s * step) * tilted_fft(above, s, step)
        return -s * origin + _no_larger_than_first(logspace.log1p(change * (1 / symbol(s, step))))

    return derivatives(lambda t: at(s - t), order)


def symbol(s: Array, step: Array) -> Array:
    """The transform of a loss at 0. Dividing by it turns the smoothing spline into an interpolating one."""
    return polynomial(_SPLINE[0, :-1].tolist(), jnp.exp(-s * step))


def shares_above(u: Array) -> Array:
    """The weights in R, from its own interval on, of the survival function at u within an interval."""
    return _polynomials(_SLOPES, u)


def _no_larger_than_first(logs: Array) -> Array:
    """No transform is larger than at a real s. Near the top frequency, which the filter removes, a tilted
    spline's may be, by enough for a large count to overflow; there the excess is turned into a deficit."""
    excess = logs.real - logs[0].real
    suspect = (np.arange(len(logs)) > 0.6 * len(logs)) & (excess > 1e-12 * jnp.abs(logs[0].real))
    return logs - jnp.where(suspect, 2 * excess, 0)


class _Pieces(NamedTuple):
    """Gauss's nodes, in steps: for the last piece of each interval, then for the piece before each cut."""

    positions: Array
    widths: Array
    is_cut: Array  # By interval.
    intervals: Array  # By cut: the interval that it lies in,
    is_final: Array  # and whether it is the last there.


@jax.jit(static_argnums=1)
def _pieces(knots: Array, last: int) -> _Pieces:
    cuts = jnp.sort(jnp.concatenate([knots, knots[0] + _NEAR_ORIGIN]))
    cuts = jnp.where(cuts < last, cuts, last)
    intervals = jnp.clip(jnp.ceil(cuts) - 1, 0, last - 1).astype(int)
    shared = intervals[1:] == intervals[:-1]
    final = jnp.full(last, -1).at[intervals].max(np.arange(len(cuts)), mode=_INSIDE, indices_are_sorted=True)
    whole = np.arange(float(last))
    lefts = jnp.concatenate(
        [
            jnp.where(final >= 0, cuts[final], whole),
            intervals[:1],
            jnp.where(shared, cuts[:-1], intervals[1:]),
        ]
    )
    widths = jnp.concatenate([whole + 1, cuts]) - lefts
    positions = lefts[:, None] + widths[:, None] * _NODES
    return _Pieces(positions, widths, final >= 0, intervals, jnp.append(~shared, True))


def _spread_pieces(pieces: _Pieces, survival: Array) -> Array:
    last, intervals = len(pieces.is_cut), pieces.intervals
    # Most intervals are whole, and all of those take the same weights.
    shares = jnp.where(pieces.is_cut[:, None], 0, survival[:last] @ _WHOLE)
    own = jnp.stack([intervals, last + np.arange(len(intervals))], axis=1)
    widths = pieces.widths[own] * jnp.stack([pieces.is_final, np.ones(len(intervals), bool)], axis=1)
    terms = survival[own] * widths[..., None] * _WEIGHTS
    u, terms = (part.reshape(len(intervals), -1) for part in (pieces.positions[own], terms))
    u -= intervals[:, None]
    powers = itertools.accumulate([u] * (len(_SLOPES) - 1), jnp.multiply, initial=terms)
    parts = jnp.stack([power.sum(axis=1) for power in powers], axis=1) @ _SLOPES
    return _to_nodes(shares.at[intervals].add(parts, mode=_INSIDE, indices_are_sorted=True))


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
    count, width = shares.shape
    # Rows that are read one shorter than they are each begin one place further on.
    padded = jnp.pad(shares.T, ((0, 0), (0, width))).ravel()[:-width]
    return padded.reshape(width, count + width - 1).sum(axis=0)
