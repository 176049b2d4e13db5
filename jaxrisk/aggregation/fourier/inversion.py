"""From a total's Laplace transform T to its distribution on one grid, with a bound on the error.

The cdf has the transform T(s) / s and its integral T(s) / s^2, so each is one inverse FFT. A smooth filter
keeps what the grid cannot resolve, such as the crowd of small losses, from ringing far from where it is.
A second filter of half the bandwidth gives a much worse answer, and the gap between the two is the error.
Atoms on the grid are taken out first and inverted exactly.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.fourier.atoms import has_atoms
from jaxrisk.aggregation.fourier.grid import REACH, TILT
from jaxrisk.aggregation.fourier.grid_selection import TiltedGrid, losses_within, summary_of
from jaxrisk.aggregation.fourier.severity_transform import (
    lattice_shares,
    lattice_transforms,
    severity_transforms,
    with_cruder_blocks,
)
from jaxrisk.aggregation.network.block import View
from jaxrisk.aggregation.network.moments import weighted_sum
from jaxrisk.aggregation.network.transform import Total, outline
from jaxrisk.numerics import logspace
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.numerics.stages import each, library, stage, staged

EPS = float(np.finfo(float).eps)
WRAP = 1 / np.expm1(TILT)  # The weight with which all the mass beyond the grid wraps around.
_EDGE = 0.28  # Of the filter, in radians a step: the widest at which it is 1 at 0 and 0 at pi, to round-off.
_SAFETY = 3.0  # The envelope at an unresolved jump is 0.22 of the jump, and the error is half of it.


class Inversion(NamedTuple):
    """A total's distribution on one grid: an atom at 0, atoms on the nodes, and a smooth rest, by node."""

    grid: TiltedGrid
    mean: Array
    zero: Array  # The probability of no loss.
    smooth: Array  # The cdf of the smooth rest,
    integral: Array  # and its integral.
    masses: Array | None
    displacements: Array | None  # Zeros whose derivatives are those of mass times position.
    error: Array  # Of the cdf, from the limited band,
    noise: Array  # and from round-off and wrap-around.
    wrapped: Array  # The part of `noise` that is wrap-around, which the pdf does not count.
    bias: Array  # Of a total, from the quadrature of the severities,
    relative_bias: Array  # and the same over the total, which may hold far more losses than are expected.
    excess_error: Array | None  # Of the stop-loss, from the rules of continuous causes and of blocks.
    node_error: Array | None = None  # Of the stop-loss exactly at a node, from the limited band.
    ceiling: Array | None = None  # No total lies above it.

    @property
    def start(self) -> Array:
        return self.grid.start

    @property
    def step(self) -> Array:
        return self.grid.step


