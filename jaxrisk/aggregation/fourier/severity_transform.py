"""The Laplace transform of one severity at the arguments of a grid.

Rounding a loss to the grid biases its mean, and the count multiplies the bias. Here exp(-s x) is replaced
by the spline of degree 7 that interpolates it at the nodes. That keeps seven moments however coarse the
grid. With b the least loss, z = exp(-s step), and R[j] the spline's weight on the nodes above j,

    E[exp(-s X)] = exp(-s b) * (1 + (z - 1) * sum over j of R[j] z^j)

so the small difference from 1 is computed, never found by subtraction.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.fourier.atoms import atom_origin, tilted_fft
from jaxrisk.aggregation.fourier.grid import LOSS_RANGE
from jaxrisk.aggregation.network.moments import weighted_sum
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.distributions import Mixture, Shifted
from jaxrisk.distributions.base import Severity
from jaxrisk.numerics import logspace
from jaxrisk.numerics.elementary import polynomial
from jaxrisk.numerics.programs import map_stack, program
from jaxrisk.numerics.pytree import Node, map_batches, stack_alike

_ORDER = 8
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(4)) + np.array([[1], [0]])) / 2
# Cuts, in steps, toward the lower end of the support, where most losses lie if the count is large.
_NEAR_ORIGIN = 4 * 1.6 ** -np.arange(56.0)


def _spline_coefficients() -> np.ndarray:
    """[k, j]: the coefficient of u^k in the share of node j - 3 in a loss at u, between nodes 0 and 1."""
    shares = [
        sum(
            (-1) ** i
            * math.comb(_ORDER, i)
            * np.polynomial.Polynomial([_ORDER - 1 - j - i, 1]) ** (_ORDER - 1)
            for i in range(_ORDER - j)
        )
        for j in range(_ORDER)
    ]
    return np.array([share.coef for share in shares]).T / math.factorial(_ORDER - 1)  # type: ignore[union-attr]


_SPLINE = _spline_coefficients()
# The same for the slope of the share of all nodes above j, which weighs the survival function.
_SLOPES = np.arange(1, _ORDER)[:, None] * np.cumsum(_SPLINE[1:, :0:-1], axis=1)[:, ::-1]
_WHOLE = _WEIGHTS[:, None] * np.vander(_NODES, _ORDER - 1, increasing=True) @ _SLOPES
_INSIDE = "promise_in_bounds"


class Discretized(Node):
    """A severity on a grid, whose transform there is cheap.

    `mean` is that of the loss as it was integrated, with the exact tail beyond the grid. Stop-loss needs
    this one, for the errors of the two cancel. `bias` bounds its distance from the exact mean.
    """

    mean: Array
    bias: Array

    def log_transform(self, s: Array, step: Array) -> Array:
        """At the arguments `s` of the grid, which has this step."""
        raise NotImplementedError


class _ClosedForm(Discretized):
    severity: Severity

    def log_transform(self, s: Array, step: Array) -> Array:
        return self.severity._log_laplace(s)  # type: ignore[return-value]


class _Mixed(Discretized):
    weights: Array  # In the order of the batches.
    batches: tuple[Discretized, ...]

    def log_transform(self, s: Array, step: Array) -> Array:
        return logspace.log_mix(self.weights, log_transforms(self.batches, s, step))


class _Moved(Discretized):
    base: Discretized
    shift: Array

    def log_transform(self, s: Array, step: Array) -> Array:
        return self.base.log_transform(s, step) - s * self.shift


class _Spline(Discretized):
    origin: Array
    above: Array

    def log_transform(self, s: Array, step: Array) -> Array:
        change = logspace.expm1(-s * step) * tilted_fft(self.above, s, step)
        # Dividing by the transform of a loss at 0 turns the smoothing spline into an interpolating one.
        symbol = polynomial(_SPLINE[0, :-1].tolist(), jnp.exp(-s * step))
        return -s * self.origin + _no_larger_than_first(logspace.log1p(change * (1 / symbol)))


class DiscretizedRows(NamedTuple):
    """The severities of a total on one grid, or on each of a stack."""

    batches: tuple[Discretized, ...]

    @property
    def means(self) -> Array:
        return jnp.concatenate([batch.mean for batch in self.batches])

    @property
    def biases(self) -> Array:
        return jnp.concatenate([batch.bias for batch in self.batches])


def discretize_rows(total: Total, steps: Array, points: int) -> DiscretizedRows:
    """The severities on a stack of grids with these steps."""
    return DiscretizedRows(tuple(_discretize_batch(batch, steps, points) for batch in total.severities))


@program(2)
def _discretize_batch(batch: Severity, steps: Array, points: int) -> Discretized:
    return map_stack(
        lambda step: map_stack(lambda severity: _discretize(severity, step, points), batch), steps
    )


def log_transforms(batches: Sequence[Discretized], s: Array, step: Array) -> Array:
    """By row and argument. Splines of all families go through one FFT."""
    return map_batches(lambda row: row.log_transform(s, step), batches)


def _discretize(severity: Severity, step: Array, points: int) -> Discretized:
    if jax.eval_shape(type(severity)._log_laplace, severity, 1j) is not None:
        return _ClosedForm.unchecked(mean=severity.mean, bias=jnp.zeros(()), severity=severity)
    if isinstance(severity, Mixture):
        batches, order = stack_alike(severity.components)
        weights = (severity.weights / severity.weights.sum())[order]
        parts = DiscretizedRows(
            tuple(jax.vmap(lambda part: _discretize(part, step, points))(batch) for batch in batches)
        )
        mean, bias = weighted_sum(weights, parts.means), weights @ parts.biases
        return _Mixed.unchecked(mean=mean, bias=bias, weights=weights, batches=parts.batches)
    if isinstance(severity, Shifted) and severity._atoms() is None:
        base = _discretize(severity.base, step, points)
        return _Moved.unchecked(
            mean=base.mean + severity.shift, bias=base.bias, base=base, shift=severity.shift
        )
    return _by_quadrature(severity, step, points)


def _by_quadrature(severity: Severity, step: Array, points: int) -> Discretized:
    last = int(LOSS_RANGE * points)
    knots, atoms = severity._knots(), severity._atoms()
    origin = jnp.asarray(jnp.inf) if knots is None else knots[0]
    if atoms is not None:  # The spline is exact at nodes, so atoms must stay on them.
        origin = jnp.floor(jax.lax.stop_gradient(origin) / step) * step
        origin = jnp.minimum(origin, atom_origin(*atoms, step, points))
    above = jnp.zeros(()) if knots is None else _spread_survival(severity, knots, origin, step, last)
    continuous_mean = step * above.sum()
    if atoms is not None:
        above += _spread_atoms((atoms[0] - origin) / step, atoms[1], last)
    tail = severity.stop_loss(origin + last * step)
    mean = origin + step * above.sum() + tail
    # The gap to the exact mean may be small by chance, or hidden by a large tail: hence the second term.
    gap = jnp.where(jnp.isfinite(tail), jnp.abs(mean - severity.mean) - 1e-9 * tail, 0)
    bias = jax.lax.stop_gradient(2 * jnp.maximum(gap, 0) + 2e-8 * continuous_mean)
    return _Spline.unchecked(mean=mean, bias=bias, origin=origin, above=above)


def _no_larger_than_first(logs: Array) -> Array:
    """No transform is larger than at a real s. Near the top frequency, which the filter removes, a tilted
    spline's may be, by enough for a large count to overflow; there the excess is turned into a deficit."""
    excess = logs.real - logs[0].real
    suspect = (np.arange(len(logs)) > 0.6 * len(logs)) & (excess > 1e-12 * jnp.abs(logs[0].real))
    return logs - jnp.where(suspect, 2 * excess, 0)


