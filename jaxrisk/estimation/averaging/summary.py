"""The averaged parameters (Equation 1), the models' probabilities (2) and the variances (3)."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrisk.estimation.averaging.model_space import RULED_OUT
from jaxrisk.estimation.averaging.posterior import Posterior
from jaxrisk.estimation.averaging.result import Convergence, FamilyAverage, Subset
from jaxrisk.notices import Kind, notify
from jaxrisk.numerics.pytree import held_fixed, is_traced

_NOTABLE_PENALISED = 0.01  # With less of the weight, penalised fits hardly move the average.


def by_name(posterior: Posterior, values: Any) -> dict[str, Any]:
    """Values by the names of the family's parameters."""
    entries = list(values) if is_traced(values) else np.asarray(values).tolist()
    return dict(zip(posterior.scorer.fitter.family.parameters, entries, strict=True))


def family_shares(posteriors: list[Posterior]) -> Any:
    """The posterior probability of each family: equal priors, and a BIC penalty over all the losses."""
    losses = posteriors[0].scorer.fitter.losses
    cost = math.log(len(losses.internal) + len(losses.external)) / 2
    scores = [p.log_evidence - cost * len(p.scorer.fitter.family.parameters) for p in posteriors]
    xp = jnp if is_traced(scores) else np
    shares = xp.exp(xp.stack(scores) - max(held_fixed(scores)))
    return shares / shares.sum()


def figures(posteriors: list[Posterior], shares: Any, kept: np.ndarray, top: int) -> dict[str, Any]:
    """The fields of an `Average` that need no frequency."""
    pairs = list(zip(posteriors, shares, strict=True))
    families = {p.scorer.fitter.family.name: _within_family(p, share) for p, share in pairs}
    name = list(families)[int(np.argmax(held_fixed(shares)))]
    xp = jnp if is_traced(shares) else np
    entropy = sum(
        share * (p.log_evidence - p.sums.log_weight / p.sums.weight - xp.log(share + 1e-300))
        for p, share in pairs
    )
    inclusion = sum(share * p.sums.inclusion / p.sums.weight for p, share in pairs)
    penalised = sum(part.probability * part.penalised_weight for part in families.values())
    if held_fixed(penalised) > _NOTABLE_PENALISED:
        notify(
            Kind.FIT,
            f"subsets with {float(held_fixed(penalised)):.1%} of the weight have no finite optimum, or an "
            "implausibly remote one, so a penalty decides their parameters. The averaged parameters and "
            "their variances depend on it far more than the mixture over models does. Rely on the mixture.",
        )
    return {
        "family": name,
        "method": "sample" if any(p.chains for p in posteriors) else "enumerate",
        "estimate": families[name].estimate,
        "variance_within": families[name].variance_within,
        "variance_between": families[name].variance_between,
        "inclusion": _by_row(inclusion if xp is jnp else np.minimum(inclusion, 1), kept),
        "inclusion_errors": _inclusion_errors(posteriors, np.asarray(held_fixed(shares)), kept),
        "effective_models": xp.exp(entropy) if held_fixed(entropy) < 709 else math.inf,
        "penalised_weight": penalised,
        "families": families,
        "subsets": _subsets(posteriors, np.asarray(held_fixed(shares)), np.flatnonzero(kept))[:top],
    }


def _by_row(values: Any, kept: np.ndarray) -> Any:
    xp = jnp if is_traced(values) else np
    return xp.concatenate([xp.zeros(1), values])[np.cumsum(kept) * kept]


def _within_family(posterior: Posterior, share: Any) -> FamilyAverage:
    """Equations 1 and 3."""
    sums, check, convergence = posterior.sums, posterior.diagnostics, None
    offset = sums.first / sums.weight
    diagonal = slice(None, None, len(offset) + 1)
    between = sums.second[diagonal] / sums.weight - offset**2
    if check is not None:
        convergence = Convergence(
            sum(len(chain.path) for chain in posterior.chains),
            check.r_hat,
            check.effective_draws,
            check.acceptance,
            by_name(posterior, check.estimate_errors),
            check.log_evidence_error,
        )
    return FamilyAverage(
        share,
        by_name(posterior, posterior.estimate),
        by_name(posterior, sums.within[diagonal] / sums.weight),
        by_name(posterior, abs(between)),  # Round-off may leave a variance of 0 just below it.
        sums.penalised / sums.weight,
        convergence,
    )


def _inclusion_errors(posteriors: list[Posterior], shares: np.ndarray, kept: np.ndarray) -> Any:
    """Within each family, and from the error of the family's own probability."""
    means = np.array([p.running.sums.inclusion / p.running.sums.weight for p in posteriors])
    variances = [
        share**2 * (check.inclusion_errors**2 + (check.log_evidence_error * (mean - shares @ means)) ** 2)
        for share, mean, check in zip(shares, means, (p.diagnostics for p in posteriors), strict=True)
        if check is not None
    ]
    return _by_row(np.sqrt(sum(variances)), kept) if variances else None


def _subsets(posteriors: list[Posterior], shares: np.ndarray, rows: np.ndarray) -> tuple[Subset, ...]:
    """Equation 2."""
    found = []
    for posterior, share in zip(posteriors, shares, strict=True):
        name, evidence = posterior.scorer.fitter.family.name, float(held_fixed(posterior.log_evidence))
        for members, (log_weight, values) in posterior.running.best.items():
            if log_weight - evidence > RULED_OUT / 2:
                probability = float(share * math.exp(min(log_weight - evidence, 0)))
                positions = tuple(rows[list(members)].tolist())
                found.append(Subset(positions, name, probability, by_name(posterior, values)))
    return tuple(sorted(found, key=lambda subset: -subset.probability))
