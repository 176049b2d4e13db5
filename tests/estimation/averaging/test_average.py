"""Enumeration, against reference figures and against a loop over subsets in SciPy."""

import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxrisk
from jaxrisk.estimation.averaging import objective
from jaxrisk.estimation.severity.families import FAMILIES, powers
from jaxrisk.estimation.severity.likelihood import log_likelihoods

REFERENCE = Path(__file__).parents[2] / "reference"
FILES = REFERENCE / "averaging_internal.csv", REFERENCE / "averaging_external.csv"
OURS, THEIRS = (np.loadtxt(file, skiprows=1) for file in FILES)
FIGURES = json.loads((REFERENCE / "averaging.json").read_text())
# A lognormal above 10 has no finite optimum on these.
RUNAWAY = np.array([11.0, 12, 13, 15, 20, 1000])

pytestmark = pytest.mark.filterwarnings("ignore:.*(Rely on the mixture|currency unit)")

LAWS = {
    "lognormal": lambda p: stats.lognorm(np.exp(p[1]), scale=np.exp(p[0])),
    "weibull": lambda p: stats.weibull_min(np.exp(p[0]), scale=np.exp(p[1])),
}


def scipy_fit(family, amounts, thresholds):
    def cost(p):
        return -np.sum(LAWS[family](p).logpdf(amounts) - LAWS[family](p).logsf(thresholds))

    found = optimize.minimize(cost, [0.0, 0.0], method="BFGS", jac="3-point", options={"gtol": 1e-7})
    return found.x, -found.fun


def closed_form(ours, theirs, prior):
    """Every subset of a lognormal without thresholds: the subsets, their probabilities, mu and sigma."""
    subsets = np.array(list(itertools.product([False, True], repeat=len(theirs))))
    pool = np.log(theirs if len(theirs) >= 5 else np.r_[ours, theirs])
    outside = stats.norm.logpdf(np.log(theirs), pool.mean(), pool.std()) - np.log(len(theirs)) / len(theirs)
    logs = [np.log(np.r_[ours, theirs[s]]) for s in subsets]
    mu, sigma = np.array([[x.mean(), x.std()] for x in logs]).T
    scores = -(len(ours) + subsets.sum(axis=1)) * (np.log(2 * np.pi * sigma**2) + 1) / 2 + ~subsets @ outside
    weights = np.exp(scores - scores.max()) * np.array([prior(s) for s in subsets])
    return subsets, weights / weights.sum(), mu, sigma


def by_size(subset):
    return 1 / special.comb(len(subset), subset.sum())


@pytest.mark.parametrize("case", FIGURES)
def test_reference_figures(case):
    result = jaxrisk.average(*FILES, amount="loss", **dict(pair.split("=") for pair in case.split()))
    for name in ("estimate", "variance_within", "variance_between"):
        assert getattr(result, name) == pytest.approx(FIGURES[case][name], rel=1e-6)
    np.testing.assert_allclose(result.inclusion, FIGURES[case]["inclusion"], atol=1e-8)


TYPES, CHANCES = np.array(list("aabbbbc")), np.array([0.9, 0.2, 0.0, 0.5, 1.0, 0.3, 0.7])


@pytest.mark.parametrize(
    ("options", "prior"),
    [
        ({"risk_type": TYPES}, lambda s: np.prod([1 / (2 ** sum(t == TYPES) - 1) for t in set(TYPES[s])])),
        ({"probability": CHANCES}, lambda s: np.prod(np.where(s, CHANCES, 1 - CHANCES))),
        ({"min_size": 2, "max_size": 5}, lambda s: by_size(s) * (2 <= s.sum() <= 5)),
    ],
    ids=["hierarchical", "inclusion", "limits"],
)
def test_priors_and_size_limits(options, prior):
    result = jaxrisk.average(OURS, THEIRS[:7], **options)
    subsets, weights, mu, sigma = closed_form(OURS, THEIRS[:7], prior)
    assert result.estimate == pytest.approx({"mu": weights @ mu, "sigma": weights @ sigma}, rel=1e-9)
    np.testing.assert_allclose(result.inclusion, weights @ subsets, atol=1e-9)
    assert result.effective_models == pytest.approx(np.exp(stats.entropy(weights)), rel=1e-9)
    assert result.subsets[0].rows == tuple(np.flatnonzero(subsets[weights.argmax()]))
    np.testing.assert_allclose([s.probability for s in result.subsets], np.sort(weights)[:-11:-1], rtol=1e-9)
    tail = weights @ stats.lognorm.sf(result.comparison["mixture"].quantile, sigma, scale=np.exp(mu))
    assert tail == pytest.approx(1e-3, rel=1e-8)


