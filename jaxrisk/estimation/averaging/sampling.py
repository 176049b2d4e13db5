"""Markov chains over subsets, for spaces too large to enumerate.

Each chain is an independence Metropolis-Hastings sampler: a move replaces the whole subset, so it can cross
between modes in one step, and all its proposals are fitted in batches. It first learns its own proposal by
tempered population Monte Carlo. Chains share nothing, so one that has missed a mode disagrees with the rest.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxrisk.estimation.averaging.proposal import Proposal, around
from jaxrisk.estimation.averaging.subset_fits import Fits
from jaxrisk.estimation.averaging.weights import Scorer
from jaxrisk.numerics.devices import batch_devices

CHAINS = 4  # The usual number for R-hat.
_ROUNDS = 6  # Of learning. Each is tempered, so the population needs several to reach a remote mode.
_BLOCK = 1024  # Proposals that are held in memory at once: one batch of fits.
_BURN_IN = 128  # An independence sampler forgets its start at its first move, so this is ample.
# A chain's mean is taken over this many stretches, whose scatter gives the Monte Carlo error.
_STRETCHES = 8
# Bands of subset size, each of which keeps a part of the proposal however poor it looks so far.
_BANDS = 12


class Chain(NamedTuple):
    """The proposals of one chain, and the one that it stood on at each step."""

    packed: np.ndarray
    fits: Fits
    log_weights: np.ndarray
    path: np.ndarray
    log_evidence: float

    def visited(self, losses: int, path: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, ...]]:
        """In blocks: the rows of the proposals that were accepted, their subsets, and the steps on each."""
        rows, visits = np.unique(self.path if path is None else path, return_counts=True)
        for first in range(0, len(rows), _BLOCK):
            block = rows[first : first + _BLOCK]
            subsets = np.unpackbits(self.packed[block], axis=1, count=losses).astype(float)
            yield block, subsets, visits[first : first + _BLOCK]


class ChainDiagnostics(NamedTuple):
    """How well the chains agree, and the standard errors of what they estimate."""

    r_hat: float
    effective_draws: float
    acceptance: float
    estimate_errors: np.ndarray
    inclusion_errors: np.ndarray
    log_evidence_error: float


def planned_fits(draws: int) -> int:
    """All that the chains need for this many draws."""
    return CHAINS * ((_ROUNDS + 1) * _population(draws) + _BURN_IN + draws // CHAINS)


def _population(draws: int) -> int:
    return int(np.clip(draws // 32, 256, 2048))


def run_chain(
    scorer: Scorer, draws: int, random: np.random.Generator, advance: Callable[[int], None]
) -> Chain:
    """One of the chains that together take `draws` steps."""
    proposal = _learn(scorer, _population(draws), random, advance)
    steps, blocks = _BURN_IN + draws // CHAINS, []
    proposed = (proposal.draw(random, min(_BLOCK, steps - first)) for first in range(0, steps, _BLOCK))
    while group := list(itertools.islice(proposed, len(batch_devices()))):
        # The blocks are fitted together, since one alone may not occupy every device.
        fitted = scorer.fitter.fit_each([subsets for subsets, _ in group])
        for (subsets, within), fits in zip(group, fitted, strict=True):
            log_weights = scorer.weighed(subsets, fits)[1]
            ratios = log_weights - proposal.log_probability(subsets)
            packed = np.packbits(subsets.astype(bool), axis=1)
            blocks.append((packed, log_weights, ratios, np.full(len(subsets), within), *fits))
            advance(len(subsets))
    packed, log_weights, ratios, withins, *fields = map(np.concatenate, zip(*blocks, strict=True))
    path, state = np.zeros(steps, int), 0
    for step, slack in enumerate(random.exponential(size=steps)):
        state = path[step] = step if ratios[step] + slack > ratios[state] else state
    evidence = scipy.special.logsumexp(ratios) + math.log(withins.mean() / steps)
    return Chain(packed, Fits(*fields), log_weights, path[_BURN_IN:], evidence)


def _learn(
    scorer: Scorer, size: int, random: np.random.Generator, advance: Callable[[int], None]
) -> Proposal:
    subsets, shares = _seeds(scorer.fitter.losses.external, size, random), np.full(size, 1 / size)
    fits = scorer.fitter.fit(subsets)
    for left in range(_ROUNDS, 0, -1):
        advance(size)
        proposal = around(scorer, fits.position, subsets.sum(axis=1), shares, random)
        subsets, _ = proposal.draw(random, size)
        fits, log_weights = scorer.score(subsets)
        ratios = log_weights - proposal.log_probability(subsets)
        reserve = 0.4 if left > 1 else 0.1
        shares = (1 - reserve) * _tempered(ratios) + reserve * _by_band(ratios, subsets)
    advance(size)
    return around(scorer, fits.position, subsets.sum(axis=1), shares, random)


def _seeds(amounts: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    """Subsets of every size: half from all losses, and half from a range of amounts."""
    ranks = (np.argsort(np.argsort(amounts)) + 0.5) / len(amounts)
    low, high = np.sort(random.uniform(-0.3, 1.3, (2, size, 1)), axis=0)
    window = ((ranks > low) & (ranks < high)) | (np.arange(size)[:, None] % 2 == 0)
    # This law puts many rates near 0 and 1, where the modes of the `size` prior are.
    return 1.0 * (window & (random.random(window.shape) < random.beta(0.3, 0.3, (size, 1))))


def _tempered(ratios: np.ndarray) -> np.ndarray:
    """Importance weights, to the largest power of 1, 0.7, 0.49, ... that leaves a quarter of them in play."""
    logs = ratios - ratios.max()
    while np.exp(logs).sum() ** 2 < np.exp(2 * logs).sum() * len(logs) / 4:
        logs = 0.7 * logs
    return np.exp(logs) / np.exp(logs).sum()


def _by_band(ratios: np.ndarray, subsets: np.ndarray) -> np.ndarray:
    bands = np.round(np.arcsin(np.sqrt(subsets.mean(axis=1))) * 2 / np.pi * _BANDS)
    shares = np.zeros(len(ratios))
    for band in np.unique(bands):
        shares[bands == band] = _tempered(ratios[bands == band])
    return shares / shares.sum()


def diagnose(chains: list[Chain], losses: int) -> ChainDiagnostics:
    """Split R-hat and the least effective sample, over the fit's position, the size and the log weight."""
    traces, values, inclusions = [], [], []
    for chain in chains:
        sizes = np.bitwise_count(chain.packed).sum(axis=1)
        watched = np.column_stack([chain.fits.position, sizes, chain.log_weights])
        for path in np.split(chain.path[: len(chain.path) // _STRETCHES * _STRETCHES], _STRETCHES):
            traces.append(watched[path])
            values.append(chain.fits.values[path].mean(axis=0))
            included = sum(visits @ rows for _, rows, visits in chain.visited(losses, path))
            inclusions.append(included / len(path))
    trace = np.array(traces)
    trace = (trace - trace[0, 0])[..., np.ptp(trace, axis=(0, 1)) > 1e-9]  # What never moves has converged.
    halves = trace.reshape(2 * len(chains), trace.shape[1] * _STRETCHES // 2, trace.shape[2])
    spread = trace.var(axis=(0, 1))
    r_hat = np.sqrt(spread / np.maximum(halves.var(axis=1).mean(axis=0), 1e-12 * spread)).max(initial=1.0)
    steps = sum(len(chain.path) for chain in chains)
    effective = (spread / np.maximum(_error(trace.mean(axis=1)) ** 2, spread / steps)).min(initial=steps)
    moves = sum(np.count_nonzero(np.diff(chain.path)) for chain in chains)
    evidence = np.std([chain.log_evidence for chain in chains], ddof=1) / math.sqrt(len(chains))
    errors = _error(np.array(values)), _error(np.array(inclusions))
    return ChainDiagnostics(float(r_hat), float(effective), moves / steps, *errors, float(evidence))


def error_of_mean(by_chain: list[np.ndarray]) -> float:
    """The standard error of the mean of a figure, from its value at each step of each chain."""
    stretches = (np.split(steps[: len(steps) // _STRETCHES * _STRETCHES], _STRETCHES) for steps in by_chain)
    return float(_error(np.array([[part.mean()] for parts in stretches for part in parts]))[0])


def _error(means: np.ndarray) -> np.ndarray:
    """From the scatter of the stretches or of whole chains, whichever is larger."""
    by_chain = means.reshape(len(means) // _STRETCHES, _STRETCHES, means.shape[1]).mean(axis=1)
    return np.maximum(*(part.std(axis=0, ddof=1) / math.sqrt(len(part)) for part in (means, by_chain)))
