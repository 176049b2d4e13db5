"""What the two kinds of copula share: the members' marginals, and where their sum lies."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from jaxrisk.aggregation.copulas.marginals import HANDOVER, RATIO, Ladder, compound_means, rung_of, view_of
from jaxrisk.aggregation.fourier.atoms import are_multiples, atoms_of, common_span
from jaxrisk.aggregation.fourier.chernoff_bounds import LOG_NEGLIGIBLE, rough_size
from jaxrisk.aggregation.fourier.coarse_severity import coarse_severities
from jaxrisk.aggregation.network.block import Block, View
from jaxrisk.numerics import logspace
from jaxrisk.numerics.pytree import held_fixed, is_traced
from jaxrisk.numerics.stages import Array, by_segment, joined, library

_ARGUMENTS = 2.0 ** (np.arange(-14, 58) / 2)  # s, times a rough size of the sum
_UNIT = 14  # The place of 1 among them.
_RESOLUTION = 3e-10  # The share of a grid's length by which a marginal may misplace its mean.
_WIDEST = 1e8  # The longest ladder, over the rough size.


class Dependence(NamedTuple):
    """A copula's parameters as they were given. It has one of the first three."""

    correlation: Array | None
    loadings: Array | None
    pairs: Array | None
    degrees_of_freedom: Array | None


class Extent(NamedTuple):
    """By compound, an amount that it lies above and a rough sd; and two rough sizes of the sum."""

    origins: Array
    sds: Array
    size: Array  # One that is passed once in a thousand periods,
    farthest: Array  # and one that no compound passes once in a billion.


class CopulaBlock(Block):
    """The copula joins these `compounds` of the network `cells`, each of the member in `belongs`."""

    compounds: Array = None
    belongs: Array = None
    dependence: Any = None

    is_copula = True

    def probabilities(self) -> Array:
        """By compound of `cells`, the chance of its state."""
        raise NotImplementedError

    def mean_correlation(self) -> Array:
        """That of the pairs of members, roughly."""
        raise NotImplementedError

    def cruder(self) -> Self:
        crude = super().cruder()
        if self.cells.blocks or self.cells.check_tables is not None:
            vars(crude)["cells"] = self._kept("cruder cells", None, self.cells.cruder)
        return crude

    def _kept(self, name: Any, step: Any, compute: Callable[[], Any]) -> Any:
        """A result for a grid's step. A traced block lasts for one trace, so it may keep traced ones."""
        if library(self, step) is np:
            return self._remembered((name, None if step is None else float(step)), compute)
        if not is_traced(self):
            return compute()
        memory, key = vars(self).setdefault("_memory", {}), (name, id(step))
        if key not in memory:
            memory[key] = step, compute()
        return memory[key][1]

    def cover_blocks(self) -> tuple[Any, ...]:
        return self.cells.blocks

    def member_atoms(self) -> Array:
        """The sizes of the atoms of the cells' losses."""
        atoms = atoms_of(held_fixed(self.cells))
        return np.zeros(1) if atoms is None else atoms

    def atom_sizes(self) -> Array:
        return self.member_atoms()

    def extent(self) -> Extent:
        """It comes from Chernoff's bound on coarse copies of the severities."""
        return self._kept("extent", None, held_fixed(self)._extent)

    def _extent(self) -> Extent:
        xp, cells, plain = library(self), self.cells, self.cells.unblocked()
        coarse, likely = coarse_severities(plain), self.probabilities() if plain is cells else 1.0
        own = compound_means(plain, np.ones(plain.rows)) * likely
        counts = by_segment("sum", own, joined(plain.severity_rows), plain.rows)
        size, farthest = (rough_size(coarse, counts, xp.asarray(tail))[1] for tail in (1e-3, 1e-9))
        s = _ARGUMENTS / size
        (logs,) = plain.compound_logs(coarse.log_transform(s))
        bounds = (LOG_NEGLIGIBLE - logs) / s
        origins = xp.where(xp.isnan(bounds), -np.inf, bounds).max(axis=1)
        origins = xp.where(coarse.lowest[joined(plain.severity_rows)] < 0, origins, xp.maximum(origins, 0))
        sds = xp.sqrt(abs(logs[:, _UNIT + 2] - 2 * logs[:, _UNIT])) * size
        farthest = 8 * xp.maximum(farthest, (40 * sds - logs[:, _UNIT] * size).max())
        if plain is not cells:  # Under aggregate terms the compounds are others, and a total may be near 0.
            count = len(cells.active)
            origins = xp.minimum(by_segment("min", origins, plain.owners, count), 0)[cells.owners]
            sds = by_segment("max", sds, plain.owners, count)[cells.owners]
        return Extent(origins, sds, size, xp.minimum(farthest, _WIDEST * size))

    def lowest(self) -> Array:
        """An amount that the sum lies above."""
        return by_segment("min", self.extent().origins, self.cells.owners, len(self.cells.active)).sum()

    def rise(self, level: Array) -> Array:
        """Roughly how far the copula lifts the sum's quantile at this level."""
        xp, fixed = library(self, level), held_fixed(self)
        degrees = fixed.dependence.degrees_of_freedom
        strength = xp.clip(fixed.mean_correlation() + (0 if degrees is None else 1 / degrees), 0, 1)
        spread = (self.extent().sds * fixed.probabilities())[self.compounds].sum()
        return xp.sqrt(-2 * strength * xp.log(xp.clip(1 - level, 1e-15, 1))) * spread

    def ladder(self, step: Array, points: int, tolerance: Any = None) -> Ladder:
        """The members' marginals, with a top rung of this step and size."""

        def build() -> Ladder:
            on_grid = are_multiples(self.member_atoms(), held_fixed(step))

            def rung_at(number: Any) -> Any:
                view = view_of(step / RATIO**number, points, on_grid)
                if library(self, step, number) is not np:
                    return rung_of(self.cells, view)
                name = "rung", points, bool(on_grid), self.crude and bool(self.cells.blocks)
                return self._kept(name, view.step, lambda: rung_of(self.cells, view))

            least = _RESOLUTION * points * step if tolerance is None else tolerance
            return Ladder(rung_at, self.compounds, self.extent().origins[self.compounds], least, self.crude)

        return self._kept(("ladder", points, self.crude), step, build)

    def wide_ladder(self, points: int = 1024, resolution: float = 1e-8) -> Ladder:
        """The marginals over all of their range. Its nodes hold their atoms if that leaves it long enough."""
        xp, extent = library(self), self.extent()
        step = (extent.farthest - xp.minimum(extent.origins.min(), 0)) / (HANDOVER * points)
        span = common_span(self.member_atoms())
        snaps = span >= step / 4
        step = xp.where(
            snaps, span / 2 ** xp.floor(xp.log2(xp.where(snaps & (span > step), span / step, 1))), step
        )
        return self.ladder(step, points, resolution * extent.size)

    def is_ever_exact(self, view: View) -> bool:
        """Whether the members are all at exact atoms often enough to matter; True if that is not known."""
        if library(self, view) is not np:
            return True
        shares = self.ladder(view.step, 2 * (len(view.s) - 1)).rungs[0].logs[self.compounds, -1].real
        least = by_segment(
            "max", np.maximum(shares, logspace.LOG_ZERO), self.belongs, len(self.members)
        ).min()
        return bool(least > np.log(1e-16))

    def parameters(self) -> Any:
        return self.cells.parameters(), self.dependence