def _spread_survival(severity: Severity, knots: Array, origin: Array, step: Array, last: int) -> Array:
    """The spread probability above each node, by parts: an integral of the continuous survival function.

    Each interval of the grid is cut at the knots inside it, and each piece gets Gauss's rule.
    """
    pieces = _pieces((knots - origin) / step, last)
    # An empty piece at the origin must not ask for the density there, which may be infinite.
    losses = origin + step * jnp.where(pieces.positions > 0, pieces.positions, 1)
    return _spread_pieces(pieces, severity._continuous_survival(losses))


class _Pieces(NamedTuple):
    """Gauss's nodes, in steps: for the last piece of each interval, then for the piece before each cut."""

    positions: Array
    widths: Array
    is_cut: Array  # By interval.
    intervals: Array  # By cut: the interval that it lies in,
    is_final: Array  # and whether it is the last there.


@jax.jit(static_argnums=1)
def _pieces(knots: Array, last: int) -> _Pieces:
    cuts = jnp.sort(jnp.concatenate([knots, knots[0] + _NEAR_ORIGIN]))
    cuts = jnp.where(cuts < last, cuts, last)
    intervals = jnp.clip(jnp.ceil(cuts) - 1, 0, last - 1).astype(int)
    shared = intervals[1:] == intervals[:-1]
    final = jnp.full(last, -1).at[intervals].max(np.arange(len(cuts)), mode=_INSIDE, indices_are_sorted=True)
    whole = np.arange(float(last))
    lefts = jnp.concatenate(
        [
            jnp.where(final >= 0, cuts[final], whole),
            intervals[:1],
            jnp.where(shared, cuts[:-1], intervals[1:]),
        ]
    )
    widths = jnp.concatenate([whole + 1, cuts]) - lefts
    positions = lefts[:, None] + widths[:, None] * _NODES
    return _Pieces(positions, widths, final >= 0, intervals, jnp.append(~shared, True))


