"""The joint transform T(s, t) = E[exp(-s V - t C)] of a cover's cells, by state, and its derivatives.

One loss adds Y to C, and V does not change across the layer, so that loss's joint transform separates:

    1 + u(s, t) = below(s) + level(s) (E exp(-t Y) - 1) + (outside(s) - below(s)) exp(-t limit)

Here `outside` is the transform of V, `below` that of V with the loss cut off in the layer, and `level` that
of V's value in the layer. T is the product of the cells' generating functions at 1 + u.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.network.block import MemberParts
from jaxrisk.distributions import Frequency, Poisson
from jaxrisk.numerics import logspace
from jaxrisk.numerics.jets import Jet, derivatives
from jaxrisk.numerics.kernels import elementwise, elementwise_pull_back
from jaxrisk.numerics.stages import Array, by_segment, joined, library


class Columns(NamedTuple):
    """Jets of the factors of u. `sizes` is by factor, row and s; `layers` by row, s and t; `tops` by s and t.

    The last two have one s for all, unless t is `slope` times s, as on the asymptote.
    """

    sizes: Jet
    layers: Jet
    tops: Jet
    slope: Array = 0.0

    def excess(self, in_size: int = 0, in_layer: int = 0) -> Array:
        """u by row, s and t; or its derivative of these orders in -s and -t."""
        below, level, rest = (part[..., None] for part in self.sizes[in_size])
        found = level * self.layers[in_layer] + rest * self.tops[in_layer]
        return found if in_layer else found + below


def expm1(z: Array) -> Array:
    """exp(z) - 1, in NumPy or in JAX."""
    return np.expm1(z) if library(z) is np else logspace.expm1(z)


def less_one(logs: Jet) -> Jet:
    """The jet of a transform less 1, from that of its log."""
    if len(logs) == 1:
        return (expm1(logs[0]),)
    value = library(logs).exp(logs[0])
    return expm1(logs[0]), value * logs[1], *(value * (bend + logs[1] ** 2) for bend in logs[2:])


def _log_pgf(order: int, frequency: Frequency, u: Array) -> Jet:
    # At 1 + u = 0 the logarithm has no derivative, though the generating function has.
    z = jnp.where(jnp.abs(1 + u) < 1e-30, 1e-30 + u - jax.lax.stop_gradient(u), 1 + u)
    near = jnp.abs(u) < 0.5

    def at(shift: Array) -> Array:
        logs = logspace.log1p(jnp.where(near, u, 0) + shift), logspace.log(z + shift)
        return frequency._log_pgf(jnp.where(near, *logs))

    return derivatives(at, order)


def compound_logs(cells: Any, u: Array, order: int = 0) -> Jet:
    """By compound, the log of its generating function at 1 + u of its row, with its derivatives in u."""
    found, xp = [], library(cells, u)
    for batch, rows in zip(cells.frequencies, cells.severity_rows, strict=True):
        own = xp.asarray(u)[rows]
        if isinstance(batch, Poisson):  # The usual count needs no logarithm, which is most of the time.
            mean = batch.mean[:, None, None]
            found.append((mean * own, *(xp.broadcast_to(part, own.shape) for part in (mean, 0.0)[:order])))
        else:
            jet = elementwise(_log_pgf, (order,), batch, own.reshape(len(own), -1) + 0j)
            found.append(tuple(part.reshape(own.shape) for part in jet))
    return joined(found)


def compounds_pull_back(cells: Any, u: Array, slopes: Array, order: int = 0) -> tuple[Any, Array]:
    """The slopes in the frequencies and in u, from those in the last of the jet of `compound_logs`."""
    ends, found = np.cumsum(list(map(len, cells.severity_rows)))[:-1], []
    for batch, rows, own in zip(cells.frequencies, cells.severity_rows, np.split(slopes, ends), strict=True):
        if isinstance(batch, Poisson):
            by_mean = (own if order else own * u[rows]).real.sum(axis=(1, 2))
            found.append((batch._replaced(mean=by_mean), own * batch.mean[:, None, None] * (not order)))
            continue
        flat, by_flat = (part.reshape(len(own), -1) + 0j for part in (u[rows], own))
        by_batch, by_u = elementwise_pull_back(
            _log_pgf, (order,), batch, flat, (0 * by_flat,) * order + (by_flat,)
        )
        found.append((by_batch, by_u.reshape(own.shape)))
    frequencies, by_compound = zip(*found, strict=True)
    return frequencies, by_segment("sum", joined(by_compound), joined(cells.severity_rows), len(u))


def by_state(places: Array, by_compound: Array) -> Array:
    """The sum over the members."""
    values = library(places, by_compound).asarray(by_compound)
    return sum((values[own] for own in places.T[1:]), values[places[:, 0]])


def by_compound(places: Array, of_state: Array, count: int) -> Array:
    """For each compound, the sum over the states in which it holds."""
    return sum(by_segment("sum", of_state, own, count) for own in places.T)


def joint(cells: Any, places: Array, columns: Columns, less: bool = False) -> Array:
    """T by state, s and t; or, if `less`, T - 1."""
    logs = by_state(places, compound_logs(cells, columns.excess())[0])
    return expm1(logs) if less else library(logs).exp(logs)


def weighed(weights: Array, values: Array) -> Array:
    """The sum over t."""
    return library(weights, values).einsum("sj,qsj->qs", weights, values)


class Moments(NamedTuple):
    """The parts for the members' losses and counts, and the part for the square of the sum of their V."""

    losses: MemberParts
    counts: MemberParts | None
    square: Array | None


