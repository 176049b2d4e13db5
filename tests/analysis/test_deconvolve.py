"""Posteriors and Euler contributions, against the reference figures and closed forms."""

import json

import jax
import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxrisk
from jaxrisk import Cause, Cell, Conditional, Discrete, Exponential, Poisson, Portfolio, deconvolve
from tests.commands import app
from tests.surface import check_keys

pytestmark = pytest.mark.filterwarnings("error::jaxrisk.AccuracyWarning")

COUNTS = np.arange(4000)
JOINT = np.array([[0.63, 0.07], [0.12, 0.18]])


def two_cells(rates=(2.0, 9.0), others=(1.0, 4.0), severity=None):
    """Given the causes, all losses together are one Poisson number of unit exponentials."""
    states = ["low", "high"]
    causes = {
        "b": Cause(states, parents=["a"], when={"low": [0.9, 0.1], "high": [0.4, 0.6]}),
        "a": Cause(states, [0.7, 0.3]),
    }
    cells = {
        name: Cell(
            Conditional([cause], dict(zip(states, map(Poisson, means), strict=True))),
            severity or Exponential(1.0),
        )
        for name, cause, means in (("one", "a", rates), ("two", "b", others))
    }
    return Portfolio(cells, causes)


def exact(likelihood, rates=(2.0, 9.0), others=(1.0, 4.0)):
    """The joint posterior of (a, b), that of the first cell's count, and the evidence's probability."""
    first = stats.poisson.pmf(COUNTS, np.array(rates)[:, None])
    second = stats.poisson.pmf(COUNTS, np.array(others)[:, None])
    rest = np.array([np.correlate(np.append(likelihood, 0 * COUNTS[1:]), row) for row in second])
    weights = JOINT[..., None] * first[:, None] * rest
    return weights.sum(2) / weights.sum(), weights.sum((0, 1)) / weights.sum(), weights.sum()


def survival(x):
    return np.append(0, stats.gamma.sf(x, COUNTS[1:]))


@pytest.mark.parametrize(
    ("evidence", "likelihood"),
    [
        ({"total": 25.0}, np.append(0, stats.gamma.pdf(25, COUNTS[1:]))),
        ({"total": 0.0}, 1.0 * (COUNTS == 0)),
        ({"above": 30.0}, survival(30)),
        ({"above": 130.0}, survival(130)),
        ({"total": 200.0}, np.append(0, stats.gamma.pdf(200, COUNTS[1:]))),
        ({"above": 0.0}, 1.0 * (COUNTS > 0)),
        ({"between": (0.0, 12.0)}, 1 - survival(12)),
        ({"between": (0.01, 40.0)}, survival(0.01) - survival(40)),
    ],
)
def test_causes_and_counts_match_enumeration(evidence, likelihood):
    joint, counts, weight = exact(likelihood)
    found = deconvolve(two_cells(), **evidence, joint=["a", "b"])
    np.testing.assert_allclose(list(found.joint.values()), joint.ravel(), atol=1e-7)
    assert found.causes["b"]["high"] == pytest.approx(joint[:, 1].sum(), abs=1e-7)
    assert found.priors["b"]["high"] == pytest.approx(0.25)
    assert found.probability + found.density == pytest.approx(weight, rel=1e-6)
    cell = found.cells["one"]
    assert cell.first_count == 0
    np.testing.assert_allclose(cell.count_probabilities, counts[: len(cell.count_probabilities)], atol=1e-7)
    assert cell.count_probabilities.sum() == pytest.approx(1, abs=1e-7)
    assert cell.count_mean == pytest.approx(counts @ COUNTS, abs=1e-6)


def test_large_counts_start_where_they_matter():
    rates, others = (1900.0, 2100.0), (100.0, 50.0)
    _, counts, _ = exact(np.append(0, stats.gamma.pdf(2150, COUNTS[1:])), rates, others)
    found = deconvolve(two_cells(rates, others), total=2150.0, joint=["a", "b"])
    cell = found.cells["one"]
    assert cell.first_count > 1500
    kept = counts[cell.first_count :][: len(cell.count_probabilities)]
    np.testing.assert_allclose(cell.count_probabilities, kept, atol=1e-8)
    assert kept.sum() == pytest.approx(1, abs=1e-6)
    assert cell.mean + found.cells["two"].mean == pytest.approx(2150, rel=1e-7)
    assert cell.sd == pytest.approx(found.cells["two"].sd, rel=1e-5)


