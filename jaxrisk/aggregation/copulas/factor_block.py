"""A copula with one factor, as a block that holds the whole network and has one state.

The factor acts on cells that have many different causes. Summing those out inside, at each node of the
factor, keeps the time linear in the cells.
"""

from typing import Any, Self

import jax
import numpy as np

from jaxrisk.aggregation.copulas import score_basis
from jaxrisk.aggregation.copulas.block import CopulaBlock
from jaxrisk.aggregation.copulas.factor_rule import Nodes, Rule, loadings_of, rule_of, rule_pull_back
from jaxrisk.aggregation.copulas.factor_sum import FactorSum
from jaxrisk.aggregation.copulas.marginals import Ladder, added, compound_means
from jaxrisk.aggregation.fourier.atoms import has_atoms
from jaxrisk.aggregation.fourier.severity_transform import lattice_shares, lattice_transforms
from jaxrisk.aggregation.gradient import mean_gradient, through_network
from jaxrisk.aggregation.network import moments
from jaxrisk.aggregation.network.block import BlockSlopes, View, with_rows
from jaxrisk.aggregation.network.elimination import Scope
from jaxrisk.numerics import logspace
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.numerics.stages import Array, by_segment, library

_MOST_BASIS = 2**25  # Complex entries of all bases together: half a gigabyte.
_MOST_WORK = 5e8  # Compounds times nodes times points: about ten seconds.
# For the variance, a marginal's tail is lumped together from this score on; the second is the cruder rule's.
_LUMPED = (6.2, 5.7)


