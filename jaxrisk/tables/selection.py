"""The rows of a table that `where` selects."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.tables.columns import distinct, find_column, first_column, refuse_errors
from jaxrisk.tables.grid import as_text
from jaxrisk.tables.numerals import numeral

if TYPE_CHECKING:
    import pandas as pd

# Columns and their values, or texts such as "type=Loss".
Where: TypeAlias = Mapping[str, Any] | Sequence[str] | None


def selected(frame: pd.DataFrame, where: Where) -> pd.DataFrame:
    """The rows in which every column named holds one of the values given for it, in any case."""
    conditions: dict[str, list[str]] = {}
    for name, value in _conditions(where):
        conditions.setdefault(find_column(frame, name, "where"), []).append(value)
    if not conditions:
        return frame
    table, rows = frame.attrs.get("source", "the table"), np.ones(len(frame), dtype=bool)
    for column, values in conditions.items():
        cells = distinct(frame, column)
        refuse_errors(frame, column, cells)
        texts = [as_text(cell).casefold() for cell in cells.cells]
        if frame[column].dtype.kind in "iuf":
            values = [value if (n := numeral(value).point) is None else as_text(n) for value in values]
        for value in values:
            if value.casefold() not in texts:
                remedy = suggest(value, list(map(as_text, cells.cells[:1000])))
                raise InputError(f"{table} has no row with {value!r} in {column!r}. {remedy}", "where")
        rows &= np.isin(texts, [value.casefold() for value in values])[cells.codes]
    if not rows.any():
        raise InputError(f"no row of {table} meets all the conditions at once. Leave one out.", "where")
    frame = frame[rows]
    frame.attrs = frame.attrs | {"selected_by": [*frame.attrs.get("selected_by", ()), *conditions]}
    return frame


def where_possible(frame: pd.DataFrame, where: Where) -> list[str]:
    """The conditions on columns that this table has, for a second table that need not have them all."""
    return [f"{name}={value}" for name, value in _conditions(where) if first_column(frame, [name])]


def _conditions(where: Where) -> list[tuple[str, str]]:
    if isinstance(where, Mapping):
        several = {
            name: values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
            for name, values in where.items()
        }
        return [(str(name), as_text(value).strip()) for name, values in several.items() for value in values]
    found = []
    for text in [] if where is None else where if isinstance(where, list | tuple) else [where]:
        name, equals, value = str(text).partition("=")
        if not equals or not name.strip():
            raise InputError(f"is {text!r:.60}. Give a column and its value, such as type=Loss.", "where")
        found.append((name.strip(), value.strip()))
    return found
