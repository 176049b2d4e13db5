"""Elementary functions whose values and derivatives survive their removable limits and edges."""

import functools
from collections.abc import Sequence
from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrisk.numerics import logspace
from jaxrisk.numerics.logspace import LOG_ZERO

LOG_HALF = -0.6931471805599453
# Outside this radius the second derivative of f(u) / u loses under three digits; inside, a series serves.
_SERIES_RADIUS = 0.05


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The sum of coefficients[i] * x^i."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def log1p_ratio(u: Array) -> Array:
    """log(1 + u) / u, real or complex."""
    small = jnp.abs(u.real) + jnp.abs(u.imag) < _SERIES_RADIUS
    far = jnp.where(small, 1, u)
    series = polynomial([(-1) ** i / (i + 1) for i in range(13)], jnp.where(small, u, 0))
    return jnp.where(small, series, logspace.log1p(far) / far)


@jax.custom_jvp
def scaled_log1p(scale: Array, u: Array) -> Array:
    """log(1 + scale u) / scale for a real scale from 0 up. Only derivatives in the scale need a series."""
    scale = jnp.maximum(scale, 1e-60)
    return logspace.log1p(scale * u) * (1 / scale)


@functools.partial(scaled_log1p.defjvp, symbolic_zeros=True)
def _scaled_log1p_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (scale, u), (d_scale, du) = primals, tangents
    changes = [] if isinstance(du, SymbolicZero) else [logspace.guarded_ratio(du, 1 + scale * u)]
    if not isinstance(d_scale, SymbolicZero):
        changes.append(u * jax.jvp(log1p_ratio, (scale * u,), (d_scale * u,))[1])
    return scaled_log1p(scale, u), functools.reduce(jnp.add, changes)


def expm1_ratio(u: Array) -> Array:
    """(exp(u) - 1) / u."""
    small = jnp.abs(u) < _SERIES_RADIUS
    far = jnp.where(small, 1, u)
    series = polynomial([1 / factorial(i + 1) for i in range(10)], jnp.where(small, u, 0))
    return jnp.where(small, series, jnp.expm1(far) / far)


def log_ratio(top: Array, bottom: Array, difference: Array) -> Array:
    """log(top / bottom) to full relative accuracy, given an accurate top - bottom."""
    close = difference > -0.5 * bottom
    near = jnp.log1p(jnp.where(close, difference / bottom, 0))
    return jnp.where(close, near, jnp.log(jnp.where(close, 1, top / bottom)))


def log_complement(log_p: Array) -> Array:
    """log(1 - p) from log p, which is LOG_ZERO at p = 1."""
    large = log_p > LOG_HALF
    rest = jnp.log1p(-jnp.exp(jnp.where(large, -1, log_p)))
    return jnp.where(large, logspace.log(-jnp.expm1(log_p)), rest)


def both_tails(log_tail: Array, is_upper: Array) -> tuple[Array, Array]:
    """The log cdf and the log survival, from one of them."""
    other = log_complement(log_tail)
    return jnp.where(is_upper, other, log_tail), jnp.where(is_upper, log_tail, other)


def at_least(x: Array, bound: Array | float) -> Array:
    """max(x, bound). At a tie the derivative is that of x, where `jnp.maximum` would average the two."""
    return jnp.where(x < bound, bound, x)


def at_most(x: Array, bound: Array | float) -> Array:
    """min(x, bound). At a tie the derivative is that of x."""
    return jnp.where(x > bound, bound, x)


def with_value(x: Array, value: Array) -> Array:
    """`value`, with the derivatives of x."""
    return jax.lax.stop_gradient(value) + (x - jax.lax.stop_gradient(x))


def true_log(log_p: Array) -> Array:
    """Minus infinity in place of LOG_ZERO, for a logarithm that leaves the library."""
    return jnp.where(log_p <= LOG_ZERO / 2, -jnp.inf, log_p)


def log_quotient(x: Array, scale: Array) -> Array:
    """log(x / scale), accurate where they are close, and finite where their quotient is not."""
    close = (x > scale / 2) & (x < 2 * scale)
    near = jnp.log1p((jnp.where(close, x, scale) - scale) / scale)
    return jnp.where(close, near, jnp.log(x) - jnp.log(scale))
