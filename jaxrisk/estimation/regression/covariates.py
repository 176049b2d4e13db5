"""The columns that a formula reads, as numbers or as labels, and the values of its factors in each row."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.estimation.regression.expressions import Labels, State, evaluate, polynomials
from jaxrisk.estimation.regression.formula import Factor, Formula, label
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


@np.errstate(all="ignore")  # A value that is not finite is refused later, with its row.
def factor_value(factor: Factor, columns: Mapping[str, Any], state: State) -> Any:
    """Numbers, or `Labels`."""
    return evaluate(factor.node, columns, state)


@np.errstate(all="ignore")
def numeric_parts(
    formula: Formula, name: str, columns: Mapping[str, Any], state: State, xp: Any
) -> list[Any]:
    """One column, or one for each degree of a polynomial."""
    factor = formula.factors[name]
    value = evaluate(factor.node, columns, state, xp)
    if isinstance(value, Labels):
        raise InputError(f"{name} needs numbers, but its column holds text.")
    if factor.raw or not factor.degree:
        return [value**k for k in range(1, max(factor.degree, 1) + 1)]
    if name not in state and len(np.unique(value[np.isfinite(value)])) <= factor.degree:
        raise InputError(f"{name} needs more than {factor.degree} different values. Lower its degree.")
    return polynomials(value, factor.degree, state, name)


def categories(value: Any) -> Labels:
    """A factor's value as levels. Those of numbers are in rising order."""
    if isinstance(value, Labels):
        return value
    import pandas as pd

    codes, distinct = pd.factorize(np.where(np.isfinite(value), value, np.nan), sort=True)
    return Labels(np.where(codes < 0, np.nan, codes), tuple(map(label, distinct.tolist())))


def require_finite(frame: pd.DataFrame, name: str, parts: list[Any], used: np.ndarray) -> None:
    """Refuse the first used row in which a factor has no value."""
    for at in np.flatnonzero(used & ~np.isfinite(parts).all(axis=0))[:1]:
        reason = (
            f"{name} is not a finite number here. Check for a logarithm of 0 or less, or a division by 0."
        )
        raise InputError(reason, place(frame, at))
