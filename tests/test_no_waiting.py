"""After one input, another of the same families compiles nothing, whatever its size and its names."""

import contextlib
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxrisk
from jaxrisk import Cause, Cell, Conditional, Discrete, Layer, LogNormal, Mixture, Poisson, Portfolio


@contextlib.contextmanager
def no_tracing_or_compiling():
    events = []

    def listen(event, duration, **details):
        if "/compile/" in event:
            events.append((event, details))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not events


def test_a_compilation_would_be_noticed():
    with pytest.raises(AssertionError), no_tracing_or_compiling():
        jax.jit(lambda x: x + 1)(1.0)


def network(cells, causes, states, components):
    random, labels = np.random.default_rng(cells), list("abcde"[:states])
    graph = {"c0": Cause(labels, random.dirichlet(np.ones(states)))}
    for at in range(1, causes):
        rows = {label: random.dirichlet(np.ones(states)) for label in labels}
        graph[f"c{at}"] = Cause(labels, parents=[f"c{random.integers(at)}"], when=rows)
    limited = [Layer(LogNormal(at / components, 1.0), limit=50.0 + at) for at in range(components)]
    listed = Discrete(np.arange(1.0, states + 1), np.ones(states) / states)
    losses = LogNormal(0.0, 1.0), Mixture(np.ones(components) / components, limited), listed
    counts = [{label: Poisson(random.uniform(2, 4)) for label in labels} for _ in range(cells)]
    parts = {
        f"{cells}_{at}": Cell(Conditional([f"c{at % causes}"], counts[at]), losses[at % 3])
        for at in range(cells)
    }
    return Portfolio(parts, graph)


def test_another_network():
    def analyse(model):
        options = {"rtol": 1e-2}  # The first grid then serves both.
        value = jaxrisk.capital(model, **options).levels[0].value_at_risk
        jaxrisk.sensitivity(model, given={"c1": "a"}, **options)
        return value, jaxrisk.deconvolve(model, above=value, **options).probability

    analyse(network(3, 2, 2, 2))
    with no_tracing_or_compiling():
        _, probability = analyse(network(9, 6, 3, 16))
    assert probability == pytest.approx(1e-3, rel=1e-4)


def test_another_model_with_covers():
    def analyse(cells, terms):
        parts = {f"{cells}_{at}": Cell(Poisson(5.0 + at), LogNormal(1.0, 1.2)) for at in range(cells)}
        model = Portfolio(parts, covers={f"policy_{cells}": jaxrisk.Cover(**terms)})
        jaxrisk.sensitivity(model, rtol=1e-2)
        return jaxrisk.aggregate(model, levels=[0.999], rtol=1e-2).value_at_risk(0.999)

    first = analyse(3, {"deductible": 20.0, "limit": 60.0, "aggregate_limit": 120.0})
    with no_tracing_or_compiling():
        second = analyse(5, {"deductible": 30.0, "limit": 50.0, "aggregate_limit": 100.0})
    assert second > first


@pytest.mark.slow
@pytest.mark.parametrize("form", ["correlation", "loadings", "correlations"])
def test_another_model_with_a_copula(form):
    def analyse(count):
        cells = {f"{count}_{at}": Cell(Poisson(5.0 + at), LogNormal(1.0, 1.2)) for at in range(count)}
        forms = {"correlation": 0.3, "loadings": [0.5] * count, "correlations": 0.3 + 0.7 * np.eye(count)}
        model = Portfolio(cells, copula=jaxrisk.Copula("t", degrees_of_freedom=count, **{form: forms[form]}))
        jaxrisk.sensitivity(model, rtol=1e-2)
        return jaxrisk.capital(model, rtol=1e-2).levels[0].value_at_risk

    first = analyse(5)
    with no_tracing_or_compiling():
        second = analyse(7)
    assert second > first


def test_another_table_of_losses():
    def fitted(count):
        random = np.random.default_rng(count)
        table = pd.DataFrame(
            {"amount": random.lognormal(2, 1, count), "year": random.integers(2000, 2010, count)}
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return jaxrisk.fit(
                table, amount="amount", date="year", threshold=2, family=["lognormal", "pareto"]
            )

    fitted(300)
    with no_tracing_or_compiling():
        severity = fitted(20_000).cells["all"].severity
    assert severity.parameters == pytest.approx({"mu": 2, "sigma": 1}, abs=0.03)


def test_another_regression():
    def fitted(rows, terms):
        random = np.random.default_rng(rows)
        table = pd.DataFrame({"x": random.normal(size=rows), "group": random.integers(9, size=rows)})
        table["n"] = random.poisson(np.exp(1 + 0.3 * table.x) * random.gamma(4, 0.25, rows))
        table["total"] = random.gamma(2 * table.n, 5)
        options = {
            "frequency": f"n ~ {terms}",
            "severity": f"total ~ {terms}",
            "count_family": "negative_binomial",
        }
        fit = jaxrisk.regress(table, **options)
        return fit, fit.likelihood_ratio_tests(), fit.residuals()

    fitted(60, "x")
    with no_tracing_or_compiling():
        fit, *_ = fitted(5000, "x + factor(group)")
    assert fit.frequency.dispersion == pytest.approx(0.25, abs=0.04)
