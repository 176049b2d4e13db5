"""The gradient of a cover's block without compiling for it: each term of its expansion, run backward."""

from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation.blocks import cover_rule
from jaxrisk.aggregation.blocks.cover_columns import (
    ATOMS,
    DISPLACEMENTS,
    SERIES,
    SIZE_ROLES,
    Expansion,
    Source,
    Term,
    finite,
)
from jaxrisk.aggregation.blocks.cover_rule import FLAT, Terms, mirrored, unmirrored
from jaxrisk.aggregation.blocks.joint_transform import by_compound, compounds_pull_back, joint
from jaxrisk.aggregation.fourier.severity_gradient import Arguments, Slopes, severity_slopes
from jaxrisk.aggregation.network.block import BlockSlopes, View
from jaxrisk.aggregation.network.moments import row_means
from jaxrisk.distributions.covered import Role
from jaxrisk.numerics.programs import is_rehearsing
from jaxrisk.numerics.stages import by_segment, joined


class _Gradient:
    """The slopes in a `CoverBlock`'s frequencies, severities and terms, as they are gathered."""

    def __init__(self, block: Any) -> None:
        self.block, self.cells = block, block.cells
        self.parts = {
            name: jax.tree.map(np.zeros_like, part)
            for name, part in (
                ("frequencies", block.cells.frequencies),
                ("severities", block.cells.severities),
            )
        }
        self.terms = Terms(*(np.zeros(np.shape(part)) for part in block.terms()))

    def add(self, name: str, slopes: Any) -> None:
        self.parts[name] = jax.tree.map(_sum_of_floats, self.parts[name], slopes)

    def add_severities(self, role: Role, source: Source, by_log: Any, by_moved: Any = None) -> None:
        """From the slopes in the log transforms of a source, and in their derivative in the movement."""
        if not (np.any(by_log) or np.any(by_moved) or is_rehearsing()):
            return
        network, none = self.block.in_role(role), np.zeros(self.cells.rows)
        slopes = (
            Slopes(none, by_log) if source.on_grid is None else Slopes(none, None, by_log, by_moved, none)
        )
        self.add(
            "severities", severity_slopes(network, slopes, Arguments(source.t, source.step, source.on_grid))
        )

    def of_means(self, expansion: Expansion, by_state: np.ndarray) -> None:
        """From the slopes in the block's means."""
        block, rows, last = self.block, joined(self.cells.severity_rows), expansion.rule.last
        self.of_terms(expansion, by_state[:, None], order=1)
        own, layers = (finite(row_means(block.in_role(role))) for role in (Role.OUTSIDE, Role.LAYER))
        slope, by_sum = expansion.terms.slopes[last], by_compound(block.places, by_state, len(rows))
        by_count = (by_sum * (own + slope * layers)[rows])[:, None, None]
        self.add("frequencies", compounds_pull_back(self.cells, np.zeros((len(own), 1, 1)), by_count, 1)[0])
        by_mean = by_segment("sum", by_sum * block.counts(), rows, len(own))
        self.terms.slopes[last] += by_mean @ layers
        for role, rate in ((Role.OUTSIDE, 1.0), (Role.LAYER, slope * (slope > FLAT))):
            self.add("severities", severity_slopes(block.in_role(role), Slopes(rate * by_mean), None))

    def of_terms(self, expansion: Expansion, slopes: np.ndarray, order: int = 0) -> None:
        """From the slopes in the expansion's sum. At order 1 that is the windows' part of the mean."""
        by_size = np.zeros((3, self.cells.rows, len(expansion.view.s)), complex)
        by_layer: dict[tuple[int, int], Any] = {}
        by_weight: dict[int, Any] = {}
        for term in expansion:
            if order and term.opened is None:
                continue
            weights, sizes, layers, tops = self._backward(term, slopes[:, term.at], order)
            if term.opened is None:
                self._of_asymptote(expansion, term, weights, layers, tops)
            else:
                key = id(term.opened), term.kind
                by_layer[key] = by_layer.get(key, 0) + layers.sum(axis=1)
                self._of_window(expansion, term, by_weight, weights, tops, order)
            if term.kind != DISPLACEMENTS:
                by_size[..., term.at] += sizes
        for opened in expansion.windows:
            if opened.series is not None:
                own = unmirrored(by_layer[id(opened), SERIES])
                padding = (0, 0), (0, len(opened.series.t) - own.shape[1])
                self.add_severities(Role.LAYER, opened.series, np.pad(own, padding))
            atoms = (unmirrored(by_layer[id(opened), kind]) for kind in (ATOMS, DISPLACEMENTS))
            self.add_severities(Role.LAYER, opened.atoms, *atoms)
        view, (below, level, rest) = expansion.view, by_size
        for role, logs, own in zip(SIZE_ROLES, expansion.size_logs, (below - rest, level, rest), strict=True):
            if view.step is not None:
                own = own * np.exp(logs[0])
                self.add_severities(
                    role, Source(view.s, view.step, logs, view.on_grid), own, view.movement * own
                )

    def _backward(self, term: Term, slopes: np.ndarray, order: int) -> tuple[np.ndarray, ...]:
        """The slopes in a term's weights and sizes, and in the logs of its layers and tops."""
        columns, places = term.columns, self.block.places
        values = joint(self.cells, places, columns, less=bool(order))
        by_log = slopes[..., None] * term.weights[order] * (values + order)
        by_log = by_compound(places, by_log, len(self.cells.owners))
        frequencies, by_u = compounds_pull_back(self.cells, columns.excess(), by_log)
        if term.kind != DISPLACEMENTS:
            self.add("frequencies", frequencies)
        (_, level, rest), layers, tops = columns.sizes[0], columns.layers[0], columns.tops[0]
        return (
            np.einsum("qs,qsj->sj", slopes, values),
            np.stack([by_u.sum(axis=2), (by_u * layers).sum(axis=2), (by_u * tops).sum(axis=2)]),
            by_u * level[..., None] * (1 + layers),
            np.einsum("rsj,rs->sj", by_u, rest) * tops,
        )

    def _of_window(
        self, expansion: Expansion, term: Term, by_weight: dict[int, Any], weights: Any, tops: Any, order: int
    ) -> None:
        """A chunk's terms come in the order of their kinds, so the last has all slopes of its weights."""
        opened = term.opened
        assert opened is not None
        if term.kind == SERIES:
            assert opened.series is not None
            self.terms.limit[()] -= (
                tops.sum(axis=0) @ mirrored(opened.series.t[: opened.sizes[0] // 2 + 1])
            ).real
        if term.kind != DISPLACEMENTS:
            by_weight[term.kind] = weights
            return
        self.terms.limit[()] += tops.sum().real
        s = next(s for at, s in expansion.chunks() if at == term.at)
        slopes = np.zeros((len(s), opened.sizes[0]), complex), np.zeros((len(s), opened.sizes[1]), complex)
        for kind in list(by_weight):
            slopes[kind][: len(weights)] = by_weight.pop(kind)
        rest = s, opened.window, opened.lattice, expansion.wanted
        found = cover_rule.weights_pull_back(order, opened.sizes, slopes, expansion.terms, *rest)
        for whole, part in zip(self.terms, found, strict=True):
            whole += part

    def _of_asymptote(self, expansion: Expansion, term: Term, weights: Any, layers: Any, tops: Any) -> None:
        last, rate, source = expansion.rule.last, expansion.rate, expansion.asymptote_source
        terms, layers, by_top = expansion.terms, layers[..., 0], -(tops[:, 0] @ rate).real
        self.terms.offsets[last] -= ((weights * term.weights[0])[:, 0] @ rate).real
        self.terms.slopes[last] += by_top * terms.limit - ((layers * source.logs[1]).sum(axis=0) @ rate).real
        self.terms.limit[()] += by_top * terms.slopes[last]
        if source.step is not None:
            self.add_severities(
                Role.LAYER, source, layers, layers * terms.slopes[last] * expansion.view.movement
            )


def _sum_of_floats(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The tables of a mixture's structure are whole numbers, which have no slopes."""
    return ours + theirs if ours.dtype.kind == "f" else theirs


def cover_pull_back(block: Any, view: View, slopes: BlockSlopes) -> tuple[Any, Any, Terms]:
    """The slopes in the frequencies, the severities and the terms, from those in the block's transforms."""
    gradient = _Gradient(block)
    if slopes.mean.any():
        gradient.of_means(block.mean_expansion(view, for_slopes=True), slopes.mean)
    if slopes.logs is not None:
        gradient.of_terms(Expansion(block, view._replace(on_grid=None), for_slopes=True), slopes.logs)
    if slopes.atoms is not None and slopes.moved is not None and block.has_atoms(view.on_grid):
        # The derivatives are linear in the movement, so the one in it is the difference between 1 and 0.
        for movement, own in ((0.0, slopes.atoms - slopes.moved), (1.0, slopes.moved)):
            gradient.of_terms(Expansion(block, view._replace(movement=movement), for_slopes=True), own)
    return gradient.parts["frequencies"], gradient.parts["severities"], gradient.terms
