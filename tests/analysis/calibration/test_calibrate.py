"""Calibration against SciPy, on a Poisson number of exponential losses under one cause."""

import json

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from typer.testing import CliRunner

import jaxrisk
from jaxrisk import (
    Cause,
    Cell,
    Conditional,
    Exponential,
    InputError,
    Poisson,
    Portfolio,
    Statement,
    calibrate,
)
from jaxrisk.analysis.calibration.statement_gaps import _in_one_program
from jaxrisk.analysis.coordinates import Coordinates, expand
from tests.commands import app
from tests.surface import check_keys

slow = pytest.mark.slow
CALM, SIZE = "cells.fraud.frequency.when.calm.mean", "cells.fraud.severity.mean"
SLUMP = "causes.economy.probabilities.slump"
COUNTS = np.arange(1, 300)


def bank(calm=2.0, size=1.0, slump=0.2, period="year"):
    frequency = Conditional(["economy"], {"calm": Poisson(calm), "slump": Poisson(9.0)})
    causes = {"economy": Cause(["calm", "slump"], [1 - slump, slump])}
    return Portfolio({"fraud": Cell(frequency, Exponential(size))}, causes, period)


def chances(calm, slump, counts=COUNTS):
    return (1 - slump) * stats.poisson.pmf(counts, calm) + slump * stats.poisson.pmf(counts, 9.0)


def survival(x, calm, size, slump):
    return chances(calm, slump) @ stats.gamma.sf(x, COUNTS, scale=size)


def rate(x, calm, size, slump):
    return ((1 - slump) * calm + slump * 9.0) * np.exp(-x / size)


def values(result):
    return [jaxrisk.parameters(result.model)[path] for path in (CALM, SIZE, SLUMP)]


def losses(*pairs):
    """Statements that need no grid, and so compile quickly."""
    return [Statement(loss=amount, years=years) for amount, years in pairs]


def natural(position):
    return 2 * np.exp(position[0]), np.exp(position[1]), special.expit(special.logit(0.2) + position[2])


@pytest.mark.parametrize("period", ["year", "quarter"])
def test_two_single_losses_fix_two_parameters(period):
    result = calibrate(bank(period=period), [CALM, SIZE], losses((1e6, 0.1), (1e7, 50)))
    size = 9e6 / np.log(500)
    count = 10 * np.exp(1e6 / size) / {"year": 1, "quarter": 4}[period]
    assert values(result) == pytest.approx([(count - 1.8) / 0.8, size, 0.2], rel=1e-8)
    assert (result.met, result.undetermined, result.warnings) == (True, 0, ())


def test_conflicting_statements_show_their_misses():
    with pytest.warns(UserWarning, match=r"2 of 2 statements not met.*\+100%.*-50%.*conflict"):
        result = calibrate(bank(), [CALM, SIZE], losses((8, 10), (8, 40)))
    assert result.met is False
    assert [outcome.figure for outcome in result.statements] == pytest.approx([20, 20], rel=1e-6)


def test_out_of_reach():
    with pytest.warns(UserWarning) as caught:  # A slump alone brings 1.8 losses a year.
        result = calibrate(bank(), [CALM, SIZE], losses((0, 1), (5, 20)))
    assert not result.met
    assert result.statements[0].figure == pytest.approx(1 / 1.8, rel=1e-4)
    assert f"end of the range: {CALM}" in str(caught[1].message)


def test_a_parameter_without_effect_is_named():
    with pytest.warns(UserWarning, match=f"no effect.*{SIZE}"):
        result = calibrate(bank(), [CALM, SIZE], losses((0, 0.2), (0, 0.2)))
    assert result.without_effect == (SIZE,)
    assert values(result) == pytest.approx([4, 1, 0.2])


@slow
@pytest.mark.parametrize(("total", "loss", "guess"), [(40.0, 15.0, [0, 1, 0]), (4e7, 1e7, [2, 14, 0])])
def test_fewer_statements_give_the_nearest_solution(total, loss, guess):
    result = calibrate(
        bank(), ["cells.fraud.severity", CALM, SLUMP], [Statement(total=total, years=20), *losses((loss, 50))]
    )

    def gaps(position):
        return np.log([20 * survival(total, *natural(position)), 50 * rate(loss, *natural(position))])

    reference = optimize.minimize(
        lambda z: z @ z,
        guess,
        method="SLSQP",
        constraints={"type": "eq", "fun": gaps},
        options={"ftol": 1e-13, "maxiter": 300},
    )
    assert 20 * survival(total, *values(result)) == pytest.approx(1, rel=1e-5)
    assert values(result) == pytest.approx(natural(reference.x), rel=1e-4)
    assert (result.met, result.undetermined, result.warnings) == (True, 1, ())
    assert result.parameters["causes.economy.probabilities.calm"] == pytest.approx(1 - values(result)[2])


@slow
def test_a_year_of_quarters_given_a_state_from_a_quantile_of_zero(monkeypatch):
    programs, prepare = [], _in_one_program._prepare
    monkeypatch.setattr(_in_one_program, "_prepare", lambda *given: programs.append(given) or prepare(*given))
    statement = Statement(total=6, years=20, cell="fraud", given={"economy": "calm"})
    result = calibrate(bank(calm=1e-3, period="quarter"), CALM, statement)
    assert result.statements[0].original_figure == 0
    assert survival(6, 4 * values(result)[0], 1, 0) == pytest.approx(1 / 20, rel=1e-5)
    assert len(programs) == 1


