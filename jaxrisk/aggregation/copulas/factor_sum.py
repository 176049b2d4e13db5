"""The sum over the nodes of a copula's factor, and its derivatives.

At each node the cells are independent given the causes, so the causes are summed out as usual. A few nodes
are taken at a time, as further columns of the transform.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.copulas.factor_rule import Nodes, Rule
from jaxrisk.aggregation.network.elimination import Scope
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.numerics import logspace
from jaxrisk.numerics.programs import is_rehearsing
from jaxrisk.numerics.stages import Array, by_segment, library, taken

_ENTRIES, _FEWEST, _MOST = 2**21, 16, 128  # Of an array for some nodes; and the nodes that it may hold.
_FEW_SCORES = 192


class Parts(NamedTuple):
    """By column: the transform, its derivative in the basis, and its parts from each compound and probe.

    The rest are a figure's slopes in the network's tables and in the fields of the rule, if they were wanted.
    """

    whole: Array
    by_basis: Array
    compounds: Array
    probes: dict[Scope, Array]
    by_tables: Any = None
    by_rule: Any = None


class FactorSum(NamedTuple):
    """The `basis` of these `compounds` of `cells`, and the log transforms of all `others`."""

    cells: Network
    compounds: Array
    belongs: Array
    rule: Rule
    basis: Array
    others: Array

    def transform(self) -> Array:
        """That of the total."""

        is_narrow = library(self) is np and self.rule.scores > _FEW_SCORES
        sums = np.ascontiguousarray(np.roll(self.basis, 1, axis=1)) if is_narrow else None
        sums = None if sums is None else sums.cumsum(axis=1, out=sums)

        def of(nodes: Nodes) -> Array:
            survival = self._survival(nodes)
            given = self._given(survival) if sums is None else _by_parts(survival, sums)
            logs = self._by_entry().contract(self._entry_logs(given))
            return self.rule.weights(nodes) @ library(logs).exp(logs).reshape(len(nodes.factors), -1)

        return self.summed(of)

    def parts(self, scopes: tuple[Scope, ...] = (), slopes: Array | None = None) -> Parts:
        """With a figure's `slopes` in the transform, every part is multiplied by them."""
        xp, network = library(self), self._by_entry()

        def of(nodes: Nodes) -> Parts:
            shape, weights = (len(nodes.factors), self.basis.shape[-1]), self.rule.weights(nodes)[:, None]
            given = self._given(survival := self._survival(nodes))
            logs = self._entry_logs(given)
            values = xp.exp(network.contract(logs)).reshape(shape) * (1 if slopes is None else slopes)
            found = network.sweep(logs, scopes, (weights * values).ravel())
            by_entry = found.logs.reshape(-1, *shape)
            by_given = logspace.guarded_ratio(by_entry[self.cells.entries[self.compounds]], given)
            parts = Parts(
                (weights * values).sum(axis=0),
                _product(survival.swapaxes(1, 2), by_given),
                by_entry.sum(axis=1)[self.cells.entries],
                {
                    scope: part.reshape(*part.shape[:-1], *shape).sum(axis=-2)
                    for scope, part in found.probes.items()
                },
            )
            if slopes is None:
                return parts
            by_survival = by_given.conj().view(float) @ self.basis.view(float).swapaxes(1, 2)
            loadings = len(self.rule.loadings)
            by_survival = by_segment("sum", by_survival, self.belongs % loadings, loadings)
            by_share = np.bincount(
                nodes.divisors, nodes.weights * values.real.sum(axis=1), len(self.rule.shares)
            )
            by_rule = *self.rule.survival_pull_back(nodes, by_survival), by_share
            return parts._replace(by_tables=found.tables, by_rule=by_rule)

        return self.summed(of)

    def summed(self, of: Callable[[Nodes], Any]) -> Any:
        """The sum of a function of some nodes, over all nodes."""
        columns, nodes = self.basis.shape[-1], self.rule.nodes
        size = max(_ENTRIES // (columns * len(self.compounds)), _FEWEST)
        size = max(min(size, _MOST * 512 // min(columns, 512), 4 * _ENTRIES // (columns * self._widest())), 1)
        count = -(-len(nodes.factors) // size)
        if library(self) is np:
            found = of(taken(nodes, slice(size := -(-len(nodes.factors) // count))))
            for first in range(size, 0 if is_rehearsing() else len(nodes.factors), size):
                found = jax.tree.map(np.add, found, of(taken(nodes, slice(first, first + size))))
            return found
        padding = -len(nodes.factors) % count
        nodes = jax.tree.map(lambda field: jnp.pad(field, (0, padding)).reshape(count, -1), nodes)
        return jax.tree.map(lambda part: part.sum(axis=0), jax.lax.map(jax.checkpoint(of), nodes))

    def _widest(self) -> int:
        return max(self.cells.plan().widest[0], 1)

    def _survival(self, nodes: Nodes) -> Array:
        survival = self.rule.survival(nodes)
        return survival if len(survival) == 1 else survival[self.belongs]

    def _given(self, survival: Array) -> Array:
        """By compound, node and column, the transform given the factor."""
        return _product(survival, self.basis)

    def _by_entry(self) -> Network:
        """The network with one compound for each entry of its factors."""
        count = 1 + sum(map(self.cells.plan().size, self.cells.cell_scopes))
        return self.cells._remembered("by entry", lambda: self.cells._replaced(entries=np.arange(count)))

    def _entry_logs(self, given: Array) -> Array:
        count, entries = len(self._by_entry().entries), self.cells.entries[self.compounds]
        if library(given) is np:  # A product is many times quicker than a sum of logs.
            products = np.ones((count, *given.shape[1:]), complex)
            for entry, own in zip(entries, given, strict=True):
                products[entry] *= own
            logs = _log(products)
        else:
            logs = by_segment("sum", logspace.log(given), entries, count)
        return (logs + by_segment("sum", self.others, self.cells.entries, count)[:, None]).reshape(count, -1)


def _by_parts(survival: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """`_given` from the basis's running sums. Under high loadings, S falls at only a few of the scores."""
    falls = -np.diff(np.roll(survival, 1, axis=-1), append=0)
    used = np.flatnonzero(abs(falls).max(axis=(0, 1)) > 1e-17)
    band = slice(used[0], used[-1] + 1)
    return (falls[..., band] @ sums.view(float)[:, band]).view(complex)


def _log(z: np.ndarray) -> np.ndarray:
    """NumPy's own complex log is several times slower."""
    return logspace.log(abs(z)) + 1j * np.angle(z)


def _product(real: Array, other: Array) -> Array:
    """The matrix products of real matrices with complex ones."""
    if library(real, other) is np:
        return (real @ np.ascontiguousarray(other).view(float)).view(complex)
    return jax.lax.complex(real @ other.real, real @ other.imag)
