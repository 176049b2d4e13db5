"""A fit as a cell of a model has the law that `forecast` gives it, and the covariance of its estimates."""

import dataclasses
import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special
from typer.testing import CliRunner

import jaxrisk
from jaxrisk import Cause, Cell, Covariance, Exponential, InputError, Normal, Poisson, Portfolio, embed
from jaxrisk.estimation.regression.design import learn_design
from jaxrisk.estimation.regression.families import EXTRAS
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.model.links import resolve
from tests.commands import app
from tests.surface import check_keys

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {name: RANDOM.uniform(1, 9, 40) for name in ("u", "v", "w")}
    | {"mood": ["calm", "tense"] * 20, "zone": [1, 1, 2, 3] * 10}
)
CAUSES = {
    "jobless": Cause(distribution=Normal(5.0, 1.0)),
    "rate": Cause(["low", "high"], [0.7, 0.3], values=[2.0, 6.0]),
    "climate": Cause(["tense", "calm"], [0.2, 0.8]),
    "place": Cause(["1", "2", "3"], [0.2, 0.3, 0.5]),
}
TIE, HOLD = {"u": "jobless", "v": "rate", "mood": "climate"}, {"w": 3.0, "staff": 2.5}
COUNTS, LOSSES = "n ~ scale(u) + mood * v + log(w):u + lag(w)", "t ~ center(v) + poly(w, 2) + I(u / w - 1)"
STATE = {"jobless": 7.0, "rate": "high", "climate": "tense"}
ROWS = pd.DataFrame({"u": 7.0, "v": 6.0, "mood": "tense", **HOLD}, index=[0, 1])
SIMPLE = {"tie": {"u": "jobless"}, "hold": {"staff": 1}}


def part(formula, family, link):
    design, _ = learn_design(formula, TABLE, np.arange(40) > 0, np.ones(40, bool))
    extras = dict.fromkeys(EXTRAS[family], 0.3)
    root = np.random.default_rng(1).normal(size=[len(design.names) + len(extras)] * 2) / 100
    coefficients = np.append(0.8, np.linspace(0.02, 0.05, len(design.names) - 1))
    return RegressionPart(design, family, link, coefficients, covariance=root @ root.T, **extras)


def fitted(counts=COUNTS, losses=LOSSES, families=("poisson", "gamma"), link="log"):
    parts = part(counts, families[0], link), part(losses, families[1], link)
    return Regression(*parts, exposure="staff", period="year")


def in_state(law, **states):
    law = law.when[tuple(states[name] for name in law.parents)] if hasattr(law, "when") else law
    return resolve(law, {"jobless": 7.0, "rate": 6.0})


PAIRS = [
    ("poisson", "gamma"),
    ("negative_binomial", "lognormal"),
    ("zero_inflated_poisson", "inverse_gaussian"),
    ("zero_inflated_negative_binomial", "gamma"),
]


@pytest.mark.parametrize("link", ["log", "identity", "inverse", "sqrt"])
@pytest.mark.parametrize("families", PAIRS)
def test_the_cell_has_the_fits_means_and_variances(families, link):
    fit = fitted(families=families, link=link)
    cell = embed(fit, CAUSES, tie=TIE, hold=HOLD).cells["all"]
    for side, own in fit.parts.items():
        expected = own._replaced(zero_probability=None).distribution(own.design.matrix(ROWS)[-1], 2.5)
        found = in_state(getattr(cell, side), climate="tense", all_activity="active")
        assert type(found) is type(expected)
        np.testing.assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("families", "link"), [*zip(PAIRS, ["log", "sqrt", "identity", "inverse"], strict=True)]
)
def test_setting_the_causes_gives_the_forecast(families, link):
    fit = fitted(families=families, link=link)
    expected = jaxrisk.forecast(fit, ROWS, derivatives=False).scenarios["all"].periods["2"]
    found = jaxrisk.capital(embed(fit, CAUSES, tie=TIE, hold=HOLD), do=STATE)
    assert (found.mean, found.levels[0].value_at_risk, found.levels[0].expected_shortfall) == pytest.approx(
        (expected.expected_loss, expected.value_at_risk, expected.expected_shortfall), rel=1e-6
    )


