"""Covers on discrete losses, against every outcome written out."""

import itertools
from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import Binomial, Cause, Cell, Conditional, Cover, Discrete, Portfolio

LOSSES = {
    "a": ([2.0, 7.0, 16.0], [0.5, 0.3, 0.2]),
    "b": ([4.0, 11.0], [0.6, 0.4]),
    "c": ([1.0, 3.0], [0.5, 0.5]),
}
CHANCES = {"calm": {"a": 0.3, "b": 0.4, "c": 0.5}, "tense": {"a": 0.7, "b": 0.4, "c": 0.5}}
TRIALS, STATES = {"a": 3, "b": 2, "c": 1}, {"calm": 0.8, "tense": 0.2}
SHARED = {"deductible": 3, "limit": 9, "aggregate_deductible": 2, "aggregate_limit": 13}
COVERS = {
    "tower": {
        "low": Cover(deductible=1, limit=4, share=0.5),
        "high": Cover(["a"], deductible=5, payment_probability=0.7),
    },
    "shared": {"x": Cover(["a", "b"], **SHARED)},
    "disputed": {
        "x": Cover(["a", "b"], **SHARED, share=0.5, payment_probability=0.8),
        "y": Cover(limit=3, share=0.5),
    },
    "beside a quota": {
        "x": Cover(["a"], deductible=5, limit=6, reinstatements=1, share=0.5),
        "y": Cover(share=0.25),
    },
    "two": {"x": Cover(["a"], aggregate_deductible=10), "y": Cover(["b", "c"], aggregate_limit=9)},
}


def model(covers):
    counts = {state: Binomial(3, chances["a"]) for state, chances in CHANCES.items()}
    cells = {
        name: Cell(Binomial(TRIALS[name], CHANCES["calm"][name]), Discrete(*LOSSES[name])) for name in LOSSES
    }
    cells["a"] = Cell(Conditional(["mood"], counts), Discrete(*LOSSES["a"]))
    return Portfolio(cells, {"mood": Cause(list(STATES), list(STATES.values()))}, covers=covers)


def of_cell(cell, chance, covers):
    """The probability of each count, gross total, and amount in each cover's layer."""
    one = []
    for loss, weight in zip(*LOSSES[cell], strict=True):
        options = []
        for cover in covers.values():
            amount = np.clip(loss - cover.deductible, 0, cover.limit) * (cell in (cover.cells or LOSSES))
            accepted = cover.payment_probability or 1
            options.append([(amount, accepted), (0, 1 - accepted)][: 1 + (accepted < 1)])
        for picks in itertools.product(*options):
            one.append(
                ([1, loss, *(pick[0] for pick in picks)], weight * np.prod([pick[1] for pick in picks]))
            )
    found = defaultdict(float)
    for count in range(TRIALS[cell] + 1):
        for losses in itertools.product(one, repeat=count):
            key = sum((np.array(loss[0]) for loss in losses), np.zeros(2 + len(covers)))
            found[tuple(key)] += stats.binom.pmf(count, TRIALS[cell], chance) * np.prod(
                [loss[1] for loss in losses]
            )
    return found


def outcomes(covers):
    """Probabilities; whether it is tense; by cell the figures of `of_cell`; and by cover the recovery."""
    rows = [
        (STATES[state] * np.prod([cell[1] for cell in cells]), state == "tense", [cell[0] for cell in cells])
        for state, chances in CHANCES.items()
        for cells in itertools.product(*(of_cell(name, chances[name], covers).items() for name in LOSSES))
    ]
    weights, tense, cells = (np.array(column) for column in zip(*rows, strict=True))
    recoveries = []
    for cover, amounts in zip(covers.values(), cells[:, :, 2:].sum(axis=1).T, strict=True):
        width = (
            cover.aggregate_limit
            if cover.reinstatements is None
            else cover.limit * (1 + cover.reinstatements)
        )
        recoveries.append(cover.share * np.clip(amounts - (cover.aggregate_deductible or 0), 0, width))
    return weights, tense, cells, np.array(recoveries)


def measures(weights, totals, level):
    order = np.argsort(totals)
    value = totals[order][np.searchsorted(np.cumsum(weights[order]), level)]
    return value, value + weights @ np.maximum(totals - value, 0) / (1 - level)


@pytest.mark.parametrize("basis", ["net", "ceded"])
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "shared" else pytest.mark.slow) for n in COVERS]
)
def test_the_whole_distribution_is_exact(name, basis):
    weights, _, cells, recoveries = outcomes(COVERS[name])
    totals = (
        recoveries.sum(axis=0) if basis == "ceded" else cells[:, :, 1].sum(axis=1) - recoveries.sum(axis=0)
    )
    total = jaxrisk.aggregate(model(COVERS[name]), levels=[0.999], basis=basis)
    assert total.mean == pytest.approx(weights @ totals, rel=1e-11)
    assert total.variance == pytest.approx(weights @ (totals - weights @ totals) ** 2, rel=1e-9)
    for level in (0.6, 0.999):
        value, shortfall = measures(weights, totals, level)
        assert total.value_at_risk(level) == pytest.approx(value, abs=1e-12)
        assert total.expected_shortfall(level) == pytest.approx(shortfall, rel=1e-8)
    places = np.unique(totals[totals <= value])
    assert total.mass(places) == pytest.approx([weights[totals == x].sum() for x in places], abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("evidence", "at"), [("above", 18), ("total", 15), ("total", 0)])
