"""Trying sizes, tilts and intervals until a posterior is served."""

from typing import Any

import jax.numpy as jnp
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
from jaxrisk.aggregation.refine import Source, total_of
from jaxrisk.aggregation.refine_intervals import settle
from jaxrisk.numerics.programs import runs_now
from jaxrisk.numerics.pytree import eager, held_fixed, is_traced

_NEGATIVE_TILTS = -np.geomspace(6, 600, 18)
# Past this size a posterior's work, which has many rows for each column, is slow, and seldom repaid.
SIZES = refine_grid.SIZES[:3]


def observe(
    source: Source, kind: str, totals: Any, wanted: PosteriorQuery, rtol: float
) -> tuple[Source, GridPosterior]:
    """The posterior given that the total is at, above or between `totals`, on the grids that serve it."""
    sizes: tuple[int, ...] = SIZES
    fixed_totals, first = held_fixed(totals), total_of(held_fixed(source))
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
    best = None
    for size in affordable(network):
        found = attempt(held_fixed(network), size)
        error = float(found.attempt.error)
        if best is None or error < float(best.attempt.error):
            best = found
        if error <= max(rtol, 3 * float(found.attempt.round_off)):
            break
    assert best is not None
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


def first_observation(network: Network, total: Any, points: int) -> GridPosterior:
    """The programs with which `at_and_above` begins, for a rehearsal."""
    return observe_on_grids(network, "above", total, PosteriorQuery(), points, TILT)


def _best_tilt(
    network: Network,
    kind: str,
    totals: Any,
    wanted: PosteriorQuery,
    points: int,
    rtol: float,
    tilts: list[float],
) -> GridPosterior:
    """The usual tilt or, far in a light tail, a negative one, which lifts the evidence out of round-off.

    That also lifts whatever wraps around, but by a different factor for each tilt. So two must agree.
    """
    best = observe_on_grids(network, kind, totals, wanted, points, TILT)
    errors = eager((best.attempt.error, best.attempt.round_off))
    if errors is None or float(errors[0]) <= rtol or float(errors[1]) < rtol / 3:
        return best
    last = None
    for tilt in tilts:
        found = observe_on_grids(network, kind, totals, wanted, points, tilt)
        if last is not None:
            gap = jnp.maximum(
                jnp.abs(found.probability / last.probability - 1),
                jnp.max(jnp.abs(found.losses.mean - last.losses.mean) / mean_sizes(found.losses, totals)),
            )
            if 10 * gap + found.attempt.error < best.attempt.error:
                best = found._replace(attempt=found.attempt._replace(error=10 * gap + found.attempt.error))
            if gap < jnp.minimum(found.attempt.error, 1) and found.attempt.round_off < rtol / 30:
                break  # What error is left is not the tilt's.
        if best.attempt.error <= rtol or not np.isfinite(found.probability):
            break
        last = found
    return best
