"""Which counts matter to a compound total, the law of the sum at each, and what the others might add."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.base import Frequency, Severity
from jaxrisk.distributions.exponential import Gamma
from jaxrisk.distributions.gaussian import InverseGaussian, LogNormal
from jaxrisk.errors import InputError
from jaxrisk.estimation.sums.lognormal import lognormal_sum_log_density, lognormal_sum_log_tails

# No count is sought beyond 2^_BITS, a billion losses in one row.
_BITS = 30
# The window is first sized to where its terms have fallen by exp(-_DEPTH), which is round-off.
_DEPTH = 36.0


def _closed_sum(counts: Array, severity: Severity) -> Gamma | InverseGaussian:
    """The law of the sum; for the lognormal, the gamma with its mean and variance."""
    if isinstance(severity, InverseGaussian):
        return InverseGaussian.unchecked(mean=counts * severity.mean, shape=counts**2 * severity.shape)
    if isinstance(severity, Gamma):
        return Gamma.unchecked(shape=counts * severity.shape, scale=severity.scale)
    if isinstance(severity, LogNormal):
        square = jnp.expm1(severity.sigma**2)
        return Gamma.unchecked(shape=counts / square, scale=severity.mean * square)
    raise InputError(
        f"must be gamma, inverse Gaussian or lognormal, not {type(severity).__name__}.", "severity"
    )


def sum_log_density(x: Array, counts: Array, severity: Severity) -> Array:
    """The log density at a positive x of a sum of each number of losses."""
    if isinstance(severity, LogNormal):
        return lognormal_sum_log_density(x, counts, severity.mu, severity.sigma)
    return _closed_sum(counts, severity)._inner_log_density(jnp.broadcast_to(x, counts.shape))


def sum_log_tails(x: Array, counts: Array, severity: Severity) -> tuple[Array, Array]:
    """The log cdf and log survival of the same sums."""
    if isinstance(severity, LogNormal):
        return lognormal_sum_log_tails(x, counts, severity.mu, severity.sigma)
    return _closed_sum(counts, severity)._inner_log_tails(jnp.broadcast_to(x, counts.shape))


def _last(holds: Callable[[Array], Array], start: Array) -> Array:
    """The greatest count from `start` on up to which a condition holds."""

    def extend(bit: Array, count: Array) -> Array:
        further = count + 2.0 ** (_BITS - 1 - bit)
        return jnp.where(holds(further), further, count)

    return jax.lax.fori_loop(0, _BITS, extend, start)


def _guides(x: Array, frequency: Frequency, severity: Severity) -> Callable[[Array], Array]:
    """Cheap log terms, for counts with an axis, just before those of x, for the ways to reach x.

    Ordinary losses are one way. For the lognormal, one large loss among the usual number is another.
    """

    def guides(counts: Array) -> Array:
        logs = _closed_sum(counts, severity)._inner_log_density(jnp.broadcast_to(x, counts.shape))
        if isinstance(severity, LogNormal):
            is_large = jnp.arange(2).reshape(2, *(1,) * x.ndim) == 1
            logs = jnp.where(is_large, jnp.log(counts), logs)
        return frequency._log_density(counts) + logs

    return guides


def _peaks(x: Array, frequency: Frequency, severity: Severity) -> tuple[Array, Array, Array]:
    """For each way to reach x: its likeliest count, the guide there, and the log of its chance."""
    guides = _guides(x, frequency, severity)
    heavy = isinstance(severity, LogNormal)
    peaks = _last(
        lambda n: jnp.diff(guides(jnp.stack([n - 1, n])), axis=0)[0] > 0, jnp.ones((1 + heavy, *x.shape))
    )
    heights = chances = guides(peaks)
    if isinstance(severity, LogNormal):
        rest = x - (peaks[1] - 1) * severity.mean
        large = severity._inner_log_density(jnp.maximum(rest, severity.mean))
        chances = heights.at[1].add(jnp.where(rest > severity.mean, large, -jnp.inf))
    return peaks, heights, chances


def place(x: Array, frequency: Frequency, severity: Severity, terms: int) -> Array:
    """`terms` counts in a row around the likeliest; then the peak of each way, if there are several."""
    if terms < 2:
        raise InputError(f"must be 2 or more, but is {terms}. `compound_terms` chooses it.", "terms")
    peaks, _, chances = _peaks(*jax.lax.stop_gradient((x, frequency, severity)))
    centre = jnp.where(chances[-1] > chances[0], peaks[-1], peaks[0])
    counts = jnp.maximum(centre - terms // 2, 1) + jnp.arange(terms).reshape(-1, *(1,) * x.ndim)
    return jnp.concatenate([counts, peaks]) if len(peaks) > 1 else counts


def length(x: Array, frequency: Frequency, severity: Severity) -> Array:
    """About how many terms each row needs. Terms fall more slowly above their peak than below it."""
    guides = _guides(x, frequency, severity)
    peaks, heights, chances = _peaks(x, frequency, severity)
    ends = _last(lambda n: guides(n) > heights - _DEPTH, peaks) + 1
    sizes = jnp.minimum(ends, 2 * (ends - peaks) + 1)
    return jnp.where(chances[-1] > chances[0], sizes[-1], sizes[0])


def beyond(edge: Array, inner: Array) -> Array:
    """What lies past an edge, from the logs of the last two terms: twice their geometric series."""
    return jnp.where(edge < inner, 2 * jnp.exp(edge) / jnp.expm1(inner - edge), jnp.inf)


def strays(counts: Array, shares: Array, terms: int) -> Array:
    """What peaks outside the window might add. No peak is much wider than its own count."""
    outside = (counts[terms:] < counts[0]) | (counts[terms:] > counts[terms - 1])
    return jnp.sum(jnp.where(outside, 10 * counts[terms:] * jnp.exp(shares[terms:]), 0), axis=0)
