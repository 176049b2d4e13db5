"""A model with links, and the loop that cuts its continuous causes anew until an answer settles."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.fourier.backward_pass import backward_sweep, severity_columns, weights_at
from jaxrisk.aggregation.fourier.grid_selection import Frame
from jaxrisk.aggregation.network.build import Layout, lay_out
from jaxrisk.aggregation.network.continuous import dynamic_discretization
from jaxrisk.aggregation.network.continuous.normal_scores import Chart, Rotation, chart_of, rewritten
from jaxrisk.aggregation.network.continuous.original_causes import restored
from jaxrisk.aggregation.network.continuous.rotation import crowded, turned
from jaxrisk.aggregation.network.elimination import Scope, elimination_order
from jaxrisk.aggregation.network.factor_graph import MOST_ENTRIES, Network
from jaxrisk.aggregation.network.tabulate import depends_on
from jaxrisk.errors import InputError
from jaxrisk.model import Portfolio
from jaxrisk.model.names import dotted
from jaxrisk.numerics.programs import program
from jaxrisk.numerics.pytree import Node, eager, held_fixed

_COUNTS = (16, 12, 8, 6, 4, 3, 2)  # Of intervals: the most that keep every table to a comfortable size.
_COMFORTABLE = 10_000
_ROTATED_COUNT = 6  # The intervals that the rule of a rotation should leave room for.
_FEW, _ROTATED_MOST = 4, 12_000  # The intervals and entries, if that leaves the rule too few nodes.
_ROUNDS = 4
_TRACED_ROUNDS = 3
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

    @program()
    def layout(self) -> Layout:
        """The network on the present intervals."""
        given, do = (
            {name: self.numbers.get(name, state) for name, state in pairs} for pairs in (self.given, self.do)
        )
        layout = lay_out(self._summed(), given, do, self.edges)
        layout = layout._replace(network=layout.network._replaced(active=self.active))
        if self.rotation is None:
            return layout
        return restored(layout, self.portfolio, self._chart(self.rotation), {**given, **do})

    def _chart(self, rotation: Rotation) -> Chart:
        return chart_of(self.portfolio, rotation, self.numbers)

    def _summed(self) -> Portfolio:
        """The model whose causes are summed out."""
        return (
            self.portfolio if self.rotation is None else rewritten(self.portfolio, self._chart(self.rotation))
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
    count = next((count for count in _COUNTS if hybrid.width(count) <= _COMFORTABLE), _COUNTS[-1])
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
        _COMFORTABLE / nodes / states**0.6,
        _ROTATED_MOST / _FEW / dynamic_discretization.NODES / states,
    )
    rotation, enough = turned(rotation, hybrid.portfolio, hybrid.numbers, (usual, max(usual, most)))
    if eager(enough) is not None and not enough:
        return hybrid, np.True_
    return hybrid._replaced(rotation=rotation), enough


class Trial(NamedTuple):
    """An answer's error, and its evidence: grids, and the totals and kinds on them, as for `weights_at`."""

    error: Array
    frames: Frame
    totals: Any
    kinds: Any
    prior: Any
    zero: Any = np.False_
    round_off: Any = np.float64(0)  # The part of the error that no nodes or points can lessen.


@program(3, 4, 5)
def _recut(
    network: Network, edges: dict[str, Array], trial: Trial, points: int, separate: bool, growth: int
) -> dict[str, Array]:
    scopes = {name: (network.causes.index(name),) for name in edges}
    logs = severity_columns(network, trial.frames, points)
    sweep = backward_sweep(network, trial.frames, points, logs, list(scopes.values()), trial.zero)
    picks = np.eye(len(trial.totals))[..., None] if separate else np.ones((1, 1, 1))
    weights = jax.vmap(
        lambda pick: weights_at(trial.frames, points, trial.totals, pick * trial.kinds, trial.prior)
    )
    evidence = jnp.concatenate([weights(picks).value, np.eye(1, len(sweep.whole), len(sweep.whole) - 1)])
    found = {}
    for name, scope in scopes.items():
        errors = jax.vmap(dynamic_discretization.relative_entropy_error)(
            (evidence @ sweep.probes[scope].T).real
        ).sum(axis=0)
        found[name] = dynamic_discretization.split_and_merge(edges[name], errors, growth * len(errors))
    return found


def settle(
    hybrid: Hybrid,
    attempt: Callable[[Network, int], Trial],
    rtol: float,
    sizes: tuple[int, ...],
    separate: bool,
) -> tuple[Hybrid, int]:
    """Split and merge the intervals under the evidence of an attempt, until its error is within `rtol`.

    It gives the hybrid with the best intervals, and the size of grid on which they were best.
    `separate` says that each grid is a piece of evidence by itself.
    """
    if not hybrid.edges:
        return hybrid, sizes[0]
    fixed = held_fixed(hybrid)
    if eager(hybrid) is None:

        def again(_: int, edges: dict[str, Array]) -> dict[str, Array]:
            layout = fixed._replaced(edges=edges).layout()
            trial = jax.lax.stop_gradient(attempt(layout.network, sizes[0]))
            return _recut(layout.network, layout.edges, trial, sizes[0], separate, 1)

        return hybrid._replaced(edges=jax.lax.fori_loop(0, _TRACED_ROUNDS, again, fixed.edges)), sizes[0]

    # A total that is narrow at each node is a comb. On a finer grid fewer of its teeth are near the answer.
    count = len(next(iter(fixed.edges.values()))) - 1
    finer = max(
        size for size in sizes[:2] if size == sizes[0] or fixed.width(count) * size <= MOST_ENTRIES // 4
    )
    growth = next((g for g in (4, 2) if fixed.width(g * count) * finer <= MOST_ENTRIES), 1)
    best: tuple[float, Any, int] | None = None
    # Rounds on the fewest intervals are slow, and moving so few edges gains little.
    turns = 2 if fixed.width(count) > _COMFORTABLE else (3 if growth > 1 else 2) * _ROUNDS
    for turn in range(turns):
        points, layout = sizes[0] if turn < _ROUNDS else finer, fixed.layout()
        trial = attempt(layout.network, points)
        error = float(np.max(np.nan_to_num(np.asarray(trial.error), nan=np.inf)))
        # New intervals do nothing for the error of a rotation's other directions.
        stalled = hybrid.rotation is not None and best is not None and 0.8 < error / best[0] < 1.25
        if best is None or error < best[0]:
            best = error, layout.edges, points
        if stalled or error <= max(rtol, 3 * float(trial.round_off)):
            break
        more = growth if turn == 2 * _ROUNDS - 1 else 1
        fixed = fixed._replaced(edges=_recut(layout.network, layout.edges, trial, points, separate, more))
    assert best is not None
    return hybrid._replaced(edges=best[1]), best[2]
