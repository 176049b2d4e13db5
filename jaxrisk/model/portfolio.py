"""Cells together with the network of causes they depend on."""

import dataclasses
import graphlib
import itertools
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from jaxrisk import limits
from jaxrisk.errors import InputError, suggest
from jaxrisk.model.cause import Cause, all_parents
from jaxrisk.model.cell import Cell, Conditional
from jaxrisk.model.copula import Copula, bound_copula
from jaxrisk.model.covariance import Covariance, bound, without
from jaxrisk.model.cover import Cover, check_covers, covers_on
from jaxrisk.model.links import Derived, Link, linked_causes
from jaxrisk.model.names import check_count, check_name, dotted, inside
from jaxrisk.model.paths import parameters
from jaxrisk.model.walk import nodes
from jaxrisk.numerics.constraints import REAL
from jaxrisk.numerics.pytree import Node, concrete, given_fields, is_traced

Part = TypeVar("Part")
BASES = ("net", "gross", "ceded")


class Portfolio(Node):
    """Cells and causes, each by name. Given the causes, the cells are independent, or have a `copula`.

    Causes may stand in any order, and both orders are kept. Every `when` table is put in the order of
    its parents' states, the last parent changing fastest. `period` is a label for the time that the
    frequencies count losses over; it changes no figure.

    `covers` are insurance contracts, by name. The total is net of them, unless another basis is asked for.

    `covariance` is that of the parameters that were estimated, from which `capital` finds confidence
    intervals. It is no part of the pytree: `==` ignores it, and a gradient or a tree map has none.
    """

    cells: Mapping[str, Cell]
    causes: Mapping[str, Cause] = None  # type: ignore[assignment]
    period: str = "year"
    covariance: Covariance | None = dataclasses.field(default=None, kw_only=True)
    covers: Mapping[str, Cover] = dataclasses.field(default=None, kw_only=True)  # type: ignore[arg-type]
    copula: Copula | None = dataclasses.field(default=None, kw_only=True)
    _ceded: bool | None = dataclasses.field(default=None, init=False)  # The total is the covers' recoveries.

    static_fields = ("period", "_ceded")
    _side_fields = ("covariance",)

    def __post_init__(self) -> None:
        cells = _by_name(self.cells, Cell, limits.CELLS, "cells")
        causes = _by_name({} if self.causes is None else self.causes, Cause, limits.CAUSES, "causes")
        if not cells:
            raise InputError("is empty. Give at least one cell, with a frequency and a severity.", "cells")
        if not isinstance(self.period, str) or not self.period.strip():
            raise InputError(f'must be a word such as "year", but is {self.period!r:.60}.', "period")
        _check_acyclic(causes)
        for name, cause in causes.items():
            with inside("causes", name):
                causes[name] = _in_state_order(cause, causes)
        for name, cell in cells.items():
            parts = given_fields(cell)
            for field, part in parts.items():
                with inside("cells", name, field):
                    parts[field] = _in_state_order(part, causes)
            cells[name] = Cell.unchecked(**parts, _warnings=cell._warnings)
        vars(self).update(cells=cells, causes=causes)
        _check_links(self)
        covers = _by_name({} if self.covers is None else self.covers, Cover, limits.COVERS, "covers")
        vars(self)["covers"] = covers or None
        check_covers(covers, cells)
        if self.copula is not None:
            vars(self)["copula"] = bound_copula(self.copula, cells, covers)
        if self.covariance is not None:
            known = concrete(self)
            with inside("covariance"):
                vars(self)["covariance"] = (
                    None if known is None else bound(self.covariance, parameters(known))
                )


Model = Cell | Portfolio


def as_portfolio(model: Model) -> Portfolio:
    """A portfolio as it is; a cell as the portfolio whose one cell is named "all"."""
    if isinstance(model, Portfolio):
        return model
    if not isinstance(model, Cell):
        remedy = (
            "Read a file with load_model." if isinstance(model, str) else "Use Cell(frequency, severity)."
        )
        raise InputError(f"must be a Cell or a Portfolio, but is {model!r:.60}. {remedy}", "model")
    if (
        isinstance(model.frequency, Conditional)
        or isinstance(model.severity, Conditional)
        or linked_causes(model)
    ):
        raise InputError("this cell depends on causes. Put it in a Portfolio together with them.", "model")
    return Portfolio.unchecked(
        cells=OrderedDict(all=model), causes=OrderedDict(), period="year", covariance=model.covariance
    )


def on_basis(model: Model, basis: str) -> Portfolio:
    """The portfolio whose total is this one's "net" of its covers, its "gross" total, or what is "ceded"."""
    portfolio = as_portfolio(model)
    if not isinstance(basis, str) or basis not in BASES:
        raise InputError(f"there is no basis {basis!r:.60}. {suggest(basis, BASES)}", "basis")
    if basis == "ceded" and not portfolio.covers:
        raise InputError("is ceded, but the model has no covers. Add one, or leave the basis out.", "basis")
    if basis == "net":
        return portfolio
    return (
        portfolio._replaced(covers=None, _ceded=None, covariance=without(portfolio.covariance, "covers."))
        if basis == "gross"
        else portfolio._replaced(_ceded=True)
    )


