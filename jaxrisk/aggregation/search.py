"""Choosing a grid without iteration, from Chernoff's bounds on the sketch of the severities.

For every s > 0, and any cut-off u for single losses, which makes the bound hold for tails without moments:

    P(total <= x) <= exp(s x) E[exp(-s total)]
    P(total > x)  <= P(some loss > u) + exp(-s x) E[exp(s total), and no loss > u]
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.elimination import RULED_OUT
from jaxrisk.aggregation.grid import BOUND_SHARE, TOTAL_SHARE
from jaxrisk.aggregation.sketch import Sketch
from jaxrisk.aggregation.total import Total

_LOG_NEGLIGIBLE = np.log(1e-20)
# A state that cannot occur has derivatives too, so the grid must start below its totals as well.
_LEAST_PROBABILITY = 1e-10
_ARGUMENTS = np.geomspace(0.2, 2e5, 40)  # s, times a rough size of the total
_GAIN_ARGUMENTS = np.geomspace(0.5, 100, 12)  # s, times the largest gain
_CUT_OFFS = (2.0, 8.0, 64.0)  # u, times s
_MARGIN = 4  # Nodes below the least total, for interpolation.


def has_gains(rough: Sketch) -> Array:
    """Whether a loss can be negative."""
    return jnp.any(rough.lowest < 0)


def lower_bound(total: Total, rough: Sketch, s: Array) -> Array:
    """A total with a negligible probability below it, from the best of the arguments `s`."""
    logs = rough.log_expectation(-s[:, None] * rough.values[:, None, :])
    bounds = (_LOG_NEGLIGIBLE - total.log_transform(logs, jnp.full(s.shape, _LEAST_PROBABILITY))) / s
    bound = jnp.max(jnp.where(jnp.isnan(bounds), -jnp.inf, bounds))
    return jnp.where(has_gains(rough), bound, jnp.maximum(bound, 0))


def choose_grid(
    total: Total, rough: Sketch, counts: Array, span: Array, level: Array, upper: Array, points: Array
) -> tuple[Array, Array, Array]:
    """The least total, and the start and step that serve a level or, unless it is NaN, the total `upper`."""
    nonzero = -jnp.expm1(total.log_transform(rough.log_expectation(0.0, rough.values[:, None, :] == 0))[0])
    # Inside the atom at zero any grid will do, so take one that shows the losses.
    tail = jnp.where((1 - level < nonzero) | has_gains(rough), 1 - level, nonzero / 2)
    tail = jnp.clip(jnp.minimum(tail, 0.999 * nonzero), 1e-15, 1)
    # The far tail of a continuous cause would rule the upper bound, as that of a severity would.
    usual = total if total.cruder() is None else total.trimmed(tail)
    large, size = _rough_size(rough, counts if usual is total else usual.expected_counts(), tail)
    s = jnp.asarray(_ARGUMENTS) / size
    # Rare gains set the lower bound on a scale of their own, however small the quantile.
    deepest = jnp.maximum(-rough.lowest.min(), size)
    lower = lower_bound(total, rough, jnp.concatenate([s, _GAIN_ARGUMENTS / deepest]))
    share = jnp.where(jnp.isnan(upper), BOUND_SHARE, TOTAL_SHARE)
    upper = jnp.where(jnp.isnan(upper), _upper_bound(usual, rough, s, large, tail), upper)
    width = jnp.where(upper > lower, upper - lower, size)
    step = width / (share * points - _MARGIN)
    snaps = span >= step
    step = jnp.where(snaps, span / 2 ** jnp.floor(jnp.log2(jnp.where(snaps, span / step, 1))), step)
    return lower, (jnp.floor(lower / step) - _MARGIN) * step, step


def _rough_size(rough: Sketch, counts: Array, tail: Array) -> tuple[Array, Array]:
    """A size that single losses exceed less often than `tail`, and that plus the mean of those below it."""
    sizes, rates = jnp.abs(rough.values), counts[:, None] * rough.weights

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        too_small = jnp.sum(jnp.where(sizes > jnp.exp(middle), rates, 0)) > tail
        return jnp.where(too_small, middle, low), jnp.where(too_small, high, middle)

    large = jnp.exp(jax.lax.fori_loop(0, 14, halve, (jnp.asarray(-300.0), jnp.asarray(340.0)))[1])
    large = jnp.where(large > 1e-125, large, 1)
    return large, large + jnp.sum(rates * jnp.minimum(sizes, large))


def _upper_bound(total: Total, rough: Sketch, s: Array, large: Array, tail: Array) -> Array:
    origins = jnp.minimum(rough.lowest, large)[:, None, None]
    exponents = s[:, None] * (rough.values[:, None, :] - origins)
    growth = rough.weights[:, None, :] * jnp.exp(jnp.minimum(exponents, max(_CUT_OFFS)))
    beyond = [jnp.sum(jnp.where(exponents > c, rough.weights[:, None, :], 0), axis=-1) for c in _CUT_OFFS]
    within = [jnp.log(jnp.sum(jnp.where(exponents > c, 0, growth), axis=-1)) for c in _CUT_OFFS]
    columns = [jnp.log1p(-jnp.minimum(part, 1)) for part in beyond] + [
        part + s * origins[..., 0] for part in within
    ]
    logs = jnp.maximum(jnp.concatenate(columns, axis=1), -1e30)
    none_beyond, log_growth = total.log_transform(logs, jnp.full(logs.shape[1], RULED_OUT)).reshape(
        2, -1, len(s)
    )
    bounds = (log_growth - jnp.log(tail + jnp.expm1(none_beyond))) / s
    return jnp.min(jnp.where(jnp.isnan(bounds), jnp.inf, bounds))
