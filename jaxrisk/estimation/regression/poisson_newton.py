"""A Poisson regression under the log link, for refits under `jit`, `vmap` and `grad`.

Newton's step is cut to log(1 + d) / d of its length, where d is the most that it moves a log mean. The
likelihood then rises at every step, so no line search holds up a batch.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxrisk.estimation.regression.likelihood import RegressionArrays, row_terms, without_lost_rows
from jaxrisk.estimation.regression.maximum_likelihood import NEWTON_STEPS
from jaxrisk.numerics.optimize import Optimum, Status
from jaxrisk.numerics.programs import program

# A step that moves no log mean by more than this leaves an error of its square.
_LAST_STEP = 1e-7
# A curvature this far below the largest is round-off, so some coefficient has no finite estimate.
_LEAST_CURVATURE = 1e-13
# Keeps the mean finite in a row of weight 0, whatever its covariates.
_LARGEST_PREDICTOR = 300.0
# Up to this size, a call of LAPACK for each member of a batch takes longer than the arithmetic.
_MOST_BY_HAND = 8


def _solved(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """The solution for a positive definite matrix, and the pivots of its elimination."""
    if len(vector) > _MOST_BY_HAND:
        factor = jnp.linalg.cholesky(matrix)
        return cho_solve((factor, True), vector), jnp.diag(factor) ** 2
    rows, pivots = jnp.column_stack([matrix, vector]), []
    for at, is_own in enumerate(np.eye(len(vector), dtype=bool)):
        pivots.append(rows[at, at])
        own = rows[at] / pivots[-1]
        rows = jnp.where(is_own[:, None], own, rows - rows[:, at, None] * own)
    return rows[:, -1], jnp.stack(pivots)


@program()
def damped_newton(data: RegressionArrays, start: Array, max_steps: int) -> Optimum:
    """The maximum, with implicit derivatives in the data. A start of minus infinity stays there."""
    start = jax.lax.stop_gradient(start)
    data, lost = without_lost_rows(data, start), jnp.isneginf(start)
    weights, rows = data.frequency.weights, data.frequency.rows * ~lost
    volume, observed = (
        weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)
        for values in (data.exposure, data.count)
    )
    # Whitened without the weights, so that a whole batch shares one QR and one matrix.
    root = jnp.linalg.qr(jnp.concatenate([jax.lax.stop_gradient(rows), jnp.diag(1.0 * lost)]), mode="r")
    unwhiten = solve_triangular(root, jnp.eye(len(root))) * jnp.outer(~lost, ~lost)
    whitened, size = rows @ unwhiten, jnp.mean(observed)

    def mean_at(x: Array) -> Array:
        return volume * jnp.exp(jnp.minimum(whitened @ x, _LARGEST_PREDICTOR))

    def score(x: Array) -> Array:
        return (observed - mean_at(x)) @ whitened - lost * x

    def advance(carry: Any) -> Any:
        x, steps, _, _ = carry
        mean = mean_at(x)
        curvature = (whitened.T * mean) @ whitened + jnp.diag(lost * size)
        step, pivots = _solved(curvature, (observed - mean) @ whitened)
        moved = jnp.max(jnp.where(volume == 0, 0, jnp.abs(whitened @ step)))
        curved = pivots.min() > _LEAST_CURVATURE * jnp.abs(pivots).max()
        share = jnp.where(moved > _LAST_STEP, jnp.log1p(moved) / moved, 1)
        return jnp.where(curved, x + share * step, x), steps + 1, moved, curved

    def unfinished(carry: Any) -> Array:
        _, steps, moved, curved = carry
        return curved & (moved > _LAST_STEP) & (steps < max_steps + NEWTON_STEPS)

    def climb(_: Any, x: Array) -> tuple[Array, Array]:
        # From a start that is worse than one rate for all, a few rows may outweigh the rest beyond round-off.
        level = whitened.sum(axis=0) * jnp.log(observed.sum() / volume.sum())
        gain = observed @ whitened @ (x - level) - jnp.sum(mean_at(x) - mean_at(level))
        x = jnp.where((gain < 0) & jnp.isfinite(level).all(), level, x)
        x, steps, moved, curved = jax.lax.while_loop(unfinished, advance, (x, 0, jnp.inf, True))
        possible = jnp.where(volume == 0, observed == 0, (volume > 0) & (observed >= 0))
        status = jnp.select(
            [~possible.all() | jnp.isnan(x).any(), ~curved, moved <= _LAST_STEP],
            [Status.NOT_FINITE.value, Status.NOT_A_MINIMUM.value, Status.CONVERGED.value],
            Status.OUT_OF_STEPS.value,
        )
        slope = jnp.max(jnp.abs(score(x))) / jnp.sqrt(observed.sum() * size)
        return x, jnp.array([status, steps, slope], float)  # custom_root takes only floats.

    def solve(linear: Any, value: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros(value.shape)), value)

    x, report = jax.lax.custom_root(score, ~lost * (root @ jnp.where(lost, 0, start)), climb, solve, True)
    status, steps, slope = jax.lax.stop_gradient(report)
    value = row_terms(data, {("frequency", "mean"): whitened @ x}).sum()
    position = jnp.where(lost, -jnp.inf, unwhiten @ x)
    return Optimum(position, value, status.astype(int), steps.astype(int), slope)
