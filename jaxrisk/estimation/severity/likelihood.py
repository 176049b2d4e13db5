"""The likelihood of losses that are recorded from a threshold on, and known only up to a limit."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.continuous import Continuous
from jaxrisk.estimation.severity.families import Family


def log_exceedance(severity: Continuous, threshold: Array) -> Array:
    """log P(X >= threshold). A threshold of 0 is none, even for the normal."""
    return jnp.where(threshold > 0, severity._log_survival(threshold), 0)


def log_densities(
    family: Family,
    position: Array,
    amounts: Array,
    thresholds: Any = None,
    limits: Any = None,
    floor: Any = 0.0,
) -> Array:
    """The log-likelihood of each loss: log f(x) - log S(threshold), with S(limit) for f(x) from the limit on.

    Amounts, thresholds, limits and floor are all divided by the unit; in the user's unit, each loss
    below its limit has log(unit) less. A loss outside the support gets LOG_ZERO, which is finite, so a
    weight of 0 removes it. Thresholds and limits broadcast against the amounts: a single one is evaluated
    once, and None compiles nothing.
    """
    severity = family.distribution(position, 1.0, floor)
    terms = severity._log_density(amounts)
    if limits is not None:
        limits = jnp.asarray(limits, float)
        beyond = severity._log_survival(jnp.where(limits < jnp.inf, limits, 1))
        terms = jnp.where(amounts >= limits, beyond, terms)
    if thresholds is not None:
        terms = terms - log_exceedance(severity, jnp.asarray(thresholds, float))
    return terms
