"""Forecasts against series in SciPy, and their derivatives against differences of those."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import optimize, special, stats
from typer.testing import CliRunner

import jaxrisk
from jaxrisk.analysis.forecasting.count_quadrature import count_quadrature
from jaxrisk.analysis.forecasting.results import FIGURES
from jaxrisk.estimation.regression.covariates import far_outside
from jaxrisk.notices import Kind, Notice
from jaxrisk.presentation.forecasts import forecast_record
from tests.commands import app
from tests.surface import check_keys

LEVEL = 0.99


def means(rows, parameters):
    """Each period's expected count and mean loss. The history ends with a rate of 4.5."""
    b, rate, index = parameters, rows["rate"].to_numpy(), rows["index"].to_numpy()
    predictor = (
        b[0] + b[1] * np.r_[4.5, rate[:-1]] + b[2] * (rows.regime == "tense") + b[3] * rate * np.log(index)
    )
    return (rows.staff * np.exp(predictor)).to_numpy(), np.exp(b[-3] + b[-2] * np.sqrt(index))


def gamma_mixture(weights, shapes, scales):
    """The VaR and ES of a mixture of gammas, with the rest of the probability at 0."""
    value = optimize.brentq(lambda x: weights @ special.gammaincc(shapes, x / scales) - 1 + LEVEL, 1e-6, 1e8)
    return [value, weights @ (shapes * scales * special.gammaincc(shapes + 1, value / scales)) / (1 - LEVEL)]


def exact_figures(rows, parameters, periods):
    """A gamma is a negative binomial mixture of gammas of a smaller scale, so all periods can share one."""
    counts, losses = (values[periods] for values in means(rows, parameters))
    shape, scale = 1 / parameters[-1], 0.9 * losses.min() * parameters[-1]
    n, k = np.arange(90)[:, None], np.arange(400)
    # The total's shape is n * shape + k, where k, given each period's count, is negative binomial.
    joint = np.ones((1, 1))
    for count, loss in zip(counts, losses, strict=True):
        steps = np.vstack([k == 0, stats.nbinom.pmf(k, n[1:] * shape, scale * shape / loss)])
        own = stats.poisson.pmf(n, count) * steps
        size = (180, 800)
        joint = np.fft.irfft2(np.fft.rfft2(joint, size) * np.fft.rfft2(own, size), size)[:90, :400]
    likely = (joint > 1e-15) & (n > 0)
    tail = gamma_mixture(joint[likely], (n * shape + k)[likely], scale)
    return np.array([counts.sum(), counts @ losses, np.exp(-counts.sum()), *tail])


def slope(function, step=1e-4):
    return (function(step) - function(-step)) / (2 * step)


def figures(period):
    return [getattr(period, name) for name in FIGURES]


@pytest.fixture(scope="module")
def result(make_fit, scenarios):
    return jaxrisk.forecast(make_fit(), scenarios, LEVEL)


@pytest.mark.parametrize(("name", "periods"), [("2025 Q1", [0]), ("2025 Q2", [1]), (None, [0, 1])])
def test_figures_and_their_error(make_fit, scenarios, result, name, periods):
    assert list(result.scenarios) == ["mild", "adverse"]
    for scenario, rows in scenarios.groupby("Scenario"):
        whole = result.scenarios[scenario]
        found = whole.periods.get(name, whole.horizon)
        assert found.relative_error <= 1e-6
        expected = exact_figures(rows, make_fit().parameters, periods)
        np.testing.assert_allclose(figures(found), expected, rtol=found.relative_error)


@pytest.mark.parametrize(("name", "periods"), [("2025 Q2", [1]), (None, [0, 1])])
def test_derivatives_pass_through_lags_transforms_and_interactions(
    make_fit, scenarios, result, name, periods
):
    fit, rows, whole = make_fit(), scenarios[2:], result.scenarios["adverse"]
    found = [whole.periods.get(name, whole.horizon).derivatives[figure] for figure in FIGURES]

    def in_covariate(column, shift):
        return slope(
            lambda h: exact_figures(
                rows.assign(**{column: rows[column] + h * shift}), fit.parameters, periods
            )
        )

    for column in ("rate", "index", "staff"):
        ours = [each.covariates[column] for each in found]
        np.testing.assert_allclose(ours, in_covariate(column, np.ones(2)), rtol=1e-4)
    ours = [each.covariates_by_period["rate"]["2025 Q1"] for each in found]
    np.testing.assert_allclose(ours, in_covariate("rate", np.array([1, 0])), rtol=1e-4)
    for parameter, unit in zip(fit.parameter_names, np.eye(7), strict=True):
        expected = slope(lambda h, unit=unit: exact_figures(rows, fit.parameters + h * unit, periods))
        np.testing.assert_allclose([each.parameters[parameter] for each in found], expected, rtol=1e-4)


