"""Dynamic discretization: intervals of continuous causes are cut anew until an answer settles."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrisk.aggregation.fourier.backward_pass import (
    Attempt,
    backward_sweep,
    evidence_columns,
    last_column,
    weights_at,
)
from jaxrisk.aggregation.network.continuous import dynamic_discretization
from jaxrisk.aggregation.network.continuous.hybrid import COMFORTABLE, Hybrid
from jaxrisk.aggregation.network.factor_graph import MOST_ENTRIES, Network
from jaxrisk.aggregation.refine import Candidate, refine
from jaxrisk.numerics.pytree import eager, held_fixed
from jaxrisk.numerics.stages import each, library, stage, staged

_ROUNDS = 4  # At one size of grid and one number of intervals. By then the edges have all but stopped moving.
_TRACED_ROUNDS = 3  # A traced call cannot see that it is done, and pays for every round.


@staged(3, 4, 5)
def _recut(
    network: Network, edges: dict[str, Array], attempt: Attempt, points: int, separate: bool, growth: int
) -> dict[str, Array]:
    network = network.of_cells  # Intervals that serve without a copula's factor serve with it.
    xp, scopes = library(network, attempt), {name: (network.causes.index(name),) for name in edges}
    (logs,), _ = evidence_columns(network, attempt.grids, points, 0)
    logs = xp.column_stack([logs, last_column(network, attempt.zero)])
    (compounds,) = network.compound_logs(logs)
    sweep = backward_sweep(network, attempt.grids, points, logs, compounds, tuple(scopes.values()))
    picks = np.eye(len(attempt.totals))[..., None] if separate else np.ones((1, 1, 1))
    weights = each(
        lambda pick: weights_at(attempt.grids, points, attempt.totals, pick * attempt.kinds, attempt.prior),
        picks,
    )
    evidence = xp.concatenate([weights.value, np.eye(1, len(sweep.whole), len(sweep.whole) - 1)])
    return {
        name: _cut(edges[name], (evidence @ sweep.probes[scope].T).real, growth)
        for name, scope in scopes.items()
    }


@stage(2, work="light")
def _cut(edges: Array, masses: Array, growth: int) -> Array:
    errors = jax.vmap(dynamic_discretization.relative_entropy_error)(masses).sum(axis=0)
    return dynamic_discretization.split_and_merge(edges, errors, growth * len(errors))


def settle(
    hybrid: Hybrid,
    solve: Callable[[Network, int], Attempt],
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
            attempt = jax.lax.stop_gradient(solve(layout.network, sizes[0]))
            return _recut(layout.network, layout.edges, attempt, sizes[0], separate, 1)

        return hybrid._replaced(edges=jax.lax.fori_loop(0, _TRACED_ROUNDS, again, fixed.edges)), sizes[0]

    edges, points = refine(_recut_in_turn(fixed, solve, sizes, separate), rtol)
    return hybrid._replaced(edges=edges), points


def _recut_in_turn(
    fixed: Hybrid, solve: Callable[[Network, int], Attempt], sizes: tuple[int, ...], separate: bool
) -> Iterator[Candidate[tuple[Any, int]]]:
    # If the total is narrow at each node, it has a peak for each. On a finer grid fewer are near the answer.
    count = len(next(iter(fixed.edges.values()))) - 1
    finer = max(
        size for size in sizes[:2] if size == sizes[0] or fixed.width(count) * size <= MOST_ENTRIES // 4
    )
    growth = next((g for g in (4, 2) if fixed.width(g * count) * finer <= MOST_ENTRIES), 1)
    least = np.inf
    # Rounds on the fewest intervals are slow, and moving so few edges gains little.
    turns = 2 if fixed.width(count) > COMFORTABLE else (3 if growth > 1 else 2) * _ROUNDS
    for turn in range(turns):
        points, layout = sizes[0] if turn < _ROUNDS else finer, fixed.layout()
        attempt = solve(layout.network, points)
        error = float(np.max(np.nan_to_num(np.asarray(attempt.error), nan=np.inf)))
        yield Candidate((layout.edges, points), error, attempt.round_off)
        # New intervals do nothing for the error of a rotation's other directions.
        if fixed.rotation is not None and 0.8 * least < error < 1.25 * least:
            return
        least = min(least, error)
        more = growth if turn == 2 * _ROUNDS - 1 else 1
        fixed = fixed._replaced(edges=_recut(layout.network, layout.edges, attempt, points, separate, more))
