"""The severities of a model, alone or spliced, ranked by AIC = 2 (parameters - log-likelihood)."""

from collections.abc import Sequence

import numpy as np

from jaxrisk.distributions import Severity, Spliced, Truncated
from jaxrisk.errors import NumericalError, as_typed
from jaxrisk.estimation.severity.families import FAMILIES, Family
from jaxrisk.estimation.severity.goodness_of_fit import distances, log_survivals
from jaxrisk.estimation.severity.likelihood import is_cut
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.estimation.severity.maximum_likelihood import NoEstimateError, SeverityEstimate, estimate
from jaxrisk.estimation.severity.results import SeverityFit

# Past this many unseen losses for each recorded one, a ground-up model is an artefact of its family.
_MOST_UNSEEN = 1e9


def rank(
    families: Sequence[Family], losses: Losses, splice: float | None, ground_up: bool
) -> tuple[list[SeverityFit], dict[str, NoEstimateError]]:
    """The fits from the lowest AIC up, and the failure of each other family."""
    body, tail = losses, None
    if splice is not None:
        body, beyond = losses.split(splice)
        try:
            tail = estimate(FAMILIES["generalized_pareto"], beyond)
        except NoEstimateError as error:
            raise NumericalError(
                f"the generalized Pareto tail {error}. Try a lower {as_typed('splice')}."
            ) from None
    fits, failures = [], {}
    for family in families:
        try:
            if ground_up and family.anchor and losses.floor > 0:
                raise NoEstimateError("begins at the threshold, so it says nothing of the losses below")
            if ground_up and family.name == "g_and_h":
                raise NoEstimateError("has gains without bound, so it cannot stand for the losses below")
            found = estimate(family, body)
            fits.append(_plain(found, losses, ground_up) if tail is None else _spliced(found, tail, losses))
        except NoEstimateError as error:
            if ground_up and error.offer == "pareto" and losses.floor > 0:
                error.offer = None
            failures[family.name] = error
    return sorted(fits, key=lambda fit: fit.aic), failures


def _plain(found: SeverityEstimate, losses: Losses, ground_up: bool) -> SeverityFit:
    # Each loss stands for 1 / P(it is recorded) of those in the model, after Horvitz and Thompson.
    log_chances = log_survivals(found.distribution, losses.thresholds)
    log_factors = (0 if ground_up else log_chances.max()) - log_chances
    if log_factors.max() > np.log(_MOST_UNSEEN):
        raise NoEstimateError("implies over a billion losses below a threshold for each one above it")
    return SeverityFit(
        family=found.family.name,
        body=None,
        parameters=found.parameters,
        standard_errors=_errors(found.family.parameters, found.covariance),
        covariance=found.covariance,
        distribution=found.distribution if ground_up else _above(found, losses.floor),
        frequency_factor=float(np.exp(log_factors).mean()),
        _estimates=(found,),
        **_scores(found.log_likelihood, _size(found, losses), found.distribution, losses),
    )


def _spliced(body: SeverityEstimate, tail: SeverityEstimate, losses: Losses) -> SeverityFit:
    """With one threshold the likelihood is a product of the body's, the tail's and a binomial one."""
    from scipy.linalg import block_diag

    share = float(np.mean(losses.amounts >= tail.floor))
    binomial = len(losses) * (share * np.log(share) + (1 - share) * np.log1p(-share))
    parts = {"body": body, "tail": tail}
    names = [f"{part}.{name}" for part, found in parts.items() for name in found.family.parameters]
    values = {f"{part}.{name}": x for part, found in parts.items() for name, x in found.parameters.items()}
    covariance = block_diag(body.covariance, tail.covariance, share * (1 - share) / len(losses))
    severity = Spliced.unchecked(
        body=_above(body, losses.floor),
        tail=tail.distribution,
        threshold=np.float64(tail.floor),
        tail_probability=np.float64(share),
    )
    log_likelihood = float(body.log_likelihood + tail.log_likelihood + binomial)
    return SeverityFit(
        family="spliced",
        body=body.family.name,
        parameters=values | {"threshold": tail.floor, "tail_probability": share},
        standard_errors=_errors([*names, "tail_probability"], covariance),
        covariance=covariance,
        distribution=severity,
        frequency_factor=1.0,
        _estimates=(body, tail),
        **_scores(log_likelihood, _size(body, losses) + 3, severity, losses),
    )


def _above(found: SeverityEstimate, floor: float) -> Severity:
    if not is_cut(found.distribution, floor) or found.family.anchor:
        return found.distribution
    # The losses themselves show that there is mass above the floor, and the check would compile a program.
    return Truncated.unchecked(base=found.distribution, lower=np.float64(floor))


def _size(found: SeverityEstimate, losses: Losses) -> int:
    """The number of parameters, counting a Pareto's scale where the data chose it."""
    return len(found.values) + (found.floor != losses.floor)


def _errors(names: Sequence[str], covariance: np.ndarray) -> dict[str, float]:
    return dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=True))


def _scores(log_likelihood: float, size: int, severity: Severity, losses: Losses) -> dict[str, float]:
    largest, weighted = distances(severity, losses)
    return {
        "log_likelihood": log_likelihood,
        "aic": 2 * size - 2 * log_likelihood,
        "bic": size * float(np.log(len(losses))) - 2 * log_likelihood,
        "kolmogorov_smirnov": largest,
        "anderson_darling": weighted,
    }
