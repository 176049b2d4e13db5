"""The posterior under evidence about the total, with its error, on grids of one size and tilt."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.aggregation.fourier.atoms import atoms_of, has_atoms
from jaxrisk.aggregation.fourier.backward_pass import (
    ATOM,
    EVIDENCE,
    Attempt,
    Weights,
    weights_at,
)
from jaxrisk.aggregation.fourier.grid_selection import TiltedGrid, chosen_grids
from jaxrisk.aggregation.fourier.inversion import arguments
from jaxrisk.aggregation.fourier.posterior_moments import (
    Moments,
    SweepParts,
    cell_moments,
    conditional,
    sweep_parts,
)
from jaxrisk.aggregation.fourier.severity_transform import lattice_shares
from jaxrisk.aggregation.network.block import View
from jaxrisk.aggregation.network.continuous.dynamic_discretization import NODES
from jaxrisk.aggregation.network.elimination import Scope
from jaxrisk.aggregation.network.factor_graph import Network, check_width
from jaxrisk.numerics import logspace
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.numerics.stages import Array, each, library, staged, taken, when

_RAREST_ZERO = np.log(1e-7)  # Under a copula, a rarer total of 0 is lost in round-off.
_NOT_ZERO: tuple[Any, Any] = np.False_, np.float64(0)  # As `_at_zero` gives it.


class PosteriorQuery(NamedTuple):
    """The scopes whose joint laws are wanted, and whether the cells' variances and counts are too."""

    scopes: tuple[Scope, ...] = ()
    full: bool = False


