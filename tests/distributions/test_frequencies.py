"""The suite that every frequency passes."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxrisk.distributions import FAMILIES, Frequency
from jaxrisk.numerics.logspace import LOG_ZERO

from . import reference
from .cases import FREQUENCIES, assert_close, check_derivatives, compiled
from .reference import exact, generating_function, mp, probability

pytestmark = pytest.mark.parametrize("family", [n for n, c in FAMILIES.items() if issubclass(c, Frequency)])

LEVELS = np.array([1e-12, 1e-3, 0.13, 0.41, 0.77, 0.97, 0.9999, 1 - 1e-12])
DRAWS = 20_000
REAL = np.array([-100, -30, -10, -2, -1e-3, -1e-14, 0, 1e-14, 1e-7, 0.05, 3, 50])
EXTREME = np.array([LOG_ZERO, 800, 1e20, 1e30])
COMPLEX = np.array([1e-30j, -1e-9 + 1e-7j, -1e-4 - 1e-3j, -0.3 + 1j, -0.01 + 3j, -20 + 2j, LOG_ZERO + 1j])


@compiled
def _evaluate(d, x):
    return {
        **{name: getattr(d, name)(x) for name in ("log_density", "log_survival", "survival", "cdf")},
        "moments": (d.mean, d.variance),
        "quantile": d.quantile(LEVELS),
        "real": d._log_pgf(np.concatenate([REAL, EXTREME])),
        "complex": d._log_pgf(COMPLEX),
        "draws": d.sample(jax.random.key(7), (DRAWS,)),
    }


@functools.cache
def results(family):
    rows = []
    for d in FREQUENCIES[family]:
        quantiles = np.asarray(_evaluate(d, np.ones(20))["quantile"])
        x = np.concatenate([quantiles, quantiles - 1, [0, 1, 2.5, np.floor(quantiles[-1] * 1.01) + 9]])
        rows.append((d, exact(d), x, jax.device_get(_evaluate(d, x))))
    return rows


def tails(twin, x):
    """P(N <= x) and P(N > x): by summing for small counts, and from SciPy's Boost for large ones."""
    if x < 150 and reference.count_moments(twin)[0] < 150:
        with mp.workdps(200):
            cdf = sum(probability(twin, n) for n in range(int(np.floor(x)) + 1))
            return cdf, mp.chop(1 - cdf, 1e-190)
    if twin.family == "zero_modified":
        return tails(twin.base, x)
    mean, dispersion = float(twin.mean), float(vars(twin).get("dispersion", 0))
    if dispersion:
        law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
        return law.cdf(x), law.sf(x)
    with mp.workdps(80):
        cdf = mp.gammainc(np.floor(x) + 1, mean, regularized=True)
        return cdf, 1 - cdf


def test_probabilities_and_tails(family):
    for d, twin, points, figures in results(family):
        masses = [probability(twin, int(x)) if x >= 0 and x % 1 == 0 else 0 for x in points]
        assert_close(figures["log_density"], list(map(mp.log, masses)), 1e-12, 1e-11, d)
        below, above = zip(*(tails(twin, x) for x in points), strict=True)
        assert_close(figures["cdf"], below, 1e-10, 1e-300, d)
        assert_close(figures["survival"], above, 1e-10, 1e-300, d)
        assert_close(figures["log_survival"], list(map(mp.log, above)), 1e-11, 1e-11, d)


def test_quantile_is_the_least_count_that_reaches_the_level(family):
    for d, _, _, figures in results(family):
        reached = np.where(
            LEVELS <= 0.5,
            figures["cdf"][:16].reshape(2, 8) >= LEVELS,
            figures["survival"][:16].reshape(2, 8) <= 1 - LEVELS + 2.0**-53,
        )
        assert (figures["quantile"] % 1 == 0).all(), d
        assert reached[0].all() and not reached[1].any(), d


def test_moments(family):
    for d, twin, _, figures in results(family):
        assert_close(figures["moments"], reference.count_moments(twin), 1e-11, 1e-40, d)


def test_generating_function(family):
    for d, twin, _, figures in results(family):
        expected = [min(mp.log(generating_function(twin, mp.exp(t))), -LOG_ZERO) for t in REAL]
        assert_close(figures["real"][: REAL.size], expected, 1e-12, 1e-50, d)
        at_zero, *large = figures["real"][REAL.size :]
        assert_close(at_zero, max(mp.log(probability(twin, 0)), LOG_ZERO), 1e-13, 0, d)
        assert figures["real"][REAL.size - 1] <= large[0] <= large[1] <= large[2] <= -LOG_ZERO, d


def test_generating_function_off_the_real_line(family):
    for d, twin, _, figures in results(family):
        assert_close(figures["complex"][0].imag / 1e-30, figures["moments"][0], 1e-14, 0, d)
        for t, actual in zip(COMPLEX[1:], figures["complex"][1:], strict=True):
            expected = mp.log(generating_function(twin, mp.exp(t) if t.real > LOG_ZERO else mp.zero))
            if expected == -mp.inf:
                assert actual.real == LOG_ZERO, d
            else:
                assert abs(mp.expm1(actual - expected)) <= 1e-12 * abs(actual) + 1e-50, (d, t)


def test_draws_follow_the_distribution(family):
    for d, _, points, figures in results(family):
        for x, cdf in zip(points, figures["cdf"], strict=True):
            assert stats.binomtest(int(np.sum(figures["draws"] <= x)), DRAWS, cdf).pvalue > 1e-5, (d, x)


def _figures(d, x, log_z):
    return d.log_density(x), d.survival(x), d.mean, d.variance, d._log_pgf(log_z).real


@pytest.mark.slow
def test_first_and_second_derivatives(family):
    d, _, points, _ = results(family)[0]
    x, log_z = int(points[3]), -0.2 + 0.4j
    if not jax.tree.leaves(d):
        return

    def exact_figures(moved):
        survival = 1 - sum(probability(moved, n) for n in range(x + 1))
        log_pgf = mp.log(generating_function(moved, mp.exp(log_z))).real
        return mp.log(probability(moved, x)), survival, *reference.count_moments(moved), log_pgf

    edges = [
        (case, float(at), complex(t))
        for case in FREQUENCIES[family]
        for at, t in zip([-1, 0, 1, 40, 1e7, np.inf], [0, LOG_ZERO, 1e-30j, 900, -50 + 1j, 3j], strict=True)
    ]
    check_derivatives(_figures, exact_figures, d, (float(x), log_z), edges)
