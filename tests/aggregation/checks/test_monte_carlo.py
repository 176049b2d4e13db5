"""Simulation against exact answers. Seeds are fixed, and intervals are widened so that none was picked."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import AccuracyWarning, Cause, Cell, Exponential, InputError, Link, Poisson, Portfolio, capital
from jaxrisk.aggregation.checks.cause_draws import Scenarios
from jaxrisk.aggregation.checks.loss_draws import CHUNK, RandomStream
from jaxrisk.aggregation.checks.monte_carlo import simulate
from jaxrisk.aggregation.checks.sample_quantiles import SimulatedTotals


def simulated(model, level=0.99, **options):
    return capital(model, level, **{"method": "monte-carlo", "years": 50_000, **options})


def test_the_bank_is_within_its_intervals(reference_file, reference_figures):
    expected = reference_figures["three_cell_bank"]["levels"][0]
    (figures,) = simulated(jaxrisk.load_model(reference_file("three_cell_bank")), years=20_000).levels
    for measure in ("value_at_risk", "expected_shortfall"):
        value, (low, high) = getattr(figures, measure), getattr(figures, f"{measure}_interval")
        assert 2 * low - value < expected[measure] < 2 * high - value


def test_a_seed_fixes_the_figures():
    cell = Cell(Poisson(2), Exponential(1))
    assert simulated(cell, seed=1) == simulated(cell, seed=1) != simulated(cell, seed=2)


def test_a_period_may_have_more_losses_than_a_chunk():
    cell, steps = Cell(jaxrisk.Fixed(3 * CHUNK + 5), jaxrisk.Discrete([1], [1])), []
    tally = simulate(Portfolio({"all": cell}), {}, {}, 0, 7, lambda done, years: steps.append(done))
    assert tally.moments() == (3 * CHUNK + 5, 0)
    assert steps == sorted(steps) and len(steps) > 21 and steps[-1] == 7


def test_an_infinite_mean_is_never_simulated_as_finite(reference_file):
    result = simulated(jaxrisk.load_model(reference_file("poisson_10_pareto_tail")))
    assert result.mean == result.simulation.mean == result.levels[0].expected_shortfall == math.inf
    assert result.levels[0].relative_error < 0.2


def test_too_few_years_leave_the_intervals_open():
    with pytest.warns(AccuracyWarning, match="more years"):
        (figures,) = simulated(Cell(Poisson(2), Exponential(1)), 0.999, years=100).levels
    assert figures.value_at_risk_interval[1] == figures.expected_shortfall_interval[1] == math.inf


def test_the_intervals_cover():
    generator, value, covered = np.random.default_rng(0), -math.log(0.01), []
    for _ in range(400):
        tally = SimulatedTotals()
        tally.add(generator.exponential(size=10_000))
        intervals = tally.figures(0.99, 1.0, True)[2:]
        covered.append(
            [low < true < high for true, (low, high) in zip((value, value + 1), intervals, strict=True)]
        )
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.035)


def test_a_full_tally_merges_bins_and_widens_its_interval():
    totals = np.random.default_rng(0).normal(1, 2, 100_000)
    whole, small = SimulatedTotals(), SimulatedTotals(most_bins=4096)
    for part in np.split(totals, 100):
        whole.add(part)
        small.add(part)
    exact, rough = whole.figures(0.99, 1.0, True), small.figures(0.99, 1.0, True)
    assert exact.value_at_risk == np.sort(totals)[98_999]
    assert exact.expected_shortfall == pytest.approx(np.sort(totals)[99_000:].mean(), rel=1e-12)
    assert small.bins.shape[1] <= 4096
    assert rough[:2] == pytest.approx(exact[:2], rel=4e-3)
    assert np.all(np.subtract(rough.value_at_risk_interval, exact.value_at_risk_interval) * [-1, 1] >= 0)


def draws(causes, given=None, do=None):
    model = Portfolio({"all": Cell(Poisson(1), Exponential(1))}, causes)
    return Scenarios(model, given or {}, do or {}, RandomStream(0)).draw(CHUNK)


def test_rare_evidence_is_exact():
    causes = {
        "alarm": Cause(["off", "on"], parents=["fire"], when={"no": [1, 1e-12], "yes": [0.7, 0.3]}),
        "fire": Cause(["no", "yes"], [1, 1e-11]),
    }
    assert draws(causes, given={"alarm": "on"})["fire"].mean() == pytest.approx(0.75, abs=0.015)
    assert draws(causes, do={"alarm": "on"})["fire"].mean() == 0
    with pytest.raises(InputError, match="probability 0"):
        draws({"fire": Cause(["no", "yes"], [1, 0])}, given={"fire": "yes"})


def test_evidence_tells_about_a_continuous_parent():
    causes = {
        "truth": Cause(distribution=jaxrisk.Normal(0, 1)),
        "reading": Cause(distribution=jaxrisk.Normal(Link("identity", 0, {"truth": 1}), 1)),
    }
    truth = draws(causes, given={"reading": 2.0})["truth"]
    assert stats.kstest(truth, stats.norm(1, 0.5**0.5).cdf).pvalue > 1e-3


def test_a_gamma_rate_gives_the_negative_binomial():
    cell = Cell(Poisson(Link("identity", 0, {"rate": 1})), jaxrisk.Discrete([1], [1]))
    model = Portfolio({"all": cell}, {"rate": Cause(distribution=jaxrisk.Gamma(2, 5))})
    tally = simulate(model, {}, {}, 0, 50_000)
    assert tally.moments() == pytest.approx((10, 60**0.5), rel=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"years": 0}, "years"),
        ({"seed": -1}, "seed"),
        ({"method": "panjer"}, "monte-carlo"),
        ({"method": "mc"}, "bfe"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        simulated(Cell(Poisson(2), Exponential(1)), **options)
