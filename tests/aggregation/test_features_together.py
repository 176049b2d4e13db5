"""What must hold of seeded random models that mix causes, covers, copulas and the families of experts."""

import numpy as np
import pytest

import jaxrisk as j

pytestmark = pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
LEVEL, RTOL = 0.995, 1e-3


def draw(seed, unit=1.0):
    """The seed's remainders choose the kinds of copula and cover, so that eight seeds try each pair."""
    rng = np.random.default_rng(seed)

    def size():
        return unit * 10 ** rng.uniform(-0.3, 0.5)

    severities = [
        j.Pert(0.0, size(), 12 * size() + 4 * unit),
        j.LogNormal(np.log(size()), rng.uniform(0.6, 1.5)),
        j.Histogram(size() * np.array([0, 1, 3, 10]), rng.dirichlet([6, 3, 1])),
        j.Truncated(j.GAndH(size(), size(), rng.uniform(0.5, 1.2), rng.uniform(0, 0.15)), lower=0.0),
        j.Uniform(0.1 * unit, 5 * size()),
        j.Beta(rng.uniform(1, 3), rng.uniform(3, 9), 0.0, 20 * size()),
    ]
    first, second, third = (severities[(seed + at) % len(severities)] for at in range(3))
    counts = j.Conditional(["economy"], {state: j.Poisson(rng.uniform(2, 12)) for state in ("calm", "bad")})
    cells = {
        "x": j.Cell(counts, first),
        "y": j.Cell(j.Poisson(rng.uniform(1, 8)), second),
        "z": j.Cell(j.NegativeBinomial(rng.uniform(2, 10), rng.uniform(0, 0.4)), third),
    }
    terms = {"deductible": size(), "limit": 4 * size(), "share": rng.uniform(0.5, 1)}
    cover = (
        j.Cover(["y"], aggregate_limit=8 * size(), **terms)
        if seed // 4 % 2
        else j.Cover(["x", "y"], payment_probability=0.9, **terms)
    )
    matrix = np.corrcoef(rng.normal(size=(3, 9)) + rng.normal(size=9))
    copula = [
        j.Copula(correlation=rng.uniform(0.1, 0.6)),
        j.Copula("t", ["x", "y"], degrees_of_freedom=rng.uniform(4, 9), loadings=rng.uniform(0.2, 0.7, 2)),
        j.Copula(correlations=matrix, seed=seed),
        j.Copula("t", degrees_of_freedom=6, correlations=matrix),
    ][seed % 4]
    causes = {"economy": j.Cause(["calm", "bad"], rng.dirichlet([8, 2]))}
    return j.Portfolio(cells, causes, covers={"policy": cover}, copula=copula)


def figures(model, **options):
    total = j.aggregate(model, levels=[LEVEL], rtol=RTOL, **options)
    return np.array([total.value_at_risk(LEVEL), total.expected_shortfall(LEVEL)]), total.relative_error(
        LEVEL
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_figures_are_consistent(seed):
    model = draw(seed)
    result = j.capital(model, LEVEL, rtol=RTOL)
    (found,), error = result.levels, result.levels[0].relative_error
    assert error < 2 * RTOL
    net = np.array([found.value_at_risk, found.expected_shortfall])

    gross = np.array([found.gross.value_at_risk, found.gross.expected_shortfall])
    assert (net <= gross * (1 + error)).all()
    assert result.gross_mean - result.mean == pytest.approx(
        result.covers["policy"].expected_recovery, rel=1e-4
    )

    parts = [
        (cell.value_at_risk_contribution, cell.expected_shortfall_contribution)
        for cell in found.cells.values()
    ]
    assert np.sum(parts, axis=0) == pytest.approx(net, rel=max(error, 1e-6))

    scaled, other_error = figures(draw(seed, 3.7e6))
    assert scaled == pytest.approx(3.7e6 * net, rel=error + float(other_error))

    (simulated,) = j.capital(model, LEVEL, method="monte-carlo", years=2e5, rtol=RTOL).levels
    for value, (low, high) in zip(
        net, (simulated.value_at_risk_interval, simulated.expected_shortfall_interval), strict=True
    ):
        assert value == pytest.approx((low + high) / 2, abs=high - low)  # About four standard errors.


@pytest.mark.parametrize("seed", range(24))
def test_a_model_survives_writing_and_reading(seed, tmp_path):
    j.save_model(model := draw(seed), tmp_path / "model.toml")
    assert j.load_model(tmp_path / "model.toml") == model
    assert j.parameters(j.load_model(tmp_path / "model.toml")) == j.parameters(model)
