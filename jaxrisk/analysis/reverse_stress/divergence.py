"""The reverse stress test as a problem for `nearest`, over the logits of the rows:

distance = KL(rows),    gap = log(P(total > x) / target)
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrisk.aggregation import Exceedance
from jaxrisk.analysis.constrained_minimum import Problem, nearest
from jaxrisk.analysis.coordinates import logits_of
from jaxrisk.analysis.reverse_stress.probability_rows import JointLaw
from jaxrisk.numerics.logspace import LOG_ZERO
from jaxrisk.numerics.programs import Program

_RARE = 1e-5  # A rarer entry hardly shows in the divergence, so `settled` places it.
_LOG_TOLERANCE = 1e-5  # Probabilities are then settled to five digits.
# Rarer entries are scaled as if they had this probability, which keeps a step in their logits finite.
_RAREST = 1e-14
# The round-off in a probability from the grid, with room to spare.
_ROUND_OFF = 1e-13

_occurrences = Program(JointLaw.occurrences, work="light")


class Stressed(NamedTuple):
    """A local optimum, unless it has not `converged`."""

    matrix: np.ndarray
    divergence: float
    converged: bool


def nearest_rows(
    original: np.ndarray, start: np.ndarray, law: JointLaw, tail: Exceedance, target: float
) -> Stressed:
    """The rows nearest to the `original` at which the `tail` has the probability `target`."""
    problem = _Divergence(logits_of(original), law, tail, np.float64(target))
    found = nearest(problem, logits_of(start), least_gap=max(1e-9, 10 * _ROUND_OFF / target))
    return Stressed(np.exp(found.position), found.distance, found.converged)


class _Divergence(Problem):
    prior: np.ndarray
    law: JointLaw
    tail: Exceedance
    target: np.float64

    def figures(self, position: Array) -> Array:
        logs = self.tidied(position)
        matrix = jnp.exp(logs)
        divergence = self.law.expectation(matrix, jnp.where(self.prior > LOG_ZERO, logs - self.prior, 0))
        beyond = jnp.maximum(self.tail.probability(self.law.at(matrix)), 1e-300)
        return jnp.stack([divergence, jnp.log(beyond / self.target)])

    def scales(self, position: Array) -> Array:
        chances = self.law.occurrences(jnp.exp(position))
        return jnp.where(self.prior > LOG_ZERO, jax.lax.rsqrt(chances + _RAREST), 0)

    def tidied(self, position: Array) -> Array:
        return jax.nn.log_softmax(position)

    def settled(self, position: np.ndarray, residual: np.ndarray) -> np.ndarray | None:
        """Rare entries hardly show in the objective, so a search leaves them anywhere.

        Given the other rows, a row's terms are entropy plus a linear part, and this one step minimises them.
        """
        chances = np.asarray(_occurrences(self.law, np.exp(position)))
        curvatures = np.where(self.prior > LOG_ZERO, chances / np.sqrt(chances + _RAREST), 0)
        rare = (curvatures > 0) & (chances < _RARE)
        logs = position - np.where(rare, residual / np.where(rare, curvatures, 1), 0)
        logs = scipy.special.log_softmax(
            np.where(chances.any(axis=1, keepdims=True), logs, self.prior), axis=1
        )
        return logs if np.abs(logs - position).max() > _LOG_TOLERANCE else None
