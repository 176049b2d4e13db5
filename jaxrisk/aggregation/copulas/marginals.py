"""The distribution function of each compound that a copula joins, tabulated on a *ladder* of grids.

A cell may be far smaller than one step of the total's grid. So its own total is inverted on that grid, then
on one a quarter as long, and so on until all of it is resolved. Each *rung* serves the amounts from a tenth
to four tenths of its length, and the top one all above. Atoms on the top rung's nodes are kept exactly.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.fourier import inversion
from jaxrisk.aggregation.fourier.atoms import has_atoms
from jaxrisk.aggregation.fourier.grid import LOSS_RANGE, TILT
from jaxrisk.aggregation.fourier.inversion import WRAP
from jaxrisk.aggregation.fourier.risk_measures import stencils
from jaxrisk.aggregation.fourier.severity_transform import lattice_transforms, severity_transforms
from jaxrisk.aggregation.gradient import through_compounds
from jaxrisk.aggregation.network.block import View
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.aggregation.network.mixtures import weighted
from jaxrisk.numerics.kernels import rowwise, rowwise_pull_back
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.numerics.stages import Array, each, joined, library, taken

RUNGS, _TRACED_RUNGS, RATIO = 16, 9, 4.0
HANDOVER = 0.4  # The share of a rung's length at which the one above takes over.
_NEGLIGIBLE = 1e-12  # With less than this below the amounts that it serves, a rung needs none under it.


class Marginal(NamedTuple):
    """One compound's distribution about its `origin`. Amounts are counted in steps of the top rung."""

    smooth: Array  # The cdf without the atoms, by rung and node.
    masses: Array  # Of the atoms, by node of the top rung,
    displacements: Array  # with zeros whose derivatives are those of mass times position.
    integrals: Array  # By rung: that of the whole cdf up to the handover, as an amount.
    origin: Array
    depth: Array  # The number of rungs that serve.


class Rung(NamedTuple):
    """The transforms on one rung, in the columns of `severity_columns`, with the means as integrated."""

    view: View
    columns: Array  # By row,
    means: Array
    biases: Array
    logs: Array  # and by compound.
    moved: Array


