"""A total with the grids that were found for it, and the choice of those that serve a question."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxrisk.aggregation import refine_grid, sources
from jaxrisk.aggregation.fourier import corners, risk_measures
from jaxrisk.aggregation.fourier.grid import Grid
from jaxrisk.aggregation.fourier.inversion import Inversion
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.aggregation.refine import Candidate, refine
from jaxrisk.aggregation.sources import Source
from jaxrisk.errors import InputError
from jaxrisk.numerics.pytree import Node, concrete, eager, given_fields, is_traced, runs_now
from jaxrisk.numerics.stages import joined, library, when

_MOST_OWN_GRIDS = 8
_MOST_EXTRA_GRIDS = 16


class GriddedTotal(Node):
    """The part of a `Density` that finds figures with their errors, and judges none.

    A few levels get a grid each. Totals, and longer lists of levels, are read from the *stack* of grids
    that serves the named levels, or the default ones. Both are found when first needed, and are remembered
    beside the fields. JAX always sees the stack, so a density that passes in or out of `jit` is finished.
    """

    _source: Source
    _valid: Array
    _rtol: float
    _sizes: tuple[int, ...]  # The sizes that further grids may have; none, if the grid was given.
    _levels: Array | None = None  # Those that were named, for which all has been tried.
    _given: Grid | None = None
    _stack: Inversion | None = None  # Unless it is held here, it is found when first needed.

    static_fields = ("_rtol", "_sizes")

    def _shown(self) -> dict[str, Any]:
        return {**given_fields(self), "_stack": self._inversions}

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self._source))  # Flattening the whole would search for its grids.

    @property
    def _is_traced(self) -> bool:
        return is_traced(given_fields(self))

    @property
    def _inversions(self) -> Inversion:
        def solve() -> Inversion:
            # Plain numbers get the whole search, and once, even if the first to ask is inside `jit`.
            with contextlib.nullcontext() if self._is_traced else jax.core.eval_context():
                if self._given is not None:
                    return refine_grid.solve_on(sources.total_of(self._source), self._given)
                return sources.for_anchors(self._source, self._levels, self._rtol, self._sizes)[1]

        return self._remembered("stack", solve) if self._stack is None else self._stack

    def _with_stack(self) -> Self:
        """The same, with all figures read from the stack."""
        return self._replaced(_stack=self._inversions)

    def _check_usable(self) -> None:
        """A density that was made under `jit` or `vmap` may be asked for figures outside it."""
        if np.ndim(self._valid):
            raise InputError("this is a batch of densities. Ask for its figures inside jax.vmap.")
        valid = eager(self._valid)
        if valid is not None and not valid:
            raise InputError("this density's model has a parameter out of range. Aggregate it outside jit.")

    def _tails(self, levels: Any) -> risk_measures.Tail:
        self._check_usable()
        if self._stack is None and 0 < len(levels) <= _MOST_OWN_GRIDS:
            own = self._own_tails(levels)
            if own is not None:
                return own
        tails = risk_measures.tails(self._inversions, levels)
        if not self._sizes:
            return tails
        known = concrete((tails.error, levels))
        if known is None:
            if self._levels is not None or len(levels) > _MOST_OWN_GRIDS:
                return tails
            # The compiler then drops the default grids, so this is the cheaper way as well as the surer.
            return self._tails_on_new_grids(levels)
        return refine(self._with_further_grids(tails, levels, np.asarray(known[1])), self._rtol)

    def _with_further_grids(self, tails: Any, levels: Any, known: np.ndarray) -> Iterator[Candidate[Any]]:
        """The figures as they improve, with a further grid each time for the highest level that is poor."""
        untried = ~np.isin(known, np.asarray([] if self._levels is None else concrete(self._levels)))
        yield Candidate(tails, tails.error)
        for _ in range(_MOST_EXTRA_GRIDS):
            if not (poor := untried & (np.asarray(concrete(tails.error)) > self._rtol)).any():
                return
            level = known[poor].max(keepdims=True)
            untried &= known != level
            tails = _better(tails, self._tails_on_new_grids(levels, served=level))
            yield Candidate(tails, tails.error)

    def _tails_on_new_grids(self, levels: Any, served: Any = None) -> risk_measures.Tail:
        """The figures at the levels, from grids for each of them or for those that are to be `served`."""
        served = levels if served is None else served
        return risk_measures.tails(
            sources.for_levels(self._source, served, self._rtol, self._sizes)[1], levels
        )

    def _own_tails(self, levels: Any) -> risk_measures.Tail | None:
        """The figures from one grid for each level, without the rest of the stack; None if that is needed."""
        source, grid, now = self._source, self._given, runs_now((self._source, self._given, levels))
        if not now and (grid is not None or self._levels is not None) and not self._is_traced:
            return None  # A transformation has closed over this total, whose stack needs no tracing.
        if grid is None and not now:
            return self._tails_on_new_grids(levels)
        lone = grid is not None and len(grid.step) == 1
        if is_traced(levels) or not (grid is None or lone or set(levels.tolist()) <= set(grid._levels)):
            return None

        def solve(level: float) -> risk_measures.Tail:
            total, one = sources.total_of(source), np.array([level])
            if grid is None:
                return refine_grid.serve(total, one, self._rtol, self._sizes)[1].tails
            at = slice(first := 0 if lone else grid._levels.index(level), first + 1)
            start, step = (np.asarray(part)[at] if now else part[at] for part in (grid.start, grid.step))
            return refine_grid.tails_on(total, start, step, grid.points, one)

        parts = [self._remembered(level, functools.partial(solve, level)) for level in levels.tolist()]
        tails = joined(parts)
        if grid is None or lone:
            return tails
        # If the model has moved far since the grid was chosen, another level's may now serve better.
        poor = (np.asarray(tails.error) if now else tails.error).max() > self._rtol
        return when(poor, lambda: risk_measures.tails(self._inversions, levels), (), tails)

    def _points(self, kind: str, x: Any) -> risk_measures.Figure:
        self._check_usable()
        if self._sizes and len(x) <= _MOST_OWN_GRIDS and eager((self._source, x)) is None:
            size = 0 if self._stack else sources.traced_size(self._source, self._sizes, len(x))
            if self._stack or not self._is_traced:
                size = max(size, self._inversions.smooth.shape[-1])
            return risk_measures.at_points(
                kind, sources.for_totals(self._source, kind, x, self._rtol, size), x
            )
        figures = risk_measures.at_points(kind, self._inversions, x)
        known = concrete((figures.error, x))
        if not self._sizes or known is None:
            return figures
        return refine(self._with_further_totals(figures, kind, x, np.asarray(known[1])), self._rtol)

    def _with_further_totals(
        self, figures: Any, kind: str, x: Any, totals: np.ndarray
    ) -> Iterator[Candidate[Any]]:
        """The same for figures at totals, with larger grids in turn for the highest total that is poor."""
        untried = np.ones(len(x), bool)
        yield Candidate(figures, figures.error)
        for _ in range(_MOST_EXTRA_GRIDS):
            poor = untried & (np.asarray(concrete(figures.error)) > self._rtol)
            if not poor.any():
                return
            worst = np.argmax(np.where(poor, totals, -np.inf))
            for size in sources.sizes_for(self._source, self._sizes):
                inversions = sources.for_totals(self._source, kind, totals[[worst]], self._rtol, size)
                figures = _better(figures, risk_measures.at_points(kind, inversions, x))
                figures = self._with_corners(figures, kind, inversions, x, totals[worst])
                yield Candidate(figures, figures.error)
                if np.asarray(concrete(figures.error))[worst] <= self._rtol:
                    break
            # This grid was the best there is for the totals just below, too.
            untried &= totals < totals[worst] - 0.1 * (totals[worst] - np.asarray(concrete(inversions.start)))

    def _with_corners(self, figures: Any, kind: str, inversions: Inversion, x: Any, served: float) -> Any:
        """The figures, with those at a corner near the total that this grid serves found from below."""
        if not isinstance(self._source, Total) or self._source.blocks or is_traced((figures, inversions, x)):
            return figures
        figures, totals = jax.tree.map(np.array, figures), np.asarray(x)
        poor = np.flatnonzero((figures.error > self._rtol) & (np.abs(totals - served) <= 0.1 * abs(served)))
        for at in poor[:_MOST_EXTRA_GRIDS]:
            found = corners.from_below(self._source, inversions, kind, float(totals[at]))
            if found is not None and found.error < figures.error[at]:
                figures.value[at], figures.error[at], figures.absolute_error[at] = found
        return figures


def _better(first: Any, second: Any) -> Any:
    xp = library(first, second)
    return jax.tree.map(
        lambda ours, theirs: xp.where(second.error < first.error, theirs, ours), first, second
    )
