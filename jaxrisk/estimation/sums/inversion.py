"""The law of a sum of n losses from the transform L of one, with its derivatives and its error.

    f(x) = Im (integral of exp(s x) L(s)^n ds) / pi

along the upper half of a contour. With ds / s it is the cdf if the contour starts right of 0, and minus
the survival function otherwise.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.estimation.sums import contour
from jaxrisk.estimation.sums.contour import Sums
from jaxrisk.estimation.sums.transforms import Family
from jaxrisk.numerics.quadrature import gauss_legendre

# Few enough rows that their nodes stay in the cache.
_BATCH = 16
# The count multiplies the transform's error, so its paths are followed to round-off.
_TRANSFORM_DEPTH = 36.0
# A row whose own samples suggest a larger relative error is NaN.
_WORST = 1e-5


class ContourQuadrature(NamedTuple):
    """Gauss nodes on each piece of the contour and of the transform's path, and the ray's angle."""

    outer: int
    inner: int
    degrees: float


# Near 120 degrees both a Gaussian and exp(s x) turn through about two radians as they fall by e.
STANDARD = ContourQuadrature(48, 24, 118.0)
FINE = ContourQuadrature(72, 36, 123.0)


class Expansion(NamedTuple):
    """A logarithm and its error. The derivatives, on trailing axes, are in log x and the shape."""

    value: Array
    error: Array
    gradient: Array
    hessian: Array


def _piece(
    family: Family, rule: ContourQuadrature, power: int, rows: Sums, s: Array, ds: Array
) -> tuple[Array, Array]:
    """A log scale, and in that unit: the integral, its five derivatives, and its error."""
    nodes, weights = gauss_legendre(rule.outer)
    one = family.transform(s, rule.inner, _TRANSFORM_DEPTH, rows.shape)
    by_x, by_shape, on_axis = s * rows.x, rows.n * one.first, s.imag == 0
    exponent = by_x + rows.n * one.log - jnp.where(on_axis, one.excess, 0)
    factor = ds if power else ds / s
    size = exponent.real + jnp.log(jnp.abs(factor) * jnp.where(on_axis, jnp.abs(exponent.imag) + 1e-300, 1))
    scale = size.max(0)
    terms = jnp.exp(exponent - scale) * factor
    by_both = [by_x * (1 + by_x), by_x * by_shape, by_shape**2 + rows.n * one.second]
    parts = (terms * jnp.stack([jnp.ones_like(s), by_x, by_shape, *by_both])).imag
    # Gauss's rule is exact to twice the degree that its samples resolve, so its error is near the square
    # of the last Legendre coefficients.
    legendre = np.polynomial.legendre.legvander(2 * nodes - 1, rule.outer - 1)[:, -3:].T * weights
    bulk = weights @ jnp.abs(parts[0]) + 1e-300
    unresolved = jnp.sum(jnp.abs(legendre @ parts[0]), 0) ** 2 / bulk
    cut_off = jnp.exp(jnp.where(on_axis[0], size[0], size[-1]) - scale)
    round_off = 1e-15 * bulk * (rows.n + jnp.abs(by_x).max(0) + jnp.abs(scale))
    return scale, jnp.concatenate([weights @ parts, (unresolved + cut_off + round_off)[None]])


def _batch(family: Family, rule: ContourQuadrature, power: int, rows: Sums) -> Array:
    """The log of the integral, its error and its five derivatives."""
    nodes = gauss_legendre(rule.outer)[0][:, None]
    heading = complex(np.exp(1j * np.radians(rule.degrees)))
    start, level = contour.find_start(family, rows)
    ray = heading * contour.find_length(family, rows, start, level, heading)
    upper = start < 0
    low, high = jax.lax.cond(
        upper.any(), lambda: contour.find_stretch(family, rows, start, power), lambda: (0 * start, 0 * start)
    )
    # Both pieces have their finest detail next to the start, so the nodes are crowded there.
    axis = -jnp.exp(high - (high - low) * (1 - nodes) * (1 - nodes / 2)) + 0j
    # The more skewed the sum, the nearer the ray passes to a singularity, and the more they are crowded.
    skew = 1 / (1 + rows.n / (10 * family.spread(rows.shape) ** 2))
    s = jnp.stack([start + ray * nodes**2 * (1 - skew + skew * nodes), axis])
    ds = jnp.stack([ray * nodes * (2 - 2 * skew + 3 * skew * nodes), axis * (high - low) * (1.5 - nodes)])

    def add(piece: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        scale, sums = _piece(family, rule, power, rows, s[piece], ds[piece])
        counts = upper | (piece == 0)
        top = jnp.where(counts, jnp.maximum(scale, state[0]), state[0])
        return top, state[1] * jnp.exp(state[0] - top) + jnp.where(counts, sums * jnp.exp(scale - top), 0)

    empty = jnp.full_like(start, -jnp.inf), jnp.zeros((7, *start.shape))
    scale, sums = jax.lax.fori_loop(0, 1 + upper.any(), add, empty)
    value = scale + jnp.log(sums[0] * (1 if power else jnp.sign(start)) / np.pi)
    a, b, aa, ab, bb, error = sums[1:] / sums[0]
    figures = jnp.stack([value, jnp.abs(error), a, b, aa - a * a, ab - a * b, bb - b * b], -1)
    return jnp.where(((jnp.abs(error) < _WORST) & jnp.isfinite(value))[:, None], figures, jnp.nan)


@jax.jit(static_argnums=(0, 1, 2))
def invert(
    family: Family, rule: ContourQuadrature, tail: bool, log_x: Array, count: Array, shape: Array
) -> Expansion:
    """The log density, or the log of the tail on x's side of the mean. Rows with no count give zeros."""
    rows, wanted = Sums(jnp.exp(log_x).ravel(), count.ravel(), shape.ravel()), count.ravel() > 0
    # Like rows share a batch, so that most batches skip the negative axis, or everything.
    order = jnp.argsort(jnp.where(wanted, 1 + contour.is_upper(family, rows), 0))
    padded = jnp.concatenate([jnp.repeat(order[:1], -order.size % _BATCH), order]).reshape(-1, _BATCH)

    def run(chosen: Array) -> Array:
        used = wanted[chosen]
        chosen = jnp.where(used, chosen, chosen[-1])
        batch = Sums(*(column[chosen] for column in rows))
        figures = jax.lax.cond(
            used[-1], lambda: _batch(family, rule, int(not tail), batch), lambda: jnp.zeros((_BATCH, 7))
        )
        return jnp.where(used[:, None], figures, 0)

    figures = jnp.zeros((order.size, 7))
    if order.size:
        figures = figures.at[order].set(jax.lax.map(run, padded).reshape(-1, 7)[-order.size :])
    figures = figures.reshape(*log_x.shape, 7)
    return Expansion(
        figures[..., 0], figures[..., 1], figures[..., 2:4], figures[..., np.array([[4, 5], [5, 6]])]
    )


