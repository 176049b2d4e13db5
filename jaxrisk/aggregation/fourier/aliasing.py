"""A bound on structure that is finer than the grid.

Losses that are all nearly multiples of one amount give the total a comb of peaks. If the grid is coarser
than the comb, nothing in its band shows this, so the transform is probed at the comb's own frequencies.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.fourier.coarse_severity import STRIP_WORK, CoarseSeverities
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.numerics import logspace
from jaxrisk.numerics.kernels import rowwise
from jaxrisk.numerics.stages import Array, library

_HARMONICS = np.arange(1.0, 9.0)
# Less sharp losses blur within the number of them that a coarse grid implies.
_SHARP = 0.8
# Below this frequency, in radians a step, the inversion's own error estimate sees a comb.
_VISIBLE = 1.2
_POWER = 4
_DIFFERENCE = np.array([(-1.0) ** k * math.comb(_POWER, k) for k in range(_POWER + 1)])


class Aliasing(NamedTuple):
    """The amplitude of the comb of each period, with a total x weighted by (1 - exp(-damping x))^4.

    The weight leaves out the comb that a few losses make near 0, far below any quantile on the grid.
    """

    amplitudes: Array
    periods: Array
    damping: Array

    def depths(self, x: Array, tail: Array) -> Array:
        """The relative depth that each comb may have at a total that has this probability beyond it."""
        xp = library(self, x, tail)
        weight = xp.where(self.damping > 0, xp.expm1(-self.damping * x) ** _POWER, 1)
        return xp.where(
            self.periods > 0, xp.minimum(self.amplitudes / xp.maximum(weight * tail, 1e-300), 1), 0
        )

    def shift(self, x: Array, tail: Array) -> Array:
        """The most by which the combs can move a quantile."""
        return (self.periods * self.depths(x, tail)).max()


def _blurred(coarse: CoarseSeverities, on_grid: Array) -> tuple[Array, Array]:
    """Which nodes are atoms that are inverted exactly, and the weights of the others."""
    exact = (coarse.values == coarse.starts) & (on_grid | (coarse.values == 0))
    return exact, coarse.weights * ~exact


def hidden_periods(coarse: CoarseSeverities, span: Array, step: Array, on_grid: Array) -> Array:
    """The harmonics of the largest sharp loss, and the span of the atoms; 0 unless the grid hides them."""
    xp, (exact, weights) = library(coarse, step), _blurred(coarse, on_grid)
    # The node with the most probability for its width: the mode, for a sharp loss.
    widths = coarse.values - coarse.starts + 1e-3 * xp.abs(coarse.values)
    densities = xp.where(weights > 1e-3, weights / xp.where(exact, 1, widths), 0)
    peaks = xp.abs(coarse.values[np.arange(len(weights)), densities.argmax(axis=1)])
    is_mode = densities.max(axis=1) == coarse.by_row(densities.max(axis=1), "max")[coarse.rows]
    periods = coarse.by_row(xp.where(is_mode, peaks, np.inf), "min")
    frequencies = 2 * np.pi / xp.where(periods > 0, periods, 1)
    strips = coarse.values, coarse.starts, weights, frequencies[coarse.rows]
    own, whole = (
        coarse.by_row(rowwise(_characteristic, (), strips, size=256)),
        coarse.by_row(weights.sum(axis=1)),
    )
    hidden = (xp.abs(own) > _SHARP * whole) & (periods * _VISIBLE < 2 * np.pi * step)
    span = xp.where(on_grid | (span * _VISIBLE >= 2 * np.pi * step), 0, span)
    return xp.append(xp.where(hidden, periods, 0).max() / _HARMONICS, span)


def probe(total: Total, coarse: CoarseSeverities, on_grid: Array, comb: Aliasing) -> Array:
    """The amplitudes of the comb at its periods."""
    xp, (_, periods, damping) = library(total, comb), comb
    strips = coarse.values, coarse.starts, coarse.weights, _blurred(coarse, on_grid)[1]
    transforms = coarse.by_row(rowwise(_damped_transforms, (), strips, periods, damping, size=STRIP_WORK))
    whole, known = xp.exp(total.log_transform(logspace.log(transforms))).reshape(2, _POWER + 1, -1)
    rest = whole - known
    return xp.abs(xp.where(damping > 0, _DIFFERENCE @ rest, rest[0]))


def _damped_transforms(
    values: Array, starts: Array, weights: Array, blurred: Array, periods: Array, damping: Array
) -> Array:
    """For all nodes and for the exact atoms, by power of the damping and by period, end to end."""
    parts = jnp.stack([weights, weights - blurred])[:, None] * jnp.exp(
        -damping * np.arange(_POWER + 1)[:, None] * values
    )
    return (parts @ _waves(values, starts, 2 * np.pi / jnp.where(periods > 0, periods, 1)[:, None]).T).ravel()


def _characteristic(values: Array, starts: Array, weights: Array, frequency: Array) -> Array:
    return jnp.sum(weights * _waves(values, starts, frequency))


def _waves(values: Array, starts: Array, frequency: Array) -> Array:
    """exp(i f X) at each node, blurred over its interval."""
    blur = jnp.minimum(frequency * (values - starts), 100) ** 2 / 6
    return jnp.exp(1j * frequency * jnp.where(blur < 100, values, 0) - blur)
