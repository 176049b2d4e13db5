"""A Poisson or negative binomial law for the counts of periods, some of which may be partly observed."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions import Frequency, NegativeBinomial, Poisson
from jaxrisk.errors import NumericalError
from jaxrisk.estimation.severity.losses import padded
from jaxrisk.estimation.severity.results import FrequencyFit
from jaxrisk.estimation.severity.search import Search, newton_search

COUNT_FAMILIES = ("poisson", "negative_binomial")
# A variance this close to the mean, relatively, is the Poisson's.
_LEAST_EXCESS = 1e-4


def fit_frequency(family: str, counts: np.ndarray, exposures: np.ndarray) -> FrequencyFit:
    """The maximum-likelihood fit. A negative binomial whose optimum has dispersion 0 is given as Poisson."""
    from scipy.special import gammaln, xlogy

    mean = counts.sum() / exposures.sum()
    expected = mean * exposures
    # Twice the derivative of the log-likelihood in the dispersion, at 0.
    excess = np.sum((counts - expected) ** 2 - counts)
    if family == "poisson" or excess <= _LEAST_EXCESS * counts.sum():
        value = np.sum(xlogy(counts, expected) - expected - gammaln(counts + 1))
        return _result(Poisson, {"mean": mean}, np.array([[mean / exposures.sum()]]), value, counts)
    start = np.log([mean, excess / np.sum(expected**2)])
    weights = padded(np.ones(len(counts)), 64, fill=0) / len(counts)
    found = jax.device_get(_search(start, padded(counts.astype(float), 64), padded(exposures, 64), weights))
    if not found.converged:
        raise NumericalError("the negative binomial did not converge. Use --count-family poisson.")
    values = np.exp(found.position)
    covariance = np.linalg.inv(found.hessian * len(counts)) * np.outer(values, values)
    parameters = {"mean": values[0], "dispersion": values[1]}
    return _result(NegativeBinomial, parameters, covariance, -found.value * len(counts), counts)


def scaled(found: FrequencyFit, factor: float) -> Frequency:
    """The law of `factor` times as many losses. Thinning leaves a dispersion as it is."""
    return type(found.distribution)(**{**found.parameters, "mean": found.parameters["mean"] * factor})


def _result(
    law: type[Frequency], values: dict[str, float], covariance: np.ndarray, value: float, counts: np.ndarray
) -> FrequencyFit:
    parameters = {name: float(entry) for name, entry in values.items()}
    errors = dict(zip(values, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    return FrequencyFit(
        law.family, parameters, errors, covariance, float(value), tuple(counts.tolist()), law(**parameters)
    )


@jax.jit
def _search(start: Array, counts: Array, exposures: Array, weights: Array) -> Search:
    def objective(position: Array) -> Array:
        mean, dispersion = jnp.exp(position)
        law = NegativeBinomial.unchecked(mean=mean * exposures, dispersion=dispersion)
        return -weights @ law._inner_log_probability(counts)

    return newton_search(objective, start, jnp.ones(2, bool))
