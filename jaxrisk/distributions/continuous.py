"""The base class of the continuous families. A family supplies its formulas inside its support."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Severity
from jaxrisk.distributions.parts import Parts, Piece
from jaxrisk.distributions.window import SCORES, Tails, Term, Window, snap
from jaxrisk.numerics.elementary import at_least, at_most, log_complement
from jaxrisk.numerics.logspace import LOG_ZERO
from jaxrisk.numerics.normal import constant_log_tails

# Below exp(this), 1 - exp(-h) and log(1 + h) are both h to round-off.
LOG_NEGLIGIBLE = -37.0


def hazard_tails(log_hazard: Array) -> Tails:
    """Both log tails from the log of the cumulative hazard, -log survival."""
    log_survival = -jnp.exp(at_most(log_hazard, 70))  # At the cap it is already below LOG_ZERO.
    return jnp.where(log_hazard < LOG_NEGLIGIBLE, log_hazard, log_complement(log_survival)), log_survival


def log_hazard_of(log_cdf: Array, log_survival: Array) -> Array:
    """The inverse of `hazard_tails`."""
    small = log_cdf < LOG_NEGLIGIBLE
    return jnp.where(small, log_cdf, jnp.log(jnp.where(small, 1, -log_survival)))


def open_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform draws that are never 0 or 1."""
    return jnp.maximum(jax.random.uniform(key, shape), 2.0**-54)


class Continuous(Severity):
    """A severity with a density that is smooth inside one interval."""

    # Whether the formulas hold at the lower end of the support itself.
    _includes_lower_end: ClassVar[bool] = False
    # False if the density may jump or have several peaks. The family's own knots then serve its windows too.
    _is_smooth: ClassVar[bool] = True
    # Whether the tail below 0 may be heavy.
    _has_heavy_gains: ClassVar[bool] = False

    def _inner_log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def _inner_log_tails(self, x: Array) -> Tails:
        """The log cdf and the log survival, each to full relative accuracy."""
        raise NotImplementedError

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        """The x that has these tails."""
        raise NotImplementedError

    def _at_scores(self, scores: np.ndarray) -> Array:
        """The quantiles at these normal scores."""
        return self._invert(*constant_log_tails(scores))

    def _inner_log_stop_loss(self, x: Array) -> Array:
        """Any finite value will do where there is no mean."""
        excess = Window(self, x).mean_excess(x)
        return self._inner_log_tails(x)[1] + jnp.log(jnp.where((excess > 0) & (excess < jnp.inf), excess, 1))

    def _support(self) -> tuple[Any, Any]:
        return 0.0, jnp.inf

    def _tail_index(self) -> Array | None:
        """The power of 1 / x that the survival falls like; None if it falls faster than any."""
        return None

    def _pole(self) -> Any:
        """Quadrature runs in the log of the distance from this point, or in x itself if it is None."""
        return 0.0

    def _window_moments(self, window: Window, origin: Array) -> tuple[Array, Array] | None:
        """`Window.moments`, for a family that its quadrature does not suit; otherwise None."""
        return None

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether x is below or above the support, and a stand-in that gives no NaN derivative there."""
        low, high = self._support()
        below, above = x < low if self._includes_lower_end else x <= low, x >= high
        return below, above, jnp.where(below | above, low if self._includes_lower_end else 1.0, x)

    @jax.jit
    def _log_tails(self, x: Array) -> Tails:
        below, above, inner = self._locate(x)
        log_cdf, log_survival = (at_least(tail, LOG_ZERO) for tail in self._inner_log_tails(inner))
        log_cdf = jnp.where(below, LOG_ZERO, jnp.where(above, 0, log_cdf))
        return log_cdf, jnp.where(below, 0, jnp.where(above, LOG_ZERO, log_survival))

    def _log_density(self, x: Array) -> Array:
        below, above, inner = self._locate(x)
        return jnp.where(below | above, LOG_ZERO, at_least(self._inner_log_density(inner), LOG_ZERO))

    def _log_survival(self, x: Array) -> Array:
        return self._log_tails(x)[1]

    def _survival(self, x: Array) -> Array:
        return jnp.exp(self._log_tails(x)[1])

    def _cdf(self, x: Array) -> Array:
        return jnp.exp(self._log_tails(x)[0])

    def _quantile(self, level: Array) -> Array:
        low, high = self._support()
        inner = jnp.where((level > 0) & (level < 1), level, 0.5)
        x = self._invert(jnp.log(inner), jnp.log1p(-inner))
        return jnp.where(level == 0, low, jnp.where(level == 1, high, x))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._quantile(open_uniform(key, shape))

    def _scaled_stop_loss(self, x: Array, log_scale: Array | float) -> Array:
        """The stop loss times exp(log_scale), where either alone might underflow or overflow."""
        below, above, inner = self._locate(x)
        mean = self.mean
        shortfall = jnp.where(below & (mean < jnp.inf), mean - x, 0) * jnp.exp(jnp.where(below, log_scale, 0))
        inside = jnp.exp(jnp.where(below | above, LOG_ZERO, self._inner_log_stop_loss(inner) + log_scale))
        return jnp.where(mean == jnp.inf, jnp.inf, inside + shortfall)

    def _stop_loss(self, x: Array) -> Array:
        return self._scaled_stop_loss(x, 0.0)

    def _knots(self) -> Array:
        whole = Window(self)
        return snap(whole.quantiles_at(SCORES), *whole.ends())

    def _for_grid(self, knots: Array) -> Array:
        """The `_grid_knots` of the family or of a window of it, from its knots."""
        return knots

    def _grid_knots(self) -> Array:
        return self._for_grid(self._knots())

    def _parts(self) -> Parts:
        return Parts((Piece(self, Term(jnp.ones(()), jnp.zeros(())), jnp.zeros(())),))
