"""Variable elimination (VE): summing the causes out of a product of factors, one cause at a time.

At each argument s of the transform,

    T(s) = sum over states c of  P(c) * product over cells of  T_cell|c(s)

and the work is exponential only in the width of the network. Reverse-mode differentiation of this sum is
the outward pass of the junction tree (JT) algorithm.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics import logspace
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.numerics.stages import library

Scope = tuple[int, ...]
Order = tuple[tuple[int, Scope], ...]

# A state of probability 0 is given this scale, so that it keeps its derivative.
_LEAST_SCALE = 1e-30
# Under this floor such a state counts for nothing instead, however large its transform.
RULED_OUT = 1e-300
# An order whose tables have no more causes than this cannot be bettered by much.
_NARROW = 3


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
    xp, table = library(table, floor), table[..., None]
    least: Array | float = _LEAST_SCALE
    if floor is not None:
        table, least = xp.where(table < floor, floor, table), xp.where(floor > 0, floor, _LEAST_SCALE)
    size = held_fixed(xp.maximum(table, least))
    return Factor(scope, xp.where(size > RULED_OUT, xp.log(size), 1e3 * logspace.LOG_ZERO), table / size)


def parted(whole: Factor, scopes: Sequence[Scope], sizes: tuple[int, ...]) -> list[Factor]:
    """The factors whose entries lie end to end in one. Making them all at once keeps a program small."""
    shapes = [[sizes[cause] for cause in scope] for scope in scopes]
    scales, bodies = (jax.lax.split(part, list(map(math.prod, shapes))) for part in whole[1:])
    return [
        Factor(scope, scale.reshape(*shape, -1), body.reshape(*shape, -1))
        for scope, shape, scale, body in zip(scopes, shapes, scales, bodies, strict=True)
    ]


def widened(table: Any, scope: Scope, wider: Scope) -> Any:
    """A table with an axis of length 1 for each cause that only the wider scope has."""
    return table[tuple(slice(None) if cause in scope else None for cause in wider)]


@functools.lru_cache(maxsize=256)
def elimination_order(
    scopes: tuple[Scope, ...], sizes: tuple[int, ...], kept: frozenset[int] = frozenset()
) -> Order:
    """Each cause that is not kept, in turn, with the scope of the table that removes it.

    The best order is NP-hard to find, so two greedy rules are tried. Min-size takes the smallest table next.
    Min-fill takes the cause whose removal joins the fewest pairs of others, and is better on dense networks.
    """

    def size(causes: Iterable[int]) -> int:
        return math.prod(sizes[cause] for cause in causes)

    def greedy(by_fill: bool) -> Order:
        near: dict[int, set[int]] = {}
        for scope in scopes:
            for cause in scope:
                near.setdefault(cause, set()).update(scope)

        def cost(cause: int) -> tuple[int, int]:
            fill = sum(len(near[cause] - near[other]) for other in near[cause]) if by_fill else 0
            return fill, size(near[cause])

        costs, order = {cause: cost(cause) for cause in near if cause not in kept}, []
        while costs:
            cause = min(costs, key=costs.__getitem__)
            del costs[cause]
            order.append((cause, tuple(sorted(near[cause]))))
            others = near.pop(cause) - {cause}
            for other in others:
                near[other] = (near[other] | others) - {cause}
            changed = others.union(*(near[other] for other in others)) if by_fill else others
            costs.update((other, cost(other)) for other in changed if other in costs)
        return tuple(order)

    smallest = greedy(by_fill=False)
    if all(len(scope) <= _NARROW for _, scope in smallest):
        return smallest
    return min(smallest, greedy(by_fill=True), key=lambda order: sum(size(scope) for _, scope in order))


def variable_elimination(factors: Sequence[Factor], order: Order) -> Array:
    """The logarithm, in each column, of the sum over all states of the product of the factors."""
    pending = list(factors)
    for cause, scope in order:
        product = _multiply([factor for factor in pending if cause in factor.scope], scope)
        pending = [factor for factor in pending if cause not in factor.scope]
        pending.append(_sum_out(product, cause))
    whole = _multiply(pending, ())
    return whole.scale + logspace.log(whole.body)


def _multiply(factors: Sequence[Factor], scope: Scope) -> Factor:
    scales, bodies = ([widened(factor[part], factor.scope, scope) for factor in factors] for part in (1, 2))
    return Factor(scope, functools.reduce(jnp.add, scales), functools.reduce(jnp.multiply, bodies))


def _sum_out(factor: Factor, cause: int) -> Factor:
    axis = factor.scope.index(cause)
    scale = factor.scale.max(axis, keepdims=True)
    body = (factor.body * jnp.exp(factor.scale - scale)).sum(axis)
    return Factor(factor.scope[:axis] + factor.scope[axis + 1 :], scale.squeeze(axis), body)