def test_the_posterior_under_a_shared_cover(evidence, at):
    weights, tense, cells, (recovery,) = outcomes(COVERS["shared"])
    net = cells[:, :, 1].sum(axis=1) - recovery
    weights = weights * (net > at if evidence == "above" else net == at)
    found = jaxrisk.deconvolve(model(COVERS["shared"]), **{evidence: at})
    assert found.probability == pytest.approx(weights.sum())
    weights /= weights.sum()
    assert found.causes["mood"]["tense"] == pytest.approx(weights @ tense)
    layers = cells[:, :, 2]
    shares = weights @ layers / max(weights @ layers.sum(axis=1), 1e-300)
    own = cells[:, :, 1] - layers + shares * (layers.sum(axis=1) - recovery)[:, None]
    for losses, counts, cell in zip(own.T, cells[:, :, 0].T, found.cells.values(), strict=True):
        for values, mean, sd in ((losses, cell.mean, cell.sd), (counts, cell.count_mean, cell.count_sd)):
            assert mean == pytest.approx(weights @ values, abs=1e-7)
            assert sd == pytest.approx((weights @ (values - weights @ values) ** 2) ** 0.5, abs=1e-5)
        right = np.trim_zeros(np.bincount(counts.astype(int), weights), "b")
        assert cell.count_probabilities[: len(right)] == pytest.approx(right, abs=1e-8)


@pytest.mark.slow
def test_capital_has_the_gross_figures_and_each_covers_own():
    covers, level = COVERS["disputed"], 0.99
    weights, _, cells, recoveries = outcomes(covers)
    gross, result = cells[:, :, 1].sum(axis=1), jaxrisk.capital(model(covers), level)
    (figures,), net = result.levels, gross - recoveries.sum(axis=0)
    assert result.basis == "net" and result.gross_mean == pytest.approx(weights @ gross)
    assert (figures.gross.value_at_risk, figures.gross.expected_shortfall) == pytest.approx(
        measures(weights, gross, level)
    )
    for name, recovery in zip(covers, recoveries, strict=True):
        assert result.covers[name].expected_recovery == pytest.approx(weights @ recovery)
        assert result.covers[name].probability_of_payment == pytest.approx(weights @ (recovery > 0))
        saved = np.subtract(measures(weights, net + recovery, level), measures(weights, net, level))
        assert figures.capital_saved[name].value_at_risk == pytest.approx(saved[0])
        assert figures.capital_saved[name].expected_shortfall == pytest.approx(saved[1])
    assert result.covers["x"].probability_of_exhaustion == pytest.approx(weights @ (recoveries[0] == 6.5))
    assert result.covers["y"].probability_of_exhaustion is None
    for measure in ("value_at_risk", "expected_shortfall"):
        parts = [getattr(cell, f"{measure}_contribution") for cell in figures.cells.values()]
        assert sum(parts) == pytest.approx(getattr(figures, measure))
    alone = cells[:, 1, 1] - 0.5 * np.clip(cells[:, 1, 2] - 2, 0, 13) - 0.5 * cells[:, 1, 3]
    assert figures.cells["b"].expected_shortfall == pytest.approx(measures(weights, alone, level)[1])


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["value_at_risk", "expected_shortfall"])
def test_the_derivatives_of_atoms_in_the_terms(measure):
    terms = SHARED | {"aggregate_deductible": 2.5, "share": 0.5, "payment_probability": 0.8}

    def figure(**changes):
        weights, _, cells, (recovery,) = outcomes({"x": Cover(["a", "b"], **terms | changes)})
        return measures(weights, cells[:, :, 1].sum(axis=1) - recovery, 0.99)[1]

    found = jaxrisk.sensitivity(model({"x": Cover(["a", "b"], **terms)}), 0.99, measure=measure).derivatives
    weights, _, cells, (recovery,) = outcomes({"x": Cover(["a", "b"], **terms)})
    net = cells[:, :, 1].sum(axis=1) - recovery
    value, _ = measures(weights, net, 0.99)
    # Outcomes that tie at the quantile part when a term moves, so the derivative is their mean.
    on_atom = weights * (net == value) / (weights @ (net == value))
    tail = weights * (net > value) / 0.01
    blend = on_atom if measure == "value_at_risk" else tail + (1 - tail.sum()) * on_atom
    assert found["covers.x.share"] == pytest.approx(-blend @ recovery / 0.5)
    assert found["covers.x.aggregate_limit"] == pytest.approx(-0.5 * blend @ (recovery == 6.5), abs=1e-7)
    assert found["covers.x.aggregate_deductible"] == pytest.approx(
        0.5 * blend @ ((recovery > 0) & (recovery < 6.5))
    )
    if measure == "expected_shortfall":
        slope = (figure(payment_probability=0.80001) - figure(payment_probability=0.79999)) / 2e-5
        assert found["covers.x.payment_probability"] == pytest.approx(slope, rel=1e-5)


def test_a_published_stop_loss_premium():
    cell = Cell(jaxrisk.NegativeBinomial(2, 1), Discrete([5, 10, 20], [0.2, 0.3, 0.5]))
    ceded = jaxrisk.aggregate(
        Portfolio({"all": cell}, covers={"x": Cover(aggregate_deductible=15)}), basis="ceded"
    )
    assert ceded.mean == pytest.approx(18.807407, abs=1e-6)
