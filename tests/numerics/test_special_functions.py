"""The special functions against mpmath, across the borders between their methods."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from numpy.testing import assert_allclose

from jaxrisk.numerics import gamma, logspace, normal, roots
from jaxrisk.numerics.pytree import concrete

mp = mpmath.mp.clone()
mp.dps = 50


def test_incomplete_gamma():
    shapes = [0.01, 0.5, 1, 2.5, 3.99, 4.01, 9, 30, 1e3]
    pairs = [(a, x) for a in shapes for x in (1e-30, 0.3, 0.999, 1, 3.999, 4, a, 0.9 * a, 1.1 * a, 60, 5e3)]
    a, x = np.array(pairs).T
    lower = [mp.gammainc(a, 0, x, regularized=True) for a, x in pairs]
    upper = [mp.gammainc(a, x, regularized=True) for a, x in pairs]
    for actual, tails in zip(gamma.log_gamma_tails(a, x, np.log(x)), (lower, upper), strict=True):
        assert_allclose(actual, [float(mp.log(tail)) for tail in tails], rtol=1e-13, atol=1e-12)


def test_normal_tails_and_their_inverse():
    z = np.array([-1e3, -38, -20.5, -19.5, -6.01, -5.99, -1, 0.1, 5.99, 6.01, 20, 37, 1e3])
    log_cdf, log_survival = normal.log_tails(z)
    assert_allclose(log_survival, [float(mp.log(mp.ncdf(-at))) for at in z], rtol=1e-14, atol=1e-15)
    assert_allclose(jax.jit(normal.score)(log_cdf, log_survival), z, rtol=1e-13)


def test_log_mix_keeps_the_digits_of_a_small_result():
    for log in (1e-12, 3.0):
        actual = jax.jit(logspace.log_mix)(jnp.array([1 - 1e-9, 1e-9]), jnp.array([0, log]))
        assert_allclose(actual, np.log1p(1e-9 * np.expm1(log)), rtol=1e-14)


def test_least_float_is_exact_at_any_scale():
    targets = np.array([-1e300, -0.1, 0, 1e-200, 3, np.inf])
    assert roots.least_float(lambda x: x >= targets, targets.shape).tolist() == targets.tolist()


def test_newton_has_implicit_derivatives():
    def root(c):
        return roots.newton(lambda x: c - jnp.exp(x), jnp.asarray(3.0))

    assert_allclose(jax.jit(jax.value_and_grad(jax.grad(root)))(2.0), (0.5, -0.25), rtol=1e-14)


def test_concrete_sees_through_derivatives_only():
    seen = []

    def look(x):
        seen.append(concrete({"x": x}))
        return x

    jax.grad(look)(2.0), jax.grad(jax.grad(look))(2.0), jax.jit(look)(2.0), jax.vmap(look)(jnp.ones(2))
    assert seen == [{"x": 2.0}, {"x": 2.0}, None, None]
