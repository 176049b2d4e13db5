"""A contour for each row on which exp(s x) L(s)^n can be integrated without cancellation.

It leaves the real axis at a `start` and follows a ray up and to the left. Below the mean, the start is
the saddle point, which is the tilt that centres the sum on x. Above the mean a heavy tail has no such
tilt, so the contour first runs from 0 along the upper edge of the negative axis. That stretch is the
chance of one large loss, and its integrand is positive.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.estimation.sums.transforms import Family, Transform

# An integrand is followed until it has fallen by exp(-DEPTH), or 1e-13.
DEPTH = 30.0
# Placing the contour needs only about seven digits of the transform.
_ROUGH = (12, 20.0)
_PROBES = 10  # Each pass over this many points narrows the range of a peak about fourfold.


class Sums(NamedTuple):
    """Rows that each ask about a sum of n losses of unit scale, at x."""

    x: Array
    n: Array
    shape: Array


def _exponent(family: Family, rows: Sums, s: Array) -> tuple[Array, Array, Transform]:
    """s x + n log L(s), and its derivative."""
    one = family.transform(s, *_ROUGH, rows.shape)
    return s * rows.x + rows.n * one.log, rows.x + rows.n * one.slope, one


def is_upper(family: Family, rows: Sums) -> Array:
    """Whether x is above the mean."""
    return jnp.log(rows.x / rows.n) > family.log_mean(rows.shape)


def find_start(family: Family, rows: Sums) -> tuple[Array, Array]:
    """Where to leave the axis, and the log of the integrand's size there.

    That is at the saddle of the integrand over s, which keeps clear of the singularity at 0, or sooner
    if the integrand has turned through a radian and is about to oscillate.
    """
    upper = is_upper(family, rows)
    sign = jnp.where(upper, -1.0, 1.0)
    deficit = family.log_mean(rows.shape) - jnp.log(rows.x / rows.n)
    beyond = 10 * rows.n * (2 + jnp.abs(deficit)) * (1 + family.spread(rows.shape) ** -2)
    high = jnp.log(jnp.where(upper, family.limit(rows.shape) * rows.x, beyond))

    def unsettled(state: tuple[Array, ...]) -> Array:
        low, high, _, steps = state
        # The saddle's width in log s is about (s x)^(-1/2).
        return jnp.any((high - low) * jnp.sqrt(1 + jnp.exp(high)) > 0.1) & (steps < 40)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, level, steps = state
        middle = (low + high) / 2
        s = sign * jnp.exp(middle) / rows.x
        value, slope, _ = _exponent(family, rows, s + 0j)
        onward = (s * slope.real < 1) & (jnp.abs(value.imag) < 1)
        low, high = jnp.where(onward, middle, low), jnp.where(onward, high, middle)
        return low, high, jnp.where(onward, value.real, level), steps + 1

    low = jnp.minimum(high - 1, -4.0)
    state: tuple[Array, ...] = (low, high, 0 * low, jnp.asarray(0))
    low, _, level, _ = jax.lax.while_loop(unsettled, halve, state)
    return sign * jnp.exp(low) / rows.x, level


def find_length(family: Family, rows: Sums, start: Array, level: Array, heading: complex) -> Array:
    """How far the ray must go, by Newton's method on the logs of its length and of the fall."""

    def improve(_: int, length: Array) -> Array:
        value, slope, _one = _exponent(family, rows, start + length * heading)
        fall = jnp.maximum(level - value.real, 1e-2)
        power = jnp.clip(-length * (slope * heading).real / fall, 1, 3)
        return length * jnp.minimum((DEPTH / fall) ** (1 / power), 8)

    gaussian = jnp.sqrt(4 * DEPTH * rows.n) / family.spread(rows.shape)
    return jax.lax.fori_loop(0, 5, improve, (2 * DEPTH + gaussian) / rows.x)


def find_stretch(family: Family, rows: Sums, start: Array, power: int) -> tuple[Array, Array]:
    """The range of log(-s) in which the negative axis matters, for an integrand with a factor s^power."""
    index = np.arange(_PROBES)[:, None]

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, _, _, steps = state
        step = (high - low) / (_PROBES - 1)
        v = low + step * index
        value, _, one = _exponent(family, rows, -jnp.exp(v) + 0j)
        size = value.real + jnp.log(jnp.abs(value.imag) + 1e-300) - one.excess + power * v
        matters = size >= size.max(0) - DEPTH
        first, last = jnp.argmax(matters, 0), _PROBES - 1 - jnp.argmax(matters[::-1], 0)
        # A peak between probes may be higher than it looks, so the search holds on to the first one.
        peak = jnp.argmax(jnp.diff(size, axis=0, append=-jnp.inf) < 0, 0)
        kept, first = (jnp.maximum(at - 1, 0) for at in (jnp.minimum(first, peak), first))
        last = jnp.minimum(last + 1, _PROBES - 1)
        moving = jnp.any((start < 0) & (last - kept < _PROBES - 3))
        return low + step * kept, low + step * last, low + step * first, moving, steps + 1

    high = jnp.log(jnp.abs(start))
    low = jnp.minimum(high, -jnp.log(rows.x)) - 3 - jnp.minimum(DEPTH, 10 * family.spread(rows.shape))
    state: tuple[Array, ...] = (low, high, low, jnp.asarray(True), jnp.asarray(0))
    _, high, low, _, _ = jax.lax.while_loop(lambda state: state[3] & (state[4] < 12), narrow, state)
    return low, high
