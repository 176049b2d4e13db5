"""Models that the tests of copulas share, and the comparison of derivatives with differences."""

import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import Cause, Cell, Conditional, Copula, Gamma, GeneralizedPareto, LogNormal, Poisson, Portfolio

CELLS = {
    "fraud": Cell(Poisson(30), LogNormal(0, 1.5)),
    "cyber": Cell(Poisson(25), GeneralizedPareto(0.4, 2)),
    "errors": Cell(jaxrisk.NegativeBinomial(60, 0.05), Gamma(0.8, 2)),
}
MATRIX = [[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]]
RARE = {
    "flood": Cell(Poisson(0.05), LogNormal(3, 1)),
    "rogue": Cell(Poisson(0.02), LogNormal(4, 1.5)),
    "outage": Cell(Poisson(0.1), LogNormal(2, 0.5)),
}
LATTICE = {
    "a": Cell(Poisson(2), jaxrisk.Discrete([1, 2, 5], [0.5, 0.3, 0.2])),
    "b": Cell(Poisson(1), jaxrisk.Discrete([2, 3], [0.5, 0.5])),
}
CONTROLS = {"controls": Cause(["strong", "weak"], [0.8, 0.2])}
CAUSED = {
    "fraud": Cell(Conditional(["controls"], {"strong": Poisson(20), "weak": Poisson(45)}), LogNormal(0, 1.3)),
    "cyber": Cell(Poisson(8), LogNormal(1, 1.2)),
    "apart": Cell(Conditional(["controls"], {"strong": Poisson(5), "weak": Poisson(9)}), LogNormal(0.5, 1)),
}


def joined(cells=CELLS, causes=None, covers=None, members=None, degrees=None, **dependence):
    copula = Copula("t" if degrees else "gaussian", members, degrees_of_freedom=degrees, **dependence)
    return Portfolio(cells, causes, covers=covers, copula=copula)


def figures(model, levels=(0.99, 0.999), **options):
    """VaR at each level, and then ES."""
    total = jaxrisk.aggregate(model, levels=levels, **options)
    return np.concatenate([total.value_at_risk(levels), total.expected_shortfall(levels)])


def normal_cells(means, sds):
    pairs = enumerate(zip(means, sds, strict=True))
    return {f"c{at}": Cell(jaxrisk.Fixed(1), jaxrisk.Normal(*pair)) for at, pair in pairs}


def normal_figures(mean, sd, levels=(0.99, 0.999)):
    scores = stats.norm.ppf(levels)
    return mean + sd * np.concatenate([scores, stats.norm.pdf(scores) / (1 - np.array(levels))])


def assert_derivatives(model, measure, level=0.99, smooth=None, share=1e-3, tolerance=1e-5, **options):
    """The differences are of the model itself, or of a `smooth` one with the same figures and paths.

    The tolerance is on an elasticity, or on a part of one that is above 1.
    """
    found = jaxrisk.sensitivity(model, level, measure=measure, **options)
    assert found.derivatives.keys() == jaxrisk.parameters(model).keys()
    for path, value in jaxrisk.parameters(smooth or model).items():
        if path in found.derivatives:
            step, size = share * (value or 0.1), abs(found.value / (value or 0.1))
            low, high = (jaxrisk.with_parameters(smooth or model, {path: value + s}) for s in (-step, step))
            gaps = figures(high, [level], **options) - figures(low, [level], **options)
            slope = gaps[int(measure == "expected_shortfall")] / (2 * step)
            assert found.derivatives[path] == pytest.approx(slope, rel=tolerance, abs=tolerance * size), path
    return found
