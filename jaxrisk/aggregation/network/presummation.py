"""Products and sums of the causes' tables. They do not depend on s, so they are done once, off the grid."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.aggregation.network.elimination import Scope, elimination_order, widened
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.numerics.stages import Array, library


class _Step(NamedTuple):
    """The product of one or two earlier tables over `joint`, summed over these of its axes."""

    factors: tuple[int, ...]
    joint: Scope
    summed: tuple[int, ...]


class Presummation:
    """Steps that each make a new table. Tables are known by number, and the causes' own come first.

    With `rescales`, each new table is divided by its largest entry, so that much evidence cannot underflow.
    """

    def __init__(self, scopes: Sequence[Scope], sizes: tuple[int, ...], rescales: bool) -> None:
        self.scopes, self._sizes, self._rescales = list(scopes), sizes, rescales
        self.steps: list[_Step] = []

    def product(self, tables: Sequence[int], without: Collection[int] = ()) -> int:
        """Add the steps for the product of these tables, summed over the causes `without`."""
        if len(tables) == 1 and not without:
            return tables[0]
        *others, last = sorted(tables, key=lambda table: len(self.scopes[table]))
        while len(others) > 1:
            others[:2] = [self.product(others[:2])]
        joint = tuple(sorted({cause for table in (*others, last) for cause in self.scopes[table]}))
        summed = tuple(axis for axis, cause in enumerate(joint) if cause in without)
        self.steps.append(_Step((*others, last), joint, summed))
        self.scopes.append(tuple(cause for cause in joint if cause not in without))
        return len(self.scopes) - 1

    def sum_out(self, tables: Sequence[int], causes: Collection[int]) -> int:
        """The same by variable elimination, one cause at a time."""
        pending, scopes = list(tables), tuple(self.scopes[table] for table in tables)
        kept = frozenset(cause for scope in scopes for cause in scope if cause not in causes)
        for cause, _ in elimination_order(scopes, self._sizes, kept):
            bucket = [table for table in pending if cause in self.scopes[table]]
            pending = [table for table in pending if table not in bucket] + [self.product(bucket, {cause})]
        return self.product(pending)

    def run(self, tables: Sequence[Array]) -> tuple[list[Array], list[Any]]:
        """All tables, without axes of length 1, and what each step divided its own by."""
        xp, found, divisors = library(tables), [table.squeeze() for table in tables], []
        for step in self.steps:
            first, *others = (widened(found[table], self.scopes[table], step.joint) for table in step.factors)
            table = (first * others[0] if others else first).sum(step.summed)
            largest = held_fixed(table).max() if self._rescales else 1.0
            divisors.append(xp.where(largest > 0, largest, 1.0) if self._rescales else 1.0)
            found.append(table / divisors[-1] if self._rescales else table)
        return found, divisors

    def pull_back(self, tables: Sequence[Array], slopes: dict[int, np.ndarray]) -> list[np.ndarray]:
        """The derivatives in the causes' tables, from those in some of all tables. It cannot be traced."""
        found, divisors = self.run(tables)
        totals = [slopes.get(number, np.zeros(np.shape(table))) for number, table in enumerate(found)]
        for number, step in reversed(list(enumerate(self.steps))):
            shape = [self._sizes[cause] for cause in step.joint]
            slope = np.expand_dims(totals[len(tables) + number] / divisors[number], step.summed)
            for table in step.factors:
                part = np.broadcast_to(slope, shape)
                for other in set(step.factors) - {table}:
                    part = part * widened(found[other], self.scopes[other], step.joint)
                absent = tuple(
                    axis for axis, cause in enumerate(step.joint) if cause not in self.scopes[table]
                )
                totals[table] = totals[table] + part.sum(absent)
        return totals[: len(tables)]
