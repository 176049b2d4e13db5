"""From a file or a data frame to a table whose rows know their lines."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"


def read_table(
    source: TableSource,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read a table. A column of numbers is numeric; any other is text, read by `numbers` or `dates`."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return source
    frame = pd.read_csv(source, encoding=encoding, sep=delimiter or ",", decimal=decimal or ".")
    frame.index = pd.Index(frame.index + 2, name="line")
    frame.attrs.update(source=os.fspath(source), day_first=day_first)
    return frame
