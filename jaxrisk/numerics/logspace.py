"""Arithmetic on logarithms of transforms, real or complex, that keeps the digits of small values.

A transform near 1 is raised to counts of a million, so 1 - transform must never be formed by subtraction.
Tiny imaginary parts keep their digits too, which lets a mean be read off at an imaginary argument.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Stands for log(0). It is finite so that 0 * LOG_ZERO and LOG_ZERO - LOG_ZERO are 0, not NaN.
LOG_ZERO = -1e30


@jax.custom_jvp
def expm1(z: Array) -> Array:
    """exp(z) - 1."""
    if not jnp.iscomplexobj(z):
        return jnp.expm1(z)
    sine, cosine = jnp.sin(z.imag / 2), jnp.cos(z.imag / 2)
    size = jnp.exp(z.real)
    return jax.lax.complex(jnp.expm1(z.real) - 2 * size * sine**2, 2 * size * sine * cosine)


expm1.defjvps(lambda dz, _, z: dz * jnp.exp(z))


def guarded_ratio(numerator: Any, z: Any) -> Array:
    """numerator / z, which is 0 where z all but vanishes."""
    xp = np if _library(z) is _library(numerator) is np else jnp
    vanishes = xp.abs(z.real) + xp.abs(z.imag) < 1e-150
    return xp.where(vanishes, 0, numerator / xp.where(vanishes, 1, z))


def _library(z: Any) -> Any:
    return np if isinstance(z, np.ndarray | np.generic) else jnp


def log(z: Any) -> Any:
    """log(z), which is LOG_ZERO with derivative 0 at z = 0 and at a negative real z. NumPy stays NumPy."""
    if _library(z) is jnp:
        return _log(z)
    with np.errstate(divide="ignore"):
        found = np.log(z if np.iscomplexobj(z) else np.maximum(z, 0))
    return np.where(found.real < LOG_ZERO, LOG_ZERO, found)


@jax.custom_jvp
def _log(z: Array) -> Array:
    if not jnp.iscomplexobj(z):
        return jnp.maximum(jnp.log(jnp.maximum(z, 0)), LOG_ZERO)
    return jax.lax.complex(jnp.maximum(jnp.log(jnp.abs(z)), LOG_ZERO), jnp.arctan2(z.imag, z.real))


_log.defjvps(lambda dz, _, z: guarded_ratio(dz, z))


@jax.custom_jvp
def log1p(z: Array) -> Array:
    """log(1 + z), guarded like `log`."""
    if not jnp.iscomplexobj(z):
        return jnp.maximum(jnp.log1p(jnp.maximum(z, -1)), LOG_ZERO)
    x, y = z.real, z.imag
    size = jnp.where(x > -0.5, jnp.log1p(x * (2 + x) + y * y), jnp.log((1 + x) ** 2 + y * y)) / 2
    return jax.lax.complex(jnp.maximum(size, LOG_ZERO), jnp.arctan2(y, 1 + x))


log1p.defjvps(lambda dz, _, z: guarded_ratio(dz, 1 + z))


def log_mix(weights: Array, logs: Array) -> Array:
    """log(sum over i of weights[i] * exp(logs[i])), for weights that sum to 1.

    A weight of 0 keeps its derivative, which it would lose inside a logarithm.
    """
    weights = weights.reshape(weights.shape + (1,) * (logs.ndim - 1))
    shift = jax.lax.stop_gradient(jnp.max(jnp.where(weights > 0, logs.real, LOG_ZERO), axis=0))
    # A result near 0 would lose its digits to a shift, so there is none unless the range needs one.
    shift = jnp.where((shift > -1) & (shift < 100), 0, shift)
    shifted = logs - shift
    # Only a term of weight 0 can stand above the shift; this keeps it from overflowing.
    shifted = jnp.where(shifted.real > 300, 300, shifted)
    excess = jnp.sum(weights * expm1(shifted), axis=0)
    whole = jnp.sum(weights * jnp.exp(shifted), axis=0)
    return shift + jnp.where(excess.real > -0.5, log1p(excess), log(whole))
