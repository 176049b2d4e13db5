"""The figures of a sum of periods, and their gradients in the periods' laws."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.entry import density_of
from jaxrisk.aggregation.horizon import CompoundPeriods, DrawnPeriods, Horizon
from jaxrisk.analysis.forecasting.counts import Rule, count_rule
from jaxrisk.analysis.forecasting.means import Laws
from jaxrisk.errors import AccuracyWarning
from jaxrisk.estimation.regression.families import count_distribution, loss_distribution, total_distribution

# Up to this many periods, one alone runs on the program of the whole horizon with the others switched off,
# which costs less than compiling a second program.
_MOST_SHARED = 16
# Nodes over the count of an `offset` fit. Each size is compiled apart, so there are few.
_RULE_SIZES = (16, 48, 160)


class Question(NamedTuple):
    """What is asked of every period."""

    family: str
    likelihood: str
    level: float
    rtol: float
    derivatives: bool


class Answer(NamedTuple):
    """The `FIGURES`, the error of the last two, and if asked the gradient of each."""

    figures: list[float]
    error: float
    gradients: list[Laws]


def answer(question: Question, laws: Laws, periods: range) -> Answer:
    """The figures of the sum over these periods."""
    length = len(laws.frequency["mean"])
    held = range(length) if question.likelihood != "offset" and length <= _MOST_SHARED else periods
    laws, active = jax.tree.map(lambda values: values[held], laws), np.isin(held, periods)
    if question.likelihood == "offset":
        tail = _offset_tail(question, laws)
    else:
        tail = _tail(question, laws, functools.partial(_compound, question.family, active))
    values, jacobian = jax.tree.map(np.asarray, _closed_forms(laws, active))
    gradients = [jax.tree.map(lambda rows, at=at: rows[at], jacobian) for at in range(len(values))]
    gradients = jax.tree.map(lambda slopes: np.asarray(slopes)[active], gradients + tail.gradients)
    return Answer(values.tolist() + tail.figures, tail.error, gradients if question.derivatives else [])


@jax.jit
def _closed_forms(laws: Laws, active: Any) -> Any:
    def figures(laws: Laws) -> Any:
        law = laws.frequency
        extra, plain = (
            law.get("zero_probability", 0.0),
            count_distribution(law["mean"], law.get("dispersion")),
        )
        log_zero = plain._log_zero() if "dispersion" in law else -law["mean"]
        counts = jnp.where(active, (1 - extra) * law["mean"], 0)
        no_loss = jnp.where(active, extra + (1 - extra) * jnp.exp(log_zero), 1)
        return jnp.stack([counts.sum(), counts @ laws.severity["mean"], no_loss.prod()])

    return figures(laws), jax.jacrev(figures)(laws)


@functools.partial(jax.jit, static_argnums=0)
def _compound(family: str, active: Any, laws: Laws) -> Horizon:
    severities = (loss_distribution(family, **laws.severity),)
    return CompoundPeriods(severities, active, count_distribution(**laws.frequency))


@functools.partial(jax.jit, static_argnums=0)
def _drawn(family: str, rules: Rule, laws: Laws) -> Horizon:
    weights = jnp.asarray(rules.weights)
    for name, values in laws.frequency.items():  # This adds 0, and the derivative.
        weights += rules.slopes[name] * (values - jax.lax.stop_gradient(values))[:, None]
    each = {name: jnp.repeat(values, rules.nodes.shape[1]) for name, values in laws.severity.items()}
    severities = (total_distribution(family, "offset", jnp.ravel(rules.nodes), **each),)
    return DrawnPeriods(severities, jnp.ones(len(weights), bool), weights)


def _tail(question: Question, laws: Laws, build: Callable[[Laws], Horizon]) -> Answer:
    level = question.level

    def measures(laws: Laws) -> tuple[Any, Any]:
        total = density_of(build(laws), np.True_, levels=(level,), rtol=question.rtol)
        return (total.value_at_risk(level), total.expected_shortfall(level)), total.relative_error(level)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The caller judges the error, and names the period.
        if not question.derivatives:
            values, error = measures(laws)
            return Answer(list(map(float, values)), float(error), [])
        values, pull_back, error = jax.vjp(measures, laws, has_aux=True)
    return Answer(list(map(float, values)), float(error), [pull_back(tuple(seed))[0] for seed in np.eye(2)])


def _offset_tail(question: Question, laws: Laws) -> Answer:
    """The rule over the count grows until one with fewer nodes agrees. What is left adds to the error."""

    def builder(size: int, width: int) -> Callable[[Laws], Horizon]:
        each = [
            dict(zip(laws.frequency, row, strict=True)) for row in np.transpose([*laws.frequency.values()])
        ]
        rules = jax.tree.map(lambda *parts: np.stack(parts), *(count_rule(law, size, width) for law in each))
        return functools.partial(_drawn, question.family, rules)

    plain = question._replace(derivatives=False)
    for size in _RULE_SIZES:
        build = builder(size, size)
        found, cruder = _tail(plain, laws, build), _tail(plain, laws, builder(3 * size // 4, size))
        gap = max(
            abs(a - b) / max(a, b) if a != b else 0.0
            for a, b in zip(found.figures, cruder.figures, strict=True)
        )
        if gap <= question.rtol / 2:
            break
    found = _tail(question, laws, build) if question.derivatives else found
    return found._replace(error=found.error + gap)
