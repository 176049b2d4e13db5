"""Losses that take single values: their common span, and the exact transform of a total made of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.fourier.grid import LOSS_RANGE
from jaxrisk.aggregation.network.transform import Total, outline
from jaxrisk.distributions.base import Severity
from jaxrisk.numerics import logspace
from jaxrisk.numerics.jets import Jet, derivatives
from jaxrisk.numerics.kernels import rowwise, rowwise_pull_back, size_class
from jaxrisk.numerics.pytree import batch_size, held_fixed
from jaxrisk.numerics.stages import Array, joined, library, stage

# Divided by their least, the values of a lattice are fractions. This clears the usual denominators.
_DENOMINATORS = 2.0**6 * 3**3 * 5**4 * 7 * 11 * 13


def has_atoms(total: Total) -> bool:
    """Whether the family of any severity can have atoms."""
    return any(outline(batch).atoms is not None for batch, _, _ in total.components())


def atoms_of(total: Total) -> Array | None:
    """The sizes of all atoms, with 0 for those that cannot occur; None if no severity has any."""
    xp, total, found = library(total), held_fixed(total), []
    for batch, rows, shares in total.components():
        if (atoms := outline(batch).atoms) is not None:
            occurs = (total.active_rows()[rows] & (shares > 0))[:, None] & (atoms[1] > 0)
            found.append(xp.where(occurs, xp.abs(atoms[0]), 0).ravel())
    found += [block.atom_sizes() * total.active_rows()[block.rows].any() for block in total.blocks]
    return joined(found) if found else None


def are_multiples(values: Array, step: Array) -> Array:
    """Whether every value is a whole multiple of the step, but for round-off."""
    ratios = values / step
    return (abs(ratios - ratios.round()) <= 1e-13 * ratios).all()


def common_span(values: Array) -> Array:
    """The greatest number of which all values are multiples; 0 if none is found, or if all are 0."""
    if library(values) is not np:
        return _common_span(values)
    distinct = np.unique(values)
    return _common_span(np.pad(distinct, (0, size_class(len(distinct), 512) - len(distinct))))


@stage()
def _common_span(values: Array) -> Array:
    """Euclid's algorithm multiplies round-off, so it runs on whole numbers: the values as decimals of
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


def exact_shares(batch: Severity, on_grid: Array) -> Array:
    """By member, the probability of the atoms that `atom_transforms` takes."""
    xp, atoms = library(batch, on_grid), outline(batch).atoms
    return (
        xp.zeros(batch_size(batch))
        if atoms is None
        else xp.where(on_grid | (atoms[0] == 0), atoms[1], 0).sum(1)
    )


def atom_transforms(batch: Severity, s: Array, step: Array, on_grid: Array, order: int, movement: Any) -> Jet:
    """By member, the log transform of its *exact* atoms: all if all are `on_grid`, or else those at 0.

    The derivative in `movement` weighs each atom by its displacement, which is 0 but has derivatives.
    """
    if (atoms := outline(batch).atoms) is None:
        nothing = library(s).zeros((batch_size(batch), len(s)), complex)
        return nothing + logspace.LOG_ZERO, *[nothing] * order
    return rowwise(_transform, (order,), atoms, s, step, on_grid, movement, size=4 * (len(s) - 1))


def atoms_pull_back(
    batch: Severity, s: Array, step: Array, on_grid: Array, slopes: tuple[Any, Any, Any]
) -> Any:
    """The slopes in the atoms, from those in their transform, in its `movement`, and in their share."""
    atoms, size = outline(batch).atoms, 4 * (len(s) - 1)
    assert atoms is not None
    by_value, by_weight = rowwise_pull_back(
        _with_movement, (), atoms, slopes[:2], s, step, on_grid, size=size
    )
    return by_value, by_weight + (on_grid | (atoms[0] == 0)) * slopes[2][:, None]


def _with_movement(atoms: Array, weights: Array, s: Array, step: Array, on_grid: Array) -> Jet:
    return derivatives(lambda movement: _transform(0, atoms, weights, s, step, on_grid, movement)[0], 1)


def _transform(
    order: int, atoms: Array, weights: Array, s: Array, step: Array, on_grid: Array, movement: Any
) -> Jet:
    points, values = 2 * (len(s) - 1), jax.lax.stop_gradient(atoms)
    last = int(LOSS_RANGE * points)
    weights = jnp.where(on_grid | (values == 0), weights, 0) * (1 + movement * (atoms - values))
    first = atom_origin(values, weights, step, points)
    first = jnp.where(jnp.isfinite(first), first, 0)
    nodes = jnp.clip(jnp.round((values - first) / step), 0, last).astype(int)
    above = jax.lax.cumsum(jnp.zeros(last + 1).at[nodes].add(weights)[1:], reverse=True)

    def at(s: Array) -> Array:
        change = weights.sum() - 1 + logspace.expm1(-s * step) * tilted_fft(above, s, step)
        return -s * first + logspace.log1p(change)

    return derivatives(lambda t: at(s - t), order)
