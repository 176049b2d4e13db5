"""The two quick ways to a Poisson regression under the log link."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxrisk
from jaxrisk.estimation.regression.poisson import reweighted_fit
from jaxrisk.numerics.optimize import Status


def table(rows=600, levels=4, intercept=1.0):
    random = np.random.default_rng(1)
    x, z, group = random.normal(size=rows), random.normal(size=rows), np.arange(rows) % levels
    exposure = random.uniform(0.5, 2, rows)
    count = random.poisson(exposure * np.exp(intercept + 0.4 * x + np.sin(group)))
    return pd.DataFrame({"n": count, "x": x, "z": z, "group": group, "exposure": exposure})


def glm(data, weights=None):
    family, rows = sm.families.Poisson(), data.frequency.rows
    return sm.GLM(data.count, rows, family, exposure=data.exposure, freq_weights=weights)


def is_quick(fit):
    none = np.zeros(fit.data.size, bool)
    return reweighted_fit(fit.data, none, none) is not None


@pytest.mark.parametrize(
    ("formula", "levels"),
    [("n ~ 1", 4), ("n ~ 0 + x", 4), ("n ~ x * factor(group) + z", 4), ("n ~ x + factor(group)", 70)],
)
def test_a_fit_is_that_of_statsmodels(formula, levels):
    fit = jaxrisk.regress(table(levels=levels), frequency=formula, exposure="exposure")
    plain, robust = (glm(fit.data).fit(tol=1e-13, method="newton", cov_type=k) for k in ("nonrobust", "HC0"))
    assert is_quick(fit)
    assert fit.parameters == pytest.approx(plain.params, abs=1e-10)
    assert fit.log_likelihood == pytest.approx(plain.llf, rel=1e-12)
    assert fit.covariance == pytest.approx(plain.cov_params(), abs=1e-11)
    assert fit.frequency.robust_covariance == pytest.approx(robust.cov_params(), abs=1e-11)


def test_huge_counts_keep_the_digits_of_the_likelihood():
    import mpmath

    fit = jaxrisk.regress(table(20, intercept=22), frequency="n ~ x + factor(group)", exposure="exposure")
    means = fit.data.exposure * np.exp(fit.data.frequency.rows @ fit.parameters)
    with mpmath.workdps(40):
        terms = zip(map(int, fit.data.count), map(mpmath.mpf, means), strict=True)
        exact = float(sum(n * mpmath.log(m) - m - mpmath.loggamma(n + 1) for n, m in terms))
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-7)


@pytest.mark.slow
def test_an_ill_conditioned_design_goes_to_the_general_search():
    near, far = (jaxrisk.regress(table(), frequency=f"n ~ I(x + {shift})") for shift in (0, 10**6))
    assert not is_quick(far)
    assert far.parameters[1] == pytest.approx(near.parameters[1], rel=1e-8)
    assert far.covariance[1, 1] == pytest.approx(near.covariance[1, 1], rel=1e-7)


def test_refits_are_those_of_statsmodels_or_nan():
    frame = table(60)
    fit = jaxrisk.regress(frame, frequency="n ~ x + factor(group)", exposure="exposure")
    weights = np.random.default_rng(0).multinomial(60, np.full(60, 1 / 60), 6).astype(float)
    starts = fit.parameters + np.array([0, -20, 20, 0, 0, 0])[:, None]
    weights[3] = frame.group != 2  # A level is missing.
    weights[4] = (frame.group != 0) | (frame.n == 0)  # A level has no loss.
    weights[5, 0] = -1
    assert weights[4, frame.group == 0].any()
    found = jax.vmap(lambda w, start: fit.data.replace(weights=w).maximize(start))(weights, starts)
    for at in range(3):
        expected = glm(fit.data, weights[at]).fit(tol=1e-13)
        assert np.asarray(found.position[at]) == pytest.approx(expected.params, abs=1e-10)
        assert float(found.value[at]) == pytest.approx(expected.llf, rel=1e-12)
    assert np.isnan(found.position[3:]).all()
    assert list(found.status[3:]) == [Status.NOT_A_MINIMUM, Status.NOT_A_MINIMUM, Status.NOT_FINITE]


def test_a_refit_has_the_derivatives_of_differences_beside_a_group_without_losses():
    frame = table(60)
    frame.loc[frame.group == 3, "n"] = 0
    with pytest.warns(jaxrisk.AccuracyWarning, match="no loss"):
        fit = jaxrisk.regress(frame, frequency="n ~ x + factor(group)", exposure="exposure")

    def slope(weights):
        return fit.data.replace(weights=weights).maximize(fit.parameters).position[1]

    both, along = jax.jit(jax.value_and_grad(slope)), np.cos(np.arange(60))
    (low, _), (middle, gradient), (high, _) = (both(1 + step * along) for step in (-1e-5, 0, 1e-5))
    assert float(middle) == pytest.approx(fit.parameters[1], abs=1e-12)
    assert np.asarray(gradient) @ along == pytest.approx(float(high - low) / 2e-5, rel=1e-6)


def test_a_refit_fails_on_a_loss_without_exposure():
    frame = table(60)
    fit = jaxrisk.regress(frame, frequency="n ~ x + factor(group)", exposure="exposure")
    exposures = np.where(np.arange(60) == frame.n.argmax(), 0, frame.exposure)
    assert fit.data.replace(exposure=exposures).maximize(fit.parameters).status == Status.NOT_FINITE
