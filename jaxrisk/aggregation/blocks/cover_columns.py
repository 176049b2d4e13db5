"""The columns at which a cover's rule needs the joint transform, with their weights, for one view."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.aggregation.blocks import cover_rule
from jaxrisk.aggregation.blocks.cover_rule import FLAT, Lattice, Selection, Window, arguments, mirrored
from jaxrisk.aggregation.blocks.joint_transform import Columns, less_one
from jaxrisk.aggregation.fourier.severity_transform import (
    Transforms,
    lattice_shares,
    lattice_transforms,
    severity_transforms,
)
from jaxrisk.aggregation.network.block import View
from jaxrisk.aggregation.network.moments import row_means, row_variances
from jaxrisk.distributions.covered import Role
from jaxrisk.numerics import logspace
from jaxrisk.numerics.jets import Jet
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.numerics.stages import Array, library, on_host

SIZE_ROLES = (Role.BELOW, Role.LEVEL, Role.OUTSIDE)
_AT_ONCE = 171  # Arguments s. Three such chunks make the least grid.
_LATTICES = (32, 256, 1024, 8192)
_SERIES = (256, 512, 1024, 2048)
_CLEARANCE, _TRACED_STRETCH = 110, 9.0
_LITTLE_WORK = 4
_ENDLESS = 1e90  # The length of the grid where there is none.


def series_points(points: int | None, work: float, stretch: float = 0.0) -> int:
    """The terms of a window's series, for a grid of this size or for exact moments, and a block's work.

    A window with a `stretch` needs enough of them that the crowd of small sums does not ring at its corner.
    """
    if points is None:
        return _SERIES[-1]
    step = (work <= _LITTLE_WORK) + (points > 1024) + (points > 4096)
    needed = _CLEARANCE * stretch * (1 + (points > 4096))
    return next((size for size in _SERIES[step:] if size >= needed), _SERIES[-1])


class Source(NamedTuple):
    """Where some columns come from: the log transforms of Y by row, on a grid of t with this step."""

    t: Array
    step: Array
    logs: Jet
    on_grid: Array | None = None  # Given if it is the transform of the exact atoms alone.


class Opened(NamedTuple):
    """A window with its lattice, their numbers of points, and the sources of their columns."""

    window: Window
    lattice: Lattice
    sizes: tuple[int, int]
    series: Source | None
    atoms: Source


class Term(NamedTuple):
    """For the arguments `at`: some columns and the jet of their weights. `kind` says which of a window's."""

    at: slice
    columns: Columns
    weights: Jet
    opened: Opened | None = None
    kind: int = 0


SERIES, ATOMS, DISPLACEMENTS = range(3)


def finite(values: Array) -> Array:
    """With 0 for an infinite moment, which is dealt with apart."""
    return library(values).where(library(values).isfinite(values), values, 0)


def remembered_transforms(network: Any, s: Array, step: Array, order: int = 0) -> Transforms:
    """`severity_transforms`. The mean, the cruder rule and the gradient ask for the same grids."""
    if library(network, s, step) is not np:
        return severity_transforms(network, s, step, order)
    key = complex(s[0]), float(step), len(s), order
    return network._remembered(key, lambda: severity_transforms(network, s, step, order))