def view_of(step: Array, points: int, on_grid: Array | None = None) -> View:
    """That of a grid with this step and the usual tilt."""
    return View((TILT + 2j * np.pi * np.arange(points // 2 + 1)) / (points * step), step, on_grid)


def rung_of(cells: Network, view: View) -> Rung:
    """The transforms of all compounds."""
    (logs,), means, biases = severity_transforms(cells, view.s, view.step)
    columns = inversion.severity_columns(cells, view, view.s, logs)

    def of_atoms(movement: Array) -> Array:
        return cells.compound_logs(*lattice_transforms(cells, *view[:3], 0, movement))[0]

    xp, shape = library(cells, view), (len(cells.owners), len(view.s))
    is_moving = has_atoms(cells) and xp is not np
    moved = jax.jvp(of_atoms, (0.0,), (1.0,))[1] if is_moving else xp.zeros(shape, complex)
    return Rung(view, columns, means, biases, cells.compound_logs(columns)[0], moved)


class Ladder:
    """The marginals of some `compounds`, from a function that gives the transforms on each rung.

    `origins` are amounts that the compounds lie above. A plain call stops once no marginal could misplace
    a mean by more than `tolerance`. If it is `crude`, every filter has half the bandwidth.
    """

    def __init__(self, rung_at: Any, compounds: Array, origins: Array, tolerance: Array, crude: bool) -> None:
        top = rung_at(0)
        xp, step, self.points = library(top), top.view.step, 2 * (len(top.view.s) - 1)
        fine, gap = inversion.filters(self.points)
        self.compounds, self.band = compounds, fine - gap * crude
        is_exact = top.logs[compounds, -1].real > np.log(1e-20)
        self.origins = held_fixed(xp.where(is_exact, xp.floor(origins / step + 1e-9) * step, origins))
        self.rungs, found = [top], [self._inverted(top)]
        if xp is np:
            wanted = np.ones(len(compounds), bool)
            while len(found) < RUNGS:
                wanted &= self._goes_on(found[-1][0]) & (found[-1][-1] > tolerance)
                if not wanted.any():
                    break
                self.rungs.append(rung_at(len(found)))
                found.append(self._inverted(self.rungs[-1]))
            stacks = joined([taken(one, None) for one in found])
        else:
            lower = each(lambda number: self._inverted(rung_at(number)), jnp.arange(1, _TRACED_RUNGS))
            stacks = joined([taken(found[0], None), lower])
        smooth, masses, displacements, integrals, _ = stacks
        depth = 1 + xp.cumprod(self._goes_on(held_fixed(smooth))[:-1], axis=0).sum(axis=0)
        unused = (0, 0), (0, RUNGS - len(smooth))
        smooth, integrals = xp.pad(smooth.swapaxes(0, 1), (*unused, (0, 0))), xp.pad(integrals.T, unused)
        self.marginals = Marginal(smooth, masses[0], displacements[0], integrals, self.origins, 1.0 * depth)
        self.step, self.tolerance = step, tolerance

    def _goes_on(self, smooth: Array) -> Array:
        return smooth[..., int(HANDOVER / RATIO * self.points)] > _NEGLIGIBLE

    def _arguments(self, rung: Rung) -> tuple[Any, ...]:
        rows = rung.logs[self.compounds], rung.moved[self.compounds], self.origins
        return rows, rung.view.s, rung.view.step, self.band

    def _inverted(self, rung: Rung) -> Any:
        return rowwise(_inverted, (), *self._arguments(rung), size=2 * self.points)

    def means(self, cells: Network, number: int = 0) -> Array:
        """Those of the compounds, as one rung has integrated them."""
        return compound_means(cells, self.rungs[number].means)[self.compounds]

    def pull_back(self, cells: Network, slopes: Marginal, by_top: tuple[Any, Any], by_means: Any) -> Network:
        """The gradient in the cells, from the slopes in the marginals, and in the top rung's own fields.

        `by_top` is for its `logs` and `moved`. It cannot be traced.
        """
        found = []
        for number, rung in enumerate(self.rungs):
            atoms = (part * (number == 0) for part in (slopes.masses, slopes.displacements))
            none = np.zeros(len(self.compounds))
            rows, *shared = self._arguments(rung)
            own = slopes.smooth[:, number], *atoms, slopes.integrals[:, number], none
            by_rows = rowwise_pull_back(_inverted, (), rows, own, *shared, size=2 * self.points)
            by_logs, by_moved = (part * (number == 0) for part in by_top)
            by_logs[self.compounds] += by_rows[0]
            by_moved[self.compounds] += by_rows[1]
            by_mean = by_means * (number == 0)
            found.append(through_compounds(cells, rung.view, rung.columns, by_logs, by_moved, by_mean))
        return added(found)


def added(gradients: list[Any]) -> Any:
    """The sum of some gradients of one structure."""
    return jax.tree.map(lambda *leaves: functools.reduce(np.add, leaves), *gradients)


def compound_means(cells: Network, by_row: Array) -> Array:
    """By compound, the expected sum of a figure of each loss, whose means are given."""
    counts = cells._remembered("compound counts", lambda: cells.compound_logs(np.zeros((cells.rows, 1)), 1))
    return weighted(counts[1][:, 0], library(cells, by_row).asarray(by_row)[joined(cells.severity_rows)])


def _inverted(logs: Array, moved: Array, origin: Array, s: Array, step: Array, band: Array) -> Any:
    """A rung's fields of `Marginal`, and about the error in the mean from what it does not serve."""
    points, has_lattice = 2 * (len(s) - 1), len(logs) > len(s) + 1
    # On a rung that does not serve, what lies below the origin may overflow.
    whole, exact = (
        jnp.exp(jnp.where(part.real < 1, part, 0))
        for part in (
            logs[: len(s)] + s * origin,
            (logs[len(s) + 1 : -1] if has_lattice else logs[-1]) + s * origin,
        )
    )
    once, rest_mass = (whole - exact * (1 - s * moved)) / s, -jnp.expm1(logs[-1].real)
    terms = (
        band * once / step,
        band * once / s / step,
        inversion.filters(points)[1] * once,
        exact,
        exact * moved,
    )
    smooth, integral, gap, masses, displacements = jnp.fft.irfft(jnp.stack(terms)) * inversion.growth(points)
    end = int(HANDOVER * points)
    integral = (integral[end] - WRAP * (1 + WRAP) * points * step * rest_mass) / (1 + WRAP)
    integral += step * masses[:end] @ np.arange(end, 0, -1.0)
    unresolved = jax.lax.stop_gradient(jnp.abs(gap[: int(end / RATIO)]).sum())
    return smooth - WRAP * rest_mass, masses, displacements, integral, unresolved


def smooth_cdf(marginal: Marginal, steps: Array) -> Array:
    """The cdf without the atoms, at these amounts above the origin."""
    points = marginal.smooth.shape[1]
    rung = jnp.floor(jnp.log(HANDOVER * points / jnp.maximum(steps, 1e-30)) / np.log(RATIO))
    rung = jnp.clip(rung, 0, marginal.depth - 1).astype(int)
    nodes, weights = stencils(steps * jnp.asarray(RATIO ** np.arange(RUNGS))[rung], points)
    return jnp.where(steps > 0, (marginal.smooth[rung[:, None], nodes] * weights).sum(axis=1), 0)


def cdf(marginal: Marginal, steps: Array) -> Array:
    """The whole cdf, likewise."""
    return smooth_cdf(marginal, steps) + jnp.cumsum(marginal.masses)[jnp.floor(steps).astype(int)]


def quantiles(marginal: Marginal, levels: Array, halvings: int) -> Array:
    """The amounts above the origin at which the cdf reaches these levels. They have no derivatives."""
    marginal = jax.lax.stop_gradient(marginal)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        reached = cdf(marginal, jnp.exp(middle := (low + high) / 2)) >= levels
        return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

    ends = np.log([RATIO**-RUNGS, int(LOSS_RANGE * marginal.smooth.shape[1])])
    _, high = jax.lax.fori_loop(0, halvings, halve, tuple(jnp.full(len(levels), end) for end in ends))
    return jnp.where(levels <= marginal.masses[0], 0, jnp.exp(high))


def movements(marginal: Marginal) -> Array:
    """By node: zeros whose derivatives are those of its atom's position."""
    masses = jax.lax.stop_gradient(marginal.masses)
    return jnp.where(masses > 1e-11, marginal.displacements / jnp.where(masses > 1e-11, masses, 1), 0)
