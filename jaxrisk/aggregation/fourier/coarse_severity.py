"""A coarse discrete copy of each severity, from which a grid is chosen and checked. It has no derivatives."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.fourier.spline import continuous_survival
from jaxrisk.aggregation.network.transform import Total, outline
from jaxrisk.distributions.base import Severity
from jaxrisk.numerics.kernels import rowwise
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.numerics.stages import Array, by_segment, joined, library

_PIECES = 3  # Between two knots of a heavy tail, the loss may grow fifty-fold.
_NEGLIGIBLE = 1e-30
_STRIP = 160  # The nodes of a plain family, with room for a few atoms.
STRIP_WORK = 2048  # The `size` of a kernel on one strip, which is taken at a dozen arguments or more.


class CoarseSeverities(NamedTuple):
    """The nodes of all severities, in *strips* of one length. A mixture or a long list has several strips.

    Attributes:
        values: By strip and node: the mean loss in an interval, or an atom.
        weights: Its probability.
        starts: Where its interval starts. An atom's starts at itself.
        rows: By strip, the severity that it is part of.
        lowest: By severity, the least loss that is not negligible.
    """

    values: Array
    weights: Array
    starts: Array
    rows: Array
    lowest: Array

    def by_row(self, by_strip: Array, reduction: Literal["sum", "min", "max"] = "sum") -> Array:
        """A figure of each severity, from those of its strips."""
        return by_segment(reduction, by_strip, self.rows, len(self.lowest))

    def expectation(self, by_node: Array) -> Array:
        """By severity, the mean of a function of the nodes."""
        return self.by_row((self.weights * by_node).sum(axis=1))

    def log_transform(self, s: Array) -> Array:
        """log E[exp(-s X)] by row and by real, positive argument."""
        xp = library(self, s)
        least = self.by_row(xp.where(self.weights > 0, self.values, np.inf).min(axis=1), "min")
        sums = rowwise(_transform, (), (self.values, self.weights, least[self.rows]), s, size=STRIP_WORK)
        return xp.log(self.by_row(sums)) - s * least[:, None]


def _transform(values: Array, weights: Array, least: Array, s: Array) -> Array:
    return jnp.exp(-s[:, None] * jnp.maximum(values - least, 0)) @ weights


def coarse_severities(total: Total) -> CoarseSeverities:
    """The coarse copies of all rows. One that does not count is put at 0."""
    xp, total, strips = library(total), held_fixed(total), []
    for batch, rows, shares in total.components():
        nodes = _nodes(batch)
        count = -(-nodes[0].shape[1] // _STRIP)
        padding = np.zeros((len(rows), count * _STRIP - nodes[0].shape[1]))
        nodes = nodes[0], nodes[1] * shares[:, None], nodes[2]
        strips.append(
            (*(xp.hstack([part, padding]).reshape(-1, _STRIP) for part in nodes), rows.repeat(count))
        )
    values, weights, starts, rows = joined(strips)
    values, starts = (xp.where(total.active_rows()[rows, None], part, 0) for part in (values, starts))
    weights = weights / by_segment("sum", weights.sum(axis=1), rows, total.rows)[rows, None]
    lowest = by_segment("min", xp.where(weights > _NEGLIGIBLE, starts, np.inf).min(axis=1), rows, total.rows)
    return CoarseSeverities(values, weights, starts, rows, lowest)


def _nodes(batch: Severity) -> tuple[Any, ...]:
    knots, atoms, *_ = outline(batch)
    parts = [] if knots is None else [_continuous_nodes(batch, knots)]
    return joined(parts + ([] if atoms is None else [(*atoms, atoms[0])]), axis=1)


def _continuous_nodes(batch: Severity, knots: Array) -> tuple[Array, Array, Array]:
    """Each piece's probability, at its mean by Simpson's rule: a count of a million multiplies any bias."""
    xp, origin = library(knots), knots[:, :1]
    low, high = (knots[:, :-1] - origin)[..., None], (knots[:, 1:] - origin)[..., None]
    share = np.arange(_PIECES) / _PIECES
    geometric = low * (high / xp.where(low > 0, low, 1)) ** share
    edges = origin + xp.where(low > 1e-9 * high, geometric, low + (high - low) * share).reshape(
        len(knots), -1
    )
    edges = xp.minimum(xp.hstack([edges, knots[:, -1:]]), 1e150)
    starts, widths = edges[:, :-1], xp.diff(edges)
    survival, count = continuous_survival(batch, xp.hstack([edges, starts + widths / 2])), widths.shape[1]
    left, right, middle = survival[:, :count], survival[:, 1 : count + 1], survival[:, count + 1 :]
    weights = xp.maximum(left - right, 0)
    position = 1 / 6 + 2 / 3 * (middle - right) / xp.where(weights > 0, weights, 1)
    return starts + widths * xp.clip(position, 1 / 6, 5 / 6), weights, starts
