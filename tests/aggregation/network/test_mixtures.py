"""Mixtures as arrays, and the gradient that is chained through them."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrisk
from jaxrisk import (
    Cell,
    Discrete,
    Exponential,
    Fixed,
    Gamma,
    Layer,
    LogNormal,
    Mixture,
    Normal,
    Poisson,
    Shifted,
)
from jaxrisk.aggregation.derivatives import differentiable
from jaxrisk.aggregation.fourier import severity_transform


@pytest.mark.slow
def test_thousands_of_gammas_in_several_parts(monkeypatch):
    """With one scale, the total is a gamma whose shape is a compound Poisson sum."""
    monkeypatch.setattr(severity_transform, "_MIXED_AT_ONCE", 2**18)
    random = np.random.default_rng(0)
    shapes, weights = random.integers(1, 40, 2000), random.dirichlet(np.ones(2000))
    model = Cell(Poisson(3.0), Mixture(weights, [Gamma(float(shape), 2.0) for shape in shapes]))

    def quantile(weights):
        masses = np.fft.irfft(np.exp(3 * (np.fft.rfft(np.bincount(shapes, weights, 4096)) - 1)))[1:]
        return optimize.brentq(
            lambda x: masses @ stats.gamma.sf(x, np.arange(1, 4096), scale=2) - 1e-3, 1, 3e3
        )

    found = jaxrisk.sensitivity(model)
    assert found.value == pytest.approx(quantile(weights), rel=1e-8)
    for at in (0, 1999):
        change = 1e-6 * (np.eye(2000)[at] - weights) / (1 - weights[at])
        slope = (quantile(weights + change) - quantile(weights - change)) / 2e-6
        assert found.derivatives[f"cells.all.severity.weights.{at}"] == pytest.approx(slope, rel=1e-5)


def test_a_rare_component_far_below_the_others_keeps_the_digits():
    weights, means = np.array([1e-9, 1 - 1e-9]), np.array([950.0, 1000.0])
    total = jaxrisk.aggregate(Cell(Fixed(1), Mixture(weights, [Normal(mean, 2.0) for mean in means])))
    assert weights @ stats.norm.sf(total.value_at_risk(0.999), means, 2) == pytest.approx(1e-3, rel=1e-6)


NESTED = Mixture(
    [0.7, 0.3, 0.0],
    [
        Shifted(Mixture([0.4, 0.6], [Exponential(2.0), LogNormal(0.0, 1.0)]), 1.0),
        Discrete([2.0, 5.0, 40.0], [0.5, 0.4, 0.1]),
        LogNormal(1.0, 0.5),
    ],
)
LAYERED = Layer(NESTED, deductible=2.0, limit=20.0)


@pytest.mark.parametrize(
    "severity", [NESTED, pytest.param(LAYERED, marks=pytest.mark.slow)], ids=["nested", "layered"]
)
def test_one_loss_has_the_mixtures_own_distribution(severity):
    total = jaxrisk.aggregate(Cell(Fixed(1), severity))
    assert total.cdf(9.5) == pytest.approx(float(severity.cdf(9.5)), rel=1e-7)
    assert [total.mean, total.variance] == pytest.approx(
        [float(severity.mean), float(severity.variance)], rel=1e-10
    )
    simulated = jaxrisk.capital(Cell(Fixed(1), severity), 0.5, method="monte-carlo", years=50_000).simulation
    assert simulated.mean == pytest.approx(float(total.mean), abs=4 * float(total.sd) / 50_000**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["value_at_risk", "expected_shortfall", "mean"])
def test_the_chained_gradient_equals_differences(measure):
    model = Cell(Poisson(6.0), NESTED)

    def figure(model):
        total = jaxrisk.aggregate(model, rtol=1e-7)
        return float(total.mean if measure == "mean" else getattr(total, measure)(0.99))

    found = jaxrisk.sensitivity(model, 0.99, measure=measure)
    for path, value in found.parameters.items():
        ends = (0, 1e-6) if value == 0 else (-1e-4, 1e-4)
        down, up = (figure(jaxrisk.with_parameters(model, {path: value + h})) for h in ends)
        assert found.derivatives[path] == pytest.approx((up - down) / np.ptp(ends), rel=2e-3, abs=2e-3), path


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "level"), [(4.0, 0.99), (0.05, 0.9995)], ids=["smooth", "at the limit"])
def test_the_chained_gradient_equals_that_of_jax(mean, level):
    model = Cell(Poisson(mean), LAYERED)
    chained = differentiable(model, [level])[1]("value_at_risk", level)
    traced = jax.grad(lambda model: jaxrisk.aggregate(model).value_at_risk(level))(model)
    assert jaxrisk.parameters(chained) == pytest.approx(jaxrisk.parameters(traced), rel=1e-7, abs=1e-8)


@pytest.mark.parametrize(
    "severity",
    [jaxrisk.Pareto(0.8, 1.0), jaxrisk.Truncated(jaxrisk.LogLogistic(0.9, 1.0), 2.0)],
    ids=["plain", "truncated"],
)
def test_a_severity_without_a_mean_leaves_the_quantile_its_gradient(severity):
    model = Cell(Poisson(2.0), Mixture([0.5, 0.5], [severity, Exponential(1.0)]))
    found = jaxrisk.sensitivity(model)
    path = next(path for path in found.parameters if path.endswith("shape"))
    down, up = (jaxrisk.with_parameters(model, {path: found.parameters[path] + h}) for h in (-1e-4, 1e-4))
    slope = (jaxrisk.aggregate(up).value_at_risk(0.999) - jaxrisk.aggregate(down).value_at_risk(0.999)) / 2e-4
    assert found.derivatives[path] == pytest.approx(float(slope), rel=1e-4)
