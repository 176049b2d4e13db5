"""Losses that take single values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrisk import Cell, Discrete, Exponential, Fixed, Layer, Poisson, Table, aggregate
from jaxrisk.aggregation.fourier.atoms import common_span

pytestmark = pytest.mark.filterwarnings("error::jaxrisk.AccuracyWarning")


@pytest.mark.parametrize(
    ("values", "span"),
    [([6, 15, 0], 3), ([0.07, 1234.56, 3], 0.01), ([2 * np.pi, 3 * np.pi, 7 * np.pi], np.pi), ([0, 0, 0], 0)],
)
def test_common_span(values, span):
    assert common_span(jnp.array(values, float)) == pytest.approx(span, rel=1e-14)


@pytest.mark.parametrize("mean", [1000.0, *(pytest.param(x, marks=pytest.mark.slow) for x in (3.0, 50000.0))])
def test_unit_losses_give_the_count(mean):
    total = aggregate(Cell(Poisson(mean), Discrete([1.0], [1.0])))
    assert total.value_at_risk(0.999) == stats.poisson.ppf(0.999, mean)
    x = np.floor(mean + np.sqrt(mean) * np.linspace(-3, 4, 200))
    assert np.all(np.diff(total.cdf(x)) >= 0)
    np.testing.assert_allclose(total.cdf(x), stats.poisson.cdf(x, mean), rtol=1e-6)


def test_an_atom_at_the_quantile():
    total = aggregate(Cell(Fixed(1), Discrete([0.0, 100.0], [0.98, 0.02])))
    assert total.value_at_risk([0.95, 0.98, 0.99]).tolist() == [0, 0, 100]
    assert total.expected_shortfall(0.95) == pytest.approx(40, rel=1e-8)


@pytest.mark.parametrize("unit", [1.0, 0.1, 1e7 / 3])
def test_round_off_in_the_level(unit):
    total = aggregate(Cell(Fixed(1), Discrete(unit * np.arange(1, 11), np.full(10, 0.1))))
    np.testing.assert_allclose(
        total.value_at_risk(np.arange(1, 10) / 10), unit * np.arange(1, 10), rtol=1e-14
    )
    assert total.expected_shortfall(0.9) == pytest.approx(10 * unit, rel=1e-7)


def test_the_textbook_case():
    counts = [0.05, 0.1, 0.15, 0.2, 0.25, 0.15, 0.06, 0.03, 0.01]
    sizes = [0.15, 0.2, 0.25, 0.125, 0.075, 0.05, 0.05, 0.05, 0.025, 0.025]
    total = aggregate(Cell(Table(counts), Discrete(np.arange(1, 11), sizes)))
    np.testing.assert_allclose(total.mass([0, 1, 2, 3, 2.5]), [0.05, 0.015, 0.023375, 0.034675, 0], rtol=1e-9)
    assert (total.mean, total.variance) == pytest.approx((12.58, 58.7464))


def test_a_lattice_with_gains():
    total = aggregate(Cell(Poisson(8.0), Discrete([-1.0, 1.0], [0.625, 0.375])))
    levels = np.array([0.01, 0.5, 0.75, 0.999])
    np.testing.assert_array_equal(total.value_at_risk(levels), stats.skellam.ppf(levels, 3, 5))


@pytest.mark.slow
def test_a_lattice_quantile_moves_with_the_values_alone():
    def capital(cell):
        return aggregate(cell, levels=[0.999]).value_at_risk(0.999)

    gradient = jax.grad(capital)(Cell(Poisson(3.0), Discrete([2.0], [1.0])))
    assert gradient.frequency.mean == 0
    assert gradient.severity.values[0] == pytest.approx(stats.poisson.ppf(0.999, 3))


@pytest.mark.slow
def test_a_limit_is_an_atom_beside_a_density():
    cell = Cell(Fixed(1), Layer(Exponential(1.0), deductible=0.5, limit=2.0))
    total = aggregate(cell)
    assert total.value_at_risk([0.3, 0.99]).tolist() == [0, 2]
    assert total.value_at_risk(0.8) == pytest.approx(-np.log(0.2) - 0.5, rel=1e-6)
    assert total.expected_shortfall(0.99) == pytest.approx(2, rel=1e-6)
    assert total.mass(2.0) == pytest.approx(np.exp(-2.5))
