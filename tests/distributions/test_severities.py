"""The suite that every severity passes."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxrisk.distributions import FAMILIES, Severity

from . import reference
from .cases import SEVERITIES, assert_close, check_derivatives, compiled
from .reference import exact, moment, mp

pytestmark = pytest.mark.parametrize("family", [n for n, c in FAMILIES.items() if issubclass(c, Severity)])

LEVELS = np.array([1e-12, 1e-3, 0.13, 0.41, 0.77, 0.97, 0.9999, 1 - 1e-12])
DRAWS = 20_000


@compiled
def _evaluate(d, x):
    knots = d._knots()
    return {
        **{
            name: getattr(d, name)(x)
            for name in ("log_density", "log_survival", "survival", "cdf", "stop_loss")
        },
        **{name: getattr(d, name) for name in ("mean", "variance")},
        "quantile": d.quantile(LEVELS),
        "continuous": d._continuous_survival(x),
        "knots": knots,
        "atoms": d._atoms(),
        "draws": d.sample(jax.random.key(7), (DRAWS,)),
    }


@functools.cache
def results(family):
    """Each case, its exact twin, points from outside the support to the far tail, and the figures."""
    rows = []
    for d in SEVERITIES[family]:
        quantiles = np.asarray(_evaluate(d, np.ones(12))["quantile"])
        # Thirty bits leave differences of points exact, which a point next to an end of the support needs.
        mantissas, exponents = np.frexp(quantiles)
        rounded = np.ldexp(np.round(mantissas * 2**30) / 2**30, exponents)
        spread = quantiles[-1] - quantiles[1]
        x = np.concatenate(
            [rounded, [0, -1 - 2 * abs(quantiles[0])], rounded[-1] + np.array([0.3, 4]) * spread]
        )
        rows.append((d, exact(d), x, jax.device_get(_evaluate(d, x))))
    return rows


def rounding(d, points):
    """How far rounding moves each point, in the coordinate of a base that is cut off.

    Next to a cut, a probability is a difference of the base's, and is only as good as the point itself.
    """
    return 4e-15 * (abs(points) + vars(d).get("deductible", 0)) * (d.family in ("truncated", "layer"))


def test_tails(family):
    for d, twin, points, figures in results(family):
        below, above = [moment(twin, 0, b=x) for x in points], [moment(twin, 0, x) for x in points]
        logs = [mp.log1p(-cdf) if cdf < 0.5 else mp.log(s) for cdf, s in zip(below, above, strict=True)]
        spans = zip(points, rounding(d, points), strict=True)
        blur = np.array([float(moment(twin, 0, x - h, x + h, atoms=False)) for x, h in spans]) + 1e-300
        assert_close(figures["cdf"], below, 1e-11, blur, d)
        assert_close(figures["survival"], above, 1e-11, blur, d)
        assert_close(figures["log_survival"], logs, 1e-11, blur / np.maximum(figures["survival"], 1e-100), d)
        assert_close(figures["continuous"], [moment(twin, 0, x, atoms=False) for x in points], 1e-11, blur, d)


def test_density(family):
    for d, twin, points, figures in results(family):
        expected = np.array([float(mp.log(reference.density(twin, x))) for x in points])
        # At the lower end of the support the density is a matter of convention.
        inside = np.array([reference.density(twin, x + mp.mpf("1e-25")) == 0 for x in points]) | (
            expected > -np.inf
        )
        assert_close(figures["log_density"][inside], expected[inside], 1e-12, 1e-11, d)


def test_quantile_is_the_least_value_that_reaches_the_level(family):
    for d, twin, _, figures in results(family):
        for level, x in zip(LEVELS, figures["quantile"], strict=True):
            margin = 1e-12 * abs(x) + 1e-300
            slack = 1e-11 * min(level, 1 - level) + 2e-16 * (figures["atoms"] is not None)
            assert moment(twin, 0, b=x - margin) < mp.mpf(level) + slack, (d, level)
            assert moment(twin, 0, b=x + margin) > mp.mpf(level) - slack, (d, level)


def test_moments_and_stop_loss(family):
    for d, twin, points, figures in results(family):
        assert_close(figures["mean"], reference.severity_mean(twin), 1e-11, 1e-300, d)
        assert_close(figures["variance"], reference.severity_variance(twin), 1e-11, 1e-30, d)
        blur = figures["survival"] * rounding(d, points) + 1e-300
        assert_close(figures["stop_loss"], [reference.stop_loss(twin, x) for x in points], 1e-10, blur, d)


def test_atoms_hold_what_the_continuous_part_does_not(family):
    for d, twin, points, figures in results(family):
        values, masses = figures["atoms"] or (np.zeros(0), np.zeros(0))
        expected = [moment(twin, 0, x) - moment(twin, 0, x, atoms=False) for x in points]
        assert_close([masses[values > x].sum() for x in points], expected, 1e-12, 1e-50, d)


def test_knots_span_the_continuous_part_in_even_steps(family):
    for d, twin, _, figures in results(family):
        knots, whole = figures["knots"], moment(twin, 0, atoms=False)
        if knots is None:
            assert whole == 0
            continue
        assert np.isfinite(knots).all() and (np.diff(knots) >= 0).all(), d
        tails = np.array([moment(twin, 0, x, atoms=False) for x in knots])
        assert tails[-1] <= 1e-23 * whole and moment(twin, 0, b=knots[0], atoms=False) <= 1e-23 * whole, d
        # A small gamma shape has its mass next to 0, where the knots are graded and not even.
        assert (-np.diff(tails[1:]) <= 0.15 * whole).all(), d


def test_draws_follow_the_distribution(family):
    for d, twin, _, figures in results(family):
        for x in figures["quantile"][1:-1]:
            count = int(np.sum(figures["draws"] <= x))
            assert stats.binomtest(count, DRAWS, min(float(moment(twin, 0, b=x)), 1)).pvalue > 1e-5, (d, x)


def _figures(d, x, level):
    return d.log_density(x), d.survival(x), d.stop_loss(x), d.mean, d.variance, d.quantile(level)


@pytest.mark.slow
def test_first_and_second_derivatives(family):
    d, twin, points, figures = results(family)[0]
    x, level, quantile = 1.03125 * points[4], LEVELS[4], figures["quantile"][4]
    is_smooth = figures["knots"] is not None and (
        figures["atoms"] is None or quantile not in figures["atoms"][0]
    )

    def exact_figures(moved):
        if is_smooth:
            root, slope = mp.mpf(quantile), reference.density(twin, quantile)
            for _ in range(4):
                root -= (moment(moved, 0, b=root) - level) / slope
        else:
            held = moved.body if family == "spliced" else moved
            root = min(held.values, key=lambda value: abs(value - quantile))
        with mp.workdps(100):
            log_density = mp.log(reference.density(moved, x) or 1)
        moments = reference.severity_mean(moved), reference.severity_variance(moved)
        return log_density, moment(moved, 0, x), reference.stop_loss(moved, x), *moments, root

    edges = [
        (case, np.float64(at), np.float64(p))
        for case, _, own, _ in results(family)
        for at, p in zip([*own[[2, 7, 8, 9, 11]], np.inf], [1e-3, 0.5, 0, 1, 1 - 1e-12, 0.9], strict=True)
    ]
    check_derivatives(_figures, exact_figures, d, (x, level), edges)
