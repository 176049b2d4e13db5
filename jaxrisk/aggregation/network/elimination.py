"""Variable elimination (VE): summing the causes out of a product of factors, one cause at a time.

At each argument s of the transform,

    T(s) = sum over states c of  P(c) * product over cells of  T_cell|c(s)

and the work is exponential only in the width of the network. Reverse-mode differentiation of this sum is
the outward pass of the junction tree (JT) algorithm.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics import logspace

Scope = tuple[int, ...]

# A state of probability 0 is given this scale, so that it keeps its derivative.
_LEAST_SCALE = 1e-30
# Under this floor such a state counts for nothing instead, however large its transform.
RULED_OUT = 1e-300


class Factor(NamedTuple):
    """The table `body * exp(scale)`: an axis for each cause of the sorted `scope`, then one for columns.

    Transforms of large totals are far outside the range of floats, so the size is kept apart, as a real
    logarithm with no derivative.
    """

    scope: Scope
    scale: Array
    body: Array


def from_logs(scope: Scope, logs: Array) -> Factor:
    """The factor with these logarithms."""
    scale = jax.lax.stop_gradient(logs.real)
    return Factor(scope, scale, jnp.exp(logs - scale))


def from_probabilities(scope: Scope, table: Array, floor: Array | None) -> Factor:
    """The factor of a probability table, raised to at least `floor` in each column."""
    table = table[..., None]
    least: Array | float = _LEAST_SCALE
    if floor is not None:
        table, least = jnp.where(table < floor, floor, table), jnp.where(floor > 0, floor, _LEAST_SCALE)
    size = jax.lax.stop_gradient(jnp.maximum(table, least))
    return Factor(scope, jnp.where(size > RULED_OUT, jnp.log(size), 1e3 * logspace.LOG_ZERO), table / size)


def parted(whole: Factor, scopes: Sequence[Scope], sizes: tuple[int, ...]) -> list[Factor]:
    """The factors whose entries lie end to end in one. Making them all at once keeps a program small."""
    shapes = [[sizes[cause] for cause in scope] for scope in scopes]
    scales, bodies = (jax.lax.split(part, list(map(math.prod, shapes))) for part in whole[1:])
    return [
        Factor(scope, scale.reshape(*shape, -1), body.reshape(*shape, -1))
        for scope, shape, scale, body in zip(scopes, shapes, scales, bodies, strict=True)
    ]


@functools.lru_cache(maxsize=256)
def elimination_order(scopes: tuple[Scope, ...], sizes: tuple[int, ...]) -> tuple[tuple[int, Scope], ...]:
    """Each cause in turn with the scope of the table that removes it, always taking the smallest next."""
    neighbours: dict[int, set[int]] = {}
    for scope in scopes:
        for cause in scope:
            neighbours.setdefault(cause, set()).update(scope)
    cost = {cause: math.prod(sizes[other] for other in near) for cause, near in neighbours.items()}
    order = []
    while cost:
        cause = min(cost, key=cost.__getitem__)
        joined = neighbours.pop(cause)
        order.append((cause, tuple(sorted(joined))))
        del cost[cause]
        for other in joined - {cause}:
            neighbours[other] = (neighbours[other] | joined) - {cause}
            cost[other] = math.prod(sizes[near] for near in neighbours[other])
    return tuple(order)


def variable_elimination(factors: Sequence[Factor], sizes: tuple[int, ...]) -> Array:
    """The logarithm, in each column, of the sum over all states of the product of the factors."""
    pending = list(factors)
    for cause, scope in elimination_order(tuple(factor.scope for factor in factors), sizes):
        product = _multiply([factor for factor in pending if cause in factor.scope], scope)
        pending = [factor for factor in pending if cause not in factor.scope]
        pending.append(_sum_out(product, cause))
    whole = _multiply(pending, ())
    return whole.scale + logspace.log(whole.body)


def _multiply(factors: Sequence[Factor], scope: Scope) -> Factor:
    scales, bodies = [], []
    for factor in factors:
        absent = [axis for axis, cause in enumerate(scope) if cause not in factor.scope]
        scales.append(jnp.expand_dims(factor.scale, absent))
        bodies.append(jnp.expand_dims(factor.body, absent))
    return Factor(scope, functools.reduce(jnp.add, scales), functools.reduce(jnp.multiply, bodies))


def _sum_out(factor: Factor, cause: int) -> Factor:
    axis = factor.scope.index(cause)
    scale = factor.scale.max(axis, keepdims=True)
    body = (factor.body * jnp.exp(factor.scale - scale)).sum(axis)
    return Factor(factor.scope[:axis] + factor.scope[axis + 1 :], scale.squeeze(axis), body)
