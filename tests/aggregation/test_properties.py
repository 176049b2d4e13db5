"""What must hold of any model, on seeded random ones. They share a structure, and so their programs."""

import jax
import numpy as np
import pytest

import jaxrisk
from jaxrisk import Cause, Cell, Conditional, Gamma, GeneralizedPareto, LogNormal, NegativeBinomial, Poisson

LEVELS = [0.6, 0.9, 0.99, 0.999, 0.9999]
SEEDS = range(6)


def draw(seed, unit=1.0, backward=False, split=None):
    """A model in this currency unit; with causes, states and cells listed backward; with one cell split."""
    rng = np.random.default_rng(seed)
    order = slice(None, None, -1 if backward else 1)

    def size():
        return unit * 10 ** rng.uniform(-1, 1)

    def count():
        return 10 ** rng.uniform(0, 2.5)

    def row():
        return rng.dirichlet([4, 1])[order]

    def both(parent, make):
        return Conditional([parent], {("low",): make(), ("high",): make()})

    states = ["low", "high"][order]
    causes = {
        "a": Cause(states, row()),
        "b": Cause(states, parents=["a"], when={("low",): row(), ("high",): row()}),
    }
    rate, tail = count(), GeneralizedPareto(rng.uniform(0.05, 0.8), size())
    skewed = both("b", lambda: LogNormal(np.log(size()), rng.uniform(0.5, 2.2)))
    clustered = both("b", lambda: NegativeBinomial(count(), rng.uniform(0, 1)))
    cells = {
        "x": Cell(both("a", lambda: Poisson(count())), skewed),
        "y": Cell(clustered, Gamma(rng.uniform(0.3, 3), size())),
        "z": Cell(Poisson(rate if split is None else rate * split), tail),
    }
    if split is not None:
        cells["rest"] = Cell(Poisson(rate * (1 - split)), tail)
    return jaxrisk.Portfolio(dict(list(cells.items())[order]), dict(list(causes.items())[order]))


def figures(model):
    total = jaxrisk.aggregate(model)
    return np.array([total.value_at_risk(LEVELS), total.expected_shortfall(LEVELS)])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("unit", [1e-7, 3.7e9])
def test_a_change_of_currency_unit_scales_every_figure(seed, unit):
    np.testing.assert_allclose(figures(draw(seed, unit)), unit * figures(draw(seed)), rtol=1e-6)
    ours, plain = jaxrisk.aggregate(draw(seed, unit)), jaxrisk.aggregate(draw(seed))
    np.testing.assert_allclose([ours.mean, ours.sd], unit * np.array([plain.mean, plain.sd]), rtol=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_quantiles_rise_with_the_level_and_the_shortfall_is_not_below_them(seed):
    quantiles, shortfalls = figures(draw(seed))
    assert (np.diff(quantiles) > 0).all()
    assert (np.diff(shortfalls) > 0).all()
    assert (shortfalls >= quantiles).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_order_of_causes_states_and_cells_does_not_matter(seed):
    np.testing.assert_allclose(figures(draw(seed, backward=True)), figures(draw(seed)), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_poisson_cell_split_in_two_gives_the_same_total(seed):
    np.testing.assert_allclose(figures(draw(seed, split=0.1 + seed / 8)), figures(draw(seed)), rtol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_contributions_add_up_and_none_of_the_shortfall_exceeds_the_cell_alone(seed):
    (found,) = jaxrisk.capital(draw(seed), LEVELS[seed % len(LEVELS)]).levels
    for measure in ("value_at_risk", "expected_shortfall"):
        shares = [getattr(cell, f"{measure}_contribution") for cell in found.cells.values()]
        assert sum(shares) == pytest.approx(getattr(found, measure), rel=1e-6)
    for cell in found.cells.values():
        assert cell.expected_shortfall_contribution <= cell.expected_shortfall * (1 + 1e-6)


def test_a_given_grid_serves_its_own_levels_and_others():
    model = draw(0)
    total = jaxrisk.aggregate(model)
    again = jaxrisk.aggregate(model, grid=total.grid)
    for level in (0.999, 0.995):
        assert isinstance(again.value_at_risk(level), jax.Array)
        assert again.value_at_risk(level) == pytest.approx(float(total.value_at_risk(level)), rel=1e-6)


@pytest.mark.slow
def test_a_density_used_inside_jit_keeps_nothing_traced():
    total = jaxrisk.aggregate(jaxrisk.example("one_cell"))
    with jax.checking_leaks():
        inside = jax.jit(lambda scale: scale * total.value_at_risk(0.999))(1.0)
    assert total.value_at_risk(0.999) == pytest.approx(float(inside), rel=1e-6)
