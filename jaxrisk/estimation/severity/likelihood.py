"""The likelihood of losses that are recorded from a threshold t on, and censored at a limit c.

    log L = log f(x) - log S(t)    for a loss x below its limit
    log L = log S(c) - log S(t)    for a loss that reached its limit

Here f is the density and S the survival function. The body of a splice also lies below a ceiling u, and
then has S(t) - S(u) in place of S(t).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.continuous import Continuous
from jaxrisk.distributions.g_and_h import GAndH
from jaxrisk.numerics.elementary import log_complement
from jaxrisk.numerics.logspace import LOG_ZERO

# Below this the logs of f and S are huge and cancel, which would leave noise that looks like a better fit.
LEAST_LOG_SURVIVAL = -1e5


def is_cut(severity: Any, threshold: Any) -> Any:
    """Whether a threshold truncates. One of 0 is none, even for the normal.

    But a g-and-h is always taken given that it is above 0, since its gains have a power tail too.
    """
    return (threshold > 0) | isinstance(severity, GAndH)


def log_exceedance(severity: Continuous, threshold: Any, ceiling: Any = None) -> Array:
    """log P(threshold <= X < ceiling)."""
    cut = is_cut(severity, threshold)
    if ceiling is None:
        return jnp.where(cut, severity._log_survival(threshold), 0)
    cdfs, survivals = severity._log_tails(jnp.append(threshold, ceiling))
    below, above = jnp.where(cut, cdfs[:-1], LOG_ZERO), jnp.where(cut, survivals[:-1], 0)
    upper = above < cdfs[-1]  # The difference is taken in the smaller tail, where it keeps its digits.
    gap = jnp.where(upper, survivals[-1] - above, below - cdfs[-1])
    return (jnp.where(upper, above, cdfs[-1]) + log_complement(gap)).reshape(jnp.shape(threshold))


def log_likelihoods(
    severity: Continuous, amounts: Any, thresholds: Any = None, censored: Any = None, scales: Any = 1.0
) -> Array:
    """log L of each loss, which is its scale times a draw of the severity. A censored amount is its limit.

    The arguments broadcast, so a single threshold is evaluated once, and None compiles nothing. A loss
    outside the support gets LOG_ZERO, which is finite, so a weight of 0 removes it.
    """
    terms = severity._log_density(amounts / scales) - jnp.log(scales)
    if censored is not None:
        terms = jnp.where(censored, log_exceedance(severity, amounts / scales), terms)
    return terms if thresholds is None else terms - log_exceedance(severity, thresholds / scales)


class Terms(NamedTuple):
    """A weighted sum of log L: the sum of weights log f(amounts) + signs log P(lowers <= X < ceiling).

    Limits have positive `signs` and thresholds negative. Each distinct one is evaluated once, since a
    survival function can cost a hundred times a density.
    """

    amounts: Any
    weights: Any
    lowers: Any
    signs: Any
    ceiling: Any

    def log_likelihood(self, severity: Continuous) -> Array:
        """The sum, or minus infinity where round-off would swamp it."""
        chances = log_exceedance(severity, self.lowers, self.ceiling)
        total = self.signs @ chances
        if self.amounts is not None:
            total += self.weights @ log_likelihoods(severity, self.amounts)
        return jnp.where(jnp.all((chances > LEAST_LOG_SURVIVAL) | (self.signs >= 0)), total, -jnp.inf)
