"""Whether a cell's mean or variance is infinite because it grows faster than a cause's tail falls.

A log link on a lognormal cause has no mean, yet the integrand may only turn upward far beyond any node. So
growth and decay are each measured on a ladder of doubling values, and compared as powers.
"""

import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.tabulate import Axis, Tabulated, entries
from jaxrisk.model import Portfolio
from jaxrisk.model.links import linked_causes, resolve

_LADDER = 2.0 ** np.arange(-10, 41)  # In widths of the cause's middle 90%.
# A measured power is a little off on a finite ladder. This close to a whole number it is taken as that
# number, and this much above another power it is the larger.
_NEAR_WHOLE, _CLEARLY_ABOVE = 0.05, 0.02
_LEAST_RISE = 1e-6  # A log moment that rises by less over a doubling has a limit.
_ROUND_OFF = 1e-8  # A rise that equals the fall but for this makes the integral diverge.


def unbounded_cells(
    portfolio: Portfolio,
    axes: Mapping[str, Axis],
    tails: Mapping[str, tuple[Tabulated, Array]],
) -> Array:
    """By cell, for the mean and the variance. `tails` has the continuous causes, parents first."""
    usual = {
        name: axis.values[jnp.argmax(axis.weights)] for name, axis in axes.items() if axis.values is not None
    }
    found = jnp.zeros((len(portfolio.cells), 2), bool)
    for name, (rows, middle) in tails.items():
        ladders = middle.mean() + jnp.diff(middle) * np.stack([-_LADDER, _LADDER])

        def log_moments(x: Array, name: str = name) -> Array:
            values, moved = {**usual, name: x}, {name}
            for child in tails:
                if moved & set(linked_causes(portfolio.causes[child])):
                    values[child] = largest(portfolio.causes[child], values, "mean")
                    moved.add(child)
            cells = portfolio.cells.values()
            return jnp.stack(
                [_log_moments(c, values) if moved & set(linked_causes(c)) else jnp.zeros(2) for c in cells]
            )

        growth = jnp.moveaxis(jax.vmap(jax.vmap(log_moments))(jax.lax.stop_gradient(ladders)), (0, 1), (2, 3))
        far = jax.lax.stop_gradient(ladders[:, -3:])
        logs = rows.stacked(operator.methodcaller("log_density", far))
        decay = -logs.reshape(-1, 2, 3) - jnp.log(jnp.abs(far))
        decay = jnp.where(decay < 1e29, jax.lax.stop_gradient(decay), jnp.nan)
        slowest = jnp.argmin(jnp.nan_to_num(decay[..., 2] - decay[..., 1], nan=jnp.inf), axis=0)
        compare = jnp.vectorize(_outgrows, signature="(n),(3)->()")
        found |= compare(growth, decay[slowest, np.arange(2)]).any(axis=-1)
    return found


def largest(part: Any, values: Mapping[str, Array], moment: str) -> Array:
    """The moment of a part at these values, in that state of its parents in which it is largest."""
    found = jnp.stack([getattr(resolve(node, values), moment) for node in entries(part)[1].values()])
    return found[jnp.argmax(jnp.abs(found))]


def _log_moments(cell: Any, values: Mapping[str, Array]) -> Array:
    """The logs of the size of a cell's mean and of its mean square."""
    count, count_variance, loss, loss_variance = (
        jnp.log(jnp.abs(largest(part, values, moment)))
        for part in (cell.frequency, cell.severity)
        for moment in ("mean", "variance")
    )
    square = jnp.logaddexp(jnp.logaddexp(2 * count, count_variance) + 2 * loss, count + loss_variance)
    return jnp.stack([count + loss, square])


def _outgrows(growth: Array, decay: Array) -> Array:
    """`growth` is a log moment on the ladder, until it overflows; `decay` is -log(x f) on its last rungs."""
    last = jnp.sum(jnp.cumprod(jnp.isfinite(growth))) - 1
    earlier, rise = growth[last - 1] - growth[last - 2], growth[last] - growth[last - 1]
    power, fall = jnp.log2(rise / earlier), decay[2] - decay[1]
    power = jnp.where(jnp.abs(power - jnp.round(power)) < _NEAR_WHOLE, jnp.round(power), power)
    steeper = power > jnp.log2(fall / (decay[1] - decay[0])) + _CLEARLY_ABOVE
    as_steep = rise * 2 ** (power * (len(growth) - 1 - last)) >= fall * (1 - _ROUND_OFF)
    return (last >= 2) & (rise > _LEAST_RISE) & (steeper | as_steep)