def with_estimates(fit, values):
    parts = {}
    for side, own in fit.parts.items():
        row, values = np.split(values, [len(own.parameter_names)])
        size = len(own.coefficients)
        extras = dict(zip(EXTRAS[own.family], row[size:], strict=True))
        parts[side] = dataclasses.replace(own, coefficients=row[:size], **extras)
    return dataclasses.replace(fit, **parts)


@pytest.mark.parametrize(("families", "link"), [(PAIRS[1], "sqrt"), (PAIRS[3], "log")])
def test_the_covariance_is_that_of_the_delta_method(families, link):
    fit = fitted("n ~ mood + scale(u)", "t ~ log(w)", families, link)
    fit = fit._replaced(cross_covariance=np.full((len(fit.frequency.parameters), 3), 1e-7))
    options = {"tie": {"u": "jobless", "mood": "climate"}, "hold": HOLD}
    covariance = embed(fit, CAUSES, **options).covariance

    def values(estimates):
        found = jaxrisk.parameters(embed(with_estimates(fit, estimates), CAUSES, **options))
        return np.array([found[path] for path in covariance.paths])

    steps = 1e-6 * np.eye(len(fit.parameters))
    jacobian = np.transpose([values(fit.parameters + h) - values(fit.parameters - h) for h in steps]) / 2e-6
    assert np.linalg.matrix_rank(jacobian, 1e-6) == len(steps) - 1  # The held w merges two coefficients.
    np.testing.assert_allclose(covariance.matrix, jacobian @ fit.covariance @ jacobian.T, rtol=1e-6)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_standard_error_is_right_or_withheld_under_raw_powers_of_a_year(degree):
    fit, years = fitted(f"n ~ poly(I(u + 2000), {degree}, raw=True)", "t ~ 1"), np.linspace(1985, 2015, 30)
    # Least squares on centred years, and its covariance carried exactly to the raw powers.
    centred = np.linalg.inv((rows := np.vander(years - 2000, degree + 1, increasing=True)).T @ rows)
    powers = np.arange(degree + 1)
    shift = special.comb(powers[:, None], powers) * (-2000.0) ** (powers[:, None] - powers)
    part = fit.frequency._replaced(coefficients=np.zeros(degree + 1), covariance=shift.T @ centred @ shift)
    fit, hold = fit._replaced(frequency=part), {"u": 0, "staff": 1}
    with warnings.catch_warnings(record=True, action="always") as caught:
        covariance = embed(fit, hold=hold).covariance
    if degree == 2:
        assert covariance.matrix[0, 0] == pytest.approx(centred[0, 0], rel=1e-4)
    else:
        assert covariance is None and "round-off hides" in str(caught[0].message)


def test_the_base_keeps_its_cells_and_covariance_through_a_file(tmp_path):
    known = Covariance(["cells.old.frequency.mean"], [[0.25]])
    base = Portfolio({"old": Cell(Poisson(2.0), Exponential(1.0))}, CAUSES, covariance=known)
    model = embed(fitted(families=PAIRS[3]), base, tie=TIE, hold=HOLD, cell="new one")
    jaxrisk.save_model(model, tmp_path / "model.toml")
    again = jaxrisk.load_model(tmp_path / "model.toml")
    assert again == model and again.covariance == model.covariance
    assert model.cells["old"] == base.cells["old"]
    assert model.covariance.matrix[0].tolist() == [0.25] + [0] * (len(model.covariance.paths) - 1)


def test_a_cover_that_takes_in_the_new_cell_is_pointed_out():
    base = Portfolio(
        {"old": Cell(Poisson(2.0), Exponential(1.0))}, CAUSES, covers={"x": jaxrisk.Cover(limit=1)}
    )
    with pytest.warns(UserWarning, match="The cover 'x' names no cells, so it applies to the new ones too"):
        assert embed(fitted(), base, tie=TIE, hold=HOLD, cell="new").covers == base.covers


def test_a_numeric_factor_follows_states_and_two_covariates_share_a_cause():
    fit = fitted("n ~ factor(zone) + u + v", "t ~ 1")
    model = embed(fit, CAUSES, tie={"zone": "place", "u": "jobless", "v": "jobless"}, hold={"staff": 1})
    link = model.cells["all"].frequency.when["3",].mean
    assert (link.intercept, link.slopes["jobless"]) == pytest.approx((0.8 + 0.03, 0.04 + 0.05))


