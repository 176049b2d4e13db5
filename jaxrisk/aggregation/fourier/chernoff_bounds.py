"""Choosing a grid without iteration, from Chernoff's bounds on coarse copies of the severities.

For every s > 0, and any cut-off u for single losses, which makes the bound hold for tails without moments:

    P(total <= x) <= exp(s x) E[exp(-s total)]
    P(total > x)  <= P(some loss > u) + exp(-s x) E[exp(s total), and no loss > u]
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.fourier.coarse_severity import STRIP_WORK, CoarseSeverities
from jaxrisk.aggregation.fourier.grid import BOUND_SHARE, TOTAL_SHARE
from jaxrisk.aggregation.network.elimination import RULED_OUT
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.numerics.kernels import rowwise
from jaxrisk.numerics.stages import Array, library, repeat

LOG_NEGLIGIBLE = np.log(1e-20)
# A state that cannot occur has derivatives too, so the grid must start below its totals as well.
_LEAST_PROBABILITY = 1e-10
_ARGUMENTS = np.geomspace(0.2, 2e5, 40)  # s, times a rough size of the total
_GAIN_ARGUMENTS = np.geomspace(0.5, 100, 12)  # s, times the largest gain
_CUT_OFFS = (2.0, 8.0, 64.0)  # u, times s
_MARGIN = 4  # Nodes below the least total, for interpolation.


def has_gains(coarse: CoarseSeverities) -> Array:
    """Whether a loss can be negative."""
    return (coarse.lowest < 0).any()


class Summary(NamedTuple):
    """What the choice of any grid needs to know of a total."""

    coarse: CoarseSeverities
    counts: Array  # Expected, by row.
    atoms: Array | None  # As `atoms_of` gives them.
    span: Array  # Of the atoms; 0 if they have none.
    nonzero: Array  # The probability of a loss that is not 0.


class _Bound(NamedTuple):
    """The columns at which a bound needs the transform, and how it follows from the values there."""

    logs: Array
    floor: float
    read: Callable[[Array], Array]


def _evaluate(total: Total, *bounds: _Bound) -> list[Array]:
    """Several bounds from one contraction, which is most of the program."""
    xp, widths = library(total), [bound.logs.shape[1] for bound in bounds]
    floor = np.repeat([bound.floor for bound in bounds], widths)
    values = total.log_transform(xp.concatenate([bound.logs for bound in bounds], axis=1), floor)
    parts = xp.split(values, np.cumsum(widths[:-1], dtype=int))
    return [bound.read(part) for bound, part in zip(bounds, parts, strict=True)]


def lower_bound(total: Total, coarse: CoarseSeverities, s: Array) -> Array:
    """A total with a negligible probability below it, from the best of the arguments `s`."""
    return _evaluate(total, _lower_bound(coarse, s))[0]


def _lower_bound(coarse: CoarseSeverities, s: Array) -> _Bound:
    xp = library(s)

    def read(values: Array) -> Array:
        bounds = (LOG_NEGLIGIBLE - values) / s
        bound = xp.max(xp.where(xp.isnan(bounds), -xp.inf, bounds))
        return xp.where(has_gains(coarse), bound, xp.maximum(bound, 0))

    return _Bound(coarse.log_transform(s), _LEAST_PROBABILITY, read)


class Bounds(NamedTuple):
    """The least total, one that is not below a level's quantile, and a rough size."""

    lower: Array
    upper: Array
    size: Array


