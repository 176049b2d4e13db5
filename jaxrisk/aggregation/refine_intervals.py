"""Dynamic discretization: intervals of continuous causes are cut anew until an answer settles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.fourier.backward_pass import Attempt, backward_sweep, severity_columns, weights_at
from jaxrisk.aggregation.network.continuous import dynamic_discretization
from jaxrisk.aggregation.network.continuous.hybrid import COMFORTABLE, Hybrid
from jaxrisk.aggregation.network.factor_graph import MOST_ENTRIES, Network
from jaxrisk.numerics.programs import program
from jaxrisk.numerics.pytree import eager, held_fixed

_ROUNDS = 4  # At one size of grid and one number of intervals. By then the edges have all but stopped moving.
_TRACED_ROUNDS = 3  # A traced call cannot see that it is done, and pays for every round.


@program(3, 4, 5)
def _recut(
    network: Network, edges: dict[str, Array], attempt: Attempt, points: int, separate: bool, growth: int
) -> dict[str, Array]:
    scopes = {name: (network.causes.index(name),) for name in edges}
    logs = severity_columns(network, attempt.grids, points)
    sweep = backward_sweep(network, attempt.grids, points, logs, list(scopes.values()), attempt.zero)
    picks = np.eye(len(attempt.totals))[..., None] if separate else np.ones((1, 1, 1))
    weights = jax.vmap(
        lambda pick: weights_at(attempt.grids, points, attempt.totals, pick * attempt.kinds, attempt.prior)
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

    # A total that is narrow at each node is a comb. On a finer grid fewer of its teeth are near the answer.
    count = len(next(iter(fixed.edges.values()))) - 1
    finer = max(
        size for size in sizes[:2] if size == sizes[0] or fixed.width(count) * size <= MOST_ENTRIES // 4
    )
    growth = next((g for g in (4, 2) if fixed.width(g * count) * finer <= MOST_ENTRIES), 1)
    best: tuple[float, Any, int] | None = None
    # Rounds on the fewest intervals are slow, and moving so few edges gains little.
    turns = 2 if fixed.width(count) > COMFORTABLE else (3 if growth > 1 else 2) * _ROUNDS
    for turn in range(turns):
        points, layout = sizes[0] if turn < _ROUNDS else finer, fixed.layout()
        attempt = solve(layout.network, points)
        error = float(np.max(np.nan_to_num(np.asarray(attempt.error), nan=np.inf)))
        # New intervals do nothing for the error of a rotation's other directions.
        stalled = hybrid.rotation is not None and best is not None and 0.8 < error / best[0] < 1.25
        if best is None or error < best[0]:
            best = error, layout.edges, points
        if stalled or error <= max(rtol, 3 * float(attempt.round_off)):
            break
        more = growth if turn == 2 * _ROUNDS - 1 else 1
        fixed = fixed._replaced(edges=_recut(layout.network, layout.edges, attempt, points, separate, more))
    assert best is not None
    return hybrid._replaced(edges=best[1]), best[2]