@pytest.mark.parametrize("family", LAWS)
def test_separate_thresholds(family):
    ours, theirs = OURS[OURS > 0.03], np.array([0.6, 1.1, 3.0])
    result = jaxrisk.average(
        ours, theirs, family=family, threshold=0.03, external_threshold=0.5, prior="flat"
    )
    subsets = np.array(list(itertools.product([False, True], repeat=3)))
    fits = [scipy_fit(family, np.r_[ours, theirs[s]], [0.03] * len(ours) + [0.5] * s.sum()) for s in subsets]
    pooled = LAWS[family](fits[-1][0])
    outside = pooled.logpdf(theirs) - pooled.logsf(0.5) - np.log(3) / 3
    weights = special.softmax([value for _, value in fits] + ~subsets @ outside)
    np.testing.assert_allclose(result.inclusion, weights @ subsets, rtol=1e-5)
    second = weights @ np.exp([position[1] for position, _ in fits])
    assert list(result.estimate.values())[1] == pytest.approx(second, rel=1e-5)
    assert result.penalised_weight == 0


@pytest.mark.parametrize("name", objective.SUFFICIENT)
def test_sufficient_statistics_give_the_likelihood(name):
    family = FAMILIES[name]
    position = np.array([0.3, -0.2])[: len(family.parameters)]

    def both(position):
        law = family.distribution(position, 1.0, 0.001)
        total = objective.SUFFICIENT[name](law, powers(OURS, np).sum(axis=1))
        return total, log_likelihoods(law, OURS).sum()

    np.testing.assert_allclose(*jax.jit(both)(position), rtol=1e-12)


def test_only_likelihood_weights_depend_on_the_unit():
    first, second = (jaxrisk.average(OURS * unit, THEIRS * unit) for unit in (1, 1e6))
    np.testing.assert_allclose(first.inclusion, second.inclusion, rtol=1e-9)
    with pytest.warns(UserWarning, match="depends on the currency unit"):
        assert jaxrisk.average(OURS * 1e6, THEIRS * 1e6, weights="likelihood").inclusion.max() < 1e-4


def test_the_penalty_is_reported_and_free_of_the_unit():
    def run(unit):
        theirs = np.array([60.0, 90, 120, 150]) * unit  # One subset of the 16 needs no penalty.
        return jaxrisk.average(
            RUNAWAY * unit, theirs, threshold=10 * unit, external_threshold=10 * unit, top=16
        )

    with pytest.warns(UserWarning, match="no finite optimum"):
        result, other = run(1), run(1e6)
    assert 0.01 < result.penalised_weight < 0.99
    assert other.penalised_weight == pytest.approx(result.penalised_weight)
    assert other.estimate["mu"] - np.log(1e6) == pytest.approx(result.estimate["mu"])
    assert result.comparison["internal"].penalised
    laws = [stats.lognorm(s.parameters["sigma"], scale=np.exp(s.parameters["mu"])) for s in result.subsets]
    remote = sum(s.probability for s, law in zip(result.subsets, laws, strict=True) if law.sf(10) < 1e-6)
    assert result.penalised_weight == pytest.approx(remote)


@pytest.mark.slow
def test_a_gamma_that_runs_to_its_limit_is_stopped():
    result = jaxrisk.average(RUNAWAY, [30.0, 60.0], family="gamma", threshold=10.0)
    assert result.penalised_weight == pytest.approx(1)
    assert result.estimate["shape"] == pytest.approx(1e-3, rel=0.2)


def test_families_share_a_background_and_pay_for_their_parameters():
    ours, theirs = np.random.default_rng(1).exponential(size=20), np.array([0.4, 2.5])
    result = jaxrisk.average(
        ours, theirs, family=["lognormal", "exponential"], background=jaxrisk.LogNormal(0.0, 2.0)
    )
    evidence = np.zeros(2)
    for subset in map(np.array, itertools.product([False, True], repeat=2)):
        x = np.r_[ours, theirs[subset]]
        laws = stats.lognorm(np.log(x).std(), scale=stats.gmean(x)), stats.expon(scale=x.mean())
        rest = by_size(subset) * stats.lognorm(2.0).pdf(theirs[~subset]).prod()
        evidence += rest * np.array([law.pdf(x).prod() for law in laws]) / 22 ** np.array([1, 0.5])
    shares = [part.probability for part in result.families.values()]
    np.testing.assert_allclose(shares, evidence / evidence.sum(), rtol=1e-9)


