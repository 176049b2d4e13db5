"""Networks of many causes, which are eliminated in a loop, and of many cells, which stand alone apart."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import Cause, Cell, Conditional, Exponential, Gamma, NegativeBinomial, Poisson, Portfolio
from jaxrisk.aggregation.aggregate import density_of, prepare
from jaxrisk.aggregation.network.standalone import cells_alone
from jaxrisk.aggregation.refine_grid import solved_level


def random_network(seed, count):
    """Causes of two or three states with up to two parents, and Poisson cells on up to two of them."""
    rng = np.random.default_rng(seed)
    states = {f"c{i}": ["a", "b", "c"][: rng.integers(2, 4)] for i in range(count)}

    def some(names):
        parents = [str(name) for name in rng.permutation(names)[: rng.integers(0, 3)]]
        return parents, list(itertools.product(*(states[name] for name in parents)))

    causes, cells = {}, {}
    for place, (name, own) in enumerate(states.items()):
        parents, keys = some(list(states)[:place])
        rows = {key: rng.dirichlet(np.ones(len(own))) for key in keys}
        causes[name] = Cause(own, parents=parents, when=rows) if parents else Cause(own, rows[()])
    for place in range(count):
        parents, keys = some(list(states))
        rates = {key: Poisson(rng.uniform(0.1, 3)) for key in keys}
        cells[f"x{place}"] = Cell(Conditional(parents, rates) if parents else rates[()], Exponential(1.0))
    return Portfolio(cells, causes)


def enumerated(model, given):
    """The probability and the whole rate of each combination of states."""
    weights, rates = [], []
    for states in itertools.product(*(cause.states for cause in model.causes.values())):
        state = dict(zip(model.causes, states, strict=True))

        def entry(part, otherwise, state=state):
            when = getattr(part, "when", None)
            return otherwise if when is None else when[tuple(state[name] for name in part.parents)]

        chances = [entry(c, c.probabilities)[c.states.index(state[n])] for n, c in model.causes.items()]
        weights.append(np.prod(chances) * all(state[name] == value for name, value in given.items()))
        rates.append(sum(entry(cell.frequency, cell.frequency).mean for cell in model.cells.values()))
    return np.array(weights) / np.sum(weights), np.array(rates)


def chain(length):
    stay = {("a",): [0.5, 0.5], ("b",): [0.5, 0.5]}
    causes = {"c0": Cause(["a", "b"], [0.5, 0.5])}
    causes |= {f"c{i}": Cause(["a", "b"], parents=[f"c{i - 1}"], when=stay) for i in range(1, length)}
    rates = {("a",): Poisson(1.0), ("b",): Poisson(2.0)}
    return Portfolio({name: Cell(Conditional([name], rates), Exponential(1.0)) for name in causes}, causes)


@pytest.mark.parametrize(("seed", "given"), [(0, {}), (1, {"c5": "b"}), (2, {})])
def test_the_loop_equals_enumeration(seed, given):
    model = random_network(seed, 7)
    network, _ = prepare(model, given, None)
    logs = np.array([0, -0.3 + 0.4j, -2 - 1j])
    one_column = jax.jit(type(network).log_transform)
    found = [one_column(network, np.full((network.rows, 1), log))[0] for log in logs]
    weights, rates = enumerated(model, given)
    exact = weights @ np.exp(np.outer(rates, np.expm1(logs)))
    np.testing.assert_allclose(np.exp(found), exact, rtol=1e-12)
    # So many columns take several copies of the circuit, and several calls.
    plain = network.log_transform(np.tile(logs, (network.rows, 700)))
    np.testing.assert_allclose(np.exp(plain), np.tile(exact, 700), rtol=1e-12)
    assert network.expected_counts().sum() == pytest.approx(weights @ rates, rel=1e-12)


@pytest.mark.slow
def test_figures_posteriors_and_gradients_through_the_loop(monkeypatch):
    monkeypatch.setattr("jaxrisk.aggregation.network.elimination_plan._MOST_UNROLLED", 0)
    model = random_network(3, 6)
    weights, rates = enumerated(model, {})
    counts = np.arange(1, 150)

    def beyond(x, weights, rates):
        return weights @ stats.poisson.pmf(counts, rates[:, None]) @ stats.gamma.sf(x, counts)

    found = jaxrisk.sensitivity(model)
    assert beyond(found.value, weights, rates) == pytest.approx(1e-3, rel=1e-6)
    for path in [next(p for p in found.derivatives if p.startswith(kind)) for kind in ("causes", "cells")]:
        moved = (jaxrisk.with_parameters(model, {path: found.parameters[path] + h}) for h in (1e-4, -1e-4))
        up, down = (jaxrisk.aggregate(changed).value_at_risk(0.999) for changed in moved)
        assert found.derivatives[path] == pytest.approx(float(up - down) / 2e-4, rel=1e-4)
    traced = jaxrisk.parameters(jax.grad(lambda m: jaxrisk.aggregate(m).value_at_risk(0.999))(model))
    assert traced[path] == pytest.approx(found.derivatives[path], rel=1e-8)
    share = enumerated(model, {"c0": "a"})[0]
    expected = model.causes["c0"].probabilities[0] * beyond(25.0, share, rates) / beyond(25.0, weights, rates)
    assert jaxrisk.deconvolve(model, above=25.0).causes["c0"]["a"] == pytest.approx(expected, abs=1e-7)


def test_a_chain_of_1100_causes_does_not_overflow():
    network, _ = prepare(chain(1100), None, None)
    found = jax.jit(type(network).log_transform)(network, np.full((network.rows, 1), -1e-4))
    exact = 1100 * np.log(np.exp(np.expm1(-1e-4) * np.array([1, 2])).mean())
    assert found[0] == pytest.approx(exact, rel=1e-9)
    assert network.log_transform(np.full((network.rows, 1), -1e-4))[0] == pytest.approx(exact, rel=1e-9)


def test_the_program_hardly_grows_with_a_chain():
    def lines(length):
        network, _ = prepare(chain(length), None, None)
        level = np.array([0.999])
        return (
            jax.jit(solved_level, static_argnums=3).lower(network, level, level, 1024).as_text().count("\n")
        )

    assert lines(170) < 1.5 * lines(17)


@pytest.mark.slow
def test_a_cell_in_a_network_of_its_own_is_the_cell_alone():
    base = random_network(0, 7)
    odd = Cell(
        NegativeBinomial(3.0, 0.5), Conditional(["c1"], dict.fromkeys(base.causes["c1"].states, Gamma(2, 1)))
    )
    network, valid = prepare(Portfolio({"odd": odd, **base.cells}, base.causes), {"c3": "a"}, None)
    for cell, small in enumerate(cells_alone(network)):
        ours, whole = (density_of(part, valid) for part in (small, network.alone(cell)))
        assert ours.value_at_risk(0.999) == pytest.approx(float(whole.value_at_risk(0.999)), rel=1e-7)
        assert ours.expected_shortfall(0.999) == pytest.approx(
            float(whole.expected_shortfall(0.999)), rel=1e-7
        )
