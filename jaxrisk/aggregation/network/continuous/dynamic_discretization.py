"""Dynamic discretization (DD) of one continuous cause: its intervals, their nodes, and their error.

Intervals are cut in a coordinate u that stretches the cause's range over the whole line. Each holds the 15
nodes of the Gauss-Kronrod rule. The 7 of them that are Gauss's give a second, cruder answer, and the gap
between the two is the error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.tabulate import Tabulated
from jaxrisk.distributions import Shifted, Truncated

NODES = 15
# The tails at which the first intervals are cut. The cruder rule stops at the second, so that the gap also
# shows what the ends of the range leave out.
_TAILS = np.array([1e-25, 1e-20, 1e-9, 1e-3, 0.05])


def _kronrod() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """On [0, 1]: the nodes, both rules' weights, and the matrix that interpolates from Gauss's nodes."""
    legendre = np.polynomial.legendre
    gauss, gauss_weights = legendre.leggauss(7)
    x, w = legendre.leggauss(12)
    basis = legendre.legvander(x, 8)
    # The further nodes are the roots of the polynomial of degree 8 that is orthogonal to P7 times any lower.
    products = basis[:, :8].T @ (basis * (w * basis[:, 7])[:, None])
    further = legendre.legroots(np.append(np.linalg.solve(products[:, :8], -products[:, 8]), 1))
    nodes = np.sort(np.concatenate([gauss, further]))
    weights = np.linalg.solve(legendre.legvander(nodes, NODES - 1).T, np.eye(NODES)[0])
    cruder = np.zeros(NODES)
    cruder[1::2] = gauss_weights / 2
    return (
        (nodes + 1) / 2,
        weights,
        cruder,
        legendre.legvander(nodes, 6) @ np.linalg.inv(legendre.legvander(gauss, 6)),
    )


_POSITIONS, _WEIGHTS, _CRUDER_WEIGHTS, _INTERPOLATION = _kronrod()


class Nodes(NamedTuple):
    """A cause's values and, by state of its parents, their probabilities under both rules."""

    values: Array
    table: Array
    check_table: Array
    edges: Array
    moving: Array  # Whether the ends of the range depend on the parents, which this rule cannot follow.
    middle: Array  # Values with about 5% of the probability beyond each.


def discretize_cause(rows: Tabulated, row_weights: Array, edges: Array) -> Nodes:
    """The nodes between `edges`, or between first edges if those are NaN. The edges carry no derivative."""
    lows, highs = (ends.ravel() for ends in rows.stacked(_ends))
    low, high = lows[0], highs[0]
    fixed, ends = rows.held_fixed(), jax.lax.stop_gradient((low, high))
    marks = _marks(fixed, row_weights, *ends)
    outline = jnp.delete(marks, np.array([1, len(marks) - 2]))
    first = jnp.interp(
        np.linspace(0, len(outline) - 1, len(edges)), np.arange(len(outline), dtype=float), outline
    )
    edges = jax.lax.stop_gradient(jnp.where(jnp.isnan(edges), first, edges))
    widths = jnp.diff(edges)[:, None]
    u = (edges[:-1, None] + widths * _POSITIONS).ravel()
    values, stretch = jax.jvp(lambda u: _value(u, low, high), (u,), (jnp.ones_like(u),))
    logs = jnp.maximum(rows.stacked(lambda row: row.log_density(values)), -1e30)
    # Any share will do for a parent so extreme that no node has any density: it has no weight.
    top = jax.lax.stop_gradient(logs.max(axis=-1, keepdims=True))
    density = jnp.exp(logs - top) * stretch
    table = density * (widths * _WEIGHTS).ravel()
    check = density * ((widths * _CRUDER_WEIGHTS).ravel() * ((u > marks[1]) & (u < marks[-2])) + 1e-200)
    # Probability too near the lower end for any node goes to the cruder rule alone, so that the gap shows it.
    lost = fixed.stacked(lambda row: row.cdf(_value(edges[0], *ends)))
    check = check.at[..., 0].add(lost * jnp.exp(-jnp.maximum(top[..., 0], -300)))
    return Nodes(
        values,
        table / table.sum(axis=-1, keepdims=True),
        jax.lax.stop_gradient(check / check.sum(axis=-1, keepdims=True)),
        edges,
        jnp.any((lows != low) | (highs != high)),
        jax.lax.stop_gradient(_value(marks[len(_TAILS) - 1 : len(_TAILS) + 1], low, high)),
    )


