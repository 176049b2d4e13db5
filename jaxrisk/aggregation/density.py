"""The distribution of a total loss."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.aggregation import sources
from jaxrisk.aggregation.accuracy import WORST_ERROR, judge, nan_unless, traced_tolerance
from jaxrisk.aggregation.arguments import check_levels, check_totals
from jaxrisk.aggregation.fourier.grid import Grid
from jaxrisk.aggregation.gridded_total import GriddedTotal
from jaxrisk.aggregation.network import moments
from jaxrisk.aggregation.network.continuous.hybrid import Hybrid
from jaxrisk.aggregation.sources import Source
from jaxrisk.distributions import GAndH
from jaxrisk.errors import as_typed
from jaxrisk.notices import Kind, notify
from jaxrisk.numerics.programs import as_jax
from jaxrisk.numerics.pytree import concrete, held_fixed, is_traced
from jaxrisk.numerics.stages import library
from jaxrisk.tables.tabular import Tabular


class Density(GriddedTotal, Tabular):
    """The distribution of a period's total loss, as `aggregate` returns it.

    A figure whose error is above `rtol` comes with an `AccuracyWarning`, and above 1e-2 there is a
    `NumericalError` in its place. Under `jit` and `vmap` nothing can be raised: there a figure and its
    derivatives are NaN if its error is above both 100 `rtol` and 1e-4, or if the model is not valid.
    Unless the grid was given, a level or total that it does not serve gets a grid of its own.
    """

    def __repr__(self) -> str:
        if np.ndim(self._valid):
            return "Density(<a batch>)"
        return "Density(<{} x {} points>)".format(*self._inversions.smooth.shape)

    @property
    def grid(self) -> Grid:
        """The grid, to pass to `aggregate` for a model with nearby parameters."""
        if np.ndim(self._valid):
            return jax.vmap(lambda one: one.grid)(self)
        if self._stack is None:
            self._check_usable()
        inversions = self._inversions
        step, start = held_fixed((inversions.step, inversions.start))
        edges = self._source.edges if isinstance(self._source, Hybrid) else None
        known = concrete(sources.DEFAULT_LEVELS if self._levels is None else self._levels)
        levels = () if known is None else tuple(np.ravel(known).tolist())
        return Grid.unchecked(
            step=step,
            points=inversions.smooth.shape[-1],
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
        return as_jax(library(self._valid, errors).where(self._valid, errors, np.inf).reshape(levels.shape))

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

    def _at_level(self, measure: str, level: ArrayLike) -> Array:
        levels = check_levels(level, "level")
        tails = self._tails(levels.ravel())
        errors = tails.shortfall_error if measure == "expected_shortfall" else tails.error
        return self._judged(getattr(tails, measure), errors, None, levels, "the level {:.12g}")

    def _at_total(self, kind: str, x: ArrayLike) -> Array:
        totals = check_totals(x, "x")
        flat = totals.ravel()
        xp: Any = jnp if is_traced(flat) else np
        finite = xp.isfinite(flat)
        value, errors, absolute = self._points(kind, xp.where(finite, flat, 0.0))
        if xp is jnp or not finite.all():
            ends = {"cdf": (0, 1), "survival": (1, 0), "stop_loss": (np.inf, 0)}.get(kind, (0, 0))
            xp = library(value, flat)
            value = xp.where(finite, value, xp.where(flat < 0, *ends))
            errors = xp.where(finite, errors, xp.where(xp.isnan(flat), np.inf, 0))
        return self._judged(value, errors, absolute, totals, kind + "({:.12g})")

    def _judged(self, value: Any, errors: Any, absolute: Any, arguments: Any, named: str) -> Array:
        """The figures in the shape of their arguments, with a warning or an error for the worst of them."""
        known = concrete(errors)
        if known is None:
            value = nan_unless(value, self._valid & (errors <= traced_tolerance(self._rtol)), self._source)
            return as_jax(value.reshape(arguments.shape))
        errors, at = np.asarray(known), np.asarray(concrete(arguments)).ravel()
        lost = ~(errors <= WORST_ERROR)
        # One corner must not cost a whole curve, nor one level the others.
        if lost.any() and self._sizes and (len(at) > 1 if absolute is not None else not lost.all()):
            figure = named.format(at[np.argmax(errors)])
            others = f", as are {lost.sum() - 1:,} more" * int(lost.sum() > 1)
            notify(Kind.ACCURACY, f"{figure} cannot be resolved and is NaN{others}. {self._remedy()}")
            value, errors = library(value).where(lost, np.nan, value), np.where(lost, 0.0, errors)
        if not np.all(errors <= self._rtol):
            stated = errors
            if absolute is not None:
                with np.errstate(divide="ignore", invalid="ignore"):
                    stated = np.fmax(errors, np.abs(np.divide(*concrete((absolute, value)) or ())))
            worst = np.argmax(
                errors if not errors.max() <= WORST_ERROR else np.where(errors > self._rtol, stated, 0)
            )
            judge(errors[worst], self._rtol, named.format(at[worst]), self._remedy(), stated[worst])
        return as_jax(value.reshape(arguments.shape))

    def _remedy(self) -> str:
        if self._sizes and sources.is_sampled(self._source):
            return (
                "The copula is sampled. An `rtol` of 5e-4 takes more draws, which does not help on an atom, "
                "such as a sum of deductibles. With loadings, or with one correlation, nothing is sampled."
            )
        if (
            self._sizes
            and isinstance(self._source, Hybrid)
            and (len(self._source.edges) > 1 or self._source.rotation)
        ):
            return (
                "The likely cause is that several continuous causes share a table, which leaves each few "
                f"nodes. Combine them into one, set some with {as_typed('do')}, "
                f"or simulate with {as_typed('method', 'monte-carlo')}."
            )
        if self._sizes and any(
            isinstance(batch, GAndH) for batch, *_ in sources.total_of(self._source).components()
        ):
            return (
                "The likely cause is a g_and_h severity, whose rare gains are so large that they take up the "
                'grid. Cut them off, with family = "truncated" and lower = 0.'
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
    total, function = sources.total_of(source), getattr(moments, name)
    value = function(total)
    has_copula = any(block.is_copula for block in total.blocks)
    if has_copula and name == "variance":  # Far tails, which no grid resolves, count toward covariances.
        rtol = max(rtol, WORST_ERROR if total.is_sampled else 1e-3)
    if total.cruder() is not None:
        ours, cruder = held_fixed(value), function(held_fixed(total).cruder())
        with np.errstate(all="ignore"):
            error = library(ours).where(ours == cruder, 0, abs(ours - cruder) / abs(ours))
        known, worst = concrete(error), 10 * WORST_ERROR if has_copula else WORST_ERROR
        valid = valid & (error <= (traced_tolerance(rtol) if known is None else worst))
        if known is not None and not known <= rtol:
            outcome = f"its relative error may be {known:.1e}" if known <= worst else "it is NaN"
            over = "under the aggregate terms" if total.blocks else "over the range of the continuous causes"
            message = f"The {name} does not settle {'under the copula' if has_copula else over}: {outcome}."
            notify(Kind.ACCURACY, message)
    return as_jax(nan_unless(value, valid, source))
