"""Insurance and reinsurance contracts on the cells of a portfolio."""

import dataclasses
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxrisk.distributions.base import Parameter
from jaxrisk.distributions.covered import UNLIMITED
from jaxrisk.errors import InputError, suggest
from jaxrisk.model.names import dotted
from jaxrisk.numerics.constraints import NON_NEGATIVE, POSITIVE, PROBABILITY
from jaxrisk.numerics.pytree import Node, concrete, is_traced

_SLACK = 1e-12  # Shares and layers that were meant to meet may cross by round-off.


class Cover(Node):
    """A contract that pays a share of a layer of each loss in its cells, within terms on the period's sum.

        C        = sum over accepted losses X of  min(max(X - deductible, 0), limit)
        recovery = share * min(max(C - aggregate_deductible, 0), aggregate_limit)

    Attributes:
        cells: Their names; by default all cells.
        limit, aggregate_limit: By default there is none.
        reinstatements: In place of `aggregate_limit`, which is then limit * (1 + reinstatements).
        payment_probability: The chance that a loss is accepted at all, drawn for each loss; by default 1.
    """

    constraints: ClassVar = {
        "deductible": NON_NEGATIVE,
        "limit": POSITIVE,
        "aggregate_deductible": NON_NEGATIVE,
        "aggregate_limit": POSITIVE,
        "reinstatements": NON_NEGATIVE,
        "share": dataclasses.replace(PROBABILITY, wording="a share, from 0 to 1"),
        "payment_probability": PROBABILITY,
    }
    static_fields = ("cells",)

    cells: Sequence[str] | None = None
    _: dataclasses.KW_ONLY
    deductible: Parameter = 0.0
    limit: Parameter = None
    aggregate_deductible: Parameter = None
    aggregate_limit: Parameter = None
    reinstatements: Parameter = None
    share: Parameter = 1.0
    payment_probability: Parameter = None

    def __post_init__(self) -> None:
        super().__post_init__()
        held = vars(self)
        if self.cells is not None:
            held["cells"] = cell_names(self.cells)
        if self.reinstatements is not None and self.aggregate_limit is not None:
            raise InputError("cannot be given together with aggregate_limit. Keep one.", "reinstatements")
        if self.reinstatements is not None and self.limit is None:
            raise InputError("needs a limit to reinstate. Give one, or an aggregate_limit.", "reinstatements")
        for name, usual in (("deductible", 0.0), ("share", 1.0)):
            held.setdefault(name, usual)
        if self.reinstatements is not None or self.aggregate_limit is not None:
            held.setdefault("aggregate_deductible", 0.0)
        for name in self.constraints.keys() & held.keys():
            held[name] = self.constraints[name].check(held[name], name)

    @property
    def _is_aggregate(self) -> bool:
        """Whether it has terms on the period's sum."""
        return self.aggregate_deductible is not None

    @property
    def _width(self) -> Any:
        return UNLIMITED if self.limit is None else self.limit

    @property
    def _aggregate_width(self) -> Any:
        if self.reinstatements is not None:
            return self.limit * (1 + self.reinstatements)
        return UNLIMITED if self.aggregate_limit is None else self.aggregate_limit

    def _applies_to(self, cell: str) -> bool:
        return self.cells is None or cell in self.cells


def cell_names(cells: Any) -> tuple[str, ...]:
    """The `cells` of a cover or a copula."""
    if not isinstance(cells, list | tuple) or not cells or not all(isinstance(name, str) for name in cells):
        raise InputError(f'must be a list of names, such as ["fraud"], but is {cells!r:.60}.', "cells")
    for name in (name for at, name in enumerate(cells) if name in cells[:at]):
        raise InputError(f"names {name!r} twice. Name each cell once.", "cells")
    return tuple(cells)


def covers_on(covers: Mapping[str, Cover] | None, cell: str) -> OrderedDict[str, Cover]:
    """Those of one cell, by name. The ones with aggregate terms come first."""
    own = [(name, cover) for name, cover in (covers or {}).items() if cover._applies_to(cell)]
    return OrderedDict(sorted(own, key=lambda pair: not pair[1]._is_aggregate))


def check_covers(covers: Mapping[str, Cover], cells: Mapping[str, Any]) -> None:
    """Refuse a cover on an unknown cell and, unless they are traced, covers that overlap."""
    for name, cover in covers.items():
        for cell in (cell for cell in cover.cells or () if cell not in cells):
            raise InputError(
                f"there is no cell {cell!r}. {suggest(cell, cells)}", dotted("covers", name, "cells")
            )
    for cell, own, loads in _loads(concrete(covers) or {}, cells):
        for at in np.flatnonzero(loads.sum(axis=1) > 1 + _SLACK)[-1:]:
            names = [name for name, load in zip(own, loads[at], strict=True) if load]
            start = list(own.values())[at].deductible
            raise InputError(
                f"overlaps {' and '.join(names[:-1])}: together they pay {loads[at].sum():.6g} times the "
                f"part of a loss in {cell!r} just above {start:.12g}. Every cover acts on the gross loss, so "
                "lower a share or a limit, or raise a deductible.",
                dotted("covers", names[-1]),
            )


def are_apart(covers: Mapping[str, Cover], cells: Mapping[str, Any]) -> Any:
    """Whether no covers together could pay more than a loss. It may be traced."""
    apart: Any = np.True_
    for _, _, loads in _loads(covers, cells):
        apart = (loads.sum(axis=1) <= 1 + _SLACK).all() & apart
    return apart


def _loads(covers: Mapping[str, Cover], cells: Mapping[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """For each set of covers that share a cell: at the start of each, the share that each pays."""
    xp: Any = jnp if is_traced(covers) else np
    groups = {
        tuple(own): (cell, own) for cell in reversed(list(cells)) if len(own := covers_on(covers, cell)) > 1
    }
    for cell, own in groups.values():
        terms = [
            (
                c.deductible,
                c._width,
                c.aggregate_deductible if c._is_aggregate else 0.0,
                c._aggregate_width,
                c.share,
            )
            for c in own.values()
        ]
        starts, widths, aggregate_starts, aggregate_widths, shares = xp.array(terms).T

        def inside(starts: Any, widths: Any) -> Any:
            return (starts <= starts[:, None]) & (starts[:, None] < (starts + widths) * (1 - _SLACK))

        # Covers of one and the same sum may be stacked by their aggregate terms.
        sums = [
            {*(c.cells or cells)} if c.payment_probability is None else {name, 0} for name, c in own.items()
        ]
        stacked = np.array([[ours == theirs for theirs in sums] for ours in sums])
        stacked = (starts == starts[:, None]) & (widths == widths[:, None]) & stacked
        yield (
            cell,
            own,
            shares * (inside(starts, widths) & (~stacked | inside(aggregate_starts, aggregate_widths))),
        )
