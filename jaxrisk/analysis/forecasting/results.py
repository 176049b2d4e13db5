"""What `forecast` returns."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

from jaxrisk.analysis.results import ConfidenceInterval, Uncertainty
from jaxrisk.numerics.pytree import Node
from jaxrisk.tables.tabular import Tabular

FIGURES = ("expected_count", "expected_loss", "probability_of_no_loss", "value_at_risk", "expected_shortfall")
WITH_INTERVALS = ("expected_loss", "value_at_risk", "expected_shortfall")


class Derivatives(Node):
    """How one figure moves. A derivative that does not exist is NaN.

    Attributes:
        covariates: Per unit rise of a covariate in every period of the scenario. The history stays as it was.
        covariates_by_period: Per unit rise in one period, by covariate and by each period that reaches
            the figure. These add up to `covariates`.
        parameters: By the fit's `parameter_names`: the coefficients, dispersions and any share of zeros.
    """

    covariates: Mapping[str, float]
    covariates_by_period: Mapping[str, Mapping[str, float]]
    parameters: Mapping[str, float]


class PeriodForecast(Node):
    """The figures of one period, or of the sum over a horizon.

    `relative_error` is that of the value at risk and the expected shortfall; the other figures are exact.
    `derivatives` is by the name of the figure. The fields that end in `_confidence` are the intervals from
    the error of the fit's estimates. One is None if no intervals were sought, or if the forecast's
    `uncertainty.notes` say why its figure has none.
    """

    expected_count: float
    expected_loss: float
    probability_of_no_loss: float
    value_at_risk: float
    expected_shortfall: float
    relative_error: float
    derivatives: Mapping[str, Derivatives] | None = None
    expected_loss_confidence: ConfidenceInterval | None = None
    value_at_risk_confidence: ConfidenceInterval | None = None
    expected_shortfall_confidence: ConfidenceInterval | None = None


class ScenarioForecast(Node):
    """Each period by its name, and the sum over them all."""

    periods: Mapping[str, PeriodForecast]
    horizon: PeriodForecast


class Basis(NamedTuple):
    """What a forecast's pictures and report say of the fit.

    Attributes:
        past: The fitted periods' names, totals and expected totals; None if the fit has no dated history.
        scope: A sentence that says which losses the figures cover; None if they cover all.
        period: What one row of the fit is, if that is known.
        parts: The name, the formula and the family of the frequency and of the severity.
    """

    past: Any = None
    scope: str | None = None
    period: str | None = None
    parts: tuple[tuple[str, str, str], ...] = ()


class Forecast(Node, Tabular):
    """A regression's losses under scenarios.

    Attributes:
        level: That of the risk measures.
        likelihood: That of the fit.
        scenarios: Each by its name.
        threshold: The figures are of the losses that reach this amount. None if the fit has no threshold.
        uncertainty: How the confidence intervals were found, and why any is missing. None without intervals.
    """

    level: float
    likelihood: str
    scenarios: Mapping[str, ScenarioForecast]
    threshold: float | None = None
    uncertainty: Uncertainty | None = None
    _basis: Basis = Basis()

    static_fields = ("likelihood",)
    _side_fields = ("_basis",)

    def _with_periods(self, change: Callable[[PeriodForecast, str, str | None], PeriodForecast]) -> Self:
        """A copy with each period and horizon changed. `change` is also told the scenario and any period."""
        scenarios = OrderedDict()
        for name, scenario in self.scenarios.items():
            periods = OrderedDict(
                (period, change(figures, name, period)) for period, figures in scenario.periods.items()
            )
            scenarios[name] = ScenarioForecast(periods, change(scenario.horizon, name, None))
        return self._replaced(scenarios=scenarios)
