"""Confidence intervals for capital, against closed forms and differences."""

import itertools
import json
import math

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxrisk
from jaxrisk import Cell, Covariance, InputError, LogNormal, Poisson, Portfolio, capital
from jaxrisk.analysis.uncertainty.bootstrap import percentile_interval
from jaxrisk.analysis.uncertainty.delta import by_path, mixture_quantile
from tests.commands import app
from tests.surface import check_keys

MEAN, MU, SIGMA = (f"cells.all.{key}" for key in ("frequency.mean", "severity.mu", "severity.sigma"))
MATRIX = np.array([[1.0, 0, 0], [0, 0.04, -0.01], [0, -0.01, 0.02]])
CELL = Cell(Poisson(10.0), LogNormal(mu=0.0, sigma=2.0))
Z = stats.norm.ppf(0.975)


def uncertain(paths, matrix, cell=CELL):
    return Portfolio({"all": cell}, covariance=Covariance(paths, matrix))


MODEL = uncertain([MEAN, MU, SIGMA], MATRIX)


def run(*arguments):
    return CliRunner().invoke(app, ["capital", *map(str, arguments)], catch_exceptions=False)


def test_the_delta_method_agrees_with_differences():
    def logs(path, step):
        changed = jaxrisk.with_parameters(CELL, {path: jaxrisk.parameters(CELL)[path] + step})
        (figures,) = capital(changed).levels
        return np.log([figures.value_at_risk, figures.expected_shortfall])

    slopes = np.array([(logs(path, 1e-3) - logs(path, -1e-3)) / 2e-3 for path in (MEAN, MU, SIGMA)])
    (figures,) = capital(MODEL, confidence=0.9).levels
    for name, slope in zip(("value_at_risk", "expected_shortfall"), slopes.T, strict=True):
        found, variance = getattr(figures, f"{name}_confidence"), slope @ MATRIX @ slope
        ends = getattr(figures, name) * np.exp(stats.norm.interval(0.9, scale=np.sqrt(variance)))
        assert [found.lower, found.upper] == pytest.approx(ends, rel=1e-4)
        assert found.standard_error == pytest.approx(getattr(figures, name) * np.sqrt(variance), rel=1e-4)
        shares = [found.shares[path] for path in (MEAN, MU, SIGMA)]
        assert shares == pytest.approx(slope * (MATRIX @ slope) / variance, abs=1e-4)
    assert figures.value_at_risk_interval is None


def test_the_command_prints_it_and_says_what_is_exact(tmp_path):
    jaxrisk.save_model(uncertain([MU], [[0.04]]), file := tmp_path / "model.toml")
    record = json.loads(run(file, "--json").stdout)
    check_keys("capital with a covariance", record)
    (figures,) = record["levels"]
    assert figures["value_at_risk_confidence"]["upper"] == pytest.approx(
        figures["value_at_risk"] * math.exp(0.2 * Z), rel=1e-5
    )
    assert figures["value_at_risk_confidence"]["shares"] == {MU: 1}
    assert record["uncertainty"]["fixed"] == [MEAN, SIGMA]
    assert f"Taken as exact: {MEAN}, {SIGMA}." in run(file).stdout
    assert "uncertainty" not in json.loads(run(file, "--json", "--interval", "none").stdout)


def test_an_edited_estimate_gives_no_interval():
    model = jaxrisk.with_parameters(MODEL, {SIGMA: 2.2})
    result = capital(model)
    assert result.levels[0].value_at_risk_confidence is None
    assert result.uncertainty.method == "none" and SIGMA in result.uncertainty.notes[0]
    with pytest.raises(InputError, match="other values"):
        capital(model, interval="delta")


def test_a_value_at_risk_of_zero_has_no_delta_interval():
    result = capital(uncertain([MEAN], [[1e-8]], Cell(Poisson(1e-4), CELL.severity)))
    (figures,) = result.levels
    assert figures.value_at_risk == 0 and figures.value_at_risk_confidence is None
    assert 'interval="bootstrap"' in result.uncertainty.notes[0]
    # Expected shortfall is then the mean over 0.001, and so in proportion to the frequency.
    assert figures.expected_shortfall_confidence.standard_error == pytest.approx(figures.expected_shortfall)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (CELL, {"interval": "delta"}, "has none"),
        (CELL, {"confidence": 0.9}, "has none"),
        (MODEL, {"interval": "boot"}, "Did you mean 'bootstrap'"),
        (MODEL, {"confidence": 95}, "Did you mean 0.95"),
        (MODEL, {"replicates": 500}, "is for a bootstrap"),
        (MODEL, {"interval": "bootstrap", "replicates": 38}, "from 39"),
        (MODEL, {"interval": "bootstrap", "seed": -1}, "whole number"),
        (MODEL, {"seed": 1}, "bootstrap takes one"),
        (MODEL, {"interval": "delta", "method": "panjer"}, "method fft"),
    ],
)
def test_bad_options_are_refused(model, options, words):
    with pytest.raises(InputError, match=words):
        capital(model, **options)


def test_percentiles_correct_for_bias_and_count_failures():
    figures = np.arange(1.0, 1000)
    assert percentile_interval(figures, None, 0.95) == (25, 975)
    normal = stats.norm.ppf(np.arange(1, 10**5) / 10**5, loc=-0.3)
    assert percentile_interval(normal, 0.0, 0.95) == pytest.approx((0.3 - Z, 0.3 + Z), abs=1e-3)
    assert percentile_interval(np.where(abs(figures - 500) < 3, np.nan, figures), None, 0.95) == (20, 980)
    assert percentile_interval(np.where(figures > 900, np.nan, figures), None, 0.95) == (0, math.inf)
    assert percentile_interval(np.maximum(figures - 800, 0), 0.0, 0.95) == (0, 175)


