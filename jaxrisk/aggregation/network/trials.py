"""Binomial and fixed counts as the engine holds them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy

from jaxrisk.distributions import Binomial, Fixed, Frequency


class Trials(Frequency):
    """A binomial whose number of trials is data, so that a new number needs no new program."""

    count: Array
    probability: Array

    def _log_pgf(self, log_z: Array) -> Array:
        return self.count * Binomial.unchecked(trials=1, probability=self.probability)._log_pgf(log_z)

    def log_density(self, x: Any) -> Array:
        trials, p = jax.lax.stop_gradient(self.count), self.probability
        k = jnp.minimum(x, trials)
        ways = gammaln(trials + 1) - gammaln(k + 1) - gammaln(trials - k + 1)
        return jnp.where(x > trials, -jnp.inf, ways + xlogy(k, p) + xlog1py(trials - k, -p))


def with_count_as_data(frequency: Frequency, size: int | None) -> Frequency:
    """The frequency, or a batch of this size, with `Trials` for a binomial or a fixed count."""
    ones = np.ones(() if size is None else size)
    if isinstance(frequency, Binomial):
        return Trials.unchecked(count=frequency.trials * ones, probability=frequency.probability)
    if isinstance(frequency, Fixed):
        return Trials.unchecked(count=frequency.count * ones, probability=ones)
    return frequency
