"""The log-likelihood of a regression, row by row.

    log f(S = s, N = n) = log P(N = n) + log f(s | N = n)

The two terms share no parameter, so each is maximised alone. Where only totals were recorded, the count is
summed out, and the two are maximised together. Single losses have the likelihood of `severity.likelihood`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.estimation.regression.families import (
    EXTRAS,
    count_distribution,
    count_log_probability,
    loss_distribution,
    lowest_value,
    total_distribution,
)
from jaxrisk.estimation.regression.links import LinkLike, link_function
from jaxrisk.estimation.severity.likelihood import LEAST_LOG_SURVIVAL, log_exceedance, log_likelihoods
from jaxrisk.estimation.sums import compound_log_density, lognormal_sum_log_density
from jaxrisk.numerics.pytree import Node

# A side, and `mean` for its linear predictor or else the name of one of its other parameters.
Slot = tuple[str, str]


class Side(Node):
    """The frequency's or the severity's matrix. A row with weight 0 takes no part."""

    static_fields = ("family", "link")

    family: str
    link: LinkLike
    rows: Any
    weights: Any


class RegressionArrays(Node):
    """The observations and the design matrices, with an entry for each row of the table.

    Attributes:
        count: None where only totals were recorded.
        terms: How many counts the compound likelihood sums for each row.
        positives: At most how many totals are above 0, so that only those rows pay for that sum. Or None.
        threshold, location: None unless each total is a single loss. It was then recorded from the
            threshold on, which is 0 for none, and a family that is `ANCHORED` begins at the location.
        censored: Whether each single loss is known only to reach its total. None if no loss is.
        owner: None, unless the table's rows are periods and a row for each of their losses follows them.
            It is then the position of each row's period. A period's own total is 0.
    """

    static_fields = ("likelihood", "terms", "positives")

    likelihood: str
    exposure: Any
    frequency: Any = None
    severity: Any = None
    count: Any = None
    total: Any = None
    terms: Any = None
    positives: Any = None
    threshold: Any = None
    location: Any = None
    censored: Any = None
    owner: Any = None

    @property
    def has_single_losses(self) -> bool:
        """Whether each total is one loss, so that it can have a threshold, a limit and any family."""
        return self.threshold is not None

    @property
    def table_rows(self) -> int:
        """How many rows the table has. Those of its single losses may follow them."""
        return len(self.exposure) if self.owner is None else int(np.max(self.owner)) + 1

    @property
    def sides(self) -> dict[str, Side]:
        """The frequency and the severity, where they are present."""
        both = {"frequency": self.frequency, "severity": self.severity}
        return {name: side for name, side in both.items() if side is not None}

    @property
    def size(self) -> int:
        """The number of parameters."""
        return max(block.span.stop for block in blocks(self).values())


class Block(NamedTuple):
    """The parameters at `span`, and the matrix that takes them to one value for each row."""

    span: slice
    rows: Any


def blocks(data: RegressionArrays) -> dict[Slot, Block]:
    """The layout of the parameters. A row's term depends on just one value from each block."""
    layout, first = {}, 0
    for name, side in data.sides.items():
        for slot in ("mean", *EXTRAS[side.family]):
            rows = side.rows if slot == "mean" else np.ones((side.rows.shape[0], 1))
            layout[name, slot] = Block(slice(first, first + rows.shape[1]), rows)
            first += rows.shape[1]
    return layout


def is_log_poisson(data: RegressionArrays) -> bool:
    """Whether these are Poisson counts alone under the log link, whose likelihood is concave."""
    return data.severity is None and (data.frequency.family, data.frequency.link) == ("poisson", "log")


def active_weights(data: RegressionArrays, name: str) -> Any:
    """The weight of each row's term. A row without losses says nothing about their size."""
    weights = data.sides[name].weights
    return weights * (data.total > 0) if name == "severity" else weights


def without_lost_rows(data: RegressionArrays, parameters: Array) -> RegressionArrays:
    """The data less the rows that a coefficient of minus infinity makes sure of having no loss."""
    if data.frequency is None:
        return data
    side = data.frequency
    lost = jnp.any(jnp.isneginf(parameters[: side.rows.shape[1]]) & (side.rows > 0), axis=1)
    impossible = ((data.total if data.count is None else data.count) != 0) & (side.weights != 0)
    weights = jnp.where(lost, jnp.where(impossible, jnp.nan, 0), side.weights)
    return data._replaced(frequency=side._replaced(weights=weights))


