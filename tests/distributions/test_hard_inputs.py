"""Inputs on which other libraries give NaN, infinity or a wrong figure."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxrisk import distributions as D

from .cases import compiled
from .reference import exact, moment


@pytest.mark.parametrize("d", [D.LogNormal(0, 1), D.Weibull(0.5, 1), D.Gamma(0.5, 1)], ids=repr)
def test_survival_at_zero_has_gradient_zero(d):
    assert jax.tree.leaves(compiled(jax.grad(lambda d: d.survival(0.0)))(d)) == [0, 0]


def test_generalized_pareto_at_its_removable_limit():
    survival = compiled(jax.value_and_grad(lambda shape: D.GeneralizedPareto(shape, 1).survival(1)))
    for shape in (0.0, 1e-15):
        assert survival(shape) == pytest.approx((0.3678794, 0.1839397), abs=5e-8)


def test_negative_binomial_next_to_poisson():
    assert D.NegativeBinomial(2, 1e-15).log_density(3) == pytest.approx(-1.712318, abs=5e-7)


def test_gamma_cdf_has_two_derivatives_in_its_shape():
    both = compiled(jax.value_and_grad(jax.grad(lambda shape: D.Gamma(shape, 1).cdf(3))))
    assert both(2.0) == pytest.approx((-0.1974254196, -0.0793086163), abs=5e-11)


def test_far_tails():
    assert D.Gamma(2, 1).log_survival(800) == pytest.approx(-793.314139, abs=5e-7)
    assert D.LogLogistic(1.2, 1e-15).log_survival(1) == pytest.approx(-41.446532, abs=5e-7)


def test_round_off_in_the_level_does_not_move_a_quantile_to_the_next_value():
    levels = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]
    assert D.Discrete(list(range(1, 11)), [0.1] * 10).quantile(levels).tolist() == list(range(1, 11))
    assert D.Table([0.1] * 10).quantile(levels).tolist() == list(range(10))


def test_a_weight_of_zero_keeps_its_derivative():
    def survival(weight):
        parts = [D.Discrete([1], [1]), D.Exponential(1)]
        return D.Mixture([1 - weight, weight], parts)._continuous_survival(2.0)

    assert compiled(jax.grad(survival))(0.0) == pytest.approx(np.exp(-2.0), rel=1e-14)


def test_a_mean_of_zero_keeps_its_derivative():
    assert compiled(jax.grad(lambda mean: D.Poisson(mean).survival(0)))(0.0) == 1


def test_a_deductible_of_zero_has_its_one_sided_derivative():
    gradient = compiled(jax.grad(lambda d: d.mean))(D.Layer(D.Exponential(2), 0, 3))
    assert gradient.deductible == pytest.approx(np.exp(-1.5) - 1, rel=1e-12)


def test_a_level_on_an_empty_bin_gives_its_lower_edge():
    law = D.Histogram([0, 1, 2, 3, 4, 5], [0.1, 0.2, 0, 0.7, 0])
    assert law.quantile([0.3, 0.65, 1]).tolist() == pytest.approx([2, 3.5, 4], rel=1e-14)


@pytest.mark.slow
def test_a_beta_with_a_pole_at_each_end():
    figures = compiled(lambda d, x: (d.cdf(x), d.survival(x), D.Truncated(d, 0.25).mean))
    x = np.array([1e-30, 1e-3, 0.3, 0.5, 0.8, 1 - 1e-12])
    for a, b in [(0.5, 0.5), (0.02, 0.05), (3, 0.01), (0.01, 2)]:
        twin, (cdf, survival, mean) = exact(D.Beta(a, b)), figures(D.Beta(a, b), x)
        assert cdf == pytest.approx([float(moment(twin, 0, b=at)) for at in x], rel=1e-11, abs=0)
        assert survival == pytest.approx([float(moment(twin, 0, at)) for at in x], rel=1e-11, abs=0)
        expected = a / (a + b) * stats.beta.sf(0.25, a + 1, b) / stats.beta.sf(0.25, a, b)
        assert mean == pytest.approx(expected, rel=1e-11)
