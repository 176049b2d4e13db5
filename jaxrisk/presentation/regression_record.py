"""A regression and its diagnostics as plain data. Scripts depend on these keys: never rename one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.residuals import LAGS, autocorrelation
from jaxrisk.estimation.regression.result import Regression


def regression_record(
    fit: Regression,
    *,
    robust: bool = False,
    diagnostics: bool = True,
    all_tests: bool = False,
    backtest: int | None = None,
    progress: Callable[[str], None] = lambda stage: None,
) -> dict[str, Any]:
    """What `jaxrisk regress --json` prints."""
    heading = ("likelihood", "exposure", "period", "status", "log_likelihood", "aic", "bic")
    record: dict[str, Any] = {name: getattr(fit, name) for name in heading} | {"robust": robust}
    record |= {name: _part(part, robust) for name, part in fit.parts.items()}
    notes = list(fit.notes)
    if backtest is not None:
        progress("Fitting the backtest")
        rows = fit.backtest(backtest)
        record["backtest"] = [{"row": str(label), **row.to_dict()} for label, row in rows.iterrows()]
    if diagnostics:
        tested = fit.likelihood_ratio_tests(quick=not all_tests, progress=progress)
        for name, tests in tested.items():
            record[name]["likelihood_ratio_tests"] = {term: test._asdict() for term, test in tests.items()}
        if skipped := [name for name in fit.parts if name not in tested]:
            notes.append(
                f"The likelihood-ratio tests of the {' and the '.join(skipped)} are skipped, since each is "
                "another slow fit to sums of lognormal losses. --all-tests makes them."
            )
        progress("Finding the residuals")
        record["residuals"] = {name: _residuals(column) for name, column in fit.residuals().items()}
        record["fitted"] = _sums(fit.fitted())
    return record | {"notes": notes}


def _part(part: RegressionPart, robust: bool) -> dict[str, Any]:
    usual, sandwich = part.estimates(), part.estimates(robust=True)
    chosen, names = sandwich if robust else usual, part.design.names
    record: dict[str, Any] = {
        "formula": part.design.formula,
        "family": part.family,
        "link": part.link if isinstance(part.link, str) else getattr(part.link, "__name__", "custom"),
        "levels": {name: list(levels) for name, levels in part.design.levels.items()},
        "coefficients": {name: usual[name].value for name in names},
        "standard_errors": {name: usual[name].standard_error for name in names},
        "robust_standard_errors": {name: sandwich[name].standard_error for name in names},
        "p_values": {name: chosen[name].p_value for name in names},
        "intervals": {name: [chosen[name].lower, chosen[name].upper] for name in names},
        "dispersion": None,
    }
    for name in part.parameter_names[len(names) :]:
        record[name] = usual[name].value
        record[f"{name}_standard_error"] = usual[name].standard_error
        record[f"{name}_robust_standard_error"] = sandwich[name].standard_error
        record[f"{name}_interval"] = [chosen[name].lower, chosen[name].upper]
    return record | {
        "log_likelihood": float(part.log_likelihood),
        "aic": part.aic,
        "bic": part.bic,
        "deviance": None if part.deviance is None else float(part.deviance),
        "observations": part.observations,
        "residual_degrees_of_freedom": part.observations - len(names),
        "steps": part.steps,
    }


def _residuals(column: Any) -> dict[str, Any]:
    known, series = column.dropna(), autocorrelation(column.to_numpy(), LAGS)
    worst = int(known.abs().argmax()) if len(known) else None
    return {
        "mean": float(known.mean()),
        "sd": float(known.std()),
        "largest": np.nan if worst is None else float(known.iloc[worst]),
        "largest_row": None if worst is None else str(known.index[worst]),
        "autocorrelation": series.values.tolist(),
        "ljung_box": series.statistic,
        "ljung_box_p_value": series.p_value,
    }


def _sums(fitted: Any) -> dict[str, dict[str, float]]:
    """The actual and the expected, each summed over the rows that have both."""
    pairs = {
        name: fitted[[name, f"expected_{name}"]].dropna() for name in ("count", "total") if name in fitted
    }
    return {name: dict(zip(("actual", "expected"), pair.sum(), strict=True)) for name, pair in pairs.items()}
