"""The maximum of one family's likelihood, with its covariance, or the reason why there is none."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.continuous import Continuous
from jaxrisk.errors import NumericalError
from jaxrisk.estimation.severity.families import FAMILIES, Family
from jaxrisk.estimation.severity.likelihood import log_exceedance
from jaxrisk.estimation.severity.limiting_laws import Limit, plain_limits
from jaxrisk.estimation.severity.losses import Losses, Terms, terms_of
from jaxrisk.estimation.severity.newton import Search, newton_search
from jaxrisk.numerics.elementary import log_complement
from jaxrisk.numerics.logspace import LOG_ZERO
from jaxrisk.numerics.programs import program

# Three starts, since only some of the likelihoods are sure to have one peak.
_SHIFTS = (0.0, -1.0, 1.0)
# Log-likelihoods closer than this for each loss are equal.
_TIE = 1e-10
# A search that ran off may pass the point that stands for its limit, by this much for each loss.
_AT_LIMIT = 2e-6
# It gains up to this if it heads for a peak beyond the range of floats.
_NEAR = 1e-4
# At this log shape a gamma is its limit to six digits, and its survival function still has nine.
_GAMMA_EDGE = -14.0
# An inverse Gaussian's term in x or 1 / x is gone once it is below exp(-this) for every loss.
_NEGLIGIBLE = 20.0


class NoEstimateError(NumericalError):
    """A family cannot be fitted to these losses. `offer` is a family that fits its limit."""

    def __init__(self, reason: str, offer: str | None = None) -> None:
        super().__init__(reason)
        self.offer = offer


class Estimate(NamedTuple):
    """A family at its maximum. `position` is in units of `unit`; all the rest is in the user's."""

    family: Family
    position: np.ndarray
    unit: float
    floor: float
    values: np.ndarray
    covariance: np.ndarray
    log_likelihood: float
    limit: Limit | None  # The most likely of the family's limits.

    @property
    def parameters(self) -> dict[str, float]:
        """The estimates by name, and the parameter that is set to the floor."""
        anchor = {self.family.anchor: self.floor} if self.family.anchor else {}
        return dict(zip(self.family.parameters, self.values.tolist(), strict=True)) | anchor

    @property
    def distribution(self) -> Continuous:
        """The law from the ground up."""
        return self.family.with_values(self.values, np.float64(self.floor))


def estimate(family: Family, losses: Losses) -> Estimate:
    """The maximum-likelihood estimate. Raises `NoEstimateError` unless it is finite and beats every limit."""
    needed = max(len(family.parameters), 2)
    if len(np.unique(losses.exact)) < needed:
        raise NoEstimateError(f"needs at least {needed} different amounts that are not censored")
    problem = _Problem(family, losses)
    ends = [problem.search(shift) for shift in _SHIFTS]
    found, values, jacobian = min(ends, key=lambda end: (not end[0].converged, float(end[0].value)))
    value, highest = problem.log_likelihood(found), max(problem.log_likelihood(end[0]) for end in ends)
    if family.name == "generalized_pareto" and found.converged:
        highest = value  # A loss on the threshold gives a pole at scale 0, which no one means by the fit.
    # Rounding lets the first of equal limits, which is the simplest, be the one that is named.
    limit = max(problem.limits(), key=lambda limit: round(limit.log_likelihood, 4), default=None)
    bar = -np.inf if limit is None else limit.log_likelihood
    ran_off = family.name == "gamma" and found.position[0] < _GAMMA_EDGE
    if found.converged and not ran_off and value > max(bar + _TIE * len(losses), highest - _NEAR):
        return problem.estimate(found, values, jacobian, limit)
    if limit is not None and highest <= bar + _NEAR * len(losses):
        where = "in" if highest <= bar + _AT_LIMIT * len(losses) else "in or next to"
        reason = f"has no finite estimate: its likelihood is highest {where} the limit, {limit.wording}"
        raise NoEstimateError(reason, limit.family)
    raise NoEstimateError("has no finite estimate that could be found: its parameters run off without end")


