"""Whether `relative_error` is honest under a sampled copula, on seeded random models.

    python -m experiments.copula_sweep 60

Every third model has cells of one normal loss each and any matrix, so that its total is normal. The others
have compound cells, frequent or rare, under a Gaussian or t copula whose matrix comes from loadings. They are
compared with the quadrature over the factor, which samples nothing.
"""

import sys
import warnings

import numpy as np
from scipy import stats

import jaxrisk
from jaxrisk import Cell, Copula, Portfolio

LEVELS = np.array([0.99, 0.999])


def _figures(model):
    total = jaxrisk.aggregate(model, levels=LEVELS, rtol=1e-6 if model.copula.loadings is None else 1e-5)
    return np.array([total.value_at_risk(LEVELS), total.expected_shortfall(LEVELS)]), total.relative_error(
        LEVELS
    )


def _normal_case(random, size):
    means, sds = random.uniform([0, 0.2], [5, 5], (size, 2)).T
    matrix = np.corrcoef(random.normal(size=(size, random.integers(3, 2 * size + 3))) + random.normal(size=1))
    pairs = enumerate(zip(means, sds, strict=True))
    cells = {f"c{at}": Cell(jaxrisk.Fixed(1), jaxrisk.Normal(*pair)) for at, pair in pairs}
    scores = stats.norm.ppf(LEVELS)
    right = means.sum() + np.sqrt(sds @ matrix @ sds) * np.array(
        [scores, stats.norm.pdf(scores) / (1 - LEVELS)]
    )
    return cells, {"correlations": matrix}, right


def _compound_case(random, size, degrees):
    def cell():
        heavy = jaxrisk.GeneralizedPareto(random.uniform(0.1, 0.7), random.lognormal())
        severity = (
            heavy if random.random() < 0.3 else jaxrisk.LogNormal(random.normal(), random.uniform(0.5, 2))
        )
        return Cell(jaxrisk.Poisson(10 ** random.uniform(-1.3, 2)), severity)

    cells, loadings = {f"c{at}": cell() for at in range(size)}, random.uniform(-0.3, 0.85, size)
    keys = {"family": "t", "degrees_of_freedom": degrees} if degrees else {}
    right = _figures(Portfolio(cells, copula=Copula(loadings=loadings, **keys)))[0]
    return cells, keys | {"correlations": np.outer(loadings, loadings) + np.diag(1 - loadings**2)}, right


def compare(seed):
    """By level: the stated error, and the larger true error of VaR and ES."""
    random = np.random.default_rng(seed)
    size, degrees = random.integers(2, 13), random.uniform(3, 10) * (seed % 3 == 2)
    cells, keys, right = _compound_case(random, size, degrees) if seed % 3 else _normal_case(random, size)
    found, stated = _figures(Portfolio(cells, copula=Copula(seed=seed, **keys)))
    return np.asarray(stated), abs(found / right - 1).max(axis=0)


def main(count):
    warnings.simplefilter("ignore", jaxrisk.AccuracyWarning)
    stated, errors = np.concatenate([compare(seed) for seed in range(count)], axis=1)
    print(f"Levels: {len(errors)}")
    print(f"Median and largest error: {np.median(errors):.1e}, {errors.max():.1e}")
    print(f"Median stated error: {np.median(stated):.1e}; stated above 1e-3: {np.sum(stated > 1e-3)}")
    print(f"Errors above the stated: {np.sum(errors > stated)}; largest ratio: {(errors / stated).max():.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]))
