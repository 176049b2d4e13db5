"""The exact mean and variance of a total, which need no grid."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.aggregation.total import Total


def weighted_sum(counts: Array, values: Array) -> Array:
    """The sum of counts times values, in which an infinite value that never occurs adds nothing."""
    finite = jnp.isfinite(values)
    unbounded = jnp.sum(jnp.where(~finite & (counts > 0), jax.lax.stop_gradient(values), 0))
    return jnp.sum(counts * jnp.where(finite, values, 0)) + unbounded


@jax.jit
def mean(total: Total) -> Array:
    """E[total]."""
    found = weighted_sum(total.expected_counts(), total.by_row(lambda severity: severity.mean))
    return jnp.where(total.unbounded_moments()[0], jnp.inf, found)


@jax.jit
def variance(total: Total) -> Array:
    """The variance within losses, plus the second cumulant that the total has if each loss is its mean."""
    means, variances = total.by_row(lambda severity: (severity.mean, severity.variance))
    means = jnp.where(jnp.isfinite(means), means, 0)

    def cumulants(t: Array) -> Array:
        return total.log_transform(t * means[:, None])[0]

    between = jax.jacfwd(jax.jacfwd(cumulants))(0.0)
    found = weighted_sum(total.expected_counts(), variances) + jnp.where(between < 0, 0, between)
    return jnp.where(total.unbounded_moments().any(), jnp.inf, found)
