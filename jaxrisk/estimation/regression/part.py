"""One half of a fitted regression: the frequency or the severity."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.design import Design
from jaxrisk.estimation.regression.families import (
    EXTRAS,
    LOSS_FAMILIES,
    count_distribution,
    loss_distribution,
)
from jaxrisk.estimation.regression.links import LinkLike, mean_at
from jaxrisk.numerics.programs import as_jax
from jaxrisk.numerics.pytree import Node
from jaxrisk.numerics.stages import library


class ParameterEstimate(NamedTuple):
    """A parameter, with its Wald test against 0 and its interval. What is undefined is NaN."""

    value: float
    standard_error: float
    p_value: float
    lower: float
    upper: float


class RegressionPart(Node):
    """The frequency or the severity of a `Regression`. The fields after `zero_probability` may be None.

    Attributes:
        coefficients: In the order of `design.names`. A group without losses has minus infinity.
        dispersion: Of the negative binomial, or of one loss: 1 / shape, or a lognormal's sigma^2.
        zero_probability: The share of extra zeros, in a zero-inflated family.
        covariance: The inverse Hessian in `parameters`. One on the edge of its range has a row of zeros.
        robust_covariance: The sandwich estimate, HC0.
        log_likelihood: With all constants. Under the compound likelihood, that of the whole fit.
        deviance: R's, not divided by the dispersion.
        observations: The rows that the likelihood has a term for.
        steps: How many the search took.
    """

    static_fields = ("design", "family", "link", "observations", "steps")

    design: Design
    family: str
    link: LinkLike
    coefficients: Any
    dispersion: Any = None
    zero_probability: Any = None
    covariance: Any = None
    robust_covariance: Any = None
    log_likelihood: Any = None
    deviance: Any = None
    observations: Any = None
    steps: Any = None

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The coefficients' names, then `dispersion` and `zero_probability` if the family has them."""
        return self.design.names + EXTRAS[self.family]

    @property
    def parameters(self) -> np.ndarray:
        """The estimates, in the order of `parameter_names`."""
        return np.hstack([self.coefficients, *(getattr(self, name) for name in EXTRAS[self.family])])

    @property
    def aic(self) -> float:
        """Akaike's criterion, with the dispersion counted as a parameter."""
        return float(2 * len(self.parameter_names) - 2 * self.log_likelihood)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(np.log(self.observations) * len(self.parameter_names) - 2 * self.log_likelihood)

    def mean(self, rows: ArrayLike, exposure: ArrayLike = 1.0) -> Array:
        """The expected count, or the mean of one loss, at a row of the design or at each of many."""
        kept = 1 if self.zero_probability is None else 1 - self.zero_probability
        return kept * self._linked_mean(rows, exposure)

    def distribution(self, rows: ArrayLike, exposure: ArrayLike = 1.0) -> Any:
        """The count's or one loss's distribution at a row of the design, with derivatives in everything.

        For a matrix of rows, each parameter has an entry for each row, ready for `jax.vmap`.
        """
        mean = self._linked_mean(rows, exposure)
        if self.family in LOSS_FAMILIES:
            return loss_distribution(self.family, mean, self.dispersion)
        return count_distribution(mean, self.dispersion, self.zero_probability)

    def _linked_mean(self, rows: ArrayLike, exposure: ArrayLike) -> Array:
        xp = library(self, rows, exposure)
        mean = mean_at(self.link, xp.asarray(rows, float), self.coefficients)
        return as_jax(mean if self.family in LOSS_FAMILIES else mean * xp.asarray(exposure, float))

    def estimates(self, level: float = 0.95, *, robust: bool = False) -> dict[str, ParameterEstimate]:
        """Each parameter with its standard error, p-value and interval, by name.

        The interval of a dispersion is formed on the log scale, and that of a probability on the logit
        scale. Neither has a p-value, since 0 is the edge of its range: see `likelihood_ratio_tests`.
        """
        from scipy import special

        if not 0 < level < 1:
            raise InputError(f"must be between 0 and 1, such as 0.95, but is {level}.", "level")
        variances = np.diag(self.robust_covariance if robust else self.covariance)
        errors = np.sqrt(np.where(np.diag(self.covariance) > 0, np.abs(variances), np.nan))
        sides = special.ndtri((1 + level) / 2) * np.array([-1, 1])
        table = {}
        for at, name in enumerate(self.parameter_names):
            value, error, p_value = self.parameters[at], errors[at], np.nan
            with np.errstate(all="ignore"):
                if at < len(self.coefficients):
                    p_value, ends = 2 * special.ndtr(-abs(value / error)), value + sides * error
                elif name == "dispersion":
                    ends = value * np.exp(sides * error / value)
                else:
                    ends = special.expit(special.logit(value) + sides * error / (value * (1 - value)))
            table[name] = ParameterEstimate(*map(float, (value, error, p_value, *ends)))
        return table
