"""The space of models, which are subsets of the external losses, and the prior over it."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from jaxrisk.errors import InputError, suggest
from jaxrisk.estimation.averaging.data import Source, known
from jaxrisk.numerics.pytree import is_traced

PRIORS = ("size", "flat", "hierarchical", "inclusion")
# The log of a prior probability of 0: finite, so that it may be multiplied by 0.
RULED_OUT = -1e7
_ENTRIES_IN_BLOCK = 2**20  # 8 MB of subsets at a time.


@dataclasses.dataclass(frozen=True)
class ModelSpace:
    """The subsets of `losses` external losses with `least` to `most` members. A subset is a row of 0s and 1s.

    Attributes:
        types: With the hierarchical prior, a column for each risk type, with 1 for its losses.
        probabilities: With the inclusion prior, that of each loss.
    """

    losses: int
    least: int
    most: int
    prior: str
    types: Any = None
    probabilities: Any = None

    @functools.cached_property
    def count(self) -> int:
        """The number of subsets."""
        if (self.least, self.most) == (0, self.losses):
            return 2**self.losses
        return sum(math.comb(self.losses, size) for size in range(self.least, self.most + 1))

    @functools.cached_property
    def log_subsets_of_type(self) -> np.ndarray:
        """The log of the number of non-empty subsets within each risk type."""
        sizes = self.types.sum(axis=0)
        return sizes * math.log(2) + np.log1p(-(0.5**sizes))

    def log_probabilities(self) -> tuple[Any, Any]:
        """With the inclusion prior, the logs of the probability that each loss is in, and that it is out."""
        if is_traced(self.probabilities):
            return jnp.log(self.probabilities), jnp.log1p(-self.probabilities)
        with np.errstate(divide="ignore"):
            logs = np.log(self.probabilities), np.log1p(-self.probabilities)
        return np.maximum(logs[0], RULED_OUT), np.maximum(logs[1], RULED_OUT)

    def log_prior(self, subsets: np.ndarray) -> Any:
        """Of each subset, up to a constant."""
        if self.prior == "size":
            sizes = np.arange(self.losses + 1)
            by_size = scipy.special.gammaln(sizes + 1) + scipy.special.gammaln(self.losses - sizes + 1)
            return by_size[(subsets @ np.ones(self.losses)).astype(int)]
        if self.prior == "hierarchical":
            return (subsets @ self.types > 0) @ -self.log_subsets_of_type
        if self.prior == "inclusion":
            inside, outside = self.log_probabilities()
            return subsets @ inside + (1 - subsets) @ outside
        return np.zeros(len(subsets))

    def blocks(self) -> Iterator[np.ndarray]:
        """Every subset once, a bounded number at a time."""
        step = max(_ENTRIES_IN_BLOCK // max(self.losses, 16), 1)
        if self.count == 2**self.losses:
            for first in range(0, self.count, step):
                octets = np.arange(first, min(first + step, self.count), dtype="<u8")[:, None].view(np.uint8)
                yield np.unpackbits(octets, axis=1, count=self.losses, bitorder="little").astype(float)
            return
        for size in range(self.least, self.most + 1):
            fewer, count = min(size, self.losses - size), math.comb(self.losses, size)
            for first in range(0, count, step):
                subsets = _combinations(self.losses, fewer, np.arange(first, min(first + step, count)))
                yield subsets if fewer == size else 1 - subsets


def _combinations(losses: int, size: int, ranks: np.ndarray) -> np.ndarray:
    """The subsets of this size that have these ranks in the combinatorial number system."""
    subsets = np.zeros((len(ranks), losses))
    for place in range(size, 0, -1):
        steps = np.array([math.comb(member, place) for member in range(losses)])
        members = np.searchsorted(steps, ranks, side="right") - 1
        subsets[np.arange(len(ranks)), members] = 1
        ranks = ranks - steps[members]
    return subsets


def whole(value: Any, least: int, option: str) -> int:
    """An argument that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"must be a whole number, {least} or more, but is {value!r:.60}.", option)
    return int(value)


def space_of(
    external: Source, prior: str | None, risk_type: Any, probability: Any, least: int, most: int | None
) -> ModelSpace:
    """The checked space."""
    if prior is None:
        prior = "hierarchical" if risk_type is not None else "size" if probability is None else "inclusion"
    if not isinstance(prior, str) or prior not in PRIORS:
        raise InputError(f"{prior!r:.60} is not a prior. {suggest(prior, PRIORS)}", "prior")
    needs = (("hierarchical", risk_type, "risk_type"), ("inclusion", probability, "probability"))
    for name, given, option in needs:
        if prior == name and given is None:
            raise InputError(f"the {name} prior needs it. Name a column of the external losses.", option)
        if prior != name and given is not None:
            raise InputError(f"is for the {name} prior, but the prior is {prior}. Keep one.", option)
    losses, least = int(external.kept.sum()), whole(least, 0, "min_size")
    most = losses if most is None else min(whole(most, 0, "max_size"), losses)
    if least > most:
        raise InputError(f"is {least}, but a subset has at most {most} losses. Lower it.", "min_size")
    types = probabilities = None
    if risk_type is not None:
        names = external.labels(risk_type, "risk_type")[external.kept]
        types = 1.0 * (names[:, None] == np.unique(names))
    if probability is not None:
        probabilities = external.numbers(probability, "probability")
        values = known(probabilities, "probability")
        external.refuse(~((values >= 0) & (values <= 1)), values, "probability", "from 0 to 1")
        if is_traced(probabilities):
            external.refuse(values % 1 == 0, values, "probability", "between 0 and 1 to have a derivative")
        probabilities, values = probabilities[external.kept], values[external.kept]
        if np.sum(values == 1) > most or np.sum(values > 0) < least:
            raise InputError(f"rules out every subset of {least} to {most} losses.", "probability")
    return ModelSpace(losses, least, most, prior, types, probabilities)
