"""Value at risk, expected shortfall and probabilities, each from the grid on which its error is least."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.aggregation.fourier.inversion import EPS, WRAP, Inversion
from jaxrisk.numerics.stages import map_stack, stage

_STENCIL = np.arange(8)
# [k, j]: the coefficient of u^k in the Lagrange weight of node j, with u = 0 at the stencil's middle.
_LAGRANGE = np.stack(
    [np.poly(np.delete(_STENCIL, j) - 3.5)[::-1] / np.prod(j - np.delete(_STENCIL, j)) for j in _STENCIL],
    axis=1,
)
# Round-off sets the error of probabilities smaller than this, so it is measured against this.
SMALL_PROBABILITY = 1e-5


class Figure(NamedTuple):
    """A value and bounds on its error. `error` is relative to the value, or to a floor if that is small."""

    value: Array
    error: Array
    absolute_error: Array


class Tail(NamedTuple):
    """The figures at a level. `upper` is a total that is surely not below the quantile; NaN if none is.

    `error` holds for both. The shortfall's own is far less where the level falls in a gap of the total.
    """

    value_at_risk: Array
    expected_shortfall: Array
    error: Array
    upper: Array
    shortfall_error: Array


@jax.jit
def interpolate(nodes: Array, position: Array) -> tuple[Array, Array]:
    """The value and the slope, per step, at a position counted in steps."""
    first = jnp.clip(jnp.floor(position) - 3, 0, len(nodes) - len(_STENCIL)).astype(int)
    near = jax.lax.dynamic_slice_in_dim(nodes, first, len(_STENCIL))
    coefficients, u = (near - near[3]) @ _LAGRANGE.T, position - first - 3.5
    value, slope = coefficients[-1], jnp.zeros(())
    for coefficient in coefficients[-2::-1]:
        value, slope = value * u + coefficient, slope * u + value
    return near[3] + value, slope


def stencils(positions: Array, count: int) -> tuple[Array, Array]:
    """For each position among `count` nodes, the nodes that interpolate there, and their weights."""
    first = jnp.clip(jnp.floor(positions) - 3, 0, count - len(_STENCIL))
    u, weights = (positions - first - 3.5)[:, None], _LAGRANGE[-1]
    for coefficients in _LAGRANGE[-2::-1]:
        weights = weights * u + coefficients
    return first.astype(int)[:, None] + _STENCIL, weights


def positions(inversion: Inversion) -> Array:
    """The total at each node."""
    return (jnp.round(inversion.start / inversion.step) + np.arange(len(inversion.smooth))) * inversion.step


def _by_node(inversion: Inversion) -> tuple[Array, Array, Array, Array]:
    """The smooth cdf, the atoms' cdf, and the two errors. Without gains, all is exact up to 0."""
    x = positions(inversion)
    empty = ~inversion.grid.has_gains & (x <= 0)
    atoms = inversion.zero * (x >= 0)
    if inversion.masses is not None:
        atoms = jnp.where(empty & (x < 0), 0, atoms + _monotone(inversion.masses.cumsum()))
    noise = jnp.where(empty & (inversion.masses is None), 4 * EPS, inversion.noise)
    return jnp.where(empty, 0, inversion.smooth), atoms, jnp.where(empty, 0, inversion.error), noise


def _monotone(cdf: Array) -> Array:
    """The cdf without the dips of round-off. Its derivative is kept."""
    fixed = stop_gradient(cdf)
    return jax.lax.cummax(jnp.maximum(fixed, 0)) + (cdf - fixed)


@jax.jit
def _place(inversion: Inversion, x: Array) -> tuple[Array, Array, Array]:
    """The position of a total in steps, the node at or below it, and whether nothing smooth is below it."""
    position = jnp.clip((x - inversion.start) / inversion.step, -1, len(inversion.smooth) - 1)
    node = jnp.floor(position + 1e-9 + 4 * EPS * jnp.abs(x / inversion.step)).astype(int)
    return position, jnp.maximum(node, 0), (~inversion.grid.has_gains & (x <= 0)) | (x < inversion.grid.lower)


