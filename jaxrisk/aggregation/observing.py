"""Grids for evidence about the total, and the posterior on them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation import lattice, solver
from jaxrisk.aggregation.conditioning import Moments, Parts, cell_moments, conditional, sweep_parts
from jaxrisk.aggregation.elimination import Scope
from jaxrisk.aggregation.evidence import Weights, weights_at
from jaxrisk.aggregation.frame import Frame, chosen_frames
from jaxrisk.aggregation.grid import TILT
from jaxrisk.aggregation.hybrid import Hybrid, Trial, settle
from jaxrisk.aggregation.intervals import NODES
from jaxrisk.aggregation.network import Network, check_width
from jaxrisk.aggregation.serving import Source, total_of
from jaxrisk.numerics import logspace
from jaxrisk.numerics.programs import map_stack, program, runs_now, when
from jaxrisk.numerics.pytree import eager, held_fixed, is_traced

# For each kind of evidence: its weights on density, atom, "<" and "<=" at each total, and on the prior.
_KINDS = {
    "total": ([[1, 0, 0, 0]], 0.0),
    "above": ([[0, 0, 0, -1]], 1.0),
    "between": ([[0, 0, -1, 0], [0, 0, 0, 1]], 0.0),
}
_NEGATIVE_TILTS = -np.geomspace(6, 600, 18)
_NOT_ZERO: tuple[Any, Any] = np.False_, np.float64(0)
_ATOM = np.array([[0.0, 1, 0, 0]])
# Past this size a posterior's work, which has many rows for each column, is slow, and seldom repaid.
SIZES = solver.SIZES[:3]


class Wanted(NamedTuple):
    """The scopes whose joint laws are wanted, and whether the cells' variances and counts are too."""

    scopes: tuple[Scope, ...] = ()
    full: bool = False


