"""The chains, against enumeration and against exact sums over the counts of repeated losses."""

import numpy as np
import pytest
from scipy import special, stats

import jaxrisk
from jaxrisk.estimation.averaging import posterior, sampling

RANDOM = np.random.default_rng(3)
OURS = RANDOM.lognormal(0, 1, 20)
THEIRS = np.r_[RANDOM.lognormal(0, 1, 9), RANDOM.lognormal(3, 1, 3)]

pytestmark = pytest.mark.filterwarnings("ignore:.*Rely on the mixture")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": "flat", "min_size": 8, "max_size": 9},
        {"risk_type": list("aaaabbbcdddd")},
        {"probability": np.linspace(0, 1, 12)},
        {"threshold": 0.02, "external_threshold": 0.05},
        {"family": ["lognormal", "exponential"]},
    ],
    ids=lambda options: "-".join(options),
)
def test_sampling_agrees_with_enumeration(options):
    exact = jaxrisk.average(OURS, THEIRS, **options)
    found = jaxrisk.average(OURS, THEIRS, method="sample", draws=8192, **options)
    assert (exact.method, found.method) == ("enumerate", "sample")
    # A loss that is almost never in the subset may not be drawn at all.
    assert np.all(np.abs(found.inclusion - exact.inclusion) <= 4 * found.inclusion_errors + 1e-3)
    assert found.effective_models == pytest.approx(exact.effective_models, rel=0.1)
    for name, part in found.families.items():
        assert part.probability == pytest.approx(exact.families[name].probability, abs=0.01)
        for parameter, error in part.convergence.estimate_errors.items():
            assert abs(part.estimate[parameter] - exact.families[name].estimate[parameter]) < 4 * error


@pytest.mark.filterwarnings("ignore:for the internal losses", "ignore:the external losses begin abruptly")
def test_the_chains_cross_between_two_modes():
    """With two amounts, each repeated, a subset's weight depends on two counts, and the sum is short."""
    half, logs, ours = 100, np.array([1.0, 2.0]), np.log(OURS)
    counts = np.stack(np.meshgrid(*[np.arange(half + 1)] * 2), axis=-1).reshape(-1, 2)
    size = counts.sum(axis=1)
    total = len(ours) + size
    variance = (ours @ ours + counts @ logs**2) / total - ((ours.sum() + counts @ logs) / total) ** 2
    scores = np.log(special.comb(half, counts)).sum(axis=1) - np.log(special.comb(2 * half, size))
    scores -= total * (np.log(2 * np.pi * variance) + 1) / 2

    def exact(sigma):
        return special.softmax(scores + (2 * half - size) * stats.norm.logpdf(1.0, 1.5, sigma))

    # The background that puts the two modes most nearly in balance.
    sigma = min(np.linspace(0.5, 2, 1500), key=lambda s: abs(exact(s)[size > half].sum() - 0.5))
    weights = exact(sigma)
    assert min(weights[size < 20].sum(), weights[size > 180].sum()) > 0.4
    assert weights[(size > 60) & (size < 140)].sum() < 1e-4
    result = jaxrisk.average(
        OURS, np.exp(np.repeat(logs, half)), background=jaxrisk.LogNormal(1.5, sigma), draws=8192
    )
    assert result.inclusion.mean() == pytest.approx(weights @ size / (2 * half), abs=0.025)
    assert result.families["lognormal"].convergence.effective_draws > 2000


def test_a_seed_fixes_the_result_and_progress_reaches_its_end():
    calls = []
    first, again, other = (
        jaxrisk.average(
            OURS, THEIRS, method="sample", draws=2048, seed=seed, progress=lambda *x: calls.append(x)
        )
        for seed in (1, 1, 2)
    )
    assert first.estimate == again.estimate != other.estimate
    assert calls[-1][0] == calls[-1][1]


def test_chains_that_disagree_are_refused(monkeypatch):
    run, started = sampling.run_chain, []

    def one_is_stuck(*arguments):
        chain = run(*arguments)
        started.append(chain)
        worst = np.full_like(chain.path, chain.log_weights.argmin())
        return chain._replace(path=worst) if len(started) == 1 else chain

    monkeypatch.setattr(posterior.sampling, "run_chain", one_is_stuck)
    with pytest.raises(jaxrisk.NumericalError, match="have not converged"):
        jaxrisk.average(OURS, THEIRS, method="sample", draws=2048)


@pytest.mark.slow
def test_the_monte_carlo_error_of_capital_is_its_scatter_over_seeds():
    exact = jaxrisk.average(OURS, THEIRS, frequency=10).comparison
    runs = [
        jaxrisk.average(OURS, THEIRS, frequency=10, method="sample", draws=2048, seed=seed).comparison
        for seed in range(10)
    ]
    for name in ("averaged", "mixture"):
        assert exact[name].monte_carlo_error is runs[0]["internal"].monte_carlo_error is None
        gaps = np.array([run[name].value_at_risk / exact[name].value_at_risk - 1 for run in runs])
        stated = np.mean([run[name].monte_carlo_error for run in runs])
        assert 0.5 < stated / np.sqrt(np.mean(gaps**2)) < 2.5
