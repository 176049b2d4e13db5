"""The masses of a network's total on a lattice: each compound by a method, the causes by elimination."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.checks.compound_masses import Compounder, identity, members
from jaxrisk.aggregation.checks.mass_dispersal import mean_survival
from jaxrisk.aggregation.fourier.grid_selection import summary_of
from jaxrisk.aggregation.network.factor_graph import MOST_ENTRIES, Network
from jaxrisk.aggregation.network.mixtures import Mixtures
from jaxrisk.distributions.base import Severity
from jaxrisk.numerics.logspace import log
from jaxrisk.numerics.programs import program
from jaxrisk.numerics.stages import Array, staged

_CHUNK = 1024  # Intervals, or columns of a transform, in one call: one program serves every lattice.
# Cells are summed on a circle this many lattices long, with a tilt that leaves exp(-20) of what wraps around.
_PADDING, _TILT = 4, 20.0
_NEGLIGIBLE = 1e-16
# Measured round-off in a cumulative probability is below a tenth of this, for each loss in a period.
_ROUND_OFF = 2e-15


class LatticeTotal(NamedTuple):
    """A total whose mass i is at (i - zero) * step."""

    masses: np.ndarray
    step: float
    zero: int
    mean: float  # Of the losses as they were integrated, with their exact tails beyond the lattice.
    bias: float  # A bound on the distance of that from the exact mean.
    added_variance: float  # By sharing losses between nodes.
    round_off: float  # In a cumulative probability.


class _Outline(NamedTuple):
    lowest: Array
    typical: Array
    at_zero: Array
    in_atoms: Array


class LatticeTotals:
    """A network, what is known of it without a lattice, and its total on any lattice."""

    def __init__(self, network: Network, method: Compounder) -> None:
        self.network, self.method = network, method
        self.severities = list(members(_batches(network)))
        keys = list(map(identity, self.severities))
        first_row = {key: row for row, key in reversed(list(enumerate(keys)))}
        self.alike = [first_row[key] for key in keys]
        rows = np.concatenate(network.severity_rows)
        pairs = zip(members(network.frequencies), rows, strict=True)
        compounds = [(frequency, self.alike[row]) for frequency, row in pairs]
        self.compound_keys = [(identity(frequency), row) for frequency, row in compounds]
        self.compounds = dict(zip(self.compound_keys, compounds, strict=True))

        outline = _Outline(*np.transpose(list(map(_outline, self.severities))))
        shares = log(np.stack([outline.at_zero, outline.in_atoms], axis=1))
        counts, logs, span = (
            network.expected_counts(),
            network.log_transform(shares),
            summary_of(network).span,
        )
        self.counts = np.where(counts > 0, counts, 0)
        occurs = self.counts > 0
        self.typical_total = float(self.counts @ outline.typical + outline.typical[occurs].max(initial=0))
        self.no_loss, self.only_atoms = np.exp(logs)  # The probabilities of such periods.
        self.span = float(span)  # Of which all atoms are multiples; 0 if there is none.
        self.all_atoms = bool(np.all(outline.in_atoms[occurs] >= 1))
        gains = -outline.lowest[occurs].min(initial=0)
        self.gains = float(_gains_bound(network, gains)) if gains > 0 else 0.0

    def most_points(self) -> float:
        """The largest lattice that time and memory allow."""
        affordable = self.method.most_points([frequency for frequency, _ in self.compounds.values()])
        return min(affordable, MOST_ENTRIES / _PADDING / len(self.compounds))

    def on(self, step: float, points: int, zero: int) -> LatticeTotal:
        """The total on one lattice."""
        distinct = {row: _discretized(self.severities[row], step, points, zero) for row in set(self.alike)}
        sums = {
            key: self.method.compound(frequency, distinct[row][0], zero)
            for key, (frequency, row) in self.compounds.items()
        }
        occurs = self.counts > 0
        mean, bias, added = self.counts[occurs] @ np.array([distinct[row][1] for row in self.alike])[occurs]
        round_off = _ROUND_OFF * (50 + self.counts.sum()) * max(factor for _, factor in sums.values())
        masses = self._eliminate([masses for masses, _ in sums.values()], zero)
        return LatticeTotal(masses, step, zero, mean, bias, added, round_off)

    def _eliminate(self, sums: list[np.ndarray], zero: int) -> np.ndarray:
        if len(self.compound_keys) == 1:
            return sums[0]
        points = len(sums[0])
        circle = _PADDING * points
        tilt = np.exp(-_TILT / circle * (np.arange(points) - zero))
        tilted = np.roll(np.pad(np.array(sums) * tilt, ((0, 0), (0, circle - points))), -zero, axis=1)
        logs = np.log(np.fft.rfft(tilted) + 1e-300)
        place = {key: position for position, key in enumerate(self.compounds)}
        order = [place[key] for key in self.compound_keys]
        width = int(np.clip(MOST_ENTRIES // 4 // self.network.widest_table()[0], 1, _CHUNK))
        parts = [self.network.contract(logs[order, at : at + width]) for at in range(0, logs.shape[1], width)]
        transform = np.exp(np.concatenate(parts))
        return np.roll(np.fft.irfft(transform, circle), zero)[:points] / tilt


def _batches(network: Network) -> Iterator[Severity]:
    for group in network.severities:
        yield from group.as_batches() if isinstance(group, Mixtures) else [group]


def _discretized(severity: Severity, step: float, points: int, zero: int) -> tuple[np.ndarray, list[float]]:
    """The masses; and the mean, its bias and the added variance."""
    firsts = range(-zero, points - zero, _CHUNK)
    chunks = [mean_survival(severity, np.float64(step), np.float64(first), _CHUNK) for first in firsts]
    survival = np.concatenate([chunk[0] for chunk in chunks])[:points]
    within = step * (survival[zero:].sum() - (1 - survival[:zero]).sum())
    tail = float(severity.stop_loss((points - zero) * step))
    gap = abs(within + tail - float(severity.mean)) if np.isfinite(tail) else 1e-9 * abs(within)
    added = sum(float(chunk[1]) for chunk in chunks)
    return -np.diff(survival, prepend=1.0), [within + tail, 2 * gap, added]


@program(work="light")
def _outline(severity: Severity) -> _Outline:
    lowest, typical, at_zero, in_atoms = jnp.asarray(jnp.inf), jnp.zeros(()), jnp.zeros(()), jnp.zeros(())
    if (knots := severity._knots()) is not None:
        lowest, typical = knots[0], jnp.abs(knots[len(knots) // 2])
    if (atoms := severity._atoms()) is not None:
        values, weights = atoms
        lowest = jnp.minimum(lowest, jnp.min(jnp.where(weights > 0, values, jnp.inf)))
        typical += weights @ jnp.abs(values)
        at_zero = jnp.sum(jnp.where(values == 0, weights, 0))
        in_atoms = jnp.ones(()) if knots is None else weights.sum()
    return _Outline(lowest, typical, at_zero, in_atoms)


@staged()
def _gains_bound(network: Network, largest: Array) -> Array:
    """An amount that all the gains of a period together do not exceed, by Chernoff's bound."""
    coarse, s = summary_of(network).coarse, np.geomspace(1e-4, 1e3, 64) / largest
    logs = coarse._replace(values=np.minimum(coarse.starts, 0)).log_transform(s)
    return np.nanmin((network.log_transform(logs) - np.log(_NEGLIGIBLE)) / s)
