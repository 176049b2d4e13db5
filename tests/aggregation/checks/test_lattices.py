"""BFE and Panjer's recursion against exact answers. Each figure must lie within the error that it reports."""

import math

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrisk
from jaxrisk import AccuracyWarning, Cell, Discrete, Exponential, InputError, NumericalError, Poisson, capital

both = pytest.mark.parametrize("method", ["bfe", "panjer"])


def check(figures, value, shortfall, slack=0.0):
    found = (figures.value_at_risk, figures.expected_shortfall)
    assert found == pytest.approx((value, shortfall), rel=figures.relative_error + slack, abs=0)


def of_exponentials(probabilities, level):
    """The figures of a random sum of exponentials with mean 1, which is a mixture of gammas."""
    counts, weights = np.arange(1, len(probabilities)), np.asarray(probabilities)[1:]
    value = optimize.brentq(lambda x: weights @ stats.gamma.sf(x, counts) - (1 - level), 0, 1e4, xtol=1e-13)
    return value, (weights * counts) @ stats.gamma.sf(value, counts + 1) / (1 - level)


@both
@pytest.mark.parametrize(
    "name", ["poisson_100_lognormal", "poisson_10_pareto_tail", "poisson_1000_exponential", "three_cell_bank"]
)
def test_the_references(method, name, reference_file, reference_figures):
    expected = reference_figures[name]["levels"][-1]
    result = capital(jaxrisk.load_model(reference_file(name)), expected["level"], method=method)
    assert result.levels[0].relative_error <= 1e-6
    check(result.levels[0], expected["value_at_risk"], float(expected["expected_shortfall"]), slack=5e-9)


COUNTS = np.arange(400)


@both
@pytest.mark.parametrize(
    ("frequency", "probabilities"),
    [
        (jaxrisk.NegativeBinomial(3, 2.0), stats.nbinom.pmf(COUNTS, 0.5, 1 / 7)),
        (jaxrisk.Binomial(200, 0.97), stats.binom.pmf(COUNTS, 200, 0.97)),
        (jaxrisk.Fixed(1), [0, 1]),
        (jaxrisk.Table([0.2, 0, 0.5, 0.3]), [0.2, 0, 0.5, 0.3]),
        (jaxrisk.ZeroModified(Poisson(2), 0.6), 0.4 * stats.poisson.pmf(COUNTS, 2) / -math.expm1(-2)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_frequency(method, frequency, probabilities):
    (figures,) = capital(Cell(frequency, Exponential(1)), 0.99, method=method).levels
    assert figures.relative_error <= 1e-6
    check(figures, *of_exponentials(probabilities, 0.99))


@both
def test_atoms_are_exact(method):
    def figures(frequency, severity, level):
        return capital(Cell(frequency, severity), level, method=method).levels[0]

    check(figures(jaxrisk.Fixed(1), Discrete([0, 100], [0.98, 0.02]), 0.95), 0, 40, slack=1e-14)
    check(figures(jaxrisk.Fixed(1), Discrete([9, 10], [0.9, 0.1]), 0.9), 9, 10)
    check(figures(Poisson(0.0005), Exponential(3), 0.999), 0, 1.5, slack=1e-12)
    assert figures(Poisson(1000), Discrete([1, 2], [1, 0]), 0.999).value_at_risk == 1099


@both
def test_a_quantile_at_a_policy_limit(method):
    cell = Cell(Poisson(0.01), jaxrisk.Layer(Exponential(1), limit=1.5))
    assert capital(cell, 0.999, method=method).levels[0].value_at_risk == pytest.approx(1.5, rel=1e-12)


def test_bfe_takes_gains_and_panjer_says_so():
    cell = Cell(Poisson(5), jaxrisk.Normal(-2, 3))
    found = [figures.value_at_risk for figures in capital(cell, [0.01, 0.5, 0.99], method="bfe").levels]
    assert found == pytest.approx([-32.208246, -9.162156, 5.444248], rel=1e-6)
    with pytest.raises(InputError, match="Use fft or bfe"):
        capital(cell, method="panjer")


@both
@pytest.mark.parametrize(("option", "recession"), [("given", 2 / 3), ("do", 0.2)])
def test_given_and_do(method, option, recession):
    causes = {
        "economy": jaxrisk.Cause(["normal", "recession"], [0.8, 0.2]),
        "controls": jaxrisk.Cause(
            ["strong", "weak"], parents=["economy"], when={"normal": [0.9, 0.1], "recession": [0.2, 0.8]}
        ),
    }
    frequency = jaxrisk.Conditional(["economy"], {"normal": Poisson(2), "recession": Poisson(9)})
    model = jaxrisk.Portfolio({"fraud": Cell(frequency, Exponential(1))}, causes)
    (figures,) = capital(model, 0.99, method=method, **{option: {"controls": "weak"}}).levels
    probabilities = [1 - recession, recession] @ stats.poisson.pmf(COUNTS, [[2], [9]])
    check(figures, *of_exponentials(probabilities, 0.99))


def test_a_figure_that_misses_rtol_has_a_warning():
    with pytest.warns(AccuracyWarning, match="fft"):
        capital(Cell(jaxrisk.Fixed(1), Exponential(1)), method="panjer", rtol=1e-12)


def test_refusals_name_another_method():
    with pytest.raises(NumericalError, match="Use the method fft"):
        capital(Cell(Poisson(1e12), Exponential(1)), method="bfe")
    with pytest.raises(InputError, match="Use fft"):
        jax.grad(lambda mean: capital(Cell(Poisson(mean), Exponential(1)), method="panjer").mean)(1.0)
