"""A fitted regression."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.estimation.regression import refits
from jaxrisk.estimation.regression.diagnostics import residual_warnings
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.residuals import (
    LAGS,
    Autocorrelation,
    autocorrelation,
    fitted_values,
    quantile_residuals,
)
from jaxrisk.notices import Kind, Notice
from jaxrisk.numerics.pytree import Node
from jaxrisk.tables.tabular import Tabular

if TYPE_CHECKING:
    import pandas as pd


class Past(NamedTuple):
    """The names of the fitted periods, with each one's total and expected total, for a forecast's picture."""

    periods: tuple[str, ...]
    totals: tuple[float, ...]
    expected: tuple[float, ...]


class Regression(Node, Tabular):
    """The counts and the sizes of losses as functions of covariates. It is a pytree.

    Attributes:
        frequency, severity: None where the formula was left out.
        likelihood: `exact` or `offset`; `compound` if only totals were recorded, which is an exact sum too.
        exposure: The column that multiplies the expected count, or None.
        period: What one row is, if the table was made from events: `month`, `quarter` or `year`.
        last_period: The name of the last row of such a table.
        status: How the search ended. A search that fails raises an error, so this is `converged`.
        notes: What a reader of the estimates must know.
        cross_covariance: Between the frequency's and the severity's parameters; None if they are independent.
        data: What was fitted, with its log-likelihood. The diagnostics need it, and forecasts do not.
        index: The labels of the table's rows.
    """

    static_fields = (
        "likelihood",
        "exposure",
        "period",
        "last_period",
        "status",
        "notes",
        "index",
        "_warnings",
    )

    frequency: RegressionPart | None = None
    severity: RegressionPart | None = None
    likelihood: str = "exact"
    exposure: str | None = None
    period: str | None = None
    last_period: str | None = None
    status: str = "converged"
    notes: tuple[str, ...] = ()
    cross_covariance: Any = None
    data: Any = None
    index: Any = None
    _warnings: tuple[Notice, ...] = ()  # Those of the notes that bear on every figure made from the fit.

    _past: Past | None = None

    _side_fields = ("_past",)

    @property
    def threshold(self) -> float | None:
        """The fit is of the losses from this amount up. None if it is of all."""
        return None if self.severity is None else self.severity.threshold

    @property
    def _scope(self) -> str | None:
        """Which losses the figures cover, unless that is all of them, as they were recorded."""
        sentences = []
        if self.threshold is not None:
            sentences.append(
                f"The figures cover only losses of {float(self.threshold):,.10g} or more. Each counts whole."
            )
        if self.severity is not None and self.severity.censored:
            sentences.append("The limits in the records do not cap the figures.")
        return " ".join(sentences) or None

    @property
    def parts(self) -> dict[str, RegressionPart]:
        """The parts that were fitted, by name."""
        both = {"frequency": self.frequency, "severity": self.severity}
        return {name: part for name, part in both.items() if part is not None}

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """Such as `frequency.Intercept` and `severity.dispersion`."""
        return tuple(f"{side}.{name}" for side, part in self.parts.items() for name in part.parameter_names)

    @property
    def parameters(self) -> np.ndarray:
        """Every estimate, in the order of `parameter_names`."""
        return np.concatenate([part.parameters for part in self.parts.values()])

    @property
    def covariance(self) -> np.ndarray:
        """Of `parameters`, from the Hessian."""
        first, *others = (np.asarray(part.covariance) for part in self.parts.values())
        if not others:
            return first
        cross = np.zeros((len(first), len(others[0])))
        cross = cross if self.cross_covariance is None else np.asarray(self.cross_covariance)
        return np.block([[first, cross], [cross.T, others[0]]])

    @property
    def log_likelihood(self) -> float:
        """Of all that was observed."""
        values = [float(part.log_likelihood) for part in self.parts.values()]
        return values[0] if self.likelihood == "compound" else sum(values)

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * len(self.parameter_names) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with each part's parameters charged by its own observations."""
        parts = self.parts.values()
        charge = sum(np.log(part.observations) * len(part.parameter_names) for part in parts)
        return float(charge - 2 * self.log_likelihood)

    def fitted(self) -> pd.DataFrame:
        """Each row's `count` and `total`, beside `expected_count`, `mean_loss` and `expected_total`."""
        return self._table(fitted_values(self._data(), self.parts))

    def residuals(self, seed: int = 0) -> pd.DataFrame:
        """Quantile residuals of each `count`, and each `total` given it: standard normal in a sound fit.

        A count's residual is random within the jump of its cdf, and `seed` fixes the draw.
        """
        return self._table(quantile_residuals(self._data(), self.parts, seed))

    def autocorrelation(self, lags: int = LAGS, seed: int = 0) -> dict[str, Autocorrelation]:
        """Of each column of `residuals`. It means something only if the rows are in order of time."""
        residuals = quantile_residuals(self._data(), self.parts, seed)
        return {name: autocorrelation(values, lags) for name, values in residuals.items()}

    def likelihood_ratio_tests(
        self, *, quick: bool = False, progress: Callable[[str], None] | None = None
    ) -> dict[str, dict[str, refits.RatioTest]]:
        """By part, a test of each term, of all at once, and of a count's dispersion and extra zeros.

        Args:
            quick: Leave out the parts fitted to sums of lognormal losses, where a test can take a minute.
            progress: A function that is told of each fit as it begins.
        """
        return refits.likelihood_ratio_tests(self._data(), self.parts, quick, progress)

    def backtest(self, periods: int) -> pd.DataFrame:
        """The last rows as `fitted` by a regression that has not seen them.

        `count_level` and `total_level` say where each fell in its forecast, the total given its count.
        """
        positions, columns = refits.backtest(self._data(), self.parts, periods)
        return self._table(columns, positions)

    @functools.cached_property
    def _diagnostics(self) -> tuple[Notice, ...]:
        """The warnings that go with the fit wherever it is used. Its residuals are judged on first use."""
        found = () if self.data is None else residual_warnings(self.data, self.parts)
        return tuple(dict.fromkeys([*self._warnings, *(Notice(Kind.PREDICTION, text) for text in found)]))

    def _data(self) -> Any:
        if self.data is None:
            raise InputError("this fit was loaded without its data. Fit again for its diagnostics.")
        return self.data

    def _table(self, columns: dict[str, np.ndarray], positions: Any = slice(None)) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(columns, index=None if self.index is None else self.index.labels[positions])


def require_both_parts(fit: Regression, user: str) -> list[RegressionPart]:
    """The frequency and the severity, which the `user`, such as `a forecast`, cannot do without."""
    if not isinstance(fit, Regression):
        raise InputError(f"must be a result of `regress` or `load_fit`, but is {fit!r:.60}.", "fit")
    for side in (side for side in ("frequency", "severity") if side not in fit.parts):
        raise InputError(f"has no {side}, and {user} needs one. Fit again with both formulas.", "fit")
    return list(fit.parts.values())


class RowLabels:
    """A table's index. It can be hashed and compared, as the static part of a pytree must."""

    def __init__(self, labels: Any) -> None:
        self.labels = labels

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RowLabels) and bool(self.labels.equals(other.labels))

    def __hash__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"<{len(self.labels)} labels>"
