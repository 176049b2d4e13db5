import math
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrisk
from jaxrisk import InputError, capital, load_model, parameters, sensitivity, with_parameters
from jaxrisk.analysis.effects import row_derivatives

RECESSION = "causes.economy.probabilities.recession"
CAMPAIGN = "causes.attack.probabilities.campaign"


@pytest.fixture(scope="module")
def bank(reference_file):
    return load_model(reference_file("three_cell_bank"))


@pytest.fixture(scope="module")
def cell(reference_file):
    return load_model(reference_file("poisson_100_lognormal"))


def difference(figure, model, path, step):
    value = parameters(model)[path]
    up, down = (figure(with_parameters(model, {path: value + change})) for change in (step, -step))
    return (up - down) / (2 * step)


@pytest.mark.parametrize(
    "name", [pytest.param("poisson_100_lognormal", marks=pytest.mark.smoke), "three_cell_bank"]
)
def test_derivatives_are_those_of_the_reference(name, reference_file, reference_figures):
    model = load_model(reference_file(name))
    result = sensitivity(model)
    assert set(result.derivatives) == set(parameters(model))
    for path, expected in reference_figures[name]["value_at_risk_derivatives_at_0.999"].items():
        assert result.derivatives[path] == pytest.approx(expected, rel=1e-4)


def test_derivatives_of_expected_shortfall_agree_with_differences(bank):
    result = sensitivity(bank, measure="expected_shortfall")
    for path in (RECESSION, "causes.controls.when.normal.strong", "cells.cyber.severity.shape"):
        expected = difference(lambda model: capital(model).levels[0].expected_shortfall, bank, path, 5e-4)
        assert result.derivatives[path] == pytest.approx(expected, rel=1e-4)


def test_a_raw_gradient_is_the_reported_one_times_the_rest_of_the_row(bank):
    def value_at_risk(model):
        return jaxrisk.aggregate(model, levels=[0.999]).value_at_risk(0.999)

    reported = sensitivity(bank).derivatives[RECESSION]
    assert parameters(jax.grad(value_at_risk)(bank))[RECESSION] == pytest.approx(reported * 0.85)


def test_derivatives_of_the_mean_are_the_closed_form(cell):
    result = sensitivity(cell, measure="mean")
    mean = 100 * math.exp(2)
    assert (result.value, result.level) == (pytest.approx(mean), None)
    assert next(iter(result.derivatives)) == "cells.all.severity.sigma"
    for name, derivative, elasticity, effect in [
        ("frequency.mean", mean / 100, 1, mean / 100),
        ("severity.mu", mean, 0, mean / 100),
        ("severity.sigma", 2 * mean, 4, 4 * mean / 100),
    ]:
        path = f"cells.all.{name}"
        found = result.derivatives[path], result.elasticities[path], result.effects[path]
        assert found == pytest.approx((derivative, elasticity, effect))


def test_the_ranking_is_the_same_in_any_currency_unit(bank):
    values = parameters(bank)
    changes = {path: value / 1e6 for path, value in values.items() if path.endswith(".scale")}
    changes |= {path: value - math.log(1e6) for path, value in values.items() if path.endswith(".mu")}
    dollars, millions = sensitivity(bank), sensitivity(with_parameters(bank, changes))
    assert {path: effect * 1e6 for path, effect in millions.effects.items()} == pytest.approx(
        dict(dollars.effects), rel=1e-4
    )
    sizes = [abs(effect) for effect in dollars.effects.values()]
    assert sizes == sorted(sizes, reverse=True)


def test_a_state_that_cannot_occur_has_a_derivative(bank):
    def value_at_risk(probability):
        return capital(with_parameters(bank, {CAMPAIGN: probability})).levels[0].value_at_risk

    result, step = sensitivity(with_parameters(bank, {CAMPAIGN: 0.0})), 1e-3
    expected = (4 * value_at_risk(step) - value_at_risk(2 * step) - 3 * result.value) / (2 * step)
    assert result.derivatives[CAMPAIGN] == pytest.approx(expected, rel=1e-4)
    assert result.derivatives["causes.attack.probabilities.none"] == pytest.approx(-expected, rel=1e-4)


def test_observing_a_cause_differs_from_setting_it():
    counts = jaxrisk.Conditional(["economy"], {"good": jaxrisk.Poisson(1), "bad": jaxrisk.Poisson(11)})
    causes = {
        "economy": jaxrisk.Cause(["good", "bad"], [0.5, 0.5]),
        "alarm": jaxrisk.Cause(
            ["off", "on"], parents=["economy"], when={"good": [0.8, 0.2], "bad": [0.4, 0.6]}
        ),
    }
    model = jaxrisk.Portfolio({"all": jaxrisk.Cell(counts, jaxrisk.Exponential(1))}, causes)
    # By Bayes' rule the mean given the alarm is 1 + 10 q / (0.2 + q), where q = P(on | bad).
    observed, imposed = (
        sensitivity(model, measure="mean", **{how: {"alarm": "on"}}) for how in ("given", "do")
    )
    path = "causes.alarm.when.bad.on"
    assert (observed.value, observed.derivatives[path]) == pytest.approx((8.5, 2 / 0.8**2))
    assert (imposed.value, imposed.derivatives[path]) == pytest.approx((6, 0))


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ([0.5, 0.3, 0.2], [1 - 46, 10 - 20.5 / 0.7, 100 - 3.5 / 0.8]),
        ([1, 0, 0], [1 - 55, 9, 99]),
        ([1, 3e-20, 2e-20], [1 - 46, 9, 99]),
    ],
)
def test_the_rest_of_a_row_makes_room_in_proportion(row, expected):
    row, payoffs = np.array(row, float), np.array([1.0, 10.0, 100.0])
    np.testing.assert_allclose(row_derivatives(row, payoffs - row @ payoffs), expected)


def test_an_infinite_measure_names_its_severity(reference_file):
    with pytest.raises(InputError, match=r"is infinite.*cells\.all\.severity.*value_at_risk"):
        sensitivity(load_model(reference_file("poisson_10_pareto_tail")), measure="mean")


def test_bad_arguments_are_refused(cell):
    with pytest.raises(InputError, match="Choose from: value_at_risk"):
        sensitivity(cell, measure="var")
    with pytest.raises(InputError, match="one number"):
        sensitivity(cell, [0.99, 0.999])
    with pytest.raises(InputError, match=r"jax\.grad"):
        jax.eval_shape(sensitivity, cell)


@pytest.mark.slow
def test_with_the_compiler_options_of_a_library_user():
    """The suite's own flags leave those options empty, and JAX refuses any under a derivative."""
    script = "import jaxrisk; print(jaxrisk.sensitivity(jaxrisk.example('one_cell')).value)"
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert float(printed) == pytest.approx(5853.0601, rel=1e-7)
