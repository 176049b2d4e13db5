import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxrisk
from jaxrisk.estimation.severity.families import FAMILIES, FITTABLE
from jaxrisk.estimation.severity.likelihood import log_likelihoods

slow = pytest.mark.slow
HEAVY = [11, 12, 13, 15, 20, 1000]

# SciPy's law from the estimates and the threshold, and the estimates that samples are drawn with.
LAWS = {
    "lognormal": (lambda p, t: stats.lognorm(p[1], scale=np.exp(p[0])), (1.0, 1.2)),
    "loglogistic": (lambda p, t: stats.fisk(p[0], scale=p[1]), (1.8, 3.0)),
    "generalized_pareto": (lambda p, t: stats.genpareto(p[0], t, p[1]), (0.4, 2.0)),
    "pareto": (lambda p, t: stats.pareto(p[0], scale=t), (1.3,)),
    "weibull": (lambda p, t: stats.weibull_min(p[0], scale=p[1]), (0.9, 4.0)),
    "burr": (lambda p, t: stats.burr12(p[0], p[1], scale=p[2]), (3.0, 0.6, 3.0)),
    "gamma": (lambda p, t: stats.gamma(p[0], scale=p[1]), (2.0, 2.0)),
    "inverse_gaussian": (lambda p, t: stats.invgauss(p[0] / p[1], scale=p[1]), (4.0, 6.0)),
    "exponential": (lambda p, t: stats.expon(scale=p[0]), (3.0,)),
    "normal": (lambda p, t: stats.norm(*p), (4.0, 2.0)),
}


def drawn(family, size=600):
    law, truth = LAWS[family]
    return law(truth, 1.0).rvs(size, random_state=7)


def estimates(severity):
    return np.array([severity.parameters[name] for name in severity.standard_errors])


def test_every_continuous_severity_can_be_fitted():
    from jaxrisk.distributions import base, continuous

    plain = {name for name, law in base.FAMILIES.items() if issubclass(law, continuous.Continuous)}
    ours = {name for name in plain if base.FAMILIES[name].__module__.startswith("jaxrisk.")}
    # These are stated by experts or by an event table. Likelihood does not suit the end of a bounded law.
    stated = {"uniform", "beta", "pert", "histogram", "gamma_mixture"}
    assert ours - stated == set(FITTABLE) == {*FAMILIES, "g_and_h"} and set(FAMILIES) == set(LAWS)


@pytest.mark.parametrize(
    ("family", "threshold", "losses", "parameters", "log_likelihood"),
    [
        ("lognormal", 1, 2167, (-4.62377, 2.18436), -3342.620344),
        # A search can stall on the plateau at scale 0, which is 16 lower.
        ("loglogistic", 1, 2167, (1.56107, 0.662322), -3336.903014),
        ("generalized_pareto", 10, 109, (0.496986, 6.97547), -374.892992),
    ],
)
def test_danish_losses_as_scipy_fits_them(fit, danish, family, threshold, losses, parameters, log_likelihood):
    cell = fit(danish, threshold=threshold, family=family).cells["all"]
    assert (cell.losses, cell.below_threshold) == (losses, 2167 - losses)
    assert estimates(cell.severity) == pytest.approx(parameters, rel=1e-4)
    assert cell.severity.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)


