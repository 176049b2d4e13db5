"""The Poisson, negative binomial and binomial frequencies."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.base import Parameter, compiled_property
from jaxrisk.distributions.counting import Counting, whole_number
from jaxrisk.distributions.window import Tails
from jaxrisk.numerics import logspace, poisson
from jaxrisk.numerics.constraints import NON_NEGATIVE, PROBABILITY
from jaxrisk.numerics.elementary import at_most, log1p_ratio, log_complement, log_ratio, scaled_log1p
from jaxrisk.numerics.gamma import log_beta_tails, log_gamma_tails, stirling_remainder
from jaxrisk.numerics.logspace import LOG_ZERO
from jaxrisk.numerics.normal import LOG_ROOT_TWO_PI


def _poisson_log_pgf(mean: Array, log_z: Array) -> Array:
    """mean * (z - 1). At the cap that is already beyond -LOG_ZERO, for any mean above 1e-100."""
    return mean * logspace.expm1(jnp.where(log_z.real > 300, 300, log_z))


def _with_exact_zero(count: Array, mean: Array, log_zero: Array, tails: Tails) -> Tails:
    """The tails, with their closed forms at a count of 0 and at a mean of 0."""
    log_cdf = jnp.where(count == 0, log_zero, jnp.where(mean == 0, 0, tails[0]))
    return log_cdf, jnp.where(count == 0, log_complement(log_zero), jnp.where(mean == 0, LOG_ZERO, tails[1]))


class Poisson(Counting):
    """Losses that occur independently: P(N = k) = exp(-mean) mean^k / k!."""

    family = "poisson"
    constraints: ClassVar = {"mean": NON_NEGATIVE}

    mean: Parameter

    @compiled_property
    def variance(self) -> Array:
        return self.mean

    def _support(self) -> tuple[Any, Any]:
        return 0.0, jnp.where(self.mean > 0, jnp.inf, 0)

    def _inner_log_probability(self, count: Array) -> Array:
        return poisson.log_probability(count, self.mean)

    def _inner_log_tails(self, count: Array) -> Tails:
        mean = jnp.where(self.mean == 0, 1, self.mean)
        return _with_exact_zero(
            count, self.mean, -self.mean, log_gamma_tails(count + 1, mean, jnp.log(mean))[::-1]
        )

    def _inner_log_pgf(self, log_z: Array) -> Array:
        return _poisson_log_pgf(self.mean, log_z)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return poisson.draw(key, jnp.broadcast_to(self.mean, shape))


class NegativeBinomial(Counting):
    """A Poisson count with a gamma rate. The variance is mean + dispersion * mean^2."""

    family = "negative_binomial"
    constraints: ClassVar = {"mean": NON_NEGATIVE, "dispersion": NON_NEGATIVE}

    mean: Parameter
    dispersion: Parameter

    @compiled_property
    def variance(self) -> Array:
        return self.mean * (1 + self.dispersion * self.mean)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, jnp.where(self.mean > 0, jnp.inf, 0)

    def _log_zero(self) -> Array:
        return -self.mean * log1p_ratio(self.dispersion * self.mean)

    def _log_positive(self, k: Array, m: Array) -> Array:
        """Stirling's form of log P(N = k) at mean m, in which nothing is divided by the dispersion."""
        d = self.dispersion
        at_count, at_mean = 1 + d * k, 1 + d * m
        change = d * (k - m) / at_mean
        falls = change < -0.5
        ratio = log1p_ratio(jnp.where(falls, 0, change))
        ratio = jnp.where(falls, jnp.log(at_count / at_mean) / jnp.where(falls, change, 1), ratio)
        deviance = k * log_ratio(m * at_count, k * at_mean, m - k) + (k - m) / at_mean * ratio
        remainders = stirling_remainder(d / at_count) - stirling_remainder(d) - stirling_remainder(1 / k)
        return deviance + remainders - jnp.log(k * at_count) / 2 - LOG_ROOT_TWO_PI

    def _inner_log_probability(self, count: Array) -> Array:
        positive = self._log_positive(jnp.maximum(count, 1), jnp.where(self.mean == 0, 1, self.mean))
        return jnp.where(count == 0, self._log_zero(), jnp.where(self.mean == 0, LOG_ZERO, positive))

    def _inner_log_tails(self, count: Array) -> Tails:
        # P(N > k) = I_q(k + 1, 1 / d) at q = d m / (1 + d m); past q = 1/2 it is 1 - I_(1-q)(1 / d, k + 1).
        m, d, a = jnp.where(self.mean == 0, 1, self.mean), self.dispersion, count + 1
        rest = 1 / (1 + d * m)
        kernel = self._log_positive(a, m) + jnp.log(a)
        swap = d * m > 1
        size = 1 / jnp.where(swap, d, 1)
        pull = jnp.where(swap, a + size, (1 + d * a) * m) * rest
        first, second = log_beta_tails(
            kernel, jnp.where(swap, size, a), pull, jnp.where(swap, 1, d * m) * rest
        )
        tails = jnp.where(swap, first, second), jnp.where(swap, second, first)
        return _with_exact_zero(count, self.mean, self._log_zero(), tails)

    def _inner_log_pgf(self, log_z: Array) -> Array:
        at_modulus = _poisson_log_pgf(self.mean, log_z.real)
        diverges = (self.dispersion * at_modulus >= 1) | (at_modulus > -LOG_ZERO)
        growth = _poisson_log_pgf(self.mean, jnp.where(diverges, 0, log_z))
        return jnp.where(diverges, -LOG_ZERO, -scaled_log1p(self.dispersion, -growth))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        # Below this dispersion the rate is constant to round-off.
        size = 1 / jnp.maximum(jax.lax.stop_gradient(self.dispersion), 1e-32)
        rate = jnp.where(size > 1e20, 1, jax.random.gamma(first, jnp.minimum(size, 1e20), shape) / size)
        return poisson.draw(second, self.mean * rate)


