"""A total whose count was not recorded: f(x) = sum over n of P(N = n) f_n(x), over a window of counts.

The leaves of `frequency` and `severity` broadcast against `total`. Counts run along a new first axis.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.distributions.base import Frequency, Severity
from jaxrisk.distributions.gaussian import LogNormal
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.estimation.sums import count_window
from jaxrisk.estimation.sums.lognormal import lognormal_sum_error
from jaxrisk.numerics.elementary import true_log
from jaxrisk.numerics.programs import program

# A row whose window may leave out more than this share is NaN.
_TOLERANCE = 1e-8
# `compound_terms` asks for much less, so that the parameters have room to move in a fit.
_TARGET = 1e-13
_MOST_TERMS = 20_000  # Enough for a million losses in a row. More suggests a wrong unit.


def _prepare(total: ArrayLike, frequency: Frequency, severity: Severity) -> tuple[Array, Array, Array]:
    """The totals in full shape, which of them are positive and finite, and a stand-in for the others."""
    shapes = (jnp.shape(leaf) for leaf in jax.tree.leaves((frequency, severity)))
    x = jnp.broadcast_to(jnp.asarray(total, float), jnp.broadcast_shapes(jnp.shape(total), *shapes))
    inside = (x > 0) & (x < jnp.inf)
    return x, inside, jnp.where(inside, x, jax.lax.stop_gradient(severity.mean))


def _density(
    total: ArrayLike, frequency: Frequency, severity: Severity, terms: int
) -> tuple[Array, Array, Array]:
    """The log density, the share that the window may leave out, and the log terms' shares."""
    x, inside, safe = _prepare(total, frequency, severity)
    counts = jnp.where(inside, count_window.place(safe, frequency, severity, terms), 1)
    # The atom shares the call, so that the frequency is compiled once.
    weights = frequency._log_density(jnp.concatenate([jnp.zeros_like(counts[:1]), counts]))
    logs = weights[1:] + count_window.sum_log_density(safe, counts, severity)
    value = jax.nn.logsumexp(logs[:terms], axis=0)
    shares = jax.lax.stop_gradient(logs - value)
    error = count_window.beyond(shares[terms - 1], shares[terms - 2]) + count_window.strays(
        counts, shares, terms
    )
    error += jnp.where(counts[0] > 1, count_window.beyond(shares[0], shares[1]), 0)
    value = true_log(jnp.where(inside, value, jnp.where(x == 0, weights[0], -jnp.inf)))
    error = jnp.where(inside & (value != -jnp.inf), error, 0)
    return value, jnp.where(jnp.isnan(x + error), jnp.inf, error), shares


@jax.jit(static_argnames="terms")
def compound_log_density(total: ArrayLike, frequency: Frequency, severity: Severity, terms: int) -> Array:
    """The log density of a compound total; at 0, the log probability of no loss.

    It is NaN, as are its derivatives, in a row for which `terms` counts are too few.
    """
    value, error, _ = _density(total, frequency, severity, terms)
    return value * jnp.where(error <= _TOLERANCE, 1, jnp.nan)


@jax.jit(static_argnames="terms")
def compound_error(total: ArrayLike, frequency: Frequency, severity: Severity, terms: int) -> Array:
    """An estimate of the absolute error of each log density, from the window and from its terms."""
    frequency, severity = jax.lax.stop_gradient((frequency, severity))
    _, error, shares = _density(total, frequency, severity, terms)
    if isinstance(severity, LogNormal):
        _, inside, safe = _prepare(total, frequency, severity)
        counts = jnp.where(inside, count_window.place(safe, frequency, severity, terms), 1)
        each = lognormal_sum_error(safe, counts, severity.mu, severity.sigma)
        error += jnp.sum((jnp.exp(shares) * each)[:terms], axis=0)
    return jnp.where(jnp.isnan(error), jnp.inf, error)


@jax.jit(static_argnames="terms")
def compound_cdf(total: ArrayLike, frequency: Frequency, severity: Severity, terms: int) -> Array:
    """P(compound total <= total), with the atom at 0. NaN in a row for which `terms` counts are too few."""
    x, inside, safe = _prepare(total, frequency, severity)
    counts = jnp.where(inside, count_window.place(safe, frequency, severity, terms)[:terms], 1)
    weights = frequency._log_density(jnp.concatenate([jnp.zeros_like(counts[:1]), counts]))
    log_cdf, log_survival = count_window.sum_log_tails(safe, counts, severity)
    logs, atom = weights[1:] + log_cdf, jnp.exp(weights[0])
    (before, _), (_, after) = frequency._tails(jnp.stack([counts[0] - 1, counts[-1]]))
    # A sum's cdf falls as the count grows. So the counts before the window either lie below the total
    # almost surely, and enter whole, or their terms are dying out.
    whole = (log_survival[0] < log_cdf[0]) & (counts[0] > 1)
    value = jnp.where(whole, before, atom) + jnp.sum(jnp.exp(logs), axis=0)
    below = jnp.where(
        whole, before * jnp.exp(log_survival[0]), jnp.fmin(before, count_window.beyond(logs[0], logs[1]))
    )
    above = jnp.fmin(after * jnp.exp(log_cdf[-1]), count_window.beyond(logs[-1], logs[-2]))
    error = jnp.where(counts[0] > 1, below, 0) + above
    served = ~jnp.isnan(x) & (~inside | (error <= _TOLERANCE * value))
    value = jnp.where(inside, jnp.where(value > 1, 1, value), jnp.where(x == 0, atom, x > 0))
    return value * jnp.where(served, 1, jnp.nan)


@program(work="light")
def _first_guess(total: ArrayLike, frequency: Frequency, severity: Severity) -> Array:
    _, inside, safe = _prepare(total, frequency, severity)
    return jnp.max(jnp.where(inside, count_window.length(safe, frequency, severity), 0), initial=8)


@program(3, work="light")
def _left_out(total: ArrayLike, frequency: Frequency, severity: Severity, terms: int) -> tuple[Array, Array]:
    value, error, _ = _density(total, frequency, severity, terms)
    return jnp.isnan(value + jnp.asarray(total)).ravel(), error.ravel()


def compound_terms(total: ArrayLike, frequency: Frequency, severity: Severity) -> int:
    """A number of terms that serves every row, with some room for the parameters to move. Not for `jit`."""
    wanted = float(_first_guess(total, frequency, severity))
    while wanted <= _MOST_TERMS:
        # Round sizes let later calls share a compiled program.
        terms = 4 * math.ceil(wanted / 4)
        failed, error = _left_out(total, frequency, severity, terms)
        if failed.any():
            raise InputError(
                f"has no density at position {int(failed.argmax())}: the total or a parameter there is "
                "missing, out of range, or too extreme to compute with.",
                "total",
            )
        if (error <= _TARGET).all():
            return terms
        wanted = 1.5 * terms
    raise NumericalError(
        f"Summing out the counts would take more than {_MOST_TERMS:,} terms for one total. "
        "Check that the totals and the severity are in the same unit, or supply the counts."
    )
