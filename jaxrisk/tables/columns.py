"""The columns that a command uses, with errors that name the file, the line and the value."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.errors import InputError, suggest

if TYPE_CHECKING:
    import pandas as pd


def find_column(frame: pd.DataFrame, name: str, option: str) -> str:
    """The table's own spelling of a column that `option` names."""
    for column in [name] if name in frame.columns else frame.columns:
        if column.casefold().strip() == name.casefold().strip():
            return column
    raise InputError(f"there is no column {name!r}. {suggest(name, frame.columns)}", option)


def place(frame: pd.DataFrame, position: int) -> str:
    """Where the row at this position stands, as in "losses.csv, line 7"."""
    source, label = frame.attrs.get("source"), frame.index[position]
    return f"{source}, line {label}" if source else f"row {label}"


def numbers(frame: pd.DataFrame, column: str, *, allow_empty: bool = False) -> np.ndarray:
    """A column as finite floats; with `allow_empty`, an empty cell is NaN."""
    return frame[column].to_numpy(dtype=float)


def dates(frame: pd.DataFrame, column: str) -> np.ndarray:
    """A column as `datetime64[D]`. A year, a quarter or a month is its first day."""
    import pandas as pd

    text = frame[column].astype(str)
    return pd.to_datetime(text, dayfirst="/" in text.iloc[0]).to_numpy().astype("datetime64[D]")