def bounds_at(total: Total, summary: Summary, level: Array) -> Bounds:
    """The bounds for a level."""
    xp, (coarse, counts, _, _, nonzero) = library(total, level), summary
    # Inside the atom at zero any grid will do, so take one that shows the losses.
    tail = xp.where((1 - level < nonzero) | has_gains(coarse), 1 - level, nonzero / 2)
    tail = xp.clip(xp.minimum(tail, 0.999 * nonzero), 1e-15, 1)
    # The far tail of a continuous cause would rule the upper bound, as that of a severity would.
    usual = total if total.cruder() is None else total.trimmed(tail)
    large, size = rough_size(coarse, counts if usual is total else usual.expected_counts(), tail)
    s = _ARGUMENTS / size
    # Rare gains set the lower bound on a scale of their own, however small the quantile.
    deepest = xp.maximum(-coarse.lowest.min(), size)
    below = _lower_bound(coarse, xp.concatenate([s, _GAIN_ARGUMENTS / deepest]))
    above = _upper_bound(coarse, s, large, tail)
    lower, bound = (
        _evaluate(total, below, above)
        if usual is total
        else _evaluate(total, below) + _evaluate(usual, above)
    )
    return Bounds(lower, bound, size)


def choose_grid(bounds: Bounds, span: Array, upper: Array, points: Array) -> tuple[Array, Array, Array]:
    """The least total, and the start and step that serve the bounds or, unless it is NaN, `upper`."""
    xp, (lower, bound, size) = library(bounds, span, upper), bounds
    share = xp.where(xp.isnan(upper), BOUND_SHARE, TOTAL_SHARE)
    upper = xp.where(xp.isnan(upper), bound, upper)
    width = xp.where(upper > lower, upper - lower, size)
    step = width / (share * points - _MARGIN)
    snaps = span >= step
    step = xp.where(snaps, span / 2 ** xp.floor(xp.log2(xp.where(snaps, span / step, 1))), step)
    return lower, (xp.floor(lower / step) - _MARGIN) * step, step


def rough_size(coarse: CoarseSeverities, counts: Array, tail: Array) -> tuple[Array, Array]:
    """A size that single losses exceed less often than `tail`, and that plus the mean of those below it."""
    xp = library(counts, tail)
    sizes, rates = xp.abs(coarse.values), counts[coarse.rows, None] * coarse.weights
    log_sizes = xp.log(sizes)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        too_small = xp.sum(xp.where(log_sizes > middle, rates, 0)) > tail
        return xp.where(too_small, middle, low), xp.where(too_small, high, middle)

    # Fourteen halvings narrow the range of floats to 4%.
    large = xp.exp(repeat(14, halve, (xp.asarray(-300.0), xp.asarray(340.0)))[1])
    large = xp.where(large > 1e-125, large, 1)
    return large, large + xp.sum(rates * xp.minimum(sizes, large))


def _upper_bound(coarse: CoarseSeverities, s: Array, large: Array, tail: Array) -> _Bound:
    xp = library(s)
    origins = xp.minimum(coarse.lowest, large)
    strips = coarse.values, coarse.weights, origins[coarse.rows]
    beyond, within = map(coarse.by_row, rowwise(_cut_off, (), strips, s, size=STRIP_WORK))
    logs = xp.concatenate([xp.log1p(-xp.minimum(beyond, 1)), xp.log(within) + s * origins[:, None, None]], 1)

    def read(values: Array) -> Array:
        none_beyond, log_growth = values.reshape(2, -1, len(s))
        bounds = (log_growth - xp.log(tail + xp.expm1(none_beyond))) / s
        return xp.min(xp.where(xp.isnan(bounds), xp.inf, bounds))

    return _Bound(xp.maximum(logs, -1e30).reshape(len(logs), -1), RULED_OUT, read)


def _cut_off(values: Array, weights: Array, origin: Array, s: Array) -> tuple[Array, Array]:
    """By cut-off and argument: P(loss > u), and E[exp(s (loss - origin)), and loss <= u]."""
    exponents = s[:, None] * (values - origin)
    growth, is_beyond = (
        jnp.exp(jnp.minimum(exponents, max(_CUT_OFFS))),
        exponents > np.array(_CUT_OFFS)[:, None, None],
    )
    return jnp.where(is_beyond, 1.0, 0) @ weights, jnp.where(is_beyond, 0, growth) @ weights