@pytest.mark.parametrize("family", LAWS)
def test_thresholds_and_limits_against_scipy(fit, family):
    amounts = drawn(family).clip(0.01)
    thresholds, limits = np.resize([1.0, 1.5], 600), np.resize([7.0, np.nan, 9.0], 600)
    options = {"threshold": "from", "limit": "to", "family": family}
    cell = fit(amounts, {"from": thresholds, "to": limits}, **options).cells["all"]
    x, t, c = (column[amounts >= thresholds] for column in (amounts, thresholds, limits))
    censored = x >= c

    def cost(p):
        law = LAWS[family][0](p, 1.0)
        return law.logsf(t).sum() - law.logpdf(x[~censored]).sum() - law.logsf(c[censored]).sum()

    found = estimates(cell.severity)
    assert cell.censored == censored.sum() > 0
    assert cell.severity.log_likelihood == pytest.approx(-cost(found), abs=1e-7)
    steps = np.diag(1e-4 * found)
    slope = np.array([cost(found + a) - cost(found - a) for a in steps]) / (2e-4 * found)
    second = [
        [sum(i * j * cost(found + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    covariance = np.linalg.inv(second / np.outer(2e-4 * found, 2e-4 * found))
    assert covariance @ slope / found == pytest.approx(0, abs=1e-5)
    assert cell.severity.covariance == pytest.approx(covariance, rel=2e-3)

    scaled = (
        fit(amounts * 1e6, {"from": thresholds * 1e6, "to": limits * 1e6}, **options).cells["all"].severity
    )
    expected = [
        value + np.log(1e6) if name == "mu" else value * 1e6 ** (name in ("scale", "mean", "sd", "location"))
        for name, value in cell.severity.parameters.items()
    ]
    if family == "inverse_gaussian":
        expected[1] *= 1e6
    assert list(scaled.parameters.values()) == pytest.approx(expected, rel=1e-9)
    assert scaled.anderson_darling == pytest.approx(cell.severity.anderson_darling, rel=1e-7)


def test_each_loss_has_its_share_of_the_likelihood():
    x, law = np.array([1.0, 2.0, 9.0]), stats.lognorm(1.0)
    severity, censored = jaxrisk.LogNormal(0.0, 1.0), x >= 5
    found = jax.jit(log_likelihoods)(severity, x.clip(max=5), np.array([0, 1.0, 1]), censored)
    assert found == pytest.approx([law.logpdf(1), law.logpdf(2) - law.logsf(1), law.logsf(5) - law.logsf(1)])
    scales = np.array([0.5, 2.0, 3.0])
    laws = stats.lognorm(1.0, scale=scales)
    expected = np.where(censored, laws.logsf(x), laws.logpdf(x)) - laws.logsf(0.7)
    assert jax.jit(log_likelihoods)(severity, x, 0.7, censored, scales) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("family", "amounts", "threshold", "limit"),
    [
        ("lognormal", HEAVY, 10, r"a Pareto with shape 0\.960957\. Use `family=.pareto"),
        ("weibull", HEAVY, 10, r"a Pareto with shape 0\.960957"),
        ("loglogistic", HEAVY, 10, r"a Pareto with shape 0\.960957"),
        ("burr", HEAVY, None, "a Pareto .* that starts at the smallest loss"),
        ("burr", stats.beta(2, 2).ppf(np.linspace(0.01, 0.99, 50)), None, "a Weibull"),
        ("gamma", HEAVY, 10, "a gamma with shape 0"),
        ("inverse_gaussian", HEAVY, 10, "an inverse Gaussian with mean 0"),
        ("normal", HEAVY, 10, r"an exponential with mean 168\.5\. Use `family=.exponential"),
        ("generalized_pareto", [11, 14, 15, 16, 17], 10, "a uniform law that ends at 17"),
    ],
)
def test_no_finite_estimate_names_the_limit(fit, family, amounts, threshold, limit):
    with pytest.raises(jaxrisk.NumericalError, match=f"no finite estimate.*{limit}"):
        fit(amounts, threshold=threshold, family=family)


def test_a_ranking_passes_over_a_family_without_an_estimate(fit):
    result = fit(HEAVY, threshold=10, family=["lognormal", "exponential", "pareto"])
    cell = result.cells["all"]
    assert [found.family for found in cell.ranking] == ["pareto", "exponential"]
    assert list(cell.rejected) == ["lognormal"]
    assert cell.severity.parameters == pytest.approx({"shape": 0.960957, "scale": 10}, rel=1e-6)
    assert cell.severity.bic - cell.severity.aic == pytest.approx(np.log(6) - 2)
    assert "only 6 losses" in result.warnings[0]
    assert "infinite mean" in result.warnings[1]


def test_an_estimate_near_its_limit_is_doubted(fit, danish):
    assert (
        "hardly better than its limit, a Pareto" in fit(danish, threshold=10, family="lognormal").warnings[0]
    )


def test_a_forgotten_threshold_is_noticed(fit, danish):
    first, second, third = fit(danish, family="lognormal").warnings
    assert "begin abruptly at 1." in first
    assert "fits poorly" in second
    assert "too light" in third
    assert not fit(drawn("lognormal"), family="lognormal").warnings


@pytest.mark.parametrize("amounts", [[1e-8, 1e-4, 1, 100], [1000.1, 1000.2, 1000.4, 1000.9]])
def test_wide_and_narrow_samples(fit, amounts):
    cell = fit(amounts, family=["gamma", "lognormal"]).cells["all"]
    found = {severity.family: estimates(severity) for severity in cell.ranking}
    assert found["gamma"].prod() == pytest.approx(np.mean(amounts), rel=1e-8)
    assert found["lognormal"] == pytest.approx([np.log(amounts).mean(), np.log(amounts).std()], rel=1e-8)


def test_statistics_respect_the_threshold(fit):
    amounts = drawn("lognormal")
    severity = fit(amounts, threshold=2, family="lognormal").cells["all"].severity
    law = LAWS["lognormal"][0](estimates(severity), 2)
    u = np.sort(1 - law.sf(amounts[amounts >= 2]) / law.sf(2))
    weighted = -len(u) - np.mean((2 * np.arange(len(u)) + 1) * (np.log(u) + np.log1p(-u[::-1])))
    assert severity.kolmogorov_smirnov == pytest.approx(stats.kstest(u, "uniform").statistic, rel=1e-9)
    assert severity.anderson_darling == pytest.approx(weighted, rel=1e-8)


def test_statistics_stop_at_the_limit(fit):
    amounts = np.array([0.3, 0.9, 1.4, 2.2, 5, 8])
    severity = fit(amounts, limit=3, family="exponential").cells["all"].severity
    law = stats.expon(scale=(4.8 + 2 * 3) / 4)
    u = law.cdf(amounts[:4])
    area = integrate.quad(lambda v: (np.sum(u <= v) / 6 - v) ** 2 / (v * (1 - v)), 0, law.cdf(3), points=u)[0]
    assert severity.anderson_darling == pytest.approx(6 * area, rel=1e-8)


def test_a_splice(fit, danish):
    severity = fit(danish, threshold=1, splice=10, family="lognormal").cells["all"].severity
    body = danish[danish < 10]

    def cost(p):
        law = LAWS["lognormal"][0](p, 1)
        return len(body) * np.log(law.cdf(10) - law.cdf(1)) - law.logpdf(body).sum()

    best = optimize.minimize(cost, [0, 1], method="Nelder-Mead", options={"xatol": 1e-7}).x
    assert estimates(severity) == pytest.approx([*best, 0.496986, 6.97547, 109 / 2167], rel=1e-4)
    # A truncated law leaves out its lower end, where some of the losses lie.
    total = float(severity.distribution.log_density(danish * (1 + 1e-13)).sum())
    assert severity.log_likelihood == pytest.approx(total, abs=1e-6)
    assert severity.aic == pytest.approx(10 - 2 * severity.log_likelihood)


@slow
@pytest.mark.parametrize(
    ("family", "limit"),
    [("lognormal", "a Pareto"), ("generalized_pareto", "a generalized Pareto with infinite")],
)
def test_a_body_without_a_finite_estimate(fit, danish, family, limit):
    amounts = np.concatenate([[1.01, 1.02, 1.05, 1.1, 1.3, 2, 8, 9, 9.5], danish[danish > 10]])
    with pytest.raises(jaxrisk.NumericalError, match=f"no finite estimate.*{limit}"):
        fit(amounts, threshold=1, splice=10, family=family)
