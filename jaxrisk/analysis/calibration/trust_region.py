"""Trust-region Newton and Gauss-Newton searches, over figures too dear to compile into an optimiser's loop.

One compiled program gives the figures and their Jacobian at a position. Each step is found on a local model
made from those, and is kept only if the true figures bear it out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.analysis.constrained_minimum import Problem, nearest

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, ...]]

# A derivative in a coordinate that is smaller than this is the grid's round-off.
NO_EFFECT = 1e-8
# A singular value of the Jacobian below this share of the largest is round-off too.
_LEAST_SHARE = 1e-6
_LONGEST_STEP = 3.0  # Coordinates are logs, so a step changes a parameter by a factor of 20 at most.
_SHORTEST_STEP = 1e-7  # A shorter one changes the figures by less than their error.
_MOST_STEPS, _MOST_MOVES = 200, 50  # These only end a search that would never settle.
_PULLS = (0.1, 0.01)  # The weights of the ridge penalty in `restrained`, beside gaps of order 1.
_RANDOM_STARTS = 2  # Each is a whole search, which statements that conflict always pay for.
_MET = 1e-12  # The cost of gaps of 1e-6, which no other start need improve on.


class Point(NamedTuple):
    """A position with its terms and their Jacobian, and the cost to be minimised with its gradient."""

    position: np.ndarray
    terms: np.ndarray
    jacobian: np.ndarray
    cost: float
    gradient: np.ndarray

    @property
    def is_finite(self) -> bool:
        """Whether the model has figures here."""
        return bool(np.isfinite(self.cost) and np.isfinite(self.jacobian).all())


def squares(evaluate: Evaluate, position: np.ndarray) -> Point:
    """The point whose cost is half the sum of the squared gaps."""
    gaps, jacobian = evaluate(position)
    with np.errstate(invalid="ignore", over="ignore"):
        return Point(position, gaps, jacobian, float(gaps @ gaps / 2), gaps @ jacobian)


def descend(
    visit: Callable[[np.ndarray], Point],
    hessian: Callable[[Point], np.ndarray],
    point: Point,
    negligible: Callable[[float], float],
) -> tuple[Point, bool]:
    """Newton steps in a trust region, and whether they settled. Flat directions are left alone.

    It ends once a step promises a fall that is `negligible` at that cost.
    """
    reach, is_new = 1.0, True
    for _ in range(_MOST_STEPS):
        if is_new:
            curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian(point)))
            curvatures = np.abs(curvatures)
            kept = curvatures > max(_LEAST_SHARE**2 * curvatures.max(), NO_EFFECT**2)
            curvatures, axes = curvatures[kept], axes[:, kept]
            slopes = point.gradient @ axes
        damping = 0.0
        while np.linalg.norm(step := -slopes / (curvatures + damping)) > reach:
            damping = 1.5 * damping or curvatures.min() / 4
        promised = -step @ (slopes + curvatures * step / 2)
        if promised <= negligible(point.cost):
            return point, True
        trial = visit(point.position + axes @ step)
        gain = (point.cost - trial.cost) / promised if trial.is_finite else -1
        if is_new := gain > 0:
            point = trial
        reach = min(2 * reach, _LONGEST_STEP) if gain > 0.25 else float(np.linalg.norm(step)) / 4
        if reach < _SHORTEST_STEP:  # Noise stops a search near an optimum, and a wall stops it elsewhere.
            return point, trial.is_finite
    return point, False


def least_squares(evaluate: Evaluate, point: Point, rtol: float = 1e-12) -> tuple[Point, bool]:
    """The least sum of squared gaps, by Gauss-Newton steps."""
    return descend(
        lambda position: squares(evaluate, position),
        lambda point: point.jacobian.T @ point.jacobian,
        point,
        lambda cost: rtol * cost + 1e-20,
    )


def restrained(evaluate: Evaluate, position: np.ndarray, free: Any = True) -> np.ndarray:
    """A rough fit, under a pull toward the start that is let go by stages.

    A large gap drives every parameter at first. Without the pull, a probability would stay where that left
    it, so near 0 or 1 that it has no derivative.
    """
    for pull in _PULLS:

        def pulled(position: np.ndarray, pull: float = pull) -> tuple[np.ndarray, np.ndarray]:
            gaps, jacobian = evaluate(position)
            return np.r_[gaps, pull * position], np.vstack([jacobian * free, pull * np.eye(len(position))])

        point = squares(pulled, position)
        position = least_squares(pulled, point, 1e-5)[0].position if point.is_finite else position
    return position


def best_fit(evaluate: Evaluate, start: np.ndarray, ranks: np.ndarray) -> Point:
    """The least squares from the start, and from a few other places before a miss is put down to the gaps.

    Some tries hold back the coordinates of higher rank at first, which puts right a mere change of unit.
    """

    def fitted(position: np.ndarray) -> Point:
        point = squares(evaluate, restrained(evaluate, position))
        return least_squares(evaluate, point)[0] if point.is_finite else point._replace(cost=np.inf)

    best, random = fitted(start), np.random.default_rng(0)
    for rank in [*np.unique(ranks)[:-1], *[None] * _RANDOM_STARTS]:
        if best.cost <= _MET:
            break
        if rank is None:
            other = fitted(np.where(ranks > 0, start, best.position) + random.normal(size=len(start)))
        else:
            other = fitted(restrained(evaluate, start, ranks <= rank))
        best = other if other.cost < 0.999 * best.cost else best
    return best


def independent(jacobian: np.ndarray) -> np.ndarray:
    """Sums of the gaps whose gradients are orthonormal: as many as the statements fix directions."""
    left, sizes, _ = np.linalg.svd(jacobian, full_matrices=False)
    kept = sizes > max(_LEAST_SHARE * sizes[0], NO_EFFECT)
    return (left[:, kept] / sizes[kept]).T


class _Local(Problem):
    """The distance from the start, with the change in the gaps to second order about a centre."""

    centre: Any
    jacobian: Any
    curvatures: Any

    def figures(self, position: Array) -> Array:
        step = position - self.centre
        return jnp.append(position @ position / 2, (self.jacobian + self.curvatures @ step / 2) @ step)


def toward_start(evaluate: Evaluate, point: Point) -> tuple[Point, bool]:
    """The point nearest to the start that fits as well as this one, and whether it was reached."""
    reach, curvatures = 1.0, np.zeros((*point.jacobian.shape, len(point.position)))
    for _ in range(_MOST_MOVES):
        sums, here = independent(point.jacobian), point.position
        fixed = sums @ point.jacobian
        if np.linalg.norm(here - here @ fixed.T @ fixed) < 1e-6 or not len(sums):
            return point, True
        found = nearest(_Local(here, fixed, np.tensordot(sums, curvatures, 1)), here)
        if not found.converged or found.distance > here @ here / 2:
            if not curvatures.any():
                break
            curvatures = np.zeros_like(curvatures)
            continue
        length = float(np.linalg.norm(found.position - here))
        trial = squares(evaluate, here + (found.position - here) * reach / max(length, reach))
        if trial.is_finite:
            curvatures = _updated(curvatures, trial.position - here, trial.jacobian - point.jacobian)
            trial = least_squares(evaluate, trial)[0]
        fits = trial.is_finite and trial.cost <= point.cost * (1 + 1e-8) + 1e-15
        if fits and trial.position @ trial.position < here @ here:
            point, reach = trial, min(2 * reach, _LONGEST_STEP)
        elif (reach := min(reach, length) / 4) < 1e-4:  # The distance then changes by less than its noise.
            return point, True
    return point, False


def _updated(curvatures: np.ndarray, step: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Each gap's Hessian after Powell's symmetric update, from the change in its gradient over a step."""
    errors, along = changes - curvatures @ step, step / (step @ step)
    outer = errors[:, :, None] * along
    return curvatures + outer + outer.swapaxes(1, 2) - (errors @ step)[:, None, None] * np.outer(along, along)
