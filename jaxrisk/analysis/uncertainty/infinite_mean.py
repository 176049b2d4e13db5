"""Tails that have a mean at the estimates, but none within their confidence region.

Expected shortfall has a pole there, of which a gradient knows nothing.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrisk.analysis.sensitivity import severities
from jaxrisk.analysis.uncertainty.delta import Linearisation, by_path
from jaxrisk.analysis.uncertainty.problem import IntervalProblem
from jaxrisk.distributions.continuous import Continuous
from jaxrisk.model import linked_causes, resolve
from jaxrisk.model.walk import nodes
from jaxrisk.numerics.programs import program


def chances_of_no_mean(problem: IntervalProblem, linear: Linearisation) -> Iterator[tuple[str, float]]:
    """For each severity with an estimated power tail: its path, and the chance that it has no mean.

    The reciprocal of the tail's index, such as a generalized Pareto's shape, is taken as normal.
    """
    covariance = problem.covariance
    # A severity that `given` or `do` rules out moves no figure, nor does that of a rival model.
    moves = (linear.gradients != 0).any(axis=(1, 2))
    for path, severity in severities(problem.portfolio):
        own = np.array([name.startswith(f"{path}.") for name in covariance.paths])
        weight = linear.weights @ moves[:, own].any(axis=1)
        if weight == 0 or not any(map(_has_power_tail, nodes(severity))):
            continue
        value, gradient = jax.device_get(_heaviness(severity))
        slopes = by_path(severity, gradient, covariance.paths, f"{path}.")
        error = math.sqrt(max(slopes @ covariance.matrix @ slopes, 0))
        if error > 0 and value < 1:
            yield path, float(weight * scipy.special.ndtr((value - 1) / error))


def _has_power_tail(entry: tuple[Any, Any]) -> bool:
    kind = type(entry[1])
    return issubclass(kind, Continuous) and kind._tail_index is not Continuous._tail_index


@program(work="light")
@jax.value_and_grad
def _heaviness(severity: Any) -> Array:
    """The largest reciprocal of a tail index among the unbounded pieces, with any causes at 0."""
    pieces = resolve(severity, dict.fromkeys(linked_causes(severity), 0.0))._parts().pieces
    indices = [piece.base._tail_index() for piece in pieces if piece.upper is None]
    return jnp.max(jnp.stack([jnp.zeros(()), *(1 / index for index in indices if index is not None)]))
