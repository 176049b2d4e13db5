"""Copulas with one factor, against published figures, closed forms, enumeration and differences."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from typer.testing import CliRunner

import jaxrisk
from jaxrisk import Cause, Cell, Cover, Fixed, Gamma, GeneralizedPareto, LogNormal, Poisson, Portfolio
from tests.commands import app
from tests.copulas.models import (
    CAUSED,
    CELLS,
    CONTROLS,
    LATTICE,
    RARE,
    assert_derivatives,
    figures,
    joined,
    normal_cells,
    normal_figures,
)

slow = pytest.mark.slow
WITH_CAUSES = joined(CAUSED, CONTROLS, members=["cyber", "fraud"], loadings=[0.7, 0.5])


@pytest.mark.parametrize(
    ("model", "right"),
    [
        (joined(correlation=0.4), [557.873067, 858.445915, 688.49873, 1121.32951]),
        pytest.param(
            joined(correlation=0.25, degrees=5), [544.338606, 867.739108, 685.248696, 1165.6725], marks=slow
        ),
    ],
)
def test_figures_from_fine_lattices(model, right):
    assert figures(model) == pytest.approx(right, rel=1e-6)
    assert jaxrisk.aggregate(model).mean == pytest.approx(271.739839, abs=1e-6)


@slow
def test_a_textbook_model():
    losses = Gamma(2, 100), Gamma(2, 200), GeneralizedPareto(1 / 2, 500), GeneralizedPareto(1 / 3, 2000 / 3)
    cells = {f"c{at}": Cell(Fixed(1), loss) for at, loss in enumerate(losses)}
    assert figures(joined(cells, correlation=0.5), [0.99])[0] == pytest.approx(15376.69, abs=0.005)


@pytest.mark.parametrize("model", [Portfolio(RARE), Portfolio(CAUSED, CONTROLS)])
def test_a_gaussian_correlation_of_0_changes_nothing(model):
    assert figures(joined(model.cells, model.causes, correlation=0)) == pytest.approx(
        figures(model), rel=2e-7
    )


@slow
@pytest.mark.parametrize(("cells", "degrees"), [(CELLS, None), (CELLS, 4), (RARE, None)])
@pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
def test_a_correlation_of_1_adds_the_cells_figures(cells, degrees):
    right = sum(figures(cell, [0.999]) for cell in cells.values())
    assert figures(joined(cells, correlation=1, degrees=degrees), [0.999]) == pytest.approx(right, rel=1e-6)


@slow
@pytest.mark.parametrize("seed", range(4))
def test_normal_losses_have_a_normal_total(seed):
    random = np.random.default_rng(seed)
    means, sds, loadings = random.uniform([-5, 0.1, -0.95], [50, 10, 0.95], (2 + 3 * seed, 3)).T
    model = joined(normal_cells(means, sds), loadings=loadings)
    sd = np.sqrt((loadings @ sds) ** 2 + (1 - loadings**2) @ sds**2)
    total = jaxrisk.aggregate(model, levels=[0.999])
    error = abs(figures(model, [0.999]) / normal_figures(means.sum(), sd, [0.999]) - 1).max()
    assert error <= total.relative_error(0.999) <= 1e-6
    assert total.sd == pytest.approx(sd, rel=1e-6)


def enumerated(correlation):
    """The two lattice cells' total, from rectangles of the bivariate normal."""
    totals = np.arange(90.0)
    cdfs = [np.clip(jaxrisk.aggregate(cell).cdf(totals[:45]), 0, 1 - 1e-16) for cell in LATTICE.values()]
    factors, weights = np.polynomial.hermite_e.hermegauss(120)
    given = [
        stats.norm.cdf((stats.norm.ppf(cdf) - correlation**0.5 * factors[:, None]) / (1 - correlation) ** 0.5)
        for cdf in cdfs
    ]
    masses = [np.convolve(*pair) for pair in zip(*np.diff(given, prepend=0), strict=True)]
    return np.average(masses, axis=0, weights=weights)


