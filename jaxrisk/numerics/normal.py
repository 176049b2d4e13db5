"""Tails of the standard normal distribution, to full accuracy at any distance.

Q is the survival function and M = Q / density is Mills' ratio. JAX's `log_ndtr` is 4e-9 off near -20.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, ndtri

from jaxrisk.numerics.elementary import at_least, at_most, both_tails, log_complement
from jaxrisk.numerics.quadrature import gauss_legendre

Tails = tuple[Array, Array]

LOG_ROOT_TWO_PI = 0.9189385332046728
# M(z) = E[z / (z^2 + Z^2)], which 24-point Gauss-Hermite gives to round-off from here on.
_FAR = 6.0
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_SQUARES, _SHARES = _NODES[12:] ** 2, _WEIGHTS[12:] / _WEIGHTS[12:].sum()


def log_density(z: Array) -> Array:
    """The log of the density."""
    return -z * z / 2 - LOG_ROOT_TWO_PI


def survival(z: Array | np.ndarray) -> Array:
    """Q(z)."""
    return erfc(z * np.sqrt(0.5)) / 2


def _far_sum(z: Array, shares: np.ndarray) -> Array:
    return jnp.sum(shares / (z[..., None] ** 2 + _SQUARES), axis=-1)


@jax.custom_jvp
@jax.jit
def log_mills(z: Array) -> Array:
    """log M(z)."""
    near, far = at_most(z, _FAR), at_most(at_least(z, _FAR), 1e100)
    direct = jnp.log(survival(near)) - log_density(near)
    return jnp.where(z > _FAR, jnp.log(far * _far_sum(far, _SHARES)), direct)


# Closed-form derivatives keep the programs for Hessians small.
log_mills.defjvps(lambda dz, value, z: dz * (z - jnp.exp(-value)))


@jax.custom_jvp
def _mills_slope(z: Array) -> Array:
    """-M'(z) = 1 - z M(z), for z above -30."""
    near, far = at_most(z, _FAR), at_least(z, _FAR)
    direct = 1 - near * survival(near) * jnp.exp(-log_density(near))
    return jnp.where(z > _FAR, _far_sum(far, _SHARES * _SQUARES), direct)


_mills_slope.defjvps(lambda dz, value, z: dz * (z * value - jnp.exp(log_mills(z))))


@jax.custom_jvp
@jax.jit
def log_tails(z: Array) -> Tails:
    """The log cdf and the log survival."""
    size = jnp.where(z < 0, -z, z)
    return both_tails(log_mills(size) + log_density(size), z >= 0)


@log_tails.defjvp
def _log_tails_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Tails, Tails]:
    (z,), (dz,) = primals, tangents
    # The hazard is 1 / M. Left of -37 it underflows, and M overflows.
    falling, rising = jnp.exp(-log_mills(at_least(jnp.stack([-z, z]), -37)))
    return log_tails(z), (dz * jnp.where(z > 37, 0, falling), -dz * jnp.where(z < -37, 0, rising))


def log_stop_loss(z: Array) -> Array:
    """log E[max(Z - z, 0)]."""
    size = jnp.where(z < 0, -z, z)
    beyond = log_density(size) + jnp.log(_mills_slope(at_most(size, 1e100)))
    return jnp.where(z < 0, jnp.log(size + jnp.exp(beyond)), beyond)


def _narrow_nodes(z: Array, gap: Array) -> tuple[Array, Array, Array]:
    """Whether a difference over the gap would cancel, and Gauss nodes and weights to integrate it instead."""
    narrow = (gap < 0.1 * jnp.maximum(z, 1)) & (z > -_FAR)
    nodes, weights = gauss_legendre(6)
    start, width = jnp.where(narrow, z, 0)[..., None], jnp.where(narrow, gap, 0.1)[..., None]
    return narrow, start + width * nodes, width * weights


@jax.jit
def log_mills_drop(z: Array, gap: Array) -> Array:
    """log(density(z) * (M(z) - M(z + gap))) for a positive gap, however small."""
    narrow, nodes, weights = _narrow_nodes(z, gap)
    integral = jnp.sum(weights * _mills_slope(nodes), axis=-1)
    ends = jnp.stack([z, z + gap])
    (here, there), mills = log_tails(ends)[1], log_mills(at_least(ends, -37))
    # Left of 0 the squares in log M would cancel, and right of it those in log Q.
    fall = jnp.where((z + gap < 0) | (z < -37), there - here + gap * (z + gap / 2), mills[1] - mills[0])
    wide = here + log_complement(jnp.where(narrow, -1, fall))
    return jnp.where(narrow, log_density(z) + jnp.log(integral), wide)


@jax.jit
def log_slope_drop(z: Array, gap: Array) -> Array:
    """log(density(z) * (M'(z + gap) - M'(z))) for a positive gap with z + gap > 0."""
    narrow, nodes, weights = _narrow_nodes(z, gap)
    curvature = jnp.exp(log_mills(nodes)) - nodes * _mills_slope(nodes)
    integral = jnp.sum(weights * at_least(curvature, 1e-100), axis=-1)
    here = log_stop_loss(z)
    fall = log_density(z) + jnp.log(_mills_slope(at_most(z + gap, 1e50))) - here
    wide = here + log_complement(jnp.where(narrow, -1, fall))
    return jnp.where(narrow, log_density(z) + jnp.log(integral), wide)


def score(log_cdf: Array, log_survival: Array) -> Array:
    """The z that has these tails."""
    is_upper = log_survival < log_cdf
    log_tail = jnp.where(is_upper, log_survival, log_cdf)
    # Below exp(-200) the second derivative of `ndtri` would overflow.
    near = -ndtri(jnp.exp(at_least(log_tail, -200)))
    depth = -2 * (at_most(log_tail, -200) + LOG_ROOT_TWO_PI)
    far = jnp.sqrt(depth - jnp.log(depth))
    for _ in range(2):
        mills = far * _far_sum(far, _SHARES)
        far = far + mills * (jnp.log(mills) + (depth - far * far) / 2)
    size = jnp.where(log_tail < -200, far, near)
    return jnp.where(is_upper, size, -size)


def constant_log_tails(scores: np.ndarray) -> Tails:
    """`log_tails` of fixed scores within 37 of 0, which adds nothing to a compiled program."""
    tail = np.array([math.erfc(abs(z) / math.sqrt(2)) / 2 for z in scores])
    small, large = np.log(tail), np.log1p(-tail)
    return jnp.asarray(np.where(scores < 0, small, large)), jnp.asarray(np.where(scores < 0, large, small))
