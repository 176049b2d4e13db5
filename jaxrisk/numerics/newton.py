"""Damped Newton steps in a few parameters, for a likelihood that may have no maximum.

On a plateau that leads to a limiting law the gradient falls below any tolerance, so `optimize.minimize`
would stop there. The Newton step stays near 1, so its size decides convergence here. A position is a tuple
of scalars, so that under `vmap` millions of small fits need only elementwise operations.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Position = tuple[Any, ...]
Objective = Callable[[Position], Array]

# A search that converges takes some ten steps. One that takes this many is creeping along a ridge.
MOST_STEPS = 300
# Steps in a row that may gain nothing. Near a minimum two or three of them settle the position.
_PATIENCE = 20
# A step this short, or one that promises so small a fall, is the last: it doubles the digits to round-off.
_LAST_STEP, _LAST_FALL = 1e-7, 1e-16
# A pivot below the first is flat to round-off. The second keeps a step finite where a pivot is 0.
_LEAST_CURVATURE, _LEAST_PIVOT = 1e-10, 1e-14


class Expansion(NamedTuple):
    """A function's value, gradient and Hessian at a position."""

    position: Position
    value: Any
    gradient: Position
    hessian: tuple[Position, ...]


def expand(objective: Objective, position: Position) -> Expansion:
    """The objective to second order."""
    (value, gradient), linear = jax.linearize(jax.value_and_grad(objective), position)
    return Expansion(position, value, gradient, tuple(linear(axis)[1] for axis in _axes(len(position))))


def descend(
    expansion: Callable[[Position], Expansion],
    start: Position,
    noise: float = 1e-13,
    most_steps: Any = MOST_STEPS,
) -> tuple[Expansion, Any]:
    """Where the search ends, and whether that is an isolated minimum. For derivatives, see `follow`.

    `noise` is the relative round-off in the objective. The default suits a mean of log densities.
    """

    def advance(carry: Any) -> Any:
        best, step, steps, idle, _ = carry
        new = expansion(tuple(x - s for x, s in zip(best.position, step, strict=True)))
        onward, curved = _solve(new.hessian, new.gradient)
        slack = noise * (1 + abs(new.value))
        accept = (new.value <= best.value + slack) & jnp.isfinite(new.value + sum(onward))
        idle = jnp.where(accept & (new.value < best.value - slack), 0, idle + 1)
        size, overshoot, fall = 0 * slack, 1 + 0 * slack, 0.0
        for x, s, slope in zip(new.position, onward, new.gradient, strict=True):
            size, fall = jnp.maximum(size, abs(s) / (1 + abs(x))), fall + s * slope
            # A long leap could land so far out on a plateau that round-off hides the way back.
            overshoot = jnp.maximum(overshoot, abs(s) / (1 + abs(x) / 4))
        done = accept & curved & ((size < _LAST_STEP) | (fall < _LAST_FALL * (1 + abs(new.value))))
        best = jax.tree.map(lambda ours, old: jnp.where(accept, ours, old), new, best)
        step = tuple(jnp.where(accept, s / overshoot, old / 4) for s, old in zip(onward, step, strict=True))
        return best, step, steps + 1, idle, done

    # The first pass evaluates the start, so the objective is compiled once.
    zeros = (0.0,) * len(start)
    carry = Expansion(start, jnp.inf, zeros, (zeros,) * len(start)), zeros, 0, 0, False
    best, step, _, _, done = jax.lax.while_loop(
        lambda carry: ~carry[4] & (carry[2] < most_steps) & (carry[3] < _PATIENCE), advance, carry
    )
    last = tuple(jnp.where(done, x - s, x) for x, s in zip(best.position, step, strict=True))
    return best._replace(position=last), done


def follow(objective: Objective, minimum: Position) -> Expansion:
    """A known minimum, with implicit derivatives in whatever the objective closes over."""

    def invert(linear: Callable[[Position], Position], vector: Position) -> Position:
        return _solve([linear(axis) for axis in _axes(len(vector))], vector)[0]

    return expand(objective, jax.lax.custom_root(jax.grad(objective), minimum, lambda _, x: x, invert))


def with_covariance(decode: Callable[[Any], Sequence[Array]], minimum: Expansion) -> tuple[Array, Array]:
    """The parameters that a position stands for, and J H^-1 J' as a flat matrix, with J their Jacobian."""
    values, linear = jax.linearize(lambda position: tuple(decode(position)), minimum.position)
    jacobian = list(zip(*map(linear, _axes(len(values))), strict=True))
    solved = [_solve(minimum.hessian, row)[0] for row in jacobian]
    entries = [sum(map(jnp.multiply, row, column)) for row in jacobian for column in solved]
    return jnp.stack(values), jnp.stack(entries)


def _axes(size: int) -> list[Position]:
    return [tuple(jnp.asarray(float(i == j)) for j in range(size)) for i in range(size)]


def _solve(matrix: Sequence[Position], vector: Position) -> tuple[Position, Any]:
    """matrix^-1 vector by Gaussian elimination, and whether the matrix is positive definite.

    Where it is not, the pivots' signs are dropped, which keeps a Newton step going downhill.
    """
    top, rest = matrix[0], range(1, len(vector))
    pivot, positive = jnp.maximum(abs(top[0]), _LEAST_PIVOT), top[0] > _LEAST_CURVATURE
    if not rest:
        return (vector[0] / pivot,), positive
    smaller = [tuple(matrix[i][j] - top[i] / pivot * top[j] for j in rest) for i in rest]
    others, definite = _solve(smaller, tuple(vector[i] - top[i] / pivot * vector[0] for i in rest))
    return ((vector[0] - sum(top[i] * others[i - 1] for i in rest)) / pivot, *others), positive & definite
