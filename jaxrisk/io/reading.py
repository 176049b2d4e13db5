"""From a model file to a portfolio. Values are checked by the constructors; keys are checked here."""

import dataclasses
import re
import tomllib
from collections.abc import Sequence
from typing import Any

from jaxrisk.distributions import Exponential, Poisson
from jaxrisk.distributions.base import FAMILIES, Distribution, Frequency, Severity
from jaxrisk.errors import InputError, suggest
from jaxrisk.io.covariances import read_covariance
from jaxrisk.io.text import FilePath, in_file, read_text
from jaxrisk.model import Cause, Cell, Conditional, Link, Portfolio
from jaxrisk.model.names import by_states, check_names, dotted, inside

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


def parse_model(text: str, *, needs_cells: bool = True) -> Portfolio:
    """The portfolio that the text of a model file describes."""
    document = _parse_toml(text)
    _check_format(document.get("format"))
    keys = ("format", "period", "causes", "cells", "covariance", "estimation")
    _check_keys(document, "a model file", keys, required=("cells",) if needs_cells else ())
    causes, cells = {}, {}
    for name, table in _named_tables(document, "causes").items():
        with inside("causes", name):
            causes[name] = _cause(table)
    for name, table in _named_tables(document, "cells").items():
        with inside("cells", name):
            cells[name] = _cell(table)
    # A stand-in cell lets the causes be checked as usual.
    checked = cells if cells or needs_cells else {"all": Cell(Poisson(1.0), Exponential(1.0))}
    portfolio = Portfolio(checked, causes, document.get("period", "year"))
    portfolio = portfolio if cells else portfolio._replaced(cells={})
    return portfolio._replaced(covariance=read_covariance(document, portfolio, _check_keys))


def file_fields(family: type[Any]) -> list[dataclasses.Field[Any]]:
    """The fields of a class that stand in the model file: those its constructor takes."""
    return [field for field in dataclasses.fields(family) if field.init]


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("is nested too deeply to be a model file. Check its brackets.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]).strip()
        if re.search("[\u2018\u2019\u201c\u201d]", line):
            remedy = 'Use straight quotes (") in place of curly ones.'
        elif re.search("twice|overwrite|Duplicate", str(error)):
            remedy = "Give each table and each key once."
        else:
            remedy = "Put text in quotes, write numbers like 1500000 or 0.25, and close every bracket."
        raise InputError(f"is not valid TOML: {error}, in {line[:100]!r}. {remedy}") from None


def _check_format(number: Any) -> None:
    if type(number) is int and number > FORMAT:
        raise InputError(f"is {number}, but this jaxrisk reads format {FORMAT}. Upgrade jaxrisk.", "format")
    if type(number) is not int or number != FORMAT:
        found = "missing" if number is None else f"{number!r:.60}"
        raise InputError(f"is {found}. Begin the file with the line: format = {FORMAT}", "format")


def _check_keys(table: Any, what: str, known: Sequence[str], required: Sequence[str]) -> None:
    if not isinstance(table, dict):
        raise InputError(
            f"must be a table with the keys of {what} ({', '.join(known)}), but is {table!r:.60}."
        )
    for key in table:
        if key not in known:
            raise InputError(f"is not a key of {what}. {suggest(key, known)}", dotted(key))
    for key in required:
        if key not in table:
            raise InputError(f"is missing. Add it: {what} needs {', '.join(required)}.", key)


def _named_tables(document: dict[str, Any], key: str) -> dict[str, Any]:
    tables = document.get(key, {})
    # Catches [[cells]], and [cells] with the name left out.
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(f"must hold a table for each name. Begin each with [{key}.NAME].", key)
    return tables


def _cause(table: Any) -> Cause:
    _check_keys(table, "a cause", [field.name for field in file_fields(Cause)], required=())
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
    _check_keys(table, "a link", keys, required=keys)
    return Link(**table)


def _cell(table: Any) -> Cell:
    kinds = {"frequency": Frequency, "severity": Severity}
    _check_keys(table, "a cell", list(kinds), required=list(kinds))
    parts: dict[str, Any] = {}
    for name, kind in kinds.items():
        with inside(name):
            parts[name] = _part(table[name], kind)
    return Cell(**parts)


def _part(table: Any, kind: type[Distribution]) -> Distribution | Conditional:
    depends = isinstance(table, dict) and ("parents" in table or "when" in table)
    return _conditional(table, kind) if depends else _distribution(table, kind)


def _conditional(table: dict[str, Any], kind: type[Distribution]) -> Conditional:
    if "family" in table:
        raise InputError("cannot stand beside `parents` or `when`. Give it in each `when` entry.", "family")
    keys = ("parents", "when")
    _check_keys(table, f"a {kind.__name__.lower()} that depends on causes", keys, required=keys)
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
    _check_keys(arguments, family.family, [field.name for field in fields], required)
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
