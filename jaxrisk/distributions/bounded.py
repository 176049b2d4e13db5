"""The severities that lie between two amounts: the uniform, the beta and PERT."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Parameter, compiled_property, formulas
from jaxrisk.distributions.continuous import Continuous
from jaxrisk.distributions.window import Tails, Window
from jaxrisk.errors import InputError
from jaxrisk.numerics import beta, logspace, roots
from jaxrisk.numerics.constraints import POSITIVE, REAL
from jaxrisk.numerics.elementary import at_least
from jaxrisk.numerics.logspace import LOG_ZERO
from jaxrisk.numerics.pytree import concrete
from jaxrisk.numerics.quadrature import panels_between

# The edges of the panels of an integral over the log odds, about their mode. A shape of 1e-4 needs the last.
_OUTWARD = np.concatenate([np.arange(1.0, 8), 8 * 1.3 ** np.arange(48)])
_PANEL_EDGES = np.concatenate([-_OUTWARD[::-1], [0], _OUTWARD])


class _Bounded(Continuous):
    """A law from `low` to `high`. Its formulas take both shares of that width, so each end keeps digits."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if (known := concrete(self)) is not None and not formulas(self):
            known._check_order()

    def _check_order(self) -> None:
        if not self.low < self.high:
            raise InputError(f"must be above low, {self.low:.12g}, but is {self.high:.12g}.", "high")

    def _consistent(self) -> Array:
        return self.low < self.high

    def _width(self) -> Array:
        """NaN where links have put the ends out of order, so that no figure comes of them."""
        return jnp.where(self._consistent(), self.high - self.low, jnp.nan)

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        below, above = (self._consistent() & beyond for beyond in (x <= self.low, x >= self.high))
        return below, above, jnp.where(below | above, (self.low + self.high) / 2, x)

    def _shares(self, x: Array) -> tuple[Array, Array]:
        """The parts of the width that lie below x, and above it."""
        return (x - self.low) / self._width(), (self.high - x) / self._width()

    def _at_shares(self, below: Array, above: Array) -> Array:
        return jnp.where(below < above, self.low + self._width() * below, self.high - self._width() * above)


class Uniform(_Bounded):
    """Every amount from `low` to `high` is as likely as any other."""

    family = "uniform"
    constraints: ClassVar = {"low": REAL, "high": REAL}

    low: Parameter
    high: Parameter

    @compiled_property
    def mean(self) -> Array:
        return self.low + self._width() / 2

    @compiled_property
    def variance(self) -> Array:
        return self._width() ** 2 / 12

    def _pole(self) -> None:
        return None

    def _log_density(self, x: Array) -> Array:
        return jnp.where((x < self.low) | (x > self.high), LOG_ZERO, -jnp.log(self._width()))

    def _inner_log_tails(self, x: Array) -> Tails:
        return beta.log_shares(*self._shares(x))

    def _inner_log_stop_loss(self, x: Array) -> Array:
        return 2 * jnp.log(self._shares(x)[1]) + jnp.log(self._width() / 2)

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        return self._at_shares(jnp.exp(log_cdf), jnp.exp(log_survival))


