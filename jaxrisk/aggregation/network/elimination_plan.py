"""The plan by which a network's causes are summed out: which are dropped, and which need the grid.

A cause that is no ancestor of a cell, of evidence or of a question is *barren*: its table sums to 1, and
it is dropped. Causes that no cell depends on directly fall into connected groups. A group that is dear to
sum at every s is summed once, into a table over its *boundary*, the other causes that it touches.
"""

import functools
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.network import elimination
from jaxrisk.aggregation.network.circuit import Circuit
from jaxrisk.aggregation.network.elimination import Scope, elimination_order, widened
from jaxrisk.aggregation.network.presummation import Presummation
from jaxrisk.numerics.pytree import runs_now
from jaxrisk.numerics.stages import Array, joined, library

# A group is summed off the grid if on the grid it would take this many times the entries of its boundary's
# table, and this many more. A smaller saving is lost in the noise.
_SAVING, _LEAST_SAVING = 4, 64
# Under `jit`, a step of the program for each cause runs several times as fast as the loop of a circuit, but
# takes longer to compile. On one column speed does not matter, unless the circuit is very large.
_MOST_UNROLLED, _MOST_UNROLLED_ON_ONE_COLUMN, _MOST_LOOPED_ENTRIES = 16, 4, 256
# A network with a wider table may be about to be refused, so its circuit is not built just to be measured.
_MOST_COUNTED = 2**18


class Backward(NamedTuple):
    """The log of a sum, and its derivatives: by column in `logs` and `probes`, and summed in `tables`."""

    log_sum: Array
    logs: Array
    probes: dict[Scope, Array]
    tables: np.ndarray | None


