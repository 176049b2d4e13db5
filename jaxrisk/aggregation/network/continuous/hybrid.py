"""A hybrid network: a model in which parameters are linked to causes, some of which may be continuous.

Each continuous cause is cut into intervals of quadrature nodes, which makes the model a discrete `Network`.
"""

import math
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.build import Layout, lay_out
from jaxrisk.aggregation.network.continuous import dynamic_discretization
from jaxrisk.aggregation.network.continuous.normal_scores import Rotation, ScoreMap, rewritten, score_map_of
from jaxrisk.aggregation.network.continuous.original_causes import restored
from jaxrisk.aggregation.network.continuous.rotation import crowded, turned
from jaxrisk.aggregation.network.copulas import with_factor
from jaxrisk.aggregation.network.covers import aggregate_covers
from jaxrisk.aggregation.network.elimination import Scope, elimination_order
from jaxrisk.aggregation.network.factor_graph import MOST_ENTRIES, Network
from jaxrisk.aggregation.network.tabulate import depends_on
from jaxrisk.errors import InputError
from jaxrisk.model import Portfolio
from jaxrisk.model.names import dotted
from jaxrisk.numerics.pytree import Node, eager, held_fixed
from jaxrisk.numerics.stages import stage

_COUNTS = (16, 12, 8, 6, 4, 3, 2)  # Of intervals: the most that keep every table to a comfortable size.
COMFORTABLE = 10_000  # Entries of a table. On 1,024 points it then takes about a second to sum out.
_ROTATED_COUNT = 6  # The intervals that the rule of a rotation should leave room for.
_FEW, _ROTATED_MOST = 4, 12_000  # The intervals and entries, if that leaves the rule too few nodes.
# An identity link on a normal cause is out of range somewhere. Less often than this, it moves no figure.
_TOLERATED = 1e-10


class Hybrid(Node):
    """A portfolio with links, its scenario, and the edges of the intervals of its continuous causes.

    Under a `rotation`, the network and the edges are those of the model rewritten in normal scores.
    """

    portfolio: Portfolio
    numbers: dict[str, Any]  # The values of continuous causes that are given or set.
    edges: dict[str, Array]
    active: Array
    given: tuple[tuple[str, str | None], ...]
    do: tuple[tuple[str, str | None], ...]
    rotation: Rotation | None = None

    static_fields = ("given", "do")

    @stage(work="light")
    def layout(self) -> Layout:
        """The network on the present intervals."""
        given, do = (
            {name: self.numbers.get(name, state) for name, state in pairs} for pairs in (self.given, self.do)
        )
        layout = lay_out(self._summed(), given, do, self.edges)
        layout = layout._replace(network=layout.network._replaced(active=self.active))
        if self.rotation is not None:
            layout = restored(layout, self.portfolio, self._score_map(self.rotation), {**given, **do})
        return layout._replace(network=with_factor(layout.network, self.portfolio))

    @stage(work="light")
    def pull_back(self, slopes: Network) -> Portfolio:
        """The gradient in the model, from that in its network."""
        return jax.grad(lambda model: self._replaced(portfolio=model).layout().network.dot(slopes))(
            self.portfolio
        )

    def _score_map(self, rotation: Rotation) -> ScoreMap:
        return score_map_of(self.portfolio, rotation, self.numbers)

    def _summed(self) -> Portfolio:
        """The model whose causes are summed out."""
        return (
            self.portfolio
            if self.rotation is None
            else rewritten(self.portfolio, self._score_map(self.rotation))
        )

    def rotated_scopes(self) -> dict[str, Scope]:
        """For each rotated cause, the axes of the network that its values run over, flattened."""
        if self.rotation is None:
            return {}
        scope = tuple(sorted(map(list(self.portfolio.causes).index, self.rotation.axes)))
        return dict.fromkeys(self.rotation.names, scope)

    def alone(self, cell: int) -> Self:
        """The model in which only this cell counts."""
        return self._replaced(active=np.arange(len(self.active)) == cell)

    def for_moments(self) -> Self:
        """The model on first intervals, as many as work without a grid can afford."""
        count = next((n for n in (32, 12, 4) if self.width(n) * 512 <= MOST_ENTRIES), _COUNTS[-1])
        return self._replaced(edges={name: np.full(count + 1, np.nan) for name in self.edges})

    def width(self, count: int) -> int:
        """The entries of the largest table, with this many intervals for each continuous cause."""
        return max(math.prod(table.values()) for table in self.tables(count))

    def tables(self, count: int) -> list[dict[str, int]]:
        """Each table of the elimination, as the number of states of each of its causes."""
        portfolio = self._summed()
        names, fixed = list(portfolio.causes), dict(self.given + self.do)
        sizes = tuple(
            1 if name in fixed else len(cause.states or range(count * dynamic_discretization.NODES))
            for name, cause in portfolio.causes.items()
        )
        groups = [depends_on(cause) | {name} for name, cause in portfolio.causes.items()]
        groups += [
            depends_on(cell.frequency) | depends_on(cell.severity) for cell in portfolio.cells.values()
        ]
        parents = dict(zip(portfolio.cells, groups[len(names) :], strict=True))
        groups += [
            set().union(*(parents[cell] for cell in cells)) for cells in aggregate_covers(portfolio).values()
        ]
        order = elimination_order(tuple(tuple(sorted(map(names.index, group))) for group in groups), sizes)
        return [{names[i]: sizes[i] for i in scope} for _, scope in order]


