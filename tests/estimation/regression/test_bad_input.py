import numpy as np
import pandas as pd
import pytest

from jaxrisk import AccuracyWarning, InputError, NumericalError, load_fit, regress, save_fit

BOTH = {"frequency": "count ~ x + z", "severity": "total ~ x + z", "exposure": "years"}


def test_a_negative_binomial_on_the_edge_is_poisson():
    found = regress(pd.DataFrame({"n": [2, 3] * 4}), frequency="n ~ 1", count_family="negative_binomial")
    assert found.frequency.dispersion == 0
    assert "the counts are Poisson" in found.notes[0]
    assert np.exp(found.parameters[0]) == pytest.approx(2.5)
    assert found.log_likelihood == pytest.approx(-11.613812, abs=1e-6)
    assert found.frequency.estimates()["Intercept"].standard_error == pytest.approx(20**-0.5)
    assert found.likelihood_ratio_tests()["frequency"]["dispersion"] == (0, 1, 1)
    # Here the variance equals the mean, so the likelihood is flat to first order at the edge.
    tie = regress(pd.DataFrame({"n": [0, 2] * 4}), frequency="n ~ 1", count_family="negative_binomial")
    assert tie.frequency.dispersion == 0


@pytest.mark.parametrize(("full", "empty"), ["AB", "BA"])
def test_a_group_without_losses(full, empty):
    rows = pd.DataFrame({"n": [1, 2, 3, 0, 0, 0], "g": [full] * 3 + [empty] * 3})
    with pytest.warns(AccuracyWarning, match=f"where g is {empty}.*no finite estimate"):
        found = regress(rows, frequency="n ~ g")
    assert found.parameters == pytest.approx([np.log(2), -np.inf])
    assert found.fitted().expected_count.tolist() == pytest.approx([2, 2, 2, 0, 0, 0])
    assert found.likelihood_ratio_tests()["frequency"]["g"].statistic == pytest.approx(12 * np.log(2))
    with pytest.raises(InputError, match=f"severity: there is no loss where g is {empty}"):
        regress(rows.assign(total=rows.n**2), severity="total ~ g", count="n")


def test_a_covariate_that_sets_the_zeros_apart():
    with pytest.raises(InputError, match="no finite estimate of Intercept, x"):
        regress(pd.DataFrame({"n": [0, 0, 0, 4, 5], "x": [1, 2, 3, 4, 4]}), frequency="n ~ x")


def test_many_orders_of_magnitude():
    found = regress(pd.DataFrame({"loss": [1e-8, 1e-4, 1, 100]}), severity="loss ~ 1")
    assert np.exp(found.parameters[0]) == pytest.approx(25.250025, abs=1e-6)
    assert "each row is taken as one loss" in found.notes[0]


def test_a_saved_fit_knows_the_range_of_its_covariates(table, fit, tmp_path):
    save_fit(fit, tmp_path / "fit.toml")
    assert load_fit(tmp_path / "fit.toml").severity.design.ranges["x"] == (table.x.min(), table.x.max())


def test_a_change_of_unit(table, fit):
    found = regress(table.assign(total=table.total * 1e6), **BOTH)
    assert found.parameters - np.log(1e6) * (np.arange(7) == 3) == pytest.approx(fit.parameters, rel=1e-9)


@pytest.mark.slow
def test_a_search_that_fails_gives_no_figures():
    rows = pd.DataFrame({"n": [0, 0, 0, 0, 5, 20], "x": [0, 1, 2, 3, 4, 5]})
    with pytest.raises(NumericalError, match=r"did not converge.*log link"):
        regress(rows, frequency="n ~ x", count_link=lambda mean: mean)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"count": 2, "total": 0}, "count is 2 but total is 0"),
        ({"count": 0, "total": 500}, "count is 0 but total is 500"),
        ({"count": -1}, "whole number"),
        ({"count": 2.5}, "count is 2.5"),
        ({"total": -3}, "cannot be negative"),
        ({"count": 1, "total": 1, "years": 0}, "years is 0"),
        ({"count": None}, "'count' is empty"),
        ({"x": None}, "'x' is empty"),
        ({"x": "2O01"}, "'2O01'"),
    ],
)
def test_a_wrong_cell_is_named(table, cells, message):
    rows = table.astype(object)
    for column, value in cells.items():
        rows.loc[7, column] = value
    with pytest.raises(InputError, match=f"row 7.*{message}"):
        regress(rows, **BOTH)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequency": "count ~ x + z + twice"}, "twice is collinear with x,"),
        ({"frequency": "count ~ yeers"}, "no column 'yeers'. Did you mean 'years'"),
        ({"frequency": "count ~ log(x - x)"}, r"row 0: log\(x - x\) is not a finite number"),
        ({"frequency": "count ~ factor(x) + z"}, r"too few rows \(120\) for 121 coefficients"),
        ({"frequency": "count ~ x +* z"}, "cannot read the formula"),
        ({"frequency": "count ~ x / 100"}, r"Put arithmetic inside I\(...\)"),
        ({"frequency": "count ~ x * 2"}, r"Put arithmetic inside I\(...\)"),
        ({"frequency": "count ~ ."}, "Name each covariate"),
        ({"severity": "total ~ x + log1p(total)"}, "total is on both sides"),
        ({"frequency": "count ~ x | z"}, "cannot read the formula"),
        ({"frequency": "count ~ offset(log(years))"}, "exposure"),
        ({"frequency": "count ~ lag(x)"}, "row 60: period goes back in time"),
        ({"frequency": "~ x", "likelihood": "offset"}, "were not recorded"),
        ({"severity": "log(total) ~ x"}, "must be one column"),
        ({"frequency": None, "exposure": None}, "total is 0, but with no counts"),
        ({"family": "gama"}, "Did you mean 'gamma'"),
        ({"link": lambda mean: (mean - 1) ** 2}, "monotone"),
    ],
)
def test_a_wrong_model_is_refused(table, options, message):
    with pytest.raises(InputError, match=message):
        regress(table.assign(twice=2 * table.x, period=1960 + table.index % 60), **BOTH | options)
