"""Gauss quadrature over a count, for an `offset` fit.

Its total, given a count n, is one draw whose mean is n times that of a loss. That is a mixture over
perhaps thousands of counts, but its terms are smooth in log n, so a few dozen nodes can stand for them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.errors import NumericalError
from jaxrisk.estimation.regression.families import count_log_probability
from jaxrisk.numerics.programs import program

# Counts that are this much less likely than the likeliest positive one are left out.
_LOG_NEGLIGIBLE = -45.0
_MOST_COUNTS = 2**20  # The Lanczos basis over this many takes over a gigabyte.


class CountQuadrature(NamedTuple):
    """Nodes above 0; their weights, after that of 0; and the weights' derivatives in each parameter."""

    nodes: np.ndarray
    weights: np.ndarray
    slopes: dict[str, np.ndarray]


@program(work="light")
def _logs_and_scores(law: dict[str, Any], counts: Any) -> Any:
    def logs(law: dict[str, Any]) -> Any:
        mean = jnp.broadcast_to(law["mean"], counts.shape)
        return count_log_probability(counts, **{**law, "mean": mean})

    return logs(law), jax.jacfwd(logs)(law)


def count_quadrature(law: dict[str, Any], size: int, width: int) -> CountQuadrature:
    """A rule of at most `size` nodes, padded to `width`. It is exact if so few counts are likely."""
    mean, spread = float(law["mean"]), float(law["mean"] * law.get("dispersion", 0.0))
    sd = np.sqrt(mean * (1 + spread))
    # A negative binomial's tail falls by e in about 1 + spread counts.
    low, high = max(int(mean - 10 * sd), 1), mean + 10 * sd - _LOG_NEGLIGIBLE * (1 + spread)
    if high - low > _MOST_COUNTS:
        raise NumericalError(
            f"a count with mean {mean:.6g} and sd {sd:.6g} is too wide to sum over. Use an exact fit."
        )
    # Each length is compiled apart, so there are few.
    length = next(2**power for power in (10, 15, 20) if 2**power >= high - low)
    counts = np.r_[0.0, low + np.arange(length)]
    logs, scores = jax.tree.map(np.asarray, _logs_and_scores(law, counts))
    kept = (counts > 0) & (logs > max(logs[1:].max() + _LOG_NEGLIGIBLE, -700))
    masses = np.exp(logs[kept])
    changes = np.stack([masses * scores[name][kept] for name in law], axis=1)
    nodes, weights, slopes = counts[kept], masses, changes
    if len(nodes) > size:
        nodes, weights, slopes = _gauss(np.log(nodes), masses, changes, size)
        nodes = np.exp(nodes)
    padding = width - len(nodes)
    slopes = np.vstack([-slopes.sum(axis=0), slopes, np.zeros((padding, len(law)))])
    return CountQuadrature(
        np.r_[nodes, np.full(padding, nodes[0] if len(nodes) else 1.0)],
        np.r_[np.exp(logs[0]), weights, np.zeros(padding)],
        dict(zip(law, slopes.T, strict=True)),
    )


def _gauss(points: np.ndarray, masses: np.ndarray, changes: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """Golub and Welsch's rule for these masses, and the change in its weights if the nodes stay fixed."""
    centre, roots = np.average(points, weights=masses), np.sqrt(masses)
    basis = np.zeros((size, len(points)))
    vector = roots
    for degree in range(size):
        for _ in range(2):  # Once is not enough to keep a Lanczos basis orthogonal.
            vector = vector - (basis[:degree] @ vector) @ basis[:degree]
        basis[degree] = vector / np.linalg.norm(vector)
        vector = (points - centre) * basis[degree]
    nodes, vectors = np.linalg.eigh((basis * (points - centre)) @ basis.T)
    # A weight is the sum over the points of the mass times the node's Lagrange polynomial.
    slopes = vectors[0, :, None] * (vectors.T @ (basis @ (changes / roots[:, None]))) * np.linalg.norm(roots)
    return nodes + centre, vectors[0] ** 2 * masses.sum(), slopes