class _Problem:
    def __init__(self, family: Family, losses: Losses) -> None:
        self.family, self.losses, self.terms, self.unit = family, losses, terms_of(losses), losses.unit
        # Without a threshold, a Pareto's likelihood is greatest with its scale at the smallest loss.
        self.floor = losses.floor or (float(losses.amounts.min()) if family.name == "pareto" else 0.0)

    def search(self, shift: float = 0.0, held: tuple[int, float] | None = None) -> tuple[Search, Any, Any]:
        fixed = np.full(len(self.family.parameters), np.nan)
        if held is not None:
            fixed[held[0]] = held[1]
        numbers = np.array([self.floor / self.unit, self.unit, shift])
        return jax.device_get(_search(self.family, self.terms, numbers, fixed))

    def log_likelihood(self, found: Search) -> float:
        return float(-found.value * len(self.losses) - len(self.losses.exact) * np.log(self.unit))

    def limits(self) -> Iterator[Limit]:
        yield from plain_limits(self.family.name, self.losses)
        amounts = self.losses.amounts / self.unit
        edges = []
        if self.family.name == "gamma" and self.floor > 0:
            edges = [("a gamma with shape 0", 0, _GAMMA_EDGE)]
        if self.family.name == "inverse_gaussian":
            edges = [("a Levy law, whose mean is infinite", 0, -np.log(amounts.max()) - _NEGLIGIBLE)]
            if self.floor > 0:
                edges.append(("an inverse Gaussian with mean 0", 1, np.log(amounts.min()) - _NEGLIGIBLE))
        for wording, index, place in edges:
            yield Limit(wording, self.log_likelihood(self.search(held=(index, place))[0]))
        if self.family.name == "burr":
            weibull = _Problem(FAMILIES["weibull"], self.losses)
            found, values, _ = weibull.search()
            if found.converged:
                wording = f"a Weibull with shape {values[0]:.6g}"
                yield Limit(wording, weibull.log_likelihood(found), "weibull")

    def estimate(self, found: Search, values: Any, jacobian: Any, limit: Limit | None) -> Estimate:
        with np.errstate(over="ignore", invalid="ignore"):
            covariance = jacobian @ np.linalg.inv(found.hessian * len(self.losses)) @ jacobian.T
        if not np.all(np.isfinite(covariance) & (np.diag(covariance) > 0)):
            raise NoEstimateError("has an estimate so near its limit that floating point cannot hold it")
        position, value = np.asarray(found.position), self.log_likelihood(found)
        return Estimate(self.family, position, self.unit, self.floor, values, covariance, value, limit)


def mean_log_likelihood(family: Family, position: Array, terms: Terms, floor: Any) -> Array:
    """The sum that `Terms` describes."""
    severity = family.distribution(position, 1.0, floor)
    if terms.ceiling is None:
        chances = log_exceedance(severity, terms.lowers)
    else:
        # The difference is taken in the smaller tail, where it keeps its digits.
        cdfs, survivals = severity._log_tails(jnp.append(terms.lowers, terms.ceiling))
        below = jnp.where(terms.lowers > 0, cdfs[:-1], LOG_ZERO)
        above = jnp.where(terms.lowers > 0, survivals[:-1], 0)
        upper = above < cdfs[-1]
        gap = jnp.where(upper, survivals[-1] - above, below - cdfs[-1])
        chances = jnp.where(upper, above, cdfs[-1]) + log_complement(gap)
    densities = severity._log_density(terms.amounts)
    # Far out these logs are huge and cancel, which would leave noise that looks like a better fit.
    sound = jnp.all((chances > -1e5) | (terms.signs >= 0))
    if family.name == "gamma":
        sound &= position[0] > _GAMMA_EDGE - 1
    return jnp.where(sound, terms.weights @ densities + terms.signs @ chances, -jnp.inf)


@program(0)
def _search(family: Family, terms: Terms, numbers: Array, fixed: Array) -> tuple[Search, Array, Array]:
    """A search that keeps the coordinates that are numbers in `fixed`, its parameters and their Jacobian."""
    floor, unit, shift = numbers
    free = jnp.isnan(fixed)
    start = family.start(terms.amounts, terms.weights, floor) + shift
    found = newton_search(
        lambda position: -mean_log_likelihood(family, position, terms, floor),
        jnp.where(free, start, fixed),
        free,
    )
    return found, family.values(found.position, unit), jax.jacfwd(family.values)(found.position, unit)