def arguments(grid: TiltedGrid, points: int) -> Array:
    """The complex s at which a grid needs the transform."""
    return (grid.tilt + 2j * np.pi * np.arange(points // 2 + 1)) / (points * grid.step)


@functools.lru_cache(maxsize=8)
def filters(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The filter, and its difference from that of half the bandwidth."""
    angles = 2 * np.pi * np.arange(points // 2 + 1) / points
    erfc = np.vectorize(math.erfc)  # SciPy's takes a third of a second to import.
    fine, coarse = (erfc((scale * angles - np.pi / 2) / _EDGE) / 2 for scale in (1, 2))
    return fine, fine - coarse


def growth(points: int) -> np.ndarray:
    """The factor that undoes the tilt at each node."""
    return np.exp(TILT / points * np.arange(points))


def density_weights(grid: TiltedGrid, points: int, x: Array) -> Array:
    """The inverse transform at one total: the weight of T at each argument in the density there, unfiltered.

    Each argument but the first and the last also stands for its conjugate.
    """
    s, length = arguments(grid, points), points * grid.step
    copies = np.where(np.arange(len(s)) % (points // 2), 2.0, 1.0)
    inside = (x >= grid.lower) & (grid.has_gains | (x > 0))
    return jnp.where(inside, copies * jnp.exp(s * jnp.clip(x - grid.start, 0, length)) / length, 0)


def nodes_around(grid: TiltedGrid, points: int, x: Array) -> tuple[Array, Array]:
    """Which node is at a total, but for round-off, and which nodes are below it."""
    node, position = jnp.arange(points), jax.lax.stop_gradient((x - grid.start) / grid.step)
    slack = 1e-9 + 4 * EPS * jnp.abs(x / grid.step)
    return jnp.abs(node - position) <= slack, node < position - slack


def severity_columns(total: Total, grid: TiltedGrid | View, s: Array, logs: Array) -> Array:
    """The log transforms of the severities, with the further columns that part the atoms from the rest.

    After those of the grid comes one for the periods without a loss. If there are atoms, then come those
    of the grid for the periods whose losses are all exact atoms, and one for the probability of these.
    """
    columns = [logs, np.full((total.rows, 1), logspace.LOG_ZERO)]
    if has_atoms(total):
        shares = logspace.log(lattice_shares(total, grid.on_grid, View(s, grid.step)))[:, None]
        columns += [*lattice_transforms(total, s, grid.step, grid.on_grid), shares]
    return library(logs).hstack(columns)


class Transform(NamedTuple):
    """A total on a grid, ready to be inverted."""

    logs: Array  # Of its transform, in the columns of `severity_columns`.
    moved: Array | None  # Zeros that carry the derivatives of the atoms' part in the atoms' values.
    only_atoms: Array  # Whether every loss is an exact atom.


def transform_of(total: Total, grid: TiltedGrid, s: Array, columns: Array) -> Transform:
    """The transform of the total, from the `severity_columns`."""

    def of_atoms(movement: Array) -> Array:
        return total.log_transform(*lattice_transforms(total, s, grid.step, grid.on_grid, 0, movement))

    moved: Any = None
    if has_atoms(total):
        plain = library(total, columns) is np
        moved = np.zeros(len(s), complex) if plain else jax.jvp(of_atoms, (0.0,), (1.0,))[1]
    discrete = all(outline(batch).knots is None for batch, _, _ in total.components())
    return Transform(total.log_transform(columns), moved, grid.on_grid & discrete & (not total.blocks))


class Split(NamedTuple):
    """A transform about the grid's start, parted into the atom at 0, the other exact atoms, and the rest."""

    whole: Array
    zero: Array
    atoms: Array | None
    moved: Array | None
    rest: Array
    rest_mass: Array


def split(transform: Transform, grid: TiltedGrid, s: Array) -> Split:
    """The parts of a transform that are inverted in different ways."""
    logs, log_zero = transform.logs[: len(s)], transform.logs[len(s)].real
    whole, zero, at_zero = (
        jnp.exp(logs + s * grid.start),
        jnp.exp(log_zero),
        jnp.exp(log_zero + s * grid.start),
    )
    if transform.moved is None:
        return Split(whole, zero, None, None, whole - at_zero, 1 - zero)
    exact = jnp.exp(transform.logs[len(s) + 1 : -1] + s * grid.start)
    moved = exact * transform.moved
    rest = jnp.where(transform.only_atoms, 0, whole - (exact - s * moved))
    rest_mass = jnp.where(transform.only_atoms, 0, -jnp.expm1(transform.logs[-1].real))
    return Split(whole, zero, exact - at_zero, moved, rest, rest_mass)


@staged(2)
def invert(total: Total, grids: TiltedGrid, points: int) -> Inversion:
    """The total on each grid of a stack."""
    xp, counts, summary, cruder = library(total), total.expected_counts(), summary_of(total), total.cruder()

    def one(grid: TiltedGrid) -> Inversion:
        s = arguments(grid, points)
        (logs,), means, biases = severity_transforms(total, s, grid.step)
        own_logs = logs
        transform = transform_of(total, grid, s, severity_columns(total, grid, s, logs))
        mean = weighted_sum(counts, means)
        found = inverse(transform, xp.where(total.unbounded_moments()[0], np.inf, mean), grid, points)
        if cruder is not None:
            fixed, logs, means, ours, mean = held_fixed((cruder, logs, means, transform.logs[: len(s)], mean))
            if total.blocks:
                logs, means = with_cruder_blocks(fixed, held_fixed(View(s, grid.step)), logs, means)
            gap = mean - weighted_sum(fixed.expected_counts(), means)
            more, excess_error = _gap_to_cruder_rule(ours, fixed.log_transform(logs), gap, grid)
            found = found._replace(error=found.error + more, excess_error=excess_error)
        if total.is_sampled:
            more, excess_error = _sampling_errors(total, grid, s, transform.logs[: len(s)], own_logs)
            excess_error = excess_error + (0 if found.excess_error is None else found.excess_error)
            found = found._replace(error=found.error + more, excess_error=excess_error)
        if total.blocks:
            node_error = _error_at_nodes(held_fixed(transform), grid, points)
            found = found._replace(node_error=node_error, ceiling=ceiling_of(held_fixed(total)))
        within, sizes = losses_within(summary, xp.abs(grid.start) + points * grid.step)
        relative = xp.where(within * sizes > 0, biases / sizes, 0).max()
        return found._replace(bias=within @ biases, relative_bias=relative)

    return each(one, grids)


@stage(3)
def inverse(transform: Transform, mean: Array, grid: TiltedGrid, points: int) -> Inversion:
    """The inversion on one grid, without the errors of the severities and of continuous causes."""
    start, step, length = grid.start, grid.step, points * grid.step
    s, untilt, (fine, gap) = arguments(grid, points), growth(points), filters(points)
    parts = split(transform, grid, s)
    masses = displacements = None
    if parts.atoms is not None and parts.moved is not None:
        masses, displacements = jnp.fft.irfft(jnp.stack([parts.atoms, parts.moved])) * untilt
    # Complex division and modulus take several times as long as these.
    turns = grid.tilt + 2j * np.pi * np.arange(len(s))
    squares = turns.real**2 + turns.imag**2
    over_s = turns.conj() * (length / squares)
    once = parts.rest * over_s
    smooth, integral = jnp.fft.irfft(fine * jnp.stack([once, once * over_s])) * untilt / step
    smooth = smooth - WRAP * parts.rest_mass
    integral = (integral - WRAP * (1 + WRAP) * length * parts.rest_mass) / (1 + WRAP)

    cdf = smooth + parts.zero * (start + step * np.arange(points) >= 0)
    cdf, whole, once = jax.lax.stop_gradient(
        (cdf if masses is None else cdf + masses.cumsum(), parts.whole, once)
    )
    error = 2 * _SAFETY * jnp.abs(jnp.fft.ifft(gap * once, points)) * untilt / step
    round_off = EPS * jnp.sqrt(
        (whole.real**2 + whole.imag**2) @ (3 / jnp.sqrt(squares) + 2 * grid.size / length) ** 2
    )
    noise = 2 * _SAFETY * round_off * untilt + 4 * EPS
    beyond = jnp.clip(jnp.min((1 - cdf + error + noise)[: int(REACH * points)]), 0, 1)
    wrapped, none = 1.01 * WRAP * beyond, jnp.zeros(())
    by_node = smooth, integral, masses, displacements, error, noise + wrapped
    return Inversion(grid, mean, parts.zero, *by_node, wrapped, none, none, None)


def _sampling_errors(total: Total, grid: TiltedGrid, s: Array, logs: Array, rows: Any) -> tuple[Array, Array]:
    """Three standard errors of the cdf and of the stop-loss, from the replicates of the sampled blocks."""
    sampled = [(block.rows, *block.replicates(View(s, grid.step))) for block in total.blocks if block.draws]
    count, counts = len(sampled[0][1]), total.expected_counts()
    rows = np.repeat(rows[:, None], count, axis=1)
    for own, transforms, _ in sampled:
        rows[own] = logspace.log(transforms).swapaxes(0, 1)
    means = sum((means - means.mean(axis=0)) @ counts[own] for own, _, means in sampled)
    replicates = total.log_transform(rows.reshape(len(rows), -1)).reshape(count, -1)
    return _spread_of_replicates(logs, replicates, means, grid)


@stage(work="light")
def _spread_of_replicates(
    logs: Array, replicates: Array, means: Array, grid: TiltedGrid
) -> tuple[Array, Array]:
    gaps = jax.vmap(_gaps, (None, 0, 0, None))(logs, replicates, -means, grid)
    cdf, stop_loss = 3 * gaps.std(axis=0, ddof=1) / np.sqrt(len(means))
    return cdf, stop_loss


def ceiling_of(total: Total) -> Array:
    """The most that a total with blocks can be. It is finite if only capped blocks have losses."""
    xp, summary = library(total), summary_of(total)
    times = (xp.ceil(summary.counts[block.rows].sum() - 1e-9) for block in total.blocks)
    ceilings = (xp.where(n > 0, block.ceiling(), 0) * n for n, block in zip(times, total.blocks, strict=True))
    return xp.where(summary.coarse.values.max() > 0, np.inf, sum(ceilings))


@stage(2)
def _error_at_nodes(transform: Transform, grid: TiltedGrid, points: int) -> Array:
    """The ringing about a corner integrates to 0 at the corner itself, where aggregate terms put an atom.

    The envelope hides that. So this is the gap itself, to several narrower filters, lest one pass through 0.
    """
    s, angles = arguments(grid, points), 2 * np.pi * np.arange(points // 2 + 1) / points
    narrower = np.vectorize(math.erfc)((np.array([[1.3], [1.6], [2]]) * angles - np.pi / 2) / _EDGE) / 2
    gaps = jnp.fft.irfft((filters(points)[0] - narrower) * (split(transform, grid, s).rest / s**2))
    return _SAFETY * jnp.abs(gaps).max(axis=0) * growth(points) / grid.step


@stage()
def _gap_to_cruder_rule(logs: Array, cruder: Array, mean_gap: Array, grid: TiltedGrid) -> tuple[Array, Array]:
    """Bounds on the error of the cdf and of the stop-loss, from the rules of continuous causes and blocks."""
    # A gap passes through 0 between nodes, so take the largest nearby.
    gaps = jnp.abs(_gaps(logs, cruder, mean_gap, grid))
    widest = jax.lax.reduce_window(gaps, 0.0, jax.lax.max, (1, 17), (1, 1), "SAME")
    return _SAFETY * widest[0], _SAFETY * widest[1]


def _gaps(logs: Array, other: Array, mean_gap: Array, grid: TiltedGrid) -> Array:
    """By node, those between the cdfs and between the stop-losses of two totals."""
    s = arguments(grid, points := 2 * (len(logs) - 1))
    gap = jnp.exp(logs + s * grid.start) - jnp.exp(other + s * grid.start)
    cdf, integral = (
        jnp.fft.irfft(filters(points)[0] * jnp.stack([gap / s, gap / s**2])) * growth(points) / grid.step
    )
    return jnp.stack([cdf, integral + mean_gap])
