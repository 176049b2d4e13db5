"""Networks that are too dense for the grid, unless their causes are dropped or summed out beforehand."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrisk
from jaxrisk import Cause, Cell, Conditional, Exponential, Poisson, Portfolio
from jaxrisk.aggregation.aggregate import prepare
from jaxrisk.aggregation.network.elimination import elimination_order

STATES, RATES = ["a", "b", "c"], np.array([0.5, 2.0, 6.0])
COUNTS = np.arange(1, 120)


def dense(seed, size, width):
    """Each cause has the `width` before it as its parents. The last two bear on no cell."""
    random, causes = np.random.default_rng(seed), {}
    for at in range(size):
        parents = [f"c{i}" for i in range(max(at - width, 0), at)]
        rows = {
            key: random.dirichlet(np.full(3, 0.4)) for key in itertools.product(STATES, repeat=len(parents))
        }
        causes[f"c{at}"] = Cause(STATES, parents=parents, when=rows) if at else Cause(STATES, rows[()])
    counts = dict(zip(STATES, map(Poisson, RATES), strict=True))
    return Portfolio(
        {name: Cell(Conditional([name], counts), Exponential(1.0)) for name in ("c1", f"c{size - 3}")}, causes
    )


def joint(model, given):
    """The whole joint table."""
    table = np.ones(())
    for at, (name, cause) in enumerate(model.causes.items()):
        rows = np.array(list(cause.when.values()) if at else cause.probabilities)
        table = table[..., None] * rows.reshape([3] * (len(cause.parents or ()) + 1))
        table *= np.array(STATES) == given[name] if name in given else 1
    return table / table.sum()


def beyond(model, given, x):
    """By joint state, the probability of that state and a total above x."""
    table = joint(model, given)
    tails = stats.poisson.pmf(COUNTS, np.add.outer(RATES, RATES)[..., None]) @ stats.gamma.sf(x, COUNTS)
    return table * tails.reshape(1, 3, *[1] * (table.ndim - 5), 3, 1, 1)


def quantile(model, given):
    return optimize.brentq(lambda x: beyond(model, given, x).sum() - 1e-3, 1, 100, xtol=1e-13)


@pytest.mark.parametrize("given", [{}, {"c9": "b", "c3": "a"}, {"c1": "c"}])
def test_figures_posteriors_and_gradients_equal_enumeration(given):
    model = dense(0, 10, 4)
    assert prepare(model, given, None)[0].widest_table()[0] <= 9
    found, exact = jaxrisk.sensitivity(model, given=given), quantile(model, given)
    assert found.value == pytest.approx(exact, rel=1e-7)
    for cause in ("c0", "c4", "c7", "c9"):
        path = next(path for path in found.derivatives if path.startswith(f"causes.{cause}."))
        moved = (jaxrisk.with_parameters(model, {path: found.parameters[path] + h}) for h in (1e-6, -1e-6))
        up, down = (quantile(changed, given) for changed in moved)
        assert found.derivatives[path] == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-6)
    after, parts = (
        jaxrisk.deconvolve(model, above=exact, given=given, joint=["c7", "c2"]),
        beyond(model, given, exact),
    )
    for at, name in enumerate(model.causes):
        for ours, table in ((after.causes, parts * 1e3), (after.priors, joint(model, given))):
            assert list(ours[name].values()) == pytest.approx(np.einsum(table, range(10), [at]), abs=1e-7)
    assert list(after.joint.values()) == pytest.approx(
        1e3 * np.einsum(parts, range(10), [7, 2]).ravel(), abs=1e-7
    )


def test_the_same_under_jit():
    model, given = dense(1, 8, 3), {"c7": "a"}
    network, logs = prepare(model, given, None)[0], np.array([[-0.3 + 1j, -0.1]])
    plain = network.log_transform(logs.repeat(network.rows, 0))
    traced = jax.jit(type(network).log_transform)(network, logs.repeat(network.rows, 0))
    law = np.einsum(joint(model, given), range(8), [1, 5])
    exact = np.einsum("ab,abs", law, np.exp(np.add.outer(RATES, RATES)[..., None] * np.expm1(logs[0])))
    np.testing.assert_allclose(np.exp([plain, traced]), [exact, exact], rtol=1e-12)


def test_much_evidence_does_not_underflow():
    causes = {"root": Cause(["a", "b"], [0.5, 0.5])}
    sign = Cause(["seen", "not"], parents=["root"], when={"a": [1e-3, 0.999], "b": [1.002e-3, 0.998998]})
    causes |= {f"s{at}": sign for at in range(400)}
    model = Portfolio(
        {"all": Cell(Conditional(["root"], {"a": Poisson(1.0), "b": Poisson(2.0)}), Exponential(1.0))}, causes
    )
    total = jaxrisk.aggregate(model, given={f"s{at}": "seen" for at in range(400)})
    assert total.mean == pytest.approx(2 - 1 / (1 + 1.002**400), rel=1e-10)


def test_min_fill_finds_the_width_of_a_chordal_graph():
    """Two cliques are joined by a path, whose middle min-size would take first."""
    cliques = (0, 1, 2, 3), (5, 6, 7, 8), (3, 4), (4, 5)
    order = elimination_order(cliques, (2,) * 9)
    assert all(any(set(scope) <= set(clique) for clique in cliques) for _, scope in order)
