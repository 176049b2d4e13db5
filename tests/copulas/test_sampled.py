"""Copulas with a full matrix, against closed forms and against the same copula with one factor."""

import jax
import numpy as np
import pytest

import jaxrisk
from experiments import copula_sweep
from tests.copulas.models import (
    CAUSED,
    CONTROLS,
    MATRIX,
    RARE,
    assert_derivatives,
    figures,
    joined,
    normal_cells,
)

slow = pytest.mark.slow
EQUAL = 0.4 + 0.6 * np.eye(3)


def test_a_figure_from_numerical_integration():
    total = jaxrisk.aggregate(joined(correlations=MATRIX), levels=[0.99, 0.999])
    errors = abs(total.value_at_risk([0.99, 0.999]) / np.array([543.691039, 860.643951]) - 1)
    assert (errors < total.relative_error([0.99, 0.999])).all()
    assert total.relative_error(0.999) < 1e-3
    assert total.mean == pytest.approx(271.739839, abs=1e-6)


@pytest.mark.slow
def test_a_seed_decides_the_sample():
    values = [
        jaxrisk.capital(joined(correlations=MATRIX), rtol=1e-2, allocation=False, seed=seed)
        .levels[0]
        .value_at_risk
        for seed in (None, 1)
    ]
    assert 0 < abs(values[0] / values[1] - 1) < 2e-3
    assert figures(joined(correlations=MATRIX, seed=1), [0.999], rtol=1e-2)[0] == values[1]


@slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
def test_the_stated_error_is_honest(seed):
    stated, errors = copula_sweep.compare(seed)
    assert (errors <= stated).all()


@slow
@pytest.mark.parametrize("matrix", [MATRIX, -0.5 + 1.5 * np.eye(3)])
def test_normal_losses_have_known_derivatives_and_contributions(matrix):
    """The second matrix is singular."""
    sds = np.array([1.0, 2, 4])
    model, sd = joined(normal_cells([5, 5, 5], sds), correlations=matrix), np.sqrt(sds @ matrix @ sds)
    (found,) = jaxrisk.capital(model).levels
    score = (found.value_at_risk - 15) / sd
    assert score == pytest.approx(3.090232, rel=1e-3)
    parts = [cell.value_at_risk_contribution for cell in found.cells.values()]
    assert parts == pytest.approx(5 + score * sds * (matrix @ sds) / sd, abs=0.05)
    assert sum(parts) == pytest.approx(found.value_at_risk, rel=1e-12)
    slopes = jaxrisk.sensitivity(model).derivatives
    for first, second in ((0, 1), (0, 2), (1, 2)):
        right = score * sds[first] * sds[second] / sd
        assert slopes[f"copula.correlations.c{first}.c{second}"] == pytest.approx(right, rel=0.05)
    assert jaxrisk.aggregate(model).sd == pytest.approx(sd, rel=1e-3)


@slow
def test_a_negative_correlation_is_sampled():
    model = joined(normal_cells([5, 5, 5], [1, 1, 1]), correlation=-0.25)
    found = jaxrisk.sensitivity(model)
    assert found.value == pytest.approx(15 + 3.090232 * 1.5**0.5, rel=2e-4)
    assert found.derivatives["copula.correlation"] == pytest.approx(3.090232 * 3 / 1.5**0.5, rel=0.02)


@slow
@pytest.mark.parametrize(
    ("cells", "causes", "degrees", "measure"),
    [
        (RARE, None, 4, "value_at_risk"),
        (RARE, None, 4, "expected_shortfall"),
        (CAUSED, CONTROLS, None, "expected_shortfall"),
    ],
)
def test_derivatives_are_those_of_one_factor(cells, causes, degrees, measure):
    exact = joined(cells, causes, degrees=degrees, correlation=0.4)
    model = joined(cells, causes, degrees=degrees, correlations=EQUAL)
    found = assert_derivatives(model, measure, 0.999, exact, tolerance=0.02)
    right = jaxrisk.sensitivity(exact, measure=measure).derivatives
    pairs = sum(slope for path, slope in found.derivatives.items() if ".correlations." in path)
    assert pairs == pytest.approx(right["copula.correlation"], rel=0.03)
    if degrees and measure == "expected_shortfall":  # For a quantile, this derivative is mostly noise.
        path = "copula.degrees_of_freedom"
        assert found.derivatives[path] == pytest.approx(right[path], rel=0.03)


@slow
def test_the_posterior_is_that_of_one_factor():
    members, matrix = ["fraud", "cyber"], EQUAL[:2, :2]
    for evidence in ({"above": 400}, {"total": 400}, {"total": 250}):
        found = jaxrisk.deconvolve(joined(CAUSED, CONTROLS, None, members, correlations=matrix), **evidence)
        right = jaxrisk.deconvolve(joined(CAUSED, CONTROLS, None, members, correlation=0.4), **evidence)
        assert found.causes["controls"] == pytest.approx(right.causes["controls"], abs=found.error)
        for name, cell in found.cells.items():
            assert cell.mean == pytest.approx(right.cells[name].mean, abs=400 * found.error)
            assert cell.sd == pytest.approx(right.cells[name].sd, rel=0.02)


@slow
def test_a_cover_with_aggregate_terms_is_joined_net():
    covers = {"excess": jaxrisk.Cover(["cyber"], deductible=10, limit=40, reinstatements=1)}
    exact = joined(CAUSED, CONTROLS, covers, correlation=0.4)
    model = joined(CAUSED, CONTROLS, covers, correlations=EQUAL)
    found, right = (jaxrisk.sensitivity(one, 0.99, rtol=1e-3) for one in (model, exact))
    assert found.value == pytest.approx(right.value, rel=1e-3)
    assert found.derivatives["covers.excess.limit"] == pytest.approx(
        right.derivatives["covers.excess.limit"], rel=0.05
    )


def test_it_is_refused_under_a_transformation():
    with pytest.raises(jaxrisk.InputError, match=r"copula: is sampled.*cannot run under jit"):
        jax.grad(lambda model: jaxrisk.aggregate(model).value_at_risk(0.99))(joined(correlations=MATRIX))


@slow
@pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
def test_derivatives_on_an_atom_are_refused():
    cells = {
        name: jaxrisk.Cell(jaxrisk.Binomial(1, chance), jaxrisk.Discrete([amount], [1.0]))
        for name, chance, amount in (("a", 0.01, 100.0), ("b", 0.02, 250.0))
    }
    model = joined(cells, correlations=[[1, 0.5], [0.5, 1]])
    with pytest.raises(jaxrisk.NumericalError, match=r"lies on an atom.*Give the copula loadings"):
        jaxrisk.sensitivity(model, 0.995, measure="expected_shortfall")
    assert not any(jaxrisk.sensitivity(model, 0.9).effects.values())  # The atom at 0 is exact.
