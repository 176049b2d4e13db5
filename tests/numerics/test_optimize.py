import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxrisk.numerics.optimize import Status, minimize


def rosenbrock(a):
    """Its minimum is at x = a, y = a^2."""
    return lambda p: (a - p["x"]) ** 2 + 100 * (p["y"] - p["x"] ** 2) ** 2


def test_a_batch_of_optima_with_two_derivatives():
    def y(a):
        found = minimize(rosenbrock(a), {"x": -1.2, "y": 1})
        return found.position["y"], (found.position["y"], found.converged)

    def slope(a):
        first, rest = jax.grad(y, has_aux=True)(a)
        return first, (first, *rest)

    a = jnp.array([0.5, 1.0, 3.0])
    second, (first, value, converged) = jax.jit(jax.vmap(jax.jacfwd(slope, has_aux=True)))(a)
    assert converged.all()
    np.testing.assert_allclose(value, a**2, rtol=1e-13)
    np.testing.assert_allclose(first, 2 * a, rtol=1e-10)
    np.testing.assert_allclose(second, 2, rtol=1e-8)


def test_newton_finishes_what_another_optimiser_began():
    def solve(newton_steps):
        def fit(mean):
            found = minimize(
                lambda z: jnp.exp(z) - mean * z,
                0.0,
                optimizer=optax.adam(0.1),
                max_steps=30,
                newton_steps=newton_steps,
            )
            return found.position, found

        return jax.jit(jax.grad(fit, has_aux=True))(3.0)

    slope, found = solve(newton_steps=0)
    assert (found.status, found.steps) == (Status.OUT_OF_STEPS, 30)
    assert np.isnan(slope)
    slope, found = solve(newton_steps=6)
    assert found.converged
    assert (found.position, slope) == pytest.approx((np.log(3), 1 / 3), rel=1e-14)


def test_each_failure_has_its_status():
    @jax.jit
    def status(start, curvature, slope):
        return minimize(
            lambda p: p[0] ** 2 + curvature * p[1] ** 2 + slope * p[1], start, max_steps=20
        ).status

    start = jnp.array([1.0, 0.0])
    assert status(start, 1.0, 1.0) == Status.CONVERGED
    assert status(start, -1.0, 0.0) == status(start, 0.0, 0.0) == Status.NOT_A_MINIMUM
    assert status(start, np.nan, 0.0) == Status.NOT_FINITE
    assert status(start, 0.0, 1.0) != Status.CONVERGED
