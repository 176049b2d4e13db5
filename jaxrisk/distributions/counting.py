"""The base class of the frequencies. A family supplies its formulas at the whole numbers of its support."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk import limits
from jaxrisk.distributions.base import Frequency, reaches
from jaxrisk.errors import InputError
from jaxrisk.numerics import roots
from jaxrisk.numerics.elementary import at_least
from jaxrisk.numerics.logspace import LOG_ZERO

# No count is this large, and the tail formulas stay finite up to it.
_BEYOND = 1e30


def whole_number(value: Any, path: str) -> int:
    """A count that is part of a model's structure."""
    if isinstance(value, jax.core.Tracer):
        raise InputError("must be a plain whole number: it cannot be traced or differentiated.", path)
    number = (
        value.item() if isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0 else value
    )
    if isinstance(number, int | float) and number > limits.COUNT:
        raise InputError(f"is above the limit of {limits.COUNT:,}. Give a smaller whole number.", path)
    if isinstance(number, bool) or not isinstance(number, int | float) or not number >= 0 or number % 1:
        raise InputError(f"must be a whole number, 0 or more, but is {value!r:.60}.", path)
    return int(number)


def bounded(log_value: Array) -> Array:
    """A logarithm kept from LOG_ZERO to -LOG_ZERO."""
    return jnp.where(
        log_value.real < LOG_ZERO, LOG_ZERO, jnp.where(log_value.real > -LOG_ZERO, -LOG_ZERO, log_value)
    )


class Counting(Frequency):
    """A distribution on 0, 1, 2, ..."""

    def _inner_log_probability(self, count: Array) -> Array:
        raise NotImplementedError

    def _inner_log_tails(self, count: Array) -> tuple[Array, Array]:
        """log P(N <= count) and log P(N > count)."""
        raise NotImplementedError

    def _inner_log_pgf(self, log_z: Array) -> Array:
        raise NotImplementedError

    def _support(self) -> tuple[Any, Any]:
        """The least and the greatest count that can occur."""
        raise NotImplementedError

    @jax.jit
    def _log_pgf(self, log_z: Array) -> Array:
        return bounded(self._inner_log_pgf(bounded(log_z)))

    def _log_density(self, x: Array) -> Array:
        x = jax.lax.stop_gradient(x)
        whole = (x >= 0) & (x < _BEYOND) & (x == jnp.floor(x))
        return jnp.where(
            whole, at_least(self._inner_log_probability(jnp.where(whole, x, 0)), LOG_ZERO), LOG_ZERO
        )

    @jax.jit
    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        inside = (x >= 0) & (x < _BEYOND)
        log_cdf, log_survival = self._inner_log_tails(jnp.floor(jnp.where(inside, x, 0)))
        log_cdf = jnp.where(inside, at_least(log_cdf, LOG_ZERO), jnp.where(x < 0, LOG_ZERO, 0))
        return log_cdf, jnp.where(inside, at_least(log_survival, LOG_ZERO), jnp.where(x < 0, 0, LOG_ZERO))

    def _log_survival(self, x: Array) -> Array:
        return self._log_tails(x)[1]

    def _tails(self, x: Array) -> tuple[Array, Array]:
        # A tail of exactly 0 has its derivative only in the other one.
        log_cdf, log_survival = self._log_tails(x)
        cdf = jnp.where(log_cdf > LOG_ZERO / 2, jnp.exp(log_cdf), 0 - jnp.expm1(log_survival))
        return cdf, jnp.where(log_survival > LOG_ZERO / 2, jnp.exp(log_survival), 0 - jnp.expm1(log_cdf))

    def _cdf(self, x: Array) -> Array:
        return self._tails(x)[0]

    def _survival(self, x: Array) -> Array:
        return self._tails(x)[1]

    def _quantile(self, level: Array) -> Array:
        frozen, level = jax.lax.stop_gradient((self, level))
        # The slack covers the error of the tails, so that quantile(cdf(k)) is k.
        count = roots.least_float(lambda x: reaches(level, *frozen._tails(x), slack=2e-14), level.shape)
        low, high = frozen._support()
        return jnp.where(level == 0, low, jnp.where(level == 1, high, count))
