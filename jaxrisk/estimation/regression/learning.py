"""What a design learns from the table that it is fitted to."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.estimation.regression.covariates import read_covariate, require_cells
from jaxrisk.estimation.regression.design import Design
from jaxrisk.estimation.regression.expressions import Labels, State
from jaxrisk.estimation.regression.factors import categories, factor_value, numeric_parts, require_finite
from jaxrisk.estimation.regression.formula import lags_of, parse_formula

if TYPE_CHECKING:
    import pandas as pd


def learn_design(
    text: str, frame: pd.DataFrame, used: np.ndarray, losses: np.ndarray
) -> tuple[Design, np.ndarray]:
    """The design of a table and its matrix, which is 0 outside the `used` rows. Those are past `reach`.

    The reference level of a factor is its first one with `losses`: against any other, no effect is finite.
    """
    formula = parse_formula(text)
    lags = lags_of(formula)
    columns = {name: read_covariate(frame, name) for name in lags}
    for name, values in columns.items():
        require_cells(frame, name, values, used, lags[name])
    levels = {}
    state: State = {}
    for name, factor in formula.factors.items():
        value = factor_value(factor, columns, state)
        if factor.degree or not (factor.categorical or isinstance(value, Labels)):
            numeric_parts(formula, name, columns, state, np)
            continue
        codes, seen = categories(value)
        require_finite(frame, name, [codes], used)
        present = _present(codes[used], seen)
        first = dict.fromkeys([*([] if factor.reference is None else [factor.reference]), *factor.order])
        for level in (level for level in first if level not in present):
            raise InputError(f"{name} names the level {level!r}, which no row has. {suggest(level, present)}")
        if len(present) == 1:
            raise InputError(f"{name} is {present[0]!r} in every row, so it explains nothing. Leave it out.")
        leading = _present(codes[used & losses], seen)[:1]
        levels[name] = tuple(first | dict.fromkeys(leading + present))
    labels = {name: values.names for name, values in columns.items() if isinstance(values, Labels)}
    history = {
        name: tuple(getattr(values, "codes", values)[-max(lags[name]) :].tolist())
        for name, values in columns.items()
        if max(lags[name])
    }
    ranges = {
        name: (float(np.nanmin(values)), float(np.nanmax(values)))
        for name, values in columns.items()
        if name not in labels
    }
    design = Design(text, levels, labels, state, history, ranges)
    if len(design.columns) > used.sum():  # Before a factor of identifiers fills the memory.
        raise InputError(too_few_rows(design, int(used.sum()), "rows"))
    matrix = design._product(design._parts(frame, columns, used, 0), len(frame), np)
    matrix[~used] = 0
    return design, matrix


def too_few_rows(design: Design, rows: int, noun: str) -> str:
    """Why a design cannot be fitted to so few rows."""
    widest = max(design.levels, key=lambda name: len(design.levels[name]), default=None)
    hint = "" if widest is None else f" ({widest} has {len(design.levels[widest]):,} levels)"
    return (
        f"too few {noun} ({rows:,}) for {len(design.columns):,} coefficients{hint}. "
        "Use fewer terms, or more rows."
    )


def _present(codes: np.ndarray, names: tuple[str, ...]) -> list[str]:
    return [names[code] for code in np.flatnonzero(np.bincount(codes.astype(int)))]
