"""Results made by hand, so that rendering is tested with nothing compiled. Their figures are synthetic."""

import dataclasses
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk.analysis.allocation import CellFigures
from jaxrisk.analysis.curves import Curves
from jaxrisk.analysis.deconvolve import CellPosterior
from jaxrisk.analysis.results import Benefit, LevelFigures, Simulation
from jaxrisk.analysis.review import Review

AWKWARD = [
    "<script>alert(1)</script>",
    r"$5 to $\frac{ & {{ 7*7 }}",
    "[red]\x1b[31m\u202ered\nline",
    "=1+1 東京",
    '"><img src=x.png>' + "long" * 40,
]


class Parsed(HTMLParser):
    """A page's tags with their attributes, and its text: all of it, and that of its drawings."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces, self.drawn = [], [], []
        self.feed(html)
        self.text = "".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.pieces.append(data)
        if self.tags and self.tags[-1][0] == "text" and data.strip():
            self.drawn.append(data)


def _review(model):
    law, cells = stats.lognorm(0.5, scale=1000), list(model.cells)
    value, totals = float(law.ppf(0.999)), np.geomspace(300, 8000, 100)
    edges, shares = np.linspace(0, 6000, 100), np.arange(1, len(cells) + 1)
    shares = shares / shares.sum()
    parts = {
        name: CellFigures(2 * value * share, 11000 * share, value * share, 5500 * share)
        for name, share in zip(cells, shares.tolist(), strict=True)
    }
    figures = LevelFigures(
        0.999, value, 5500.0, 1e-8, cells=parts, diversification_benefit=Benefit(value, 5500)
    )
    simulated = LevelFigures(0.999, 4700.0, 5520.0, 0.02, (4600.0, 4800.0), (5400.0, 5650.0))
    values = {path: float(entry) for path, entry in jaxrisk.parameters(model).items()}
    effects = {path: (-1) ** at * 100 / (at + 1) for at, path in enumerate(values)}
    before, after = (
        {
            name: dict(zip(cause.states, weights(len(cause.states)), strict=True))
            for name, cause in model.causes.items()
        }
        for weights in (lambda n: [1 / n] * n, lambda n: [0.8] + [0.2 / (n - 1)] * (n - 1))
    )
    counts = {name: CellPosterior(10.0, 2.0, 1.5, 0.5, 1, np.array([0.5, 0.5])) for name in cells}
    return Review(
        model=model,
        levels=(0.999,),
        given={},
        do={},
        rtol=1e-6,
        capital=jaxrisk.Capital(1133.0, 604.0, (figures,), "year"),
        curves=Curves(
            0.999, value, 5500.0, 1133.0, 0.0, False, edges, np.diff(law.cdf(edges)), totals, law.sf(totals)
        ),
        sensitivity=jaxrisk.Sensitivity(
            "value_at_risk", value, values, effects, effects, effects, (), "year", 0.999, 1e-8
        ),
        posterior=jaxrisk.Posterior(after, before, counts, {}, {}, 0.001, 0.0, 1e-8),
        simulation=jaxrisk.Capital(
            1133.0, 604.0, (simulated,), "year", "monte-carlo", Simulation(10**6, 0, 0.95, 1133.0, 604.0)
        ),
        warnings=(),
    )


@pytest.fixture(scope="session")
def awkward_model():
    """Every cause, state and cell has an awkward name."""
    states = AWKWARD[:2]
    causes = {name: jaxrisk.Cause(states, [0.5, 0.5]) for name in AWKWARD}
    cells = {
        name: jaxrisk.Cell(
            jaxrisk.Conditional([name], {states[0]: jaxrisk.Poisson(1.0), states[1]: jaxrisk.Poisson(2.0)}),
            jaxrisk.LogNormal(0.0, 1.0),
        )
        for name in AWKWARD
    }
    return jaxrisk.Portfolio(cells, causes)


@pytest.fixture(scope="session")
def awkward(awkward_model):
    return dataclasses.replace(_review(awkward_model), given={AWKWARD[0]: AWKWARD[1]})


@pytest.fixture(scope="session")
def small(reference_file):
    return _review(jaxrisk.load_model(reference_file("three_cell_bank")))


@pytest.fixture(scope="session")
def large():
    return _review(jaxrisk.example("large_bank"))


@pytest.fixture(scope="session")
def parse():
    return Parsed
