"""What is kept, or ceded, of one loss under the terms that covers put on each loss.

Either is a rising, piecewise linear function of the loss. Where it is flat, it makes an atom.
"""

import enum
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.base import Severity, compiled_property
from jaxrisk.distributions.composite import weighted
from jaxrisk.distributions.partial_moments import partial_moments
from jaxrisk.numerics import logspace
from jaxrisk.numerics.elementary import at_least, with_value

UNLIMITED = 1e100  # Stands for no limit. It is finite so that 0 times it is 0.
_FLAT = 1e-12
_NO_MASS = 1e-100  # The derivative of a mean over a rarer interval would overflow.


class Role(enum.IntEnum):
    """What becomes of the first layer. Any but `PLAIN` says that its cover has aggregate terms too.

    With Y the amount in that layer, what counts is V + slope * Y, where V is flat across the layer.
    """

    PLAIN = 0
    PAID = 1  # As if the aggregate terms were not there.
    UNPAID = 2  # As if the cover were not there.
    OUTSIDE = 3  # V.
    BELOW = 4  # V, with an accepted loss cut off in the layer.
    LEVEL = 5  # V's value in the layer.
    LAYER = 6  # Y.


class _Lines(NamedTuple):
    """By case of acceptance and by place: the loss x becomes offset + slope * x."""

    offsets: Array
    slopes: Array

    @property
    def flat(self) -> Array:
        return self.slopes <= _FLAT

    def at(self, x: Array) -> Array:
        mapped = self.offsets + self.slopes * x
        return with_value(mapped, jnp.where(jnp.abs(mapped) <= 1e-13 * jnp.abs(self.offsets), 0, mapped))

    def less(self, amount: Array) -> "_Lines":
        return self._replace(offsets=self.offsets - amount)

    def expectations(self, power: int, weights: Array, moments: Array) -> Array:
        """Each weight times E[line(X)^power], from the partial moments of X. The power is 1 or 2."""
        highest = weighted(weights * self.slopes**power, (weights > 0) & ~self.flat, moments[power])
        if power == 1:
            return weights * self.offsets * moments[0] + highest
        sums = jnp.where(moments[1] == jnp.inf, 0, moments[1])
        return weights * self.offsets * (self.offsets * moments[0] + 2 * self.slopes * sums) + highest


def first_layer(deductibles: Any, limits: Any, shares: Any, kept: Any) -> tuple[Array, Array]:
    """A loss inside the first layer, and the slope that the other layers leave there."""
    inside = stop_gradient(deductibles[0] + jnp.minimum(limits[0], 1 + deductibles[0]) / 2)
    others = (deductibles[1:] < inside) & (inside < deductibles[1:] + limits[1:])
    return inside, kept + (1 - 2 * kept) * (shares[1:] @ others.astype(float))