def test_the_command_forecasts_a_saved_fit_to_every_digit(make_fit, scenarios, result, tmp_path):
    jaxrisk.save_fit(make_fit(), tmp_path / "fit.toml")
    scenarios.to_csv(tmp_path / "scenarios.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    command = ["forecast", str(tmp_path / "fit.toml"), str(tmp_path / "scenarios.csv"), "--level", str(LEVEL)]
    assert json.loads(CliRunner().invoke(app, [*command, "--json"]).stdout) == forecast_record(result)
    check_keys("forecast", forecast_record(result))
    table = CliRunner().invoke(app, command).stdout
    assert f"{result.scenarios['mild'].horizon.value_at_risk:.3f}" in table and "frequency.lag(rate)" in table


def test_an_error_comes_with_the_warning_that_explains_it(make_fit, scenarios, tmp_path):
    jaxrisk.save_fit(make_fit(), tmp_path / "fit.toml")
    scenarios.assign(Scenario=["Mild", "mild", "adverse", "adverse"]).to_csv(tmp_path / "s.csv", index=False)
    failed = CliRunner().invoke(app, ["forecast", str(tmp_path / "fit.toml"), str(tmp_path / "s.csv")])
    assert failed.exit_code == 2 and not failed.stdout
    assert "'mild' and 'Mild' were kept apart" in failed.stderr and "s.csv, line 3" in failed.stderr


def test_an_infinite_slope_costs_only_the_derivatives_in_its_covariate(make_fit, scenarios):
    fit = make_fit()
    design = dataclasses.replace(fit.severity.design, formula="total ~ sqrt(index - 2)")
    fit = fit._replaced(severity=fit.severity._replaced(design=design))
    with pytest.warns(jaxrisk.AccuracyWarning, match="left undefined"):
        whole = jaxrisk.forecast(fit, scenarios[2:].assign(index=[2, 3]), LEVEL).scenarios["adverse"].horizon
    slopes = whole.derivatives["value_at_risk"]
    assert np.isnan(slopes.covariates["index"])
    assert np.isfinite([slopes.covariates["rate"], *slopes.parameters.values()]).all()


def test_a_group_without_losses_forecasts_none(make_fit, scenarios):
    fit = make_fit()
    fit = fit._replaced(frequency=fit.frequency._replaced(coefficients=np.array([0.1, 0.2, -np.inf, 0.05])))
    with pytest.warns(jaxrisk.AccuracyWarning, match="row 3: the expected count is 0.*true risk"):
        whole = jaxrisk.forecast(fit, scenarios[2:], LEVEL).scenarios["adverse"]
    assert figures(whole.periods["2025 Q2"]) == [0, 0, 1, 0, 0]
    np.testing.assert_allclose(figures(whole.horizon), figures(whole.periods["2025 Q1"]), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"regime": ["calm", "calm", "calm", "tens"]}, "row 3: regime is 'tens'.*Did you mean 'tense'"),
        ({"rate": [4, 4, None, 9]}, "row 2.*'rate'"),
        ({"rate": ["4", "4", "8", "high"]}, "row 3, column 'rate': 'high' is not a number"),
        ({"index": [4, 3, 2, -1]}, "row 3.*index"),
        ({"rate": [4, 4, 8e3, 9]}, "row 3: the fit gives no finite, positive expected count"),
        ({"staff": [1, 0, 1, 1]}, "row 1, column 'staff': the exposure is 0"),
        ({"Scenario": "one"}, "row 2: the quarter of '2025 Q1' already has a row.*`scenario`"),
        ({"period": ["2025Q2", "2025Q3"] * 2}, "row 0: .*which ends in 2024 Q4"),
        ({"period": ["2025Q1", "2025Q3"] * 2}, "row 1: '2025Q3' is not the period after '2025Q1'"),
        ({"period": [2025, 2026] * 2}, "does not say in which quarter"),
    ],
)
def test_bad_scenarios(make_fit, scenarios, change, message):
    with pytest.raises(jaxrisk.InputError, match=message):
        jaxrisk.forecast(make_fit(), scenarios.assign(**change))


def test_a_forecast_repeats_a_warning_about_the_counts(make_fit, scenarios):
    fit = make_fit()._replaced(_warnings=(Notice(Kind.PREDICTION, "The totals do not decide it."),))
    with pytest.warns(jaxrisk.AccuracyWarning, match="do not decide"):
        jaxrisk.forecast(fit, scenarios[2:], LEVEL)


