"""The rule that applies a cover's aggregate terms, as weights on a joint transform.

The covered cells' sum is V + g(C), where C is the sum of the amounts in the cover's layer, V is a sum over
the same losses, and g is made of three lines that meet at the aggregate deductible D and at D + L. With
T(s, t) = E[exp(-s V - t C)], the transform of the sum is a weighted sum of T over some t:

- The last line alone gives T at one t, the *asymptote*.
- What the other lines change lies in a *window* of C. There the law of C is a damped Fourier series, against
  which exp(-s g) is integrated exactly.
- A filter keeps that series from ringing, but blurs atoms that are near a corner of g. So the atoms are found
  exactly on their *lattice*, and given their true weight in place of the blurred one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxrisk.aggregation.fourier.grid import LOSS_RANGE, TILT
from jaxrisk.aggregation.fourier.inversion import filters
from jaxrisk.distributions.covered import UNLIMITED
from jaxrisk.numerics.jets import derivatives
from jaxrisk.numerics.programs import program
from jaxrisk.numerics.stages import Array, library, stage

# A window's period over its range, and its tilt. Wrap-around is exp(-18), and round-off grows by exp(8).
_PERIOD, _TILT = 2.25, 18.0
# The lines go on below 0 by this share of the period, since the series has a tail there.
_MARGIN = 0.27
# How far below 0 a line may start and may reach, in lengths of the total's grid, whose tilt magnifies that.
_LOWEST_START, _LOWEST = -0.15, -0.29
_LATTICE_REACH = 0.7  # Of the period. Further on, the series has stopped ringing.
_LEAST_RANGE = 1e-30  # A deductible of 0 has a window too, for its derivative.
_TIE, FLAT = 1e-9, 1e-12


class Terms(NamedTuple):
    """D and L; the limit on each loss, or 0 for none; and the lines of g, which is offset + slope * C."""

    deductible: Array
    width: Array
    limit: Array
    offsets: Array
    slopes: Array


class Window(NamedTuple):
    """Segments of the lines, each with a sign. An end is its row of `ends` times (1, D, L).

    `hosts` says which of the points 0, D and D + L are this window's, if their lines are not wanted.
    """

    live: Array
    hosts: Array
    range: Array
    period: Array
    ends: Array
    lines: Array
    signs: Array

    @property
    def tilt(self) -> Array:
        """The real part of t."""
        return _TILT / self.period


class Rule(NamedTuple):
    """The last line that matters on a grid, whether it is the asymptote, and the two windows.

    A deductible that is far below the limit has the first window to itself. `stretch` is the second's period
    over its last corner.
    """

    last: Array
    has_asymptote: Array
    windows: tuple[Window, Window]
    stretch: Array


class Lattice(NamedTuple):
    """The span of the atoms of C, if they are `exact`; otherwise only the one at 0 is."""

    span: Array
    tilt: Array
    exact: Array
    smooth: Array  # Whether C has any probability elsewhere in the window.


class Selection(NamedTuple):
    """What is wanted. For the whole transform, that is every line.

    For the sum's exact atoms, it is the lines that are `flat`, and the atoms of C on those with `points`.
    """

    is_whole: Array
    movement: Array
    flat: Array
    points: Array


def rule_for(terms: Terms, length: Array, damping: Array) -> Rule:
    """For a grid of this length, whose arguments have the real part `damping`. It has no derivatives."""
    xp, (start, width, _, offsets, slopes), reach = library(terms, length), terms, LOSS_RANGE * length
    first_matters = slopes[0] * start < reach
    top = slopes[0] * start + slopes[1] * width
    second_matters = first_matters & (width < UNLIMITED / 2) & (top < reach)
    last = 1 * first_matters + 1 * second_matters
    has_asymptote = offsets[last] >= _LOWEST_START * length
    corner = xp.where(second_matters, start + width, start)
    # Without an asymptote, the window goes on until the total has left its grid.
    whole = xp.where(has_asymptote, corner, (reach - offsets[last]) / xp.maximum(slopes[last], FLAT))
    # Round-off may be larger beyond the part of the grid that figures are read from.
    served = xp.where(has_asymptote, whole, corner + (whole - corner) / 2)
    is_needed = second_matters | ~has_asymptote
    apart = ~is_needed | ((6 * start < whole) & (offsets[1] >= _LOWEST_START * length))
    at_start, at_top, constant = np.array([[0.0, 1, 0], [0, 1, 1], [1, 0, 0]])

    def window(live: Array, hosts: Any, extent: Array, sharp: Array, segments: Any) -> Window:
        extent = xp.maximum(xp.where(live, extent, 0), _LEAST_RANGE)
        period = xp.maximum(_PERIOD * xp.clip(sharp, _LEAST_RANGE, extent), extent / (_LATTICE_REACH - 0.02))
        for _ in range(2):  # Where t meets slope * s, a weight is 0 / 0.
            period = period * xp.where((abs(slopes * damping * period - _TILT) < 0.5).any(), 1.06, 1)
        lows = xp.maximum(-_MARGIN * period, (_LOWEST * length - offsets) / xp.maximum(slopes, FLAT))
        ends, lines, signs = zip(*segments(xp.minimum(lows, 0)[:, None] * constant), strict=True)
        table = xp.array(ends), xp.array(lines), live * xp.array(signs, float)
        return Window(live, xp.array(hosts), extent, period, *table)

    def lower(low: Array) -> Any:
        return [((low[line], at_start), line, sign) for line, sign in ((0, 1), (1, -1), (0, 0), (0, 0))]

    def upper(low: Array) -> Any:
        middle = xp.where(apart, low[1], at_start), xp.where(second_matters, at_top, whole * constant)
        return [
            ((low[0], at_start), 0, 1.0 * ~apart),
            (middle, 1, 1.0),
            ((at_top * second_matters, whole * constant), 2, 1.0 * (second_matters & ~has_asymptote)),
            ((low[last], at_top * second_matters), last, -1.0 * has_asymptote),
        ]

    windows = (
        window(first_matters & apart, (apart, first_matters & apart, False), start, start, lower),
        window(is_needed, (~apart, ~apart, second_matters), whole, served, upper),
    )
    return Rule(last, has_asymptote, windows, windows[1].period / xp.maximum(corner, _LEAST_RANGE))


def lattice_for(window: Window, span: Array, is_discrete: bool, points: int) -> Lattice:
    """The lattice with so many points, for atoms with this span. A span of 0 is none, and infinity is any."""
    xp = library(window, span)
    exact = span * points >= (2 if is_discrete else 1) * window.period
    span = xp.where(exact & (span < np.inf), span, window.period)
    tilt = xp.minimum(_TILT / _PERIOD / window.range, 2 * TILT / (points * span))
    # A window of no width holds only the atom at 0. A series there would have derivatives of pure round-off.
    return Lattice(span, tilt, exact, (~exact | (not is_discrete)) & (window.range > _LEAST_RANGE))


def arguments(tilt: Array, period: Array, points: int) -> Array:
    """The t of a series with so many terms, but for their conjugates."""
    return tilt + 2j * np.pi * np.arange(points // 2 + 1) / period


def mirrored(half: Array) -> Array:
    """A transform at all t of a series, from its values at the `arguments`."""
    return library(half).concatenate([half, half[..., -2:0:-1].conj()], axis=-1)


def unmirrored(slopes: np.ndarray) -> np.ndarray:
    """The slopes in the values at the `arguments`, from those in the `mirrored` ones."""
    half = slopes[..., : slopes.shape[-1] // 2 + 1].copy()
    half[..., 1:-1] += slopes[..., : slopes.shape[-1] // 2 : -1].conj()
    return half


def exponents(x: Array, s: Array, wanted: Selection) -> Array:
    """s times x. For exact atoms, x stays on its node, and its displacement goes with the movement."""
    fixed = stop_gradient(x)
    return s * fixed + jnp.where(wanted.is_whole, s, -wanted.movement) * (x - fixed)


def _weights(
    sizes: tuple[int, int], terms: Terms, s: Array, window: Window, lattice: Lattice, wanted: Selection
) -> tuple[Array, Array, Array]:
    """By s: the weights of the series, of the lattice, and of the displacements of the lattice's atoms."""
    points, count = sizes
    used, s = window.signs != 0, s[:, None]
    ends = jnp.where(used[:, None], window.ends @ jnp.stack([1.0, terms.deductible, terms.width]), 0)
    by_line = exponents(terms.offsets, s, wanted), exponents(terms.slopes, s, wanted)
    starts, rates = (jnp.where(used, part[:, window.lines], 0) for part in by_line)

    t = mirrored(arguments(window.tilt, window.period, points))
    signs = window.signs * (wanted.is_whole | wanted.flat[window.lines]) * lattice.smooth
    at_ends, waves = jnp.exp(-starts[..., None] - rates[..., None] * ends), jnp.exp(ends[..., None] * t)
    at_ends, series = at_ends * signs[:, None] * np.array([-1, 1]), 0 * s
    for line in range(2):  # The third line has the slope of the first.
        rise = (at_ends * (window.lines % 2 == line)[:, None]).reshape(len(s), -1) @ waves.reshape(-1, points)
        gap = t - by_line[1][:, line, None]
        series += rise * gap.conj() * (1 / (gap.real**2 + gap.imag**2))
    series *= mirrored(filters(points)[0]) / window.period

    places = lattice.span * np.arange(count)
    near = places <= _LATTICE_REACH * window.period
    places = jnp.where(near, places, 0)
    shares = _shares(terms, window, ends, places, lattice.span, wanted)
    # Off its segments, a line may lie far enough below 0 to overflow.
    exact = shares * jnp.exp(
        jnp.where(shares != 0, -by_line[0][..., None] - by_line[1][..., None] * places, 0)
    )
    decay = jnp.exp(-t[:, None] * places)
    pull = jnp.where(wanted.is_whole, -s, wanted.movement) * stop_gradient(terms.slopes)
    corrections = (
        exact.sum(axis=1) - series @ decay,
        (pull[..., None] * exact).sum(axis=1) + series @ (t[:, None] * decay),
    )
    by_atom, by_displacement = (
        jnp.fft.ifft(part * near * jnp.exp(lattice.tilt * places)) for part in corrections
    )
    return series, by_atom, by_displacement


