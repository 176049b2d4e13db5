"""The figures of a sum of periods, and their gradients in the periods' parameters.

Given the covariates, periods are independent, so the transform of their sum is the product of theirs.
"""

import collections
import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation import SIZES, CompoundPeriods, DrawnPeriods, Horizon
from jaxrisk.aggregation.aggregate import density_of
from jaxrisk.analysis.forecasting.count_quadrature import CountQuadrature, count_quadrature
from jaxrisk.analysis.forecasting.period_means import PeriodLaws
from jaxrisk.errors import NumericalError
from jaxrisk.estimation.regression.families import count_distribution, loss_distribution, total_distribution
from jaxrisk.notices import collected
from jaxrisk.numerics.devices import batch_devices, on_devices

# Up to this many periods, one alone runs on the program of the whole horizon with the others switched off,
# which costs less than compiling a second program.
_MOST_SHARED = 16
# Nodes over the count of an `offset` fit. Each size is compiled apart, so there are few.
_RULE_SIZES = (16, 48, 160)


class Request(NamedTuple):
    """What is asked of every period."""

    family: str
    likelihood: str
    level: float
    rtol: float
    derivatives: bool


class Figures(NamedTuple):
    """The `FIGURES`, the error of the last two, and if asked the gradient of each."""

    figures: list[float]
    error: float
    gradients: list[PeriodLaws]


def figures_of_sums(request: Request, asked: Sequence[tuple[PeriodLaws, range]]) -> Iterator[Figures]:
    """The figures of the sum over each of these ranges of periods."""
    sums = [_held(request, laws, periods) for laws, periods in asked]
    tails = _spread_tails(request, sums) if len(batch_devices()) > 1 else {}
    for at, (active, laws) in enumerate(sums):
        yield _answer(request, active, laws, tails.get(at))


def _held(request: Request, laws: PeriodLaws, periods: range) -> tuple[np.ndarray, PeriodLaws]:
    """Which of the periods that a program holds are summed, and the laws of all those."""
    length = len(laws.frequency["mean"])
    held = range(length) if request.likelihood != "offset" and length <= _MOST_SHARED else periods
    return np.isin(held, periods), jax.tree.map(lambda values: values[held], laws)


def _answer(request: Request, active: np.ndarray, laws: PeriodLaws, tail: Figures | None) -> Figures:
    if tail is None and request.likelihood == "offset":
        tail = _offset_tail(request, laws)
    elif tail is None:
        tail = _tail(request, laws, functools.partial(_compound, request.family, active))
    values, jacobian = jax.tree.map(np.asarray, _closed_forms(laws, active))
    gradients = [jax.tree.map(lambda rows, at=at: rows[at], jacobian) for at in range(len(values))]
    gradients = jax.tree.map(lambda slopes: np.asarray(slopes)[active], gradients + tail.gradients)
    return Figures(values.tolist() + tail.figures, tail.error, gradients if request.derivatives else [])


@jax.jit
def _closed_forms(laws: PeriodLaws, active: Any) -> Any:
    def figures(laws: PeriodLaws) -> Any:
        law = laws.frequency
        extra = law.get("zero_probability", 0.0)
        plain = count_distribution(law["mean"], law.get("dispersion"))
        log_zero = plain._log_zero() if "dispersion" in law else -law["mean"]
        counts = jnp.where(active, (1 - extra) * law["mean"], 0)
        no_loss = jnp.where(active, extra + (1 - extra) * jnp.exp(log_zero), 1)
        return jnp.stack([counts.sum(), counts @ laws.severity["mean"], no_loss.prod()])

    return figures(laws), jax.jacrev(figures)(laws)


@functools.partial(jax.jit, static_argnums=0)
def _compound(family: str, active: Any, laws: PeriodLaws) -> Horizon:
    severities = (loss_distribution(family, **laws.severity),)
    return CompoundPeriods(severities, active, count_distribution(**laws.frequency))


@functools.partial(jax.jit, static_argnums=0)
def _drawn(family: str, rules: CountQuadrature, laws: PeriodLaws) -> Horizon:
    weights = jnp.asarray(rules.weights)
    for name, values in laws.frequency.items():  # This adds 0, and the derivative.
        weights += rules.slopes[name] * (values - jax.lax.stop_gradient(values))[:, None]
    each = {name: jnp.repeat(values, rules.nodes.shape[1]) for name, values in laws.severity.items()}
    severities = (total_distribution(family, "offset", jnp.ravel(rules.nodes), **each),)
    return DrawnPeriods(severities, jnp.ones(len(weights), bool), weights)


