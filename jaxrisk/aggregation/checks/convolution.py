"""The convolution algorithms of Bayesian factorization and elimination (BFE), on discretized densities.

A density is an array whose last axis holds the masses at the nodes of a lattice: entry i is at
(i - zero) * step, where `zero` is the index of a loss of 0. Leading axes are the states of common causes.
They broadcast, and are kept through each step, since a cause holds for every term of a sum.

Mass that leaves the lattice is dropped: it neither wraps around nor is renormalised. Without gains it
cannot come back, so the masses that remain are exact. Equations are numbered as in Lin, Neil and Fenton.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.errors import InputError
from jaxrisk.numerics.programs import program
from jaxrisk.numerics.pytree import concrete, is_traced

_COUNT_BITS = 54  # Up to 2^53, the largest count that a model may hold.


def binary_factorization(*densities: ArrayLike, zero: ArrayLike = 0) -> Array:
    """Binary factorization (BF): the density of a sum of terms that are independent given the causes.

    The sum T = S_0 + ... + S_n of Equation 2.1 is taken two terms at a time, as T_j = T_(j-1) + S_j:

        P(T_j = t | c) = sum over s of  P(T_(j-1) = t - s | c) * P(S_j = s | c)

    Args:
        densities: Masses on one lattice along the last axis, by state c of the causes along the others.
        zero: The index of the node at a loss of 0.
    """
    total, *terms = _check_densities(densities, zero, "densities")
    for term in terms:
        total = _add(total, term, zero)
    return total


def log_based_aggregation(density: ArrayLike, count: ArrayLike, *, zero: ArrayLike = 0) -> Array:
    """Log based aggregation (LBA): the density of the sum of `count` like terms, by repeated doubling.

    With b_k the binary digits of the count, and each sum one of independent copies given the causes,

        F_0 = S,    F_(k+1) = F_k + F_k,    T = sum over k with b_k = 1 of  F_k

    which is the n-fold convolution of Equation 2.4 in at most 2 log2(n) + 2 convolutions.

    Args:
        density: Masses on a lattice along the last axis, by state of the causes along the others.
        count: A whole number, or one for each state. It may be traced. No terms make a loss of 0.
        zero: The index of the node at a loss of 0.
    """
    (masses,) = _check_densities([density], zero, "density")
    count = _check_count(count, "count")
    _check_states("count", masses.shape[:-1], count.shape)
    return _power(masses, count, zero)


def compound_density_factorization(
    density: ArrayLike, probabilities: ArrayLike, *, first_count: ArrayLike = 0, zero: ArrayLike = 0
) -> Array:
    """Compound density factorization (CDF): the density of the sum of a random number N of like terms.

    With T_j the sum of j terms, a_j = P(N = j) and A_j = a_0 + ... + a_j, the mixture over the counts is
    built one count at a time (Equations 4.7 and 4.9):

        P(E_(j-1)) = A_(j-1) / A_j
        P(F_(j-1)) = P(E_(j-1)) * P(F_(j-2)) + (1 - P(E_(j-1))) * P(T_j)

    One scan holds T_j and A_j P(F_(j-1)), however many counts there are. In that form nothing is divided,
    so a count of probability 0 keeps its derivative. LBA jumps to the first count.

    Args:
        density: Masses on a lattice along the last axis, by state of the causes along the others.
        probabilities: Those of `first_count`, `first_count` + 1, ... along the last axis, by state along
            the others. They are not renormalised: counts that are left out are missing from the result.
        first_count: A whole number, or one for each state. It may be traced.
        zero: The index of the node at a loss of 0.
    """
    (masses,) = _check_densities([density], zero, "density")
    weights = _check_array(probabilities, "probabilities")
    first = _check_count(first_count, "first_count")
    _check_states("probabilities", masses.shape[:-1], weights.shape[:-1], first.shape)
    return _mix_over_counts(masses, weights, _power(masses, first, zero), zero)


def _transform(masses: Array) -> Array:
    return jnp.fft.rfft(masses, 2 * masses.shape[-1])  # Padded, so that no sum wraps around.


def _masses(transform: Array, zero: Any) -> Array:
    points = transform.shape[-1] - 1
    return jax.lax.dynamic_slice_in_dim(jnp.fft.irfft(transform, 2 * points), zero, points, axis=-1)


@program()
def _add(first: Array, second: Array, zero: Any) -> Array:
    return _masses(_transform(first) * _transform(second), zero)


@program()
def _power(masses: Array, count: Array, zero: Any) -> Array:
    def double(state: tuple[Array, Array], rest: Array) -> tuple[Array, Array]:
        total, doubled = state
        total = jnp.where(rest[..., None] % 2 == 1, _add(total, doubled, zero), total)
        return total, _add(doubled, doubled, zero)

    # A loop of fixed length that skips its idle turns has a reverse derivative; a `while_loop` has none.
    def turn(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        rest = count >> bit
        return jax.lax.cond(jnp.any(rest > 0), double, lambda state, _: state, state, rest), None

    points = masses.shape[-1]
    shape = (*jnp.broadcast_shapes(masses.shape[:-1], count.shape), points)
    nothing = jnp.broadcast_to(jnp.arange(points) == zero, shape).astype(float)
    (total, _), _ = jax.lax.scan(turn, (nothing, masses), jnp.arange(_COUNT_BITS))
    return jnp.where(count[..., None] < 0, jnp.nan, total)


@program()
def _mix_over_counts(masses: Array, probabilities: Array, first_sum: Array, zero: Any) -> Array:
    one_more = _transform(masses)

    def next_count(state: tuple[Array, Array], probability: Array) -> tuple[tuple[Array, Array], None]:
        mixture, total = state
        total = _masses(_transform(total) * one_more, zero)
        return (mixture + probability * total, total), None

    by_count = jnp.moveaxis(probabilities, -1, 0)[..., None]
    return jax.lax.scan(next_count, (by_count[0] * first_sum, first_sum), by_count[1:])[0][0]


def _as_array(value: Any) -> Any:
    try:
        return jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        return np.asarray(None)


def _check_array(value: Any, path: str) -> Any:
    array = _as_array(value)
    if array.dtype.kind not in "iuf" or not array.ndim or not array.shape[-1]:
        remedy = " For a severity's masses, use `discretize`." if path != "probabilities" else ""
        raise InputError(f"must be an array of probabilities, but is {value!r:.60}.{remedy}", path)
    return array.astype(float)


def _check_densities(densities: Any, zero: Any, path: str) -> list[Any]:
    arrays = [_check_array(density, path) for density in densities]
    lengths = sorted({array.shape[-1] for array in arrays})
    if len(lengths) != 1:
        raise InputError(f"must be one or more arrays of one length, but the lengths are {lengths}.", path)
    _check_states(path, *(array.shape[:-1] for array in arrays))
    index = _as_array(zero)
    known = concrete(index)
    if index.ndim or index.dtype.kind not in "iu" or (known is not None and not 0 <= known < lengths[0]):
        raise InputError(f"must be an index from 0 to {lengths[0] - 1}, but is {zero!r:.60}.", "zero")
    return arrays


def _check_count(count: Any, path: str) -> Any:
    array = _as_array(count)
    known = concrete(array)
    if known is None:  # Nothing can be raised, so a bad count is marked, and gives NaN.
        return jnp.where((array % 1 == 0) & (array <= 2**53), array, -1).astype(int)
    known = np.asarray(known)
    if known.dtype.kind not in "iuf" or not np.all((known >= 0) & (known <= 2**53) & (known == known // 1)):
        raise InputError(f"must be a whole number, 0 or more, but is {count!r:.60}.", path)
    return known.astype(int)


def _check_states(path: str, *shapes: tuple[int, ...]) -> None:
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"the axes of the causes do not match: {', '.join(map(str, shapes))}. "
            "Give each cause an axis, of length 1 where it has no effect.",
            path,
        ) from None