def test_no_loss_is_evidence_however_unlikely():
    found = deconvolve(two_cells((2000.0, 2001.0)), total=0.0, joint=["a", "b"])
    weights = JOINT * np.exp(-np.add.outer([0, 1], [1, 4]))
    np.testing.assert_allclose(list(found.joint.values()), weights.ravel() / weights.sum(), rtol=1e-9)


@pytest.mark.slow
def test_the_posterior_is_differentiable():
    def belief(rate):
        return deconvolve(two_cells((2.0, rate)), above=30.0, joint=["a", "b"]).causes["b"]["high"]

    up, down = (exact(survival(30), (2.0, 9 + h))[0][:, 1].sum() for h in (1e-4, -1e-4))
    assert jax.jit(jax.grad(belief))(9.0) == pytest.approx((up - down) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_a_lattice_total_splits_binomially():
    found = deconvolve(
        two_cells(severity=Discrete([5.0], [1.0])), total=50.0, given={"a": "high", "b": "low"}
    )
    assert found.causes["a"] == {"low": 0, "high": pytest.approx(1)}
    assert found.probability == pytest.approx(stats.poisson.pmf(10, 10))
    cell = found.cells["one"]
    np.testing.assert_allclose(cell.count_probabilities, stats.binom.pmf(range(11), 10, 0.9), atol=1e-9)
    assert (cell.mean, cell.sd) == pytest.approx((45, 5 * np.sqrt(0.9)))


@pytest.mark.parametrize(
    ("evidence", "error", "message"),
    [
        ({"total": -1.0}, jaxrisk.InputError, "impossible in this model: no loss is negative"),
        ({"above": 5000.0}, jaxrisk.NumericalError, "too far in a tail"),
        ({}, jaxrisk.InputError, "exactly one"),
        ({"between": (2.0, 1.0)}, jaxrisk.InputError, "first total must be below"),
        ({"total": float("nan")}, jaxrisk.InputError, "finite"),
    ],
)
def test_evidence_without_a_posterior_gets_a_message(evidence, error, message):
    with pytest.raises(error, match=message):
        deconvolve(two_cells(), **evidence, joint=["a", "b"])


@pytest.mark.parametrize("kind", ["total", "above"])
def test_reference_posteriors_on_the_command_line(kind, reference_file, reference_figures):
    expected = reference_figures["three_cell_bank"]["posterior"]
    arguments = ["deconvolve", str(reference_file("three_cell_bank")), f"--{kind}", str(expected["loss"])]
    record = json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)
    check_keys(f"deconvolve --{kind}", record)
    for cause, states in expected[kind].items():
        assert record["causes"][cause] == pytest.approx(states, abs=1e-6)
    assert {"mean", "sd", "first_count", "count_probabilities"} <= set(record["cells"]["fraud"])
    assert f"{expected[kind]['economy']['recession']:.6f}" in CliRunner().invoke(app, arguments).stdout


def test_contributions_add_up_and_equal_the_derivative_in_a_cells_size(reference_file):
    model = jaxrisk.load_model(reference_file("three_cell_bank"))
    cells = jaxrisk.capital(model).levels[0].cells
    assert sum(cell.value_at_risk_contribution for cell in cells.values()) == pytest.approx(
        41308085.1, rel=1e-7
    )
    shortfall = sum(cell.expected_shortfall_contribution for cell in cells.values())
    assert shortfall == pytest.approx(65977258.6, rel=1e-7)
    scaled = (jaxrisk.with_parameters(model, {"cells.cyber.severity.scale": 3e5 * k}) for k in (1.001, 0.999))
    up, down = (jaxrisk.aggregate(changed, levels=[0.999]) for changed in scaled)
    for measure in ("value_at_risk", "expected_shortfall"):
        slope = float(getattr(up, measure)(0.999) - getattr(down, measure)(0.999)) / 0.002
        assert getattr(cells["cyber"], f"{measure}_contribution") == pytest.approx(slope, rel=1e-4)


def test_a_cell_alone_is_its_own_model():
    quantile = jaxrisk.capital(two_cells(), 0.99).levels[0].cells["two"].value_at_risk
    weights = JOINT.sum(0) @ stats.poisson.pmf(COUNTS, np.array([[1.0], [4.0]]))
    assert weights @ survival(quantile) == pytest.approx(0.01, rel=1e-6)
