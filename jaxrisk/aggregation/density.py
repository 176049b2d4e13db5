"""The distribution of a total loss."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.aggregation import measures, moments, serving, solver
from jaxrisk.aggregation.arguments import check_levels, check_totals
from jaxrisk.aggregation.grid import Grid
from jaxrisk.aggregation.hybrid import Hybrid
from jaxrisk.aggregation.inversion import Scale
from jaxrisk.aggregation.serving import Source
from jaxrisk.aggregation.spreading import join
from jaxrisk.aggregation.verdicts import WORST_ERROR, judge, spoil, traced_tolerance
from jaxrisk.errors import AccuracyWarning, InputError
from jaxrisk.numerics.programs import runs_now
from jaxrisk.numerics.pytree import Node, as_jax, concrete, eager, held_fixed, is_traced
from jaxrisk.tables.tabular import Tabular

T = TypeVar("T")

_MOST_OWN_SCALES = 8
_MOST_EXTRA_SCALES = 16
_MOST_REMEMBERED = 64


class Density(Node, Tabular):
    """The distribution of a period's total loss, as `aggregate` returns it.

    A figure whose error is above `rtol` comes with an `AccuracyWarning`, and above 1e-2 there is a
    `NumericalError` in its place. Under `jit` and `vmap` nothing can be raised: there a figure and its
    derivatives are NaN if its error is above both 100 `rtol` and 1e-4, or if the model is not valid.
    Unless the grid was given, a level or total that it does not serve gets a grid of its own.
    """

    _source: Source
    _valid: Array
    _rtol: float
    _sizes: tuple[int, ...]  # The sizes that further grids may have; none, if the grid was given.
    _levels: Array | None = None  # Those that were named, for which all has been tried.
    _given: Grid | None = None
    _stack: Scale | None = None  # Unless it is held here, it is found when first needed.

    static_fields = ("_rtol", "_sizes")

    def __repr__(self) -> str:
        if np.ndim(self._valid):
            return "Density(<a batch>)"
        return "Density(<{} x {} points>)".format(*self._scales.smooth.shape)

    def _remembered(self, key: Any, compute: Callable[[], T]) -> T:
        memory = vars(self).setdefault("_memory", {})
        if key in memory:
            return memory[key]
        found = compute()
        if not is_traced(found) and len(memory) < _MOST_REMEMBERED:
            memory[key] = found
        return found

    @property
    def _scales(self) -> Scale:
        def solve() -> Scale:
            if self._given is not None:
                return solver.solve_on(serving.total_of(self._source), self._given)
            return serving.for_anchors(self._source, self._levels, self._rtol, self._sizes)[1]

        return self._remembered("scales", solve) if self._stack is None else self._stack

    @property
    def grid(self) -> Grid:
        """The grid, to pass to `aggregate` for a model with nearby parameters."""
        if self._stack is None:
            self._check_usable()
        scales = self._scales
        step, start = held_fixed((scales.step, scales.start))
        edges = self._source.edges if isinstance(self._source, Hybrid) else None
        known = concrete(serving.DEFAULT_LEVELS if self._levels is None else self._levels)
        levels = () if known is None else tuple(np.ravel(known).tolist())
        return Grid.unchecked(
            step=step,
            points=scales.smooth.shape[-1],
            start=start,
            _edges=edges,
            _levels=levels if self._given is None else self._given._levels,
        )

    @property
    def mean(self) -> Array:
        """The mean, which may be infinite. It is exact, and needs no grid."""
        return moment("mean", self._source, self._valid, self._rtol)

    @property
    def variance(self) -> Array:
        """The variance, likewise."""
        return moment("variance", self._source, self._valid, self._rtol)

    @property
    def sd(self) -> Array:
        """The standard deviation."""
        variance = self.variance
        return jnp.sqrt(variance) if is_traced(variance) else as_jax(np.sqrt(variance))

    def value_at_risk(self, level: ArrayLike) -> Array:
        """The least total x with P(total <= x) >= level."""
        return self._at_level("value_at_risk", level)

    def expected_shortfall(self, level: ArrayLike) -> Array:
        """The mean of the quantiles above the level."""
        return self._at_level("expected_shortfall", level)

    def relative_error(self, level: ArrayLike) -> Array:
        """An estimate, which errs high, of the relative error of both figures at the level."""
        levels = check_levels(level, "level")
        errors = self._tails(levels.ravel()).error
        library = jnp if is_traced((self._valid, errors)) else np
        return as_jax(library.where(self._valid, errors, np.inf).reshape(levels.shape))

    def cdf(self, x: ArrayLike) -> Array:
        """P(total <= x)."""
        return self._at_total("cdf", x)

    def survival(self, x: ArrayLike) -> Array:
        """P(total > x). Like every probability here, below 1e-5 it is good to 1e-5 `rtol`, not to `rtol`."""
        return self._at_total("survival", x)

    def pdf(self, x: ArrayLike) -> Array:
        """The density of the continuous part. Atoms, such as that of no loss, are in `mass`."""
        return self._at_total("pdf", x)

    def mass(self, x: ArrayLike) -> Array:
        """P(total = x)."""
        return self._at_total("mass", x)

    def stop_loss(self, x: ArrayLike) -> Array:
        """E[max(total - x, 0)]."""
        return self._at_total("stop_loss", x)

    def _check_usable(self) -> None:
        """A density that was made under `jit` or `vmap` may be asked for figures outside it."""
        if np.ndim(self._valid):
            raise InputError("this is a batch of densities. Ask for its figures inside jax.vmap.")
        valid = eager(self._valid)
        if valid is not None and not valid:
            raise InputError("this density's model has a parameter out of range. Aggregate it outside jit.")

    def _tails(self, levels: Any) -> measures.Tail:
        self._check_usable()
        if self._stack is None and 0 < len(levels) <= _MOST_OWN_SCALES:
            own = self._own_tails(levels)
            if own is not None:
                return own
        tails = measures.tails(self._scales, levels)
        if not self._sizes:
            return tails
        known = concrete((tails.error, levels))
        if known is None:
            if self._levels is not None or len(levels) > _MOST_OWN_SCALES:
                return tails
            # The compiler then drops the default grids, so this is the cheaper way as well as the surer.
            return measures.tails(
                serving.for_levels(self._source, levels, self._rtol, self._sizes)[1], levels
            )
        untried = ~np.isin(known[1], np.asarray([] if self._levels is None else concrete(self._levels)))
        for _ in range(_MOST_EXTRA_SCALES):
            errors = np.where(untried, np.asarray(concrete(tails.error)), 0)
            if errors.max(initial=0) <= self._rtol:
                break
            level = np.asarray(known[1])[errors > self._rtol].max(keepdims=True)
            untried &= np.asarray(known[1]) != level
            _, scales = serving.for_levels(self._source, level, self._rtol, self._sizes)
            tails = _better(tails, measures.tails(scales, levels))
        return tails

    def _own_tails(self, levels: Any) -> measures.Tail | None:
        """The figures from one grid for each level, without the rest of the stack; None if that is needed."""
        source, grid, now = self._source, self._given, runs_now((self._source, self._given, levels))
        if grid is None and not now:
            return measures.tails(serving.for_levels(source, levels, self._rtol, self._sizes)[1], levels)
        if is_traced(levels) or (grid is not None and not set(levels.tolist()) <= set(grid._levels)):
            return None

        def solve(level: float) -> measures.Tail:
            total, one = serving.total_of(source), np.array([level])
            if grid is None:
                return solver.refine(total, one, self._rtol, self._sizes)[1].tails
            at = slice(first := grid._levels.index(level), first + 1)
            start, step = (np.asarray(part)[at] if now else part[at] for part in (grid.start, grid.step))
            return solver.tails_on(total, start, step, grid.points, one)

        parts = [self._remembered(level, functools.partial(solve, level)) for level in levels.tolist()]
        tails = jax.tree.map(lambda *columns: join(columns), *parts)
        errors = concrete(tails.error)
        # If the model has moved far since the grid was chosen, another level's may now serve better.
        return None if grid is not None and errors is not None and errors.max() > self._rtol else tails

    def _at_level(self, measure: str, level: ArrayLike) -> Array:
        levels = check_levels(level, "level")
        tails = self._tails(levels.ravel())
        value, errors = getattr(tails, measure), concrete(tails.error)
        if errors is None:
            value = spoil(value, self._valid & (tails.error <= traced_tolerance(self._rtol)), self._source)
        elif levels.size:
            worst = np.argmax(np.asarray(errors))
            figure = f"the level {np.asarray(concrete(levels)).flat[worst]:.12g}"
            if not (error := float(np.asarray(errors)[worst])) <= self._rtol:
                judge(error, self._rtol, figure, self._remedy())
        return as_jax(value.reshape(levels.shape))

    def _points(self, kind: str, x: Any) -> measures.Figure:
        self._check_usable()
        if self._sizes and len(x) <= _MOST_OWN_SCALES and eager((self._source, x)) is None:
            size = (
                self._stack.smooth.shape[-1]
                if self._stack
                else serving.traced_size(self._source, self._sizes, len(x))
            )
            return measures.at_points(kind, serving.for_totals(self._source, kind, x, self._rtol, size), x)
        figures = measures.at_points(kind, self._scales, x)
        known = concrete((figures.error, x))
        if not self._sizes or known is None:
            return figures
        totals, untried = np.asarray(known[1]), np.ones(len(x), bool)
        for _ in range(_MOST_EXTRA_SCALES):
            poor = untried & (np.asarray(concrete(figures.error)) > self._rtol)
            if not poor.any():
                break
            worst = np.argmax(np.where(poor, totals, -np.inf))
            for size in serving.sizes_for(self._source, self._sizes):
                scales = serving.for_totals(self._source, kind, totals[[worst]], self._rtol, size)
                figures = _better(figures, measures.at_points(kind, scales, x))
                if np.asarray(concrete(figures.error))[worst] <= self._rtol:
                    break
            # This grid was the best there is for the totals just below, too.
            untried &= totals < totals[worst] - 0.1 * (totals[worst] - np.asarray(concrete(scales.start)))
        return figures

    def _at_total(self, kind: str, x: ArrayLike) -> Array:
        totals = check_totals(x, "x")
        flat = totals.ravel()
        library: Any = jnp if isinstance(flat, jax.core.Tracer) else np
        finite = library.isfinite(flat)
        value, errors = self._points(kind, library.where(finite, flat, 0.0))
        if library is jnp or not finite.all():
            ends = {"cdf": (0, 1), "survival": (1, 0), "stop_loss": (np.inf, 0)}.get(kind, (0, 0))
            value = jnp.where(finite, value, jnp.where(flat < 0, *ends))
            errors = jnp.where(finite, errors, jnp.where(jnp.isnan(flat), jnp.inf, 0))
        known = concrete(errors)
        if known is None:
            value = spoil(value, self._valid & (errors <= traced_tolerance(self._rtol)), self._source)
        elif totals.size:
            worst = np.argmax(np.asarray(known))
            error, figure = (
                float(np.asarray(known)[worst]),
                f"{kind}({np.asarray(concrete(totals)).flat[worst]:.12g})",
            )
            if (
                error > WORST_ERROR and totals.size > 1 and self._sizes
            ):  # One corner must not cost a whole curve.
                value = jnp.where(errors > WORST_ERROR, jnp.nan, value)
                warnings.warn(f"{figure} cannot be resolved and is NaN. {self._remedy()}", AccuracyWarning, 3)
            else:
                judge(error, self._rtol, figure, self._remedy())
        return value.reshape(totals.shape)

    def _remedy(self) -> str:
        if (
            self._sizes
            and isinstance(self._source, Hybrid)
            and (len(self._source.edges) > 1 or self._source.rotation)
        ):
            return (
                "The likely cause is that several continuous causes share a table, which leaves each few "
                "nodes. Combine them into one, set some (--do), or simulate (--method monte-carlo)."
            )
        if self._sizes:
            return (
                "Likely causes: an `rtol` below about 1e-7; a point very far in a tail; or an atom, a corner "
                "or a gap in the total there. Atoms are exact if all are multiples of one coarse unit."
            )
        grid = concrete(self._given)
        shown = f"{grid.points} points" if grid else "points"
        if grid and len(grid.step) == 1:
            shown += f" with step {grid.step[0]:.6g} from {grid.start[0]:.6g}"
        return f"The given grid of {shown} is too short or too coarse for this model. Leave `grid` out."


def moment(name: str, source: Source, valid: Any, rtol: float) -> Array:
    """The mean or the variance. Under continuous causes, one that does not settle is NaN."""
    if isinstance(source, Hybrid):  # Intervals that were cut for a quantile may be coarse where this lies.
        source = source.for_moments()
    total, function = serving.total_of(source), getattr(moments, name)
    value = function(total)
    if total.cruder() is not None:
        ours, cruder = held_fixed(value), function(held_fixed(total).cruder())
        error = jnp.where(ours == cruder, 0, jnp.abs(ours - cruder) / jnp.abs(ours))
        known = concrete(error)
        valid = valid & (error <= (traced_tolerance(rtol) if known is None else WORST_ERROR))
        if known is not None and not known <= rtol:
            outcome = f"its relative error may be {known:.1e}" if known <= WORST_ERROR else "it is NaN"
            message = f"The {name} does not settle over the range of the continuous causes: {outcome}."
            warnings.warn(message, AccuracyWarning, stacklevel=3)
    return spoil(value, valid, source)


def _better(first: Any, second: Any) -> Any:
    return jax.tree.map(
        lambda ours, theirs: jnp.where(second.error < first.error, theirs, ours), first, second
    )
