"""The Laplace transforms of all severities of a total, at the arguments s of one grid.

A family with a closed form uses it, and any other the quadrature of `spline`. A mixture's transform is the
weighted sum of its components'. Transforms are logs, and come as *jets*: tuples of the log transform at
s - t and of its derivatives in t at 0, from which a posterior gets its moments.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.fourier.atoms import atom_transforms, exact_shares, has_atoms
from jaxrisk.aggregation.fourier.spline import spline_pull_back, spline_transforms
from jaxrisk.aggregation.network.block import AT_ZERO, View, with_blocks, with_rows
from jaxrisk.aggregation.network.mixtures import Mixtures, weighted
from jaxrisk.aggregation.network.transform import Total, outline, outline_pull_back
from jaxrisk.distributions import Severity, Shifted
from jaxrisk.numerics import logspace
from jaxrisk.numerics.jets import Jet, derivatives, of_jet
from jaxrisk.numerics.kernels import elementwise, elementwise_pull_back
from jaxrisk.numerics.pytree import batch_size, held_fixed
from jaxrisk.numerics.stages import Array, by_segment, joined, library, taken

# The components of mixtures are taken so many entries at a time, which bounds the memory.
_MIXED_AT_ONCE = 2**20
# Only a component of weight 0 can stand this far above its mixture. The cap keeps it from overflowing.
LARGEST_LOG_RATIO = 300.0


class Transforms(NamedTuple):
    """Some severities on a grid, by row.

    `means` are those of the losses as they were integrated, with the exact tail beyond the grid. Stop-loss
    needs these, for the errors of the two cancel. `biases` bound their distances from the exact means.
    """

    logs: Jet
    means: Array
    biases: Array


def severity_transforms(total: Total, s: Array, step: Array, order: int = 0) -> Transforms:
    """The transforms at the arguments `s` of a grid with this step. A block has no derivatives in its jet."""
    logs, means, biases = _by_row(total, lambda batch: batch_transforms(batch, s, step, order), len(s))
    for block in total.blocks:
        own = block.means(View(s, step))
        means, biases = with_rows(means, block.rows, own[0]), with_rows(biases, block.rows, own[1])
    return Transforms(_with_block_logs(total, logs, View(s, step)), means, biases)


def with_cruder_blocks(cruder: Total, view: View, logs: Array, means: Array) -> tuple[Array, Array]:
    """The log transforms and the means of the rows of a total's `cruder` form, from its own."""
    means = with_blocks(cruder.blocks, means, lambda block: block.means(view)[0])
    return _with_block_logs(cruder, (logs,), view)[0], means


def _with_block_logs(total: Total, jet: Jet, view: View) -> Jet:
    return with_blocks(total.blocks, jet[0], lambda block: logspace.log(block.transform(view))), *jet[1:]


def lattice_transforms(
    total: Total, s: Array, step: Array, on_grid: Array, order: int = 0, movement: Any = 0.0
) -> Jet:
    """The transforms of the severities' exact atoms alone. See `atom_transforms`."""
    (jet,) = _by_row(
        total, lambda batch: (atom_transforms(batch, s, step, on_grid, order, movement),), len(s)
    )
    return _with_block_logs(total, jet, View(s, step, on_grid, movement))


def lattice_shares(total: Total, on_grid: Array, view: View = AT_ZERO) -> Array:
    """The probability of each severity's exact atoms. A copula with one factor needs the view of a grid."""
    if not has_atoms(total):
        return np.zeros(total.rows)
    shares, view = total.by_row(lambda batch: exact_shares(batch, on_grid)), view._replace(on_grid=on_grid)
    return with_blocks(total.blocks, shares, lambda block: block.exact_share(view))


def batch_transforms(batch: Severity, s: Array, step: Array, order: int) -> Transforms:
    """The transforms of a batch of one family."""
    if type(batch)._log_laplace is not Severity._log_laplace:
        means = outline(batch).mean
        logs = elementwise(_closed_form, (order,), batch, library(s).broadcast_to(s, (len(means), len(s))))
        return Transforms(logs, means, np.zeros(len(means)))
    if isinstance(batch, Shifted) and outline(batch.base).atoms is None:
        (logs, means, biases), shift = batch_transforms(batch.base, s, step, order), batch.shift[:, None]
        logs = tuple(ours + more for ours, more in zip(logs, (-s * shift, shift, 0), strict=False))
        return Transforms(logs, means + batch.shift, biases)
    return Transforms(*spline_transforms(batch, s, step, order))


