"""A Poisson or negative binomial law for the counts of periods, some of which may be partly observed."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions import Frequency, NegativeBinomial, Poisson
from jaxrisk.errors import NumericalError, as_typed
from jaxrisk.estimation.severity.losses import padded
from jaxrisk.estimation.severity.newton import Search, newton_search
from jaxrisk.estimation.severity.results import FrequencyFit
from jaxrisk.numerics.chunks import in_chunks
from jaxrisk.numerics.programs import program

COUNT_FAMILIES = ("poisson", "negative_binomial")
# A variance this close to the mean, relatively, is the Poisson's.
_LEAST_EXCESS = 1e-4


def fit_frequency(family: str, counts: np.ndarray, exposures: np.ndarray) -> FrequencyFit:
    """The maximum-likelihood fit. A negative binomial whose optimum has dispersion 0 is given as Poisson."""
    from scipy.special import gammaln, xlogy

    mean = counts.sum() / exposures.sum()
    expected, dispersion = mean * exposures, _moment_dispersion(counts, exposures)
    if family == "poisson" or dispersion == 0:
        value = np.sum(xlogy(counts, expected) - expected - gammaln(counts + 1))
        return _result(Poisson, {"mean": mean}, np.array([[mean / exposures.sum()]]), value, counts)
    start = np.log([mean, dispersion])
    weights = padded(np.ones(len(counts)), 64, fill=0) / len(counts)
    found = jax.device_get(_search(start, padded(counts.astype(float), 64), padded(exposures, 64), weights))
    if not found.converged:
        raise NumericalError(
            f"the negative binomial did not converge. Use {as_typed('count_family', 'poisson')}."
        )
    values = np.exp(found.position)
    covariance = np.linalg.inv(found.hessian * len(counts)) * np.outer(values, values)
    parameters = {"mean": values[0], "dispersion": values[1]}
    return _result(NegativeBinomial, parameters, covariance, -found.value * len(counts), counts)


def fit_frequencies(counts: np.ndarray, exposures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The negative binomial's mean and dispersion for each row of counts, and whether they converged."""
    values = np.column_stack([counts.sum(axis=1) / exposures.sum(), _moment_dispersion(counts, exposures)])
    converged, rows = np.ones(len(counts), bool), values[:, 1] > 0
    if rows.any():
        shared = padded(exposures, 64), padded(np.ones(len(exposures)), 64, fill=0) / len(exposures)
        batch = np.log(values[rows]), counts[rows][:, padded(np.arange(len(exposures)), 64)].astype(float)
        found = in_chunks(_search_row, None, shared, batch, 32)
        values[rows], converged[rows] = np.exp(found.position), found.converged
    return values, converged


def _moment_dispersion(counts: np.ndarray, exposures: np.ndarray) -> np.ndarray:
    """The estimate by moments, along the last axis. It is 0 where the likelihood is highest at 0."""
    total = counts.sum(axis=-1)
    expected = total[..., None] / exposures.sum() * exposures
    # Twice the derivative of the log-likelihood in the dispersion, at 0.
    excess = np.sum((counts - expected) ** 2 - counts, axis=-1)
    return np.where(excess > _LEAST_EXCESS * total, excess, 0) / np.maximum(
        np.sum(expected**2, axis=-1), 1e-300
    )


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


@program()
def _search(start: Array, counts: Array, exposures: Array, weights: Array) -> Search:
    def objective(position: Array) -> Array:
        mean, dispersion = jnp.exp(position)
        law = NegativeBinomial.unchecked(mean=mean * exposures, dispersion=dispersion)
        return -weights @ law._inner_log_probability(counts)

    return newton_search(objective, start, jnp.ones(2, bool))


def _search_row(_: None, shared: tuple[Array, Array], row: tuple[Array, Array]) -> Search:
    return _search(*row, *shared)