def _shares(
    terms: Terms, window: Window, ends: Array, places: Array, span: Array, wanted: Selection
) -> Array:
    """By line, its signed share in each point of the lattice.

    A point on a corner is half in each line, which gives the mean of the two derivatives there. But 0 lies in
    the first line, since a deductible can only rise from 0.
    """

    def is_at(x: Array) -> Array:
        return jnp.abs(places - x) <= _TIE * span

    def below(x: Array) -> Array:
        return jnp.where(is_at(x) & (x >= 0), jnp.where(places > 0, 0.5, 1), places < x)

    inside = window.signs[:, None] * (below(ends[:, 1:]) - below(ends[:, :1]))
    by_line = jnp.zeros((3, len(places))).at[window.lines].add(inside)
    # No claim at all gives 0, and a corner of a flat line has that line's value, whichever line they lie on.
    corners = terms.deductible, terms.deductible + terms.width
    anyway = (places == 0) & window.hosts[0]
    for at, corner in enumerate(corners):
        anyway |= (
            is_at(corner) & (places > 0) & window.hosts[at + 1] & (wanted.flat[at] | wanted.flat[at + 1])
        )
    on_line = jnp.diff(jnp.stack([0 * places, *map(below, corners), 1 + 0 * places]), axis=0)
    return stop_gradient(jnp.where(wanted.is_whole | wanted.points[:, None], by_line, anyway * on_line))


def _jet(order: int, sizes: tuple[int, int], terms: Terms, s: Array, *rest: Any) -> Any:
    return derivatives(lambda shift: _weights(sizes, terms, s - shift, *rest), order)


@program(0, 1)
def weights(order: int, sizes: tuple[int, int], terms: Terms, s: Array, *rest: Any) -> Any:
    """The jet in s of the three sets of weights, for a window, its lattice and a selection."""
    return _jet(order, sizes, terms, s, *rest)


@stage(0, 1)
def weights_pull_back(order: int, sizes: tuple[int, int], slopes: Any, terms: Terms, *rest: Any) -> Terms:
    """The slopes in the terms, from those in the last of the jet of the first two sets."""
    return jax.vjp(lambda terms: _jet(order, sizes, terms, *rest)[-1][:2], terms)[1](slopes)[0]
