"""Panjer's recursion for one cell.

If P(N = n) = (a + b / n) P(N = n - 1), and f holds the masses of one loss, then those of the sum are

    g_0 = E[f_0^N],    g_k = sum over j from 1 to k of  (a + b j / k) f_j g_(k-j) / (1 - a f_0)

For the Poisson and the negative binomial every term is positive, so the recursion is stable. For the
binomial a is negative and round-off can grow without bound; a fixed count and a table have no such a and b.
Those three are finite sums of convolutions, and are computed as that.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.checks.bfe import Bfe
from jaxrisk.aggregation.checks.convolution import log_based_aggregation
from jaxrisk.distributions import Binomial, Frequency, NegativeBinomial, Poisson, ZeroModified
from jaxrisk.numerics.programs import program

# Steps between rescalings. A step multiplies by at most the mean count, so these cannot overflow.
_BURST = 8
_MOST_WORK = 2**33  # Recursions times the square of the points.


class Panjer:
    """The recursion wherever it is stable."""

    name = "panjer"
    takes_gains = False

    def most_points(self, frequencies: Sequence[Frequency]) -> float:
        bases = list(map(_unmodified, frequencies))
        tables = [base for base in bases if not isinstance(base, Poisson | NegativeBinomial | Binomial)]
        return min(math.sqrt(_MOST_WORK / len(bases)), Bfe().most_points(tables) if tables else math.inf)

    def compound(self, frequency: Frequency, masses: np.ndarray, zero: int) -> tuple[np.ndarray, float]:
        nothing = np.arange(len(masses)) == 0
        if isinstance(frequency, ZeroModified):
            base, round_off = self.compound(frequency.base, masses, zero)
            boost = float(frequency._positive_factor())
            return nothing + boost * (base - nothing), round_off * max(boost, 1)
        if isinstance(frequency, Binomial):
            chance = float(frequency.probability)
            trial = (1 - chance) * nothing + chance * masses
            total = log_based_aggregation(trial, frequency.trials)
            return np.asarray(total), max(frequency.trials / (1 + frequency.trials * chance), 1)
        if not isinstance(frequency, Poisson | NegativeBinomial):
            return Bfe().compound(frequency, masses, zero)
        mean = float(frequency.mean)
        dispersion = float(frequency.dispersion) if isinstance(frequency, NegativeBinomial) else 0.0
        rate = mean * (1 - masses[0])  # Of the losses that are not at node 0.
        log_first = -math.log1p(dispersion * rate) / dispersion if dispersion > 1e-100 else -rate
        a, b = np.array([dispersion, 1 - dispersion]) * mean / (1 + dispersion * rate)  # Over 1 - a f_0.
        scaled, halvings = _recursion(masses, a, b)
        return np.asarray(scaled) * math.exp(log_first + int(halvings) * math.log(2)), 1.0


def _unmodified(frequency: Frequency) -> Frequency:
    return _unmodified(frequency.base) if isinstance(frequency, ZeroModified) else frequency


@program()
def _recursion(masses: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The masses over g_0 2^halvings. Starting from 1 is safe where g_0 underflows, and halving is exact."""
    points = len(masses)
    sizes = jnp.arange(points, 0, -1)
    backward = jnp.append(0.0, masses[:0:-1])
    weights = jnp.stack([a * backward, b * sizes * backward])

    def step(k: Array, found: Array) -> Array:  # g_k is at points + k, after zeros.
        plain, weighted = weights @ jax.lax.dynamic_slice_in_dim(found, k, points)
        return jax.lax.dynamic_update_index_in_dim(found, plain + weighted / k, points + k, 0)

    def burst(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        first = 1 + number * _BURST
        found = jax.lax.fori_loop(first, jnp.minimum(first + _BURST, points), step, state[0])
        latest = jax.lax.dynamic_slice_in_dim(found, points + first, _BURST).max()
        halvings = jnp.where(latest > 1, jnp.frexp(latest)[1], 0)
        return found * jnp.ldexp(1.0, -halvings), state[1] + halvings

    start = jnp.zeros(2 * points).at[points].set(1.0), jnp.zeros((), int)
    found, halvings = jax.lax.fori_loop(0, -(-points // _BURST), burst, start)
    return found[points:], halvings
