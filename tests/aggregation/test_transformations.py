"""jit, grad, hessian and vmap, and what a failure looks like under them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from jaxrisk import Cell, Exponential, Grid, LogNormal, Poisson, aggregate


def cell_of(parameters):
    return Cell(Poisson(parameters[0]), LogNormal(parameters[1], parameters[2]))


def figures(parameters):
    total = aggregate(cell_of(parameters), levels=[0.999])
    return jnp.stack([total.value_at_risk(0.999), total.expected_shortfall(0.999), total.cdf(4000.0)])


def differences(function, x, step=1e-4):
    return np.stack(
        [(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(3)], axis=-1
    )


POINT = np.array([100.0, 0.0, 2.0])


@pytest.mark.slow
def test_first_and_second_derivatives_match_differences():
    jacobian = jax.jacrev(figures)
    np.testing.assert_allclose(jacobian(POINT), differences(figures, POINT), rtol=2e-3)
    np.testing.assert_allclose(jacobian(POINT)[0], [30.4237, 5853.06, 23137.2], rtol=1e-5)
    hessian = jax.jit(jax.hessian(lambda parameters: figures(parameters)[:2]))(POINT)
    np.testing.assert_allclose(hessian, differences(jacobian, POINT, 1e-3)[:2], rtol=1e-3)


@pytest.mark.smoke
def test_new_values_do_not_compile_again_and_failures_are_nan():
    traces = []

    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def capital(parameters):
        traces.append(parameters)
        return aggregate(cell_of(parameters)).value_at_risk(0.999)

    values, gradients = capital(np.array([POINT, [0.0005, 0, 2], [-1, 0, 2], [100, 0, np.nan]]))
    np.testing.assert_allclose(values[:2], [5853.06012, 0], rtol=1e-8)
    assert np.isfinite(gradients[:2]).all()
    assert np.isnan(values[2:]).all() and np.isnan(gradients[2:]).all()
    values, _ = capital(np.array([[0.1, 0, 2], [10, 0, 2], [1e5, 0, 2], [1e6, 0, 2]]))
    np.testing.assert_allclose(values, [105.362814, 1779.15848, 822350.427, 7597447.93], rtol=1e-7)
    assert len(traces) == 1


def test_a_given_grid_serves_nearby_models_and_refuses_others():
    grid = aggregate(Cell(Poisson(900.0), Exponential(1.0)), levels=[0.9999]).grid

    @jax.jit
    @jax.value_and_grad
    def capital(mean):
        return aggregate(Cell(Poisson(mean), Exponential(1.0)), grid=grid).value_at_risk(0.999)

    assert capital(1000.0)[0] == pytest.approx(1142.457226, rel=1e-6)
    assert np.isnan([capital(3000.0), capital(10.0)]).all()


def test_a_grid_that_would_wrap_around_is_refused_by_name():
    total = aggregate(Cell(Poisson(300.0), Exponential(1.0)), grid=Grid(1.0, 256))
    with pytest.raises(jaxrisk.NumericalError, match="grid of 256 points with step 1 from 0"):
        total.value_at_risk(0.999)
    assert total.relative_error(0.999) == np.inf


def test_a_density_passes_through_jit():
    total = jax.jit(aggregate)(Cell(Poisson(1000.0), Exponential(1.0)))
    assert total.value_at_risk(0.999) == pytest.approx(1142.457226)
    assert jax.jit(lambda density: density.mean)(total) == pytest.approx(1000)
    invalid = jax.jit(aggregate)(jax.tree.map(np.negative, Cell(Poisson(1000.0), Exponential(1.0))))
    with pytest.raises(jaxrisk.InputError, match="out of range"):
        invalid.value_at_risk(0.999)


def test_a_tolerance_out_of_reach_gives_a_warning():
    total = aggregate(Cell(Poisson(1000.0), Exponential(1.0)), levels=[0.999], rtol=1e-13, points=1024)
    with pytest.warns(jaxrisk.AccuracyWarning, match="above the 1e-13 asked for"):
        assert total.value_at_risk(0.999) == pytest.approx(1142.457226)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": [99.9]}, r"write 0\.999"),
        ({"levels": []}, "is empty"),
        ({"levels": "high"}, "must be a number"),
        ({"rtol": 0.5}, "rtol: must be above 0"),
        ({"points": 7}, "points: must be an even whole number"),
        ({"grid": 0.5}, "must be a Grid"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jaxrisk.InputError, match=message):
        aggregate(cell_of(POINT), **options)
