"""Cells together with the network of causes they depend on."""

import graphlib
import itertools
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, TypeVar

from jaxrisk.errors import InputError, suggest
from jaxrisk.model.cause import Cause
from jaxrisk.model.cell import Cell, Conditional
from jaxrisk.model.names import check_name, dotted, inside
from jaxrisk.numerics.pytree import Node, given_fields

Part = TypeVar("Part")


class Portfolio(Node):
    """Cells and causes, each by name. Given the states of the causes, the cells are independent.

    Causes may stand in any order, and both orders are kept. Every `when` table is put in the order of
    its parents' states, the last parent changing fastest. `period` is a label for the time that the
    frequencies count losses over; it changes no figure.
    """

    cells: Mapping[str, Cell]
    causes: Mapping[str, Cause] = None  # type: ignore[assignment]
    period: str = "year"

    static_fields = ("period",)

    def __post_init__(self) -> None:
        cells = _by_name(self.cells, Cell, "cells")
        causes = _by_name({} if self.causes is None else self.causes, Cause, "causes")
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
            cells[name] = Cell.unchecked(**parts)
        vars(self).update(cells=cells, causes=causes)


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
    if isinstance(model.frequency, Conditional) or isinstance(model.severity, Conditional):
        raise InputError("this cell depends on causes. Put it in a Portfolio together with them.", "model")
    return Portfolio.unchecked(cells=OrderedDict(all=model), causes=OrderedDict(), period="year")


def check_states(portfolio: Portfolio, mapping: Mapping[str, str] | None, name: str) -> dict[str, str]:
    """A state for some of the causes, in the portfolio's order. `name` is the argument's, for messages."""
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping):
        raise InputError(
            f'must map causes to states, such as {{"economy": "recession"}}, but is {mapping!r:.60}.', name
        )
    for cause, state in mapping.items():
        _check_cause(cause, portfolio.causes, name)
        _check_state(state, cause, portfolio.causes, name)
    return {cause: mapping[cause] for cause in portfolio.causes if cause in mapping}


def _by_name(entries: Any, kind: type[Part], path: str) -> OrderedDict[str, Part]:
    if not isinstance(entries, Mapping):
        raise InputError(f"must map each name to a {kind.__name__}, but is {entries!r:.60}.", path)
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


def _check_acyclic(causes: Mapping[str, Cause]) -> None:
    try:
        graphlib.TopologicalSorter({name: cause.parents for name, cause in causes.items()}).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise InputError(
            f"the causes form a cycle, each a parent of the next: {' -> '.join(cycle)}. Remove one link.",
            dotted("causes", cycle[1], "parents"),
        ) from None


def _in_state_order(node: Any, causes: Mapping[str, Cause]) -> Any:
    """The node with its `when` table in order, once that is known to hold each combination of states."""
    if not isinstance(node, Cause | Conditional) or node.when is None:
        return node
    for parent in node.parents:
        _check_cause(parent, causes, "parents")
    for states in node.when:
        for depth, (parent, state) in enumerate(zip(node.parents, states, strict=True)):
            _check_state(state, parent, causes, dotted("when", *states[: depth + 1]))
    table = OrderedDict()
    for states in itertools.product(*(causes[parent].states for parent in node.parents)):
        if states not in node.when:
            case = " and ".join(map("{} is {}".format, node.parents, states))
            raise InputError(f"is missing. Say what holds when {case}.", dotted("when", *states))
        table[states] = node.when[states]
    return node.unchecked(**{**given_fields(node), "when": table})