class GridPosterior(NamedTuple):
    """The posterior under one piece of evidence. `probability` is a density, if `is_density`."""

    network: Network
    attempt: Attempt
    parts: SweepParts
    weights: Weights
    probability: Array
    is_density: Array
    joints: dict[Scope, Array]
    losses: Moments
    check: SweepParts | None = None  # Under the cruder rule.

    @property
    def points(self) -> int:
        """The size of the grids."""
        return 2 * ((len(self.weights.value) - 1) // (2 * len(self.attempt.totals)) - 1)


@staged(1, 3, 4)
def observe_on_grids(
    network: Network, kind: str, totals: Any, wanted: PosteriorQuery, points: int, tilt: Any
) -> GridPosterior:
    """The posterior on a grid of this size and tilt for each total."""
    check_width(network.widest_table(wanted.scopes), len(totals) * points)
    grids = chosen_grids(network, np.full(len(totals), 0.99), totals, points)
    tilts: Any = tilt * np.ones(len(totals))
    grids = grids._replace(tilt=tilts)
    at_zero = _NOT_ZERO
    if kind == "total":
        is_zero = totals[0] == 0
        at_zero = when(is_zero, _at_zero, (network, grids, points), _NOT_ZERO)
    zero = at_zero[0]
    parts = sweep_parts(network, grids, points, wanted.scopes, zero, wanted.full)
    cruder = network.halved() if network.is_sampled else held_fixed(network).cruder()
    check = None if cruder is None else sweep_parts(cruder, grids, points, wanted.scopes, zero, False)
    return _observed(network, grids, parts, check, kind, totals, at_zero, points)


def above_instead(at: GridPosterior, total: Any) -> GridPosterior:
    """The posterior above the total, from the sweep of that at it. The causes must all be discrete."""
    return _observed(at.network, at.attempt.grids, at.parts, at.check, "above", total, _NOT_ZERO, at.points)


def _observed(
    network: Network,
    grids: TiltedGrid,
    parts: SweepParts,
    check: SweepParts | None,
    kind: str,
    totals: Any,
    at_zero: tuple[Any, Any],
    points: int,
) -> GridPosterior:
    attempt, *figures = _read(network, grids, parts, check, totals, EVIDENCE[kind], at_zero, points)
    return GridPosterior(network, attempt, parts, *figures)._replace(check=check)


@staged(2)
def _at_zero(network: Network, grids: TiltedGrid, points: int) -> tuple[Array, Array]:
    """Whether a total of 0 says that no loss is other than 0, and the log of that probability."""
    view = View(arguments(first := taken(grids, 0), points), first.step)
    log_zero = network.log_transform(logspace.log(lattice_shares(network, np.False_, view))[:, None])[0]
    atoms = atoms_of(network)
    may_cancel = grids.has_gains[0] & (False if atoms is None else atoms.max() > 0)
    least = _RAREST_ZERO if any(block.is_copula for block in network.blocks) else logspace.LOG_ZERO / 2
    return (log_zero > least) & ~may_cancel, log_zero


@staged(7)
def _read(
    network: Network,
    grids: TiltedGrid,
    parts: SweepParts,
    check: SweepParts | None,
    totals: Array,
    evidence: tuple[Array, Array],
    at_zero: tuple[Array, Array],
    points: int,
) -> tuple[Any, ...]:
    whole, (kinds, prior), (zero, log_zero) = parts.sweep.whole, evidence, at_zero
    xp, is_density = library(network, parts, totals), kinds[0, 0] > 0
    if len(totals) == 1 and has_atoms(network):
        atom = weights_at(grids, points, totals, ATOM[None], np.float64(0))
        is_atom = is_density & (held_fixed(atom.of(whole)) > 10 * atom.round_off(whole))
        kinds, is_density = xp.where(is_atom, ATOM[None], kinds), is_density & ~is_atom
    kinds, prior, is_density = xp.where(zero, 0, kinds), xp.where(zero, 1, prior), is_density & ~zero
    weights = weights_at(grids, points, totals, kinds, prior)
    probability = weights.of(whole)
    uncertainty = (weights.gap(whole) + weights.round_off(whole)) / probability
    depth = xp.where(
        is_density, each(lambda f, x: f.aliasing.depths(x, xp.asarray(1e-3)), grids, totals).max(), 0
    )
    joints, losses, error = _figures(network, parts, weights, totals)
    if check is not None:
        other_joints, other_losses, _ = _figures(network, check, weights, totals)
        gaps = [
            xp.abs(joints[s] - other_joints[s]).max() for s in joints if not set(s) & set(network.continuous)
        ]
        gaps.append(
            xp.max(xp.abs(losses.mean - other_losses.mean) / mean_sizes(losses, totals, network.is_sampled))
        )
        gaps.append(
            xp.abs(weights.of(check.sweep.whole) / probability - 1) * ~zero * (not network.is_sampled)
        )
        gaps += [
            _node_gap(joints[s], other_joints[s])
            for s in joints
            if len(s) == 1 and s[0] in network.continuous
        ]
        error += 3 * xp.max(xp.array(gaps))
    # A sample's density is noisy from node to node, but that noise cancels in a posterior.
    resolved = (probability > 0) & (uncertainty < (0.5 if network.is_sampled else 0.1)) & ~xp.isnan(error)
    error = held_fixed(xp.where(resolved, error + depth, xp.inf))
    attempt = Attempt(
        error,
        grids,
        *held_fixed((totals, kinds, prior, zero, weights.round_off(whole) / xp.abs(probability))),
    )
    return attempt, weights, xp.where(zero, xp.exp(log_zero), probability), is_density, joints, losses


def _node_gap(masses: Array, cruder: Array) -> Array:
    """The largest gap between two rules' posterior probabilities of an interval."""
    return abs((masses - cruder).reshape(-1, NODES).sum(axis=1)).max()


def mean_sizes(losses: Moments, totals: Array, is_sampled: bool = False) -> Array:
    """What the error of a cell's mean is measured against: no less than a share of the total."""
    least = (1 if is_sampled else 1e-2) * abs(totals).max() + 1e-100
    return library(losses, totals).maximum(abs(losses.mean), least)


def _figures(
    network: Network, parts: SweepParts, weights: Weights, totals: Array
) -> tuple[Mapping[Scope, Array], Moments, Array]:
    xp, sweep = library(parts, totals), parts.sweep
    found = {scope: conditional(part, sweep.whole, weights) for scope, part in sweep.probes.items()}
    losses = cell_moments(network, sweep, parts.losses, weights)
    sizes = mean_sizes(losses, totals, network.is_sampled)
    errors = [error.max() for _, error in found.values()]
    errors += [
        xp.max(losses.mean_error / sizes),
        xp.max(losses.variance_error / (sizes**2 + xp.abs(losses.variance))),
    ]
    return (
        {scope: value for scope, (value, _) in found.items()},
        losses,
        xp.max(xp.nan_to_num(xp.array(errors), nan=xp.inf)),
    )
