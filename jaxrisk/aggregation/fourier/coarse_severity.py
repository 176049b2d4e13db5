"""A coarse discrete copy of each severity, from which a grid is chosen and checked. It has no derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.transform import Total
from jaxrisk.distributions.base import Severity
from jaxrisk.numerics.programs import map_stack

_PIECES = 3  # Between two knots of a heavy tail, the loss may grow fifty-fold.
_NEGLIGIBLE = 1e-30


class CoarseSeverities(NamedTuple):
    """By row and node: a value, its probability, and where its interval starts (an atom: at itself)."""

    values: Array
    weights: Array
    starts: Array

    @property
    def lowest(self) -> Array:
        """The least value of each row."""
        return jnp.min(jnp.where(self.weights > _NEGLIGIBLE, self.starts, jnp.inf), axis=1)

    def log_transform(self, s: Array) -> Array:
        """log E[exp(-s X)] by row and by real, positive argument."""
        least = jnp.min(jnp.where(self.weights > 0, self.values, jnp.inf), axis=1, keepdims=True)
        terms = self.weights[:, None] * jnp.exp(-s[:, None] * jnp.maximum(self.values - least, 0)[:, None])
        return jnp.log(terms.sum(axis=-1)) - s * least


def coarse_severities(total: Total) -> CoarseSeverities:
    """The coarse copies of all rows, padded to one length."""
    parts = [map_stack(_nodes, batch) for batch in jax.lax.stop_gradient(total.severities)]
    length = max(part.shape[-1] for part in parts)
    padded = [jnp.pad(part, ((0, 0), (0, 0), (0, length - part.shape[-1]))) for part in parts]
    values, weights, starts = jnp.concatenate(padded).swapaxes(0, 1)
    active = total.active_rows()[:, None]
    values, starts = (jnp.where(active, part, 0) for part in (values, starts))
    return CoarseSeverities(values, weights / weights.sum(axis=1, keepdims=True), starts)


def _nodes(severity: Severity) -> Array:
    parts = []
    if (knots := severity._knots()) is not None:
        parts.append(_continuous_nodes(severity, knots))
    if (atoms := severity._atoms()) is not None:
        parts.append(jnp.stack([*atoms, atoms[0]]))
    return jnp.concatenate(parts, axis=1)


def _continuous_nodes(severity: Severity, knots: Array) -> Array:
    """Each piece's probability, at its mean by Simpson's rule: a count of a million multiplies any bias."""
    points = _simpson_points(knots)
    return _weighed(points, severity._continuous_survival(points))


# These two are traced once for all families.


@jax.jit
def _simpson_points(knots: Array) -> Array:
    """The edges of the pieces, and then their middles."""
    low, high = knots[:-1, None] - knots[0], knots[1:, None] - knots[0]
    share = np.arange(_PIECES) / _PIECES
    geometric = low * (high / jnp.where(low > 0, low, 1)) ** share
    edges = knots[0] + jnp.where(low > 1e-9 * high, geometric, low + (high - low) * share)
    edges = jnp.minimum(jnp.append(edges, knots[-1]), 1e150)
    return jnp.concatenate([edges, edges[:-1] + jnp.diff(edges) / 2])


@jax.jit
def _weighed(points: Array, survival: Array) -> Array:
    count = len(points) // 2
    left, right, middle = survival[:count], survival[1 : count + 1], survival[count + 1 :]
    weights = jnp.maximum(left - right, 0)
    position = 1 / 6 + 2 / 3 * (middle - right) / jnp.where(weights > 0, weights, 1)
    values = points[:count] + jnp.diff(points[: count + 1]) * jnp.clip(position, 1 / 6, 5 / 6)
    return jnp.stack([values, weights, points[:count]])
