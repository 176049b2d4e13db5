"""The parametric bootstrap: estimates that other records might have given, and the figures of each."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrisk.aggregation import has_blocks
from jaxrisk.aggregation.aggregate import aggregate
from jaxrisk.analysis.uncertainty.problem import MEASURES, IntervalProblem
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.estimation.severity.bootstrap import refit_cell, refit_paths
from jaxrisk.model import Portfolio, parameters, with_parameters
from jaxrisk.model.walk import slots
from jaxrisk.notices import collected
from jaxrisk.numerics.chunks import in_chunks

# Under `vmap` a figure is withheld once its error may be 100 times this.
_RTOL = 1e-4
_COPULA_RTOL = 3e-3  # A sampled one then takes the fewest draws.
# Parameters in a chunk, which stand for its memory.
_PARAMETERS_IN_CHUNK, _MOST_IN_CHUNK = 256, 16
# Beyond these a refit would take hours, and the estimates are as good as normal.
_MOST_LOSSES, _MOST_PERIODS = 10**6, 10**4


class Replicates(NamedTuple):
    """The figures by replicate, level and measure, NaN where there is none, and how they came about."""

    figures: np.ndarray
    refitted: tuple[str, ...]
    drawn: tuple[str, ...]
    unconverged: int


class _Program(NamedTuple):
    paths: tuple[str, ...]
    given: tuple[tuple[str, Any], ...]
    do: tuple[tuple[str, Any], ...]


def replicate(
    problem: IntervalProblem, count: int, seed: int, progress: Callable[[float, int], None] | None
) -> Replicates:
    """Refit the cells that can be, draw the other estimates, and aggregate each replicate."""
    portfolio, covariance, random = problem.portfolio, problem.covariance, np.random.default_rng(seed)
    cells, done = _refittable(problem), 0.0

    def advance(rows: float) -> None:
        nonlocal done
        done += rows / (1 + bool(cells))
        if progress is not None:
            progress(done, count)

    columns = dict(zip(covariance.paths, _normal_draws(problem, count, random).T, strict=True))
    converged = np.ones(count, bool)
    for name, paths in cells.items():
        sample = covariance._estimation.cells[name]
        values, settled = refit_cell(
            portfolio.cells[name], sample, count, random, lambda rows: advance(rows / len(cells))
        )
        columns.update(zip(paths, values.T, strict=True))
        converged &= settled
    refitted = tuple(path for paths in cells.values() for path in paths)
    varied = np.array(covariance.paths)[covariance.standard_errors > 0].tolist()
    paths, weights = problem.rivals()
    if paths:  # In each replicate one of the models is true.
        columns.update(zip(paths, 1.0 * random.multinomial(1, weights, count).T, strict=True))
    program = _Program(tuple(columns), tuple(problem.given.items()), tuple(problem.do.items()))
    size = int(np.clip(_PARAMETERS_IN_CHUNK // len(parameters(portfolio)), 1, _MOST_IN_CHUNK))
    shared, batch = (portfolio, np.array(problem.levels)), np.column_stack(list(columns.values()))
    if has_blocks(portfolio) or any(cause.states is None for cause in portfolio.causes.values()):
        figures = _one_by_one(program, shared, batch, advance)
    else:
        figures = in_chunks(_figures, program, shared, batch, size, advance)
    drawn = tuple(path for path in varied if path not in refitted)
    return Replicates(figures, refitted, drawn, int(np.sum(~converged)))


def _figures(program: _Program, shared: tuple[Portfolio, Array], values: Array) -> Array:
    portfolio, levels = shared
    model = with_parameters(portfolio, dict(zip(program.paths, values, strict=True)))
    total = aggregate(
        model,
        levels=levels,
        rtol=_RTOL if model.copula is None else _COPULA_RTOL,
        given=dict(program.given),
        do=dict(program.do),
    )
    return jnp.stack([getattr(total, measure)(levels) for measure in MEASURES], axis=1)


def _one_by_one(program: _Program, shared: Any, batch: np.ndarray, advance: Callable[[int], None]) -> Any:
    """For continuous causes and blocks. Batched, they take minutes to give a first chunk."""
    figures = np.full((len(batch), len(shared[1]), len(MEASURES)), np.nan)
    with collected():
        for row, values in enumerate(batch):
            with contextlib.suppress(InputError, NumericalError):  # It stays NaN, and is counted as failed.
                figures[row] = _figures(program, shared, values)
            advance(1)
    return figures


def _refittable(problem: IntervalProblem) -> dict[str, list[str]]:
    """The paths of each cell whose sample is known, and whose estimates are all that a refit gives."""
    covariance, found = problem.covariance, {}
    for name, sample in covariance._estimation.cells.items():
        cell = problem.portfolio.cells.get(name)
        if cell is None or sample.losses > _MOST_LOSSES or sample.periods > _MOST_PERIODS:
            continue
        paths = refit_paths(name, cell)
        own = np.isin(covariance.paths, paths) & (covariance.standard_errors > 0)
        if paths and own.sum() == len(paths) and not covariance.correlations[np.ix_(own, ~own)].any():
            found[name] = paths
    return found


def _normal_draws(problem: IntervalProblem, count: int, random: np.random.Generator) -> np.ndarray:
    """Rows of estimates. The log of a positive one is normal, as is the logit of a probability."""
    covariance = problem.covariance
    ranges = {path: slot.constraint for slot in slots(problem.portfolio) for path in slot.paths}
    values = parameters(problem.portfolio)
    spreads, axes = np.linalg.eigh(covariance.correlations)
    root = axes * np.sqrt(np.maximum(spreads, 0)) @ axes.T
    draws = random.standard_normal((count, len(root))) @ root * covariance.standard_errors
    for path, column in zip(covariance.paths, draws.T, strict=True):
        value, low, high = values[path], ranges[path].lower, ranges[path].upper
        if low == 0 < value < high == 1:
            column[:] = scipy.special.expit(scipy.special.logit(value) + column / (value * (1 - value)))
        elif low == 0 < value < high:
            with np.errstate(over="ignore"):
                column[:] = value * np.exp(column / value)
        else:
            column[:] = np.clip(value + column, low, high)
    return draws


def percentile_interval(
    figures: np.ndarray, estimate: float | None, confidence: float
) -> tuple[float, float]:
    """Efron's bias-corrected percentile interval; without an `estimate` to correct by, the plain one.

    Failures are seldom at random, so each counts as below the lower end and above the upper one.
    """
    found, count = np.sort(figures[~np.isnan(figures)]), len(figures)
    bias = 0.0
    if estimate is not None and len(found):
        # Ties, as at an atom or at infinity, are no sign of bias.
        share = np.clip(0.5, np.mean(found < estimate), np.mean(found <= estimate))
        bias = scipy.special.ndtri(np.clip(share, 0.5 / count, 1 - 0.5 / count))
    reach = scipy.special.ndtri((1 + confidence) / 2)
    low, high = np.clip((count + 1) * scipy.special.ndtr(2 * bias + np.array([-reach, reach])), 1, count)
    low, high = math.floor(low + 1e-9) - 1 - (count - len(found)), math.ceil(high - 1e-9) - 1
    least = 0.0 if len(found) and found[0] >= 0 else -math.inf
    return float(found[low]) if low >= 0 else least, float(found[high]) if high < len(found) else math.inf
