"""Every kind of batch, on the devices that the environment gives: `python batches.py FILE KIND...`.

No batch divides evenly among two or three devices. With ADDRESS and INDEX set, it is one of two processes.
"""

import os
import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxrisk
from jaxrisk.estimation.regression.design import Design
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.numerics.chunks import in_chunks

CELL = jaxrisk.Cell(jaxrisk.Poisson(4.0), jaxrisk.LogNormal(0.0, 1.0))


def models():
    batch = [jaxrisk.Pareto(2.0 + row, 1.0) for row in range(13)]
    return jaxrisk.map_batch(jax.value_and_grad(lambda severity: severity.mean), batch, chunk=2)


def simulation():
    rate = jaxrisk.Cause(distribution=jaxrisk.Normal(0.0, 1.0))
    linked = jaxrisk.LogNormal(jaxrisk.Link("identity", 0.0, {"rate": 0.3}), 1.0)
    cells = {"plain": CELL, "linked": jaxrisk.Cell(jaxrisk.Poisson(6.5), linked)}
    model = jaxrisk.Portfolio(cells=cells, causes={"rate": rate})
    from jaxrisk.aggregation.checks.monte_carlo import simulate

    tally = simulate(model, {}, {}, 5, 20_000)
    return tally.moments(), tally.bins


def subsets():
    amounts = np.random.default_rng(0).lognormal(size=33)
    options = [{"max_size": 7}, {"method": "sample", "draws": 10_000, "seed": 2}]
    found = [jaxrisk.average(amounts[:20], amounts[20:], **own) for own in options]
    return [(each.estimate, each.inclusion) for each in found]


def bootstrap():
    random = np.random.default_rng(1)
    dates = np.datetime64("2010-01-01") + random.integers(3650, size=60)
    table = pd.DataFrame({"date": dates, "amount": random.lognormal(size=60)})
    model = jaxrisk.fit(table, amount="amount", date="date", family="lognormal", capital=False).model
    found = jaxrisk.capital(model, 0.99, allocation=False, interval="bootstrap", replicates=110, seed=3)
    return [leaf for leaf in jax.tree.leaves(found) if isinstance(leaf, float | np.ndarray | jax.Array)]


def regression():
    random = np.random.default_rng(2)
    rate = random.normal(size=40)
    table = pd.DataFrame({"rate": rate, "count": random.poisson(np.exp(2 + 0.3 * rate))})
    fit = jaxrisk.regress(table, frequency="count ~ rate")
    weights = 1.0 * random.multinomial(40, np.full(40, 1 / 40), 25)
    return jaxrisk.map_batch(
        lambda own: fit.data.replace(weights=own).maximize(fit.parameters).position, weights, chunk=4
    )


def forecast(likelihood="exact", derivatives=True):
    def part(formula, family, coefficients, **extras):
        covariance = np.eye(len(coefficients) + len(extras))
        design = Design(formula, {}, {}, {}, {})
        return RegressionPart(design, family, "log", np.array(coefficients), covariance=covariance, **extras)

    parts = part("count ~ rate", "poisson", [1.0, 0.2]), part("total ~ 1", "lognormal", [1.0], dispersion=0.5)
    table = pd.DataFrame({"scenario": list("abcdefg"), "period": "2025", "rate": np.arange(7.0)})
    found = jaxrisk.forecast(Regression(*parts, likelihood), table, derivatives=derivatives)
    horizons = [scenario.horizon for scenario in found.scenarios.values()]
    return [(each.value_at_risk, each.expected_shortfall, each.derivatives) for each in horizons]


def offset_forecast():
    return forecast("offset", derivatives=False)


def disagreement():
    """Each process has other rows, and then another option, as a forecast's level is."""
    return [refusal(jax.process_index(), 0.99), refusal(0, (0.99, 0.999)[jax.process_index()])]


def refusal(first, level):
    try:
        in_chunks(lambda level, _, row: level * row, level, None, first + np.arange(5.0), 1)
    except jaxrisk.InputError as error:
        return str(error)


def main(file, *kinds):
    if address := os.environ.get("ADDRESS"):
        jax.distributed.initialize(
            address,
            2,
            int(os.environ["INDEX"]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    warnings.simplefilter("ignore")
    shard_map, spread, results = jax.shard_map, set(), {}

    def watched(*arguments, mesh, **options):
        spread.add((kind, mesh.size))
        return shard_map(*arguments, mesh=mesh, **options)

    jax.shard_map = watched
    for kind in kinds:
        results[kind] = [np.asarray(leaf) for leaf in jax.tree.leaves(globals()[kind]())]
    Path(file).write_bytes(pickle.dumps((results, spread)))


if __name__ == "__main__":
    main(*sys.argv[1:])