class Expansion:
    """A cover's transform in one view, as a sum of terms. All are jets up to `order`.

    `points` is the size of the grid that the series should suit. Terms that are 0 but have derivatives are
    left out of a plain call, unless it is `for_slopes`.
    """

    def __init__(
        self,
        block: Any,  # The `CoverBlock`, which is built on this module.
        view: View,
        order: int = 0,
        points: int | None = None,
        for_slopes: bool = False,
    ) -> None:
        self.block, self.view, self.order, self.xp = block, view, order, library(block, view)
        self.for_slopes = for_slopes or self.xp is not np
        self.terms, xp = block.terms(), self.xp
        self.fixed = fixed = held_fixed(self.terms)
        if view.step is None:
            self.rule = cover_rule.rule_for(block.terms_for_moments(), xp.asarray(_ENDLESS), 0.0)
        else:
            points = 2 * (len(view.s) - 1)
            self.rule = cover_rule.rule_for(fixed, *held_fixed((points * view.step, view.s[0].real)))
        stretch = self.rule.stretch * self.rule.windows[1].live if xp is np else _TRACED_STRETCH
        self.points = [
            series_points(points, np.inf if block.is_rough else block.work, own) for own in (0.0, stretch)
        ]
        self.layer = block.in_role(Role.LAYER)
        self.lattices = [self._lattice(window) for window in self.rule.windows]
        flat = fixed.slopes <= FLAT
        points_too = xp.asarray(False)
        if view.on_grid is not None:
            flat &= view.on_grid | (fixed.offsets == 0)
            pairs = zip(self.lattices, self.rule.windows, strict=True)
            exact = xp.array([lattice.exact | ~window.live for (lattice, _), window in pairs])
            points_too = view.on_grid & block.has_whole_lattice() & exact.all()
        movement = xp.asarray(view.movement, float)
        self.wanted = Selection(xp.asarray(view.on_grid is None), movement, flat, flat | points_too)
        # What multiplies a change of an amount in the exponent.
        self.rate = view.s if view.on_grid is None else -movement + 0 * view.s

    def _lattice(self, window: Window) -> tuple[Lattice, int]:
        """The least that holds the atoms. A traced call cannot choose, and a series must stay affordable."""
        is_discrete, span = self.block.is_discrete(), self.block.layer_span()
        sizes = _LATTICES if is_discrete else _LATTICES[:3]
        for points in sizes if self.xp is np else sizes[2 * is_discrete :][:1]:
            if (found := cover_rule.lattice_for(window, span, is_discrete, points)).exact is np.True_:
                return found, points
        points = points if self.xp is not np else sizes[0]
        return cover_rule.lattice_for(window, span, is_discrete, points), points

    def _logs(
        self, network: Any, s: Array, step: Array | None, on_grid: Any, movement: Any, order: int
    ) -> Jet:
        if step is not None and on_grid is None:
            return remembered_transforms(network, s, step, order).logs
        if step is not None:
            return lattice_transforms(network, s, step, on_grid, order, movement)
        moments = [finite(of(network)) for of in (row_means, row_variances)[:order]]
        if on_grid is None:
            return tuple(part[:, None] + 0 * s for part in (np.zeros(network.rows), *moments))
        shares = logspace.log(lattice_shares(network, on_grid))[:, None] + 0 * s
        return shares, *[0 * s + np.zeros((network.rows, 1))] * order

    @functools.cached_property
    def size_logs(self) -> list[Jet]:
        """The log transforms of the severities in the `SIZE_ROLES`."""
        return [self._logs(self.block.in_role(role), *self.view, self.order) for role in SIZE_ROLES]

    @functools.cached_property
    def _sizes(self) -> Jet:
        jets = zip(*map(less_one, self.size_logs), strict=True)
        return tuple(
            self.xp.stack([below, level + (order == 0), outside - below])
            for order, (below, level, outside) in enumerate(jets)
        )

    def _columns(self, at: slice, logs: Jet, tops: Array, slope: Any = 0.0) -> Columns:
        powers = tuple(tops * self.fixed.limit**order for order in range(self.order + 1))
        return Columns(tuple(part[..., at] for part in self._sizes), less_one(logs), powers, slope)

    @functools.cached_property
    def asymptote_source(self) -> Source:
        """Y at t = slope * s, which is a grid of its own. There is none for a flat line, or at s = 0."""
        xp, view, slope = self.xp, self.view, self.fixed.slopes[self.rule.last]
        order, scale = max(self.order, 1 * self.for_slopes), xp.where(slope <= FLAT, 1, slope)
        at_zero = self._logs(self.layer, 0 * view.s, None, None, 0.0, order)
        if xp is np and (slope <= FLAT or (view.step is None and view.on_grid is None)):
            return Source(0 * view.s, None, at_zero)
        t, step = scale * view.s, None if view.step is None else view.step / scale
        logs = self._logs(self.layer, t, step, view.on_grid, scale * self.wanted.movement, order)
        logs = tuple(xp.where(slope <= FLAT, *pair) for pair in zip(at_zero, logs, strict=True))
        return Source(t, step, logs, view.on_grid)

    def _asymptote(self) -> Iterator[Term]:
        xp, last, s, rate = self.xp, self.rule.last, self.view.s, self.rate
        live = self.rule.has_asymptote & (self.wanted.is_whole | self.wanted.points[last])
        if xp is np and not live:
            return
        offset, slope = xp.where(live, self.terms.offsets[last], 0), self.terms.slopes[last]

        def decay(x: Array) -> Array:
            return xp.exp(-s * held_fixed(x) - rate * (x - held_fixed(x)))[:, None]

        logs = self.asymptote_source.logs
        if xp is not np:
            logs = logs[0] - rate * held_fixed(logs[1]) * (slope - held_fixed(slope)), *logs[1:]
        logs = tuple(part[..., None] for part in logs[: self.order + 1])
        weights = tuple(live * decay(offset) * offset**order for order in range(self.order + 1))
        yield Term(
            slice(None), self._columns(slice(None), logs, decay(slope * self.terms.limit), slope), weights
        )

    def _opened(self, window: Window, lattice: Lattice, count: int, terms: int) -> Opened | None:
        xp, wanted, series = self.xp, self.wanted, None
        sizes = terms // (1 + self.block.crude), count
        if xp is np and wanted.is_whole:
            # With a deductible of 0, the first window holds only C = 0, where its two lines agree.
            idle = window is self.rule.windows[0] and self.fixed.deductible == 0 and not self.for_slopes
            if idle or not window.live:
                return None
        elif xp is np and not (window.live or window.hosts.any()):
            return None
        smooth = lattice.smooth & (window.signs * (wanted.is_whole | wanted.flat[window.lines]) != 0).any()
        if xp is not np or smooth:
            # A finer grid over the same period has the same t, and there the spline is all but exact.
            points = 1024 if terms <= 512 else 8192
            t, step = arguments(window.tilt, window.period, points), window.period / points
            series = Source(t, step, self._logs(self.layer, t, step, None, 0.0, self.order))
        t = arguments(lattice.tilt, count * lattice.span, count)
        logs = self._logs(self.layer, t, lattice.span, lattice.exact, 0.0, self.order)
        return Opened(window, lattice, sizes, series, Source(t, lattice.span, logs, lattice.exact))

    @functools.cached_property
    def windows(self) -> list[Opened]:
        """Those that add anything."""
        each = zip(self.rule.windows, self.lattices, self.points, strict=True)
        return [
            opened for window, lattice, terms in each if (opened := self._opened(window, *lattice, terms))
        ]

    def window_columns(self, at: slice, opened: Opened, kind: int, movement: Any = None) -> Columns:
        """With a `movement`, each atom of C is weighted by its displacement too."""
        source, count = (
            (opened.series, opened.sizes[0]) if kind == SERIES else (opened.atoms, opened.sizes[1])
        )
        assert source is not None
        logs, t, shift = (
            source.logs,
            mirrored(source.t[: count // 2 + 1]),
            self.terms.limit - self.fixed.limit,
        )
        if movement is not None:
            logs = self._logs(self.layer, source.t, source.step, source.on_grid, movement, self.order)
        pull = -t if kind == SERIES else 0.0 if movement is None else movement
        # The part of a loss above the layer has its atom at the limit, which must be on the lattice.
        on_lattice = True if kind == SERIES else source.on_grid | (self.fixed.limit == 0)
        tops = on_lattice * self.xp.exp(-t * self.fixed.limit + pull * shift)
        logs = tuple(mirrored(part[:, : count // 2 + 1])[:, None] for part in logs)
        return self._columns(at, logs, tops[None])

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Some arguments at a time, padded to one length, so that one program serves every grid."""
        s = self.view.s
        if self.xp is not np or len(s) == 1:
            yield slice(len(s)), s
            return
        for first in range(0, len(s), _AT_ONCE):
            own = s[first : first + _AT_ONCE]
            yield slice(first, first + len(own)), np.pad(own, (0, _AT_ONCE - len(own)), "edge")

    def __iter__(self) -> Iterator[Term]:
        yield from self._asymptote()
        # JAX returns before it has computed, so the next chunk's weights are found while this one is summed.
        for (opened, at, started), _ in itertools.pairwise(self._started()):
            jet = on_host(started)
            for kind in range(opened.series is None, 2 + self.for_slopes):
                own = tuple(part[kind][: len(self.view.s[at])] for part in jet)
                yield Term(at, self.window_columns(at, opened, kind), own, opened, kind)

    def _started(self) -> Iterator[Any]:
        """Each window and chunk, with the jet of its weights; and then None, which pairs with the last."""
        for opened, (at, s) in itertools.product(self.windows, self.chunks()):
            rest = opened.window, opened.lattice, self.wanted
            yield opened, at, cover_rule.weights(self.order, opened.sizes, self.terms, s, *rest)
        yield None

    def summed(self, function: Any) -> Any:
        """The sum over the terms of a function of columns and weights, whose results end in an axis for s."""
        total: Any = None
        for term in self:
            if term.kind == DISPLACEMENTS:  # This is 0, but has derivatives.

                def moved(movement: Array, term: Any = term) -> Any:
                    return function(self.window_columns(term.at, term.opened, ATOMS, movement), term.weights)

                found = jax.jvp(moved, (0.0,), (1.0,))[1]
            else:
                found = function(term.columns, term.weights)
            if self.xp is not np:
                total = found if total is None else jax.tree.map(self.xp.add, total, found)
                continue
            if total is None:
                total = jax.tree.map(
                    lambda part: np.zeros((*part.shape[:-1], len(self.view.s)), complex), found
                )
            for whole, part in zip(jax.tree.leaves(total), jax.tree.leaves(found), strict=True):
                whole[..., term.at] += part
        return total
