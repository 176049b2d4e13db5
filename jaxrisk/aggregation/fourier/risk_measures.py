"""Figures read off a stack of scales, each with its relative error, from the scale where that is least."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.aggregation.fourier.inversion import EPS, WRAP, Scale
from jaxrisk.numerics.programs import map_stack, program

_STENCIL = np.arange(8)
# [k, j]: the coefficient of u^k in the Lagrange weight of node j, with u = 0 at the stencil's middle.
_LAGRANGE = np.stack(
    [np.poly(np.delete(_STENCIL, j) - 3.5)[::-1] / np.prod(j - np.delete(_STENCIL, j)) for j in _STENCIL],
    axis=1,
)
# Round-off sets the error of probabilities smaller than this, so it is measured against this.
SMALL_PROBABILITY = 1e-5


class Figure(NamedTuple):
    """A value and a bound on its relative error."""

    value: Array
    error: Array


class Tail(NamedTuple):
    """The figures at a level. `upper` is a total that is surely not below the quantile; NaN if none is."""

    value_at_risk: Array
    expected_shortfall: Array
    error: Array
    upper: Array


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


def positions(scale: Scale) -> Array:
    """The total at each node."""
    return (jnp.round(scale.start / scale.step) + np.arange(len(scale.smooth))) * scale.step


def _by_node(scale: Scale) -> tuple[Array, Array, Array, Array]:
    """The smooth cdf, the atoms' cdf, and the two errors. Without gains, all is exact up to 0."""
    x = positions(scale)
    empty = ~scale.frame.has_gains & (x <= 0)
    atoms = scale.zero * (x >= 0)
    if scale.masses is not None:
        atoms = jnp.where(empty & (x < 0), 0, atoms + _monotone(scale.masses.cumsum()))
    noise = jnp.where(empty & (scale.masses is None), 4 * EPS, scale.noise)
    return jnp.where(empty, 0, scale.smooth), atoms, jnp.where(empty, 0, scale.error), noise


def _monotone(cdf: Array) -> Array:
    """The cdf without the dips of round-off. Its derivative is kept."""
    fixed = stop_gradient(cdf)
    return jax.lax.cummax(jnp.maximum(fixed, 0)) + (cdf - fixed)


@jax.jit
def _place(scale: Scale, x: Array) -> tuple[Array, Array, Array]:
    """The position of a total in steps, the node at or below it, and whether nothing smooth is below it."""
    position = jnp.clip((x - scale.start) / scale.step, -1, len(scale.smooth) - 1)
    node = jnp.floor(position + 1e-9 + 4 * EPS * jnp.abs(x / scale.step)).astype(int)
    return position, jnp.maximum(node, 0), (~scale.frame.has_gains & (x <= 0)) | (x < scale.frame.lower)


def _errors(scale: Scale, x: Array) -> tuple[Array, Array]:
    """Bounds on the error of the cdf at x, from the band and from noise; infinite off the grid."""
    _, node, below = _place(scale, x)
    off = ~below & ((x > scale.frame.reach) | (x < scale.start))
    near = jnp.clip(node + np.arange(-1, 3), 0, len(scale.error) - 1)
    error = jnp.where(below, 0, jnp.where(off, jnp.inf, scale.error[near].max()))
    return error, jnp.where(below, 0, scale.noise[node])


def _cdf(scale: Scale, x: Array) -> tuple[Array, Array]:
    """The cdf and the density."""
    position, node, below = _place(scale, x)
    smooth, slope = interpolate(scale.smooth, position)
    atoms = jnp.where(x < jnp.maximum(scale.start, scale.frame.lower), 0, _by_node(scale)[1][node])
    if scale.masses is None:
        atoms = scale.zero * (x >= 0)
    return jnp.where(below, 0, smooth) + atoms, jnp.where(below, 0, slope / scale.step)


