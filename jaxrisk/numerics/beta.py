"""The tails of the beta distribution, with derivatives of every order in both shapes.

A point comes as u, as v = 1 - u and as the logs of both, since each is accurate where another is not.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.elementary import at_least, both_tails
from jaxrisk.numerics.gamma import log_beta_tails, stirling_remainder
from jaxrisk.numerics.normal import LOG_ROOT_TWO_PI

Pair = tuple[Array, Array]

# For shapes of 1 or more, term n of the series is below 2^-n / n^2.
_TERMS = 44


def log_shares(u: Array, v: Array) -> Pair:
    """log u and log v, both from the smaller."""
    is_upper = v < u
    least = at_least(jnp.where(is_upper, v, u), 1e-300)
    small, large = jnp.log(least), jnp.log1p(-least)
    return jnp.where(is_upper, large, small), jnp.where(is_upper, small, large)


def log_kernel(a: Array, b: Array, u: Array, v: Array, logs: Pair) -> Array:
    """log(u^a v^b / B(a, b)), free of the cancellation between its large terms."""
    gap = u * b - v * a  # It is (a + b) times the distance from the mean.

    def term(shape: Array, other: Array, gap: Array, log_share: Array) -> Array:
        close = jnp.abs(gap) < shape / 2
        near = jnp.log1p(jnp.where(close, gap / shape, 0))
        return shape * jnp.where(close, near, log_share + jnp.log1p(other / shape))

    remainders = stirling_remainder(1 / jnp.stack([a + b, a, b]))
    constant = jnp.log(a / (a + b) * b) / 2 - LOG_ROOT_TWO_PI + remainders[0] - remainders[1] - remainders[2]
    return term(a, b, gap, logs[0]) + term(b, a, -gap, logs[1]) + constant


def _turned(mirrored: Array, pair: Pair) -> Pair:
    return jnp.where(mirrored, pair[1], pair[0]), jnp.where(mirrored, pair[0], pair[1])


@jax.jit
def log_tails(a: Array, b: Array, u: Array, v: Array, logs: Pair) -> Pair:
    """The logs of the regularised incomplete beta function I_u(a, b) and of 1 minus it, for any shapes."""
    mirrored = v < u
    near = jnp.where(mirrored, v, u)
    # With small shapes the far tail falls too slowly for its quadrature, and is never small.
    tails = log_beta_tails(log_kernel(a, b, u, v, logs), jnp.where(mirrored, b, a), (a + b) * near, near, 1.0)
    return _turned(mirrored, tails)


@jax.jit
def log_tails_by_series(a: Array, b: Array, u: Array, v: Array, logs: Pair) -> Pair:
    """The same for shapes from 1 to 6, with a fraction of the work. From the nearer end,

    I_u(a, b) = u^a / B(a, b) * sum over n of (1 - b) (2 - b) ... (n - b) / n! * u^n / (a + n)
    """
    mirrored, n = v < u, np.arange(1.0, _TERMS)
    own, other = jnp.stack([a, b])[:, None], jnp.stack([b, a])[:, None]
    # A product by its own steps keeps its derivatives where a whole shape makes a factor 0.
    _, products = jax.lax.scan(lambda last, step: (last * step,) * 2, jnp.ones(2), (1 - other / n).T)
    coefficients = jnp.concatenate([1 / own.T, products / (own + n).T])
    near = jnp.where(mirrored, v, u)

    def horner(total: Array, pair: Array) -> tuple[Array, None]:
        return total * near + jnp.where(mirrored, pair[1], pair[0]), None

    series, _ = jax.lax.scan(horner, 0 * near, coefficients, reverse=True, unroll=4)
    half = jnp.asarray(0.5)
    log_scale = log_kernel(a, b, half, half, (jnp.log(half),) * 2) + (a + b) * np.log(2)
    log_tail = jnp.where(mirrored, b * logs[1], a * logs[0]) + log_scale + jnp.log(series)
    return both_tails(log_tail, mirrored)
