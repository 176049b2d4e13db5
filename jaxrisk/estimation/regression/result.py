"""A fitted regression."""

from typing import Any

import numpy as np

from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.numerics.pytree import Node


class Regression(Node):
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
    """

    static_fields = ("likelihood", "exposure", "period", "last_period", "status", "notes")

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
