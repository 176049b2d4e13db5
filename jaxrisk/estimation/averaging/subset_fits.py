"""Fits of one family to the internal losses and each of many subsets, in batches of a fixed size."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.estimation.averaging import objective
from jaxrisk.estimation.averaging.data import PooledLosses
from jaxrisk.estimation.averaging.objective import SUFFICIENT, CommonData, SubsetData
from jaxrisk.estimation.severity.families import Family, powers
from jaxrisk.estimation.severity.likelihood import log_likelihoods
from jaxrisk.numerics import newton
from jaxrisk.numerics.devices import on_devices
from jaxrisk.numerics.programs import program
from jaxrisk.numerics.pytree import is_traced

# A batch takes as many steps as its slowest fit, and should stay in the processor's cache.
_BATCH = 1024
_TERMS_IN_BATCH = 2**14
# The relative round-off of a likelihood from sufficient statistics, whose sums of squares cancel.
_NOISE = 1e-10
# These survival functions are quadratures, with about this many terms.
_TERMS_IN_TAIL = {"gamma": 30, "inverse_gaussian": 30}


class Fits(NamedTuple):
    """A row for each subset. The likelihood is of amounts divided by the unit, and net of the penalty.

    A row of `covariances` is the matrix of the `values`, flattened.
    """

    position: Any
    values: Any
    covariances: Any
    log_likelihood: Any
    penalised: Any
    converged: Any


def _fit(family: Family, shared: CommonData, chosen: SubsetData, known: Any) -> Fits:
    def cost(position: newton.Position) -> Array:
        log_likelihood, penalty = objective.evaluate(family, shared, chosen, position)
        return penalty - log_likelihood

    if known is None:
        start = family.start(chosen.totals, shared.floor)  # So no fit depends on its neighbours in a batch.
        point, converged = newton.descend(functools.partial(newton.expand, cost), start, _NOISE)
    else:
        point, converged = newton.follow(cost, tuple(known)), jnp.asarray(True)
    values, covariances = newton.with_covariance(lambda position: family.decode(position, shared.unit), point)
    penalised = objective.evaluate(family, shared, chosen, point.position)[1] > 0
    return Fits(jnp.stack(point.position), values, covariances, -point.value, penalised, converged)


def _fits(family: Family, shared: CommonData, batch: tuple[SubsetData, Any]) -> Fits:
    return jax.vmap(functools.partial(_fit, family), in_axes=(None, SubsetData(1, 1, 0), 0))(shared, *batch)


# The backward pass computes each batch again, where it would otherwise keep them all.
_followed = jax.jit(jax.checkpoint(_fits, static_argnums=(0,)), static_argnums=0)


@program(0, work="light")
def _log_densities(family: Family, positions: Array, amounts: Array, thresholds: Any, floor: Any) -> Array:
    return jax.vmap(lambda at: log_likelihoods(family.distribution(at, 1.0, floor), amounts, thresholds))(
        positions
    )


def cost_of_fit(family: Family, losses: PooledLosses) -> int:
    """The terms in one subset's likelihood."""
    thresholds = np.concatenate([losses.internal_thresholds, losses.external_thresholds])
    tails = len(np.unique(thresholds[thresholds > 0])) * _TERMS_IN_TAIL.get(family.name, 1)
    return tails + (1 if family.name in SUFFICIENT else len(thresholds))


class Fitter:
    """Fits a family to subsets of the external losses, with the internal ones unless `alone`."""

    def __init__(self, family: Family, losses: PooledLosses, *, alone: bool = False) -> None:
        self.family, self.losses = family, losses
        xp = jnp if is_traced(losses) else np
        ours, theirs = losses.internal_thresholds, losses.external_thresholds
        both = np.concatenate([ours, theirs])
        levels = np.unique(both[both > 0])
        self.floor = (theirs if alone else both).min()
        guarded = 1.0 * (levels == (theirs if alone else ours).min())
        amounts = None if family.name in SUFFICIENT else xp.concatenate([losses.internal, losses.external])
        self._shared = CommonData(amounts, levels, guarded, self.floor, np.float64(losses.unit))
        self._own = 0.0 if alone else 1.0
        self._powers = powers(losses.external, xp)
        self._base = self._own * powers(losses.internal, xp).sum(axis=1, keepdims=True)
        self._members = 1.0 * (levels[:, None] == theirs)
        self._base_counts = self._own * (levels[:, None] == ours).sum(axis=1, keepdims=True)
        self._batch = int(np.clip(_TERMS_IN_BATCH // cost_of_fit(family, losses), 8, _BATCH))

    def fit(self, subsets: np.ndarray, known: np.ndarray | None = None) -> Fits:
        """The fit for each row of 0s and 1s. From the `known` optima it is differentiable in the losses."""
        if known is None:
            return self.fit_each([subsets])[0]
        parts = [_followed(self.family, self._shared, batch) for batch in self._batches(subsets, known)]
        return _joined(parts, len(subsets), jnp)

    def fit_each(self, blocks: Sequence[np.ndarray]) -> list[Fits]:
        """The fits for each block of rows, spread over the devices."""
        batches = (batch for subsets in blocks for batch in self._batches(subsets, None))
        parts = on_devices(_fits, self.family, self._shared, batches)
        return [
            _joined(itertools.islice(parts, math.ceil(len(subsets) / self._batch)), len(subsets), np)
            for subsets in blocks
        ]

    def _batches(self, subsets: np.ndarray, known: np.ndarray | None) -> Iterator[tuple[SubsetData, Any]]:
        totals = self._base + self._powers @ subsets.T
        counts = self._base_counts + self._members @ subsets.T
        for first in range(0, len(subsets), self._batch):
            rows: Any = slice(first, first + self._batch)
            if rows.stop > len(subsets):  # The last subset is repeated, so one shape is compiled.
                rows = np.minimum(np.arange(first, rows.stop), len(subsets) - 1)
            weights = None
            if self._shared.amounts is not None:
                own = np.full((self._batch, len(self.losses.internal)), self._own)
                weights = np.hstack([own, subsets[rows]])
            yield (
                SubsetData(totals[:, rows], counts[:, rows], weights),
                None if known is None else known[rows],
            )

    def log_densities(self, positions: Any) -> Any:
        """Of each external loss given its threshold, with a row for each position."""
        levels = self.losses.external_thresholds
        thresholds = None if not levels.any() else levels[:1] if np.ptp(levels) == 0 else levels
        return _log_densities(self.family, positions, self.losses.external, thresholds, self.floor)


def _joined(parts: Iterable[Fits], count: int, xp: Any) -> Fits:
    return Fits(*(xp.concatenate(field)[:count] for field in zip(*parts, strict=True)))