@slow
def test_lattice_cells_keep_their_lattice():
    masses, total = enumerated(0.5), jaxrisk.aggregate(joined(LATTICE, correlation=0.5))
    assert total.mass(np.arange(25.0)) == pytest.approx(masses[:25], abs=1e-8)
    assert total.value_at_risk(0.999) == np.searchsorted(masses.cumsum(), 0.999)
    mean = masses @ np.arange(len(masses))
    assert total.variance == pytest.approx(masses @ (np.arange(len(masses)) - mean) ** 2, rel=1e-5)


@pytest.mark.parametrize("degrees", [None, pytest.param(3, marks=slow)])
def test_rare_scenarios_against_a_double_integral(degrees):
    """Each has at most one loss, so its cdf is known, and the total's cdf is one integral."""
    chances, laws, rho = (
        (0.03, 0.01),
        (stats.lognorm(1, scale=np.exp(3)), stats.lognorm(1.5, scale=np.exp(2))),
        0.5,
    )
    cells = {
        "a": Cell(jaxrisk.Binomial(1, 0.03), LogNormal(3, 1)),
        "b": Cell(jaxrisk.Binomial(1, 0.01), LogNormal(2, 1.5)),
    }
    score = stats.t(degrees) if degrees else stats.norm()
    value = figures(joined(cells, correlation=rho, degrees=degrees), [0.999])[0]

    def beyond(first):
        amount = laws[0].isf(min(score.sf(first) / chances[0], 1))
        second = score.isf(chances[1] * laws[1].sf(value - amount))
        spread = (1 - rho**2) * ((degrees + first**2) / (degrees + 1) if degrees else 1)
        given = stats.t(degrees + 1) if degrees else stats.norm()
        return score.pdf(first) * given.sf((second - rho * first) / np.sqrt(spread))

    ends = -np.inf, score.isf(chances[0]), score.isf(alone := chances[0] * laws[0].sf(value))
    found = alone + sum(
        integrate.quad(beyond, *ends[at : at + 2], epsabs=1e-13, limit=200)[0] for at in (0, 1)
    )
    assert found == pytest.approx(1e-3, rel=2e-6)


@pytest.mark.parametrize(
    ("model", "measure", "options"),
    [
        (joined(RARE, correlation=0.3), "expected_shortfall", {}),
        pytest.param(joined(RARE, correlation=0.3, degrees=5), "value_at_risk", {}, marks=slow),
        pytest.param(WITH_CAUSES, "value_at_risk", {}, marks=slow),
        pytest.param(
            joined(
                CAUSED,
                CONTROLS
                | {
                    "audit": Cause(
                        ["good", "bad"], parents=["controls"], when={"strong": [0.9, 0.1], "weak": [0.3, 0.7]}
                    )
                },
                {"layer": Cover(["cyber", "apart"], deductible=5, limit=20, share=0.8)},
                ["cyber", "fraud"],
                correlation=0.4,
            ),
            "expected_shortfall",
            {"given": {"audit": "bad"}},
            marks=slow,
        ),
    ],
)
def test_every_derivative_is_that_of_differences(model, measure, options):
    assert_derivatives(model, measure, tolerance=1e-4, **options)


@slow
def test_the_derivative_at_a_correlation_of_0_is_finite():
    slope = jaxrisk.sensitivity(joined(RARE, correlation=0)).derivatives["copula.correlation"]
    values = [figures(joined(RARE, correlation=value), [0.999])[0] for value in (0, 0.005, 0.01)]
    assert slope == pytest.approx(np.dot(values, [-3, 4, -1]) / 0.01, rel=2e-3)


