"""The tails of many fits at once: of one loss exactly, and of a period's total roughly."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrisk.estimation.averaging.weighted_sums import WeightedFits
from jaxrisk.estimation.severity.families import Family
from jaxrisk.estimation.severity.likelihood import log_exceedance
from jaxrisk.numerics.programs import program

_BATCH = 512  # Fits in one call, so that one program serves any number of them.
_NODES = 48  # Of the quadrature of a limited mean: several to each decade of the amounts.
# A loss that is expected less often than this in a period is a large one.
_RARE = 0.1


@program(0)
def _survivals(family: Family, positions: Array, amounts: Array, floor: Array, threshold: Array) -> Array:
    def survival(position: Array, x: Array) -> Array:
        tails = log_exceedance(family.distribution(position, 1.0, floor), jnp.stack([x, threshold]))
        return jnp.exp(jnp.minimum(tails[0] - tails[1], 0))

    return jax.vmap(survival)(positions, amounts)


class FittedTails(NamedTuple):
    """Weighted fits of one family, as laws of a loss above `threshold`. Amounts are divided by the unit."""

    family: Family
    fitted: WeightedFits
    floor: float
    threshold: float
    merged: bool

    def survival(self, x: Any) -> np.ndarray:
        """P(loss > x) under each fit."""
        size = len(self.fitted.weights)
        x, ends = np.broadcast_to(x, size).astype(float), np.array([self.floor, self.threshold])
        batches = np.minimum(np.arange(-(-size // _BATCH) * _BATCH), size - 1).reshape(-1, _BATCH)
        parts = [_survivals(self.family, self.fitted.positions[rows], x[rows], *ends) for rows in batches]
        return np.concatenate(parts)[:size]


def crossing(falling: Callable[[float], float], probability: float, rtol: float) -> float:
    """The positive x at which a falling function has this value: 0 or infinity if there is none."""

    def gap(log_x: float) -> float:
        return math.log(max(falling(math.exp(log_x)), 1e-300) / probability)

    sign = 1 if gap(0.0) > 0 else -1
    near, far = 0.0, 2.0 * sign
    while sign * gap(far) > 0:
        if abs(far) > 500:
            return math.inf if sign > 0 else 0.0
        near, far = far, 2 * far
    return math.exp(scipy.optimize.brentq(gap, near, far, xtol=rtol))


def severity_quantile(groups: Sequence[FittedTails], tail: float, rtol: float = 1e-12) -> float:
    """The amount that one loss exceeds with probability `tail`, under the mixture of all the fits."""
    return crossing(lambda x: sum(group.fitted.weights @ group.survival(x) for group in groups), tail, rtol)


def usual_cap(groups: Sequence[FittedTails], mean: float, level: float) -> float:
    """The `cap` of `rough_total`: the one loss that is as rare as the level, if `mean` are expected."""
    return min(severity_quantile(groups, (1 - level) / max(mean, 2 * (1 - level)), 1e-2), 1e100)


def rough_total(
    models: FittedTails, cap: float, mean: float, variance: float
) -> Callable[[float], np.ndarray]:
    """Roughly P(total > x) under each fit, given the count's mean and variance. It only guides a choice.

    The total passes x by one large loss on top of the rest, or by the normal sum of the usual losses.
    None above `cap` is usual.
    """
    # Gauss quadrature in the log of the excess. With many losses, a small error in the mean moves the tail.
    high = max(cap - models.threshold, 1e-9)
    low = 1e-4 * min(high, 1)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    excesses = low * (high / low) ** ((nodes + 1) / 2)
    points, widths = models.threshold + excesses, weights * excesses * math.log(high / low) / 2
    survivals = np.array([models.survival(x) for x in points])
    usual = 1 / (1 + (_RARE / np.maximum(mean * survivals, 1e-100)) ** 2)
    limit = models.threshold + widths @ usual
    first = models.threshold + low + widths @ (usual * survivals)
    second = (models.threshold + low) ** 2 + (2 * points * widths) @ (usual * survivals)
    body = mean * first
    sd = np.sqrt(np.maximum(mean * second + (variance - mean) * first**2, 1e-6 * body**2))

    def exceedance(x: float) -> np.ndarray:
        gaps = (np.maximum(x - body + side * sd, limit + 1e-300) for side in (-1, 1))
        large = sum(-np.expm1(-mean * models.survival(gap)) for gap in gaps) / 2
        return large + (1 - large) * scipy.special.ndtr((body - x) / sd)

    return exceedance
