"""Elimination against enumeration, and densities combined."""

import itertools

import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import Cause, Cell, Conditional, Exponential, Fixed, Normal, Poisson, Portfolio, aggregate

STATES = {"c": ["x", "y"], "a": ["x", "y", "z"], "b": ["x", "y"]}
PARENTS = {"c": ["b", "a"], "a": [], "b": ["a"]}
CELLS = {"one": ["b", "c"], "two": ["a"]}


def table(parents, entry):
    return {key: entry() for key in itertools.product(*(STATES[parent] for parent in parents))}


def random_portfolio(seed):
    rng = np.random.default_rng(seed)
    causes = {}
    for name, parents in PARENTS.items():
        rows = table(parents, lambda name=name: rng.dirichlet(np.ones(len(STATES[name]))))
        causes[name] = (
            Cause(STATES[name], parents=parents, when=rows) if parents else Cause(STATES[name], rows[()])
        )
    cells = {
        name: Cell(
            Fixed(2), Conditional(parents, table(parents, lambda: Normal(*rng.uniform([0, 1], [20, 3]))))
        )
        for name, parents in CELLS.items()
    }
    return Portfolio(cells, causes)


def enumerate_states(model, given, do):
    """The weight, mean and variance of the total in each joint state."""
    found = []
    for combination in itertools.product(*STATES.values()):
        state = dict(zip(STATES, combination, strict=True))
        weight = float(all(state[name] == value for name, value in (given | do).items()))
        for name, cause in model.causes.items():
            row = cause.when[tuple(map(state.get, cause.parents))] if cause.parents else cause.probabilities
            weight *= 1 if name in do else row[cause.states.index(state[name])]
        losses = [
            cell.severity.when[tuple(map(state.get, CELLS[name]))] for name, cell in model.cells.items()
        ]
        found.append((weight, sum(2 * loss.mean for loss in losses), sum(2 * loss.sd**2 for loss in losses)))
    weights, means, variances = np.array(found).T
    return weights / weights.sum(), means, variances


@pytest.mark.parametrize(("given", "do"), [({}, {}), ({"c": "y"}, {}), ({"c": "x"}, {"b": "y"})])
def test_elimination_equals_enumeration(given, do):
    for seed in range(4):
        model = random_portfolio(seed)
        weights, means, variances = enumerate_states(model, given, do)
        total = aggregate(model, levels=[0.99], given=given, do=do)
        quantile = float(total.value_at_risk(0.99))
        assert weights @ stats.norm.sf(quantile, means, np.sqrt(variances)) == pytest.approx(0.01, rel=1e-6)
        assert total.mean == pytest.approx(weights @ means)
        assert total.variance == pytest.approx(weights @ (variances + (means - weights @ means) ** 2))


def test_a_state_that_cannot_occur_can_be_set_but_not_given():
    frequency = Conditional(["war"], {"no": Poisson(1.0), "yes": Poisson(1000.0)})
    model = Portfolio({"all": Cell(frequency, Exponential(1.0))}, {"war": Cause(["no", "yes"], [1, 0])})
    assert aggregate(model, do={"war": "yes"}).value_at_risk(0.999) == pytest.approx(1142.457226)
    with pytest.raises(jaxrisk.InputError, match=r"war = yes probability 0.*`do`"):
        aggregate(model, given={"war": "yes"})


def test_a_dense_network_is_refused_by_name():
    states, cells = ["low", "high"], {}
    causes = {f"c{i}": Cause(states, [0.5, 0.5]) for i in range(20)}
    for first, second in itertools.combinations(causes, 2):
        frequency = Conditional(
            [first, second], dict.fromkeys(itertools.product(states, states), Poisson(1.0))
        )
        cells[first + second] = Cell(frequency, Exponential(1.0))
    with pytest.raises(jaxrisk.InputError, match=r"too dense.*c0, c1, .*c19"):
        aggregate(Portfolio(cells, causes))


@pytest.mark.slow
def test_densities_convolve_and_mix():
    small, large = (aggregate(Cell(Poisson(mean), Exponential(1.0))) for mean in (300.0, 700.0))
    assert jaxrisk.convolve(small, large).value_at_risk(0.999) == pytest.approx(1142.457226, rel=1e-8)
    mixed = jaxrisk.mix([0.99, 0.01], [small, large])
    assert mixed.value_at_risk(0.999) == pytest.approx(float(large.value_at_risk(0.9)), rel=1e-7)
    assert mixed.variance == pytest.approx(0.99 * 600 + 0.01 * 1400 + 0.99 * 0.01 * 400**2)
    with pytest.raises(jaxrisk.InputError, match="1 entries for 2 densities"):
        jaxrisk.mix([1.0], [small, large])
