"""The value of one factor of a formula in each row: its levels, or its columns of numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.expressions import Labels, State, evaluate, polynomials
from jaxrisk.estimation.regression.formula import Factor, Formula, label
from jaxrisk.tables import place

if TYPE_CHECKING:
    import pandas as pd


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
