"""The gradient of a risk measure in a network, by chaining the stages' own compiled derivatives.

`jax.grad` gives the same, but must trace and compile it for each model. The chain runs backward through
the measure and the inversion, the elimination, the counts' generating functions, and the severities.
As in JAX, the *slope* of a real figure in a complex z is the c for which it changes by Re(c dz).
"""

from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation.fourier import inversion, risk_measures
from jaxrisk.aggregation.fourier.atoms import has_atoms
from jaxrisk.aggregation.fourier.grid_selection import TiltedGrid
from jaxrisk.aggregation.fourier.severity_gradient import Arguments, Slopes, through_severities
from jaxrisk.aggregation.fourier.severity_transform import severity_transforms
from jaxrisk.aggregation.network.block import AT_ZERO, BlockSlopes, View
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.aggregation.network.moments import complex_step, row_means, weighted_sum
from jaxrisk.numerics import logspace
from jaxrisk.numerics.programs import is_rehearsing
from jaxrisk.numerics.stages import Array, by_segment, joined, stage, staged, taken


@staged()
def mean_gradient(network: Network) -> Network:
    """The gradient of the total's mean, in the network's tables, frequencies and severities."""
    gradient, slopes = through_network(
        network, np.zeros((network.rows, 0)), np.zeros(0), row_means(network), 1.0
    )
    return _completed(network, gradient, Slopes(slopes[:, -1].real), None, AT_ZERO)


@staged(1, 4)
def tail_gradient(network: Network, measure: str, level: Array, grid: TiltedGrid, points: int) -> Network:
    """The same of "value_at_risk" or "expected_shortfall", on a grid that serves the level."""
    s = inversion.arguments(grid, points)
    (logs,), means, _ = severity_transforms(network, s, grid.step)
    columns = inversion.severity_columns(network, grid, s, logs)
    transform = inversion.transform_of(network, grid, s, columns)
    mean = weighted_sum(network.expected_counts(), means)
    ceiling = inversion.ceiling_of(network) if network.blocks else None
    by_column, by_moved, by_mean = _through_inversion(measure, transform, mean, grid, level, ceiling, points)
    gradient, found = through_network(network, columns, by_column, means, by_mean)
    moved = None if by_moved is None else network.slopes(columns[:, len(s) + 1 : -1]) * by_moved
    view = View(s, grid.step, grid.on_grid)
    return _through_columns(network, gradient, view, columns, found[:, :-1], moved, found[:, -1].real)


def through_compounds(
    network: Network, view: View, columns: Any, by_logs: Any, by_moved: Any, by_means: Any
) -> Network:
    """The gradient but for the tables, from the slopes in the compounds' logs and in the severities' means.

    `by_logs` is in the `severity_columns`, and `by_moved` is for the movement of the atoms.
    """
    (frequencies, by_column), moved = network.compounds_pull_back(columns, by_logs), None
    if has_atoms(network):
        by_moved = network.compound_logs(columns[:, len(view.s) + 1 : -1], 1)[1] * by_moved
        moved = by_segment("sum", by_moved, joined(network.severity_rows), network.rows)
    gradient = network._replaced(frequencies=frequencies)
    return _through_columns(network, gradient, view, columns, by_column, moved, by_means)


def through_means(network: Network, by_mean: Any) -> Network:
    """The same from the slopes in the compounds' means, each of which is a complex step."""
    means = np.nan_to_num(row_means(network), posinf=0)
    step = complex_step(np.ones(len(means)), means)
    frequencies, by_row = network.compounds_pull_back(
        1j * step * means[:, None], -1j * by_mean[:, None] / step
    )
    slopes = Slopes((1j * step * by_row[:, 0]).real)
    return _completed(network, network._replaced(frequencies=frequencies), slopes, None, AT_ZERO)


def _through_columns(
    network: Network, gradient: Network, view: View, columns: Any, by_column: Any, moved: Any, by_means: Any
) -> Network:
    size = len(view.s)
    slopes, values = Slopes(by_means, by_column[:, :size]), Slopes(None, columns[:, :size])
    if moved is not None:
        by_share = logspace.guarded_ratio(by_column[:, -1].real, np.exp(columns[:, -1].real))
        slopes = slopes._replace(atoms=by_column[:, size + 1 : -1], moved=moved, share=by_share)
        values = values._replace(atoms=columns[:, size + 1 : -1])
    return _completed(network, gradient, slopes, values, view)


def _completed(network: Network, gradient: Network, slopes: Slopes, values: Any, view: View) -> Network:
    """The gradient with its severities and its blocks."""
    blocks = []
    for block in network.blocks:
        own, transforms = taken((slopes, values), block.rows)
        by_transform = (
            () if values is None else zip(own[1:4], (*transforms[1:3], transforms.atoms), strict=True)
        )
        by_value = (logspace.guarded_ratio(slope, np.exp(logs)) for slope, logs in by_transform)
        by_block = BlockSlopes(own.mean, *by_value)
        # Most rungs of a copula's ladder do not serve a given cell.
        is_idle = (
            not block.is_copula and not is_rehearsing() and not any(map(np.any, jax.tree.leaves(by_block)))
        )
        blocks.append(jax.tree.map(np.zeros_like, block) if is_idle else block.pull_back(view, by_block))
    severities = through_severities(network, slopes, values, None if values is None else Arguments(*view[:3]))
    if not blocks:
        return gradient._replaced(severities=severities)
    unused = jax.tree.map(np.zeros_like, network.stand_in)
    return gradient._replaced(severities=severities, blocks=tuple(blocks), stand_in=unused)


@stage(0, 6)
def _through_inversion(
    measure: str,
    transform: inversion.Transform,
    mean: Array,
    grid: TiltedGrid,
    level: Array,
    ceiling: Any,
    points: int,
) -> Any:
    def figure(logs: Array, moved: Array | None, mean: Array) -> Array:
        found = inversion.inverse(transform._replace(logs=logs, moved=moved), mean, grid, points)
        return getattr(risk_measures.tail(found._replace(ceiling=ceiling), level), measure)

    return jax.grad(figure, (0, 1, 2))(transform.logs, transform.moved, mean)


def through_network(
    network: Network, columns: Any, by_column: Any, means: Any, by_mean: Any
) -> tuple[Network, Any]:
    """The gradient in the tables and the frequencies; and the slopes in each column, and last in the means.

    The total's mean is one more column, a complex step. One of zeros gives the given states' probability.
    """
    means = np.where(np.isfinite(means), means, 0)
    step = complex_step(network.expected_counts(), means)
    columns = np.column_stack([columns, 1j * step * means, 0 * means])
    weights = np.array([*by_column, -1j * by_mean / step, -by_column.sum().real * bool(network.observed)])
    found = network.sweep(network.compound_logs(columns)[0], (), weights)
    assert found.tables is not None
    frequencies, by_row = network.compounds_pull_back(columns[:, :-1], found.logs[:, :-1])
    by_row[:, -1] *= 1j * step
    tables = network.plan().pull_back(network.tables, found.tables)
    return network._replaced(tables=tuple(tables), frequencies=frequencies), by_row
