"""A bound on structure that is finer than the grid.

Losses that are all nearly multiples of one amount give the total a comb of peaks. If the grid is coarser
than the comb, nothing in its band shows this, so the transform is probed at the comb's own frequencies.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.sketch import Sketch
from jaxrisk.aggregation.total import Total

_HARMONICS = np.arange(1.0, 9.0)
# Less sharp losses blur within the number of them that a coarse grid implies.
_SHARP = 0.8
# Below this frequency, in radians a step, the inversion's own error estimate sees a comb.
_VISIBLE = 1.2


def ripple(total: Total, rough: Sketch, span: Array, step: Array, on_grid: Array) -> tuple[Array, Array]:
    """The amplitude of the comb at each probe, and the most by which it can move a quantile."""
    is_atom = rough.values == rough.starts
    exact = is_atom & (on_grid | (rough.values == 0))
    weights = jnp.where(exact, 0, rough.weights)
    # The node with the most probability for its width: the mode, for a sharp loss.
    widths = rough.values - rough.starts + 1e-3 * jnp.abs(rough.values)
    peak = jnp.argmax(jnp.where(weights > 1e-3, weights / jnp.where(exact, 1, widths), 0), axis=1)
    periods = jnp.abs(jnp.take_along_axis(rough.values, peak[:, None], axis=1)[:, 0])
    own = _characteristic(rough, weights, 2 * np.pi / jnp.where(periods > 0, periods, 1)[:, None])[:, 0]
    hidden = (jnp.abs(own) > _SHARP * weights.sum(axis=1)) & (periods * _VISIBLE < 2 * np.pi * step)
    period = jnp.max(jnp.where(hidden, periods, 0))
    span = jnp.where(on_grid | (span * _VISIBLE >= 2 * np.pi * step), 0, span)

    probes = jnp.append(period / _HARMONICS, span)
    frequencies = 2 * np.pi / jnp.where(probes > 0, probes, 1)[None, :]
    parts = [_characteristic(rough, part, frequencies) for part in (rough.weights, rough.weights - weights)]
    both = jnp.concatenate(parts, axis=1)
    logs = jnp.where(both == 0, -1e30, jnp.log(jnp.where(both == 0, 1, both)))
    whole, known = jnp.exp(total.log_transform(logs)).reshape(2, -1)
    return jnp.abs(whole - known), probes


def _characteristic(rough: Sketch, weights: Array, frequencies: Array) -> Array:
    """E[exp(i f X)] by row and frequency, with each node blurred over its interval."""
    frequencies = frequencies[..., None]
    blur = jnp.minimum(frequencies * (rough.values - rough.starts)[:, None, :], 100) ** 2 / 6
    phases = frequencies * jnp.where(blur < 100, rough.values[:, None, :], 0)
    return jnp.sum(weights[:, None, :] * jnp.exp(1j * phases - blur), axis=-1)