def _stop_loss(scale: Scale, x: Array) -> Array:
    """E[max(total - x, 0)] = mean - x + the integral of the cdf up to x, which needs no far tail."""
    position, node, below = _place(scale, x)
    integral = jnp.where(below, 0, interpolate(scale.integral, position)[0]) + jnp.where(
        x >= 0, scale.zero * x, 0
    )
    if scale.masses is not None and scale.displacements is not None:
        counted = (np.arange(len(scale.masses)) <= node) & (x >= scale.frame.lower)
        integral += jnp.sum(
            jnp.where(counted, scale.masses * (x - positions(scale)) - scale.displacements, 0)
        )
    return scale.mean - x + integral


def _stop_loss_error(scale: Scale, x: Array, value: Array) -> Array:
    error, noise = _errors(scale, x)
    length = len(scale.smooth) * scale.step
    wrapped = jnp.where(noise > 0, WRAP * jnp.abs(value), 0)
    if scale.excess_error is not None:
        wrapped += scale.excess_error[_place(scale, x)[1]]
    return (
        2 * error * scale.step + noise * length / 10 + wrapped + 4 * EPS * (jnp.abs(x) + jnp.abs(scale.mean))
    )


def _bias(scale: Scale, x: Array) -> Array:
    return jnp.maximum(scale.bias, scale.relative_bias * jnp.abs(x))


def _quantile(scale: Scale, level: Array) -> tuple[Array, Array, Array]:
    """The lower quantile, a bound on its absolute error, and a total surely not below it."""
    x = positions(scale)
    index = np.arange(len(x))
    smooth, atoms, error, noise = _by_node(scale)
    cdf, jumps = stop_gradient(smooth + atoms), stop_gradient(jnp.diff(atoms, prepend=0))
    # An atom that reaches the level but for round-off reaches it: 9 of 1..10 is the 0.9 quantile.
    tie = jnp.where(jumps > 100 * noise, noise, 0)
    # Ringing near an unresolved peak crosses the level too, so bracket by the error before searching.
    above = (cdf - error - noise >= level) | ((tie > 0) & (cdf - error + tie >= level))
    above &= x <= scale.frame.reach
    high = jnp.argmax(above)
    low = jnp.max(jnp.where((cdf + error + noise < level) & (index < high), index, -1))
    node = jnp.argmax((cdf + tie >= level) & (index > low))
    found = above.any() & ((low >= 0) | (x[0] <= scale.frame.lower))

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
        position = jnp.clip(newton(position, *stop_gradient((scale.smooth, level - before))), node - 1, node)
    settled = position
    for _ in range(2):  # From the root, two steps give the first three derivatives of the root.
        position = newton(position, scale.smooth, level - before)

    atom = x[node]
    if scale.displacements is not None:
        mass = jnp.where(at_atom, atoms[node] - before, 1)
        moved = scale.displacements[node] / mass
        atom += moved - stop_gradient(moved)
    value = jnp.where(at_atom, atom, scale.start + scale.step * position)

    slope = stop_gradient(interpolate(scale.smooth, settled)[1])
    doubt = jnp.maximum(error[node] + noise[node], error[node - 1] + noise[node - 1])
    steps = jnp.where((high - low <= 2) & (slope > 0), jnp.minimum(doubt / slope, 2), high - low)
    spread = (steps + jnp.abs(position - settled)) * scale.step + _bias(scale, x[node])
    exact = at_atom & (high == node) & (low == node - 1) & (shortfall > error[node])
    distance = jnp.where(exact, 0, spread + scale.frame.ripple.shift(x[node], jnp.minimum(level, 1 - level)))
    return value, stop_gradient(jnp.where(found, distance, jnp.inf)), jnp.where(found, x[high], jnp.nan)


def _relative(error: Array, size: Array) -> Array:
    ratio = jnp.where(error == 0, 0, error / jnp.abs(size))
    return stop_gradient(jnp.where(jnp.isnan(ratio) | jnp.isnan(size), jnp.inf, ratio))


