"""The BFE paper's examples and experiments: its figures, ours and the exact ones, and the densities.

python -m experiments.bfe_paper [--output bfe_paper.png]
"""

import argparse
import functools
from typing import NamedTuple

import numpy as np
from scipy import stats

import jaxrisk
from experiments import bfe_exact, bfe_fit
from jaxrisk.numerics.programs import prefer_quick_compiles


class Row(NamedTuple):
    """One figure. The paper gives it by its own algorithm, and sometimes by simulation."""

    name: str
    ours: float
    exact: float
    paper: float | None = None
    paper_simulation: float | None = None
    our_simulation: str = ""


def total(name, level=0.99, rtol=1e-6):
    # One level a call, so that every call on a model runs the same compiled program.
    return jaxrisk.aggregate(jaxrisk.example(f"bfe_{name}"), levels=[level], rtol=rtol)


@functools.cache
def state_probabilities():
    return np.asarray(bfe_fit.state_probabilities(bfe_fit.highs(jaxrisk.example("bfe_experiment_2"))))


def example_1():
    """Example 1: Z = X + Y, two normals"""
    z = total("example_1")
    x = jaxrisk.deconvolve(jaxrisk.example("bfe_example_1"), total=30.0).cells["X"]
    return [
        Row("Mean of Z", z.mean, 15, 14.99),
        Row("Variance of Z", z.variance, 15, 16.28),
        Row("Mean of X given Z = 30", x.mean, 10, 9.97),
        Row("Variance of X given Z = 30", x.sd**2, 10 / 3, 3.477),
    ]


def example_2():
    """Example 2: the count N of exponential losses, given their total"""

    def chance(count, given):
        cell = jaxrisk.deconvolve(jaxrisk.example("bfe_example_2"), total=given).cells["all"]
        return dict(enumerate(cell.count_probabilities, int(cell.first_count))).get(count, 0.0)

    rows = [Row(f"P(N = {n}) given 2", chance(n, 2.0), p) for n, p in ((1, 0.125), (2, 0.375), (3, 0.5))]
    return [Row("P(N = 0) given 0", chance(0, 0.0), 1, 0.997), *rows]


def experiment_1():
    """Experiment 1: a severity with four modes"""
    published = {
        "mean": (2441.1, 2444.8),
        "sd": (523.3, 516.7),
        0.95: (3341.5, 3340.0),
        0.99: (3783.1, 3787.7),
    }
    return _compare("experiment_1", published, bfe_exact.mixture_moments(), bfe_exact.mixture_cdf)


def experiment_2():
    """Experiment 2: common causes, with tables FITTED to the paper's simulation; they are not the authors'"""
    published = {
        "mean": (3871, 3831),
        "sd": (3255, 2784),
        0.5: (5052, 5017),
        0.95: (7267, 7215),
        0.99: (8115, 8023),
    }
    weights = state_probabilities()
    moments = bfe_exact.cause_moments(weights)
    return _compare("experiment_2", published, moments, lambda x: weights @ bfe_exact.by_state("cdf", x))


def experiment_3():
    """Experiment 3: the causes given a total of 6000; all but C0 depend on the FITTED tables"""
    causes = jaxrisk.deconvolve(jaxrisk.example("bfe_experiment_2"), total=6000.0).causes
    joint = (state_probabilities() * bfe_exact.by_state("pdf", 6000)).reshape(2, 2, 2)
    return [
        Row(f"P({name} = Low)", causes[name]["Low"], joint.take(1, axis).sum() / joint.sum(), paper)
        for axis, (name, paper) in enumerate([("C0", 1), ("C1", None), ("C2", None)])
    ]


def _compare(name, published, moments, cdf):
    levels = [key for key in published if not isinstance(key, str)]
    simulated = jaxrisk.capital(jaxrisk.example(f"bfe_{name}"), levels, method="monte-carlo")
    ours, sample = total(name), simulated.simulation
    rows = [
        Row("Mean", ours.mean, moments[0], *published["mean"], f"{sample.mean:.1f}"),
        Row("Standard deviation", ours.sd, moments[1], *published["sd"], f"{sample.sd:.1f}"),
    ]
    for level, figures in zip(levels, simulated.levels, strict=True):
        interval = "{:.1f} to {:.1f}".format(*figures.value_at_risk_interval)
        exact = bfe_exact.quantile(cdf, level)
        rows.append(
            Row(
                f"Quantile at {level}",
                total(name, level).value_at_risk(level),
                exact,
                *published[level],
                interval,
            )
        )
    return rows


def show(title, rows):
    lines = [("", "Paper, BFE", "Paper, simulated", "jaxrisk", "Exact", "jaxrisk, simulated")]
    for row in rows:
        figures = (row.paper, row.paper_simulation, row.ours, row.exact)
        lines.append(
            (row.name, *("" if x is None else f"{float(x):.8g}" for x in figures), row.our_simulation)
        )
    columns = [column for column in zip(*lines, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    print(title)
    for name, *entries in zip(*columns, strict=True):
        print("  ".join([name.ljust(widths[0]), *map(str.rjust, entries, widths[1:])]).rstrip())
    print(flush=True)


def draw(file):
    from matplotlib.figure import Figure

    def exponential_sums(x):
        return np.array([0.2, 0.3, 0.4]) @ stats.gamma.pdf(x, [[1], [2], [3]])

    def mixture(x):
        return [(bfe_exact.mixture_cdf(at + 0.5) - bfe_exact.mixture_cdf(at - 0.5)) for at in x]

    def causes(x):
        return [state_probabilities() @ bfe_exact.by_state("pdf", at) for at in x]

    panels = [
        ("Example 1: Z = X + Y", "example_1", 0, 30, stats.norm(15, 15**0.5).pdf),
        ("Example 2: beside an atom of 0.1 at 0", "example_2", 0.05, 10, exponential_sums),
        ("Experiment 1: a severity with four modes", "experiment_1", 500, 4800, mixture),
        ("Experiment 2, fitted tables: small totals", "experiment_2", 1, 350, causes),
        ("Experiment 2, fitted tables: large totals", "experiment_2", 2500, 10_000, causes),
    ]
    figure = Figure(figsize=(13, 7), layout="constrained")
    axes = list(figure.subplots(2, 3).flat)
    severity, x = jaxrisk.example("bfe_experiment_1").cells["all"].severity, np.linspace(0.1, 280, 1500)
    one_loss = axes.pop(2)
    one_loss.plot(x, np.exp(severity.log_density(x)))
    one_loss.set(title="Experiment 1: one loss", xlabel="Loss", ylabel="Density")
    for axis, (title, name, low, high, exact) in zip(axes, panels, strict=True):
        x = np.linspace(low, high, 240)
        axis.plot(x, total(name, rtol=1e-3).pdf(x), label="jaxrisk")
        axis.plot(x[::8], exact(x[::8]), "k.", label="Exact")
        axis.set(title=title, xlabel="Total", ylabel="Density")
    axes[0].legend(frameon=False)
    figure.savefig(file, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--output", default="bfe_paper.png", help="the file for the densities")
    output = parser.parse_args().output
    prefer_quick_compiles()
    for section in (example_1, example_2, experiment_1, experiment_2, experiment_3):
        show(section.__doc__, section())
    draw(output)
    print(f"The densities are in {output}")


if __name__ == "__main__":
    main()
