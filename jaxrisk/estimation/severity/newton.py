"""Damped Newton steps, for a likelihood of a few parameters that may have no maximum.

On a plateau that leads to a limit the gradient falls below any tolerance, so `minimize` would stop there.
The Newton step stays near 1, and leads off the plateau if the optimum lies inside. So the size of that step
decides here. It also compiles the objective once, which counts when ten families are tried.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_MOST_STEPS = 300
_SETTLED = 1e-7
# For an objective that is a mean over losses, a change or a curvature below these is round-off.
_VALUE_NOISE = 1e-13
_LEAST_CURVATURE = 1e-10
# Steps in a row that gain nothing. Near an optimum two or three of them settle the position.
_PATIENCE = 20


class Search(NamedTuple):
    """Where a search ended, and whether that is an isolated minimum."""

    position: Array
    value: Array
    hessian: Array
    converged: Array


def newton_search(objective: Callable[[Array], Array], start: Array, free: Array) -> Search:
    """Descend in the coordinates that are `free`. It works under `jit` and `vmap`, without derivatives."""

    def with_gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda x: (objective(x),) * 2, has_aux=True)(x)
        return gradient, (value, gradient)

    def advance(carry: tuple[Search, Array, Array, Array]) -> tuple[Search, Array, Array, Array]:
        best, step, steps, idle = carry
        x = best.position + step
        hessian, (value, gradient) = jax.jacfwd(with_gradient, has_aux=True)(x)
        hessian = jnp.where(free & free[:, None], hessian, jnp.eye(len(x)))
        onward, curved = _step(x, jnp.where(free, gradient, 0), hessian)
        noise = _VALUE_NOISE * (1 + jnp.abs(value))
        accept = (value <= best.value + noise) & jnp.isfinite(value + onward.sum())
        # The last step is taken unseen: it is so short that it doubles the digits.
        settled = curved & (jnp.max(jnp.abs(onward) / (1 + jnp.abs(x))) < _SETTLED)
        new = Search(jnp.where(settled, x + onward, x), value, hessian, settled)
        idle = jnp.where(accept & (value < best.value - noise), 0, idle + 1)
        best = jax.tree.map(lambda one, other: jnp.where(accept, one, other), new, best)
        return best, jnp.where(accept, onward, step / 4), steps + 1, idle

    first = Search(start, jnp.asarray(jnp.inf, float), jnp.eye(len(start)), jnp.asarray(False))
    return jax.lax.while_loop(
        lambda carry: ~carry[0].converged & (carry[2] < _MOST_STEPS) & (carry[3] < _PATIENCE),
        advance,
        (first, jnp.zeros(len(start)), jnp.asarray(0), jnp.asarray(0)),
    )[0]


def _step(x: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """A step downhill even where the function curves down, and whether it curves up everywhere."""
    curvatures, axes = jnp.linalg.eigh(hessian)
    step = -axes @ (gradient @ axes / jnp.maximum(jnp.abs(curvatures), _VALUE_NOISE))
    # A long leap could land so far out on a plateau that round-off hides the way back.
    overshoot = jnp.max(jnp.abs(step) / (1 + jnp.abs(x) / 4))
    return step / jnp.maximum(overshoot, 1), curvatures[0] > _LEAST_CURVATURE
