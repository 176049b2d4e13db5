"""The weight of a subset: its prior, its fit's likelihood, and a factor for each loss that it leaves out.

    weight(s) = prior(s) * L(fit to internal and s) * product over j not in s of outside_j

`likelihood` weights, the paper's Equation 2, have outside_j = 1. `relevance` weights have
g(x_j) k^(-d / (2 k)), where g is fitted to the k external losses and has d parameters.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.distributions.continuous import Continuous
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.estimation.averaging.data import PooledLosses, can_fit
from jaxrisk.estimation.averaging.model_space import ModelSpace
from jaxrisk.estimation.averaging.subset_fits import Fits, Fitter
from jaxrisk.estimation.severity.families import Family
from jaxrisk.estimation.severity.likelihood import log_exceedance
from jaxrisk.notices import Kind, notify
from jaxrisk.numerics.logspace import LOG_ZERO
from jaxrisk.numerics.pytree import held_fixed, is_traced

WEIGHTS = ("relevance", "likelihood")
# Fewer external losses than this are fitted so closely by a g of their own that none would be taken in.
_ENOUGH_FOR_BACKGROUND = 5


class Scorer(NamedTuple):
    """Weighs subsets under one family. `outside` holds logs, for amounts divided by the unit."""

    fitter: Fitter
    space: ModelSpace
    outside: Any

    def score(self, subsets: np.ndarray, known: np.ndarray | None = None) -> tuple[Fits, Any]:
        """The fits and the log weights; differentiable if the optima are `known`."""
        return self.weighed(subsets, self.fitter.fit(subsets, known))

    def weighed(self, subsets: np.ndarray, fits: Fits) -> tuple[Fits, Any]:
        """Likewise from the subsets' fits."""
        if not np.isfinite(held_fixed(fits.log_likelihood)).all():
            raise NumericalError(
                f"the {self.fitter.family.name}'s likelihood overflows on some subsets. "
                "Check the largest and the smallest amounts, or choose another family."
            )
        left_out = self.outside.sum() - subsets @ self.outside
        return fits, self.space.log_prior(subsets) + fits.log_likelihood + left_out


class Background(NamedTuple):
    """What explains the losses that a subset leaves out: a `given` g, or the best of the `families`."""

    weights: str
    given: Any
    families: Sequence[Family]

    def log_factors(self, losses: PooledLosses) -> Any:
        """log outside_j for each external loss. It is differentiable in the amounts."""
        if self.weights == "likelihood":  # A density of 1 in the user's unit.
            return np.full(len(losses.external), math.log(losses.unit))
        return _fitted(self.families, losses) if self.given is None else _given(self.given, losses)


def _given(background: Any, losses: PooledLosses) -> Any:
    """The log factors of `relevance` weights under the user's g, which pays no penalty."""
    if not isinstance(background, Continuous):
        raise InputError(f"must be a severity such as a LogNormal, but is {background!r:.60}.", "background")
    logs = background._log_density(losses.external * losses.unit)
    if not np.all(held_fixed(logs) > LOG_ZERO):
        raise InputError("has no density at some of the external losses. Choose a wider one.", "background")
    thresholds: Any = losses.external_thresholds * losses.unit
    return logs - log_exceedance(background, thresholds) + math.log(losses.unit)


def _fitted(families: Sequence[Family], losses: PooledLosses) -> Any:
    """The log factors of `relevance` weights, where g is of the family that has the best BIC."""
    plain, size = losses.without_derivatives(), len(losses.external)
    if not size:
        return np.zeros(0)
    alone = size >= _ENOUGH_FOR_BACKGROUND and all(
        can_fit(family, plain.external, plain.external_thresholds) for family in families
    )
    if size >= _ENOUGH_FOR_BACKGROUND and not alone:
        notify(
            Kind.FIT,
            "the external losses have too few different amounts for a distribution of their own, "
            "so those left out are explained by a fit to all losses.",
        )
    everything, candidates = np.ones((1, size)), []
    for family in families:
        own = Fitter(family, plain, alone=alone)
        fits = own.fit(everything)
        if fits.converged[0]:
            logs = np.asarray(own.log_densities(fits.position))[0]
            penalty = len(own.family.parameters) * math.log(size) / (2 * size)
            candidates.append((logs - penalty, penalty, own, fits.position))
    if not candidates:
        raise NumericalError("the fit to the external losses did not converge. Choose another family.")
    factors, penalty, own, position = max(candidates, key=lambda candidate: candidate[0].sum())
    if not is_traced(losses):
        return factors
    moving = Fitter(own.family, losses, alone=alone)
    return moving.log_densities(moving.fit(everything, position).position)[0] - penalty
