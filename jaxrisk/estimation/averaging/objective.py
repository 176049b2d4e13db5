"""What one subset's fit maximises: its log-likelihood, less a penalty that is 0 for any plausible fit."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.estimation.severity.families import Family
from jaxrisk.estimation.severity.likelihood import log_exceedance, log_likelihoods
from jaxrisk.numerics import gamma, normal
from jaxrisk.numerics.elementary import at_least, at_most
from jaxrisk.numerics.newton import Position

# The penalty begins where a fit says that fewer than this share of all losses reach the threshold.
LEAST_RECORDED = 1e-6


class CommonData(NamedTuple):
    """What all subsets have in common. Amounts and thresholds are divided by the unit."""

    amounts: Any  # None for a family with sufficient statistics.
    thresholds: Any  # The distinct positive ones.
    guarded: Any  # 1 at the threshold that the penalty looks at, else 0.
    floor: Any
    unit: Any


class SubsetData(NamedTuple):
    """The losses of one fit."""

    totals: Any  # Of `families.powers`.
    counts: Any  # At each threshold.
    weights: Any  # 1 for each loss that is in the fit; None for a family with sufficient statistics.


def _gaussian(count: Array, first: Array, second: Array, mean: Array, sd: Array) -> Array:
    squares = second - 2 * mean * first + count * mean**2
    return -squares / (2 * sd**2) - count * (jnp.log(sd) + normal.LOG_ROOT_TWO_PI)


def _gamma(law: Any, totals: Any) -> Array:
    constant = gamma.log_kernel(law.shape, jnp.ones(()), jnp.zeros(())) + 1 - law.shape * jnp.log(law.scale)
    return totals[0] * constant + (law.shape - 1) * totals[1] - totals[3] / law.scale


def _inverse_gaussian(law: Any, totals: Any) -> Array:
    squares = totals[3] / law.mean**2 - 2 * totals[0] / law.mean + totals[5]
    constant = jnp.log(law.shape) / 2 - normal.LOG_ROOT_TWO_PI
    return totals[0] * constant - 1.5 * totals[1] - law.shape * squares / 2


# The sum of log densities, from the totals of `powers` alone.
SUFFICIENT: dict[str, Callable[[Any, Any], Array]] = {
    "lognormal": lambda law, t: _gaussian(t[0], t[1], t[2], law.mu, law.sigma) - t[1],
    "normal": lambda law, t: _gaussian(t[0], t[3], t[4], law.mean, law.sd),
    "exponential": lambda law, t: -t[3] / law.mean - t[0] * jnp.log(law.mean),
    "pareto": lambda law, t: (
        t[0] * (jnp.log(law.shape) + law.shape * jnp.log(law.scale)) - (law.shape + 1) * t[1]
    ),
    "gamma": _gamma,
    "inverse_gaussian": _inverse_gaussian,
}

# How far, in logs, a shape has gone toward a limit that a fit can run to even without a threshold.
_SHAPE_EXCESS: dict[str, Callable[[Any], Array]] = {
    "generalized_pareto": lambda law: math.log(0.25) - jnp.log1p(law.shape),
    "burr": lambda law: jnp.abs(jnp.log(law.tail_shape)) - math.log(100),
}
# Likewise above a threshold, where round-off would hide the slope before `LEAST_RECORDED` is reached.
_TRUNCATED_SHAPE_EXCESS: dict[str, Callable[[Any], Array]] = {
    "gamma": lambda law: math.log(1e-3) - jnp.log(law.shape),
    "inverse_gaussian": lambda law: jnp.log(law.mean / law.shape) - math.log(1e4),
}


@jax.custom_jvp
def _log_normal_tail(z: Array) -> Array:
    """log P(Z > z) to round-off in absolute terms, which is all that a sum needs, and far quicker."""
    far = at_least(z, 30.0)
    w = 1 / far**2
    series = (1 - w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w * (1 - 9 * w))))) / far
    tail = jnp.log(jnp.where(z < 30, normal.survival(at_most(z, 30.0)), series))
    return tail + jnp.where(z < 30, 0, normal.log_density(z))


_log_normal_tail.defjvps(lambda dz, value, z: -dz * jnp.exp(normal.log_density(z) - value))


def _log_recorded(law: Any, threshold: Array) -> Array:
    if law.family == "lognormal":
        return _log_normal_tail((jnp.log(threshold) - law.mu) / law.sigma)
    if law.family == "normal":
        return _log_normal_tail((threshold - law.mean) / law.sd)
    return log_exceedance(law, threshold)


def evaluate(
    family: Family, shared: CommonData, chosen: SubsetData, position: Position
) -> tuple[Array, Array]:
    """The log-likelihood and the penalty, which is the cube of each excess over its bound, in logs.

    The bounds are on pure numbers, so the penalty does not depend on the currency unit.
    """
    law = family.distribution(position, 1.0, shared.floor)
    if family.name in SUFFICIENT:
        total = SUFFICIENT[family.name](law, chosen.totals)
    else:
        total = jnp.sum(chosen.weights * log_likelihoods(law, shared.amounts))
    excesses = [_SHAPE_EXCESS[family.name](law)] if family.name in _SHAPE_EXCESS else []
    size = len(shared.thresholds)
    if size:
        # Two scalars compile to quicker code than a pair does, where the formula is short.
        apart = size <= 2 and family.name in ("lognormal", "normal")
        parts: list[Any] = list(range(size)) if apart else [slice(None)]
        tails = [(part, _log_recorded(law, shared.thresholds[part])) for part in parts]
        total -= sum(jnp.sum(chosen.counts[part] * tail) for part, tail in tails)
        recorded = sum(jnp.sum(shared.guarded[part] * tail) for part, tail in tails)
        excesses.append(math.log(LEAST_RECORDED) - jnp.asarray(recorded))
        if family.name in _TRUNCATED_SHAPE_EXCESS:
            excesses.append(jnp.sum(shared.guarded) * _TRUNCATED_SHAPE_EXCESS[family.name](law))
    return total, sum((jnp.where(excess > 0, excess, 0) ** 3 for excess in excesses), jnp.zeros(()))
