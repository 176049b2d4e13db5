"""Sums of losses against quadrature, closed forms, series and their own convolutions."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxrisk.distributions import Gamma, InverseGaussian, LogNormal, NegativeBinomial, Poisson, ZeroModified
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.estimation import sums
from jaxrisk.estimation.sums.inversion import STANDARD, invert
from jaxrisk.estimation.sums.transforms import GAMMA

ROWS = 256
SIGMAS = [0.05, 0.3, 1.0, 2.0, 3.0]


def by_rows(function, *arguments):
    """Calls of one shape share one compiled program."""
    columns = np.broadcast_arrays(*(np.asarray(argument, float) for argument in arguments))
    size = columns[0].size
    padded = np.stack([np.pad(column.ravel(), (0, -size % ROWS), constant_values=1) for column in columns])
    parts = [function(*block) for block in np.split(padded, padded.shape[1] // ROWS, axis=1)]
    return np.concatenate(parts)[:size].reshape(columns[0].shape)


def log_density(total, count, mu, sigma):
    return by_rows(sums.lognormal_sum_log_density, total, count, mu, sigma)


def totals(count, sigma, scores):
    """Totals at these scores of the lognormal with the sum's mean and variance."""
    variance = np.log1p(np.expm1(sigma**2) / count)
    return count * np.exp(sigma**2 / 2 - variance / 2 + np.asarray(scores) * np.sqrt(variance))


def convolve(first, second, x, reach, points):
    """The log of a convolution, by the trapezoid rule in the logit of the first part's share."""
    t, step = np.linspace(-reach, reach, points, retstep=True)
    a, b = (np.asarray(x)[..., None] * special.expit(sign * t) for sign in (1, -1))
    return special.logsumexp(first(a) + second(b) + np.log(a * b), axis=-1) + np.log(step / x)


def one(sigma):
    return lambda x: -((np.log(x) / sigma) ** 2) / 2 - np.log(x * sigma * np.sqrt(2 * np.pi))


@pytest.mark.parametrize("sigma", SIGMAS)
@pytest.mark.parametrize("count", [1, 2, 3])
def test_few_losses_match_quadrature(count, sigma):
    x = np.append(totals(count, sigma, [-15, -5, -1, 0, 0.5, 2, 6, 15]), count * np.array([2.2, np.e, 3, 8]))
    rule = 5 + 26 * sigma, 900

    def two(y):
        return convolve(one(sigma), one(sigma), y, *rule)

    expected = convolve(one(sigma), two, x, *rule) if count == 3 else (two if count == 2 else one(sigma))(x)
    assert_allclose(log_density(x * np.exp(7), count, 7, sigma) + 7, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("count", "sigma", "reach"),
    [
        (3338, 1.2, 1),
        pytest.param(40, 0.3, 2, marks=pytest.mark.slow),
        pytest.param(40000, 2.0, 1, marks=pytest.mark.slow),
    ],
)
def test_many_losses_match_the_convolution_of_their_halves(count, sigma, reach):
    def half(y):
        return log_density(y, count // 2, 0, sigma)

    x = totals(count, sigma, [-7, 9])
    expected = convolve(half, half, x, reach, 250)
    assert_allclose(log_density(x, count, 0, sigma), expected, rtol=0, atol=1e-8)


def test_one_large_loss_explains_the_far_tail():
    count, sigma = np.array([[2], [50], [20000]]), np.array(SIGMAS)
    x = 1e16 * count * np.exp(sigma**2 / 2)
    assert_allclose(log_density(x, count, 0, sigma), np.log(count) + one(sigma)(x), rtol=1e-13, atol=1e-8)


@pytest.mark.parametrize("tail", [False, True])
def test_the_same_route_gives_the_gamma(tail):
    count, shape, level = np.meshgrid([2.0, 3, 40, 3338, 50000], [0.7, 3, 400], [1e-30, 1e-4, 0.3])
    law = stats.gamma(count * shape)
    x = np.stack([law.ppf(level), law.isf(level)])
    count, shape = np.broadcast_arrays(count, shape, x)[:2]

    def exact(x, a):
        with mpmath.workdps(40):
            return float((mpmath.mpf(a) - 1) * mpmath.log(x) - x - mpmath.loggamma(a))

    found = invert(GAMMA, STANDARD, tail, np.log(x), count, shape).value
    if tail:  # SciPy's incomplete gamma function loses digits at larger shapes.
        kept = count * shape < 2e5
        found, expected = found[kept], np.where(x > count * shape, law.logsf(x), law.logcdf(x))[kept]
    else:
        expected = np.vectorize(exact)(x, count * shape)
    assert_allclose(found, expected, rtol=0, atol=1e-8)


def spread_rows():
    count, sigma, score = (a.ravel() for a in np.meshgrid([1.0, 2, 30, 3338], SIGMAS, [-6, -0.5, 1, 8]))
    return totals(count, sigma, score), count, sigma, np.sqrt(np.log1p(np.expm1(sigma**2) / count))


def difference(function, step):
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step)


