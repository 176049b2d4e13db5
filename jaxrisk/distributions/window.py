"""A continuous family truncated to a window, lower < X <= upper: its mass, quantiles, knots and moments.

Knots are the points between which a density is smooth enough for Gauss quadrature. An end that is None is
open. Everything is relative to the window's own mass, so a window may lie where that mass underflows.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.numerics import logspace, normal
from jaxrisk.numerics.elementary import at_least, at_most, both_tails, with_value
from jaxrisk.numerics.logspace import LOG_ZERO
from jaxrisk.numerics.quadrature import gauss_legendre

Tails = tuple[Array, Array]  # The log cdf and the log survival.

# Normal scores of the knots, out to tails of 1e-25. They thin out where the survival is all but 1.
SCORES = np.concatenate(
    [
        [-10.4, -9, -7.8, -6.8, -6, -5.3, -4.7, -4.2, -3.75, -3.35],
        np.arange(-10, 21) * 0.3,
        6 + np.arange(1, 12) * 0.4,
    ]
)
MEDIAN = int(np.flatnonzero(SCORES == 0)[0])
# A heavy tail's moments come from much further out than its probability does.
_MOMENT_SCORES = np.concatenate([SCORES, np.arange(12, 37, 2)])
# The integrand is smooth between two knots, so this many nodes integrate it to round-off.
_GAUSS_NODES = 14
# Knots stop here, so that their squares and cubes are finite.
LARGEST = 1e100


class ContinuousLaw(Protocol):
    """What windows and pieces ask of a continuous family. `Continuous` supplies and describes each method."""

    def _support(self) -> tuple[Any, Any]: ...
    def _log_tails(self, x: Array) -> Tails: ...
    def _invert(self, log_cdf: Array, log_survival: Array) -> Array: ...
    def __getattr__(self, name: str) -> Any: ...


class Term(NamedTuple):
    """A probability, factor * exp(log_scale). The factor keeps its derivative where it is 0."""

    factor: Array
    log_scale: Array


def _between(start: Tails, end: Tails) -> Term:
    """The probability between two points, as a difference in the tail where it is accurate."""
    # The log survival has the digits of a small cdf too, until that nears underflow.
    from_left = (end[0] < -30) & (end[0] > LOG_ZERO)
    larger, smaller = jnp.where(from_left, end[0], start[1]), jnp.where(from_left, start[0], end[1])
    factor = -jnp.expm1(at_most(smaller - larger, 1))
    return Term(with_value(factor, jnp.maximum(factor, 0)), larger)


def snap(knots: Array, low: Array, high: Array) -> Array:
    """Knots kept within the ends, and the outermost ones put on the ends unless those are far away."""
    knots = stop_gradient(jnp.clip(knots, -LARGEST, LARGEST))
    position = np.arange(knots.size)
    on_low = (knots <= low) | ((position == 0) & (knots - low <= knots[MEDIAN] - knots))
    on_high = (knots >= high) | ((position == position[-1]) & (high - knots <= knots - knots[MEDIAN]))
    return jnp.where(on_low, low, jnp.where(on_high, high, knots))


class Window(NamedTuple):
    """The part of `base` above `lower` and up to `upper`."""

    base: ContinuousLaw
    lower: Array | None = None
    upper: Array | None = None

    @property
    def is_whole(self) -> bool:
        return self.lower is None and self.upper is None

    def _end_tails(self) -> tuple[Tails, Tails]:
        if self.lower is not None and self.upper is not None:
            # One call for both ends halves the program.
            lower, upper = jnp.asarray(self.lower), jnp.asarray(self.upper)
            tails = self.base._log_tails(jnp.concatenate([lower.ravel(), upper.ravel()]))
            cdf, survival = (jnp.split(tail, [lower.size]) for tail in tails)
            start = cdf[0].reshape(lower.shape), survival[0].reshape(lower.shape)
            return start, (cdf[1].reshape(upper.shape), survival[1].reshape(upper.shape))
        never, always = jnp.asarray(LOG_ZERO), jnp.asarray(0.0)
        start = (never, always) if self.lower is None else self.base._log_tails(self.lower)
        return start, (always, never) if self.upper is None else self.base._log_tails(self.upper)

    def ends(self) -> tuple[Array, Array]:
        """The ends of the support within the window, which coincide if it is empty."""
        low, high = (jnp.asarray(end, float) for end in self.base._support())
        low = low if self.lower is None else at_least(self.lower, low)
        return low, at_least(high if self.upper is None else at_most(self.upper, high), low)

    def mass(self) -> Term:
        """P(lower < X <= upper)."""
        start, end = self._end_tails()
        if self.upper is None:
            return Term(jnp.ones_like(start[1]), start[1])
        factor, log_scale = _between(start, end)
        if self.lower is not None:
            factor = with_value(factor, jnp.where(self.lower < self.upper, factor, 0))
            factor = jnp.where(self.lower <= self.upper, factor, 0)
        return Term(factor, log_scale)

    def invert(self, log_cdf: Array, log_survival: Array) -> Array:
        """The x that has these tails within the window."""
        if self.is_whole:
            return self.base._invert(log_cdf, log_survival)
        start, end = self._end_tails()
        factor, log_scale = _between(start, end)
        log_mass = logspace.log(factor) + log_scale
        below, above = (
            jnp.logaddexp(start[0], log_mass + log_cdf),
            jnp.logaddexp(end[1], log_mass + log_survival),
        )
        smaller = jnp.where(log_mass > LOG_ZERO / 2, jnp.where(above < below, above, below), -1)
        low, high = self.ends()
        return at_most(at_least(self.base._invert(*both_tails(smaller, above < below)), low), high)

    def quantiles_at(self, scores: np.ndarray) -> Array:
        """The quantiles at these normal scores, free of derivatives."""
        frozen: Window = stop_gradient(self)
        return (
            frozen.base._at_scores(scores)
            if self.is_whole
            else frozen.invert(*normal.constant_log_tails(scores))
        )

    def knots(self) -> Array:
        """See `Severity._knots`."""
        if self.is_whole:
            return self.base._knots()
        low, high = self.ends()
        knots = snap(self.quantiles_at(SCORES), low, high)
        if self.base._is_smooth:
            return knots
        own = self.base._knots()
        return jnp.sort(
            jnp.concatenate([knots, jnp.where(own <= low, low, jnp.where(own >= high, high, own))])
        )

    def _panels(self) -> tuple[Array, Array, Array, Array]:
        """The median, the last edge, and Gauss nodes (as distances from the median) with their weights."""
        low, high = self.ends()
        cap = jnp.maximum(LARGEST, jnp.where(low > 0, 1e3 * low, 0))
        inner = stop_gradient(jnp.clip(self.quantiles_at(_MOMENT_SCORES), low, jnp.minimum(high, cap)))
        first, last = jnp.where(low > -jnp.inf, low, inner[0]), jnp.where(high < jnp.inf, high, inner[-1])
        edges = jnp.concatenate([first[None], inner[1:], last[None]])
        nodes, weights = map(jnp.asarray, gauss_legendre(_GAUSS_NODES))
        pole = self.base._pole()
        if pole is None:
            steps = jnp.diff(edges)[:, None]
            offsets, weights = steps * nodes, steps * weights
        else:
            pole = stop_gradient(pole)
            # What lies closer to the pole than this adds nothing to a moment.
            edges = at_least(edges, pole + jnp.maximum(1e-18 * (inner[MEDIAN] - pole), 1 / LARGEST))
            radii = edges[:-1, None] - pole
            spans = jnp.log1p(jnp.diff(edges)[:, None] / radii)
            offsets = radii * jnp.expm1(spans * nodes)
            weights = (radii + offsets) * spans * weights
        return edges[MEDIAN], edges[-1], (edges[:-1, None] - edges[MEDIAN]) + offsets, weights

    def moments(self, origin: Array) -> tuple[Array, Array]:
        """E[X - origin] and the variance within the window, for scalar ends.

        About the median c, E[(X - c)^k] is the integral of k (x - c)^(k - 1) times the survival above c, less
        the same of the cdf below it. No digits cancel, and a density that is unbounded does no harm.
        """
        if (own := self.base._window_moments(self, origin)) is not None:
            return own
        median, last, distances, weights = self._panels()
        start, end = self._end_tails()
        log_cdf, log_survival = self.base._log_tails(median + distances)
        whole = _between(start, end)
        unit = jnp.where(whole.factor > 0, whole.factor, jnp.inf)

        def share(term: Term) -> Array:
            return term.factor * jnp.exp(at_most(term.log_scale - whole.log_scale, 100)) * (1 / unit)

        below = share(_between(start, (log_cdf[:MEDIAN], log_survival[:MEDIAN])))
        above = share(_between((log_cdf[MEDIAN:], log_survival[MEDIAN:]), end))
        areas = weights * jnp.concatenate([-below, above])
        first, second = jnp.sum(areas), 2 * jnp.sum(areas * distances)
        index = self.base._tail_index()
        if self.upper is not None or index is None:
            return median - origin + first, second - first**2
        # Beyond the last edge the survival is a power of x.
        rest = last * share(_between(self.base._log_tails(last), end))
        once, twice = (1 / jnp.where(index > k, index - k, 1) for k in (1, 2))
        first = jnp.where(index > 1, first + rest * once, 0)
        second = second + 2 * rest * (last * twice - median * once)
        mean = jnp.where(index > 1, median - origin + first, jnp.inf)
        return mean, jnp.where(index > 2, second - first**2, jnp.inf)

    def mean_excess(self, origin: Array) -> Array:
        """E[X - origin] within the window, for a lower end and an origin of any shape."""

        def one(lower: Array, origin: Array) -> Array:
            return self._replace(lower=lower).moments(origin)[0]

        return jnp.vectorize(one)(self.lower, origin)
