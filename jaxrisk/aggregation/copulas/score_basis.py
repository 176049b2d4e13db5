"""A compound's transform given the factor, as a linear function of a few values of the copula.

Let y(x) be the normal score of the compound's cdf at x. Given the factor, the compound exceeds x with a
probability S(y(x)), where S is smooth and is the same for every marginal. So S is interpolated between its
values at equally spaced *scores*. The transform is linear in the survival function, and therefore

    transform = sum over scores m of  S(y_m) * basis[m]  +  basis[last]

The basis is found once for each compound, and serves every value of the factor.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrisk.aggregation.copulas.marginals import HANDOVER, Marginal, movements, quantiles, smooth_cdf
from jaxrisk.aggregation.fourier import spline
from jaxrisk.aggregation.fourier.grid import LOSS_RANGE
from jaxrisk.aggregation.fourier.risk_measures import stencils
from jaxrisk.aggregation.network.block import View
from jaxrisk.numerics import logspace, normal
from jaxrisk.numerics.jets import derivatives
from jaxrisk.numerics.kernels import rowwise, rowwise_pull_back

REACH, _LEAST = 7.0, 1.3e-12  # Of the scores; beyond it a cdf is round-off.
_NEAR_ORIGIN = 4 * 1.6 ** -np.arange(48.0)
_WINDOWS = jax.lax.ScatterDimensionNumbers((1, 2), (), (0, 1))  # Thrice as fast as single entries.
_ONE_BY_ONE = 2**15  # A `size` at which each call of a kernel takes one row.


def scores(count: int, spacing: Any) -> Any:
    """The scores at which S is needed."""
    return (np.arange(count) - (count - 1) / 2) * spacing


def basis_of(marginals: Marginal, count: int, spacing: Any, view: View, order: int, moving: bool) -> Any:
    """By compound, score and column: the basis for the view, in a jet of this order.

    It has one more column, for s = 0. For exact atoms that gives their probability. For the whole it gives
    the error of the quadrature in the mean. Unless it is `moving`, the atoms' values have no derivatives.
    """
    static, shared = _arguments(count, spacing, view, order, moving)
    return rowwise(_basis, static, (marginals,), *shared, size=_ONE_BY_ONE)


def basis_pull_back(
    marginals: Marginal, count: int, spacing: Any, view: View, slopes: Any, moving: bool
) -> Marginal:
    """The slopes in the marginals, from those in a basis of order 0."""
    static, shared = _arguments(count, spacing, view, 0, moving)
    return rowwise_pull_back(_basis, static, (marginals,), (slopes,), *shared, size=_ONE_BY_ONE)[0]


def _arguments(count: int, spacing: Any, view: View, order: int, moving: bool) -> tuple[Any, Any]:
    on_grid = np.False_ if view.on_grid is None else view.on_grid
    movement = view.movement + np.float64(0)
    return (count, order, view.on_grid is not None, moving), (spacing, view.s, view.step, on_grid, movement)


def mean_basis(marginals: Marginal, count: int, spacing: Any) -> Any:
    """By compound and score: the same for the mean above the origin, up to the handover, in steps."""
    return rowwise(_mean_basis, (count,), (marginals,), spacing, size=_ONE_BY_ONE)


def _placed(cdf: Array, count: int, spacing: Array) -> tuple[Array, Array]:
    """The scores that interpolate S at these values of the cdf, and their weights."""
    return stencils(ndtri(jnp.clip(cdf, _LEAST, 1 - _LEAST)) / spacing + (count - 1) / 2, count)


def _quadrature(marginal: Marginal, count: int, spacing: Array) -> tuple[Array, ...]:
    """For each of Gauss's nodes: its interval of the grid, its place in that, its scores, and their weights.

    The intervals are cut toward the origin, and at quantiles, so that S is smooth on every piece.
    """
    last = int(LOSS_RANGE * marginal.smooth.shape[1])
    knots = quantiles(marginal, normal.survival(np.linspace(REACH, -REACH, count // 2)), 18)
    cuts = jnp.sort(jnp.concatenate([np.arange(last + 1.0), _NEAR_ORIGIN, jnp.minimum(knots, last)]))
    widths, (nodes, weights) = jnp.diff(cuts)[:, None], spline.GAUSS
    intervals = jnp.minimum(jnp.floor(cuts[:-1]), last - 1).astype(int).repeat(len(nodes))
    steps = (cuts[:-1, None] + widths * nodes).ravel()
    cdf = smooth_cdf(marginal, steps) + jnp.cumsum(marginal.masses)[intervals]
    places, shares = _placed(cdf, count, spacing)
    return intervals, steps - intervals, places, shares * (widths * weights).reshape(-1, 1)


def _mean_basis(count: int, marginal: Marginal, spacing: Array) -> Array:
    return _means(count, marginal, *_quadrature(marginal, count, spacing))


def _means(
    count: int, marginal: Marginal, intervals: Array, _: Array, places: Array, weights: Array
) -> Array:
    below = intervals[:, None] < int(HANDOVER * marginal.smooth.shape[1])
    return jnp.zeros(count).at[places].add(jnp.where(below, weights, 0))


def _atoms(marginal: Marginal, count: int, spacing: Array) -> Array:
    """By score and node: the weight of S in the mass of the atom there."""
    nodes = np.arange(int(LOSS_RANGE * marginal.smooth.shape[1]))
    after = smooth_cdf(marginal, 1.0 * nodes) + jnp.cumsum(marginal.masses)[nodes]
    places, weights = _placed(jnp.concatenate([after - marginal.masses[nodes], after]), count, spacing)
    signs = np.repeat([1.0, -1.0], len(nodes))[:, None]
    return jnp.zeros((count, len(nodes))).at[places, np.tile(nodes, 2)[:, None]].add(signs * weights)


def _basis(
    count: int,
    order: int,
    is_exact: bool,
    moving: bool,
    marginal: Marginal,
    spacing: Array,
    s: Array,
    step: Array,
    on_grid: Array,
    movement: Array,
) -> tuple[Array, ...]:
    points = 2 * (len(s) - 1)
    last = int(LOSS_RANGE * points)

    def fft(terms: Array, s: Array) -> Array:
        return jnp.fft.rfft(terms * jnp.exp(-s[0].real * step * np.arange(terms.shape[1])), points)

    if is_exact:
        is_kept = on_grid | (abs(marginal.origin / step + np.arange(last)) < 0.5)
        masses = _atoms(marginal, count, spacing) * is_kept
        at_zero = jnp.append(masses.sum(axis=1), 0)
        masses = masses * (1 + movement * movements(marginal)[:last]) if moving else masses
    else:
        intervals, within, places, weights = found = _quadrature(marginal, count, spacing)
        shares = spline.shares_above(within)
        above = jnp.zeros((count, last + shares.shape[1] - 1))
        corners = jnp.column_stack([places[:, 0], intervals])
        above = jax.lax.scatter_add(above, corners, weights[:, :, None] * shares[:, None], _WINDOWS)
        known = marginal.integrals[0] - step * int(HANDOVER * points)
        at_zero = jax.lax.stop_gradient(jnp.append(step * _means(count, marginal, *found), known))

    def at(s: Array) -> Array:
        if is_exact:
            rows = fft(masses, s)
        else:
            rows = fft(above, s) * (logspace.expm1(-s * step) / spline.symbol(s, step))
            if moving:
                rows -= s * fft(_atoms(marginal, count, spacing) * movements(marginal)[:last], s)
        return jnp.vstack([rows, jnp.full(len(s), 0.0 if is_exact else 1.0)]) * jnp.exp(-s * marginal.origin)

    return tuple(jnp.column_stack([part, at_zero]) for part in derivatives(lambda t: at(s - t), order))
