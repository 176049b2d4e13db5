"""The posterior over subsets under one family: by enumeration or by sampling, and then its derivatives."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrisk.errors import NumericalError, as_typed
from jaxrisk.estimation.averaging import sampling
from jaxrisk.estimation.averaging.data import PooledLosses
from jaxrisk.estimation.averaging.model_space import ModelSpace
from jaxrisk.estimation.averaging.subset_fits import Fits, cost_of_fit
from jaxrisk.estimation.averaging.weighted_sums import RunningSums, Sums, weighted_sums
from jaxrisk.estimation.averaging.weights import Scorer
from jaxrisk.estimation.severity.families import Family
from jaxrisk.notices import Kind, notify

METHODS = ("auto", "enumerate", "sample")
# Work is counted in terms of the likelihood, summed over subsets. This much takes a few seconds.
_QUICK_WORK = 3 * 2**22
# The chains would need more fits than the first. Past the second, listing the subsets is itself slow.
_ALWAYS_ENUMERATED, _MOST_ENUMERATED = 2**14, 2**22
# Enough for two digits of an inclusion probability. The second is for fits that are dear.
_DRAWS, _DEAR_DRAWS = 2**15, 2**14
# There is no answer if fits with more of the weight than this did not converge.
MOST_UNCONVERGED = 1e-2


def planned_draws(family: Family, losses: PooledLosses, space: ModelSpace, method: str, draws: Any) -> Any:
    """The number of draws, or None to enumerate, as `auto` does while that is quick."""
    cost = cost_of_fit(family, losses)
    # A term that is evaluated for each loss is dearer than one of a sum, and long rows take time to add up.
    work = space.count * max(cost * (1 if cost <= 3 else 4), space.losses // 16)
    quick = space.count <= _ALWAYS_ENUMERATED or (space.count <= _MOST_ENUMERATED and work <= _QUICK_WORK)
    if method == "enumerate" or (method == "auto" and quick) or space.count == 1:
        return None
    return draws or (_DRAWS if cost <= 100 else _DEAR_DRAWS)


@dataclasses.dataclass(frozen=True)
class Posterior:
    """`log_evidence` is the log of the subsets' total weight. `ends` are the fits to none and to all."""

    scorer: Scorer
    ends: Fits
    running: RunningSums
    sums: Sums
    log_evidence: Any
    chains: list[sampling.Chain]
    diagnostics: sampling.ChainDiagnostics | None

    @property
    def estimate(self) -> Any:
        """The averaged parameters: the paper's Equation 1."""
        return self.running.centre + self.sums.first / self.sums.weight

    def blocks(self) -> Iterator[tuple[np.ndarray, Fits, Any, Any]]:
        """The subsets again, with their fits, their log weights and the logs of their unscaled shares."""
        return _blocks(self.scorer, self.chains)


def explore(
    scorer: Scorer, draws: int | None, seed: int, top: int, advance: Callable[[int], None]
) -> Posterior:
    """Enumerate the subsets, or sample them if there are `draws`."""
    losses, name = scorer.space.losses, scorer.fitter.family.name
    ends = scorer.fitter.fit(np.stack([np.zeros(losses), np.ones(losses)]))
    running, diagnostics = RunningSums(ends.values[0], top), None
    streams = np.random.default_rng(seed).spawn(sampling.CHAINS)
    chains = [sampling.run_chain(scorer, draws, stream, advance) for stream in streams] if draws else []
    for block in _blocks(scorer, chains):
        running.add(*block)
        advance(0 if chains else len(block[0]))
    evidence = running.shift + math.log(running.sums.weight)
    if chains:
        evidence = scipy.special.logsumexp([chain.log_evidence for chain in chains]) - math.log(len(chains))
        diagnostics = sampling.diagnose(chains, losses)
        _check_mixing(diagnostics, name)
    _check_fits(running.unconverged / running.sums.weight, name)
    return Posterior(scorer, ends, running, running.sums, evidence, chains, diagnostics)


def _blocks(scorer: Scorer, chains: list[sampling.Chain]) -> Iterator[tuple[np.ndarray, Fits, Any, Any]]:
    for chain in chains:
        for rows, subsets, visits in chain.visited(scorer.space.losses):
            yield (
                subsets,
                Fits(*(field[rows] for field in chain.fits)),
                chain.log_weights[rows],
                np.log(visits),
            )
    for subsets in () if chains else scorer.space.blocks():
        fits, log_weights = scorer.score(subsets)
        yield subsets, fits, log_weights, log_weights


def _check_mixing(diagnostics: sampling.ChainDiagnostics, name: str) -> None:
    message = (
        f"the chains for the {name} have not converged: R-hat is {diagnostics.r_hat:.3f}, with "
        f"{diagnostics.effective_draws:,.0f} effective draws. Give more {as_typed('draws')}."
    )
    if diagnostics.r_hat > 1.2 or diagnostics.acceptance < 0.005:
        raise NumericalError(message)
    if diagnostics.r_hat > 1.02 or diagnostics.effective_draws < 100:
        notify(Kind.ACCURACY, f"{message} The Monte Carlo errors may be too small.")


def _check_fits(unconverged: float, name: str) -> None:
    message = (
        f"the {name} fits of subsets with {unconverged:.2g} of the weight did not converge. "
        "Choose a family with fewer parameters, or one that suits the losses better."
    )
    if not unconverged <= MOST_UNCONVERGED:
        raise NumericalError(message)
    if unconverged > 1e-6:
        notify(Kind.ACCURACY, message)


def with_derivatives(posterior: Posterior, moving: Scorer) -> Posterior:
    """The same figures, as functions of what `moving` holds under a derivative.

    A sampled subset is reweighted by its weight now over its weight when drawn. That ratio is 1, and its
    derivative is the score function, so the chains give the derivatives too.
    """
    running, parts = posterior.running, []
    for subsets, fits, old, log_shares in posterior.blocks():
        shares = np.exp(log_shares - running.shift)
        # The rest move nothing, and a failed fit among them would make every derivative NaN.
        rows = shares > 1e-20 * running.sums.weight
        if rows.any():
            new_fits, new = moving.score(subsets[rows], fits.position[rows])
            weights = shares[rows] * jnp.exp(new - old[rows])
            parts.append(weighted_sums(weights, subsets[rows], new_fits, new, running.centre))
    sums = jax.tree.map(lambda *terms: sum(terms), *parts)
    evidence = posterior.log_evidence + jnp.log(sums.weight / running.sums.weight)
    return dataclasses.replace(posterior, sums=sums, log_evidence=evidence)