@slow
def test_atoms_carry_their_derivatives():
    """By Euler's theorem, the derivatives in all amounts, times those amounts, add up to the figure.

    The shortfall corrects the quadrature's error in the mean, and that correction has no derivative.
    """
    for measure, tolerance in (("value_at_risk", 1e-6), ("expected_shortfall", 1e-4)):
        found = jaxrisk.sensitivity(joined(LATTICE, correlation=0.5), measure=measure)
        terms = [
            slope * found.parameters[path] for path, slope in found.derivatives.items() if ".values." in path
        ]
        assert sum(terms) == pytest.approx(found.value, rel=tolerance)


@slow
def test_jit_and_grad_give_the_same():
    model = joined(RARE, correlation=0.3)
    value, gradient = jax.jit(
        jax.value_and_grad(lambda model: jaxrisk.aggregate(model, levels=[0.999]).value_at_risk(0.999))
    )(model)
    plain = jaxrisk.sensitivity(model)
    assert value == pytest.approx(plain.value, rel=1e-6)
    assert jaxrisk.parameters(gradient) == pytest.approx(dict(plain.derivatives), rel=1e-4)


@slow
def test_the_t_copula_under_jit():
    figure = jax.jit(lambda model: jaxrisk.aggregate(model, levels=[0.999]).value_at_risk(0.999))
    model = joined(RARE, correlation=0.3, degrees=5)
    assert figure(model) == pytest.approx(figures(model, [0.999])[0], rel=1e-6)
    assert np.isnan(figure(jax.tree.map(lambda leaf: -leaf if leaf == 0.3 else leaf, model)))


@pytest.mark.slow
def test_contributions_add_up_and_are_derivatives_in_each_cells_scale():
    (found,) = jaxrisk.capital(model := joined(RARE, correlation=0.3)).levels
    slopes = jaxrisk.sensitivity(model, measure="expected_shortfall").derivatives
    for name, cell in found.cells.items():
        assert cell.expected_shortfall_contribution == pytest.approx(
            slopes[f"cells.{name}.severity.mu"], rel=1e-5
        )
        assert cell.value_at_risk == pytest.approx(figures(RARE[name], [0.999])[0], rel=1e-6)
    assert sum(cell.value_at_risk_contribution for cell in found.cells.values()) == pytest.approx(
        found.value_at_risk
    )


@slow
def test_the_posterior_is_bayes():
    value = figures(WITH_CAUSES, [0.999])[0]
    weak = jaxrisk.aggregate(WITH_CAUSES, given={"controls": "weak"}).survival(value)
    found = jaxrisk.deconvolve(WITH_CAUSES, above=value)
    assert found.causes["controls"]["weak"] == pytest.approx(0.2 * float(weak) / 0.001, rel=1e-5)
    assert sum(cell.mean for cell in found.cells.values()) == pytest.approx(figures(WITH_CAUSES, [0.999])[1])
    counts = found.cells["apart"].count_probabilities
    assert counts @ np.arange(len(counts)) == pytest.approx(found.cells["apart"].count_mean, rel=1e-6)
    assert np.isnan(found.cells["fraud"].count_mean)
    assert found.cells["fraud"].count_probabilities is None


@slow
def test_the_posterior_of_normal_losses_is_normal():
    sds, loadings = np.array([1.0, 2, 3]), np.array([0.8, 0.5, -0.3])
    covariance = np.outer(sds * loadings, sds * loadings) + np.diag((1 - loadings**2) * sds**2)
    found = jaxrisk.deconvolve(joined(normal_cells([0, 0, 0], sds), loadings=loadings), total=7)
    slopes = covariance.sum(axis=1) / covariance.sum()
    assert [cell.mean for cell in found.cells.values()] == pytest.approx(7 * slopes, rel=1e-6)
    spreads = np.sqrt(sds**2 - slopes**2 * covariance.sum())
    assert [cell.sd for cell in found.cells.values()] == pytest.approx(spreads, rel=1e-6)