def _measures(request: Request, horizon: Horizon, points: int | None = None) -> tuple[Any, Any]:
    level = request.level
    total = density_of(horizon, np.True_, levels=(level,), rtol=request.rtol, points=points)
    return (total.value_at_risk(level), total.expected_shortfall(level)), total.relative_error(level)


def _figures(
    request: Request, laws: PeriodLaws, build: Callable[[PeriodLaws], Horizon], points: int | None
) -> Figures:
    if not request.derivatives:
        values, error = _measures(request, build(laws), points)
        return Figures(list(values), error, [])
    values, pull_back, error = jax.vjp(
        lambda laws: _measures(request, build(laws), points), laws, has_aux=True
    )
    if points is None:
        return Figures(list(values), error, [pull_back(tuple(seed))[0] for seed in np.eye(2)])
    # Inside one program, a loop keeps the backward pass from being compiled twice.
    both = jax.lax.map(lambda seed: pull_back(tuple(seed))[0], np.eye(2))
    return Figures(list(values), error, [jax.tree.map(operator.itemgetter(at), both) for at in range(2)])


def _plain(found: Figures) -> Figures:
    return Figures(list(map(float, found.figures)), float(found.error), found.gradients)


def _tail(request: Request, laws: PeriodLaws, build: Callable[[PeriodLaws], Horizon]) -> Figures:
    with collected():  # The caller judges the error, and names the period.
        return _plain(_figures(request, laws, build, None))


def _rules(laws: PeriodLaws, size: int, width: int) -> CountQuadrature:
    each = [dict(zip(laws.frequency, row, strict=True)) for row in np.transpose([*laws.frequency.values()])]
    return jax.tree.map(lambda *parts: np.stack(parts), *(count_quadrature(law, size, width) for law in each))


def _gap(found: Figures, cruder: Figures) -> float:
    pairs = zip(found.figures, cruder.figures, strict=True)
    return max(abs(a - b) / max(a, b) if a != b else 0.0 for a, b in pairs)


def _offset_tail(request: Request, laws: PeriodLaws) -> Figures:
    """The rule over the count grows until one with fewer nodes agrees. What is left adds to the error."""

    def builder(size: int, width: int) -> Callable[[PeriodLaws], Horizon]:
        return functools.partial(_drawn, request.family, _rules(laws, size, width))

    plain = request._replace(derivatives=False)
    for size in _RULE_SIZES:
        build = builder(size, size)
        found = _tail(plain, laws, build)
        gap = _gap(found, _tail(plain, laws, builder(3 * size // 4, size)))
        if gap <= request.rtol / 2:
            break
    found = _tail(request, laws, build) if request.derivatives else found
    return found._replace(error=found.error + gap)


def _spread_tails(request: Request, sums: Sequence[tuple[np.ndarray, PeriodLaws]]) -> dict[int, Figures]:
    """By position, the tails that several devices can find as one would: those that the first grid serves."""
    if request.likelihood != "offset":
        return _on_first_grids(request, _compound, dict(enumerate(sums)))
    tails, left = {}, {at: laws for at, (_, laws) in enumerate(sums)}
    for size in _RULE_SIZES:
        tasks: dict[tuple[int, int], tuple[CountQuadrature, PeriodLaws]] = {}
        for at, laws in left.items():
            with contextlib.suppress(NumericalError):  # It recurs on one device, where the period is named.
                tasks |= {(at, nodes): (_rules(laws, nodes, size), laws) for nodes in (size, 3 * size // 4)}
        found = _on_first_grids(request, _drawn, tasks)
        for at in list(left):
            fine, cruder = found.get((at, size)), found.get((at, 3 * size // 4))
            if fine is None or cruder is None:
                del left[at]
            elif (gap := _gap(fine, cruder)) <= request.rtol / 2 or size == _RULE_SIZES[-1]:
                tails[at] = fine._replace(error=fine.error + gap)
                del left[at]
    return tails


def _on_first_grids(
    request: Request, build: Any, tasks: dict[Any, tuple[Any, PeriodLaws]]
) -> dict[Any, Figures]:
    """The answers that are good to `rtol`. A task of a shape of its own would not repay its program."""
    groups = collections.defaultdict(list)
    found: dict[Any, Figures] = {}
    for key, (_, laws) in tasks.items():
        groups[len(laws.frequency["mean"])].append(key)
    for keys in (keys for keys in groups.values() if len(keys) > 1):
        results = on_devices(_on_first_grid, (request, build), None, map(tasks.get, keys))
        found.update(zip(keys, map(_plain, results), strict=True))
    return {key: answer for key, answer in found.items() if answer.error <= request.rtol}


def _on_first_grid(static: tuple[Request, Any], _: None, task: tuple[Any, PeriodLaws]) -> Figures:
    request, build = static
    return _figures(request, task[1], functools.partial(build, request.family, task[0]), SIZES[0])
