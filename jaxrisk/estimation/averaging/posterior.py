"""The posterior over subsets under one family: by enumeration or by sampling, and then its derivatives."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrisk.errors import NumericalError, as_typed
from jaxrisk.estimation.averaging import sampling
from jaxrisk.estimation.averaging.data import Losses
from jaxrisk.estimation.averaging.model_space import Space
from jaxrisk.estimation.averaging.subset_fits import Fits, cost_of_fit
from jaxrisk.estimation.averaging.weighted_sums import Sums, Tally, weighted_sums
from jaxrisk.estimation.averaging.weights import Scorer
from jaxrisk.estimation.severity.families import Family
from jaxrisk.notices import Kind, notify

METHODS = ("auto", "enumerate", "sample")
# Work is counted in terms of the likelihood, summed over subsets.
_QUICK_WORK = 3 * 2**22
_HOT_WORK = 2**17
_ALWAYS_ENUMERATED = 2**14
_MOST_ENUMERATED = 2**22
_DRAWS, _DEAR_DRAWS = 2**15, 2**14


class Plan(NamedTuple):
    """How one family's subsets will be visited. `draws` is None for enumeration."""

    draws: int | None
    fits: int
    hot: bool


def plan(family: Family, losses: Losses, space: Space, method: str, draws: int | None) -> Plan:
    """Enumerate while that is quick."""
    cost = cost_of_fit(family, losses)
    # A term that is evaluated for each loss is dearer than one of a sum, and long rows take time to add up.
    work = space.count * max(cost * (1 if cost <= 3 else 4), space.losses // 16)
    quick = space.count <= _ALWAYS_ENUMERATED or (space.count <= _MOST_ENUMERATED and work <= _QUICK_WORK)
    if method == "enumerate" or (method == "auto" and quick) or space.count == 1:
        return Plan(None, space.count, space.count * cost > _HOT_WORK)
    draws = draws or (_DRAWS if cost <= 100 else _DEAR_DRAWS)
    fits = sampling.planned_fits(draws)
    return Plan(draws, fits, fits * cost > _HOT_WORK)


@dataclasses.dataclass(frozen=True)
class Posterior:
    """`log_evidence` is the log of the subsets' total weight. `ends` are the fits to none and to all."""

    scorer: Scorer
    ends: Fits
    tally: Tally
    sums: Sums
    log_evidence: Any
    chains: list[sampling.Chain]
    diagnosis: sampling.Diagnosis | None


def explore(
    scorer: Scorer, draws: int | None, seed: int, top: int, advance: Callable[[int], None]
) -> Posterior:
    """Visit the subsets."""
    losses, name = scorer.space.losses, scorer.fitter.family.name
    ends = scorer.fitter.fit(np.stack([np.zeros(losses), np.ones(losses)]))
    tally, chains, diagnosis = Tally(ends.values[0], top), [], None
    if draws is None:
        for subsets in scorer.space.blocks():
            fits, log_weights = scorer.score(subsets)
            tally.add(subsets, fits, log_weights, log_weights)
            advance(len(subsets))
        evidence = tally.shift + math.log(tally.sums.weight)
    else:
        streams = np.random.default_rng(seed).spawn(sampling.CHAINS)
        chains = [sampling.run_chain(scorer, draws, stream, advance) for stream in streams]
        for subsets, fits, log_weights, visits in _visited(chains, losses):
            tally.add(subsets, fits, log_weights, np.log(visits))
        evidence = scipy.special.logsumexp([chain.log_evidence for chain in chains]) - math.log(len(chains))
        diagnosis = sampling.diagnose(chains, losses)
        _check_mixing(diagnosis, name)
    _check_fits(tally.unconverged / tally.sums.weight, name)
    return Posterior(scorer, ends, tally, tally.sums, evidence, chains, diagnosis)


def _visited(chains: list[sampling.Chain], losses: int) -> Iterator[tuple[np.ndarray, Fits, Any, Any]]:
    for chain in chains:
        for rows, subsets, visits in chain.visited(losses):
            yield subsets, Fits(*(field[rows] for field in chain.fits)), chain.log_weights[rows], visits


def _check_mixing(diagnosis: sampling.Diagnosis, name: str) -> None:
    message = (
        f"the chains for the {name} have not converged: R-hat is {diagnosis.r_hat:.3f}, with "
        f"{diagnosis.effective_draws:,.0f} effective draws. Give more {as_typed('draws')}."
    )
    if diagnosis.r_hat > 1.2 or diagnosis.acceptance < 0.005:
        raise NumericalError(message)
    if diagnosis.r_hat > 1.02 or diagnosis.effective_draws < 100:
        notify(Kind.ACCURACY, f"{message} The Monte Carlo errors may be too small.")


def _check_fits(unconverged: float, name: str) -> None:
    message = (
        f"the {name} fits of subsets with {unconverged:.2g} of the weight did not converge. "
        "Choose a family with fewer parameters, or one that suits the losses better."
    )
    if not unconverged <= 1e-2:
        raise NumericalError(message)
    if unconverged > 1e-6:
        notify(Kind.ACCURACY, message)


def with_derivatives(posterior: Posterior, moving: Scorer) -> Posterior:
    """The same figures, as functions of what `moving` holds under a derivative.

    A sampled subset is reweighted by its weight now over its weight when drawn. That ratio is 1, and its
    derivative is the score function, so the chains give the derivatives too.
    """
    tally, parts = posterior.tally, []

    def enumerated() -> Iterator[tuple[np.ndarray, Fits, Any, Any]]:
        for subsets in moving.space.blocks():
            yield subsets, *posterior.scorer.score(subsets), None

    blocks = _visited(posterior.chains, moving.space.losses) if posterior.chains else enumerated()
    for subsets, fits, old, visits in blocks:
        shares = np.exp((old if visits is None else np.log(visits)) - tally.shift)
        # The rest move nothing, and a failed fit among them would make every derivative NaN.
        rows = shares > 1e-20 * tally.sums.weight
        if rows.any():
            new_fits, new = moving.score(subsets[rows], fits.position[rows])
            weights = shares[rows] * jnp.exp(new - old[rows])
            parts.append(weighted_sums(weights, subsets[rows], new_fits, new, tally.centre))
    sums = jax.tree.map(lambda *terms: sum(terms), *parts)
    evidence = posterior.log_evidence + jnp.log(sums.weight / tally.sums.weight)
    return dataclasses.replace(posterior, sums=sums, log_evidence=evidence)
