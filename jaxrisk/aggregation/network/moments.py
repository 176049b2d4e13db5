"""The exact mean and variance of a total, which need no grid."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.aggregation.network.transform import Total
from jaxrisk.numerics.programs import program


def weighted_sum(counts: Array, values: Array) -> Array:
    """The sum of counts times values, in which an infinite value that never occurs adds nothing."""
    finite = jnp.isfinite(values)
    unbounded = jnp.sum(jnp.where(~finite & (counts > 0), jax.lax.stop_gradient(values), 0))
    return jnp.sum(counts * jnp.where(finite, values, 0)) + unbounded


def mean(total: Total) -> Array:
    """E[total]."""
    return _mean(total, total.expected_counts())


def variance(total: Total) -> Array:
    """The variance within losses, plus the second cumulant that the total has if each loss is its mean."""
    return _variance(total, total.expected_counts())


def derivatives(function: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The first two derivatives at 0."""
    zero, one = jnp.zeros(()), jnp.ones(())
    return jax.jvp(lambda t: jax.jvp(function, (t,), (one,))[1], (zero,), (one,))


@program(work="light")
def _mean(total: Total, counts: Array) -> Array:
    found = weighted_sum(counts, total.by_row(lambda severity: severity.mean))
    return jnp.where(total.unbounded_moments()[0], jnp.inf, found)


@program(work="light")
def _variance(total: Total, counts: Array) -> Array:
    means, variances = total.by_row(lambda severity: (severity.mean, severity.variance))
    means = jnp.where(jnp.isfinite(means), means, 0)
    _, between = derivatives(lambda t: total.log_transform(t * means[:, None])[0])
    found = weighted_sum(counts, variances) + jnp.where(between < 0, 0, between)
    return jnp.where(total.unbounded_moments().any(), jnp.inf, found)
