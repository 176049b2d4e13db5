"""The sum of a known number of lognormal losses. Arguments broadcast against each other."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.estimation.sums.contour import Sums, is_upper
from jaxrisk.estimation.sums.inversion import FINE, STANDARD, invert, log_law
from jaxrisk.estimation.sums.transforms import LOGNORMAL
from jaxrisk.numerics import normal
from jaxrisk.numerics.elementary import both_tails


class _StandardizedSums(NamedTuple):
    """Rows made safe to compute on. `several` is the count where there is no closed form, and else 0."""

    log_x: Array
    mu: Array
    sigma: Array
    several: Array
    inside: Array
    # 1, or NaN for impossible arguments. As a factor it makes the derivatives NaN too.
    validity: Array

    def law(self, tail: bool) -> Array:
        return log_law(LOGNORMAL, tail, jnp.stack([self.log_x, self.sigma], -1), self.several)


def _standardized(total: ArrayLike, count: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> _StandardizedSums:
    x, n, location, width = jnp.broadcast_arrays(*(jnp.asarray(v, float) for v in (total, count, mu, sigma)))
    valid = (n >= 0) & (n == jnp.floor(n)) & (width > 0) & jnp.isfinite(n + location + width) & ~jnp.isnan(x)
    inside = valid & (n > 0) & (x > 0) & (x < jnp.inf)
    several = jax.lax.stop_gradient(jnp.where(inside & (n > 1), n, 0))
    log_x = jnp.log(jnp.where(inside, x, 1)) - location
    return _StandardizedSums(log_x, location, width, several, inside, jnp.where(valid, 1, jnp.nan))


@jax.jit
def lognormal_sum_log_density(total: ArrayLike, count: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Array:
    """The log density of a sum of `count` losses exp(mu + sigma Z). With no losses, the atom at 0.

    It is NaN, as are its derivatives, where it cannot be computed or the arguments are impossible.
    """
    rows = _standardized(total, count, mu, sigma)
    single = normal.log_density(rows.log_x / rows.sigma) - rows.log_x - jnp.log(rows.sigma)
    value = jnp.where(rows.several > 0, rows.law(tail=False), single) - rows.mu
    outside = jnp.where(jnp.equal(count, 0) & jnp.equal(total, 0), 0, -jnp.inf)
    return jnp.where(rows.inside, value, outside) * rows.validity


@jax.jit
def lognormal_sum_log_tails(
    total: ArrayLike, count: ArrayLike, mu: ArrayLike, sigma: ArrayLike
) -> tuple[Array, Array]:
    """The logs of P(sum <= total) and P(sum > total), each with relative accuracy."""
    rows = _standardized(total, count, mu, sigma)
    upper = is_upper(LOGNORMAL, Sums(jnp.exp(rows.log_x), rows.several, rows.sigma))
    summed = both_tails(jnp.where(rows.several > 0, rows.law(tail=True), -1), upper)
    single = normal.log_tails(rows.log_x / rows.sigma)
    reached = jnp.greater(total, 0) | (jnp.equal(count, 0) & jnp.equal(total, 0))
    lower, higher = (
        jnp.where(rows.inside, jnp.where(rows.several > 0, many, one), jnp.where(sure, 0, -jnp.inf))
        for many, one, sure in zip(summed, single, (reached, ~reached), strict=True)
    )
    return lower * rows.validity, higher * rows.validity


@jax.jit
def lognormal_sum_cdf(total: ArrayLike, count: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Array:
    """P(sum <= total), for a sum of `count` losses exp(mu + sigma Z)."""
    return jnp.exp(lognormal_sum_log_tails(total, count, mu, sigma)[0])


@jax.jit
def lognormal_sum_error(total: ArrayLike, count: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Array:
    """An estimate of the absolute error of each log density; infinite where that is NaN.

    It repeats the inversion on another contour with more nodes, so it belongs after a fit, not in it.
    """
    rows = jax.lax.stop_gradient(_standardized(total, count, mu, sigma))
    usual, fine = (
        invert(LOGNORMAL, rule, False, rows.log_x, rows.several, rows.sigma) for rule in (STANDARD, FINE)
    )
    error = (2 * jnp.abs(usual.value - fine.value) + fine.error) * rows.validity
    return jnp.where(jnp.isnan(error), jnp.inf, error)
