"""The Laplace oracle against the reference figures and against closed forms."""

import json
import tomllib
from math import inf
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from experiments.laplace_oracle import solve
from experiments.random_models import STRUCTURES, random_cases

REFERENCE = Path(__file__).parent / "reference"
FIGURES = json.loads((REFERENCE / "aggregate.json").read_text())
MEASURES = ("value_at_risk", "expected_shortfall")


def law(family, **parameters):
    return {"family": family, **parameters}


def cell(frequency, severity):
    return {"cells": {"all": {"frequency": frequency, "severity": severity}}}


def read(name):
    return tomllib.loads((REFERENCE / "models" / f"{name}.toml").read_text())


def check(row, *expected):
    assert row["relative_error"] < 1e-7
    assert [row[m] for m in MEASURES] == pytest.approx(expected, rel=min(row["relative_error"], 1e-8), abs=0)


ONE = law("fixed", count=1)
LOGNORMAL, EXPONENTIAL = law("lognormal", mu=0.0, sigma=1.0), law("exponential", mean=1.0)


@pytest.mark.parametrize("name", sorted(set(FIGURES) - {"chain_of_40_causes"}))
def test_reference_figures(name):
    expected = FIGURES[name]
    result = solve(read(name), [row["level"] for row in expected["levels"]])
    assert result["mean"] == pytest.approx(float(expected["mean"]), rel=2e-8)
    for row, reference in zip(result["levels"], expected["levels"], strict=True):
        assert row["relative_error"] < 2e-8
        assert [row[m] for m in MEASURES] == pytest.approx([float(reference[m]) for m in MEASURES], rel=2e-8)


def test_too_many_joint_states_are_refused():
    with pytest.raises(ValueError, match="joint states"):
        solve(read("chain_of_40_causes"), [0.999])


def spliced_quantile(tail):
    if tail < 0.1:
        return 3 * (tail / 0.1) ** -0.4
    return stats.expon.ppf((1 - tail) / 0.9 * stats.expon.cdf(3))


@pytest.mark.parametrize(
    ("severity", "upper_quantile"),
    [
        (law("lognormal", mu=1.0, sigma=0.1), stats.lognorm(0.1, scale=np.e).isf),
        (law("gamma", shape=0.2, scale=1e9), stats.gamma(0.2, scale=1e9).isf),
        (law("weibull", shape=3.0, scale=1e-6), stats.weibull_min(3, scale=1e-6).isf),
        (law("loglogistic", shape=2.5, scale=2.0), lambda t: 2 * (1 / t - 1) ** 0.4),
        (law("burr", shape=0.8, tail_shape=3.0, scale=2.0), lambda t: 2 * (t ** (-1 / 3) - 1) ** 1.25),
        (law("pareto", shape=2.0, scale=5.0), lambda t: 5 / t**0.5),
        (law("generalized_pareto", shape=-0.2, scale=2.0, location=1.0), lambda t: 11 - 10 * t**0.2),
        (law("normal", mean=-2.0, sd=3.0), stats.norm(-2, 3).isf),
        (law("shifted", base=EXPONENTIAL, shift=-3.0), lambda t: -3 - np.log(t)),
        (law("truncated", base=EXPONENTIAL, lower=1.0, upper=9.0), stats.truncexpon(8, loc=1).isf),
        (law("truncated", base=law("normal", mean=1.0, sd=1.0), lower=0.0), stats.truncnorm(-1, inf, 1).isf),
        (
            law("layer", base=EXPONENTIAL, deductible=0.5, limit=8.0),
            lambda t: min(-np.log(t) - 0.5, 8.0),
        ),
        (
            law(
                "spliced",
                body=EXPONENTIAL,
                tail=law("pareto", shape=2.5, scale=1.0),
                threshold=3.0,
                tail_probability=0.1,
            ),
            spliced_quantile,
        ),
    ],
    ids=lambda value: value["family"] if isinstance(value, dict) else "",
)
def test_one_loss(severity, upper_quantile):
    for row in solve(cell(ONE, severity), [0.5, 0.99])["levels"]:
        tail = 1 - row["level"]
        kinks = [t for t in (np.exp(-8.5), 0.1) if t < tail]
        area = integrate.quad(upper_quantile, 0, tail, points=kinks, epsabs=0, epsrel=1e-11, limit=200)[0]
        check(row, upper_quantile(tail), area / tail)


