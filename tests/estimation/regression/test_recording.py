"""Tables as users keep them: mean costs, empty totals, and covariates that outlast the losses."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxrisk
from jaxrisk import InputError, regress

QUARTERS = [f"{2018 + q // 4}Q{q % 4 + 1}" for q in range(20)]
MACRO = pd.DataFrame(
    {"period": QUARTERS, "x": np.cos(range(20)), "mood": ["calm", "tense", "tense", "calm"] * 5}
)
RNG = np.random.default_rng(1)
WHEN = np.repeat(QUARTERS[2:16], 1 + RNG.poisson(3, 14))
EVENTS = pd.DataFrame({"date": WHEN, "amount": RNG.gamma(2, 50, len(WHEN))})
DATED = {"date": "date", "amount": "amount", "severity": "total ~ 1"}


def test_a_mean_cost_is_its_total_over_its_count():
    table = pd.DataFrame({"n": [3, 0, 8, 2, 0], "mean": [4.0, np.nan, 6, 9, 5]})
    fit = regress(table, severity="mean ~ 1", count="n", average=True)
    assert np.exp(fit.severity.coefficients[0]) == pytest.approx(78 / 13)
    totals = regress(table.assign(paid=[12, np.nan, 48, 18, 0]), severity="paid ~ 1", count="n")
    assert fit.parameters == pytest.approx(totals.parameters)
    with pytest.raises(InputError, match="column 'mean' is empty"):
        regress(table.assign(n=1), severity="mean ~ 1", count="n", average=True)


def test_a_dropped_term_is_warned_of():
    with pytest.warns(UserWarning, match=r"frequency: .*I\(x\^2\)"):
        regress(EVENTS, **DATED, covariates=MACRO, frequency="count ~ x + x^2")


@pytest.mark.parametrize("counts", [[0, 0, 0, 0, 5, 20], [0, 0, 1, 4, 4, 7], [9, 5, 2, 0, 0, 0]])
def test_a_linear_rate_may_end_on_its_edge(counts):
    table = pd.DataFrame({"n": counts, "x": range(6)})
    fit = regress(table, frequency="n ~ x", count_link="identity")
    found = optimize.minimize(
        lambda ends: -stats.poisson.logpmf(counts, np.linspace(*ends, 6)).sum(),
        [1, 1],
        bounds=[(0, None)] * 2,
        method="Nelder-Mead",
        tol=1e-12,
    )
    assert fit.fitted()["expected_count"].iloc[[0, -1]].tolist() == pytest.approx(found.x, abs=1e-6)
    assert fit.log_likelihood == pytest.approx(-found.fun)
    assert "The fitted rate is 0" in fit.notes[0]


def test_a_lag_that_meets_an_empty_cell_before_the_losses_leaves_out_its_row():
    options = DATED | {"frequency": "count ~ lag(x, 2)"}
    late = regress(EVENTS, **options, covariates=MACRO.assign(x=MACRO.x.where(MACRO.index > 0)))
    assert late.parameters == pytest.approx(regress(EVENTS, **options, covariates=MACRO[1:]).parameters)
    assert late.frequency.observations == 13
    with pytest.raises(InputError, match="'x' is empty"):
        regress(EVENTS, **options, covariates=MACRO.assign(x=MACRO.x.where(MACRO.index != 5)))


@pytest.mark.parametrize("first", [16, 18, 20])
def test_a_scenario_may_begin_wherever_the_covariates_reach(first, tmp_path):
    fit = regress(EVENTS, **DATED, covariates=MACRO, frequency="count ~ lag(x, 2) + lag(mood)")
    jaxrisk.save_fit(fit, tmp_path / "fit.toml")
    scenario = pd.DataFrame({"period": [[*QUARTERS, "2023Q1"][first]], "x": [0.5], "mood": ["calm"]})
    found = jaxrisk.forecast(jaxrisk.load_fit(tmp_path / "fit.toml"), scenario, derivatives=False)
    reference = fit.frequency.design.levels["lag(mood)"][0]
    row = [1, MACRO.x[first - 2], MACRO.mood[first - 1] != reference]
    assert found.scenarios["all"].horizon.expected_count == pytest.approx(
        np.exp(fit.frequency.coefficients @ row)
    )
    with pytest.raises(InputError, match="begin from 2022Q1 to 2023Q1"):
        jaxrisk.forecast(fit, scenario.assign(period="2023Q2"))


def test_later_rows_are_not_used_for_a_column_that_was_changed():
    table = jaxrisk.by_period(EVENTS, date="date", amount="amount", covariates=MACRO)
    assert regress(table, frequency="count ~ lag(x)").frequency.design.later["x"] == tuple(MACRO.x[16:])
    for changed in (table.assign(x=100 * table.x), table[:-1]):
        assert not regress(changed, frequency="count ~ lag(x)").frequency.design.later
