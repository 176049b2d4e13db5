"""A grid with all that the sketch says of it. Nothing here has a derivative, or a shape that depends on
the number of points, so one compiled program serves every size of grid and every transformation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.aggregation.fourier import chernoff_bounds
from jaxrisk.aggregation.fourier.aliasing import Ripple, hidden_periods, probe
from jaxrisk.aggregation.fourier.atoms import are_multiples, atoms_of, common_span
from jaxrisk.aggregation.fourier.chernoff_bounds import Survey
from jaxrisk.aggregation.fourier.coarse_severity import Sketch, sketch
from jaxrisk.aggregation.fourier.grid import REACH, TILT
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.numerics import logspace
from jaxrisk.numerics.programs import map_stack, program, when
from jaxrisk.numerics.pytree import held_fixed


class Frame(NamedTuple):
    """One grid, or a stack of them."""

    start: Array
    step: Array
    tilt: Array  # The real part of s, times the length.
    lower: Array  # No total lies below this.
    reach: Array  # No figure is given above this.
    counts: Array  # Expected, by row, but no more than fit on the grid.
    losses: Array  # The mean size of a loss, by row, likewise.
    size: Array  # Of the terms in the log of the transform, over s. Round-off is in proportion.
    has_gains: Array
    on_grid: Array  # Whether every atom is on a node.
    ripple: Ripple


def chosen_frames(total: Total, levels: ArrayLike, uppers: ArrayLike, points: int) -> Frame:
    """A grid for each level, which reaches that level's `upper` instead unless it is NaN."""
    total, levels, uppers = held_fixed((total, levels, uppers))
    survey = _survey(total, total.expected_counts())
    return _probed(total, survey.rough, *_choose(total, survey, levels, uppers, np.float64(points)))


def given_frames(total: Total, starts: ArrayLike, steps: ArrayLike, points: int) -> Frame:
    """The grids with these steps, each started on a multiple of its step so that 0 is a node."""
    total, starts, steps = held_fixed((total, starts, steps))
    survey = _survey(total, total.expected_counts())
    return _probed(total, survey.rough, *_adopt(total, survey, starts, steps, np.float64(points)))


@program(work="light")
def _survey(total: Total, counts: Array) -> Survey:
    atoms, rough = atoms_of(total), sketch(total)
    span = jnp.zeros(()) if atoms is None else common_span(atoms)
    at_zero = jnp.sum(jnp.where(rough.values == 0, rough.weights, 0), axis=1, keepdims=True)
    return Survey(rough, counts, span, -jnp.expm1(total.log_transform(logspace.log(at_zero))[0]))


@program()
def _choose(total: Total, survey: Survey, levels: Array, uppers: Array, points: Array) -> tuple[Frame, Array]:
    def frame(level: Array, upper: Array) -> Frame:
        return _frame(
            total, survey, *chernoff_bounds.choose_grid(total, survey, level, upper, points), points
        )

    return _with_doubt(map_stack(frame, levels, uppers))


@program()
def _adopt(total: Total, survey: Survey, starts: Array, steps: Array, points: Array) -> tuple[Frame, Array]:
    def frame(start: Array, step: Array) -> Frame:
        lower = chernoff_bounds.lower_bound(
            total, survey.rough, jnp.asarray(np.geomspace(30, 3e4, 10)) / (points * step)
        )
        return _frame(total, survey, lower, jnp.floor(start / step + 1e-9) * step, step, points)

    return _with_doubt(map_stack(frame, starts, steps))


def _with_doubt(frames: Frame) -> tuple[Frame, Array]:
    return frames, jnp.any(frames.ripple.periods > 0)


def _probed(total: Total, rough: Sketch, frames: Frame, hides_comb: Array) -> Frame:
    """The frames with the amplitudes of their combs, which few models have."""
    comb = frames.ripple
    amplitudes = when(hides_comb, _amplitudes, (total, rough, frames.on_grid, comb), comb.amplitudes)
    return frames._replace(ripple=comb._replace(amplitudes=amplitudes))


@program()
def _amplitudes(total: Total, rough: Sketch, on_grid: Array, combs: Ripple) -> Array:
    return map_stack(lambda on_grid, comb: probe(total, rough, on_grid, comb), on_grid, combs)


def _frame(total: Total, survey: Survey, lower: Array, start: Array, step: Array, points: Array) -> Frame:
    rough, counts, span, _ = survey
    length, atoms = points * step, atoms_of(total)
    on_grid = jnp.asarray(False) if atoms is None else are_multiples(atoms, step)
    gains, extent = chernoff_bounds.has_gains(rough), jnp.abs(start) + length
    sizes = jnp.sum(rough.weights * jnp.minimum(jnp.abs(rough.values), extent), axis=1)
    counts = jnp.where(gains | (counts * sizes < extent), counts, extent / sizes)
    size = jnp.abs(start) + counts @ sizes
    # Mass a whole length below a node would wrap to it, magnified; the bound is rough, so stay well short.
    reach = jnp.minimum(start + REACH * length, lower + 0.8 * length)
    periods = hidden_periods(rough, span, step, on_grid)
    comb = Ripple(jnp.zeros_like(periods), periods, jnp.where(gains, 0, 3 / length))
    return Frame(
        start, step, jnp.asarray(TILT, float), lower, reach, counts, sizes, size, gains, on_grid, comb
    )