def _errors(inversion: Inversion, x: Array) -> tuple[Array, Array]:
    """Bounds on the error of the cdf at x, from the band and from noise; infinite off the grid."""
    _, node, below = _place(inversion, x)
    off = ~below & ((x > inversion.grid.reach) | (x < inversion.start))
    near = jnp.clip(node + np.arange(-1, 3), 0, len(inversion.error) - 1)
    error = jnp.where(below, 0, jnp.where(off, jnp.inf, inversion.error[near].max()))
    return error, jnp.where(below, 0, inversion.noise[node])


def _cdf(inversion: Inversion, x: Array) -> tuple[Array, Array]:
    """The cdf and the density."""
    position, node, below = _place(inversion, x)
    smooth, slope = interpolate(inversion.smooth, position)
    atoms = jnp.where(x < jnp.maximum(inversion.start, inversion.grid.lower), 0, _by_node(inversion)[1][node])
    if inversion.masses is None:
        atoms = inversion.zero * (x >= 0)
    return jnp.where(below, 0, smooth) + atoms, jnp.where(below, 0, slope / inversion.step)


def _stop_loss(inversion: Inversion, x: Array) -> Array:
    """E[max(total - x, 0)] = mean - x + the integral of the cdf up to x, which needs no far tail."""
    position, node, below = _place(inversion, x)
    integral = jnp.where(below, 0, interpolate(inversion.integral, position)[0]) + jnp.where(
        x >= 0, inversion.zero * x, 0
    )
    if inversion.masses is not None and inversion.displacements is not None:
        counted = (np.arange(len(inversion.masses)) <= node) & (x >= inversion.grid.lower)
        integral += jnp.sum(
            jnp.where(counted, inversion.masses * (x - positions(inversion)) - inversion.displacements, 0)
        )
    return _below_ceiling(inversion, x, inversion.mean - x + integral)


def _below_ceiling(inversion: Inversion, x: Array, figure: Array) -> Array:
    if inversion.ceiling is None:
        return figure
    return jnp.where(x >= inversion.ceiling * (1 - 1e-12), 0, figure)


def _stop_loss_error(inversion: Inversion, x: Array, value: Array) -> Array:
    error, noise = _errors(inversion, x)
    length = len(inversion.smooth) * inversion.step
    wrapped = jnp.where(noise > 0, WRAP * jnp.abs(value), 0)
    if inversion.excess_error is not None:
        wrapped += inversion.excess_error[_place(inversion, x)[1]]
    band = 2 * error * inversion.step
    if inversion.node_error is not None:
        position, node, _ = _place(inversion, x)
        is_on_node = (jnp.abs(position - node) < 1e-9) & (error < jnp.inf)
        band = jnp.where(is_on_node, jnp.minimum(band, inversion.node_error[node]), band)
    round_off = 4 * EPS * (jnp.abs(x) + jnp.abs(inversion.mean))
    return _below_ceiling(inversion, x, band + noise * length / 10 + wrapped + round_off)


def _bias(inversion: Inversion, x: Array) -> Array:
    return jnp.maximum(inversion.bias, inversion.relative_bias * jnp.abs(x))