@slow
def test_a_year_without_a_loss():
    cells = RARE | {
        "flood": Cell(
            jaxrisk.Conditional(["controls"], {"strong": Poisson(0.05), "weak": Poisson(0.5)}),
            LogNormal(3, 1),
        )
    }
    model = joined(cells, CONTROLS, correlation=0.5)
    law = stats.multivariate_normal(cov=0.5 + 0.5 * np.eye(3), seed=0)
    none = np.array([law.cdf(stats.norm.ppf(np.exp([-mean, -0.02, -0.1]))) for mean in (0.05, 0.5)]) * [
        0.8,
        0.2,
    ]
    found = jaxrisk.deconvolve(model, total=0)
    assert found.probability == pytest.approx(none.sum(), rel=1e-4)
    assert found.causes["controls"]["weak"] == pytest.approx(none[1] / none.sum(), rel=1e-4)
    assert jaxrisk.capital(model, 0.5).levels[0].value_at_risk == 0


@slow
def test_a_cover_with_aggregate_terms_is_joined_net():
    covers = {"excess": Cover(["cyber"], deductible=10, limit=40, reinstatements=1)}
    apart = Portfolio(CAUSED, CONTROLS, covers=covers)
    assert figures(joined(CAUSED, CONTROLS, covers, correlation=0), [0.99]) == pytest.approx(
        figures(apart, [0.99]), rel=1e-6
    )
    agrees_with_simulation(joined(CAUSED, CONTROLS, covers, correlation=0.6))


@slow
def test_a_cell_under_aggregate_terms_has_its_share_of_the_joint_tail():
    """The amounts in the cover's terms scale with the cell, so Euler's theorem gives its contribution."""
    terms = {"deductible": 10, "limit": 40, "aggregate_limit": 80}
    model = joined(CAUSED, CONTROLS, {"excess": Cover(["cyber"], **terms)}, correlation=0.6)
    (found,) = jaxrisk.capital(model, 0.99, rtol=1e-4).levels
    slopes = jaxrisk.sensitivity(model, 0.99, measure="expected_shortfall", rtol=1e-4).derivatives
    of_terms = sum(amount * slopes[f"covers.excess.{term}"] for term, amount in terms.items())
    right = slopes["cells.cyber.severity.mu"] + of_terms
    assert found.cells["cyber"].expected_shortfall_contribution == pytest.approx(right, rel=1e-4)
    posterior = jaxrisk.deconvolve(model, above=found.value_at_risk, rtol=1e-4)
    assert posterior.cells["cyber"].mean == pytest.approx(right, rel=1e-4)
    at = jaxrisk.deconvolve(model, total=found.value_at_risk, rtol=1e-4).cells
    assert sum(cell.mean for cell in at.values()) == pytest.approx(found.value_at_risk, rel=1e-4)