def test_a_group_without_losses_has_none():
    fit = fitted("n ~ mood + u", "t ~ 1")
    fit = fit._replaced(frequency=fit.frequency._replaced(coefficients=np.array([1, -np.inf, 0.1])))
    with pytest.warns(jaxrisk.AccuracyWarning, match="had no loss"):
        model = embed(fit, CAUSES, tie={"u": "jobless", "mood": "climate"}, hold={"staff": 1})
    assert model.cells["all"].frequency.when["tense",] == Poisson(0.0)


@pytest.mark.parametrize(
    "term",
    ["log(u)", "poly(u, 2)", "u:v", "I(u * u)", "I(1 / u)", "I(u > 5)", "lag(u)", "diff(u)", "mood:sqrt(v)"],
)
def test_a_term_that_no_link_expresses_is_refused_by_name(term):
    with pytest.raises(InputError, match=re.escape(f"frequency: the term {term} ")):
        embed(fitted(f"n ~ u + v + mood + w + {term}"), CAUSES, tie=TIE, hold=HOLD)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hold": {}}, "the fit reads w, staff"),
        ({"hold": HOLD | {"u": 1}}, "both tied and held"),
        ({"hold": HOLD | {"staf": 1}}, "Did you mean 'staff'"),
        ({"hold": HOLD | {"staff": 0}}, "staff must be a finite number above 0"),
        ({"hold": HOLD | {"w": "many"}}, "w must be a number"),
        ({"hold": HOLD | {"w": -1}}, r"log\(w\) is not a finite number"),
        ({"hold": HOLD | {"mood": "glad"}, "tie": {"u": "jobless", "v": "rate"}}, "never saw"),
        ({"hold": {"w": 3}, "tie": TIE | {"staff": "rate"}}, "is the exposure"),
        ({"tie": TIE | {"u": "jobles"}}, "Did you mean 'jobless'"),
        ({"tie": TIE | {"u": "climate"}}, "Give it `values`"),
        ({"tie": TIE | {"mood": "rate"}}, "has the levels calm, tense"),
        ({"period": "month"}, "counts losses per year"),
        ({"model": Portfolio({"a": Cell(Poisson(1), Exponential(1))}, CAUSES, "quarter")}, "is 'quarter'"),
        ({"model": Portfolio({"a": Cell(Poisson(1), Exponential(1))}, CAUSES)}, "cell: is missing"),
        ({"model": Portfolio({"a": Cell(Poisson(1), Exponential(1))}, CAUSES), "cell": "a"}, "already"),
        ({"fit": fitted()._replaced(likelihood="offset")}, "count times one draw"),
        ({"fit": fitted()._replaced(period=None)}, "period: is missing"),
        ({"fit": fitted()._replaced(severity=None)}, "has no severity"),
        ({"fit": fitted(link="logit")}, "exposure cannot be folded"),
        ({"fit": fitted(link=np.log)}, "only named links"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        embed(**{"fit": fitted(), "model": CAUSES, "tie": TIE, "hold": HOLD} | options)


def test_a_cause_in_another_unit_is_pointed_out():
    with pytest.warns(jaxrisk.AccuracyWarning, match="'jobless' is about 0.05, far outside"):
        embed(fitted("n ~ u", "t ~ 1"), {"jobless": Cause(distribution=Normal(0.05, 0.01))}, **SIMPLE)


def test_the_command_takes_a_file_of_causes_alone(tmp_path):
    fit, base, output = (str(tmp_path / name) for name in ("fit.toml", "base.toml", "model.toml"))
    jaxrisk.save_fit(fitted("n ~ u", "t ~ 1"), fit)
    (tmp_path / "base.toml").write_text(
        'format = 1\n[causes.jobless]\ndistribution = { family = "normal", mean = 5.0, sd = 1.0 }\n'
    )
    command = ["embed", fit, base, "--tie", "u=jobless", "--hold", "staff=1", "--json", "--output"]
    record = json.loads(CliRunner().invoke(app, [*command, output]).stdout)
    check_keys("embed", record)
    assert record["parameters"]["cells.all.frequency.mean.slopes.jobless"] == 0.02
    assert record["standard_errors"].keys() == record["parameters"].keys()
    assert jaxrisk.load_model(output) == embed(
        jaxrisk.load_fit(fit), {"jobless": CAUSES["jobless"]}, **SIMPLE
    )
    result = CliRunner().invoke(app, [*command, base])
    assert result.exit_code == 2 and "is a file that was read" in result.stderr
