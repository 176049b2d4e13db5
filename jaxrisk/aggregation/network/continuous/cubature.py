"""A rule for several standard normal scores, with more nodes along those that matter more.

It is a product of Gauss-Hermite rules. The scores that get only two nodes share the corners of one
simplex, which has their mean and covariance. The cruder rule has one node fewer along every score.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

# A tail probability changes about this many times as fast, on the log scale, as a parameter does.
_LEVERAGE = 2.5
_TARGET = 3e-8  # Some thirty times below the default tolerance, since the estimate is rough.
_IDLE = 1e-5  # A score of less strength moves nothing, but for the round-off of differences.
_MOST_ORDER = 20  # Further nodes lie beyond 7.6 standard deviations, and have no weight.


class Cubature(NamedTuple):
    """The nodes of both rules, by node and score. Each rule gives the other's nodes no weight."""

    nodes: Any
    weights: Any
    check_weights: Any


def hermite_error(strength: Any, order: int) -> Any:
    """Roughly the relative error of E[exp(strength Z)] on this many nodes."""
    return strength ** (2 * order) * (math.factorial(order) / math.factorial(2 * order))


def choose_orders(strengths: np.ndarray, budget: float, curved: bool = True) -> tuple[int, ...]:
    """Nodes for each score, given one at a time to the worst served while both rules fit the budget.

    Strengths foretell the error only if the surfaces of equal loss are flat. `curved` ones get all there is.
    """
    target, strengths = 0 if curved else _TARGET, np.where(strengths > _IDLE, strengths, 0)
    orders = [2] * len(strengths)
    while True:
        errors = [hermite_error(_LEVERAGE * a, n - 1) for a, n in zip(strengths, orders, strict=True)]
        for at in np.argsort(errors)[::-1]:
            more = [n + (place == at) for place, n in enumerate(orders)]
            if (
                errors[at] > max(target, max(errors) / 1000)
                and more[at] <= _MOST_ORDER
                and _size(more) <= budget
            ):
                orders = more
                break
        else:
            return tuple(map(int, orders))


def _size(orders: list[int]) -> int:
    return math.prod(n for n in orders if n > 2) * (orders.count(2) + 1) + math.prod(n - 1 for n in orders)


@functools.cache
def rule_of(orders: tuple[int, ...]) -> Cubature:
    """Both rules, with these numbers of nodes."""
    few = [at for at, n in enumerate(orders) if n == 2]
    nodes, weights = _product([1 if n == 2 else n for n in orders])
    corners = np.zeros((len(few) + 1, len(orders)))
    # Orthonormal columns that are orthogonal to the constant: mean 0 and covariance 1.
    corners[:, few] = np.linalg.qr(np.tri(len(corners)))[0][:, 1:] * np.sqrt(len(corners))
    nodes = (nodes[:, None] + corners).reshape(-1, len(orders))
    weights = np.repeat(weights, len(corners)) / len(corners)
    check_nodes, check_weights = _product([n - 1 for n in orders])
    return Cubature(
        np.concatenate([nodes, check_nodes]),
        np.pad(weights, (0, len(check_weights))),
        np.pad(check_weights, (len(weights), 0)),
    )


def _product(orders: list[int]) -> tuple[np.ndarray, np.ndarray]:
    lines = [np.transpose(np.polynomial.hermite_e.hermegauss(n)) for n in orders]
    nodes, weights = np.array(list(itertools.product(*lines))).transpose(2, 0, 1)
    weights = weights.prod(axis=1)
    return nodes, weights / weights.sum()
