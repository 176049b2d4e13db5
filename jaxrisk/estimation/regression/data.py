"""What a regression is fitted to, as arrays, with its log-likelihood and the maximum of that."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.likelihood import (
    RegressionArrays,
    active_weights,
    blocks,
    is_log_poisson,
    row_terms,
    without_lost_rows,
)
from jaxrisk.estimation.regression.maximum_likelihood import MAX_STEPS, search
from jaxrisk.estimation.regression.poisson_newton import damped_newton
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.numerics.optimize import Optimum
from jaxrisk.numerics.programs import program
from jaxrisk.numerics.stages import taken


class RegressionData(RegressionArrays):
    """A pytree with an entry for each row of the table. Parameters are ordered as `Regression.parameters`."""

    def log_likelihood(self, parameters: ArrayLike, *, by_row: bool = False) -> Array:
        """The log-likelihood with all constants; NaN outside the parameters' range."""
        terms = _by_row(self, self._checked(parameters))
        return terms if by_row else terms.sum()

    def maximize(self, start: ArrayLike, *, optimizer: Any = None, max_steps: int = MAX_STEPS) -> Optimum:
        """The estimates as `position`, the log-likelihood as `value`, and a `status`, from a start nearby.

        It works under `jit` and `vmap`, and has implicit derivatives in the data. It checks no input:
        where the search fails, the estimates and their derivatives are NaN.
        """
        start = self._checked(start)
        if optimizer is None and is_log_poisson(self):
            found = damped_newton(self, start, max_steps)
        else:
            found = search(self, start, np.zeros(self.size, bool), optimizer, max_steps).optimum
        poison = jnp.where(found.converged, 1, jnp.nan)
        return found._replace(position=found.position * poison, value=found.value * poison)

    def replace(self, *, weights: ArrayLike | None = None, **fields: Any) -> Self:
        """A copy with another `count`, `total` or `exposure`, or with each row's weight multiplied."""
        if "total" in fields:
            fields.setdefault("positives", None)
        data = dataclasses.replace(self, **fields)
        if weights is None:
            return data
        return data._replaced(**{n: s._replaced(weights=s.weights * weights) for n, s in data.sides.items()})

    def _checked(self, parameters: ArrayLike) -> Array:
        values = jnp.asarray(parameters, float)
        if values.shape != (self.size,):
            raise InputError(f"must be {self.size} numbers, but has shape {values.shape}.", "parameters")
        return values


@program()
def _by_row(data: RegressionData, parameters: Array) -> Array:
    finite = jnp.where(jnp.isneginf(parameters), 0, parameters)
    values = {slot: block.rows @ finite[block.span] for slot, block in blocks(data).items()}
    return row_terms(without_lost_rows(data, parameters), values)


def single_losses(data: RegressionData) -> Losses:
    """The losses that a severity is fitted to, where each total is one."""
    rows = np.flatnonzero(active_weights(data, "severity") > 0)
    censored = np.zeros(len(rows), bool) if data.censored is None else data.censored[rows]
    return Losses(data.total[rows], data.threshold[rows], censored, rows)


def separate(data: RegressionData) -> list[RegressionData]:
    """The problems that can be solved apart, in the order of their parameters."""
    if data.likelihood == "compound":
        return [data]
    problems = []
    if data.frequency is not None:  # Whatever the totals' likelihood, so that one compiled search serves.
        counts = type(data)("exact", data.exposure, data.frequency, count=data.count)
        problems.append(counts if data.owner is None else taken(counts, slice(data.table_rows)))
    if data.severity is not None:
        kept = np.asarray(data.total) > 0
        problems.append(jax.tree.map(lambda leaf: leaf[kept], data._replaced(frequency=None, owner=None)))
    return problems
