"""The maximum-likelihood estimate of one family, or the reason why there is none.

The covariance is the inverse of the observed information. A truncated likelihood may have no maximum, and
rise toward a limiting law, so an estimate counts only if it beats all of its family's limits.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.continuous import Continuous
from jaxrisk.errors import NumericalError
from jaxrisk.estimation.severity.families import FAMILIES, Family, powers
from jaxrisk.estimation.severity.likelihood import Terms, log_likelihoods
from jaxrisk.estimation.severity.limiting_laws import LimitingLaw, plain_limits
from jaxrisk.estimation.severity.losses import Losses, condensed, padded, terms_of
from jaxrisk.numerics import newton
from jaxrisk.numerics.stages import stage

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
# At this log of h, a g-and-h differs from its limit by round-off.
_H_EDGE = -36.0
# An inverse Gaussian's term in x or 1 / x is gone once it is below exp(-this) for every loss.
_NEGLIGIBLE = 20.0
# A search takes the amounts in blocks, and has room for so many. Only more than that need another program.
_BLOCK, _ROOM = 512, 2**17
# From where a search on condensed losses ran off. They show whether the losses themselves have a peak there.
_STEPS_AT_A_LIMIT = 3


class NoEstimateError(NumericalError):
    """A family cannot be fitted to these losses. `offer` is a family that fits its limit."""

    def __init__(self, reason: str, offer: str | None = None) -> None:
        super().__init__(reason)
        self.offer = offer


class _Search(NamedTuple):
    """Where a search ended: the mean log-likelihood there, and the covariance for a single loss."""

    position: Any
    mean: Any
    converged: Any
    values: Any
    covariance: Any


class SeverityEstimate(NamedTuple):
    """A family at its maximum. `position` is in units of `unit`; all the rest is in the user's."""

    family: Family
    position: np.ndarray
    unit: float
    floor: float
    values: np.ndarray
    covariance: np.ndarray
    log_likelihood: float
    limit: LimitingLaw | None  # The most likely of the family's limits.

    @property
    def parameters(self) -> dict[str, float]:
        """The estimates by name, and the parameter that is set to the floor."""
        anchor = {self.family.anchor: self.floor} if self.family.anchor else {}
        return dict(zip(self.family.parameters, self.values.tolist(), strict=True)) | anchor

    @property
    def distribution(self) -> Continuous:
        """The law from the ground up."""
        return self.family.with_values(self.values, np.float64(self.floor))


def estimate(family: Family, losses: Losses) -> SeverityEstimate:
    """The maximum-likelihood estimate. Raises `NoEstimateError` unless it is finite and beats every limit."""
    needed = max(len(family.parameters), 2)
    if len(np.unique(losses.exact)) < needed:
        raise NoEstimateError(f"needs at least {needed} different amounts that are not censored")
    problem = _Problem(family, losses)
    ends = [problem.search(shift) for shift in _SHIFTS]
    found = max(ends, key=lambda end: (bool(end.converged), float(end.mean)))
    value, highest = problem.log_likelihood(found), max(map(problem.log_likelihood, ends))
    if family.name == "generalized_pareto" and found.converged:
        highest = value  # A loss on the threshold gives a pole at scale 0, which no one means by the fit.
    # Rounding lets the first of equal limits, which is the simplest, be the one that is named.
    limit = max(problem.limits(), key=lambda limit: round(limit.log_likelihood, 4), default=None)
    bar = -np.inf if limit is None else limit.log_likelihood
    ran_off = family.name == "gamma" and found.position[0] < _GAMMA_EDGE
    if found.converged and not ran_off and value > max(bar + _TIE * len(losses), highest - _NEAR):
        return problem.estimate(found, limit)
    if limit is not None and highest <= bar + _NEAR * len(losses):
        where = "in" if highest <= bar + _AT_LIMIT * len(losses) else "in or next to"
        reason = f"has no finite estimate: its likelihood is highest {where} the limit, {limit.wording}"
        raise NoEstimateError(reason, limit.family)
    raise NoEstimateError("has no finite estimate that could be found: its parameters run off without end")


