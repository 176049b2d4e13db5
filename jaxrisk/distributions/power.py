"""The Pareto, generalized Pareto, Burr and log-logistic severities, whose tails fall like a power."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.base import Parameter, compiled_property
from jaxrisk.distributions.continuous import LOG_NEGLIGIBLE, Continuous, hazard_tails, log_hazard_of
from jaxrisk.distributions.window import Tails
from jaxrisk.numerics.constraints import POSITIVE, REAL
from jaxrisk.numerics.elementary import (
    at_least,
    at_most,
    expm1_ratio,
    log1p_ratio,
    log_complement,
    log_quotient,
)
from jaxrisk.numerics.gamma import log_gamma_curvature, log_gamma_ratio


def _margin(index: Array, order: int) -> Array:
    """index - order where that is positive; elsewhere 1, which keeps NaN out of derivatives."""
    return jnp.where(index > order, index - order, 1)


def _softplus(t: Array) -> Array:
    """log(1 + exp(t)), whose second derivative, unlike that of `jnp.logaddexp`, holds in both tails."""
    return jnp.where(t > 0, t, 0) + jnp.log1p(jnp.exp(jnp.where(t > 0, -t, t)))


class Pareto(Continuous):
    """Survival (x / scale)^-shape from x = scale on."""

    family = "pareto"
    constraints: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    _includes_lower_end = True

    shape: Parameter
    scale: Parameter

    @compiled_property
    def mean(self) -> Array:
        return jnp.where(self.shape > 1, self.scale * self.shape / _margin(self.shape, 1), jnp.inf)

    @compiled_property
    def variance(self) -> Array:
        finite = (self.scale / _margin(self.shape, 1)) ** 2 * self.shape / _margin(self.shape, 2)
        return jnp.where(self.shape > 2, finite, jnp.inf)

    def _support(self) -> tuple[Any, Any]:
        return self.scale, jnp.inf

    def _tail_index(self) -> Array:
        return self.shape

    def _inner_log_density(self, x: Array) -> Array:
        return jnp.log(self.shape) - jnp.log(x) + self._inner_log_tails(x)[1]

    def _inner_log_tails(self, x: Array) -> Tails:
        log_survival = -self.shape * log_quotient(x, self.scale)
        return log_complement(log_survival), log_survival

    def _inner_log_stop_loss(self, x: Array) -> Array:
        return self._inner_log_tails(x)[1] + jnp.log(x) - jnp.log(_margin(self.shape, 1))

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        return self.scale * jnp.exp(-log_survival / self.shape)


class GeneralizedPareto(Continuous):
    """Survival (1 + shape (x - location) / scale)^(-1 / shape): exponential at shape 0, bounded below it."""

    family = "generalized_pareto"
    constraints: ClassVar = {"shape": REAL, "scale": POSITIVE, "location": REAL}
    _includes_lower_end = True

    shape: Parameter
    scale: Parameter
    location: Parameter = 0.0

    @compiled_property
    def mean(self) -> Array:
        return jnp.where(self.shape < 1, self.location + self.scale / _margin(-self.shape, -1), jnp.inf)

    @compiled_property
    def variance(self) -> Array:
        finite = (self.scale / _margin(-self.shape, -1)) ** 2 / _margin(-2 * self.shape, -1)
        return jnp.where(self.shape < 0.5, finite, jnp.inf)

    def _support(self) -> tuple[Any, Any]:
        bounded = self.shape < -1e-50  # Nearer to 0, the end or its derivatives could overflow.
        end = self.location - self.scale / jnp.where(bounded, self.shape, -1)
        return self.location, jnp.where(bounded, end, jnp.inf)

    def _tail_index(self) -> Array:
        # At an index of 1,000 nothing is left beyond the reach of quadrature.
        return 1 / at_least(self.shape, 1e-3)

    def _pole(self) -> Array:
        return self.location - self.scale / jnp.maximum(self.shape, 1)

    def _hazard(self, x: Array) -> Array:
        excess = at_most((x - self.location) / self.scale, 1e300)
        return excess * log1p_ratio(self.shape * excess)

    def _inner_log_density(self, x: Array) -> Array:
        return -(1 + self.shape) * self._hazard(x) - jnp.log(self.scale)

    def _inner_log_tails(self, x: Array) -> Tails:
        hazard = self._hazard(x)
        return log_complement(-hazard), -hazard

    def _inner_log_stop_loss(self, x: Array) -> Array:
        margin = _margin(-self.shape, -1)
        return jnp.log(self.scale / margin) - margin * self._hazard(x)

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        return self.location - self.scale * log_survival * expm1_ratio(-self.shape * log_survival)


class _BurrForm(Continuous):
    """The formulas of the Burr distribution, for any class with `shape`, `tail_shape` and `scale`."""

    def _moment_step(self, order: int) -> Array:
        """1 / shape, or a harmless stand-in where the moment of this order is infinite."""
        return jnp.where(self._tail_index() > order, 1 / self.shape, jnp.minimum(self.tail_shape, 1) / 4)

    def _finite_mean(self, step: Array) -> Array:
        return self.scale * jnp.exp(
            log_gamma_ratio(jnp.ones(()), step) + log_gamma_ratio(jnp.asarray(self.tail_shape), -step)
        )

    @compiled_property
    def mean(self) -> Array:
        return jnp.where(self._tail_index() > 1, self._finite_mean(self._moment_step(1)), jnp.inf)

    @compiled_property
    def variance(self) -> Array:
        step = self._moment_step(2)
        spread = log_gamma_curvature(1 + step, step) + log_gamma_curvature(self.tail_shape - step, step)
        return jnp.where(self._tail_index() > 2, self._finite_mean(step) ** 2 * jnp.expm1(spread), jnp.inf)

    def _tail_index(self) -> Array:
        return self.shape * self.tail_shape

    def _inner_log_density(self, x: Array) -> Array:
        t = self.shape * log_quotient(x, self.scale)
        return jnp.log(self._tail_index()) - jnp.log(x) - _softplus(-t) - self.tail_shape * _softplus(t)

    def _inner_log_tails(self, x: Array) -> Tails:
        t = self.shape * log_quotient(x, self.scale)
        log_softplus = jnp.where(t < LOG_NEGLIGIBLE, t, jnp.log(_softplus(at_least(t, LOG_NEGLIGIBLE))))
        return hazard_tails(jnp.log(self.tail_shape) + log_softplus)[0], -self.tail_shape * _softplus(t)

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        log_softplus = log_hazard_of(log_cdf, log_survival) - jnp.log(self.tail_shape)
        t = hazard_tails(log_softplus)[0] - log_survival / self.tail_shape
        return self.scale * jnp.exp(t / self.shape)


class Burr(_BurrForm):
    """Survival (1 + (x / scale)^shape)^-tail_shape: Burr's type XII."""

    family = "burr"
    constraints: ClassVar = {"shape": POSITIVE, "tail_shape": POSITIVE, "scale": POSITIVE}

    shape: Parameter
    tail_shape: Parameter
    scale: Parameter


class LogLogistic(_BurrForm):
    """Survival 1 / (1 + (x / scale)^shape)."""

    family = "loglogistic"
    constraints: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    tail_shape: ClassVar[float] = 1.0

    shape: Parameter
    scale: Parameter
