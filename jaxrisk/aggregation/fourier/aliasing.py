"""A bound on structure that is finer than the grid.

Losses that are all nearly multiples of one amount give the total a comb of peaks. If the grid is coarser
than the comb, nothing in its band shows this, so the transform is probed at the comb's own frequencies.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.fourier.coarse_severity import CoarseSeverities
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.numerics import logspace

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
        weight = jnp.where(self.damping > 0, jnp.expm1(-self.damping * x) ** _POWER, 1)
        return jnp.where(
            self.periods > 0, jnp.minimum(self.amplitudes / jnp.maximum(weight * tail, 1e-300), 1), 0
        )

    def shift(self, x: Array, tail: Array) -> Array:
        """The most by which the combs can move a quantile."""
        return jnp.max(self.periods * self.depths(x, tail))


def _blurred(coarse: CoarseSeverities, on_grid: Array) -> tuple[Array, Array]:
    """Which nodes are atoms that are inverted exactly, and the weights of the others."""
    exact = (coarse.values == coarse.starts) & (on_grid | (coarse.values == 0))
    return exact, jnp.where(exact, 0, coarse.weights)


def hidden_periods(coarse: CoarseSeverities, span: Array, step: Array, on_grid: Array) -> Array:
    """The harmonics of the largest sharp loss, and the span of the atoms; 0 unless the grid hides them."""
    exact, weights = _blurred(coarse, on_grid)
    # The node with the most probability for its width: the mode, for a sharp loss.
    widths = coarse.values - coarse.starts + 1e-3 * jnp.abs(coarse.values)
    peak = jnp.argmax(jnp.where(weights > 1e-3, weights / jnp.where(exact, 1, widths), 0), axis=1)
    periods = jnp.abs(jnp.take_along_axis(coarse.values, peak[:, None], axis=1)[:, 0])
    own = jnp.sum(
        weights * _waves(coarse, 2 * np.pi / jnp.where(periods > 0, periods, 1)[:, None])[:, 0], axis=1
    )
    hidden = (jnp.abs(own) > _SHARP * weights.sum(axis=1)) & (periods * _VISIBLE < 2 * np.pi * step)
    period = jnp.max(jnp.where(hidden, periods, 0))
    span = jnp.where(on_grid | (span * _VISIBLE >= 2 * np.pi * step), 0, span)
    return jnp.append(period / _HARMONICS, span)


def probe(total: Total, coarse: CoarseSeverities, on_grid: Array, comb: Aliasing) -> Array:
    """The amplitudes of the comb at its periods."""
    _, probes, damping = comb
    weights = _blurred(coarse, on_grid)[1]
    damped = jnp.exp(-damping * np.arange(_POWER + 1)[:, None, None] * coarse.values)
    parts = jnp.stack([coarse.weights, coarse.weights - weights])[:, None] * damped
    waves = _waves(coarse, 2 * np.pi / jnp.where(probes > 0, probes, 1)[None, :])
    transforms = jnp.einsum("pkrn,rfn->rpkf", parts, waves).reshape(len(weights), -1)
    whole, known = jnp.exp(total.log_transform(logspace.log(transforms))).reshape(2, _POWER + 1, -1)
    rest = whole - known
    return jnp.abs(jnp.where(damping > 0, _DIFFERENCE @ rest, rest[0]))


def _waves(coarse: CoarseSeverities, frequencies: Array) -> Array:
    """exp(i f X) by row, frequency and node, with each node blurred over its interval."""
    frequencies = frequencies[..., None]
    blur = jnp.minimum(frequencies * (coarse.values - coarse.starts)[:, None, :], 100) ** 2 / 6
    return jnp.exp(1j * frequencies * jnp.where(blur < 100, coarse.values[:, None, :], 0) - blur)