def test_the_quantile_of_rival_models():
    centres, errors, weights = np.array([0, 3, np.inf]), np.array([1, 0.5, 0]), np.array([0.7, 0.2, 0.1])
    x = mixture_quantile(centres, errors, weights, 0.8)
    assert weights[:2] @ stats.norm.cdf(x, centres[:2], errors[:2]) == pytest.approx(0.8)
    assert mixture_quantile(centres, errors, weights, 0.95) == math.inf


def test_a_probability_takes_its_change_from_the_rest_of_its_row():
    row, amounts = np.array([0.5, 0.3, 0.2]), np.array([1.0, 10, 100])
    law = jaxrisk.Discrete(amounts, row)
    gradient = jaxrisk.Discrete.unchecked(values=row, probabilities=amounts - row @ amounts)
    assert by_path(law, gradient, ["probabilities.2"]) == pytest.approx([100 - (0.5 + 3) / 0.8])


@pytest.mark.slow
def test_a_bootstrap_draws_what_it_cannot_refit_and_refits_the_rest():
    model = uncertain([MEAN, MU, SIGMA], np.diag([0, 0.04, 0]))
    result = capital(model, interval="bootstrap", replicates=399, seed=1)
    found, figure = result.levels[0].value_at_risk_confidence, result.levels[0].value_at_risk
    # The 2.5% quantile of 399 standard normal draws has a standard error of 0.134.
    assert np.log([found.lower / figure, found.upper / figure]) / 0.2 == pytest.approx([-Z, Z], abs=0.4)
    assert (result.uncertainty.drawn, result.uncertainty.refitted, result.uncertainty.failed) == (
        (MU,),
        (),
        0,
    )

    table = {"loss": np.random.default_rng(0).lognormal(0, 2, 600), "year": np.arange(600) % 10 + 2000}
    model = jaxrisk.fit(pd.DataFrame(table), amount="loss", date="year", family="lognormal").model
    linear, result = capital(model).levels[0], capital(model, interval="bootstrap", replicates=399)
    ours, theirs = result.levels[0].value_at_risk_confidence, linear.value_at_risk_confidence
    gaps = np.log([ours.lower / theirs.lower, ours.upper / theirs.upper])
    assert np.abs(gaps).max() < 0.6 * theirs.standard_error / linear.value_at_risk
    assert (result.uncertainty.refitted, result.uncertainty.drawn) == ((MEAN, MU, SIGMA), ())


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "upper"), [(0.5, "finite"), (0.9, "infinite"), (1.1, None)])
def test_a_tail_that_may_have_no_mean(shape, upper):
    cell = Cell(Poisson(10.0), jaxrisk.GeneralizedPareto(shape=shape, scale=1.0))
    result = capital(uncertain(["cells.all.severity.shape"], [[0.01]], cell))
    found = result.levels[0].expected_shortfall_confidence
    assert (found and ("finite" if found.upper < math.inf else "infinite")) == upper
    assert bool(result.uncertainty.notes) == (upper != "finite") or "wide" in result.uncertainty.notes[0]
    assert result.levels[0].value_at_risk_confidence.upper < math.inf


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Rely on the mixture")
def test_an_average_has_the_variance_between_its_models():
    random = np.random.default_rng(0)
    ours, theirs = random.lognormal(0, 1, 20), random.lognormal(1.5, 1, 2)
    result = jaxrisk.average(ours, theirs, frequency=10.0)
    fits, weights, sizes = [], [], []
    for rows in itertools.chain(*(itertools.combinations(range(2), size) for size in range(3))):
        logs = np.log([*ours, *theirs[list(rows)]])
        fits.append([logs.mean(), logs.std()])
        sizes.append(len(logs))
        weights += [subset.probability for subset in result.subsets if subset.rows == rows]
    within = np.array([[sigma**2 / n, sigma**2 / (2 * n)] for (_, sigma), n in zip(fits, sizes, strict=True)])
    expected = np.diag(weights @ within) + np.cov(np.transpose(fits), aweights=weights, ddof=0)
    np.testing.assert_allclose(result.model.covariance.matrix, expected, rtol=1e-6)
    assert capital(result.model).uncertainty.fixed == (MEAN,)

    cause = result.mixture.causes["model"]
    alone = [capital(result.mixture, given={"model": state}).levels[0] for state in cause.states]
    centres = np.log([figures.value_at_risk for figures in alone])
    errors = np.array([one.value_at_risk_confidence.standard_error / one.value_at_risk for one in alone])
    found = capital(result.mixture).levels[0].value_at_risk_confidence
    chances = stats.norm.cdf(np.log([[found.lower], [found.upper]]), centres, errors) @ cause.probabilities
    assert chances == pytest.approx([0.025, 0.975], abs=1e-4)
    between = np.cov(centres, aweights=cause.probabilities, ddof=0)
    share = between / (between + cause.probabilities @ errors**2)
    assert found.shares["causes.model"] == pytest.approx(share, rel=1e-3)


def test_a_traced_call_gives_no_interval():
    assert jax.eval_shape(lambda: capital(MODEL)).uncertainty is None
    with pytest.raises(InputError, match="under jit"):
        jax.eval_shape(lambda: capital(MODEL, interval="delta"))
