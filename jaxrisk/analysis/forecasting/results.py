"""What `forecast` returns."""

from collections.abc import Mapping

from jaxrisk.numerics.pytree import Node
from jaxrisk.tables.tabular import Tabular

FIGURES = ("expected_count", "expected_loss", "probability_of_no_loss", "value_at_risk", "expected_shortfall")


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
    `derivatives` is by the name of the figure.
    """

    expected_count: float
    expected_loss: float
    probability_of_no_loss: float
    value_at_risk: float
    expected_shortfall: float
    relative_error: float
    derivatives: Mapping[str, Derivatives] | None = None


class ScenarioForecast(Node):
    """Each period by its name, and the sum over them all."""

    periods: Mapping[str, PeriodForecast]
    horizon: PeriodForecast


class Forecast(Node, Tabular):
    """Each scenario by its name, with the `level` of its risk measures and the `likelihood` of the fit."""

    level: float
    likelihood: str
    scenarios: Mapping[str, ScenarioForecast]

    static_fields = ("likelihood",)
