"""Severities from stated quantiles, by least squares in the logs of the amounts.

With as many quantiles as parameters the misses are 0, if the family can meet them at all. Levenberg and
Marquardt's steps are taken for all rows at once. Only one quantile and its gradient are compiled.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions import Severity, Truncated
from jaxrisk.distributions.window import Window
from jaxrisk.estimation.severity.families import FITTABLE, Family, Moments
from jaxrisk.estimation.severity.likelihood import is_cut
from jaxrisk.numerics.kernels import rowwise

# A fit to losses takes a Pareto's scale from their threshold. Here it is free.
_PARETO = dataclasses.replace(
    FITTABLE["pareto"],
    parameters=("shape", "scale"),
    decode=lambda p, unit: (jnp.exp(p[0]), unit * jnp.exp(p[1])),
    encode=lambda v, unit: (jnp.log(v[0]), jnp.log(v[1] / unit)),
    guess=lambda data: (-jnp.log(data.log_sd), data.log_mean - data.log_sd),
    anchor=None,
)
# The normal is left out, since skewed quantiles would give it gains.
MATCHABLE: dict[str, Family] = {name: f for name, f in FITTABLE.items() if name != "normal"} | {
    "pareto": _PARETO
}

# A skewed g-and-h is near its lognormal only if log h is lower by so much, so it is started there too.
_LIGHTER_STARTS = (3.0, 9.0)
_MOST_STEPS = 400
# A longer step could land on a plateau, from which there is no way back.
_LONGEST_STEP = 1.0
# A search ends when its squared misses are round-off, or when so many steps in a row gain next to nothing.
_ROUND_OFF, _LEAST_GAIN, _PATIENCE = 1e-29, 1e-12, 12


def match_quantiles(name: str, levels: np.ndarray, amounts: np.ndarray) -> list[Severity]:
    """A severity for each row of amounts. Both the levels and each row must rise, and be above 0."""
    from scipy.special import ndtri

    logs, scores = np.log(amounts), ndtri(levels)
    # Each row starts from its lognormal, which is a straight line, and takes that one's median as its unit.
    centred = scores - scores.mean()
    spreads = logs @ centred / (centred @ centred) if len(levels) > 1 else np.ones(len(logs))
    log_units = logs.mean(axis=1) - spreads * scores.mean()
    starts = np.asarray(rowwise(_start, (name,), (spreads,)))
    tries = [starts, *(starts - [0, 0, 0, drop] for drop in _LIGHTER_STARTS if name == "g_and_h")]
    ends, costs = zip(*(_descend(name, one, levels, logs - log_units[:, None]) for one in tries), strict=True)
    positions = np.array(ends)[np.argmin(costs, axis=0), np.arange(len(logs))]
    rows = rowwise(_values, (name,), (positions, np.exp(log_units)))
    laws = [MATCHABLE[name].with_values(values, np.float64(0)) for values in rows]
    return [Truncated.unchecked(base=law, lower=np.float64(0)) if is_cut(law, 0) else law for law in laws]


def _descend(
    name: str, positions: np.ndarray, levels: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    def expansion(at: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pairs = at.repeat(len(levels), axis=0), np.tile(levels, len(at))
        slopes, logs = rowwise(_log_quantile, (name,), pairs)
        misses, slopes = logs.reshape(targets.shape) - targets, slopes.reshape(*targets.shape, -1).copy()
        sound = np.isfinite(misses).all(axis=1) & (np.abs(slopes) < 1e100).all(axis=(1, 2))
        misses[~sound], slopes[~sound] = 0, 0
        return np.where(sound, (misses**2).sum(axis=1), np.inf), misses, slopes

    positions = np.array(positions)
    costs, misses, slopes = expansion(positions, targets)
    damping, idle = np.full(len(positions), 1e-3), np.zeros(len(positions), int)
    for _ in range(_MOST_STEPS):
        if not len(rows := np.flatnonzero((costs > _ROUND_OFF) & (idle < _PATIENCE))):
            break
        left, sizes, right = np.linalg.svd(slopes[rows], full_matrices=False)
        along = np.einsum("rqk,rq->rk", left, misses[rows]) * sizes / (sizes**2 + damping[rows, None])
        steps = np.einsum("rk,rkp->rp", along, right)
        trials = positions[rows] - steps / np.maximum(
            np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1
        )
        new = expansion(trials, targets[rows])
        better = new[0] < costs[rows]
        idle[rows] = np.where(new[0] < costs[rows] * (1 - _LEAST_GAIN), 0, idle[rows] + 1)
        damping[rows] = np.where(better, np.maximum(damping[rows] / 10, 1e-14), damping[rows] * 10)
        for kept, trial in zip((positions, costs, misses, slopes), (trials, *new), strict=True):
            kept[rows[better]] = trial[better]
    return positions, costs


def _start(name: str, spread: Array) -> Array:
    """The lognormal's own mean and sd would start a light-tailed family where its quantiles underflow."""
    one = jnp.ones(())
    guess = MATCHABLE[name].guess(Moments(one, jnp.minimum(spread, 2), 0 * one, spread, 0 * one))
    return jnp.stack([entry * one for entry in guess])


def _values(name: str, position: Array, unit: Array) -> Array:
    return MATCHABLE[name].values(position, unit)


def _log_quantile(name: str, position: Array, level: Array) -> Any:
    """Its gradient in the position, and itself."""

    def at(position: Array) -> tuple[Array, Array]:
        law = MATCHABLE[name].distribution(position)
        window = Window(law, jnp.zeros(()) if is_cut(law, 0) else None)
        return (jnp.log(window.invert(jnp.log(level), jnp.log1p(-level))),) * 2

    return jax.jacfwd(at, has_aux=True)(position)
