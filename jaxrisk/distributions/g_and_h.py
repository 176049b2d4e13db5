"""Tukey's g-and-h distribution: location + scale T(Z) for a standard normal Z, where

    T(z) = (exp(g z) - 1) / g * exp(h z^2 / 2)

Its quantiles are explicit. Its tails and density need the z of an amount, which is found by search and
differentiated implicitly. Moments of a part of it are integrals over z, where the integrand is smooth.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Parameter, compiled_property
from jaxrisk.distributions.continuous import Continuous
from jaxrisk.distributions.window import Tails, Window
from jaxrisk.numerics import logspace, normal, roots
from jaxrisk.numerics.constraints import NON_NEGATIVE, POSITIVE, REAL
from jaxrisk.numerics.elementary import at_least, at_most, expm1_ratio
from jaxrisk.numerics.quadrature import panels_between

_FARTHEST = 2e15  # Beyond this score the log survival is below LOG_ZERO.
# A grid spans the gains down to this score, below which lies 4e-11. Those of 1e-25 would take up all of it.
_DEEPEST_GAIN = -6.5
_HALVINGS, _NEWTON_STEPS = 22, 3  # They find a score to five digits, and then to round-off.
# The edges of the panels of an integral over z. A moment that is barely finite has its peak far out, and is
# wide in proportion.
_OUTWARD = np.concatenate([np.arange(1.0, 8), 8 * 1.15 ** np.arange(52)])
_EDGES = np.concatenate([-_OUTWARD[::-1], [0], _OUTWARD])
_LARGEST_LOG = 300.0  # Its exponential can still be squared.


class GAndH(Continuous):
    """location + scale (exp(g Z) - 1) / g * exp(h Z^2 / 2) for a standard normal Z.

    `g` is the skewness and `h` the weight of the tails, which fall like the power 1 / h. Unless h is 0 the
    left tail is a power too, so as a severity it is nearly always `Truncated` at 0 or at a threshold.
    """

    family = "g_and_h"
    constraints: ClassVar = {"location": REAL, "scale": POSITIVE, "g": REAL, "h": NON_NEGATIVE}
    _has_heavy_gains = True

    location: Parameter
    scale: Parameter
    g: Parameter
    h: Parameter

    def _standard_moments(self) -> tuple[Array, Array]:
        """E[T] and E[T^2], or harmless stand-ins where they are infinite."""
        once, twice = (jnp.where(k * self.h < 1, 1 - k * self.h, 1) for k in (1, 2))
        first = self.g / (2 * once**1.5) * expm1_ratio(self.g**2 / (2 * once))
        c = self.g**2 / (2 * twice)
        return first, (2 * expm1_ratio(4 * c) - expm1_ratio(at_most(c, 700))) / twice**1.5

    @compiled_property
    def mean(self) -> Array:
        return jnp.where(self.h < 1, self.location + self.scale * self._standard_moments()[0], jnp.inf)

    @compiled_property
    def variance(self) -> Array:
        first, second = self._standard_moments()
        return jnp.where((self.h < 0.5) & (second < jnp.inf), self.scale**2 * (second - first**2), jnp.inf)

    def _support(self) -> tuple[Any, Any]:
        # Nearer to a g of 0, the end or its derivatives could overflow.
        bounded = (self.h == 0) & (jnp.abs(self.g) > 1e-50)
        end = self.location - self.scale / jnp.where(bounded, self.g, 1)
        return jnp.where(bounded & (self.g > 0), end, -jnp.inf), jnp.where(
            bounded & (self.g < 0), end, jnp.inf
        )

    def _tail_index(self) -> Array:
        return 1 / at_least(self.h, 1e-3)

    def _for_grid(self, knots: Array) -> Array:
        least = jax.lax.stop_gradient(self._at_scores(np.array(_DEEPEST_GAIN)))
        return jnp.where((self.h > 0) & (knots < least), least, knots)

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        below, above, _ = super()._locate(x)
        return below, above, jnp.where(below | above, self.location, x)

    def _factors(self, z: Array) -> tuple[Array, Array]:
        """T(z) as exp(exponent + h z^2 / 2) times a factor that lies between 0 and z."""
        u = self.g * z
        falling, far = jnp.where(u > 0, -u, u), jnp.abs(u) > 1
        # Far out the factor tends to 1 / |g|, and only this form keeps the digits of its slope in z.
        limit = -jnp.expm1(falling) * jnp.sign(z) / jnp.where(far, jnp.abs(self.g), 1)
        return jnp.where(u > 0, u, 0), jnp.where(far, limit, z * expm1_ratio(jnp.where(far, 0, falling)))

    def _at_scores(self, scores: np.ndarray | Array) -> Array:
        exponent, factor = self._factors(z := jnp.asarray(scores))
        return self.location + self.scale * factor * jnp.exp(exponent + self.h * z * z / 2)

    def _excess(self, z: Array, y: Array) -> Array:
        """A rising function of z that is 0 where T(z) = y. Beyond 1 it compares logs, against overflow."""
        exponent, factor = self._factors(z)
        exponent, far = exponent + self.h * z * z / 2, jnp.abs(y) > 1
        logs = exponent + jnp.log(jnp.where(far, jnp.abs(factor), 1)) - jnp.log(jnp.where(far, jnp.abs(y), 1))
        return jnp.where(far, jnp.sign(y) * logs, factor * jnp.exp(at_most(exponent, _LARGEST_LOG)) - y)

    @jax.jit
    def _score(self, x: Array) -> Array:
        """The z at which the loss is x."""
        y = at_most(at_least((x - self.location) / self.scale, -1e300), 1e300)
        frozen, target = jax.lax.stop_gradient((self, y))
        side = jnp.sign(target)

        def too_low(log_size: Array) -> Array:
            return side * frozen._excess(side * jnp.expm1(log_size), target) < 0

        bracket = roots.bisect(too_low, 0 * side, 0 * side + np.log(_FARTHEST), _HALVINGS)
        near, far = jnp.expm1(bracket[0]), jnp.expm1(bracket[1])

        def advance(_: int, size: Array) -> Array:
            value, slope = jax.jvp(lambda size: frozen._excess(side * size, target), (size,), (1 + 0 * size,))
            return jnp.clip(size - jnp.nan_to_num(value / slope), near, far)

        size = jax.lax.fori_loop(0, _NEWTON_STEPS, advance, (near + far) / 2)
        return roots.implicit(lambda z: self._excess(z, y), side * size)

    def _inner_log_density(self, x: Array) -> Array:
        z = self._score(x)
        exponent, factor = self._factors(z)
        slope = at_least(jnp.exp(self.g * z - exponent) + self.h * z * factor, 1e-300)
        return normal.log_density(z) - exponent - self.h * z * z / 2 - jnp.log(slope * self.scale)

    def _inner_log_tails(self, x: Array) -> Tails:
        return normal.log_tails(self._score(x))

    def _inner_log_stop_loss(self, x: Array) -> Array:
        excess = Window(self, x).mean_excess(x)
        return self._inner_log_tails(x)[1] + logspace.log(jnp.where(excess < jnp.inf, excess, 1))

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        return self._at_scores(normal.score(log_cdf, log_survival))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._at_scores(jax.random.normal(key, shape))

    def _end_score(self, x: Array | None, side: int) -> Array:
        """The score of a window's end, within the panels."""
        if x is None:
            return jnp.asarray(side * _OUTWARD[-1])
        below, above, inner = self._locate(x)
        score = jnp.where(below, -_OUTWARD[-1], jnp.where(above, _OUTWARD[-1], self._score(inner)))
        return at_most(at_least(score, -_OUTWARD[-1]), _OUTWARD[-1])

    def _window_moments(self, window: Window, origin: Array) -> tuple[Array, Array]:
        start = self._end_score(window.lower, -1)
        end = at_least(self._end_score(window.upper, 1), start)
        z, weights = panels_between(_EDGES, start, end, lambda z: 1 + jnp.abs(z))
        # Densities and amounts are taken relative to those at the likeliest score of the window.
        peak = jax.lax.stop_gradient(jnp.clip(0.0, start, end))
        log_density, (exponent, factor) = (peak - z) * (peak + z) / 2, self._factors(z)
        mass = jnp.sum(weights * jnp.exp(log_density))
        weights = weights / jnp.where(mass > 0, mass, 1)
        centre = jax.lax.stop_gradient(jnp.clip(self._at_scores(peak), -1e100, 1e100))
        is_open = window.lower is None or window.upper is None

        def moment(k: int) -> Array:
            """E[(X - centre)^k]. Each distance takes its root of the density, so that none overflows."""
            logs = exponent + self.h * z * z / 2 + log_density / k
            logs = at_most(jnp.where(is_open & (k * self.h >= 1), 0, logs), _LARGEST_LOG)
            distances = self.scale * factor * jnp.exp(logs) + (self.location - centre) * jnp.exp(
                log_density / k
            )
            return jnp.sum(weights * distances**k)

        first, second = moment(1), moment(2)
        endless = jnp.inf if window.upper is None else -jnp.inf
        mean = jnp.where(is_open & (self.h >= 1), endless, centre - origin + first)
        return mean, jnp.where(is_open & (self.h >= 0.5), jnp.inf, second - first**2)
