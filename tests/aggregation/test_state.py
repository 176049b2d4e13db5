"""What a density remembers, and what must not pass from one call or thread to another."""

import pickle

import jax
import numpy as np
import pytest

from jaxrisk import Cell, Exponential, Poisson, aggregate
from jaxrisk.analysis.curves import curves

CELL = Cell(Poisson(1000.0), Exponential(1.0))


def test_drawing_a_density_leaves_no_coarser_figure_in_it():
    total = aggregate(CELL)
    total.value_at_risk(0.99)
    curves(total)
    assert list(vars(total)["_memory"]) == [0.99]


def test_the_stack_is_remembered_however_many_levels_were():
    total = aggregate(CELL)
    for level in np.linspace(0.5, 0.99, 70):
        total.value_at_risk(level)
    assert total._inversions is total._inversions


def test_jit_reads_a_finished_density_and_does_not_aggregate_again():
    total = aggregate(CELL, levels=[0.999])
    assert "fft" not in str(jax.make_jaxpr(total.value_at_risk)(0.999))
    assert "fft" not in str(jax.make_jaxpr(total.cdf)(np.linspace(900, 1100, 9)))
    assert jax.jit(total.value_at_risk)(0.999) == pytest.approx(1142.457226)
    assert "fft" not in str(jax.make_jaxpr(lambda density: density.value_at_risk(0.999))(total))


@pytest.mark.slow
def test_under_jit_any_part_of_a_given_grid_may_serve_a_model_that_has_moved():
    grid = aggregate(Cell(Poisson(1.0), Exponential(1.0)), levels=[0.5, 0.9999]).grid
    moved = Cell(Poisson(9.0), Exponential(1.0))
    median = jax.jit(lambda model: aggregate(model, grid=grid).value_at_risk(0.5))(moved)
    assert median == pytest.approx(float(aggregate(moved).value_at_risk(0.5)), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [None, np.array([0.9, 0.999])])
def test_a_batch_of_densities_gives_a_batch_of_grids(levels):
    def total(mean, **options):
        return aggregate(Cell(Poisson(mean), Exponential(1.0)), **options)

    means = np.array([10.0, 1000.0])
    grids = jax.vmap(lambda mean, level: total(mean, levels=level))(means, levels).grid
    found = jax.vmap(lambda mean, grid: total(mean, grid=grid).value_at_risk(0.999))(means, grids)
    assert found[1] == pytest.approx(1142.457226)


def test_a_density_survives_pickling():
    total = aggregate(CELL)
    assert total.value_at_risk(0.999) == pickle.loads(pickle.dumps(total)).value_at_risk(0.999)