def _quantile(inversion: Inversion, level: Array) -> tuple[Array, Array, Array]:
    """The lower quantile, a bound on its absolute error, and a total surely not below it."""
    x = positions(inversion)
    index = np.arange(len(x))
    smooth, atoms, error, noise = _by_node(inversion)
    cdf, jumps = stop_gradient(smooth + atoms), stop_gradient(jnp.diff(atoms, prepend=0))
    if inversion.ceiling is not None:  # Every level is reached there, whatever the error.
        cdf = jnp.where(x >= inversion.ceiling * (1 - 1e-12), jnp.inf, cdf)
    # An atom that reaches the level but for round-off reaches it: 9 of 1..10 is the 0.9 quantile.
    tie = jnp.where(jumps > 100 * noise, noise, 0)
    # Ringing near an unresolved peak crosses the level too, so bracket by the error before searching.
    above = (cdf - error - noise >= level) | ((tie > 0) & (cdf - error + tie >= level))
    above &= x <= inversion.grid.reach
    high = jnp.argmax(above)
    low = jnp.max(jnp.where((cdf + error + noise < level) & (index < high), index, -1))
    node = jnp.argmax((cdf + tie >= level) & (index > low))
    found = above.any() & ((low >= 0) | (x[0] <= inversion.grid.lower))

    before = jnp.where(node > 0, atoms[node - 1], 0)
    shortfall = level - stop_gradient(smooth[node] + before)
    at_atom = (shortfall > 0) & (tie[node] > 0)
    rise = stop_gradient(smooth[node] - smooth[node - 1])
    position = stop_gradient(node - jnp.clip(-shortfall / jnp.where(rise > 0, rise, 1), 0, 1))

    def newton(position: Array, nodes: Array, target: Array) -> Array:
        value, slope = interpolate(nodes, position)
        usable = ~at_atom & (slope > 0)
        return position + jnp.where(usable, (target - value) / jnp.where(usable, slope, 1), 0)

    for _ in range(2):
        position = jnp.clip(
            newton(position, *stop_gradient((inversion.smooth, level - before))), node - 1, node
        )
    settled = position
    for _ in range(2):  # From the root, two steps give the first three derivatives of the root.
        position = newton(position, inversion.smooth, level - before)

    atom = x[node]
    if inversion.displacements is not None:
        mass = jnp.where(at_atom, atoms[node] - before, 1)
        moved = inversion.displacements[node] / mass
        atom += moved - stop_gradient(moved)
    value = jnp.where(at_atom, atom, inversion.start + inversion.step * position)

    slope = stop_gradient(interpolate(inversion.smooth, settled)[1])
    uncertainty = jnp.maximum(error[node] + noise[node], error[node - 1] + noise[node - 1])
    steps = jnp.where((high - low <= 2) & (slope > 0), jnp.minimum(uncertainty / slope, 2), high - low)
    spread = (steps + jnp.abs(position - settled)) * inversion.step + _bias(inversion, x[node])
    exact = at_atom & (high == node) & (low == node - 1) & (shortfall > error[node])
    distance = jnp.where(
        exact, 0, spread + inversion.grid.aliasing.shift(x[node], jnp.minimum(level, 1 - level))
    )
    return value, stop_gradient(jnp.where(found, distance, jnp.inf)), jnp.where(found, x[high], jnp.nan)


def _relative(error: Array, size: Array) -> Array:
    ratio = jnp.where(error == 0, 0, error / jnp.abs(size))
    return stop_gradient(jnp.where(jnp.isnan(ratio) | jnp.isnan(size), jnp.inf, ratio))


def tail(inversion: Inversion, level: Array) -> Tail:
    """VaR and ES from one grid."""
    quantile, distance, upper = _quantile(inversion, level)
    excess = _stop_loss(inversion, quantile)
    shortfall = quantile + excess / (1 - level)
    # This form is stationary in the quantile, whose error therefore counts at most once.
    uncertainty = _stop_loss_error(inversion, quantile, excess) / (1 - level) + _bias(inversion, quantile)
    reached, density = _cdf(inversion, quantile)
    errors = sum(_errors(inversion, quantile))
    # In a gap of the total the density is 0, and only the cdf shows how far the level was missed.
    missed = jnp.maximum(
        distance * jnp.abs(density), jnp.where(distance > inversion.step, jnp.abs(reached - level), 0)
    )
    uncertainty += distance * jnp.minimum((missed + errors) / (1 - level), 1)
    # With gains a quantile may pass through 0, where no relative error is small. But rare, huge gains stretch
    # the grid, so the floor also stays far below the expected sum of the sizes of a period's losses.
    grid = inversion.grid
    floor = jnp.minimum(1e-5 * (grid.reach - inversion.start), 1e-3 * (grid.size - jnp.abs(grid.start)))
    least = jnp.where(grid.has_gains, floor, 0)
    of_quantile = _relative(distance, jnp.maximum(jnp.abs(quantile), least))
    of_shortfall = _relative(uncertainty, jnp.maximum(jnp.abs(shortfall), least))
    of_shortfall = jnp.where(inversion.mean == jnp.inf, 0, of_shortfall)
    return Tail(quantile, shortfall, jnp.maximum(of_quantile, of_shortfall), upper, of_shortfall)


