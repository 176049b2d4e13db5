"""The laws that a family approaches as its parameters run off, each with its greatest log-likelihood.

A family has a finite estimate only if it does better than all of them. These have closed forms, or nearly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.numerics.roots import bisect


class LimitingLaw(NamedTuple):
    """A limiting law in words, and the family that fits it, if there is one."""

    wording: str
    log_likelihood: float
    family: str | None = None


def plain_limits(family: str, losses: Losses) -> Iterator[LimitingLaw]:
    """Those limits of a family that need no search in JAX."""
    cut = losses.floor > 0 or losses.ceiling < np.inf
    if cut and family in ("lognormal", "weibull", "loglogistic", "burr", "g_and_h"):
        yield _power_law(losses, losses.thresholds)[1]
    if family == "burr":
        # As the shape grows, the density can jump from 0 to a power law just below the smallest loss.
        smallest = losses.amounts.min()
        shape, limit = _power_law(losses, np.maximum(losses.thresholds, smallest))
        if shape > 0 and smallest > losses.floor:
            offer = None if losses.floor else "pareto"  # That family starts at a threshold, if there is one.
            yield LimitingLaw(
                f"{limit.wording} that starts at the smallest loss", limit.log_likelihood, offer
            )
    if cut and family == "normal":
        lowers = np.where(losses.thresholds > 0, losses.thresholds, -np.inf)
        rate, value = _exponential_law(losses.amounts, lowers, losses.ceiling, losses.censored)
        if rate > 0:
            yield LimitingLaw(f"an exponential with mean {1 / rate:.6g}", value, "exponential")
        else:
            yield LimitingLaw("a density that rises exponentially", value)
    if family == "generalized_pareto":
        yield _uniform(losses)
        if losses.ceiling < np.inf:
            yield _reciprocal(losses)


def _power_law(losses: Losses, lowers: np.ndarray) -> tuple[float, LimitingLaw]:
    with np.errstate(divide="ignore"):
        logs = np.log(losses.amounts), np.log(lowers), np.log(losses.ceiling)
    shape, value = _exponential_law(*logs, losses.censored)
    value -= np.log(losses.exact).sum()
    if shape > 0:
        return shape, LimitingLaw(f"a Pareto with shape {shape:.6g}", value, "pareto")
    return shape, LimitingLaw(f"a density proportional to x^{-shape - 1:.6g}", value)


def _exponential_law(
    values: np.ndarray, lowers: np.ndarray, upper: float, censored: np.ndarray
) -> tuple[float, float]:
    """The rate and log-likelihood of a density proportional to exp(-rate x) from `lowers` to `upper`.

    With a finite upper end, the lower ends are all the same and nothing is censored.
    """
    count = np.sum(~censored)
    if upper == np.inf or lowers[0] == -np.inf:
        rate = count / np.sum(values - (lowers if upper == np.inf else upper))
        return rate, count * (np.log(abs(rate)) - 1)
    from scipy.optimize import minimize_scalar
    from scipy.special import exprel

    width = upper - lowers[0]
    mean = np.mean(values - lowers) / width
    near = min(mean, 1 - mean)  # By symmetry the rate can be taken as positive, and nothing overflows.
    found = minimize_scalar(
        lambda rate: rate * near + np.log(exprel(-rate)), bounds=(0, 2 / near), options={"xatol": 1e-10}
    )
    return np.sign(0.5 - mean) * found.x / width, -count * (found.fun + np.log(width))


def _uniform(losses: Losses) -> LimitingLaw:
    """The generalized Pareto of shape -1. It ends at the largest loss, or beyond if some are censored."""
    top, limits = losses.amounts.max(), losses.amounts[losses.censored]

    def still_rising(log_gap: float) -> bool:
        gap = top * np.exp(log_gap)
        return np.sum(1 / (top - limits + gap)) > np.sum(1 / (top - losses.thresholds + gap))

    gap = top * np.exp(bisect(still_rising, -40.0, 20.0, 40)[0] if len(limits) else -40)
    value = np.log(top - limits + gap).sum() - np.log(top - losses.thresholds + gap).sum()
    return LimitingLaw(f"a uniform law that ends at {top + gap:.6g}", value)


def _reciprocal(losses: Losses) -> LimitingLaw:
    """The generalized Pareto of infinite shape, density 1 / (excess + gap), which a ceiling makes a law."""
    from scipy.optimize import minimize_scalar

    width = losses.ceiling - losses.floor
    excesses = (losses.amounts - losses.floor) / width

    def cost(log_gap: float) -> float:
        return np.log((excesses + np.exp(log_gap)) * np.log1p(np.exp(-log_gap)) * width).sum()

    found = minimize_scalar(cost, bounds=(-20, 20), options={"xatol": 1e-8})
    return LimitingLaw("a generalized Pareto with infinite shape", -found.fun)
