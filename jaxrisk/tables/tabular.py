"""What every result can do: become a data frame, and show itself in a notebook.

The results are defined far below the layers that know how to show them. So they call these two generic
functions, for which `jaxrisk.reporting` registers each result when it is imported.
"""

from __future__ import annotations

import functools
import importlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxrisk.errors import InputError, suggest
from jaxrisk.notices import Notice
from jaxrisk.numerics.pytree import is_traced

if TYPE_CHECKING:
    import pandas as pd


class Rows(NamedTuple):
    """A table whose columns in `keys` name its rows. The rows may be made only as they are read."""

    keys: tuple[str, ...]
    rows: Iterable[Mapping[str, Any]]


@functools.singledispatch
def tables_of(result: Any) -> dict[str, Rows]:
    """A result's tables by name, the main one first."""
    raise TypeError(f"no tables are registered for {type(result).__name__}")


@functools.singledispatch
def html_of(result: Any) -> str | None:
    """A result as HTML, or None to leave a notebook to its `repr`."""
    return None


class Tabular:
    """A result with `to_frame`, which a notebook shows as tables."""

    # The warnings that were given while it was made. They are no part of its pytree, equality or JSON.
    _notices: tuple[Notice, ...] = ()

    def to_frame(self, table: str | None = None) -> pd.DataFrame:
        """The result's main table as a data frame, or another by its name. A wrong name lists them."""
        import pandas as pd

        if is_traced(self):
            raise InputError("a data frame holds plain numbers. Make it outside JAX transformations.")
        importlib.import_module("jaxrisk.reporting")
        tables = tables_of(self)
        if table is not None and table not in tables:
            raise InputError(f"there is no table {table!r}. {suggest(table, tables)}", "table")
        index, rows = tables[table or next(iter(tables))]
        found = [{key: _plain(value) for key, value in row.items()} for row in rows]
        return pd.DataFrame(found, columns=None if found else list(index)).set_index(list(index))

    def _repr_html_(self) -> str | None:
        importlib.import_module("jaxrisk.reporting")
        return None if is_traced(self) else html_of(self)


def _plain(value: Any) -> Any:
    if getattr(value, "ndim", 0):
        raise InputError("this is a batch of results. Take one from it with jax.tree.map.")
    return float("nan") if value is None else value.item() if hasattr(value, "item") else value
