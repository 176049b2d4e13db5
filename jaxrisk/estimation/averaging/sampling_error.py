"""The Monte Carlo error of a capital figure after sampling: its relative standard error over seeds.

Each figure is a smooth function of a mean over the chains' steps. The delta method turns the batch-means
error of that mean into the figure's.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxrisk.distributions import Frequency
from jaxrisk.estimation.averaging.posterior import Posterior
from jaxrisk.estimation.averaging.sampling import error_of_mean
from jaxrisk.estimation.averaging.tails import FittedTails, crossing, rough_total, usual_cap
from jaxrisk.estimation.averaging.weighted_sums import WeightedFits

_STEP = 0.01  # In the log of the total, for the slope of its tail.


def of_averaged(posterior: Posterior, figure: Callable[[np.ndarray], float]) -> float | None:
    """That of a figure of the averaged parameters, or None if the subsets were enumerated."""
    if posterior.diagnostics is None:
        return None
    estimate, errors = np.asarray(posterior.estimate), posterior.diagnostics.estimate_errors
    centre = figure(estimate)
    if not centre > 0:
        return None
    # A tenth of a standard error is a step small enough to be straight, and clear of the figure's own error.
    slopes = [
        (figure(estimate + step) / centre - 1) / step.sum() if step.any() else 0.0
        for step in np.diag(errors / 10)
    ]
    return error_of_mean([(chain.fits.values[chain.path] - estimate) @ slopes for chain in posterior.chains])


def of_mixture(
    pairs: list[tuple[Posterior, FittedTails]], frequency: Frequency, level: float
) -> float | None:
    """That of the mixture's value at risk, from the rough tail of the total under each visited fit."""
    if not any(posterior.chains for posterior, _ in pairs):
        return None
    groups = [group for _, group in pairs]
    moments = (
        usual_cap(groups, float(frequency.mean), level),
        float(frequency.mean),
        float(frequency.variance),
    )
    tails = [rough_total(group, *moments) for group in groups]

    def by_family(x: float) -> np.ndarray:
        return np.array([group.fitted.weights @ tail(x) for group, tail in zip(groups, tails, strict=True)])

    total = crossing(lambda x: by_family(x).sum(), 1 - level, 1e-4)
    if not 0 < total < math.inf:
        return None
    variance, parts = 0.0, by_family(total)
    for (posterior, group), part in zip(pairs, parts, strict=True):
        if posterior.diagnostics is None:
            continue
        share, steps = group.fitted.weights.sum(), []
        for chain in posterior.chains:
            rows, path = np.unique(chain.path, return_inverse=True)
            fits = WeightedFits(chain.fits.position[rows], np.ones(len(rows)), np.zeros((len(rows), 0)))
            steps.append(rough_total(group._replace(fitted=fits), *moments)(total)[path])
        # The family's own probability is estimated too.
        between = posterior.diagnostics.log_evidence_error * (part - share * parts.sum())
        variance += (share * error_of_mean(steps)) ** 2 + between**2
    slope = (by_family(total * math.exp(-_STEP)).sum() - by_family(total * math.exp(_STEP)).sum()) / (
        2 * _STEP
    )
    return math.sqrt(variance) / slope if slope > 0 else None