def relative_entropy_error(masses: Array) -> Array:
    """By interval, how far a distribution on the nodes is from what the cruder rule takes it to be.

    The paper compares the density f with a constant g in each interval. Here g is the polynomial through
    Gauss's nodes, and the integral of f log(f / g) is taken to second order, (f - g)^2 / 2f, which also
    serves where g is negative. It is of the size of that rule's error.
    """
    f = masses.reshape(-1, NODES) / _WEIGHTS
    g = f[:, 1::2] @ _INTERPOLATION.T
    typical = (jnp.abs(f) + jnp.abs(g) + (jnp.abs(f) @ _WEIGHTS)[:, None]) * 2 / 3
    return (f - g) ** 2 / jnp.maximum(typical, 1e-300) @ _WEIGHTS / jnp.maximum(jnp.abs(masses).sum(), 1e-300)


def split_and_merge(edges: Array, errors: Array, count: int) -> Array:
    """`count` intervals of about equal error: those with more than their share are split, the rest merged."""
    widths = jnp.diff(edges)
    errors = jnp.nan_to_num(errors, nan=0.0) + 1e-300
    # The error of a resolved interval goes as the 15th power of its width.
    shares = (errors / errors.max() + 1e-15) ** (1 / 15)
    # An interval that joined a fine stretch to a far wider one would serve neither.
    density = jnp.pad(shares / widths, 1)
    shares = jnp.maximum(shares, jnp.minimum(jnp.maximum(density[:-2], density[2:]) * widths / 4, 0.5))
    ladder = jnp.append(0, jnp.cumsum(shares))
    return jnp.interp(np.linspace(0, 1, count + 1) * ladder[-1], ladder, edges)


def _ends(distribution: Any) -> tuple[Array, Array]:
    if isinstance(distribution, Shifted):
        low, high = _ends(distribution.base)
        return low + distribution.shift, high + distribution.shift
    if isinstance(distribution, Truncated):
        low, high = _ends(distribution.base)
        if distribution.lower is not None:
            low = jnp.where(distribution.lower >= low, distribution.lower, low)
        return low, high if distribution.upper is None else jnp.minimum(high, distribution.upper)
    low, high = distribution._support()
    return jnp.asarray(low, float), jnp.asarray(high, float)


def _value(u: Array, low: Array, high: Array) -> Array:
    """The cause at the coordinate u: itself, or by the log of its distance from an end, or by log odds."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 1)
    one_sided = jnp.where(has_low == has_high, 0, u)
    bounded = jnp.where(has_high, low + (high - low) * jax.nn.sigmoid(u), low + jnp.exp(one_sided))
    return jnp.where(has_low, bounded, jnp.where(has_high, high - jnp.exp(-one_sided), u))


def _marks(rows: Tabulated, row_weights: Array, low: Array, high: Array) -> Array:
    """The coordinates beyond which no state of the parents puts more than each of the tails, in order."""

    # Nearer an end than this, a value cannot be told from the end.
    near = [jnp.where(jnp.isfinite(end), 1e-14 * jnp.abs(end), 0) + 1e-150 for end in (low, high)]

    def coordinate(x: Array) -> Array:
        u = jnp.where(jnp.isfinite(low), jnp.log(jnp.clip(x - low, near[0], 1e100)), 0)
        u -= jnp.where(jnp.isfinite(high), jnp.log(jnp.clip(high - x, near[1], 1e100)), 0)
        return jnp.where(jnp.isfinite(low) | jnp.isfinite(high), u, x)

    def outline(row: Any) -> tuple[Array, Array, Array]:
        # Knots stop short of an end of the range where the survival is flat, so step on outward from them.
        u = coordinate(row._knots())
        reach = jnp.abs(u[len(u) * 3 // 4] - u[len(u) // 2]) * np.geomspace(0.05, 200, 60)
        u = jnp.clip(jnp.concatenate([u, u[1] - reach, u[-2] + reach]), coordinate(low), coordinate(high))
        x = _value(u, low, high)
        return u, row.cdf(x), row.survival(x)

    u, below, above = rows.stacked(outline)
    weights = row_weights[..., None] / row_weights.max()
    least, most = (
        jnp.stack([jnp.max(jnp.where(weights * tail >= floor / 2, sign * u, -jnp.inf)) for floor in _TAILS])
        for sign, tail in ((-1, below), (1, above))
    )
    marks = jnp.concatenate([-least, most[::-1]])
    return marks + 1e-6 * (marks[-1] - marks[0]) * np.linspace(-1, 1, len(marks))