def batch_pull_back(
    batch: Severity, s: Array, step: Array, by_log: Any, by_mean: Any, by_atom: Any
) -> Severity:
    """The slopes in a batch, from those in its `batch_transforms` and in the atoms of its outline."""
    if isinstance(batch, Shifted) and outline(batch.base).atoms is None:
        base = batch_pull_back(batch.base, s, step, by_log, by_mean, None)
        return batch._replaced(base=base, shift=by_mean - (by_log @ s).real)
    if type(batch)._log_laplace is not Severity._log_laplace:
        term, _ = elementwise_pull_back(
            _closed_form, (0,), batch, np.broadcast_to(s, by_log.shape), (by_log,)
        )
        return _added([term, outline_pull_back(batch, mean=by_mean)])
    terms, in_outline = spline_pull_back(batch, s, step, by_log, by_mean)
    knots, atoms = _added(in_outline)
    return _added([*terms, outline_pull_back(batch, knots=knots, atoms=atoms and _added([atoms, by_atom]))])


def _added(terms: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: sum(leaves), *terms)


def _closed_form(order: int, severity: Severity, s: Array) -> Jet:
    return derivatives(lambda t: severity._log_laplace(s - t), order)


def _by_row(total: Total, of_batch: Callable[[Severity], Any], columns: int) -> Any:
    """By row, a jet of log transforms and some expectations, from the same for the members of a batch."""
    groups = total.severities
    return joined(
        [_mixed(g, of_batch, columns) if isinstance(g, Mixtures) else tuple(of_batch(g)) for g in groups]
    )


def in_parts(group: Mixtures, columns: int) -> Iterator[tuple[Severity, Array, Array]]:
    """As `Mixtures.components`, but in a plain call a large batch comes in several parts."""
    for part in group.components():
        count, most = batch_size(part), max(_MIXED_AT_ONCE // columns, 1)
        if count <= most or library(part) is not np:
            yield part
        else:
            yield from (taken(part, slice(first, first + most)) for first in range(0, count, most))


def _mixed(group: Mixtures, of_batch: Callable[[Severity], Any], columns: int) -> Any:
    """With weights w that sum to 1, the log of a mixture's transform is

        shift + log1p(sum of w * expm1(log transform of the component - shift))

    which keeps the digits of a transform near 1. Each part is summed about a shift of its own first.
    """
    xp, parts = library(group), []

    def sums(terms: Array, rows: Array) -> Array:
        return by_segment("sum", terms, rows, group.count)

    for batch, rows, weights in in_parts(group, columns):
        jet, *expectations = of_batch(batch)
        shifts = _shifts(jet[0][:, 0].real, weights, rows, group.count)
        terms = elementwise(_excess, (), (shifts[rows], weights), jet)
        summed = (
            [sums(term, rows) for term in terms],
            [sums(weighted(weights, e), rows) for e in expectations],
        )
        parts.append((shifts, sums(weights, rows), *summed))
    shifts, weights, excess, expectations = jax.tree.map(lambda *own: xp.stack(own), *parts)
    shift = _shifts(shifts.ravel(), weights.ravel(), np.tile(np.arange(group.count), len(parts)), group.count)
    change = xp.minimum(shifts - shift, LARGEST_LOG_RATIO)
    jet = [(term * xp.exp(change)[..., None]).sum(axis=0) for term in excess]
    jet[0] = jet[0] + (weights * xp.expm1(change)).sum(axis=0)[:, None]
    return elementwise(_log_of_mixture, (), shift, tuple(jet)), *(part.sum(axis=0) for part in expectations)


def _shifts(logs: Array, weights: Array, rows: Array, count: int) -> Array:
    """By mixture, about the log of the weighted mean of exp(logs); 0 unless the range needs a shift."""
    xp, (logs, weights) = library(logs, weights), held_fixed((logs, weights))
    top = by_segment("max", xp.where(weights > 0, logs, logspace.LOG_ZERO), rows, count)
    terms = weights * xp.exp(xp.minimum(logs - top[rows], 0))
    whole = by_segment("sum", weights, rows, count)
    shifts = top + xp.log(by_segment("sum", terms, rows, count) / whole)
    return xp.where((whole > 0) & ((shifts < -1) | (shifts > 100)), shifts, 0)


def _excess(component: tuple[Array, Array], jet: Jet) -> Jet:
    shift, weight = component
    capped = jnp.where((jet[0] - shift).real > LARGEST_LOG_RATIO, LARGEST_LOG_RATIO, jet[0] - shift)
    return of_jet(lambda logs: weight * logspace.expm1(logs), (capped, *jet[1:]))


def _log_of_mixture(shift: Array, jet: Jet) -> Jet:
    return of_jet(lambda excess: shift + logspace.log1p(excess), jet)
