"""The general optimiser: optax steps, Newton steps to finish, a status, and implicit derivatives."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

Objective = Callable[[Array], Array]
Derivatives = Callable[[Any], tuple[Array, Array, Array]]

# Near an optimum the objective changes by less than its round-off, and only the gradient shows progress.
_VALUE_NOISE = 1e-12
# A curvature this far below the largest is round-off, so the optimum is not a single point.
_LEAST_CURVATURE = 1e-13
# A Newton step this small, beside the position, is not worth another evaluation.
_LEAST_STEP = 1e-13


class Status(enum.IntEnum):
    """How a search ended."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2  # A step moved nothing, though the gradient is above the tolerance.
    NOT_FINITE = 3  # At the start, or after a step; the position is then the last one before it.
    NOT_A_MINIMUM = 4  # The gradient is 0 at a saddle or along a valley. Only Newton steps can tell.


class Optimum(NamedTuple):
    """Where a search ended. `gradient_size` is the largest entry of the gradient there."""

    position: Any
    value: Array
    status: Array
    steps: Array
    gradient_size: Array

    @property
    def converged(self) -> Array:
        """Whether the position can be used."""
        return self.status == Status.CONVERGED.value


class _Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array

    @property
    def size(self) -> Array:
        """The largest entry of the gradient; infinite where anything is not finite."""
        size = jnp.max(jnp.abs(self.gradient))
        return jnp.where(jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all(), size, jnp.inf)


def minimize(
    objective: Callable[[Any], Array],
    start: Any,
    *,
    optimizer: Any = None,
    tolerance: float | Array = 1e-9,
    max_steps: int = 1000,
    newton_steps: int = 4,
    derivatives: Derivatives | None = None,
) -> Optimum:
    """A local minimum of a smooth function of a pytree of floats. It works under `jit` and `vmap`.

    Derivatives in whatever the objective closes over come from the condition that its gradient is 0,

        d position = -Hessian^-1 * d gradient,

    and never pass through the steps. They are NaN unless the search converged.

    Args:
        objective: Scale it and its arguments so that its Hessian is near the identity.
        start: Where to begin.
        optimizer: Any optax optimiser; L-BFGS by default. It sees the position as one flat array.
        tolerance: The largest entry of the gradient that counts as 0.
        max_steps: Of the optimiser.
        newton_steps: The most that are taken to finish. With 0, no Hessian is compiled.
        derivatives: The objective with its flat gradient and Hessian, where they have a cheaper form.
    """
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), start))

    def function(x: Array) -> Array:
        return objective(unravel(x))

    def expand(x: Array) -> tuple[Array, Array, Array]:
        if derivatives is not None:
            return derivatives(unravel(x))
        value, gradient = jax.value_and_grad(function)(x)
        return value, gradient, jax.hessian(function)(x)

    def search(_: Any, x: Array) -> tuple[Array, Array]:
        point, steps, moved, finite = _descend(function, x, optimizer, tolerance, max_steps)
        curved = jnp.asarray(True)
        if newton_steps:
            point, curved = _polish(expand, point, tolerance, newton_steps)
        status = jnp.select(
            [point.size <= tolerance, ~finite, ~moved],
            [
                jnp.where(curved, Status.CONVERGED.value, Status.NOT_A_MINIMUM.value),
                Status.NOT_FINITE.value,
                Status.STALLED.value,
            ],
            Status.OUT_OF_STEPS.value,
        )
        return point.x, jnp.array([status, steps, point.size], float)  # custom_root takes only floats.

    x, report = jax.lax.custom_root(jax.grad(function), flat, search, _solve_linear, has_aux=True)
    status, steps, size = jax.lax.stop_gradient(report)
    x = _scale_derivative(x, jnp.where(status == Status.CONVERGED.value, 1.0, jnp.nan))
    return Optimum(unravel(x), function(x), status.astype(int), steps.astype(int), size)


def _descend(
    function: Objective, x: Array, optimizer: Any, tolerance: float | Array, max_steps: int
) -> tuple[_Point, Array, Array, Array]:
    """The last finite point, the number of steps, and whether the last step moved and was finite."""
    # It is slow to import, and most commands never need it. What it makes on import must not be traced.
    with jax.core.eval_context():
        import optax

    method = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)
    evaluate = jax.value_and_grad(function)

    def unfinished(carry: Any) -> Array:
        point, _, steps, moved, finite = carry
        return (point.size > tolerance) & (steps < max_steps) & moved & finite

    def advance(carry: Any) -> Any:
        point, state, steps, _, _ = carry
        update, state = method.update(
            point.gradient, state, point.x, value=point.value, grad=point.gradient, value_fn=function
        )
        x = point.x + update
        if optimizer is None:  # Its line search has been there, which saves compiling the objective again.
            new = _Point(x, optax.tree.get(state, "value"), optax.tree.get(state, "grad"))
            moved = jnp.any(x != point.x)
        else:  # A schedule may begin with steps of 0.
            new, moved = _Point(x, *evaluate(x)), jnp.asarray(True)
        finite = new.size < jnp.inf
        return _choose(finite, new, point), state, steps + 1, moved, finite

    first = _Point(x, *evaluate(x))
    carry = first, method.init(x), jnp.asarray(0), jnp.asarray(True), first.size < jnp.inf
    point, _, steps, moved, finite = jax.lax.while_loop(unfinished, advance, carry)
    return point, steps, moved, finite


def _polish(
    derivatives: Derivatives, point: _Point, tolerance: float | Array, most: int
) -> tuple[_Point, Array]:
    """The point after Newton steps for as long as they help, and whether the function curves up there."""

    def advance(carry: Any) -> Any:
        point, curved, x, passes, _ = carry
        value, gradient, hessian = derivatives(x)
        new = _Point(x, value, gradient)
        no_higher = new.value <= point.value + _VALUE_NOISE * (1 + jnp.abs(point.value))
        better = (passes == 0) | (no_higher & (new.size < point.size))
        curvatures, axes = jnp.linalg.eigh(hessian)
        curved = jnp.where(better, curvatures[0] > _LEAST_CURVATURE * jnp.abs(curvatures[-1]), curved)
        step = axes @ (gradient @ axes / curvatures)
        there = (new.size <= tolerance) & (jnp.max(jnp.abs(step)) <= _LEAST_STEP * jnp.max(jnp.abs(x)))
        return _choose(better, new, point), curved, x - step, passes + 1, better & curved & ~there

    carry = point, jnp.asarray(True), point.x, jnp.asarray(0), jnp.asarray(True)
    point, curved, *_ = jax.lax.while_loop(lambda carry: carry[4] & (carry[3] <= most), advance, carry)
    return point, curved


def _choose(condition: Array, first: _Point, second: _Point) -> _Point:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


def _solve_linear(linear: Objective, value: Array) -> Array:
    return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros(value.shape)), value)


@jax.custom_jvp
def _scale_derivative(x: Array, factor: Array) -> Array:
    return x


_scale_derivative.defjvps(lambda tangent, _, x, factor: tangent * factor, None)
