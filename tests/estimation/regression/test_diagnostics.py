import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf
from typer.testing import CliRunner

import jaxrisk
from jaxrisk.estimation.regression.examination import examine
from jaxrisk.estimation.regression.residuals import tails
from jaxrisk.presentation.regression_record import regression_record
from tests.commands import app
from tests.surface import check_keys

OPTIONS = ("--frequency", "count ~ x + z", "--severity", "total ~ x + z", "--exposure", "years")


def poisson(formula, table):
    return smf.poisson(formula, table, exposure=table.years).fit(disp=0)


def run(*arguments):
    return CliRunner().invoke(app, ["regress", *map(str, arguments)], catch_exceptions=False)


def test_likelihood_ratio_tests(table, fit):
    tests, full = fit.likelihood_ratio_tests()["frequency"], poisson("count ~ x + z", table).llf
    for name, smaller, freedom in (("x", "z", 1), ("z", "x", 1), ("all terms", "1", 2)):
        statistic = 2 * (full - poisson(f"count ~ {smaller}", table).llf)
        assert tests[name] == pytest.approx((statistic, freedom, stats.chi2.sf(statistic, freedom)))


def test_quantile_residuals(table, fit):
    found, rows, d = fit.residuals(), fit.fitted(), fit.severity.dispersion
    level, counts = stats.norm.cdf(found["count"]), stats.poisson(rows.expected_count)
    assert np.all((counts.cdf(table["count"] - 1) <= level) & (level <= counts.cdf(table["count"])))
    totals = stats.gamma.cdf(table.total, table["count"] / d, scale=rows.mean_loss * d)
    assert_allclose(found.total, stats.norm.ppf(totals), atol=1e-9)
    series = fit.autocorrelation()["count"]
    assert_allclose(series.values, acf(found["count"], nlags=8)[1:])
    assert series.p_value == pytest.approx(acorr_ljungbox(found["count"], [8]).lb_pvalue[8])


@pytest.mark.slow
def test_the_residuals_of_more_rows_than_are_taken_at_once():
    counts = np.random.default_rng(0).negative_binomial(3, 0.4, 5000)
    part = (fit := jaxrisk.regress(pd.DataFrame({"n": counts}), frequency="n ~ 1")).frequency
    part = part._replaced(family="zero_inflated_negative_binomial", dispersion=1 / 3, zero_probability=0.1)
    law = stats.nbinom(3, 3 / (3 + counts.mean()))
    expected = [0.1 * (n >= 0) + 0.9 * law.cdf(n) for n in (counts - 1, counts)]
    assert_allclose(tails(fit.data, {"frequency": part})["count"][:2], expected, rtol=1e-10)


def test_a_backtest_has_not_seen_its_rows(table, fit):
    found, last = fit.backtest(10), table[-10:]
    expected = poisson("count ~ x + z", table[:-10]).predict(last, exposure=last.years)
    assert found.index.equals(last.index)
    assert_allclose(found.expected_count, expected, rtol=1e-7)
    law = stats.poisson(expected)
    assert_allclose(found.count_level, law.cdf(last["count"]) - law.pmf(last["count"]) / 2, rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", pytest.param("negative_binomial", marks=pytest.mark.slow)])
def test_a_backtest_may_hold_the_first_loss_of_a_group(family):
    rows = pd.DataFrame({"n": [1, 7, 0, 2, 0, 12, 0, 3, 4, 2], "g": list("aabababaab")})
    found = jaxrisk.regress(rows, frequency="n ~ g", count_family=family).backtest(2)
    assert found.expected_count.tolist() == pytest.approx([25 / 5, 0])
    assert found.count_level[9] == 1


def test_a_lag_leaves_out_rows_and_says_so(table):
    found = jaxrisk.regress(table, frequency="count ~ lag(x, 2) + z", exposure="years")
    expected = poisson("count ~ x + z", table.assign(x=table.x.shift(2))[2:])
    assert_allclose(found.parameters, expected.params, rtol=1e-7)
    assert (found.frequency.observations, "first 2 rows" in found.notes[0]) == (118, True)


@pytest.mark.parametrize("plot", [jaxrisk.plot_fitted, jaxrisk.plot_qq, jaxrisk.plot_autocorrelation])
def test_a_plot_returns_its_axes(fit, plot):
    ax = Figure().subplots()
    assert plot(fit, "count", ax) is ax
    assert ax.has_data()


def test_the_command(table, fit, tmp_path):
    table.to_csv(file := tmp_path / "losses.csv", index=False)
    found = json.loads(run(file, *OPTIONS, "--json", "--backtest", 3).stdout, parse_constant=pytest.fail)
    check_keys("regress", found)
    for name, part in fit.parts.items():
        assert (
            list(found[name]["coefficients"])
            == list(found[name]["standard_errors"])
            == ["Intercept", "x", "z"]
        )
        assert list(found[name]["coefficients"].values()) == pytest.approx(part.coefficients)
        assert found[name]["log_likelihood"] == pytest.approx(part.log_likelihood)
        assert found[name]["dispersion"] == (part.dispersion and pytest.approx(part.dispersion))
    assert [row["row"] for row in found["backtest"]] == ["119", "120", "121"]
    result = run(file, *OPTIONS, "--backtest", 3, "--plots", tmp_path / "plots.svg")
    assert "Expected count" in result.stdout and "Expected total" in result.stdout
    assert "The counts vary more than the fit allows" in result.stdout
    assert "Totals, Q-Q plot" in (tmp_path / "plots.svg").read_text()
    result = run(file, *OPTIONS, "--count-family", "poison")
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("Error: --count-family: ")


def test_the_summary_skips_slow_tests_and_says_so(fit, monkeypatch):
    monkeypatch.setattr("jaxrisk.estimation.regression.refits.is_convolved", lambda p: p.severity is not None)
    stages = []
    record = regression_record(fit, examine(fit, progress=stages.append))
    assert "likelihood_ratio_tests" in record["frequency"].keys() - record["severity"].keys()
    assert "tests of the severity are skipped" in record["notes"][-1]
    assert stages[0] == "Fitting the frequency without x"
    record = regression_record(fit, examine(fit, all_tests=True))
    assert (list(record["severity"]["likelihood_ratio_tests"]), record["notes"]) == (
        ["x", "z", "all terms"],
        [],
    )


def test_periods_without_losses_count(tmp_path):
    (file := tmp_path / "events.csv").write_text(
        "day,loss\n2001-02-03,5\n2001-04-05,6\n2001-06-07,9\n2004-01-02,3\n"
    )
    events = ("--date", "day", "--amount", "loss", "--period", "year")
    found = json.loads(run(file, *events, "--frequency", "count ~ 1", "--json", "--no-diagnostics").stdout)
    assert found["frequency"]["coefficients"] == pytest.approx({"Intercept": 0}, abs=1e-12)
