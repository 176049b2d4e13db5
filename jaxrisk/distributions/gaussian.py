"""The normal, lognormal and inverse Gaussian severities, whose tails all come from the normal cdf."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Computed, Parameter, compiled_property
from jaxrisk.distributions.continuous import Continuous
from jaxrisk.distributions.window import Tails
from jaxrisk.numerics import normal, roots
from jaxrisk.numerics.constraints import POSITIVE, REAL
from jaxrisk.numerics.elementary import LOG_HALF, both_tails


class Normal(Continuous):
    """The normal distribution. Its negative values are gains."""

    family = "normal"
    constraints: ClassVar = {"mean": REAL, "sd": POSITIVE}

    mean: Parameter
    # A default of its own hides the property that other families inherit.
    sd: Parameter = None

    @compiled_property
    def variance(self) -> Array:
        return self.sd**2

    def _support(self) -> tuple[Any, Any]:
        return -jnp.inf, jnp.inf

    def _pole(self) -> None:
        return None

    def _inner_log_density(self, x: Array) -> Array:
        return normal.log_density((x - self.mean) / self.sd) - jnp.log(self.sd)

    def _inner_log_tails(self, x: Array) -> Tails:
        return normal.log_tails((x - self.mean) / self.sd)

    def _inner_log_stop_loss(self, x: Array) -> Array:
        return normal.log_stop_loss((x - self.mean) / self.sd) + jnp.log(self.sd)

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        return self._at_scores(normal.score(log_cdf, log_survival))

    def _at_scores(self, scores: np.ndarray | Array) -> Array:
        return self.mean + self.sd * jnp.asarray(scores)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.mean + self.sd * jax.random.normal(key, shape)

    def _log_laplace(self, s: Array) -> Array:
        return s * (self.sd**2 * s / 2 - self.mean)


class LogNormal(Continuous):
    """exp(mu + sigma Z) for a standard normal Z. Give `mu` or `mean`; the other follows."""

    family = "lognormal"
    constraints: ClassVar = {"mu": REAL, "sigma": POSITIVE, "mean": POSITIVE}
    optional_fields = ("mu", "mean")

    mu: Parameter = Computed(lambda self: jnp.log(self.mean) - self.sigma**2 / 2)
    sigma: Parameter = None
    mean: Parameter = Computed(lambda self: jnp.exp(self.mu + self.sigma**2 / 2))

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_one_of("mu", "mean")

    @compiled_property
    def variance(self) -> Array:
        return self.mean**2 * jnp.expm1(self.sigma**2)

    def _score(self, x: Array) -> Array:
        return (jnp.log(x) - self.mu) / self.sigma

    def _inner_log_density(self, x: Array) -> Array:
        return normal.log_density(self._score(x)) - jnp.log(x) - jnp.log(self.sigma)

    def _inner_log_tails(self, x: Array) -> Tails:
        return normal.log_tails(self._score(x))

    def _survival(self, x: Array) -> Array:
        # The aggregation's most common call, and several times faster without the logarithms.
        below, above, inner = self._locate(x)
        return jnp.where(below, 1, jnp.where(above, 0, normal.survival(self._score(inner))))

    def _inner_log_stop_loss(self, x: Array) -> Array:
        return self.mu + self.sigma**2 / 2 + normal.log_mills_drop(self._score(x) - self.sigma, self.sigma)

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        return self._at_scores(normal.score(log_cdf, log_survival))

    def _at_scores(self, scores: np.ndarray | Array) -> Array:
        return jnp.exp(self.mu + self.sigma * scores)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.exp(self.mu + self.sigma * jax.random.normal(key, shape))


class InverseGaussian(Continuous):
    """The inverse Gaussian distribution, whose variance is mean^3 / shape."""

    family = "inverse_gaussian"
    constraints: ClassVar = {"mean": POSITIVE, "shape": POSITIVE}

    mean: Parameter
    shape: Parameter

    @compiled_property
    def variance(self) -> Array:
        return self.mean**3 / self.shape

    def _score(self, x: Array) -> Array:
        return jnp.sqrt(self.shape) / jnp.sqrt(x) * ((x - self.mean) / self.mean)

    def _log_ratio_at(self, score: Array) -> Array:
        """log(x / mean) at the x that has this `_score`."""
        return 2 * jnp.arcsinh(score * jnp.sqrt(self.mean / self.shape) / 2)

    def _inner_log_density(self, x: Array) -> Array:
        return normal.log_density(self._score(x)) + (jnp.log(self.shape) - 3 * jnp.log(x)) / 2

    def _inner_log_tails(self, x: Array) -> Tails:
        # With Mills' ratio M, the tails are density(z) times M(-z) + M(z + gap) and M(z) - M(z + gap).
        z, gap = self._score(x), 2 * jnp.sqrt(self.shape) / jnp.sqrt(x)
        log_cdf = jnp.logaddexp(normal.log_tails(z)[0], normal.log_density(z) + normal.log_mills(z + gap))
        is_upper = log_cdf > LOG_HALF
        return both_tails(jnp.where(is_upper, normal.log_mills_drop(z, gap), log_cdf), is_upper)

    def _inner_log_stop_loss(self, x: Array) -> Array:
        gap = 2 * jnp.sqrt(self.shape) / jnp.sqrt(x)
        return jnp.log(2 * self.mean / gap) + normal.log_slope_drop(self._score(x), gap)

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        is_upper = log_survival < log_cdf
        target = jnp.where(is_upper, log_survival, log_cdf)

        def residual(log_ratio: Array) -> Array:
            lower, upper = self._inner_log_tails(self.mean * jnp.exp(log_ratio))
            return jnp.where(is_upper, upper, lower) - target

        # Each tail is below exp(-score^2 / 2), so the start lies outside the root and no step overshoots.
        start = self._log_ratio_at(jnp.where(is_upper, 1, -1) * jnp.sqrt(-2 * target))
        return self.mean * jnp.exp(roots.newton(residual, start))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        # The squared score is chi-squared; of its two roots x, each has probability mean / (mean + x).
        first, second = jax.random.split(key)
        ratio = jnp.exp(self._log_ratio_at(jax.random.normal(first, shape)))
        return self.mean * jnp.where(jax.random.uniform(second, shape) * (1 + ratio) < 1, ratio, 1 / ratio)

    def _log_laplace(self, s: Array) -> Array:
        return -2 * self.mean * s / (1 + jnp.sqrt(1 + 2 * self.mean**2 / self.shape * s))
