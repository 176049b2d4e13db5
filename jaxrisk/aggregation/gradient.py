"""The gradient of a risk measure in a network, by chaining the stages' own compiled derivatives.

`jax.grad` gives the same, but must trace and compile it for each model. The chain runs backward through
the measure and the inversion, the elimination, the counts' generating functions, and the severities.
As in JAX, the *slope* of a real figure in a complex z is the c for which it changes by Re(c dz).
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.aggregation.fourier import inversion, risk_measures
from jaxrisk.aggregation.fourier.atoms import atom_transforms, atoms_pull_back, exact_shares
from jaxrisk.aggregation.fourier.grid_selection import TiltedGrid
from jaxrisk.aggregation.fourier.severity_transform import (
    LARGEST_LOG_RATIO,
    batch_pull_back,
    batch_transforms,
    in_parts,
    severity_transforms,
)
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.aggregation.network.mixtures import Mixtures
from jaxrisk.aggregation.network.moments import complex_step, row_means, weighted_sum
from jaxrisk.aggregation.network.transform import group_size, outline, outline_pull_back
from jaxrisk.distributions import Severity
from jaxrisk.numerics import logspace
from jaxrisk.numerics.stages import Array, joined, stage, staged, taken


class _Slopes(NamedTuple):
    """By row, a figure's slopes in what a severity gives the engine. Those that play no part are None."""

    mean: Any
    logs: Any = None
    atoms: Any = None
    moved: Any = None
    share: Any = None


class _Arguments(NamedTuple):
    """What the severities' transforms need to know of a grid."""

    s: Array
    step: Array
    on_grid: Array


@staged()
def mean_gradient(network: Network) -> Network:
    """The gradient of the total's mean, in the network's tables, frequencies and severities."""
    gradient, slopes = _through_network(
        network, np.zeros((network.rows, 0)), np.zeros(0), row_means(network), 1.0
    )
    return gradient._replaced(
        severities=_through_severities(network, _Slopes(slopes[:, -1].real), None, None)
    )


@staged(1, 4)
def tail_gradient(network: Network, measure: str, level: Array, grid: TiltedGrid, points: int) -> Network:
    """The same of "value_at_risk" or "expected_shortfall", on a grid that serves the level."""
    s = inversion.arguments(grid, points)
    (logs,), means, _ = severity_transforms(network, s, grid.step)
    columns = inversion.severity_columns(network, grid, s, logs)
    transform = inversion.transform_of(network, grid, s, columns)
    mean = weighted_sum(network.expected_counts(), means)
    by_column, by_moved, by_mean = _through_inversion(measure, transform, mean, grid, level, points)
    gradient, found = _through_network(network, columns, by_column, means, by_mean)
    slopes, values = _Slopes(found[:, -1].real, found[:, : len(s)]), _Slopes(means, logs)
    if by_moved is not None:
        atoms, shares = columns[:, len(s) + 1 : -1], np.exp(columns[:, -1].real)
        by_share = logspace.guarded_ratio(found[:, -2].real, shares)
        slopes = slopes._replace(
            atoms=found[:, len(s) + 1 : -2], moved=network.slopes(atoms) * by_moved, share=by_share
        )
        values = values._replace(atoms=atoms)
    return gradient._replaced(
        severities=_through_severities(network, slopes, values, _Arguments(s, grid.step, grid.on_grid))
    )


@stage(0, 5)
def _through_inversion(
    measure: str, transform: inversion.Transform, mean: Array, grid: TiltedGrid, level: Array, points: int
) -> Any:
    def figure(logs: Array, moved: Array | None, mean: Array) -> Array:
        found = inversion.inverse(transform._replace(logs=logs, moved=moved), mean, grid, points)
        return getattr(risk_measures.tail(found, level), measure)

    return jax.grad(figure, (0, 1, 2))(transform.logs, transform.moved, mean)


def _through_network(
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


def _through_severities(network: Network, slopes: _Slopes, values: Any, grid: Any) -> tuple[Any, ...]:
    found, first = [], 0
    for group in network.severities:
        own = taken((slopes, values), slice(first, first := first + group_size(group)))
        found.append(
            _through_mixtures(group, *own, grid)
            if isinstance(group, Mixtures)
            else _through_batch(group, own[0], grid)
        )
    return tuple(found)


def _through_mixtures(group: Mixtures, slopes: _Slopes, values: _Slopes, grid: Any) -> Mixtures:
    """A mixture's transforms and expectations are linear in its components', and in their probabilities."""
    batches: dict[Any, list[Severity]] = {}
    by_weight = []
    for batch, rows, weights in in_parts(group, 1 if grid is None else len(grid.s)):
        own, ours = taken(slopes, rows), _Slopes(outline(batch).mean)
        if grid is not None:
            (logs,), means, _ = batch_transforms(batch, grid.s, grid.step, 0)
            ours, own = _Slopes(means), own._replace(logs=own.logs * _ratio(logs, values.logs[rows]))
        if own.atoms is not None:
            ratio = _ratio(
                atom_transforms(batch, grid.s, grid.step, grid.on_grid, 0, 0.0)[0], values.atoms[rows]
            )
            ours = ours._replace(share=exact_shares(batch, grid.on_grid))
            own = own._replace(atoms=own.atoms * ratio, moved=own.moved * ratio)
        terms = [own.mean * np.where(np.isfinite(ours.mean), ours.mean, 0)]
        terms += [part.real.sum(axis=1) for part in (own.logs, own.atoms) if part is not None]
        by_weight.append(sum(terms) + (0 if own.share is None else own.share * ours.share))
        own = jax.tree.map(lambda part, weights=weights: (weights * part.T).T, own)
        found = _through_batch(batch, own, grid)
        shapes = tuple(leaf.shape[1:] for leaf in jax.tree.leaves(batch))
        batches.setdefault((jax.tree.structure(batch), shapes), []).append(found)
    probabilities = group.pull_back(np.concatenate(by_weight))
    return group._replaced(batches=tuple(map(joined, batches.values())), probabilities=probabilities)


def _ratio(logs: np.ndarray, of_mixture: np.ndarray) -> np.ndarray:
    """A component's transform over its mixture's; 0 where that vanishes, as its log has no derivative."""
    gap = logs - of_mixture
    ratio = np.exp(np.where(gap.real > LARGEST_LOG_RATIO, LARGEST_LOG_RATIO, gap))
    return np.where(of_mixture.real > logspace.LOG_ZERO / 2, ratio, 0)


def _through_batch(batch: Severity, slopes: _Slopes, grid: Any) -> Severity:
    if grid is None:
        return outline_pull_back(batch, mean=slopes.mean)
    by_atom = outline(batch).atoms and atoms_pull_back(batch, grid.s, grid.step, grid.on_grid, slopes[2:])
    return batch_pull_back(batch, grid.s, grid.step, slopes.logs, slopes.mean, by_atom)
