"""Totals of the severities that experts and event tables state, against closed forms and differences."""

import math
import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrisk as j

pytestmark = pytest.mark.slow

WEIGHTS, MEANS, SHAPES = [0.5, 0.3, 0.2], [1.0, 10.0, 100.0], [4.0, 2.0, 9.0]
EVENTS = j.GammaMixture(WEIGHTS, MEANS, SHAPES)
GAMMAS = j.Mixture(WEIGHTS, [j.Gamma(shape, mean=mean) for mean, shape in zip(MEANS, SHAPES, strict=True)])


def value_at_risk(model, level=0.999):
    return float(j.aggregate(model, levels=[level]).value_at_risk(level))


def g_and_h(z, g, h):
    return 1e5 + 1e5 * z * (np.expm1(g * z) / (g * z) if g else 1) * np.exp(h * z * z / 2)


@pytest.mark.parametrize(
    "law", [j.Uniform(0, 1), j.Beta(1, 1), j.Histogram([0, 0.2, 1], [0.2, 0.8])], ids=repr
)
def test_a_sum_of_uniforms_has_the_irwin_hall_law(law):
    def cdf(x):
        return sum((-1) ** k * math.comb(6, k) * max(x - k, 0) ** 6 for k in range(7)) / math.factorial(6)

    exact = optimize.brentq(lambda x: cdf(x) - 0.999, 3, 6)
    assert value_at_risk(j.Cell(j.Fixed(6), law)) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(("g", "h"), [(0.5, 0), (0.5, 0.1), (2, 0.25), (0, 0.3), (1, 0.6), (1, 1.3)])
@pytest.mark.parametrize("upper", [None, 1e30])
def test_a_g_and_h_with_its_gains_is_within_its_error_or_refused(g, h, upper):
    law = j.GAndH(1e5, 1e5, g, h)
    total = j.aggregate(j.Cell(j.Fixed(1), j.Truncated(law, upper=upper) if upper else law), points=4096)
    with warnings.catch_warnings(action="ignore"):
        try:
            found = float(total.value_at_risk(0.999))
        except j.NumericalError:
            assert h > 0.25
            return
    assert found == pytest.approx(
        g_and_h(stats.norm.ppf(0.999), g, h), rel=float(total.relative_error(0.999))
    )


def test_a_g_and_h_above_zero_may_have_any_tail():
    gains = stats.norm.cdf(optimize.brentq(g_and_h, -9, -1e-9, args=(1, 1.3)))
    exact = g_and_h(stats.norm.isf((1 - gains) / 1000), 1, 1.3)
    law = j.Truncated(j.GAndH(1e5, 1e5, 1, 1.3), lower=0)
    assert value_at_risk(j.Cell(j.Fixed(1), law)) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        lambda law: j.Cell(j.Poisson(3), j.Layer(j.Mixture([0.4, 0.6], [j.Exponential(2), law]), 2, 80)),
        lambda law: j.Portfolio(
            {"a": j.Cell(j.Poisson(3), law)}, covers={"c": j.Cover(deductible=9, limit=50)}
        ),
        lambda law: j.Portfolio(
            {"a": j.Cell(j.Poisson(3), j.Shifted(law, j.Link("identity", 1, {"x": 2})))},
            {"x": j.Cause(["low", "high"], [0.7, 0.3], values=[0, 5])},
        ),
    ],
    ids=["nested", "covered", "linked"],
)
def test_a_gamma_mixture_is_a_mixture_of_gammas(model):
    assert value_at_risk(model(EVENTS)) == pytest.approx(value_at_risk(model(GAMMAS)), rel=1e-10)


@pytest.mark.parametrize(
    "law",
    [
        j.Uniform(1, 5),
        j.Beta(2.3, 3.6, 0.5, 9),
        j.Pert(2e3, 6e4, 2e6),
        j.Histogram([1, 2, 4.5, 9], [0.25, 0.45, 0.3]),
        j.Truncated(j.GAndH(3, 2, 0.7, 0.15), lower=0.5),
        j.GAndH(3, 2, 0.7, 0.05),
        EVENTS,
    ],
    ids=lambda law: law.family,
)
def test_each_derivative_against_differences(law):
    model = j.Cell(j.Poisson(4), law)
    found = j.sensitivity(model)
    assert len(found.derivatives) == sum(map(np.size, jax.tree.leaves(model)))
    for path, value in j.parameters(model).items():
        up, down = (value_at_risk(j.with_parameters(model, {path: value * by})) for by in (1.001, 0.999))
        elasticity = (up - down) / 0.002 / found.value
        assert found.elasticities[path] == pytest.approx(elasticity, rel=1e-4, abs=1e-6), path


def test_ends_that_a_link_puts_out_of_order_give_no_figure():
    law = j.Pert(1, 5, j.Link("identity", 4, {"x": 1}))
    model = j.Portfolio(
        {"a": j.Cell(j.Poisson(3), law)}, {"x": j.Cause(["a", "b"], [0.5, 0.5], values=[0, 9])}
    )
    with pytest.raises(j.NumericalError):
        value_at_risk(model)
