"""Constructors, conventions, nesting and the closed-form transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrisk import distributions as D
from jaxrisk.errors import InputError

from . import reference
from .cases import FREQUENCIES, SEVERITIES, assert_close, compiled
from .reference import exact, moment, mp

UNIT = D.Exponential(1)


def test_every_family_has_cases():
    assert {name: {d.family for d in cases} for name, cases in (FREQUENCIES | SEVERITIES).items()} == {
        name: {name} for name in D.FAMILIES
    }


@pytest.mark.parametrize(
    ("build", "path"),
    [
        (lambda: D.Poisson(-1), "mean"),
        (lambda: D.Poisson(float("nan")), "mean"),
        (lambda: D.Poisson("3"), "mean"),
        (lambda: D.Poisson(None), "mean"),
        (lambda: D.Binomial(2.5, 0.5), "trials"),
        (lambda: D.Fixed(True), "count"),
        (lambda: D.Table([0.3333] * 3), "probabilities"),
        (lambda: D.ZeroModified(UNIT, 0.5), "base"),
        (lambda: D.ZeroModified(D.Poisson(0), 0.5), "base"),
        (lambda: D.LogNormal(0), "sigma"),
        (lambda: D.LogNormal(sigma=1), "mu"),
        (lambda: D.Gamma(1, 2, 3), "mean"),
        (lambda: D.Normal(1), "sd"),
        (lambda: D.Discrete([1, 2], [1]), "probabilities"),
        (lambda: D.Empirical([]), "values"),
        (lambda: D.Mixture([1], [UNIT, UNIT]), "weights"),
        (lambda: D.Mixture([0.5, 0.5], [UNIT, D.Poisson(1)]), "components.1"),
        (lambda: D.Truncated(UNIT, 2, 1), "upper"),
        (lambda: D.Truncated(UNIT, upper=0), "upper"),
        (lambda: D.Spliced(UNIT, UNIT, -1, 0.1), "threshold"),
        (lambda: D.Layer(UNIT, limit=0), "limit"),
        (lambda: D.Uniform(2, 2), "high"),
        (lambda: D.Beta(1, 1, low=3), "high"),
        (lambda: D.Pert(1, 5, 4), "mode"),
        (lambda: D.Histogram([0, 2, 2], [0.5, 0.5]), "edges"),
        (lambda: D.Histogram([0, 2], [0.5, 0.5]), "probabilities"),
        (lambda: D.GAndH(0, 1, 1, -0.1), "h"),
        (lambda: D.GammaMixture([1], [1], [1, 2]), "shapes"),
        (lambda: UNIT.quantile(99.9), "level"),
    ],
)
def test_a_wrong_argument_is_named(build, path):
    with pytest.raises(InputError) as caught:
        build()
    assert caught.value.path == path


def test_only_the_given_alternative_is_a_parameter():
    assert jax.tree.leaves(D.Gamma(2, mean=6)) == [2, 6] and D.Gamma(2, mean=6).scale == 3
    assert D.Gamma(2, 3).mean == 6
    assert D.LogNormal(mean=1, sigma=2).mu == -2


def test_constructors_work_under_every_transformation():
    def mean(lower):
        return D.Shifted(D.Truncated(UNIT, 1.0), lower).quantile(0.5)

    assert_close(compiled(jax.vmap(mean))(jnp.arange(2.0)), np.log(2) + np.array([1, 2]), 1e-14)
    assert jax.grad(lambda lower: D.Truncated(UNIT, lower).lower)(1.0) == 1
    with pytest.raises(InputError):
        jax.grad(lambda mean: D.Poisson(mean).mean)(-1.0)


def test_a_traced_window_with_nothing_in_it_gives_nan():
    def figures(upper):
        d = D.Truncated(UNIT, upper=upper)
        return d.survival(1.0), d.quantile(0.5), d.log_survival(1.0), d.log_density(1.0)

    assert np.isnan(compiled(figures)(-1.0)).all()


@pytest.mark.parametrize(
    ("d", "law"),
    [
        (D.Poisson(3), stats.poisson(3)),
        (D.NegativeBinomial(3, 0.5), stats.nbinom(2, 1 / 2.5)),
        (D.Binomial(7, 0.3), stats.binom(7, 0.3)),
        (D.LogNormal(1, 2), stats.lognorm(2, scale=np.e)),
        (D.Gamma(2, 3), stats.gamma(2, scale=3)),
        (D.Weibull(2, 3), stats.weibull_min(2, scale=3)),
        (D.LogLogistic(2, 3), stats.fisk(2, scale=3)),
        (D.Pareto(2, 3), stats.pareto(2, scale=3)),
        (D.GeneralizedPareto(0.2, 3, 1), stats.genpareto(0.2, 1, 3)),
        (D.Burr(2, 5, 3), stats.burr12(2, 5, scale=3)),
        (D.Exponential(3), stats.expon(scale=3)),
        (D.Normal(2, 3), stats.norm(2, 3)),
        (D.InverseGaussian(2, 3), stats.invgauss(2 / 3, scale=3)),
        (D.Uniform(2, 7), stats.uniform(2, 5)),
        (D.Beta(2, 3, 1, 6), stats.beta(2, 3, 1, 5)),
        (D.Pert(1, 2, 6), stats.beta(1.8, 4.2, 1, 5)),
        (D.Histogram([1, 2, 6], [0.3, 0.7]), stats.rv_histogram(([0.3, 0.7], [1, 2, 6]), density=False)),
        (D.GAndH(3, 2, 0.5, 0), stats.lognorm(0.5, -1, 4)),
    ],
    ids=lambda value: getattr(value, "family", ""),
)
def test_the_reference_has_the_documented_scipy_parameters(d, law):
    if isinstance(d, D.Frequency):
        assert_close(law.pmf(4), reference.probability(exact(d), 4), 1e-13)
    else:
        assert_close(law.sf(4), moment(exact(d), 0, 4), 1e-13)


@pytest.mark.parametrize(
    "d",
    [
        D.Truncated(D.Gamma(2, 1), lower=900),
        D.Truncated(D.Pareto(2.01, 1), lower=1e6),
        D.Layer(D.Shifted(D.Mixture([0.7, 0.3], [UNIT, D.Discrete([2, 50], [0.5, 0.5])]), -1), 0.5, 20),
        D.Layer(D.Histogram([1, 2, 4.5, 9, 30], [0.2, 0.35, 0.3, 0.15]), 1.5, 10),
        *(
            pytest.param(d, marks=pytest.mark.slow)
            for d in (
                D.Layer(D.Pert(1, 10, 200), 0, 60),
                D.Truncated(D.Beta(2, 3e4, 0, 1e6), lower=900),
                D.Truncated(D.GAndH(1, 1, 2, 0.25), lower=0),
                D.Truncated(D.GAndH(1, 1, 0.5, 0.48), lower=1e12),
                D.Truncated(D.GammaMixture([0.9, 0.1], [1, 1e3], [4, 400]), 0.5, 1020),
            )
        ),
    ],
    ids=[
        *("beyond underflow", "barely a variance", "nested", "histogram", "pert", "far in a beta"),
        *("g-and-h", "far in a g-and-h", "two peaks"),
    ],
)
def test_wrappers_over_hard_bases(d):
    twin = exact(d)
    mean = reference.severity_mean(twin)
    x = float(mean)
    figures, knots = compiled(lambda d: ((d.mean, d.variance, d.stop_loss(x), d.survival(x)), d._knots()))(d)
    expected = mean, reference.severity_variance(twin), reference.stop_loss(twin, x), moment(twin, 0, x)
    assert_close(figures, expected, 1e-11)
    assert max(-np.diff([moment(twin, 0, knot, atoms=False) for knot in np.asarray(knots)])) < 0.15


def test_knots_on_a_kink_move_with_it():
    def knots(upper):
        return D.Truncated(UNIT, 1.0, upper)._knots()

    values, slopes = map(np.asarray, compiled(lambda at: jax.jvp(knots, (at,), (1.0,)))(3.0))
    assert values[0] == 1 and values[-1] == 3
    assert (slopes == (values == 3)).all()


TRANSFORMS = {
    "exponential": lambda d, s: -mp.log1p(d.mean * s),
    "gamma": lambda d, s: -d.shape * mp.log1p(d.mean / d.shape * s),
    "normal": lambda d, s: -d.mean * s + (d.sd * s) ** 2 / 2,
    "inverse_gaussian": lambda d, s: d.shape / d.mean * (1 - mp.sqrt(1 + 2 * d.mean**2 * s / d.shape)),
}


@pytest.mark.parametrize("family", SEVERITIES)
def test_laplace_transform(family):
    s = np.array([1e-30j, 1e-12 + 1e-11j, 0.1 + 2j, 50 - 1e4j])
    if family not in TRANSFORMS:
        assert SEVERITIES[family][0]._log_laplace(s) is None
        return
    transform = compiled(lambda d, s: d._log_laplace(s))
    for d in SEVERITIES[family]:
        actual = np.asarray(transform(d, s))
        assert_close(actual, [TRANSFORMS[family](exact(d), mp.mpc(point)) for point in s], 1e-13, 0, d)
        assert_close(actual[0].imag / -1e-30, d.mean, 1e-14, 0, d)
