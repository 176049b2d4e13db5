"""From a figure's slopes in what the severities give the engine, to its slopes in their parameters."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.aggregation.fourier.atoms import atom_transforms, atoms_pull_back, exact_shares
from jaxrisk.aggregation.fourier.severity_transform import (
    LARGEST_LOG_RATIO,
    batch_pull_back,
    batch_transforms,
    in_parts,
    lattice_transforms,
    severity_transforms,
)
from jaxrisk.aggregation.network.mixtures import Mixtures
from jaxrisk.aggregation.network.transform import Total, group_size, outline, outline_pull_back
from jaxrisk.distributions import Severity
from jaxrisk.numerics import logspace
from jaxrisk.numerics.stages import Array, joined, taken


class Slopes(NamedTuple):
    """By row, a figure's slopes in what a severity gives the engine. Those that play no part are None."""

    mean: Any
    logs: Any = None
    atoms: Any = None
    moved: Any = None
    share: Any = None


class Arguments(NamedTuple):
    """What the severities' transforms need to know of a grid."""

    s: Array
    step: Array
    on_grid: Array


def severity_slopes(network: Total, slopes: Slopes, grid: Arguments | None) -> tuple[Any, ...]:
    """`through_severities`, where the transforms that a mixture needs are not at hand."""
    values = None
    if grid is not None and any(isinstance(group, Mixtures) for group in network.severities):
        logs = None if slopes.logs is None else severity_transforms(network, grid.s, grid.step).logs[0]
        values = Slopes(None, logs, None if slopes.atoms is None else lattice_transforms(network, *grid)[0])
    return through_severities(network, slopes, values, grid)


def through_severities(network: Total, slopes: Slopes, values: Any, grid: Any) -> tuple[Any, ...]:
    """The slopes in each group of severities. `values` holds the rows' transforms."""
    found, first = [], 0
    for group in network.severities:
        own = taken((slopes, values), slice(first, first := first + group_size(group)))
        found.append(
            _through_mixtures(group, *own, grid)
            if isinstance(group, Mixtures)
            else _through_batch(group, own[0], grid)
        )
    return tuple(found)


def _through_mixtures(group: Mixtures, slopes: Slopes, values: Slopes, grid: Any) -> Mixtures:
    """A mixture's transforms and expectations are linear in its components', and in their probabilities."""
    batches: dict[Any, list[Severity]] = {}
    by_weight = []
    for batch, rows, weights in in_parts(group, 1 if grid is None else len(grid.s)):
        own, ours = taken(slopes, rows), Slopes(outline(batch).mean)
        if own.logs is not None:
            (logs,), means, _ = batch_transforms(batch, grid.s, grid.step, 0)
            ours, own = Slopes(means), own._replace(logs=own.logs * _ratio(logs, values.logs[rows]))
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


def _through_batch(batch: Severity, slopes: Slopes, grid: Any) -> Severity:
    if grid is None:
        return outline_pull_back(batch, mean=slopes.mean)
    by_atom = outline(batch).atoms
    if by_atom is not None:
        nothing = jax.tree.map(np.zeros_like, by_atom)
        by_atom = (
            nothing
            if slopes.atoms is None
            else atoms_pull_back(batch, grid.s, grid.step, grid.on_grid, slopes[2:])
        )
    if slopes.logs is None:
        return outline_pull_back(batch, atoms=by_atom)
    return batch_pull_back(batch, grid.s, grid.step, slopes.logs, slopes.mean, by_atom)