class FactorBlock(CopulaBlock):
    """`cells` is the network as it would be without the copula."""

    holds_causes = True

    def probabilities(self) -> Array:
        zeros = np.zeros((len(self.cells.owners), 1))
        return self._remembered(("chances", self.crude), lambda: self.cells.sweep(zeros).logs[:, 0])

    def mean_correlation(self) -> Array:
        return abs(loadings_of(self.dependence)).mean() ** 2

    def rule(self) -> Rule:
        """That over the factor."""
        most = 2 * _MOST_BASIS // (512 * len(self.compounds))
        build = lambda: rule_of(self.dependence, len(self.members), self.crude, most)  # noqa: E731
        return self._kept(("rule", self.crude), None, build)

    def most_points(self) -> int:
        if library(self) is not np:
            return 2048
        rule, count = self.rule(), len(self.compounds)
        work = (count + self.cells.widest_table()[0]) * len(rule.nodes.factors) * rule.scores / 128
        most = min(2 * _MOST_BASIS / (count * rule.scores), _MOST_WORK / work)
        return int(min(most, *(block.most_points() for block in self.cells.blocks), 65536))

    def _ladder(self, view: View) -> Ladder:
        return self.ladder(view.step, 2 * (len(view.s) - 1))

    def _basis(self, view: View, order: int = 0) -> Any:
        rule, moving = self.rule(), has_atoms(self.cells) and library(self, view) is not np
        return score_basis.basis_of(
            self._ladder(view).marginals, rule.scores, rule.spacing, view, order, moving
        )

    def _sum(self, view: View, basis: Array) -> FactorSum:
        """Its last column is s = 0, as in the basis, where that column may be overwritten."""
        xp, cells = library(self, view), self.cells
        others = np.zeros((len(cells.owners), len(view.s) + 1), complex)
        if len(self.compounds) < len(cells.owners):
            if view.on_grid is None:
                logs = self._ladder(view).rungs[0].logs[:, : len(view.s) + 1]
            else:
                (rows,) = lattice_transforms(cells, view.s, view.step, view.on_grid, 0, view.movement)
                shares = logspace.log(lattice_shares(cells, view.on_grid))
                (logs,) = cells.compound_logs(xp.column_stack([rows, shares]))
            others = with_rows(logs, self.compounds, 0)
        if view.on_grid is None:  # There the last column of the basis is no transform.
            others = others * (np.arange(len(view.s) + 1) < len(view.s))
            unit = np.arange(basis.shape[1]) == basis.shape[1] - 1
            if isinstance(basis, np.ndarray) and basis.flags.writeable:  # It is too large to copy.
                basis[..., -1] = unit
            else:
                basis = with_rows(basis.T, -1, unit[:, None]).T
        return FactorSum(cells, self.compounds, self.belongs, self.rule(), basis, others)

    def _whole(self, view: View) -> tuple[Array, Array]:
        """The transform; and by compound, the error of the quadrature in its mean."""

        def find() -> tuple[Array, Array]:
            (basis,), rule = self._basis(view), self.rule()
            biases = basis[..., -1].real.copy()
            total = self._sum(view, basis)
            average = total.summed(lambda nodes: rule.weights(nodes) @ rule.survival(nodes))
            errors = (average[self.belongs % len(average)] * biases).sum(axis=1)
            return total.transform()[:-1], held_fixed(errors)

        return self._kept(("whole", len(view.s), self.crude), view.step, find)

    def _exact(self, view: View) -> Array:
        """The transform of the exact atoms, and last their probability."""

        def find() -> Array:
            if not self.is_ever_exact(view):
                return np.zeros(len(view.s) + 1, complex)
            total = self._sum(view, self._basis(view)[0])
            if library(self, view) is np and not (view.on_grid and self.atom_sizes().any()):
                total = total._replace(basis=total.basis[..., -1:], others=total.others[:, -1:])
            return total.transform() * np.ones(len(view.s) + 1)

        if library(self, view) is not np:
            return find()
        return self._kept(("exact", len(view.s), bool(view.on_grid), self.crude), view.step, find)

    def transform(self, view: View) -> Array:
        return (self._whole(view)[0] if view.on_grid is None else self._exact(view)[:-1])[None]

    def exact_share(self, view: View) -> Array:
        return self._exact(view)[-1:].real

    def means(self, view: View) -> tuple[Array, Array]:
        if view.step is None:
            return moments.mean(self.cells)[None], np.zeros(1)
        ladder, counts = self._ladder(view), self.cells.expected_counts()
        error = held_fixed(self.probabilities())[self.compounds] @ self._whole(view)[1]
        # Both rules stop the ladder at the same tolerance, so their gap does not show what that costs.
        bias = counts @ ladder.rungs[0].biases + len(self.members) * ladder.tolerance
        return (moments.weighted_sum(counts, ladder.rungs[0].means) + error)[None], held_fixed(bias)[None]

    def variances(self) -> Array:
        """That without the copula, plus the covariances of the members' means given the factor."""
        xp, cells, apart = library(self), self.cells, moments.variance(self.cells)
        if xp is np and not np.isfinite(apart):
            return apart[None]
        rule, ladder, chances = self.rule(), self.wide_ladder(), self.probabilities()[self.compounds]
        basis = ladder.step * score_basis.mean_basis(ladder.marginals, rule.scores, rule.spacing)
        number, is_kept = (
            np.arange(rule.scores),
            score_basis.scores(rule.scores, rule.spacing) < _LUMPED[self.crude],
        )
        last = xp.where((basis != 0) & is_kept, number, 0).max(axis=1, keepdims=True)
        total = FactorSum(cells, self.compounds, self.belongs, rule, basis[..., :1, None], None)
        average = total.summed(lambda nodes: rule.weights(nodes) @ rule.survival(nodes))[:, :-1]
        average = average[self.belongs % len(average)]
        means = compound_means(cells, moments.row_means(cells))[self.compounds] - ladder.origins
        means = xp.where(xp.isfinite(means), means, 0)
        rest = means - (average * basis * is_kept).sum(axis=1)
        basis = basis * is_kept + (number == last) * rest[:, None] / xp.maximum(average, 1e-30)
        step = 1e-30 / self.extent().size

        def of(nodes: Nodes) -> Array:
            survival = rule.survival(nodes)[..., :-1]
            survival = survival if len(survival) == 1 else survival[self.belongs]
            gaps = (survival @ basis[..., None])[..., 0] - means[:, None]
            logs = by_segment("sum", 1j * step * gaps, self.compounds, len(cells.owners))
            between = (gaps * cells.sweep(logs).logs[self.compounds].imag).sum(axis=0) / step
            return rule.weights(nodes) @ (between + (chances @ gaps) ** 2 - chances @ gaps**2)

        found = apart + total._replace(basis=basis[..., None]).summed(of)
        return xp.where(found < 0, 0, found)[None]

    def posterior_parts(self, view: View, scopes: tuple[Scope, ...], order: int) -> tuple[Any, ...]:
        """By column: the transform, its parts by compound and by probe, and the members' moments' parts."""
        if view.on_grid is not None and not self.is_ever_exact(view):
            none = np.zeros(len(view.s), complex)
            probes = self.cells.sweep(np.zeros((len(self.cells.owners), 1)), scopes).probes
            moments_none = (none * np.zeros((len(self.compounds), 1)),) * order
            compounds = none * np.zeros((len(self.cells.owners), 1))
            return none, compounds, {scope: part * none for scope, part in probes.items()}, moments_none
        basis, *slopes = self._basis(view, order)
        parts = self._sum(view, basis).parts(scopes)
        found = (
            parts.whole,
            parts.compounds,
            parts.probes,
            tuple((parts.by_basis * s).sum(axis=1) for s in slopes),
        )
        return jax.tree.map(lambda part: part[..., :-1], found)

    def pull_back(self, view: View, slopes: BlockSlopes) -> Self:
        cells, by_mean = self.cells, slopes.mean[0]
        if slopes.logs is None:
            gradient = jax.tree.map(lambda leaf: by_mean * leaf, mean_gradient(cells))
            return self._replaced(cells=gradient, dependence=jax.tree.map(np.zeros_like, self.dependence))
        rule, ladder, size = self.rule(), self._ladder(view), len(view.s)
        top, moving = ladder.rungs[0], has_atoms(cells)
        by_top = np.zeros_like(top.logs), np.zeros_like(top.moved)
        by_atoms = by_top[0][:, size + 1 : -1] if moving else by_top[0][:, -1:]
        passes = [(view._replace(on_grid=None), slopes.logs, by_top[0][:, :size])]
        if self.is_ever_exact(view):
            passes += [(view, slopes.atoms, by_atoms)]
            passes += [(view._replace(movement=1.0), slopes.moved, by_top[1])] * moving
        by_marginals, found = [], []
        for own, by_value, by_logs in passes:
            parts = self._sum(own, self._basis(own)[0]).parts((), np.append(by_value[0], 0))
            by_others = with_rows(parts.compounds[:, :-1], self.compounds, 0)
            by_logs += by_others if by_logs.shape[1] > 1 else by_others.sum(axis=1, keepdims=True)
            by_own = score_basis.basis_pull_back(
                ladder.marginals, rule.scores, rule.spacing, own, parts.by_basis, moving
            )
            if own.movement:  # That part of the transform is 0, and has slopes in the displacements alone.
                by_own = jax.tree.map(np.zeros_like, by_own)._replace(displacements=by_own.displacements)
            else:
                found.append((parts.whole.real.sum(), parts.by_tables, parts.by_rule))
            by_marginals.append(by_own)
        weight, by_tables, by_rule = added(found)
        if cells.observed:  # The transform was divided by the probability of the given states.
            zeros = np.zeros((len(cells.owners), 1), complex)
            by_tables = added([by_tables, cells.sweep(zeros, (), np.array([-weight + 0j])).tables])
        of_mean, by_means = through_network(cells, np.zeros((cells.rows, 0)), np.zeros(0), top.means, by_mean)
        gradient = ladder.pull_back(cells, added(by_marginals), by_top, by_means[:, -1].real)
        gradient = gradient._replaced(
            tables=added([of_mean.tables, tuple(cells.plan().pull_back(cells.tables, by_tables))]),
            frequencies=added([of_mean.frequencies, gradient.frequencies]),
        )
        return self._replaced(cells=gradient, dependence=rule_pull_back(self.dependence, rule, *by_rule))
