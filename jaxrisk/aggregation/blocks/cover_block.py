"""The cells under one cover that has aggregate terms, as a block. `cover_rule` has the method."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.blocks import joint_transform
from jaxrisk.aggregation.blocks.cover_columns import Expansion, finite, remembered_transforms, series_points
from jaxrisk.aggregation.blocks.cover_gradient import cover_pull_back
from jaxrisk.aggregation.blocks.cover_rule import FLAT, Terms
from jaxrisk.aggregation.blocks.joint_transform import Columns, by_state, compound_logs, joint, weighed
from jaxrisk.aggregation.fourier.atoms import atoms_of, common_span
from jaxrisk.aggregation.fourier.block_bounds import with_role
from jaxrisk.aggregation.fourier.severity_transform import lattice_shares
from jaxrisk.aggregation.fourier.spline import stop_losses
from jaxrisk.aggregation.network.block import AT_ZERO, Block, BlockSlopes, MemberParts, View
from jaxrisk.aggregation.network.covers import Contract
from jaxrisk.aggregation.network.mixtures import weighted
from jaxrisk.aggregation.network.moments import row_means, row_variances
from jaxrisk.aggregation.network.transform import outline
from jaxrisk.distributions.covered import UNLIMITED, Role, first_layer
from jaxrisk.numerics.kernels import elementwise
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.numerics.stages import by_segment, joined, library, stage

_NEGLIGIBLE = 1e-12  # Atoms with less probability than this are left to the smooth part.
_FINEST = 2.0**-12  # A lattice this much finer than its largest amount is too fine for the grids.
_FAR = 1e3
_MOST_WORK = 2e8  # About five seconds.


def _terms_of(contract: Contract) -> Terms:
    slope, limit = first_layer(*contract[:4])[1], contract.limits[0]
    rate, start = (1 - 2 * contract.kept) * contract.shares[0], contract.aggregate_deductible
    width = jnp.where(
        contract.reinstatements < 0, contract.aggregate_limit, limit * (1 + contract.reinstatements)
    )
    offsets = jnp.stack([0.0, -rate * start, rate * jnp.where(width < UNLIMITED / 2, width, 0)])
    slopes = jnp.stack([slope, slope + rate, slope])
    return Terms(start, width, jnp.where(limit < UNLIMITED / 2, limit, 0), offsets, slopes)


_terms = stage(work="light")(_terms_of)


@stage(work="light")
def _terms_pull_back(contract: Contract, slopes: Terms) -> Contract:
    return jax.vjp(_terms_of, contract)[1](slopes)[0]


def _log_probabilities(frequency: Any, counts: Array) -> Array:
    return frequency.log_density(counts)


class CoverBlock(Block):
    """What is kept, or ceded, of the members' losses. Each is `Covered`, with this cover first."""

    contract: Any = None
    is_rough: bool = False  # Under a sampled copula, which needs few digits and asks for a dozen grids.

    static_fields = (*Block.static_fields, "is_rough")

    def terms(self) -> Terms:
        """The contract as the lines of g."""
        return self._remembered("terms", lambda: _terms(self.contract))

    def in_role(self, role: Role) -> Any:
        """The members, with one part of each loss as their severities."""
        return self._remembered(role, lambda: with_role(self.cells, role))

    def counts(self) -> Array:
        """By compound, the expected count."""
        return compound_logs(self.cells, np.zeros((self.cells.rows, 1, 1)), 1)[1][:, 0, 0].real

    def summed(self, by_row: Any) -> Any:
        """By state, the expected sum over all losses of a figure whose means are given."""
        by_row = library(self, by_row).asarray(by_row)
        return by_state(self.places, weighted(self.counts(), by_row[joined(self.cells.severity_rows)]))

    def terms_for_moments(self) -> Terms:
        """Without derivatives, and without a limit that is out of all reach, whose size would cost digits."""

        def find() -> Terms:
            fixed = held_fixed(self)
            terms, layer, xp = fixed.terms(), fixed.in_role(Role.LAYER), library(self)
            usual, part = fixed.summed(row_means(layer)).max(), xp.minimum(terms.width, UNLIMITED / 2) / _FAR
            beyond = fixed.summed(layer.by_row(lambda batch: stop_losses(batch, part))).max()
            far = (part > usual) & (beyond < 1e-10 * usual)
            return terms._replace(width=xp.where(far, UNLIMITED, terms.width))

        return self._remembered("for moments", find)

    def is_discrete(self) -> bool:
        """Whether no severity has a continuous part."""
        return all(outline(batch).knots is None for batch, _, _ in self.in_role(Role.LAYER).components())

    def layer_span(self) -> Any:
        """The common span of the atoms of C: 0 if they have none, and infinity if the only one is 0."""

        def find() -> Any:
            atoms: Any = atoms_of(self.in_role(Role.LAYER))
            return library(self).where(atoms.max() > 0, common_span(atoms), np.inf)

        return self._remembered("span", find)

    def _atom_sizes(self) -> tuple[Any, Any]:
        """The amounts that the flat lines' atoms are made of, and those that the other lines add."""
        xp, terms, span = library(self), held_fixed(self.terms()), self.layer_span()
        sloped = xp.concatenate([terms.slopes * xp.where(span < np.inf, span, 0), terms.offsets])
        flat = xp.where(terms.slopes <= FLAT, terms.offsets, 0)
        own = [atoms_of(self.in_role(role)) for role in (Role.OUTSIDE, Role.LEVEL)]
        return xp.concatenate([*own, abs(flat)]), xp.where(
            abs(sloped) > FLAT * abs(sloped).max(), abs(sloped), 0
        )

    def has_whole_lattice(self) -> Any:
        """Whether all atoms lie on one lattice that a grid could have. If not, the flat lines' come first."""

        def find() -> Any:
            sizes = joined(self._atom_sizes())
            return (self.layer_span() > 0) & (
                (sizes.max() == 0) | (common_span(sizes) > _FINEST * sizes.max())
            )

        return self._remembered("whole lattice", find)

    def has_atoms(self, on_grid: Any) -> Any:
        """Whether V is at an exact atom often enough to matter."""

        def find() -> Any:
            fixed = held_fixed(self)
            u = lattice_shares(fixed.in_role(Role.OUTSIDE), on_grid)[:, None, None] - 1
            return by_state(self.places, compound_logs(fixed.cells, u)[0]).real.max() > np.log(_NEGLIGIBLE)

        return self._remembered(("atoms", bool(on_grid)), find) if library(self, on_grid) is np else find()

    def atom_sizes(self) -> Any:
        flat, sloped = self._atom_sizes()
        return joined([flat, sloped * self.has_whole_lattice()]) * self.has_atoms(np.True_)

    @property
    def work(self) -> float:
        """About the arrays that each entry of the joint transform passes through."""
        return len(self.places) + len(self.cells.owners) + self.places.size / 8

    def most_points(self) -> int:
        sizes = (
            size
            for size in (8192, 4096, 2048)
            if self.work * size * series_points(size, self.work) <= _MOST_WORK
        )
        return next(sizes, 1024)

    def ceiling(self) -> Any:
        terms, own = self.terms(), row_means(self.in_role(Role.OUTSIDE))
        is_capped = (terms.slopes[0] <= FLAT) & (terms.width < UNLIMITED / 2) & (own == 0).all()
        return library(self).where(is_capped, terms.offsets[2], np.inf)

    def _is_empty(self, view: View) -> bool:
        return view.on_grid is not None and library(self, view) is np and not self.has_atoms(view.on_grid)

    def transform(self, view: View) -> Any:
        found = None
        if not self._is_empty(view):
            found = Expansion(self, view, points=None if view.on_grid is None else 1024).summed(
                lambda columns, weights: weighed(weights[0], joint(self.cells, self.places, columns))
            )
        return np.zeros((len(self.places), len(view.s)), complex) if found is None else found

    def mean_expansion(self, view: View, for_slopes: bool = False) -> Expansion:
        """That of the mean. Its series is the one that the view's grid has, so that their errors cancel."""
        return Expansion(self, AT_ZERO, 1, None if view.step is None else 2 * (len(view.s) - 1), for_slopes)

    def means(self, view: View) -> tuple[Any, Any]:
        xp, expansion, outside, layer = (
            library(self, view),
            self.mean_expansion(view),
            *map(self.in_role, (Role.OUTSIDE, Role.LAYER)),
        )
        slope, biases = expansion.terms.slopes[expansion.rule.last], xp.zeros(self.cells.rows)
        own, layers = row_means(outside), row_means(layer)
        if view.step is not None:
            _, own, biases = remembered_transforms(outside, view.s, view.step)
            rule = Expansion(self, view).rule
            rate = held_fixed(expansion.terms.slopes[rule.last]) * rule.has_asymptote
            if xp is not np or rate > FLAT:
                scale = xp.where(rate > FLAT, rate, 1)
                _, found, more = remembered_transforms(layer, scale * view.s, view.step / scale)
                layers, biases = xp.where(rate > FLAT, found, layers), biases + rate * more
        layers = xp.where(xp.isfinite(layers) | (slope <= FLAT), slope * finite(layers), np.inf)

        def of_windows(columns: Columns, weights: Any) -> Any:
            return weighed(weights[1], joint(self.cells, self.places, columns, less=True))

        return self.summed(own + layers) + expansion.summed(of_windows)[:, 0].real, held_fixed(
            self.summed(biases)
        )

    def _moments(self, view: View, order: int = 2) -> Any:
        less = view.step is None and view.on_grid is None
        return Expansion(self, view, order).summed(
            lambda columns, weights: joint_transform.moment_parts(
                self.cells, self.places, columns, weights, less
            )
        )

    def _infinite(self) -> tuple[Any, Any]:
        """By compound, whether the mean and the variance are infinite: of what counts, and of C."""
        xp, rule = library(self), Expansion(self, AT_ZERO).rule
        own, layers = (
            ~xp.isfinite(xp.stack([row_means(part), row_variances(part)], axis=1))
            for part in map(self.in_role, (Role.OUTSIDE, Role.LAYER))
        )
        occurs, rows = self.counts()[:, None] > 0, joined(self.cells.severity_rows)
        return occurs & (own | (layers & (self.terms().slopes[rule.last] > FLAT)))[rows], occurs & layers[
            rows
        ]

    def _by_member(self, flags: Any) -> Any:
        return by_segment("sum", 1.0 * flags, self.cells.owners, len(self.members)) > 0

    def unbounded(self) -> Any:
        return self._by_member(self._infinite()[0])

    def variances(self) -> Any:
        xp, (losses, _, square) = library(self), self._moments(AT_ZERO)
        mean = losses.first.sum(axis=0) + losses.shared
        found = (square + 2 * losses.cross.sum(axis=0) + losses.shared_second - mean**2)[:, 0].real
        infinite = by_state(self.places, 1.0 * self._infinite()[0].any(axis=1)) > 0
        return xp.where(infinite, np.inf, xp.where(found < 0, 0, found))

    def member_parts(self, view: View, order: int) -> tuple[MemberParts, MemberParts | None]:
        if self._is_empty(view) or (found := self._moments(view, order)) is None:
            each = np.zeros((len(self.members), len(self.places), len(view.s)), complex)
            if order < 2:
                return MemberParts(each, None, each, each[0]), None
            return MemberParts(each, each, each, each[0], each[0], each), MemberParts(each, each)
        xp, endless = library(self, view), self._by_member(self._infinite()[1])[:, 0]
        if xp is np and not endless.any():
            return found.losses, found.counts
        keys = xp.where(endless.any(), endless[:, None, None] * self.transform(view), found.losses.keys)
        return found.losses._replace(keys=keys), found.counts

    def count_probabilities(self, view: View, weights: Any, counts: Any) -> Any:
        xp, cells, width = library(self, view, weights), self.cells, counts.shape[1]
        if self._is_empty(view):
            return np.zeros(counts.shape)
        counts, sums = counts[cells.owners], np.zeros((len(cells.owners), width))
        for term in Expansion(self, view):
            if term.kind < 2:
                own = weights[:, term.at, None] * term.weights[0]
                sums = sums + joint_transform.count_sums(
                    cells, self.places, term.columns, own, width, counts[:, 0]
                )
        ends = np.cumsum(list(map(len, cells.severity_rows)))[:-1]
        batches = zip(cells.frequencies, xp.split(counts, ends), strict=True)
        priors = xp.exp(joined([elementwise(_log_probabilities, (), batch, own) for batch, own in batches]))
        return by_segment("sum", priors * sums, cells.owners, len(self.members))

    def parameters(self) -> Any:
        return self.cells.frequencies, self.cells.severities, self.contract

    def pull_back(self, view: View, slopes: BlockSlopes) -> Self:
        frequencies, severities, terms = cover_pull_back(self, view, slopes)
        cells = self.cells._replaced(frequencies=frequencies, severities=severities)
        return self._replaced(cells=cells, contract=_terms_pull_back(self.contract, terms))