def test_derivatives_match_differences():
    x, count, sigma, width = spread_rows()

    def rows(p):  # In these units each parameter moves the density about as much in every row.
        return sums.lognormal_sum_log_density(x, count, width * p[0], sigma + width / (1 + sigma) * p[1])

    @jax.jit
    def jet(p):
        hessian, (value, gradient) = jax.jacfwd(
            lambda p: (g := jax.jacrev(rows)(p), (rows(p), g)), has_aux=True
        )(p)
        return value, gradient, hessian

    found = jet(np.zeros(2))
    for axis, unit in enumerate(np.eye(2)):
        near = {k * 1e-3: jet(k * 1e-3 * unit) for k in (-2, -1, 1, 2)}
        for order in (0, 1):
            expected = difference(lambda h, near=near, order=order: near[h][order], 1e-3)
            assert_allclose(found[order + 1][..., axis], expected, rtol=1e-5, atol=1e-5)


def test_a_third_derivative_is_refused():
    third = jax.jacfwd(jax.hessian(lambda mu: sums.lognormal_sum_log_density(3.0, 2, mu, 1.0)))
    with pytest.raises(NotImplementedError, match="no third"):
        jax.eval_shape(third, 0.0)


@pytest.mark.slow
def test_tails_match_quadrature_and_the_density():
    x, count, sigma, _ = spread_rows()
    tails, slopes = jax.jvp(lambda x: sums.lognormal_sum_log_tails(x, count, 0.0, sigma), (x,), (x,))
    lower = tails[0] < tails[1]
    found = np.where(lower, *tails) + np.log(np.abs(np.where(lower, *slopes)) / x)
    assert_allclose(found, log_density(x, count, 0, sigma), rtol=0, atol=1e-8)
    for row in np.flatnonzero(count == 2):
        law = stats.lognorm(sigma[row])
        expected = convolve(law.logpdf, law.logcdf, x[row], 60, 8000)
        assert_allclose(tails[0][row], expected, rtol=0, atol=1e-8)


def test_edges_and_impossible_arguments():
    total, count = [0, 1, 0, -1, np.inf, 1, 1, np.nan, 1], [0, 0, 2, 2, 2, 2.5, -1, 2, 2]
    found = log_density(total, count, 0, [1] * 8 + [-1])
    np.testing.assert_array_equal(found, [0] + [-np.inf] * 4 + [np.nan] * 4)


def test_a_row_beyond_reach_is_nan_and_spares_the_others():
    found = log_density([1e6, 3.0], [1e15, 2], 0, 1)
    assert np.isnan(found[0])
    assert_allclose(found[1], convolve(one(1), one(1), 3.0, 20, 400), atol=1e-8)


@pytest.mark.slow
def test_the_error_estimate_is_small_over_the_stated_range():
    random = np.random.default_rng(0)
    sigma, count = np.exp(random.uniform(np.log([0.05, 2]), np.log([3, 50000]), (1000, 2))).T
    x = totals(count.round(), sigma, 6 * random.normal(size=1000))
    assert sums.lognormal_sum_error(x, count.round(), 0.0, sigma).max() < 1e-8


TOTALS = np.array([0.0, 1e-3, 2.0, 40.0, 0.0, 150.0, 900.0, 5000.0])
MEANS = np.array([0.1, 0.1, 0.1, 2.0, 30.0, 300.0, 300.0, 300.0])
COUNTS = np.arange(1, 4000)[:, None]


def tweedie(x, mean, shape, scale):
    if x == 0:
        return -mean
    with mpmath.workdps(30):
        z = mean * (mpmath.mpf(x) / scale) ** shape
        series = mpmath.fsum(z**n / mpmath.factorial(n) / mpmath.gamma(n * shape) for n in range(1, 1500))
        return float(mpmath.log(series / x) - mean - x / scale)