def _tail(scale: Scale, level: Array) -> Tail:
    quantile, distance, upper = _quantile(scale, level)
    excess = _stop_loss(scale, quantile)
    shortfall = quantile + excess / (1 - level)
    # This form is stationary in the quantile, whose error therefore counts at most once.
    doubt = _stop_loss_error(scale, quantile, excess) / (1 - level) + _bias(scale, quantile)
    doubt += distance * jnp.minimum(
        (distance * jnp.abs(_cdf(scale, quantile)[1]) + sum(_errors(scale, quantile))) / (1 - level), 1
    )
    # With gains a quantile may pass through 0, where no relative error is small.
    least = jnp.where(scale.frame.has_gains, 1e-5 * (scale.frame.reach - scale.start), 0)
    error = jnp.maximum(
        _relative(distance, jnp.maximum(jnp.abs(quantile), least)),
        jnp.where(scale.mean == jnp.inf, 0, _relative(doubt, jnp.maximum(jnp.abs(shortfall), least))),
    )
    return Tail(quantile, shortfall, error, upper)


def _point(kind: str, scale: Scale, x: Array) -> Figure:
    cdf, density = _cdf(scale, x)
    cdf = jnp.where(cdf < 0, 0, jnp.where(cdf > 1, 1, cdf))
    band, noise = _errors(scale, x)
    tail = jnp.maximum(jnp.minimum(cdf, 1 - cdf), SMALL_PROBABILITY)
    ripple = scale.frame.ripple.shift(x, tail)
    error = band + noise + jnp.abs(density) * (_bias(scale, x) + ripple)
    length = len(scale.smooth) * scale.step
    least: Array | float
    if kind == "cdf":
        value, least = cdf, SMALL_PROBABILITY
    elif kind == "survival":
        value, least = 1 - cdf, SMALL_PROBABILITY
    elif kind == "stop_loss":
        value, least = _stop_loss(scale, x), SMALL_PROBABILITY * length / 10
        error = _stop_loss_error(scale, x, value) + (1 - cdf) * _bias(scale, x) + jnp.abs(density) * ripple**2
        error = jnp.where(scale.mean == jnp.inf, 0, error)
    elif kind == "pdf":
        value, least = density, 100 * SMALL_PROBABILITY / length
        depth = scale.frame.ripple.depths(x, tail).max()
        error = (
            2 * band / scale.step
            + 35 * jnp.maximum(noise - scale.wrapped, 0) / length
            + jnp.abs(density) * depth
        )
    else:
        _, node, _ = _place(scale, x)
        on_node = jnp.abs(x - positions(scale)[node]) <= 1e-9 * scale.step + 4 * EPS * jnp.abs(x)
        value, least = scale.zero * (x == 0), SMALL_PROBABILITY
        if scale.masses is None:
            error = jnp.zeros(())
        else:  # An atom off the grid hides in the smooth part, under its error.
            value += jnp.where(on_node, scale.masses[node], 0)
            error = noise + jnp.where(
                scale.frame.on_grid & (band < jnp.inf) & (scale.excess_error is None),
                0,
                2 * band + density * ripple,
            )
    # What is smaller than its own noise is given as 0, never as that noise or as a negative number.
    value = jnp.where(value < jnp.minimum(error, least) / 2, 0, value)
    return Figure(value, _relative(error, jnp.maximum(value, least)))


def _from_best_scale(function: Callable, scales: Scale, arguments: Array) -> tuple[Array, ...]:
    def at(argument: Array) -> tuple[Array, ...]:
        # Only the best scale is differentiated: another may hold infinities.
        errors = jax.vmap(lambda scale: function(scale, stop_gradient(argument)).error)(stop_gradient(scales))
        return function(jax.tree.map(lambda stack: stack[jnp.argmin(errors)], scales), argument)

    if len(scales.step) == 1:
        at = functools.partial(function, jax.tree.map(lambda stack: stack[0], scales))
    # A figure may take work for every node, so a long list goes in batches.
    batch = max(1, 2**22 // scales.smooth.size)
    return (
        map_stack(at, arguments) if len(arguments) <= batch else jax.lax.map(at, arguments, batch_size=batch)
    )


@program(work="light")
def tails(scales: Scale, levels: Array) -> Tail:
    """VaR and ES at a list of levels."""
    return Tail(*_from_best_scale(_tail, scales, levels))


@program(0)
def at_points(kind: str, scales: Scale, x: Array) -> Figure:
    """The cdf, survival, stop_loss, pdf or mass at a list of totals."""
    return Figure(*_from_best_scale(functools.partial(_point, kind), scales, x))