@functools.lru_cache(maxsize=2)  # The families of a ranking share it.
def _prepared(losses: Losses) -> tuple[np.ndarray, tuple[Terms, int], tuple[Terms, int] | None]:
    """The sums of the `powers`; the terms in blocks, with their number; and the same `condensed`, if many."""

    def in_blocks(terms: Terms) -> tuple[Terms, int]:
        amounts, weights = padded(terms.amounts, _ROOM), padded(terms.weights, _ROOM, fill=0)
        blocks = terms._replace(amounts=amounts.reshape(-1, _BLOCK), weights=weights.reshape(-1, _BLOCK))
        return blocks, -(-len(terms.amounts) // _BLOCK)

    terms = terms_of(losses)
    rough = in_blocks(condensed(terms, _BLOCK)) if len(terms.amounts) > 2 * _BLOCK else None
    return powers(terms.amounts, np) @ terms.weights, in_blocks(terms), rough


class _Problem:
    def __init__(self, family: Family, losses: Losses) -> None:
        self.family, self.losses, self.unit = family, losses, losses.unit
        self.totals, self.exact, self.rough = _prepared(losses)
        # Without a threshold, a Pareto's likelihood is greatest with its scale at the smallest loss.
        self.floor = losses.floor or (float(losses.amounts.min()) if family.name == "pareto" else 0.0)

    def search(self, shift: float = 0.0, held: tuple[int, float] | None = None) -> _Search:
        fixed = np.full(len(self.family.parameters), np.nan)
        if held is not None:
            fixed[held[0]] = held[1]
        numbers = np.array([self.floor / self.unit, self.unit, shift])
        if self.rough is None:
            return _search(
                self.family, *self.exact, self.totals, numbers, fixed, np.nan * fixed, newton.MOST_STEPS
            )
        # Most steps are cheap this way, and a search that runs off ends without meeting all of the losses.
        found = _search(
            self.family, *self.rough, self.totals, numbers, fixed, np.nan * fixed, newton.MOST_STEPS
        )
        steps = newton.MOST_STEPS if found.converged else _STEPS_AT_A_LIMIT
        return _search(self.family, *self.exact, self.totals, numbers, fixed, found.position, steps)

    def log_likelihood(self, found: _Search) -> float:
        return float(found.mean * len(self.losses) - len(self.losses.exact) * np.log(self.unit))

    def limits(self) -> Iterator[LimitingLaw]:
        yield from plain_limits(self.family.name, self.losses)
        amounts = self.losses.amounts / self.unit
        edges = []
        if self.family.name == "gamma" and self.floor > 0:
            edges = [("a gamma with shape 0", 0, _GAMMA_EDGE)]
        if self.family.name == "inverse_gaussian":
            edges = [("a Levy law, whose mean is infinite", 0, -np.log(amounts.max()) - _NEGLIGIBLE)]
            if self.floor > 0:
                edges.append(("an inverse Gaussian with mean 0", 1, np.log(amounts.min()) - _NEGLIGIBLE))
        if self.family.name == "g_and_h":
            found = self.search(held=(3, _H_EDGE))
            wording = "h = 0, which is a shifted lognormal"
            yield LimitingLaw(wording, self.log_likelihood(found), "lognormal")
        for wording, index, place in edges:
            yield LimitingLaw(wording, self.log_likelihood(self.search(held=(index, place))))
        if self.family.name == "burr":
            weibull = _Problem(FAMILIES["weibull"], self.losses)
            found = weibull.search()
            if found.converged:
                wording = f"a Weibull with shape {found.values[0]:.6g}"
                yield LimitingLaw(wording, weibull.log_likelihood(found), "weibull")

    def estimate(self, found: _Search, limit: LimitingLaw | None) -> SeverityEstimate:
        values, covariance = found.values, found.covariance.reshape(len(found.values), -1) / len(self.losses)
        if not np.all(np.isfinite(covariance) & (np.diag(covariance) > 0)):
            raise NoEstimateError("has an estimate so near its limit that floating point cannot hold it")
        position, value = found.position, self.log_likelihood(found)
        return SeverityEstimate(
            self.family, position, self.unit, self.floor, values, covariance, value, limit
        )


def mean_log_likelihood(family: Family, position: Any, terms: Terms, floor: Any) -> Array:
    """The sum of the terms at a position, or minus infinity where it has lost its digits."""
    total = terms.log_likelihood(family.distribution(position, 1.0, floor))
    return jnp.where(position[0] > _GAMMA_EDGE - 1, total, -jnp.inf) if family.name == "gamma" else total


def maximise(family: Family, terms: Terms, floor: Any, unit: Any, start: Any) -> _Search:
    """A search from `start`. It works under `jit` and `vmap`."""
    expansion = functools.partial(newton.expand, lambda at: -mean_log_likelihood(family, at, terms, floor))
    return _ended(family, unit, *newton.descend(expansion, tuple(start)))


def _ended(family: Family, unit: Any, end: newton.Expansion, converged: Any) -> _Search:
    estimates = newton.with_covariance(lambda position: family.decode(position, unit), end)
    return _Search(jnp.stack(end.position), -end.value, converged, *estimates)


@stage(0)
def _search(
    family: Family,
    terms: Terms,
    blocks: int,
    totals: Array,
    numbers: Array,
    fixed: Array,
    start: Array,
    steps: int,
) -> _Search:
    """A search over the first blocks of amounts, which keeps the coordinates that are numbers in `fixed`.

    A `start` of NaN is guessed from the `totals`.
    """
    (floor, unit, shift), free = numbers, jnp.isnan(fixed)
    start = jnp.where(jnp.isnan(start), jnp.stack(family.start(totals, floor)) + shift, start)

    def placed(position: Array) -> Array:
        return jnp.where(free, position, fixed)

    def of_chances(position: Array) -> Array:
        """A held coordinate gets a parabola of its own, with its minimum there."""
        held = jnp.sum((position - placed(position)) ** 2)
        return held - mean_log_likelihood(family, placed(position), terms._replace(amounts=None), floor)

    def of_densities(block: Array, position: Array) -> Array:
        law = family.distribution(placed(position), 1.0, floor)
        return -terms.weights[block] @ log_likelihoods(law, terms.amounts[block])

    def expansion(position: newton.Position) -> newton.Expansion:
        def add(block: Array, sums: Any) -> Any:
            return jax.tree.map(jnp.add, sums, _to_second_order(functools.partial(of_densities, block), at))

        at = jnp.stack(position)
        value, gradient, hessian = jax.lax.fori_loop(0, blocks, add, _to_second_order(of_chances, at))
        return newton.Expansion(position, value, tuple(gradient), tuple(map(tuple, hessian)))

    return _ended(family, unit, *newton.descend(expansion, tuple(placed(start)), most_steps=steps))


def _to_second_order(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian. Forward mode twice makes the program that is quickest to load."""

    def first(at: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(at)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(first, has_aux=True)(at)
    return value, gradient, hessian
