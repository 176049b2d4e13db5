"""Mixtures as arrays: the components of all of a model's mixtures, in one batch for each family."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.distributions import GammaMixture, Layer, Mixture, Severity, Shifted
from jaxrisk.distributions.covered import Covered
from jaxrisk.numerics.pytree import Node, batch_size, held_fixed, is_traced
from jaxrisk.numerics.stages import Array, by_segment, library, taken


class Mixtures(Node):
    """`count` severities that are mixtures, which may be nested. Components are numbered through `batches`.

    Attributes:
        batches: The components, none of which is a mixture.
        rows: By component, the severity that it is part of.
        probabilities: The weights of all mixtures as they were given, end to end.
        choices: By probability, a number that is the same for those of one mixture.
        paths: By component and depth of nesting, the probability that leads toward it; -1 for none.
    """

    batches: tuple[Severity, ...]
    rows: Array
    probabilities: Array
    choices: Array
    paths: Array
    count: int

    static_fields = ("count",)

    def _shares(self) -> tuple[Array, Array]:
        """The probabilities over their mixture's sum, with a last one of 1; and those sums."""
        sums = by_segment("sum", self.probabilities, self.choices, len(self.choices))[self.choices]
        return library(self.probabilities).append(self.probabilities / sums, 1), sums

    def components(self) -> Iterator[tuple[Severity, Array, Array]]:
        """Each batch, with the rows that its members are part of and their probabilities there."""
        weights, first = self._shares()[0][self.paths].prod(axis=1), 0
        for batch in self.batches:
            own = slice(first, first := first + batch_size(batch))
            yield batch, self.rows[own], weights[own]

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """The derivatives in `probabilities`, from those in each component's probability."""
        (shares, sums), paths = self._shares(), np.asarray(self.paths)
        by_share = np.zeros(len(shares))
        for depth, path in enumerate(paths.T):
            np.add.at(by_share, path, slopes * shares[np.delete(paths, depth, axis=1)].prod(axis=1))
        means = by_segment("sum", by_share[:-1] * shares[:-1], self.choices, len(self.choices))
        return (by_share[:-1] - means[self.choices]) / sums

    def of_rows(self, rows: np.ndarray) -> "Mixtures":
        """Those of the severities that are in this sorted list. It cannot be traced."""
        kept = np.isin(self.rows, rows)
        parts = np.split(kept, np.cumsum([batch_size(batch) for batch in self.batches])[:-1])
        return self._replaced(
            batches=tuple(taken(b, own) for b, own in zip(self.batches, parts, strict=True) if own.any()),
            rows=np.searchsorted(rows, self.rows[kept]),
            paths=self.paths[kept],
            count=len(rows),
        )

    def as_batches(self) -> Iterator[Severity]:
        """Each severity as a `Mixture`, in a batch of its own. It cannot be traced."""
        for row in range(self.count):
            batches, _, weights = zip(*self.of_rows(np.array([row])).components(), strict=True)
            members = tuple(taken(batch, at) for batch in batches for at in range(batch_size(batch)))
            yield taken(Mixture.unchecked(weights=np.concatenate(weights), components=members), None)


def as_mixture(severity: Any) -> tuple[Any, Sequence[Severity]] | None:
    """A severity's weights and components, or None. A layer of a mixture is the mixture of the layers."""
    if isinstance(severity, Mixture):
        return severity.weights, severity.components
    if isinstance(severity, Layer | Shifted | Covered) and (inner := as_mixture(severity.base)) is not None:
        return inner[0], [severity._replaced(base=component) for component in inner[1]]
    return None


def as_array_mixture(severity: Any) -> tuple[Any, Severity] | None:
    """The same of a mixture that is held as arrays. The components of all its members are one batch."""
    if isinstance(severity, GammaMixture):
        return severity.weights, jax.tree.map(lambda leaf: leaf.ravel(), severity._components())
    if (
        isinstance(severity, Layer | Shifted | Covered)
        and (inner := as_array_mixture(severity.base)) is not None
    ):
        weights, components = inner

        def for_each(term: Any) -> Any:
            term = (jnp if is_traced(term) else np).asarray(term, float)
            return (term if weights.ndim > 1 else term[None]).repeat(weights.shape[-1], axis=0)

        return weights, jax.tree.map(for_each, severity._replaced(base=None))._replaced(base=components)
    return None


def weighted(weights: Array, values: Array) -> Array:
    """Each weight times its row of values, in which an infinite value that never occurs gives 0."""
    xp = library(weights, values)
    weights, finite = weights.reshape(-1, *[1] * (values.ndim - 1)), xp.isfinite(values)
    return weights * xp.where(finite, values, 0) + xp.where(~finite & (weights > 0), held_fixed(values), 0)
