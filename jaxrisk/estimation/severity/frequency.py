"""A Poisson or negative binomial law for the counts of periods, some of which may be partly observed."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions import Frequency, NegativeBinomial, Poisson
from jaxrisk.errors import NumericalError, as_typed
from jaxrisk.estimation.severity.losses import padded
from jaxrisk.estimation.severity.results import FrequencyFit
from jaxrisk.numerics import newton
from jaxrisk.numerics.chunks import in_chunks

COUNT_FAMILIES = ("poisson", "negative_binomial")
# A variance this close to the mean, relatively, is the Poisson's.
_LEAST_EXCESS = 1e-4
# Few tables span more years than the first, so most share a program. The second is refits at a time.
_PERIODS, _CHUNK = 64, 32


def fit_frequency(family: str, counts: np.ndarray, exposures: np.ndarray) -> FrequencyFit:
    """The maximum-likelihood fit. A negative binomial whose optimum has dispersion 0 is given as Poisson."""
    from scipy.special import gammaln, xlogy

    mean = counts.sum() / exposures.sum()
    expected, dispersion = mean * exposures, _moment_dispersion(counts, exposures)
    if family == "poisson" or dispersion == 0:
        value = np.sum(xlogy(counts, expected) - expected - gammaln(counts + 1))
        return _result(Poisson, {"mean": mean}, np.array([[mean / exposures.sum()]]), value, counts)
    (values,), (covariance,), (value,), (converged,) = _maximise(
        [[mean, dispersion]], counts[None], exposures, 1
    )
    if not converged:
        raise NumericalError(
            f"the negative binomial did not converge. Use {as_typed('count_family', 'poisson')}."
        )
    parameters = {"mean": values[0], "dispersion": values[1]}
    return _result(NegativeBinomial, parameters, covariance.reshape(2, 2), value, counts)


def fit_frequencies(counts: np.ndarray, exposures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The negative binomial's mean and dispersion for each row of counts, and whether they converged."""
    values = np.column_stack([counts.sum(axis=1) / exposures.sum(), _moment_dispersion(counts, exposures)])
    converged, rows = np.ones(len(counts), bool), values[:, 1] > 0
    if rows.any():
        values[rows], _, _, converged[rows] = _maximise(values[rows], counts[rows], exposures, _CHUNK)
    return values, converged


def _moment_dispersion(counts: np.ndarray, exposures: np.ndarray) -> np.ndarray:
    """The estimate by moments, along the last axis. It is 0 where the likelihood is highest at 0."""
    total = counts.sum(axis=-1)
    expected = total[..., None] / exposures.sum() * exposures
    # Twice the derivative of the log-likelihood in the dispersion, at 0.
    excess = np.sum((counts - expected) ** 2 - counts, axis=-1)
    squares = np.maximum(np.sum(expected**2, axis=-1), 1e-300)
    return np.where(excess > _LEAST_EXCESS * total, excess, 0) / squares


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


def _maximise(starts: Any, counts: np.ndarray, exposures: np.ndarray, chunk: int) -> Any:
    """For each row of counts: the estimates, their covariance, the log-likelihood, and convergence."""
    periods = padded(np.arange(len(exposures)), _PERIODS)
    shared = exposures[periods], padded(np.ones(len(exposures)), _PERIODS, fill=0)
    return in_chunks(_search, None, shared, (np.log(starts), counts[:, periods].astype(float)), chunk)


def _search(_: None, shared: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Array, ...]:
    (exposures, weights), (start, counts) = shared, row

    def cost(logs: newton.Position) -> Array:
        law = NegativeBinomial.unchecked(mean=jnp.exp(logs[0]) * exposures, dispersion=jnp.exp(logs[1]))
        return -weights @ law._inner_log_probability(counts) / weights.sum()

    end, converged = newton.descend(functools.partial(newton.expand, cost), tuple(start))
    values, covariance = newton.with_covariance(lambda logs: [*map(jnp.exp, logs)], end)
    return values, covariance / weights.sum(), -end.value * weights.sum(), converged
