"""How far the probabilities of causes can move the value at risk.

P(total > x) is linear in each cause's table, so it is at its most and least where every row is certain of
one state. Finding those states is hard in general. Here causes take their best states given the others'
until none gains, from several starts.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxrisk.aggregation import Exceedance, exceedance
from jaxrisk.analysis.reverse_stress.probability_rows import JointLaw, ProbabilityRows
from jaxrisk.numerics.programs import program

# The states not chosen keep this probability in the search, so that the rows under them are chosen too.
_TRACE = 1e-9
# The tolerance of a grid that only steers a search. Error estimates err high, so it often suffices.
ROUGH_RTOL = 1e-4
_RANDOM_STARTS = 6  # An ascent may end at a local best, and takes only a few gradients.
_ROUND_OFF = 1e-12  # A smaller gain in probability may be the grid's noise.
_MOST_STEPS, _MOST_MOVES = 200, 20  # These only end a search that would never settle.


def extreme(
    rows: ProbabilityRows,
    law: JointLaw,
    value_at_risk: Callable[[np.ndarray], float],
    present: float,
    goal: float,
) -> tuple[np.ndarray, float]:
    """Rows that take the value at risk from `present` past `goal`, or else as far as they can; and its value.

    Each move makes the probability beyond the figure so far as large, or as small, as it can. At the goal
    itself that probability might be lost in round-off.
    """
    sign, matrix, reached = np.sign(goal - present), rows.original, present
    for _ in range(_MOST_MOVES):
        tail = exceedance(law.network, reached, inclusive=sign < 0, rtol=ROUGH_RTOL)
        candidate = _best_corner(rows, law, tail, sign)
        value = value_at_risk(candidate)
        if sign * (value - reached) <= 0:
            break
        matrix, reached = candidate, value
        if sign * (reached - goal) > 0:
            break
    return matrix, reached


@program()
def _with_slopes(matrix: Array, law: JointLaw, tail: Exceedance) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda matrix: tail.probability(law.at(matrix)))(matrix)


def _best_corner(rows: ProbabilityRows, law: JointLaw, tail: Exceedance, sign: float) -> np.ndarray:
    possible, owners = rows.original > 0, np.unique([name for name, _ in rows.keys], return_inverse=True)[1]

    def corner(scores: np.ndarray) -> np.ndarray:
        return np.eye(possible.shape[1])[np.where(possible, scores, -np.inf).argmax(axis=1)]

    def evaluate(matrix: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = _with_slopes((1 - _TRACE) * matrix + _TRACE * rows.even, law, tail)
        return sign * float(value), sign * np.asarray(slopes)

    def climb(matrix: np.ndarray) -> tuple[float, np.ndarray]:
        (value, slopes), idle = evaluate(matrix), 0
        for _ in range(_MOST_STEPS):
            changed = corner(slopes)
            found = evaluate(changed)
            if found[0] <= value + _ROUND_OFF:  # Causes may undo each other, but one alone gains for certain.
                gains = np.bincount(owners, (slopes * (changed - matrix)).sum(axis=1))
                if gains.max() > _ROUND_OFF:
                    changed = np.where((owners == gains.argmax())[:, None], changed, matrix)
                    found = evaluate(changed)
            # A step that gains nothing may still set the rows under a state that the next one chooses.
            idle = idle + 1 if found[0] <= value + _ROUND_OFF else 0
            if found[0] >= value - _ROUND_OFF:
                matrix, (value, slopes) = changed, found
            if idle == 2:
                break
        return value, matrix

    random = np.random.default_rng(0).random((_RANDOM_STARTS, *possible.shape))
    return max(map(climb, [rows.original, rows.even, *map(corner, random)]), key=lambda found: found[0])[1]


def crossing(
    rows: ProbabilityRows, law: JointLaw, tail: Exceedance, corner: np.ndarray, target: float
) -> np.ndarray:
    """The rows between the original ones and a corner at which the probability beyond is near the target."""

    def between(log_odds: float) -> np.ndarray:
        return (rows.original + np.exp(log_odds) * corner) / (1 + np.exp(log_odds))

    def is_above(matrix: np.ndarray) -> bool:
        return bool(_with_slopes(matrix, law, tail)[0] > target)

    near, far, at_first = -30.0, 20.0, is_above(rows.original)
    for _ in range(14):
        middle = (near + far) / 2
        near, far = (middle, far) if is_above(between(middle)) == at_first else (near, middle)
    return between(far)