@slow
def test_a_cell_may_follow_a_continuous_cause():
    cells = {"a": Cell(Poisson(jaxrisk.Link("log", 1.0, {"z": 0.3})), LogNormal(0, 1)), "b": RARE["outage"]}
    model = joined(cells, {"z": Cause(distribution=jaxrisk.Normal(0, 1))}, correlation=0.4)
    value = figures(model, [0.99], rtol=1e-4)[0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    beyond = [jaxrisk.aggregate(model, do={"z": z}, levels=[0.99], rtol=1e-3).survival(value) for z in nodes]
    assert np.average(beyond, weights=weights) == pytest.approx(0.01, rel=1e-4)
    slope = jaxrisk.sensitivity(model, 0.99, rtol=1e-4).derivatives
    assert slope["cells.a.severity.mu"] + slope["cells.b.severity.mu"] == pytest.approx(value, rel=1e-4)
    with pytest.raises(jaxrisk.InputError, match="copula: the cell 'a' follows the continuous cause 'z'"):
        jaxrisk.capital(model, method="monte-carlo")


def agrees_with_simulation(model):
    exact = jaxrisk.aggregate(model, levels=[0.99], rtol=1e-4)
    found = jaxrisk.capital(model, 0.99, method="monte-carlo", years=2e5)
    low, high = found.levels[0].value_at_risk_interval
    assert exact.value_at_risk(0.99) == pytest.approx((low + high) / 2, abs=high - low)
    assert found.simulation.sd == pytest.approx(float(exact.sd), rel=0.02)
    assert abs(figures(dataclasses.replace(model, copula=None), [0.99], rtol=1e-4)[0] - low) > 2 * (
        high - low
    )


@pytest.mark.parametrize(
    "model", [WITH_CAUSES, pytest.param(joined(CAUSED, CONTROLS, correlation=0.3, degrees=3), marks=slow)]
)
def test_simulation_reorders_the_years(model):
    agrees_with_simulation(model)


def test_the_interval_counts_the_error_of_a_correlation():
    model = joined(RARE, correlation=0.3)
    model = dataclasses.replace(model, covariance=jaxrisk.Covariance(["copula.correlation"], [[0.01]]))
    interval = jaxrisk.capital(model, allocation=False).levels[0].value_at_risk_confidence
    assert interval.standard_error == pytest.approx(
        0.1 * jaxrisk.sensitivity(model).derivatives["copula.correlation"]
    )


@slow
def test_calibrate_finds_a_correlation_and_a_bootstrap_keeps_the_copula():
    wanted = figures(joined(RARE, correlation=0.45), [0.999])[0]
    found = jaxrisk.calibrate(
        joined(RARE, correlation=0.3), "copula.correlation", jaxrisk.Statement(total=wanted, years=1000)
    )
    assert found.model.copula.correlation == pytest.approx(0.45, abs=1e-4)
    model = dataclasses.replace(
        found.model, covariance=jaxrisk.Covariance(["cells.flood.severity.mu"], [[1e-8]])
    )
    interval = (
        jaxrisk.capital(model, allocation=False, interval="bootstrap", replicates=99)
        .levels[0]
        .value_at_risk_confidence
    )
    assert (interval.lower, interval.upper) == pytest.approx((wanted, wanted), rel=1e-4)


@slow
def test_a_sum_of_totals_keeps_each_ones_copula():
    one = jaxrisk.aggregate(joined(normal_cells([1, 2], [1, 2]), correlation=0.5))
    assert jaxrisk.convolve(one, one).value_at_risk(0.999) == pytest.approx(
        normal_figures(6, 14**0.5)[1], rel=1e-6
    )


@pytest.mark.parametrize(
    ("rate", "deductible", "rel"), [(0.2, 0.0, 2e-2), (0.2, 2.0, 2e-2), (20.0, 5.0, 2e-4)]
)
def test_the_derivative_in_a_whole_share_counts_the_years_that_it_reorders(rate, deductible, rel):
    """A rare cell's net total is often an atom, which a lower share splits. A busy cell's is not."""
    cells = {"a": Cell(Poisson(rate), LogNormal(1.0, 1.2)), "b": Cell(Poisson(10.0), LogNormal(0.0, 1.1))}

    def model(share):
        cover = Cover(["a"], deductible=deductible, limit=30.0, share=share)
        return Portfolio(cells, covers={"x": cover}, copula=jaxrisk.Copula("gaussian", correlation=0.4))

    whole, near, far = (figures(model(share), [0.999])[0] for share in (1.0, 0.99, 0.98))
    slope = jaxrisk.sensitivity(model(1.0)).derivatives["covers.x.share"]
    assert slope == pytest.approx((3 * whole - 4 * near + far) / 0.02, rel=rel)


def test_the_command_prints_the_derivative_in_one_correlation(tmp_path):
    jaxrisk.save_model(joined(correlation=0.4), tmp_path / "model.toml")
    printed = CliRunner().invoke(app, ["sensitivity", str(tmp_path / "model.toml")])
    assert "copula.correlation" in printed.stdout
    assert "sampled" not in printed.stdout