class _BetaForm(_Bounded):
    """The formulas of the beta distribution, for any class with `_shapes`."""

    def _shapes(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _standard_tails(self, a: Array, b: Array, u: Array, v: Array, logs: Tails) -> Tails:
        return beta.log_tails(a, b, u, v, logs)

    @compiled_property
    def mean(self) -> Array:
        a, b = self._shapes()
        return self._at_shares(a / (a + b), b / (a + b))

    @compiled_property
    def variance(self) -> Array:
        a, b = self._shapes()
        return (self._width() / (a + b)) ** 2 * a * b / (a + b + 1)

    def _window_moments(self, window: Window, origin: Array) -> tuple[Array, Array]:
        """By quadrature in the log odds of the share. Their density is the kernel, which has no poles."""
        a, b = self._shapes()
        mode, unit = jax.lax.stop_gradient((jnp.log(a / b), jnp.minimum(jnp.sqrt(1 / a + 1 / b), 1)))
        edges = mode + unit * _PANEL_EDGES

        def log_odds(x: Array | None, open_end: Array) -> Array:
            if x is None:
                return open_end
            below, above, inner = self._locate(x)
            log_u, log_v = beta.log_shares(*self._shares(inner))
            return jnp.where(below, edges[0], jnp.where(above, edges[-1], log_u - log_v))

        def log_density(t: Array) -> Array:
            logs = jax.nn.log_sigmoid(t), jax.nn.log_sigmoid(-t)
            return beta.log_kernel(a, b, jnp.exp(logs[0]), jnp.exp(logs[1]), logs)

        start = log_odds(window.lower, edges[0])
        end = at_least(log_odds(window.upper, edges[-1]), start)
        t, weights = panels_between(edges, start, end, lambda t: 1 + jnp.abs(a - (a + b) * jax.nn.sigmoid(t)))
        peak = jax.lax.stop_gradient(jnp.clip(mode, start, end))
        logs = log_density(t)
        weights = weights * jnp.exp(logs - jax.lax.stop_gradient(logs.max()))
        weights = weights / jnp.where(weights.sum() > 0, weights.sum(), 1)
        # Distances are taken from the end that is nearer to the peak.
        is_upper = peak > 0
        side = jnp.where(is_upper, -1, 1)
        centre = jax.nn.sigmoid(side * peak)
        distances = jax.nn.sigmoid(side * t) - centre
        mean, width = weights @ distances, side * self._width()
        first = jnp.where(is_upper, self.high, self.low) - origin + width * (centre + mean)
        return first, width**2 * (weights @ (distances - mean) ** 2)

    def _log_density(self, x: Array) -> Array:
        # Where a shape is 1 the density is the other shape at that end, as at PERT's mode if it lies there.
        a, b = self._shapes()
        on_end = ((x == self.low) & (a == 1)) | ((x == self.high) & (b == 1))
        return jnp.where(on_end, jnp.log(a * b / self._width()), super()._log_density(x))

    def _inner_log_density(self, x: Array) -> Array:
        u, v = self._shares(x)
        logs = beta.log_shares(u, v)
        return beta.log_kernel(*self._shapes(), u, v, logs) - logs[0] - logs[1] - jnp.log(self._width())

    def _inner_log_tails(self, x: Array) -> Tails:
        u, v = self._shares(x)
        return self._standard_tails(*self._shapes(), u, v, beta.log_shares(u, v))

    def _inner_log_stop_loss(self, x: Array) -> Array:
        # With S the survival and K the kernel, it is (mean - u) S + K / (a + b). Near the upper end those
        # terms cancel, and v S - b / (a + b) S' takes their place, where S' has b + 1 for b.
        (a, b), (u, v) = self._shapes(), self._shares(x)
        logs = beta.log_shares(u, v)
        own, raised = (self._standard_tails(a, b + more, u, v, logs)[1] for more in (0, 1))
        is_low = u < 0.5
        ratio = jnp.exp(jnp.where(is_low, beta.log_kernel(a, b, u, v, logs), raised) - own) / (a + b)
        excess = jnp.where(is_low, a / (a + b) - u + ratio, v - b * ratio)
        return own + logspace.log(excess) + jnp.log(self._width())

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        (a, b), is_upper = self._shapes(), log_survival < log_cdf
        target = jnp.where(is_upper, log_survival, log_cdf)

        def residual(log_odds: Array) -> Array:
            logs = jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds)
            lower, upper = self._standard_tails(a, b, jnp.exp(logs[0]), jnp.exp(logs[1]), logs)
            return jnp.where(is_upper, upper, lower) - target

        # The log odds have a log-concave density, so both log tails are concave. Their mode is the start.
        log_odds = roots.newton(residual, jnp.log(a / b) + jnp.zeros_like(target))
        return self._at_shares(jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.low + self._width() * jax.random.beta(key, *self._shapes(), shape)


class Beta(_BetaForm):
    """Density proportional to (x - low)^(alpha - 1) (high - x)^(beta - 1)."""

    family = "beta"
    constraints: ClassVar = {"alpha": POSITIVE, "beta": POSITIVE, "low": REAL, "high": REAL}

    alpha: Parameter
    beta: Parameter
    low: Parameter = 0.0
    high: Parameter = 1.0

    def _shapes(self) -> tuple[Array, Array]:
        return jnp.asarray(self.alpha), jnp.asarray(self.beta)


class Pert(_BetaForm):
    """The beta distribution of a least, a likeliest and a greatest amount.

    Its alpha is 1 + 4 (mode - low) / (high - low), and its beta likewise from the other end. So its mean is
    (low + 4 mode + high) / 6.
    """

    family = "pert"
    constraints: ClassVar = {"low": REAL, "mode": REAL, "high": REAL}

    low: Parameter
    mode: Parameter
    high: Parameter

    def _check_order(self) -> None:
        super()._check_order()
        if not self.low <= self.mode <= self.high:
            ends = f"from low, {self.low:.12g}, to high, {self.high:.12g}"
            raise InputError(f"must be {ends}, but is {self.mode:.12g}.", "mode")

    def _consistent(self) -> Array:
        return (self.low < self.high) & (self.low <= self.mode) & (self.mode <= self.high)

    def _shapes(self) -> tuple[Array, Array]:
        below, above = self._shares(self.mode)
        return 1 + 4 * below, 1 + 4 * above

    def _standard_tails(self, a: Array, b: Array, u: Array, v: Array, logs: Tails) -> Tails:
        return beta.log_tails_by_series(a, b, u, v, logs)
