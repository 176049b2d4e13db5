"""Proposals of whole subsets: a mixture of many laws, in each of which the losses are drawn independently.

Given a fit f, loss j belongs in the subset with odds f(x_j) / outside_j times its prior odds. Each component
takes f, and under the `size` prior a rate of inclusion, from one subset of a population.
"""

import dataclasses

import numpy as np
import scipy

from jaxrisk.errors import NumericalError
from jaxrisk.estimation.averaging.model_space import ModelSpace
from jaxrisk.estimation.averaging.weights import Scorer
from jaxrisk.numerics.roots import bisect

# The losses in a proposal that go against their odds, on average. A loss that the fit rules out may be
# welcome once the fit has moved toward it.
_SURPRISES = 0.1
_MOST_LOG_ODDS = 500.0  # Their exponential stays finite.
_MOST_ATTEMPTS = 300  # If fewer draws than 1 in this many are within the size limits, sampling is hopeless.


@dataclasses.dataclass(frozen=True)
class Proposal:
    """Each component has a share, a chance for each loss, and a gate: a chance for each risk type."""

    space: ModelSpace
    shares: np.ndarray
    chances: np.ndarray
    gates: np.ndarray | None

    def draw(self, random: np.random.Generator, size: int) -> tuple[np.ndarray, float]:
        """Subsets within the size limits, and the share of all draws that were within them."""
        kept: list[np.ndarray] = []
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            picks = random.choice(len(self.shares), size, p=self.shares)
            subsets = random.random((size, self.space.losses)) < self.chances[picks]
            if self.gates is not None:
                opened = random.random((size, self.gates.shape[1])) < self.gates[picks]
                subsets &= opened[:, self.space.types.argmax(axis=1)]
            sizes = subsets.sum(axis=1)
            kept.append(subsets[(sizes >= self.space.least) & (sizes <= self.space.most)])
            found = sum(map(len, kept))
            if found >= size:
                return np.concatenate(kept)[:size].astype(float), found / (attempt * size)
        raise NumericalError("the sampler finds too few subsets within the size limits. Widen them.")

    def log_probability(self, subsets: np.ndarray) -> np.ndarray:
        """Of drawing each subset, before the size limits."""
        chances = np.clip(self.chances, 1e-300, 1 - 1e-16)
        outside = np.log1p(-chances)
        logs = subsets @ (np.log(chances) - outside).T + outside.sum(axis=1)
        if self.gates is not None:
            # A type is empty if its gate is shut, or if the gate is open and no loss is drawn.
            opened = np.log(self.gates)
            empty = np.logaddexp(opened, np.log1p(-self.gates) - outside @ self.space.types)
            logs += (subsets @ self.space.types == 0) @ (empty - opened).T + opened.sum(axis=1)
        return scipy.special.logsumexp(logs + np.log(np.maximum(self.shares, 1e-300)), axis=1)


def around(
    scorer: Scorer, positions: np.ndarray, sizes: np.ndarray, shares: np.ndarray, random: np.random.Generator
) -> Proposal:
    """The proposal with a component for each subset that has one of these fits and sizes."""
    space = scorer.space
    odds = np.asarray(scorer.fitter.log_densities(positions)) - scorer.outside
    odds = np.clip(np.nan_to_num(odds), -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
    if space.prior == "size":  # It is that of independent losses with a common, uniform rate.
        odds += scipy.special.logit(random.beta(sizes + 1, space.losses - sizes + 1))[:, None]
    if space.prior == "inclusion":
        odds += np.subtract(*space.log_probabilities())
    if space.count < 2**space.losses:
        odds += _shift_into_limits(space, odds)
    chances, gates = _chances(space, odds)
    least = _SURPRISES / space.losses
    chances = np.clip(chances, least, 1 - least)
    if space.prior == "inclusion":
        chances = np.where(space.probabilities % 1 == 0, space.probabilities, chances)
    if gates is not None:
        least = _SURPRISES / gates.shape[1]
        gates = np.clip(gates, least, 1 - least)
    return Proposal(space, shares, chances, gates)


def _chances(space: ModelSpace, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    if space.types is None:
        return scipy.special.expit(odds), None
    # Within a type, the prior is a flat one over all subsets, plus a further weight on the empty one.
    flat = -space.log_subsets_of_type
    further = np.log(np.maximum(-np.expm1(flat), 1e-300))
    gate_odds = np.logaddexp(0, odds) @ space.types + flat - further
    return scipy.special.expit(odds), scipy.special.expit(gate_odds)


def _shift_into_limits(space: ModelSpace, odds: np.ndarray) -> np.ndarray:
    """For each component, the change of all log odds that brings its mean size within the limits."""

    def mean_size(shift: np.ndarray) -> np.ndarray:
        chances, gates = _chances(space, odds + shift)
        return (chances if gates is None else chances @ space.types * gates).sum(axis=1, keepdims=True)

    reach = np.full((len(odds), 1), 2 * _MOST_LOG_ODDS)
    natural = mean_size(0 * reach)
    wanted = np.clip(natural, space.least, space.most)
    low, high = bisect(lambda shift: mean_size(shift) < wanted, -reach, reach, 16)  # To 3% of the odds.
    return np.where(wanted == natural, 0, (low + high) / 2)
