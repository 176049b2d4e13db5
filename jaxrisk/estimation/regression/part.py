"""One half of a fitted regression: the frequency or the severity."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.design import Design
from jaxrisk.estimation.regression.families import (
    ANCHORED,
    EXTRAS,
    LINKED,
    LOSS_FAMILIES,
    count_distribution,
    lowest_value,
    mean_above,
    recorded_distribution,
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
        dispersion: Of the negative binomial, or of one loss: 1 / shape, a lognormal's sigma^2, or
            a normal's (sd / mean)^2.
        zero_probability: The share of extra zeros, in a zero-inflated family.
        covariance: The inverse Hessian in `parameters`. One on the edge of its range has a row of zeros.
        robust_covariance: The sandwich estimate, HC0.
        log_likelihood: With all constants. Under the compound likelihood, that of the whole fit.
        deviance: R's, not divided by the dispersion.
        observations: The rows that the likelihood has a term for.
        steps: How many the search took.
        shape, tail_shape: Of a severity that has them in place of a dispersion.
        threshold: The severity is that of the losses from this amount up.
        location: Where a Pareto or a generalized Pareto begins, if not at the threshold.
        censored: How many losses were known only to reach their limit.
    """

    static_fields = ("design", "family", "link", "observations", "steps", "censored")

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
    shape: Any = None
    tail_shape: Any = None
    threshold: Any = None
    location: Any = None
    censored: Any = None

    @property
    def _extras(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in EXTRAS[self.family]}

    @property
    def _floor(self) -> Any:
        """Where a family that is `ANCHORED` begins."""
        return next(value for value in (self.location, self.threshold, 0.0) if value is not None)

    @property
    def _is_truncated(self) -> bool:
        return self.threshold is not None and (self.family not in ANCHORED or self.location is not None)

    @property
    def _arguments(self) -> dict[str, Any]:
        """Those of `count_distribution` or `recorded_distribution` that no covariate moves."""
        location = {"location": self._floor} if self.family in ANCHORED else {}
        return self._extras | location | ({"threshold": self.threshold} if self._is_truncated else {})

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The coefficients' names, then those of the family's other parameters, such as `dispersion`."""
        return self.design.names + EXTRAS[self.family]

    @property
    def parameters(self) -> np.ndarray:
        """The estimates, in the order of `parameter_names`."""
        return np.hstack([self.coefficients, *self._extras.values()])

    @property
    def aic(self) -> float:
        """Akaike's criterion, with the dispersion counted as a parameter."""
        return float(2 * len(self.parameter_names) - 2 * self.log_likelihood)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(np.log(self.observations) * len(self.parameter_names) - 2 * self.log_likelihood)

    def mean(self, rows: ArrayLike, exposure: ArrayLike = 1.0) -> Array:
        """The expected count, or the mean of one recorded loss, at a row of the design or at each of many."""
        linked = self._linked_mean(rows, exposure)
        if self.family in LOSS_FAMILIES:
            return self._loss_mean(linked)
        return linked if self.zero_probability is None else (1 - self.zero_probability) * linked

    def distribution(self, rows: ArrayLike, exposure: ArrayLike = 1.0) -> Any:
        """The count's or one loss's distribution at a row of the design, with derivatives in everything.

        For a matrix of rows, each parameter has an entry for each row, ready for `jax.vmap`.
        """
        mean = self._linked_mean(rows, exposure)
        if self.family in LOSS_FAMILIES:
            return recorded_distribution(self.family, mean, **self._arguments)
        return count_distribution(mean, self.dispersion, self.zero_probability)

    def _loss_mean(self, linked: Any) -> Any:
        if self.threshold is None and self.family not in LINKED:
            return linked
        xp = library(self, linked)
        threshold = 0.0 if self.threshold is None else self.threshold
        rows = (xp.broadcast_to(value, linked.shape).ravel() for value in (linked, threshold, self._floor))
        return mean_above(self.family, self._extras, *rows).reshape(linked.shape)

    def _tail_index(self, linked: Any) -> Any:
        """For each linked value, the order from which a loss's moments are infinite."""
        xp = library(self, linked)
        index = xp.inf
        if self.family == "pareto":
            index = 1 / linked
        elif self.family == "generalized_pareto":
            index = 1 / xp.maximum(self.shape, 1e-300)
        elif self.family in ("loglogistic", "burr"):
            index = self.shape * (1 if self.tail_shape is None else self.tail_shape)
        return xp.broadcast_to(index, linked.shape)

    def _linked_mean(self, rows: ArrayLike, exposure: ArrayLike) -> Array:
        xp = library(self, rows, exposure)
        mean = mean_at(self.link, xp.asarray(rows, float), self.coefficients)
        return as_jax(mean if self.family in LOSS_FAMILIES else mean * xp.asarray(exposure, float))

    def estimates(self, level: float = 0.95, *, robust: bool = False) -> dict[str, ParameterEstimate]:
        """Each parameter with its standard error, p-value and interval, by name.

        The interval of a dispersion or a shape is formed on the log scale, from the start of its range, and
        that of a probability on the logit scale. They have no p-value: see `likelihood_ratio_tests`.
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
                elif name != "zero_probability":
                    lowest = lowest_value(self.family, name)
                    ends = lowest + (value - lowest) * np.exp(sides * error / (value - lowest))
                else:
                    ends = special.expit(special.logit(value) + sides * error / (value * (1 - value)))
            table[name] = ParameterEstimate(*map(float, (value, error, p_value, *ends)))
        return table