# One pass gives every derivative, so JAX never traces through the contour. Each order has its own rule.


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _second_order(family: Family, tail: bool, point: Array, count: Array) -> Expansion:
    return invert(family, STANDARD, tail, point[..., 0], count, point[..., 1])


@_second_order.defjvp
def _refuse(
    family: Family, tail: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Expansion, Expansion]:
    raise NotImplementedError("The law of a sum of losses has first and second derivatives, but no third.")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _first_order(family: Family, tail: bool, point: Array, count: Array) -> tuple[Array, Array]:
    expansion = _second_order(family, tail, point, count)
    return expansion.value, expansion.gradient


@_first_order.defjvp
def _first_order_jvp(
    family: Family, tail: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    expansion, step = _second_order(family, tail, *primals), tangents[0]
    changes = jnp.sum(expansion.gradient * step, -1), jnp.sum(expansion.hessian * step[..., None, :], -1)
    return (expansion.value, expansion.gradient), changes


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def log_law(family: Family, tail: bool, point: Array, count: Array) -> Array:
    """The value of `invert`, twice differentiable in `point`, whose last axis is log x and the shape."""
    return _first_order(family, tail, point, count)[0]


@log_law.defjvp
def _log_law_jvp(
    family: Family, tail: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    value, gradient = _first_order(family, tail, *primals)
    return value, jnp.sum(gradient * tangents[0], -1)