def hybrid_of(portfolio: Portfolio, given: Mapping[str, Any], do: Mapping[str, Any]) -> tuple[Hybrid, Any]:
    """The hybrid on its first intervals, and whether its links are valid, as traced ones may not be."""
    fixed = {**given, **do}
    hybrid = Hybrid.unchecked(
        portfolio=portfolio,
        numbers={name: value for name, value in fixed.items() if not isinstance(value, str)},
        edges={},
        active=np.ones(len(portfolio.cells), bool),
        given=tuple((name, state if isinstance(state, str) else None) for name, state in given.items()),
        do=tuple((name, state if isinstance(state, str) else None) for name, state in do.items()),
    )
    free = [name for name, cause in portfolio.causes.items() if cause.states is None and name not in fixed]
    hybrid, enough = _rotated(hybrid, free)
    count = next((count for count in _COUNTS if hybrid.width(count) <= COMFORTABLE), _COUNTS[-1])
    if hybrid.rotation is not None:
        free = [name for name in free if name not in hybrid.rotation.names[1:]]
        count = _FEW if count < _FEW and hybrid.width(_FEW) <= _ROTATED_MOST else count
    hybrid = hybrid._replaced(edges={name: np.full(count + 1, np.nan) for name in free})
    *_, outside, moving = held_fixed(hybrid).layout()
    if eager((outside, moving)) is None:
        faults = [*(chance > _TOLERATED for chance in outside.values()), *moving.values(), False]
        return hybrid, enough & ~jnp.any(jnp.array(faults))
    for name in (name for name, moves in moving.items() if moves):
        raise InputError(
            "the ends of its range depend on its parents. Give every state the same ends, or choose a "
            "family without such a parameter, such as the normal, lognormal or gamma.",
            dotted("causes", name, "distribution"),
        )
    # A fault in a cause comes first, since it may bring on those of the cells.
    for path in sorted((p for p in outside if outside[p] > _TOLERATED), key=lambda p: p.startswith("cells")):
        raise InputError(
            f"its link takes it out of its range, with a probability of about {float(outside[path]):.1g}. "
            'Use a link that cannot, such as "log" or "logit", or truncate the cause.',
            path,
        )
    return hybrid, np.True_


def _rotated(hybrid: Hybrid, free: list[str]) -> tuple[Hybrid, Any]:
    """The hybrid with a rotation if it needs one that will do; and, if traced, whether it does."""
    rotation = crowded(hybrid.portfolio, free, hybrid.tables(_COUNTS[-1])) if len(free) > 2 else None
    if rotation is None:
        return hybrid, np.True_
    nodes = _ROTATED_COUNT * dynamic_discretization.NODES
    states = hybrid._replaced(rotation=rotation).width(_ROTATED_COUNT) / nodes / len(rotation.rule.weights)
    # Discrete causes in the same table take their room from the intervals and the rule alike.
    usual, most = (
        COMFORTABLE / nodes / states**0.6,
        _ROTATED_MOST / _FEW / dynamic_discretization.NODES / states,
    )
    rotation, enough = turned(rotation, hybrid.portfolio, hybrid.numbers, (usual, max(usual, most)))
    if eager(enough) is not None and not enough:
        return hybrid, np.True_
    return hybrid._replaced(rotation=rotation), enough
