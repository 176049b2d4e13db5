"""Regressions on single losses, against likelihoods written out with SciPy. The data are synthetic."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxrisk
from jaxrisk import InputError, NumericalError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

THRESHOLD = 60.0
# By family: SciPy's law from the linked value and the other parameters, and the true values of both.
LAWS = {
    "lognormal": (lambda m, d: stats.lognorm(d**0.5, scale=m * np.exp(-d / 2)), 200, [1.2]),
    "gamma": (lambda m, d: stats.gamma(1 / d, scale=m * d), 200, [0.5]),
    "inverse_gaussian": (lambda m, d: stats.invgauss(m * d, scale=1 / d), 200, [0.004]),
    "generalized_pareto": (lambda s, k: stats.genpareto(k, THRESHOLD, s), 100, [0.3]),
    "pareto": (lambda s: stats.pareto(1 / s, scale=THRESHOLD), 0.3, []),
    "weibull": (lambda s, k: stats.weibull_min(k, scale=s), 200, [1.1]),
    "loglogistic": (lambda s, k: stats.fisk(k, scale=s), 150, [2.5]),
    "burr": (lambda s, k, j: stats.burr12(k, j, scale=s), 200, [2.5, 1.2]),
    "exponential": (lambda m: stats.expon(scale=m), 200, []),
    "normal": (lambda m, d: stats.norm(m, m * d**0.5), 200, [0.16]),
}
MACRO = pd.DataFrame({"period": [f"{2010 + q // 4}Q{q % 4 + 1}" for q in range(40)], "x": np.sin(range(40))})
AHEAD = pd.DataFrame({"period": ["2020Q1", "2020Q2"], "x": [0.2, 0.9]})
DATED = {"date": "when", "amount": "loss", "covariates": MACRO, "frequency": "count ~ x"}


def law_at(family, parameters, x):
    return LAWS[family][0](np.exp(parameters[0] + parameters[1] * x), *parameters[2:])


@functools.cache
def events(family):
    rng = np.random.default_rng(3)
    rows = MACRO.loc[MACRO.index.repeat(rng.poisson(np.exp(2.8 + 0.3 * MACRO.x)))]
    law = law_at(family, [np.log(LAWS[family][1]), 0.3, *LAWS[family][2]], rows.x.to_numpy())
    loss = law.isf(rng.uniform(size=len(rows)) * law.sf(THRESHOLD))
    limit = np.where(rng.uniform(size=len(rows)) < 0.5, np.quantile(loss, 0.8), np.nan)
    columns = {"when": rows.period, "x": rows.x, "loss": np.fmin(loss, limit), "limit": limit}
    return pd.DataFrame(columns).reset_index(drop=True)


@functools.cache
def dated_fit(family):
    return jaxrisk.regress(
        events(family), **DATED, severity="loss ~ x", family=family, threshold=THRESHOLD, limit="limit"
    )


def log_likelihood(family, table, parameters, threshold=THRESHOLD):
    law = law_at(family, parameters, table.x.to_numpy())
    terms = np.where(table.loss >= table.limit, law.logsf(table.loss), law.logpdf(table.loss))
    return np.sum(terms - law.logsf(threshold))


def recorded_mean(law):
    return THRESHOLD + integrate.quad(law.sf, THRESHOLD, np.inf, epsrel=1e-11)[0] / law.sf(THRESHOLD)


@pytest.mark.parametrize("family", LAWS)
def test_each_family_has_the_maximum_that_scipy_finds(family):
    table, part = events(family), dated_fit(family).severity
    truth = np.array([np.log(LAWS[family][1]), 0.3, *LAWS[family][2]])
    found = optimize.minimize(
        lambda z: np.nan_to_num(-log_likelihood(family, table, z * truth), nan=np.inf),
        np.ones(len(truth)),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-10, "maxfev": 3000},
    )
    assert part.parameters == pytest.approx(found.x * truth, rel=1e-5)
    assert part.log_likelihood == pytest.approx(-found.fun, abs=1e-7)
    steps = np.diag(1e-2 * np.sqrt(np.diag(part.covariance)))

    def second(a, b):
        corners = [(i * j, part.parameters + i * a + j * b) for i in (1, -1) for j in (1, -1)]
        return sum(sign * log_likelihood(family, table, at) for sign, at in corners) / (4 * a.sum() * b.sum())

    hessian = np.array([[second(a, b) for a in steps] for b in steps])
    assert np.diag(part.covariance) == pytest.approx(np.diag(np.linalg.inv(-hessian)), rel=2e-2)
    assert not [note for note in dated_fit(family).notes if "In the severity" in note]


@pytest.mark.slow
@pytest.mark.parametrize("family", LAWS)
def test_without_terms_it_is_the_fit_of_fit(family):
    options = {"family": family, "threshold": THRESHOLD, "limit": "limit"}
    plain = jaxrisk.fit(events(family), amount="loss", date="when", **options).cells["all"].severity
    part = jaxrisk.regress(events(family), severity="loss ~ 1", **options).severity
    assert part.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)


@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=() if "pareto" in name else pytest.mark.slow) for name in LAWS]
)
def test_a_saved_fit_forecasts_and_embeds_the_recorded_losses(family, tmp_path):
    jaxrisk.save_fit(dated_fit(family), tmp_path / "fit.toml")
    fit = jaxrisk.load_fit(tmp_path / "fit.toml")
    result = jaxrisk.forecast(fit, AHEAD[:1], 0.99)
    found = result.scenarios["all"].horizon
    assert fit.threshold == result.threshold == THRESHOLD

    def expected_loss(parameters):
        count = np.exp(parameters[0] + 0.2 * parameters[1])
        return count * recorded_mean(law_at(family, parameters[2:], 0.2))

    assert found.expected_loss == pytest.approx(expected_loss(fit.parameters), rel=1e-8)
    slopes = optimize.approx_fprime(fit.parameters, expected_loss, 1e-6 * abs(fit.parameters))
    assert [*found.derivatives["expected_loss"].parameters.values()] == pytest.approx(slopes, rel=1e-3)

    rng, law = np.random.default_rng(0), law_at(family, fit.severity.parameters, 0.2)
    counts = rng.poisson(found.expected_count, 20_000)
    losses = np.interp(rng.uniform(size=counts.sum()), *_quantile_table(law))
    share = np.mean(np.bincount(np.repeat(np.arange(len(counts)), counts), losses) > found.value_at_risk)
    assert share == pytest.approx(0.01, abs=4 * (0.01 / len(counts)) ** 0.5)

    with pytest.warns(UserWarning, match="cover only losses of 60 or more"):
        held = jaxrisk.embed(fit, hold={"x": 0.2})
    cause = jaxrisk.Cause(["only", "never"], [1, 0], values=[0.2, 0.5])
    for model in (held, jaxrisk.embed(fit, {"economy": cause}, tie={"x": "economy"})):
        figure = jaxrisk.capital(model, 0.99, confidence=0.95).levels[0]
        assert figure.value_at_risk == pytest.approx(found.value_at_risk, rel=1e-5)
        errors = (one.value_at_risk_confidence.standard_error for one in (figure, found))
        assert next(errors) == pytest.approx(next(errors), rel=1e-4)


def _quantile_table(law):
    levels = 1 - np.geomspace(1, 1e-7, 3000)
    return levels, law.isf((1 - levels) * law.sf(THRESHOLD))


def test_dated_events_and_a_loss_on_each_row_agree_and_the_counts_are_of_recorded_losses():
    table, options = events("lognormal"), {"family": "lognormal", "threshold": 100}
    rows = jaxrisk.regress(table, severity="loss ~ x", **options)
    dated = jaxrisk.regress(table, **DATED, severity="total ~ x", **options)
    assert dated.severity.parameters == pytest.approx(rows.severity.parameters, rel=1e-8)
    kept = table[table.loss >= 100].groupby("when").loss
    assert dated.fitted()["count"].tolist() == kept.size().tolist()
    assert dated.fitted()["total"].tolist() == pytest.approx(kept.sum().tolist())
    assert f"below the threshold: {(table.loss < 100).sum()} of {len(table)} losses" in " ".join(dated.notes)


def test_the_diagnostics_of_dated_events_are_by_period():
    fit = dated_fit("generalized_pareto")
    table = events("generalized_pareto")
    assert fit.residuals().index.tolist() == MACRO.period.tolist()
    assert fit.residuals().std().tolist() == pytest.approx([1, 1], abs=0.3)
    options = {"family": "generalized_pareto", "threshold": THRESHOLD, "limit": "limit"}
    smaller = jaxrisk.regress(table, severity="loss ~ 1", **options)
    gain = fit.severity.log_likelihood - smaller.log_likelihood
    assert fit.likelihood_ratio_tests()["severity"]["x"].statistic == pytest.approx(2 * gain)
    earlier = jaxrisk.regress(table, **DATED, severity="loss ~ x", end="2018Q4", **options)
    rows = np.c_[np.ones(4), MACRO.x[-4:]]
    expected = earlier.frequency.mean(rows) * earlier.severity.mean(rows)
    assert fit.backtest(4)["expected_total"].tolist() == pytest.approx(expected.tolist())
    assert fit.backtest(4)["total_level"].between(0.001, 0.999).all()


def test_thresholds_that_differ_are_each_used_and_the_forecast_takes_the_latest():
    table = events("generalized_pareto").assign(floor=lambda t: np.where(t.when < "2015", THRESHOLD, 90))
    fit = jaxrisk.regress(
        table, **DATED, severity="loss ~ x", family="generalized_pareto", threshold="floor", limit="limit"
    )
    kept = table[table.loss >= table.floor]
    right = log_likelihood("generalized_pareto", kept, fit.severity.parameters, kept.floor)
    assert fit.severity.log_likelihood == pytest.approx(right)
    with pytest.warns(UserWarning, match="thresholds run from 60 to 90"):
        found = jaxrisk.forecast(fit, AHEAD[:1]).scenarios["all"].horizon
    law = law_at("generalized_pareto", fit.severity.parameters, 0.2)
    assert found.expected_loss / found.expected_count == pytest.approx(law.expect(lb=90, conditional=True))


def test_an_infinite_mean_is_said_and_leaves_the_value_at_risk_its_interval():
    table = events("pareto").assign(loss=lambda t: (t.loss / THRESHOLD) ** 5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jaxrisk.regress(table, **DATED, severity="loss ~ 1", family="pareto", threshold=1)
        found = jaxrisk.forecast(fit, AHEAD).scenarios["all"].horizon
    texts = " ".join(str(warning.message) for warning in caught)
    assert "has an infinite mean" in texts and "do not exist" not in texts
    assert found.expected_loss == found.expected_shortfall == np.inf
    assert found.value_at_risk_confidence.lower < found.value_at_risk < found.value_at_risk_confidence.upper
    assert found.derivatives["expected_count"].parameters["severity.Intercept"] == 0


def test_a_mean_that_may_be_infinite_has_an_interval_without_end():
    table = events("pareto")[::8].assign(loss=lambda t: t.loss / THRESHOLD)
    table["loss"] **= 0.95 / np.log(table.loss).mean()
    fit = jaxrisk.regress(table, **DATED, severity="loss ~ 1", family="pareto", threshold=1)
    found = jaxrisk.forecast(fit, AHEAD).scenarios["all"].horizon
    assert found.expected_loss < found.expected_loss_confidence.upper == np.inf
    assert found.value_at_risk_confidence.upper < np.inf


@pytest.mark.parametrize("options", [{"severity": "loss ~ x"}, DATED | {"severity": "total ~ x"}])
def test_losses_that_begin_abruptly_get_the_warning_of_fit(options):
    with pytest.warns(UserWarning, match="begin abruptly at 60.* give that `threshold`"):
        jaxrisk.regress(events("pareto"), **options)


def test_a_tail_that_is_too_light_is_warned_of_by_the_amounts_of_the_records():
    table = events("exponential").copy()
    table.loc[5, "loss"] = 7654.0
    with pytest.warns(UserWarning, match="too light.* a loss of 7,654 or more"):
        jaxrisk.regress(table, severity="loss ~ x", family="exponential", threshold=THRESHOLD)


def test_a_family_that_runs_off_to_its_limit_offers_the_limit():
    logs = stats.gamma(0.7).ppf((np.arange(200) + 0.5) / 200)
    with pytest.raises(NumericalError, match=r"lognormal has no finite estimate.*pareto"):
        jaxrisk.regress(pd.DataFrame({"y": np.exp(logs)}), severity="y ~ 1", family="lognormal", threshold=1)


TOTALS = pd.DataFrame({"n": [1, 2, 3, 1], "paid": [5.0, 9, 20, 7]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": "n", "threshold": 2}, "threshold: applies to each loss"),
        ({"frequency": "~ 1", "limit": 50}, "limit: applies to each loss"),
        ({"count": "n", "family": "weibull"}, "family: a sum of weibull losses has no known law"),
        ({"threshold": 2, "likelihood": "offset"}, "likelihood: must be exact"),
        ({"threshold": 50}, "threshold: is above all 4 losses"),
        ({"threshold": 6, "limit": 6}, "limit that is not above its threshold"),
        ({"threshold": "nothing"}, "threshold: .*nothing"),
        ({"average": True}, "average: needs a severity, and the counts"),
        ({"amount": "paid"}, "needs both `date` and `amount`"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        jaxrisk.regress(TOTALS, severity="paid ~ 1", **options)