def only_cells(portfolio: Portfolio, names: Sequence[str]) -> Portfolio:
    """The portfolio of some of the cells, which then have their covers to themselves, and no copula."""
    covers = OrderedDict()
    for name, cover in (portfolio.covers or {}).items():
        if own := tuple(filter(cover._applies_to, names)):
            covers[name] = cover._replaced(cells=own)
    cells = OrderedDict((name, portfolio.cells[name]) for name in names)
    return portfolio._replaced(cells=cells, covers=covers or None, copula=None)


def has_open_tail(portfolio: Portfolio, cell: str) -> bool:
    """Whether the total grows without end with a loss of this cell. It cannot be traced."""
    covers = covers_on(portfolio.covers, cell).values()
    endless = [c for c in covers if c.limit is None and c.aggregate_limit is None]
    if portfolio._ceded:
        return any(cover.share > 0 for cover in endless)
    return bool(sum(c.share for c in endless if c.payment_probability in (None, 1)) < 1)


def check_states(portfolio: Portfolio, mapping: Mapping[str, Any] | None, name: str) -> dict[str, Any]:
    """A state for some of the causes, in the portfolio's order. `name` is the argument's, for messages.

    The state of a continuous cause is a number, which comes back as a float unless it is traced.
    """
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping):
        raise InputError(
            f'must map causes to states, such as {{"economy": "recession"}}, but is {mapping!r:.60}.', name
        )
    checked = dict(mapping)
    for cause, state in mapping.items():
        _check_cause(cause, portfolio.causes, name)
        if portfolio.causes[cause].states is None:
            checked[cause] = _check_value(state, cause, name)
        else:
            _check_state(state, cause, portfolio.causes, name)
    return {cause: checked[cause] for cause in portfolio.causes if cause in checked}


def _check_value(value: Any, cause: str, path: str) -> Any:
    try:
        number = REAL.check(value, path)
    except InputError as error:
        raise InputError(f"the cause {cause!r} is continuous, so its value {error.reason}", path) from None
    return number if is_traced(number) else float(number)


def _by_name(entries: Any, kind: type[Part], most: int, path: str) -> OrderedDict[str, Part]:
    if not isinstance(entries, Mapping):
        raise InputError(f"must map each name to a {kind.__name__}, but is {entries!r:.60}.", path)
    check_count(len(entries), most, path)
    for name, entry in entries.items():
        check_name(name, path)
        if not isinstance(entry, kind):
            raise InputError(f"must be a {kind.__name__}, but is {entry!r:.60}.", dotted(path, name))
    return OrderedDict((str(name), entry) for name, entry in entries.items())


def _check_cause(name: str, causes: Mapping[str, Cause], path: str) -> None:
    if name not in causes:
        remedy = suggest(name, causes) if causes else "The model has no causes."
        raise InputError(f"there is no cause {name!r}. {remedy}", path)


def _check_state(state: str, cause: str, causes: Mapping[str, Cause], path: str) -> None:
    states = causes[cause].states
    if not isinstance(state, str) or state not in states:
        raise InputError(f"the cause {cause!r} has no state {state!r}. {suggest(state, states)}", path)


def _check_links(portfolio: Portfolio) -> None:
    for keys, node in nodes(portfolio):
        for name in node._causes() if isinstance(node, Link | Derived) else ():
            path = dotted(*keys, "slopes", name) if isinstance(node, Link) else dotted(*keys, "causes")
            _check_cause(name, portfolio.causes, path)
            cause = portfolio.causes[name]
            if cause.states is not None and cause.values is None:
                raise InputError(
                    f"the cause {name!r} has states but no numbers. Give it `values`, one for each state, "
                    "or depend on it with `parents` and `when`.",
                    path,
                )


def _check_acyclic(causes: Mapping[str, Cause]) -> None:
    try:
        graphlib.TopologicalSorter({name: all_parents(cause) for name, cause in causes.items()}).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1]
        keys = ["parents"] if cycle[0] in causes[cycle[1]].parents else []
        raise InputError(
            f"the causes form a cycle, each a parent of the next: {' -> '.join(cycle)}. Remove one link.",
            dotted("causes", cycle[1], *keys),
        ) from None


def _in_state_order(node: Any, causes: Mapping[str, Cause]) -> Any:
    """The node with its `when` table in order, once that is known to hold each combination of states."""
    if isinstance(node, Cause) and node.distribution is not None:
        with inside("distribution"):
            ordered = _in_state_order(node.distribution, causes)
        return Cause.unchecked(**{**given_fields(node), "distribution": ordered})
    if not isinstance(node, Cause | Conditional) or node.when is None:
        return node
    for parent in node.parents:
        _check_cause(parent, causes, "parents")
        if causes[parent].states is None:
            raise InputError(
                f"the cause {parent!r} is continuous, so it has no states for `when` to name. Depend on it "
                f'by a link: {{ link = "log", intercept = ..., slopes = {{ {dotted(parent)} = ... }} }}.',
                "parents",
            )
    known = [set(causes[parent].states) for parent in node.parents]
    for states in node.when:
        for depth, (parent, state) in enumerate(zip(node.parents, states, strict=True)):
            if state not in known[depth]:
                _check_state(state, parent, causes, dotted("when", *states[: depth + 1]))
    table = OrderedDict()
    for states in itertools.product(*(causes[parent].states for parent in node.parents)):
        if states not in node.when:
            case = " and ".join(map("{} is {}".format, node.parents, states))
            raise InputError(f"is missing. Say what holds when {case}.", dotted("when", *states))
        table[states] = node.when[states]
    return node.unchecked(**{**given_fields(node), "when": table})
