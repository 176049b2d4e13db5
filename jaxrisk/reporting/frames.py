"""The tables of each result, for `to_frame`. Scripts depend on their names and columns: never rename one."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxrisk.aggregation import DEFAULT_LEVELS, Density
from jaxrisk.analysis.calibration.results import Calibration
from jaxrisk.analysis.deconvolve import Posterior
from jaxrisk.analysis.forecasting.results import FIGURES, WITH_INTERVALS, Forecast, PeriodForecast
from jaxrisk.analysis.influences.results import Influence
from jaxrisk.analysis.results import Capital
from jaxrisk.analysis.reverse_stress.stress import Stress
from jaxrisk.analysis.sensitivity import Sensitivity
from jaxrisk.estimation.averaging.result import Average, CellAverages
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.estimation.severity.results import LossFit
from jaxrisk.numerics.pytree import given_fields
from jaxrisk.tables.tabular import Rows, tables_of

Row = dict[str, Any]


def _fields(result: Any, *names: str) -> Row:
    return {name: getattr(result, name) for name in names}


def _ends(name: str, interval: Any) -> Row:
    return {} if interval is None else {f"{name}_lower": interval[0], f"{name}_upper": interval[1]}


def _confidence(name: str, interval: Any) -> Row:
    return _ends(f"{name}_confidence", interval and (interval.lower, interval.upper))


def _by_state(**sides: Mapping[str, Mapping[str, float]]) -> Rows:
    first = next(iter(sides.values()))
    rows = (
        {"cause": cause, "state": state, **{name: side[cause][state] for name, side in sides.items()}}
        for cause in first
        for state in first[cause]
    )
    return Rows(("cause", "state"), rows)


@tables_of.register
def _density(result: Density) -> dict[str, Rows]:
    levels = DEFAULT_LEVELS if result._levels is None else np.asarray(result._levels)
    measures = ("value_at_risk", "expected_shortfall", "relative_error")
    columns = {"level": levels} | {name: np.asarray(getattr(result, name)(levels)) for name in measures}
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return {"levels": Rows(("level",), rows)}


@tables_of.register
def _capital(result: Capital) -> dict[str, Rows]:
    levels = (
        _fields(figures, "level", "value_at_risk", "expected_shortfall", "relative_error")
        | _ends("value_at_risk_interval", figures.value_at_risk_interval)
        | _ends("expected_shortfall_interval", figures.expected_shortfall_interval)
        | _confidence("value_at_risk", figures.value_at_risk_confidence)
        | _confidence("expected_shortfall", figures.expected_shortfall_confidence)
        | {
            f"gross_{name}": value
            for name, value in (given_fields(figures.gross) if figures.gross else {}).items()
        }
        for figures in result.levels
    )
    covers = (
        {"level": figures.level, "cover": name, **given_fields(cover)}
        | {
            f"{key}_saved": value
            for key, value in (
                given_fields(figures.capital_saved[name]) if figures.capital_saved else {}
            ).items()
        }
        for figures in result.levels
        for name, cover in (result.covers or {}).items()
    )
    shares = (
        {"level": figures.level, "measure": measure, "path": path, "share": share}
        for figures in result.levels
        for measure in ("value_at_risk", "expected_shortfall")
        if (interval := getattr(figures, f"{measure}_confidence")) is not None
        for path, share in interval.shares.items()
    )
    cells = (
        {"level": figures.level, "cell": name, **given_fields(cell)}
        for figures in result.levels
        for name, cell in (figures.cells or {}).items()
    )
    return {
        "levels": Rows(("level",), levels),
        "cells": Rows(("level", "cell"), cells),
        "shares": Rows(("level", "measure", "path"), shares),
    } | ({"covers": Rows(("level", "cover"), covers)} if result.covers else {})


@tables_of.register
def _sensitivity(result: Sensitivity) -> dict[str, Rows]:
    rows = (
        {
            "path": path,
            "value": result.parameters[path],
            "derivative": result.derivatives[path],
            "elasticity": result.elasticities[path],
            "effect": effect,
        }
        for path, effect in result.effects.items()
    )
    return {"parameters": Rows(("path",), rows)}


@tables_of.register
def _posterior(result: Posterior) -> dict[str, Rows]:
    cells = (
        {"cell": name, **_fields(cell, "mean", "sd", "count_mean", "count_sd")}
        for name, cell in result.cells.items()
    )
    counts = (
        {"cell": name, "count": cell.first_count + at, "probability": probability}
        for name, cell in result.cells.items()
        if cell.count_probabilities is not None
        for at, probability in enumerate(np.asarray(cell.count_probabilities))
    )
    return {
        "causes": _by_state(before=result.priors, after=result.causes),
        "cells": Rows(("cell",), cells),
        "counts": Rows(("cell", "count"), counts),
    }


@tables_of.register
def _stress(result: Stress) -> dict[str, Rows]:
    rows = (
        {"path": path, "original": result.original_probabilities[path], "stressed": probability}
        for path, probability in result.probabilities.items()
    )
    causes = _by_state(original=result.original_causes, stressed=result.causes)
    return {"causes": causes, "parameters": Rows(("path",), rows)}


@tables_of.register
def _loss_fit(result: LossFit) -> dict[str, Rows]:
    parameters = (
        {
            "cell": name,
            "part": part,
            "parameter": parameter,
            "family": fit.family,
            "estimate": value,
            "standard_error": fit.standard_errors.get(parameter),
        }
        for name, cell in result.cells.items()
        for part, fit in _fields(cell, "severity", "frequency").items()
        if fit is not None
        for parameter, value in fit.parameters.items()
    )
    scores = ("log_likelihood", "aic", "bic", "kolmogorov_smirnov", "anderson_darling", "value_at_risk")
    ranking = (
        {"cell": name, "family": fit.body or fit.family, **_fields(fit, *scores)}
        for name, cell in result.cells.items()
        for fit in cell.ranking
    )
    return {
        "parameters": Rows(("cell", "part", "parameter"), parameters),
        "ranking": Rows(("cell", "family"), ranking),
    }


@tables_of.register
def _regression(result: Regression) -> dict[str, Rows]:
    def rows() -> Iterator[Row]:
        for name, part in result.parts.items():
            robust = part.estimates(robust=True)
            for term, found in part.estimates().items():
                yield {
                    "part": name,
                    "parameter": term,
                    "estimate": found.value,
                    "standard_error": found.standard_error,
                    "robust_standard_error": robust[term].standard_error,
                    **_fields(found, "p_value", "lower", "upper"),
                }

    return {"parameters": Rows(("part", "parameter"), rows())}


@tables_of.register
def _average(result: Average) -> dict[str, Rows]:
    parameters = (
        {
            "family": family,
            "parameter": name,
            "estimate": value,
            "standard_error": math.sqrt(part.variance_within[name] + part.variance_between[name]),
            "variance_within": part.variance_within[name],
            "variance_between": part.variance_between[name],
        }
        for family, part in result.families.items()
        for name, value in part.estimate.items()
    )
    errors = result.inclusion_errors
    inclusion = (
        {"row": row, "inclusion": weight} | ({} if errors is None else {"error": errors[row]})
        for row, weight in enumerate(np.asarray(result.inclusion))
    )
    comparison = (
        {"alternative": name, **entry.parameters, **_fields(entry, "quantile", "value_at_risk")}
        for name, entry in (result.comparison or {}).items()
    )
    return {
        "parameters": Rows(("family", "parameter"), parameters),
        "inclusion": Rows(("row",), inclusion),
        "comparison": Rows(("alternative",), comparison),
    }


@tables_of.register
def _cell_averages(result: CellAverages) -> dict[str, Rows]:
    cells = {name: _average(one) for name, one in result.cells.items()}
    return {
        table: Rows(
            ("cell", *keys), [{"cell": name, **row} for name, own in cells.items() for row in own[table].rows]
        )
        for table, (keys, _) in next(iter(cells.values())).items()
    }


@tables_of.register
def _forecast(result: Forecast) -> dict[str, Rows]:
    def row(figures: PeriodForecast) -> Row:
        found = _fields(figures, *FIGURES, "relative_error")
        for name in WITH_INTERVALS if result.uncertainty else ():
            interval = getattr(figures, f"{name}_confidence")
            found |= _ends(
                f"{name}_confidence", (interval.lower, interval.upper) if interval else (None, None)
            )
        return found

    periods = (
        {"scenario": name, "period": period, **row(figures)}
        for name, scenario in result.scenarios.items()
        for period, figures in scenario.periods.items()
    )
    horizons = ({"scenario": name, **row(scenario.horizon)} for name, scenario in result.scenarios.items())
    return {"periods": Rows(("scenario", "period"), periods), "horizon": Rows(("scenario",), horizons)}


@tables_of.register
def _calibration(result: Calibration) -> dict[str, Rows]:
    errors = result.standard_errors or {}
    parameters = (
        {"path": path, "original": result.original_parameters[path], "value": value}
        | {"standard_error": errors.get(path)}
        for path, value in result.parameters.items()
    )
    statements = (
        vars(outcome) | {"statement": str(outcome.statement), "stated": outcome.statement._stated}
        for outcome in result.statements or ()
    )
    return {"parameters": Rows(("path",), parameters), "statements": Rows(("statement",), statements)}


@tables_of.register
def _influence(result: Influence) -> dict[str, Rows]:
    return {"losses": Rows(("source", "line"), map(dataclasses.asdict, result.losses))}
