"""The checks of a fitted regression that need its data: tests of its terms, residuals and a backtest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.estimation.regression.residuals import LAGS, autocorrelation
from jaxrisk.estimation.regression.result import Regression


class Examination(NamedTuple):
    """What `examine` found, as plain data. A check that was not asked for is None.

    Attributes:
        backtest: The actual and the forecast figures of each row that was held out.
        tests: The likelihood-ratio tests, by part and term. A part whose tests were too slow is absent.
        residuals: A summary of the quantile residuals, for the counts and for the totals.
        fitted: The actual and the expected sum of the counts, and of the totals.
    """

    backtest: list[dict[str, Any]] | None = None
    tests: dict[str, Any] | None = None
    residuals: dict[str, dict[str, Any]] | None = None
    fitted: dict[str, dict[str, float]] | None = None


def examine(
    fit: Regression,
    *,
    diagnostics: bool = True,
    all_tests: bool = False,
    backtest: int | None = None,
    progress: Callable[[str], None] = lambda stage: None,
) -> Examination:
    """Make the checks that the flags of `jaxrisk regress` with these names ask for."""
    rows = None
    if backtest is not None:
        progress("Fitting the backtest")
        rows = [{"row": str(label), **row.to_dict()} for label, row in fit.backtest(backtest).iterrows()]
    if not diagnostics:
        return Examination(rows)
    tests = fit.likelihood_ratio_tests(quick=not all_tests, progress=progress)
    progress("Finding the residuals")
    residuals = {name: _residuals(column) for name, column in fit.residuals().items()}
    return Examination(rows, tests, residuals, _sums(fit.fitted()))


def _residuals(column: Any) -> dict[str, Any]:
    known, series = column.dropna(), autocorrelation(column.to_numpy(), LAGS)
    worst = int(known.abs().argmax()) if len(known) else None
    return {
        "rows": len(known),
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
