"""From a model file to a portfolio. Values are checked by the constructors; keys are checked here."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxrisk import limits
from jaxrisk.distributions import Exponential, Poisson
from jaxrisk.distributions.base import FAMILIES, Distribution, Frequency, Severity
from jaxrisk.errors import InputError, suggest
from jaxrisk.io.covariances import read_covariance
from jaxrisk.io.documents import TOO_DEEP, check_format, check_keys, parse_toml, within_stack
from jaxrisk.io.text import FilePath, in_file, read_text
from jaxrisk.model import Cause, Cell, Conditional, Copula, Cover, Link, Portfolio
from jaxrisk.model.merging import refuse_clashes
from jaxrisk.model.names import by_states, check_count, check_names, inside

FORMAT = 1


def load_model(file: FilePath) -> Portfolio:
    """Read a model file. It is data alone: reading one never runs code.

    A mistake raises an `InputError` that names the file, the path of the key, and a remedy.
    """
    with in_file(file) as place:
        return parse_model(read_text(place))


def load_base(file: FilePath) -> Portfolio:
    """Read a model file that a cell is to be added to, and so may hold causes alone."""
    with in_file(file) as place:
        return parse_model(read_text(place), needs_cells=False)


@within_stack()
def parse_model(
    text: str, *, needs_cells: bool = True, more_causes: Mapping[str, Cause] | None = None
) -> Portfolio:
    """The portfolio that the text of a model file describes, with any causes that come from elsewhere."""
    return _model(parse_toml(text), needs_cells, more_causes or {})


@within_stack()
def load_without_copula(file: FilePath) -> tuple[Portfolio, dict[str, Any]]:
    """A model without its copula, and the keys of that copula, whose values are not yet checked."""
    with in_file(file) as place:
        document = parse_toml(read_text(place))
        return _model(document | {"copula": None}, True, {}), _copula_table(document)


def _model(document: dict[str, Any], needs_cells: bool, more_causes: Mapping[str, Cause]) -> Portfolio:
    if document.get("kind") == "regression":
        raise InputError("is a saved fit, not a model. `jaxrisk embed` makes a model of it.")
    check_format(document, FORMAT)
    keys = ("format", "period", "causes", "cells", "covers", "copula", "covariance", "estimation")
    check_keys(document, "a model file", keys, required=("cells",) if needs_cells else ())
    causes, cells = {}, {}
    for name, table in _named_tables(document, "causes", limits.CAUSES).items():
        with inside("causes", name):
            causes[name] = _cause(table)
    refuse_clashes(causes, more_causes, "cause")
    causes |= more_causes
    for name, table in _named_tables(document, "cells", limits.CELLS).items():
        with inside("cells", name):
            cells[name] = _cell(table)
    # A stand-in cell lets the causes be checked as usual.
    checked = cells if cells or needs_cells else {"all": Cell(Poisson(1.0), Exponential(1.0))}
    covers = {}
    for name, table in _named_tables(document, "covers", limits.COVERS).items():
        with inside("covers", name):
            check_keys(table, "a cover", [field.name for field in file_fields(Cover)])
            covers[name] = Cover(**table)
    portfolio = Portfolio(
        checked, causes, document.get("period", "year"), covers=covers, copula=_copula(document)
    )
    portfolio = portfolio if cells else portfolio._replaced(cells={})
    return portfolio._replaced(covariance=read_covariance(document, portfolio))


def _copula(document: dict[str, Any]) -> Copula | None:
    table = _copula_table(document)
    with inside("copula"):
        return Copula(**table) if table else None


def _copula_table(document: dict[str, Any]) -> dict[str, Any]:
    if (table := document.get("copula")) is None:
        return {}
    with inside("copula"):
        if not isinstance(table, dict):
            raise InputError("must be one table. Begin it with [copula].")
        check_keys(table, "a copula", [field.name for field in file_fields(Copula)], required=("family",))
    return table


def file_fields(family: type[Any]) -> list[dataclasses.Field[Any]]:
    """The fields of a class that stand in the model file: those its constructor takes."""
    return [field for field in dataclasses.fields(family) if field.init]


def _named_tables(document: dict[str, Any], key: str, most: int) -> dict[str, Any]:
    tables = document.get(key, {})
    # Catches [[cells]], and [cells] with the name left out.
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(f"must hold a table for each name. Begin each with [{key}.NAME].", key)
    check_count(len(tables), most, key)
    return tables


def _cause(table: Any) -> Cause:
    check_keys(table, "a cause", [field.name for field in file_fields(Cause)])
    fields = dict(table)
    if "distribution" in table:
        with inside("distribution"):
            fields["distribution"] = _part(table["distribution"], Severity)
    elif "states" not in table:
        raise InputError(
            "is missing. Name the states, or give a continuous cause a `distribution` "
            "(with discrete parents, distribution.parents and distribution.when).",
            "states",
        )
    elif "probabilities" in table:
        with inside("probabilities"):
            fields["probabilities"] = _row(table["probabilities"])
    elif table.get("parents"):
        fields["when"] = when = by_states(table.get("when"), check_names(table["parents"], "parents"))
        for states, row in when.items():
            with inside("when", *states):
                when[states] = _row(row)
    return Cause(**fields)


def _row(row: Any) -> Any:
    if not isinstance(row, dict):
        return row
    links = {}
    for state, entry in row.items():
        if not isinstance(entry, dict) or isinstance(row.get("link"), str):
            raise InputError(
                "must be a list of numbers, one for each state, or else a link under the name of each "
                f'state but one, as in STATE = {{ link = "logit", ... }}. It is {row!r:.60}.'
            )
        with inside(state):
            links[state] = _link(entry)
    return links


def _link(table: dict[str, Any]) -> Link:
    keys = [field.name for field in file_fields(Link)]
    check_keys(table, "a link", keys, required=keys)
    return Link(**table)


def _cell(table: Any) -> Cell:
    kinds = {"frequency": Frequency, "severity": Severity}
    check_keys(table, "a cell", [*kinds, "warnings"], required=list(kinds))
    warnings = table.get("warnings", [])
    if not isinstance(warnings, list) or not all(isinstance(text, str) for text in warnings):
        raise InputError(f"must be a list of sentences in quotes, but is {warnings!r:.60}.", "warnings")
    parts: dict[str, Any] = {}
    for name, kind in kinds.items():
        with inside(name):
            parts[name] = _part(table[name], kind)
    return Cell(**parts)._replaced(_warnings=tuple(warnings))


def _part(table: Any, kind: type[Distribution]) -> Distribution | Conditional:
    _check_nesting(table)
    depends = isinstance(table, dict) and ("parents" in table or "when" in table)
    return _conditional(table, kind) if depends else _distribution(table, kind)


def _check_nesting(table: Any) -> None:
    """Without recursion, and before any wrapper is built: some compile a check of all that they hold."""
    waiting = [(table, 0)]
    while waiting:
        value, depth = waiting.pop()
        if depth > limits.NESTING + 1:
            raise InputError(TOO_DEEP)
        if isinstance(value, dict):
            waiting += [(inner, depth + ("family" in value)) for inner in value.values()]
        elif isinstance(value, list):
            waiting += [(inner, depth) for inner in value if isinstance(inner, dict)]


def _conditional(table: dict[str, Any], kind: type[Distribution]) -> Conditional:
    if "family" in table:
        raise InputError("cannot stand beside `parents` or `when`. Give it in each `when` entry.", "family")
    keys = ("parents", "when")
    check_keys(table, f"a {kind.__name__.lower()} that depends on causes", keys, required=keys)
    parents = check_names(table["parents"], "parents")
    when = by_states(table["when"], parents) if parents else {}
    for states, entry in when.items():
        with inside("when", *states):
            if not isinstance(entry, dict) or all(isinstance(inner, dict) for inner in entry.values()):
                raise InputError(
                    f"must be a distribution. After `when`, name one state for each parent "
                    f'({", ".join(parents)}), then give {{ family = "...", ... }}.'
                )
            when[states] = _distribution(entry, kind)
    return Conditional(parents, when)


def _distribution(table: Any, kind: type[Distribution]) -> Distribution:
    family = _family(table, kind)
    fields = file_fields(family)
    required = [field.name for field in fields if field.default is field.default_factory]  # Both MISSING.
    arguments = {key: value for key, value in table.items() if key != "family"}
    check_keys(arguments, family.family, [field.name for field in fields], required)
    for name, value in arguments.items():
        with inside(name):
            if name in family.constraints:
                if isinstance(value, dict) and not family.constraints[name].is_list:
                    arguments[name] = _link(value)
            elif name not in family.static_fields:
                arguments[name] = _nested(value, kind)
    return family(**arguments)


def _nested(value: Any, kind: type[Distribution]) -> Any:
    if not isinstance(value, list):
        return _distribution(value, kind)
    parts = []
    for position, entry in enumerate(value):
        with inside(position):
            parts.append(_distribution(entry, kind))
    return tuple(parts)


def _family(table: Any, kind: type[Distribution]) -> type[Distribution]:
    choices = sorted(name for name, family in FAMILIES.items() if issubclass(family, kind))
    what = kind.__name__.lower()
    if not isinstance(table, dict):
        sample = '"poisson", mean = 10' if kind is Frequency else '"lognormal", mu = 10, sigma = 2'
        raise InputError(f"must be a {what}, such as {{ family = {sample} }}, but is {table!r:.60}.")
    if "family" not in table:
        raise InputError(f"is missing. Choose from: {', '.join(choices)}.", "family")
    name = table["family"]
    if name in choices:
        return FAMILIES[name]
    if name in list(FAMILIES):
        other = "severity" if kind is Frequency else "frequency"
        raise InputError(f"{name!r} is a {other}, not a {what}. Choose from: {', '.join(choices)}.", "family")
    raise InputError(f"there is no {what} {name!r:.60}. {suggest(name, choices)}", "family")