@slow
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_totals_by_likelihood(unit, tmp_path):
    random = np.random.default_rng(1)
    totals = unit * random.gamma(random.poisson(np.where(random.random(80) < 0.3, 9.0, 1.2)), 1.5)

    def cost(numbers):
        calm, size, slump = numbers
        densities = stats.gamma.pdf(totals[totals > 0, None] / unit, COUNTS, scale=size) @ chances(
            calm, slump
        )
        return -np.log(densities / unit).sum() - np.sum(totals == 0) * np.log(chances(calm, slump, 0))

    best = optimize.minimize(cost, [1.2, 1.5, 0.3], method="Nelder-Mead", options={"xatol": 1e-9}).x
    hessian = optimize.approx_fprime(best, lambda x: optimize.approx_fprime(x, cost, 1e-5), 1e-5)
    result, units = calibrate(bank(), [CALM, SIZE, SLUMP], totals=totals), np.array([1, unit, 1])
    assert np.sum(totals == 0) > 5
    assert values(result) == pytest.approx(best * units, rel=1e-5)
    assert result.log_likelihood == pytest.approx(-cost(best), abs=1e-5)
    errors = [result.standard_errors[path] for path in (CALM, SIZE, SLUMP)]
    assert errors == pytest.approx(np.diag(np.linalg.inv(hessian)) ** 0.5 * units, rel=2e-3)
    jaxrisk.save_model(result.model, tmp_path / "model.toml")
    covariance = jaxrisk.load_model(tmp_path / "model.toml").covariance
    assert covariance.standard_errors[covariance.paths.index(SLUMP)] == pytest.approx(errors[2])


@slow
def test_totals_that_do_not_determine_a_parameter_give_no_covariance():
    totals = np.random.default_rng(1).gamma(np.random.default_rng(2).poisson(9.0, 80), 1.5)
    with pytest.warns(UserWarning, match=f"do not determine .*{SLUMP}"):
        result = calibrate(bank(calm=8.0), [CALM, SIZE, SLUMP], totals=totals)
    assert (result.model.covariance, result.standard_errors) == (None, {})


def test_the_rest_of_a_row_stays_in_proportion():
    cell = Cell(Poisson(1.0), jaxrisk.Truncated(jaxrisk.Normal(-3.0, 2.0), lower=1.0))
    model = Portfolio({"a": cell}, {"c": Cause(["w", "x", "y", "z"], [0.2, 0.6, 0.2, 0.0])})
    paths = expand(model, ["cells.a.severity", "causes.c.probabilities.w"])
    assert paths == ["cells.a.severity.base.mean", "cells.a.severity.base.sd", "causes.c.probabilities.w"]
    coordinates = Coordinates.of(model, paths)
    moved = coordinates.model(*coordinates.at(np.array([np.arcsinh(2), np.log(3), np.log(4)])))
    expected = jaxrisk.with_parameters(model, dict(zip(paths, [3.0, 6.0, 0.5], strict=True)))
    assert jaxrisk.parameters(moved) == pytest.approx(jaxrisk.parameters(expected))
    assert Coordinates.of(model, expand(model, ["causes"])).size == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Statement(total=1, loss=1, years=2), "has total and loss"),
        (lambda: Statement(total=1, years=0.05), "years: must be above 1"),
        (lambda: Statement(loss=1), "years: is missing"),
        (lambda: calibrate(bank(), "cells.fraud.severity.man", losses((1, 2))), f"Did you mean '{SIZE}'"),
        (lambda: calibrate(bank(calm=0.0), CALM, losses((1, 2))), "an end of its range"),
        (lambda: calibrate(bank(period="season"), CALM, losses((1, 2))), "period: is 'season'"),
        (lambda: calibrate(bank(), CALM, Statement(mean=1, cell="frud")), "statements.0.cell"),
        (lambda: calibrate(bank(), CALM, losses((1, 2)), totals=[1.0, 2.0]), "not both"),
        (lambda: calibrate(bank(), [CALM, SIZE], totals=[1.0, 2.0]), "2 totals for 2 parameters"),
        (lambda: jax.grad(lambda x: calibrate(bank(x), CALM, losses((1, 2))).met)(1.0), "outside JAX"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_command(tmp_path):
    file, said, output = (tmp_path / name for name in ("bank.toml", "experts.toml", "new.toml"))
    jaxrisk.save_model(bank(), file)
    said.write_text("[[statements]]\nloss = 10\nyears = 50\n")

    def run(*options):
        fixed = ["calibrate", file, "--parameter", CALM, "--parameter", SIZE, "--statements", said]
        return CliRunner().invoke(app, list(map(str, [*fixed, *options])))

    record = json.loads(run("--loss", "1:0.1", "--json", "--output", output).stdout)
    check_keys("calibrate", record)
    assert record["met"] is True
    assert record["parameters"][SIZE] == jaxrisk.parameters(jaxrisk.load_model(output))[SIZE]
    assert record["parameters"][SIZE] == pytest.approx(9 / np.log(500))
    conflict = run("--loss", "10:2", "--output", output)
    assert "2 NOT MET" in conflict.stdout
    assert "NOT MET" in output.read_text()
    assert "Warning: 2 of 2 statements not met" in conflict.stderr
    for options, message in ((("--loss", "10"), "40e6:20"), (("--output", said), "keep the original")):
        assert (run(*options).exit_code, message in run(*options).stderr) == (2, True)
    said.write_text("[[statements]]\nloss = 10\nyear = 50\n")
    assert "experts.toml: statements.0.year: is not a key of a statement. Did you mean" in run().stderr
