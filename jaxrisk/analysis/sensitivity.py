"""The derivative of a risk measure in every parameter, from one reverse pass."""

import math
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation.aggregate import total_mean
from jaxrisk.aggregation.derivatives import differentiable, gradient_of_mean, lies_on_atom
from jaxrisk.analysis.effects import comparable_steps, row_derivatives
from jaxrisk.analysis.split_atoms import split_derivatives
from jaxrisk.distributions.base import Severity, formulas
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.model import (
    Conditional,
    Model,
    Portfolio,
    as_portfolio,
    check_model,
    check_states,
    has_open_tail,
    on_basis,
)
from jaxrisk.model.estimation import fit_warnings
from jaxrisk.model.names import dotted
from jaxrisk.model.walk import slots
from jaxrisk.notices import issues_notices, pass_on
from jaxrisk.numerics.pytree import Node, is_traced
from jaxrisk.tables.tabular import Tabular

MEASURES = ("value_at_risk", "expected_shortfall", "mean")


class Sensitivity(Node, Tabular):
    """A risk measure and how it moves. Each mapping is by path, the largest effect first.

    `effects` is the change in the measure, to first order, from a small rise in the parameter: 1% of its
    size, 1% of a probability's odds, or 0.01 in mu, in a generalized Pareto shape or in a link's
    intercept that has no unit. `elasticities` is
    derivative * parameter / value, NaN if the value is 0. `complements` lists the likelier probability
    of each row of two, whose derivative is minus the other's. The mean has no `level` and, since it needs
    no grid, no `relative_error`.
    """

    measure: str
    value: float
    parameters: Mapping[str, float]
    derivatives: Mapping[str, float]
    elasticities: Mapping[str, float]
    effects: Mapping[str, float]
    complements: tuple[str, ...]
    period: str
    level: float | None = None
    relative_error: float | None = None
    basis: str | None = None

    static_fields = ("measure", "complements", "period", "basis")


@issues_notices
def sensitivity(
    model: Model,
    level: float = 0.999,
    *,
    measure: str = "value_at_risk",
    given: Mapping[str, Any] | None = None,
    do: Mapping[str, Any] | None = None,
    rtol: float = 1e-6,
    basis: str = "net",
) -> Sensitivity:
    """The derivative of "value_at_risk", "expected_shortfall" or "mean" in every continuous parameter.

    A derivative in a probability takes the change from the rest of its row, in proportion (equally, if
    the rest is all 0). `given`, `do`, `rtol` and `basis` are as in `capital`.
    """
    portfolio = on_basis(model, basis)
    if measure not in MEASURES:
        raise InputError(f"is {measure!r:.60}. Choose from: {', '.join(MEASURES)}.", "measure")
    if is_traced((portfolio, level)):
        raise InputError("sensitivity ranks plain numbers. Under a JAX transformation, use jax.grad.")
    if np.ndim(level):
        raise InputError(f"must be one number, such as 0.999, but is {level!r:.60}.", "level")
    check_model(portfolio)
    pass_on(fit_warnings(portfolio))
    given, do = check_states(portfolio, given, "given"), check_states(portfolio, do, "do")

    if measure == "mean":
        value, error = total_mean(portfolio, given, do), None
    else:
        total, gradient_of = differentiable(portfolio, (level,), given, do, rtol)
        value, error = getattr(total, measure)(level), total.relative_error(level)
    _check_finite(float(value), measure, portfolio)
    gradient = gradient_of_mean(portfolio, given, do) if error is None else gradient_of(measure, level)
    is_on_atom = bool(portfolio.covers) and error is not None and lies_on_atom(total, level)
    split = split_derivatives(portfolio, measure, level, is_on_atom, rtol, {"given": given, "do": do})
    return Sensitivity(
        measure=measure,
        value=float(value),
        period=portfolio.period,
        level=None if error is None else float(level),
        relative_error=None if error is None else float(error),
        basis=basis if as_portfolio(model).covers else None,
        **_ranked(portfolio, gradient, float(value), split),
    )


def _ranked(
    portfolio: Portfolio, gradient: Portfolio, value: float, replaced: Mapping[str, float]
) -> dict[str, Any]:
    parameters: dict[str, float] = {}
    derivatives: dict[str, float] = {}
    effects: dict[str, float] = {}
    complements = []
    for slot, raw in zip(slots(portfolio), jax.tree.leaves(gradient), strict=True):
        values, slopes, paths = np.atleast_1d(slot.value), np.atleast_1d(raw), slot.paths
        if slot.constraint.sums_to_one:
            with np.errstate(invalid="ignore"):
                values, slopes = values / values.sum(), row_derivatives(values, slopes)
            if len(values) == 2:
                complements.append(paths[values.argmax()])
        if slot.path in replaced:
            slopes = np.array([replaced[slot.path]])
        elif not np.isfinite(slopes).all():
            raise NumericalError(
                f"{slot.path}: the figure is {value:.6g}, but no finite derivative was found here. "
                "If the parameter is at an end of its range, move it a little way in."
            )
        parameters.update(zip(paths, values.tolist(), strict=True))
        derivatives.update(zip(paths, (slopes + 0.0).tolist(), strict=True))
        effects.update(zip(paths, (slopes * comparable_steps(slot, values) + 0.0).tolist(), strict=True))
    order = sorted(effects, key=lambda path: (-abs(np.nan_to_num(effects[path])), derivatives[path] == 0))
    elasticities = {path: derivatives[path] * parameters[path] / (value or math.nan) + 0.0 for path in order}
    columns = {
        "parameters": parameters,
        "derivatives": derivatives,
        "elasticities": elasticities,
        "effects": effects,
    }
    ranked = {name: OrderedDict((path, column[path]) for path in order) for name, column in columns.items()}
    return {**ranked, "complements": tuple(complements)}


def _check_finite(value: float, measure: str, portfolio: Portfolio) -> None:
    name = measure.replace("_", " ")
    if math.isnan(value):
        raise NumericalError(f"the {name} of this model could not be computed, nor could its derivatives.")
    if math.isinf(value):
        heavy = [
            path
            for path, severity in severities(portfolio)
            if not formulas(severity) and np.isinf(severity.mean)
        ]
        cause = f" There is no finite mean in {', '.join(heavy[:5])}." if heavy else ""
        raise InputError(
            f"the {name} is infinite, so it has no derivatives.{cause} "
            "Use the measure value_at_risk, or limit the losses."
        )


def severities(portfolio: Portfolio) -> Iterator[tuple[str, Severity]]:
    """Each severity of each cell whose largest losses reach the total, with its path."""
    for name, cell in portfolio.cells.items():
        if not has_open_tail(portfolio, name):
            continue
        if isinstance(cell.severity, Conditional):
            for states, severity in cell.severity.when.items():
                yield dotted("cells", name, "severity", "when", *states), severity
        else:
            yield dotted("cells", name, "severity"), cell.severity
