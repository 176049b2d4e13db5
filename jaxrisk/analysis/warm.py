"""`warm`: compiling in advance, by running small synthetic models and tables of each family."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk import distributions as laws
from jaxrisk.aggregation import (
    COUNTS_AT_ONCE,
    SIZES,
    TILT,
    PosteriorQuery,
    count_probabilities,
    observe_on_grids,
    total_of,
)
from jaxrisk.aggregation.aggregate import density_of, prepare
from jaxrisk.aggregation.derivatives import network_gradient
from jaxrisk.analysis.review import review
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.estimation.regression.examination import examine
from jaxrisk.estimation.regression.families import COUNT_FAMILIES, SUMMED_FAMILIES
from jaxrisk.estimation.regression.regress import regress
from jaxrisk.estimation.severity.fit import fit
from jaxrisk.estimation.severity.goodness_of_fit import log_survivals
from jaxrisk.model import Cause, Cell, Conditional, Copula, Cover, Model, Portfolio, as_portfolio
from jaxrisk.notices import collected
from jaxrisk.numerics.cache import FOLDER_VARIABLE, user_cache
from jaxrisk.numerics.programs import rehearsed

_LEVEL = 0.999


def warm(*models: Model, progress: Callable[[int, int], None] | None = None) -> Path:
    """Fill the cache of compiled programs, so that later runs do not wait. It returns the cache's folder.

    Args:
        models: Compile what these need, which serves every model of the same families. Without any, compile
            the usual families of models, of `fit` and of `regress`, which takes some minutes.
        progress: A function that is called with the steps done and those in all.
    """
    if (cache := user_cache()) is None:
        raise InputError(
            f"there is no cache to fill. Set {FOLDER_VARIABLE} to a private folder, or unset it."
        )
    steps: list[Callable[[], Any]] = [
        functools.partial(_analyse, as_portfolio(model)) for model in models or _usual_models()
    ]
    steps += [] if models else _estimations()
    for done, step in enumerate(steps, 1):
        with collected(), contextlib.suppress(NumericalError):  # Only the programs are wanted.
            step()
        if progress is not None:
            progress(done, len(steps))
    if not any(cache.folder.glob("*")):
        raise InputError(
            f"nothing could be written to {cache.folder.parent}. Set {FOLDER_VARIABLE} to another folder."
        )
    return cache.folder.parent


def _analyse(model: Portfolio) -> None:
    """All that a report computes, and on both usual sizes of grid, since another model may need either."""
    review(model, _LEVEL, years=1000, interval="none")
    source, valid = prepare(model, None, None)
    network = total_of(source)

    def on_grid(points: int) -> None:
        total = density_of(network, valid, levels=[_LEVEL], points=points)._with_stack()
        for measure in ("value_at_risk", "expected_shortfall"):
            network_gradient(total, measure, _LEVEL)
        totals = total._inversions.grid.reach / 2
        for full in (False, True):
            found = observe_on_grids(network, "total", totals, PosteriorQuery(full=full), points, TILT)
        count_probabilities(
            network, found.parts.sweep, found.weights, np.zeros(len(network.active)), points, COUNTS_AT_ONCE
        )

    for points in SIZES[:2]:
        rehearsed(functools.partial(on_grid, points))


def _plain_severities() -> list[laws.Severity]:
    """One of each continuous family, in each way that its parameters can be given."""
    return [
        *(laws.LogNormal(mu=1.0, sigma=1.0), laws.LogNormal(mean=3.0, sigma=1.0)),
        *(laws.Gamma(shape=2.0, scale=1.0), laws.Gamma(shape=2.0, mean=2.0), laws.Exponential(2.0)),
        *(
            laws.Weibull(shape=0.8, scale=2.0),
            laws.InverseGaussian(mean=2.0, shape=1.0),
            laws.Normal(9.0, 1.0),
        ),
        *(laws.Pareto(shape=3.0, scale=1.0), laws.GeneralizedPareto(shape=0.3, scale=1.0)),
        *(laws.LogLogistic(shape=3.0, scale=2.0), laws.Burr(shape=2.0, tail_shape=2.0, scale=2.0)),
    ]


def _usual_models() -> Iterator[Portfolio]:
    """Each severity alone, with a limit, and above a threshold. A second cell has a mixture.

    Then the two usual heavy tails under a cover, and a copula of each kind.
    """
    poisson, dispersed = laws.Poisson(5.0), laws.NegativeBinomial(5.0, 0.5)
    counts = [poisson, dispersed, laws.Binomial(9, 0.5), laws.Table([0.5, 0.5])]
    counts += [laws.ZeroModified(base, 0.3) for base in (poisson, dispersed)]
    plain = _plain_severities()
    tail = laws.GeneralizedPareto(shape=0.3, scale=1.0, location=5.0)
    severities = [*plain, laws.Discrete([1.0, 2.0], [0.5, 0.5]), laws.Spliced(plain[0], tail, 5.0, 0.1)]
    severities += [laws.Layer(base, limit=20.0) for base in plain] + [
        laws.Truncated(base, 1.5) for base in plain
    ]
    other = Cell(poisson, laws.Mixture([0.5, 0.5], plain[:1] * 2))
    cause = Cause(["a", "b"], [0.5, 0.5])
    for count, severity in zip(itertools.cycle(counts), severities):
        yield Portfolio(
            {"one": Cell(Conditional(["cause"], {"a": count, "b": poisson}), severity), "other": other},
            {"cause": cause},
        )
    terms = Cover(deductible=2.0, limit=9.0, aggregate_deductible=1.0, aggregate_limit=15.0)
    for count, severity in ((poisson, plain[0]), (dispersed, tail)):
        yield Portfolio({"one": Cell(count, severity)}, covers={"cover": terms})
    cells = {f"cell {at}": Cell(poisson, plain[0]) for at in range(6)}
    for dependence in ({"correlation": 0.3}, {"correlations": 0.3 + 0.7 * np.eye(len(cells))}):
        yield Portfolio(cells, copula=Copula("gaussian", **dependence))
        yield Portfolio(cells, copula=Copula("t", degrees_of_freedom=5.0, **dependence))


def _estimations() -> list[Callable[[], Any]]:
    import pandas as pd

    random = np.random.default_rng(0)
    counts = random.negative_binomial(2, 0.2, 60) * (random.random(60) < 0.8)
    rows = pd.DataFrame(
        {"x": random.normal(size=60), "n": counts, "total": counts * random.lognormal(size=60)}
    )
    losses = pd.DataFrame(
        {"amount": 1 + random.lognormal(size=300), "year": 2000 + random.geometric(0.3, 300)}
    )

    def regression(count_family: str, family: str) -> None:
        examine(
            regress(rows, frequency="n ~ x", severity="total ~ x", count_family=count_family, family=family)
        )

    def ranking() -> None:
        fit(losses, amount="amount", date="year", threshold=1, count_family="negative_binomial")
        for severity in _plain_severities():  # A family that has no estimate here may have one elsewhere.
            log_survivals(severity, np.ones(1))

    pairs = zip(COUNT_FAMILIES, itertools.cycle(SUMMED_FAMILIES))
    return [ranking, *(functools.partial(regression, *pair) for pair in pairs)]
