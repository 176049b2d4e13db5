"""How often a forecast's 95% intervals hold the true figure, on synthetic quarters.

    python experiments/forecast_coverage.py gamma 40:400 160:400
    python experiments/forecast_coverage.py generalized_pareto 40:400 160:400

Each argument is the number of fitted quarters, and the runs. A run draws a Poisson count of about six losses
for each quarter, fits the true model, and forecasts four quarters in which the covariate climbs to three
standard deviations. Gamma losses are fitted by their totals, and generalized Pareto ones singly.
"""

import dataclasses
import sys
import warnings

import numpy as np
import pandas as pd

import jaxrisk

FIGURES = ("expected_loss", "value_at_risk", "expected_shortfall")
COUNT, SIZE, THRESHOLD = np.array([1.8, 0.25]), np.array([3.0, 0.15]), 10.0
EXTRA = {"gamma": {"dispersion": 2.0}, "generalized_pareto": {"shape": 0.5}}
SCENARIO = pd.DataFrame({"x": [1.0, 2.0, 2.5, 3.0]})


def history(quarters):
    """An autoregression with coefficient 0.8, scaled to mean 0 and sd 1. It is the same in every run."""
    x = np.random.default_rng(quarters).normal(size=quarters)
    for at in range(1, quarters):
        x[at] += 0.8 * x[at - 1]
    names = [f"{1980 + at // 4}Q{at % 4 + 1}" for at in range(quarters)]
    return pd.DataFrame({"period": names, "x": (x - x.mean()) / x.std()})


def fitted(family, macro, rng):
    rows = macro.loc[macro.index.repeat(rng.poisson(np.exp(COUNT[0] + COUNT[1] * macro.x)))]
    size, (extra,) = np.exp(SIZE[0] + SIZE[1] * rows.x.to_numpy()), EXTRA[family].values()
    if family == "gamma":
        losses, threshold = rng.gamma(1 / extra, size * extra), None
    else:
        losses, threshold = THRESHOLD + size / extra * rng.pareto(1 / extra, len(rows)), THRESHOLD
    return jaxrisk.regress(
        rows.assign(loss=losses),
        frequency="count ~ x",
        severity="total ~ x",
        family=family,
        threshold=threshold,
        date="period",
        amount="loss",
        covariates=macro,
        start=macro.period.iloc[0],
        end=macro.period.iloc[-1],
    )


def last_and_horizon(fit):
    found = jaxrisk.forecast(fit, SCENARIO, rtol=1e-4).scenarios["all"]
    return found.periods["4"], found.horizon


def coverage(family, quarters, runs):
    macro, rng = history(quarters), np.random.default_rng(0)
    fit = fitted(family, macro, rng)
    truths = last_and_horizon(
        dataclasses.replace(
            fit,
            frequency=dataclasses.replace(fit.frequency, coefficients=COUNT),
            severity=dataclasses.replace(fit.severity, coefficients=SIZE, **EXTRA[family]),
        )
    )
    held, too_low = np.zeros((2, 2, len(FIGURES)))
    for _ in range(runs):
        for row, (found, truth) in enumerate(
            zip(last_and_horizon(fitted(family, macro, rng)), truths, strict=True)
        ):
            for column, figure in enumerate(FIGURES):
                # A figure that has no interval counts as a miss.
                if (interval := getattr(found, f"{figure}_confidence")) is not None:
                    held[row, column] += interval.lower <= getattr(truth, figure) <= interval.upper
                    too_low[row, column] += interval.upper < getattr(truth, figure)
    for name, own, low in zip(("last quarter", "horizon"), held / runs, too_low / runs, strict=True):
        shares = (
            f"{figure} {a:.1%} ({b:.1%} end too low)" for figure, a, b in zip(FIGURES, own, low, strict=True)
        )
        print(f"{family}, {quarters} quarters, {runs} runs, {name}: {', '.join(shares)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for argument in sys.argv[2:]:
        coverage(sys.argv[1], *map(int, argument.split(":")))