def linked_mean(data: RegressionArrays, name: str, predictor: Array) -> Array:
    """The mean in each row, which is harmless where the row takes no part, and NaN where it is negative."""
    link = link_function(data.sides[name].link)
    active = active_weights(data, name) != 0
    mean = link.inverse(jnp.where(active, predictor, link.forward(jnp.asarray(0.5))))
    mean = mean * jnp.where(mean >= 0, 1, jnp.nan)
    return mean * jnp.where(active, data.exposure, 1) if name == "frequency" else mean


def _compound(data: RegressionArrays, total: Array, count: tuple[Any, ...], loss: tuple[Any, ...]) -> Array:
    """The log density of each total, from the arguments of its count's and its loss's distribution."""

    def density(total: Array, count: tuple[Any, ...], loss: tuple[Any, ...]) -> Array:
        losses = loss_distribution(data.severity.family, *loss)
        return compound_log_density(total, count_distribution(*count), losses, data.terms)

    if data.positives is None or 2 * data.positives > len(total):
        return density(total, count, loss)
    at = jnp.argsort(total == 0)[: data.positives]
    summed = density(*jax.tree.map(lambda values: values[at], (total, count, loss)))
    empty = count_log_probability(jnp.zeros_like(total), *count)
    return empty.at[at].set(summed) * jnp.where(jnp.count_nonzero(total) <= data.positives, 1, jnp.nan)


def _single_loss_terms(data: RegressionArrays, linked: Array, values: dict[Slot, Array]) -> Array:
    family, active = data.severity.family, active_weights(data, "severity") != 0
    # A row that takes no part is given a loss that every family allows.
    amount, threshold = jnp.where(active, data.total, 0.5), jnp.where(active, data.threshold, 0)
    extras = {name: values["severity", name] for name in EXTRAS[family]}
    law = loss_distribution(family, linked, **extras, location=jnp.where(active, data.location, 0.25))
    recorded = log_exceedance(law, threshold)
    terms = log_likelihoods(law, amount, None, data.censored) - recorded
    return terms * jnp.where(recorded > LEAST_LOG_SURVIVAL, 1, jnp.nan)


def row_terms(data: RegressionArrays, values: dict[Slot, Array]) -> Array:
    """Each row's weighted log-likelihood, from its linear predictors and its other parameters."""
    means = {name: linked_mean(data, name, values[name, "mean"]) for name in data.sides}
    extras = [values.get(("frequency", name)) for name in ("dispersion", "zero_probability")]
    dispersion: Any = values.get(("severity", "dispersion"))
    if data.likelihood == "compound":
        weights = data.frequency.weights
        total = jnp.where(weights != 0, data.total, 0)
        return weights * _compound(
            data, total, (means["frequency"], *extras), (means["severity"], dispersion)
        )
    terms = jnp.zeros(())
    if data.frequency is not None:
        weights, mean = data.frequency.weights, means["frequency"]
        terms += weights * count_log_probability(jnp.where(weights != 0, data.count, 0), mean, *extras)
    if data.severity is not None:
        weights, mean, family = active_weights(data, "severity"), means["severity"], data.severity.family
        count, total = jnp.where(weights != 0, data.count, 1), jnp.where(weights != 0, data.total, 0.5)
        if data.has_single_losses:
            terms += weights * _single_loss_terms(data, mean, values)
        elif (family, data.likelihood) == ("lognormal", "exact"):
            loss = loss_distribution(family, mean, dispersion)
            terms += weights * lognormal_sum_log_density(total, count, loss.mu, loss.sigma)
        else:
            law: Any = total_distribution(family, data.likelihood, count, mean, dispersion)
            terms += weights * law._inner_log_density(total)
    # The distributions' formulas are made for parameters in range, and might give a finite value outside.
    for (name, slot), value in values.items():
        lowest = lowest_value(data.sides[name].family, slot)
        terms *= jnp.where((means[name] if slot == "mean" else value) >= lowest, 1, jnp.nan)
    return terms
