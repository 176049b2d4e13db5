"""The nearest point at which some gaps are 0: the solver that `calibrate` and `stress` share.

By Hestenes and Powell's method of multipliers (the augmented Lagrangian), each round minimises

    distance - multipliers . gaps + gaps . penalty . gaps / 2

and then lowers the multipliers by penalty . gaps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.optimize import minimize
from jaxrisk.numerics.programs import program
from jaxrisk.numerics.pytree import Node

# The penalty's curvature over the distance's. Each round cuts the gaps by about this factor.
_STIFFNESS = 100.0
_MOST_ROUNDS = 40  # Five would do, were the problem quadratic.
_STEPS_A_ROUND = 60  # The scales go stale as the position moves, and each round renews them.


class Problem(Node):
    """A distance and gaps, both cheap enough to compile into an optimiser's loop."""

    def figures(self, position: Array) -> Array:
        """The distance, then the gaps, whose gradients must be independent."""
        raise NotImplementedError

    def scales(self, position: Array) -> Array:
        """For each entry, the step in whose units the distance has a curvature near 1."""
        return jnp.ones_like(position)

    def tidied(self, position: Array) -> Array:
        """The position in its standard form, where several mean the same."""
        return position

    def settled(self, position: np.ndarray, residual: np.ndarray) -> np.ndarray | None:
        """A better position from which to go on, if an optimum leaves entries that hardly count adrift."""
        return None


class Nearest(NamedTuple):
    """A local optimum, unless it has not `converged`."""

    position: np.ndarray
    distance: float
    converged: bool


def nearest(problem: Problem, start: np.ndarray, least_gap: float = 1e-9) -> Nearest:
    """The position of least distance at which every gap is within `least_gap` of 0."""
    position, found = start, Nearest(start, np.inf, False)
    multipliers: Any = None
    penalty = np.zeros((0, 0))
    for _ in range(_MOST_ROUNDS):
        figures, scales, slopes = map(np.asarray, _survey(problem, position))
        if not np.isfinite(figures.sum() + np.sum(slopes**2)):
            break
        distance, gaps = max(float(figures[0]), 0.0), figures[1:]
        cost, gains = slopes[0].ravel(), slopes[1:].reshape(len(gaps), -1)
        steepness, axes = np.linalg.eigh(gains @ gains.T)
        if not steepness[0] > 0:
            break
        # At the optimum the distance's gradient is a sum of the gaps', with the multipliers for weights.
        ratios = axes @ (gains @ cost @ axes / steepness)
        residual = cost - ratios @ gains
        tolerance = 1e-7 * np.sqrt(distance) + least_gap * (np.linalg.norm(ratios @ gains) + 1e-3)
        if np.abs(gaps).max() <= least_gap and np.abs(residual).max() <= tolerance:
            found = Nearest(position, distance, True)
            better = problem.settled(position, residual.reshape(position.shape))
            if better is None:
                break
            position, multipliers = better, None
            continue
        multipliers = ratios if multipliers is None else multipliers - penalty @ gaps
        stiffness = _STIFFNESS * np.maximum(1 / steepness, np.abs(multipliers @ axes) / 10)
        penalty = (axes * stiffness) @ axes.T
        inner = min(tolerance, least_gap * np.min(stiffness * np.sqrt(steepness))) / 10
        position = np.asarray(_round(problem, position, scales, multipliers, penalty, np.float64(inner)))
    return found


@program()
def _survey(problem: Problem, position: Array) -> tuple[Array, Array, Array]:
    """The figures, the scales, and the figures' scaled gradients."""
    scales = problem.scales(position)
    figures, pull_back = jax.vjp(problem.figures, position)
    return figures, scales, jax.vmap(pull_back)(jnp.eye(len(figures)))[0] * scales


@program()
def _round(
    problem: Problem, position: Array, scales: Array, multipliers: Array, penalty: Array, tolerance: Array
) -> Array:
    def lagrangian(step: Array) -> Array:
        figures = problem.figures(position + scales * step)
        return figures[0] + (penalty @ figures[1:] / 2 - multipliers) @ figures[1:]

    # Its status is not needed: the next survey judges the conditions of the whole problem.
    found = minimize(
        lagrangian, jnp.zeros_like(position), tolerance=tolerance, max_steps=_STEPS_A_ROUND, newton_steps=0
    )
    return problem.tidied(position + scales * found.position)
