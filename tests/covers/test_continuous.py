"""Covers on continuous losses, against reference figures, differences, simulation and a separate lattice."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxrisk
from experiments import cover_sweep
from jaxrisk import Cause, Cell, Conditional, Cover, GeneralizedPareto, LogNormal, Poisson, Portfolio
from jaxrisk.aggregation.aggregate import total_mean
from tests.commands import app
from tests.surface import check_keys

FIRE = Cell(Poisson(30), LogNormal(1, 1.3))
ONE = Portfolio({"fire": FIRE}, covers={"excess": Cover(deductible=20, limit=60, reinstatements=1)})
CRIME = {"deductible": 10, "limit": 100, "aggregate_deductible": 20, "aggregate_limit": 120}
SHARED = Portfolio(
    {
        "fraud": Cell(Conditional(["controls"], {"strong": Poisson(20), "weak": Poisson(45)}), FIRE.severity),
        "cyber": Cell(Poisson(10), GeneralizedPareto(0.4, 4)),
        "errors": Cell(Poisson(40), jaxrisk.Gamma(2, 1)),
    },
    {"controls": Cause(["strong", "weak"], [0.8, 0.2])},
    covers={"crime": Cover(["fraud", "cyber"], **CRIME)},
)


def covered(cell=FIRE, **covers):
    return Portfolio({"fire": cell}, covers=covers)


def figure(model, measure="value_at_risk", basis="net", level=0.99):
    total = jaxrisk.aggregate(model, levels=[level], basis=basis)
    return float(total.mean if measure == "mean" else getattr(total, measure)(level))


@pytest.mark.parametrize(
    ("model", "mean", "right"),
    [
        (ONE, 157.750155, [350.2377, 607.677196, 460.582059, 802.130694]),
        pytest.param(
            SHARED, 253.701009, [533.219025, 813.700712, 658.680428, 1079.96574], marks=pytest.mark.slow
        ),
    ],
)
def test_figures_from_a_fine_two_dimensional_lattice(model, mean, right):
    total = jaxrisk.aggregate(model, levels=[0.99, 0.999])
    assert total.mean == pytest.approx(mean, abs=1e-6)
    found = [*total.value_at_risk([0.99, 0.999]), *total.expected_shortfall([0.99, 0.999])]
    assert found == pytest.approx(right, rel=2e-7)


@pytest.mark.slow
def test_a_published_layer_and_its_atom_at_the_aggregate_limit():
    cell = Cell(Poisson(0.5), GeneralizedPareto(0.834, 83.34))
    model = covered(cell, x=Cover(deductible=100, limit=100, aggregate_limit=200))
    total = jaxrisk.aggregate(model, levels=[0.999], basis="ceded")
    assert total.mean == pytest.approx(16.887047, abs=1e-6)
    assert total.value_at_risk(0.999) == total.expected_shortfall(0.999) == 200
    both = Portfolio({"fire": cell, "other": cell}, covers=model.covers)
    cells = jaxrisk.capital(both, basis="ceded", rtol=1e-2).levels[0].cells.values()
    assert [cell.expected_shortfall_contribution for cell in cells] == pytest.approx([100, 100], rel=1e-3)
    model = jaxrisk.with_parameters(model, {"covers.x.aggregate_limit": 150})
    slopes = jaxrisk.sensitivity(model, basis="ceded").derivatives
    assert (slopes["covers.x.aggregate_limit"], slopes["covers.x.share"]) == pytest.approx((1, 150), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "width"), [(200.0, 150.0), (200.0, 1e4), (231.7, 1e12), (100.0, None)])
def test_aggregate_terms_alone_map_the_gross_quantiles(start, width):
    gross, levels = jaxrisk.aggregate(FIRE), np.array([0.3, 0.9, 0.999])
    model, top = covered(x=Cover(aggregate_deductible=start, aggregate_limit=width)), start + (width or 1e30)
    paid = np.clip(gross.value_at_risk(levels) - start, 0, width)
    net = jaxrisk.aggregate(model, levels=levels, rtol=1e-4)
    assert net.value_at_risk(levels) == pytest.approx(
        np.asarray(gross.value_at_risk(levels) - paid), rel=1e-6
    )
    beyond = gross.stop_loss(top) if top < 1e5 else 0
    assert net.mean == pytest.approx(float(gross.mean - gross.stop_loss(start) + beyond), rel=1e-7)


@pytest.mark.slow
def test_a_tower_on_each_loss_is_its_layers():
    tower = covered(low=Cover(deductible=5, limit=15), high=Cover(deductible=20, limit=40))
    layer = Cell(FIRE.frequency, jaxrisk.Layer(FIRE.severity, 5, 55))
    assert figure(tower, basis="ceded") == pytest.approx(figure(layer), rel=1e-6)
    assert figure(covered(quota=Cover(share=0.3))) == pytest.approx(0.7 * figure(FIRE), rel=1e-6)
    assert figure(tower, basis="gross") == figure(FIRE)
    check = jaxrisk.capital(tower, 0.99, method="panjer", rtol=1e-4).levels[0]
    assert check.value_at_risk == pytest.approx(figure(tower), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
def test_the_stated_error_is_honest(seed):
    stated, errors, _ = cover_sweep.compare(cover_sweep.random_case(np.random.default_rng(seed)))
    assert (errors <= stated + 1e-9).all()


EVERY_TERM = dataclasses.replace(
    SHARED,
    covers={
        "crime": Cover(["fraud", "cyber"], **CRIME, share=0.8, payment_probability=0.9),
        "low": Cover(["fraud", "errors"], deductible=2, limit=5, share=0.6),
    },
)
MIXED = covered(
    Cell(
        jaxrisk.NegativeBinomial(30, 0.1), jaxrisk.Mixture([0.7, 0.3], [LogNormal(1, 1), LogNormal(2, 1.2)])
    ),
    excess=Cover(deductible=20, limit=60, reinstatements=1.4, share=0.9),
)


@pytest.mark.parametrize(
    ("model", "measure", "basis"),
    [
        (covered(x=Cover(**CRIME, share=0.9)), "value_at_risk", "net"),
        pytest.param(EVERY_TERM, "value_at_risk", "net", marks=pytest.mark.slow),
        pytest.param(MIXED, "mean", "ceded", marks=pytest.mark.slow),
        pytest.param(EVERY_TERM, "expected_shortfall", "net", marks=pytest.mark.slow),
        pytest.param(MIXED, "expected_shortfall", "net", marks=pytest.mark.slow),
        pytest.param(
            covered(x=Cover(aggregate_deductible=250, share=0.7)),
            "expected_shortfall",
            "ceded",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_every_derivative_is_that_of_differences(model, measure, basis):
    found = jaxrisk.sensitivity(model, 0.99, measure=measure, basis=basis)
    assert found.derivatives.keys() == jaxrisk.parameters(model).keys()
    for path, value in found.parameters.items():
        step = 1e-3 * value or 1e-4
        low, high = (jaxrisk.with_parameters(model, {path: x}) for x in (max(value - step, 0), value + step))
        slope = (figure(high, measure, basis) - figure(low, measure, basis)) / (step + min(step, value))
        assert found.derivatives[path] == pytest.approx(slope, rel=2e-4, abs=1e-5), path


@pytest.mark.slow
def test_the_derivative_in_a_deductible_of_0():
    """Each loss within the limit adds the rise of the deductible to what is kept."""
    model = covered(Cell(Poisson(12), LogNormal(2, 1.5)), x=Cover(limit=40))
    slope = jaxrisk.sensitivity(model, 0.99, measure="expected_shortfall").derivatives["covers.x.deductible"]
    assert slope == pytest.approx(12 * stats.norm.cdf((np.log(40) - 2) / 1.5), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("deductible", [0, 10])
def test_the_derivatives_at_an_aggregate_deductible_of_0_with_few_losses(deductible):
    """Net totals then have atoms, whose mass moves with the terms."""
    model = covered(
        Cell(Poisson(2), LogNormal(2, 1.2)), x=Cover(deductible=deductible, limit=40, aggregate_limit=90)
    )
    found = jaxrisk.sensitivity(model, 0.99, measure="expected_shortfall")
    for path in ("covers.x.deductible", "covers.x.limit", "covers.x.aggregate_deductible"):
        near, far = (jaxrisk.with_parameters(model, {path: found.parameters[path] + h}) for h in (0.05, 0.1))
        near, far = (figure(one, "expected_shortfall") - found.value for one in (near, far))
        assert found.derivatives[path] == pytest.approx((4 * near - far) / 0.1, abs=2e-3), path


@pytest.mark.slow
def test_jit_and_grad_give_the_same():
    model = covered(x=Cover(deductible=20, limit=60, share=0.8))
    value, gradient = jax.jit(
        jax.value_and_grad(lambda model: jaxrisk.aggregate(model, levels=[0.99]).expected_shortfall(0.99))
    )(model)
    plain = jaxrisk.sensitivity(model, 0.99, measure="expected_shortfall")
    assert value == pytest.approx(plain.value, rel=1e-6)
    assert jaxrisk.parameters(gradient) == pytest.approx(dict(plain.derivatives), rel=1e-4)


@pytest.mark.slow
def test_aggregate_terms_under_jit():
    value = jax.jit(lambda model: jaxrisk.aggregate(model, levels=[0.999]).value_at_risk(0.999))(ONE)
    assert value == pytest.approx(607.677196, rel=1e-6)


def agrees_with_simulation(model, basis="net"):
    exact = jaxrisk.aggregate(model, levels=[0.9], basis=basis, rtol=1e-4)
    found = jaxrisk.capital(model, 0.9, method="monte-carlo", years=1e5, basis=basis)
    assert found.simulation.mean == pytest.approx(float(exact.mean), abs=4 * float(exact.sd) / 1e5**0.5)
    low, high = found.levels[0].value_at_risk_interval
    assert exact.value_at_risk(0.9) == pytest.approx((low + high) / 2, abs=high - low)


@pytest.mark.parametrize("basis", ["net", "ceded"])
def test_simulation_applies_the_covers_loss_by_loss(basis):
    agrees_with_simulation(covered(x=Cover(**CRIME, share=0.8), y=Cover(limit=4)), basis)


@pytest.mark.slow
def test_simulation_draws_which_losses_are_accepted():
    agrees_with_simulation(EVERY_TERM)


@pytest.mark.slow
def test_a_covered_cell_may_follow_a_continuous_cause():
    cell = Cell(
        Poisson(jaxrisk.Link("log", 3.0, {"z": 0.2})),
        LogNormal(jaxrisk.Link("identity", 1.0, {"z": 0.1}), 1.3),
    )
    model = Portfolio({"fire": cell}, {"z": Cause(distribution=jaxrisk.Normal(0, 1))}, covers=ONE.covers)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    means = [jaxrisk.aggregate(model, do={"z": z}).mean for z in nodes]
    mean = jaxrisk.sensitivity(model, measure="mean")
    assert mean.value == pytest.approx(np.average(means, weights=weights), rel=1e-6)
    low, high = (jaxrisk.with_parameters(model, {"covers.excess.deductible": x}) for x in (19.9, 20.1))
    slope = (total_mean(high) - total_mean(low)) / 0.2
    assert mean.derivatives["covers.excess.deductible"] == pytest.approx(float(slope), rel=1e-4)


@pytest.mark.slow
def test_two_aggregate_covers_on_a_cell_need_simulation_but_have_their_own_figures():
    model = covered(low=ONE.covers["excess"], high=Cover(deductible=80, limit=100, reinstatements=0))
    with pytest.raises(
        jaxrisk.InputError, match=r"covers\.low: .*'high' both have aggregate terms.*monte-carlo"
    ):
        jaxrisk.capital(model)
    with pytest.warns(jaxrisk.AccuracyWarning, match="the sample's"):
        found = jaxrisk.capital(model, 0.9, method="monte-carlo", years=1e5)
    assert found.covers["low"].expected_recovery == pytest.approx(found.gross_mean - 157.750155)
    recovered = sum(cover.expected_recovery for cover in found.covers.values())
    assert found.mean == pytest.approx(found.gross_mean - recovered, rel=3e-3)


@pytest.mark.slow
def test_contributions_add_up_and_the_posterior_is_bayes():
    (figures,) = jaxrisk.capital(SHARED).levels
    for measure in ("value_at_risk", "expected_shortfall"):
        parts = [getattr(cell, f"{measure}_contribution") for cell in figures.cells.values()]
        assert sum(parts) == pytest.approx(getattr(figures, measure), rel=1e-6)
    weak = jaxrisk.aggregate(SHARED, given={"controls": "weak"}).survival(figures.value_at_risk)
    found = jaxrisk.deconvolve(SHARED, above=figures.value_at_risk)
    assert found.causes["controls"]["weak"] == pytest.approx(0.2 * float(weak) / 0.001, rel=1e-5)
    counts = found.cells["cyber"].count_probabilities
    assert counts @ np.arange(len(counts)) == pytest.approx(found.cells["cyber"].count_mean, rel=1e-6)


def test_the_interval_is_of_the_net_figure():
    model = dataclasses.replace(ONE, covariance=jaxrisk.Covariance(["cells.fire.severity.mu"], [[0.01]]))
    interval = jaxrisk.capital(model).levels[0].value_at_risk_confidence
    slope = jaxrisk.sensitivity(ONE).derivatives["cells.fire.severity.mu"]
    assert interval.standard_error == pytest.approx(0.1 * slope)


def test_the_gross_interval_needs_no_error_of_a_covers_term():
    covariance = jaxrisk.Covariance(["cells.fire.severity.mu", "covers.excess.limit"], np.diag([0.01, 4]))
    gross = jaxrisk.capital(dataclasses.replace(ONE, covariance=covariance), basis="gross").levels[0]
    assert gross.value_at_risk_confidence.standard_error == pytest.approx(0.1 * gross.value_at_risk, rel=1e-5)


@pytest.mark.slow
def test_stress_and_calibrate_reach_a_net_figure():
    stressed = jaxrisk.stress(SHARED, capital=900).model
    assert figure(stressed, level=0.999) == pytest.approx(900, rel=1e-5)
    found = jaxrisk.calibrate(ONE, "covers.excess.deductible", jaxrisk.Statement(total=380, years=100))
    assert figure(found.model) == pytest.approx(380, rel=1e-5)


def test_the_commands_take_a_basis(tmp_path):
    jaxrisk.save_model(EVERY_TERM, tmp_path / "every.toml")
    assert jaxrisk.load_model(tmp_path / "every.toml") == EVERY_TERM
    jaxrisk.save_model(ONE, file := str(tmp_path / "model.toml"))

    def run(*arguments):
        return CliRunner().invoke(app, [arguments[0], file, *arguments[1:]]).stdout

    net, gross = (json.loads(run("capital", "--json", "--basis", basis)) for basis in ("net", "gross"))
    check_keys("capital with covers", net)
    assert net["levels"][0]["gross"]["value_at_risk"] == gross["levels"][0]["value_at_risk"]
    assert json.loads(run("sensitivity", "--json", "--basis", "ceded", "--measure", "mean"))[
        "value"
    ] == pytest.approx(net["covers"]["excess"]["expected_recovery"])
    assert all(text in run("capital") for text in ("Net loss per year", "Gross", "Used up", "607.677"))
    run("report", "--output", str(tmp_path / "report.html"), "--years", "1e4")
    assert "gross and net, on log scales" in (tmp_path / "report.html").read_text()
