"""How far the probabilities of causes can move the value at risk.

P(total > x) is linear in each cause's table, so it is at its most and least where every row is certain of
one state. Finding those states is hard in general. Here each cause in turn takes its best states until
none gains, from several starts.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxrisk.aggregation.exceedance import Exceedance, exceedance
from jaxrisk.analysis.rows import Law, Rows

# The states not chosen keep this probability in the search, so that the rows under them are chosen too.
_TRACE = 1e-9
# Of a grid that only steers a search. Error estimates err high, so this one often serves to the end.
ROUGH_RTOL = 1e-4
_RANDOM_STARTS = 6
_MOST_SWEEPS = 20
_MOST_MOVES = 20


def extreme(
    rows: Rows,
    law: Law,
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


@jax.jit
def _with_slopes(matrix: Array, law: Law, tail: Exceedance) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda matrix: tail.probability(law.at(matrix)))(matrix)


def _best_corner(rows: Rows, law: Law, tail: Exceedance, sign: float) -> np.ndarray:
    possible, names = rows.original > 0, np.array([name for name, _ in rows.keys])

    def corner(scores: np.ndarray) -> np.ndarray:
        return np.eye(possible.shape[1])[np.where(possible, scores, -np.inf).argmax(axis=1)]

    def evaluate(matrix: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = _with_slopes((1 - _TRACE) * matrix + _TRACE * rows.even, law, tail)
        return sign * float(value), sign * np.asarray(slopes)

    def climb(matrix: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = evaluate(matrix)
        for sweep in range(_MOST_SWEEPS):
            before = value
            for name in dict.fromkeys(names[::-1]):
                changed = np.where((names == name)[:, None], corner(slopes), matrix)
                if (changed != matrix).any():
                    matrix, (value, slopes) = changed, evaluate(changed)
            if sweep and value <= before + 1e-12:  # Round-off alone may change rows for ever.
                break
        return value, matrix

    random = np.random.default_rng(0).random((_RANDOM_STARTS, *possible.shape))
    return max(map(climb, [rows.original, rows.even, *map(corner, random)]), key=lambda found: found[0])[1]


def crossing(rows: Rows, law: Law, tail: Exceedance, corner: np.ndarray, target: float) -> np.ndarray:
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