def test_poisson_with_gamma_is_tweedie():
    model = Poisson.unchecked(mean=MEANS), Gamma.unchecked(shape=np.full(8, 1.5), mean=np.full(8, 3.0))
    terms = sums.compound_terms(TOTALS, *model)
    expected = [tweedie(x, mean, 1.5, 2.0) for x, mean in zip(TOTALS, MEANS, strict=True)]
    assert_allclose(sums.compound_log_density(TOTALS, *model, terms), expected, rtol=0, atol=1e-10)
    cdf = np.exp(-MEANS) + np.sum(
        stats.poisson.pmf(COUNTS, MEANS) * stats.gamma.cdf(TOTALS / 2, 1.5 * COUNTS), 0
    )
    assert_allclose(sums.compound_cdf(TOTALS, *model, terms), cdf, rtol=1e-9)

    short = np.asarray(sums.compound_log_density(TOTALS, *model, 12))
    assert np.isnan(short[5:]).all()
    assert_allclose(short[:3], expected[:3], rtol=0, atol=1e-8)
    with pytest.raises(InputError, match="position 1"):
        sums.compound_terms(np.where(np.arange(8) == 1, np.nan, TOTALS), *model)
    with pytest.raises(NumericalError, match="same unit"):
        sums.compound_terms(TOTALS * 1e13, *model)


@pytest.mark.slow
def test_zero_modified_negative_binomial_with_inverse_gaussian():
    def model(p):
        base = NegativeBinomial.unchecked(mean=MEANS * p[0], dispersion=jnp.full(8, p[1]))
        frequency = ZeroModified.unchecked(base=base, zero_probability=jnp.full(8, p[2]))
        return frequency, InverseGaussian.unchecked(mean=jnp.full(8, p[3]), shape=jnp.full(8, 2.0))

    def exact(p):
        base = stats.nbinom(1 / p[1], 1 / (1 + p[1] * p[0] * MEANS))
        weights = (1 - p[2]) * base.pmf(COUNTS) / base.sf(0)
        law = stats.invgauss(p[3] / (2 * COUNTS), scale=2 * COUNTS**2)
        density = np.where(TOTALS == 0, p[2], np.sum(weights * law.pdf(TOTALS), 0))
        return np.log(density[rows]), p[2] + np.sum(weights * law.cdf(TOTALS), 0)

    p, rows = np.array([1.0, 2.0, 0.3, 3.0]), TOTALS != 1e-3  # SciPy's density underflows there.
    terms = sums.compound_terms(TOTALS, *model(p))
    assert_allclose(sums.compound_log_density(TOTALS, *model(p), terms)[rows], exact(p)[0], atol=1e-10)
    assert_allclose(sums.compound_cdf(TOTALS, *model(p), terms), exact(p)[1], rtol=1e-9)
    assert np.isnan(sums.compound_cdf(TOTALS, *model(p), 12)[-2:]).all()
    gradient = jax.jit(jax.grad(lambda p: sums.compound_log_density(TOTALS, *model(p), terms)[rows].sum()))(p)
    expected = [difference(lambda h, unit=unit: exact(p + h * unit)[0].sum(), 1e-4) for unit in np.eye(4)]
    assert_allclose(gradient, expected, rtol=1e-7)


@pytest.mark.slow
def test_poisson_with_lognormal_finds_either_way_to_a_large_total():
    x, mean = np.array([0, 0.5, 30, 45, 120, 3000, 500]), np.array([1, 1, 30, 30, 30, 30, 2.0])
    sigma = np.array([1, 1, 2, 0.3, 0.3, 0.3, 1.5])
    model = Poisson.unchecked(mean=mean), LogNormal.unchecked(mu=np.zeros(7), sigma=sigma)
    terms, counts = sums.compound_terms(x, *model), COUNTS[:220]
    weights = stats.poisson.logpmf(counts, mean)
    expected = special.logsumexp(weights + log_density(x, counts, 0, sigma), axis=0)
    assert_allclose(sums.compound_log_density(x, *model, terms), np.where(x == 0, -mean, expected), atol=1e-9)
    assert sums.compound_error(x, *model, terms).max() < 1e-8
    cdf = np.exp(-mean) + np.sum(np.exp(weights) * by_rows(sums.lognormal_sum_cdf, x, counts, 0, sigma), 0)
    assert_allclose(sums.compound_cdf(x, *model, terms), cdf, rtol=1e-9)
