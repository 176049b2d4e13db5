"""From a scenario's covariates to each period's expected count and mean loss, and derivatives back."""

from collections import OrderedDict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.analysis.forecasting.results import Derivatives
from jaxrisk.analysis.forecasting.scenarios import Scenario, longest_lag
from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.families import EXTRAS
from jaxrisk.estimation.regression.links import mean_at
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.tables import find_column, numbers, place


class PeriodLaws(NamedTuple):
    """The arguments of `count_distribution` and of `recorded_distribution`, with an entry for each period."""

    frequency: dict[str, Any]
    severity: dict[str, Any]


class ScenarioPath(NamedTuple):
    """A scenario's laws, and the Jacobians of their means: by side, by period, and by what is varied."""

    laws: PeriodLaws
    in_coefficients: dict[str, np.ndarray]
    in_covariates: dict[str, np.ndarray]


def scenario_path(fit: Regression, scenario: Scenario) -> ScenarioPath:
    """The law of each period. A row that the fit cannot serve is refused by name."""
    rows, parts = scenario.rows, fit.parts
    designs = {side: part.design._advanced(scenario.skipped) for side, part in parts.items()}
    columns: dict[str, np.ndarray] = {}
    spellings: dict[str, dict[str, str]] = {side: {} for side in parts}
    for side, part in parts.items():
        for name, values in part.design.covariates(rows).items():
            spellings[side][name] = find_column(rows, name, "")
            columns[spellings[side][name]] = values
    exposure = None if fit.exposure is None else find_column(rows, fit.exposure, "exposure")
    if exposure is not None:
        columns[exposure] = numbers(rows, exposure)
        for at in np.flatnonzero(columns[exposure] <= 0)[:1].tolist():
            raise InputError(
                f"{place(rows, at)}, column {exposure!r}: the exposure is {columns[exposure][at]:.15g}. "
                "It must be above 0."
            )

    def means(coefficients: dict[str, Any], columns: dict[str, Any]) -> Any:
        found = []
        for side, part in parts.items():
            matrix = designs[side].matrix(rows, {name: columns[own] for name, own in spellings[side].items()})
            found.append(mean_at(part.link, matrix, coefficients[side]))
        return jnp.stack([found[0] * (1.0 if exposure is None else columns[exposure]), found[1]])

    @jax.jit
    def differentiated(coefficients: dict[str, Any], columns: dict[str, Any]) -> Any:
        # One column at a time, so that an infinite slope in one does not make all the others NaN.
        def in_column(name: str) -> Any:
            return jax.jacfwd(lambda values: means(coefficients, columns | {name: values}))(columns[name])

        jacobians = jax.jacfwd(means)(coefficients, columns), {name: in_column(name) for name in columns}
        return jacobians, means(coefficients, columns)

    coefficients = {side: np.asarray(part.coefficients) for side, part in parts.items()}
    jacobians, (counts, losses) = jax.tree.map(np.array, differentiated(coefficients, columns))
    # Where no loss can occur, its size is of no account.
    losses[counts == 0] = 1.0
    for jacobian in jax.tree.leaves(jacobians):
        jacobian[:, counts == 0] = 0.0
    for what, sound in (
        ("expected count", np.isfinite(counts)),
        ("mean loss", np.isfinite(losses) & (losses > 0)),
    ):
        for at in np.flatnonzero(~sound)[:1].tolist():
            raise InputError(
                f"{place(rows, at)}: the fit gives no finite, positive {what} here. "
                "Check that the covariates are in the units and near the range of the fitted table."
            )
    laws = (
        {"mean": mean} | {name: np.full(len(rows), float(value)) for name, value in part._arguments.items()}
        for part, mean in zip(parts.values(), (counts, losses), strict=True)
    )
    return ScenarioPath(PeriodLaws(*laws), jacobians[0], {name: jacobians[1][name] for name in columns})


def chain_rule(
    fit: Regression, scenario: Scenario, path: ScenarioPath, periods: range, gradient: PeriodLaws
) -> Derivatives:
    """A figure's derivatives, from its `gradient` in the laws of the `periods` that it sums."""
    in_means = np.stack([side["mean"] for side in gradient])

    def through(jacobian: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            slopes = np.einsum("sp,spk->k", in_means, jacobian[:, periods])
        return np.where(np.isfinite(slopes), slopes + 0.0, np.nan)

    parameters: list[float] = []
    for (side, part), own in zip(fit.parts.items(), gradient, strict=True):
        parameters += through(path.in_coefficients[side]).tolist()
        parameters += [float(own[name].sum()) for name in EXTRAS[part.family]]
    reaching = slice(max(periods.start - longest_lag(fit), 0), periods.stop)
    names = scenario.periods[reaching]
    by_period = OrderedDict(
        (name, OrderedDict(zip(names, through(jacobian)[reaching].tolist(), strict=True)))
        for name, jacobian in path.in_covariates.items()
    )
    return Derivatives(
        OrderedDict((name, sum(slopes.values())) for name, slopes in by_period.items()),
        by_period,
        OrderedDict(zip(fit.parameter_names, parameters, strict=True)),
    )
