"""Choosing the rotation for continuous causes that crowd one table.

Given the causes, a total may be narrow, so a tail probability is nearly a step along the direction in which
the expected total rises. That direction gets the adaptive intervals. Across it the integrand is gentle, and
each further direction gets Gauss-Hermite nodes according to how fast any parameter changes along it.
"""

import graphlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.continuous.cubature import choose_orders, hermite_error, rule_of
from jaxrisk.aggregation.network.continuous.moment_existence import largest
from jaxrisk.aggregation.network.continuous.normal_scores import (
    Rotation,
    ScoreMap,
    score_map_of,
    usual_values,
)
from jaxrisk.aggregation.network.tabulate import depends_on, entries
from jaxrisk.distributions import Normal
from jaxrisk.model import Portfolio
from jaxrisk.model.links import linked_causes, resolve
from jaxrisk.model.walk import slots
from jaxrisk.numerics.programs import program
from jaxrisk.numerics.pytree import Node, eager, held_fixed

_CROWD = 3  # Two continuous causes in a table can each have enough intervals, and three cannot.
_MOST_CAUSES = 10  # With more, the cubature has no room for a third node along any score.
_RADIUS = 2.0  # In scores: how far toward the tail the directions are taken, and how far around there.
_STEP = 1e-6  # Of the differences that give directions, which need few digits.
_FLAT = 1e-3  # In radians, for the direction in which the expected loss rises.
# The weight of a cause's own departure from the normal, which its posterior mean needs nodes for.
_BEND = 0.1
# Past this error in a parameter's mean, both rules might stop short of a cell that rules the tail.
_WORST = 1e-3
_TRACED_STRENGTH = 0.3  # A traced call has no values, and takes each direction as this share of the last.


def crowded(
    portfolio: Portfolio, free: Collection[str], tables: Sequence[Collection[str]]
) -> Rotation | None:
    """The `free` continuous causes that crowd a table, with all that they are joined to; not yet turned."""
    shared = [set(table).intersection(free) for table in tables]
    chosen = {name for table in shared if len(table) >= _CROWD for name in table}
    for _ in free:
        chosen = chosen.union(*(table for table in shared if table & chosen))
    if not 0 < len(chosen) <= _MOST_CAUSES:
        return None
    graph = {name: sorted(depends_on(cause)) for name, cause in portfolio.causes.items()}
    order, moved = list(graphlib.TopologicalSorter(graph).static_order()), set(chosen)
    for name in order:
        moved |= {name} if moved.intersection(graph[name]) else set()
    parents = {parent for name in chosen for parent in graph[name]}
    regimes = tuple(name for name in order if name in parents and portfolio.causes[name].states is not None)
    if moved.intersection(regimes):  # Each regime has its own turn, so it must be known before the scores.
        return None
    return Rotation.unchecked(
        names=tuple(name for name in order if name in chosen),
        regimes=regimes,
        turns=None,
        rule=rule_of((2,) * (len(chosen) - 1)),
    )


def turned(
    rotation: Rotation, portfolio: Portfolio, numbers: Mapping[str, Any], budgets: tuple[float, float]
) -> tuple[Rotation, Any]:
    """The rotation with its directions and its rule, and whether that will do.

    The rule has the first of the `budgets` of nodes; the second, if that gives no score more than 3.
    """
    strengths: Any
    turns, strengths, tilt = _directions(*held_fixed((portfolio, score_map_of(portfolio, rotation, numbers))))
    known: Any = eager((strengths, tilt))
    guess = _TRACED_STRENGTH ** np.arange(1, len(rotation.names))
    strengths = strengths if known is None else np.asarray(known[0])
    if known is None:
        orders = choose_orders(guess, budgets[0])
    else:
        orders, more = (choose_orders(strengths, budget, known[1] > _FLAT) for budget in budgets)
        orders = more if orders[0] <= 3 else orders
    enough = sum(hermite_error(strengths[at], order) for at, order in enumerate(orders)) <= _WORST
    return rotation._replaced(turns=turns, rule=rule_of(orders)), enough