class EliminationPlan:
    """How to sum, over all states, the product of the causes' tables and of some factors given as logs.

    Args:
        tables: The scope of each cause's table.
        logs: The scopes of the other factors, which depend on s.
        sizes: The number of states of each cause.
        probes: Scopes whose joint parts of the sum are wanted.
        observed: The causes that are given, whose tables do not sum to 1.
        kept: Further causes that must stay on the grid.
    """

    def __init__(
        self,
        tables: tuple[Scope, ...],
        logs: tuple[Scope, ...],
        sizes: tuple[int, ...],
        probes: tuple[Scope, ...] = (),
        observed: Scope = (),
        kept: Scope = (),
    ) -> None:
        self._families, self._sizes, self._rescales = tables, sizes, bool(observed)
        direct = {*kept, *(cause for scope in logs for cause in scope)}
        relevant = self._ancestors([*direct, *observed, *(cause for scope in probes for cause in scope)])
        self._tables = tables = tuple(map(self._free, tables))
        logs = tuple(map(self._free, logs))
        self._groups = self._dear_groups(relevant, direct, logs)
        on_grid = relevant.difference(*self._groups)
        self._needed = self._ancestors([*on_grid, *observed])
        self.presummation = Presummation(tables, sizes, self._rescales)
        loose = [cause for cause in sorted(on_grid) if on_grid.issuperset(tables[cause])]
        for group in self._groups:
            if own := self._tables_of(group, self._needed):
                loose.append(self.presummation.sum_out(own, group))
        self._conditionals = {scope: self._conditional(self._free(scope)) for scope in probes}
        wanted = [*logs, *(found[2] for found in self._conditionals.values())]
        self.log_scopes = (*logs, *(scope for scope in dict.fromkeys(wanted) if scope not in logs))

        scopes = self.presummation.scopes
        self.order = elimination_order(tuple(scopes[table] for table in loose) + self.log_scopes, sizes)
        turns = {cause: turn for turn, (cause, _) in enumerate(self.order)}
        buckets: dict[int, list[int]] = {}
        for table in loose:
            buckets.setdefault(min((turns[cause] for cause in scopes[table]), default=-1), []).append(table)
        self._reduced = [self.presummation.product(bucket) for bucket in buckets.values()]
        self._reduced_scopes = tuple(scopes[table] for table in self._reduced)

    def size(self, scope: Iterable[int]) -> int:
        """The number of joint states of some causes."""
        return math.prod(self._sizes[cause] for cause in scope)

    def _free(self, scope: Scope) -> Scope:
        """A cause with one state, such as one that is given or set, needs no axis and joins no others."""
        return tuple(cause for cause in scope if self._sizes[cause] > 1)

    def _ancestors(self, causes: Iterable[int]) -> set[int]:
        found, waiting = set(), list(causes)
        while waiting:
            if (cause := waiting.pop()) not in found:
                found.add(cause)
                waiting += self._families[cause]
        return found

    def _tables_of(self, group: Collection[int], causes: Iterable[int]) -> list[int]:
        """The tables of those of the causes that touch a group."""
        return [cause for cause in sorted(causes) if any(other in group for other in self._tables[cause])]

    def _dear_groups(self, relevant: set[int], direct: set[int], logs: tuple[Scope, ...]) -> list[set[int]]:
        scopes = tuple(self._tables[cause] for cause in sorted(relevant))
        groups: list[set[int]] = []
        for scope in scopes:
            if own := set(scope) - direct:
                touched = [group for group in groups if group & own]
                groups = [group for group in groups if not group & own] + [own.union(*touched)]
        cliques = dict(elimination_order(scopes + logs, self._sizes)) if groups else {}

        def is_dear(group: set[int]) -> bool:
            boundary = {c for table in self._tables_of(group, relevant) for c in self._tables[table]} - group
            cost = sum(self.size(cliques[cause]) for cause in group)
            return cost > _SAVING * self.size(boundary) + _LEAST_SAVING

        return list(filter(is_dear, groups))

    def _conditional(self, scope: Scope) -> tuple[Presummation | None, int, Scope]:
        """For a probe: the steps to its joint table with causes on the grid, that table, and those causes."""
        hidden = set().union(*(group for group in self._groups if group.intersection(scope)))
        if not hidden:
            return None, 0, scope
        steps = Presummation(self._tables, self._sizes, self._rescales)
        own = self._tables_of(hidden, self._needed | self._ancestors(scope))
        table = steps.sum_out(own, hidden - set(scope))
        return steps, table, tuple(sorted({*scope, *steps.scopes[table]} - hidden))

    @functools.cached_property
    def widest(self) -> tuple[int, Scope]:
        """The most entries that a table on the grid has in one column, and its causes."""
        entries, scope = max(((self.size(scope), scope) for _, scope in self.order), default=(1, ()))
        if len(self.order) <= _MOST_UNROLLED or entries > _MOST_COUNTED:
            return entries, scope
        return max(entries, self._circuit.rows), scope

    @functools.cached_property
    def widest_off_grid(self) -> tuple[int, Scope]:
        """The same of the tables off the grid."""
        all_steps = [self.presummation, *(found[0] for found in self._conditionals.values() if found[0])]
        return max(
            ((self.size(s.joint), s.joint) for steps in all_steps for s in steps.steps), default=(1, ())
        )

    @functools.cached_property
    def _circuit(self) -> Circuit:
        return Circuit(self._reduced_scopes, self.log_scopes, self.order, self._sizes)

    def reduce(self, tables: Sequence[Array]) -> Array:
        """The entries of the tables that are left for the grid, end to end."""
        found = self.presummation.run(tables)[0]
        return joined([found[table].ravel() for table in self._reduced] or [np.zeros(0)])

    def pull_back(self, tables: Sequence[Array], slopes: np.ndarray) -> list[np.ndarray]:
        """The derivatives in the causes' tables, from those in the result of `reduce`."""
        parts = self._split(slopes, self._reduced_scopes)
        found = self.presummation.pull_back(tables, dict(zip(self._reduced, parts, strict=True)))
        return [np.reshape(slope, table.shape) for slope, table in zip(found, tables, strict=True)]

    def _split(self, entries: Any, scopes: Sequence[Scope]) -> list[Any]:
        starts = np.cumsum([0, *map(self.size, scopes)])
        return [
            entries[start:end].reshape([self._sizes[cause] for cause in scope] + list(entries.shape[1:]))
            for scope, start, end in zip(scopes, starts[:-1], starts[1:], strict=True)
        ]

    def _with_probes(self, logs: Array) -> Array:
        more = sum(map(self.size, self.log_scopes)) - len(logs)
        return joined([logs, np.zeros((more, logs.shape[1]))]) if more else logs

    def log_sum(self, reduced: Array, logs: Array, floor: Array | None = None) -> Array:
        """The log of the sum in each column. `logs` has the entries of the factors, end to end, by row."""
        logs = self._with_probes(logs)
        if not self._reduced:
            return np.zeros(logs.shape[1])
        if runs_now((reduced, logs, floor)):
            return self._circuit.run(reduced, logs, floor)
        causes, small = len(self.order), self.widest[0] <= _MOST_LOOPED_ENTRIES
        if causes > _MOST_UNROLLED or (
            logs.shape[1] == 1 and small and causes > _MOST_UNROLLED_ON_ONE_COLUMN
        ):
            return self._circuit.scan(reduced, logs, floor)
        tables, others = elimination.from_probabilities((), reduced, floor), elimination.from_logs((), logs)
        factors = elimination.parted(tables, self._reduced_scopes, self._sizes)
        factors += elimination.parted(others, self.log_scopes, self._sizes) if len(logs) else []
        return elimination.variable_elimination(factors, self.order) + jnp.zeros(logs.shape[1])

    def backward(
        self, reduced: Array, logs: Array, weights: Any = 1.0, tables: Sequence[Array] = ()
    ) -> Backward:
        """The outward pass, for the sum over columns of `weights` times `log_sum`.

        The derivative in a log factor is the share of the sum that comes from each state of its scope.
        Probes need the causes' own `tables`. The result's `tables` is None under a JAX transformation.
        """
        whole, by_table = self._with_probes(logs), None
        if not self._reduced:
            return Backward(np.zeros(logs.shape[1]), logs, {}, np.zeros(0))
        if runs_now((reduced, logs, weights)):
            log_sum, slopes, by_table = self._circuit.run_backward(reduced, whole, weights)
        else:
            log_sum, pull_back = jax.vjp(lambda logs: self.log_sum(reduced, logs), jnp.asarray(whole))
            (slopes,) = pull_back(weights * jnp.ones_like(log_sum))
        parts = dict(zip(self.log_scopes, self._split(slopes, self.log_scopes), strict=True))
        probes = {
            scope: self._probe(scope, parts, tables).reshape(*(self._sizes[cause] for cause in scope), -1)
            for scope in self._conditionals
        }
        return Backward(log_sum, slopes[: len(logs)], probes, by_table)

    def _probe(self, scope: Scope, parts: dict[Scope, Array], tables: Sequence[Array]) -> Array:
        """Given its boundary, a cause off the grid is independent of the total."""
        (steps, number, seen), scope = self._conditionals[scope], self._free(scope)
        if steps is None:
            return parts[scope]
        xp, both = library(tables, parts[seen]), tuple(sorted({*scope, *seen}))
        joint = widened(steps.run(tables)[0][number], steps.scopes[number], both)
        sums = joint.sum(tuple(axis for axis, cause in enumerate(both) if cause not in seen), keepdims=True)
        given = xp.broadcast_to(joint / xp.where(sums > 0, sums, 1), [self._sizes[cause] for cause in both])
        ours, theirs = ([*map(both.index, causes), len(both)] for causes in (scope, seen))
        return xp.einsum(given, range(len(both)), parts[seen], theirs, ours, optimize=True)


elimination_plan = functools.lru_cache(maxsize=64)(EliminationPlan)
