"""What becomes of each covariate of a fit in a model: it is tied to a cause, or held at a value.

The linear predictor must then be an intercept plus a slope on each tied cause.
"""

import ast
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.errors import InputError, as_typed, suggest
from jaxrisk.estimation.regression.covariates import far_outside
from jaxrisk.estimation.regression.design import Design
from jaxrisk.estimation.regression.expressions import reads
from jaxrisk.estimation.regression.formula import label, lags_of, reach
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.model import Cause, Conditional, linked_causes
from jaxrisk.numerics.constraints import POSITIVE, REAL


class CovariateBindings(NamedTuple):
    """By covariate: the cause whose value it takes, the cause whose state it takes, or its fixed value."""

    by_value: dict[str, str]
    by_state: dict[str, str]
    held: dict[str, Any]


def bind_covariates(fit: Regression, causes: Mapping[str, Cause], tie: Any, hold: Any) -> CovariateBindings:
    """Every covariate and the exposure, each accounted for once."""
    covariates = [name for part in fit.parts.values() for name in lags_of(part.design.parsed)]
    names = list(dict.fromkeys([*covariates, *filter(None, [fit.exposure])]))
    tie, hold = _by_covariate(tie, names, "tie"), _by_covariate(hold, names, "hold")
    for name in (name for name in tie if name in hold):
        raise InputError(f"{name!r} is both tied and held. Keep one of the two.", "hold")
    if fit.exposure in tie:
        raise InputError(f"{fit.exposure!r} is the exposure, which cannot follow a cause. Hold it.", "tie")
    if missing := [name for name in names if name not in tie and name not in hold]:
        raise InputError(
            f"the fit reads {', '.join(missing)}. Tie each covariate to a cause ({as_typed('tie')}), or "
            f"hold it at a value ({as_typed('hold')}). An exposure must be held."
        )
    bindings = CovariateBindings({}, {}, {name: _held(fit, name, value) for name, value in hold.items()})
    for name, target in ((name, tie[name]) for name in names if name in tie):
        if not isinstance(target, str) or target not in causes:
            remedy = suggest(target, causes) if causes else "Give a model that has it."
            raise InputError(f"there is no cause {target!r:.60}. {remedy}", "tie")
        cause, levels = causes[target], _levels(fit, name)
        if levels is None and cause.states is not None and cause.values is None:
            raise InputError(
                f"{name} holds numbers, but the cause {target!r} has only states. Give it `values`.", "tie"
            )
        if levels is not None and set(cause.states or ()) != set(levels):
            found = "is continuous" if cause.states is None else f"has the states {', '.join(cause.states)}"
            raise InputError(
                f"{name} has the levels {', '.join(levels)}, but the cause {target!r} {found}. "
                "Tie it to a cause whose states are these levels, or hold it at one.",
                "tie",
            )
        (bindings.by_value if levels is None else bindings.by_state)[name] = target
    return bindings


def _by_covariate(mapping: Any, names: list[str], option: str) -> dict[str, Any]:
    if mapping is not None and not isinstance(mapping, Mapping):
        raise InputError(f"must be a mapping by covariate, but is {mapping!r:.60}.", option)
    for name in (name for name in mapping or {} if name not in names):
        raise InputError(f"the fit has no covariate {name!r}. {suggest(name, names)}", option)
    return dict(mapping or {})


def _text_levels(fit: Regression, name: str) -> tuple[str, ...] | None:
    return next((part.design.labels[name] for part in fit.parts.values() if name in part.design.labels), None)


def _levels(fit: Regression, name: str) -> tuple[str, ...] | None:
    """Those of a column of text, or of numbers that are read as a factor; None for any other."""
    for design in (part.design for part in fit.parts.values()):
        for key, factor in design.parsed.factors.items():
            if key in design.levels and getattr(factor.node, "id", None) == name:
                return design.levels[key]
    return _text_levels(fit, name)


def _held(fit: Regression, name: str, value: Any) -> Any:
    if _text_levels(fit, name) is not None:
        return label(value)
    try:
        number = float(value) if isinstance(value, str | bool) else value
        return float((POSITIVE if name == fit.exposure else REAL).check(number, ""))
    except ValueError as error:
        reason = getattr(error, "reason", f"must be a number, but is {value!r:.60}.")
        raise InputError(f"the value of {name} {reason}", "hold") from None


def extrapolations(
    fit: Regression, causes: Mapping[str, Cause], bindings: CovariateBindings
) -> Iterator[str]:
    """A held value, or the whole middle of a cause, that is far from the fitted table: a change of unit."""
    ranges = {name: ends for part in fit.parts.values() for name, ends in part.design.ranges.items()}
    usual = {name: [value] for name, value in bindings.held.items() if name in ranges}
    usual |= {name: _middles(causes[cause]) for name, cause in bindings.by_value.items()}
    for name, values in usual.items():
        low, high = ranges.get(name, (-math.inf, math.inf))
        if values and far_outside(np.array(values), low, high).all():
            cause = bindings.by_value.get(name)
            what = f"{name} is held at" if cause is None else f"the cause {cause!r} is about"
            yield (
                f"{what} {values[0]:.6g}, far outside the {low:.6g} to {high:.6g} that {name} has in the "
                "fitted table. Check its unit: nothing shows that the fit holds there."
            )


def _middles(cause: Cause) -> list[float]:
    if cause.states is not None:
        return list(np.asarray(cause.values))
    law = cause.distribution
    laws = law.when.values() if isinstance(law, Conditional) else [law]
    return [] if linked_causes(cause) else [x for one in laws if math.isfinite(x := float(one.mean))]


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
