"""Evidence about the total as weights on the columns of a transform, and the backward sweep under it.

The probability of any evidence is a weighted sum of the transform T. So is its joint probability with a
state of a cause, of the part of T that comes from that state, and one reverse pass through the contraction
gives those parts for all causes at once. That pass is the junction tree's outward sweep.

The columns are those of each grid for the whole total, then the same for the periods whose losses are all
exact atoms, and last s = 0, where the parts of T are the prior probabilities.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.fourier.grid_selection import TiltedGrid
from jaxrisk.aggregation.fourier.inversion import EPS, WRAP, arguments, density_weights, filters, nodes_around
from jaxrisk.aggregation.fourier.severity_transform import (
    lattice_shares,
    lattice_transforms,
    severity_transforms,
)
from jaxrisk.aggregation.network.elimination import Scope
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.numerics import logspace
from jaxrisk.numerics.jets import Jet
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.numerics.stages import Array, each, library, map_stack, stage

# A compound's transform is held at least this far below its largest, so that it can be divided out again.
_LOG_FLOOR = -100.0

# The `kinds` of `weights_at`: each picks the density, the atom, P(total < x) or P(total <= x).
DENSITY, ATOM, BELOW, UP_TO = np.eye(4)
# For each kind of evidence: a row of those for each of its totals, and the weight of the prior.
EVIDENCE = {
    "total": (np.array([DENSITY]), np.float64(0)),
    "above": (np.array([-UP_TO]), np.float64(1)),
    "between": (np.array([-BELOW, UP_TO]), np.float64(0)),
}


class Attempt(NamedTuple):
    """An answer's error, and its evidence: grids, and the totals and kinds on them, as for `weights_at`."""

    error: Array
    grids: TiltedGrid
    totals: Any
    kinds: Any
    prior: Any
    zero: Any = np.False_
    round_off: Any = np.float64(0)  # The part of the error that no nodes or points can lessen.


class Weights(NamedTuple):
    """By column: the weights of the evidence, rows of weights whose sums bound its error, and round-off."""

    value: Array
    gaps: Array
    noise: Array

    def of(self, parts: Array) -> Array:
        """The probability of the evidence jointly with what each row of parts stands for."""
        return (parts @ self.value).real

    def gap(self, parts: Array) -> Array:
        """A bound on the error of `of` from what the grid does not resolve."""
        return abs((held_fixed(parts) @ self.gaps.T).real).sum(axis=-1)

    def round_off(self, parts: Array) -> Array:
        """A bound on its round-off."""
        return ((abs(held_fixed(parts)) * self.noise) ** 2).sum(axis=-1) ** 0.5


@stage(1)
def weights_at(grids: TiltedGrid, points: int, x: Array, kinds: Array, prior: Array) -> Weights:
    """For each grid and its x, `kinds` weighs four things: the density at x, the atom at x, P(total < x),
    and P(total <= x). The weights are those of their sum, plus `prior` times 1."""

    def one(grid: TiltedGrid, x: Array, kind: Array) -> tuple[Array, Array, Array]:
        s, (fine, gap), node = arguments(grid, points), filters(points), np.arange(points)
        halves = np.where(np.arange(len(fine)) % (points // 2), 2.0, 1.0)
        integrated = (kind[2] + kind[3]) / (s * (1 + WRAP * (grid.tilt > 0)))
        smooth = density_weights(grid, points, x) * (kind[0] + integrated)
        at, under = nodes_around(grid, points, x)
        chosen = (kind[1] + kind[3]) * at + (kind[2] + kind[3]) * (under - 1.0 * (grid.tilt < 0))
        atoms = halves / points * jnp.fft.rfft(chosen * jnp.exp(s[0].real * grid.step * node)).conj()
        value = jnp.stack([fine * smooth, atoms - fine * smooth])
        shift = grid.aliasing.shift(x, jnp.asarray(1e-3)) + 2e-8 * jnp.abs(x)
        # Both phases of the gap between the filters, and the effect of a bias in the totals.
        gaps = (jnp.stack([3 * gap, 3j * gap, shift * s * fine]) * smooth)[:, None] * np.array([[1], [-1]])
        noise = 3 * EPS * jnp.abs(value) * (3 + 2 * jnp.abs(s) * grid.size)
        return value, gaps, noise

    # Under a negative tilt, T / s is the transform of the cdf less 1.
    prior += jnp.sum(kinds[:, 2:].sum(axis=1) * (grids.tilt < 0))
    value, gaps, noise = map_stack(one, grids, x, kinds)
    gaps = jnp.einsum("egck,ef->egfck", gaps, np.eye(len(x))).reshape(3 * len(x), -1)
    gaps, noise = jnp.pad(gaps, ((0, 0), (0, 1))), jnp.append(noise, 8 * EPS * jnp.abs(prior))
    return Weights(jnp.append(value, prior), *jax.lax.stop_gradient((gaps, noise)))


def evidence_columns(network: Network, grids: TiltedGrid, points: int, order: int) -> tuple[Jet, Array]:
    """The severities' transforms in all columns but the last, and their means on the first grid."""

    def one(grid: TiltedGrid) -> tuple[Jet, Array]:
        s = arguments(grid, points)
        logs, means, _ = severity_transforms(network, s, grid.step, order)
        pairs = zip(logs, lattice_transforms(network, s, grid.step, grid.on_grid, order), strict=True)
        return tuple(library(s).hstack(pair) for pair in pairs), means

    jet, means = each(one, grids)
    return tuple(part.swapaxes(0, 1).reshape(network.rows, -1) for part in jet), means[0]


def last_column(network: Network, zero: Array) -> Array:
    """If the evidence is a total of `zero`, it is the event that no loss is other than 0."""
    return library(network, zero).where(zero, logspace.log(lattice_shares(network, np.False_)), 0)


class Sweep(NamedTuple):
    """By column: T about the grid's start, and its parts that come from each compound and each probe."""

    whole: Array
    compounds: Array
    probes: dict[Scope, Array]
    severity_logs: Array
    compound_logs: Array  # As they were used, with the floor.


def backward_sweep(
    network: Network,
    grids: TiltedGrid,
    points: int,
    severity_logs: Array,
    logs: Array,
    scopes: tuple[Scope, ...],
) -> Sweep:
    """The sweep from the transforms of the severities and of the compounds, in all columns."""
    xp, blocks = library(logs, grids), logs[:, :-1].reshape(len(logs), -1, points // 2 + 1)
    floor = held_fixed(blocks[..., :1].real) + _LOG_FLOOR
    logs = xp.hstack([xp.where(blocks.real < floor, floor, blocks).reshape(len(logs), -1), logs[:, -1:]])
    phases = each(lambda grid: xp.tile(arguments(grid, points) * grid.start, 2), grids).ravel()
    log_whole, shares, probes, _ = network.sweep(logs, scopes)
    # The atom at zero may be far too unlikely for floats, and only ratios are wanted of it.
    scale = held_fixed(xp.where(log_whole[-1].real > logspace.LOG_ZERO / 2, log_whole[-1].real, 0))
    whole = xp.exp(log_whole + xp.append(phases, -scale))
    return Sweep(
        whole, shares * whole, {scope: part * whole for scope, part in probes.items()}, severity_logs, logs
    )
