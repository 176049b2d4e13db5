"""A regression by Newton's method, which compiles once for a family and a link, and never for a table.

A row's term depends on one value from each block of parameters. JAX gives its first two derivatives in those
values, for rows in blocks of a fixed size, and the design turns them into the gradient X's and the Hessian
X'CX. The coordinates are those of `maximum_likelihood.search`, which is left whatever is in doubt here.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.estimation.regression.likelihood import RegressionArrays, Slot, active_weights, blocks, row_terms
from jaxrisk.estimation.regression.maximum_likelihood import EDGE, Solution, coordinate, natural
from jaxrisk.numerics.kernels import entrywise
from jaxrisk.numerics.optimize import Optimum, Status

_MOST_EVALUATIONS = 40  # A fit takes about six. One that takes this many is heading for no finite estimate.
_MOST_ALONG_A_RIDGE = 300  # Above a threshold, the scale and the shape can offset each other over a long way.
# A step is the last if it moves no predictor by more than the first, and promises a relative rise of less
# than the second. It then leaves an error of their squares.
_LAST_STEP, _LAST_RISE = 1e-7, 1e-15
_VALUE_NOISE = 1e-12
# A curvature this far below the largest may be round-off, so the optimum may not be a single point.
_LEAST_CURVATURE = 1e-10


@np.errstate(all="ignore")  # A step that overflows is cut back.
def newton_fit(
    data: RegressionArrays, start: np.ndarray, held: np.ndarray, max_steps: int, barrier: float = 0.0
) -> Solution | None:
    """The optimum of one side, with the `held` parameters at 0. A start of minus infinity stays there.

    A `barrier` times the log of the predictor is added for each count of 0, to keep that predictor above 0.
    """
    ((name, side),), lost = data.sides.items(), np.isneginf(start)
    layout, held = blocks(data), held | lost
    weights = active_weights(data, name) * ~(side.rows[:, lost[: side.rows.shape[1]]] > 0).any(axis=1)
    typical = weights @ data.count / weights.sum()
    bare = data._replaced(**{name: side._replaced(rows=None, weights=weights)})

    # Each block is whitened by QR. `axes` takes the coordinates x of the search to those of the parameters.
    axes, x, designs = np.zeros((len(held), np.sum(~held))), np.zeros(0), []
    for slot, (span, rows) in layout.items():
        free = np.flatnonzero(~held[span])
        root = np.linalg.qr(rows[:, free] * np.sqrt(weights / weights.sum())[:, None], mode="r")
        if len(root) < len(free) or not np.diag(root).all():
            return None
        own = slice(len(x), len(x) + len(free))
        axes[span.start + free, own] = np.linalg.inv(root)
        x = np.append(x, root @ coordinate(data, slot, start[span][free], typical))
        designs.append((own, rows @ axes[span, own]))

    def values(x: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(design @ x[own] for own, design in designs)

    best, step = -np.inf, np.zeros(len(x))
    most = _MOST_ALONG_A_RIDGE if data.has_single_losses or barrier else _MOST_EVALUATIONS
    for steps in range(min(most, max_steps) if len(x) else 0):
        terms, slopes, curves = entrywise(_expansion, (tuple(layout),), typical, (bare, values(x + step)))
        if barrier:
            strength = barrier * weights * (data.count == 0)
            room = np.where(strength > 0, values(x + step)[0], 1)
            terms, slopes = terms + strength * np.log(room), (slopes[0] + strength / room, *slopes[1:])
            curves = ((curves[0][0] - strength / room**2, *curves[0][1:]), *curves[1:])
        scores = np.hstack(
            [design * slope[:, None] for (_, design), slope in zip(designs, slopes, strict=True)]
        )
        value, gradient = terms.sum(), scores.sum(axis=0)
        hessian = -np.block(
            [
                [a.T @ (b * curves[j][k][:, None]) for k, (_, b) in enumerate(designs)]
                for j, (_, a) in enumerate(designs)
            ]
        )
        if not (
            value >= best - _VALUE_NOISE * abs(best) and np.isfinite(value + hessian.sum() + gradient.sum())
        ):
            step /= 4
            continue
        x, best, sizes = x + step, value, np.sqrt(np.abs(np.diag(hessian))) + 1e-150
        curvatures, directions = np.linalg.eigh(hessian / np.outer(sizes, sizes))
        # Dropping the signs of the curvatures keeps a step going uphill.
        factor = directions / sizes[:, None] / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        step = factor @ (gradient @ factor)
        moves = max(
            np.max((abs(d) / (1 + abs(v)))[weights > 0]) for d, v in zip(values(step), values(x), strict=True)
        )
        if moves < _LAST_STEP and step @ gradient < _LAST_RISE * weights.sum():
            if curvatures[0] <= _LEAST_CURVATURE:
                return None
            report = value, Status.CONVERGED.value, steps, np.abs(gradient).max() / weights.sum()
            return _solution(data, axes, x + step, hessian, scores, typical, lost, report)
        step /= max(moves, 1)  # A long leap could land on a plateau.
    return None


def _expansion(
    slots: tuple[Slot, ...], typical: Array, rows: tuple[RegressionArrays, tuple[Array, ...]]
) -> Any:
    """Each row's term, with its first and second derivatives in the coordinates of the blocks."""
    data, inner = rows[0], jnp.stack(rows[1])

    def summed(inner: Array) -> tuple[Array, Array]:
        terms = row_terms(
            data, {slot: natural(data, slot, t, typical) for slot, t in zip(slots, inner, strict=True)}
        )
        return terms.sum(), terms

    slopes, linear, terms = jax.linearize(jax.grad(summed, has_aux=True), inner, has_aux=True)
    curves = jax.vmap(linear)(jnp.eye(len(slots))[:, :, None] * jnp.ones_like(inner))
    return terms, tuple(slopes), tuple(map(tuple, curves))


def _solution(
    data: RegressionArrays,
    axes: np.ndarray,
    x: np.ndarray,
    hessian: Any,
    scores: Any,
    typical: Any,
    lost: Any,
    report: Any,
) -> Solution:
    """The estimates and their covariances. A parameter on the edge of its range is 0, and has none."""
    at, step, layout = axes @ x, 1e-30, blocks(data)
    moved = np.concatenate(
        [natural(data, slot, at[span] + 1j * step, typical) for slot, (span, _) in layout.items()]
    )
    on_edge = np.zeros(len(at), bool)
    for (name, kind), (span, _) in layout.items():
        on_edge[span] = (name == "frequency" and kind != "mean") & (np.abs(at[span]) < EDGE)
    free = ~axes[on_edge].any(axis=0)
    jacobian = (moved.imag / step)[:, None] * axes[:, free]  # By a complex step.
    carried = np.linalg.solve(hessian[np.ix_(free, free)], jacobian.T)
    influence, covariance = scores[:, free] @ carried, jacobian @ carried
    position = np.where(lost, -np.inf, np.where(on_edge, 0, moved.real))
    optimum: Any = position, *map(np.asarray, report)
    return Solution(Optimum(*optimum), (covariance + covariance.T) / 2, influence.T @ influence)
