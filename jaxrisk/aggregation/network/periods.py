"""The sum over independent periods of one family, held in batches so that one program serves them all."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.elimination import from_logs, from_probabilities, variable_elimination
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.distributions import Frequency, Severity
from jaxrisk.numerics.stages import library, stage


class Horizon(Total):
    """Periods without causes. Only those that are `active` count toward the total."""

    severities: tuple[Severity]
    active: Array

    def period_logs(self, logs: Array, floor: Array | None) -> Array:
        """The log transform of each period's total, by period and column."""
        raise NotImplementedError

    @stage()
    def log_transform(self, logs: Array, floor: Array | None = None) -> Array:
        return jnp.where(self.active[:, None], self.period_logs(logs, floor), 0).sum(axis=0)

    def widest_table(self) -> tuple[int, tuple[str, ...]]:
        return self.rows, ()

    def active_rows(self) -> Array:
        return library(self.active).repeat(self.active, self.rows // len(self.active))

    def cruder(self) -> None:
        return None

    def trimmed(self, tail: Array) -> Self:
        return self

    def unbounded_moments(self) -> Array:
        return np.zeros(2, bool)  # type: ignore[return-value]


class CompoundPeriods(Horizon):
    """Each period's total is the sum of a random number of losses."""

    frequencies: Frequency

    def period_logs(self, logs: Array, floor: Array | None) -> Array:
        return jax.vmap(type(self.frequencies)._log_pgf)(self.frequencies, logs)


class DrawnPeriods(Horizon):
    """Each period's total is 0, or one draw from one of its severities, with that period's `weights`."""

    weights: Array

    def period_logs(self, logs: Array, floor: Array | None) -> Array:
        def mixed(weights: Array, own: Array) -> Array:
            choices = from_logs((0,), jnp.pad(own, ((1, 0), (0, 0))))
            return variable_elimination([from_probabilities((0,), weights, floor), choices], ((0, (0,)),))

        return jax.vmap(mixed)(self.weights, logs.reshape(len(self.active), -1, logs.shape[-1]))
