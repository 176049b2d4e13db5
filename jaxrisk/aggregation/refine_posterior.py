"""Trying sizes, tilts and intervals until a posterior is served."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrisk.aggregation import refine_grid
from jaxrisk.aggregation.fourier.grid import TILT
from jaxrisk.aggregation.fourier.posterior import (
    GridPosterior,
    PosteriorQuery,
    above_instead,
    mean_sizes,
    observe_on_grids,
)
from jaxrisk.aggregation.network.continuous.hybrid import Hybrid
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.aggregation.refine import Candidate, refine
from jaxrisk.aggregation.refine_intervals import settle
from jaxrisk.aggregation.sources import Source, total_of
from jaxrisk.numerics.pytree import eager, held_fixed, is_traced, runs_now

_NEGATIVE_TILTS = -np.geomspace(6, 600, 18)
# Past this size a posterior's work, which has many rows for each column, is slow, and seldom repaid.
SIZES = refine_grid.SIZES[:3]


def observe(
    source: Source, kind: str, totals: Any, wanted: PosteriorQuery, rtol: float
) -> tuple[Source, GridPosterior]:
    """The posterior given that the total is at, above or between `totals`, on the grids that serve it."""
    sizes: tuple[int, ...] = SIZES
    fixed_totals, first = held_fixed(totals), total_of(held_fixed(source))
    if first.is_sampled:  # A coarser grid averages a sample's density over more draws.
        sizes = (SIZES[0], SIZES[0] // 4, SIZES[1])
    if eager((source, totals)) is None:
        sizes = (refine_grid.traced_points(first, 4 * len(totals)),)

    def affordable(network: Network) -> tuple[int, ...]:
        return refine_grid.affordable(network, sizes, 4 * len(totals))

    tilts = list(_NEGATIVE_TILTS)

    def attempt(network: Network, points: int, wanted: PosteriorQuery = wanted) -> GridPosterior:
        found = _best_tilt(network, kind, fixed_totals, wanted, points, rtol, tilts)
        tilt = eager(found.attempt.grids.tilt)
        if tilt is not None and (first := np.asarray(tilt)[0]) < 0:  # The next attempt begins near it.
            tilts[:] = _NEGATIVE_TILTS[max(int(np.sum(first < _NEGATIVE_TILTS)) - 1, 0) :]
        return found

    if isinstance(source, Hybrid):
        lean = wanted._replace(full=False)
        source, points = settle(
            source,
            lambda network, points: attempt(network, points, lean).attempt,
            rtol,
            affordable(first),
            separate=False,
        )
        sizes = tuple(size for size in sizes if size >= points)
    network = total_of(source)
    if eager((source, totals)) is None:
        return source, observe_on_grids(network, kind, totals, wanted, sizes[0], TILT)
    attempts = (attempt(held_fixed(network), size) for size in affordable(network))
    best = refine((Candidate(one, one.attempt.error, one.attempt.round_off) for one in attempts), rtol)
    if not is_traced((network, totals)):
        return source, best
    found = observe_on_grids(network, kind, totals, wanted, best.points, best.attempt.grids.tilt[0])
    return source, found._replace(attempt=best.attempt)


def at_and_above(source: Source, total: Any, rtol: float) -> tuple[GridPosterior, GridPosterior]:
    """The cells' mean losses at a total and above it, from one sweep where that serves both."""
    at = observe(source, "total", total, PosteriorQuery(), rtol)[1]
    # At the atom at 0 the last column is not the prior, and continuous causes are cut for each evidence.
    plain = runs_now((source, total)) and not isinstance(source, Hybrid)
    if plain and not at.attempt.zero and np.asarray(at.attempt.grids.tilt)[0] > 0:
        above = above_instead(at, total)
        if float(above.attempt.error) <= rtol:
            return at, above
    return at, observe(source, "above", total, PosteriorQuery(), rtol)[1]


def _best_tilt(
    network: Network,
    kind: str,
    totals: Any,
    wanted: PosteriorQuery,
    points: int,
    rtol: float,
    tilts: list[float],
) -> GridPosterior:
    """The usual tilt or, far in a light tail, a negative one, which lifts the evidence out of round-off."""
    usual = observe_on_grids(network, kind, totals, wanted, points, TILT)
    round_off = eager(usual.attempt.round_off)
    if round_off is None or float(round_off) < rtol / 3 or any(block.is_copula for block in network.blocks):
        return usual

    def candidates() -> Iterator[Candidate[GridPosterior]]:
        """A negative tilt also lifts what wraps around, by a different factor for each. So two must agree."""
        yield Candidate(usual, usual.attempt.error)
        last = None
        for tilt in tilts:
            found = observe_on_grids(network, kind, totals, wanted, points, tilt)
            if last is not None:
                with np.errstate(all="ignore"):
                    means = abs(found.losses.mean - last.losses.mean) / mean_sizes(found.losses, totals)
                    gap = np.maximum(abs(found.probability / last.probability - 1), means.max())
                error = np.fmin(10 * gap + found.attempt.error, np.inf)
                yield Candidate(found._replace(attempt=found.attempt._replace(error=error)), error)
                if gap < np.minimum(found.attempt.error, 1) and found.attempt.round_off < rtol / 30:
                    return  # What error is left is not the tilt's.
            if not np.isfinite(found.probability):
                return
            last = found

    return refine(candidates(), rtol)
