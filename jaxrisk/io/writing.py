"""From a portfolio to a model file that is laid out as a person would write it."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxrisk import limits
from jaxrisk.distributions.base import FAMILIES, Distribution
from jaxrisk.errors import InputError
from jaxrisk.io.covariances import covariance_table, estimation_table
from jaxrisk.io.documents import within_stack
from jaxrisk.io.reading import FORMAT, file_fields, parse_model
from jaxrisk.io.text import FilePath, in_file, write_text
from jaxrisk.model import Cause, Cell, Conditional, Copula, Derived, Model, as_portfolio
from jaxrisk.model.covariance import blocks as independent_sets
from jaxrisk.model.links import LinkedRow
from jaxrisk.model.names import dotted, quoted
from jaxrisk.model.walk import nodes
from jaxrisk.numerics.pytree import Node, concrete, given_fields

_LIST_WIDTH = 90  # With its key, a list this long still fits an editor's line.


def save_model(model: Model, file: FilePath) -> None:
    """Write a model file from which `load_model` gives back every digit, name and order.

    A lone cell is saved as the cell "all". An existing file is replaced only once the new one is whole.
    """
    check_size(text := format_model(model))
    with in_file(file) as place:
        write_text(place, text)


def check_size(text: str) -> None:
    """Refuse the text of a model file that would be too large to open."""
    if len(text.encode(errors="replace")) > limits.TOML_BYTES:
        raise InputError(
            f"would make a file past the limit of {limits.TOML_BYTES // 2**20} MiB, which would not open. "
            "Fit a distribution to its samples of losses.",
            "model",
        )


@within_stack()
def format_model(model: Model) -> str:
    """The text of a model's file."""
    portfolio = concrete(as_portfolio(model))
    if portfolio is None:
        raise InputError("has no values under jax.jit or jax.vmap. Save it outside them.", "model")
    for keys, node in nodes(portfolio):
        if isinstance(node, Derived):
            raise InputError(
                "is a Derived, which cannot be saved, since a model file holds no code. Use a Link.",
                dotted(*keys),
            )
    blocks = [f"format = {FORMAT}\nperiod = {quoted(portfolio.period)}"]
    blocks += part_tables(portfolio.causes, portfolio.cells)
    blocks += [_table(("covers", name), cover) for name, cover in (portfolio.covers or {}).items()]
    if portfolio.copula is not None:
        blocks.append(copula_table(portfolio.copula))
    if portfolio.covariance is not None:
        blocks += map(covariance_table, independent_sets(portfolio.covariance))
        blocks += estimation_table(portfolio.covariance)
    text = "\n\n".join(blocks) + "\n"
    parse_model(text)  # A model rebuilt by a tree map is unchecked, and its file might not open.
    return text


def part_tables(causes: Mapping[str, Cause], cells: Mapping[str, Cell]) -> list[str]:
    """The text of each table of these causes and cells."""
    tables = [_table(("causes", name), cause) for name, cause in causes.items()]
    for name, cell in cells.items():
        if cell._warnings:
            tables.append(f"[{dotted('cells', name)}]\nwarnings = [{', '.join(map(quoted, cell._warnings))}]")
        tables += [_table(("cells", name, field), part) for field, part in given_fields(cell).items()]
    return tables


def copula_table(copula: Copula) -> str:
    """The text of `[copula]`, with a line for each row of a matrix."""
    rows = None if copula.correlations is None else list(copula.correlations)
    return _table(("copula",), copula._replaced(correlations=rows))


def _table(keys: tuple[str, ...], node: Node) -> str:
    return "\n".join([f"[{dotted(*keys)}]", *_assignments(node)])


def _assignments(node: Node) -> Iterator[str]:
    if isinstance(node, Distribution):
        if FAMILIES.get(getattr(node, "family", "")) is not type(node):
            raise InputError(f"{type(node).__name__} cannot be saved. Give the class a `family` of its own.")
        yield f"family = {quoted(node.family)}"
    held = given_fields(node)
    for field in file_fields(type(node)):
        value = held.get(field.name)
        if field.name == "when" and value is not None:
            for states, entry in value.items():
                yield from _entry((field.name, *states), entry)
        elif value is not None and not (isinstance(value, tuple) and not value):
            yield from _entry((field.name,), value)


def _entry(keys: tuple[str, ...], value: Any) -> Iterator[str]:
    if isinstance(value, Conditional):
        yield from (f"{dotted(*keys)}.{line}" for line in _assignments(value))
    elif isinstance(value, LinkedRow):
        yield from (f"{dotted(*keys, state)} = {_value(link)}" for state, link in value.links.items())
    else:
        yield f"{dotted(*keys)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, Node):
        return f"{{ {', '.join(_assignments(value))} }}"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{dotted(name)} = {_value(entry)}' for name, entry in value.items())} }}"
    if isinstance(value, str):
        return quoted(value)
    if isinstance(value, list):  # The rows of a matrix.
        return "[\n" + "".join(f"    {row.tolist()},\n" for row in value) + "]"
    if isinstance(value, tuple):
        if isinstance(value[0], Node):
            return "[\n" + "".join(textwrap.indent(f"{_value(entry)},\n", "    ") for entry in value) + "]"
        return f"[{', '.join(map(_value, value))}]"
    # The repr of a float is valid TOML, and is the shortest text that reads back as the same float.
    text = repr(np.asarray(value).tolist())
    if len(text) <= _LIST_WIDTH:
        return text
    lines = textwrap.wrap(text[1:-1] + ",", _LIST_WIDTH, break_on_hyphens=False)
    return "[\n" + "".join(f"    {line}\n" for line in lines) + "]"
