"""Frequencies whose probabilities are stated: a fixed count, a table, and a modified probability of 0."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.base import Frequency, Parameter, compiled_property, require_kind
from jaxrisk.distributions.continuous import open_uniform
from jaxrisk.distributions.counting import Counting, whole_number
from jaxrisk.numerics import logspace, roots
from jaxrisk.numerics.constraints import PROBABILITY, ROW
from jaxrisk.numerics.elementary import LOG_HALF, both_tails, log_complement
from jaxrisk.numerics.logspace import LOG_ZERO


def _log_tails_of(cdf: Array, survival: Array) -> tuple[Array, Array]:
    return both_tails(logspace.log(jnp.where(survival < cdf, survival, cdf)), survival < cdf)


class Fixed(Counting):
    """Exactly `count` losses."""

    family = "fixed"
    static_fields = ("count",)

    count: int

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["count"] = whole_number(vars(self).get("count"), "count")

    @property
    def mean(self) -> Array:
        return jnp.asarray(float(self.count))

    @property
    def variance(self) -> Array:
        return jnp.zeros(())

    def _support(self) -> tuple[Any, Any]:
        return self.mean, self.mean

    def _inner_log_probability(self, count: Array) -> Array:
        return jnp.where(count == self.count, 0, LOG_ZERO)

    def _inner_log_tails(self, count: Array) -> tuple[Array, Array]:
        return jnp.where(count < self.count, LOG_ZERO, 0), jnp.where(count < self.count, 0, LOG_ZERO)

    def _inner_log_pgf(self, log_z: Array) -> Array:
        return self.count * log_z

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.full(shape, self.count, int)


class Table(Counting):
    """The `probabilities` of 0, 1, 2, ... losses."""

    family = "table"
    constraints: ClassVar = {"probabilities": ROW}

    probabilities: Parameter

    def _row(self) -> tuple[Array, Array]:
        return jnp.arange(len(self.probabilities), dtype=float), self.probabilities / jnp.sum(
            self.probabilities
        )

    @compiled_property
    def mean(self) -> Array:
        counts, row = self._row()
        return row @ counts

    @compiled_property
    def variance(self) -> Array:
        counts, row = self._row()
        return row @ (counts - self.mean) ** 2

    def _support(self) -> tuple[Any, Any]:
        counts, row = self._row()
        return jnp.min(jnp.where(row > 0, counts, jnp.inf)), jnp.max(jnp.where(row > 0, counts, 0))

    def _inner_log_probability(self, count: Array) -> Array:
        row = self._row()[1]
        return logspace.log(jnp.pad(row, (0, 1))[jnp.minimum(count, row.size).astype(int)])

    def _tails(self, x: Array) -> tuple[Array, Array]:
        row = self._row()[1]
        position = jnp.clip(jnp.floor(x) + 1, 0, row.size).astype(int)
        cdf = jnp.pad(jnp.cumsum(row), (1, 0))[position]
        survival = jnp.pad(jax.lax.cumsum(row, reverse=True), (0, 1))[position]
        return jnp.where(cdf < 0.5, cdf, 1 - survival), jnp.where(cdf < 0.5, 1 - cdf, survival)

    def _inner_log_tails(self, count: Array) -> tuple[Array, Array]:
        return _log_tails_of(*self._tails(count))

    def _inner_log_pgf(self, log_z: Array) -> Array:
        counts, row = self._row()
        return logspace.log_mix(row, counts.reshape((-1,) + (1,) * log_z.ndim) * log_z)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        row = jax.lax.stop_gradient(self._row()[1])
        return jax.random.choice(key, row.size, shape, p=row).astype(int)


class ZeroModified(Counting):
    """No loss with `zero_probability`; otherwise `base`, given that it is at least 1."""

    family = "zero_modified"
    constraints: ClassVar = {"zero_probability": PROBABILITY}

    base: Frequency
    zero_probability: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        require_kind(vars(self).get("base"), Frequency, "base")
        self._require("must be able to give at least one loss.", "base")

    def _consistent(self) -> Array:
        return jnp.asarray(self.base.mean > 0)

    def _base_at_zero(self) -> tuple[Array, Array]:
        """The base's log P(N = 0) and log P(N > 0)."""
        log_zero = self.base._log_pgf(jnp.asarray(LOG_ZERO))
        return log_zero, log_complement(log_zero)

    def _positive_factor(self) -> Array:
        """The factor on the base's probability of each positive count."""
        return (1 - self.zero_probability) * jnp.exp(-self._base_at_zero()[1])

    @compiled_property
    def mean(self) -> Array:
        return self._positive_factor() * self.base.mean

    @compiled_property
    def variance(self) -> Array:
        log_zero, log_positive = self._base_at_zero()
        mean = self.base.mean * jnp.exp(-log_positive)
        variance = self.base.variance * jnp.exp(-log_positive) - jnp.exp(log_zero) * mean**2
        return (1 - self.zero_probability) * (
            jnp.where(variance < 0, 0, variance) + self.zero_probability * mean**2
        )

    def _support(self) -> tuple[Any, Any]:
        # The least positive count of a table may lie anywhere, so it is searched for.
        low, high = self.base._support()
        first = jnp.where(low > 0, low, roots.least_float(self._has_positive_up_to, ()))
        return jnp.where(self.zero_probability > 0, 0, first), jnp.where(self.zero_probability == 1, 0, high)

    def _has_positive_up_to(self, x: Array) -> Array:
        return (x >= 1) & (self.base._log_tails(x)[0] > self.base._log_tails(jnp.zeros(()))[0])

    def _inner_log_probability(self, count: Array) -> Array:
        positive = logspace.log(self._positive_factor()) + self.base._log_density(count)
        return jnp.where(count == 0, logspace.log(self.zero_probability), positive)

    def _log_positive_tails(self, count: Array) -> tuple[Array, Array]:
        """Both log tails of the base, given that it is at least 1."""
        log_cdf, log_survival = self.base._log_tails(count)
        log_zero, log_positive = self._base_at_zero()
        upper = log_survival - log_positive
        is_upper = (upper < LOG_HALF) | (log_zero > LOG_HALF)
        lower = log_cdf + log_complement(jnp.where(log_zero < log_cdf, log_zero - log_cdf, 0)) - log_positive
        log_tail = jnp.where(is_upper, jnp.where(upper > 0, 0, upper), lower)
        return both_tails(jnp.where(count < 1, 0, log_tail), is_upper | (count < 1))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        lower, upper = map(jnp.exp, self._log_positive_tails(x))
        zero = jnp.where(x < 0, 0, self.zero_probability)
        return zero + (1 - zero) * lower, (1 - zero) * upper

    def _inner_log_tails(self, count: Array) -> tuple[Array, Array]:
        lower, upper = self._log_positive_tails(count)
        return self._with_zero(lower), logspace.log1p(-self.zero_probability) + upper

    def _with_zero(self, log_value: Array) -> Array:
        weights = jnp.stack([self.zero_probability, 1 - self.zero_probability])
        return logspace.log_mix(weights, jnp.stack([jnp.zeros_like(log_value), log_value]))

    def _inner_log_pgf(self, log_z: Array) -> Array:
        # The positive counts have the generating function (G(z) - G(0)) / (1 - G(0)).
        log_g = self.base._log_pgf(log_z)
        log_zero, log_positive = self._base_at_zero()
        top = jax.lax.stop_gradient(jnp.maximum(log_g.real, log_zero))
        difference = logspace.expm1(log_g - top) - jnp.expm1(log_zero - top)
        # Near z = 0 that difference has no digits left, and the first terms of the series take over.
        # For |z| < exp(-9), what follows four terms is of the order of z^4, which is round-off.
        tiny = (
            (log_z.real < -9)
            & (jnp.abs(jax.lax.stop_gradient(difference)) < 1e-4)
            & (log_zero > LOG_ZERO / 2)
        )
        counts = jnp.arange(1.0, 5.0).reshape((-1,) + (1,) * log_z.ndim)
        terms = self.base._log_density(counts) + counts * jnp.where(tiny, log_z, -9)
        series = logspace.log_mix(jnp.full(4, 0.25), terms) + jnp.log(4.0)
        far = jnp.where(tiny, series, top + logspace.log(difference)) - log_positive
        change = logspace.expm1(jnp.where(log_g.real > 1, 1, log_g)) * jnp.exp(-log_positive)
        is_near = jnp.abs(jax.lax.stop_gradient(change)) < 0.5
        result = self._with_zero(jnp.where(is_near, logspace.log1p(jnp.where(is_near, change, 0)), far))
        return jnp.where((log_g.real >= -LOG_ZERO) & (self.zero_probability < 1), -LOG_ZERO, result)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        frozen = jax.lax.stop_gradient(self)
        zero_key, level_key, key = jax.random.split(key, 3)
        log_zero, log_positive = frozen._base_at_zero()
        # Redrawing zeros is quick unless they are the rule; then counting up through the survival is.
        redraws = log_zero < LOG_HALF
        target = jnp.where(redraws, jnp.inf, jnp.log(open_uniform(level_key, shape)) + log_positive)

        def redraw(state: tuple[Array, Array]) -> tuple[Array, Array]:
            key, now = jax.random.split(state[0])
            return key, jnp.where(state[1] == 0, frozen.base._sample(now, shape), state[1])

        def count_up(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, counts, _ = state
            beyond = frozen.base._log_survival(k) > target
            return k + 1, counts + beyond, jnp.any(beyond)

        drawn = jax.lax.while_loop(
            lambda s: redraws & jnp.any(s[1] == 0), redraw, (key, jnp.zeros(shape, int))
        )[1]
        start = jnp.ones(()), jnp.ones(shape, int), ~redraws & (log_zero < 0)
        counted = jax.lax.while_loop(lambda s: s[2], count_up, start)[1]
        is_zero = jax.random.uniform(zero_key, shape) < frozen.zero_probability
        return jnp.where(is_zero, 0, jnp.where(redraws, drawn, counted))
