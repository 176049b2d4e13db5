"""The exponential distribution and its two generalisations, the gamma and the Weibull."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Computed, Parameter, compiled_property
from jaxrisk.distributions.continuous import Continuous, hazard_tails, log_hazard_of
from jaxrisk.distributions.window import SCORES, Tails, Window, snap
from jaxrisk.numerics import gamma, logspace, roots
from jaxrisk.numerics.constraints import POSITIVE
from jaxrisk.numerics.elementary import at_most, expm1_ratio, log_complement, log_quotient


class Exponential(Continuous):
    """Survival exp(-x / mean)."""

    family = "exponential"
    constraints: ClassVar = {"mean": POSITIVE}
    _includes_lower_end = True

    mean: Parameter

    @compiled_property
    def variance(self) -> Array:
        return self.mean**2

    def _inner_log_density(self, x: Array) -> Array:
        return -x / self.mean - jnp.log(self.mean)

    def _inner_log_tails(self, x: Array) -> Tails:
        return log_complement(-x / self.mean), -x / self.mean

    def _inner_log_stop_loss(self, x: Array) -> Array:
        return jnp.log(self.mean) - x / self.mean

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        return -self.mean * log_survival

    def _log_laplace(self, s: Array) -> Array:
        return -logspace.log1p(self.mean * s)


class Gamma(Continuous):
    """Density proportional to x^(shape - 1) exp(-x / scale). Give `scale` or `mean`; the other follows."""

    family = "gamma"
    constraints: ClassVar = {"shape": POSITIVE, "scale": POSITIVE, "mean": POSITIVE}
    optional_fields = ("scale", "mean")

    shape: Parameter
    scale: Parameter = Computed(lambda self: self.mean / self.shape)
    mean: Parameter = Computed(lambda self: self.shape * self.scale)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_one_of("scale", "mean")

    @compiled_property
    def variance(self) -> Array:
        return self.shape * self.scale**2

    def _standard(self, x: Array) -> tuple[Array, Array, Array]:
        # Beyond the cap the log survival is below LOG_ZERO.
        x = at_most(x, 1e40 * self.scale)
        return jnp.asarray(self.shape), x / self.scale, jnp.log(x) - jnp.log(self.scale)

    def _inner_log_density(self, x: Array) -> Array:
        return gamma.log_kernel(*self._standard(x)) - jnp.log(x)

    def _inner_log_tails(self, x: Array) -> Tails:
        return gamma.log_gamma_tails(*self._standard(x))

    def _inner_log_stop_loss(self, x: Array) -> Array:
        return gamma.log_gamma_stop_loss(*self._standard(x)) + jnp.log(self.scale)

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        is_upper = log_survival < log_cdf
        target = jnp.where(is_upper, log_survival, log_cdf)

        def residual(log_x: Array) -> Array:
            lower, upper = gamma.log_gamma_tails(self.shape, jnp.exp(log_x), log_x)
            return jnp.where(is_upper, upper, lower) - target

        # Chernoff's bounds put the start outside the root, so that no step overshoots.
        depth = -target / self.shape
        reach = depth + jnp.sqrt(2 * depth)
        start = jnp.log(self.shape) + jnp.where(is_upper, jnp.log1p(reach), -reach)
        return self.scale * jnp.exp(roots.newton(residual, start))

    @jax.jit
    def _knots(self) -> Array:
        # In t = log(x / mean) the log density falls by shape (exp(t) - 1 - t); a knot is where that is
        # score^2 / 2. Smaller shapes take the knots of shape 1, which are graded toward 0 as they need.
        shape, scale = jax.lax.stop_gradient((jnp.maximum(self.shape, 1), self.scale))
        eta = SCORES / jnp.sqrt(shape)
        t = jnp.where(SCORES > 0, jnp.log1p(jnp.abs(eta) + eta**2 / 2), eta - eta**2 / 6)
        for _ in range(3):  # Newton steps. A knot need not be exact.
            step = (expm1_ratio(t) - 1 - eta**2 / (2 * t)) / expm1_ratio(t)
            t = jnp.where(np.equal(SCORES, 0), 0, t - step)
        return snap(scale * shape * jnp.exp(t), *Window(self).ends())

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.scale * jax.random.gamma(key, self.shape, shape)

    def _log_laplace(self, s: Array) -> Array:
        return -self.shape * logspace.log1p(self.scale * s)


class Weibull(Continuous):
    """Survival exp(-(x / scale)^shape)."""

    family = "weibull"
    constraints: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}

    shape: Parameter
    scale: Parameter

    @compiled_property
    def mean(self) -> Array:
        return self.scale * jnp.exp(gamma.log_gamma_ratio(jnp.ones(()), 1 / self.shape))

    @compiled_property
    def variance(self) -> Array:
        return self.mean**2 * jnp.expm1(gamma.log_gamma_curvature(1 + 1 / self.shape, 1 / self.shape))

    def _log_hazard(self, x: Array) -> Array:
        return self.shape * log_quotient(x, self.scale)

    def _inner_log_density(self, x: Array) -> Array:
        log_hazard = self._log_hazard(x)
        return jnp.log(self.shape) - jnp.log(x) + log_hazard + hazard_tails(log_hazard)[1]

    def _inner_log_tails(self, x: Array) -> Tails:
        return hazard_tails(self._log_hazard(x))

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        return self.scale * jnp.exp(log_hazard_of(log_cdf, log_survival) / self.shape)
