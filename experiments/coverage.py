"""How often the 95% intervals for the 0.999 VaR and ES hold the true figure, on synthetic losses.

    python experiments/coverage.py lognormal 50:1000 500:500 5000:250
    python experiments/coverage.py generalized_pareto 50:500 500:250 5000:0

Each argument is the expected number of losses in ten years, and the runs that get a bootstrap. A run
draws a Poisson number of losses, fits the true family, and forms both intervals. Fits, refits and the
percentile rule are the package's own. To spare half a million aggregations, figures are read from a spline
through the package's: both families have a scale, so it needs only the mean count and the shape.
The first run's delta interval is checked against `jaxrisk.capital`.
"""

import sys
import time

import jax
import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.special import ndtri

import jaxrisk
from jaxrisk.analysis.uncertainty.bootstrap import percentile_interval
from jaxrisk.estimation.severity.bootstrap import refit, refit_cell
from jaxrisk.estimation.severity.families import FAMILIES
from jaxrisk.model.estimation import Sample
from jaxrisk.numerics.chunks import in_chunks

LEVEL, CONFIDENCE, YEARS = 0.999, 0.95, 10
DELTA_RUNS, REPLICATES = 2000, 199
TRUTHS = {"lognormal": [0.0, 2.0], "generalized_pareto": [0.5, 1.0]}
# Where the spline has its nodes, for VaR and for ES. Shapes beyond them are read at the edge.
SHAPES = {
    "lognormal": [np.linspace(0.6, 4.2, 24)] * 2,
    "generalized_pareto": [np.linspace(-0.4, 2.2, 40), np.linspace(-0.4, 0.99, 24)],
}
LOG_MEANS = np.linspace(np.log(1.0), np.log(600), 14)


def cell_of(name, mean, values):
    severity = FAMILIES[name].with_values(values, np.float64(0))
    return jaxrisk.Cell.unchecked(frequency=jaxrisk.Poisson.unchecked(mean=mean), severity=severity)


def at_unit_scale(name, _, row):
    values = [0.0, row[1]] if name == "lognormal" else [row[1], 1.0]
    total = jaxrisk.aggregate(cell_of(name, row[0], values), levels=[LEVEL], rtol=1e-4)
    return total.value_at_risk(LEVEL), total.expected_shortfall(LEVEL)


def log_figures(name):
    """A function from rows of the mean count and the two parameters to rows of log VaR and log ES."""
    splines, pareto = [], name == "generalized_pareto"
    for measure, shapes in enumerate(SHAPES[name]):
        nodes = np.stack(np.meshgrid(np.exp(LOG_MEANS), shapes, indexing="ij"), axis=-1)
        table = in_chunks(at_unit_scale, name, None, nodes.reshape(-1, 2), 8)[measure].reshape(
            nodes.shape[:2]
        )
        assert np.isfinite(table).all()
        table = table * (1 - shapes) if pareto and measure else table  # This takes out the pole of ES.
        splines.append(RectBivariateSpline(LOG_MEANS, shapes, np.log(table), kx=5, ky=5))

    def read(rows):
        shape, log_scale = (rows[:, 1], np.log(rows[:, 2])) if pareto else (rows[:, 2], rows[:, 1])
        logs = np.stack([spline.ev(np.log(rows[:, 0]), shape) + log_scale for spline in splines], axis=1)
        if pareto:
            with np.errstate(divide="ignore"):
                logs[:, 1] -= np.log(np.maximum(1 - shape, 0))
        return logs

    return read


def delta_intervals(name, read, rows, covariances):
    """The logs of the ends, by run, measure and end; NaN where `capital` would give none."""
    steps = 1e-6 * np.eye(3)
    with np.errstate(invalid="ignore"):
        slopes = np.stack([read(rows + step) - read(rows - step) for step in steps], axis=-1) / 2e-6
        errors = np.sqrt(np.einsum("rmi,rij,rmj->rm", slopes, covariances, slopes))
        reach = ndtri((1 + CONFIDENCE) / 2)
        ends = read(rows)[..., None] + reach * errors[..., None] * [-1, 1]
    if name == "generalized_pareto":
        ends[(rows[:, 1] < 1) & (rows[:, 1] + reach * np.sqrt(covariances[:, 1, 1]) > 1), 1, 1] = np.inf
    return ends


def check(name, row, covariance, ends):
    paths = ["frequency.mean", *(f"severity.{key}" for key in FAMILIES[name].parameters)]
    matrix = jaxrisk.Covariance([f"cells.all.{path}" for path in paths], (covariance + covariance.T) / 2)
    model = jaxrisk.Portfolio({"all": cell_of(name, row[0], row[1:])}, covariance=matrix)
    (figures,) = jaxrisk.capital(model, LEVEL, rtol=1e-4).levels
    found = [figures.value_at_risk_confidence, figures.expected_shortfall_confidence]
    np.testing.assert_allclose(np.exp(ends), [[one.lower, one.upper] for one in found], rtol=1e-3)


def report(label, ends, truth):
    for measure, title in enumerate(("VaR", "ES")):
        lower, upper = ends[:, measure].T
        covered = np.mean((lower <= truth[measure]) & (truth[measure] <= upper))
        with np.errstate(invalid="ignore"):
            ratio = np.exp(np.nanmedian(upper - lower))
        print(
            f"{label} {title:3} runs {len(ends):4}  covered {covered:.1%}"
            f" +- {np.sqrt(covered * (1 - covered) / len(ends)):.1%}"
            f"  too low {np.mean(upper < truth[measure]):.1%}  too high {np.mean(lower > truth[measure]):.1%}"
            f"  none {np.mean(np.isnan(lower)):.1%}  unbounded {np.mean(upper == np.inf):.1%}"
            f"  median upper/lower {ratio:.2f}",
            flush=True,
        )


def main(name, *settings):
    read, values = log_figures(name), np.array(TRUTHS[name])
    for setting in settings:
        losses, runs = map(int, setting.split(":"))
        random = np.random.default_rng(losses)
        truth = read(np.array([[losses / YEARS, *values]]))[0]
        sizes = random.poisson(losses, DELTA_RUNS)
        fits = refit(cell_of(name, 0.0, values).severity, sizes, random)
        # `fit` would refuse the others, so there would be no interval.
        sizes, fitted = sizes[fits.converged], jax.tree.map(lambda x, kept=fits.converged: x[kept], fits)
        rows = np.column_stack([sizes / YEARS, fitted.values])
        covariances = np.zeros((len(rows), 3, 3))
        covariances[:, 0, 0], covariances[:, 1:, 1:] = sizes / YEARS**2, fitted.covariance
        ends = delta_intervals(name, read, rows, covariances)
        check(name, rows[0], covariances[0], ends[0])
        report(f"{name} {losses:5} delta    ", ends, truth)
        ends, unconverged = np.zeros((runs, 2, 2)), 0
        for run, (row, size) in enumerate(zip(rows[:runs], sizes, strict=False)):
            cell, sample = cell_of(name, row[0], row[1:]), Sample(size, YEARS)
            replicates, converged = refit_cell(cell, sample, REPLICATES, random, lambda _: None)
            figures, estimate = np.exp(read(replicates)), np.exp(read(row[None])[0])
            ends[run] = [percentile_interval(figures[:, m], estimate[m], CONFIDENCE) for m in range(2)]
            unconverged += np.sum(~converged)
        if runs:
            report(f"{name} {losses:5} bootstrap", np.log(ends), truth)
        refused = DELTA_RUNS - len(rows)
        print(f"  fits refused {refused}, refits unconverged {unconverged}, CPU {time.process_time():.0f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
