"""Damped Newton steps in up to three parameters, for millions of small fits at once.

The shared optimiser's line search and matrix routines cost far more than such a fit does. Here a position
is a tuple of scalars, so that under `vmap` every operation is elementwise.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Position = tuple[Array, ...]
Objective = Callable[[Position], Array]

_MOST_STEPS = 300
# The step is tested, not the gradient, which is tiny all over a plateau. The last step is still taken.
_LAST_STEP = 1e-7
# A step that promises so small a fall, relatively, is round-off over a slight curvature.
_LAST_FALL = 1e-16
_VALUE_NOISE = 1e-10


class Local(NamedTuple):
    """A function's value and first two derivatives at a position."""

    position: Position
    value: Array
    gradient: Position
    hessian: tuple[Position, ...]


def expand(objective: Objective, position: Position) -> Local:
    """The objective to second order."""
    (value, gradient), linear = jax.linearize(jax.value_and_grad(objective), position)
    return Local(position, value, gradient, tuple(linear(axis)[1] for axis in axes(len(position))))


def axes(size: int) -> list[Position]:
    """The unit vectors."""
    return [tuple(jnp.asarray(float(i == j)) for j in range(size)) for i in range(size)]


def solve(matrix: Sequence[Position], vector: Position) -> tuple[Position, Array]:
    """matrix^-1 vector, and whether the matrix is positive definite.

    Where it is not, the pivots' signs are dropped, which keeps a Newton step going downhill.
    """
    first, *rest = range(len(vector))
    pivot = jnp.maximum(jnp.abs(matrix[first][first]), 1e-14)
    positive = matrix[first][first] > 0
    if not rest:
        return (vector[first] / pivot,), positive
    shares = {i: matrix[first][i] / pivot for i in rest}
    smaller = [tuple(matrix[i][j] - shares[i] * matrix[first][j] for j in rest) for i in rest]
    others, definite = solve(smaller, tuple(vector[i] - shares[i] * vector[first] for i in rest))
    own = vector[first] / pivot - sum(shares[i] * others[i - 1] for i in rest)
    return (own, *others), positive & definite


def descend(objective: Objective, start: Position) -> tuple[Local, Array]:
    """A local minimum, and whether it was reached. It has no derivatives: see `follow`."""

    def direction(point: Local) -> tuple[Position, Array, Array]:
        step, definite = solve(point.hessian, point.gradient)
        size = sum(jnp.abs(s) / (1 + jnp.abs(p)) for s, p in zip(step, point.position, strict=True))
        fall = sum(s * g for s, g in zip(step, point.gradient, strict=True))
        last = (size < _LAST_STEP) | (fall < _LAST_FALL * (1 + jnp.abs(point.value)))
        return step, jnp.asarray(size), definite & last

    def advance(carry: Any) -> Any:
        point, trial, reach, steps, _ = carry
        new = expand(objective, trial)
        finite = jnp.isfinite(sum(jax.tree.leaves(new)))
        better = finite & (new.value <= point.value + _VALUE_NOISE * (1 + jnp.abs(point.value)))
        point = jax.tree.map(lambda ours, old: jnp.where(better, ours, old), new, point)
        step, size, done = direction(point)
        reach = jnp.where(better, jnp.minimum(2 * reach, 1.0), jnp.minimum(reach, size) / 4)
        share = jnp.where(size > reach, reach / size, 1.0)
        trial = tuple(p - share * s for p, s in zip(point.position, step, strict=True))
        return point, trial, reach, steps + 1, done

    # The first pass evaluates the start, so the objective is compiled once.
    zeros = tuple(jnp.zeros(()) for _ in start)
    nowhere = Local(start, jnp.asarray(jnp.inf), zeros, (zeros,) * len(start))
    carry = nowhere, start, jnp.asarray(0.5), jnp.asarray(0), jnp.asarray(False)
    point, last, _, _, done = jax.lax.while_loop(lambda c: ~c[4] & (c[3] < _MOST_STEPS), advance, carry)
    position = tuple(jnp.where(done, new, old) for new, old in zip(last, point.position, strict=True))
    return point._replace(position=position), done


def follow(objective: Objective, minimum: Position) -> Local:
    """A known minimum, with implicit derivatives in whatever the objective closes over."""

    def invert(linear: Callable[[Position], Position], vector: Position) -> Position:
        return solve([linear(axis) for axis in axes(len(vector))], vector)[0]

    return expand(objective, jax.lax.custom_root(jax.grad(objective), minimum, lambda _, x: x, invert))