@jax.jit
def _spread_pieces(pieces: _Pieces, survival: Array) -> Array:
    last, intervals = len(pieces.is_cut), pieces.intervals
    # Most intervals are whole, and all of those take the same weights.
    shares = jnp.where(pieces.is_cut[:, None], 0, survival[:last] @ _WHOLE)
    own = jnp.stack([intervals, last + np.arange(len(intervals))], axis=1)
    widths = pieces.widths[own] * jnp.stack([pieces.is_final, np.ones(len(intervals), bool)], axis=1)
    terms = survival[own] * widths[..., None] * _WEIGHTS
    u, terms = (part.reshape(len(intervals), -1) for part in (pieces.positions[own], terms))
    u -= intervals[:, None]
    powers = itertools.accumulate([u] * (len(_SLOPES) - 1), jnp.multiply, initial=terms)
    parts = jnp.stack([power.sum(axis=1) for power in powers], axis=1) @ _SLOPES
    return _to_nodes(shares.at[intervals].add(parts, mode=_INSIDE, indices_are_sorted=True))


def _spread_atoms(positions: Array, weights: Array, last: int) -> Array:
    """The spread probability above each node, less that which losses at the origin would put there."""
    positions = jnp.where(positions < last, jnp.where(positions > -1e-6, positions, 0), last)
    intervals = jnp.clip(jnp.floor(positions), 0, last - 1).astype(int)
    shares = weights[:, None] * _polynomials(_SPLINE, positions - intervals)
    shares = jnp.zeros((last, _ORDER)).at[intervals].add(shares).at[0].add(-weights.sum() * _SPLINE[0])
    return jax.lax.cumsum(_to_nodes(shares)[1:], reverse=True)


def _polynomials(coefficients: np.ndarray, u: Array) -> Array:
    """Each column's polynomial at u, along a new last axis."""
    value = jnp.asarray(coefficients[-1])
    for row in coefficients[-2::-1]:
        value = value * u[..., None] + row
    return value


def _to_nodes(shares: Array) -> Array:
    """From each interval's shares in the nodes around it to weights by node, the first being node -3."""
    count, width = shares.shape
    # Rows that are read one shorter than they are each begin one place further on.
    padded = jnp.pad(shares.T, ((0, 0), (0, width))).ravel()[:-width]
    return padded.reshape(width, count + width - 1).sum(axis=0)