class Binomial(Counting):
    """The number of `trials` that end in a loss, each with the same `probability`."""

    family = "binomial"
    constraints: ClassVar = {"probability": PROBABILITY}
    static_fields = ("trials",)

    trials: int
    probability: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["trials"] = whole_number(vars(self).get("trials"), "trials")

    @compiled_property
    def mean(self) -> Array:
        return self.trials * self.probability

    @compiled_property
    def variance(self) -> Array:
        return self.trials * self.probability * (1 - self.probability)

    def _support(self) -> tuple[Any, Any]:
        n = float(self.trials)
        return jnp.where(self.probability == 1, n, 0), jnp.where(self.probability == 0, 0, n)

    def _log_ends(self) -> tuple[Array, Array]:
        """log P(N = 0) and log P(N = trials)."""
        return self.trials * logspace.log1p(-self.probability), self.trials * logspace.log(self.probability)

    def _inner_log_probability(self, count: Array) -> Array:
        # A binomial count is one of two Poisson counts, given their sum.
        n, p = jnp.asarray(float(self.trials)), self.probability
        rest = poisson.log_probability(jnp.maximum(n - count, 0), n * (1 - p))
        inner = poisson.log_probability(count, n * p) + rest - poisson.log_probability(n, n)
        none, every = self._log_ends()
        return jnp.where(
            count == 0, none, jnp.where(count == n, every, jnp.where(count > n, LOG_ZERO, inner))
        )

    def _inner_log_tails(self, count: Array) -> Tails:
        # P(N > k) = I_p(k + 1, n - k) = 1 - I_(1-p)(n - k, k + 1).
        n, certain = self.trials, (self.probability == 0) | (self.probability == 1)
        if n == 0:
            return jnp.zeros_like(count), jnp.full_like(count, LOG_ZERO)
        k, p = at_most(count, n - 1), jnp.where(certain, 0.5, self.probability)
        kernel = Binomial.unchecked(trials=n, probability=p)._inner_log_probability(k) + jnp.log((n - k) * p)
        swap = p > 0.5
        q = jnp.where(swap, 1 - p, p)
        first, second = log_beta_tails(kernel, jnp.where(swap, n - k, k + 1), (n + 1) * q, q)
        none, every = self._log_ends()
        cases = [count >= n, count == 0, count == n - 1, self.probability == 0, self.probability == 1]
        log_cdf: list[Any] = [0.0, none, log_complement(every), 0.0, LOG_ZERO]
        log_survival: list[Any] = [LOG_ZERO, log_complement(none), every, LOG_ZERO, 0.0]
        cases = jnp.broadcast_arrays(*cases)
        lower, upper = jnp.where(swap, first, second), jnp.where(swap, second, first)
        return jnp.select(cases, log_cdf, lower), jnp.select(cases, log_survival, upper)

    def _inner_log_pgf(self, log_z: Array) -> Array:
        weights = jnp.stack([1 - self.probability, self.probability])
        return self.trials * logspace.log_mix(weights, jnp.stack([jnp.zeros_like(log_z), log_z]))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        probability = jax.lax.stop_gradient(self.probability)
        return jax.random.binomial(key, float(self.trials), probability, shape).astype(int)
