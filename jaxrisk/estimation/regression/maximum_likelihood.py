"""The maximum of a regression's likelihood, and the covariance there. It is pure JAX.

The search runs in coordinates in which the Hessian of the mean log-likelihood is near the identity. Each
design is whitened by QR. A parameter whose range ends at 0 is an even function of its coordinate, so that
an optimum on that edge is an ordinary one, which Newton's method finds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular

from jaxrisk.estimation.regression.families import lowest_value
from jaxrisk.estimation.regression.likelihood import (
    RegressionArrays,
    Slot,
    active_weights,
    blocks,
    linked_mean,
    row_terms,
    without_lost_rows,
)
from jaxrisk.numerics.optimize import Optimum, Status, minimize
from jaxrisk.numerics.programs import program
from jaxrisk.numerics.stages import library

MAX_STEPS = 1000  # L-BFGS needs tens in these coordinates. The rest is room for a slower optimiser.
# The gradient at which Newton's method takes over. That goes on to round-off.
_TOLERANCE = 1e-7
# Enough where the score at an edge is exactly 0, and each step gains only a third.
NEWTON_STEPS = 12
# On a slope that flattens without end the gradient vanishes, but the Newton step does not.
_LAST_STEP = 1e-5
# A coordinate this near the edge adds under 1e-7 to the variance of a count.
EDGE = 3e-4
# The edge is always a stationary point, so no search may begin there.
_OFF_THE_EDGE = 0.1


class Solution(NamedTuple):
    """The estimates and the log-likelihood, with the covariance from the Hessian and the sandwich one."""

    optimum: Optimum
    covariance: Any
    robust_covariance: Any


def natural(data: RegressionArrays, slot: Slot, t: Any, typical_count: Any) -> Any:
    """The value of a block at its coordinate."""
    xp, (side, name) = library(t, typical_count), slot
    if name == "mean":
        return t
    if side == "severity":
        return xp.exp(t) + lowest_value(data.severity.family, name)
    return xp.sinh(t) ** 2 / typical_count if name == "dispersion" else xp.tanh(t) ** 2


def coordinate(data: RegressionArrays, slot: Slot, value: Any, typical_count: Any) -> Any:
    """The inverse of `natural`, kept off the edge."""
    xp, (side, name) = library(value, typical_count), slot
    if name == "mean":
        return value
    if side == "severity":
        return xp.log(value - lowest_value(data.severity.family, name))
    t = xp.arcsinh(xp.sqrt(value * typical_count)) if name == "dispersion" else xp.arctanh(value**0.5)
    return xp.maximum(t, _OFF_THE_EDGE)


def _information(data: RegressionArrays, values: dict[Slot, Array]) -> tuple[dict[Slot, Array], Array]:
    """Roughly Fisher's information in each row's value of each block, and the typical count."""
    shares: dict[Slot, Array] = {}
    typical, count = jnp.ones(()), data.count
    for name, side in data.sides.items():
        predictor, weights = values[name, "mean"], active_weights(data, name)
        along = (predictor,), (jnp.ones_like(predictor),)
        mean, slope = jax.jvp(lambda eta, name=name: linked_mean(data, name, eta), *along)
        dispersion = values.get((name, "dispersion"), 0 if name == "frequency" else 1)
        if name == "frequency":
            typical, precision = weights @ mean / weights.sum(), mean / (1 + dispersion * mean)
            count = jnp.maximum(mean, 1) if count is None else count
        else:
            spread = dispersion * (mean if side.family == "inverse_gaussian" else 1)
            precision = (1 if data.likelihood == "offset" else count) / spread
        shares |= {slot: weights for slot in values if slot[0] == name}
        shares[name, "mean"] = weights * precision * (slope / mean) ** 2
    return shares, typical


@program(3, work="light")
def search(data: RegressionArrays, start: Array, held: Array, optimizer: Any, max_steps: int) -> Solution:
    """The optimum with the `held` parameters at 0. A start of minus infinity stays there."""
    start = jax.lax.stop_gradient(start)
    data, lost = without_lost_rows(data, start), jnp.isneginf(start)
    held, start = held | lost, jnp.where(held | lost, 0, start)
    layout, fixed = blocks(data), jax.lax.stop_gradient(data)
    shares, typical = _information(fixed, {slot: b.rows @ start[b.span] for slot, b in blocks(fixed).items()})
    size = jnp.max(jnp.stack([active_weights(fixed, name).sum() for name in fixed.sides]))
    unwhiten, whitened, first = {}, {}, []
    for slot, (span, rows) in layout.items():
        free = ~held[span]
        weighted = jax.lax.stop_gradient(rows) * free * jnp.sqrt(shares[slot] / size)[:, None]
        root = jnp.linalg.qr(jnp.concatenate([weighted, jnp.diag(1.0 * held[span])]), mode="r")
        unwhiten[slot] = solve_triangular(root, jnp.eye(len(root))) * jnp.outer(free, free)
        whitened[slot] = rows @ unwhiten[slot]
        first.append(root @ (free * coordinate(data, slot, start[span], typical)) * free)

    def spread(x: Array, matrices: dict[Slot, Array]) -> Array:
        return jnp.stack([matrices[slot] @ x[block.span] for slot, block in layout.items()])

    def summed(inner: Array, data: RegressionArrays) -> Array:
        values = {slot: natural(data, slot, t, typical) for slot, t in zip(layout, inner, strict=True)}
        return row_terms(data, values).sum()

    def objective(x: Array) -> Array:
        return jnp.sum(held * x**2) / 2 - summed(spread(x, whitened), data) / size

    def derivatives(x: Array) -> tuple[Array, Array, Array, Array]:
        """The objective, its gradient and its Hessian, at a pass for each block; and each row's score."""
        x, matrices = jax.lax.stop_gradient((x, whitened))
        inner = spread(x, matrices)
        (value, slopes), linear = jax.linearize(jax.value_and_grad(lambda at: summed(at, fixed)), inner)
        curves = jax.vmap(linear)(jnp.eye(len(layout))[:, :, None] * jnp.ones_like(inner))[1]
        each = [matrices[slot] for slot in layout]
        hessian = jnp.block(
            [[a.T @ (b * curves[j, k, :, None]) for k, b in enumerate(each)] for j, a in enumerate(each)]
        )
        scores = jnp.concatenate([a * slopes[j, :, None] for j, a in enumerate(each)], axis=1)
        value, gradient = jnp.sum(held * x**2) / 2 - value / size, held * x - scores.sum(axis=0) / size
        return value, gradient, jnp.diag(1.0 * held) - hessian / size, scores

    def estimates(x: Array) -> Array:
        return jnp.concatenate(
            [natural(data, s, unwhiten[s] @ x[b.span], typical) for s, b in layout.items()]
        )

    found = minimize(
        objective,
        jnp.concatenate(first),
        optimizer=optimizer,
        tolerance=_TOLERANCE,
        max_steps=max_steps,
        newton_steps=NEWTON_STEPS,
        derivatives=lambda x: derivatives(x)[:3],
    )
    x = jax.lax.stop_gradient(found.position)
    bounded = block_diag(
        *(jnp.eye(len(unwhiten[s])) * (s[0] == "frequency" and s[1] != "mean") for s in layout)
    )
    free = ~held & ~((jnp.diag(bounded) > 0) & (jnp.abs(x) < EDGE))
    _, _, hessian, scores = derivatives(x)
    inverse = jnp.linalg.inv(jnp.where(jnp.outer(free, free), hessian, jnp.eye(len(x)))) * free / size
    settled = jnp.max(jnp.abs(inverse @ scores.sum(axis=0))) < _LAST_STEP
    status = jnp.where(found.converged & ~settled, Status.NOT_A_MINIMUM.value, found.status)
    jacobian = jax.jacfwd(estimates)(x) * free
    influence = scores @ (jacobian @ inverse).T
    position = jnp.where(lost, -jnp.inf, jnp.where(free, estimates(found.position), 0))
    optimum = found._replace(position=position, value=-found.value * size, status=status)
    return Solution(optimum, jacobian @ inverse @ jacobian.T, influence.T @ influence)
