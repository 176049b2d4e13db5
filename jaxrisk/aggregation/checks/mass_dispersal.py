"""The plain discretization of a severity: each loss is shared between its two nodes so as to keep its mean.

With A_j the mean of the survival function between nodes j and j + 1, node j has the mass A_(j-1) - A_j.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.distributions.base import Severity, require_kind
from jaxrisk.distributions.counting import whole_number
from jaxrisk.errors import InputError
from jaxrisk.numerics.constraints import POSITIVE
from jaxrisk.numerics.programs import program

_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(6)) + np.array([[1], [0]])) / 2
# Cuts, in steps, toward the lower end of the support, where the density may be steep or infinite.
_NEAR_LOWER_END = 4 * 1.6 ** -np.arange(64.0)


def discretize(severity: Severity, step: ArrayLike, points: int, *, zero: int = 0) -> Array:
    """The masses of a severity at (i - zero) * step, for i from 0 to `points` - 1.

    A loss x within a step of a node gives it the share 1 - |x - node| / step, which keeps the mean.
    The shares of nodes beyond either end are left out, so the masses may sum to less than 1.
    It works under `jit`, `grad` and `vmap`; `points` and `zero` are plain numbers.
    """
    require_kind(severity, Severity, "severity")
    step = POSITIVE.check(step, "step")
    points, zero = whole_number(points, "points"), whole_number(zero, "zero")
    if zero >= points:
        raise InputError(f"must be more than `zero`, which is {zero}, but is {points}.", "points")
    return -jnp.diff(mean_survival(severity, step, -zero - 1.0, points + 1)[0])


@program(3)
def mean_survival(severity: Severity, step: Array, first: Array, intervals: int) -> tuple[Array, Array]:
    """A_j for `intervals` values of j from `first`, and the variance that sharing adds within them."""
    means, added = jnp.zeros(intervals), jnp.zeros(())
    if (knots := severity._knots()) is not None:
        cuts = knots / step - first
        cuts = jnp.concatenate([cuts, cuts[0] + _NEAR_LOWER_END])
        cuts = jnp.where(cuts > 0, jnp.where(cuts < intervals, cuts, intervals), 0)
        edges = jnp.sort(jnp.concatenate([np.arange(intervals + 1.0), cuts]))
        lefts, widths = edges[:-1, None], jnp.diff(edges)[:, None]
        owners = jnp.minimum(jnp.floor(lefts), intervals - 1)
        positions = lefts + widths * _NODES
        # An empty piece must not ask for the density at the lower end, which may be infinite.
        offsets = first + lefts + jnp.where(widths > 0, widths * _NODES, 1e-9)
        terms = severity._continuous_survival(offsets * step) * widths * _WEIGHTS
        means = means.at[owners[:, 0].astype(int)].add(terms.sum(axis=1))
        # A loss at u between two nodes gains the variance u (1 - u), whose mean is taken by parts.
        added += jnp.sum(terms * (1 - 2 * (positions - owners)))
    if (atoms := severity._atoms()) is not None:
        positions = atoms[0] / step - first
        owners = jnp.clip(jnp.floor(positions), -1, intervals)
        shares = jnp.where((owners >= 0) & (owners < intervals), positions - owners, 0)
        slots, empty = owners.astype(int) + 1, jnp.zeros(intervals + 2)
        means += jax.lax.cumsum(empty.at[slots].add(atoms[1]), reverse=True)[2:]
        means += empty.at[slots].add(atoms[1] * shares)[1:-1]
        added += jnp.sum(atoms[1] * shares * (1 - shares))
    return means, added * step**2
