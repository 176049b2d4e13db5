"""Poisson probabilities and draws. JAX draws in 32 bits, which distorts the law at a large mean."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics.gamma import log_kernel
from jaxrisk.numerics.logspace import LOG_ZERO

# Transformed rejection is valid from this mean on.
_LARGE = 10.0


def log_probability(count: Array, mean: Array) -> Array:
    """log P(N = count), for a whole count of 0 or more."""
    k, m = jnp.maximum(count, 1), jnp.where(mean > 0, mean, 1)
    positive = jnp.where(mean > 0, log_kernel(k, m, jnp.log(m)) - jnp.log(k), LOG_ZERO)
    return jnp.where(count == 0, -mean, positive)


def _by_inversion(key: Array, mean: Array) -> Array:
    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, count, left, mass = state
        mass = mass * mean / (k + 1)
        return k + 1, count + (left > 0), left - mass, mass

    mass = jnp.exp(-mean)
    state = jnp.asarray(0), jnp.zeros(mean.shape, int), jax.random.uniform(key, mean.shape) - mass, mass
    return jax.lax.while_loop(lambda s: jnp.any(s[2] > 0) & (s[0] < 60), advance, state)[1]


def _by_rejection(key: Array, mean: Array, wanted: Array) -> Array:
    """Hormann's transformed rejection, PTRS."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    envelope = 1.1239 + 1.1328 / (b - 3.4)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, count, wanted = state
        key, now = jax.random.split(key)
        u, v = jax.random.uniform(now, (2, *mean.shape))
        margin = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / margin + b) * (u - 0.5) + mean + 0.43)
        accepted = (k >= 0) & (jnp.log(v * envelope / (a / margin**2 + b)) <= log_probability(k, mean))
        return key, jnp.where(wanted & accepted, k, count), wanted & ~accepted

    state = key, jnp.zeros(mean.shape), wanted
    return jax.lax.while_loop(lambda s: jnp.any(s[2]), advance, state)[1].astype(int)


@jax.jit
def draw(key: Array, mean: Array) -> Array:
    """One count for each mean."""
    mean = jax.lax.stop_gradient(mean)
    large = (mean >= _LARGE) & (mean < jnp.inf)
    first, second = jax.random.split(key)
    few = _by_inversion(first, jnp.where(large, 0, mean))
    return jnp.where(large, _by_rejection(second, jnp.where(large, mean, _LARGE), large), few)