def _point(kind: str, inversion: Inversion, x: Array) -> Figure:
    cdf, density = _cdf(inversion, x)
    cdf = jnp.where(cdf < 0, 0, jnp.where(cdf > 1, 1, cdf))
    band, noise = _errors(inversion, x)
    tail = jnp.maximum(jnp.minimum(cdf, 1 - cdf), SMALL_PROBABILITY)
    aliasing = inversion.grid.aliasing.shift(x, tail)
    error = band + noise + jnp.abs(density) * (_bias(inversion, x) + aliasing)
    length = len(inversion.smooth) * inversion.step
    least: Array | float
    if kind == "cdf":
        value, least = cdf, SMALL_PROBABILITY
    elif kind == "survival":
        value, least = 1 - cdf, SMALL_PROBABILITY
    elif kind == "stop_loss":
        value, least = _stop_loss(inversion, x), SMALL_PROBABILITY * length / 10
        error = (
            _stop_loss_error(inversion, x, value)
            + (1 - cdf) * _bias(inversion, x)
            + jnp.abs(density) * aliasing**2
        )
        error = jnp.where(inversion.mean == jnp.inf, 0, error)
    elif kind == "pdf":
        value, least = density, 100 * SMALL_PROBABILITY / length
        depth = inversion.grid.aliasing.depths(x, tail).max()
        error = (
            2 * band / inversion.step
            + 35 * jnp.maximum(noise - inversion.wrapped, 0) / length
            + jnp.abs(density) * depth
        )
    else:
        _, node, _ = _place(inversion, x)
        on_node = jnp.abs(x - positions(inversion)[node]) <= 1e-9 * inversion.step + 4 * EPS * jnp.abs(x)
        value, least = inversion.zero * (x == 0), SMALL_PROBABILITY
        if inversion.masses is None:
            error = jnp.zeros(())
        else:  # An atom off the grid hides in the smooth part, under its error.
            value += jnp.where(on_node, inversion.masses[node], 0)
            error = noise + jnp.where(
                inversion.grid.on_grid & (band < jnp.inf) & (inversion.excess_error is None),
                0,
                2 * band + density * aliasing,
            )
    # What is smaller than its own noise is given as 0, never as that noise or as a negative number.
    value = jnp.where(value < jnp.minimum(error, least) / 2, 0, value)
    return Figure(value, _relative(error, jnp.maximum(value, least)), stop_gradient(error))


def _from_best_grid(function: Callable, inversions: Inversion, arguments: Array) -> tuple[Array, ...]:
    def at(argument: Array) -> tuple[Array, ...]:
        # Only the best grid is differentiated: another may hold infinities.
        errors = jax.vmap(lambda inversion: function(inversion, stop_gradient(argument)).error)(
            stop_gradient(inversions)
        )
        return function(jax.tree.map(lambda stack: stack[jnp.argmin(errors)], inversions), argument)

    if len(inversions.step) == 1:
        at = functools.partial(function, jax.tree.map(lambda stack: stack[0], inversions))
    # A figure may take work for every node, so a long list goes in batches.
    batch = max(1, 2**22 // inversions.smooth.size)
    return (
        map_stack(at, arguments) if len(arguments) <= batch else jax.lax.map(at, arguments, batch_size=batch)
    )


@stage(work="light")
def tails(inversions: Inversion, levels: Array) -> Tail:
    """VaR and ES at a list of levels."""
    return Tail(*_from_best_grid(tail, inversions, levels))


@stage(0)
def at_points(kind: str, inversions: Inversion, x: Array) -> Figure:
    """The cdf, survival, stop_loss, pdf or mass at a list of totals."""
    return Figure(*_from_best_grid(functools.partial(_point, kind), inversions, x))
