"""A sample of the members' sum in one state of their causes, in independent replicates."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrisk.aggregation.copulas import draws
from jaxrisk.aggregation.copulas.draws import ALONG, POINTS, Proposal
from jaxrisk.aggregation.fourier.grid import LOSS_RANGE
from jaxrisk.aggregation.network.block import View
from jaxrisk.numerics.devices import on_devices
from jaxrisk.numerics.kernels import rowwise, rowwise_pull_back
from jaxrisk.numerics.stages import Array

REPLICATES, CHUNK = 32, POINTS * ALONG
_MOST_SCORES = (
    2**17
)  # In one call. Fewer leave most of the time to the call, and more outgrow the CPU's cache.
_BANDS = 128  # Of the sum, with equal numbers of draws. A member's share of the sum is smooth across them.


class Plan(NamedTuple):
    """A state's `chunks` in each replicate, which follow the `skipped` ones of the states before it."""

    proposal: Proposal
    lowest: float  # No sum lies below it.
    members: int
    seed: int
    skipped: int
    chunks: int

    @property
    def batch(self) -> int:
        """The draws in one call of a program. A rare state has too few for more than a chunk."""
        most = max(_MOST_SCORES // len(self.proposal.root), CHUNK)
        return most if self.chunks * CHUNK >= most else CHUNK

    def points(self, replicates: int = REPLICATES) -> Iterator[np.ndarray]:
        """The Sobol points of each batch, replicate after replicate."""
        used, padded = draws.dimensions(self.members), draws.dimensions(len(self.proposal.root))
        for replicate in range(replicates):
            engine = scipy.stats.qmc.Sobol(used, seed=np.random.default_rng([self.seed, replicate]))
            if self.skipped:
                engine.fast_forward(self.skipped * POINTS)
            points = np.full((self.chunks * POINTS, padded), 0.5, np.float32)
            points[:, :used] = engine.random(len(points))
            yield from points.reshape(-1, self.batch // ALONG, padded)


class Sample(NamedTuple):
    """By replicate: the sums and their weights, which add up to 1, and twice the members' covariances."""

    plan: Plan
    sums: np.ndarray
    weights: np.ndarray
    covariances: np.ndarray

    def means(self) -> np.ndarray:
        """By replicate."""
        return np.array([weights @ sums for weights, sums in zip(self.weights, self.sums, strict=True)])

    def _positions(self, replicate: int, view: View) -> np.ndarray:
        return ((self.sums[replicate] - self.origin(view)) / view.step).reshape(-1, CHUNK)

    def origin(self, view: View) -> float:
        """A node of the grid below every sum that can be drawn."""
        return (np.floor(self.plan.lowest / view.step) - 1) * view.step

    def masses(self, view: View) -> np.ndarray:
        """By replicate and node, the weights spread by a cubic spline. Any beyond the grid are at its end."""
        points = 2 * (len(view.s) - 1)
        rows = ((self._positions(at, view), own.reshape(-1, CHUNK)) for at, own in enumerate(self.weights))
        return np.array([rowwise(_spread, (points,), own, size=points).sum(axis=0) for own in rows])

    def factors(self, view: View) -> np.ndarray:
        """What multiplies the tilted FFT of the masses, to give the transform."""
        z = np.exp(-view.s * view.step)
        return np.exp(-view.s * self.origin(view)) * 6 / (z + 4 + 1 / z)

    def transform(self, masses: np.ndarray, view: View) -> np.ndarray:
        """That of each row of masses."""
        return np.fft.rfft(masses * _tilt(view)) * self.factors(view)

    def bands(self) -> tuple[np.ndarray, np.ndarray]:
        """For each half of the replicates, by band: its weight; and the members' sums, then their squares."""
        edges = np.quantile(self.sums[0], np.arange(1, _BANDS) / _BANDS)
        places = np.array([np.searchsorted(edges, sums).astype(np.int32) for sums in self.sums])
        by_batch = [part.reshape(-1, self.plan.batch) for part in (self.weights, places)]
        chunks = zip(self.plan.points(), *by_batch, strict=True)
        padded, halves = len(self.plan.proposal.root), (2, -1)
        moments = np.zeros((2, _BANDS, 2 * padded))
        for number, found in enumerate(on_devices(draws.by_band, _BANDS, self.plan.proposal, chunks)):
            moments[2 * number // len(by_batch[0])] += found
        pairs = zip(places.reshape(halves), self.weights.reshape(halves), strict=True)
        weights = np.array([np.bincount(own, weights, _BANDS) for own, weights in pairs])
        return weights, moments.reshape(2, _BANDS, 2, padded)[..., : self.plan.members]

    def pull_back(self, view: View, by_transform: np.ndarray, by_mean: float) -> Any:
        """From slopes in the transform and the mean, those of `draws.pulled_back`."""
        points = 2 * (len(view.s) - 1)
        by_mass = np.fft.fft(by_transform * self.factors(view), points).real * _tilt(view)

        def slopes() -> Iterator[np.ndarray]:
            for at, weights in enumerate(self.weights.reshape(REPLICATES, -1, CHUNK)):
                rows, shared = (
                    (self._positions(at, view), weights),
                    np.broadcast_to(by_mass, (len(weights), points)),
                )
                by_position = rowwise_pull_back(_spread, (points,), rows, shared, size=points)[0]
                by_sum = (by_position / view.step + by_mean * weights) / REPLICATES
                yield from by_sum.reshape(-1, self.plan.batch)

        chunks, total = zip(self.plan.points(), slopes(), strict=True), [0.0, 0.0, 0.0]
        for found in on_devices(draws.pulled_back, None, self.plan.proposal, chunks):
            for at, part in enumerate(jax.tree.leaves(found)):
                total[at] += part.astype(float, copy=False)
        return total


def sample_of(plan: Plan, means: np.ndarray, replicates: int = REPLICATES) -> Sample:
    """The sample, given the members' means."""
    means = np.pad(np.where(np.isfinite(means), means, 0), (0, len(plan.proposal.root) - len(means)))
    sums, weights = np.empty((2, replicates * plan.chunks * CHUNK // plan.batch, plan.batch))
    covariances: Array = np.empty(len(sums))
    for at, found in enumerate(
        on_devices(draws.totals, None, (plan.proposal, means), plan.points(replicates))
    ):
        sums[at], weights[at], covariances[at] = found
    sums, weights, covariances = (part.reshape(replicates, -1) for part in (sums, weights, covariances))
    weights /= (count := sums.shape[1])
    for own in weights:  # The large weights, which are those of the body, take up the gap to a sum of 1.
        own += own**2 * ((1 - own.sum()) / (own @ own))
    return Sample(plan, sums, weights, covariances.sum(axis=1) / count)


def _tilt(view: View) -> np.ndarray:
    return np.exp(-view.s[0].real * view.step * np.arange(2 * (len(view.s) - 1)))


def _spread(points: int, positions: Array, weights: Array) -> Array:
    positions = jnp.clip(positions, 1, int(LOSS_RANGE * points))
    nodes = jnp.floor(positions).astype(np.int32)
    u = positions - nodes
    shares = jnp.stack([(1 - u) ** 3, 4 + u * u * (3 * u - 6), 4 + (1 - u) ** 2 * (-3 * u - 3), u**3], axis=1)
    sums = jax.ops.segment_sum(shares * weights[:, None] / 6, nodes, points)
    return sum(jnp.roll(column, at - 1) for at, column in enumerate(sums.T))