@pytest.mark.slow
def test_derivatives_in_the_data_and_the_prior():
    def figure(ours, theirs, chances):
        result = jaxrisk.average(ours, theirs, probability=chances)
        return result.estimate["sigma"] + result.variance_within["mu"] + result.inclusion[1]

    point = [OURS, THEIRS[:6], np.linspace(0.2, 0.8, 6)]
    for at, gradient in enumerate(jax.grad(figure, (0, 1, 2))(*point)):
        step = 1e-5 * point[at] * np.cos(np.arange(len(gradient)))
        up, down = (figure(*point[:at], point[at] + sign * step, *point[at + 1 :]) for sign in (1, -1))
        assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-6)


def test_no_external_loss_gives_the_internal_fit():
    with pytest.warns(UserWarning, match="no external losses"):
        result = jaxrisk.average(OURS, [])
    assert result.estimate == pytest.approx({"mu": np.log(OURS).mean(), "sigma": np.log(OURS).std()})
    assert result.variance_between == {"mu": 0, "sigma": 0}


@pytest.mark.parametrize(
    "theirs", [[5000.0], [0.3, 0.3, 2.0, 2.0, 2.0, 9.0]], ids=["one fraud", "duplicates"]
)
def test_odd_external_losses(theirs):
    subsets, weights, _, _ = closed_form(OURS, np.array(theirs), by_size)
    np.testing.assert_allclose(jaxrisk.average(OURS, theirs).inclusion, weights @ subsets, rtol=1e-9)


def test_equal_external_losses_and_one_below_the_threshold():
    with pytest.warns(UserWarning, match="too few different amounts|below the threshold: 1 of 7"):
        result = jaxrisk.average(OURS, [2.0, 0.1, *[2.0] * 5], threshold=0.001, external_threshold=0.5)
    assert result.inclusion[1] == 0
    np.testing.assert_allclose(result.inclusion[2:], result.inclusion[0])
    assert all(1 not in subset.rows for subset in result.subsets)


@pytest.mark.parametrize(
    ("ours", "theirs", "options", "message"),
    [
        ([], THEIRS, {}, "no internal losses"),
        ([3.0], THEIRS, {}, "one internal loss"),
        ([3.0] * 9, [3.0] * 6, {}, "1 different amount"),
        (OURS, [1.0, 0.0], {}, r"external\[1\]: the amount is 0"),
        ([1.0, 2.0, -3.0], THEIRS, {}, r"internal\[2\]: the amount is -3"),
        (OURS, [np.nan], {}, "finite"),
        (OURS, THEIRS, {"prior": "hierarchical"}, "risk_type"),
        (OURS, THEIRS, {"probability": 1.5}, "from 0 to 1"),
        (OURS, THEIRS, {"probability": 1.0, "max_size": 3}, "rules out every subset"),
        (OURS, THEIRS, {"min_size": 13}, "at most 12"),
        (OURS, THEIRS, {"family": "pareto"}, "begins at the threshold"),
        (OURS, THEIRS, {"family": ["gamma", "weibull"], "weights": "likelihood"}, "must be relevance"),
        (OURS, THEIRS, {"level": 99.9}, "0.999"),
        (OURS, THEIRS, {"frequency": -1.0}, "positive number"),
    ],
)
def test_bad_input(ours, theirs, options, message):
    with pytest.raises(jaxrisk.InputError, match=message):
        jaxrisk.average(ours, theirs, **options)


def test_jit_is_refused_plainly():
    with pytest.raises(jaxrisk.InputError, match=r"jax\.jit"):
        jax.jit(lambda x: jaxrisk.average(x, THEIRS).estimate)(OURS)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [5.0, 5000.0])
def test_the_mixtures_capital_is_within_its_stated_error(mean):
    result = jaxrisk.average(OURS, THEIRS[3:10], frequency=mean)
    _, weights, mu, sigma = closed_form(OURS, THEIRS[3:10], by_size)
    laws = {f"s{i}": jaxrisk.LogNormal(m, s) for i, (m, s) in enumerate(zip(mu, sigma, strict=True))}
    cell = jaxrisk.Cell(jaxrisk.Poisson(mean), jaxrisk.Conditional(["subset"], laws))
    every = jaxrisk.Portfolio({"all": cell}, {"subset": jaxrisk.Cause(list(laws), weights)})
    exact = jaxrisk.aggregate(every, levels=[0.999], rtol=1e-5).value_at_risk(0.999)
    found = result.comparison["mixture"]
    assert abs(found.value_at_risk / exact - 1) <= found.relative_error < 5e-3
    assert len(result.mixture.causes["model"].states) < 20
