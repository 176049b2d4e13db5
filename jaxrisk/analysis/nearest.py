"""The rows nearest to a model's at which the probability beyond a total has a given value.

By the method of multipliers, each round minimises over the logits of the rows

    KL(rows) - multiplier * gap + penalty * gap^2 / 2,    gap = log(P(total > x) / target)

and then lowers the multiplier by penalty * gap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.exceedance import Exceedance
from jaxrisk.analysis.rows import Law
from jaxrisk.numerics.logspace import LOG_ZERO
from jaxrisk.numerics.optimize import minimize

# The penalty's curvature over the divergence's. Each round cuts the gap by about this factor.
_STIFFNESS = 100.0
_MOST_ROUNDS = 30
_STEPS_A_ROUND = 60
# Rarer entries are scaled as if they had this probability, which keeps a step in their logits finite.
_RAREST = 1e-14
# The round-off in a probability from the grid, with room to spare.
_ROUND_OFF = 1e-13


class Nearest(NamedTuple):
    """A local optimum, unless it has not `converged`."""

    matrix: np.ndarray
    divergence: float
    converged: bool


def nearest(original: np.ndarray, start: np.ndarray, law: Law, tail: Exceedance, target: float) -> Nearest:
    """The rows nearest to the `original` at which the `tail` has the probability `target`."""
    with np.errstate(divide="ignore"):
        prior, logs = np.maximum(np.log(original), LOG_ZERO), np.maximum(np.log(start), LOG_ZERO)
    least_gap = max(1e-9, 10 * _ROUND_OFF / target)
    multiplier = None
    for rounds in range(_MOST_ROUNDS + 1):
        divergence, gap, scales, cost, gain = map(np.asarray, _survey(logs, prior, law, tail, target))
        steepness = np.sum(gain**2)
        if not (np.isfinite(divergence + gap + steepness) and steepness > 0):
            break
        # At the optimum the two gradients are parallel, and the multiplier is their ratio.
        ratio = np.sum(cost * gain) / steepness
        tolerance = 1e-7 * np.sqrt(max(divergence, 0)) + least_gap * (abs(ratio) * np.sqrt(steepness) + 1e-3)
        if abs(gap) <= least_gap and np.abs(cost - ratio * gain).max() <= tolerance:
            return Nearest(np.exp(logs), max(float(divergence), 0.0), True)
        if rounds == _MOST_ROUNDS:
            break
        multiplier = ratio if multiplier is None else multiplier
        penalty = _STIFFNESS * max(1 / steepness, abs(multiplier) / 10)
        inner = min(tolerance, least_gap * penalty * np.sqrt(steepness)) / 10
        numbers = np.array([target, multiplier, penalty, inner])
        logs, gap = map(np.asarray, _round(logs, prior, scales, law, tail, numbers))
        multiplier = multiplier - penalty * gap
    return Nearest(np.exp(logs), float(divergence), False)


def _figures(logs: Array, prior: Array, law: Law, tail: Exceedance, target: Array | float) -> Array:
    """The divergence and the gap, from logits. An impossible state has a logit that no step can lift."""
    logs = jax.nn.log_softmax(logs)
    matrix = jnp.exp(logs)
    divergence = law.expectation(matrix, jnp.where(prior > LOG_ZERO, logs - prior, 0))
    return jnp.stack([divergence, jnp.log(jnp.maximum(tail.probability(law.at(matrix)), 1e-300) / target)])


@jax.jit
def _survey(logs: Array, prior: Array, law: Law, tail: Exceedance, target: float) -> tuple[Array, ...]:
    """The two figures, scales under which the divergence's Hessian is near 1, and the scaled gradients."""
    scales = jnp.where(prior > LOG_ZERO, jax.lax.rsqrt(law.occurrences(jnp.exp(logs)) + _RAREST), 0)
    figures, pull_back = jax.vjp(lambda logs: _figures(logs, prior, law, tail, target), logs)
    return *figures, scales, *(jax.vmap(pull_back)(jnp.eye(2))[0] * scales)


@jax.jit
def _round(
    logs: Array, prior: Array, scales: Array, law: Law, tail: Exceedance, numbers: Array
) -> tuple[Array, Array]:
    target, multiplier, penalty, tolerance = numbers

    def lagrangian(step: Array) -> Array:
        divergence, gap = _figures(logs + scales * step, prior, law, tail, target)
        return divergence - multiplier * gap + penalty * gap**2 / 2

    # Its status is not needed: the next survey judges the conditions of the whole problem.
    found = minimize(
        lagrangian, jnp.zeros_like(logs), tolerance=tolerance, max_steps=_STEPS_A_ROUND, newton_steps=0
    )
    moved = logs + scales * found.position
    return jax.nn.log_softmax(moved), _figures(moved, prior, law, tail, target)[1]
