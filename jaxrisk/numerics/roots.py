"""Elementwise root finding. Derivatives are implicit, and never pass through the iterations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Residual = Callable[[Array], Array]


def _divide(linear: Residual, value: Array) -> Array:
    slope = linear(jnp.ones_like(value))
    return value * jnp.where(slope == 0, 0, 1 / jnp.where(slope == 0, 1, slope))


def implicit(residual: Residual, root: Array) -> Array:
    """A known root, with the derivatives that keep the residual at 0; they are 0 where it is flat."""
    return jax.lax.custom_root(residual, jax.lax.stop_gradient(root), lambda _, x: x, _divide)


def newton(residual: Residual, start: Array) -> Array:
    """The root of a monotone, concave residual of order 1 in size; NaN where none is found."""

    def solve(function: Residual, x: Array) -> Array:
        def unsettled(x: Array, value: Array, step: Array) -> Array:
            # One more step follows the last test, and squares the error.
            return (jnp.abs(value) > 1e-9) & (jnp.abs(step) > 1e-14 * jnp.abs(x))

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, active, count = state
            value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
            step = value / slope
            return jnp.where(active, x - step, x), active & unsettled(x, value, step), count + 1

        state = x, jnp.ones(x.shape, bool), jnp.asarray(0)
        x, active, _ = jax.lax.while_loop(lambda s: jnp.any(s[1]) & (s[2] < 100), advance, state)
        return jnp.where(active, jnp.nan, x)

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(start), solve, _divide)


def bisect(too_low: Callable[[Any], Any], low: Any, high: Any, halvings: int) -> tuple[Any, Any]:
    """Each bracket of a monotone condition's change, halved so often. NumPy brackets compile nothing."""
    xp = jnp if isinstance(low, Array) else np

    def halve(_: int, bracket: tuple[Any, Any]) -> tuple[Any, Any]:
        middle = (bracket[0] + bracket[1]) / 2
        below = too_low(middle)
        return xp.where(below, middle, bracket[0]), xp.where(below, bracket[1], middle)

    if xp is jnp:
        return jax.lax.fori_loop(0, halvings, halve, (low, high))
    return functools.reduce(lambda bracket, turn: halve(turn, bracket), range(halvings), (low, high))


def least_float(holds: Residual, shape: tuple[int, ...]) -> Array:
    """The least float at which a monotone condition holds, or infinity.

    Floats are ordered like their bits, so 64 halvings find it exactly, with no bracket and at any scale.
    """

    def as_float(rank: Array) -> Array:
        size = jax.lax.bitcast_convert_type(jnp.abs(rank), jnp.float64)
        return jnp.where(rank < 0, -size, size)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        reached = holds(as_float(middle))
        return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

    top = jnp.full(shape, np.array(np.inf).view(np.int64))
    root = as_float(jax.lax.fori_loop(0, 64, halve, (-top, top))[1])
    # The processor reads subnormal numbers as 0, so the search for 0 ends among them.
    return jnp.where(jnp.abs(root) < 1e-307, 0, root)
