"""Three and more continuous causes in one table, against quadrature over the predictors alone."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxrisk
from jaxrisk import Cause, Cell, Gamma, Link, Normal, Poisson, Portfolio
from jaxrisk.aggregation.network.continuous.cubature import choose_orders, rule_of

NAMES = ["jobless", "growth", "spread", "prices"]
SHAPE = 2.0
# Growth falls with unemployment; the others are independent. The causes are MEANS + FACTOR @ scores.
MEANS = np.array([6.0, 1.0, 2.0, 100.0])
FACTOR = np.array([[1.5, 0, 0, 0], [-0.75, 1.0, 0, 0], [0, 0, 0.5, 0], [0, 0, 0, 10.0]])
COUNT = np.array([1.0, 0.12, -0.08, 0.2, 0.004])
SIZE = np.array([1.0, 0.0, -0.05, 0.25, -0.01])


def link(row):
    return Link("log", row[0], dict(zip(NAMES, row[1:], strict=True)))


def economy(count=COUNT, size=None):
    causes = {
        "growth": Cause(distribution=Normal(Link("identity", 4.0, {"jobless": -0.5}), 1.0)),
        "jobless": Cause(distribution=Normal(6.0, 1.5)),
        "spread": Cause(distribution=Normal(2.0, 0.5)),
        "prices": Cause(distribution=Normal(100.0, 10.0)),
    }
    severity = Gamma(SHAPE, mean=1.0 if size is None else link(size))
    return Portfolio({"all": Cell(Poisson(link(count)), severity)}, causes)


def above(x, counts, sizes):
    """P(total > x) for each expected count and mean loss."""
    n = np.arange(1, 300)[:, None]
    return (stats.poisson.pmf(n, counts) * special.gammaincc(SHAPE * n, SHAPE * x / sizes)).sum(axis=0)


def plane(count, size):
    """Scores on a fine even mesh of the line or plane that the predictors span, with their weights."""
    rows = np.array([count] if size is None else [count, size])
    basis = np.linalg.qr((rows[:, 1:] @ FACTOR).T)[0]
    mesh = np.stack(np.meshgrid(*[np.arange(-8, 8.1, 0.25)] * len(rows)), axis=-1).reshape(-1, len(rows))
    weights = np.exp(-(mesh**2).sum(axis=1) / 2)
    values = MEANS + mesh @ basis.T @ FACTOR.T
    means = np.exp(rows[:, :1] + rows[:, 1:] @ values.T)
    unseen = (FACTOR**2).sum(axis=1) - ((FACTOR @ basis) ** 2).sum(axis=1)
    return weights / weights.sum(), means[0], 1.0 if size is None else means[1], values, unseen


def quantile(weights, counts, sizes, *_):
    mean = weights @ (counts * sizes)
    return optimize.brentq(lambda x: np.log(weights @ above(x, counts, sizes) / 1e-3), mean, 20 * mean)


@pytest.mark.parametrize("orders", [(2, 2), (5, 2, 2, 2), (4, 3, 2)])
def test_the_rules_have_the_moments_of_normal_scores(orders):
    nodes, weights, check = rule_of(orders)
    np.testing.assert_allclose([weights @ nodes, check @ nodes], 0, atol=1e-14)
    np.testing.assert_allclose(nodes.T * weights @ nodes, np.eye(len(orders)), atol=1e-14)
    assert check.sum() == pytest.approx(1) and not (weights * check).any()


def test_nodes_go_where_they_matter():
    orders = choose_orders(np.array([0.3, 0.03, 0.0]), 110)
    assert orders[0] > orders[1] > orders[2] == 2 and len(rule_of(orders).weights) <= 110


@pytest.mark.filterwarnings("error::jaxrisk.AccuracyWarning")
@pytest.mark.parametrize("size", [None, pytest.param(SIZE, marks=pytest.mark.slow)])
def test_four_normal_causes(size):
    found, mesh = jaxrisk.capital(economy(size=size)), plane(COUNT, size)
    (figures,), (weights, counts, sizes, *_) = found.levels, mesh
    assert figures.value_at_risk == pytest.approx(quantile(*mesh), rel=figures.relative_error)
    mean, square = weights @ (counts * sizes), weights @ (sizes**2 * counts * (1 + 1 / SHAPE + counts))
    assert (found.mean, found.sd) == pytest.approx((mean, np.sqrt(square - mean**2)), rel=1e-7)


@pytest.mark.slow
def test_the_derivative_in_each_slope():
    found = jaxrisk.sensitivity(economy()).derivatives
    for name, step in zip(NAMES, 1e-5 * np.eye(5)[1:] / np.append(1, MEANS), strict=True):
        up, down = (quantile(*plane(COUNT + sign * step, None)) for sign in (1, -1))
        expected = (up - down) / (2 * step.sum())
        assert found[f"cells.all.frequency.mean.slopes.{name}"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_posterior_is_that_of_the_original_causes():
    found = jaxrisk.deconvolve(economy(), above=50.0)
    weights, counts, sizes, values, unseen = plane(COUNT, None)
    after = weights * above(50.0, counts, sizes)
    assert found.probability == pytest.approx(after.sum(), rel=1e-6)
    means = after @ values / after.sum()
    sds = np.sqrt(after @ (values - means) ** 2 / after.sum() + unseen)
    for at, name in enumerate(NAMES):
        assert list(found.causes[name].values()) == pytest.approx([means[at], sds[at]], rel=1e-6)
        assert list(found.priors[name].values()) == pytest.approx([MEANS[at], np.linalg.norm(FACTOR[at])])
        assert found.nodes[name]["probabilities"] @ found.nodes[name]["values"] == pytest.approx(means[at])


@pytest.mark.slow
def test_a_cause_whose_link_leaves_its_range_is_named():
    model = economy()
    growth = Cause(distribution=Normal(1.0, Link("identity", -4.0, {"jobless": 1.0})))
    with pytest.raises(jaxrisk.InputError, match=r"causes\.growth\.distribution\.sd: its link takes it out"):
        jaxrisk.aggregate(Portfolio(model.cells, {**model.causes, "growth": growth}))


def test_a_regime_that_follows_a_continuous_cause_cannot_be_rotated():
    causes = {
        **economy().causes,
        "alarm": Cause(["off", "on"], {"on": Link("logit", -7.0, {"jobless": 1.0})}),
        "spread": Cause(parents=["alarm"], when={"off": Normal(2.0, 0.5), "on": Normal(3.0, 1.0)}),
    }
    with pytest.raises(jaxrisk.InputError, match="too dense"):
        jaxrisk.aggregate(Portfolio(economy().cells, causes))


def skewed(third):
    causes = {
        "regime": Cause(["calm", "rough"], [0.8, 0.2], values=[0.0, 0.5]),
        "a": Cause(parents=["regime"], when={"calm": Normal(5.0, 0.8), "rough": Normal(8.0, 1.5)}),
        "b": Cause(distribution=jaxrisk.Truncated(Normal(1.0, 2.0), lower=-3.0)),
        "c": Cause(distribution=third),
    }
    count = Link("log", 1.0, {"a": 0.12, "b": -0.06, "c": 0.02, "regime": 0.3})
    return Portfolio({"all": Cell(Poisson(count), Gamma(SHAPE, mean=1.0))}, causes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
def test_skewed_causes_under_a_regime_are_within_their_stated_error():
    third = stats.lognorm(0.3, scale=np.exp(2.8))
    z, w = np.polynomial.hermite_e.hermegauss(20)
    b, c = stats.truncnorm(-2, np.inf, 1, 2).isf(stats.norm.sf(z)), third.isf(stats.norm.sf(z))
    a = np.array([5 + 0.8 * z, 8 + 1.5 * z + 0.15 / 0.12])
    counts = np.exp(1 + 0.12 * a[..., None, None] - 0.06 * b[:, None] + 0.02 * c).ravel()
    weights = np.einsum("r,i,j,k->rijk", [0.8, 0.2], w, w, w).ravel() / w.sum() ** 3
    found = jaxrisk.capital(skewed(jaxrisk.LogNormal(2.8, 0.3)))
    (figures,) = found.levels
    assert figures.relative_error < 1e-3
    ends = figures.value_at_risk * (1 + figures.relative_error * np.array([-1, 1]))
    assert weights @ above(ends[0], counts, 1.0) > 1e-3 > weights @ above(ends[1], counts, 1.0)
    assert found.mean == np.inf  # A log link on a lognormal cause.


@pytest.mark.slow
@pytest.mark.parametrize("how", ["given", "do"])
def test_one_cause_is_fixed_and_the_other_three_are_rotated(how):
    growth = -2.0
    covariance = FACTOR @ FACTOR.T
    # Seeing growth tells of unemployment; setting it does not.
    gain = covariance[1] / covariance[1, 1] if how == "given" else np.eye(4)[1]
    rest = np.eye(4) - np.outer(gain, np.eye(4)[1])
    centre = COUNT[0] + COUNT[1:] @ (MEANS + gain * (growth - MEANS[1]))
    scores, weights = np.polynomial.hermite_e.hermegauss(60)
    counts = np.exp(centre + np.linalg.norm(COUNT[1:] @ rest @ FACTOR) * scores)
    (figures,) = jaxrisk.capital(economy(), **{how: {"growth": growth}}).levels
    assert figures.value_at_risk == pytest.approx(quantile(weights / weights.sum(), counts, 1.0), rel=1e-6)
