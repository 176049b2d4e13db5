"""The covariance of a fitted model against SciPy's likelihood, and its refits against that covariance."""

import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk.estimation.severity.bootstrap import refit_cell, refit_paths
from jaxrisk.estimation.severity.families import FITTABLE
from jaxrisk.estimation.severity.frequency import fit_frequencies, fit_frequency

AMOUNTS = np.random.default_rng(1).lognormal(1, 1.2, 2400)
YEARS = {"year": np.resize(np.arange(2001, 2009), len(AMOUNTS))}
OPTIONS = {"date": "year", "family": "lognormal"}


def test_without_a_threshold_it_is_the_textbook_one(fit):
    model = fit(AMOUNTS, YEARS, count_family="negative_binomial", **OPTIONS).model
    n, variance = len(AMOUNTS), np.log(AMOUNTS).var()
    assert list(model.covariance.paths) == list(jaxrisk.parameters(model))
    expected = np.diag([n / 64, variance / n, variance / (2 * n)])
    np.testing.assert_allclose(model.covariance.matrix, expected, rtol=1e-5, atol=1e-10)
    assert "dispersion as exactly 0" in model.covariance._estimation.caveats[0].text


def test_from_the_ground_up_it_inverts_the_information_of_the_whole_process(fit):
    covariance = fit(AMOUNTS, YEARS, threshold=2, ground_up=True, **OPTIONS).model.covariance
    seen = AMOUNTS[AMOUNTS >= 2]

    def cost(p):
        law = stats.lognorm(p[2], scale=np.exp(p[1]))
        return 8 * p[0] * law.sf(2) - np.sum(np.log(p[0]) + law.logpdf(seen))

    at, steps = covariance.estimates, 1e-3 * np.diag(covariance.standard_errors)
    second = [
        [cost(at + a + b) - cost(at + a - b) - cost(at - a + b) + cost(at - a - b) for b in steps]
        for a in steps
    ]
    information = np.array(second) / (4 * np.outer(np.diag(steps), np.diag(steps)))
    np.testing.assert_allclose(covariance.matrix, np.linalg.inv(information), rtol=1e-3)


@pytest.mark.slow
def test_thresholds_that_differ_give_the_spread_of_repeated_fits(fit):
    random, means, errors = np.random.default_rng(0), [], []
    for _ in range(300):
        amounts = 1 + random.pareto(1.0, random.poisson(600))
        columns = {"from": random.choice([1, 8], len(amounts)), "year": 2020}
        covariance = fit(amounts, columns, threshold="from", date="year", family="pareto").model.covariance
        means.append(covariance.estimates[0])
        errors.append(covariance.standard_errors[0])
    assert not covariance._estimation.cells
    assert np.std(means) == pytest.approx(np.mean(errors), rel=3 / np.sqrt(600))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"threshold": 1, "ground_up": True, "limit": 20}, {"threshold": 0.5, "splice": 8}]
)
def test_refits_have_the_covariance_of_the_fit(fit, options):
    model, count = fit(AMOUNTS, YEARS, **OPTIONS, **options).model, 300
    covariance, cell = model.covariance, model.cells["all"]
    sample = covariance._estimation.cells["all"]
    values, converged = refit_cell(cell, sample, count, np.random.default_rng(0), lambda _: None)
    values = values[:, [refit_paths("all", cell).index(path) for path in covariance.paths]]
    scores = (values - covariance.estimates) / covariance.standard_errors
    assert converged.all()
    np.testing.assert_allclose(np.median(scores, axis=0), 0, atol=4 * 1.25 / np.sqrt(count))
    np.testing.assert_allclose(np.cov(scores.T), covariance.correlations, atol=4 * np.sqrt(2 / count))


@pytest.mark.slow
def test_batched_negative_binomials_are_the_single_fits():
    exposures = np.array([1, 1, 1, 1, 0.5])
    counts = np.array([[3, 20, 9, 1, 6], [8, 8, 8, 8, 4], [0, 0, 0, 0, 0]])
    values, converged = fit_frequencies(counts, exposures)
    single = fit_frequency("negative_binomial", counts[0], exposures).parameters
    np.testing.assert_allclose(values, [list(single.values()), [8, 0], [0, 0]], rtol=1e-8)
    assert converged.all()


@pytest.mark.parametrize("family", FITTABLE.values(), ids=FITTABLE)
def test_encoding_undoes_decoding(family):
    position = np.array([0.3, -0.4, 0.7, -0.2])[: len(family.parameters)]
    np.testing.assert_allclose(family.encode(family.decode(position, 7.0), 7.0), position)
