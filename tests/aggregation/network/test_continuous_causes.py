"""Dynamic discretization, against mixtures that have closed forms."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxrisk
from jaxrisk import Cause, Cell, Exponential, Fixed, Gamma, Link, Normal, Poisson, Portfolio, aggregate

pytestmark = pytest.mark.filterwarnings("error::jaxrisk.AccuracyWarning")


def gamma_poisson(shape, mean, slope=1.0, severity=None):
    cell = Cell(Poisson(Link("identity", 0.0, {"rate": slope})), severity or Exponential(1.0))
    return Portfolio({"all": cell}, {"rate": Cause(distribution=Gamma(shape, mean / shape))})


def negative_binomial_quantile(shape, mean):
    counts = np.arange(1, int(stats.nbinom.isf(1e-16, shape, shape / (shape + mean))))
    weights = stats.nbinom.pmf(counts, shape, shape / (shape + mean))
    return optimize.brentq(lambda x: weights @ stats.gamma.sf(x, counts) - 0.001, 0.1, counts[-1], rtol=1e-14)


@pytest.mark.parametrize(("shape", "mean"), [(4.0, 50.0), (0.3, 5.0), (10.0, 3000.0)])
def test_a_gamma_cause_gives_the_negative_binomial(shape, mean):
    total = aggregate(gamma_poisson(shape, mean), levels=[0.999])
    expected = negative_binomial_quantile(shape, mean)
    assert total.value_at_risk(0.999) == pytest.approx(expected, rel=float(total.relative_error(0.999)))
    assert (total.mean, total.variance) == pytest.approx((mean, 2 * mean + mean**2 / shape), rel=1e-8)


@pytest.mark.slow
def test_gradients_reach_the_cause_and_the_slope_under_jit():
    @jax.jit
    @jax.value_and_grad
    def capital(x):
        return aggregate(gamma_poisson(*x), levels=[0.999]).value_at_risk(0.999)

    value, gradient = capital(np.array([4.0, 50.0, 1.0]))
    assert value == pytest.approx(negative_binomial_quantile(4, 50), rel=1e-6)
    by_shape = (negative_binomial_quantile(4.001, 50) - negative_binomial_quantile(3.999, 50)) / 0.002
    by_mean = (negative_binomial_quantile(4, 50.01) - negative_binomial_quantile(4, 49.99)) / 0.02
    np.testing.assert_allclose(gradient, [by_shape, by_mean, 50 * by_mean], rtol=1e-5)
    assert np.isnan(capital(np.array([4.0, 50.0, -1.0]))[0])


@pytest.mark.parametrize("count", [0, 12, 100])
@pytest.mark.slow
def test_the_conjugate_posterior_far_in_the_priors_tail(count):
    model = gamma_poisson(4.0, 8.0, severity=jaxrisk.Discrete([1.0], [1.0]))
    rate = jaxrisk.deconvolve(model, total=float(count)).causes["rate"]
    exact = stats.gamma(4 + count, scale=1 / 1.5)
    assert (rate["mean"], rate["sd"]) == pytest.approx((exact.mean(), exact.std()), rel=1e-6)


def hierarchy():
    """A regime sets a normal cause, which moves another and an alarm. The total is normal in each state."""
    causes = {
        "child": Cause(distribution=Normal(Link("identity", 1.0, {"parent": 2.0}), 1.5)),
        "parent": Cause(parents=["regime"], when={"calm": Normal(0.0, 1.0), "rough": Normal(2.0, 1.0)}),
        "regime": Cause(["calm", "rough"], [0.8, 0.2]),
        "alarm": Cause(["off", "on"], {"on": Link("probit", -1.0, {"parent": 1.0})}),
    }
    return Portfolio({"all": Cell(Fixed(1), Normal(Link("identity", 20.0, {"child": 1.0}), 2.0))}, causes)


@pytest.mark.slow
def test_causes_with_discrete_and_continuous_parents():
    def above(x, alarm=lambda parent: 1.0):
        def weight(parent):
            density = 0.8 * stats.norm.pdf(parent) + 0.2 * stats.norm.pdf(parent, 2)
            return density * alarm(parent) * stats.norm.sf(x, 21 + 2 * parent, 2.5)

        return integrate.quad(weight, -10, 12, epsabs=1e-14)[0]

    def sounds(parent):
        return stats.norm.cdf(parent - 1)

    options = {"levels": [0.99], "rtol": 1e-5}
    assert above(float(aggregate(hierarchy(), **options).value_at_risk(0.99))) == pytest.approx(
        0.01, rel=1e-5
    )
    quantile = float(aggregate(hierarchy(), given={"alarm": "on"}, **options).value_at_risk(0.99))
    assert above(quantile, sounds) / above(-99, sounds) == pytest.approx(0.01, rel=1e-5)


def test_setting_a_continuous_cause():
    total = aggregate(gamma_poisson(4.0, 50.0), levels=[0.999], do={"rate": 1000.0})
    assert total.value_at_risk(0.999) == pytest.approx(1142.457226)


@pytest.mark.parametrize(
    ("cause", "slope", "mean", "variance"),
    [
        (jaxrisk.LogNormal(0.0, 0.1), 0.1, np.inf, np.inf),
        (Gamma(2.0, 1.0), 1.0, np.inf, np.inf),
        (Gamma(2.0, 1.0), 0.55, 0.45**-2, np.inf),
        (Gamma(2.0, 1.0), 0.2, 0.8**-2, 2 * 0.8**-2 + 0.6**-2 - 0.8**-4),
    ],
)
def test_a_moment_that_does_not_exist_is_infinite(cause, slope, mean, variance):
    cell = Cell(Poisson(Link("log", 0.0, {"x": slope})), Exponential(1.0))
    total = aggregate(Portfolio({"all": cell}, {"x": Cause(distribution=cause)}), levels=[0.99])
    assert (total.mean, total.variance) == pytest.approx((mean, variance), rel=1e-6)
    assert np.isfinite(total.value_at_risk(0.99))
    assert np.isinf(total.expected_shortfall(0.99)) == np.isinf(mean)


def test_a_link_that_leaves_the_range_is_named():
    with pytest.raises(jaxrisk.InputError, match=r"cells\.all\.frequency\.mean: its link takes it out"):
        aggregate(gamma_poisson(4.0, 50.0, slope=-1.0))
