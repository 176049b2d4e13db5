"""A copula with any correlation matrix, as a block whose transform is that of a weighted sample.

Only the copula is sampled: each member's quantiles come from the engine. None of it can be traced.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxrisk.aggregation.copulas import draws
from jaxrisk.aggregation.copulas.block import CopulaBlock, Dependence
from jaxrisk.aggregation.copulas.marginals import added, compound_means
from jaxrisk.aggregation.copulas.quantile_tables import QuantileTables, quantile_tables, tables_pull_back
from jaxrisk.aggregation.copulas.sample import CHUNK, REPLICATES, Plan, Sample, sample_of
from jaxrisk.aggregation.fourier.grid import LOSS_RANGE
from jaxrisk.aggregation.gradient import through_means
from jaxrisk.aggregation.network.block import BlockSlopes, MemberParts, View
from jaxrisk.aggregation.network.mixtures import weighted
from jaxrisk.aggregation.network.moments import row_means, row_variances
from jaxrisk.aggregation.network.transform import outline
from jaxrisk.aggregation.sharing import shared
from jaxrisk.model.copula import matrix_of
from jaxrisk.numerics.programs import in_earnest, is_rehearsing
from jaxrisk.numerics.stages import joined

MOST_STATES = 256
_FEWEST_PADDED = 8  # Members are padded to a power of two, so that few sizes are ever compiled.
# The noise in a correlation's derivative grows as the matrix nears a singular one. So that derivative is
# taken where the matrix is shrunk until its least eigenvalue is this.
_LEAST_EIGENVALUE = 0.005
_RESOLUTION = 1e-6  # The share of the sum's size by which a marginal may misplace its mean.


class SampledBlock(CopulaBlock):
    """It takes about so many `draws`, which are shared among the states by their `chances`.

    The `crude` one has cruder marginals. One that is `halved` uses only the first half of the replicates.
    """

    chances: Any = None
    draws: int = 0
    seed: int = 0
    halved: bool = False

    static_fields = (*CopulaBlock.static_fields, "draws", "seed", "halved")

    def _once(self, key: Any, compute: Callable[[], Any]) -> Any:
        return in_earnest(lambda: self._remembered(key, compute))

    def _of_cells(self, name: str, compute: Callable[[], Any]) -> Any:
        """A result that does not depend on the dependence, and so serves other copulas of the same cells."""

        def memory() -> dict[Any, Any]:
            leaves, structure = jax.tree.flatten((self.cells, self.chances, self.places))
            return shared("marginals", (structure, *(np.asarray(leaf).tobytes() for leaf in leaves)), dict)

        if (name, self.crude) not in (known := self._once("of cells", memory)):
            known[name, self.crude] = in_earnest(compute)
        return known[name, self.crude]

    def half(self) -> Self:
        return self._sharing_memory(halved=True)

    def probabilities(self) -> Any:
        shares = np.repeat(self.chances / self.chances.sum(), len(self.members))
        return np.bincount(self.places.ravel(), shares, len(self.compounds))

    def matrix(self) -> np.ndarray:
        """That of the correlations."""
        pairs, size = self.dependence.pairs, len(self.members)
        return matrix_of(
            np.full(size * (size - 1) // 2, self.dependence.correlation) if pairs is None else pairs
        )

    def mean_correlation(self) -> Any:
        return np.maximum(self.matrix()[np.triu_indices(len(self.members), 1)], 0).mean()

    def most_points(self) -> int:
        return 8192

    def atom_sizes(self) -> Any:
        return np.zeros(1)  # Its only exact atom is at 0.

    def _marginals(self) -> Any:
        def find() -> Any:
            # A long grid holds more lattices exactly, but is too dear under a cover's aggregate terms.
            is_discrete = any(outline(batch).knots is None for batch, _, _ in self.cells.components())
            is_long = is_discrete and len(self.compounds) <= 256 and not self.cells.blocks
            return self.wide_ladder(8192 if is_long else 1024, _RESOLUTION)

        return self._of_cells("marginals", find)

    def _tables(self) -> QuantileTables:
        return self._of_cells("tables", lambda: quantile_tables(self._marginals(), self.cells))

    def _exact_moments(self) -> np.ndarray:
        """The mean and the variance of each compound."""
        cells, means = self.cells, row_means(self.cells)
        spread = cells.compound_logs(np.zeros((cells.rows, 1)), 2)[2][:, 0]
        between = weighted(spread, means[joined(cells.severity_rows)] ** 2)
        return np.array([compound_means(cells, means), compound_means(cells, row_variances(cells)) + between])

    def _plans(self, matrix: np.ndarray) -> list[Plan]:
        degrees, size = self.dependence.degrees_of_freedom, len(self.members)
        divisor = None if degrees is None else draws.divisor_of(float(degrees))
        # A rare state is often a bad one, and so gets more than its share.
        shares = np.sqrt(self.chances) / np.sqrt(self.chances).sum()
        counts = 2 ** np.round(np.log2(np.maximum(shares * self.draws / (REPLICATES * CHUNK), 1))).astype(int)
        order, skipped = np.argsort(-counts, kind="stable"), np.zeros(len(counts), int)
        skipped[order] = counts[order].cumsum() - counts[order]
        tables = (self._tables().quantiles[own] for own in self.places)
        padded = max(1 << (size - 1).bit_length(), _FEWEST_PADDED)
        return [
            Plan(
                draws.proposal_of(matrix, table, divisor, padded),
                table[:, 0].sum(),
                size,
                self.seed,
                *map(int, own),
            )
            for table, *own in zip(tables, skipped, counts, strict=True)
        ]

    def _drawn(self, matrix: np.ndarray) -> list[Sample]:
        pairs = zip(self._plans(matrix), self._exact_moments()[0][self.places], strict=True)
        return [sample_of(plan, means) for plan, means in pairs]

    def _fine(self) -> Self:
        return self._sharing_memory(crude=False)

    def _samples(self) -> list[Sample]:
        return self._once("samples", lambda: self._fine()._drawn(self.matrix()))

    def _cruder_samples(self) -> list[Sample]:
        """The first replicate once more, with the cruder quantiles."""

        def again(sample: Sample, own: np.ndarray) -> Sample:
            proposal = sample.plan.proposal
            table = proposal.quantiles.copy()
            table[: len(own)] = self._tables().quantiles[own]
            plan = sample.plan._replace(proposal=proposal._replace(quantiles=table))
            return sample_of(plan, np.zeros(len(own)), 1)

        return self._once("cruder samples", lambda: list(map(again, self._samples(), self.places)))

    def _masses(self, view: View, again: bool = False) -> list[np.ndarray]:
        samples = self._cruder_samples() if again else self._samples()
        if is_rehearsing():
            return [np.zeros((len(sample.sums), 2 * (len(view.s) - 1))) for sample in samples]
        return self._once(
            ("masses", again, len(view.s), float(view.step)), lambda: [s.masses(view) for s in samples]
        )

    def _averaged(self, by_replicate: Any) -> Any:
        return by_replicate[: REPLICATES // 2 if self.halved else None].mean(axis=0)

    def replicates(self, view: View) -> tuple[Any, Any]:
        pairs = zip(self._samples(), self._masses(view), strict=True)
        means = self._once("means", lambda: np.array([sample.means() for sample in self._samples()]).T)
        return np.stack([sample.transform(masses, view) for sample, masses in pairs], axis=1), means

    def transform(self, view: View) -> Any:
        if view.on_grid is not None:
            zeros = self._once(
                "zeros",
                lambda: np.array([(s.weights * (s.sums == 0)).sum(axis=1) for s in self._samples()]).T,
            )
            return self._averaged(zeros)[:, None] * np.ones(len(view.s), complex)
        found = self.replicates(view)[0]
        if not self.crude:
            return self._averaged(found)
        again = [
            s.transform(own[0], view)
            for s, own in zip(self._samples(), self._masses(view, True), strict=True)
        ]
        return self._averaged(found) + np.array(again) - found[0]

    def means(self, view: View) -> tuple[Any, Any]:
        none = np.zeros(len(self.places))
        if view.step is None:
            return self._exact_moments()[0][self.places].sum(axis=1), none
        found = self.replicates(view)[1]
        change = np.array([s.means()[0] for s in self._cruder_samples()]) - found[0] if self.crude else 0
        return self._averaged(found) + change + self._tables().excesses[self.places].sum(axis=1), none

    def variances(self) -> Any:
        """The covariances are sampled. The cruder figure takes them from half of the sample."""
        apart = self._exact_moments()[1][self.places].sum(axis=1)
        if not np.isfinite(apart).any():
            return apart
        covariances = np.array([sample.covariances for sample in self._samples()]).T
        return np.maximum(apart + (self.half() if self.crude else self)._averaged(covariances), 0)

    def unbounded(self) -> Any:
        return ~np.isfinite(self._exact_moments().T[self.places]).all(axis=0)

    def member_parts(self, view: View, order: int) -> tuple[MemberParts, MemberParts | None]:
        means, variances = np.nan_to_num(self._exact_moments(), posinf=0)
        priors = np.array([means, variances + means**2])
        found = np.zeros((2, len(self.members), len(self.places), len(view.s)), complex)
        if view.on_grid is None and view.step is None:
            found += priors[:, self.places.T, None]
        elif view.on_grid is None:
            bands = self._once("bands", lambda: [sample.bands() for sample in self._samples()])
            beyond = self._beyond_tables(priors)
            for state, (sample, masses) in enumerate(zip(self._samples(), self._masses(view), strict=True)):
                weights, moments = (part[: 2 - self.halved].mean(axis=0) for part in bands[state])
                wholes = (priors - beyond)[:, self.places[state]]
                found[:, :, state] = _members_parts(
                    sample, self._averaged(masses), view, weights, moments, wholes
                )
        if order < 2:
            return MemberParts(found[0], None), None
        return MemberParts(found[0], found[1]), MemberParts(0 * found[0], 0 * found[0])

    def _beyond_tables(self, priors: np.ndarray) -> np.ndarray:
        """By compound, the parts of its mean and of its mean square that lie above the cap of its table."""
        tables, weights = self._tables(), np.exp(-(draws.SCORES**2) / 2)
        squares = np.maximum(priors[1] - tables.quantiles**2 @ weights / weights.sum(), 0)
        return np.array([tables.excesses, squares * (tables.excesses > 1e-6 * abs(priors[0]))]) * (
            priors[0] != 0
        )

    def count_probabilities(self, view: View, weights: Any, counts: Any) -> Any:
        return np.zeros(counts.shape)

    def pull_back(self, view: View, slopes: BlockSlopes) -> Self:
        by_mean = np.bincount(self.places.ravel(), slopes.mean.repeat(len(self.members)), len(self.compounds))
        gradient, dependence = (
            through_means(self.cells, by_mean),
            jax.tree.map(np.zeros_like, self.dependence),
        )
        if slopes.logs is None or is_rehearsing():
            return self._replaced(cells=gradient, dependence=dependence)
        return in_earnest(lambda: self._pulled_back(view, slopes, gradient, by_mean))

    def _pulled_back(self, view: View, slopes: BlockSlopes, gradient: Any, by_mean: Any) -> Self:
        ladder, tables, matrix = self._marginals(), self._tables(), self.matrix()
        by_quantile, by_mixing, by_degrees = self._through_samples(self._samples(), view, slopes)
        if (least := np.linalg.eigvalsh(matrix)[0]) < _LEAST_EIGENVALUE / 2:
            matrix += (_LEAST_EIGENVALUE - least) / (1 - least) * (np.eye(len(matrix)) - matrix)
            other, by_mixing, _ = self._through_samples(self._drawn(matrix), view, slopes)
            # That sample has more or less of its weight at the figure. A shift of all losses shows how much.
            by_mixing *= by_quantile.sum() / other.sum() if by_quantile.sum() * other.sum() > 0 else 1
        by_top = np.zeros_like(ladder.rungs[0].logs), np.zeros_like(ladder.rungs[0].moved)
        by_marginals = tables_pull_back(ladder, tables, by_quantile, by_mean)
        gradient = added(
            [gradient, ladder.pull_back(self.cells, by_marginals, by_top, np.zeros(self.cells.rows))]
        )
        # Mixing the scores by 1 + B changes the matrix M by B M + M B'.
        spreads, axes = np.linalg.eigh(matrix)
        by_entry = axes @ (axes.T @ (by_mixing + by_mixing.T) @ axes / (spreads + spreads[:, None])) @ axes.T
        by_pair = by_entry[np.triu_indices(len(matrix), 1)]
        found = Dependence(by_pair.sum(), None, by_pair, by_degrees)
        given = (None if own is None else slope for own, slope in zip(self.dependence, found, strict=True))
        return self._replaced(cells=gradient, dependence=Dependence(*given))

    def _through_samples(
        self, samples: list[Sample], view: View, slopes: BlockSlopes
    ) -> tuple[Any, Any, Any]:
        size, by_quantile = len(self.members), np.zeros_like(self._tables().quantiles)
        by_mixing, by_degrees = np.zeros((size, size)), np.float64(0)
        for sample, own, *slope in zip(samples, self.places, slopes.logs, slopes.mean, strict=True):
            found = sample.pull_back(view, *slope)
            by_quantile[own] += found[0][:size]
            by_mixing, by_degrees = by_mixing + found[1][:size, :size], by_degrees + found[2]
        return by_quantile, by_mixing, by_degrees


def _members_parts(sample: Sample, masses: Any, view: View, weights: Any, moments: Any, wholes: Any) -> Any:
    """By order, member and column: the transform of a member's moment, which has the `wholes` in the tables.

    At each node, the moment is interpolated between the bands' means. Whatever the nodes and the draws beyond
    them then miss of the whole is put at the origin, so that no tail is found by subtracting noise.
    """
    is_used, end = weights > 0, int(LOSS_RANGE * len(masses)) - 2
    means = (moments[is_used] / weights[is_used, None, None]).reshape(is_used.sum(), -1)
    centres = means[:, : moments.shape[-1]].sum(axis=1)
    amounts = sample.origin(view) + view.step * np.arange(len(masses))
    parts = np.array([np.interp(amounts, centres, column) for column in means.T]) * masses
    parts[:, end:] = 0
    above = np.append(0, weights[::-1].cumsum()) / weights.sum()
    tails = np.pad(moments[::-1].cumsum(axis=0).reshape(len(weights), -1), ((1, 0), (0, 0))) / weights.sum()
    beyond = np.array([np.interp(masses[end:].sum(), above, column) for column in tails.T])
    missed = wholes.ravel() - beyond - parts.sum(axis=1)
    found = sample.transform(parts, view) + missed[:, None] * np.exp(
        -view.s * (sample.origin(view) + view.step)
    )
    return found.reshape(2, -1, len(view.s))