def test_yearly_rows_do_not_pass_for_years_in_a_quarterly_fit(make_fit, scenarios):
    fit = make_fit()
    design = dataclasses.replace(fit.frequency.design, formula="count ~ rate + regime + index", history={})
    fit = fit._replaced(frequency=fit.frequency._replaced(design=design))
    with pytest.warns(jaxrisk.AccuracyWarning, match="row 3: the quarter before '2026-12-31' has no row"):
        jaxrisk.forecast(fit, scenarios[2:].assign(period=["2025-12-31", "2026-12-31"]), LEVEL)


def test_fractions_are_noticed_beside_a_cell_that_no_lag_reads():
    assert far_outside(np.array([0.05, np.nan]), 3, 9).tolist() == [True, False]


@pytest.mark.parametrize(("fitted", "row"), [((3.0, 5.6), 3), ((100.0, 900.0), 2)])
def test_a_scenario_far_from_the_fitted_range(make_fit, scenarios, fitted, row):
    fit = make_fit()
    design = dataclasses.replace(fit.frequency.design, ranges={"rate": fitted})
    with pytest.warns(jaxrisk.AccuracyWarning, match=f"row {row}: rate is .*Check its unit"):
        jaxrisk.forecast(
            fit._replaced(frequency=fit.frequency._replaced(design=design)), scenarios[2:], LEVEL
        )


def test_missing_parts(make_fit, scenarios):
    with pytest.raises(jaxrisk.InputError, match=r"no column 'rate'\. Did you mean 'rates'"):
        jaxrisk.forecast(make_fit(), scenarios.rename(columns={"rate": "rates"}))
    with pytest.raises(jaxrisk.InputError, match="has no severity"):
        jaxrisk.forecast(make_fit()._replaced(severity=None), scenarios)


@pytest.mark.parametrize("mean", [0.001, 3.0, 3000.0])
def test_the_rule_over_a_count_has_its_moments_and_their_slopes(mean):
    rule = count_quadrature({"mean": np.float64(mean), "dispersion": np.float64(0.1)}, 16, 20)
    n = np.r_[0, rule.nodes]
    np.testing.assert_allclose(
        rule.weights @ n[:, None] ** [0, 1, 2], [1, mean, mean + 1.1 * mean**2], rtol=1e-9
    )
    np.testing.assert_allclose(
        [rule.slopes["mean"] @ n, rule.slopes["dispersion"] @ n**2], [1, mean**2], rtol=1e-6
    )


@pytest.mark.slow
def test_an_offset_fit_is_the_count_times_one_draw(make_fit, scenarios):
    fit = make_fit(
        "zero_inflated_negative_binomial", "gamma", "offset", 3.0, dispersion=0.2, zero_probability=0.1
    )
    rows = scenarios[2:]

    def law(parameters, period):
        count, loss = (values[period] for values in means(rows, parameters))
        size, kept, n = 1 / parameters[4], 1 - parameters[5], np.arange(1, 2000)
        return kept * stats.nbinom.pmf(n, size, size / (size + count)), n, loss

    def expected(parameters):
        weights, n, loss = law(parameters, 1)
        tail = gamma_mixture(weights, 1 / parameters[-1], n * loss * parameters[-1])
        # In closed form, since differences would magnify the round-off of a long sum.
        count, (dispersion, extra) = means(rows, parameters)[0][1], parameters[4:6]
        none = extra + (1 - extra) * (1 + dispersion * count) ** (-1 / dispersion)
        return np.array([(1 - extra) * count, (1 - extra) * count * loss, none, *tail])

    whole = jaxrisk.forecast(fit, rows, LEVEL).scenarios["adverse"]
    found = whole.periods["2025 Q2"]
    assert found.relative_error <= 1e-6
    np.testing.assert_allclose(figures(found), expected(fit.parameters), rtol=found.relative_error)
    for parameter, unit in zip(fit.parameter_names, np.eye(9), strict=True):
        ours = [found.derivatives[figure].parameters[parameter] for figure in FIGURES]
        theirs = slope(lambda h, unit=unit: expected(fit.parameters + h * unit))
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-10)

    # P(first + second > VaR), by quadrature over the first.
    (first, n, loss), (second, _, later) = law(fit.parameters, 0), law(fit.parameters, 1)
    value, (nodes, weights) = whole.horizon.value_at_risk, np.polynomial.legendre.leggauss(400)
    x = np.r_[0, value, value * (nodes + 1) / 2][:, None]
    density, rest = (
        stats.gamma.pdf(x, 2, scale=n * loss / 2) @ first,
        stats.gamma.sf(value - x, 2, scale=n * later / 2) @ second,
    )
    beyond = stats.gamma.sf(value, 2, scale=n * loss / 2) @ first + (1 - first.sum()) * rest[0]
    assert beyond + value / 2 * weights @ (density * rest)[2:] == pytest.approx(1 - LEVEL, rel=5e-6)
