"""Grids, and intervals for continuous causes, that serve given levels or totals."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation import refine_grid
from jaxrisk.aggregation.fourier import risk_measures
from jaxrisk.aggregation.fourier.backward_pass import EVIDENCE
from jaxrisk.aggregation.fourier.inversion import Scale
from jaxrisk.aggregation.network.continuous.hybrid import Hybrid, Trial, settle
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.numerics.pytree import eager, held_fixed, is_traced

Source = Total | Hybrid

DEFAULT_LEVELS = np.array([0.5, 0.9, 0.99, 0.999, 0.9999])


def total_of(source: Source) -> Any:
    """The total itself, or a hybrid's network on its present intervals."""
    return source.layout().network if isinstance(source, Hybrid) else source


def sizes_for(source: Source, sizes: tuple[int, ...]) -> tuple[int, ...]:
    """The sizes worth trying for one scale. Under continuous causes, more points seldom help."""
    return refine_grid.affordable(
        total_of(held_fixed(source)), sizes[: 2 if isinstance(source, Hybrid) else None], 1
    )


def traced_size(source: Source, sizes: tuple[int, ...], scales: int) -> int:
    """The size for a call that cannot try several."""
    return sizes[0] if len(sizes) == 1 else refine_grid.traced_points(total_of(held_fixed(source)), scales)


def for_anchors(source: Source, named: Any, rtol: float, sizes: tuple[int, ...]) -> tuple[Source, Scale]:
    """The scales that a density keeps. The largest size is only for levels that someone has named."""
    if named is None:
        return for_levels(source, DEFAULT_LEVELS, rtol, sizes[:3])
    return for_levels(source, named, rtol, sizes)


def for_levels(source: Source, levels: Any, rtol: float, sizes: tuple[int, ...]) -> tuple[Source, Scale]:
    """A scale for each level. A traced call cannot try several sizes, so it chooses its own."""
    if eager((source, levels)) is None:
        sizes = (traced_size(source, sizes, len(levels)),)
    if isinstance(source, Hybrid):
        fixed = held_fixed(levels)

        def attempt(network: Total, points: int) -> Trial:
            scales = _scales(network, fixed, rtol, (points,))
            tails = risk_measures.tails(scales, fixed)
            return _trial(tails.error, scales, jnp.nan_to_num(tails.value_at_risk), "above")

        source, points = settle(source, attempt, rtol, sizes, separate=True)
        sizes = tuple(size for size in sizes[: 3 if source.edges else None] if size >= points)
    return source, _scales(total_of(source), levels, rtol, sizes)


def _scales(total: Total, levels: Any, rtol: float, sizes: tuple[int, ...]) -> Scale:
    known = eager((total, levels))
    if known is None:
        return refine_grid.solve(total, refine_grid.first_plan(levels, sizes[0]))
    plan, found = refine_grid.refine(known[0], np.asarray(known[1]), rtol, sizes)
    return refine_grid.solve(total, plan) if is_traced(total) else found.scales


def for_totals(source: Source, kind: str, totals: Array | np.ndarray, rtol: float, points: int) -> Scale:
    """A scale for each total, at which a figure of this kind is wanted."""
    plan = refine_grid.Plan(np.full(len(totals), 0.99), held_fixed(totals), points)
    if isinstance(source, Hybrid):

        def attempt(network: Total, _: int) -> Trial:
            scales = refine_grid.solve(network, plan)
            errors = risk_measures.at_points(kind, scales, plan.uppers).error
            return _trial(errors, scales, plan.uppers, "total" if kind == "pdf" else "above")

        source, _ = settle(source, attempt, rtol, (points,), separate=True)
    return refine_grid.solve(total_of(source), plan)


def _trial(errors: Array, scales: Scale, totals: Any, evidence: str) -> Trial:
    """An answer whose evidence is of one kind, at one total on each grid."""
    kinds, prior = EVIDENCE[evidence]
    return Trial(errors, scales.frame, totals, np.tile(kinds, (len(totals), 1)), prior)