class Observed(NamedTuple):
    """The posterior under one piece of evidence. `probability` is a density, if `is_density`."""

    network: Network
    trial: Trial
    parts: Parts
    weights: Weights
    probability: Array
    is_density: Array
    joints: dict[Scope, Array]
    losses: Moments

    @property
    def points(self) -> int:
        """The size of the grids."""
        return 2 * ((len(self.weights.value) - 1) // (2 * len(self.trial.totals)) - 1)


def observe(source: Source, kind: str, totals: Any, wanted: Wanted, rtol: float) -> tuple[Source, Observed]:
    """The posterior given that the total is at, above or between `totals`, on the grids that serve it."""
    sizes: tuple[int, ...] = SIZES
    fixed_totals, first = held_fixed(totals), total_of(held_fixed(source))
    if eager((source, totals)) is None:
        sizes = (solver.traced_points(first, 4 * len(totals)),)

    def affordable(network: Network) -> tuple[int, ...]:
        return solver.affordable(network, sizes, 4 * len(totals))

    tilts = list(_NEGATIVE_TILTS)

    def attempt(network: Network, points: int, wanted: Wanted = wanted) -> Observed:
        found = _best_tilt(network, kind, fixed_totals, wanted, points, rtol, tilts)
        tilt = eager(found.trial.frames.tilt)
        if tilt is not None and (first := np.asarray(tilt)[0]) < 0:  # The next attempt begins near it.
            tilts[:] = _NEGATIVE_TILTS[max(int(np.sum(first < _NEGATIVE_TILTS)) - 1, 0) :]
        return found

    if isinstance(source, Hybrid):
        lean = wanted._replace(full=False)
        source, points = settle(
            source,
            lambda network, points: attempt(network, points, lean).trial,
            rtol,
            affordable(first),
            separate=False,
        )
        sizes = tuple(size for size in sizes if size >= points)
    network = total_of(source)
    if eager((source, totals)) is None:
        return source, _observe(network, kind, totals, wanted, sizes[0], TILT)
    best = None
    for size in affordable(network):
        found = attempt(held_fixed(network), size)
        error = float(found.trial.error)
        if best is None or error < float(best.trial.error):
            best = found
        if error <= max(rtol, 3 * float(found.trial.round_off)):
            break
    assert best is not None
    if not is_traced((network, totals)):
        return source, best
    found = _observe(network, kind, totals, wanted, best.points, best.trial.frames.tilt[0])
    return source, found._replace(trial=best.trial)


def at_and_above(source: Source, total: Any, rtol: float) -> tuple[Observed, Observed]:
    """The cells' mean losses at a total and above it, from one sweep where that serves both."""
    at = observe(source, "total", total, Wanted(), rtol)[1]
    # At the atom at 0 the last column is not the prior, and continuous causes are cut for each evidence.
    if runs_now((source, total)) and not isinstance(source, Hybrid):
        frames = at.trial.frames
        if not at.trial.zero and np.asarray(frames.tilt)[0] > 0:
            above = _observed(at.network, frames, at.parts, None, "above", total, _NOT_ZERO, at.points)
            if float(above.trial.error) <= rtol:
                return at, above
    return at, observe(source, "above", total, Wanted(), rtol)[1]


def first_observation(network: Network, total: Any, points: int) -> Observed:
    """The programs with which `at_and_above` begins, for a rehearsal."""
    return _observe(network, "above", total, Wanted(), points, TILT)


def _best_tilt(
    network: Network,
    kind: str,
    totals: Any,
    wanted: Wanted,
    points: int,
    rtol: float,
    tilts: list[float],
) -> Observed:
    """The usual tilt or, far in a light tail, a negative one, which lifts the evidence out of round-off.

    That also lifts whatever wraps around, but by a different factor for each tilt. So two must agree.
    """
    best = _observe(network, kind, totals, wanted, points, TILT)
    trial = eager((best.trial.error, best.trial.round_off))
    if trial is None or float(trial[0]) <= rtol or float(trial[1]) < rtol / 3:
        return best
    last = None
    for tilt in tilts:
        found = _observe(network, kind, totals, wanted, points, tilt)
        if last is not None:
            gap = jnp.maximum(
                jnp.abs(found.probability / last.probability - 1),
                jnp.max(jnp.abs(found.losses.mean - last.losses.mean) / _sizes(found.losses, totals)),
            )
            if 10 * gap + found.trial.error < best.trial.error:
                best = found._replace(trial=found.trial._replace(error=10 * gap + found.trial.error))
            if gap < jnp.minimum(found.trial.error, 1) and found.trial.round_off < rtol / 30:
                break  # What error is left is not the tilt's.
        if best.trial.error <= rtol or not np.isfinite(found.probability):
            break
        last = found
    return best


def _observe(network: Network, kind: str, totals: Any, wanted: Wanted, points: int, tilt: Any) -> Observed:
    check_width(network.widest_table(wanted.scopes), len(totals) * points)
    frames = chosen_frames(network, np.full(len(totals), 0.99), totals, points)
    tilts: Any = np.full(len(totals), tilt, float)
    frames = frames._replace(tilt=tilts)
    at_zero = _NOT_ZERO
    if kind == "total":
        is_zero = (totals if is_traced(totals) else np.asarray(totals))[0] == 0
        at_zero = when(is_zero, _at_zero, (network, frames), _NOT_ZERO)
    zero = at_zero[0]
    parts = sweep_parts(network, frames, points, wanted.scopes, zero, wanted.full)
    cruder = held_fixed(network).cruder()
    check = None if cruder is None else sweep_parts(cruder, frames, points, wanted.scopes, zero, full=False)
    return _observed(network, frames, parts, check, kind, totals, at_zero, points)


def _observed(
    network: Network,
    frames: Frame,
    parts: Parts,
    check: Parts | None,
    kind: str,
    totals: Any,
    at_zero: tuple[Any, Any],
    points: int,
) -> Observed:
    evidence = np.array(_KINDS[kind][0], float), np.float64(_KINDS[kind][1])
    return Observed(network, *_read(network, frames, parts, check, totals, evidence, at_zero, points))


@program()
def _at_zero(network: Network, frames: Frame) -> tuple[Array, Array]:
    """Whether a total of 0 says that no loss is other than 0, and the log of that probability."""
    shares = network.by_row(lambda severity: lattice.exact_share(severity, jnp.asarray(False)))
    log_zero = network.log_transform(logspace.log(shares)[:, None])[0]
    atoms = lattice.atoms_of(network)
    may_cancel = frames.has_gains[0] & (False if atoms is None else atoms.max() > 0)
    return (log_zero > logspace.LOG_ZERO / 2) & ~may_cancel, log_zero


@program(7)
def _read(
    network: Network,
    frames: Frame,
    parts: Parts,
    check: Parts | None,
    totals: Array,
    evidence: tuple[Array, Array],
    at_zero: tuple[Array, Array],
    points: int,
) -> tuple[Any, ...]:
    whole, (kinds, prior), (zero, log_zero) = parts.sweep.whole, evidence, at_zero
    is_density = kinds[0, 0] > 0
    if len(totals) == 1 and lattice.atoms_of(network) is not None:
        atom = weights_at(frames, points, totals, _ATOM)
        is_atom = is_density & (jax.lax.stop_gradient(atom.of(whole)) > 10 * atom.round_off(whole))
        kinds, is_density = jnp.where(is_atom, _ATOM, kinds), is_density & ~is_atom
    kinds, prior, is_density = jnp.where(zero, 0, kinds), jnp.where(zero, 1, prior), is_density & ~zero
    weights = weights_at(frames, points, totals, kinds, prior)
    probability = weights.of(whole)
    doubt = (weights.gap(whole) + weights.round_off(whole)) / probability
    depth = jnp.where(
        is_density, map_stack(lambda f, x: f.ripple.depths(x, jnp.asarray(1e-3)), frames, totals).max(), 0
    )
    joints, losses, error = _figures(network, parts, weights, totals)
    if check is not None:
        other_joints, other_losses, _ = _figures(network, check, weights, totals)
        gaps = [
            jnp.abs(joints[s] - other_joints[s]).max() for s in joints if not set(s) & set(network.continuous)
        ]
        gaps.append(jnp.max(jnp.abs(losses.mean - other_losses.mean) / _sizes(losses, totals)))
        gaps.append(jnp.abs(weights.of(check.sweep.whole) / probability - 1) * ~zero)
        gaps += [
            _node_gap(joints[s], other_joints[s])
            for s in joints
            if len(s) == 1 and s[0] in network.continuous
        ]
        error += 3 * jnp.max(jnp.array(gaps))
    resolved = (probability > 0) & (doubt < 0.1) & ~jnp.isnan(error)
    error = jax.lax.stop_gradient(jnp.where(resolved, error + depth, jnp.inf))
    trial = Trial(
        error,
        frames,
        *jax.lax.stop_gradient((totals, kinds, prior, zero, weights.round_off(whole) / jnp.abs(probability))),
    )
    return trial, parts, weights, jnp.where(zero, jnp.exp(log_zero), probability), is_density, joints, losses


def _node_gap(masses: Array, cruder: Array) -> Array:
    """The largest gap between two rules' posterior probabilities of an interval."""
    return jnp.abs((masses - cruder).reshape(-1, NODES).sum(axis=1)).max()


def _sizes(losses: Moments, totals: Array) -> Array:
    """What the error of a cell's mean is measured against."""
    return jnp.maximum(jnp.abs(losses.mean), 1e-2 * jnp.abs(totals).max() + 1e-100)


def _figures(
    network: Network, parts: Parts, weights: Weights, totals: Array
) -> tuple[Mapping[Scope, Array], Moments, Array]:
    sweep = parts.sweep
    found = {scope: conditional(part, sweep.whole, weights) for scope, part in sweep.probes.items()}
    losses = cell_moments(network, sweep, parts.losses, weights)
    sizes = _sizes(losses, totals)
    errors = [error.max() for _, error in found.values()]
    errors += [
        jnp.max(losses.mean_error / sizes),
        jnp.max(losses.variance_error / (sizes**2 + jnp.abs(losses.variance))),
    ]
    return (
        {scope: value for scope, (value, _) in found.items()},
        losses,
        jnp.max(jnp.nan_to_num(jnp.array(errors), nan=jnp.inf)),
    )
