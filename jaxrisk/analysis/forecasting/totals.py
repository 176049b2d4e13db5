"""The figures of a sum of periods, and their gradients in the periods' parameters.

Given the covariates, periods are independent, so the transform of their sum is the product of theirs.
"""

import collections
import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation import SIZES, Density
from jaxrisk.aggregation.aggregate import density_of
from jaxrisk.aggregation.derivatives import network_gradient
from jaxrisk.analysis.forecasting.count_quadrature import CountQuadrature, count_quadrature
from jaxrisk.analysis.forecasting.horizon import horizon, horizon_pull_back
from jaxrisk.analysis.forecasting.period_means import PeriodLaws
from jaxrisk.errors import NumericalError
from jaxrisk.estimation.regression.families import LINKED, count_distribution, recorded_distribution
from jaxrisk.notices import collected
from jaxrisk.numerics.devices import batch_devices, on_devices
from jaxrisk.numerics.stages import stage, taken

# Nodes over the count of an `offset` fit. Each size is compiled apart, so there are few.
_RULE_SIZES = (16, 48, 160)
_MEASURES = ("value_at_risk", "expected_shortfall")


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
    sums = [taken(laws, np.array(periods)) for laws, periods in asked]
    tails = _spread_tails(request, sums) if len(batch_devices()) > 1 else {}
    for at, laws in enumerate(sums):
        yield _answer(request, laws, tails.get(at))


def _answer(request: Request, laws: PeriodLaws, tail: Figures | None) -> Figures:
    if tail is None:
        tail = _offset_tail(request, laws) if request.likelihood == "offset" else _tail(request, None, laws)
    values, jacobian = _closed_forms(request.family, laws)
    gradients = [taken(jacobian, at) for at in range(len(values))] + tail.gradients
    return Figures(values.tolist() + tail.figures, tail.error, gradients if request.derivatives else [])


@stage(0, work="light")
def _closed_forms(family: str, laws: PeriodLaws) -> Any:
    """The first three figures and their Jacobian. An infinite expected loss has no derivatives."""

    def mean_loss(law: dict[str, Any]) -> Any:
        plain = family not in LINKED and "threshold" not in law
        return law["mean"] if plain else recorded_distribution(family, **law).mean

    def of_counts(law: dict[str, Any]) -> Any:
        extra = law.get("zero_probability", 0.0)
        plain = count_distribution(law["mean"], law.get("dispersion"))
        log_zero = plain._log_zero() if "dispersion" in law else -law["mean"]
        return (1 - extra) * law["mean"], extra + (1 - extra) * jnp.exp(log_zero)

    def figures(laws: PeriodLaws) -> Any:
        counts, no_loss = of_counts(laws.frequency)
        means = jnp.where(laws.frequency["mean"] > 0, jax.vmap(mean_loss)(laws.severity), 0)
        return jnp.stack([counts.sum(), counts @ means, no_loss.prod()])

    # Forward differentiation keeps an infinite mean out of the other figures' derivatives.
    return figures(laws), jax.jacfwd(figures)(laws)


def _density(
    request: Request, rules: CountQuadrature | None, laws: PeriodLaws, points: int | None
) -> Density:
    network = horizon(request.family, rules, laws)
    return density_of(
        network, np.True_, levels=(request.level,), rtol=request.rtol, points=points
    )._with_stack()


def _measures(total: Density, level: float) -> tuple[Any, Any]:
    return [getattr(total, measure)(level) for measure in _MEASURES], total.relative_error(level)


def _plain(found: Figures) -> Figures:
    return Figures(list(map(float, found.figures)), float(found.error), found.gradients)


def _tail(request: Request, rules: CountQuadrature | None, laws: PeriodLaws) -> Figures:
    with collected():  # The caller judges the error, and names the period.
        values, error = _measures(total := _density(request, rules, laws, None), request.level)
    slopes = [network_gradient(total, measure, request.level) for measure in _MEASURES if request.derivatives]
    return _plain(
        Figures(values, error, [horizon_pull_back(request.family, rules, laws, one) for one in slopes])
    )


def _rules(laws: PeriodLaws, size: int, width: int) -> CountQuadrature:
    each = [dict(zip(laws.frequency, row, strict=True)) for row in np.transpose([*laws.frequency.values()])]
    return jax.tree.map(lambda *parts: np.stack(parts), *(count_quadrature(law, size, width) for law in each))


def _gap(found: Figures, cruder: Figures) -> float:
    pairs = zip(found.figures, cruder.figures, strict=True)
    return max(abs(a - b) / max(a, b) if a != b else 0.0 for a, b in pairs)


def _offset_tail(request: Request, laws: PeriodLaws) -> Figures:
    """The rule over the count grows until one with fewer nodes agrees. What is left adds to the error."""
    plain = request._replace(derivatives=False)
    for size in _RULE_SIZES:
        found = _tail(plain, rules := _rules(laws, size, size), laws)
        gap = _gap(found, _tail(plain, _rules(laws, 3 * size // 4, size), laws))
        if gap <= request.rtol / 2:
            break
    found = _tail(request, rules, laws) if request.derivatives else found
    return found._replace(error=found.error + gap)


def _spread_tails(request: Request, sums: Sequence[PeriodLaws]) -> dict[int, Figures]:
    """By position, the tails that several devices can find as one would: those that the first grid serves."""
    if request.likelihood != "offset":
        return _on_first_grids(request, {at: (None, laws) for at, laws in enumerate(sums)})
    tails, left = {}, dict(enumerate(sums))
    for size in _RULE_SIZES:
        tasks: dict[tuple[int, int], tuple[CountQuadrature, PeriodLaws]] = {}
        for at, laws in left.items():
            with contextlib.suppress(NumericalError):  # It recurs on one device, where the period is named.
                tasks |= {(at, nodes): (_rules(laws, nodes, size), laws) for nodes in (size, 3 * size // 4)}
        found = _on_first_grids(request, tasks)
        for at in list(left):
            fine, cruder = found.get((at, size)), found.get((at, 3 * size // 4))
            if fine is None or cruder is None:
                del left[at]
            elif (gap := _gap(fine, cruder)) <= request.rtol / 2 or size == _RULE_SIZES[-1]:
                tails[at] = fine._replace(error=fine.error + gap)
                del left[at]
    return tails


def _on_first_grids(request: Request, tasks: dict[Any, tuple[Any, PeriodLaws]]) -> dict[Any, Figures]:
    """The answers that are good to `rtol`. A task of a shape of its own would not repay its program."""
    groups = collections.defaultdict(list)
    found: dict[Any, Figures] = {}
    for key, (_, laws) in tasks.items():
        groups[len(laws.frequency["mean"])].append(key)
    for keys in (keys for keys in groups.values() if len(keys) > 1):
        results = on_devices(_on_first_grid, request, None, map(tasks.get, keys))
        found.update(zip(keys, map(_plain, results), strict=True))
    return {key: answer for key, answer in found.items() if answer.error <= request.rtol}


def _on_first_grid(request: Request, _: None, task: tuple[Any, PeriodLaws]) -> Figures:
    def measures(laws: PeriodLaws) -> tuple[Any, Any]:
        return _measures(_density(request, task[0], laws, SIZES[0]), request.level)

    if not request.derivatives:
        return Figures(*measures(task[1]), [])
    values, pull_back, error = jax.vjp(measures, task[1], has_aux=True)
    # Inside one program, a loop keeps the backward pass from being compiled twice.
    both = jax.lax.map(lambda seed: pull_back(list(seed))[0], np.eye(2))
    return Figures(values, error, [taken(both, at) for at in range(2)])