@program()
def _directions(portfolio: Portfolio, score_map: ScoreMap) -> tuple[Array, Array, Array]:
    """The turn in each state of the regimes, the greatest strength of each direction but the first, and
    how far the first direction tilts from place to place."""
    names, regimes = score_map.rotation.names, score_map.rotation.regimes
    size, shape = len(names), [len(portfolio.causes[name].states) for name in regimes]
    unit = np.eye(size)
    around = np.concatenate([np.zeros((1, size)), _RADIUS * unit, -_RADIUS * unit])
    probes = around[:, None] + np.concatenate([np.zeros((1, size)), _STEP * unit])

    def in_state(positions: Any) -> tuple[Array, Array, Array]:
        def features(scores: Array) -> Array:
            values = usual_values(portfolio, score_map.numbers)
            values |= score_map.at_scores(scores, dict(zip(regimes, positions, strict=True)))
            own = [values[name] for name in names]
            return jnp.hstack(
                [_expected(portfolio, names, values), *own, *_drivers(portfolio, names, values)]
            )

        def step(centre: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            found = jax.vmap(jax.vmap(features))(centre + probes)
            slopes = jnp.swapaxes(found[:, 1:] - found[:, :1], 1, 2) / _STEP
            slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)  # By point, feature and score.
            rises, own = jax.vmap(_unit)(slopes[:, 0]), slopes[:, 1 : size + 1]
            bends = _BEND * (own - own[0]) / jnp.maximum(jnp.linalg.norm(own[0], axis=1)[:, None], 1e-300)
            return _RADIUS * rises[0], (rises, jnp.concatenate([bends, slopes[:, size + 1 :]], axis=1))

        rises, slopes = (part[-1] for part in jax.lax.scan(step, jnp.zeros(size), length=3)[1])
        squares = jnp.einsum("pfi,pfj->ij", slopes, slopes)
        # Where the mean is infinite or does not move, the direction that moves the parameters most leads.
        first = jnp.where(rises[0] @ rises[0] > 0.5, rises[0], jnp.linalg.eigh(squares)[1][:, -1])
        along = jnp.outer(first, first)
        across = (unit - along) @ squares @ (unit - along)
        turn = jnp.linalg.eigh(across + (1 + 2 * jnp.trace(across)) * along)[1][:, ::-1].at[:, 0].set(first)
        strengths = jnp.sqrt(jnp.mean((slopes @ turn[:, 1:]) ** 2, axis=0)).max(axis=0)
        return turn, strengths, jnp.abs(rises - first).max()

    turns, strengths, tilts = jax.vmap(in_state)(np.array(list(np.ndindex(*shape)), int))
    return turns.reshape(*shape, size, size), strengths.max(axis=0), tilts.max()


def _unit(vector: Array) -> Array:
    vector = vector / jnp.maximum(jnp.abs(vector).max(), 1e-300)
    return vector / jnp.maximum(jnp.linalg.norm(vector), 1e-300)


def _expected(portfolio: Portfolio, names: Sequence[str], values: Mapping[str, Array]) -> Array:
    """The expected loss of the cells that the causes move, each in its costliest state."""
    cells = [cell for cell in portfolio.cells.values() if set(names) & set(linked_causes(cell))]
    means = (
        largest(cell.frequency, values, "mean") * largest(cell.severity, values, "mean") for cell in cells
    )
    return sum(means, jnp.zeros(()))


def _drivers(portfolio: Portfolio, names: Sequence[str], values: Mapping[str, Array]) -> Iterator[Array]:
    """Each parameter that the causes may move, on a scale without a unit."""
    parts: list[Any] = [cause for name, cause in portfolio.causes.items() if name not in names]
    parts += [part for cell in portfolio.cells.values() for part in (cell.frequency, cell.severity)]
    for entry in (entry for part in parts for entry in entries(part)[1].values()):
        if set(names).isdisjoint(linked_causes(entry)):
            continue
        node = resolve(entry, values)
        if isinstance(node, Normal):
            yield from (node.mean / node.sd, jnp.log(node.sd))
        elif not isinstance(node, Node):
            yield jnp.log(node)
        else:
            for slot in slots(node):
                has_no_unit = slot.constraint.lower < 0 and slot.field in ("mu", "shape")
                yield slot.value if has_no_unit else jnp.log(jnp.abs(slot.value))
