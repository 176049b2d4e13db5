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
from scipy.special import log_softmax

from jaxrisk.aggregation.exceedance import Exceedance
from jaxrisk.analysis.rows import Law
from jaxrisk.numerics.logspace import LOG_ZERO
from jaxrisk.numerics.optimize import minimize

# The penalty's curvature over the divergence's. Each round cuts the gap by about this factor.
_STIFFNESS = 100.0
_MOST_ROUNDS = 40
_STEPS_A_ROUND = 60
_RARE = 1e-5
_LOG_TOLERANCE = 1e-5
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
    multiplier, penalty, found = None, 0.0, Nearest(start, np.inf, False)
    for _ in range(_MOST_ROUNDS):
        divergence, gap, chances, scales, cost, gain = map(
            np.asarray, _survey(logs, prior, law, tail, target)
        )
        steepness = np.sum(gain**2)
        if not (np.isfinite(divergence + gap + steepness) and steepness > 0):
            break
        # At the optimum the two gradients are parallel, and the multiplier is their ratio.
        ratio = np.sum(cost * gain) / steepness
        residual = cost - ratio * gain
        tolerance = 1e-7 * np.sqrt(np.maximum(divergence, 0)) + least_gap * (
            abs(ratio) * np.sqrt(steepness) + 1e-3
        )
        if abs(gap) <= least_gap and np.abs(residual).max() <= tolerance:
            found = Nearest(np.exp(logs), max(float(divergence), 0.0), True)
            before, logs = logs, _settle_rare(logs, prior, chances, chances * scales, residual)
            if np.abs(logs - before).max() <= _LOG_TOLERANCE:
                break
            multiplier = None
            continue
        multiplier = ratio if multiplier is None else multiplier - penalty * gap
        penalty = _STIFFNESS * max(1 / steepness, abs(multiplier) / 10)
        inner = min(tolerance, least_gap * penalty * np.sqrt(steepness)) / 10
        numbers = np.array([target, multiplier, penalty, inner])
        logs = np.asarray(_round(logs, prior, scales, law, tail, numbers))
    return found


def _settle_rare(
    logs: np.ndarray, prior: np.ndarray, chances: np.ndarray, curvatures: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """Rare entries hardly show in the objective, so a search leaves them anywhere. Put them at their optimum.

    Given the other rows, a row's terms are entropy plus a linear part, and this one step minimises them.
    """
    rare = (curvatures > 0) & (chances < _RARE)
    logs = logs - np.where(rare, residual / np.where(rare, curvatures, 1), 0)
    return log_softmax(np.where(chances.any(axis=1, keepdims=True), logs, prior), axis=1)


def _figures(logs: Array, prior: Array, law: Law, tail: Exceedance, target: Array | float) -> Array:
    """The divergence and the gap, from logits. An impossible state has a logit that no step can lift."""
    logs = jax.nn.log_softmax(logs)
    matrix = jnp.exp(logs)
    divergence = law.expectation(matrix, jnp.where(prior > LOG_ZERO, logs - prior, 0))
    return jnp.stack([divergence, jnp.log(jnp.maximum(tail.probability(law.at(matrix)), 1e-300) / target)])


@jax.jit
def _survey(logs: Array, prior: Array, law: Law, tail: Exceedance, target: float) -> tuple[Array, ...]:
    """The figures, each entry's chance, scales that make the divergence's Hessian 1, and scaled gradients."""
    chances = law.occurrences(jnp.exp(logs))
    scales = jnp.where(prior > LOG_ZERO, jax.lax.rsqrt(chances + _RAREST), 0)
    figures, pull_back = jax.vjp(lambda logs: _figures(logs, prior, law, tail, target), logs)
    return *figures, chances, scales, *(jax.vmap(pull_back)(jnp.eye(2))[0] * scales)


@jax.jit
def _round(logs: Array, prior: Array, scales: Array, law: Law, tail: Exceedance, numbers: Array) -> Array:
    target, multiplier, penalty, tolerance = numbers

    def lagrangian(step: Array) -> Array:
        divergence, gap = _figures(logs + scales * step, prior, law, tail, target)
        return divergence - multiplier * gap + penalty * gap**2 / 2

    # Its status is not needed: the next survey judges the conditions of the whole problem.
    found = minimize(
        lagrangian, jnp.zeros_like(logs), tolerance=tolerance, max_steps=_STEPS_A_ROUND, newton_steps=0
    )
    return jax.nn.log_softmax(logs + scales * found.position)
