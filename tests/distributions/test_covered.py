"""A loss under terms on each loss, against `Layer` and the moments of its base."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxrisk import GeneralizedPareto, Layer, LogNormal
from jaxrisk.distributions.covered import UNLIMITED, Covered

from .cases import SEVERITIES

QUICK = ("lognormal", "generalized_pareto")
FAMILIES = [
    name if name in QUICK else pytest.param(name, marks=pytest.mark.slow)
    for name in SEVERITIES
    if name not in ("mixture", "gamma_mixture")  # The engine covers each of their components.
]


def covered(base, kept, *layers):
    deductibles, limits, shares = np.array([*layers, *[(0, 0, 0)] * (4 - len(layers))], float).T
    terms = {"deductibles": deductibles, "limits": limits, "shares": shares}
    return Covered.unchecked(base=base, **terms, kept=np.float64(kept), role=np.float64(0))


@jax.jit
def _figures(severity, x):
    return severity.mean, severity.variance, severity._stop_loss(x)


def figures(severity, x):
    return [np.asarray(part).tolist() for part in _figures(severity, x)]


@pytest.mark.parametrize("name", FAMILIES)
def test_what_is_ceded_is_a_layer_and_what_is_kept_is_the_rest(name):
    for base in SEVERITIES[name]:
        low, middle, high = np.maximum(base.quantile(np.array([0.3, 0.9, 1 - 1e-6])), 0)
        size, mean, variance = high or 1.0, float(base.mean), float(base.variance)
        for start, width in ((0, middle or 1.0), (low, high - low or 1.0), (high, size), (middle, UNLIMITED)):
            x = np.array([-0.5, 0, 0.3, 2]) * min(width, size)
            layer = Layer(base, start, width) if width < UNLIMITED else Layer(base, start, None)
            right, found = figures(layer, x), figures(covered(base, 0, (start, width, 1)), x)
            scale = right[0] if right[0] < np.inf else 0.0
            assert found[0] == pytest.approx(right[0], rel=1e-8, abs=1e-18 * size), (base, start, width)
            # Moments about 0 leave this round-off, which shows in a layer a millionth as wide as it is high.
            noise = 1e-13 * size**2 * float(base.survival(start))
            assert found[1] == pytest.approx(right[1], rel=1e-7, abs=noise), (base, start)
            assert found[2] == pytest.approx(right[2], rel=1e-8, abs=1e-10 * scale + 1e-18 * size)
            if mean < np.inf:
                kept = figures(covered(base, 1, (start, width, 0.75)), x)[0]
                assert kept == pytest.approx(mean - 0.75 * scale, rel=1e-9, abs=1e-12 * size), (base, start)
        whole = figures(covered(base, 1, (low, size, 0)), x)
        assert (whole[0], whole[1]) == pytest.approx((mean, variance), rel=1e-6, abs=1e-12 * size), base


def test_each_term_of_a_tower_has_its_own_derivative():
    """The top of one layer is the start of the next, so the interval between the two is empty."""
    base = LogNormal(1, 1.3)
    slopes = jax.jit(jax.grad(lambda one: one.mean))(covered(base, 0, (5, 15, 0.8), (20, 40, 0.5)))
    at_5, at_20, at_60 = base.survival(np.array([5.0, 20, 60])).tolist()
    assert np.asarray(slopes.limits[:2]) == pytest.approx([0.8 * at_20, 0.5 * at_60], rel=1e-9)
    right = [0.8 * (at_20 - at_5), 0.5 * (at_60 - at_20)]
    assert np.asarray(slopes.deductibles[:2]) == pytest.approx(right, rel=1e-9)


def test_moving_a_loss_that_begins_at_0_makes_no_probability():
    """What is ceded is 0 below the deductible, so that atom only loses what crosses the deductible."""
    base = GeneralizedPareto(0.4, 2.0, location=0.0)

    def at_zero(one):
        values, weights = one._atoms()
        return weights @ (values == 0)

    slope = jax.jit(jax.grad(at_zero))(covered(base, 0, (20, 60, 0.8))).base.location
    assert slope == pytest.approx(-stats.genpareto.pdf(20, 0.4, scale=2), rel=1e-9)