def test_sum_of_inverse_gaussians():
    model = cell(law("fixed", count=7), law("inverse_gaussian", mean=2.0, shape=0.5))
    total = stats.invgauss(14 / 24.5, scale=24.5)
    quantile = total.isf(0.001)
    area = integrate.quad(total.sf, quantile, inf, epsabs=0, epsrel=1e-12)[0]
    check(solve(model, [0.999])["levels"][0], quantile, quantile + area / 0.001)


COUNTS = np.arange(3000)
ZERO_MODIFIED = np.append(0.3, 0.7 * stats.poisson.pmf(COUNTS[1:], 2) / stats.poisson.sf(0, 2))


@pytest.mark.parametrize("shape", [0.5, 400.0])  # The narrow one makes the total's density ripple.
@pytest.mark.parametrize(
    ("frequency", "masses"),
    [
        (law("poisson", mean=0.001), stats.poisson.pmf(COUNTS, 0.001)),
        (law("poisson", mean=200.0), stats.poisson.pmf(COUNTS, 200)),
        (law("negative_binomial", mean=20.0, dispersion=2.0), stats.nbinom.pmf(COUNTS, 0.5, 1 / 41)),
        (law("binomial", trials=2000, probability=0.9), stats.binom.pmf(COUNTS, 2000, 0.9)),
        (law("table", probabilities=[0.2, 0.0, 0.5, 0.3]), np.array([0.2, 0.0, 0.5, 0.3])),
        (law("zero_modified", base=law("poisson", mean=2.0), zero_probability=0.3), ZERO_MODIFIED),
    ],
    ids=lambda value: value["family"] if isinstance(value, dict) else "",
)
def test_compound_gamma(frequency, masses, shape):
    shapes, masses = shape * np.arange(1, masses.size), masses[1:]
    quantile = optimize.brentq(lambda x: masses @ stats.gamma.sf(x, shapes) - 1e-4, 0, 1e7, xtol=1e-13)
    shortfall = masses @ (shapes * stats.gamma.sf(quantile, shapes + 1)) / 1e-4
    result = solve(cell(frequency, law("gamma", shape=shape, scale=1.0)), [0.9999])
    assert result["mean"] == pytest.approx(masses @ shapes, rel=1e-11)
    check(result["levels"][0], quantile, shortfall)


def test_level_inside_the_atom_at_zero():
    result = solve(cell(law("poisson", mean=0.0005), LOGNORMAL), [0.999])
    check(result["levels"][0], 0.0, 0.5 * np.exp(0.5))


def test_gains_on_both_sides_of_the_atom_and_inside_it():
    counts = np.arange(1, 60)
    masses, means, sds = stats.poisson.pmf(counts, 1), -2.0 * counts, 3 * np.sqrt(counts)
    model = cell(law("poisson", mean=1.0), law("normal", mean=-2.0, sd=3.0))

    def excess(x, tail):
        return masses @ stats.norm.sf(x, means, sds) + np.exp(-1) * (x < 0) - tail

    for row in solve(model, [0.01, 0.7, 0.9999])["levels"]:
        tail = 1 - row["level"]
        x = 0.0 if row["level"] == 0.7 else optimize.brentq(excess, -99, 99, args=(tail,))
        z = (x - means) / sds
        stop_loss = masses @ (sds * (stats.norm.pdf(z) - z * stats.norm.sf(z))) + np.exp(-1) * max(-x, 0)
        check(row, x, x + stop_loss / tail)


@pytest.mark.parametrize(
    ("model", "level", "quantile"),
    [
        (cell(ONE, law("layer", base=EXPONENTIAL, limit=2.0)), 0.9, 2.0),
        (cell(ONE, law("pareto", shape=2.0, scale=1.0)), 1e-5, (1 - 1e-5) ** -0.5),
        (cell(law("poisson", mean=1000.0), law("discrete", values=[1.0], probabilities=[1.0])), 0.999, 1099),
    ],
)
def test_error_owns_up_at_an_atom_or_a_kink(model, level, quantile):
    (row,) = solve(model, [level])["levels"]
    assert row["relative_error"] > max(1e-7, abs(row["value_at_risk"] / quantile - 1))


def test_random_cases_repeat():
    cases = list(random_cases(1, 2 * len(STRUCTURES)))
    assert cases[:30] == list(random_cases(1, 30)) != list(random_cases(2, 30))
