"""The best fit of a severity to single losses, and what speaks against it."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxrisk.distributions import Exponential
from jaxrisk.errors import NumericalError, as_typed
from jaxrisk.estimation.regression.data import RegressionData, single_losses
from jaxrisk.estimation.regression.links import mean_at
from jaxrisk.estimation.regression.maximum_likelihood import Solution, search
from jaxrisk.estimation.regression.newton_fit import newton_fit
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.residuals import log_exceedances
from jaxrisk.estimation.regression.starting_values import single_loss_starts
from jaxrisk.estimation.severity.diagnostics import INDISTINCT, misfit_warnings, tie_warnings
from jaxrisk.estimation.severity.families import FAMILIES
from jaxrisk.estimation.severity.limiting_laws import LimitingLaw, plain_limits
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.estimation.severity.maximum_likelihood import NoEstimateError, estimate


def single_loss_fit(problem: RegressionData, held: np.ndarray, optimizer: Any, max_steps: int) -> Solution:
    """The highest optimum from the starts. With none that beats the family's limits, an error says why."""
    found = [
        newton_fit(problem, start, held, max_steps)
        if optimizer is None
        else jax.device_get(search(problem, start, held, optimizer, max_steps))
        for start in single_loss_starts(problem, held)
    ]
    family, losses = problem.severity.family, single_losses(problem)
    limit = _highest_limit(family, losses)
    best = max((s for s in found if s and s.optimum.converged), key=lambda s: s.optimum.value, default=None)
    if best is not None and (limit is None or best.optimum.value > limit.log_likelihood):
        return best
    try:
        estimate(FAMILIES[family], losses)
        reason, offer = "has no finite estimate with these terms, though it has one without them", None
    except NoEstimateError as error:
        reason, offer = str(error), error.offer
    remedy = "another family" if offer is None else as_typed("family", offer)
    raise NumericalError(f"severity: the {family} {reason}. Try {remedy}, or fewer terms.")


def _highest_limit(family: str, losses: Losses) -> LimitingLaw | None:
    return max(plain_limits(family, losses), key=lambda limit: limit.log_likelihood, default=None)


def single_loss_warnings(data: RegressionData, part: RegressionPart) -> Iterator[str]:
    """The warnings of `fit` that hold with covariates too."""
    losses, family = single_losses(data), part.family
    yield from tie_warnings(losses)
    # Under a sound fit, minus the log of each loss's chance of being exceeded is a standard exponential.
    hazards = np.maximum(-log_exceedances(data, part)[losses.rows], 1e-300)
    yield from misfit_warnings(
        Exponential(mean=1.0),
        Losses(hazards, np.zeros(len(losses)), losses.censored, losses.rows),
        family,
        f"Look at the plots, and try another family or a higher {as_typed('threshold')}.",
        shown=losses.amounts,
    )
    limit = _highest_limit(family, losses)
    if limit is not None and part.log_likelihood - limit.log_likelihood < INDISTINCT:
        yield (
            f"the {family} fits hardly better than its limit, {limit.wording}. Its parameters are poorly "
            "determined, more so than their standard errors say."
        )
    linked = mean_at(part.link, data.severity.rows[losses.rows], part.coefficients)
    if (infinite := part._tail_index(np.asarray(linked)) <= 1).any():
        rows = "" if infinite.all() else " in some rows"
        yield f"the fitted {family} has an infinite mean{rows}, and so an infinite expected shortfall."
    if family == "generalized_pareto" and part.shape < 0:
        yield "the generalized Pareto has a negative shape, so the model puts a ceiling on a loss."