def moment_parts(cells: Any, places: Array, columns: Columns, weights: Jet, less: bool) -> Moments:
    """The parts that give moments. A member's own figure is its V, its key its C, and g(C) is shared.

    The derivatives of the weights bring down g, but for slope * C. If `less`, s is 0 and g(0) is 0, so those
    may weigh T - 1, which keeps its digits under a limit that is far above the losses.
    """
    xp, rows, u = library(cells, columns, weights), joined(cells.severity_rows), columns.excess()
    logs, first, *higher = compound_logs(cells, u, len(weights) - 1)
    logs = by_state(places, logs)
    whole = xp.exp(logs)
    weighted = [whole * own for own in weights[:2]]
    size, layer = columns.excess(1)[rows], columns.excess(0, 1)[rows]
    own, keys = first * size, first * layer

    def part(order: int, factor: Array) -> Array:
        return xp.einsum("qsj,qsj->qs", weighted[order], factor)

    def each(order: int, factor: Any) -> Array:
        return xp.stack([part(order, factor(at)) for at in places.T])

    plain, by_key = expm1(logs) if less else whole, each(0, lambda at: keys[at])
    shared = weighed(weights[1], plain) + columns.slope * by_key.sum(axis=0)
    losses = MemberParts(each(0, lambda at: own[at]), None, by_key, shared)
    if not higher:
        return Moments(losses, None, None)
    (second,), z, summed = higher, (1 + u)[rows], columns.slope * by_state(places, keys)
    own_bend = second * size**2 + first * columns.excess(2)[rows]
    key_bend = second * layer**2 + first * columns.excess(0, 2)[rows]
    mixed, count = second * size * layer + first * columns.excess(1, 1)[rows], first * z
    bend, count_bend = summed**2 + columns.slope**2 * by_state(places, key_bend), count + second * z**2
    losses = losses._replace(
        second=each(0, lambda at: own[at] ** 2 + own_bend[at]),
        shared_second=weighed(weights[2], plain) + 2 * part(1, summed) + part(0, bend),
        cross=each(1, lambda at: own[at]) + each(0, lambda at: summed * own[at] + columns.slope * mixed[at]),
    )
    counts = MemberParts(each(0, lambda at: count[at]), each(0, lambda at: count[at] ** 2 + count_bend[at]))
    return Moments(losses, counts, part(0, by_state(places, own) ** 2 + by_state(places, own_bend)))


def count_sums(
    cells: Any, places: Array, columns: Columns, weights: Array, width: int, first: Array
) -> Array:
    """By compound and count from `first`: the weighted sum of T, with z^count for its generating function."""
    xp, u = library(cells, columns, weights), columns.excess()
    (logs,), z = compound_logs(cells, u), (1 + u)[joined(cells.severity_rows)]
    logs = xp.where(logs.real < -1e3, -1e3, logs)  # So that it can be taken out again.
    summed = by_state(places, logs)
    terms = sum(by_segment("sum", weights * xp.exp(summed - logs[at]), at, len(z)) for at in places.T)
    terms, z = (terms * z ** first[:, None, None]).reshape(len(z), -1), z.reshape(len(z), -1)
    if xp is not np:
        return jax.lax.scan(lambda terms, _: (terms * z, terms.real.sum(axis=1)), terms, length=width)[1].T
    sums = np.empty((len(z), width))
    for count in range(width):
        sums[:, count] = terms.real.sum(axis=1)
        terms *= z
    return sums
