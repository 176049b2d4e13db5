import jax
import numpy as np
import pytest

from jaxrisk.distributions import Exponential, LogNormal, Poisson, Truncated
from jaxrisk.errors import InputError
from jaxrisk.model import Cell, Portfolio, check_model, is_valid, parameters, with_parameters

WEIGHTS = 'cells."a.b c".severity.weights'


def weights(model):
    return model.cells["a.b c"].severity.weights


def test_paths_are_dotted_toml_keys(bank):
    found = parameters(bank)
    assert found["cells.theft.frequency.when.bad.strong.mean"] == 3
    assert found["causes.controls.when.bad.weak"] == 0.4
    assert found["causes.economy.probabilities.bad"] == 0.1
    assert found['cells."a.b c".severity.components.1.mean'] == 2
    assert list(found.values()) == np.hstack(jax.tree.leaves(bank)).tolist()


def test_a_lone_cell_has_the_paths_of_its_file():
    cell = with_parameters(Cell(Poisson(1), Exponential(2)), {"cells.all.frequency.mean": 7})
    assert parameters(cell) == {"cells.all.frequency.mean": 7, "cells.all.severity.mean": 2}


def test_every_parameter_can_be_put_back(bank):
    assert with_parameters(bank, parameters(bank)) == bank


@pytest.mark.parametrize(
    ("changes", "row"),
    [({0: 0.75}, [0.75, 0.15, 0.1]), ({0: 0.1, 2: 0.1}, [0.1, 0.8, 0.1]), ({1: 1}, [0, 1, 0])],
)
def test_the_rest_of_a_row_makes_room_in_proportion(bank, changes, row):
    changed = with_parameters(bank, {f"{WEIGHTS}.{i}": value for i, value in changes.items()})
    np.testing.assert_allclose(weights(changed), row, atol=1e-15)
    np.testing.assert_array_equal(weights(bank), [0.5, 0.3, 0.2])


def test_a_rest_of_zeros_shares_equally(bank):
    certain = with_parameters(bank, {f"{WEIGHTS}.0": 1})
    np.testing.assert_allclose(weights(with_parameters(certain, {f"{WEIGHTS}.0": 0.5})), [0.5, 0.25, 0.25])


@pytest.mark.smoke
def test_new_values_may_be_traced(bank):
    slopes = jax.jit(jax.jacobian(lambda p: weights(with_parameters(bank, {f"{WEIGHTS}.0": p}))))(0.5)
    np.testing.assert_allclose(slopes, [1, -0.6, -0.4])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cells.theft.severity.sigm": 1}, "Did you mean 'cells.theft.severity.sigma'"),
        ({"cells.theft.severity.sigma": -1}, "^cells.theft.severity.sigma: must be .* above 0"),
        ({"causes.economy.probabilities.bad": 15}, "from 0 to 1"),
        ({f"{WEIGHTS}.0": 0.7, f"{WEIGHTS}.1": 0.7}, "sum to 1.4"),
        ({"causes.economy.probabilities.bad": 0.2, "causes.economy.probabilities.good": 0.2}, "sum to 0.4"),
    ],
)
def test_a_bad_change_is_refused(bank, changes, words):
    with pytest.raises(InputError, match=words):
        with_parameters(bank, changes)


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_both_checks_find_any_bad_leaf(bank, poison):
    valid = jax.jit(is_valid)
    check_model(bank)
    assert valid(bank)
    leaves, structure = jax.tree.flatten(bank)
    for position, leaf in enumerate(leaves):
        broken = jax.tree.unflatten(structure, [*leaves[:position], leaf + poison, *leaves[position + 1 :]])
        assert not valid(broken)
        with pytest.raises(InputError) as caught:
            check_model(broken)
        first_bad = next(path for path, value in parameters(broken).items() if not np.isfinite(value))
        assert first_bad.startswith(caught.value.path)


def test_both_checks_accept_a_row_that_a_gradient_step_left_unnormalised(bank):
    stepped = jax.tree.map(lambda leaf: leaf * 0.99, bank)
    check_model(stepped)
    assert jax.jit(is_valid)(stepped)


def test_both_checks_find_parameters_that_disagree():
    cell = Cell(Poisson(1), Truncated(Exponential(1), 2.0, 3.0))
    crossed = jax.tree.map(lambda leaf: leaf * 2 if leaf == 2 else leaf, cell)
    assert not jax.jit(is_valid)(crossed)
    with pytest.raises(InputError, match=r"^cells\.all\.severity"):
        check_model(crossed)


def test_a_batch_outside_vmap_is_refused(bank):
    with pytest.raises(InputError, match=r"jax\.vmap"):
        check_model(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), bank))


def test_the_traced_check_compares_like_values_together():
    def comparisons(cells):
        model = Portfolio({f"c{i}": Cell(Poisson(1), LogNormal(mu=0, sigma=1)) for i in range(cells)})
        steps = jax.make_jaxpr(is_valid)(model).eqns
        return sum(step.primitive.name not in ("broadcast_in_dim", "concatenate", "stack") for step in steps)

    assert comparisons(100) == comparisons(2)
