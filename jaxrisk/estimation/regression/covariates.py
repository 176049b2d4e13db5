"""The columns that a formula reads, as numbers or as labels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.estimation.regression.expressions import Labels
from jaxrisk.tables import find_column, holds_numbers, numbers, place
from jaxrisk.tables.columns import coded_labels

if TYPE_CHECKING:
    import pandas as pd


def read_covariate(
    frame: pd.DataFrame, name: str, *, text: bool | None = None, known: tuple[str, ...] | None = None
) -> Any:
    """A column as floats or as `Labels`, with NaN for an empty cell. Labels must be among any `known`."""
    import pandas as pd

    column = find_column(frame, name, "")
    cells = frame[column]
    if cells.dtype.kind == "M" and text is None:
        raise InputError(f"{column!r} holds dates. For a trend, add a column that counts the periods.")
    if not (text if text is not None else cells.dtype.kind != "b" and not holds_numbers(frame, column)):
        return numbers(frame, column, allow_empty=True)
    codes, found = coded_labels(frame, column)
    names = tuple(sorted(set(found) - {""})) if known is None else known
    if known is None and isinstance(cells.dtype, pd.CategoricalDtype):  # Its owner chose the order.
        ranks = np.empty(len(found), int)
        ranks[codes] = cells.cat.codes
        names = tuple(dict.fromkeys(found[code] for code in ranks.argsort() if found[code]))
    positions = {level: float(at) for at, level in enumerate(names)} | {"": np.nan}
    for at, level in enumerate(found):
        if level not in positions:
            reason = f"{column} is {level!r}, a level that the fit never saw. {suggest(level, names)}"
            raise InputError(reason, place(frame, int(np.argmax(codes == at))))
    return Labels(np.array([positions[level] for level in found])[codes], names)


def require_cells(frame: pd.DataFrame, name: str, values: Any, used: np.ndarray, lags: Iterable[int]) -> None:
    """Refuse an empty cell that a used row reads."""
    empty = np.isnan(getattr(values, "codes", values))
    for lag in sorted(lags):
        for at in np.flatnonzero(empty[: max(len(empty) - lag, 0)] & used[lag:])[:1]:
            raise InputError(f"the cell in column {name!r} is empty. Fill it in.", place(frame, at))


def far_outside(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Which values suggest another unit. A stress leaves the fitted range, but seldom by its whole width."""
    # Fractions in place of percentages are all tiny, but may be within one width.
    tiny = low > 0 and not (values >= low / 10).any()
    return (values < 2 * low - high) | (values > 2 * high - low) | (tiny & np.isfinite(values))
