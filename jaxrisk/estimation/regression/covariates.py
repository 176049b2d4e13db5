"""The columns that a formula reads, as numbers or as labels."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.estimation.regression.expressions import Labels
from jaxrisk.estimation.regression.formula import label
from jaxrisk.tables import find_column, numbers, place

if TYPE_CHECKING:
    import pandas as pd

_LIKE_A_NUMBER = re.compile(r"[-+(\s$€£¥]*[\d.,][\d.,'\s]*([eE][-+]?\d+)?[%)\s$€£¥]*")


def read_covariate(
    frame: pd.DataFrame, name: str, *, text: bool | None = None, known: tuple[str, ...] | None = None
) -> Any:
    """A column as floats or as `Labels`, with NaN for an empty cell. Labels must be among any `known`."""
    import pandas as pd

    column = find_column(frame, name, "")
    cells = frame[column]
    if cells.dtype.kind == "b" and not text:
        return cells.to_numpy(dtype=float, na_value=np.nan)
    if cells.dtype.kind == "M" and not text:
        raise InputError(f"{column!r} holds dates. For a trend, add a column that counts the periods.")
    if text is False or (text is None and cells.dtype.kind in "iuf"):
        return numbers(frame, column, allow_empty=True)
    codes, distinct = pd.factorize(cells, sort=isinstance(cells.dtype, pd.CategoricalDtype))
    found = [label(value) for value in distinct.tolist()]
    if text is None and not isinstance(cells.dtype, pd.CategoricalDtype):
        # One mistyped number must be an error, and not turn its column into a factor.
        numeric = np.array([bool(_LIKE_A_NUMBER.fullmatch(value)) for value in found] + [False])
        if numeric[codes].sum() >= np.sum(codes >= 0) / 2:
            return numbers(frame, column, allow_empty=True)
        known = tuple(sorted(set(found) - {""}))
    names = tuple(dict.fromkeys(filter(None, found))) if known is None else known
    positions = {level: float(at) for at, level in enumerate(names)} | {"": np.nan}
    for at, level in enumerate(found):
        if level not in positions:
            reason = f"{column} is {level!r}, a level that the fit never saw. {suggest(level, names)}"
            raise InputError(reason, place(frame, int(np.argmax(codes == at))))
    return Labels(np.array([positions[level] for level in [*found, ""]])[codes], names)


def require_cells(frame: pd.DataFrame, name: str, values: Any, used: np.ndarray, lags: Iterable[int]) -> None:
    """Refuse an empty cell that a used row reads."""
    empty = np.isnan(getattr(values, "codes", values))
    for lag in sorted(lags):
        for at in np.flatnonzero(empty[: max(len(empty) - lag, 0)] & used[lag:])[:1]:
            raise InputError(f"the cell in column {name!r} is empty. Fill it in.", place(frame, at))
