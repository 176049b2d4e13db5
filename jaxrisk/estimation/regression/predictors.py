"""A part's linear predictor as an intercept and slopes on causes, once its other covariates are held."""

import ast
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxrisk.errors import InputError, as_typed
from jaxrisk.estimation.regression.design import Design
from jaxrisk.estimation.regression.expressions import reads
from jaxrisk.estimation.regression.formula import lags_of, reach


def check_terms(design: Design, tied: Collection[str], side: str) -> None:
    """Refuse a term that is not linear in the `tied` covariates, which hold numbers."""
    formula = design.parsed
    for term in formula.terms:
        factors = [formula.factors[name] for name in term]
        if sum(_degree(f.node, tied) * (2 if f.categorical else max(f.degree, 1)) for f in factors) > 1:
            read = dict.fromkeys(name for f in factors for name, _ in reads(f.node) if name in tied)
            raise InputError(
                f"the term {':'.join(term)} is not linear in {' and '.join(read)}, and a link in a model is. "
                f"Hold {' or '.join(read)} at a value ({as_typed('hold')}), "
                "or fit again with the term as a column of "
                "its own, and tie that column to a cause.",
                side,
            )


def check_lags(design: Design, tied: Collection[str], side: str) -> None:
    """Refuse a term that reads a tied covariate in an earlier period."""
    formula = design.parsed
    for term in formula.terms:
        for name, lag in (read for factor in term for read in reads(formula.factors[factor].node)):
            if lag and name in tied:
                raise InputError(
                    f"the term {':'.join(term)} reads {name} in an earlier period, but a cause is drawn for "
                    f"one period alone. Hold {name} at a value ({as_typed('hold')}), "
                    "or fit again with the lag as a "
                    "column of its own, and tie that column to a cause.",
                    side,
                )


def _degree(node: ast.expr, tied: Collection[str]) -> float:
    """The degree of an expression as a polynomial in the tied covariates; infinite if it is none."""
    if not any(name in tied for name, _ in reads(node)):
        return 0
    match node:
        case ast.Name():
            return 1
        case ast.UnaryOp(ast.USub() | ast.UAdd(), inner) | ast.Call(
            ast.Name("I" | "center" | "scale"), [inner]
        ):
            return _degree(inner, tied)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(_degree(left, tied), _degree(right, tied))
        case ast.BinOp(left, ast.Mult(), right):
            return _degree(left, tied) + _degree(right, tied)
        case ast.BinOp(left, ast.Div(), right) if not _degree(right, tied):
            return _degree(left, tied)
    return math.inf


def predictor_rows(design: Design, held: Mapping[str, Any], tied: Mapping[str, str]) -> np.ndarray:
    """Rows that take the coefficients to the intercept, and to the slope on each distinct cause of `tied`.

    A held covariate has its value in every earlier period too.
    """
    at_zero = {**held, **dict.fromkeys(tied, 0.0)}
    rows = [_row(design, at_zero)]
    for cause in dict.fromkeys(tied.values()):
        own = [name for name in tied if tied[name] == cause]
        # A step as large as the covariate keeps the digits of a centred term. A power of 2 adds no round-off.
        size = max(abs(end) for name in own for end in design.ranges.get(name, (1.0,)))
        step = 2.0 ** math.frexp(size)[1]
        rows.append((_row(design, at_zero | dict.fromkeys(own, step)) - rows[0]) / step)
    return np.array(rows)


def _row(design: Design, values: Mapping[str, Any]) -> np.ndarray:
    import pandas as pd

    length = reach(design.parsed) + 1
    columns = {name: [values[name]] * length for name in lags_of(design.parsed)}
    try:
        return np.asarray(design.matrix(pd.DataFrame(columns, index=range(length)))[-1], float)
    except InputError as error:
        raise InputError(error.reason, "hold") from None
