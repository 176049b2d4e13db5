"""Grids, and intervals for continuous causes, that serve given levels or totals."""

from typing import Any

import numpy as np
from jax import Array

from jaxrisk.aggregation import refine_grid
from jaxrisk.aggregation.accuracy import WORST_ERROR, WORST_SAMPLED_ERROR
from jaxrisk.aggregation.fourier import risk_measures
from jaxrisk.aggregation.fourier.backward_pass import EVIDENCE, Attempt
from jaxrisk.aggregation.fourier.exceedance import Exceedance, exceedance_on
from jaxrisk.aggregation.fourier.inversion import Inversion
from jaxrisk.aggregation.network.continuous.hybrid import Hybrid
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.aggregation.refine import Candidate, refine
from jaxrisk.aggregation.refine_intervals import settle
from jaxrisk.numerics.pytree import eager, held_fixed, is_traced
from jaxrisk.numerics.stages import library

Source = Total | Hybrid

DEFAULT_LEVELS = np.array([0.5, 0.9, 0.99, 0.999, 0.9999])


def total_of(source: Source) -> Any:
    """The total itself, or a hybrid's network on its present intervals."""
    return (
        source._remembered("network", lambda: source.layout().network)
        if isinstance(source, Hybrid)
        else source
    )


def has_copula(source: Source) -> bool:
    """Whether one joins some of its cells."""
    if isinstance(source, Hybrid):
        return source.portfolio.copula is not None
    return any(block.is_copula for block in source.blocks)


def is_sampled(source: Source) -> bool:
    """Whether it has a copula that is sampled."""
    if isinstance(source, Hybrid):
        return source.portfolio.copula is not None and bool(source.portfolio.copula._draws)
    return source.is_sampled


def posterior_rtol(source: Source, rtol: float) -> float:
    """The error to aim for in a posterior."""
    return WORST_ERROR if is_sampled(source) else rtol


def worst_posterior_error(source: Source) -> float:
    """A posterior with a larger error is refused."""
    return WORST_SAMPLED_ERROR if is_sampled(source) else WORST_ERROR


def sizes_for(source: Source, sizes: tuple[int, ...]) -> tuple[int, ...]:
    """The sizes worth trying for one grid. Under continuous causes, more points seldom help."""
    return refine_grid.affordable(
        total_of(held_fixed(source)), sizes[: 2 if isinstance(source, Hybrid) else None], 1
    )


def traced_size(source: Source, sizes: tuple[int, ...], inversions: int) -> int:
    """The size for a call that cannot try several."""
    return (
        sizes[0] if len(sizes) == 1 else refine_grid.traced_points(total_of(held_fixed(source)), inversions)
    )


def for_anchors(source: Source, named: Any, rtol: float, sizes: tuple[int, ...]) -> tuple[Source, Inversion]:
    """The grids that a density keeps. The largest size is only for levels that someone has named."""
    if named is None:
        return for_levels(source, DEFAULT_LEVELS, rtol, sizes[:3])
    return for_levels(source, named, rtol, sizes)


def for_levels(source: Source, levels: Any, rtol: float, sizes: tuple[int, ...]) -> tuple[Source, Inversion]:
    """A grid for each level. A traced call cannot try several sizes, so it chooses its own."""
    if eager((source, levels)) is None:
        sizes = (traced_size(source, sizes, len(levels)),)
    if isinstance(source, Hybrid):
        fixed = held_fixed(levels)

        def attempt(network: Total, points: int) -> Attempt:
            inversions = _inversions(network, fixed, rtol, (points,))
            tails = risk_measures.tails(inversions, fixed)
            return _attempt_at(
                tails.error, inversions, library(tails).nan_to_num(tails.value_at_risk), "above"
            )

        source, points = settle(source, attempt, rtol, sizes, separate=True)
        sizes = tuple(size for size in sizes[: 3 if source.edges else None] if size >= points)
    return source, _inversions(total_of(source), levels, rtol, sizes)


def _inversions(total: Total, levels: Any, rtol: float, sizes: tuple[int, ...]) -> Inversion:
    known = eager((total, levels))
    if known is None:
        return refine_grid.solve(total, refine_grid.first_plan(levels, sizes[0]))
    plan, found = refine_grid.serve(known[0], np.asarray(known[1]), rtol, sizes)
    return refine_grid.solve(total, plan) if is_traced(total) else found.inversions


def for_totals(source: Source, kind: str, totals: Array | np.ndarray, rtol: float, points: int) -> Inversion:
    """A grid for each total, at which a figure of this kind is wanted."""
    plan = refine_grid.Plan(np.full(len(totals), 0.99), held_fixed(totals), points)
    if isinstance(source, Hybrid):

        def attempt(network: Total, _: int) -> Attempt:
            inversions = refine_grid.solve(network, plan)
            errors = risk_measures.at_points(kind, inversions, plan.uppers).error
            return _attempt_at(errors, inversions, plan.uppers, "total" if kind == "pdf" else "above")

        source, _ = settle(source, attempt, rtol, (points,), separate=True)
    return refine_grid.solve(total_of(source), plan)


def _attempt_at(errors: Array, inversions: Inversion, totals: Any, evidence: str) -> Attempt:
    """An answer whose evidence is of one kind, at one total on each grid."""
    kinds, prior = EVIDENCE[evidence]
    return Attempt(errors, inversions.grid, totals, np.tile(kinds, (len(totals), 1)), prior)


def exceedance(total: Total, x: float, inclusive: bool, rtol: float) -> Exceedance:
    """P(total > x), or P(total >= x) if `inclusive`, on the least grid that gives this total's to `rtol`."""
    totals = np.array([x], float)
    # More points do not help a continuous cause.
    sizes = refine_grid.affordable(total, refine_grid.SIZES[: 3 if total.cruder() is None else 2], 1)
    found = (refine_grid.solve(total, refine_grid.Plan(np.array([0.99]), totals, size)) for size in sizes)
    best = refine(
        (Candidate(one, risk_measures.at_points("survival", one, totals).error) for one in found), rtol
    )
    return exceedance_on(total, best.grid, totals[0], np.bool_(inclusive), best.smooth.shape[-1])
