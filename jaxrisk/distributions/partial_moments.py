"""The partial moments E[X^k; a < X <= b] of a severity's continuous part, for many intervals at once.

With S the continuous part's survival function, integration by parts gives

    E[X^k; a < X <= b] = a^k S(a) - b^k S(b) + the integral from a to b of k x^(k - 1) S(x)

The panels between the severity's knots are integrated once, and each interval adds a short panel at each end.
So a program holds one copy of the family's formulas, and compiles several times as fast as one that takes the
moments of a `Window` for each interval.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.base import Severity
from jaxrisk.distributions.composite import piece_moments, piece_stop_loss, weighted
from jaxrisk.distributions.parts import Piece, value
from jaxrisk.distributions.window import LARGEST
from jaxrisk.numerics.quadrature import gauss_legendre

_GAUSS_NODES = 14  # The survival is smooth between two knots, so this many integrate it to round-off.
# A panel's width over its distance from the least loss is taken to lie in this range.
_STRETCH = 1e-6, 1e8
_FURTHER = np.linspace(0, 1, 11)[1:]


def partial_moments(severity: Severity, starts: Array, ends: Array, order: int) -> Array:
    """By power from 0 to `order`, which is 1 or 2, and by interval.

    A start may be -inf, if its end is not below 0. An end may be inf, and the moment may then be so too.
    """
    pieces, knots = severity._parts().pieces, severity._knots()
    assert knots is not None
    # S is 1 to round-off all along a heavy tail of gains, whose moments are therefore taken apart.
    has_heavy_gains = any(piece.lower is None and piece.base._has_heavy_gains for piece in pieces)
    from_lowest, is_open = starts == -jnp.inf, ends == jnp.inf
    starts = jnp.where(from_lowest, jnp.where(has_heavy_gains | (knots[0] >= 0), 0, knots[0]), starts)
    pole = jnp.maximum(knots[0], 0) if has_heavy_gains else knots[0]
    caps = [piece.upper for piece in pieces if piece.upper is not None]
    knots = _extended(knots, jnp.hstack([jnp.where(is_open, starts, ends), *caps]).max())
    ends = jnp.where(is_open, jnp.where(starts > knots[-1], starts, knots[-1]), ends)
    whole, at_start, at_end, integrals = _integrals(severity, knots, pole, starts, ends, order)
    # S at 0 may be the whole mass and yet have a derivative, as in the location of a law that begins there.
    at_start = jnp.where(from_lowest & (not has_heavy_gains), whole, at_start)
    at_end = jnp.where(is_open, 0, at_end)
    moments = [at_start - at_end]
    for k, integral in enumerate(integrals, 1):
        beyond = sum(_integral_beyond(piece, ends, k) for piece in pieces if piece.upper is None)
        moments.append(starts**k * at_start - ends**k * at_end + integral + jnp.where(is_open, beyond, 0))
    found = jnp.stack(moments)
    if has_heavy_gains:
        gains = sum(_piece_moments(piece.within(None, jnp.zeros(())), order) for piece in pieces)
        found += jnp.where(from_lowest, jnp.where(gains == -jnp.inf, 0, gains)[:, None], 0)
    return found


def _extended(knots: Array, reach: Array) -> Array:
    """With further knots out to the reach, since a heavy tail still has moments beyond the last."""
    length = knots[-1] - knots[0]
    ratio = stop_gradient(jnp.clip((reach - knots[0]) / jnp.where(length > 0, length, 1), 1, LARGEST))
    return jnp.append(knots, knots[-1] + length * (ratio**_FURTHER - 1))


def _integrals(
    severity: Severity, knots: Array, pole: Array, starts: Array, ends: Array, order: int
) -> tuple[Array, Array, Array, list[Array]]:
    """S at -inf, at the starts and at the ends; and for each k from 1, the integrals of k x^(k - 1) S(x)."""
    first, last = (knots <= starts[:, None]).sum(axis=1), (knots < ends[:, None]).sum(axis=1) - 1
    is_cut, count = first <= last, len(knots) - 1
    lefts = jnp.concatenate([knots[:-1], starts, jnp.where(is_cut, knots[last], ends)])
    rights = jnp.concatenate([knots[1:], jnp.where(is_cut, knots[jnp.minimum(first, count)], ends), ends])
    x, weights = _nodes(lefts, rights - lefts, pole)
    survival = severity._continuous_survival(jnp.hstack([-LARGEST, starts, ends, x.ravel()]))
    whole, at_start, at_end, inside = jnp.split(survival, 1 + len(starts) * np.arange(3))
    is_within = (jnp.arange(count) >= first[:, None]) & (jnp.arange(count) < last[:, None])
    terms, integrals = weights * inside.reshape(x.shape), []
    for panels in (terms.sum(axis=1), 2 * (x * terms).sum(axis=1))[:order]:
        integrals.append(is_within @ panels[:count] + panels[count:].reshape(2, -1).sum(axis=0))
    return whole, at_start, at_end, integrals


def _nodes(lefts: Array, widths: Array, pole: Array) -> tuple[Array, Array]:
    """Gauss's rule in the log of the distance from the pole, since a panel of a heavy tail is very long."""
    distances = stop_gradient(lefts - pole)
    stretch = jnp.where(distances > 0, stop_gradient(widths) / jnp.where(distances > 0, distances, 1), 0)
    stretch = jnp.clip(stretch, *_STRETCH)[:, None]
    (nodes, weights), span = gauss_legendre(_GAUSS_NODES), jnp.log1p(stretch)
    shares, widths = jnp.expm1(span * nodes) / stretch, widths[:, None]
    return lefts[:, None] + widths * shares, widths * (shares + 1 / stretch) * span * weights


def _integral_beyond(piece: Piece, x: Array, power: int) -> Array:
    """E[X^power - x^power; X > x] in a piece without an upper end. Power 2 serves only the last x."""
    if power == 1:
        return piece_stop_loss(piece, x)
    mass, _, second = _piece_moments(piece.within(x[-1], None), 2)
    return second - x[-1] ** 2 * mass


def _piece_moments(piece: Piece, order: int) -> Array:
    """The partial moments over all of a piece."""
    mass, (mean, variance), is_present = value(piece.mass()), piece_moments(piece), piece.weight.factor > 0
    moments = [mass, weighted(mass, is_present, mean), weighted(mass, is_present, variance + mean**2)]
    return jnp.stack(moments[: order + 1])
