"""The one writer of CSV files, for a spreadsheet to open."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.io.text import FilePath, in_file, write_text

if TYPE_CHECKING:
    import pandas as pd

# Without the mark, Excel reads UTF-8 in the machine's own code page.
_BYTE_ORDER_MARK = "\ufeff"


def write_csv(frame: pd.DataFrame, file: FilePath) -> None:
    """Write a table whole or not at all, with its index if that has a name.

    Numbers keep every digit and a missing value is an empty cell. Text that a spreadsheet would run
    as a formula, in the heading too, gets a leading apostrophe.
    """
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), None)
    rows = [frame.columns, *cells.itertuples(index=False, name=None)]
    text = "".join(",".join(map(_cell, row)) + "\r\n" for row in rows)
    with in_file(file) as path:
        write_text(path, _BYTE_ORDER_MARK + text)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real) and np.isfinite(float(value)):
        return repr(float(value))
    text = str(value)
    if text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    # Always quoted, so that a semicolon or a tab within a name does not begin a cell of its own.
    return '"' + text.replace('"', '""') + '"'