class Covered(Severity):
    """The loss less its recoveries if `kept` is 1, or the sum of those recoveries if it is 0.

    The lists have an entry for each layer. The first layers are accepted with `probabilities`, if given.
    """

    base: Severity
    deductibles: Any
    limits: Any
    shares: Any
    kept: Any
    role: Any
    probabilities: Any = None

    def _cases(self) -> tuple[np.ndarray, Array]:
        """By case, whether each layer is accepted; and the cases' probabilities."""
        given = jnp.zeros(0) if self.probabilities is None else self.probabilities
        flags = np.array(list(itertools.product([1.0, 0.0], repeat=len(given))))
        accepted = np.hstack([flags, np.ones((len(flags), len(self.shares) - len(given)))])
        return accepted, jnp.where(flags > 0, given, 1 - given).prod(axis=1)

    def _lines(self, x: Array) -> _Lines:
        """Those that hold at a list of losses."""
        role, (accepted, _), first = self.role, self._cases(), np.arange(len(self.shares)) == 0
        inside, slope = first_layer(self.deductibles, self.limits, self.shares, self.kept)
        rates = (1 - 2 * self.kept) * self.shares
        rates = jnp.where(first & (role >= Role.UNPAID), jnp.where(role == Role.UNPAID, 0, -slope), rates)
        rates = jnp.where(role == Role.LAYER, first, rates) * jnp.where(
            first & (role == Role.LEVEL), 1, accepted
        )
        moved = (role == Role.LEVEL) | ((role == Role.BELOW) & (accepted[:, :1] > 0) & (x > inside))
        x = jnp.where(moved, inside, stop_gradient(x))[..., None]
        above = x > self.deductibles + self.limits
        within = (x > self.deductibles) & ~above
        offsets = (
            jnp.where(above, self.limits, jnp.where(within, -self.deductibles, 0)) * rates[:, None]
        ).sum(-1)
        slopes = jnp.where(role == Role.LAYER, 0, self.kept) + (within * rates[:, None]).sum(-1)
        return _Lines(offsets + jnp.where(moved, slopes * inside, 0), jnp.where(moved, 0, slopes))

    def _intervals(self) -> tuple[Array, _Lines]:
        """The sorted losses at which the slope may change, and the line before, between and after them."""
        tops = self.deductibles + jnp.where(self.limits < UNLIMITED / 2, self.limits, 0)
        edges = jnp.sort(jnp.concatenate([self.deductibles, tops]))
        middles = jnp.concatenate([-jnp.ones(1), (edges[:-1] + edges[1:]) / 2, 2 * edges[-1:] + 1])
        return edges, self._lines(middles)

    def _smooth_above(self, x: Array) -> Array:
        return self.base._continuous_survival(x)

    def _masses(self, edges: Array) -> tuple[Array, Array]:
        """By interval, the continuous probability in it, and beyond it."""
        beyond = jnp.append(self._smooth_above(jnp.append(-UNLIMITED, edges)), 0)
        return beyond[:-1] - beyond[1:], beyond[1:]

    def _bounds(self) -> tuple[Array, Array]:
        """The start and the end of each interval."""
        edges = self._intervals()[0]
        return jnp.append(-jnp.inf, edges), jnp.append(edges, jnp.inf)

    @jax.jit(static_argnums=1)
    def _interval_moments(self, order: int) -> Array:
        """By power and by interval, the partial moments of the base's continuous part."""
        return partial_moments(self.base, *self._bounds(), order)

    def _mapped_atoms(self) -> list[tuple[Array, Array]]:
        """Those of the base: their values and probabilities."""
        if (atoms := self.base._atoms()) is None:
            return []
        return [(self._lines(atoms[0]).at(atoms[0]).ravel(), jnp.outer(self._cases()[1], atoms[1]).ravel())]

    @property
    def _is_smooth(self) -> bool:
        return bool(self.base._parts().pieces)

    def _moment(self, power: int, centre: Any, moments: Array | None) -> Array:
        """E[(amount - centre)^power], for a power of 1 or 2, from the `_interval_moments`."""
        found = sum(weights @ (values - centre) ** power for values, weights in self._mapped_atoms())
        if moments is None:
            return jnp.asarray(found)
        lines, chances = self._intervals()[1], self._cases()[1][:, None]
        return found + lines.less(centre).expectations(power, chances, moments).sum()

    @compiled_property
    def mean(self) -> Array:
        return self._moment(1, 0.0, self._interval_moments(1) if self._is_smooth else None)

    @compiled_property
    def variance(self) -> Array:
        moments = self._interval_moments(2) if self._is_smooth else None
        mean = self._moment(1, 0.0, moments)
        return at_least(self._moment(2, jnp.where(mean == jnp.inf, 0, mean), moments), 0.0)

    @jax.jit
    def _atoms(self) -> tuple[Array, Array]:
        parts = self._mapped_atoms()
        if self._is_smooth:
            # An atom lies at the mean of the losses that it holds, which gives its derivative in a share.
            (masses, sums), (edges, lines) = self._interval_moments(1), self._intervals()
            has_mean = (masses > _NO_MASS) & (sums < jnp.inf)
            means = jnp.where(has_mean, sums, 0) / jnp.where(has_mean, masses, 1)
            means = jnp.clip(jnp.where(has_mean, means, jnp.append(edges[0], edges)), *self._bounds())
            weights = self._cases()[1][:, None] * at_least(masses, 0.0)
            values, weights = (jnp.where(lines.flat, own, 0).ravel() for own in (lines.at(means), weights))
            parts.append((values, weights))
        values, weights = (jnp.concatenate(column) for column in zip(*parts, strict=True))
        return values, weights

    def _grid_knots(self) -> Array | None:
        return self._knots(True)

    @jax.jit(static_argnums=1)
    def _knots(self, for_grid: bool = False) -> Array | None:
        if (knots := self.base._grid_knots() if for_grid else self.base._knots()) is None:
            return None
        edges = self._intervals()[0]
        edges = jnp.where(edges < knots[0], knots[0], jnp.where(edges > knots[-1], knots[-1], edges))
        knots = jnp.concatenate([knots, edges])
        return jnp.sort(self._lines(knots).at(knots).ravel())

    def _inverse(self, y: Array) -> tuple[Array, Array, Array]:
        """By case and amount: the last interval that starts at or below it, if that is flat, and its loss."""
        edges, lines = self._intervals()
        starts = _Lines(lines.offsets[:, 1:], lines.slopes[:, 1:]).at(edges)
        places = (starts[:, None] <= y[:, None]).sum(axis=-1)
        offsets, slopes = (jnp.take_along_axis(part, places, axis=1) for part in lines)
        flat = slopes <= _FLAT
        return places, flat, jnp.where(flat, 1, (y - offsets) / jnp.where(flat, 1, slopes))

    @jax.jit
    def _continuous_survival(self, x: Array) -> Array:
        if not self._is_smooth:
            return jnp.zeros(jnp.shape(x))
        (edges, lines), (places, flat, losses) = self._intervals(), self._inverse(jnp.ravel(x))
        masses, beyond = self._masses(edges)
        sloped = jnp.where(lines.flat, 0, masses)
        later = jnp.take_along_axis(jax.lax.cumsum(sloped, 1, reverse=True) - sloped, places, axis=1)
        own = jnp.where(flat, 0, self._smooth_above(losses) - beyond[places])
        return (self._cases()[1] @ (own + later)).reshape(jnp.shape(x))

    def _survival(self, x: Array) -> Array:
        values, weights = self._atoms()
        return self._continuous_survival(x) + (values > x[..., None]) @ weights

    def _cdf(self, x: Array) -> Array:
        return 1 - self._survival(x)

    def _log_survival(self, x: Array) -> Array:
        return logspace.log(self._survival(x))

    def _stop_loss(self, x: Array) -> Array:
        y, found = jnp.ravel(x), jnp.zeros(jnp.size(x))
        for values, weights in self._mapped_atoms():
            found += jnp.where(values > y[:, None], values - y[:, None], 0) @ weights
        if not self._is_smooth:
            return found.reshape(jnp.shape(x))
        lines, (places, flat, losses) = self._intervals()[1], self._inverse(y)
        (starts, ends), chances = self._bounds(), self._cases()[1][:, None]
        # The amount exceeds y in the rest of its own interval, and in all of each later one.
        cuts = jnp.where(flat, ends[places], losses).clip(max=UNLIMITED)
        moments = partial_moments(self.base, jnp.append(starts, cuts), jnp.append(ends, ends[places]), 1)
        whole, rest = jnp.split(moments, [len(starts)], axis=1)
        own = _Lines(*(jnp.take_along_axis(part, places, axis=1) for part in lines))
        found += own.less(y).expectations(1, chances * ~flat, rest.reshape(2, *places.shape)).sum(axis=0)
        number, each = np.arange(len(starts)), _Lines(*(part[:, None] for part in lines)).less(y[:, None])
        is_later = (number > places[..., None]) | ((number == 0) & flat[..., None] & (each.offsets > 0))
        found += each.expectations(1, chances[..., None] * is_later, whole).sum(axis=(0, 2))
        return found.reshape(jnp.shape(x))
