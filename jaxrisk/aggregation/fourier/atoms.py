"""Losses that take single values: their common span, and the exact transform of a total made of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.fourier.grid import LOSS_RANGE
from jaxrisk.aggregation.network.transform import Total, batch_size
from jaxrisk.distributions.base import Severity
from jaxrisk.numerics import logspace

# Divided by their least, the values of a lattice are fractions. This clears the usual denominators.
_DENOMINATORS = 2.0**6 * 3**3 * 5**4 * 7 * 11 * 13


def atoms_of(total: Total) -> Array | None:
    """The sizes of all atoms, with 0 for those that cannot occur; None if no severity has any."""
    found, first = [], 0
    for batch in jax.lax.stop_gradient(total.severities):
        atoms = jax.vmap(lambda severity: severity._atoms())(batch)
        first += batch_size(batch)
        if atoms is not None:
            active = total.active_rows()[first - batch_size(batch) : first, None]
            found.append(jnp.where(active & (atoms[1] > 0), jnp.abs(atoms[0]), 0).ravel())
    return jnp.concatenate(found) if found else None


def are_multiples(values: Array, step: Array) -> Array:
    """Whether every value is a whole multiple of the step, but for round-off."""
    ratios = values / step
    return jnp.all(jnp.abs(ratios - jnp.round(ratios)) <= 1e-13 * ratios)


def common_span(values: Array) -> Array:
    """The greatest number of which all values are multiples; 0 if none is found, or if all are 0.

    Euclid's algorithm multiplies round-off, so it runs on whole numbers: the values as decimals of
    twelve digits, and as fractions of the least.
    """
    least = jnp.min(jnp.where(values > 0, values, jnp.inf))

    def attempt(unit: Array) -> Array:
        whole = jnp.round(values / unit)

        def reduce(divisor: Array) -> Array:
            remainders = jnp.fmod(whole, divisor)
            remainders = jnp.minimum(remainders, divisor - remainders)
            return jnp.min(jnp.where(remainders > 0, remainders, divisor))

        def unfinished(divisor: Array) -> Array:
            return jnp.any(jnp.fmod(whole, divisor) > 0)

        divisor = jax.lax.while_loop(unfinished, reduce, whole.max())
        span = least / jnp.round(least / (divisor * unit))
        return jnp.where(are_multiples(values, span) & jnp.isfinite(span), span, 0)

    decimal = 10.0 ** (jnp.ceil(jnp.log10(values.max())) - 12)
    return jax.vmap(attempt)(jnp.stack([decimal, least / _DENOMINATORS])).max()


def atom_origin(values: Array, weights: Array, step: Array, points: int) -> Array:
    """A node at or below the atoms. It takes in those of probability 0, for their derivatives, if near."""
    lowest = jnp.min(jnp.where(weights > 1e-25, values, jnp.inf))
    lowest = jnp.where(jnp.isfinite(lowest), jnp.maximum(values.min(), lowest - 0.1 * points * step), jnp.inf)
    return jax.lax.stop_gradient(jnp.floor(lowest / step + 1e-9) * step)


def tilted_fft(terms: Array, s: Array, step: Array) -> Array:
    """The sum over j of terms[j] * exp(-s * j * step), at each s of a grid."""
    return jnp.fft.rfft(terms * jnp.exp(-s[0].real * step * np.arange(len(terms))), 2 * (len(s) - 1))


def exact_share(severity: Severity, on_grid: Array) -> Array:
    """The probability of the atoms that `atom_transform` takes."""
    atoms = severity._atoms()
    return jnp.zeros(()) if atoms is None else jnp.sum(jnp.where(on_grid | (atoms[0] == 0), atoms[1], 0))


def atom_transform(
    severity: Severity, s: Array, step: Array, on_grid: Array, movement: Array | float = 0.0
) -> Array:
    """The log transform of a severity's atoms; unless all atoms are `on_grid`, only of those at 0.

    The derivative in `movement` weighs each atom by its displacement, which is 0 but has derivatives.
    """
    atoms = severity._atoms()
    if atoms is None:
        return jnp.full(s.shape, logspace.LOG_ZERO, dtype=complex)
    points = 2 * (len(s) - 1)
    last = int(LOSS_RANGE * points)
    values, weights = jax.lax.stop_gradient(atoms[0]), atoms[1]
    weights = jnp.where(on_grid | (values == 0), weights, 0) * (1 + movement * (atoms[0] - values))
    first = atom_origin(values, weights, step, points)
    first = jnp.where(jnp.isfinite(first), first, 0)
    nodes = jnp.clip(jnp.round((values - first) / step), 0, last).astype(int)
    above = jax.lax.cumsum(jnp.zeros(last + 1).at[nodes].add(weights)[1:], reverse=True)
    change = weights.sum() - 1 + logspace.expm1(-s * step) * tilted_fft(above, s, step)
    return -s * first + logspace.log1p(change)


def lattice_transform(
    total: Total, s: Array, step: Array, on_grid: Array, origin: Array
) -> tuple[Array, Array]:
    """The transform, about `origin`, of the periods in which every loss is an atom on a node.

    The second result is 0, but carries the derivatives in the atoms' values: it is the transform of
    probability times displacement.
    """

    def transform(movement: Array) -> Array:
        logs = total.by_row(lambda severity: atom_transform(severity, s, step, on_grid, movement))
        return jnp.exp(total.log_transform(logs) + s * origin)

    return jax.jvp(transform, (jnp.zeros(()),), (jnp.ones(()),))
